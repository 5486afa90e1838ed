"""The complier effect of Angrist, Imbens and Rubin (1996), as a ratio of two AIPW effects.

    LATE = E[Y(1) - Y(0)] / E[D(1) - D(0)],

for take-up ``D``. Its robust set (Anderson and Rubin, 1949) holds each ``b`` at which the effect on
``Y - b D`` is within the critical number of standard errors of zero.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from etereg._typing import Array
from etereg.analyses.compliers.weighting import weighted_stages
from etereg.analyses.targeting.ranking import Priority
from etereg.checks.monotonicity import check_monotonicity, monotonicity_warnings
from etereg.checks.score_strength import rounded_down, score_strength, unpredicted
from etereg.estimation.inference import Estimate, WaldTest, critical_value, wald_test
from etereg.estimation.leverage import within_groups
from etereg.estimation.ratio_sets import Ratios, pieces
from etereg.estimation.scores import Score
from etereg.exceptions import EteError, EteWarning, MonotonicityWarning, WeakScoreWarning, listing
from etereg.fit.fit import Fit, held_out
from etereg.fit.groups import Partition, check_arms, partition
from etereg.inputs.coding.outcome import Coded, code_response
from etereg.inputs.column_lookup import check_complete, find_column
from etereg.inputs.table.column_types import Column
from etereg.nuisance.predictions import check_cross_fitted
from etereg.thresholds import MONOTONICITY_LEVEL, WEAK_FIRST_STAGE_F

_ANGLES = np.linspace(-np.pi / 2, np.pi / 2, 181)
SAME_EFFECT = "compliers have the same effect in all groups"


@dataclass(frozen=True)
class Takeup:
    """Each row's doubly robust effect of assignment on take-up."""

    variable: Coded
    effects: Array
    residual: Array  # the part of the effects that is a weighted residual
    is_one_sided: bool  # whether the controls were taken to have none
    warnings: tuple[EteWarning, ...]


@dataclass(frozen=True)
class Compliers:
    """``stages`` holds the effects on the outcome, and then those on take-up.

    Each half starts with everyone, and goes on with the groups if there are any.
    """

    fit: Fit
    takeup: Takeup
    groups: Partition | None
    stages: Estimate
    was_refitted: bool  # whether the user's fit had no cross-fitting
    is_judged_by_fold: bool  # see `Priority`
    is_weighted: bool = False  # by the compliance score; see `weighting`
    other: "Compliers | None" = None  # the overall effect with the other weighting, if it exists

    @property
    def names(self) -> list[str]:
        return ["LATE"] if self.groups is None else ["LATE", *self.groups.names]

    @property
    def on_outcome(self) -> Estimate:
        return self.stages.take(slice(len(self.names)))

    @property
    def on_takeup(self) -> Estimate:
        return self.stages.take(slice(len(self.names), None))

    @cached_property
    def effects(self) -> Estimate:
        top, bottom = self.on_outcome.values, self.on_takeup.values
        gradient = np.hstack([np.diag(1 / bottom), np.diag(-top / bottom**2)])
        return self.stages.linear(gradient, top / bottom)

    @property
    def first_stage_f(self) -> Array:
        first = self.on_takeup
        with np.errstate(divide="ignore"):
            return (first.values / first.std_err) ** 2

    def robust_sets(self, alpha: float) -> list[list[tuple[float, float]]]:
        """For each effect, the pieces of its Anderson-Rubin set."""
        critical, count, found = critical_value(alpha, self.stages.df), len(self.names), []
        for k in range(count):
            pair = self.stages.take([k, count + k])
            top, bottom = pair.values * np.sign(pair.values[1])  # the ratio is the same
            (variance, covariance), (_, bottom_variance) = pair.cov
            ratio = Ratios(np.array([top]), bottom, variance, covariance, bottom_variance)
            (lower,), (upper,) = ratio.limits(critical)
            found.append(pieces(float(lower), float(upper)))
        return found

    def test_equal(self, estimate: Estimate, null: str) -> WaldTest:
        """The Wald test that ``estimate`` is the same in all the groups."""
        return wald_test(estimate.linear(np.diff(self._of_groups(), axis=0)), null)

    def robust_test_equal(self) -> WaldTest:
        """The least joint Anderson-Rubin statistic over all values of a common effect.

        That is ``min_b S' inv(Cov(S)) S``, where ``S`` holds the groups' effects on ``Y - b D``.
        It divides by no take-up, and it has one degree of freedom less than there are groups.
        """
        rows, df = self._of_groups(), self.stages.df
        centre = self.effects.values[0]
        outcome = np.hstack([rows, -centre * rows])
        noise = np.linalg.norm(self.stages.linear(outcome).std_err)
        takeup = np.hstack([0 * rows, rows]) * noise / np.linalg.norm(self.on_takeup.values)
        wald_test(self.stages.linear(outcome), SAME_EFFECT)  # refuses a singular covariance

        def statistic(angle: float) -> float:
            """Angles reach every common effect, the infinite one too."""
            contrast = np.cos(angle) * outcome - np.sin(angle) * takeup
            gaps, cov = contrast @ self.stages.values, contrast @ self.stages.cov @ contrast.T
            return float(gaps @ np.linalg.solve(cov + 1e-14 * noise**2 * np.eye(len(cov)), gaps))

        start, step = min(_ANGLES, key=statistic), _ANGLES[1] - _ANGLES[0]
        least = max(minimize_scalar(statistic, bounds=(start - step, start + step)).fun, 0.0)
        free = len(rows) - 1  # as many independent t statistics with this sum of squares
        return wald_test(
            Estimate(np.full(free, np.sqrt(least / free)), np.eye(free), df), SAME_EFFECT
        )

    @cached_property
    def warnings(self) -> tuple[EteWarning, ...]:
        notes = list(self.takeup.warnings)
        if self.groups is not None:
            notes += [*self.groups.warnings, *check_arms(self.fit, self.groups)]
        name, first, strengths = self.takeup.variable.name, self.on_takeup, self.first_stage_f
        places = ["overall", *(f"in {group}" for group in self.names[1:])]
        weak = [
            f"{places[k]} (F = {rounded_down(strengths[k])})"
            for k in np.flatnonzero(strengths < WEAK_FIRST_STAGE_F)
        ]
        if weak:
            notes.append(
                WeakScoreWarning(
                    f"The effect on {name!r} is hard to tell from zero {', '.join(weak)}. The "
                    f"complier effect divides by it, so below F = {WEAK_FIRST_STAGE_F:g} its "
                    "standard error and interval are unreliable. Use robust_conf_set().",
                    code="weak-takeup",
                )
            )
        margin = critical_value(2 * MONOTONICITY_LEVEL, first.df) * first.std_err
        falls, rises = first.values < -margin, first.values > margin
        if falls.any() and rises.any():
            notes.append(
                MonotonicityWarning(
                    f"The treatment lowers {name!r} {places[falls.argmax()]} and raises it "
                    f"{places[rises.argmax()]}. That contradicts monotonicity, so the overall "
                    "ratio is not an average of anyone's effects.",
                    code="takeup-changes-sign",
                )
            )
        return tuple(notes)

    def _of_groups(self) -> Array:
        if self.groups is None:
            raise EteError("There are no groups to compare. Call complier_effect(q=...).")
        return np.eye(len(self.names))[1:]


def complier_effects(
    fit: Fit, q: Any, cuts: Any, score: str | None, takeup: Any, one_sided: bool, weighted: bool
) -> Compliers:
    """``takeup`` and ``one_sided`` are as in `find_takeup`."""
    is_grouped = q is not None or cuts is not None
    if is_grouped and weighted:
        raise EteError(
            "weighting='compliance' gives one effect for everyone, so it takes no groups. Make "
            "one call with it, and another with q= or cuts=."
        )
    if is_grouped or score is not None:
        fit = fit.only(score)
    was_refitted, fit = fit.held_out is not fit.crossfit, held_out(fit)
    found, compliance = find_takeup(fit, takeup, one_sided)
    signs = np.array([-1.0, 1.0])
    effects = np.array([signs @ fit.estimator.arm_values(), found.effects])
    means = effects @ fit.sample.weights / fit.sample.nobs
    values, influence = means[:, None], (effects - means[:, None])[:, None]
    dependence, groups, is_judged_by_fold = np.zeros((2, 1)), None, False
    if is_grouped:
        groups, priority = partition(fit, q, cuts, 2), Priority.of(fit, highest_first=False)
        check_arms(fit, groups)
        residuals = np.array([signs @ fit.estimator.residuals(), found.residual])
        by_group = _by_group(fit, groups, priority, effects, residuals)
        values, influence, dependence = (
            np.concatenate(parts, axis=1)
            for parts in zip((values, influence, dependence), by_group, strict=True)
        )
        is_judged_by_fold = priority.is_judged_by_fold
    influence = influence.reshape(values.size, -1)
    stages = fit.estimator.from_influence(values.ravel(), influence, dependence.ravel())
    stages = replace(stages, influence=None, errors=None)
    compliers = Compliers(fit, found, groups, stages, was_refitted, is_judged_by_fold)
    _check_takeup_moves(compliers)
    if not weighted:
        with suppress(EteError):  # the summary would only have mentioned it
            return replace(compliers, other=_weighted(compliers, compliance))
        return compliers
    other = _weighted(compliers, compliance)
    if other is not None:
        return replace(other, other=compliers)
    note = WeakScoreWarning(
        f"The covariates predict the effect on {found.variable.name!r} no better than noise often "
        "does, so weights would only add error. Everyone has the same weight, and this is the "
        "plain LATE.",
        code="equal-weights",
    )
    return replace(compliers, takeup=replace(found, warnings=(*found.warnings, note)))


def _weighted(plain: Compliers, compliance: Fit) -> Compliers | None:
    """None if the compliance score shows no signal."""
    check_cross_fitted(compliance.crossfit.repeats, "weight")
    strength = score_strength(compliance)
    if strength is None or unpredicted(compliance, strength):
        return None
    stages = weighted_stages(compliance.estimator)
    return replace(plain, groups=None, stages=stages, is_judged_by_fold=False, is_weighted=True)


def find_takeup(fit: Fit, takeup: Any, one_sided: bool) -> tuple[Takeup, Fit]:
    """``takeup`` is a post-treatment variable's name, any other column, or None.

    The fit that comes back has the predicted effect on take-up as its score.
    """
    sample = fit.sample
    notes: list[EteWarning] = []
    names = [] if fit.estimator.is_given else [pv.name for pv in sample.pvs]
    if takeup is None:
        takeup = _default_takeup(fit)
    if isinstance(takeup, str) and takeup in names:
        position = names.index(takeup)
        variable = sample.pvs[position]
        _check_takeup(fit, variable, one_sided)
    else:
        position, variable = 0, _read_takeup(fit, find_column(sample, takeup, "takeup"), notes)
        _check_takeup(fit, variable, one_sided)
        fit = _with_model_of(fit, variable)
        notes += fit.crossfit.warnings
    signs = np.array([0.0 if one_sided else -1.0, 1.0])
    effects = signs @ fit.estimator.arm_values(position)
    residual = signs @ fit.estimator.residuals(position)
    if not one_sided:
        notes += _defier_warnings(fit, position, np.sign(effects @ sample.weights))
    score = Score("compliance", "s1" if one_sided else "s1-s0", position)
    found = Takeup(variable, effects, residual, one_sided, tuple(notes))
    return found, replace(fit, scores=(score,))


def _default_takeup(fit: Fit) -> str:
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


def _read_takeup(fit: Fit, column: Column, notes: list[EteWarning]) -> Coded:
    """Only the two arms that are compared need values, and the controls may all lack one."""
    z = fit.sample.treatment.values
    is_unrecorded = bool(column.missing()[z == 0].all())
    rows = z == 1 if is_unrecorded else z <= 1
    check_complete(column.take(rows), "takeup")
    coded = code_response(column.take(rows), "take-up variable", notes)
    values = np.zeros(len(z))
    values[rows] = coded.values
    return replace(coded, values=values, unrecorded_arms=(0,) if is_unrecorded else ())


def _check_takeup(fit: Fit, variable: Coded, one_sided: bool) -> None:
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


def _defier_warnings(fit: Fit, position: int, direction: float) -> list[EteWarning]:
    found = check_monotonicity(fit, position, direction)
    if not monotonicity_warnings(found):
        return []
    return [
        MonotonicityWarning(
            f"The data contradict monotonicity for {found.variable!r}: "
            f"{found.share_negative:.1%} are predicted to move against the average, and among them "
            f"the effect on it is {found.effect:.3f} (SE {found.std_err:.3f}). The plain overall "
            "ratio is then not an average of anyone's effects.",
            code="monotonicity",
        )
    ]


def _by_group(
    fit: Fit, groups: Partition, priority: Priority, effects: Array, residuals: Array
) -> tuple[Array, Array, Array]:
    """The groups' means of each row of ``effects``, their influence and their dependence term."""
    shares = np.bincount(groups.member, priority.weights * priority.mass)
    shares = shares / shares.sum()
    bounds = np.append(0.0, np.cumsum(shares))
    bounds[-1] = 1.0
    means = np.array([np.diff(priority.tally(row).upto(bounds)) for row in effects]) / shares
    inside = (groups.member == np.arange(groups.count)[:, None]) / shares[:, None]
    overall = (means @ shares)[:, None, None]
    influence = inside * (
        effects[:, None] - overall - priority.mass * (means[:, :, None] - overall)
    )
    influence *= within_groups(groups.member, fit.observed)
    slopes = np.diff(priority.share_slopes(bounds)) / shares
    return means, influence, np.outer([priority.unit_dependence(row) for row in residuals], slopes)


def _check_takeup_moves(compliers: Compliers) -> None:
    variable = compliers.takeup.variable
    is_zero = np.abs(compliers.on_takeup.values) <= 1e-12 * np.abs(variable.values).max()
    if is_zero.any():
        k = int(is_zero.argmax())
        where = f" in {compliers.names[k]}" if k else ""
        raise EteError(
            f"The treatment has no effect at all on {variable.name!r}{where}, so there are no "
            f"compliers. {'Use fewer or wider groups.' if k else 'Check takeup=.'}"
        )
