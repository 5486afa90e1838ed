"""Principal scores: AvgETE and the principal causal effect.

For a principal score ``e``, and a constant violation ``delta`` of principal ignorability, Theorem 3
of Cheng, Wang and Zhang (2026) gives

    AvgETE = E[e * ETE(e)] / E[e],        PCE = AvgETE + delta * E[e (1 - e)] / E[e].
"""

from dataclasses import dataclass, replace

import numpy as np

from etereg._typing import Array
from etereg.checks.monotonicity import Monotonicity, check_monotonicity, monotonicity_warnings
from etereg.estimation.curve_forms import CONSTANT
from etereg.estimation.estimator import both_arms
from etereg.estimation.expansion import Expansion
from etereg.estimation.inference import Estimate
from etereg.exceptions import EteError, EteWarning, WeakScoreWarning
from etereg.fit.fitted_sample import Fit
from etereg.fit.projection import EFFECT_AND_ARMS
from etereg.thresholds import STRATUM_SHARE_ERRORS

REPORTED = ("AvgETE", "treated", "control", "share")
_QUANTITIES = (*REPORTED, "leverage")
_EFFECT, _SHARE, _LEVERAGE = map(_QUANTITIES.index, ("AvgETE", "share", "leverage"))


@dataclass(frozen=True)
class AverageEffect:
    """``estimate`` holds AvgETE, the two arms' means, the stratum's share and the leverage.

    The leverage ``E[e (1 - e)] / E[e]`` is how far the principal causal effect moves from AvgETE
    per unit of ``delta``.
    """

    fit: Fit
    estimate: Estimate
    monotonicity: Monotonicity
    warnings: tuple[EteWarning, ...]

    @property
    def reported(self) -> Estimate:
        return self.estimate.take(slice(len(REPORTED)))

    @property
    def leverage(self) -> float:
        return float(self.estimate.values[_LEVERAGE])

    def principal_effect(self, delta: Array) -> Estimate:
        matrix = np.zeros((len(delta), len(_QUANTITIES)))
        matrix[:, _EFFECT], matrix[:, _LEVERAGE] = 1.0, delta
        return self.estimate.linear(matrix)


def average_ete(fit: Fit) -> AverageEffect:
    """``fit`` has one score, the stratum's principal score ``e``."""
    if fit.settings.estimator == "aipw":  # a stratum is defined by the true score, not the learned
        fit = replace(
            fit, settings=replace(fit.settings, estimator="eif-bc"), crossfit=fit.held_out
        )
    scale, stratum = fit.estimator.scale, fit.scores[0].kind

    def score(u: Array) -> Array:
        return scale.restore(u)[0]

    def statistic(expansion: Expansion) -> tuple[Array, Array]:
        e, unsure = expansion.apply(score), expansion.apply(lambda u: score(u) * (1 - score(u)))
        share, share_influence = expansion.average(e)
        if share < 1e-8:
            raise EteError(
                f"The estimated share of {stratum} is {share:z.3f}, so that stratum is empty. "
                "Choose another, or check the coding of the treatment."
            )
        means, influence = both_arms(expansion, (CONSTANT, CONSTANT), score)
        leverage = expansion.mean(unsure) / expansion.mean(e)
        extra = np.array([share_influence, (unsure - leverage * e) / share])[
            :, : influence.shape[1]
        ]
        values = np.append(EFFECT_AND_ARMS @ means, [share, leverage])
        return values, np.vstack([EFFECT_AND_ARMS @ influence, extra])

    estimate = fit.estimator.estimate(statistic)
    monotonicity = check_monotonicity(fit, fit.scores[0].pv)
    notes = monotonicity_warnings(monotonicity)
    share, error = estimate.values[_SHARE], estimate.std_err[_SHARE]
    if share < STRATUM_SHARE_ERRORS * error:
        notes.append(
            WeakScoreWarning(
                f"The share of {stratum} ({share:.3f}, SE {error:.3f}) is hard to tell from zero. "
                "AvgETE divides by it, so its interval is unreliable."
            )
        )
    return AverageEffect(fit, estimate, monotonicity, tuple(notes))
