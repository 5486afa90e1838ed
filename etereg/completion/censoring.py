"""Complete the risks, survival chances and restricted means of one follow-up, from its hazards.

Each person has a hazard of the event, of a competing event and of censoring, step by step. They
are Kaplan and Meier's where the covariates take few patterns, and are otherwise cross-fitted.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.completion.arm_regressions import Arm, calibrated, cross_predict
from etereg.completion.penalised_fits import Cox, LevelEffects, cumulative, exposed
from etereg.inputs.coding.outcome import Event
from etereg.memory_limit import check_memory, design_bytes
from etereg.nuisance.training_data import Target
from etereg.thresholds import (
    EVENTS_PER_HAZARD_PERIOD,
    FEWEST_EVENTS,
    MOST_HAZARD_PERIODS,
    MOST_HAZARD_STRATA,
    ROWS_PER_HAZARD_STRATUM,
    STRATIFIED_TIME_STEPS,
    TIME_STEPS,
)

# The ways to leave, in the order in which they act at one time.
EVENT, COMPETING, CENSORED = range(3)
FOLLOWED = 3  # to the last horizon
_SITE_ROUNDS = 3
_PURPOSES = {EVENT: "events", COMPETING: "competing events", CENSORED: "censoring"}
_CHUNK = 2**16  # entries of an array of steps by people


@dataclass(frozen=True)
class Timeline:
    """Step ``k`` ends at ``grid[k]``. Its events come first, and censoring comes at its end."""

    grid: Array
    step: Array  # each row's last
    exit: Array  # and how it left

    @classmethod
    def of(cls, time: Array, status: Array, horizons: list[float], most_steps: int) -> "Timeline":
        """``status`` is 0 for censored, 1 for the event and 2 for a competing event."""
        end = max(horizons)
        exit = np.array([CENSORED, EVENT, COMPETING])[status.astype(np.intp)]
        exit[np.where(exit == CENSORED, time >= end, time > end)] = FOLLOWED
        is_censored = exit == CENSORED
        event_times, censoring_times = np.sort(time[exit < CENSORED]), time[is_censored]
        points = np.unique(event_times)
        if len(points) > most_steps:
            shared = [event_times, np.sort(censoring_times)]
            points = np.concatenate([_spaced(times, most_steps // 2) for times in shared])
        grid = np.union1d(points, [0.0, *horizons])
        step = np.searchsorted(grid, np.minimum(time, end))

        # Censoring moves to the nearer end of its step, by the count of events, so that the errors
        # cancel. If the grid holds every event time, it passes none, and there is no error.
        passed = np.searchsorted(event_times, censoring_times, side="right")
        by_end = np.searchsorted(event_times, grid, side="right")
        by_start, own = np.append(0, by_end[:-1]), step[is_censored]
        is_early = (censoring_times < grid[own]) & (passed - by_start[own] <= by_end[own] - passed)
        step[is_censored] = own - is_early
        return cls(grid, step, exit)

    @property
    def steps(self) -> int:
        return len(self.grid)

    def reach(self, exit: int) -> Array:
        """The half steps for which each row is at risk of leaving in this way; see `Cox`."""
        return 2 * self.step + 1 + np.sign(self.exit - exit)


def _spaced(ordered: Array, count: int) -> Array:
    """Quantiles that are among the values."""
    if len(ordered) <= count:
        return ordered
    return ordered[np.arange(1, count + 1) * len(ordered) // count - 1]


@dataclass(frozen=True)
class Hazard:
    """A baseline for each step, times a relative hazard for each period and profile.

    A profile is a person, or a stratum of people.
    """

    baseline: Array  # (steps,)
    period: Array  # (steps,)
    relative: Array  # (periods, profiles)

    def chances(self, profiles: slice) -> Array:
        """The chance of leaving in each step, once there; shape (steps, profiles)."""
        rate = self.relative[:, profiles].take(self.period, axis=0)
        rate *= self.baseline[:, None]
        rate /= 1 + rate / 2  # since those who leave are at risk for half the step
        return np.minimum(rate, 1.0, out=rate)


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
        A change in ``F`` is seen with the chance ``G``, so the sum has the variable's own mean if
        ``G`` is right. If ``F`` is right, each change has mean zero, whatever ``G`` is.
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


def complete_censored(
    arm: Arm, events: list[Event], values: list[Array], role: str, name: str
) -> list[Uncensored]:
    """``events`` share one follow-up, which every row of ``arm`` has, and so they share fits."""
    timeline, hazards, strata = _fit_hazards(arm, events, role, name)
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


def _fit_hazards(
    arm: Arm, events: list[Event], role: str, name: str
) -> tuple[Timeline, dict[int, Hazard], Array | None]:
    time, status = events[0].time[arm.rows], events[0].status[arm.rows]
    horizons = [event.horizon for event in events]
    strata = _find_strata(arm)
    if strata is not None:
        timeline = Timeline.of(time, status, horizons, STRATIFIED_TIME_STEPS)
        if _reaches_the_end(timeline, strata):
            arm.study.log.used("hazards", "Kaplan-Meier within each pattern of the covariates")
            return timeline, _stratified_hazards(arm, timeline, strata), strata
    timeline = Timeline.of(time, status, horizons, TIME_STEPS)
    return timeline, _fitted_hazards(arm, timeline, role, name), None


def _reaches_the_end(timeline: Timeline, strata: Array) -> bool:
    """False if censoring empties a stratum, which must then borrow from the others."""
    last = pd.Series(4 * timeline.step + timeline.exit).groupby(strata).max().to_numpy()
    return not (last % 4 == CENSORED).any()


def _find_strata(arm: Arm) -> Array | None:
    """A code for each row's covariates, if they take so few patterns that no model is needed."""
    if arm.study.levels is not None:
        return None
    most = min(MOST_HAZARD_STRATA, max(1, len(arm.rows) // ROWS_PER_HAZARD_STRATUM))
    codes = np.zeros(len(arm.rows), dtype=np.intp)
    sites = [] if arm.study.sites is None else [arm.study.sites]
    for column in (*sites, *arm.study.x.T):
        values, found = pd.factorize(column[arm.rows])
        codes, patterns = pd.factorize(codes * len(found) + values)
        if len(patterns) > most:
            return None
    return codes


def _stratified_hazards(arm: Arm, timeline: Timeline, strata: Array) -> dict[int, Hazard]:
    """Those of Kaplan and Meier, and of Aalen and Johansen, in each stratum."""
    size, count, hazards = 2 * timeline.steps + 1, int(strata.max()) + 1, {}
    for exit in _exits(timeline):
        totals = np.bincount(strata * size + timeline.reach(exit), arm.weights, count * size)
        totals = totals.reshape(count, size)
        rates = totals[:, 1::2] / np.maximum(exposed(totals), 1e-300)
        hazards[exit] = Hazard(np.ones(timeline.steps), np.arange(timeline.steps), rates.T)
    return hazards


def _fitted_hazards(arm: Arm, timeline: Timeline, role: str, name: str) -> dict[int, Hazard]:
    """Cross-fitted relative hazards, on the baseline that suits them over the whole arm.

    The baseline takes all rows, so that nobody outlasts the last row on which it was fitted.
    """
    design, hazards = None, {}
    for exit in _exits(timeline):
        purpose, reach = _PURPOSES[exit], timeline.reach(exit)
        target = Target(f"the hazard of {purpose} in {name}", (reach % 2).astype(float), True)
        learner_role = "propensity" if exit == CENSORED else role
        regression = arm.regression(learner_role, target, [])
        if regression.learner.parametric or target.values.sum() < FEWEST_EVENTS:
            design = design or arm.design({})
            index = design.own_index(Cox(design, reach, timeline.steps).fit())
            period, relative = np.zeros(timeline.steps, dtype=np.intp), np.exp(index)[None]
            arm.study.log.used(purpose, "Cox regression")
        else:
            period = _periods(timeline, exit)
            relative = _learned(arm, reach, period, learner_role, target.name)
            arm.study.log.used(purpose, regression.learner.name)
        if arm.factor:
            relative = _with_levels(arm.factor, reach, period, relative, 1)
        if arm.sites:
            relative = _with_levels(arm.sites, reach, period, relative, _SITE_ROUNDS)
        hazards[exit] = Hazard(_baseline(reach, period, relative, arm.weights), period, relative)
    return hazards


def _with_levels(
    effects: LevelEffects, reach: Array, period: Array, relative: Array, rounds: int
) -> Array:
    """Relative hazards times each level's own. Each round refits the baseline to the last."""
    adjusted = relative
    for _ in range(rounds):
        baseline = _baseline(reach, period, adjusted, effects.weights)
        expected = sum(
            each * cumulative(baseline * (period == k))[reach] for k, each in enumerate(relative)
        )
        adjusted = relative * effects.ratio(reach % 2, np.asarray(expected))
    return adjusted


def _exits(timeline: Timeline) -> list[int]:
    return [exit for exit in _PURPOSES if (timeline.exit == exit).any()]


def _baseline(reach: Array, period: Array, relative: Array, weights: Array) -> Array:
    """Breslow's: each step's events over the sum of the relative hazards at risk."""
    size = 2 * len(period) + 1
    at_risk = np.array([exposed(np.bincount(reach, weights * each, size)) for each in relative])
    events = np.bincount(reach, weights, size)[1::2]
    return events / np.maximum(at_risk[period, np.arange(len(period))], 1e-300)


def _periods(timeline: Timeline, exit: int) -> Array:
    """The steps, grouped into a few periods with about equally many exits."""
    counts = np.bincount(timeline.step[timeline.exit == exit], minlength=timeline.steps)
    total = counts.sum()
    periods = np.clip(total // EVENTS_PER_HAZARD_PERIOD, 2, MOST_HAZARD_PERIODS)
    before = np.minimum(np.cumsum(counts) - counts, total - 1)
    return np.unique(before * periods // total, return_inverse=True)[1]


def _learned(arm: Arm, reach: Array, period: Array, role: str, name: str) -> Array:
    """Relative hazards from any learner of a yes or no: did this person leave in this period?"""
    n, count = len(reach), int(period.max()) + 1
    needed = design_bytes(count * n, arm.study.x.shape[1] + count)
    what = f"Learning {name} on {count} periods"
    check_memory(needed, arm.study.memory_limit, what, "Use learner='glm'")

    edges = 2 * np.searchsorted(period, np.arange(count + 1))[:, None]
    start, end = edges[:-1], edges[1:]
    left = (reach % 2 == 1) & (start < reach) & (reach < end)
    # Those who go in another way count if they saw half of the period's exits.
    middle = np.array([np.median(reach[found]) if found.any() else np.inf for found in left])
    is_usable = (left | (reach > np.minimum(middle[:, None], end - 1))).ravel()

    persons = np.tile(np.arange(n), count)
    dummies = {f"period {k + 1}": np.arange(count).repeat(n) == k for k in range(1, count)}
    extras = {label: values.astype(float) for label, values in dummies.items()}
    target = Target(name, left.ravel().astype(float), True)
    if np.ptp(target.values[is_usable]) == 0:
        return np.ones((count, n))
    regression = arm.regression(role, target, list(extras))
    x = arm.part(persons).matrix(extras)
    predictions = cross_predict(arm, regression, x, is_usable, persons)
    weights = arm.weights[persons]
    chances = calibrated(predictions, target.values, weights, is_usable, list(extras.values()))
    return -np.log1p(-chances.clip(1e-9, 0.999)).reshape(count, n)
