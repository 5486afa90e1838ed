"""The cells of a blocked design: the units of one arm in one block."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from etereg._typing import Array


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

    @property
    def df(self) -> int:
        within = (self.sizes[~self.is_whole] - 1).sum()
        return int(max(within + max(self.is_whole.sum() - 1, 0), 1))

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
