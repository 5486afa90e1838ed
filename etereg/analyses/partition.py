"""Split the rows into intervals of the learned score."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.analyses.fit import Fit, held_out, quantiles
from etereg.exceptions import DataWarning, EteError, EteWarning, check_count

# In standard errors: the bias that is borne when a row's own response helps to place it.
_IN_SAMPLE_BIAS = 0.3  # nothing allows for it; a 5% test then rejects 6%
_PATTERN_BIAS = 1.0  # the intervals allow for it, and grow by up to two fifths
_FEW_PATTERNS = 8  # these stay whole at any cost, since parts of them would mean nothing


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
            t, z = self.score[inside], fit.observed.z[inside]
            mean = np.average(t, weights=weights[inside])
            rows.append((t.min(), t.max(), mean, len(t), np.sum(z == 1), np.sum(z == 0)))
        columns = ["score_min", "score_max", "score_mean", "n", "n_treated", "n_control"]
        return pd.DataFrame(rows, index=self.names, columns=columns)


def grouping_fit(fit: Fit) -> Fit:
    """``fit``; or its held-out nuisances, if a score fitted on all rows would bias the groups.

    Such a score sorts people partly by their own response, and so by their own outcome.
    """
    if fit.held_out is fit.crossfit or fit.checker.own_row_bias() <= _IN_SAMPLE_BIAS:
        return fit
    return held_out(fit)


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


def _untangled_score(fit: Fit) -> tuple[Array, bool]:
    """The score, made equal for equal covariates if these take few patterns.

    Cross-fitting gives such people slightly different scores in each fold. A cut among them
    would sort them by fold, which is to say by the other folds' outcomes. But their mean score
    holds their own responses, so many patterns with a noisy score keep the cross-fitted one.
    """
    score = fit.estimator.t[0]
    pattern = None if fit.estimator.is_given else fit.patterns
    if pattern is None:
        return score, False
    if pattern.max() >= _FEW_PATTERNS and fit.estimator.own_row_bias() > _PATTERN_BIAS:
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
