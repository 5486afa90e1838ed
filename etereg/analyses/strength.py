"""Is there enough signal in the learned score to fit a curve over it?"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from etereg._typing import Array
from etereg.analyses.calibration import Miscalibration, calibration_warning, check_calibration
from etereg.analyses.fit import Fit
from etereg.analyses.projection import Projection
from etereg.estimation.expansion import Point
from etereg.exceptions import EteError, EteWarning, WeakScoreWarning

WEAK = 3.0
WEAK_SHAPE = 2.0


@dataclass(frozen=True)
class Strength:
    """For each score: its signal variance over that variance's standard error, and as a share."""

    strength: Array
    reliability: Array
    miscalibrated: tuple[Miscalibration, ...] = ()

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


def curve_is_biased(fit: Fit) -> bool:
    """Whether a miscalibrated score distorts curves over the true score.

    Groups need only its order.
    """
    strength = None if fit.estimator.holds_score else score_strength(fit)
    return strength is not None and bool(strength.miscalibrated)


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
    reliability = expansion.mean(signal) / total
    found = (
        check_calibration(fit, j, centre[j, 0], total[j], reliability[j]) for j in range(len(total))
    )
    return Strength(_over_its_error(fit, signal), reliability, tuple(filter(None, found)))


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


def strength_warnings(
    fit: Fit, strength: Strength | None, shape: float | None, is_line: bool
) -> list[EteWarning]:
    """A miscalibrated score also looks weak, but then the covariates are not to blame."""
    if strength is None:
        return []
    notes: list[EteWarning] = [
        calibration_warning(fit, found, strength.reliability[found.score])
        for found in strength.miscalibrated
    ]
    if fit.settings.estimator == "aipw":
        return notes
    explained = {found.score for found in strength.miscalibrated}
    for j, value in enumerate(strength.strength):
        if value < WEAK and j not in explained:
            notes.append(_weak_warning(fit, j, value, is_line))
    if not notes and shape is not None and shape < WEAK_SHAPE:
        simpler = "fewer scores" if len(fit.scores) > 1 else "a simpler model"
        notes.append(
            WeakScoreWarning(
                f"The working model asks for more detail than the score carries (strength "
                f"{rounded_down(shape)} in its weakest direction, below {WEAK_SHAPE:g}), so its "
                f"coefficients are unreliable. Use {simpler}, groups() or estimator='aipw'."
            )
        )
    return notes


def _weak_warning(fit: Fit, j: int, strength: float, is_line: bool) -> WeakScoreWarning:
    score, cause = fit.scores[j], "the covariates predict it too poorly for this sample"
    if strength < 0 and fit.checker.repeats[0].noise is None:
        cause = "the learner's uncorrected noise outweighs what the covariates predict"
    # Only a line in one score has a slope that is a single ratio.
    sets = "robust_conf_set() and " if is_line else ""
    return WeakScoreWarning(
        f"The score {score.kind!r} of {fit.sample.pvs[score.pv].name!r} is weak (strength "
        f"{rounded_down(strength)}, below {WEAK:g}): {cause}, so the curve and its Wald intervals "
        f"are unreliable. What holds at any strength: {sets}test_heterogeneity(method='robust') "
        "for the true score, and estimator='aipw' and groups() for the learned score."
    )


def rounded_down(strength: float) -> str:
    """So that a strength below a threshold never prints as equal to it."""
    return f"{np.floor(10 * strength) / 10:.1f}"


def _variance(values: Array, weights: Array) -> Array:
    centred = values - (values @ weights / len(weights))[:, None]
    return centred**2 @ weights / len(weights)


def _over_its_error(fit: Fit, values: Array) -> Array:
    mean = values @ fit.sample.weights / fit.sample.nobs
    return mean / fit.checker.from_influence(mean, values - mean[:, None]).std_err
