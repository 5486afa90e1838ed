"""Group ETEs: cut the learned score into intervals, and estimate the effect in each."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from etereg._typing import Array
from etereg.estimation.curve_forms import CONSTANT
from etereg.estimation.estimator import both_arms, stack
from etereg.estimation.expansion import Expansion
from etereg.estimation.inference import Estimate, WaldTest, critical_value, wald_test
from etereg.estimation.leverage import within_groups
from etereg.estimation.moment import Kernel
from etereg.exceptions import DataWarning, EteError, EteWarning, check_count
from etereg.fit.fit import Fit, ScoreBins, held_out, quantiles
from etereg.fit.heaps import dealt_score
from etereg.thresholds import FEW_PATTERNS, PATTERN_BIAS, SMALL_ARM

DEFAULT_GROUPS = 4


@dataclass(frozen=True)
class Partition:
    """Each row's group, for intervals ``[lower, upper)`` between the cuts."""

    score: Array
    cuts: Array
    member: Array
    levels: Array | None  # the quantiles asked for, if the groups came from them
    discrete: bool
    warnings: tuple[EteWarning, ...]

    @property
    def count(self) -> int:
        return len(self.cuts) + 1

    @property
    def names(self) -> list[str]:
        return [f"group {k + 1}" for k in range(self.count)]

    @property
    def are_quantiles(self) -> bool:
        return self.levels is not None and len(self.levels) == len(self.cuts)

    def splits_heap(self, fit: Fit) -> bool:
        """Whether `dealt_score` put anyone in another group than their own score would."""
        if self.discrete or not fit.has_rows:
            return False
        return bool((np.searchsorted(self.cuts, fit.estimator.t[0], "right") != self.member).any())

    def members_in(self, fit: Fit, expansion: Expansion) -> Array:
        """``member``; but a bootstrap draw has its own learned score, and its own quantiles."""
        is_draw = fit.bootstrap is not None and not expansion.with_influence
        if not is_draw or self.discrete or fit.is_given:
            return self.member
        t = fit.scale.restore(expansion.points[0].u)[0]
        weights = expansion.weights * fit.ranking_mass
        cuts = quantiles(t, weights, self.levels) if self.are_quantiles else self.cuts
        return np.searchsorted(cuts, t, side="right")

    def describe(self, fit: Fit) -> pd.DataFrame:
        """The range, the mean score and the sizes of each group."""
        points, rows = fit.points, []
        weights, people = points.design.target_weights, points.head_counts[0]
        ends = [*fit.score_range(0)]
        ends[1:1] = self.cuts
        for k in range(self.count):
            inside = self.member == k
            t, z = self.score[inside], points.design.arm[inside]
            mean = np.average(t, weights=weights[inside])
            low, high = (t.min(), t.max()) if fit.has_rows else ends[k : k + 2]
            sizes = (int(people[inside][arm].sum()) for arm in (slice(None), z == 1, z == 0))
            rows.append((low, high, mean, *sizes))
        columns = ["score_min", "score_max", "score_mean", "n", "n_treated", "n_control"]
        return pd.DataFrame(rows, index=self.names, columns=columns)


def grouping_fit(fit: Fit) -> Fit:
    """``fit``; or its held-out nuisances, if a score fitted on all rows would bias the groups."""
    return held_out(fit) if fit.sorts_by_outcome else fit


def partition(fit: Fit, q: Any, cuts: Any, default: int) -> Partition:
    """Split the rows by quantiles of the one score of ``fit``, or at given cuts."""
    if q is not None and cuts is not None:
        raise EteError("Give q or cuts, not both.")
    fit.check_varies()
    points = fit.points
    score, discrete = untangled_score(fit) if fit.has_rows else (points.t[0], False)
    notes: list[EteWarning] = []
    levels = None
    if cuts is None:
        levels = _levels(default if q is None else q, fit.sample.nobs)
        edges = quantile_cuts(score, points.ranking_weights, levels)
        if len(edges) < len(levels):
            cause = "Tied scores" if fit.has_rows else "The bins that these results keep"
            notes.append(
                DataWarning(
                    f"{cause} allow only {len(edges) + 1} groups, not {len(levels) + 1}.",
                    code="fewer-groups",
                )
            )
    else:
        edges = _increasing("cuts", cuts)
        edges = edges[np.isfinite(edges)]
    if points.bins is not None:
        edges = _between_bins(points.bins, edges, cuts is not None, notes)
    member = np.searchsorted(edges, score, side="right")
    sizes = np.bincount(member, minlength=len(edges) + 1)
    if len(edges) == 0 or not sizes.all():
        low, high = fit.score_range(0)
        raise EteError(
            f"Group {sizes.argmin() + 1 + (len(edges) == 0)} is empty. The score runs from "
            f"{low:.4g} to {high:.4g}: give only cuts inside that range, or use q=."
        )
    return Partition(score, edges, member, levels, discrete, tuple(notes))


def _between_bins(bins: ScoreBins, cuts: Array, are_given: bool, notes: list[EteWarning]) -> Array:
    """A group holds whole bins. A quantile's cut is the mean score of its first bin."""
    low, *edges, high = bins.edges
    if not are_given:
        return np.array(edges)[np.searchsorted(edges, cuts, side="right") - 1]
    nearest = np.array(edges)[np.abs(np.subtract.outer(cuts, edges)).argmin(axis=1)]
    moved = np.where((low < cuts) & (cuts < high), nearest, cuts)
    if not np.array_equal(moved, cuts):
        shown = ", ".join(f"{cut:.4g}" for cut in moved)
        notes.append(
            DataWarning(
                f"These results keep the score in bins, so the cuts moved to {shown}.",
                code="cuts-moved",
            )
        )
    return moved


def untangled_score(fit: Fit) -> tuple[Array, bool]:
    """The score to cut or rank by, and whether equal covariates have been given one value.

    Cross-fitting gives such people slightly different scores in each fold. A cut among them
    would sort them by fold, which is to say by the other folds' outcomes. So if the covariates take
    few patterns, each gets its mean score. But that holds its own responses, so many patterns with
    a noisy score keep the cross-fitted one, as all other covariates do, with its heaps dealt again.
    """
    score = fit.estimator.t[0]
    pattern = None if fit.is_given else fit.patterns
    if pattern is None or (
        pattern.max() >= FEW_PATTERNS and fit.estimator.own_row_bias() > PATTERN_BIAS
    ):
        return dealt_score(fit), False
    return (np.bincount(pattern, score) / np.bincount(pattern))[pattern], True


def has_heaps(fit: Fit) -> bool:
    """Whether the usual groups of any of the fit's scores cut through a heap."""
    for name in fit.score_names if fit.has_rows else ():
        own = grouping_fit(fit.only(name))
        with suppress(EteError):
            if any(partition(own, q, None, q).splits_heap(own) for q in (3, DEFAULT_GROUPS, 5)):
                return True
    return False


def quantile_cuts(score: Array, weights: Array, levels: Array) -> Array:
    """Cut at each quantile. Within a run of ties, move to the run's nearer end."""
    values, codes, counts = np.unique(score, return_inverse=True, return_counts=True)
    below = np.cumsum(np.bincount(codes, weights))[:-1] / weights.sum()
    cuts = quantiles(score, weights, levels)
    for k, level in enumerate(levels):
        above = min(int(np.searchsorted(values, cuts[k])), len(values) - 1)
        if counts[above] > 1 or counts[max(above - 1, 0)] > 1:
            cuts[k] = values[1 + np.abs(below - level).argmin()]
    return np.unique(cuts)


def _levels(q: Any, rows: int) -> Array:
    if np.ndim(q) == 0:
        check_count("q", q, 2)
        if q > rows:
            raise EteError(f"q={q} asks for more groups than the {rows} rows. Use fewer.")
        return np.arange(1, q) / q
    levels = _increasing("q", q)
    if levels[0] < 0 or levels[-1] > 1:
        raise EteError(f"q must be a count, or quantiles between 0 and 1, not {q!r}.")
    return levels[(levels > 0) & (levels < 1)]


def _increasing(option: str, values: Any) -> Array:
    try:
        numbers = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if (
        numbers.ndim > 1
        or not len(numbers)
        or np.isnan(numbers).any()
        or min(np.diff(numbers), default=1) <= 0
    ):
        raise EteError(f"{option} must be increasing numbers, not {values!r}.")
    return numbers


@dataclass(frozen=True)
class Groups:
    """``means`` holds the treated and the control mean of each group in turn."""

    fit: Fit
    partition: Partition
    means: Estimate
    warnings: tuple[EteWarning, ...]

    @property
    def effects(self) -> Estimate:
        return self.means.linear(np.kron(np.eye(self.partition.count), [[1.0, -1.0]]))

    def top_minus_bottom(self) -> Estimate:
        identity = np.eye(self.partition.count)
        return self.effects.linear(identity[-1:] - identity[:1])

    def with_contrast(self) -> Estimate:
        """The effects, and then the top one minus the bottom one."""
        identity = np.eye(self.partition.count)
        return self.effects.linear(np.vstack([identity, identity[-1] - identity[0]]))

    def test_equal(self) -> WaldTest:
        differences = self.effects.linear(np.diff(np.eye(self.partition.count), axis=0))
        return wald_test(differences, "all groups have the same effect")

    def log_ratios(self, odds: bool = False) -> "LogRatios":
        """``g(treated mean) - g(control mean)``, for ``g`` the log or the logit (delta method)."""
        _check_has_ratios(self.fit, odds)
        is_defined = self._has_ratio(odds)
        means = np.where(np.repeat(is_defined, 2), self.means.values, 0.5)
        link = special.logit(means) if odds else np.log(means)
        slope = 1 / (means * (1 - means)) if odds else 1 / means
        contrast = np.kron(np.eye(self.partition.count), [[1.0, -1.0]])[is_defined]
        name = ratio_name(self.fit, odds)
        notes: tuple[EteWarning, ...] = ()
        if not is_defined.all():
            notes = (DataWarning(self._undefined_words(~is_defined, odds), code="undefined-ratio"),)
        if not is_defined.any():
            raise EteError(str(notes[0]))
        logs = self.means.linear(contrast * slope, contrast @ link)
        return LogRatios(name, logs, is_defined, (*notes, *self.fit.sample.code_warnings))

    def numbers_needed(self, alpha: float) -> pd.DataFrame:
        """``1 / |effect|``, with the reciprocals of the effect's limits (Altman, 1998).

        If those limits enclose zero, the set runs through infinity to the opposite effect.
        """
        outcome, effects = self.fit.sample.outcome, self.effects
        if not outcome.is_indicator:
            self.fit.sample.check_not_codes()
            raise EteError(
                "The number needed to treat is for a risk or an outcome coded 0 and 1, and "
                f"{outcome.name!r} is neither. Use the effects themselves, or risk_ratios()."
            )
        size, margin = np.abs(effects.values), critical_value(alpha, effects.df) * effects.std_err
        with np.errstate(divide="ignore"):
            columns = {
                "nnt": 1 / size,
                "direction": np.where(effects.values < 0, "fewer", "more"),
                "lower": 1 / (size + margin),
                "upper": 1 / np.maximum(size - margin, 0),
                "opposite_lower": np.where(margin > size, 1 / (margin - size), np.nan),
            }
        return pd.DataFrame(columns, index=self.partition.names)

    def _has_ratio(self, odds: bool) -> Array:
        """Without an event, an arm's adjusted mean is only the outcome model's error."""
        points, member, means = self.fit.points, self.partition.member, self.means.values

        def occurs(people: Array) -> Array:
            counts = [np.bincount(member, people * (points.design.arm == arm)) for arm in (1, 0)]
            return np.column_stack(counts).ravel() > 0

        _, positive, zeros = points.head_counts
        is_usable = occurs(positive) & (means > 0)
        if odds:
            is_usable &= occurs(zeros) & (means < 1)
        return is_usable[::2] & is_usable[1::2]

    def _undefined_words(self, is_undefined: Array, odds: bool) -> str:
        names = " and ".join(np.array(self.partition.names)[is_undefined])
        cause = "no events, or an estimated risk that is not positive"
        if odds:
            cause = "no events, only events, or an estimated risk that is not between 0 and 1"
        elif not self.fit.sample.outcome.is_indicator:
            cause = "only zeros, or an estimated mean that is not positive"
        return (
            f"The {ratio_name(self.fit, odds)} is undefined in {names}, where one arm has {cause}. "
            f"{_remedy(self.partition)}"
        )


@dataclass(frozen=True)
class LogRatios:
    """``logs`` holds only the groups in which the ratio ``is_defined``."""

    name: str
    logs: Estimate
    is_defined: Array
    warnings: tuple[EteWarning, ...]

    def test_equal(self) -> WaldTest:
        count = len(self.logs.values)
        if count < 2:
            raise EteError(f"There are no two ratios to compare. {self.warnings[0]}")
        numbers = ", ".join(map(str, 1 + np.flatnonzero(self.is_defined)))
        groups = "all groups" if self.is_defined.all() else f"groups {numbers}"
        differences = self.logs.linear(np.diff(np.eye(count), axis=0))
        return wald_test(differences, f"{groups} have the same {self.name}")


def ratio_name(fit: Fit, odds: bool = False) -> str:
    if odds:
        return "odds ratio"
    return "risk ratio" if fit.sample.outcome.is_indicator else "ratio of means"


def _check_has_ratios(fit: Fit, odds: bool) -> None:
    outcome = fit.sample.outcome
    if odds and not outcome.is_indicator:
        fit.sample.check_not_codes()
        raise EteError(
            f"Odds ratios need a risk or an outcome coded 0 and 1, and {outcome.name!r} is "
            "neither. For a rate or a cost, use risk_ratios()."
        )
    if fit.has_negative_outcome:
        raise EteError(
            "Ratios need an outcome coded 0 and 1, or one that is never negative, such as a rate "
            f"or a cost. {outcome.name!r} has negative values: use the effects themselves."
        )


def group_effects(fit: Fit, groups: Partition) -> Groups:
    notes = [*groups.warnings, *check_arms(fit, groups)]
    if (bins := fit.points.bins) is not None:
        values, cov = bins.group_means(groups.cuts, groups.are_quantiles)
        return Groups(fit, groups, Estimate(values, cov, fit.df), tuple(notes))

    def statistic(expansion: Expansion) -> tuple[Array, Array]:
        member = groups.members_in(fit, expansion)
        curves = (CONSTANT, CONSTANT)
        values, influence = stack(
            both_arms(expansion, curves, indicator(member, k)) for k in range(groups.count)
        )
        if expansion.with_influence:
            influence *= within_groups(member, fit.observed)
        return values, influence

    dependence = dependence_multiple(fit, groups)
    means = fit.estimator.estimate(statistic, hold_score=True, dependence=dependence)
    return Groups(fit, groups, means, tuple(notes))


def dependence_multiple(fit: Fit, groups: Partition) -> float:
    """A pattern's mean score holds its own rows. The bias from that widens the dependence term."""
    if not groups.discrete:
        return 1.0
    return float(np.sqrt(1 + fit.estimator.score_noise.coefficients.max()))


def indicator(member: Array, group: int) -> Kernel:
    inside = (member == group).astype(float)
    return lambda u: inside


def check_arms(fit: Fit, groups: Partition) -> list[EteWarning]:
    """Refuse, or warn of, a group with few rows or clusters in one arm."""
    points = fit.points
    clusters, compared = points.design.clusters, points.design.arm <= 1
    cells = (2 * groups.member + points.design.arm)[compared]
    people = points.head_counts[0, compared]
    if clusters is not None:
        cells = np.unique(clusters[compared] * 2 * groups.count + cells) % (2 * groups.count)
        people = np.ones(len(cells))
    sizes = np.bincount(cells, people, 2 * groups.count).astype(int)
    if (
        points.bins is not None
        and (clusters := points.bins.group_clusters(groups.cuts)) is not None
    ):
        sizes = clusters.ravel()
    k, arm = divmod(int(sizes.argmin()), 2)
    text = (
        f"Group {k + 1} has {sizes.min()} {('control', 'treated')[arm]} "
        f"{'row' if clusters is None else 'cluster'}{'' if sizes.min() == 1 else 's'}"
    )
    if sizes.min() < 2:
        raise EteError(f"{text}, so its effect cannot be estimated. {_remedy(groups)}")
    if sizes.min() >= SMALL_ARM and fit.has_rows and fit.sample.outcome.was_missing is not None:
        has_value = ~fit.sample.outcome.was_missing[compared]
        cells = (2 * groups.member + points.design.arm)[compared]
        sizes = np.bincount(cells[has_value], minlength=2 * groups.count)
        k, arm = divmod(int(sizes.argmin()), 2)
        rows = f"{sizes.min()} {('control', 'treated')[arm]} rows"
        text = f"Only {rows} of group {k + 1} have an outcome"
    if sizes.min() < SMALL_ARM:
        return [
            DataWarning(
                f"{text}, so its interval is unreliable. {_remedy(groups)}", code="small-group"
            )
        ]
    return []


def _remedy(groups: Partition) -> str:
    if groups.count > 2:
        return "Use fewer or wider groups."
    return "Cut elsewhere with cuts=, or use the average effect."
