"""Start a large logistic fit from one on a few of its rows."""

import numpy as np

from etereg._typing import Array
from etereg.nuisance.glm.algebra import Matrix, expit_inplace, invert, pieces
from etereg.nuisance.glm.weighted import RIDGE, grams, newton

_ROWS = 200  # per coefficient, at the least
# More than these show that the few rows miss something, such as a rare level.
_LONGEST_STEPS = (0.2, 0.02)
_LONGEST_MOVE = 1.0


def pilot_fit(x: Matrix, y: Array, weights: Array | None) -> Array | None:
    """None if the rows are too few to gain from it, or if the pilot sees a constant target."""
    few = _few_rows(x, y, weights)
    if few is None:
        return None
    coefs = newton(*few, None, RIDGE)[0][0]
    return coefs if np.isfinite(coefs).all() else None


def refined_pilot_fit(x: Matrix, y: Array, weights: Array | None) -> Array | None:
    """A pilot, moved close to the fit on all rows. None also if it had far to go.

    The steps use the pilot's Hessian, since a gradient costs a fraction of one on all rows.
    """
    few = _few_rows(x, y, weights)
    if few is None:
        return None
    start = newton(*few, None, RIDGE, rough=True)[0][0]
    if not np.isfinite(start).all():
        return None
    few_x, _, few_weights = few
    fitted = expit_inplace(start @ few_x.T)
    scale = (len(y) if weights is None else weights.sum()) / few_weights.sum()
    inverse = invert(grams(few_x, scale * few_weights * fitted * (1 - fitted)))[0]
    coefs = start
    for longest in _LONGEST_STEPS:
        step = inverse @ _gradient(x, y, weights, coefs)
        if not np.abs(step).max() < longest:
            return None
        coefs = coefs + step
    return coefs if longest_move(x, coefs - start) < _LONGEST_MOVE else None


def longest_move(x: Matrix, step: Array) -> float:
    """The most that a step in the coefficients changes any row's index."""
    return max(np.abs(step @ x[rows].T).max() for rows in pieces(x))


def _few_rows(x: Matrix, y: Array, weights: Array | None) -> tuple[Matrix, Array, Array] | None:
    stride = len(y) // (_ROWS * x.shape[1])
    if stride < 8:
        return None
    rows = slice(None, None, max(8, stride // 4))
    chosen = np.ones(len(y[rows])) if weights is None else weights[rows]
    return x[rows].copy(), y[rows], chosen[None]


def _gradient(x: Matrix, y: Array, weights: Array | None, coefs: Array) -> Array:
    gradient = np.zeros(len(coefs))
    for rows in pieces(x):
        residual = y[rows] - expit_inplace(coefs @ x[rows].T)
        gradient += (residual if weights is None else weights[rows] * residual) @ x[rows]
    return gradient
