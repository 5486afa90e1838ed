"""Inference on the slopes of a log ratio, whose estimates over a learned score are skewed.

A slope that comes out low has a small sandwich error, and one that comes out high a large error,
above all where some risks are near 1. So the variance is taken nearer the null, as
Rao's score test does, in the form for estimating equations of Newey and West (1987), Hypothesis
testing with efficient method of moments estimation, International Economic Review 28.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from etereg._typing import Array
from etereg.estimation.curve_forms import Basis, Curve, natural_splines
from etereg.estimation.estimator import Estimator, stack
from etereg.estimation.inference import Estimate, wald_test
from etereg.estimation.leverage import is_failing
from etereg.estimation.moment import invert, one_step
from etereg.estimation.quasi_likelihood import QuasiCurve
from etereg.exceptions import EteError
from etereg.fit.fit import Fit
from etereg.thresholds import BEND_KNOTS, RATIO_TOWARD_NULL

_MOST_STEPS, _SETTLED = 30, 1e-4  # of the search for the curves with a constant ratio
_FAINT = 1e-4  # a spline with no more variance beyond the line is the folds' noise, or rounding


def slope_differences(curve: Curve) -> Array:
    """The matrix from the treated and control coefficients to the effect's slopes."""
    return np.kron([[1.0, -1.0]], np.eye(curve.size)[1:])


def nearer_constant_ratio(fit: Fit, curve: QuasiCurve, estimate: Estimate) -> Estimate:
    """``estimate`` with the sandwich from a little nearer a constant ratio, if clearly larger."""
    estimator, slopes = fit.estimator, slope_differences(curve)
    if estimator.method != "eif-bc" or estimator.is_given or estimate.influence is None:
        return estimate
    with suppress(EteError, np.linalg.LinAlgError):  # exact curves have no slope to move
        move, distance = _to_null(estimate, slopes)
        nearer = estimate.values + move * RATIO_TOWARD_NULL / max(distance, RATIO_TOWARD_NULL)
        influence = _one_step(estimator, curve, nearer).influence
        assert influence is not None
        if is_failing(slopes @ estimate.influence, slopes @ influence, fit.observed):
            return estimator.from_influence(estimate.values, influence)
    return estimate


def slopes_at_null(fit: Fit, curve: QuasiCurve) -> Estimate:
    """One Newton step for the effect's slopes, from the best curves that have a constant ratio.

    Its Wald statistic is the score statistic. It uses the corrected equation, like the robust sets.
    """
    checker, slopes = fit.checker, slope_differences(curve)
    curve = replace(curve, scale=checker.scale)
    expansion = checker.expansion
    known = [curve.exact_root(checker, arm) for arm in (1, 0)]
    beta = np.array([curve.start(expansion.mean(expansion.arm_values(arm))) for arm in (1, 0)])
    for root in known:
        if root is not None:
            beta[:, 1:] = root[1:]
    values = np.concatenate([b if k is None else k for b, k in zip(beta, known, strict=True)])
    with suppress(EteError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            found = _one_step(checker, curve, values)
            step = found.values + _to_null(found, slopes)[0] - values
            if np.abs(step).max() < _SETTLED:
                return found.linear(slopes)
            values = values + step / max(1.0, 2 * np.abs(step).max())
    raise EteError("No curves with a constant ratio were found, so that cannot be tested.")


class Bend(NamedTuple):
    pvalue: float  # of the test that there is none
    slopes: Estimate  # of the log ratio, beside it


def fit_bend(fit: Fit, curve: Curve) -> Bend | None:
    """The log ratio's slopes beside a spline that the arms share; None where there can be none.

    If the link of the mean bends over the score, a line misses it differently at each arm's level,
    so even a constant ratio gets a slope. The score is held fixed. An outcome's own prediction is
    the mean itself, and has no bend.
    """
    if not isinstance(curve, QuasiCurve):
        return None
    if not fit.holds_score and any(fit.is_outcome(score.pv) for score in fit.scores):
        return None
    checker, weights = fit.checker, fit.sample.weights / fit.sample.nobs
    line = curve.design(curve.scale.standardise(checker.t))
    bends = _bends(line, weights)
    if not len(bends):
        return None
    shared = np.vstack([line, bends])
    designs = [np.vstack([shared, arm * line]) for arm in (0, 1)]
    values = checker.arm_values()
    with suppress(EteError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        beta = np.eye(len(designs[0]))[0] * curve.start(values.mean(axis=0) @ weights)[0]
        for _ in range(_MOST_STEPS):
            means, variances, _ = zip(*(curve.inverse_link(beta @ x) for x in designs), strict=True)
            pairs = zip(designs, variances, strict=True)
            inverse = invert(np.sum([(x * (v * weights)) @ x.T for x, v in pairs], axis=0))
            rows = designs[0] * (values[0] - means[0]) + designs[1] * (values[1] - means[1])
            step = inverse @ (rows @ weights)
            beta = beta + step / max(1.0, np.abs(step).max())
            if np.abs(step).max() < _SETTLED:
                shifts = zip(designs, checker.dependence_shift(), strict=True)
                moved = inverse @ sum(x @ (shift * weights) for x, shift in shifts)
                found = checker.from_influence(beta, inverse @ rows, moved)
                bend = wald_test(found.take(slice(len(line), len(shared))), "no bend")
                return Bend(bend.pvalue, found.take(slice(len(shared) + 1, None)))
    return None


def _bends(line: Array, weights: Array) -> Array:
    """Orthonormal splines in each score, beyond the ``line``. Ranks keep a long tail in hand."""
    knots = ndtri(BEND_KNOTS)
    spline = Basis((), splines=((0, natural_splines(knots)),))
    shapes = np.vstack(
        [spline(ndtri((pd.Series(x).rank().to_numpy() - 0.5) / len(x))[None]) for x in line[1:]]
    )
    shapes -= (
        np.linalg.lstsq((line * weights) @ line.T, (line * weights) @ shapes.T, None)[0].T @ line
    )
    sizes, directions = np.linalg.eigh((shapes * weights) @ shapes.T)
    used = sizes > _FAINT
    return (directions[:, used] / np.sqrt(sizes[used])).T @ shapes


def _one_step(estimator: Estimator, curve: QuasiCurve, values: Array) -> Estimate:
    parts = []
    for arm, beta in zip((1, 0), values.reshape(2, -1), strict=True):
        if curve.exact_root(estimator, arm) is None:
            step, influence = one_step(estimator.expansion, curve, arm, beta)
            parts.append((beta + step, influence))
        else:
            parts.append((beta, np.zeros((curve.size, len(estimator.observed.y)))))
    return estimator.from_influence(*stack(parts))


def _to_null(estimate: Estimate, slopes: Array) -> tuple[Array, float]:
    """The shortest move, in standard errors, that makes the slopes zero; and its length."""
    gap = slopes @ estimate.values
    multipliers = np.linalg.solve(slopes @ estimate.cov @ slopes.T, gap)
    return -estimate.cov @ slopes.T @ multipliers, float(np.sqrt(abs(gap @ multipliers)))
