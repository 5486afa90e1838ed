"""Whom to treat first: the TOC and gain curves, and the areas that test the ranking."""

from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.analyses.targeting.gain_curve import Gains
from etereg.analyses.targeting.treatment_order import Priority
from etereg.design.table.column_types import Column
from etereg.design.table.vectors import is_frame
from etereg.estimation.inference import Estimate, critical_value, uniform_critical_value
from etereg.exceptions import DataWarning, EteError, EteWarning, check_between, check_choice
from etereg.fit.bands import interval_frame
from etereg.fit.column_lookup import find_column, numbers_of
from etereg.fit.fitted_sample import Fit, held_out
from etereg.thresholds import ALWAYS_SHOWN_SHARES, SMALL_ARM, TARGETING_SIMULATIONS

STEPS = np.arange(1, 101) / 100

_MOST_SHARES = 200  # that are estimated jointly, besides the grid


@dataclass(frozen=True)
class Rival:
    """Another order of the same rows."""

    priority: Priority
    source: Fit | str  # its fit, or the name of its column


@dataclass(frozen=True)
class Targeting:
    """``effects`` is each row's AIPW contrast, signed so that more is better."""

    fit: Fit
    priority: Priority
    higher_is_better: bool
    effects: Array
    residual: Array  # the part of the effects that is a weighted residual
    cost: float | Array
    cost_name: str | None  # if it differs between people
    budget: float
    rival: Rival | None
    was_refitted: bool  # whether the user's fit had no cross-fitting
    _critical_values: dict[Any, float] = field(default_factory=dict)

    @cached_property
    def gross(self) -> Gains:
        return self._of(self.priority)

    @cached_property
    def net(self) -> Gains:
        return Gains(self.fit, self.priority, self.effects - self.cost, self.gross.tilt)

    def areas(self) -> Estimate:
        """The AUTOC and the QINI; with a rival, also its two and the differences."""
        gains = [self.gross] if self.rival is None else [self.gross, self._of(self.rival.priority)]
        values, influence, feedbacks = zip(*(own.areas() for own in gains), strict=True)
        both = self.fit.estimator.from_influence(np.concatenate(values), np.vstack(influence))
        extra = np.outer(feedbacks, feedbacks)
        if self.rival is None:
            return Estimate(both.values, both.cov + extra, both.df)
        # Two scores share their noise as far as they share covariates and learners. Their
        # feedbacks count as shared if that widens the difference, and otherwise as independent.
        if feedbacks[0] @ feedbacks[1] > 0:
            extra *= np.kron(np.eye(2), np.ones((2, 2)))
        with_differences = np.vstack([np.eye(4), np.hstack([np.eye(2), -np.eye(2)])])
        return Estimate(both.values, both.cov + extra, both.df).linear(with_differences)

    @cached_property
    def reliable(self) -> tuple[float, float]:
        """The shares between which both ends of the ranking hold enough of each arm."""
        ranking, sample = self.priority.ranking, self.fit.sample
        people = self.fit.head_counts[0].astype(np.intp)
        last, low, high = len(ranking.keys) - 1, 0.0, 1.0
        for arm in (0, 1):
            rows = self.fit.observed.z == arm
            clusters = None if sample.design.clusters is None else sample.design.clusters[rows]
            levels = np.repeat(ranking.level[rows], np.minimum(people[rows], SMALL_ARM))
            front = _level_with_enough(levels, clusters, last)
            back = last - _level_with_enough(last - levels, clusters, last)
            if front > 0:
                low = max(low, ranking.edges[front + 1])
            if back < last:
                high = min(high, ranking.edges[back])
        return float(low), float(high)

    @cached_property
    def grid(self) -> Array:
        """Each whole percent in the reliable range, and everyone."""
        low, high = self.reliable
        first, last = ALWAYS_SHOWN_SHARES
        low, high = min(low, first), max(high, last)
        return np.union1d(STEPS[(low <= STEPS) & (high >= STEPS)], [1.0])

    @property
    def warnings(self) -> list[EteWarning]:
        """Of the shares that the rule may choose."""
        return self.thin_warnings(np.append(self.grid[self.grid < self.budget], self.budget))

    def thin_warnings(self, shares: Array) -> list[EteWarning]:
        low, high = self.reliable
        thin = shares[(shares > 0) & (shares < 1) & ((shares < low) | (shares > high))]
        if not len(thin):
            return []
        units = "rows" if self.fit.sample.design.clusters is None else "clusters"
        return [
            DataWarning(
                f"At a share of {thin[0]:.3g}, one end of the ranking holds fewer than {SMALL_ARM} "
                f"{units} of an arm, so the interval there is unreliable."
            )
        ]

    def curve(self, kind: str, shares: Array, alpha: float, band: str) -> pd.DataFrame:
        """The TOC or the gain. A uniform band holds over the grid too, however few the shares."""
        pieces = np.array_split(shares, len(shares) // (_MOST_SHARES + 1) + 1)
        estimates = [self._joint(kind, piece) for piece in pieces]
        critical = critical_value(alpha, self.fit.estimator.df)
        if band == "uniform":
            region = np.union1d(self.grid, np.sort(shares)[:: len(pieces)].round(10))
            critical = self.uniform(kind, region, self._joint(kind, region), alpha)
        values = np.concatenate([estimate.values for estimate in estimates])
        errors = np.concatenate([estimate.std_err for estimate in estimates])
        return interval_frame(values, errors, critical)

    def uniform(self, kind: str, shares: Array, joint: Estimate, alpha: float) -> float:
        """The critical value of a uniform band, which is simulated only once."""
        key = (kind, shares.tobytes(), alpha)
        if key not in self._critical_values:
            found = uniform_critical_value(joint.cov, alpha, joint.df, TARGETING_SIMULATIONS)
            self._critical_values[key] = found
        return self._critical_values[key]

    def _joint(self, kind: str, shares: Array) -> Estimate:
        if kind == "gain":
            return self.net.at(shares)
        distinct, position = np.unique(np.append(shares, 1.0), return_inverse=True)
        identity = np.eye(len(distinct))
        means = identity[position[:-1]] / shares[:, None]
        return self.gross.at(distinct).linear(means - identity[position[-1]])

    def _of(self, priority: Priority) -> Gains:
        return Gains(self.fit, priority, self.effects, priority.unit_feedback(self.residual))


def target(
    fit: Fit, first: str, benefit: str, cost: Any, budget: float, rival: Rival | None = None
) -> Targeting:
    """Check the options, and rank the rows by the one score of ``fit``."""
    check_choice("first", first, ("high", "low"))
    check_choice("benefit", benefit, ("higher", "lower"))
    check_between("budget", budget, 0, 1, "(]")
    costs, cost_name = _read_cost(fit, cost)
    was_refitted, fit = fit.held_out is not fit.crossfit, held_out(fit)
    signs = np.array([-1.0, 1.0] if benefit == "higher" else [1.0, -1.0])
    return Targeting(
        fit=fit,
        priority=Priority.of(fit, first == "high"),
        higher_is_better=benefit == "higher",
        effects=signs @ fit.estimator.arm_values(),
        residual=signs @ fit.estimator.residuals(),
        cost=costs,
        cost_name=cost_name,
        budget=float(budget),
        rival=rival,
        was_refitted=was_refitted,
    )


def read_rival(fit: Fit, other: Any, first: str) -> Rival:
    """``other`` is a `Fit`, a column's name, or its values."""
    check_choice("first", first, ("high", "low"))
    if isinstance(other, Fit):
        _check_same_rows(fit, other)
        other = held_out(other)
        return Rival(Priority.of(other, first == "high"), other)
    column = find_column(fit.sample, other, "compare")
    if column.is_factor and column.values.ordered:
        column = Column(column.name, np.where(column.missing(), np.nan, column.values.codes))
    scores = numbers_of(column, "compare")
    if not np.ptp(scores):
        raise EteError(
            f"compare ({column.name!r}) is the same for everyone, so it ranks at random. "
            "The AUTOC and the QINI already test against a random order."
        )
    return Rival(Priority.fixed(scores, first == "high", fit.sample.weights), column.name)


def _check_same_rows(fit: Fit, other: Fit) -> None:
    ours, theirs = fit.sample, other.sample
    same_rows = ours.rows.index.equals(theirs.rows.index)
    if not (same_rows and np.array_equal(ours.treatment.values == 0, theirs.treatment.values == 0)):
        raise EteError(
            f"compare must be fitted on the same rows, in the same order and with the same "
            f"controls. It has {theirs.nobs:,} rows, and this fit {ours.nobs:,}. If they lost "
            "different rows to missing values, give both the same subset=."
        )
    own, others = (np.asarray(sample.design.clusters) for sample in (ours, theirs))
    if not (
        np.array_equal(own, others) and np.allclose(ours.design.weights, theirs.design.weights)
    ):
        raise EteError("compare must be fitted with the same cluster= and weights= as this fit.")
    if ours.design.population != theirs.design.population:
        raise EteError("compare must be fitted with the same population= as this fit.")


def _read_cost(fit: Fit, cost: Any) -> tuple[float | Array, str | None]:
    if isinstance(cost, Real) and not isinstance(cost, bool) and np.isfinite(float(cost)):
        return float(cost), None
    if not (isinstance(cost, str) or is_frame(cost)) and np.ndim(cost) == 0:
        raise EteError(f"cost must be a finite number, a column name or an array, not {cost!r}.")
    column = find_column(fit.sample, cost, "cost")
    return numbers_of(column, "cost"), column.name


def _level_with_enough(levels: Array, clusters: Array | None, last: int) -> int:
    """The level by which `SMALL_ARM` rows, or clusters, have appeared."""
    if clusters is not None:
        earliest = np.full(clusters.max() + 1, last)
        np.minimum.at(earliest, clusters, levels)
        levels = earliest
    if len(levels) < SMALL_ARM:
        return last
    return int(np.partition(levels, SMALL_ARM - 1)[SMALL_ARM - 1])
