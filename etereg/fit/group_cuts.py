"""Split the rows into intervals of the learned score."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.exceptions import DataWarning, EteError, EteWarning, check_count
from etereg.fit.binned_fit import BinnedFit
from etereg.fit.fitted_sample import Fit, held_out, quantiles
from etereg.thresholds import FEW_PATTERNS, IN_SAMPLE_BIAS, PATTERN_BIAS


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
        weights, people, rows = fit.sample.weights, fit.head_counts[0], []
        ends = [*fit.score_range(0)]
        ends[1:1] = self.cuts
        for k in range(self.count):
            inside = self.member == k
            t, z = self.score[inside], fit.observed.z[inside]
            mean = np.average(t, weights=weights[inside])
            low, high = (t.min(), t.max()) if fit.has_rows else ends[k : k + 2]
            sizes = (int(people[inside][arm].sum()) for arm in (slice(None), z == 1, z == 0))
            rows.append((low, high, mean, *sizes))
        columns = ["score_min", "score_max", "score_mean", "n", "n_treated", "n_control"]
        return pd.DataFrame(rows, index=self.names, columns=columns)


def grouping_fit(fit: Fit) -> Fit:
    """``fit``; or its held-out nuisances, if a score fitted on all rows would bias the groups.

    Such a score sorts people partly by their own response, and so by their own outcome.
    """
    if not fit.has_rows:  # the bins hold out-of-fold AIPW values
        return held_out(fit) if fit.bootstrap is not None else fit
    if fit.held_out is fit.crossfit or fit.checker.own_row_bias() <= IN_SAMPLE_BIAS:
        return fit
    return held_out(fit)


def partition(fit: Fit, q: Any, cuts: Any, default: int) -> Partition:
    """Split the rows by quantiles of the one score of ``fit``, or at given cuts."""
    if q is not None and cuts is not None:
        raise EteError("Give q or cuts, not both.")
    fit.estimator.check_varies()
    score, discrete = untangled_score(fit)
    notes: list[EteWarning] = []
    levels = None
    if cuts is None:
        levels = _levels(default if q is None else q, fit.sample.nobs)
        edges = quantile_cuts(score, fit.sample.weights, levels)
        if len(edges) < len(levels):
            cause = "Tied scores" if fit.has_rows else "The bins that these results keep"
            notes.append(
                DataWarning(f"{cause} allow only {len(edges) + 1} groups, not {len(levels) + 1}.")
            )
    else:
        edges = _increasing("cuts", cuts)
        edges = edges[np.isfinite(edges)]
    if isinstance(fit, BinnedFit):
        edges = _between_bins(fit, edges, cuts is not None, notes)
    member = np.searchsorted(edges, score, side="right")
    sizes = np.bincount(member, minlength=len(edges) + 1)
    if len(edges) == 0 or not sizes.all():
        low, high = fit.score_range(0)
        raise EteError(
            f"Group {sizes.argmin() + 1 + (len(edges) == 0)} is empty. The score runs from "
            f"{low:.4g} to {high:.4g}: give only cuts inside that range, or use q=."
        )
    return Partition(score, edges, member, levels, discrete, tuple(notes))


def _between_bins(fit: BinnedFit, cuts: Array, are_given: bool, notes: list[EteWarning]) -> Array:
    """A group holds whole bins. A quantile's cut is the mean score of its first bin."""
    low, *edges, high = fit.bins[0].edges
    if not are_given:
        return np.array(edges)[np.searchsorted(edges, cuts, side="right") - 1]
    nearest = np.array(edges)[np.abs(np.subtract.outer(cuts, edges)).argmin(axis=1)]
    moved = np.where((low < cuts) & (cuts < high), nearest, cuts)
    if not np.array_equal(moved, cuts):
        shown = ", ".join(f"{cut:.4g}" for cut in moved)
        notes.append(
            DataWarning(f"These results keep the score in bins, so the cuts moved to {shown}.")
        )
    return moved


def untangled_score(fit: Fit) -> tuple[Array, bool]:
    """The score, made equal for equal covariates if these take few patterns.

    Cross-fitting gives such people slightly different scores in each fold. A cut among them
    would sort them by fold, which is to say by the other folds' outcomes. But their mean score
    holds their own responses, so many patterns with a noisy score keep the cross-fitted one.
    """
    score = fit.estimator.t[0]
    pattern = None if fit.estimator.is_given else fit.patterns
    if pattern is None:
        return score, False
    if pattern.max() >= FEW_PATTERNS and fit.estimator.own_row_bias() > PATTERN_BIAS:
        return score, False
    return (np.bincount(pattern, score) / np.bincount(pattern))[pattern], True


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
