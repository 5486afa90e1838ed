"""Decide whether a Dask table needs shards, fit a pilot, and then fit every shard."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from etereg.checks.failed_curve import project_or_explain
from etereg.completion.complete_sample import needs_completion
from etereg.estimation.quasi_likelihood import exact_roots
from etereg.estimation.working_model import Models
from etereg.exceptions import EteError, check_count
from etereg.fit.fit import Fit, held_out
from etereg.fit.projection import Projection, project, shape_points
from etereg.fit_options import FitOptions
from etereg.inputs.build_sample import build_sample
from etereg.inputs.data_options import DataOptions
from etereg.inputs.sample import Sample
from etereg.inputs.table.read_table import Table, reading
from etereg.memory_limit import completion_bytes, design_bytes, parse_limit
from etereg.parallel import Runner
from etereg.pipeline import contrast_fits
from etereg.rowless.bins import BinGrid
from etereg.shards import add_up
from etereg.shards.align_heaps import pooled_quantiles
from etereg.shards.deal import SHARD, Dealer, in_order, names_in, used_columns, whole_units
from etereg.shards.merge_counts_and_warnings import check_codings, codings
from etereg.shards.one_shard import Common, Part, parts_of
from etereg.shards.reuse_memory import reusing_memory
from etereg.shards.schedule import check_room, computed, each_partition
from etereg.thresholds import MOST_SHARD_PASSES, PILOT_ROWS, PILOT_SHARDS, ROWS_PER_BIN
from etereg.warnings_and_threads import single_threaded

_MOST_SHARDS = 100_000
_PER_ROW = ("cluster", "blocks", "strata", "weights", "subset", "propensity", "folds")
_BYTES_PER_ROW = 330  # of a fit's vectors and of the shard's table, beside its matrices
_BYTES_PER_SPLIT = 200  # for each further outcome, arm or repeat


@dataclass(frozen=True)
class Call:
    """The user's call without its table: all that a worker needs."""

    formula: str
    scope: dict[str, Any]
    data_options: DataOptions
    options: FitOptions

    def read(self, frame: pd.DataFrame) -> Sample:
        options = self.options
        return build_sample(
            self.formula,
            Table(frame),
            self.scope,
            self.data_options,
            options.folds,
            options.is_given,
        )

    def fits(self, frame: pd.DataFrame, sample: Sample, number: int) -> list[tuple[Fit, Models]]:
        """The ordinary fit of one shard, with a seed of its own."""
        seed = int(
            np.random.SeedSequence(self.options.seed, spawn_key=[number]).generate_state(1)[0]
        )
        folds = self.options.folds
        folds = Table(frame)[folds] if isinstance(folds, str) else folds
        options = replace(self.options, seed=seed, folds=folds, n_jobs=1, progress=False)
        return contrast_fits(sample, options)


@dataclass(frozen=True)
class _Task:
    call: Call
    commons: Sequence[Common]
    codings: dict[str, str]
    count: int

    def __call__(self, number: int, shard: pd.DataFrame) -> list[Part]:
        try:
            with reusing_memory, single_threaded():
                return self._parts(number, in_order(shard))
        except EteError as error:
            raise EteError(f"In shard {number + 1} of {self.count}: {error}") from None

    def _parts(self, number: int, frame: pd.DataFrame) -> list[Part]:
        sample, weights = self.call.read(frame), self.call.data_options.weights
        check_codings(codings(sample), self.codings)
        fits = [fit for fit, _ in self.call.fits(frame, sample, number)]
        raw = None
        if weights is not None:
            raw = Table(frame)[names_in(weights)[0]][sample.rows.used].to_numpy(float)
        return parts_of(fits, self.commons, raw, keeps_models=number == 0)


class ShardedTable:
    """A Dask table, cut to the columns that a call uses."""

    def __init__(self, table: Table, call: Call, scope: Mapping[str, Any]) -> None:
        self._given = {
            name: getattr(call.data_options, name, call.options.folds) for name in _PER_ROW
        }
        self._labels = table.label
        columns = used_columns(table, call.formula, self._given) or table.names[:1]
        text = " ".join([call.formula, *names_in(call.data_options.subset)])
        names = set(re.findall(r"\w+", text)) - set(table.columns)
        self._call = replace(call, scope={name: scope[name] for name in names if name in scope})
        self._queries_index = "index" in names - set(re.findall(r"\w+", call.formula))
        self._table, self._limit = table.lazy[columns], parse_limit(call.data_options.max_memory)
        with reading():  # of all these columns, since Dask merges more files the fewer it reads
            self._lengths = computed(self._table.map_partitions(len))[0].tolist()
        self.formula, self.nobs = " ".join(call.formula.split()), sum(self._lengths)

    @classmethod
    def of(cls, table: Table, call: Call, scope: Mapping[str, Any]) -> "ShardedTable | None":
        """None for any other kind of table."""
        shards = call.data_options.shards
        if shards is not None:
            check_count("shards", shards, 1, _MOST_SHARDS)
        if table.lazy is not None:
            return cls(table, call, scope)
        if shards is not None:
            raise EteError(
                "shards= needs a Dask table. Install it with pip install 'etereg[dask]', and pass "
                "dask.dataframe.read_parquet(files) or dask.dataframe.from_pandas(data)."
            )
        return None

    @property
    def needs_shards(self) -> bool:
        """Whether they were asked for, or it is plain without reading the table."""
        if self._call.data_options.shards is not None:
            return self._call.data_options.shards > 1
        others = 3 + sum(len(names_in(value)) for value in self._given.values())
        return design_bytes(self.nobs, max(self._table.shape[1] - others, 1)) > self._limit

    def projections(self, options: FitOptions) -> list[Projection]:
        """The curve of each outcome and arm, over the whole table."""
        call = replace(self._call, options=options)
        self._check(call)
        count = call.data_options.shards or math.ceil(self._bytes(None, options) / self._limit)
        clusters, blocks = (
            [self._labels(name) for option in names for name in names_in(self._given[option])]
            for names in (["strata", "cluster"] if self._given["cluster"] else [], ["blocks"])
        )
        with reading(), Runner(options.n_jobs, options.progress) as runner:
            units, keeps_blocks = whole_units(self._table, clusters, blocks, self.nobs, count)
            dealer = Dealer(self._table, self._lengths, units, options.seed)
            pilot = _Pilot.drawn(dealer, call, self.nobs, count, keeps_blocks)
            needed = self._bytes(pilot.sample, options)
            count = call.data_options.shards or max(math.ceil(needed / self._limit), 2)
            check_room(needed / count)
            threads = int(np.clip(self._limit * count // needed, 1, os.cpu_count() or 1))
            commons, expected = pilot.commons(count, self.nobs), codings(pilot.sample)
            for _ in range(MOST_SHARD_PASSES):
                task = _Task(call, commons, expected, count)
                parts = each_partition(dealer.shards(count), task, threads, runner)
                found = add_up.projections(parts, commons, options.seed, keeps_blocks)
                if all(map(add_up.is_settled, found, commons)):
                    return found
                commons = list(map(_restarted, commons, found))
        raise EteError(
            "The shards' equation has no root that was found. The score may be weak, or the model "
            "may not suit the outcome. Try model='linear', or estimator='aipw'."
        )

    def _bytes(self, sample: Sample | None, options: FitOptions) -> float:
        """What a fit of the whole table would take; without a sample of it, roughly."""
        if sample is None:
            return design_bytes(self.nobs, self._table.shape[1]) + self.nobs * _BYTES_PER_ROW
        splits = len(sample.all_outcomes) * len(sample.contrasts) * int(options.repeats)
        vectors = self.nobs * (_BYTES_PER_ROW + _BYTES_PER_SPLIT * (splits - 1))
        if any(map(needs_completion, sample.by_outcome())):
            vectors += int(completion_bytes(self.nobs))
        return design_bytes(self.nobs, len(sample.covariates.names)) + vectors

    def _check(self, call: Call) -> None:
        options = call.options
        for name, value in (self._given | {"folds": options.folds}).items():
            values = value.values() if isinstance(value, Mapping) else value
            is_short = isinstance(value, Mapping | list | tuple) and len(value) <= 20
            if not all(isinstance(v, str | Real | None) for v in (values if is_short else [value])):
                raise EteError(
                    f"This table is fitted in shards, so {name}= must name a column. Add the "
                    "values to the table first, with assign()."
                )
        refused = {
            "estimator='moment', whose bootstrap needs all rows at once": options.estimator
            == "moment",
            "repeats='auto'; give a number": options.repeats == "auto",
            "the index in subset=; use reset_index()": self._queries_index,
            "nuisances=": options.nuisances is not None,
        }
        for what, is_asked in refused.items():
            if is_asked:
                raise EteError(f"This table is fitted in shards, which rules out {what}.")


@dataclass(frozen=True)
class _Pilot:
    """A sample of the rows. It fixes the scale, the knots and the bins, and adds nothing itself."""

    call: Call
    rows: pd.DataFrame  # as `Dealer.sample` gives them
    frame: pd.DataFrame
    sample: Sample
    fits: list[tuple[Fit, Models]]

    @classmethod
    def drawn(
        cls, dealer: Dealer, call: Call, nobs: int, count: int, keeps_blocks: bool
    ) -> "_Pilot":
        def attempt(share: float) -> "_Pilot":
            rows = dealer.sample(share, keeps_blocks)
            frame, limit = in_order(rows), parse_limit(call.data_options.max_memory)
            roomy = replace(call.data_options, max_memory=limit * max(count * share, 1))
            own = replace(call, data_options=roomy)
            sample = own.read(frame)
            _check_row_wise(own, frame, sample)
            return cls(own, rows, frame, sample, own.fits(frame, sample, count))

        share = min(PILOT_ROWS / nobs, 1.0)
        with single_threaded():
            try:
                return attempt(share)
            except EteError:  # a rare arm, or a narrow subset, may need as many rows as a shard has
                if share * count >= 1:
                    raise
                return attempt(1 / count)

    def commons(self, count: int, nobs: int) -> list[Common]:
        with single_threaded():
            shards = self._small_shards(count, nobs) or [[fit for fit, _ in self.fits]]
            each = zip(self.fits, zip(*shards, strict=True), strict=True)
            return [_common(fit, models, own, nobs) for (fit, models), own in each]

    def _small_shards(self, count: int, nobs: int) -> list[list[Fit]]:
        """Fits of a shard's size, where that is well below the pilot's."""
        fits, numbers = [], (self.rows[SHARD] * count).astype(int)
        many = min(count * len(self.rows) // nobs, PILOT_SHARDS)
        for number in range(many if many > 1 else 0):
            frame = in_order(self.rows[numbers == number])
            try:
                fits.append(
                    [fit for fit, _ in self.call.fits(frame, self.call.read(frame), number)]
                )
            except EteError:  # the shards themselves will say what is wrong
                return []
        return [own for own in fits if len(own) == len(self.fits)]


def _common(fit: Fit, models: Models, like_shards: Sequence[Fit], nobs: int) -> Common:
    try:
        pilot = project(fit, models)
    except EteError:  # the score may be weak here, and strong overall
        pilot = replace(project_or_explain(held_out(fit), models), fit=fit)
    roots = [pilot.estimate.values[pilot.span(arm)] for arm in (0, 1)]
    known = exact_roots(pilot.curves, fit.estimator)
    control, treated = (
        root if exact is None else exact for root, exact in zip(roots, known, strict=True)
    )
    each = [[held_out(own.only(name)) for own in like_shards] for name in fit.score_names]
    grids, pooled = [BinGrid.of(own, nobs) for own in each], list(map(pooled_quantiles, each))
    is_exact = (known[0] is not None, known[1] is not None)
    scale, points = fit.scale, _typical_points(fit)
    return Common(models, pilot.curves, scale, (control, treated), is_exact, grids, pooled, points)


def _typical_points(fit: Fit) -> np.ndarray:
    """`shape_points`, averaged over runs of neighbours, since every task carries them."""
    t = shape_points(fit)
    runs = np.array_split(np.argsort(t[0]), min(max(t.shape[1] // ROWS_PER_BIN, 8), 500))
    if len(t) == 1:
        return np.array([[t[0, run].mean() for run in runs]])
    halves = (np.array_split(run[np.argsort(t[1:, run].sum(axis=0))], 2) for run in runs)
    return np.array([t[:, half].mean(axis=1) for pair in halves for half in pair]).T


def _restarted(common: Common, found: Projection) -> Common:
    control, treated = (found.estimate.values[found.span(arm)] for arm in (0, 1))
    return replace(common, roots=(control, treated))


def _check_row_wise(call: Call, frame: pd.DataFrame, sample: Sample) -> None:
    """An expression such as ``y > y.median()`` would mean something else in each shard."""
    try:
        half = call.read(frame.iloc[::2])
    except EteError:
        return
    if sample.design.blocks is not None:  # halving the rows drops blocks too
        rows = half.rows.index.intersection(sample.rows.index)
    elif not (rows := half.rows.index).equals(sample.rows.index.intersection(frame.index[::2])):
        raise _uses_other_rows("subset=")
    here, there = (own.rows.index.get_indexer(rows) for own in (sample, half))
    for whole, part in zip(
        *((own.treatment, *own.responses) for own in (sample, half)), strict=True
    ):
        is_alike = whole.coding == part.coding and sample.arms == half.arms
        if is_alike and not np.allclose(whole.values[here], part.values[there], 1e-9, 0, True):
            raise _uses_other_rows(repr(whole.name))


def _uses_other_rows(what: str) -> EteError:
    return EteError(
        f"{what} depends on other rows, as a mean or a rank does, so each shard would compute it "
        "differently. Compute it as a column of the Dask table first."
    )
