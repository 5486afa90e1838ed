"""Fit a sample of the rows. It fixes the scale, the knots and the bins, and adds nothing itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.checks.failed_curve import project_or_explain
from etereg.estimation.quasi_likelihood import exact_roots
from etereg.estimation.working_model import Models
from etereg.exceptions import EteError
from etereg.fit.fit import Fit, held_out
from etereg.fit.projection import Projection, project, shape_points
from etereg.inputs.formula.other_rows import UsesOtherRows
from etereg.inputs.sample import Sample
from etereg.memory_limit import TooLarge, check_memory
from etereg.pipeline import fit_bytes
from etereg.rowless.bins import BinGrid
from etereg.shards.align_heaps import pooled_quantiles
from etereg.shards.call import Call
from etereg.shards.one_shard import Common, ShardError
from etereg.thresholds import PILOT_BYTES, PILOT_ROWS, PILOT_SHARDS, ROWS_PER_BIN

# That share of the table's rows, and the place of each in the deal, from 0 to 1.
Draw = Callable[[float], tuple[pd.DataFrame, Array]]

_FEWEST_ROWS = 500


@dataclass(frozen=True)
class Pilot:
    call: Call
    frame: pd.DataFrame
    places: Array
    sample: Sample
    fits: list[tuple[Fit, Models]]

    @classmethod
    def drawn(cls, draw: Draw, call: Call, nobs: int, count: int, row_bytes: float) -> "Pilot":
        """``count`` is about the number of shards, and ``row_bytes`` the size of a row."""
        room = max(call.limit.matrices, PILOT_BYTES)
        most = max(room / (2 * row_bytes + 1), _FEWEST_ROWS)  # its pieces, and then their stack
        share = min(min(PILOT_ROWS, most) / nobs, 1.0)
        frame, places = draw(share)
        has_grown = share * count >= 1
        while True:
            try:
                return cls._fitted(call, frame, places, count, share)
            except TooLarge:  # it is wide, or its terms make many columns
                if len(frame) < 2 * _FEWEST_ROWS:
                    raise
                share, has_grown = share / 2, True
                frame, places = frame[places < share], places[places < share]
            except UsesOtherRows:
                raise
            except EteError as error:  # a rare arm, or a narrow subset, may need more rows
                if len(frame) == nobs:
                    raise
                if has_grown:
                    raise ShardError.of("In a sample of the table", len(frame), error) from None
                share, has_grown = 1 / count, True
                frame, places = draw(share)

    @classmethod
    def _fitted(
        cls, call: Call, frame: pd.DataFrame, places: Array, count: int, share: float
    ) -> "Pilot":
        """With as much room for each row as a shard has, so that it absorbs a factor if they do."""
        room = call.limit.matrices
        limit = replace(
            call.limit, matrices=min(room * max(count * share, 1), max(room, PILOT_BYTES))
        )
        call = replace(call, limit=limit)
        sample = call.builder(frame).build()
        needed = fit_bytes(sample, call.options)
        if count * share >= 2:  # for `_small_shards`
            needed *= 2
        check_memory(
            needed, max(room, PILOT_BYTES), "The pilot fit", "Use fewer outcomes or repeats"
        )
        return cls(call, frame, places, sample, call.fits(frame, sample, count))

    @cached_property
    def projections(self) -> list[Projection]:
        return [_projected(fit, models) for fit, models in self.fits]

    def commons(self, count: int, nobs: int) -> list[Common]:
        shards = self._small_shards(count, nobs) or [[fit for fit, _ in self.fits]]
        each = zip(self.projections, self.fits, zip(*shards, strict=True), strict=True)
        return [_common(pilot, *fitted, own, nobs) for pilot, fitted, own in each]

    def _small_shards(self, count: int, nobs: int) -> list[list[Fit]]:
        """Fits of a shard's size, where that is well below the pilot's."""
        fits, numbers = [], (self.places * count).astype(int)
        many = min(count * len(self.frame) // nobs, PILOT_SHARDS)
        for number in range(many if many > 1 else 0):
            frame = self.frame[numbers == number]
            try:
                sample = self.call.builder(frame).build()
                fits.append([fit for fit, _ in self.call.fits(frame, sample, number)])
            except EteError:  # the shards themselves will say what is wrong
                return []
        return [own for own in fits if len(own) == len(self.fits)]


def _projected(fit: Fit, models: Models) -> Projection:
    try:
        return project(fit, models)
    except EteError:  # the score may be weak here, and strong overall
        return replace(project_or_explain(held_out(fit), models), fit=fit)


def _common(
    pilot: Projection, fit: Fit, models: Models, like_shards: Sequence[Fit], nobs: int
) -> Common:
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
