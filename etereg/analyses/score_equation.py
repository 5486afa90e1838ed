"""``score_equation()``: the GLMs behind a score, as one equation that can be printed."""

import ast
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from etereg._typing import Array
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

_ARMS = {1: "treated", 0: "control"}
_CHECKED_ROWS = 20_000
_INVERSES = {"identity": "{}", "logit": "expit({})", "log": "exp({})"}


@dataclass(frozen=True)
class _Equation:
    """One arm's. It predicts ``low + span * inverse(index)``."""

    coefs: Array  # the intercept, and then one for each column
    levels: Array  # the effects of an absorbed factor's levels, if there is one
    link: str
    inverse: Any
    low: float
    span: float

    def __call__(self, x: Array) -> Array:
        index = self.coefs[0] + x[:, : len(self.coefs) - 1] @ self.coefs[1:]
        if len(self.levels):
            index += self.levels[x[:, -1].astype(np.intp)]
        return self.low + self.span * self.inverse(index)

    def words(self, arm: str) -> str:
        text = _INVERSES.get(self.link, f"inverse_{self.link}({{}})").format(arm)
        text = text if self.span == 1 else f"{self.span:.10g} * {text}"
        return f"({self.low:.10g} + {text})" if self.low else text


def score_equation(fit: Fit) -> pd.DataFrame:
    """For a fit with one score."""
    (score,), covariates = fit.scores, fit.sample.covariates
    _check_has_models(fit)
    equations = {
        z: _mean_equation(fit, fit.crossfit.pv_models[z][score.pv]) for z in score.arms[::-1]
    }
    names = ["Intercept", *covariates.names[: len(covariates.names) - covariates.is_absorbing]]
    if covariates.is_absorbing:
        names += [
            f"{covariates.names[-1]}[{plain(k)}]" for k in covariates.unchanged[-1].numbers or ()
        ]
    columns = {_ARMS[z]: np.append(own.coefs, own.levels) for z, own in equations.items()}
    if any(len(column) != len(names) for column in columns.values()):
        fit.need_rows("The equation of these covariates")
    frame = pd.DataFrame(columns, pd.Index(names, name=f"score = {_formula(score, equations)}"))
    if fills := _fills(covariates):
        frame["if_missing"] = frame.index.map(fills).astype(float)
    emit(_faults(fit, equations, set(fills) - set(names)))
    return frame


def _check_has_models(fit: Fit) -> None:
    if fit.is_given:
        raise EteError("A given score is a column of the data, so it has no equation.")
    if fit.training is None:
        raise EteError("A fit from nuisances= has no models, and so no equation for its score.")
    if not fit.has_rows and (not fit.crossfit.pv_models or WITHHELD in fit.sample.covariates.names):
        fit.need_rows("The equation of these covariates")


def _mean_equation(fit: Fit, model: PVModel) -> _Equation:
    """The mean of the folds' coefficients. A pooled level takes that of the one it joined."""
    covariates, target = fit.sample.covariates, model.target
    width = len(covariates.names) - covariates.is_absorbing
    folds = member.args[0] if isinstance(member := model.members[0], partial) else []
    if folds and all(isinstance(own, FamilyModel) for own in folds):
        fitted = [own for member in model.members for own in member.args[0]]  # type: ignore[attr-defined]
        each, link = [own.whitener.models(own.coefs[None], False) for own in fitted], folds[0].link
        name, inverse = type(link).__name__.lower(), link.inverse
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
        name, inverse = ("logit", expit) if each[0].logistic else ("identity", np.positive)
        low, span = target.low, target.span
    levels = np.empty(0)
    if isinstance(each[0], AbsorbedModels):
        levels = np.mean([own.effects.mean(axis=0) for own in each], axis=0)
        codes = np.zeros((len(levels), width + 1))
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
    return _Equation(coefs, levels, name, inverse, low, span)


def _formula(score: Score, equations: dict[int, _Equation]) -> str:
    terms = {z: own.words(_ARMS[z]) for z, own in equations.items()}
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


def _faults(fit: Fit, equations: dict[int, _Equation], unlisted: set[str]) -> list[EteWarning]:
    """Why another hospital could not get these scores from the equation alone."""
    covariates, notes = fit.sample.covariates, []
    learned = [*_learned_terms(covariates), *sorted(unlisted)]
    if learned:
        text = (
            "The equation leaves out what the terms of <terms> learned from this table, such as a "
            "centre, knots or the value for a gap. Write them with fixed numbers, as in "
            "I(age - 60), or use predict()."
        )
        notes.append(DataWarning(text, code="learned-term", terms=listing(learned)))
    if fit.has_rows:
        (score,), x = fit.scores, covariates.matrix[:: 1 + fit.sample.nobs // _CHECKED_ROWS]
        h = fit.crossfit.predict(x)
        exact = score.value(h).copy()
        for z, own in equations.items():
            h[z, score.pv] = own(x)
        gaps = np.abs(score.value(h) - exact) / (exact.std() or 1.0)
        if gaps.max() > EQUATION_ERROR:
            text = (
                f"For {np.mean(gaps > EQUATION_ERROR):.1%} of the rows, this equation misses "
                f"predict() by over {EQUATION_ERROR:.0%} of the score's SD, and at most by "
                f"{gaps.max():.0%}. The folds' models differ much there, as for a level with few "
                "people or events. Merge such levels, or use fewer covariates."
            )
            notes.append(DataWarning(text, code="rough-equation"))
    return list(notes)


def _learned_terms(covariates: Covariates) -> list[str]:
    """Those whose value depends on the other rows, as that of ``scale(age)`` or a spline does."""
    found = []
    for own in covariates.computed:
        try:
            check_expression(replace(own.derived, states=None), may_learn=False)
        except UsesOtherRows:
            found.append(own.derived.name)
    if (terms := covariates.engine_terms) is not None:
        factors = (f for term in ENGINES[terms.evaluator.engine].parse(terms.text) for f in term)
        for factor in dict.fromkeys(factors):
            calls = (node for node in ast.walk(tree(factor)) if isinstance(node, ast.Call))
            functions = [function_of(call, terms.evaluator.namespace) for call in calls]
            if not factor.startswith("C(") and any(map(is_stateful, functions)):
                found.append(terms.evaluator.display(factor))
    return found
