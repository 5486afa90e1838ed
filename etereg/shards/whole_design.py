"""Count the whole table's units from its shards, and find the groups that spreading has spoiled."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.design.count_units import UnitCounts
from etereg.inputs.sample import Sample
from etereg.shards.deal import Deal, cuts_across
from etereg.shards.hash_labels import label_keys

_ROWS = -1  # a tally's column for all the rows of a group


@dataclass(frozen=True)
class ShardUnits:
    """The units of one shard. Their weights are on the table's own scale."""

    counts: UnitCounts
    arms: int
    masses: Array  # for each arm that is analysed, the sum of its units' weights and of the squares
    tallies: dict[str, pd.DataFrame]  # see `_tally`, for the blocks and the strata that are spread

    @classmethod
    def of(
        cls,
        frame: pd.DataFrame,
        sample: Sample,
        assigned: tuple[Array, Array],
        scale: float,
        deal: Deal,
    ) -> "ShardUnits":
        """``assigned`` has the positions and the arms of the rows, before any block was dropped."""
        design, masses = sample.design, []
        for arm in (0, *sample.contrasts):
            own = scale * design.weights * (design.arm == arm)
            own = own if design.clusters is None else np.bincount(design.clusters, own)
            masses.append([own.sum(), own @ own])
        counts = design.unit_counts
        counts = replace(counts, mass=counts.mass * scale, squares=counts.squares * scale**2)
        tallies = _tallies(frame, sample, assigned, deal)
        return cls(counts, len(sample.arms), np.array(masses), tallies)


@dataclass(frozen=True)
class WholeDesign:
    counts: UnitCounts
    fewest_in_arm: float  # the effective number of units
    most_sway: float  # in standard errors, by which whole blocks or strata may move a slope

    @classmethod
    def of(cls, shards: Sequence[ShardUnits], most_sway: float) -> "WholeDesign":
        total = UnitCounts(*map(sum, zip(*(astuple(own.counts) for own in shards), strict=True)))
        again = {"blocks": 0, "strata": 0}  # how often a group was counted in a further shard
        for option in shards[0].tallies:
            tally = pd.concat([own.tallies[option] for own in shards])
            again[option] = int(tally.index[_least(tally) > 0].duplicated().sum())
        total = replace(
            total,
            blocks=total.blocks - again["blocks"],
            within_blocks=total.within_blocks + shards[0].arms * again["blocks"],
            assigned_clusters=total.assigned_clusters * (total.assigned_clusters == total.clusters),
            strata=total.strata - again["strata"],
        )
        mass, squares = np.sum([own.masses for own in shards], axis=0).T
        return cls(total, float((mass**2 / squares).min()), most_sway)


def mended(deal: Deal, shards: Sequence[ShardUnits]) -> Deal:
    """The same deal, unless it left a group with under two units of an arm in some shard.

    Such a group would lose its rows or its variance there, so it is kept whole instead.
    """
    for grouping in deal.groupings:
        if grouping.option not in shards[0].tallies:
            continue
        tally = pd.concat([own.tallies[grouping.option] for own in shards])
        groups, least = tally.groupby(level=0), _least(tally).groupby(level=0).min()
        totals = groups.sum()
        is_spoiled = (_least(totals) > 0) & (groups.size() > 1) & (least < 2)
        can_mend = is_spoiled & grouping.can_be_whole & ~totals.index.isin(grouping.taken_back)
        if can_mend.any():
            deal = deal.taking_back(grouping.option, totals.loc[can_mend, _ROWS])
        elif (is_spoiled & ((least == 0) | (grouping.option == "strata"))).any():
            raise cuts_across(grouping.option)
    return deal


def _least(tally: pd.DataFrame) -> pd.Series:
    return tally.drop(columns=_ROWS).min(axis=1)


def _tallies(
    frame: pd.DataFrame, sample: Sample, assigned: tuple[Array, Array], deal: Deal
) -> dict[str, pd.DataFrame]:
    found, design = {}, sample.design
    watched = [own for own in deal.groupings if own.spreads_some]
    for grouping in watched:
        keys, is_known = label_keys(frame, grouping.labels)
        units = np.arange(len(frame))
        is_by_row = grouping.option == "blocks" and not (design.cells and design.cells.are_clusters)
        if deal.clusters and not is_by_row:
            units, has_cluster = label_keys(frame, deal.clusters)
            is_known &= has_cluster
        is_watched = is_known & grouping.is_watched(keys)
        if grouping.option == "blocks":
            arms = np.full(len(frame), -1)
            arms[assigned[0]] = assigned[1]
            sides = [arms == arm for arm in range(len(sample.arms))]
            found["blocks"] = _tally(keys, units, is_watched & (arms >= 0), sides)
        else:  # its units outside the domain count too, if it has any row inside
            is_met = np.isin(keys, keys[sample.rows.used])
            found["strata"] = _tally(keys, units, is_watched, [is_met])
    return found


def _tally(keys: Array, units: Array, rows: Array, sides: list[Array]) -> pd.DataFrame:
    """For each group among ``rows``, its distinct units on each side, and its rows."""
    codes, groups = pd.factorize(keys[rows])
    units = pd.factorize(units[rows])[0] * len(groups) + codes
    counts = {_ROWS: np.bincount(codes, minlength=len(groups))}
    for j, side in enumerate(sides):
        distinct = pd.unique(units[side[rows]])
        counts[j] = np.bincount(distinct % max(len(groups), 1), minlength=len(groups))
    return pd.DataFrame(counts, index=groups)
