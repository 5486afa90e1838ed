"""A statsmodels family as a learner."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from etereg._typing import Array
from etereg.nuisance.glm.whitening import Whitener
from etereg.nuisance.learners.interface import Learner, Model, TrainingRows, has_two_values


@dataclass(frozen=True)
class FamilyModel:
    """A GLM that was fitted to ``low + span * y``."""

    whitener: Whitener
    coefs: Array
    link: Any
    low: float = 0.0
    span: float = 1.0

    def __call__(self, x: Array) -> Array:
        means = self.link.inverse(self.whitener.models(self.coefs[None], False)(x)[0])
        return (means - self.low) / self.span


class Family(Learner):
    """A statsmodels GLM with the given family and link.

    Only the Binomial family sees a variable with two values as 0 and 1. Under another link, that
    would be another model.
    """

    parametric = True

    def __init__(self, family: Any) -> None:
        self._family = family
        self.kind = type(family).__name__
        self.name = f"glm ({self.kind}, {type(family.link).__name__.lower()} link)"

    def check(self, y: Array, binary: bool) -> str | None:
        if self.kind == "Binomial":
            if binary or (y.min() >= 0 and y.max() <= 1):
                return None
            return "the Binomial family needs values between 0 and 1. Choose another family"
        if self.kind in ("Gamma", "InverseGaussian") and y.min() <= 0:
            return f"the {self.kind} family needs positive values. Choose another family"
        if self.kind != "Gaussian" and y.min() < 0:
            return f"the {self.kind} family cannot fit negative values. Choose another family"
        return None

    def _fit(
        self, rows: TrainingRows, rng: np.random.Generator, other_half: TrainingRows | None
    ) -> Model:
        from statsmodels.genmod.generalized_linear_model import GLM

        whitener, link = Whitener.of(rows.x), self._family.link
        low, span = (0.0, 1.0) if self.kind == "Binomial" else (rows.low, rows.span)
        x, y = whitener.apply(rows.x), low + span * rows.y
        model = GLM(y, x, self._family, var_weights=rows.weights)
        if rows.binary and not has_two_values(y):
            # statsmodels starts from each row's own value and watches the deviance. Neither
            # means anything for a completed value outside [0, 1].
            start = np.append(link(rows.mean), np.zeros(whitener.width - 1))
            coefs = model.fit(start, tol_criterion="params").params
        else:
            coefs = model.fit().params
        return FamilyModel(whitener, coefs, link, low, span)
