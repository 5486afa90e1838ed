"""Open what earlier releases pickled. All knowledge of their formats is here.

etereg 0.1.0 wrote format 1, and 0.2.0 format 2. Each object is unpickled into today's class, and
brought up to date by `_UPGRADES` once the whole has been read. A new field with a default on its
class needs no entry, nor does a class that moves. Saved estimates are kept as they were, and
analyses made after loading are today's.
"""

import pickle
import sys
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from importlib.machinery import ModuleSpec
from types import MethodType, ModuleType
from typing import Any

import numpy as np

from etereg._pickling import find, is_ours
from etereg.base.wrong_in_old_releases import design_faults
from etereg.design.study.design import Design
from etereg.estimation.working_model import choose_models
from etereg.exceptions import EteError, FitWarning
from etereg.fit.projection import has_false_root, project

_TOO_SMALL = (
    "These results were saved by etereg 0.1.0, whose standard errors for a learned score are too "
    "small when the score is noisy."
)
_CAUTION = ("Caution", "saved by an earlier etereg, which got this design wrong; fit it again")
# By the module and name in the pickle.
_RENAMED = {
    ("results.arms", "ArmEstimates"): "JointEstimates",
    ("results.arms", "_UnknownArm"): "_UnknownLabel",
    ("results.arms", "_PerArm"): "_OneAtATime",
    ("nuisance.learners.own_xgboost", "_Trees"): "_SavedTrees",
    ("completion.shrunk", "Design"): "Regressors",
    ("nuisance.learners.adapters", "_Fitted"): "ScikitModel",
    ("nuisance.learners.adapters", "_FittedFamily"): "FamilyModel",
}
# Where the modules of formats 1 and 2 went. Those formats leave the user's own `pickle.load` to
# import them. Later formats do not, so this table need never change.
_MOVED = {
    "analyses.bands": "fit.bands",
    "analyses.bandwidth": "analyses.smoothing.bandwidth",
    "analyses.binning": "analyses.smoothing.binning",
    "analyses.calibration": "checks.calibration",
    "analyses.compliers": "analyses.compliers.estimate",
    "analyses.culprits": "checks.blame_covariate",
    "analyses.fit": "fit.fitted_sample",
    "analyses.gains": "analyses.targeting.gain_curve",
    "analyses.groups": "fit.group_effects",
    "analyses.local_lines": "analyses.smoothing.local_linear",
    "analyses.partition": "fit.group_cuts",
    "analyses.principal": "analyses.average_ete.estimate",
    "analyses.priority": "analyses.targeting.treatment_order",
    "analyses.projection": "fit.projection",
    "analyses.ranking": "analyses.targeting.ranked_sums",
    "analyses.robust": "fit.weak_score_sets",
    "analyses.rule": "analyses.targeting.choose_rule",
    "analyses.sensitivity": "analyses.sensitivity.estimate",
    "analyses.smoothing": "analyses.smoothing.estimate",
    "analyses.strength": "checks.score_strength",
    "analyses.takeup": "analyses.compliers.takeup",
    "analyses.targeting": "analyses.targeting.estimate",
    "completion.arm": "completion.arm_regressions",
    "completion.missing": "completion.missing_at_random",
    "completion.shrunk": "completion.penalised_fits",
    "completion.stage": "completion.complete_sample",
    "completion.timeline": "completion.hazards",
    "completion.variables": "completion.complete_arm",
    "design.arms": "design.coding.treatment",
    "design.build": "design.build_sample",
    "design.coding": "design.coding.outcome",
    "design.columns": "design.table.column_types",
    "design.comparisons": "design.formula.pitfalls.missing_comparisons",
    "design.covariates": "design.covariates.matrix",
    "design.derived": "design.formula.computed_column",
    "design.engines": "design.formula.engines",
    "design.expressions": "design.formula.evaluate",
    "design.filling": "design.covariates.fill_missing",
    "design.formula": "design.formula.split_parts",
    "design.inputs": "design.covariates.computed_terms",
    "design.logic": "design.formula.pitfalls.booleans",
    "design.names": "design.formula.aliases",
    "design.options": "design.data_options",
    "design.parse": "design.formula.parse",
    "design.paths": "design.formula.caller_scope",
    "design.query": "design.rows.subset_query",
    "design.resolve": "design.formula.resolve_names",
    "design.responses": "design.coding.code_responses",
    "design.rows": "design.rows.counts",
    "design.selection": "design.rows.drop_rows",
    "design.size": "design.covariates.width_limit",
    "design.source": "design.table.snapshot",
    "design.syntax": "design.formula.syntax_tree",
    "design.table": "design.table.read_table",
    "design.terms": "design.covariates.build_matrix",
    "estimation.curves": "estimation.curve_forms",
    "estimation.feedback": "estimation.crossfit_covariance",
    "estimation.models": "estimation.working_model",
    "estimation.ratio": "estimation.ratio_sets",
    "nuisance.assembly": "nuisance.combine_folds",
    "nuisance.census": "nuisance.folds.rare_levels",
    "nuisance.circle": "nuisance.paired_halves",
    "nuisance.fitting": "nuisance.fit_one_fold",
    "nuisance.frame": "nuisance.saved_frame",
    "nuisance.glm.absorbed": "nuisance.glm.absorbed_factor",
    "nuisance.glm.algebra": "nuisance.glm.whitening",
    "nuisance.glm.allfolds": "nuisance.glm.all_folds",
    "nuisance.glm.polish": "nuisance.glm.polish",
    "nuisance.glm_fits": "nuisance.fit_glm_folds",
    "nuisance.layout": "nuisance.folds.plan",
    "nuisance.learned": "nuisance.fitted_models",
    "nuisance.learners.adapters": "nuisance.learners.user.scikit_learn",
    "nuisance.learners.base": "nuisance.learners.interface",
    "nuisance.learners.extremes": "nuisance.learners.outliers",
    "nuisance.learners.family": "nuisance.learners.user.statsmodels_family",
    "nuisance.learners.features": "nuisance.learners.user.input_columns",
    "nuisance.learners.nested": "nuisance.learners.user.nested_estimators",
    "nuisance.learners.own_xgboost": "nuisance.learners.user.native_xgboost",
    "nuisance.learners.path": "nuisance.learners.lasso",
    "nuisance.learners.weights": "nuisance.learners.user.pass_weights",
    "nuisance.levels": "nuisance.folds.factor_levels",
    "nuisance.nuisances": "nuisance.row_predictions",
    "nuisance.training": "nuisance.training_data",
    "options": "fit_options",
    "reporting.figures": "reporting.shared_figures",
    "reporting.layout": "reporting.text_grid",
    "reporting.report": "reporting.html_page",
    "results.arms": "results.multi_arm",
    "results.base": "base.coefficients",
    "results.common": "base.display_and_save",
    "results.compliers": "analyses.compliers.results",
    "results.curves": "analyses.curve_methods",
    "results.decisions": "results.ete",
    "results.equivalents": "base.missing_member_hints",
    "results.further": "results.ete",
    "results.groups": "analyses.groups.results",
    "results.maketables": "base.maketables_hooks",
    "results.migration": "base.open_old_pickles",
    "results.principal": "analyses.average_ete.results",
    "results.restrictions": "base.linear_tests",
    "results.rule": "analyses.targeting.rule_results",
    "results.sensitivity": "analyses.sensitivity.results",
    "results.smooth": "analyses.smoothing.results",
    "results.storage": "base.storage",
    "results.strata": "analyses.describe_strata.results",
    "results.targeting": "analyses.targeting.results",
}


class Reader(pickle.Unpickler):
    """Finds our classes and functions where they are now."""

    def find_class(self, module: str, name: str) -> Any:
        return _find_former(module, name) if is_ours(module) else super().find_class(module, name)


def _find_former(module: str, name: str) -> Any:
    module = module.removeprefix("etereg.")
    return find(f"etereg.{_MOVED.get(module, module)}", _RENAMED.get((module, name), name))


class _FormerModules:
    """Lets Python import a module that has moved, as an empty one that forwards to its classes."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if is_ours(name) and name.removeprefix("etereg.") in _MOVED:
            return ModuleSpec(name, self)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        def forward(name: str) -> Any:
            # Python also asks a folder for its files, which a function's name must not answer.
            if name.startswith("__") or (hasattr(module, "__path__") and name.islower()):
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            return _find_former(module.__name__, name)

        vars(module)["__getattr__"] = forward


def serve_former_modules() -> None:
    """Call once the package is imported, since some former modules are now its folders."""
    former = _FormerModules()
    sys.meta_path.append(former)  # last, so that it is asked only for what does not exist
    for name in _MOVED:
        folder = sys.modules.get(f"etereg.{name}")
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


def _flag_design_faults(fit: Any) -> None:
    """A fact heads the summary of every analysis, and the fit's own gives the reasons."""
    faults = "; ".join(design_faults(fit))
    if not faults:
        return
    text = (
        f"These results were saved by etereg 0.2.0 or earlier, and are wrong: {faults}. "
        "Call ete() again; refit() is not enough."
    )
    if text not in map(str, fit.sample.warnings):
        vars(fit.sample)["warnings"] = (*fit.sample.warnings, FitWarning(text))
    if _CAUTION not in fit.crossfit.facts:
        vars(fit.crossfit)["facts"] = (*fit.crossfit.facts, _CAUTION)


def _flag_false_root(res: Any) -> None:
    if has_false_root(res._projection):
        text = (
            "These results were saved by etereg 0.2.0 or earlier, and are wrong: the curve is a "
            "saturated root, which misses an arm's mean. Use refit(model='odds-ratio')."
        )
        res._warnings.insert(0, FitWarning(text))


def _scikit_model(model: Any) -> None:
    from etereg.nuisance.learners.user.input_columns import Features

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


# The last format that needs the change, the name of today's class or of a base, and the change,
# which edits one object in place. They run in this order, each on every such object, so those
# that mend fields go before those that compute.
_UPGRADES: list[tuple[int, str, Callable[[Any], None]]] = [
    (2, "Sample", _sample),
    (2, "Observed", _observed),
    (2, "_Plan", _bootstrap_plan),
    *((1, name, _forget_cached) for name in ("Fit", "Projection", "Smoother", "Groups", "Results")),
    (1, "ScikitModel", _scikit_model),
    (1, "Scikit", _scikit_learner),
    (2, "Fit", _flag_design_faults),
    (1, "Groups", _groups),
    (1, "Diagnostics", _diagnostics),
    (1, "ETEResults", _fitted_curve),
    (2, "ETEResults", _flag_false_root),
]
