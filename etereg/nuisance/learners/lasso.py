"""The linear or logistic lasso, with its penalty chosen by cross-validation.

On paired halves the kept columns are refitted with a light penalty, because the correction removes
noise but not shrinkage. Elsewhere, as in the propensity, noise stays, and so does the shrinkage.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.special import logit

from etereg._typing import Array
from etereg.nuisance.glm.whitening import LinearModels, expit_inplace
from etereg.nuisance.learners.interface import Learner, TrainingRows
from etereg.nuisance.learners.linear import Linear
from etereg.nuisance.learners.scikit_internals import gram_lasso
from etereg.thresholds import INNER_FOLDS, LASSO_PATIENCE, LASSO_RELAXATION

_MOST_STEPS = 25
_LONGEST_STEP = 1.5  # of a logistic index, in root mean square
_STALE = 0.15  # the index may move so far before its curvature is computed again
_LEAST_CURVATURE = 1e-3
_COLUMNS_PER_CALL = 200
_FEW_COLUMNS = 64  # up to here, the Gram matrices hold every column from the start
_PATH = np.geomspace(1, 0.01, 16)  # as shares of the penalty that zeroes every slope
_ROUGH, _FINE = 0.15, 0.01  # Newton steps that count as the last: to compare penalties, and to fit


class LassoPath:
    """Warm-started fits for standardised rows that are sorted by fold.

    Fit ``k`` leaves out fold ``k``. The last fit leaves out nothing, and without ``fold_sizes``
    it is the only one. Coefficients start with the intercept.

    Each Newton step minimises a quadratic with scikit-learn's coordinate descent. Its own logistic
    solvers either penalise the intercept or are many times slower. The gradients are each fit's
    own, so sharing the curvature changes the steps but not the solutions.
    """

    def __init__(
        self, rows: TrainingRows, fold_sizes: Array | None = None, start: Array | None = None
    ) -> None:
        n, columns = rows.x.shape
        self._x = np.ones((n, columns + 1), order="F")
        self._x[:, 1:] = rows.x
        self._y, self._mass, self._binary = rows.y, rows.mass, rows.binary
        edges = [] if fold_sizes is None else [0, *np.cumsum(fold_sizes)]
        self._folds = [slice(a, b) for a, b in pairwise(edges)]
        left_out = np.array([*(self._mass[fold].sum() for fold in self._folds), 0])
        self._totals = self._mass.sum() - left_out
        if start is None:
            start = np.append(logit(rows.mean) if rows.binary else rows.mean, np.zeros(columns))
        self._coefs = np.tile(start, (len(self._totals), 1))
        self._working = (start != 0) | (columns <= _FEW_COLUMNS)
        self._working[0] = True
        self._evaluate()
        self._grams, self._moved = self._training_grams(), 0.0

    def largest_penalty(self) -> float:
        """The penalty that just zeroes every slope, if called before `solve`."""
        return max(float(np.abs(self._gradients[-1, 1:]).max()), 1e-12)

    def held_out_error(self) -> float:
        """Squared error, also for probabilities: it is the error that the estimator feels."""
        return sum(
            float(self._mass[fold] @ (self._y[fold] - self._fitted[k, fold]) ** 2)
            for k, fold in enumerate(self._folds)
        )

    def solve(self, penalty: float, last_step: float) -> Array:
        """Move every fit to a penalty, and return the coefficients of the fit on all rows."""
        step = np.inf
        for _ in range(_MOST_STEPS):
            entering = ~self._working & (np.abs(self._gradients) > penalty).any(axis=0)
            if step < last_step and not entering.any():
                break
            self._working |= entering
            if self._moved > _STALE or entering.any():
                self._grams, self._moved = self._training_grams(), 0.0
            step = self._newton_step(self._grams, penalty)
            self._moved += step
            self._evaluate()
        return self._coefs[-1].copy()

    def _evaluate(self) -> None:
        index = self._coefs @ self._x.T
        self._fitted = expit_inplace(index) if self._binary else index
        residuals = self._y - self._fitted
        residuals *= self._mass
        for k, fold in enumerate(self._folds):
            residuals[k, fold] = 0
        self._gradients = residuals @ self._x / self._totals[:, None]

    def _training_grams(self) -> Array:
        """For each fit, the Gram matrix of the working columns, by subtracting its fold's."""
        curvature = self._mass
        if self._binary:
            each = self._fitted * (1 - self._fitted)
            for k, fold in enumerate(self._folds):
                each[k, fold] = 0
            # The largest among the fits, so that none of them overshoots.
            curvature = curvature * np.maximum(each.max(axis=0), _LEAST_CURVATURE)
        x = self._x if self._working.all() else self._x[:, self._working]
        scaled = x * np.sqrt(curvature)[:, None]
        if not self._folds:
            return (scaled.T @ scaled)[None] / self._totals
        grams = np.zeros((len(self._totals), x.shape[1], x.shape[1]))
        for k, fold in enumerate(self._folds):
            grams[k] = scaled[fold].T @ scaled[fold]
        np.subtract(grams.sum(axis=0), grams, out=grams)
        grams /= self._totals[:, None, None]
        return grams

    def _newton_step(self, grams: Array, penalty: float) -> float:
        """Take one step in every fit, and return the longest. A linear fit needs no second one."""
        coefs, gradients = self._coefs[:, self._working], self._gradients[:, self._working]
        # Centring the columns takes the unpenalised intercept out of the problem.
        total = grams[:, 0, 0]
        means = grams[:, 0, 1:] / total[:, None]
        centred = grams[:, 1:, 1:] - grams[:, 1:, :1] * means[:, None, :]
        pulls = gradients[:, 1:] - gradients[:, :1] * means
        steps = np.zeros_like(coefs)
        # A call to the solver costs more than a small problem does, so those share a call.
        size = max(1, _COLUMNS_PER_CALL // coefs.shape[1])
        for first in range(0, len(coefs), size):
            fits = slice(first, first + size)
            steps[fits, 1:] = _descend(centred[fits], pulls[fits], coefs[fits, 1:], penalty)
        steps[:, 0] = gradients[:, 0] / total - (means * steps[:, 1:]).sum(axis=1)
        lengths = np.zeros(len(steps))
        if self._binary:
            squares = ((grams @ steps[:, :, None])[:, :, 0] * steps).sum(axis=1)
            lengths = np.sqrt(np.maximum(squares, 0) / total)
            steps /= np.maximum(lengths / _LONGEST_STEP, 1)[:, None]
        self._coefs[:, self._working] = coefs + steps
        return float(lengths.max())


def _descend(grams: Array, pulls: Array, slopes: Array, penalty: float) -> Array:
    """For each fit, the step that minimises ``d' gram d / 2 - pull' d + penalty |slopes + d|``."""
    if not slopes.any() and np.abs(pulls).max(initial=0) <= penalty * (1 + 1e-9):
        return np.zeros_like(slopes)
    fits, width = slopes.shape
    # The ridge is for a column that only the left-out fold varies: its curvature is rounding error.
    joint = np.diag(np.full(slopes.size, 1e-9))
    for k, gram in enumerate(grams):
        block = slice(k * width, (k + 1) * width)
        joint[block, block] += gram
    start, pull = slopes.ravel(), pulls.ravel()
    products = joint @ start + pull
    # The target's norm sets the tolerance. It is about that of the fits, plus a residual of 1 each.
    norm = np.sqrt(max(start @ (products + pull), 0) + fits)
    solutions = gram_lasso(joint, products, norm, start, penalty)
    return solutions.reshape(slopes.shape) - slopes


class Lasso(Learner):
    name = "lasso"

    def _fit(
        self, rows: TrainingRows, rng: np.random.Generator, other_half: TrainingRows | None
    ) -> Linear:
        from sklearn import config_context

        fold = rows.split(INNER_FOLDS, rng)
        order = np.argsort(fold, kind="stable")
        rows = rows.take(order)
        centre = rows.x.mean(axis=0)
        spread = np.where(np.ptp(rows.x, axis=0) > 0, rows.x.std(axis=0), np.inf)
        level, unit = (0.0, 1.0) if rows.binary else (rows.mean, rows.y.std())
        scaled = replace(rows, x=(rows.x - centre) / spread, y=(rows.y - level) / unit)
        with config_context(skip_parameter_validation=True):
            coefs = _fit_scaled(scaled, np.bincount(fold), relax=other_half is not None)
        slopes = unit * coefs[1:] / spread
        intercept = level + unit * coefs[0] - slopes @ centre
        return Linear(LinearModels(np.array([intercept]), slopes[None], rows.binary))


def _fit_scaled(rows: TrainingRows, fold_sizes: Array, relax: bool) -> Array:
    """The intercept and the slopes."""
    penalty, coefs = _cross_validate(LassoPath(rows, fold_sizes))
    if not relax:
        return LassoPath(rows, start=coefs).solve(penalty, _FINE)
    kept = np.append(True, coefs[1:] != 0)
    path = LassoPath(replace(rows, x=rows.x[:, kept[1:]]), start=coefs[kept])
    coefs[kept] = path.solve(LASSO_RELAXATION * penalty, _FINE)
    return coefs


def _cross_validate(path: LassoPath) -> tuple[float, Array]:
    """The penalty with the least held-out error, and the fit on all rows with it."""
    penalties = path.largest_penalty() * _PATH
    fits, errors = [], []
    for penalty in penalties:
        fits.append(path.solve(penalty, _ROUGH))
        errors.append(path.held_out_error())
        if len(errors) > np.argmin(errors) + LASSO_PATIENCE:
            break
    best = int(np.argmin(errors))
    return penalties[best], fits[best]
