"""From the ``learner=`` option to a learner for each target."""

from collections.abc import Callable, Mapping
from typing import Any

from etereg.exceptions import EteError, check_choice
from etereg.inputs.covariates.matrix import Covariates
from etereg.nuisance.learners.boosting import Boosting
from etereg.nuisance.learners.ensemble import Ensemble
from etereg.nuisance.learners.forest import Forest
from etereg.nuisance.learners.interface import Learner
from etereg.nuisance.learners.lasso import Lasso
from etereg.nuisance.learners.linear import GLM, FencedGLM
from etereg.nuisance.learners.user.statsmodels_family import Family

ROLES = ("propensity", "pv", "outcome")

_NAMED: dict[str, Callable[[], Learner]] = {
    "glm": GLM,
    "lasso": Lasso,
    "forest": Forest,
    "xgboost": Boosting,
    "ensemble": lambda: Ensemble([FencedGLM(), Forest()]),
}
_OTHERS = ", a scikit-learn estimator, a statsmodels family, a list of these, or a dict"


def choose_learners(
    option: Any,
    binary: Mapping[str, list[bool]],
    columns: list[str],
    covariates: Covariates | None = None,
) -> dict[str, list[Learner]]:
    """One learner per target; ``binary`` tells, by role, which targets are binary.

    With the ``covariates`` behind the first ``columns``, a pipeline can select their factors.
    """
    made: dict[Any, Learner] = {}

    def make(choice: Any) -> Learner:
        # Equal choices give one object, which is how a shared nuisance is recognised.
        key = choice if isinstance(choice, str) else id(choice)
        if key not in made:
            made[key] = _make(choice, columns, covariates)
        return made[key]

    if isinstance(option, Mapping):
        for role in option:
            check_choice("key of learner", role, ROLES)
        return {role: [make(option.get(role, "glm"))] * len(binary[role]) for role in ROLES}
    learner = make(option)
    if isinstance(learner, Family):
        # A family given alone serves the targets of its kind, if there are any.
        kind = learner.kind == "Binomial"
        if any(kind in binary[role] for role in ROLES):
            return {r: [learner if b == kind else make("glm") for b in binary[r]] for r in ROLES}
        return choose_learners({"pv": option, "outcome": option}, binary, columns, covariates)
    return {role: [learner] * len(binary[role]) for role in ROLES}


def _make(choice: Any, columns: list[str], covariates: Covariates | None) -> Learner:
    if isinstance(choice, Learner):
        return choice
    if isinstance(choice, type):
        raise EteError(f"Pass an instance as the learner: {choice.__name__}(), with brackets.")
    if isinstance(choice, list | tuple) and choice:
        return Ensemble([_make(member, columns, covariates) for member in choice])
    if hasattr(choice, "link") and hasattr(choice, "deviance"):
        return Family(choice)
    if _can_predict(choice):
        return _adapt(choice, columns, covariates)
    check_choice("learner", choice, _NAMED, _OTHERS)
    return _NAMED[choice]()


def _adapt(estimator: Any, columns: list[str], covariates: Covariates | None) -> Learner:
    """The adapters are imported late, because they import scikit-learn and xgboost."""
    if type(estimator).__module__.startswith("xgboost."):
        from etereg.nuisance.learners.user.native_xgboost import OwnXGBoost, is_plain

        if is_plain(estimator):
            return OwnXGBoost(estimator)
    from etereg.nuisance.learners.user.scikit_learn import Scikit

    return Scikit(estimator, columns, covariates)


def _can_predict(choice: Any) -> bool:
    """A stack hides its class's ``predict`` until it is fitted."""
    methods = ("predict", "predict_proba")
    predicts = any(hasattr(owner, name) for owner in (choice, type(choice)) for name in methods)
    return hasattr(choice, "fit") and predicts
