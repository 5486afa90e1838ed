"""Get the weights to every part of a user's estimator that predicts."""

import inspect
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from sklearn import config_context
from sklearn.base import is_classifier
from sklearn.feature_selection import RFECV
from sklearn.metrics import get_scorer
from sklearn.pipeline import Pipeline

from etereg._typing import Array
from etereg.nuisance.learners.user.nested_estimators import last_step, parts

_REFUSAL = re.compile(
    r"(unexpected keyword|unexpected argument|not support|n't support).{0,20}sample.weight"
)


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
        if "enable_metadata_routing" not in str(error):
            raise
    return fit(_with_requests(fresh_copy()), routing=True, sample_weight=weights)


def is_refusal(error: Exception) -> bool:
    """Whether an error says that some part takes no weights."""
    return isinstance(error, TypeError | ValueError) and bool(_REFUSAL.search(str(error)))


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
