"""Open what earlier releases pickled. All knowledge of their formats is here.

etereg 0.1.0 wrote format 1, 0.2.0 format 2, and 0.3.0 format 3. Each object is unpickled into
today's class, and brought up to date by `_UPGRADES` once the whole has been read. A new field with
a default on its class needs no entry, nor does a class that moves. Saved estimates are kept as they
were, and analyses made after loading are today's.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from importlib.machinery import ModuleSpec
from types import MethodType, ModuleType
from typing import Any

import numpy as np

from etereg._pickling import find, is_ours
from etereg.base import old_faults
from etereg.checks.model_misfit import find_misfit, misfit_notes
from etereg.design.design import Design
from etereg.estimation.working_model import choose_models
from etereg.exceptions import EteError, ForeignCodeError
from etereg.fit.constant_ratio import null_slopes
from etereg.fit.fit import key_of
from etereg.fit.projection import contrasts_over, flat_contrasts, project
from etereg.fit.ratio_slopes import slope_differences
from etereg.rowless.contents import outline
from etereg.rowless.fit import Scorer

# By the module and name in the pickle.
_RENAMED = {
    ("results.arms", "ArmEstimates"): "JointEstimates",
    ("results.arms", "_UnknownArm"): "_UnknownLabel",
    ("results.arms", "_PerArm"): "_OneAtATime",
    ("nuisance.learners.own_xgboost", "_Trees"): "_SavedTrees",
    ("completion.shrunk", "Design"): "Regressors",
    ("nuisance.learners.adapters", "_Fitted"): "ScikitModel",
    ("nuisance.learners.adapters", "_FittedFamily"): "FamilyModel",
    ("fit.binned_fit", "BinnedFit"): "RowlessFit",
    ("fit.binned_fit", "BinnedSample"): "RowlessSample",
    ("fit.binned_fit", "BinnedDesign"): "RowlessDesign",
    ("fit.binned_fit", "BinnedEstimator"): "_Fields",
    ("fit.binned_fit", "Counted"): "_Fields",
}
_RENAMED_FIELDS = {
    "excess": "extra_mass",
    "feedback": "dependence",
    "is_strained": "has_high_leverage",
}
# Format 3 kept results under these words.
_KEPT = {
    "The average effect": "average",
    "The trend test": "trend",
    "The test of a flat curve": "points",
    "The test of a constant ratio": "constant_ratio",
    "The robust test": "robust_test",
    "A robust set or band": "line",
    "The split error": "split_error",
    "The split error's share": "split_share",
    "The gain from randomisation": "randomisation",
    "The score's strength": "strength",
    "The shape's strength": "shape",
    "The offer of a pooled score": "pooling",
    "The check of monotonicity": "monotonicity",
    "The discrimination": "discrimination",
    "The overlap": "overlap",
    "The balance": "balance",
    "The nuisances' fit": "nuisance_fit",
}
# The modules of formats 1 and 2 that are gone, by folder. Those formats leave the user's own
# `pickle.load` to import them. Later formats do not.
_GONE = {
    "etereg.analyses": "bands bandwidth binning calibration compliers culprits fit gains "
    "local_lines partition principal priority projection ranking robust rule "
    "sensitivity smoothing strength takeup targeting",
    "etereg.completion": "arm hazards missing shrunk stage timeline variables",
    "etereg.design": "arms build coding columns comparisons covariates derived engines expressions "
    "filling formula inputs logic names options parse paths query resolve "
    "responses rows sample selection size source syntax table terms",
    "etereg.estimation": "curves feedback models ratio",
    "etereg.nuisance": "assembly census circle fitting frame glm_fits layout learned levels "
    "nuisances training",
    "etereg.nuisance.glm": "absorbed algebra allfolds polish sparse",
    "etereg.nuisance.learners": "adapters base extremes family features nested own_xgboost path "
    "weights",
    "etereg": "options",
    "etereg.reporting": "layout report",
    "etereg.results": "arms base common compliers curves decisions equivalents further groups "
    "maketables migration principal restrictions rule sensitivity smooth storage "
    "strata targeting",
}
_FORMER = {f"{folder}.{name}" for folder, names in _GONE.items() for name in names.split()}


def find_former(module: str, name: str) -> Any:
    return find(module, _RENAMED.get((module.removeprefix("etereg."), name), name))


class _Fields:
    """In the place of a class that is gone."""


class _FormerModules:
    """Lets Python import a module that has moved, as an empty one that forwards to its classes."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name in _FORMER:
            return ModuleSpec(name, self)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        def forward(name: str) -> Any:
            # Python also asks a folder for its files, which a function's name must not answer.
            if name.startswith("__") or (hasattr(module, "__path__") and name.islower()):
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            return find_former(module.__name__, name)

        vars(module)["__getattr__"] = forward


def serve_former_modules() -> None:
    """Call once the package is imported, since some former modules are now its folders."""
    former = _FormerModules()
    sys.meta_path.append(former)  # last, so that it is asked only for what does not exist
    for name in _FORMER:
        folder = sys.modules.get(name)
        if folder is not None and hasattr(folder, "__path__"):
            former.exec_module(folder)


def upgrade(whole: Any, number: int, apart: type | tuple[()] = ()) -> None:
    """Bring ``whole`` and all that it holds from the format ``number`` to today's.

    Instances of ``apart`` within it were pickled on their own, and are up to date already.
    """
    due = [(name, change) for last, name, change in _UPGRADES if number <= last]
    parts = list(_parts(whole, apart)) if due else []
    for name, change in due:
        for part in parts:
            if name in (kind.__name__ for kind in type(part).__mro__):
                with suppress(ForeignCodeError):  # what it would add needs that code too
                    change(part)


def _parts(whole: Any, apart: type | tuple[()]) -> Iterator[Any]:
    """Each object of ours within ``whole``, once, and then ``whole`` itself."""
    waiting, seen = list(vars(whole).values()), {id(whole)}
    while waiting:
        part = waiting.pop()
        if id(part) in seen or isinstance(part, apart):
            continue
        seen.add(id(part))
        if is_ours(type(part).__module__) and hasattr(part, "__dict__"):
            yield part
            waiting += vars(part).values()
        if isinstance(part, dict):
            waiting += [*part, *part.values()]
        elif isinstance(part, list | tuple | set | frozenset):
            waiting += part
        elif isinstance(part, partial):
            waiting += [part.func, part.args, part.keywords]
        elif isinstance(part, MethodType):
            waiting.append(part.__self__)
    yield whole


def _forget_cached(part: Any) -> None:
    """Whatever can be computed again is, since today's code may expect more of it."""
    for name in list(vars(part)):
        if isinstance(getattr(type(part), name, None), cached_property):
            del vars(part)[name]


def _rename_fields(part: Any) -> None:
    for old, new in _RENAMED_FIELDS.items():
        if old in vars(part):
            vars(part)[new] = vars(part).pop(old)


def _sample(sample: Any) -> None:
    old = vars(sample)
    old["design"] = Design(
        arm=sample.treatment.values.astype(np.int8),
        weights=old.pop("weights"),
        clusters=old.pop("clusters"),
        blocks=old.pop("blocks", None),
        propensity=old.pop("propensity"),
        names=old.pop("option_names"),
    )


def _observed(observed: Any) -> None:
    old, arm = vars(observed), observed.z.astype(np.int8)
    old["design"] = Design(arm, old.pop("weights"), old.pop("clusters"), old.pop("blocks", None))


def _bootstrap_plan(plan: Any) -> None:
    """Its draws are replayed from the seed, so they must still ignore the blocks."""
    training, clusters = plan.training, vars(plan).pop("clusters", None)
    weights = np.ones(len(training.arm)) if training.weights is None else training.weights
    units = training.units if clusters is None else clusters
    vars(plan)["design"] = Design(training.arm, weights, units)


def _scikit_model(model: Any) -> None:
    from etereg.nuisance.learners.user.input_columns import Features

    old = vars(model)
    model.__init__(old["estimator"], Features(old.pop("columns")), old.pop("classifier"))


def _scikit_learner(learner: Any) -> None:
    old = dict(vars(learner))
    vars(learner).clear()
    learner.__init__(old["_estimator"], old["_columns"] or [])


def _default_curve(diagnostics: Any) -> None:
    """They now keep their curve. Saved apart from it, they get the default one."""
    old = vars(diagnostics)
    old["_projection"] = None  # unless the score's function can be run
    try:
        old["_projection"] = project(old["_fit"], choose_models("linear"))
    except EteError:
        old["_projection"] = project(old["_fit"], choose_models("constant"))


def _diagnostics(diagnostics: Any) -> None:
    old = vars(diagnostics)
    # By its name, since results/ imports this file.
    found = [old[f"_{name}"] for name in ("projection", "strength", "shape", "overlap")]
    contrast = find("etereg.results.contrasts", "ArmContrast")(*found, old["_monotonicity"])
    old.clear()
    old["_contrast"] = contrast


def _fitted_curve(res: Any) -> None:
    old = vars(res)
    projection, warnings = old.pop("_projection"), tuple(old.pop("_warnings"))
    checks = old.pop("_diagnostics")._contrast
    old["_contrast"] = replace(checks, projection=projection, warnings=warnings)
    del old["_curve"]


def _rowless_fit(fit: Any) -> None:
    """Format 3 filled its fields with made-up rows."""
    old, crossfit = vars(fit), fit.crossfit
    for sample in filter(None, (fit.sample, fit.study)):
        vars(sample).update(nobs=sum(sample.sizes), arm_sizes=list(sample.sizes))
        counts = vars(sample.design.counted)
        vars(sample.design).update(counts, n_clusters=counts["clusters"], n_blocks=counts["blocks"])
        vars(sample.design).update(survey_counts=counts["survey"])
    for words, *arguments in list(fit.results):  # several fits can share them
        if words in _KEPT:
            fit.results[_KEPT[words], *arguments] = fit.results.pop((words, *arguments))
    old.update(common_scale=old["scale"], outcome_pvs=[sign is None for sign in fit.pv_signs])
    models = (crossfit.pv_models, crossfit.pooling, crossfit.given_columns)
    new = outline(fit, Scorer(fit.sample.covariates, *models, fit.no_predictions))
    new = replace(new, bins=fit.bins, results=fit.results, other_levels=fit.other_levels)
    old.clear()
    old.update(vars(new))


def _rowless_curve(projection: Any) -> None:
    fit = projection.fit
    if not fit.has_rows:
        fit.results[key_of(misfit_notes)] = find_misfit(projection)
        points = fit.results.pop(("points",))
        fit.results[key_of(flat_contrasts)] = contrasts_over(projection, points)
        if projection.is_relative and fit.holds_score:
            slopes = projection.estimate.linear(slope_differences(projection.curves[1]))
            fit.results[key_of(null_slopes)] = slopes


def _rowless_targeting(targeting: Any) -> None:
    if not targeting.fit.has_rows:
        vars(targeting.priority)["noise"] = None


# The last format that needs the change, the name of today's class or of a base, and the change,
# which edits one object in place. They run in this order, each on every such object, so those
# that mend fields go before those that compute.
_UPGRADES: list[tuple[int, str, Callable[[Any], None]]] = [
    *((3, name, _rename_fields) for name in ("Design", "Errors", "Contrast", "Projection")),
    (2, "Sample", _sample),
    (2, "Observed", _observed),
    (2, "_Plan", _bootstrap_plan),
    *((1, name, _forget_cached) for name in ("Fit", "Projection", "Smoother", "Groups", "Results")),
    (1, "ScikitModel", _scikit_model),
    (1, "Scikit", _scikit_learner),
    (2, "Fit", partial(old_faults.flag, "0.2.0", old_faults.design_faults, True)),
    (1, "Groups", old_faults.flag_groups),
    (1, "Diagnostics", _default_curve),
    (3, "Diagnostics", _diagnostics),
    (3, "ETEResults", _fitted_curve),
    (1, "ETEResults", old_faults.flag_small_errors),
    (2, "ETEResults", old_faults.flag_false_root),
    (3, "RowlessFit", _rowless_fit),
    (3, "Projection", _rowless_curve),
    (3, "Targeting", _rowless_targeting),
    (3, "Fit", partial(old_faults.flag, "0.3.0", old_faults.fit_faults, True)),
    (3, "Fit", partial(old_faults.flag, "0.3.0", old_faults.analysis_faults, False)),
    (3, "ETEResults", old_faults.add_checks),
]
