"""One spelling for each label: in the data, and wherever a formula mentions it."""

import unicodedata
from collections.abc import Callable
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

SAS_ZERO = 16.0**-65  # 5.4e-79, which pandas.read_sas gives for each zero of a transport file

_TEXT_ARRAYS = np.ndarray | pd.Index | pd.api.extensions.ExtensionArray


def clean(label: Any) -> Any:
    """A label without padding, in one Unicode form. Blank text becomes None."""
    if isinstance(label, UUID):
        return str(label)
    if isinstance(label, bytes):
        label = label.decode(errors="backslashreplace")  # which keeps different bytes apart
    if not isinstance(label, str):
        return 0.0 if isinstance(label, float) and label == SAS_ZERO else label
    if not label.isascii():
        label = unicodedata.normalize("NFC", label).strip().strip("\ufeff\u200b")
    return label.strip() or None


def respelled(value: Any, is_label: Callable[[str], bool]) -> Any:
    """A label, or a collection or lookup table of labels, as the cleaned columns spell them.

    Anything that needs no change comes back as the same object.
    """
    if isinstance(value, str | bytes):
        label = clean(value)
        return label if label not in (None, value) and is_label(label) else value
    if isinstance(value, pd.Series):
        given = value.array
        index, values = respelled(value.index, is_label), respelled(given, is_label)
        is_same = index is value.index and values is given
        return value if is_same else pd.Series(values, index=index, name=value.name)
    is_array = isinstance(value, _TEXT_ARRAYS) and value.ndim == 1 and value.dtype.kind in "OU"
    if not (is_array or isinstance(value, list | tuple | set | dict)):
        return value
    before = list(value)
    after = [respelled(v, is_label) if isinstance(v, str | bytes) else v for v in before]
    if all(new is old for new, old in zip(after, before, strict=True)):
        return value
    if isinstance(value, dict):
        table = value.copy()  # which keeps a defaultdict's default
        table.clear()
        table.update(zip(after, value.values(), strict=True))
        return table
    if is_array:
        return np.array(after, dtype=object)
    return tuple(after) if isinstance(value, tuple) else after
