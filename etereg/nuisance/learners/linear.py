"""The GLM as a learner, for halves and ensembles. Whole splits take the all-folds path."""

from dataclasses import dataclass

import numpy as np

from etereg._typing import Array
from etereg.nuisance.glm.algebra import LinearModels, Whitener
from etereg.nuisance.glm.allfolds import Folded, fit_folds
from etereg.nuisance.glm.weighted import fit_weighted
from etereg.nuisance.learners.base import Learner, Model, Rows


@dataclass(frozen=True)
class Linear:
    """A single linear or logistic model."""

    models: LinearModels

    def __call__(self, x: Array) -> Array:
        return self.models(x)[0]

    def index(self, x: Array) -> Array:
        return self.models.intercepts[0] + x @ self.models.slopes[0]


class GLM(Learner):
    """Logistic regression for a binary target, least squares otherwise."""

    name = "glm"
    parametric = True

    def _fit(self, rows: Rows, rng: np.random.Generator, other_half: Rows | None) -> Linear:
        whitener = Whitener.of(rows.x)
        coefs = fit_weighted(whitener.apply(rows.x), rows.y, rows.mass[None], rows.binary)
        return Linear(whitener.models(coefs, rows.binary))

    def fit_validated(
        self, rows: Rows, rng: np.random.Generator, other_half: Rows | None, fold: Array
    ) -> tuple[Model, Array]:
        whitener, order = Whitener.of(rows.x), np.argsort(fold, kind="stable")
        ordered = rows.take(order)
        data = Folded(whitener.apply(ordered.x), ordered.weights, fold[order], fold.max() + 1)
        models = whitener.models(fit_folds(data, ordered.y, rows.binary), rows.binary)
        return self.fit(rows, rng), models(rows.x)[fold, np.arange(len(fold))]
