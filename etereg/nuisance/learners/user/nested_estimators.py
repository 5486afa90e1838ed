"""Reach every part of a user's estimator, to give it its seed, its folds and its weights.

The functions change the estimator in place, so they are given a private copy.
"""

import copy
import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pickle import PickleError
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.compose import ColumnTransformer
from sklearn.feature_selection import RFECV
from sklearn.metrics import get_scorer
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object

from etereg._typing import Array
from etereg.exceptions import EteError
from etereg.nuisance.learners.interface import TrainingRows, draw_seed
from etereg.nuisance.learners.scikit_internals import asks_for_routing

_FROZEN = "FrozenEstimator"  # by name, since older scikit-learn lacks it
# Of a search, a stack, a vote or a bag, and other wrappers. The first that exists predicts.
_FITTED_PARTS = ("best_estimator_", "final_estimator_", "estimators_", "estimator_", "regressor_")
_SEEDS = ("random_state", "random_seed", "seed")
_THREADS = ("n_jobs", "nthread", "n_threads", "num_threads", "thread_count")


def unfitted_copy(estimator: Any) -> Any:
    """scikit-learn's clone, or a plain copy of an object that does not follow its conventions."""
    # Cloning lists the settings, at which xgboost draws from the user's RandomState.
    with suppress(copy.Error, PickleError, RuntimeError, TypeError):  # a fit may not be copyable
        estimator = copy.deepcopy(estimator)
    try:
        return copy.deepcopy(clone(estimator))  # a frozen estimator's clone is the user's own
    except (AttributeError, RuntimeError, TypeError) as error:
        problem = f"The learner cannot be cloned by scikit-learn: {error}"
    if any(name.endswith("_") for name in getattr(estimator, "__dict__", ())):
        raise EteError(f"{problem} A copy would keep what it has learned, so pass an unfitted one.")
    try:
        return copy.deepcopy(estimator)
    except TypeError:
        raise EteError(problem) from None


def parts(value: Any, seen: set[int] | None = None) -> Iterator[Any]:
    """Every estimator and splitter in ``value``, itself included."""
    seen = set() if seen is None else seen
    if id(value) in seen or isinstance(value, type | str | bytes):
        return
    if isinstance(value, Mapping):
        inner = list(value.values())
    elif isinstance(value, list | tuple):
        inner = list(value)
    elif hasattr(value, "fit") or hasattr(value, "get_n_splits"):
        seen.add(id(value))
        yield value
        inner = list(_settings(value).values())
    else:
        return
    for item in inner:
        yield from parts(item, seen)


def predicting_parts(fitted: Any) -> Iterator[Any]:
    """The fitted parts whose output becomes the prediction, without being calibrated or stacked."""
    final = last_step(fitted)[1]
    yield final
    for name in _FITTED_PARTS:
        inner = getattr(final, name, None)
        if inner is not None:
            for part in inner if isinstance(inner, list) else [inner]:
                yield from predicting_parts(part)
            return


def column_transformers(estimator: Any) -> list[Any]:
    return [part for part in parts(estimator) if isinstance(part, ColumnTransformer)]


def is_frozen(estimator: Any) -> bool:
    """Whether the step that predicts keeps an earlier fit, whatever it is trained on."""
    return type(last_step(estimator)[1]).__name__ == _FROZEN


def has_booster(estimator: Any) -> bool:
    modules = [kind.__module__ for part in parts(estimator) for kind in type(part).__mro__]
    return any(module.startswith(("xgboost.", "lightgbm.")) for module in modules)


def listed_names(estimator: Any) -> set[str]:
    """Text in the settings that may name columns, as in ``categorical_features=["site"]``."""
    settings = [value for part in parts(estimator) for value in _settings(part).values()]
    lists = [value for value in settings if isinstance(value, list | tuple | Mapping)]
    return {item for found in lists for item in found if isinstance(item, str)}


def last_step(estimator: Any) -> tuple[str, Any]:
    """The prefix that sends fit arguments to the last step of a pipeline, and that step."""
    prefix = ""
    while _is_pipeline(estimator):
        name, estimator = estimator.steps[-1]
        prefix += f"{name}__"
    return prefix, estimator


class Template:
    """Makes copies of an estimator that are ready to fit.

    It is inspected only once, because listing a booster's settings takes milliseconds.
    """

    def __init__(self, estimator: Any) -> None:
        self._estimator = estimator
        self._unseeded = []
        for part in parts(estimator):
            seeds = {name: value for name, value in _settings(part).items() if name in _SEEDS}
            if seeds and all(value is None for value in seeds.values()):
                self._unseeded.append((part, min(seeds, key=_SEEDS.index)))
        splitter = _settings(last_step(estimator)[1]).get("cv")
        self._needs_groups = bool(get_routing_for_object(splitter).consumes("split", ["groups"]))

    def copy_for(self, rows: TrainingRows, seed: int) -> Any:
        """With a seed for each part that has none, and the clusters for a ``GroupKFold``."""
        estimator, unseeded = copy.deepcopy((self._estimator, self._unseeded))
        rng = np.random.default_rng(seed)
        for part, name in unseeded:
            _set(part, name, draw_seed(rng))
        if self._needs_groups:
            final = last_step(estimator)[1]
            _set(final, "cv", list(final.cv.split(rows.x, rows.y, rows.units)))
        return estimator


def limit_threads(estimator: Any) -> None:
    """The boosting libraries read None as all cores. scikit-learn reads it as one."""
    for part in parts(estimator):
        is_scikit = getattr(part.__init__, "__module__", "").startswith("sklearn.")
        for name, value in _settings(part).items():
            if name in _THREADS and not (is_scikit and value is None):
                _set(part, name, 1)


def _is_pipeline(estimator: Any) -> bool:
    """Any class may chain named estimators, but ``steps`` may also be a mere hyperparameter."""
    if type(estimator).__name__ == _FROZEN:  # it shows the steps that it wraps, but fits none
        return False
    match getattr(estimator, "steps", None):
        case [*_, (str(), final)]:
            return hasattr(final, "fit")
    return False


def _settings(part: Any) -> dict[str, Any]:
    if not hasattr(part, "get_params"):
        return getattr(part, "__dict__", {})
    try:
        return part.get_params(deep=False)
    except TypeError:  # a user's own get_params may take no arguments
        return part.get_params()


def _set(part: Any, name: str, value: Any) -> None:
    if hasattr(part, "set_params"):
        part.set_params(**{name: value})
    else:
        setattr(part, name, value)


class WeightedPipeline(Pipeline):
    """A pipeline that takes ``sample_weight`` as any estimator does, for its last step."""

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, **params: Any) -> Any:
        if sample_weight is not None:
            params[f"{self.steps[-1][0]}__sample_weight"] = sample_weight
        return super().fit(X, y, **params)


def fit_with_weights(
    fresh_copy: Callable[[], Any], fit: Callable[..., Any], weights: Array, user_routes: bool
) -> Any:
    """By the user's own metadata routing, or else as a plain argument, or else by our routing.

    ``fit(estimator, routing, **arguments)`` fits the estimator and returns it.
    """
    if user_routes:
        # It stops at once unless the user has said which parts take the weights.
        with suppress(NotImplementedError, TypeError, ValueError):
            return fit(fresh_copy(), routing=True, sample_weight=weights)
    estimator = _with_open_pipelines(fresh_copy())
    prefix, _ = last_step(estimator)
    try:
        return fit(estimator, routing=False, **{f"{prefix}sample_weight": weights})
    except ValueError as error:
        if not asks_for_routing(error):
            raise
    return fit(_with_requests(fresh_copy()), routing=True, sample_weight=weights)


def doubtful_parts(estimator: Any) -> list[Any]:
    """The parts that predict and do not name ``sample_weight``, but for scikit-learn's wrappers."""
    found = []
    for part in parts(estimator):
        if hasattr(part, "predict") or hasattr(part, "predict_proba"):
            is_scikit = getattr(part.fit, "__module__", "").startswith("sklearn.")
            passes_on = is_scikit and _takes_anything(part)
            if not passes_on and "sample_weight" not in inspect.signature(part.fit).parameters:
                found.append(part)
    return found


def loose_parts(estimator: Any) -> list[Any]:
    """Those that would take the weights only as ``**kwargs``."""
    return [part for part in doubtful_parts(estimator) if _takes_anything(part)]


def ignores_weights(part: Any, x: Any, y: Array) -> bool:
    """Whatever reads its weights must fail on ones that are not numbers."""
    try:
        part.fit(x, y, sample_weight=object())
    except Exception:
        return False
    return True


def _takes_anything(part: Any) -> bool:
    taken = inspect.signature(part.fit).parameters.values()
    return any(each.kind is each.VAR_KEYWORD for each in taken)


def _with_open_pipelines(estimator: Any) -> Any:
    """Without metadata routing, a search, vote or stack cannot send weights into a pipeline."""
    for part in parts(estimator):
        if type(part) is Pipeline:
            part.__class__ = WeightedPipeline
    return estimator


def _with_requests(estimator: Any) -> Any:
    """With metadata routing, ask for the weights in every part that predicts."""
    with config_context(enable_metadata_routing=True):
        for part in parts(estimator):
            for method in ("set_fit_request", "set_score_request"):
                with suppress(AttributeError, TypeError):  # it takes no weights there
                    getattr(part, method)(sample_weight=hasattr(part, "predict"))
            _weight_scorer(part)
    return estimator


def _weight_scorer(part: Any) -> None:
    """A scorer that does not ask for the weights would stop the fit."""
    scoring = getattr(part, "scoring", None)
    if scoring is None and isinstance(part, RFECV):  # it does not use its estimator's own score
        scoring = "accuracy" if is_classifier(part) else "r2"
    scorer: Any = get_scorer(scoring) if isinstance(scoring, str) else scoring
    if hasattr(scorer, "set_score_request"):
        part.scoring = scorer.set_score_request(sample_weight=True)
