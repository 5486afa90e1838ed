"""GLMs with a factor too large for dummies.

Each level has its own intercept. Their block of the Hessian is diagonal, and is eliminated by its
Schur complement; for least squares, that is the within transformation of fixed effects.
Arrays have one row per fold, fitted without that fold.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import logit

from etereg._typing import Array
from etereg.nuisance.glm.all_folds import Folded
from etereg.nuisance.glm.whitening import LinearModels, Whitener, expit_inplace, times
from etereg.thresholds import ABSORBED_PRECISION, SEPARATION_RIDGE

_TOLERANCE = 1e-5  # on the last step of a slope, or of a level's probability
_ROUGH = 1e-2
_LONGEST_STEP = 2.0
_CHUNK = 2**18  # predictions held at once


@dataclass(frozen=True)
class AbsorbedModels:
    """Several GLMs of a matrix whose last column holds the factor's codes."""

    others: LinearModels  # on the link scale
    effects: Array  # (models, levels)
    logistic: bool

    def __call__(self, x: Array) -> Array:
        """Predictions, one row per model."""
        index = self.others(x[:, :-1])
        index += self.effects.take(x[:, -1].astype(np.intp), axis=1)
        return expit_inplace(index) if self.logistic else index


@dataclass(frozen=True)
class LevelFit:
    slopes: Array  # (folds, whitened columns); the first column's, the intercept's, stays zero
    effects: Array  # (folds, levels)

    def models(self, whitener: Whitener, logistic: bool) -> AbsorbedModels:
        return AbsorbedModels(whitener.models(self.slopes, False), self.effects, logistic)


@dataclass(frozen=True)
class _Scatter:
    """Weighted moments of each fold's training rows."""

    masses: Array  # (folds, levels)
    means: Array  # (folds, levels, columns)
    within: Array  # (folds, columns, columns): the Gram matrix about the levels' means


def fit_absorbed(data: Folded, codes: Array, levels: int, y: Array, logistic: bool) -> LevelFit:
    """As `fit_folds`, for dense whitened rows and each row's level."""
    if not logistic:
        return _least_squares(data, codes, levels, y)
    centres = _log_odds(data, y)
    start = LevelFit(np.zeros((1, data.x.shape[1])), np.full((1, levels), centres.mean()))
    if np.ptp(y) == 0:
        effects = np.full((data.count, levels), np.inf if y[0] else -np.inf)
        return LevelFit(start.slopes.repeat(data.count, axis=0), effects)
    if data.count == 1:
        return _newton(data, codes, y, start, centres, _TOLERANCE)
    full = _newton(data.as_one_fold(), codes, y, start, centres.mean(keepdims=True), _ROUGH)

    # Every fold starts at the full fit, and keeps that fit's scatter of the covariates.
    scatter = _scatter(data, codes, levels, _curvature(data, codes, full))
    fit = LevelFit(full.slopes.repeat(data.count, 0), full.effects.repeat(data.count, 0))
    for _ in range(25):
        fit, changes = _step(data, codes, y, fit, centres, scatter)
        if changes.max() < _TOLERANCE:
            return fit
    for k in np.flatnonzero(~(changes < _TOLERANCE)).tolist():
        own = _newton(data.as_one_fold(without=k), codes, y, full, centres[[k]], _TOLERANCE)
        fit.slopes[k], fit.effects[k] = own.slopes[0], own.effects[0]
    return fit


def _least_squares(data: Folded, codes: Array, levels: int, y: Array) -> LevelFit:
    centre = y.mean() if np.ptp(y) else y[0]
    scatter = _scatter(data, codes, levels, None)
    totals = _level_sums(data, codes, levels, y - centre, np.ones((len(y), 1)))[..., 0]
    products = data.training_sums(None, y - centre)[1] - times(scatter.means.swapaxes(1, 2), totals)
    # A covariate that is constant within levels has no scatter, and gets no slope.
    values, vectors = np.linalg.eigh(scatter.within)
    values = np.where(values > 1e-9 * scatter.masses.sum(axis=1, keepdims=True), values, np.inf)
    slopes = times(vectors, times(vectors.swapaxes(1, 2), products) / values)
    effects = totals / np.maximum(scatter.masses, 1e-300) - times(scatter.means, slopes)
    typical = np.average(effects, axis=1, weights=scatter.masses)[:, None]
    return LevelFit(slopes, centre + np.where(scatter.masses > 0, effects, typical))


def _newton(
    data: Folded, codes: Array, y: Array, fit: LevelFit, centres: Array, tolerance: float
) -> LevelFit:
    """A single logistic fit."""
    for _ in range(100):
        scatter = _scatter(data, codes, fit.effects.shape[1], _curvature(data, codes, fit))
        fit, changes = _step(data, codes, y, fit, centres, scatter)
        if changes.max() < tolerance:
            break
    return fit


def _step(
    data: Folded, codes: Array, y: Array, fit: LevelFit, centres: Array, scatter: _Scatter
) -> tuple[LevelFit, Array]:
    """One Newton step of each fold, and its size. Only the scatter may be out of date."""
    slope_gradient, level_gradient, curvature = _derivatives(data, codes, y, fit)
    slope_gradient -= SEPARATION_RIDGE * fit.slopes
    level_gradient -= ABSORBED_PRECISION * (fit.effects - centres[:, None])
    # The share of a shift in a level's index that its own intercept would take back.
    absorbed = curvature / (curvature + ABSORBED_PRECISION)
    means = scatter.means[..., 1:]
    across = means.swapaxes(1, 2)
    hessian = scatter.within[:, 1:, 1:] + SEPARATION_RIDGE * np.eye(means.shape[-1])
    hessian += ABSORBED_PRECISION * (across * absorbed[:, None]) @ means
    gradient = slope_gradient[:, 1:] - times(across, absorbed * level_gradient)
    slopes = np.linalg.solve(hessian, gradient[..., None])[..., 0]
    slopes /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True) / _LONGEST_STEP, 1)
    own = (level_gradient / (curvature + ABSORBED_PRECISION)).clip(-_LONGEST_STEP, _LONGEST_STEP)
    effects = fit.effects + own - absorbed * times(means, slopes)
    moved = np.abs(level_gradient) / np.maximum(np.bincount(codes, minlength=effects.shape[1]), 1)
    changes = np.maximum(np.abs(slopes).max(axis=1, initial=0), moved.max(axis=1))
    return LevelFit(fit.slopes + np.pad(slopes, ((0, 0), (1, 0))), effects), changes


def _derivatives(data: Folded, codes: Array, y: Array, fit: LevelFit) -> tuple[Array, Array, Array]:
    """Each fold's gradient in the slopes and in the levels, and its curvature in the levels."""
    count, levels = fit.effects.shape
    slopes, sums = np.zeros_like(fit.slopes), np.zeros((2, levels, count))
    effects, size = np.ascontiguousarray(fit.effects.T), max(_CHUNK // count, 1024)
    for start in range(0, len(y), size):
        rows = slice(start, start + size)
        fitted = expit_inplace(data.x[rows] @ fit.slopes.T + effects[codes[rows]])
        residual, curvature = y[rows, None] - fitted, fitted * (1 - fitted)
        if count > 1:
            own = np.arange(len(fitted)), data.fold[rows]
            residual[own] = curvature[own] = 0.0
        if data.weights is not None:
            residual *= data.weights[rows, None]
            curvature *= data.weights[rows, None]
        members = _membership(codes[rows], levels, np.ones(len(fitted)))
        slopes += residual.T @ data.x[rows]
        sums += members @ residual, members @ curvature
    return slopes, sums[0].T, sums[1].T


def _curvature(data: Folded, codes: Array, fit: LevelFit) -> Array:
    fitted = expit_inplace(data.x @ fit.slopes[0] + fit.effects[0, codes])
    return fitted * (1 - fitted)


def _scatter(data: Folded, codes: Array, levels: int, curvature: Array | None) -> _Scatter:
    ones = np.ones(len(codes))
    sums = _level_sums(data, codes, levels, ones if curvature is None else curvature, data.x)
    masses = sums[..., 0]  # the first whitened column is the intercept
    masses = np.where(masses > 1e-12 * masses.max(), masses, 0.0)
    means = sums / np.where(masses > 0, masses, np.inf)[..., None]
    within = data.training_sums(curvature, ones)[0] - sums.swapaxes(1, 2) @ means
    return _Scatter(masses, means, within)


def _level_sums(data: Folded, codes: Array, levels: int, values: Array, columns: Array) -> Array:
    """Weighted sums of ``values * columns`` by level, without each fold in turn."""
    values = values if data.weights is None else values * data.weights
    cells = _membership(data.fold * levels + codes, data.count * levels, values)
    sums = (cells @ columns).reshape(data.count, levels, -1)
    return sums if data.count == 1 else sums.sum(axis=0) - sums


def _membership(codes: Array, count: int, values: Array) -> sparse.csc_matrix:
    return sparse.csc_matrix((values, codes, np.arange(len(codes) + 1)), (count, len(codes)))


def _log_odds(data: Folded, y: Array) -> Array:
    """Of each fold's training rows: where the prior centres the levels."""
    weights = np.ones(len(y)) if data.weights is None else data.weights
    events, totals = (np.bincount(data.fold, v, data.count) for v in (weights * y, weights))
    if data.count > 1:
        events, totals = events.sum() - events, totals.sum() - totals
    return logit((events / totals).clip(1e-6, 1 - 1e-6))
