"""Complete a variable that is missing at random, given a history."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from etereg._typing import Array
from etereg.completion.arm_regressions import Arm, calibrated, cross_predict
from etereg.completion.penalised_fits import Logistic, Regressors
from etereg.design.design import lowest_chance
from etereg.exceptions import EteError
from etereg.nuisance.folds.random_split import MOST_FOLDS
from etereg.nuisance.glm.all_folds import Folded, fit_folds
from etereg.nuisance.glm.newton import fit_weighted
from etereg.nuisance.glm.whitening import Whitener, gram
from etereg.nuisance.training_data import Regression, Target
from etereg.thresholds import (
    DROPOUT_RETURN_SHARE,
    FEWEST_EVENTS,
    STEADY_CHANCE,
    STEADY_SHARE,
    STEADY_STRETCH,
)

STEADIED = "the weights have a bound that fades as an arm grows"


@dataclass(frozen=True)
class Gaps:
    """A variable in some rows of an arm, with NaN where it is missing."""

    name: str
    values: Array
    role: str = "pv"
    is_indicator: bool = False
    known_chance: Array | None = None  # if it is censored: of being followed for as long as it was

    @property
    def is_seen(self) -> Array:
        return ~np.isnan(self.values)

    def part(self, chosen: Array) -> "Gaps":
        chance = None if self.known_chance is None else self.known_chance[chosen]
        return replace(self, values=self.values[chosen], known_chance=chance)


def complete_missing(arm: Arm, variable: Gaps, history: list[Gaps]) -> tuple[Array, Array]:
    """The completed values, and each row's chance of being observed.

    An earlier variable enters where it was seen, with a flag where it was not. That fails if those
    who lack it lack ``variable`` too, as when both come from one survey: nobody could stand in for
    them. They then count as having left earlier, and the completion takes two steps.
    """
    is_seen = variable.is_seen
    if is_seen.all():
        return variable.values, np.ones(len(is_seen))
    exits = [item for item in history if _is_exit(item, is_seen)]
    if not exits:
        return _complete(arm, variable, _columns(history))

    first = max(exits, key=lambda item: item.is_seen.sum())
    stayed = first.is_seen
    values, later_chance = variable.values.copy(), np.ones(len(stayed))
    values[stayed], later_chance[stayed] = complete_missing(
        arm.part(stayed), variable.part(stayed), [item.part(stayed) for item in history]
    )
    if first.known_chance is None:
        whole = _columns([item for item in history if item.is_seen.all()])
        values, chance = _complete(arm, replace(variable, values=values), whole)
    else:  # early events escape censoring, so those who stayed are not a random part
        values[~stayed] = np.nan
        values, chance = _complete(arm, replace(variable, values=values), {}, first.known_chance)
    return values, np.minimum(chance, later_chance)


def _is_exit(earlier: Gaps, is_seen: Array) -> bool:
    lacking = ~earlier.is_seen
    return bool(lacking.any() and is_seen[lacking].mean() < DROPOUT_RETURN_SHARE * is_seen.mean())


def _columns(history: list[Gaps]) -> dict[str, Array]:
    columns = {}
    for item in history:
        is_seen = item.is_seen
        if is_seen.any() and np.ptp(item.values[is_seen]):
            columns[item.name] = np.where(is_seen, item.values, item.values[is_seen].mean())
        if is_seen.any() and not is_seen.all():
            columns[f"{item.name} is missing"] = (~is_seen).astype(float)
    return columns


def _complete(
    arm: Arm, variable: Gaps, extras: dict[str, Array], chance: Array | None = None
) -> tuple[Array, Array]:
    """``f + S (V - f) / q``, for the mean ``f`` of those seen and the chance ``q`` of being so.

    ``S`` is 1 where ``V`` is seen. The mean is that of ``V`` if either ``f`` or ``q`` is right.
    """
    is_seen, log = variable.is_seen, arm.study.log
    if not is_seen.any():
        raise _too_few(arm, variable, 0)
    filled = np.where(is_seen, variable.values, variable.values[is_seen][0])
    target = Target(variable.name, filled, variable.is_indicator)
    for_mean = arm.regression(variable.role, target, list(extras))
    leaving = Target(f"whether {variable.name} is missing", (~is_seen).astype(float), True)
    for_chance = arm.regression("propensity", leaving, list(extras))
    is_logistic = for_chance.is_glm or min(is_seen.sum(), (~is_seen).sum()) < FEWEST_EVENTS

    # Those seen come first, fold by fold, as the least-squares code wants them.
    order = np.argsort(
        np.where(is_seen, arm.fold, np.int16(MOST_FOLDS)).astype(np.int16), kind="stable"
    )
    design = arm.design(extras, order) if is_logistic or for_mean.learner.parametric else None
    width = design.x.shape[1] if design and for_mean.learner.parametric else 1
    _check_support(arm, variable, width)

    mean = np.empty(len(filled))
    if design and for_mean.is_glm:
        mean[order] = _glm_mean(design, filled[order][: is_seen.sum()], target.binary)
    else:
        mean = _learned_mean(arm, for_mean, extras, is_seen)
    if arm.factor:
        mean += arm.factor.shift(filled - mean, is_seen)
    # An outlying covariate must not become an outlying value, which nothing would correct.
    mean = mean.clip(0, 1) if target.binary else mean.clip(filled.min(), filled.max())
    if arm.sites:
        mean += arm.sites.shift(filled - mean, is_seen)
    log.used("means", for_mean.learner.name)

    if chance is None:
        chance = np.empty(len(filled))
        if design and is_logistic:
            coefs = Logistic(design, leaving.values[order]).fit()
            chance[order] = expit(-design.own_index(coefs))
        else:
            chance = 1 - _learned_leaving(arm, for_chance, extras)
        for effects in filter(None, (arm.factor, arm.sites)):
            chance = effects.chance(is_seen, chance)
        log.used("chances of being observed", "glm" if is_logistic else for_chance.learner.name)
    chance = np.maximum(chance, lowest_chance(arm.study.clip, is_seen.mean()))
    if not arm.study.is_steadied:
        return mean + is_seen * (filled - mean) / chance, chance
    # In a small arm, a large weight is mostly its model's noise. The bound fades as the arm grows,
    # so a right model of the chance still mends a wrong mean. The warnings judge the chance itself.
    most = 1 / min(STEADY_CHANCE / np.sqrt(len(is_seen)), STEADY_SHARE * is_seen.mean())
    weights = np.minimum(1 / chance, most)
    if design and for_mean.is_glm:
        balanced = _rebalanced(design, is_seen[order], weights[order])
        weights[order] = balanced.clip(1, STEADY_STRETCH * most)
    log.remarks[STEADIED] = None
    return mean + is_seen * (filled - mean) * weights, chance


def _rebalanced(design: Regressors, is_seen: Array, weights: Array) -> Array:
    """The nearest weights under which those seen have the whole arm's mean covariates.

    Bounded weights alone would leave the mean's own error in the estimate, and out of its variance.
    """
    gap = (design.weights * (1 - is_seen * weights)) @ design.x
    step = np.linalg.lstsq(gram(design.x, design.weights * is_seen), gap, rcond=1e-8)[0]
    return weights + (step[None] @ design.x.T)[0]


def _glm_mean(design: Regressors, y: Array, binary: bool) -> Array:
    seen = slice(len(y))
    weights = design.weights[seen] if np.ptp(design.weights) else None
    coefs = fit_folds(Folded(design.x[seen], weights, design.fold[seen], design.count), y, binary)
    index = design.own_index(coefs)
    return expit(index) if binary else index


def _learned_mean(
    arm: Arm, regression: Regression, extras: dict[str, Array], is_seen: Array
) -> Array:
    mean = cross_predict(arm, regression, arm.matrix(extras), is_seen)
    if not extras:
        return mean
    # A pipeline that picks its columns would drop the history, so what it left over is added.
    history = np.column_stack(list(extras.values()))
    whitened = Whitener.of(history[is_seen]).apply(history)
    residuals = (regression.target.values - mean)[is_seen]
    coefs = fit_weighted(whitened[is_seen], residuals, arm.weights[None, is_seen], False)
    return mean + whitened @ coefs[0]


def _learned_leaving(arm: Arm, regression: Regression, extras: dict[str, Array]) -> Array:
    everyone = np.ones(len(arm.rows), dtype=bool)
    predictions = cross_predict(arm, regression, arm.matrix(extras), everyone)
    y = regression.target.values
    return calibrated(predictions, y, arm.weights, everyone, list(extras.values()))


def _check_support(arm: Arm, variable: Gaps, width: int) -> None:
    counts = np.bincount(arm.fold[variable.is_seen], minlength=arm.fold.max() + 1)
    training = counts.sum() - (counts.max() if len(counts) > 1 else 0)
    if training <= width:
        raise _too_few(arm, variable, int(training), width)


def _too_few(arm: Arm, variable: Gaps, rows: int, width: int = 1) -> EteError:
    start = f"{variable.name!r} cannot be completed in arm {arm.label!r}: "
    if width > 1:
        return EteError(
            f"{start}the covariates make {width} coefficients, and only {rows} rows that have a "
            "value are left to train on. Use learner='lasso', or fewer covariates."
        )
    return EteError(
        f"{start}only {rows} rows that have a value are left to train on. "
        "Use a variable that was recorded for more people."
    )
