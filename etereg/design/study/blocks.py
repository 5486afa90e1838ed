"""The blocks within which treatment was randomised, and the propensity that they imply."""

import numpy as np

from etereg._typing import Array
from etereg.design.study.identifiers import codes_of
from etereg.design.table.column_types import Column
from etereg.exceptions import DataWarning, EteError, EteWarning, listing, plain


def complete_blocks(
    columns: list[Column], arms: Array, notes: list[EteWarning]
) -> tuple[Array, tuple[str, ...]]:
    """The rows of the blocks that have every arm, and the names of the other blocks."""
    blocks, name = codes_of(columns), ", ".join(column.name for column in columns)
    is_complete = _counts(blocks, arms).min(axis=0) > 0
    rows, what = is_complete[blocks], "both arms" if arms.max() == 1 else "every arm"
    if not rows.any():
        raise EteError(
            f"No block of {name!r} has {what}. blocks= names the groups within which treatment "
            "was randomised; if whole groups were assigned, pass them as cluster=, "
            "and a survey's sampling strata as strata=."
        )
    if rows.all():
        return rows, ()
    first = np.unique(blocks, return_index=True)[1][~is_complete]
    values = zip(*(column.identities[first] for column in columns), strict=True)
    labels = tuple(", ".join(map(plain, block)) for block in values)
    notes.append(
        DataWarning(
            f"{len(labels):,} of {len(is_complete):,} blocks of {name!r} lack an arm, so their "
            f"{(~rows).sum():,} rows were dropped: {listing(labels)}. The results describe the "
            "other blocks."
        )
    )
    return rows, labels


def _counts(blocks: Array, arms: Array) -> Array:
    """The rows of each arm in each block."""
    shape = (arms.max() + 1, blocks.max() + 1)
    return np.bincount(arms * shape[1] + blocks, minlength=shape[0] * shape[1]).reshape(shape)
