"""The user's estimator as a learner, judged by what it turns out able to do."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from joblib import parallel_config
from sklearn import config_context, get_config
from sklearn.base import ClassifierMixin, RegressorMixin, is_classifier, is_regressor
from sklearn.ensemble import BaggingClassifier

from etereg._typing import Array
from etereg.inputs.covariates.matrix import Covariates
from etereg.nuisance.learners.interface import (
    Learner,
    Model,
    TrainingRows,
    Unsuitable,
    draw_seed,
    has_two_values,
)
from etereg.nuisance.learners.scikit_internals import refuses_weights
from etereg.nuisance.learners.user import nested_estimators
from etereg.nuisance.learners.user.input_columns import (
    Features,
    candidate_features,
    overlooked_columns,
)
from etereg.warnings_and_threads import collected_warnings

_PROBES = 200
# Objectives of xgboost and LightGBM whose output is a margin, a label or a rank.
_NO_MEAN = ("binary:logitraw", "binary:hinge", "rank:", "cross_entropy_lambda", "xentlambda")
_OVERSHOOT = 0.5  # least squares on 0 and 1 strays a little outside them, and a margin far
_FROZEN = (
    "it is frozen, so it learns nothing from these data and predicts the same in every arm. For "
    "a score from elsewhere, put its values in a column and use score='given'."
)
_NOT_PROBABILITIES = (
    "its predict_proba gives values outside 0 to 1. If they are margins, the estimates are biased: "
    "use a CalibratedClassifierCV."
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
        with _in_this_thread(self.config):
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
        self._estimator = nested_estimators.unfitted_copy(estimator)
        nested_estimators.limit_threads(self._estimator)
        self._template = nested_estimators.Template(self._estimator)
        self.name = type(nested_estimators.last_step(estimator)[1]).__name__
        self.follows_halves = nested_estimators.has_booster(
            nested_estimators.last_step(self._estimator)[1]
        )
        self._config = get_config()  # it belongs to this thread, so workers would not see it
        with collected_warnings():  # of selectors that are tried on frames they will never see
            self._features = candidate_features(columns, covariates, self._estimator)
            overlooked = overlooked_columns(self._features[0], self._estimator)
        self._warnings = [overlooked] if overlooked else []
        if nested_estimators.is_frozen(self._estimator):
            self._warnings.append(_FROZEN)
        self._has_loose_parts = bool(nested_estimators.loose_parts(self._estimator))

    def check(self, y: Array, binary: bool) -> str | None:
        return label_problem(self.name, y, binary) if _predicts_labels(self._estimator) else None

    @cached_property
    def _takes_weights(self) -> bool:
        return not nested_estimators.doubtful_parts(self._estimator)

    def _fit(
        self, rows: TrainingRows, rng: np.random.Generator, other_half: TrainingRows | None
    ) -> Model:
        if rows.weights is None or not rows.may_resample:
            return self._fit_any_form(rows, rng)
        # The user asked for no weights, so a learner that works without them must work.
        if self._takes_weights:
            with suppress(Exception):  # a fault that is not the weights' will show again
                return self._fit_any_form(rows, rng)
        return self.fit(rows.resampled(rng), rng)

    def _fit_any_form(self, rows: TrainingRows, rng: np.random.Generator) -> Model:
        for text in self._warnings:
            warnings.warn(text, stacklevel=1)
        seed, errors = draw_seed(rng), []
        for features in self._features:
            try:
                return self._model(self._fit_copy(rows, features, seed), features, rows)
            except (MemoryError, Unsuitable):
                raise
            except Exception as error:  # it may need another form of the covariates
                if refuses_weights(error):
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
            with _in_this_thread(config):
                estimator.fit(features(rows.x), self._target(rows).copy(), **arguments)
            return estimator

        user_routes = self._config["enable_metadata_routing"]
        if rows.weights is None:
            return fit(fresh_copy(), user_routes)
        fitted = nested_estimators.fit_with_weights(
            fresh_copy, fit, rows.weights.copy(), user_routes
        )
        if self._has_loose_parts:
            self._check_loose_parts(fresh_copy(), rows, features)
        return fitted

    def _check_loose_parts(self, estimator: Any, rows: TrainingRows, features: Features) -> None:
        # A part on its own lacks the steps before it, so either form may be the one it can read.
        forms = [features] if features.names is None else [features, Features()]
        for part in nested_estimators.loose_parts(estimator):
            y = self._target(rows).copy()
            if any(nested_estimators.ignores_weights(part, form(rows.x), y) for form in forms):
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
        for part in nested_estimators.predicting_parts(estimator):
            _check_objective(part)
        if rows.binary and hasattr(estimator, "predict_proba"):
            model = ScikitModel(estimator, features, True, self._config)
            _check_probabilities(self.name, model(rows.x[:_PROBES]))
            return model
        if _predicts_labels(estimator):
            is_hard_vote = (
                getattr(nested_estimators.last_step(estimator)[1], "voting", None) == "hard"
            )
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


@contextmanager
def _in_this_thread(config: dict[str, Any]) -> Iterator[None]:
    """Dask ignores ``n_jobs=1``, and would make a task of each tree of a forest."""
    with config_context(**config), parallel_config(backend="sequential", n_jobs=1):
        yield


def _check_objective(part: Any) -> None:
    """Refuse what offers ``predict_proba`` or ``predict``, but fills it with something else."""
    name, objective = type(part).__name__, getattr(part, "objective", None)
    if isinstance(objective, str) and objective.startswith(_NO_MEAN):
        raise Unsuitable(
            f"{name} with objective={objective!r} predicts neither a probability nor a mean. "
            "Use the default objective"
        )
    if callable(objective) and any(
        kind.__name__ == "LGBMClassifier" for kind in type(part).__mro__
    ):
        raise Unsuitable(
            f"{name} with your own objective gives margins, not probabilities. "
            "Use the default objective"
        )
    if isinstance(part, BaggingClassifier) and not hasattr(part.estimators_[0], "predict_proba"):
        raise Unsuitable(
            f"{name} counts the votes of {type(part.estimators_[0]).__name__}, which are not "
            "probabilities. Use a CalibratedClassifierCV"
        )


def _check_probabilities(name: str, values: Array) -> None:
    low, high = values.min(), values.max()
    excess = max(-low, high - 1)
    if excess > _OVERSHOOT:
        raise Unsuitable(
            f"the predict_proba of {name} gives values from {low:.3g} to {high:.3g}, which are "
            "not probabilities. Use a regressor or a CalibratedClassifierCV"
        )
    if excess > 1e-6:  # beyond rounding in single precision
        warnings.warn(_NOT_PROBABILITIES, stacklevel=1)


def _predicts_labels(estimator: Any) -> bool:
    """Tags are missing from many classifiers, so their methods and attributes count too."""
    final = nested_estimators.last_step(estimator)[1]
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
    if any(_predicts_labels(part) for part in nested_estimators.parts(estimator)):
        return True
    return not isinstance(nested_estimators.last_step(estimator)[1], RegressorMixin)


def _gives_only_labels(model: Model, x: Array) -> bool:
    """Judged between the training rows, since on them an exact fit would give 0 and 1 too."""
    return bool(np.isin(model((x + x[::-1])[:_PROBES] / 2), (0, 1)).all())
