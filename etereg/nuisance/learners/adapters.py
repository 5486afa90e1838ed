"""The user's scikit-learn estimators and statsmodels families as learners."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.exceptions import EteError
from etereg.nuisance.glm.algebra import Whitener
from etereg.nuisance.learners.base import Learner, Model, TrainingRows, draw_seed


@dataclass(frozen=True)
class ScikitModel:
    estimator: Any
    columns: list[str] | None
    classifier: bool

    def __call__(self, x: Array) -> Array:
        features = _features(x, self.columns)
        if self.classifier:
            return np.asarray(self.estimator.predict_proba(features), dtype=float)[:, 1]
        return np.asarray(self.estimator.predict(features), dtype=float).reshape(len(x))


class Scikit(Learner):
    """Any estimator or pipeline. Each fit works on a clone with its own seed and one thread."""

    def __init__(self, estimator: Any, columns: list[str]) -> None:
        from sklearn.base import clone, is_classifier
        from sklearn.compose import ColumnTransformer

        try:
            self._estimator = clone(estimator)
        except (TypeError, RuntimeError) as error:
            raise EteError(f"The learner cannot be cloned by scikit-learn: {error}") from error
        self.name = type(_final(estimator)[1]).__name__
        self._classifier = is_classifier(estimator)
        settings = self._estimator.get_params()
        self._seeds = [k for k, v in settings.items() if _is(k, "random_state") and v is None]
        # xgboost reads None as all cores, scikit-learn as one.
        threaded = type(_final(estimator)[1]).__module__.startswith(("xgboost", "lightgbm"))
        jobs = [k for k, v in settings.items() if _is(k, "n_jobs") and (threaded or v is not None)]
        self._estimator.set_params(**dict.fromkeys(jobs, 1))
        by_name = any(isinstance(value, ColumnTransformer) for value in settings.values())
        self._columns = columns if by_name else None

    def check(self, y: Array, binary: bool, weighted: bool) -> str | None:
        from sklearn.utils.validation import has_fit_parameter

        if self._classifier and not binary:
            return f"{self.name} is a classifier, but the target is not binary. Use a regressor"
        if self._classifier and not hasattr(self._estimator, "predict_proba"):
            return f"{self.name} gives no probabilities. Wrap it in CalibratedClassifierCV"
        final = _final(self._estimator)[1]
        if weighted and not has_fit_parameter(getattr(final, "estimator", final), "sample_weight"):
            if has_fit_parameter(final, "sample_weight"):
                return None
            return f"{self.name} cannot take weights. Use a learner that accepts sample_weight"
        return None

    def _fit(
        self, rows: TrainingRows, rng: np.random.Generator, other_half: TrainingRows | None
    ) -> Model:
        from sklearn.base import clone

        estimator = clone(self._estimator)
        if self._seeds:
            estimator.set_params(**{key: draw_seed(rng) for key in self._seeds})
        key = _final(estimator)[0] + "sample_weight"
        extra = {} if rows.weights is None else {key: rows.weights}
        y = rows.y.astype(int) if self._classifier else rows.y
        estimator.fit(_features(rows.x, self._columns), y, **extra)
        return ScikitModel(estimator, self._columns, self._classifier)


@dataclass(frozen=True)
class FamilyModel:
    whitener: Whitener
    coefs: Array
    link: Any

    def __call__(self, x: Array) -> Array:
        return self.link.inverse(self.whitener.models(self.coefs[None], False)(x)[0])


class Family(Learner):
    """A statsmodels GLM with the given family and link."""

    parametric = True

    def __init__(self, family: Any) -> None:
        self._family = family
        self.kind = type(family).__name__
        self.name = f"glm ({self.kind}, {type(family.link).__name__.lower()} link)"

    def check(self, y: Array, binary: bool, weighted: bool) -> str | None:
        if self.kind == "Binomial" and (y.min() < 0 or y.max() > 1):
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

        whitener = Whitener.of(rows.x)
        model = GLM(rows.y, whitener.apply(rows.x), self._family, var_weights=rows.weights)
        return FamilyModel(whitener, model.fit().params, self._family.link)


def _final(estimator: Any) -> tuple[str, Any]:
    """The last step of a pipeline, and the prefix that sends fit arguments to it."""
    prefix = ""
    while hasattr(estimator, "steps"):
        name, estimator = estimator.steps[-1]
        prefix += f"{name}__"
    return prefix, estimator


def _is(key: str, setting: str) -> bool:
    return key.rpartition("__")[2] == setting


def _features(x: Array, columns: list[str] | None) -> Any:
    """A private copy, because an estimator may scale its input in place."""
    return np.array(x) if columns is None else pd.DataFrame(x, columns=columns, copy=True)
