"""The user's estimator as a learner, judged by what it turns out able to do."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from joblib import parallel_config
from sklearn import config_context, get_config
from sklearn.base import ClassifierMixin, RegressorMixin, is_classifier, is_regressor

from etereg._typing import Array
from etereg.design.covariates import Covariates
from etereg.isolation import collected_warnings
from etereg.nuisance.learners import nested, weights
from etereg.nuisance.learners.base import (
    Learner,
    Model,
    TrainingRows,
    Unsuitable,
    draw_seed,
    has_two_values,
)
from etereg.nuisance.learners.features import Features, candidate_features, overlooked_columns

_PROBES = 200
_FROZEN = (
    "it is frozen, so it learns nothing from these data and predicts the same in every arm. For "
    "a score from elsewhere, put its values in a column and use score='given'."
)
_ONLY_LABELS = (
    "it predicts labels, where probabilities are needed, and this can bias the estimates. Use a "
    "classifier with predict_proba, or a regressor."
)


@dataclass(frozen=True)
class ScikitModel:
    """A fitted estimator. One that gives no probabilities was fitted to ``low + span * y``."""

    estimator: Any
    features: Features
    gives_probabilities: bool
    config: dict[str, Any] = field(default_factory=dict)
    low: float = 0.0
    span: float = 1.0

    def __call__(self, x: Array) -> Array:
        with config_context(**self.config):
            if not self.gives_probabilities:
                means = np.asarray(self.estimator.predict(self.features(x)), dtype=float)
                return (means.reshape(len(x)) - self.low) / self.span
            chances = np.asarray(self.estimator.predict_proba(self.features(x)), dtype=float)
        by_class = chances.reshape(len(x), -1)
        classes = _classes(self.estimator)
        return by_class[:, np.argmax(classes) if len(classes) == by_class.shape[1] else -1]


class Scikit(Learner):
    """Any estimator or pipeline. Each fit works on a clone with its own seeds and one thread."""

    def __init__(
        self, estimator: Any, columns: list[str], covariates: Covariates | None = None
    ) -> None:
        self._estimator = nested.unfitted_copy(estimator)
        nested.limit_threads(self._estimator)
        self._template = nested.Template(self._estimator)
        self.name = type(nested.last_step(estimator)[1]).__name__
        self.follows_halves = nested.has_booster(nested.last_step(estimator)[1])
        self._config = get_config()  # it belongs to this thread, so workers would not see it
        with collected_warnings():  # of selectors that are tried on frames they will never see
            self._features = candidate_features(columns, covariates, self._estimator)
            overlooked = overlooked_columns(self._features[0], self._estimator)
        self._warnings = [overlooked] if overlooked else []
        if nested.is_frozen(self._estimator):
            self._warnings.append(_FROZEN)
        self._has_loose_parts = bool(weights.loose_parts(self._estimator))

    def check(self, y: Array, binary: bool) -> str | None:
        return label_problem(self.name, y, binary) if _predicts_labels(self._estimator) else None

    def _fit(
        self, rows: TrainingRows, rng: np.random.Generator, other_half: TrainingRows | None
    ) -> Model:
        for text in self._warnings:
            warnings.warn(text, stacklevel=1)
        seed, errors = draw_seed(rng), []
        for features in self._features:
            try:
                return self._model(self._fit_copy(rows, features, seed), features, rows)
            except (MemoryError, Unsuitable):
                raise
            except Exception as error:  # it may need another form of the covariates
                if weights.is_refusal(error):
                    raise Unsuitable(
                        f"{self.name} cannot take weights. Use a learner that accepts sample_weight"
                    ) from error
                errors.append(error)
        first, *others = errors
        form_matters = others and str(first) not in map(str, others)
        if form_matters and self._features[0].names is None:
            last = others[-1]
            raise RuntimeError(f"on an array, {first!r}; on a data frame, {last!r}") from last
        raise first

    def _fit_copy(self, rows: TrainingRows, features: Features, seed: int) -> Any:
        def fresh_copy() -> Any:
            estimator = self._template.copy_for(rows, seed)
            features.adapt(estimator)
            return estimator

        def fit(estimator: Any, routing: bool, **arguments: Any) -> Any:
            config = self._config | {"enable_metadata_routing": routing}
            with config_context(**config), parallel_config(n_jobs=1):
                estimator.fit(features(rows.x), self._target(rows).copy(), **arguments)
            return estimator

        user_routes = self._config["enable_metadata_routing"]
        if rows.weights is None:
            return fit(fresh_copy(), user_routes)
        fitted = weights.fit_with_weights(fresh_copy, fit, rows.weights.copy(), user_routes)
        if self._has_loose_parts:
            self._check_loose_parts(fresh_copy(), rows, features)
        return fitted

    def _check_loose_parts(self, estimator: Any, rows: TrainingRows, features: Features) -> None:
        # A part on its own lacks the steps before it, so either form may be the one it can read.
        forms = [features] if features.names is None else [features, Features()]
        for part in weights.loose_parts(estimator):
            y = self._target(rows).copy()
            if any(weights.ignores_weights(part, form(rows.x), y) for form in forms):
                text = f"{type(part).__name__} accepts sample_weight, but seems to ignore it."
                warnings.warn(text, stacklevel=1)

    def _target(self, rows: TrainingRows) -> Array:
        if rows.binary and _predicts_labels(self._estimator):
            return rows.y.astype(int)
        if hasattr(self._estimator, "predict_proba"):
            return rows.y
        return rows.low + rows.span * rows.y

    def _model(self, estimator: Any, features: Features, rows: TrainingRows) -> Model:
        """Some estimators, such as stacks and searches, show their methods only once fitted."""
        if _predicts_labels(estimator):
            problem = label_problem(self.name, rows.y, rows.binary)
            if problem:
                raise Unsuitable(problem)
        if rows.binary and hasattr(estimator, "predict_proba"):
            return ScikitModel(estimator, features, True, self._config)
        if _predicts_labels(estimator):
            is_hard_vote = getattr(nested.last_step(estimator)[1], "voting", None) == "hard"
            fix = "voting='soft'" if is_hard_vote else "a CalibratedClassifierCV"
            raise Unsuitable(f"{self.name} gives no probabilities. Use {fix}")
        model = ScikitModel(estimator, features, False, self._config, rows.low, rows.span)
        if rows.binary and _may_be_a_classifier(estimator) and _gives_only_labels(model, rows.x):
            warnings.warn(_ONLY_LABELS, stacklevel=1)
        return model


def label_problem(name: str, y: Array, binary: bool) -> str | None:
    """Why a classifier cannot fit such a target, if it cannot."""
    if not binary:
        return f"{name} is a classifier, but the target is not binary. Use a regressor"
    if not has_two_values(y):
        return (
            f"{name} is a classifier, but the target's missing or censored values were "
            "completed, so it is no longer just 0 and 1. Use a regressor or a built-in learner"
        )
    return None


def _predicts_labels(estimator: Any) -> bool:
    """Tags are missing from many classifiers, so their methods and attributes count too."""
    final = nested.last_step(estimator)[1]
    if len(_classes(final)) or isinstance(final, ClassifierMixin):
        return True
    with suppress(AttributeError):  # scikit-learn raises it for an object without tags
        if is_classifier(final) or is_regressor(final):
            return is_classifier(final)
    return hasattr(final, "predict_proba") and not isinstance(final, RegressorMixin)


def _classes(estimator: Any) -> Any:
    classes = getattr(estimator, "classes_", None)
    return () if classes is None else classes


def _may_be_a_classifier(estimator: Any) -> bool:
    """True unless it is a regressor through and through, such as a tree with pure leaves."""
    if any(_predicts_labels(part) for part in nested.parts(estimator)):
        return True
    return not isinstance(nested.last_step(estimator)[1], RegressorMixin)


def _gives_only_labels(model: Model, x: Array) -> bool:
    """Judged between the training rows, since on them an exact fit would give 0 and 1 too."""
    return bool(np.isin(model((x + x[::-1])[:_PROBES] / 2), (0, 1)).all())
