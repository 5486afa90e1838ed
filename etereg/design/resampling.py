"""Bootstrap draws that follow the design, as arrays of draws by rows."""

import numpy as np

from etereg._typing import Array
from etereg.design.blocks import Cells


def whole_units(codes: Array, in_arms: Array, draws: int, rng: np.random.Generator) -> Array:
    """Rows, clusters or matched sets, with replacement. A draw that misses an arm is redone."""
    units, in_arms = int(codes.max()) + 1, in_arms.astype(float)
    counts, redo = np.empty((draws, len(codes))), np.arange(draws)
    while len(redo):
        picks = rng.integers(units, size=(len(redo), units), dtype=np.int32)
        for draw, picked in zip(redo.tolist(), picks, strict=True):
            tally = np.bincount(picked, minlength=units)
            counts[draw] = tally if units == len(codes) else tally[codes]
        redo = np.flatnonzero((counts @ in_arms == 0).any(axis=1))
    return counts


def within_cells(cells: Cells, draws: int, rng: np.random.Generator) -> Array:
    """Units within their block and arm, so that every draw keeps each block's shares.

    A cell of m units draws m - 1, and scales them up (Rao and Wu, 1988). Each block's size varies
    as well, as it does from sample to sample, which matters where effects differ by block. A
    block with a lone unit in some arm varies only as a whole.
    """
    sizes, order = cells.sizes.ravel(), np.argsort(cells.cell, kind="stable")
    starts = np.cumsum(sizes) - sizes
    slots = np.repeat(np.arange(len(sizes)), np.maximum(sizes - 1, 0))
    first, span = starts[slots], sizes[slots]
    scale = (sizes / np.maximum(sizes - 1, 1))[cells.cell]
    shape = np.where(cells.is_whole, 1, cells.sizes.sum(axis=1))
    # A block's varying size adds to its units' variance, so their own draws give a little less.
    kept = np.sqrt((shape - 1) / (shape + 1))[cells.block]
    counts = np.empty((draws, len(order)))
    for row in counts:
        picked = order[first + (rng.random(len(slots)) * span).astype(np.intp)]
        row[:] = 1 + kept * (np.bincount(picked, minlength=len(order)) * scale - 1)
        row *= (rng.standard_gamma(shape) / shape)[cells.block]
    return cells.of_rows(counts)


def whole_counts(amounts: Array, rng: np.random.Generator) -> Array:
    """Whole numbers with these means, by systematic sampling: for a learner that needs rows."""
    if (amounts == amounts.round()).all():
        return amounts.astype(int)
    return np.diff(np.floor(np.cumsum(amounts) + rng.random()), prepend=0).astype(int)
