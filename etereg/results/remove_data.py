"""``save(remove_data=True)``: the same estimates on a fit that holds no rows."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from etereg.checks import overlap_balance, score_strength
from etereg.checks.discrimination import discrimination
from etereg.checks.monotonicity import check_monotonicity
from etereg.checks.randomisation import randomisation_gains
from etereg.exceptions import EteError, EteWarning
from etereg.fit import split_error, weak_score_sets
from etereg.fit.across_contrasts import joinable
from etereg.fit.constant_ratio import null_slopes
from etereg.fit.fit import Fit, held_out
from etereg.fit.projection import Projection, average_effect, shape_points
from etereg.fit.rowless_fit import filled, shell
from etereg.fit.score_bins import BinGrid, BinSums, bins_from
from etereg.fit.trend_test import trend_slopes
from etereg.thresholds import ROWS_PER_BIN

_LINEAR_LEARNERS = ("glm", "lasso")


def without_rows(results: Sequence[Any]) -> list[Projection]:
    """For `ETEResults` on the same rows. Their estimates can still be joined."""
    projections: list[Projection] = [result._projection for result in results]
    fits = [projection.fit for projection in projections]
    curves = joinable([projection.estimate for projection in projections], fits)
    each = [_kept(projection) for projection in projections]
    for key in ((average_effect.what,), (trend_slopes.what,), (null_slopes.what,)):  # type: ignore[attr-defined]
        estimates = joinable([own.get(key) for own in each], fits)
        for own, estimate in zip(each, estimates, strict=True):
            if key in own:
                own[key] = estimate
    return [
        replace(result._projection, fit=_binned(result, own), estimate=estimate)
        for result, own, estimate in zip(results, each, curves, strict=True)
    ]


def keep(function: Callable[..., Any], value: Any, *arguments: Any) -> dict[tuple[Any, ...], Any]:
    """The entry of `BinnedFit.results` that gives this value for a `kept` function."""
    return {(function.what, *arguments): value}  # type: ignore[attr-defined]


def attempt(function: Callable[..., Any], first: Any, *rest: Any) -> dict[tuple[Any, ...], Any]:
    """The entry with what the function gives, or with its error."""
    try:
        return keep(function, function(first, *rest), *rest)
    except EteError as error:
        return keep(function, EteError(str(error)), *rest)


def typical_points(fit: Fit) -> np.ndarray:
    """`shape_points`, averaged over runs of neighbours, so that none is one person's."""
    t = shape_points(fit)
    runs = np.array_split(np.argsort(t[0]), min(max(t.shape[1] // ROWS_PER_BIN, 8), 500))
    if len(t) == 1:
        return np.array([[t[0, run].mean() for run in runs]])
    halves = (np.array_split(run[np.argsort(t[1:, run].sum(axis=0))], 2) for run in runs)
    return np.array([t[:, half].mean(axis=1) for pair in halves for half in pair]).T


def _binned(result: Any, results: dict[tuple[Any, ...], Any]) -> Fit:
    fit, bins = result._fit, []
    for name in fit.score_names:
        own = held_out(fit.only(name))
        grid = BinGrid.of([own], fit.sample.nobs)
        bins.append(bins_from([BinSums.of(own, grid)], grid, fit.only(name)))
    empty = shell(fit, fit.crossfit.learners.get("pv", "glm") in _LINEAR_LEARNERS)
    crossfit = replace(empty.crossfit, warnings=tuple(map(_anonymous, result._warnings)))
    empty = replace(empty, crossfit=crossfit, held_out=crossfit)
    return filled(empty, bins, fit.estimator.scale, results)


def _kept(projection: Projection) -> dict[tuple[Any, ...], Any]:
    """All that the summary, the diagnostics and the report ask of the rows."""
    fit, strength = projection.fit, score_strength.score_strength(projection.fit)
    found = keep(score_strength.score_strength, strength) | keep(shape_points, typical_points(fit))
    of_fit = [average_effect, trend_slopes, discrimination, overlap_balance.overlap]
    of_fit += [overlap_balance.balance, overlap_balance.nuisance_fit]
    calls: list[tuple[Any, ...]] = [(function, fit) for function in of_fit]
    calls += [(randomisation_gains, projection), (split_error.split_error, projection)]
    calls += [(score_strength.pooling_offer, fit, j) for j in range(len(fit.scores))]
    calls += [(check_monotonicity, fit, score.pv) for score in fit.scores if score.is_principal]
    if strength is not None:
        calls.append((score_strength.shape_strength, projection))
    if len(fit.crossfit.repeats) > 1:
        calls.append((split_error.largest_split_share, projection))
    if not (fit.estimator.holds_score or projection.is_flat or projection.is_tautology):
        calls.append((weak_score_sets.covariance_test, projection))
        calls += [(null_slopes, projection)] * projection.is_relative
        calls += [(weak_score_sets.line_moments, fit)] * weak_score_sets.has_line(projection)
    for call in calls:
        found |= attempt(*call)
    return found


def _anonymous(warning: EteWarning) -> EteWarning:
    """A warning of dominant rows names them, and quotes their values."""
    found = re.match(
        r"(.*?) \(index .*\) (carr\w+ \d+% of the variance of .*?), through", str(warning)
    )
    return type(warning)(f"{found[1]} {found[2]}.") if found else warning
