"""Group ETEs: the effect within intervals of the learned score."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.analyses.fit import Fit, quantiles
from etereg.estimation.curves import CONSTANT
from etereg.estimation.estimator import both_arms, stack
from etereg.estimation.expansion import Expansion
from etereg.estimation.inference import Estimate, WaldTest, wald_test
from etereg.estimation.moment import Kernel
from etereg.exceptions import DataWarning, EteError, EteWarning, check_count

SMALL_ARM = 10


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

    def describe(self, fit: Fit) -> pd.DataFrame:
        """The range, the mean score and the sizes of each group."""
        weights, rows = fit.sample.weights, []
        for k in range(self.count):
            inside = self.member == k
            t, treated = self.score[inside], int(fit.observed.z[inside].sum())
            mean = np.average(t, weights=weights[inside])
            rows.append((t.min(), t.max(), mean, len(t), treated, len(t) - treated))
        columns = ["score_min", "score_max", "score_mean", "n", "n_treated", "n_control"]
        return pd.DataFrame(rows, index=self.names, columns=columns)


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

    def test_equal(self) -> WaldTest:
        differences = self.effects.linear(np.diff(np.eye(self.partition.count), axis=0))
        return wald_test(differences, "all groups have the same effect")

    def log_risk_ratios(self) -> Estimate:
        outcome, values = self.fit.sample.outcome, self.means.values
        if not outcome.is_indicator:
            raise EteError(f"Risk ratios need an outcome coded 0 and 1; {outcome.name!r} is not.")
        cells = 2 * self.partition.member + (1 - self.fit.observed.z).astype(int)
        empty = (np.bincount(cells, outcome.values) == 0) | (values <= 0)
        if empty.any():
            raise EteError(
                f"One arm of group {empty.argmax() // 2 + 1} has no events, or an estimated risk "
                "that is not positive, so its risk ratio is undefined. Use fewer groups."
            )
        contrast = np.kron(np.eye(self.partition.count), [[1.0, -1.0]])
        return self.means.linear(contrast / values, contrast @ np.log(values))


def partition(fit: Fit, q: Any, cuts: Any, default: int) -> Partition:
    """Split the rows by quantiles of the one score of ``fit``, or at given cuts."""
    if q is not None and cuts is not None:
        raise EteError("Give q or cuts, not both.")
    fit.estimator.check_varies()
    score, discrete = _untangled_score(fit)
    notes: list[EteWarning] = []
    levels = None
    if cuts is None:
        levels = _levels(default if q is None else q, len(score))
        edges = _quantile_cuts(score, fit.sample.weights, levels)
        if len(edges) < len(levels):
            notes.append(
                DataWarning(
                    f"Tied scores allow only {len(edges) + 1} groups, not {len(levels) + 1}."
                )
            )
    else:
        edges = _increasing("cuts", cuts)
        edges = edges[np.isfinite(edges)]
    member = np.searchsorted(edges, score, side="right")
    sizes = np.bincount(member, minlength=len(edges) + 1)
    if len(edges) == 0 or not sizes.all():
        raise EteError(
            f"Group {sizes.argmin() + 1 + (len(edges) == 0)} is empty. The score runs from "
            f"{score.min():.4g} to {score.max():.4g}: give only cuts inside that range, or use q=."
        )
    return Partition(score, edges, member, levels, discrete, tuple(notes))


def group_effects(fit: Fit, groups: Partition) -> Groups:
    notes = [*groups.warnings, *_check_arms(fit, groups)]
    scale = fit.estimator.scale

    def statistic(expansion: Expansion) -> tuple[Array, Array]:
        member = groups.member
        if not (expansion.with_influence or groups.discrete):  # a bootstrap draw has its own score
            t, cuts = scale.restore(expansion.points[0].u)[0], groups.cuts
            if groups.levels is not None and len(groups.levels) == len(cuts):
                cuts = quantiles(t, expansion.weights, groups.levels)
            member = np.searchsorted(cuts, t, side="right")
        curves = (CONSTANT, CONSTANT)
        return stack(
            both_arms(expansion, curves, indicator(member, k)) for k in range(groups.count)
        )

    return Groups(fit, groups, fit.estimator.estimate(statistic, hold_score=True), tuple(notes))


def indicator(member: Array, group: int) -> Kernel:
    inside = (member == group).astype(float)
    return lambda u: inside


def _untangled_score(fit: Fit) -> tuple[Array, bool]:
    """The score, made equal for equal covariates if these take few patterns.

    Cross-fitting gives such people slightly different scores in each fold. A cut among them
    would sort them by fold, which is to say by the other folds' outcomes.
    """
    score, pattern = fit.estimator.t[0], fit.patterns
    if pattern is None:
        return score, False
    return (np.bincount(pattern, score) / np.bincount(pattern))[pattern], True


def _quantile_cuts(score: Array, weights: Array, levels: Array) -> Array:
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


def _check_arms(fit: Fit, groups: Partition) -> list[EteWarning]:
    clusters = fit.sample.clusters
    cells = 2 * groups.member + fit.observed.z.astype(int)
    if clusters is not None:
        cells = np.unique(clusters * 2 * groups.count + cells) % (2 * groups.count)
    sizes = np.bincount(cells, minlength=2 * groups.count)
    k, arm = divmod(int(sizes.argmin()), 2)
    text = (
        f"Group {k + 1} has {sizes.min()} {('control', 'treated')[arm]} "
        f"{'rows' if clusters is None else 'clusters'}"
    )
    if sizes.min() < 2:
        raise EteError(f"{text}, so its effect cannot be estimated. Use fewer or wider groups.")
    if sizes.min() < SMALL_ARM:
        return [DataWarning(f"{text}, so its interval is unreliable. Use fewer or wider groups.")]
    return []
