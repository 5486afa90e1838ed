"""Fit a GLM without each fold in turn, for little more than the cost of one fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from etereg._typing import Array
from etereg.nuisance.glm.algebra import Matrix, expit_inplace, gram, pieces, solve
from etereg.nuisance.glm.pilot import longest_move, pilot_fit, refined_pilot_fit
from etereg.nuisance.glm.polish import polish_folds
from etereg.nuisance.glm.weighted import (
    RIDGE,
    fit_weighted,
    leaves_unit_interval,
    newton,
    quick_rough_fit,
)

_TOLERANCE = 1e-8  # on the estimated error that remains in a whitened coefficient
_NEAR = 0.1  # on a row's index; the Hessians then serve as well as those at the maximum

Runs = list[tuple[int, slice]]  # a fold's label, and rows that lie in it


@dataclass(frozen=True)
class Folded:
    """Whitened rows, sorted so that the rows of a fold stand together in one or two runs."""

    x: Matrix
    weights: Array | None
    fold: Array
    count: int

    def part(self, rows: slice) -> "Folded":
        weights = None if self.weights is None else self.weights[rows]
        return Folded(self.x[rows], weights, self.fold[rows], self.count)

    @cached_property
    def batches(self) -> Sequence[tuple[slice, Runs]]:
        """Cache-sized runs of rows that may span folds, each with its folds' places in it."""
        return [(rows, _runs(self.fold[rows])) for rows in pieces(self.x)]

    @cached_property
    def cells(self) -> Runs:
        """Cache-sized runs of rows, each within one fold."""
        return [
            (k, slice(rows.start + run.start, rows.start + run.stop))
            for rows, runs in self.batches
            for k, run in runs
        ]

    def training_sums(self, curvature: Array | None, residual: Array) -> tuple[Array, Array]:
        """For each fold, ``x' C x`` and ``x' r`` over the other folds, by subtraction."""
        if self.weights is not None:
            curvature = self.weights if curvature is None else curvature * self.weights
            residual = residual * self.weights
        width = self.x.shape[1]
        grams, sums = np.zeros((self.count, width, width)), np.zeros((self.count, width))
        for k, rows in self.cells:
            x = self.x[rows]
            grams[k] += gram(x, None if curvature is None else curvature[rows])
            sums[k] += residual[rows] @ x
        if self.count == 1:
            return grams, sums
        return grams.sum(axis=0) - grams, sums.sum(axis=0) - sums

    def keep_training(self, values: Array, folds: Array, rows: slice, runs: Runs) -> None:
        """Weight a batch's values in place. ``values[j]`` becomes zero in the fold ``folds[j]``."""
        places = {k: j for j, k in enumerate(folds.tolist())}
        for k, run in runs:
            if k in places:
                values[places[k], ..., run] = 0.0
        if self.weights is not None:
            values *= self.weights[rows]

    def training_weights(self, folds: Array) -> Array:
        inside = (self.fold != folds[:, None]).astype(float)
        return inside if self.weights is None else inside * self.weights


def fit_folds(data: Folded, y: Array, logistic: bool) -> Array:
    """Row ``k`` holds the coefficients fitted without fold ``k``. A lone fold keeps its rows."""
    if logistic:
        return _logistic(data, y)
    centre = y.mean() if np.ptp(y) else y[0]
    grams, sums = data.training_sums(None, y - centre)
    coefs = solve(grams, sums)
    coefs[:, 0] += centre
    return coefs


def _logistic(data: Folded, y: Array) -> Array:
    """Start every fold at the full fit, and iterate them together on fixed Hessians."""
    if shortcut := _from_pilot(data, y):
        (full, derivatives), ridge = shortcut, 0.0
    else:
        full, ridge = _full_fit(data, y)
        if data.count == 1 or not np.isfinite(full[0]):
            return np.tile(full, (data.count, 1))
        derivatives = _derivatives(data, y, full)
    penalty = np.diag([0.0] + [ridge] * (len(full) - 1))
    events = np.bincount(data.fold, y, data.count)
    others = np.bincount(data.fold, minlength=data.count) - events
    is_constant = (events >= events.sum()) | (others >= others.sum())  # without that fold
    gradients = partial(_gradients, data, y)
    found = polish_folds(full, derivatives, gradients, penalty, _TOLERANCE, is_constant)

    coefs, folds = found.coefs, np.flatnonzero(found.is_stalled)
    if len(folds):
        weights, start = data.training_weights(folds), found.start[folds]
        if ridge:
            coefs[folds] = newton(data.x, y, weights, start, ridge)[0]
        else:
            coefs[folds] = fit_weighted(data.x, y, weights, True, start)
    return coefs


def _derivatives(data: Folded, y: Array, coefs: Array) -> tuple[Array, Array]:
    fitted = expit_inplace(coefs @ data.x.T)
    return data.training_sums(fitted * (1 - fitted), y - fitted)


def _from_pilot(data: Folded, y: Array) -> tuple[Array, tuple[Array, Array]] | None:
    """A full fit with the folds' derivatives, in one pass. None unless the data are regular."""
    if data.count == 1 or leaves_unit_interval(y):
        return None
    coefs = refined_pilot_fit(data.x, y, data.weights)
    if coefs is None:
        return None
    hessians, gradients = _derivatives(data, y, coefs)
    # Under separation, a Newton step always moves some row's index by about one.
    step = solve(hessians.mean(axis=0)[None], gradients.mean(axis=0)[None])[0]
    return (coefs, (hessians, gradients)) if longest_move(data.x, step) < _NEAR else None


def _full_fit(data: Folded, y: Array) -> tuple[Array, float]:
    """The fit on all rows, and the ridge it needed. Separated data stay so in every fold."""
    weights = np.ones((1, len(y))) if data.weights is None else data.weights[None]
    rough = data.count > 1  # the folds will do the polishing
    is_in_unit_interval = not leaves_unit_interval(y)
    start = pilot_fit(data.x, y, data.weights)
    if start is None and rough and is_in_unit_interval:
        quick = quick_rough_fit(data.x, y, weights[0])
        if quick is not None:
            return quick, 0.0
    if is_in_unit_interval:
        coefs, converged = newton(data.x, y, weights, start, rough=rough)
        if converged[0]:
            return coefs[0], 0.0
    return newton(data.x, y, weights, start, RIDGE, rough)[0][0], RIDGE


def _gradients(data: Folded, y: Array, coefs: Array, folds: Array) -> Array:
    """Row ``j`` is the gradient at ``coefs[j]``, without the fold ``folds[j]``."""
    gradients = np.zeros(coefs.shape)
    for rows, runs in data.batches:
        x = data.x[rows]
        residual = expit_inplace(coefs @ x.T)
        np.subtract(y[rows], residual, out=residual)
        data.keep_training(residual, folds, rows, runs)
        gradients += residual @ x
    return gradients


def _runs(fold: Array) -> Runs:
    """Each stretch of rows that lies in one fold."""
    edges = [0, *((fold[1:] != fold[:-1]).nonzero()[0] + 1).tolist(), len(fold)]
    return [(fold.item(start), slice(start, stop)) for start, stop in pairwise(edges)]
