"""Multinomial logistic regression without each fold in turn: the propensity of several arms."""

from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from etereg._typing import Array
from etereg.nuisance.glm.all_folds import Folded, chord_method
from etereg.nuisance.glm.whitening import solve
from etereg.thresholds import SEPARATION_RIDGE, SEPARATION_STEPS

_TOLERANCE = 1e-7
_ROUGH = 0.3


def held_out_probabilities(data: Folded, classes: Array) -> Array:
    """Each row's chance of each class, from the fit without its fold; shape (classes, n)."""
    indicators = (classes == np.arange(1, classes.max() + 1)[:, None]).astype(float)
    coefs = _fit_folds(data, indicators)
    out = np.empty((len(indicators) + 1, len(classes)))
    for fold, rows in data.cells:
        out[1:, rows] = _softmax(coefs[fold] @ data.x[rows].T)
    out[0] = 1 - out[1:].sum(axis=0)
    return out


def _fit_folds(data: Folded, indicators: Array) -> Array:
    """Coefficients of shape (folds, classes - 1, columns). Class 0 is the reference."""
    full, ridge = _fit(data.as_one_fold(), indicators, rough=data.count > 1)
    if data.count == 1:
        return full[None]
    derivatives, penalty = _derivatives(data, indicators, full), _penalty(full.shape, ridge)
    gradients = partial(data.gradients, indicators, _softmax)
    none = np.zeros(data.count, dtype=bool)
    coefs, stalled = chord_method(full.ravel(), derivatives, gradients, penalty, _TOLERANCE, none)
    for fold in stalled:
        coefs[fold] = _fit(data.as_one_fold(without=fold), indicators, ridge)[0].ravel()
    return coefs.reshape(-1, *full.shape)


def _fit(
    data: Folded, indicators: Array, ridge: float = 0.0, rough: bool = False
) -> tuple[Array, float]:
    """One fit by Newton's method, and the ridge that it needed. ``rough`` is as in `newton`."""
    coefs = np.zeros((len(indicators), data.x.shape[1]))
    shares = np.average(indicators, axis=1, weights=data.weights).clip(1e-12)
    coefs[:, 0] = np.log(shares / max(1 - shares.sum(), 1e-12))
    penalty = _penalty(coefs.shape, ridge)
    for _ in range(100 if ridge else SEPARATION_STEPS):
        hessian, gradient = _derivatives(data, indicators, coefs)
        step = solve(hessian + penalty, gradient - coefs.ravel() @ penalty)
        step = step.reshape(coefs.shape)
        # A full step can overshoot, so the typical row's index moves by at most 1.5.
        coefs += step / max(1.0, np.linalg.norm(step, axis=1).max() / 1.5)
        is_done = np.abs(step @ data.x.T).max() < _ROUGH if rough else np.abs(step).max() < 2e-5
        if is_done:
            return coefs, ridge
    return (coefs, ridge) if ridge else _fit(data, indicators, SEPARATION_RIDGE, rough)


def _derivatives(data: Folded, indicators: Array, coefs: Array) -> tuple[Array, Array]:
    """For each fold, the Hessian and the gradient over its training rows, at one point."""
    count, width = coefs.shape
    fitted = _softmax(coefs @ data.x.T)
    hessians = np.zeros((data.count, count, width, count, width))
    gradients = np.zeros((data.count, count, width))
    for a, b in combinations_with_replacement(range(count), 2):
        curvature = fitted[a] * (1 - fitted[a] if a == b else fitted[b])
        grams, sums = data.training_sums(curvature, indicators[a] - fitted[a])
        hessians[:, a, :, b] = hessians[:, b, :, a] = grams if a == b else -grams
        gradients[:, a] = sums
    return hessians.reshape(data.count, coefs.size, -1), gradients.reshape(data.count, -1)


def _penalty(shape: tuple[int, ...], ridge: float) -> Array:
    """A prior on the slopes that does not depend on which class is the reference."""
    count, width = shape
    centring = np.eye(count) - 1 / (count + 1)
    return 2 * ridge * np.kron(centring, np.diag([0.0] + [1.0] * (width - 1)))


def _softmax(index: Array) -> Array:
    """In place, the chances of all classes but the reference. Classes are the last axis but one."""
    odds = np.exp(np.minimum(index, 300, out=index), out=index)
    odds /= 1 + odds.sum(axis=-2, keepdims=True)
    return odds
