"""The words that ``labels=`` gives to columns."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from etereg.exceptions import DataWarning, EteError, EteWarning, listing, suggest


def read_labels(labels: Any, known: list[str], notes: list[EteWarning]) -> dict[str, str] | None:
    """Blank labels are skipped, so that a Stata or SPSS file's own can be passed as they are."""
    if labels is None:
        return None
    if not isinstance(labels, Mapping | pd.Series):
        raise EteError(
            "labels must map column names to words, as in labels={'earny4': 'weekly earnings'}, "
            f"not be a {type(labels).__name__}."
        )
    odd = [name for name, words in labels.items() if not isinstance(words, str | None)]
    if odd:
        raise EteError(f"Each label must be text, unlike those of {listing(odd, len(odd))}.")
    by_key = {"".join(name.split()): name for name in known}
    found, unknown = {}, []
    for name, words in labels.items():
        own = str(name) if str(name) in known else by_key.get("".join(str(name).split()))
        if own is None:
            unknown.append(str(name))
        if words and words.strip():
            found[own or str(name)] = " ".join(words.split())
    if unknown:
        notes.append(
            DataWarning(
                f"labels= names {listing(unknown)}, which the data do not have."
                f"{suggest(unknown[0], known)}"
            )
        )
    return found
