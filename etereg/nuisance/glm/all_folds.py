"""Fit a GLM without each fold in turn, for little more than the cost of one fit.

Least squares subtracts each fold's Gram matrix from the total. A logistic fit moves every fold from
the fit on all rows to its own by the chord method: ``b += inv(H) x'(y - expit(x b))``, with the
Hessian ``H`` held where it started. With many rows, it starts from a pilot fit on a subsample.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from etereg._typing import Array
from etereg.nuisance.glm.newton import (
    fit_weighted,
    grams,
    leaves_unit_interval,
    newton,
    quick_rough_fit,
)
from etereg.nuisance.glm.whitening import Matrix, expit_inplace, gram, invert, pieces, solve, times
from etereg.thresholds import SEPARATION_RIDGE

_TOLERANCE = 1e-8  # on the estimated error that remains in a whitened coefficient
_SLOW = 0.6  # a step this long, relative to the last, shows that a Hessian no longer serves
_NEAR = 0.1  # on a row's index; the Hessians then serve as well as those at the maximum
_PILOT_ROWS = 200  # per coefficient, at the least
# More than these show that the pilot's rows miss something, such as a rare level.
_PILOT_STEPS = (0.2, 0.02)
_PILOT_MOVE = 1.0
_FEW_VALUES = 2**16  # in the matrix, times the folds
_KEPT_WIDTH = 200  # columns; wider Gram matrices would count against the memory limit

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

    def as_one_fold(self, without: int | None = None) -> "Folded":
        """The rows for a single fit. Those of the fold ``without`` get no weight."""
        weights = self.weights if without is None else self.training_weights(np.array([without]))[0]
        return Folded(self.x, weights, np.zeros_like(self.fold), 1)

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

    @cached_property
    def _in_training(self) -> Array | None:
        """A row of 0 and 1 for each fold, if the data are so few that a loop would cost more."""
        if not (isinstance(self.x, np.ndarray) and 1 < self.count <= _FEW_VALUES / self.x.size):
            return None
        return 1.0 * (self.fold != np.arange(self.count)[:, None])

    def training_sums(self, curvature: Array | None, residual: Array) -> tuple[Array, Array]:
        """For each fold, ``x' C x`` and ``x' r`` over the other folds."""
        is_plain = curvature is None
        if self.weights is not None:
            curvature = self.weights if curvature is None else curvature * self.weights
            residual = residual * self.weights
        if (training := self._in_training) is not None:
            scaled = self.x.T if curvature is None else self.x.T * curvature
            return (training[:, None] * scaled) @ self.x, (training * residual) @ self.x
        width, is_known = self.x.shape[1], is_plain and bool(self._plain_squares)
        squares, sums = np.zeros((self.count, width, width)), np.zeros((self.count, width))
        for k, rows in self.cells:
            x = self.x[rows]
            if not is_known:
                squares[k] += gram(x, None if curvature is None else curvature[rows])
            sums[k] += residual[rows] @ x
        if self.count > 1:
            squares, sums = squares.sum(axis=0) - squares, sums.sum(axis=0) - sums
        if is_plain and not is_known and width <= _KEPT_WIDTH:
            self._plain_squares.append(squares)
        return self._plain_squares[0] if is_known else squares, sums

    @cached_property
    def _plain_squares(self) -> list[Array]:
        """``x' x`` once it is known, since every least-squares target has the same."""
        return []

    def gradients(
        self, y: Array, inverse_link: Callable[[Array], Array], coefs: Array, folds: Array
    ) -> Array:
        """Row ``j`` is ``x'(y - inverse_link(x coefs[j]))`` without the fold ``folds[j]``.

        Where ``y`` has a row for each class, ``coefs[j]`` holds the classes end to end.
        """
        if y.ndim == 1 and folds[0] >= 0 and self._in_training is not None:
            residual = (y - inverse_link(coefs @ self.x.T)) * self._in_training[folds]
            return (residual if self.weights is None else residual * self.weights) @ self.x
        stacked = coefs.reshape(-1, self.x.shape[1])
        total, places = np.zeros(stacked.shape), {k: j for j, k in enumerate(folds.tolist())}
        for rows, runs in self.batches:
            x = self.x[rows]
            residual = inverse_link((stacked @ x.T).reshape(len(folds), *y.shape[:-1], -1))
            np.subtract(y[..., rows], residual, out=residual)
            for k, run in runs:
                if k in places:
                    residual[places[k], ..., run] = 0.0
            if self.weights is not None:
                residual *= self.weights[rows]
            total += residual.reshape(len(stacked), -1) @ x
        return total.reshape(coefs.shape)

    def held_out_index(self, coefs: Array) -> Array:
        """Each row's linear index under its own fold's coefficients."""
        if self._in_training is not None:
            return np.einsum("nk,nk->n", coefs[self.fold], self.x)
        return np.concatenate([coefs[k] @ self.x[rows].T for k, rows in self.cells])

    def training_weights(self, folds: Array) -> Array:
        inside = (self.fold != folds[:, None]).astype(float)
        return inside if self.weights is None else inside * self.weights


def fit_folds(data: Folded, y: Array, logistic: bool) -> Array:
    """Row ``k`` holds the coefficients fitted without fold ``k``. A lone fold keeps its rows."""
    if logistic:
        return _logistic(data, y)
    centre = y.mean() if np.ptp(y) else y[0]
    coefs = solve(*data.training_sums(None, y - centre))
    coefs[:, 0] += centre
    return coefs


def chord_method(
    full: Array,
    derivatives: tuple[Array, Array],
    gradients: Callable[[Array, Array], Array],
    penalty: Array,
    tolerance: float,
    is_stalled: Array,
) -> tuple[Array, Array]:
    """Each fold's coefficients, and the folds that stalled and need a fit of their own.

    ``derivatives`` are the folds' Hessians and gradients at ``full``, without the penalty. A fold
    that ``is_stalled`` already is not tried. Stalled folds return the best start for their fit.
    """
    hessians = derivatives[0] + penalty
    inverses = invert(hessians)
    # Projecting the start forgets whatever only the held-out fold had determined.
    coefs = times(inverses, hessians @ full)
    steps = times(inverses, derivatives[1] - coefs @ penalty)
    active, is_stalled = np.flatnonzero(~is_stalled), is_stalled.copy()
    current, inverses = (coefs + steps)[active], inverses[active]
    previous = np.abs(steps[active]).max(axis=1)
    while len(active):
        steps = times(inverses, gradients(current, active) - current @ penalty)
        current += steps
        size = np.abs(steps).max(axis=1)
        rate, previous = size / np.maximum(previous, 1e-300), size
        is_done = size * np.minimum(rate, 1) < tolerance
        goes_on = ~is_done & (rate < _SLOW)
        if not goes_on.all():
            coefs[active[is_done]], is_stalled[active] = current[is_done], ~is_done & ~goes_on
            active, current = active[goes_on], current[goes_on]
            inverses, previous = inverses[goes_on], previous[goes_on]
    return coefs, np.flatnonzero(is_stalled)


def _logistic(data: Folded, y: Array) -> Array:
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
    gradients = partial(data.gradients, y, expit_inplace)
    coefs, stalled = chord_method(full, derivatives, gradients, penalty, _TOLERANCE, is_constant)
    if len(stalled):
        weights = data.training_weights(stalled)
        if ridge:
            coefs[stalled] = newton(data.x, y, weights, coefs[stalled], ridge)[0]
        else:
            coefs[stalled] = fit_weighted(data.x, y, weights, True, coefs[stalled])
    return coefs


def _derivatives(data: Folded, y: Array, coefs: Array) -> tuple[Array, Array]:
    fitted = expit_inplace(coefs @ data.x.T)
    return data.training_sums(fitted * (1 - fitted), y - fitted)


def _full_fit(data: Folded, y: Array) -> tuple[Array, float]:
    """The fit on all rows, and the ridge it needed. Separated data stay so in every fold."""
    weights = np.ones((1, len(y))) if data.weights is None else data.weights[None]
    rough = data.count > 1  # the folds will iterate further
    start = pilot[0] if (pilot := _pilot(data, y, rough=False)) else None
    if not leaves_unit_interval(y):
        quick = quick_rough_fit(data.x, y, weights[0]) if start is None and rough else None
        if quick is not None:
            return quick, 0.0
        coefs, converged = newton(data.x, y, weights, start, rough=rough)
        if converged[0]:
            return coefs[0], 0.0
    coefs, _ = newton(data.x, y, weights, start, SEPARATION_RIDGE, rough)
    return coefs[0], SEPARATION_RIDGE


def _pilot(data: Folded, y: Array, rough: bool) -> tuple[Array, Matrix, Array] | None:
    """A fit on a subsample, with its rows and weights. None if it would gain nothing, or fails."""
    stride = len(y) // (_PILOT_ROWS * data.x.shape[1])
    if stride < 8:
        return None
    rows = slice(None, None, max(8, stride // 4))
    x = data.x[rows].copy()
    weights = np.ones((1, x.shape[0])) if data.weights is None else data.weights[None, rows]
    coefs = newton(x, y[rows], weights, None, SEPARATION_RIDGE, rough)[0][0]
    return (coefs, x, weights) if np.isfinite(coefs).all() else None


def _from_pilot(data: Folded, y: Array) -> tuple[Array, tuple[Array, Array]] | None:
    """Nearly the full fit, with the folds' derivatives there. None unless the data are regular.

    The steps use the pilot's Hessian, since a gradient costs a fraction of one on all rows.
    """
    if data.count == 1 or leaves_unit_interval(y) or not (pilot := _pilot(data, y, rough=True)):
        return None
    start, x, weights = pilot
    fitted = expit_inplace(start @ x.T)
    scale = (len(y) if data.weights is None else data.weights.sum()) / weights.sum()
    inverse = invert(grams(x, scale * weights * fitted * (1 - fitted)))[0]
    coefs, no_fold = start, np.array([-1])
    for longest in _PILOT_STEPS:
        step = inverse @ data.gradients(y, expit_inplace, coefs, no_fold)
        if not np.abs(step).max() < longest:
            return None
        coefs = coefs + step
    hessians, gradients = _derivatives(data, y, coefs)
    # Under separation, a Newton step always moves some row's index by about one.
    step = solve(hessians.mean(axis=0)[None], gradients.mean(axis=0)[None])[0]
    is_regular = _longest_moves(data.x, np.array([coefs - start, step])) < (_PILOT_MOVE, _NEAR)
    return (coefs, (hessians, gradients)) if is_regular.all() else None


def _longest_moves(x: Matrix, steps: Array) -> Array:
    """The most that each step in the coefficients changes any row's index."""
    return np.max([np.abs(steps @ x[rows].T).max(axis=1) for rows in pieces(x)], axis=0)


def _runs(fold: Array) -> Runs:
    """Each stretch of rows that lies in one fold."""
    edges = [0, *((fold[1:] != fold[:-1]).nonzero()[0] + 1).tolist(), len(fold)]
    return [(fold.item(start), slice(start, stop)) for start, stop in pairwise(edges)]
