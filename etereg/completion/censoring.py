"""Complete the risks, survival chances and restricted means of one follow-up."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.completion.arm_regressions import Arm
from etereg.completion.hazards import (
    CENSORED,
    COMPETING,
    EVENT,
    Hazard,
    Timeline,
    find_strata,
    fitted_hazards,
    stratified_hazards,
)
from etereg.design.coding.outcome import Event
from etereg.thresholds import STRATIFIED_TIME_STEPS, TIME_STEPS

_CHUNK = 2**16  # entries of an array of steps by people


@dataclass(frozen=True)
class Uncensored:
    """One variable in the rows of an arm."""

    values: Array
    horizon_chance: Array  # of being followed to the horizon
    own_chance: Array  # of being followed for as long as the row was


@dataclass(frozen=True)
class _Measure:
    """A variable, as what the event adds to the value of those who never have it."""

    base: float
    last: int  # the step that ends at the horizon
    own: Array  # by row; zero if censored
    by_step: Array  # the mean over the step's events

    @classmethod
    def of(cls, event: Event, values: Array, timeline: Timeline, weights: Array) -> "_Measure":
        base = {"risk": 0.0, "survival": 1.0, "rmst": event.horizon}[event.measure]
        own, mass = np.nan_to_num(values - base), weights * (timeline.exit == EVENT)
        sums = np.bincount(timeline.step, mass * own, timeline.steps)
        counts = np.bincount(timeline.step, mass, timeline.steps)
        last = int(np.searchsorted(timeline.grid, event.horizon))
        return cls(base, last, own, sums / np.maximum(counts, 1e-300))


def complete_censored(
    arm: Arm, events: list[Event], values: list[Array], role: str, name: str
) -> list[Uncensored]:
    """``events`` share one follow-up, which every row of ``arm`` has, and so they share fits."""
    timeline, hazards, strata = _fit(arm, events, role, name)
    n, weights = len(arm.rows), arm.weights
    measures = [_Measure.of(*pair, timeline, weights) for pair in zip(events, values, strict=True)]
    found = [Uncensored(np.empty(n), np.empty(n), np.empty(n)) for _ in events]
    size = n if strata is not None else max(1, _CHUNK // timeline.steps)
    for start in range(0, n, size):
        rows = slice(start, min(start + size, n))
        profile = np.arange(rows.stop - start) if strata is None else strata
        chosen = rows if strata is None else slice(None)
        curves = _Curves.of(
            {exit: h.chances(chosen) for exit, h in hazards.items()}, arm.study.clip
        )
        step, is_censored = timeline.step[rows], timeline.exit[rows] == CENSORED
        for measure, out in zip(measures, found, strict=True):
            last = np.minimum(step, measure.last)
            is_open = is_censored & (step < measure.last)
            out.values[rows] = curves.complete(measure, measure.own[rows], profile, last, is_open)
            out.horizon_chance[rows] = curves.followed[measure.last, profile]
            out.own_chance[rows] = curves.followed[last, profile]
    return found


def _fit(
    arm: Arm, events: list[Event], role: str, name: str
) -> tuple[Timeline, dict[int, Hazard], Array | None]:
    time, status = events[0].time[arm.rows], events[0].status[arm.rows]
    horizons = [event.horizon for event in events]
    strata = find_strata(arm)
    if strata is not None:
        timeline = Timeline.of(time, status, horizons, STRATIFIED_TIME_STEPS)
        if _reaches_the_end(timeline, strata):
            arm.study.log.used("hazards", "Kaplan-Meier within each pattern of the covariates")
            return timeline, stratified_hazards(arm, timeline, strata), strata
    timeline = Timeline.of(time, status, horizons, TIME_STEPS)
    return timeline, fitted_hazards(arm, timeline, role, name), None


def _reaches_the_end(timeline: Timeline, strata: Array) -> bool:
    """False if censoring empties a stratum, which must then borrow from the others."""
    last = pd.Series(4 * timeline.step + timeline.exit).groupby(strata).max().to_numpy()
    return not (last % 4 == CENSORED).any()


@dataclass(frozen=True)
class _Curves:
    """Arrays of steps by profiles."""

    event: Array  # the chance of the event in a step, once there
    stay: Array  # the chance of no event of any kind
    followed: Array  # the chance of not being censored before a step

    @classmethod
    def of(cls, chances: dict[int, Array], clip: float) -> "_Curves":
        none = np.zeros_like(next(iter(chances.values())))
        event, followed = chances.get(EVENT, none), np.ones_like(none)
        stay = 1 - event
        if COMPETING in chances:
            stay *= 1 - chances[COMPETING]
        np.cumprod(1 - chances.get(CENSORED, none)[:-1], axis=0, out=followed[1:])
        return cls(event, stay, np.maximum(followed, clip, out=followed))

    def complete(
        self, measure: _Measure, own: Array, profile: Array, last: Array, is_open: Array
    ) -> Array:
        """``F(0)`` plus the sum of ``dF / G`` over each row's steps, up to its ``last``.

        ``F[k]`` is the mean of those who begin step ``k`` free of events, and ``G`` is `followed`.
        In a row's last step ``F`` jumps to its own value, unless that is still open.
        """
        steps = measure.last + 1
        F, G = np.zeros((steps + 1, self.event.shape[1])), self.followed[:steps]
        np.multiply(self.event[:steps], measure.by_step[:steps, None], out=F[:steps])
        for k in reversed(range(steps)):
            F[k] += self.stay[k] * F[k + 1]
        running = F.copy()
        running[1:] = np.diff(F, axis=0) / G
        np.cumsum(running, axis=0, out=running)
        end = np.where(is_open, F[last + 1, profile], own)
        return measure.base + running[last, profile] + (end - F[last, profile]) / G[last, profile]
