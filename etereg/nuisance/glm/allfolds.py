"""Fit a GLM without each fold in turn, for little more than the cost of one fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from etereg._typing import Array
from etereg.nuisance.glm.algebra import Matrix, expit_inplace, gram, invert, pieces, times
from etereg.nuisance.glm.weighted import RIDGE, fit_weighted, leaves_unit_interval, newton

_TOLERANCE = 1e-8  # on the estimated error that remains in a whitened coefficient
_PILOT_ROWS = 200  # per coefficient, for the start of a large fit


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
    def cells(self) -> Sequence[tuple[int, slice]]:
        """Cache-sized runs of rows, each within one fold."""
        runs = _runs(self.fold)
        return [(k, rows) for k, run in runs for rows in pieces(self.x, run.start, run.stop)]

    @cached_property
    def batches(self) -> Sequence[tuple[slice, list[tuple[int, slice]]]]:
        """Cache-sized runs of rows that may span folds, each with its folds' places in it."""
        return [(rows, _runs(self.fold[rows])) for rows in pieces(self.x)]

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

    def training_weights(self, folds: Array) -> Array:
        inside = (self.fold != folds[:, None]).astype(float)
        return inside if self.weights is None else inside * self.weights


def fit_folds(data: Folded, y: Array, logistic: bool) -> Array:
    """Row ``k`` holds the coefficients fitted without fold ``k``. A lone fold keeps its rows."""
    if logistic:
        return _logistic(data, y)
    centre = y.mean() if np.ptp(y) else y[0]
    grams, sums = data.training_sums(None, y - centre)
    coefs = times(invert(grams), sums)
    coefs[:, 0] += centre
    return coefs


def _logistic(data: Folded, y: Array) -> Array:
    """Start every fold at the full fit, and iterate them together on fixed Hessians."""
    full, ridge = _full_fit(data, y)
    if data.count == 1 or not np.isfinite(full[0]):
        return np.tile(full, (data.count, 1))
    penalty = np.append(0.0, np.full(len(full) - 1, ridge))
    fitted = expit_inplace(full @ data.x.T)
    hessians, gradients = data.training_sums(fitted * (1 - fitted), y - fitted)
    hessians += np.diag(penalty)
    inverses = invert(hessians)
    # Projecting the start forgets whatever only the held-out fold had determined.
    start = times(inverses, hessians @ full)
    steps = times(inverses, gradients - penalty * start)
    coefs, previous = start + steps, np.abs(steps).max(axis=1)

    events = np.bincount(data.fold, y, data.count)
    others = np.bincount(data.fold, minlength=data.count) - events
    stalled = (events >= events.sum()) | (others >= others.sum())  # constant without that fold
    active = np.flatnonzero(~stalled)
    while len(active):
        gradients = _gradients(data, y, coefs[active], active) - penalty * coefs[active]
        steps = times(inverses[active], gradients)
        coefs[active] += steps
        size = np.abs(steps).max(axis=1)
        rate = size / np.maximum(previous[active], 1e-300)
        previous[active] = size
        done = size * np.minimum(rate, 1) < _TOLERANCE
        stalled[active] = ~done & ~(rate < 0.6)
        active = active[~done & ~stalled[active]]

    folds = np.flatnonzero(stalled)
    if len(folds):
        weights = data.training_weights(folds)
        if ridge:
            coefs[folds] = newton(data.x, y, weights, start[folds], ridge)[0]
        else:
            coefs[folds] = fit_weighted(data.x, y, weights, True, start[folds])
    return coefs


def _full_fit(data: Folded, y: Array) -> tuple[Array, float]:
    """The fit on all rows, and the ridge it needed. Separated data stay so in every fold."""
    weights = np.ones((1, len(y))) if data.weights is None else data.weights[None]
    start, stride = None, len(y) // (_PILOT_ROWS * data.x.shape[1])
    if stride >= 8:
        stride = max(8, stride // 4)
        pilot = newton(data.x[::stride].copy(), y[::stride], weights[:, ::stride], None, RIDGE)[0]
        start = pilot if np.isfinite(pilot).all() else None
    rough = data.count > 1  # the folds will do the polishing
    if not leaves_unit_interval(y):
        coefs, regular = newton(data.x, y, weights, start, rough=rough)
        if regular[0]:
            return coefs[0], 0.0
    return newton(data.x, y, weights, start, RIDGE, rough)[0][0], RIDGE


def _gradients(data: Folded, y: Array, coefs: Array, folds: Array) -> Array:
    """Row ``j`` is the gradient at ``coefs[j]``, without the fold ``folds[j]``."""
    gradients, places = np.zeros_like(coefs), {k: j for j, k in enumerate(folds.tolist())}
    for rows, runs in data.batches:
        residual = expit_inplace(coefs @ data.x[rows].T)
        np.subtract(y[rows], residual, out=residual)
        for k, run in runs:
            if k in places:
                residual[places[k], run] = 0.0
        if data.weights is not None:
            residual *= data.weights[rows]
        gradients += residual @ data.x[rows]
    return gradients


def _runs(fold: Array) -> list[tuple[int, slice]]:
    """Each stretch of rows that lies in one fold."""
    edges = [0, *(np.flatnonzero(fold[1:] != fold[:-1]) + 1).tolist(), len(fold)]
    return [(int(fold[start]), slice(start, stop)) for start, stop in pairwise(edges)]
