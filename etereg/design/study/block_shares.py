"""Each block's share in each arm, which is the propensity of a blocked trial.

Weights that were fixed before assignment must stay out of the shares: in a small block they would
give each person the block's mean weight, and so misweigh effects that go with the weights. Weights
that depend on the arm, as when controls are subsampled, must enter. A randomisation test tells the
two apart, without the outcome.
"""

import numpy as np
from scipy.special import chdtrc

from etereg._typing import Array
from etereg.design.study.block_cells import Cells, is_constant_within, of_each
from etereg.exceptions import DataWarning, EteError, EteWarning
from etereg.thresholds import BLOCK_SHARE_TEST_LEVEL, FEW_WEIGHT_RATIOS


def block_shares(
    blocks: Array, arms: Array, clusters: Array | None, weights: Array, notes: list[EteWarning]
) -> tuple[Array, str]:
    """Each row's chance of each arm, and what was shared out: "units", "factors" or "weights"."""
    _check_nesting(blocks, arms, clusters)
    cells = Cells.of(blocks, arms, clusters)
    sizes, kind = cells.sizes, "units"
    if np.ptp(weights):
        if clusters is not None and cells.are_clusters:
            weights = np.bincount(clusters, weights)
        sizes, kind = _weighted_sizes(cells, weights, notes)
    shares = (sizes / sizes.sum(axis=1, keepdims=True)).T
    return shares[1, blocks] if len(shares) == 2 else shares[:, blocks], kind


def _check_nesting(blocks: Array, arms: Array, clusters: Array | None) -> None:
    if clusters is None or not is_constant_within(arms, clusters):
        return
    straddling = np.unique(clusters[blocks != of_each(blocks, clusters)[clusters]])
    if len(straddling):
        raise EteError(
            f"Whole clusters were assigned, but {len(straddling):,} of them lie in more "
            "than one block. If cluster labels repeat across blocks, make them unique; "
            "otherwise correct blocks=."
        )


def _weighted_sizes(cells: Cells, weights: Array, notes: list[EteWarning]) -> tuple[Array, str]:
    """Each cell's size, with as little of its units' weights as will balance the arms."""
    if not _depends_on_arm(np.log(weights), cells):
        return cells.sizes, "units"
    totals = np.bincount(cells.cell, weights).reshape(cells.sizes.shape)
    # A ratio's bias is about 1 / (block size), against an error of 1 / sqrt(units).
    if len(totals) ** 2 <= len(weights):
        return totals, "weights"
    means = totals / cells.sizes
    factors = cells.sizes.sum(axis=1) @ means  # one for each arm, the same in all blocks
    if not _depends_on_arm(np.log(weights / factors[cells.cell % len(factors)]), cells):
        return cells.sizes * factors, "factors"
    ratios = np.log(means / means[:, :1]).round(6)
    has_many_ratios = len(np.unique(ratios, axis=0)) > FEW_WEIGHT_RATIOS
    if has_many_ratios and not is_constant_within(weights, cells.cell):
        notes.append(
            DataWarning(
                "The weights differ by arm in a way that changes from block to block, and vary "
                "within the arms too. The blocks are too small to tell these apart, so the "
                "estimates are biased if the effect goes with the weights. Pass each person's "
                "chance of treatment before any subsampling as propensity=, and the blocks as "
                "cluster=."
            )
        )
    return totals, "weights"


def _depends_on_arm(values: Array, cells: Cells) -> bool:
    """Whether the arms differ in the values' mean or spread, overall or block by block."""
    if np.ptp(values) < 1e-9:
        return False
    values = values - values.mean()
    gaps, variances = _imbalance(values, cells)
    varies = variances > 1e-18
    if not varies.any():
        return False
    by_block = (gaps**2 / np.where(varies, variances, np.inf)).sum(axis=0)
    pvalues = [chdtrc(np.maximum(varies.sum(axis=0), 1), by_block)]
    for gap, variance in ((gaps, variances), _imbalance(values**2, cells)):
        pvalues.append(chdtrc(1, gap.sum(axis=0) ** 2 / np.maximum(variance.sum(axis=0), 1e-18)))
    return bool(np.min(pvalues) < BLOCK_SHARE_TEST_LEVEL)


def _imbalance(values: Array, cells: Cells) -> tuple[Array, Array]:
    """Each cell's total about its block's mean, and that total's variance under randomisation."""
    block_sizes = cells.sizes.sum(axis=1)
    centred = values - (np.bincount(cells.block, values) / block_sizes)[cells.block]
    spread = np.bincount(cells.block, centred**2) / (block_sizes - 1)
    gaps = np.bincount(cells.cell, centred).reshape(cells.sizes.shape)
    return gaps, cells.sizes * (1 - cells.sizes / block_sizes[:, None]) * spread[:, None]
