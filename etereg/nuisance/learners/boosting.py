"""Gradient boosting that starts from the GLM's fit and stops early."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, logit

from etereg._typing import Array
from etereg.nuisance.glm.newton import leaves_unit_interval
from etereg.nuisance.learners.interface import Learner, Model, TrainingRows, draw_seed
from etereg.nuisance.learners.linear import FencedGLM, Linear
from etereg.nuisance.learners.outliers import Ranks
from etereg.thresholds import BOOSTING_ROWS_PER_TERM


@dataclass(frozen=True)
class _Boosted:
    start: Linear | float  # on the link scale
    booster: Any
    x_scaler: Ranks
    unit: float  # of the trees' output
    binary: bool

    def __call__(self, x: Array) -> Array:
        index = _start(self.start, x)
        if self.booster is not None:
            trees = self.booster.inplace_predict(
                self.x_scaler(x), predict_type="margin", base_margin=np.zeros(len(x))
            )
            index = index + self.unit * trees.astype(float)
        return expit(index) if self.binary else index


@dataclass(frozen=True)
class _Mean:
    models: list[Model]

    def __call__(self, x: Array) -> Array:
        return np.mean([model(x) for model in self.models], axis=0)


@dataclass(frozen=True)
class Boosting(Learner):
    """xgboost on what the GLM leaves over.

    Trees alone underfit smooth trends, and the bias correction cannot remove underfitting.
    """

    depth: int = 3
    rate: float = 0.15
    rounds: int = 500
    patience: int = 10
    leaf: float = 5.0
    subsample: float = 0.8
    from_glm: bool = True

    name = "xgboost"
    averages_well = True

    def _fit(
        self, rows: TrainingRows, rng: np.random.Generator, other_half: TrainingRows | None
    ) -> Model:
        if other_half is None:
            side = rows.split(2, rng) == 0
            return _Mean(self.fit_pair(rows.take(side), rows.take(~side), rng))
        import xgboost

        start: Linear | float
        if self.from_glm and len(rows.y) >= BOOSTING_ROWS_PER_TERM * (rows.x.shape[1] + 1):
            start = FencedGLM()._fit(rows, rng, None)
        else:  # the GLM would fit the noise, and leave the trees nothing to see
            start = float(logit(rows.mean)) if rows.binary else rows.mean
        x_scaler = Ranks.of(rows.x)
        unit = 1.0 if rows.binary else float(rows.y.std())

        def matrix(part: TrainingRows) -> Any:
            index = _start(start, part.x)
            label, margin = (part.y, index) if rows.binary else ((part.y - index) / unit, 0 * index)
            return xgboost.DMatrix(
                x_scaler(part.x), label, weight=part.weights, base_margin=margin, nthread=1
            )

        train, test = matrix(rows), matrix(other_half)
        curvature = rows.mean * (1 - rows.mean) if rows.binary else 1.0
        settings = {
            "objective": "binary:logistic" if rows.binary else "reg:squarederror",
            "max_depth": self.depth,
            "eta": self.rate,
            "min_child_weight": self.leaf * curvature,
            "subsample": self.subsample,
            "max_bin": 64,
            "base_score": 0.5,
            "nthread": 1,
            "seed": draw_seed(rng),
        }
        booster = xgboost.Booster(settings, [train, test])
        losses = [_loss(test.get_base_margin(), test.get_label(), other_half)]
        label, best = test.get_label(), 0
        completed = rows.binary and leaves_unit_interval(rows.y)
        objective = partial(_logistic_derivatives, rows) if completed else None
        for done in range(self.rounds):
            booster.update(train, done, objective)
            margin = booster.predict(test, output_margin=True, validate_features=False)
            losses.append(_loss(margin, label, other_half))
            best = done + 1 if losses[-1] < losses[best] else best
            if done + 1 - best >= self.patience:
                break
        return _Boosted(start, booster[:best] if best else None, x_scaler, unit, rows.binary)


def _start(start: Linear | float, x: Array) -> Array:
    return start.index(x) if isinstance(start, Linear) else np.full(len(x), start)


def _logistic_derivatives(rows: TrainingRows, margin: Array, matrix: Any) -> tuple[Array, Array]:
    """As xgboost's own logistic loss, which refuses labels outside [0, 1]."""
    fitted = expit(margin)
    return rows.mass * (fitted - rows.y), rows.mass * np.maximum(fitted * (1 - fitted), 1e-6)


def _loss(margin: Array, label: Array, rows: TrainingRows) -> float:
    """Squared error, also for probabilities: it is the error that the estimator feels."""
    errors = (label - (expit(margin) if rows.binary else margin)) ** 2
    return float(errors.sum() if rows.weights is None else rows.weights @ errors)
