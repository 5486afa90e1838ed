"""A blocked trial: the units of each arm in each block, and the propensity that they imply.

Weights that were fixed before assignment must stay out of the shares: in a small block they would
give each person the block's mean weight, and so misweigh effects that go with the weights. Weights
that depend on the arm, as when controls are subsampled, must enter. A randomisation test tells the
two apart, without the outcome.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from etereg._typing import Array
from etereg.exceptions import DataWarning, EteError, EteWarning
from etereg.thresholds import BLOCK_SHARE_TEST_LEVEL, FEW_WEIGHT_RATIOS


@dataclass(frozen=True)
class Cells:
    """The block and the arm of each unit that was assigned: a whole cluster, or else a row."""

    block: Array
    cell: Array
    sizes: Array  # (blocks, arms)
    clusters: Array | None  # of the rows
    are_clusters: bool

    @classmethod
    def of(cls, blocks: Array, arm: Array, clusters: Array | None) -> "Cells":
        arms = int(arm.max()) + 1
        cell = blocks * arms + arm
        are_clusters = False
        if clusters is not None and is_constant_within(cell, clusters):
            cell, are_clusters = of_each(cell, clusters), True
        sizes = np.bincount(cell, minlength=(blocks.max() + 1) * arms)
        return cls(cell // arms, cell, sizes.reshape(-1, arms), clusters, are_clusters)

    @cached_property
    def is_whole(self) -> Array:
        """Blocks with a lone unit in some arm, as pairs have. No spread within it can be seen."""
        return self.sizes.min(axis=1) < 2

    @cached_property
    def is_first(self) -> Array:
        """Whether a unit is the first of its block."""
        return ~pd.Series(self.block).duplicated().to_numpy()

    @cached_property
    def pieces(self) -> Array:
        """A code for each row's pair of a block and a cluster, where rows were assigned."""
        assert self.clusters is not None
        return pd.factorize(self.clusters * len(self.sizes) + self.block)[0]

    @cached_property
    def clusters_met(self) -> Array:
        """For each block that cuts across clusters, how many it meets; 1 for the others."""
        count = len(self.sizes)
        if self.clusters is None or self.are_clusters:
            return np.ones(count, dtype=np.intp)
        block, cluster = of_each(self.block, self.pieces), of_each(self.clusters, self.pieces)
        shares_a_cluster = np.bincount(block, np.bincount(cluster)[cluster] > 1) > 0
        return np.where(shares_a_cluster, np.bincount(block), 1)

    def is_matched(self, blocks: Array, arm: Array, units: Array | None) -> Array:
        """The rows whose block has one of ``units`` in each arm, and shares none with another."""
        if units is None:
            cells = blocks * self.sizes.shape[1] + arm
            counts = np.bincount(cells, minlength=self.sizes.size).reshape(self.sizes.shape)
            return (counts.max(axis=1) == 1)[blocks]
        if self.are_clusters:
            return (self.sizes.max(axis=1) == 1)[blocks]
        return np.zeros(len(blocks), dtype=bool)  # the clusters themselves stay whole

    def of_rows(self, values: Array) -> Array:
        """From a value for each unit, along the last axis, to one for each row."""
        return values[..., self.clusters] if self.are_clusters else values


def of_each(values: Array, groups: Array) -> Array:
    """One of the ``values`` of each group."""
    found = np.empty(groups.max() + 1, dtype=values.dtype)
    found[groups] = values
    return found


def is_constant_within(values: Array, groups: Array) -> bool:
    return bool((of_each(values, groups)[groups] == values).all())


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
                "cluster=.",
                code="weights-differ-by-arm",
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
