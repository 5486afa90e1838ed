"""The blocks within which treatment was randomised, and the propensity that they imply."""

import numpy as np

from etereg._typing import Array
from etereg.design.columns import Column
from etereg.design.identifiers import codes_of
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
            "was randomised; if whole groups were assigned, pass them as cluster=."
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


def block_shares(blocks: Array, arms: Array, clusters: Array | None) -> Array:
    """Each row's chance of each arm: the share of its block's rows, or of its assigned clusters."""
    units: Array | slice = slice(None)
    if clusters is not None:
        first = np.unique(clusters, return_index=True)[1]
        if (arms == arms[first][clusters]).all():
            straddling = np.unique(clusters[blocks != blocks[first][clusters]])
            if len(straddling):
                raise EteError(
                    f"Whole clusters were assigned, but {len(straddling):,} of them lie in more "
                    "than one block. If cluster labels repeat across blocks, make them unique; "
                    "otherwise correct blocks=."
                )
            units = first
    counts = _counts(blocks[units], arms[units])
    shares = counts / counts.sum(axis=0)
    return shares[1, blocks] if len(shares) == 2 else shares[:, blocks]


def _counts(blocks: Array, arms: Array) -> Array:
    """The rows of each arm in each block."""
    shape = (arms.max() + 1, blocks.max() + 1)
    return np.bincount(arms * shape[1] + blocks, minlength=shape[0] * shape[1]).reshape(shape)
