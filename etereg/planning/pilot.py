"""A planned study that is like a pilot, in all but its size and its effect.

The errors come from the pilot's own sandwich, so its clusters, blocks, weights, propensity and
attrition all count. Only residuals enter, and never the effect that it found.
"""

from dataclasses import replace

import numpy as np

from etereg._typing import Array
from etereg.checks.overlap_balance import is_completed
from etereg.checks.score_strength import rounded_down, score_strength, unpredicted
from etereg.estimation.leverage import effective_df
from etereg.exceptions import DataWarning, EteError, WeakScoreWarning, emit
from etereg.fit.fit import Fit
from etereg.fit.trend_test import trend_weights
from etereg.inputs.coding.outcome import Coded
from etereg.planning.power import COSINES, TOO_FEW, Plan, informing_share
from etereg.thresholds import PILOT_UNITS, WEAK_STRENGTH

_INSTEAD = "Or state what you expect in etereg.solve_power()."


def pilot_plan(fit: Fit) -> Plan:
    """``fit`` has one score. People whom it lost to missing values count as enrolled."""
    learners = {name for role, name in fit.crossfit.learners.items() if role != "propensity"}
    if learners != {"glm"}:
        raise EteError(
            "The plan needs to know how fast a learner improves with more people, and knows that "
            f"only of GLMs. Fit the pilot with learner='glm'. {_INSTEAD}"
        )
    fit.check_varies()
    sample, checker, design = fit.sample, fit.checker, fit.sample.design
    enrolled, mass = sample.nobs + sample.rows.dropped, sample.weights / sample.nobs
    (u,), (residual,) = checker.scale.standardise(checker.t), checker.score_noise.residual
    (multipliers,), (contrast,) = trend_weights(checker)[1], np.diff(checker.residuals(), axis=0)
    terms, slope = multipliers * contrast, (multipliers * u) @ mass

    # Stands for a typical covariate. The score itself would stress a rare event's highest risks.
    x = u.clip(-1, 1) - u.clip(-1, 1) @ mass
    products = np.array([x * residual, x * contrast, terms * np.sqrt(x**2 @ mass)])
    cov = design.covariance(products - (products @ mass)[:, None]) / (x**2 @ mass)
    of_score, of_contrast, error = cov.diagonal()
    alike = _alike(fit)
    of_y = _informing(fit, sample.outcome)
    of_m = np.where(np.isin((0, 1), fit.scores[0].arms), _informing(fit, _pv(fit)), of_y)
    plan = Plan(
        covariates=sample.covariates.matrix.shape[1],
        informing=np.array([of_m, of_y]) / (enrolled * alike),
        # The error and the residual variance hold the same noise of the pilot's models.
        trends=COSINES * slope * np.sqrt(_residual_variance(fit) / (error * enrolled)),
        signal=np.inf,
        score_parts=_parts(fit, residual),
        trend_parts=_parts(fit, terms),
        correlation=cov[0, 1] / np.sqrt(of_score * of_contrast or 1.0),
        units=np.bincount(design.arm)[:2]
        / sample.nobs
        * (design.n_clusters or sample.nobs)
        / enrolled,
        alike=alike * enrolled / sample.nobs,
        training=1 - 1 / fit.held_out.n_folds,
    )
    if enrolled < plan.fewest:
        raise EteError(
            f"The pilot is too small to plan from: its design needs {plan.fewest:,} people, and it "
            f"has {enrolled:,}. {TOO_FEW} State what you expect in etereg.solve_power() instead."
        )
    if (units := effective_df(terms[None], checker.observed)) < PILOT_UNITS:
        text = (
            f"The pilot's errors rest on about {units} clusters or extreme rows in effect, so the "
            f"size that it plans is uncertain by some {np.sqrt(2 / units):.0%}. Allow a margin, "
            "or try a range of assumptions in etereg.solve_power()."
        )
        emit([DataWarning(text, code="rough-pilot")])
    if fit.is_given:
        return plan
    inflation = plan.score_parts @ plan.inflation(enrolled)[0]
    return replace(plan, signal=_signal(fit) * inflation / (of_score * enrolled))


def _signal(fit: Fit) -> float:
    """The true score's variance."""
    strength, checker = score_strength(fit), fit.checker
    if strength is None or strength.miscalibrated:
        raise EteError(
            f"A score that is miscalibrated or not smooth has no known signal. {_INSTEAD}"
        )
    if unpredicted(fit, strength) or strength.reliability[0] <= 0:
        raise EteError(
            f"The pilot does not show that the covariates predict {_pv(fit).name!r} at all, so no "
            f"size follows from it. Use better covariates or a given score. {_INSTEAD}"
        )
    if strength.is_weak:
        text = (
            f"The pilot's score is weak (strength {rounded_down(strength.strength[0])}, below "
            f"{WEAK_STRENGTH:g}), so it says only roughly how well {_pv(fit).name!r} can be "
            "predicted. The plan may be far off, and tends to be too hopeful. Try a range of r2 "
            "or c_statistic in etereg.solve_power()."
        )
        emit([WeakScoreWarning(text, code="weak-pilot")])
    spreads = [np.cov(t[0], aweights=fit.sample.weights, ddof=0) for t in checker.repeat_scores]
    return float(strength.reliability[0] * np.mean(spreads))


def _pv(fit: Fit) -> Coded:
    return fit.sample.pvs[fit.scores[0].pv]


def _residual_variance(fit: Fit) -> float:
    """Of the outcome itself. Completed values are noisier, and that is what attrition costs."""
    outcome, observed = fit.sample.outcome, fit.observed
    mu = fit.checker.mu
    fitted, weights = np.where(observed.z == 1, mu[1], mu[0]), observed.weights * (observed.z <= 1)
    if outcome.is_indicator:  # it is its own square, and completion keeps its mean
        return float(np.average(observed.y * (1 - 2 * fitted) + fitted**2, weights=weights))
    if outcome.event is not None and is_completed(fit, outcome):
        raise EteError(
            "Censoring hides the standard deviation of a restricted mean, which is the unit of "
            f"effect_size. Plan for risk() at the same horizon. {_INSTEAD}"
        )
    squares = (fit.recorded_outcome - fitted) ** 2
    return float(np.average(squares, weights=weights * ~outcome.is_missing))


def _informing(fit: Fit, variable: Coded) -> Array:
    """How many people inform each arm's model of a variable."""
    arms = np.equal.outer((0, 1), fit.observed.z)
    people = (arms & ~variable.is_missing).sum(axis=1)
    if not variable.is_indicator:
        return people
    shares = informing_share(arms @ variable.values / arms.sum(axis=1))
    return people * np.where(shares > 0, shares, 1.0)  # a constant needs no model


def _alike(fit: Fit) -> float:
    """The design effect of the squared covariates, from their correlation within clusters."""
    clusters, x = fit.sample.design.clusters, fit.sample.covariates.regressors
    if clusters is None or clusters.max() + 1 == len(clusters):
        return 1.0
    sizes = np.bincount(clusters)
    others = sizes @ sizes / len(clusters) - 1
    ratios = [
        np.sum(np.bincount(clusters, column) ** 2) / (column @ column or 1.0)
        for column in (column - column.mean() for column in x.T)
    ]
    return float(1 + others * np.mean(((np.array(ratios) - 1) / others).clip(0, 1) ** 2))


def _parts(fit: Fit, values: Array) -> Array:
    """Each arm's share of the variance."""
    sums = np.equal.outer((0, 1), fit.observed.z) @ (fit.sample.weights * values) ** 2
    return sums / (sums.sum() or 1.0)
