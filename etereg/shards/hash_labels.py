"""A key for each cluster, block or stratum, which is the same wherever the fit sees one label."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.inputs.table.column_types import is_number, read_column
from etereg.inputs.table.vectors import LONG


def label_keys(frame: pd.DataFrame, columns: Sequence[Any]) -> tuple[Array, Array]:
    """Each row's key, and whether the row has all its labels."""
    found = [_hashable(frame[name], str(name)) for name in columns]
    labels = pd.DataFrame({j: values for j, (values, _) in enumerate(found)})
    keys = pd.util.hash_pandas_object(labels, index=False).to_numpy()
    return keys, ~np.any([gaps for _, gaps in found], axis=0)


def row_keys(positions: pd.Index) -> Array:
    rows = pd.DataFrame({0: positions.to_numpy(float)})
    return pd.util.hash_pandas_object(rows, index=False).to_numpy()


def places_of(keys: Array, seed: int) -> Array:
    """A uniform number for each key."""
    salt = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    return (pd.util.hash_array(keys ^ salt) >> np.uint64(11)) / 2.0**53


def _hashable(series: pd.Series, name: str) -> tuple[Any, Array]:
    """Values that pandas hashes alike if they are one label, and where the gaps are."""
    column, dtype = read_column(series, name), series.dtype
    gaps = column.missing()
    kind = dtype.categories.dtype.kind if isinstance(dtype, pd.CategoricalDtype) else ""
    if dtype.kind in "mM" or kind in ("i", "u", "f", "b", "m", "M"):
        return series.array, gaps
    if pd.api.types.is_numeric_dtype(dtype):
        bits = (column.values + 0.0).view(np.uint64)  # the sum turns -0.0 into 0.0
        if column.exact is not None:
            is_long = np.abs(column.values) >= LONG
            bits[is_long] = _as_bits(column.exact[is_long])
        return bits, gaps
    # Objects can be numbers in one partition, and stand among words in another.
    codes, labels = pd.Series(column.identities).factorize()
    distinct, texts = pd.factorize(np.array(list(map(_label_text, labels)), dtype=object))
    categories = pd.Index(texts, dtype=object)
    return pd.Categorical.from_codes(np.append(distinct, -1)[codes], categories), gaps


def _as_bits(integers: Any) -> Array:
    if integers.dtype.kind == "O":  # decimals beyond 64 bits
        return pd.util.hash_array(integers.to_numpy().astype(str).astype(object))
    return np.asarray(integers.to_numpy(integers.dtype.numpy_dtype).view(np.uint64))


def _label_text(label: Any) -> str:
    if isinstance(label, str):
        return label
    if is_number(label):
        return str(int(label)) if float(label).is_integer() else str(float(label))
    if isinstance(label, datetime):
        moment = label.astimezone(UTC) if label.tzinfo else label
        return str(moment).removesuffix(" 00:00:00")
    return str(label)
