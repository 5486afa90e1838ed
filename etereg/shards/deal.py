"""Decide which shard each row goes to.

That follows from the seed and the row's position, or from the label of what must stay whole. So it
depends neither on the partitions nor on the workers. Clusters stay whole. A block or a stratum
stays whole too, unless it is so large that it can be *spread*: each shard gets a part of it.
"""

import heapq
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.exceptions import EteError
from etereg.shards.census import GroupSizes, Labels
from etereg.shards.hash_labels import label_keys, places_of, row_keys
from etereg.thresholds import FEWEST_SPREAD_UNITS, SPREAD_ROWS, SPREAD_UNITS

_EVEN_BY_CHANCE = 50  # lumps in each shard


def _no_keys() -> Array:
    return np.empty(0, np.uint64)


@dataclass(frozen=True)
class Grouping:
    """The blocks, or the strata."""

    option: str
    labels: Labels
    can_be_whole: bool  # whether each group is made of whole units
    spreads_all: bool
    largest: int  # the rows of its largest group
    spread: Array = field(default_factory=_no_keys)  # the keys, if only some are
    taken_back: Array = field(default_factory=_no_keys)  # those that spreading has spoiled

    @property
    def keeps_some(self) -> bool:
        return self.can_be_whole and (len(self.taken_back) > 0 or not self.spreads_all)

    @property
    def spreads_some(self) -> bool:
        return self.spreads_all or len(self.spread) > 0

    def is_watched(self, keys: Array) -> Array:
        """Whether a group was ever spread."""
        return self.spreads_all | np.isin(keys, self.spread)

    def is_spread(self, keys: Array) -> Array:
        return self.is_watched(keys) & ~np.isin(keys, self.taken_back)


@dataclass(frozen=True)
class Deal:
    seed: int
    clusters: Labels = ()
    groupings: tuple[Grouping, ...] = ()  # the finer one first
    rows: int = 0  # that the census met within the subset
    # Those rows, by key, for the largest of what stays whole.
    lumps: pd.Series = field(default_factory=lambda: pd.Series([], _no_keys(), np.int64))
    pinned: pd.Series | None = None  # the shard of each lump, if chance would be too uneven

    @property
    def keeps_blocks(self) -> bool:
        return any(own.option == "blocks" and not own.spreads_all for own in self.groupings)

    @property
    def has_whole_sites(self) -> bool:
        """Whether some blocks or strata stay whole, that are larger than matched sets."""
        return any(own.keeps_some and own.largest >= SPREAD_ROWS for own in self.groupings)

    def keys(self, part: pd.DataFrame, positions: pd.Index) -> Array:
        """Rows with one key stay together. One that lacks a label is dropped wherever it goes."""
        keys = row_keys(positions)
        if self.clusters:
            own, is_known = label_keys(part, self.clusters)
            keys = np.where(is_known, own, keys)
        for grouping in self.groupings:
            if grouping.keeps_some:
                own, is_known = label_keys(part, grouping.labels)
                keys = np.where(is_known & ~grouping.is_spread(own), own, keys)
        return keys

    def shard_of(self, keys: Array, count: int) -> Array:
        numbers = (places_of(keys, self.seed) * count).astype(np.intp)
        if self.pinned is None:
            return numbers
        found = self.pinned.index.get_indexer(keys)
        return np.where(found < 0, numbers, self.pinned.to_numpy()[found])

    def loads(self, count: int, nobs: int) -> Array:
        """About the rows of each shard, of a table with ``nobs``."""
        numbers = self.shard_of(self.lumps.index.to_numpy(), count)
        return np.bincount(numbers, self.lumps, count) + (nobs - self.lumps.sum()) / count

    def leaves_empty(self, count: int) -> bool:
        return len(self.lumps) > 0 and self.loads(count, self.rows).min() < 1

    def is_lumpy(self, count: int) -> bool:
        """Whether the lumps are so few that chance can matter."""
        return 0 < len(self.lumps) < _EVEN_BY_CHANCE * count

    def evened(self, count: int) -> "Deal":
        """From the largest lump down, each goes to the shard that has the fewest rows so far."""
        keys, sizes = self.lumps.index.to_numpy(), self.lumps.to_numpy()
        loads, numbers = [(0, k) for k in range(count)], np.empty(len(keys), np.intp)
        for j in np.lexsort([places_of(keys, self.seed), -sizes]):
            load, numbers[j] = loads[0]
            heapq.heapreplace(loads, (load + sizes[j], int(numbers[j])))
        return replace(self, pinned=pd.Series(numbers, keys) if len(keys) else None)

    def taking_back(self, option: str, sizes: pd.Series) -> "Deal":
        """With these groups whole. ``sizes`` has their rows, by key."""
        groupings = (
            replace(own, taken_back=np.append(own.taken_back, sizes.index.to_numpy()))
            if own.option == option
            else own
            for own in self.groupings
        )
        has_lumps = self.clusters or not all(own.spreads_all for own in self.groupings)
        lumps = self.lumps if has_lumps else pd.concat([self.lumps, sizes])
        return replace(self, groupings=tuple(groupings), lumps=lumps)


def kinds_to_count(clusters: Labels, groups: Mapping[str, Labels]) -> list[Labels]:
    """Each kind of unit, and each pair of kinds, from which it is plain whether they nest."""
    single = [labels for labels in (clusters, *groups.values()) if labels]
    pairs = [_both(one, other) for one in groups.values() for other in single]
    return list(dict.fromkeys([*single, *pairs]))


def plan_deal(
    clusters: Labels,
    groups: Mapping[str, Labels],
    census: Mapping[Labels, GroupSizes],
    nobs: int,
    count: int,
    seed: int,
    is_eager: bool = False,
) -> Deal:
    """``groups`` has the labels of the blocks and of the strata, by their option.

    ``is_eager`` spreads them wherever that may work.
    """
    deal, whole = Deal(seed, clusters), clusters
    if clusters:
        deal = replace(deal, rows=census[clusters].rows, lumps=census[clusters].largest)
    for option, labels in sorted(groups.items(), key=lambda item: -census[item[1]].count):
        own = census[labels]
        deal = replace(deal, rows=own.rows)
        units = census[whole].count if whole else nobs
        pieces = census[_both(labels, whole)].count if whole else nobs
        grouping = Grouping(option, labels, pieces == units, True, max(own.largest, default=0))
        in_each_shard = pieces / count / max(own.count, 1)
        enough = FEWEST_SPREAD_UNITS if is_eager else SPREAD_UNITS[option]
        if pieces == own.count:  # each lies within a unit that stays whole already
            grouping = replace(grouping, spreads_all=False, can_be_whole=False)
        elif grouping.can_be_whole and in_each_shard < enough:
            grouping, whole = replace(grouping, spreads_all=False), labels
            deal = replace(deal, lumps=own.largest)
            if is_eager or deal.leaves_empty(count) or (own.largest > nobs / count).any():
                is_large = own.largest >= SPREAD_ROWS * count
                grouping = replace(grouping, spread=own.largest.index[is_large].to_numpy())
                deal = replace(deal, lumps=own.largest[~is_large])
        elif in_each_shard < FEWEST_SPREAD_UNITS and not is_eager:
            raise cuts_across(option)
        deal = replace(deal, groupings=(*deal.groupings, grouping))
    return deal


def cuts_across(option: str) -> EteError:
    if option == "strata":
        return EteError(
            "Some strata are small and cut across the blocks, so no shard could keep both whole. "
            "Leave out strata=, which only widens the intervals."
        )
    return EteError(
        "Some blocks are small and cut across the clusters or the strata, so no shard could keep "
        "both whole. Leave out blocks=, and give each row's chance of treatment as propensity=."
    )


def _both(one: Sequence[object], other: Sequence[object]) -> Labels:
    return tuple(sorted({*one, *other}, key=repr))
