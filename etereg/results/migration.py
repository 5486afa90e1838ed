"""Open results that etereg 0.1.0 pickled. All knowledge of that format is here.

Each object is unpickled into today's class, and brought up to date once the whole has been read.
A new field with a default on its class needs no entry. Saved estimates are kept as they were, and
analyses made after loading are today's.
"""

import io
import pickle
from collections.abc import Callable
from functools import cached_property
from typing import Any

from etereg.analyses.projection import project
from etereg.estimation.models import choose_models
from etereg.exceptions import EteError, FitWarning

_TOO_SMALL = (
    "These results were saved by etereg 0.1.0, whose standard errors for a learned score are too "
    "small when the score is noisy."
)
_ADAPTERS = "etereg.nuisance.learners.adapters"
_MOVED = {
    ("etereg.nuisance.crossfit", "CrossFit"): ("etereg.nuisance.learned", "CrossFit"),
    ("etereg.nuisance.crossfit", "PVModel"): ("etereg.nuisance.learned", "PVModel"),
    (_ADAPTERS, "_Fitted"): (_ADAPTERS, "ScikitModel"),
    (_ADAPTERS, "_FittedFamily"): ("etereg.nuisance.learners.family", "FamilyModel"),
    (_ADAPTERS, "Family"): ("etereg.nuisance.learners.family", "Family"),
}


def restore(results: Any, state: bytes) -> None:
    """Give ``results`` its pickled attributes, in today's form."""
    reader = _Reader(io.BytesIO(state))
    vars(results).update(reader.load())
    parts = [*reader.parts, results]
    for part in parts:
        _forget_cached(part)
    for kind, upgrade in _UPGRADES.items():
        for part in parts:
            if type(part).__name__ == kind:
                upgrade(part)


class _Reader(pickle.Unpickler):
    """Finds classes where they are now, and lists the objects of ours that it makes."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.parts: list[Any] = []

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(*_MOVED.get((module, name), (module, name)))
        if name not in _RECORDED or not module.startswith("etereg."):
            return found

        def new(_: type) -> Any:
            self.parts.append(object.__new__(found))
            return self.parts[-1]

        return type(name, (), {"__new__": new})


def _forget_cached(part: Any) -> None:
    """Whatever can be computed again is, since today's code may expect more of it."""
    for name in list(vars(part)):
        if isinstance(getattr(type(part), name, None), cached_property):
            del vars(part)[name]


def _scikit_model(model: Any) -> None:
    from etereg.nuisance.learners.features import Features

    old = vars(model)
    model.__init__(old["estimator"], Features(old.pop("columns")), old.pop("classifier"))


def _scikit_learner(learner: Any) -> None:
    old = dict(vars(learner))
    vars(learner).clear()
    learner.__init__(old["_estimator"], old["_columns"] or [])


def _diagnostics(diagnostics: Any) -> None:
    """They now keep their curve. Saved apart from it, they get the default one."""
    try:
        diagnostics._projection = project(diagnostics._fit, choose_models("linear"))
    except EteError:
        diagnostics._projection = project(diagnostics._fit, choose_models("constant"))


def _fitted_curve(res: Any) -> None:
    vars(res._diagnostics).update(_fit=res._fit, _projection=res._projection)
    if res._fit.settings.estimator == "aipw" and not res._projection.is_flat:
        res._warnings.append(FitWarning(f"{_TOO_SMALL} refit() corrects them."))


def _groups(groups: Any) -> None:
    if groups.fit.bootstrap is None:
        stale = FitWarning(f"{_TOO_SMALL} groups() on the fit corrects them.")
        vars(groups)["warnings"] = (*groups.warnings, stale)


# By the name of today's class, in the order in which they run.
_UPGRADES: dict[str, Callable[[Any], None]] = {
    "ScikitModel": _scikit_model,
    "Scikit": _scikit_learner,
    "Groups": _groups,
    "Diagnostics": _diagnostics,
    "ETEResults": _fitted_curve,
}
# By the old name. Results are not among them, since each is restored on its own.
_RECORDED = {"Fit", "Projection", "Smoother", "Groups", "Scikit", "_Fitted"}
