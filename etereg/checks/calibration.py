"""Does the learned score agree with the variable that it predicts?

A calibrated score ``t`` has residuals ``R`` with mean zero. Its estimation noise, of variance
``v``, makes the slope of the observed on the predicted ``1 - v / var(t)``. Weak covariates change
neither fact, so a clear departure is the fault of the learner or of a leak.
"""

from dataclasses import dataclass

import numpy as np

from etereg._typing import Array
from etereg.estimation.inference import critical_value
from etereg.exceptions import FitWarning
from etereg.fit.fit import Fit
from etereg.nuisance.crossfit import JACKKNIFE
from etereg.nuisance.training_data import Span
from etereg.thresholds import LOWEST_CALIBRATION_SLOPE, MISCALIBRATION, MISCALIBRATION_LEVEL


@dataclass(frozen=True)
class Miscalibration:
    """How one score departs from its variable."""

    score: int  # its position among the fit's scores
    kind: str  # "shifted", "shrunk", "leaky", "exaggerated" or "reversed"
    shift: float  # the observed mean minus the predicted one
    slope: float  # of the observed on the predicted


def noise_variance(fit: Fit, j: int) -> float | None:
    """The mean variance of score ``j``'s estimation noise, if the nuisances measured it."""
    if not fit.held_out.has_noise:
        return None
    return float(fit.checker.error_variances(j) @ fit.sample.weights / fit.sample.nobs)


def check_calibration(
    fit: Fit, j: int, shift: float, total: float, reliability: float
) -> Miscalibration | None:
    """``shift`` and ``total`` are the standardised score's mean residual and its variance."""
    spread = float(fit.checker.scale.spread[j])
    measured = noise_variance(fit, j)
    noise = (measured or 0.0) / spread**2
    # The signal variance is total + 2 cov(t, R) + noise - shift^2.
    slope = (reliability + 1 + (shift**2 - noise) / total) / 2
    expected = 1 - noise / total
    is_shifted = abs(shift) > MISCALIBRATION * np.sqrt(total)
    if not is_shifted and abs(slope - expected) <= MISCALIBRATION:
        return None

    # Rows train each other's scores, which adds to the error of cov(t, R). The jackknife's noise
    # has the same error with the other sign, so there it cancels.
    cancels = fit.held_out.noise_method == JACKKNIFE
    errors = _errors(fit, j, total, 0.0 if cancels else max(noise, (1 - slope) * total))
    shift_margin, slope_margin = critical_value(MISCALIBRATION_LEVEL, fit.checker.df) * errors
    margin = max(slope_margin, MISCALIBRATION)
    # Unmeasured noise explains any slope down to 0. But below a half the reliability is negative:
    # the learner predicts worse than a constant would.
    lowest = LOWEST_CALIBRATION_SLOPE - slope_margin if measured is None else expected - margin
    if slope < min(expected, 0) - margin:
        kind = "reversed"
    elif is_shifted and abs(shift) > shift_margin:
        kind = "shifted"
    elif slope > expected + margin:
        kind = "shrunk" if slope > 1 else "leaky"
    elif slope < lowest:
        kind = "exaggerated"
    else:
        return None
    return Miscalibration(j, kind, float(shift * spread), float(slope))


def _errors(fit: Fit, j: int, total: float, noise: float) -> Array:
    """The standard errors of the mean residual and of the calibration slope."""
    checker = fit.checker
    u = checker.scale.standardise(checker.t)[j]
    residual = checker.expansion.apply(lambda point: point[j]) - u
    parts = np.array([residual, u * (residual - checker.expansion.mean(residual))])
    means = checker.expansion.mean(parts)
    mean_error, product_error = checker.from_influence(means, parts - means[:, None]).std_err
    return np.array([mean_error, np.sqrt(product_error**2 + noise * mean_error**2) / total])


def calibration_warning(fit: Fit, found: Miscalibration, reliability: float) -> FitWarning:
    score = fit.scores[found.score]
    mean = fit.checker.scale.centre[found.score]
    slope = f"calibration slope {found.slope:.2f}"
    symptom = {
        "shifted": f"it averages {mean:.3g} where the data give {mean + found.shift:.3g}",
        "shrunk": f"it varies too little ({slope})",
        "leaky": f"it predicts better than its own noise allows ({slope})",
        "exaggerated": f"it varies too much ({slope})",
        "reversed": f"it runs against the data ({slope})",
    }[found.kind]
    if fit.settings.estimator == "aipw":
        harm = "The curve holds for the learned score, but its axis is not the true score's."
    else:
        harm = "The curve is biased, and its slope can even have the wrong sign."
    return FitWarning(
        f"The score {score.kind!r} of {fit.sample.pvs[score.pv].name!r} is miscalibrated: "
        f"{symptom}, and its reliability is {reliability:.2f}. Weak covariates cannot explain "
        f"that. {harm} {_advice(fit, found.kind)}",
        code="miscalibrated",
        about=score.name,
    )


def _advice(fit: Fit, kind: str) -> str:
    design, covariates = fit.sample.design, fit.sample.covariates
    is_balanced = fit.training is not None and fit.training.is_balanced
    if not is_balanced and design.needs_balancing(Span(covariates.matrix, covariates.is_absorbing)):
        return (
            "The design's chance of treatment varies with more than the covariates, so each arm's "
            "models must be weighted by the inverse chance of that arm. Fit them again that way, "
            "as ete() does without nuisances=."
        )
    if fit.training is None:
        return (
            "Check that nuisances= holds out-of-fold predictions of the variable's mean in each "
            "arm, on its own scale: predictions that saw their own row are a leak."
        )
    regressions = fit.training.regressions.values()
    if all(regression.is_glm for regression in regressions if regression.role == "pv"):
        return (
            "A GLM does this if its form is far off, or through a leak: a covariate that "
            "identifies the folds or the clusters. Transform or remove such covariates, or try a "
            "flexible learner."
        )
    causes = {
        "shifted": "Class weights, resampling and losses that do not target the mean do this.",
        "shrunk": "A heavy penalty or too little training does this.",
        "leaky": "A learner that is both noisy and heavily penalised does this.",
        "exaggerated": "Overfitting and class weights do this.",
        "reversed": "The learner may predict the wrong class.",
    }
    correct = ""
    if kind == "exaggerated" and fit.settings.estimator != "eif-bc":
        correct = " or the default estimator, which corrects for a learner's noise"
    return (
        f"{causes[kind]} So can a leak of the held-out rows. "
        f"Change the learner's settings, or use learner={{'pv': 'glm'}}{correct}."
    )
