"""Is there enough signal in the learned score to fit a curve over it?"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from etereg._typing import Array
from etereg.analyses.fit import Fit
from etereg.analyses.projection import Projection
from etereg.estimation.expansion import Point
from etereg.exceptions import EteError, EteWarning, WeakScoreWarning

WEAK = 3.0
WEAK_SHAPE = 2.0

_REMEDIES = (
    "Use estimator='aipw' or groups(), which describe the learned score as it is, "
    "or add covariates that predict the post-treatment variable better."
)


@dataclass(frozen=True)
class Strength:
    """For each score: its signal variance over that variance's standard error, and as a share."""

    strength: Array
    reliability: Array

    @property
    def is_weak(self) -> bool:
        return bool((self.strength < WEAK).any())


def is_weak(fit: Fit) -> bool:
    """Whether any of the fit's scores is weak, whatever the estimator. A given score never is."""
    strength = score_strength(fit)
    return strength is not None and strength.is_weak


def wald_is_unreliable(fit: Fit) -> bool:
    """Whether a weak score undermines Wald inference on a curve; ``"aipw"`` does not need one."""
    return fit.settings.estimator != "aipw" and is_weak(fit)


def score_strength(fit: Fit) -> Strength | None:
    """None if the score is given, is constant or has no derivative."""
    if fit.sample.given_columns:
        return None
    checker = fit.checker
    try:
        checker.check_varies()
        expansion = checker.expansion
    except EteError:
        return None
    centre = expansion.mean(expansion.apply(lambda u: u))[:, None]
    signal = expansion.apply(lambda u: (u - centre) ** 2)
    total = np.mean([_variance(point.u, expansion.weights) for point in expansion.plug_in], axis=0)
    return Strength(_over_its_error(fit, signal), expansion.mean(signal) / total)


def shape_strength(projection: Projection) -> float | None:
    """The strength of the least reliable combination of the working model's basis functions.

    A score can carry a slope and still not a cubic; two scores can each be strong, yet differ
    only by noise.
    """
    fit = projection.fit
    richer = max(projection.curves, key=lambda curve: curve.size)
    if richer.size <= 2:
        return None
    expansion = fit.checker.expansion

    def basis(u: Array) -> Array:
        return richer.basis(fit.estimator.scale.standardise(fit.checker.scale.restore(u)))

    def gram(points: Sequence[Point]) -> Array:
        parts = [(basis(p.u) * (p.mass * expansion.weights)) @ basis(p.u).T for p in points]
        return np.sum(parts, axis=0)

    try:
        weakest = eigh(gram(expansion.points), gram(expansion.plug_in))[1][:, 0]
    except np.linalg.LinAlgError:
        return 0.0
    return float(
        _over_its_error(fit, expansion.apply(lambda u: (weakest @ basis(u))[None] ** 2))[0]
    )


def strength_warnings(fit: Fit, strength: Strength | None, shape: float | None) -> list[EteWarning]:
    if strength is None or fit.settings.estimator == "aipw":
        return []
    notes: list[EteWarning] = [
        WeakScoreWarning(
            f"The score {score.kind!r} of {fit.sample.pvs[score.pv].name!r} is weak (strength "
            f"{rounded_down(value)}, below {WEAK:g}): the covariates hardly predict it, so the "
            f"curve and its intervals are unreliable. {_REMEDIES}"
        )
        for score, value in zip(fit.scores, strength.strength, strict=True)
        if value < WEAK
    ]
    if not notes and shape is not None and shape < WEAK_SHAPE:
        notes.append(
            WeakScoreWarning(
                f"The working model asks for more detail than the score carries (strength "
                f"{rounded_down(shape)} in its weakest direction, below {WEAK_SHAPE:g}), so its "
                "coefficients are unreliable. Use a simpler model, fewer scores, groups() or "
                "estimator='aipw'."
            )
        )
    return notes


def rounded_down(strength: float) -> str:
    """So that a strength below a threshold never prints as equal to it."""
    return f"{np.floor(10 * strength) / 10:.1f}"


def _variance(values: Array, weights: Array) -> Array:
    centred = values - np.average(values, axis=1, weights=weights)[:, None]
    return np.average(centred**2, axis=1, weights=weights)


def _over_its_error(fit: Fit, values: Array) -> Array:
    mean = np.average(values, axis=1, weights=fit.sample.weights)
    return mean / fit.checker.from_influence(mean, values - mean[:, None]).std_err
