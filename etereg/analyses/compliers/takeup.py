"""Each row's doubly robust effect of assignment on take-up."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from etereg._typing import Array
from etereg.checks.monotonicity import check_monotonicity, monotonicity_warnings
from etereg.design.coding.outcome import Coded, code_response
from etereg.design.table.column_types import Column
from etereg.exceptions import EteError, EteWarning, MonotonicityWarning, listing
from etereg.fit.column_lookup import check_complete, find_column
from etereg.fit.fitted_sample import Fit


@dataclass(frozen=True)
class Takeup:
    variable: Coded
    effects: Array
    residual: Array  # the part of the effects that is a weighted residual
    is_one_sided: bool  # whether the controls were taken to have none
    warnings: tuple[EteWarning, ...]


def find_takeup(fit: Fit, takeup: Any, one_sided: bool) -> Takeup:
    """``takeup`` is a post-treatment variable's name, any other column, or None."""
    sample = fit.sample
    notes: list[EteWarning] = []
    names = [] if fit.estimator.is_given else [pv.name for pv in sample.pvs]
    if takeup is None:
        takeup = _default_name(fit)
    if isinstance(takeup, str) and takeup in names:
        position = names.index(takeup)
        variable = sample.pvs[position]
        _check(fit, variable, one_sided)
    else:
        position, variable = 0, _read(fit, find_column(sample, takeup, "takeup"), notes)
        _check(fit, variable, one_sided)
        fit = _with_model_of(fit, variable)
        notes += fit.crossfit.warnings
    signs = np.array([0.0 if one_sided else -1.0, 1.0])
    effects = signs @ fit.estimator.arm_values(position)
    residual = signs @ fit.estimator.residuals(position)
    if not one_sided and effects @ sample.weights > 0:
        notes += _defiers(fit, position)
    return Takeup(variable, effects, residual, one_sided, tuple(notes))


def _read(fit: Fit, column: Column, notes: list[EteWarning]) -> Coded:
    """Only the two arms that are compared need values, and the controls may all lack one."""
    z = fit.sample.treatment.values
    is_unrecorded = bool(column.missing()[z == 0].all())
    rows = z == 1 if is_unrecorded else z <= 1
    check_complete(column.take(rows), "takeup")
    coded = code_response(column.take(rows), "take-up variable", notes)
    values = np.zeros(len(z))
    values[rows] = coded.values
    return replace(coded, values=values, unrecorded_arms=(0,) if is_unrecorded else ())


def _defiers(fit: Fit, position: int) -> list[EteWarning]:
    found = check_monotonicity(fit, position)
    if not monotonicity_warnings(found):
        return []
    return [
        MonotonicityWarning(
            f"The data contradict monotonicity for {found.variable!r}: {found}. The overall ratio "
            "is then not an average of anyone's effects."
        )
    ]


def _default_name(fit: Fit) -> str:
    pvs = fit.sample.pvs
    if fit.estimator.is_given:
        raise EteError(
            f"With score='given', {pvs[0].name!r} is a baseline score, and the fit has no record "
            "of who took the treatment. Name that column, as in takeup='took_part'."
        )
    used = {score.pv for score in fit.scores}
    if len(used) > 1:
        raise EteError(
            f"This fit has several post-treatment variables ({listing(pv.name for pv in pvs)}). "
            f"Say which is take-up, as in takeup={pvs[0].name!r}."
        )
    return pvs[used.pop()].name


def _check(fit: Fit, variable: Coded, one_sided: bool) -> None:
    sample, name = fit.sample, variable.name
    if name == sample.outcome.name or np.array_equal(variable.values, sample.outcome.values):
        raise EteError(
            f"{name!r} is the outcome itself, so the ratio of the two effects is 1 by definition. "
            "Name the column that records who took the treatment, as in takeup='took_part'."
        )
    for column in sample.covariates.variables.values():
        if column.is_number and np.array_equal(variable.values, column.values):
            raise EteError(
                f"takeup is the baseline variable {column.name!r}, on which the treatment can have "
                "no effect. Name the column that records who took the treatment."
            )
    if 1 in variable.unrecorded_arms:
        raise EteError(
            f"{name!r} is not recorded among the treated, so the effect on it is unknown, and "
            "with it the complier effect."
        )
    if 0 in variable.unrecorded_arms and not one_sided:
        raise EteError(
            f"{name!r} is recorded only among the treated, so the data do not say how many "
            "controls took the treatment. If none could, pass one_sided=True. Otherwise the "
            "complier effect cannot be estimated."
        )
    if one_sided and 0 not in variable.unrecorded_arms:
        takers = np.count_nonzero(variable.values[sample.treatment.values == 0])
        if takers:
            raise EteError(
                f"one_sided=True says that no control took the treatment, but {name!r} is not "
                f"zero for {takers:,} of them. Leave that option out."
            )


def _with_model_of(fit: Fit, variable: Coded) -> Fit:
    """Cross-fit another variable on the same folds, in the place of the post-treatment ones."""
    if fit.training is None:
        raise EteError(
            f"The effect on {variable.name!r} needs a model of it, and a fit from nuisances= has "
            "no learners. Put it in the formula's middle part, and supply its predictions too."
        )
    crossfit = fit.cross_fit_again(fit.training.with_pv(variable))
    sample = replace(fit.sample, pvs=(variable,), given_columns=())
    known = set(map(str, fit.crossfit.warnings))
    crossfit = replace(
        crossfit, warnings=tuple(w for w in crossfit.warnings if str(w) not in known)
    )
    return replace(fit, sample=sample, crossfit=crossfit, held_out=crossfit, scores=())
