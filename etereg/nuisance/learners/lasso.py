"""The linear or logistic lasso, with its penalty chosen by cross-validation.

On paired halves the kept columns are refitted with a light penalty, because the correction removes
noise but not shrinkage. Elsewhere, as in the propensity, noise stays, and so does the shrinkage.
"""

from dataclasses import replace

import numpy as np

from etereg._typing import Array
from etereg.nuisance.glm.algebra import LinearModels
from etereg.nuisance.learners.base import INNER_FOLDS, Learner, TrainingRows
from etereg.nuisance.learners.linear import Linear
from etereg.nuisance.learners.path import LassoPath

_PATH = np.geomspace(1, 0.01, 16)  # as shares of the penalty that zeroes every slope
_PATIENCE = 3
_RELAXATION = 0.05  # the refit's share of the penalty; above zero, so that it always has a solution
_ROUGH, _FINE = 0.15, 0.01  # Newton steps that count as the last: to compare penalties, and to fit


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
    coefs[kept] = path.solve(_RELAXATION * penalty, _FINE)
    return coefs


def _cross_validate(path: LassoPath) -> tuple[float, Array]:
    """The penalty with the least held-out error, and the fit on all rows with it."""
    penalties = path.largest_penalty() * _PATH
    fits, errors = [], []
    for penalty in penalties:
        fits.append(path.solve(penalty, _ROUGH))
        errors.append(path.held_out_error())
        if len(errors) > np.argmin(errors) + _PATIENCE:
            break
    best = int(np.argmin(errors))
    return penalties[best], fits[best]
