"""The complier effect, with each person weighted by their learned chance of complying.

People who will not comply add only noise. With ``t`` the predicted effect on take-up ``D``,

    LATE_w = mean(w Gamma_Y) / mean(w Gamma_D),        w = max(t, 0)

(Joffe and Brensinger, 2003; Coussens and Spiess, arXiv:2108.03726). Where the compliers' effect
varies, an error in ``w`` moves that ratio. The allowance for this is etereg's own.
"""

from dataclasses import replace

import numpy as np

from etereg._typing import Array
from etereg.estimation.estimator import Estimator
from etereg.estimation.inference import Estimate
from etereg.exceptions import EteError


def weighted_stages(compliance: Estimator) -> Estimate:
    """The weighted effects on the outcome and on take-up, for the compliance score's estimator."""
    observed, noise = compliance.observed, compliance.score_noise
    shares = observed.weights / len(observed.weights)
    # The treatment may lower take-up. If few comply, its mean effect is too noisy to tell.
    (t,) = compliance.t
    direction = np.sign((t * np.abs(t)) @ shares)
    w = np.maximum(direction * t, 0)
    total = (w * observed.plug_in_mass) @ shares
    if total <= 0:
        raise EteError(
            "Nobody is predicted to comply, so there are no weights. Leave out weighting=."
        )
    w = w / total

    control, treated = compliance.mu
    fitted = np.array([treated - control, t])
    residuals = np.array([np.diff(compliance.residuals(), axis=0)[0], noise.residual[0]])
    rows = w * (observed.plug_in_mass * fitted + residuals)
    values = rows @ shares
    influence = rows - np.outer(values, w * observed.plug_in_mass)

    # A row's residual moves the weights of those like it, and so the effect by their excess.
    excess = _excess_effect(w, fitted[0], fitted[0] + residuals[0], shares)
    moved = excess * direction * noise.residual[0] / total
    influence[0] += moved - moved @ shares
    dependence = noise.shift(residuals) @ (w * shares)
    stages = compliance.from_influence(values, influence, dependence)
    return replace(stages, influence=None, errors=None)


def _excess_effect(w: Array, fitted: Array, contrast: Array, shares: Array) -> Array:
    """The effect on the outcome, beyond what compliers with the weighted mean effect would give.

    The AIPW contrast is regressed on three terms. The fitted effect alone would bring in its noise,
    and a linear model of it cannot follow a chance that is near zero for most people.
    """
    basis = np.array([w, w * w, (w > 0) * fitted / (np.abs(fitted).max() or 1.0)])
    weighted = basis * w * shares  # the residual of take-up is largest where people comply
    effect = np.linalg.lstsq(weighted @ basis.T, weighted @ contrast, rcond=1e-12)[0] @ basis
    return effect - w * ((w * effect) @ shares / (w**2 @ shares))
