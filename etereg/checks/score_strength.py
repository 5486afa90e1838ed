"""Is there enough signal in the learned score to fit a curve over it?

The estimator's own expansion of ``(t - E[t])^2`` gives an estimate ``D`` of the true score's
variance, by which a slope divides. Strength is ``D / SE(D)``, the analogue of a first-stage t
statistic, and reliability is ``D`` over the learned score's variance. Both are etereg's own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh
from scipy.special import ndtr

from etereg._typing import Array
from etereg.checks.calibration import Miscalibration, calibration_warning, check_calibration
from etereg.estimation.expansion import Expansion, Point
from etereg.exceptions import EteError, EteWarning, ForeignCodeError, WeakScoreWarning
from etereg.fit.fit import Fit, kept
from etereg.fit.projection import Projection
from etereg.thresholds import (
    LUCKY_LEVEL,
    NO_SIGNAL,
    STRENGTH_ERROR,
    WEAK_SHAPE_STRENGTH,
    WEAK_STRENGTH,
)

_SAFE_MARGIN = 3.0  # of the strength's errors above the threshold, where passing took no luck


@dataclass(frozen=True)
class Strength:
    """For each score: its signal variance over that variance's standard error, and as a share."""

    strength: Array
    reliability: Array
    miscalibrated: tuple[Miscalibration, ...] = ()
    evidence: Array | None = None  # see `_evidence`; earlier releases did not keep it

    def only(self, j: int) -> "Strength":
        faults = tuple(replace(own, score=0) for own in self.miscalibrated if own.score == j)
        evidence = None if self.evidence is None else self.evidence[[j]]
        return Strength(self.strength[[j]], self.reliability[[j]], faults, evidence)

    @property
    def is_weak(self) -> bool:
        return bool((self.strength < WEAK_STRENGTH).any())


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
    strength = None if fit.holds_score else score_strength(fit)
    return strength is not None and bool(strength.miscalibrated)


@kept("strength", "The score's strength")
def score_strength(fit: Fit) -> Strength | None:
    """None if the score is given, is constant or has no derivative."""
    if fit.sample.given_columns:
        return None
    checker = fit.checker
    try:
        checker.check_varies()
        expansion = checker.expansion
    except ForeignCodeError:
        raise
    except EteError:
        return None
    centre, signal = _signal(expansion)
    total = np.mean([_variance(point.u, expansion.weights) for point in expansion.plug_in], axis=0)
    reliability = expansion.mean(signal) / total
    found = (
        check_calibration(fit, j, centre[j, 0], total[j], reliability[j]) for j in range(len(total))
    )
    strength = _over_its_error(fit, signal)
    evidence = _evidence(fit) if strength.min() < WEAK_STRENGTH else 2 * strength
    return Strength(strength, reliability, tuple(filter(None, found)), evidence)


def _signal(expansion: Expansion) -> tuple[Array, Array]:
    """The true score's mean, and each row's estimate of its squared distance from that."""
    centre = expansion.mean(expansion.apply(lambda u: u))[:, None]
    return centre, expansion.apply(lambda u: (u - centre) ** 2)


def _evidence(fit: Fit) -> Array:
    """The t statistic of each held-out score's covariance with what it predicts.

    It is about twice the strength. But a long tail or a learner's noise can hide a real signal from
    the strength, and they hardly touch this, in which the score is winsorised.
    """
    checker = fit.checker
    u = checker.scale.standardise(checker.t)
    observed = u + checker.score_noise.residual / checker.scale.spread[:, None]
    capped, observed = (v - checker.expansion.mean(v)[:, None] for v in (u.clip(-1, 1), observed))
    return _over_its_error(fit, capped * observed)


def unpredicted(fit: Fit, strength: Strength | None) -> list[str]:
    """The names of the scores that show no signal at all."""
    if strength is None:
        return []
    evidence = 2 * strength.strength
    if strength.evidence is not None:
        evidence = np.maximum(evidence, strength.evidence)
    explained = {fault.score for fault in strength.miscalibrated}
    pairs = enumerate(zip(fit.score_names, evidence, strict=True))
    return [name for j, (name, value) in pairs if value < NO_SIGNAL and j not in explained]


def lucky_strength_warnings(projection: Projection, strength: Strength | None) -> list[EteWarning]:
    """Where the noise that took the score over the threshold could also have made its slope.

    With M = Y and "s0", controls whose outcomes vary too much by chance give both a strong score
    and a falling effect. So the slope's t statistic is judged among the samples that would pass as
    strong, where it has a truncated normal distribution.
    """
    fit = projection.fit
    if strength is None or fit.holds_score or projection.richer.size != 2:
        return []
    margin = (strength.strength[0] - WEAK_STRENGTH) / STRENGTH_ERROR
    if not 0 <= margin < _SAFE_MARGIN:
        return []
    effect, influence = projection.estimate, projection.estimate.influence
    if influence is None or not projection.is_shared:
        return []
    expansion = fit.checker.expansion
    signal = expansion.average(_signal(expansion)[1])[1][0]
    cov = fit.sample.design.covariance(np.array([influence[1] - influence[3], signal]))
    ratio = (effect.values[1] - effect.values[3]) / np.sqrt(cov[0, 0])
    shared = np.sign(ratio) * cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1])
    if shared <= 0 or 2 * ndtr(-abs(ratio)) > LUCKY_LEVEL:
        return []
    least = abs(ratio) - margin / shared  # the size at which the score would only just pass
    if ndtr(-abs(ratio)) / ndtr(-least) < LUCKY_LEVEL:
        return []
    return [
        WeakScoreWarning(
            f"The score only just passes as strong (strength {rounded_down(strength.strength[0])})"
            ", and the same people's noise enters its strength and the slope. Among samples that "
            "pass, a slope of this size is no evidence that the effect varies. Treat the score as "
            f"weak: report groups() and the trend test.{pooling_offer(fit, 0)}",
            code="barely-strong",
        )
    ]


@kept("shape", "The shape's strength")
def shape_strength(projection: Projection) -> float | None:
    """The strength of the least reliable combination of the working model's basis functions.

    That is the generalised eigenvector of their corrected and plug-in Gram matrices with the least
    eigenvalue. A score can carry a slope and still not a cubic; two scores can each be strong, yet
    differ only by noise.
    """
    fit = projection.fit
    richer = max(projection.curves, key=lambda curve: curve.size)
    if richer.size <= 2:
        return None
    expansion = fit.checker.expansion

    def basis(u: Array) -> Array:
        return richer.basis(fit.scale.standardise(fit.checker.scale.restore(u)))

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


def calibration_warnings(fit: Fit, strength: Strength) -> list[EteWarning]:
    return [
        calibration_warning(fit, found, strength.reliability[found.score])
        for found in strength.miscalibrated
    ]


def strength_warnings(
    fit: Fit, strength: Strength | None, shape: float | None, is_line: bool
) -> list[EteWarning]:
    """A miscalibrated score also looks weak, but then the covariates are not to blame."""
    if strength is None:
        return []
    # A fit without rows has kept these warnings.
    notes = calibration_warnings(fit, strength) if fit.has_rows else []
    if fit.settings.estimator == "aipw":
        return notes
    explained = {found.score for found in strength.miscalibrated}
    for j, value in enumerate(strength.strength):
        if value < WEAK_STRENGTH and j not in explained:
            notes.append(_weak_warning(fit, j, value, is_line))
    if not (notes or explained) and shape is not None and shape < WEAK_SHAPE_STRENGTH:
        simpler = "fewer scores" if len(fit.scores) > 1 else "a simpler model"
        notes.append(
            WeakScoreWarning(
                "The working model asks for more detail than the score carries (strength "
                f"{rounded_down(shape)} in its weakest direction, below {WEAK_SHAPE_STRENGTH:g}), "
                f"so its coefficients are unreliable. Use {simpler}, groups() or estimator='aipw'.",
                code="model-too-rich",
            )
        )
    return notes


def _weak_warning(fit: Fit, j: int, strength: float, is_line: bool) -> WeakScoreWarning:
    score, cause = fit.scores[j], "the covariates predict it too poorly for this sample"
    if strength < 0 and not fit.crossfit.has_noise:
        cause = "the learner's uncorrected noise outweighs what the covariates predict"
    # Only a line in one score has a slope that is a single ratio.
    sets = "robust_conf_set() and " if is_line else ""
    return WeakScoreWarning(
        f"The score {score.kind!r} of {fit.sample.pvs[score.pv].name!r} is weak (strength "
        f"{rounded_down(strength)}, below {WEAK_STRENGTH:g}): {cause}, so the curve and its Wald "
        "intervals are unreliable. What holds at any strength: groups(), the trend test and "
        f"estimator='aipw' for the learned score, and {sets}test_heterogeneity(method='robust') "
        f"for the true one.{pooling_offer(fit, j)}",
        code="weak-score",
        about=score.name,
    )


@kept("pooling", "The offer of a pooled score")
def pooling_offer(fit: Fit, j: int) -> str:
    """Only where the other arm has something to teach."""
    score = fit.scores[j]
    pv, z = fit.sample.pvs[score.pv], fit.observed.z
    is_one_arm = score.function is None and score.kind in ("s0", "s1")
    if not is_one_arm or pv.unrecorded_arms or not all(np.ptp(pv.values[z == a]) for a in (0, 1)):
        return ""
    return (
        " score='pooled' learns from both arms, and is often stronger. It asks a different "
        "question, since it mixes in part of the effect: choose it for that, not for its p-value."
    )


def rounded_down(strength: float) -> str:
    """So that a strength below a threshold never prints as equal to it."""
    return f"{np.floor(10 * strength) / 10:.1f}"


def _variance(values: Array, weights: Array) -> Array:
    centred = values - (values @ weights / len(weights))[:, None]
    return centred**2 @ weights / len(weights)


def _over_its_error(fit: Fit, values: Array) -> Array:
    mean, influence = fit.checker.expansion.average(values)
    return mean / fit.checker.from_influence(mean, influence).std_err
