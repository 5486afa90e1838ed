"""The user's estimator as a learner, judged by what it turns out able to do."""

import inspect
import re
import warnings
from collections.abc import Callable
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
from etereg.nuisance.learners import nested
from etereg.nuisance.learners.base import (
    Learner,
    Model,
    TrainingRows,
    Unsuitable,
    draw_seed,
    has_two_values,
)
from etereg.nuisance.learners.features import Features, candidate_features, overlooked_columns

_REFUSES_WEIGHTS = re.compile(
    r"(unexpected keyword|unexpected argument|not support|n't support).{0,20}sample.weight"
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
        self._config = get_config()  # it belongs to this thread, so workers would not see it
        with collected_warnings():  # of selectors that are tried on frames they will never see
            self._features = candidate_features(columns, covariates, self._estimator)
            self._warning = overlooked_columns(self._features[0], self._estimator)

    def check(self, y: Array, binary: bool, weighted: bool) -> str | None:
        return self._label_problem(y, binary) if _predicts_labels(self._estimator) else None

    def _label_problem(self, y: Array, binary: bool) -> str | None:
        if not binary:
            return f"{self.name} is a classifier, but the target is not binary. Use a regressor"
        if not has_two_values(y):
            return (
                f"{self.name} is a classifier, but the target's missing or censored values were "
                "completed, so it is no longer just 0 and 1. Use a regressor or a built-in learner"
            )
        return None

    def _fit(
        self, rows: TrainingRows, rng: np.random.Generator, other_half: TrainingRows | None
    ) -> Model:
        if self._warning:
            warnings.warn(self._warning, stacklevel=1)
        seed, errors = draw_seed(rng), []
        for features in self._features:
            try:
                return self._model(self._fit_copy(rows, features, seed), features, rows)
            except (MemoryError, Unsuitable):
                raise
            except Exception as error:  # it may need another form of the covariates
                errors.append(error)
        last = errors[-1]
        if str(last) == str(errors[0]) or self._features[0].names is not None:
            raise errors[0]
        raise RuntimeError(f"on an array, {errors[0]!r}; on a data frame, {last!r}") from last

    def _fit_copy(self, rows: TrainingRows, features: Features, seed: int) -> Any:
        def fit(routing: bool, prepare: Callable[[Any], None] | None, **arguments: Any) -> Any:
            estimator = self._template.copy_for(rows, seed)
            features.adapt(estimator)
            config = self._config | {"enable_metadata_routing": routing}
            with config_context(**config), parallel_config(n_jobs=1):
                if prepare is not None:
                    prepare(estimator)
                estimator.fit(features(rows.x), self._target(rows).copy(), **arguments)
            return estimator

        if rows.weights is None:
            return fit(self._config["enable_metadata_routing"], None)
        try:
            return self._fit_weighted(fit, rows.weights.copy())
        except (TypeError, ValueError) as error:
            if _REFUSES_WEIGHTS.search(str(error)):
                raise Unsuitable(
                    f"{self.name} cannot take weights. Use a learner that accepts sample_weight"
                ) from error
            raise

    def _fit_weighted(self, fit: Callable[..., Any], weights: Array) -> Any:
        """By the user's own routing, or else as a plain argument, or else by our routing."""
        if self._config["enable_metadata_routing"]:
            # It stops at once unless the user has said which parts take the weights.
            with suppress(NotImplementedError, TypeError, ValueError):
                return fit(True, None, sample_weight=weights)
        prefix, final = nested.last_step(self._estimator)
        argument = f"{prefix}sample_weight"
        try:
            fitted = fit(False, nested.open_pipelines_to_weights, **{argument: weights})
        except ValueError as error:
            if "enable_metadata_routing" not in str(error):
                raise
            return fit(True, nested.request_weights, sample_weight=weights)
        if _may_swallow_weights(final):
            with suppress(Exception):  # as it must fail, if it reads them
                fit(False, nested.open_pipelines_to_weights, **{argument: object()})
                warnings.warn("it accepts sample_weight, but seems to ignore it.", stacklevel=1)
        return fitted

    def _target(self, rows: TrainingRows) -> Array:
        if rows.binary and _predicts_labels(self._estimator):
            return rows.y.astype(int)
        if hasattr(self._estimator, "predict_proba"):
            return rows.y
        return rows.low + rows.span * rows.y

    def _model(self, estimator: Any, features: Features, rows: TrainingRows) -> Model:
        """Some estimators, such as stacks and searches, show their methods only once fitted."""
        if _predicts_labels(estimator):
            problem = self._label_problem(rows.y, rows.binary)
            if problem:
                raise Unsuitable(problem)
        if rows.binary and hasattr(estimator, "predict_proba"):
            return ScikitModel(estimator, features, True, self._config)
        if _predicts_labels(estimator):
            is_hard_vote = getattr(nested.last_step(estimator)[1], "voting", None) == "hard"
            fix = "Set voting='soft'" if is_hard_vote else "Wrap it in CalibratedClassifierCV"
            raise Unsuitable(f"{self.name} gives no probabilities. {fix}")
        return ScikitModel(estimator, features, False, self._config, rows.low, rows.span)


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


def _may_swallow_weights(estimator: Any) -> bool:
    """Whether only ``**kwargs`` took the weights, in code other than scikit-learn's own."""
    is_scikit = estimator.fit.__module__.startswith("sklearn.")
    return not is_scikit and "sample_weight" not in inspect.signature(estimator.fit).parameters
