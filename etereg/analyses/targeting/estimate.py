"""Whom to treat first: the TOC and gain curves, the areas that test them, and the best rule.

``Gain(q) = E[(Gamma - cost) 1{p <= q}]``, for the AIPW contrast ``Gamma`` and the rank ``p``.
Without a cost, ``Gain(q) / q - Gain(1)`` is the TOC of Yadlowsky et al. (2021). The dependence
term and the allowance for unseen values in its covariance are etereg's own.

A uniform band covers the gain at every share, and so at the chosen one. The rule is etereg's own.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from etereg._typing import Array
from etereg.analyses.targeting.ranking import Priority, Tally
from etereg.design.design import Design
from etereg.estimation.inference import Estimate, critical_value, uniform_critical_value
from etereg.exceptions import DataWarning, EteError, EteWarning, check_between, check_choice
from etereg.fit.bands import interval_frame
from etereg.fit.fit import Fit, held_out
from etereg.inputs.column_lookup import find_column, numbers_of
from etereg.inputs.table.column_types import Column
from etereg.inputs.table.vectors import is_frame
from etereg.thresholds import (
    ALWAYS_SHOWN_SHARES,
    SMALL_ARM,
    SPENT_BUDGET_SHARE,
    TARGETING_SIMULATIONS,
)

_MOST_CELLS = 2_000_000  # of a matrix of shares by rows
STEPS = np.arange(1, 101) / 100

_MOST_SHARES = 200  # that are estimated jointly, besides the grid


@dataclass(frozen=True)
class Gains:
    """The mean of ``values`` times the indicator of the first share, as a function of the share."""

    fit: Fit
    priority: Priority
    values: Array
    tilt: (
        float  # the dependence term per unit of slope in the score; see `Priority.unit_dependence`
    )

    @cached_property
    def tally(self) -> Tally:
        return self.priority.tally(self.values)

    def at(self, shares: Array) -> Estimate:
        """The gains with their joint covariance.

        The share is fixed, so a row that enters pushes out one at the margin. Its influence is
        therefore ``included * (value - the mean value at the margin)``, centred.
        """
        design, gains, mean = self.fit.points.design, self.tally.upto(shares), self.tally.mean
        units = self.fit.sample.design.n_clusters or self.fit.sample.nobs
        margin = self.tally.around(shares, units ** (-1 / 3) / 2)[:, None]
        section, included = self.priority.ranking.sections(shares)
        offsets = included * (mean - margin) + shares[:, None] * margin - gains[:, None]
        centred, mass = self.values - mean, self.priority.mass
        if len(shares) * len(centred) <= _MOST_CELLS:
            cov = design.covariance(included[:, section] * centred + offsets[:, section] * mass)
        else:
            loading = np.hstack([included, offsets])
            cov = loading @ _section_covariance(centred, mass, section, design) @ loading.T
        dependence = self.tilt * self.priority.share_slopes(shares)
        unseen = self._unseen(shares)
        cov += np.outer(dependence, dependence) + np.outer(unseen, unseen)
        return Estimate(gains, cov, self.fit.df)

    def areas(self) -> tuple[Array, Array, Array]:
        """The AUTOC and the QINI, their influence values and their dependence term."""
        priority, centred = self.priority, self.values - self.tally.mean
        influence = priority.ranking.area_influence(centred, priority.weights, priority.mass)
        return self.tally.areas(), influence, self.tilt * priority.area_slopes()

    def threshold_error(self, levels: int) -> float:
        """The standard error of the gain if the threshold is fixed, and the share is not."""
        ranking = self.priority.ranking
        parts = self.values * (ranking.level < levels)
        influence = parts - np.average(parts, weights=self.priority.weights)
        dependence = self.tilt * self.priority.share_slopes(ranking.edges[[levels]])
        variance = self.fit.points.design.covariance(influence[None])[0, 0] + dependence[0] ** 2
        return float(np.sqrt(variance))

    def _unseen(self, shares: Array) -> Array:
        """One more row at each end of the ranking, as large as those that make up the variance.

        A short stretch may by chance hold none of the large values, such as rare events. Its own
        variance is then too small. Away from the ends, one row more makes no difference.
        """
        first, last = self.priority.ranking.widths[[0, -1]]
        return self._large_value * np.minimum(1, np.minimum(shares / first, (1 - shares) / last))

    @cached_property
    def _large_value(self) -> float:
        squares = (
            (self.values - self.tally.mean) * self.priority.weights / self.fit.sample.nobs
        ) ** 2
        return float(np.sqrt(squares @ (squares / (squares.sum() or 1.0))))


def _section_covariance(
    values: Array, mass: Array | float, section: Array, design: Design
) -> Array:
    """The sandwich of ``values`` within each section, and then of its people's ``mass``.

    Each row enters two of these, so the cost does not grow with the number of sections.
    The little that larger blocks would take off the variance is left in.
    """
    weights, count = design.target_weights / len(values), section.max() + 1
    units, blocks = design.clusters, design.blocks
    if units is None and blocks is not None and len(values) < 4 * (blocks.max() + 1):
        units = blocks  # matched sets count by their totals
    weighted, weights = values * weights, mass * weights
    if units is None:
        products = (weighted**2, weighted * weights, weights**2)
        squares, mixed, plain = (np.diag(np.bincount(section, product)) for product in products)
        return np.block([[squares, mixed], [mixed, plain]])
    cells = (np.tile(units, 2), np.concatenate([section, section + count]))
    sums = sparse.csr_array((np.concatenate([weighted, weights]), cells))
    clusters = sums.shape[0]
    if len(values) < 8 * clusters:
        return (sums.T @ sums).toarray() * clusters / (clusters - 1)
    # Larger clusters touch so many sections that dense products are faster.
    gram = np.zeros((2 * count, 2 * count))
    for start in range(0, clusters, 2048):
        dense = sums[start : start + 2048].toarray()
        gram += dense.T @ dense
    return gram * clusters / (clusters - 1)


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
    residual: Array  # the part of the effects that is a weighted residual; bins need none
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
        values, influence, dependences = zip(*(own.areas() for own in gains), strict=True)
        cov = self.fit.points.design.covariance(np.vstack(influence))
        both = Estimate(np.concatenate(values), cov, self.fit.df)
        extra = np.outer(dependences, dependences)
        if self.rival is None:
            return Estimate(both.values, both.cov + extra, both.df)
        # Two scores share their noise as far as they share covariates and learners. Their
        # dependence terms count as shared if that widens the difference, and else as independent.
        if dependences[0] @ dependences[1] > 0:
            extra *= np.kron(np.eye(2), np.ones((2, 2)))
        with_differences = np.vstack([np.eye(4), np.hstack([np.eye(2), -np.eye(2)])])
        return Estimate(both.values, both.cov + extra, both.df).linear(with_differences)

    @cached_property
    def reliable(self) -> tuple[float, float]:
        """The shares between which both ends of the ranking hold enough of each arm."""
        ranking, design = self.priority.ranking, self.fit.points.design
        people = self.fit.points.head_counts[0].astype(np.intp)
        last, low, high = len(ranking.keys) - 1, 0.0, 1.0
        for arm in (0, 1):
            rows = design.arm == arm
            clusters = None if design.clusters is None else design.clusters[rows]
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
        units = "rows" if self.fit.points.design.clusters is None else "clusters"
        return [
            DataWarning(
                f"At a share of {thin[0]:.3g}, one end of the ranking holds fewer than {SMALL_ARM} "
                f"{units} of an arm, so the interval there is unreliable.",
                code="thin-ranking",
            )
        ]

    def curve(self, kind: str, shares: Array, alpha: float, band: str) -> pd.DataFrame:
        """The TOC or the gain. A uniform band holds over the grid too, however few the shares."""
        pieces = np.array_split(shares, len(shares) // (_MOST_SHARES + 1) + 1)
        estimates = [self._joint(kind, piece) for piece in pieces]
        critical = critical_value(alpha, self.fit.df)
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
        return Gains(self.fit, priority, self.effects, priority.unit_dependence(self.residual))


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
        effects=signs @ fit.points.values(),
        residual=signs @ fit.estimator.residuals() if fit.has_rows else np.empty(0),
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
    return Rival(Priority.fixed(scores, first == "high", fit.points), column.name)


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


@dataclass(frozen=True)
class Choice:
    """The best rule within the budget, beside the ways to treat without a ranking.

    ``gains`` has each policy's net gain over treating no one. ``advantages`` has the rule's gain
    minus each other policy's. The policy "budget" spends the whole budget at random.
    """

    targeting: Targeting
    alpha: float
    levels: int  # how many levels of the ranking are treated
    gains: pd.DataFrame
    advantages: pd.DataFrame

    @property
    def share(self) -> float:
        return float(self.targeting.priority.ranking.edges[self.levels])

    @property
    def threshold(self) -> float:
        return self.targeting.priority.threshold(self.levels)

    @property
    def is_blocked_by_ties(self) -> bool:
        """Whether the next people in rank are many, share a score, and exceed the budget."""
        ranking, budget = self.targeting.priority.ranking, self.targeting.budget
        is_last_that_fits = ranking.levels_within(np.array(budget)) == self.levels
        return bool(
            is_last_that_fits
            and self.targeting.fit.has_rows  # a bin's people do not share their score
            and self.share < SPENT_BUDGET_SHARE * budget
            and ranking.sizes[self.levels] > 1
        )

    def beats(self, policy: str) -> bool:
        return bool(self.advantages["lower"][policy] > 0)

    @property
    def helps(self) -> bool:
        """The best policy without a ranking treats no one, or as many as the budget allows."""
        return all(map(self.beats, self.advantages.index))

    def treats(self, scores: Array) -> Array:
        if self.targeting.priority.highest_first:
            return scores >= self.threshold
        return scores <= self.threshold


def choose(targeting: Targeting, alpha: float) -> Choice:
    """Whatever concerns the chosen share takes its interval from a band over all the shares."""
    pointwise = critical_value(alpha, targeting.fit.df)
    levels, budget = _best_levels(targeting), targeting.budget
    share = round(float(targeting.priority.ranking.edges[levels]), 10)
    shares = np.union1d(targeting.grid, [share])
    joint, chosen = targeting.net.at(shares), int(np.searchsorted(shares, share))
    each = np.eye(len(shares))
    everyone = each[shares == 1]

    def from_band(kind: str, at_random: Array, least_error: float = 0.0) -> pd.DataFrame:
        """The gain, minus that of treating a share ``at_random``."""
        family = joint.linear(each - at_random[:, None] * everyone)
        errors = np.maximum(family.std_err[[chosen]], least_error)
        critical = targeting.uniform(kind, shares, family, alpha) if errors.any() else 0.0
        return interval_frame(family.values[[chosen]], errors, critical)

    # The rule is applied by its threshold, which lets the share of new people vary.
    gain = from_band("gain", np.zeros(len(shares)), targeting.net.threshold_error(levels))
    over_random = from_band("over random", shares)
    over_budget = from_band("over budget", np.full(len(shares), budget))
    advantages = pd.concat([gain, over_random, over_budget])

    untargeted = {"random": share, "everyone": 1.0, "no one": 0.0}
    plain = joint.linear(np.array(list(untargeted.values()))[:, None] * everyone)
    plain = replace(plain, values=plain.values + 0.0)  # no negative zero
    gains = pd.concat([gain, interval_frame(plain.values, plain.std_err, pointwise)])
    gains.insert(0, "share", [share, *untargeted.values()])
    return Choice(
        targeting,
        alpha,
        levels,
        gains.set_axis(["rule", *untargeted]),
        advantages.set_axis(["no one", "random", "budget"]),
    )


def _best_levels(targeting: Targeting) -> int:
    """People with one score are all treated, or none is: a threshold cannot part them."""
    grid, ranking = targeting.grid, targeting.priority.ranking
    shares = np.array([0.0, *grid[grid < targeting.budget], targeting.budget])
    candidates = np.unique(ranking.levels_within(shares))
    return int(candidates[targeting.net.tally.upto(ranking.edges[candidates]).argmax()])
