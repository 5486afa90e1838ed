"""The GLM as a learner, for halves and ensembles. Whole splits take the all-folds path."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from etereg._typing import Array
from etereg.nuisance.glm.all_folds import Folded, fit_folds
from etereg.nuisance.glm.newton import fit_weighted
from etereg.nuisance.glm.whitening import LinearModels, Whitener
from etereg.nuisance.learners.interface import Learner, Model, TrainingRows, is_trivial
from etereg.nuisance.learners.outliers import Fences


@dataclass(frozen=True)
class Linear:
    """A single linear or logistic model."""

    models: LinearModels
    fences: Fences | None = None

    def __call__(self, x: Array) -> Array:
        index = self.index(x)
        return expit(index) if self.models.logistic else index

    def index(self, x: Array) -> Array:
        inside = x if self.fences is None else self.fences(x)
        return self.models.intercepts[0] + inside @ self.models.slopes[0]


class GLM(Learner):
    """Logistic regression for a binary target, least squares otherwise."""

    name = "glm"
    parametric = True
    averages_well = True

    def _fit(
        self, rows: TrainingRows, rng: np.random.Generator, other_half: TrainingRows | None
    ) -> Linear:
        whitener = Whitener.of(rows.x)
        coefs = fit_weighted(whitener.apply(rows.x), rows.y, rows.mass[None], rows.binary)
        return Linear(whitener.models(coefs, rows.binary))

    def fit_validated(
        self,
        rows: TrainingRows,
        rng: np.random.Generator,
        other_half: TrainingRows | None,
        fold: Array,
    ) -> tuple[Model, Array]:
        if is_trivial(rows):
            return super().fit_validated(rows, rng, other_half, fold)
        whitener, order = Whitener.of(rows.x), np.argsort(fold, kind="stable")
        ordered = rows.take(order)
        data = Folded(whitener.apply(ordered.x), ordered.weights, fold[order], fold.max() + 1)
        models = whitener.models(fit_folds(data, ordered.y, rows.binary), rows.binary)
        return self.fit(rows, rng), models(rows.x)[fold, np.arange(len(fold))]


class FencedGLM(GLM):
    """The GLM that works beside trees: one extreme value neither flattens nor derails it."""

    def _fit(
        self, rows: TrainingRows, rng: np.random.Generator, other_half: TrainingRows | None
    ) -> Linear:
        fences = Fences.of(rows.x)
        plain = super()._fit(replace(rows, x=fences(rows.x)), rng, other_half)
        return replace(plain, fences=fences)

    def fit_validated(
        self,
        rows: TrainingRows,
        rng: np.random.Generator,
        other_half: TrainingRows | None,
        fold: Array,
    ) -> tuple[Model, Array]:
        fences = Fences.of(rows.x)
        model, held_out = GLM().fit_validated(
            replace(rows, x=fences(rows.x)), rng, other_half, fold
        )
        return replace(model, fences=fences) if isinstance(model, Linear) else model, held_out
