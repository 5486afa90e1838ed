"""Would ``propensity="randomised"`` gain anything, and do the data contradict it?"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from etereg.checks.overlap_balance import balance
from etereg.checks.score_strength import wald_is_unreliable
from etereg.design.design import RANDOMISED
from etereg.estimation.inference import Estimate, critical_value
from etereg.exceptions import EteError, EteWarning, OverlapWarning
from etereg.fit.fit import Fit, kept
from etereg.fit.projection import Projection, average_effect, project

WORTH_SAYING = 0.1  # of the standard error that the shares would give
# Below this rise in the mean squared inverse weight, no error can have grown by that much.
_NOISY_WEIGHTS = 1.02
_IMBALANCE = 0.1  # the customary limit of a standardised difference
_FALSE_ALARMS = 1e-4  # over all covariates


def imbalance_warnings(fit: Fit) -> list[EteWarning]:
    """Whether a covariate differs between the arms by more than randomisation allows."""
    design, covariates = fit.sample.design, fit.sample.covariates
    in_blocks = design.blocks is not None and fit.settings.study == "trial"
    if design.chances is None or not (design.names["propensity"] == RANDOMISED or in_blocks):
        return []
    differences = balance(fit)["after" if in_blocks else "before"].abs().fillna(0).to_numpy()
    differences = differences[: len(covariates.names) - covariates.is_absorbing]
    if not len(differences) or differences.max() < _IMBALANCE:
        return []
    worst, weights = int(differences.argmax()), design.weights
    x = covariates.matrix[:, worst] - np.average(covariates.matrix[:, worst], weights=weights)
    contrast = x * np.diff(fit.observed.inverse_weights(design.chances[:2]), axis=0)
    gap = np.average(contrast[0], weights=weights)
    # The sandwich allows for clusters, and the randomisation variance for a rare covariate.
    exact = np.mean(np.sum(1 / design.chances[:2], axis=0) * (weights * x) ** 2) / len(x)
    error = np.sqrt(max(design.covariance(contrast)[0, 0], exact))
    if abs(gap) < error * critical_value(_FALSE_ALARMS / len(differences), design.df):
        return []
    claim, by = "propensity='randomised' allows", "site, pass blocks="
    remedy = "leave out propensity=, so that it is fitted"
    if "propensity" in dict(fit.settings.chosen) or in_blocks:
        claim = "chance allows in a trial" + " with these blocks" * in_blocks
        by, remedy = "site or by a covariate, pass that as blocks=", "use study='observational'"
    return [
        OverlapWarning(
            f"The arms differ in <term> by {differences[worst]:.2f} standard deviations, which is "
            f"more than {claim}. If the chance of treatment differed by {by}. If whole groups were "
            f"assigned, pass cluster=. Otherwise {remedy}.",
            code="not-randomised",
            term=repr(covariates.names[worst]),
        )
    ]


@kept("randomisation", "The gain from randomisation")
def randomisation_gains(projection: Projection) -> dict[str, float]:
    """By what share each standard error would fall, were the propensity each arm's share.

    It is empty unless the fitted propensity predicts no better than those shares, by its
    out-of-fold log loss, and costs something. That is no proof of randomisation.
    """
    fit = projection.fit
    design = fit.sample.design
    if design.propensity is not None or design.tilt is not None or fit.bootstrap is not None:
        return {}
    if fit.settings.study == "observational" or not _is_only_noise(fit):
        return {}
    control, treated = (np.full(fit.sample.nobs, p) for p in design.shares[:2])
    repeats = tuple(replace(own, pi=treated, pi_control=control) for own in fit.crossfit.repeats)
    known = replace(fit, crossfit=replace(fit.crossfit, repeats=repeats))
    ratios = {"average effect": _ratio(average_effect(fit), average_effect(known))}
    with suppress(EteError):  # a flat or exact curve has no slope
        if not wald_is_unreliable(fit):  # or its error would be mostly chance
            slope = projection.flatness()
            ratios["slope"] = _ratio(slope, project(known, projection.models).flatness())
    return {name: 1 - 1 / ratio for name, ratio in ratios.items() if ratio > 1 + WORTH_SAYING}


def _is_only_noise(fit: Fit) -> bool:
    design = fit.sample.design
    rows = np.flatnonzero(design.arm < 2)
    arm, weights = design.arm[rows], design.weights[rows]
    fitted = np.array([own.propensities[arm, rows] for own in fit.held_out.repeats])
    relative = fitted / design.shares[arm]
    if np.log(relative).mean(axis=0) @ weights > 0:
        return False
    inflation = np.average((relative**-2).mean(axis=0), weights=weights / design.shares[arm] ** 2)
    return bool(inflation > _NOISY_WEIGHTS)


def _ratio(fitted: Estimate, known: Estimate) -> float:
    return float(fitted.std_err[0] / known.std_err[0]) if known.std_err[0] > 0 else 1.0
