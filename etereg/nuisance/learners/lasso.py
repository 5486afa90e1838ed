"""The linear or logistic lasso, with its penalty chosen by cross-validation.

On paired halves the kept columns are refitted with a light penalty, because the correction removes
noise but not shrinkage. Elsewhere, as in the propensity, noise stays, and so does the shrinkage.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from etereg._typing import Array
from etereg.nuisance.glm.algebra import LinearModels
from etereg.nuisance.learners.base import INNER_FOLDS, Learner, Rows, Scaler
from etereg.nuisance.learners.linear import Linear

_PATH = np.geomspace(1, 0.01, 16)  # as shares of the penalty that zeroes every slope
_PATIENCE = 3
_RELAXATION = 0.05  # the refit's share of the penalty; above zero, so that it always has a solution


class Lasso(Learner):
    name = "lasso"

    def _fit(self, rows: Rows, rng: np.random.Generator, other_half: Rows | None) -> Linear:
        from sklearn import config_context

        x_scaler = Scaler.of(rows.x)
        y_scaler = Scaler(np.array(0.0), np.array(1.0)) if rows.binary else Scaler.of(rows.y)
        rows = replace(rows, x=x_scaler(rows.x).astype(float), y=y_scaler(rows.y).astype(float))
        weights = rows.mass / rows.mass.sum()
        largest = np.abs((weights * (rows.y - weights @ rows.y)) @ rows.x).max()
        penalties = max(largest, 1e-12) * _PATH
        fold = rows.split(INNER_FOLDS, rng)
        tests = [rows.take(fold == k) for k in np.unique(fold)]
        paths = [_path(rows.take(fold != k), penalties) for k in np.unique(fold)]
        fits, losses = [], []
        with config_context(skip_parameter_validation=True):
            for fit, *inner in zip(_path(rows, penalties), *paths, strict=True):
                fits.append(fit)
                losses.append(sum(map(_loss, inner, tests)))
                if len(losses) > np.argmin(losses) + _PATIENCE:
                    break
            best = int(np.argmin(losses))
            intercept, slopes = fits[best]
            kept = slopes != 0
            if other_half is not None and kept.any():
                relaxed = penalties[best] * np.array([1, _RELAXATION])
                *_, (intercept, slopes[kept]) = _path(replace(rows, x=rows.x[:, kept]), relaxed)
        slopes = y_scaler.spread * slopes / x_scaler.spread
        intercept = y_scaler.restore(intercept) - slopes @ x_scaler.mean
        return Linear(LinearModels(np.array([intercept]), slopes[None], rows.binary))


def _path(rows: Rows, penalties: Array) -> Iterator[tuple[Array, Array]]:
    """Warm-started fits. The logistic ones reweight scikit-learn's least-squares solver.

    Its logistic solvers either penalise the intercept or are many times slower.
    """
    from sklearn.linear_model import lasso_path

    x, y, mass = rows.x, rows.y, rows.mass / rows.mass.mean()
    mean = np.average(y, weights=mass)
    intercept = logit(np.clip(mean, 1e-6, 1 - 1e-6)) if rows.binary else mean
    slopes = np.zeros(x.shape[1])
    for penalty in penalties:
        for _ in range(20 if rows.binary else 1):
            weights, target, index = mass, y, intercept + x @ slopes
            if rows.binary:
                fitted = expit(index)
                curvature = np.maximum(fitted * (1 - fitted), 1e-3)
                weights, target = mass * curvature, index + (y - fitted) / curvature
            x_mean, level = weights @ x / weights.sum(), weights @ target / weights.sum()
            root = np.sqrt(weights)
            slopes = lasso_path(
                np.asfortranarray((x - x_mean) * root[:, None]),
                (target - level) * root,
                alphas=np.array([penalty]),
                coef_init=slopes.copy(),
                precompute=False,
                check_input=False,
                tol=1e-3,
                max_iter=5000,
            )[1][:, 0]
            intercept = level - x_mean @ slopes
            if np.std(intercept + x @ slopes - index) < 0.02:
                break
        yield intercept, slopes


def _loss(fit: tuple[Array, Array], rows: Rows) -> float:
    index = fit[0] + rows.x @ fit[1]
    errors = np.logaddexp(0, index) - rows.y * index if rows.binary else (rows.y - index) ** 2
    return float(rows.mass @ errors)
