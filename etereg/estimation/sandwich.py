"""The covariance of weighted means of influence values, under the study's design."""

from dataclasses import dataclass

import numpy as np

from etereg._typing import Array
from etereg.estimation.expansion import Observed

_MANY = 500  # degrees of freedom, beyond which blocks alone are no reason for a t distribution


def covariance(influence: Array, observed: Observed) -> Array:
    """The sandwich covariance, for influence values of shape (k, n)."""
    parts = independent_parts(influence, observed)
    return parts @ parts.T


def independent_parts(influence: Array, observed: Observed) -> Array:
    """Columns that count as independent errors: their products sum to the covariance."""
    weights, clusters = observed.weights, observed.clusters
    if observed.blocks is not None:
        cells = _Cells.of(observed)
        if cells.are_clusters:
            return cells.stratify(by_unit(influence, weights, clusters)) / len(weights)
        influence, weights = cells.stratify(influence * weights), np.ones(len(weights))
    parts = by_unit(influence, weights, clusters)
    factor = 1.0 if clusters is None else parts.shape[1] / (parts.shape[1] - 1)
    parts *= np.sqrt(factor) / len(weights)
    return parts


def degrees_of_freedom(observed: Observed) -> int | None:
    """None where the normal distribution applies."""
    clusters = observed.clusters
    if observed.blocks is not None:
        cells = _Cells.of(observed)
        if cells.are_clusters:
            return cells.df
        if clusters is None and cells.df < _MANY:
            return cells.df
    return None if clusters is None else int(clusters.max())


def by_unit(influence: Array, weights: Array, clusters: Array | None) -> Array:
    """The weighted values, summed by cluster if there are clusters."""
    parts = influence * weights
    return parts if clusters is None else _sums(parts, clusters)


@dataclass(frozen=True)
class _Cells:
    """The block and the arm of each unit that was assigned: a whole cluster, or else a row."""

    block: Array
    cell: Array
    sizes: Array  # (blocks, arms)
    are_clusters: bool

    @classmethod
    def of(cls, observed: Observed) -> "_Cells":
        assert observed.blocks is not None
        arms, clusters = int(observed.z.max()) + 1, observed.clusters
        cell = observed.blocks * arms + observed.z.astype(np.intp)
        are_clusters = False
        if clusters is not None:
            of_cluster = np.empty(clusters.max() + 1, dtype=np.intp)
            of_cluster[clusters] = cell
            are_clusters = bool((of_cluster[clusters] == cell).all())
            cell = of_cluster if are_clusters else cell
        sizes = np.bincount(cell, minlength=(observed.blocks.max() + 1) * arms)
        return cls(cell // arms, cell, sizes.reshape(-1, arms), are_clusters)

    @property
    def is_whole(self) -> Array:
        """Blocks with a lone unit in some arm, as pairs have. No spread within it can be seen."""
        return self.sizes.min(axis=1) < 2

    @property
    def df(self) -> int:
        within = (self.sizes[~self.is_whole] - 1).sum()
        return int(max(within + max(self.is_whole.sum() - 1, 0), 1))

    def stratify(self, totals: Array) -> Array:
        """Remove the variation that fixing each block's arm sizes has removed from the estimate.

        A unit keeps its distance from its cell's mean, and its block's mean (Bugni, Canay and
        Shaikh, 2018). The stretch makes up for the means being estimated. A whole block counts
        once, by its total, which its first unit carries.
        """
        size, block_size = self.sizes.ravel()[self.cell], self.sizes.sum(axis=1)[self.block]
        block_totals = _sums(totals, self.block)[:, self.block]
        distance = totals - _sums(totals, self.cell)[:, self.cell] / size
        stretch = np.sqrt(size * (1 - 1 / block_size) / np.maximum(size - 1, 1))
        parts = stretch * distance + block_totals / block_size
        is_whole, count = self.is_whole[self.block], int(self.is_whole.sum())
        if count:
            is_first = np.zeros(len(self.block), dtype=bool)
            is_first[np.unique(self.block, return_index=True)[1]] = True
            factor = np.sqrt(len(self.sizes) / max(len(self.sizes) - 1, 1))
            parts[:, is_whole] = (factor * block_totals * is_first)[:, is_whole]
        return parts


def _sums(values: Array, codes: Array) -> Array:
    return np.array([np.bincount(codes, row) for row in values]).reshape(len(values), -1)
