"""Why a nonlinear working model fails, as where it takes the logarithm of a noisy score.

The estimator expands ``log t`` or ``logit t`` around the learned ``t``, with terms in ``R / t`` and
``v / t^2`` for a residual ``R`` and a noise variance ``v``. Where a fold holds all of a rare
level's events, its training rows are separated, and its ``t`` is near zero. Those terms then swamp
the equation, whose root is a flat curve with a tiny sandwich error. The check is etereg's own.
"""

from collections.abc import Sequence

import numpy as np

from etereg._typing import Array
from etereg.checks import score_strength
from etereg.estimation.estimator import Estimator
from etereg.estimation.moment import NoRoot
from etereg.estimation.quasi_likelihood import link_edge
from etereg.estimation.working_model import NAMED, Models, RatioModel, WorkingModel
from etereg.exceptions import EteError, EteWarning, FitWarning, listing
from etereg.fit.fit import Fit
from etereg.fit.projection import Projection, project, suited_model
from etereg.inputs.sample import Sample
from etereg.nuisance.folds.rare_levels import find_levels
from etereg.thresholds import SEPARATED_ERROR, SEPARATED_LEVEL_RATIO, WEAK_STRENGTH


def separation_warnings(fit: Fit, models: Models) -> list[EteWarning]:
    estimator = fit.estimator
    if estimator.holds_score or estimator.method == "moment":
        return []
    is_lost = np.zeros(fit.sample.nobs, dtype=bool)
    for link in {model.link for model in models if isinstance(model, RatioModel)}:
        for j in range(len(fit.scores)):
            if link_edge(estimator, j, link) is not None:
                is_lost |= _is_lost_in_noise(estimator, j, link)
    if not is_lost.any():
        return []
    count, terms = int(is_lost.sum()), _separating_terms(fit.sample, is_lost)
    rows = "one row" if count == 1 else f"{count:,} rows"
    remedy = "Merge rare levels and cap extreme covariates"
    if terms:
        remedy = "Leave out <terms>, or merge rare levels"
    return [
        FitWarning(
            f"This model takes the score's logarithm, which cannot be learned for {rows}: too few "
            "people like them had each outcome. The curve, its coefficients and its tests can then "
            "be far off, with intervals that are much too narrow. The average effect, the trend "
            f"test and groups() still hold. {remedy}; or use estimator='aipw'.",
            code="separation",
            terms=listing(terms),
        )
    ]


def _is_lost_in_noise(estimator: Estimator, j: int, link: str) -> Array:
    """The rows whose score has a large standard error on the link's scale, over the repeats."""
    score = estimator.scores[j]
    variance, room = np.zeros((2, len(estimator.observed.y)))
    for nuisances, t in zip(estimator.repeats, estimator.repeat_scores, strict=True):
        if nuisances.noise is not None:
            slopes = score.slopes(nuisances.h, estimator.observed.indicator[score.pv])
            for z in score.arms:
                variance += slopes[z] ** 2 * nuisances.noise[z, score.pv, score.pv]
        room += (t[j] * (1 - t[j]) if link == "logit" else t[j]) ** 2
    return variance > SEPARATED_ERROR**2 * room


def _separating_terms(sample: Sample, is_lost: Array) -> list[str]:
    """The covariates that have a level in which lost rows are far commoner than elsewhere."""
    terms = []
    for levels in find_levels(sample.covariates):
        lost, rows = np.bincount(levels.codes, is_lost), np.bincount(levels.codes)
        if (lost > SEPARATED_LEVEL_RATIO * is_lost.mean() * rows).any():
            terms.append(levels.name)
    return terms


def project_or_explain(fit: Fit, models: Models) -> Projection:
    try:
        return project(fit, models)
    except NoRoot as error:
        raise EteError(f"{error} {_cause(fit, models)}") from None


def _cause(fit: Fit, models: Models) -> str:
    """The likely cause and the remedy. The score is blamed only if it is weak."""
    suited = suited_model(fit)
    causes = [str(warning) for warning in separation_warnings(fit, models)]
    if score_strength.curve_is_biased(fit):
        causes.append(
            "The score is miscalibrated, which distorts the equation. Try another learner, or "
            "estimator='aipw'."
        )
    elif score_strength.wald_is_unreliable(fit):
        causes.append(
            f"The score is weak (strength below {WEAK_STRENGTH:g}). Try model='linear', which has "
            "sets for a weak score, or estimator='aipw'."
        )
    if any(model.eta is not None for model in models):
        causes.append(
            "The working model may not suit the outcome, or its starting values may be far off. "
            "Try another start, and groups() for the curve's shape."
        )
    elif suited and not all(isinstance(model, RatioModel) for model in models):
        causes.append(_least_squares_cause(fit, models, suited))
    return " ".join(causes) or (
        "A few extreme scores may decide the curve, or an arm may have too few events. Try "
        "model='linear', and groups() for the curve's shape."
    )


def _least_squares_cause(fit: Fit, models: Sequence[WorkingModel], suited: str) -> str:
    if suited == "odds-ratio" and NAMED["exponential"] in models:
        return (
            "An exponential curve does not suit this risk: it grows without bound, and least "
            "squares lets the few most extreme scores decide it. Use model='risk-ratio' for "
            "ratios of risks, or model='odds-ratio'."
        )
    few = "events" if fit.sample.outcome.is_indicator else "outcomes"
    return (
        f"Least squares lets the few {few} at the most extreme scores decide this curve. Use "
        f"model={suited!r}, which weights each score by its precision and cannot saturate."
    )
