"""Why a nonlinear working model has no root, and what to try."""

from collections.abc import Sequence

from etereg.checks import score_strength
from etereg.estimation.moment import NoRoot
from etereg.estimation.working_model import NAMED, Models, RatioModel, WorkingModel
from etereg.exceptions import EteError
from etereg.fit.fit import Fit
from etereg.fit.projection import Projection, project, suited_model
from etereg.thresholds import WEAK_STRENGTH


def project_or_explain(fit: Fit, models: Models) -> Projection:
    try:
        return project(fit, models)
    except NoRoot as error:
        raise EteError(f"{error} {_cause(fit, models)}") from None


def _cause(fit: Fit, models: Models) -> str:
    """The likely cause and the remedy. The score is blamed only if it is weak."""
    suited, causes = suited_model(fit), []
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
