"""``score_equation()``: the GLMs behind a score, as one equation that can be printed."""

import ast
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from etereg._typing import Array
from etereg.checks.overlap_balance import ARMS
from etereg.estimation.scores import Score
from etereg.exceptions import WITHHELD, DataWarning, EteError, EteWarning, emit, listing, plain
from etereg.fit.fit import Fit
from etereg.inputs.covariates.fill_missing import typical_row
from etereg.inputs.covariates.matrix import Covariates
from etereg.inputs.formula.engines import ENGINES, is_stateful
from etereg.inputs.formula.evaluate import function_of
from etereg.inputs.formula.other_rows import UsesOtherRows, check_expression
from etereg.inputs.formula.syntax_tree import tree
from etereg.nuisance.glm.absorbed_factor import AbsorbedModels
from etereg.nuisance.learners.user.statsmodels_family import FamilyModel
from etereg.nuisance.predictions import PVModel
from etereg.rowless.scorer import linear_models
from etereg.thresholds import EQUATION_ERROR

_NOT_KEPT = (
    "These results hold no rows, and lack the score's models or the names of its rare levels. "
    "Call score_equation() on a fit that has its rows."
)
_CHECKED_ROWS = 20_000
_STEPS, _EVEN_STEPS = 16, 3
_INVERSES = {"Identity": "{}", "Logit": "expit({})", "Log": "exp({})", "Probit": "Phi({})"}


@dataclass(frozen=True)
class _ArmEquation:
    """One arm's. It predicts ``low + span * inverse(index)``."""

    coefs: Array  # the intercept, and then one for each column
    levels: Array  # the effects of an absorbed factor's levels, if there is one
    form: str  # the inverse link, around {}
    inverse: Any
    low: float
    span: float

    def __call__(self, x: Array, shift: float = 0.0) -> Array:
        index = shift + self.coefs[0] + x[:, : len(self.coefs) - 1] @ self.coefs[1:]
        if len(self.levels):
            index += self.levels[x[:, -1].astype(np.intp)]
        return self.low + self.span * self.inverse(index)

    def moved(self, x: Array, target: Array, weights: Array) -> "_ArmEquation":
        """One Gauss-Newton step toward the ``target`` predictions. A lasso's zeros stay."""
        used = np.flatnonzero(self.coefs)
        columns = np.column_stack([np.ones(len(x)), x])[:, used]
        slopes = ((self(x, 1e-5) - self(x, -1e-5)) / 2e-5)[:, None] * columns
        sizes, root = np.abs(slopes).max(axis=0).clip(1e-300), np.sqrt(weights)
        step = np.linalg.lstsq(slopes / sizes * root[:, None], (target - self(x)) * root, 1e-6)[0]
        longest = 1.0 if self.form == "{}" else np.abs(columns @ (step / sizes)).max()
        coefs = self.coefs.copy()
        coefs[used] += step / sizes / max(1.0, longest)
        return replace(self, coefs=coefs)

    def words(self, arm: str) -> str:
        text = self.form.format(arm)
        text = text if self.span == 1 else f"{self.span:.10g} * {text}"
        return f"({self.low:.10g} + {text})" if self.low else text


def score_equation(fit: Fit) -> pd.DataFrame:
    """For a fit with one score."""
    (score,), covariates = fit.scores, fit.sample.covariates
    _check_has_models(fit)
    equations = {
        z: _mean_equation(fit, fit.crossfit.pv_models[z][score.pv]) for z in score.arms[::-1]
    }
    notes: list[EteWarning] = []
    if fit.has_rows:
        equations, notes = _matched(fit, equations)
    names = ["Intercept", *covariates.names]
    if any(len(own.levels) for own in equations.values()):
        factor = names.pop()
        names += [f"{factor}[{plain(k)}]" for k in covariates.unchanged[-1].numbers or ()]
    columns = {ARMS[z]: np.append(own.coefs, own.levels) for z, own in equations.items()}
    if any(len(column) != len(names) for column in columns.values()):
        raise EteError(_NOT_KEPT)
    frame = pd.DataFrame(columns, pd.Index(names, name=f"score = {_formula(score, equations)}"))
    if fills := _fills(covariates):
        frame["if_missing"] = frame.index.map(fills).astype(float)
    emit(notes + _learning_warnings(fit, set(fills) - set(names)))
    return frame


def _check_has_models(fit: Fit) -> None:
    if fit.is_given:
        raise EteError("A given score is a column of the data, so it has no equation.")
    if fit.training is None:
        raise EteError("A fit from nuisances= has no models, and so no equation for its score.")
    if not fit.has_rows and (not fit.crossfit.pv_models or WITHHELD in fit.sample.covariates.names):
        raise EteError(_NOT_KEPT)


def _mean_equation(fit: Fit, model: PVModel) -> _ArmEquation:
    """The mean of the folds' coefficients. A pooled level takes that of the one it joined."""
    covariates, target = fit.sample.covariates, model.target
    width = len(covariates.names)
    folds = member.args[0] if isinstance(member := model.members[0], partial) else []
    if folds and all(isinstance(own, FamilyModel) for own in folds):
        fitted = [own for member in model.members for own in member.args[0]]  # type: ignore[attr-defined]
        each, link = [own.whitener.models(own.coefs[None], False) for own in fitted], folds[0].link
        name, inverse = type(link).__name__, link.inverse
        other = (
            f"{{}} ** {1 / link.power:g}" if hasattr(link, "power") else f"{name}().inverse({{}})"
        )
        form = _INVERSES.get(name, other)
        is_own_scale = (folds[0].low, folds[0].span) != (0, 1)
        low, span = (0.0, 1.0) if is_own_scale else (target.low, target.span)
    else:
        try:
            each = list(map(linear_models, model.members))
        except EteError:
            raise EteError(
                f"The learner {fit.crossfit.learners.get('pv', '')} has no coefficients. Use "
                "learner='glm' or 'lasso' for a score that can be printed, or else predict()."
            ) from None
        form, inverse = ("expit({})", expit) if each[0].logistic else ("{}", np.positive)
        low, span = target.low, target.span
    levels = np.empty(0)
    if isinstance(each[0], AbsorbedModels):
        levels = np.mean([own.effects.mean(axis=0) for own in each], axis=0)
        codes, width = np.zeros((len(levels), width)), width - 1
        codes[:, -1] = np.arange(len(levels))
        levels = levels[fit.crossfit.pooling(codes)[:, -1].astype(np.intp)]
        each = [own.others for own in each]
    intercept = np.mean([own.intercepts.mean() for own in each])
    # A split in which every fold's model is a constant has no slopes.
    slopes = np.mean(
        [own.slopes.mean(axis=0) if own.slopes.size else np.zeros(width) for own in each], axis=0
    )
    coefs = np.append(intercept, slopes)
    if len(slopes) == width:
        probes = fit.crossfit.pooling(np.eye(width + 1, len(covariates.names), -1))[:, :width]
        coefs = np.append(intercept + probes[0] @ slopes, (probes[1:] - probes[0]) @ slopes)
    return _ArmEquation(coefs, levels, form, inverse, low, span)


def _formula(score: Score, equations: dict[int, _ArmEquation]) -> str:
    terms = {z: own.words(ARMS[z]) for z, own in equations.items()}
    if score.linear is None:
        return (
            f"{terms[1]} / {terms[0]}"
            if score.function is None
            else f"{score.kind}({terms[1]}, {terms[0]})"
        )
    *weights, constant = score.linear
    parts = [f"{constant:g}"] * bool(constant)
    for z, weight in zip((1, 0), weights, strict=True):
        if weight:
            factor = "" if abs(weight) == 1 else f"{abs(weight):.4f} * "
            parts.append(f"{'-' if weight < 0 else '+'} {factor}{terms[z]}")
    return " ".join(parts).removeprefix("+ ")


def _fills(covariates: Covariates) -> dict[str, Any]:
    """The number that stands in for each covariate's gaps. A factor's gaps are a level."""
    filling = covariates.filling
    if filling is None:
        return {}
    columns = [filling.fitted[alias] for alias, j in filling.flags if j is None]
    return {own.name: own.values[typical_row(own, False)] for own in columns if own.is_number}


def _matched(
    fit: Fit, equations: dict[int, _ArmEquation]
) -> tuple[dict[int, _ArmEquation], list[EteWarning]]:
    """Equations that give every row's `Fit.scores_at`; or else the nearest, with a warning.

    The mean of the folds' risks is not the risk at their mean coefficients, above all for a level
    with few people. Least squares comes first, and then more weight on the rows that it misses.
    """
    (score,), x = fit.scores, fit.sample.covariates.matrix[:: 1 + fit.sample.nobs // _CHECKED_ROWS]
    targets, weights, tried = fit.crossfit.predict(x), np.ones(len(x)), []
    exact, h = score.value(targets), targets.copy()
    for step in range(_STEPS):
        for z, own in equations.items():
            h[z, score.pv] = own(x)
        gaps = np.abs(score.value(h) - exact) / (exact.std() or 1.0)
        if gaps.max() <= EQUATION_ERROR * 0.9:  # with room for a paper's rounding
            return equations, []
        tried.append((np.sqrt(np.mean(gaps**2)), gaps.max(), equations))
        if step >= _EVEN_STEPS:
            weights = weights * (gaps / gaps.max() + 0.1)
        equations = {z: own.moved(x, targets[z, score.pv], weights) for z, own in equations.items()}
    typical, largest, equations = min(tried, key=lambda own: (own[1] > EQUATION_ERROR, own[0]))
    if largest <= EQUATION_ERROR:
        return equations, []
    text = (
        f"This equation misses predict() by {typical:.1%} of the score's SD in a typical row, and "
        f"by up to {largest:.1%}. The folds' models differ where people are few, and no one "
        "equation gives their mean. If that matters, use fewer covariates or levels."
    )
    return equations, [DataWarning(text, code="rough-equation")]


def _learning_warnings(fit: Fit, unlisted: set[str]) -> list[EteWarning]:
    """Where another hospital could not compute the columns themselves."""
    if not (learned := [*_learned_terms(fit), *sorted(unlisted)]):
        return []
    text = (
        "The equation leaves out what the terms of <terms> learned from this table, such as a "
        "centre, knots or the value for a gap. Write them with fixed numbers, as in I(age - 60), "
        "or use predict()."
    )
    return [DataWarning(text, code="learned-term", terms=listing(learned))]


def _learned_terms(fit: Fit) -> list[str]:
    """Those whose value depends on the other rows, as that of ``scale(age)`` or a spline does."""
    covariates, found = fit.sample.covariates, []
    codes = [(own.derived.evaluator, own.derived.code) for own in covariates.computed]
    if (terms := covariates.engine_terms) is not None:
        parsed = ENGINES[terms.evaluator.engine].parse(terms.text)
        codes += [(terms.evaluator, factor) for term in parsed for factor in term]
    for evaluator, code in codes:
        calls = (node for node in ast.walk(tree(code)) if isinstance(node, ast.Call))
        functions = [function_of(call, evaluator.namespace) for call in calls]
        if not code.startswith("C(") and any(map(is_stateful, functions)):
            found.append(evaluator.display(code))
    for own in covariates.computed if fit.has_rows else ():
        try:
            check_expression(own.derived, may_learn=True)
        except UsesOtherRows:  # as in I(age - age.mean())
            found.append(own.derived.name)
    return list(dict.fromkeys(found))
