"""Which working model suits an outcome."""

import numpy as np

from etereg.estimation.working_model import RatioModel
from etereg.exceptions import EteError
from etereg.fit.fitted_sample import Fit


def suited_model(fit: Fit) -> str | None:
    """The model whose means stay in the outcome's range; None if the outcome can be negative."""
    outcome = fit.sample.outcome
    if outcome.is_indicator:
        return "odds-ratio"
    return "risk-ratio" if outcome.is_completed_time or outcome.values.min() >= 0 else None


def check_outcome(fit: Fit, model: RatioModel) -> None:
    """Refuse an outcome that the link cannot take, or an arm whose mean it cannot."""
    outcome, observed = fit.sample.outcome, fit.observed
    low, high = outcome.values.min(), outcome.values.max()
    top, need = (1, "between 0 and 1") if model.link == "logit" else (np.inf, "never negative")
    # Completed values can leave the outcome's range, so only their means are checked.
    if not fit.completed and (low < 0 or high > top):
        raise EteError(
            f"model='{model}' needs an outcome that is {need}, but {outcome.name!r} runs from "
            f"{low:.4g} to {high:.4g}. Use model={suited_model(fit) or 'linear'!r}."
        )
    for arm, name in enumerate(("control", "treated")):
        inside = observed.z == arm
        mean = np.average(observed.y[inside], weights=observed.weights[inside])
        if not 0 < mean < top:
            raise EteError(
                f"The mean of {outcome.name!r} in the {name} arm is {mean:.4g}, so model='{model}' "
                "has no ratio to estimate. Use model='linear'."
            )
