"""Decide whether a Dask table needs shards, fit a pilot, and then fit every shard."""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.exceptions import EteError, EteWarning, check_count
from etereg.fit.projection import Projection
from etereg.fit_options import FitOptions
from etereg.inputs.formula.other_rows import UsesOtherRows
from etereg.inputs.parse_call import ParsedCall
from etereg.inputs.table.read_table import Table, reading, stacked
from etereg.memory_limit import Limit, design_bytes, vector_bytes
from etereg.parallel import Runner
from etereg.pipeline import bytes_per_row
from etereg.recommended import most_repeats
from etereg.shards import add_up
from etereg.shards.call import Call, check_shardable, names_in, outside_values, used_columns
from etereg.shards.census import take_census
from etereg.shards.compare_shards import UNLIKE_SHARDS
from etereg.shards.deal import Deal, kinds_to_count, plan_deal
from etereg.shards.exchange import exchanged, pieces_by
from etereg.shards.hash_labels import places_of
from etereg.shards.merge_counts_and_warnings import check_codings, codings
from etereg.shards.one_shard import Common, Part, ShardError, parts_of
from etereg.shards.partitions import Partitions
from etereg.shards.pilot import Pilot
from etereg.shards.reuse_memory import reusing_memory
from etereg.shards.schedule import each_part
from etereg.shards.size_shards import MOST_SHARDS, UNEVENNESS, Cost, Room, too_little
from etereg.shards.whole_design import ShardUnits, WholeDesign, mended
from etereg.thresholds import (
    FEWEST_SHARD_ROWS,
    MOST_SHARD_PASSES,
    SHARD_REPEATS,
    SWAY_TO_SPREAD,
    SWAY_TO_WARN,
)
from etereg.warnings_and_threads import SharedContext, single_threaded

Plan = Callable[..., Deal]  # `plan_deal`, for a number of shards

_MOST_MENDS = 2
_COPIES_OF_PARTITION = 6  # while it is read and cut
_BYTES_PER_TERM = 32  # for each row and each term of a curve's equation, in both arms

# BLAS has one setting for the process, so no shard may restore it while another still runs.
_one_blas_thread = SharedContext(partial(single_threaded, ["blas"]))


class ShardedTable:
    """A Dask table, cut to the columns that a call uses."""

    def __init__(self, parsed: ParsedCall, scope: Mapping[str, Any], options: FitOptions) -> None:
        self._limit, self._outside = Limit.of(parsed.options.max_memory), outside_values(parsed)
        self._labels = {name: parsed.table.label(name) for name in parsed.option_names}
        if self._limit.total < vector_bytes(FEWEST_SHARD_ROWS):
            raise too_little(self._limit.total)
        excess = UNEVENNESS if self._limit.is_given else 1
        self._call = Call.of(parsed, scope, options, Limit(excess * self._limit.matrices, math.inf))
        columns, threads = used_columns(parsed), os.cpu_count() or 1
        with reading():
            self._parts = parsed.table.lazy[columns].to_delayed()
            self._partitions = Partitions.of(
                self._parts, 1 if self._limit.is_given else threads, bool(parsed.names.sources)
            )
        self.formula, self.nobs = " ".join(parsed.formula.split()), self._partitions.nobs
        self._width, self._row_bytes = len(columns), sum(self._partitions.sizes) / max(self.nobs, 1)
        others = 3 + len(parsed.option_names) + (parsed.query is not None)
        self._covariates = max(self._width - others, 1)

    @property
    def needs_shards(self) -> bool:
        """Whether they were asked for, or it is plain without holding the table."""
        if (shards := self._call.data_options.shards) is not None:
            return shards > 1
        text = self.nobs * max(self._row_bytes - 8 * self._width, 0)
        needed = design_bytes(self.nobs, self._covariates), vector_bytes(self.nobs) + text
        can_gather = Room.of(self._limit).can_gather(sum(self._partitions.sizes))
        return not (self._limit.holds(*needed) and can_gather)

    def projections(self, options: FitOptions) -> list[Projection]:
        """The curve of each outcome and arm, over the whole table."""
        check_shardable(self._call.data_options, options, self._outside)
        # The deal depends on the seed too, so many splits would settle nothing.
        repeats = min(most_repeats(options, self.nobs, self._covariates), SHARD_REPEATS)
        options = options.choosing(repeats=repeats)
        options = replace(options, unstated=options.unstated - {"repeats"})
        call = replace(self._call, options=options)
        with reading(), Runner(options.n_jobs, options.progress) as runner, single_threaded():
            room = Room.of(self._limit)
            readers = room.threads(_COPIES_OF_PARTITION * max(self._partitions.sizes))
            task, cost, spread = self._first_task(call, room, readers)
            fitted = partial(self._fitted, cost=cost, room=room, readers=readers, runner=runner)
            can_spread = any(own.spreads_some for own in spread.groupings)
            found = fitted(task, SWAY_TO_SPREAD if can_spread else SWAY_TO_WARN)
            codes = {note.code for own in found for note in own.fit.crossfit.warnings}
            if can_spread and UNLIKE_SHARDS in codes:
                with suppress(EteError):  # the first result then stands, with its warning
                    task = self._fitting(replace(task, deal=spread), cost, room)
                    return fitted(task, SWAY_TO_WARN)
            return found

    def _fitted(
        self, task: "_Task", most_sway: float, cost: Cost, room: Room, readers: int, runner: Runner
    ) -> list[Projection]:
        """The shards are fitted again if the deal needs mending, or the curve another step."""
        for _ in range(MOST_SHARD_PASSES + _MOST_MENDS):
            deal, count = task.deal, task.count
            threads = readers, room.threads(cost(int(deal.loads(count, self.nobs).max())))
            cut = partial(_cut, self._partitions, deal, count)
            try:
                found = exchanged(self._parts, cut, count, task, threads, runner)
            except ShardError:  # chance may have given it too few of the units
                if deal.pinned is not None or not deal.is_lumpy(count):
                    raise
                task = replace(task, deal=deal.evened(count))
                continue
            parts, units = zip(*found, strict=True)
            if (better := mended(deal, units)) is not deal:
                task = self._fitting(replace(task, deal=better), cost, room)
                continue
            design = WholeDesign.of(units, most_sway if deal.has_whole_sites else math.inf)
            seed = task.call.options.seed
            curves = add_up.projections(parts, task.commons, seed, design, task.notes)
            if all(map(add_up.is_settled, curves, task.commons)):
                return curves
            task = replace(task, commons=list(map(_restarted, task.commons, curves)))
        raise EteError(
            "The shards' equation has no root that was found. The score may be weak, or the model "
            "may not suit the outcome. Try model='linear', or estimator='aipw'."
        )

    def _fitting(self, task: "_Task", cost: Cost, room: Room) -> "_Task":
        deal, count = room.fitting(task.deal, cost, self.nobs, task.count, self._is_fixed)
        return replace(task, deal=deal, count=count)

    @property
    def _is_fixed(self) -> bool:
        return self._call.data_options.shards is not None

    def _first_task(self, call: Call, room: Room, readers: int) -> tuple["_Task", Cost, Deal]:
        """With a shard's cost, and the deal that spreads the most. The pilot is then freed."""
        shards, nobs = call.data_options.shards, self.nobs
        count = shards or room.count(partial(_bytes, self._width, vector_bytes(1)), nobs)
        plan = self._plan(call, count, readers)
        deal = plan(count)
        pilot = Pilot.drawn(partial(self._draw, deal, readers), call, nobs, count, self._row_bytes)
        columns = len(pilot.sample.covariates.names)
        per_row = bytes_per_row(pilot.sample, call.options)
        count = shards or room.count(partial(_bytes, columns, per_row), nobs)
        # A shard also holds its own part of the table, and the terms of each curve's equation.
        sizes = [own.curves[1].size for own in pilot.projections]
        per_row += self._row_bytes + _BYTES_PER_TERM * sum(size + size**2 for size in sizes)
        cost = partial(_bytes, columns, per_row)
        deal, count = room.fitting(deal, cost, nobs, count, self._is_fixed)
        # Two spellings of a label, or two parts of a cluster, may go to different shards.
        across = ("labels-differ-in-case", "clusters-cross-strata")
        notes = [note for note in pilot.sample.warnings if note.code in across]
        task = _Task(call, pilot.commons(count, nobs), codings(pilot.sample), count, deal, notes)
        return task, cost, plan(count, is_eager=True)

    def _plan(self, call: Call, count: int, threads: int) -> Plan:
        def labels(*options: str) -> tuple[Any, ...]:
            names = (name for own in options for name in names_in(getattr(call.data_options, own)))
            return tuple(self._labels[name] for name in names)

        clusters = labels("strata", "cluster") if labels("cluster") else ()
        groups = {option: labels(option) for option in ("blocks", "strata") if labels(option)}
        kinds, census = kinds_to_count(clusters, groups), {}
        if kinds:
            census = take_census(
                self._parts, self._partitions, kinds, call.in_subset, count, threads
            )
        return partial(plan_deal, clusters, groups, census, self.nobs, seed=call.options.seed)

    def _draw(self, deal: Deal, threads: int, share: float) -> tuple[pd.DataFrame, Array]:
        """Single rows, unless the blocks are so small that they would lose an arm."""
        deal = deal if deal.keeps_blocks else Deal(deal.seed)
        found = each_part(self._parts, partial(_first, self._partitions, deal, share), threads)
        frames, places = zip(*found, strict=True)
        return stacked(frames), np.concatenate(places)


def check_shards(shards: int | None, table: Table) -> None:
    if shards is not None:
        check_count("shards", shards, 1, MOST_SHARDS)
        if table.lazy is None:
            raise EteError(
                "shards= needs a Dask table. Install it with pip install 'etereg[dask]', and pass "
                "dask.dataframe.read_parquet(files) or dask.dataframe.from_pandas(data)."
            )


@dataclass(frozen=True)
class _Task:
    call: Call
    commons: Sequence[Common]
    codings: dict[str, str]
    count: int
    deal: Deal
    notes: list[EteWarning]  # of the pilot, which hold for the table

    def __call__(self, number: int, frame: pd.DataFrame) -> tuple[list[Part], ShardUnits]:
        try:
            with reusing_memory, _one_blas_thread, single_threaded():
                return self._fitted(number, frame)
        except UsesOtherRows:
            raise
        except EteError as error:
            where = f"In shard {number + 1} of {self.count}"
            raise ShardError.of(where, len(frame), error) from None

    def _fitted(self, number: int, frame: pd.DataFrame) -> tuple[list[Part], ShardUnits]:
        builder = self.call.builder(frame)
        sample, weights = builder.build(), builder.selection.columns.get("weights")
        raw, scale = (None, 1.0) if weights is None else (weights.values, weights.values.mean())
        units = ShardUnits.of(frame, sample, builder.assigned, scale, self.deal)
        del builder  # and with it a copy of each column
        check_codings(codings(sample), self.codings)
        fits = [fit for fit, _ in self.call.fits(frame, sample, number)]
        return parts_of(fits, self.commons, raw, keeps_models=number == 0), units


def _cut(
    partitions: Partitions, deal: Deal, count: int, number: int, part: pd.DataFrame
) -> Iterator[pd.DataFrame]:
    part = partitions.read(number, part)
    keys = deal.keys(part, partitions.positions(number))
    return pieces_by(deal.shard_of(keys, count), count, part)


def _first(
    partitions: Partitions, deal: Deal, share: float, number: int, part: pd.DataFrame
) -> tuple[pd.DataFrame, Array]:
    part = partitions.read(number, part)
    places = places_of(deal.keys(part, partitions.positions(number)), deal.seed)
    return part[places < share], places[places < share]


def _bytes(columns: int, per_row: float, rows: int) -> float:
    return design_bytes(rows, columns) + per_row * rows


def _restarted(common: Common, found: Projection) -> Common:
    control, treated = (found.estimate.values[found.span(arm)] for arm in (0, 1))
    return replace(common, roots=(control, treated))
