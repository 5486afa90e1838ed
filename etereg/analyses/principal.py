"""Principal scores: monotonicity, AvgETE and the principal causal effect (Theorem 3)."""

from dataclasses import dataclass, replace

import numpy as np

from etereg._typing import Array
from etereg.analyses.fit import Fit
from etereg.analyses.projection import EFFECT_AND_ARMS
from etereg.estimation.curves import CONSTANT
from etereg.estimation.estimator import both_arms
from etereg.estimation.expansion import Expansion
from etereg.estimation.inference import Estimate, tail_probability
from etereg.exceptions import EteError, EteWarning, MonotonicityWarning, WeakScoreWarning

_LEVEL = 0.01  # of the check, which runs unasked on every principal score
_FEWEST_UNITS = 20

REPORTED = ("AvgETE", "treated", "control", "share")
_QUANTITIES = (*REPORTED, "leverage")
_EFFECT, _SHARE, _LEVERAGE = map(_QUANTITIES.index, ("AvgETE", "share", "leverage"))


@dataclass(frozen=True)
class Monotonicity:
    """A check of ``M(1) >= M(0)``. It can refute the assumption, never prove it.

    ``share_negative`` is the share of people predicted to have ``s1 < s0``. ``effect`` is the
    treatment's effect on M among them, estimated out of fold, and ``pvalue`` the one-sided test
    that it is not negative. They are None if there are too few such people to test. If M was
    recorded in one arm only, nothing can be checked, and ``share_negative`` is NaN.
    """

    variable: str
    share_negative: float
    effect: float | None = None
    std_err: float | None = None
    pvalue: float | None = None

    def __repr__(self) -> str:
        if np.isnan(self.share_negative):
            return f"cannot be checked, since {self.variable} is recorded in one arm only"
        text = f"{self.share_negative:.1%} have a predicted s1 below s0"
        if self.pvalue is None:
            return text
        return (
            f"{text}; among them the effect on {self.variable} is {self.effect:.3f} "
            f"(SE {self.std_err:.3f}, one-sided p = {self.pvalue:.3f})"
        )


def check_monotonicity(fit: Fit, pv: int) -> Monotonicity:
    observed, repeats, name = fit.observed, fit.held_out.repeats, fit.sample.pvs[pv].name
    if {0, 1} & set(fit.sample.pvs[pv].unrecorded_arms):
        return Monotonicity(name, np.nan)
    negative = np.mean([r.h[1, pv] - r.h[0, pv] for r in repeats], axis=0) < 0
    share = float(np.average(negative, weights=observed.weights))
    units = negative.sum() if observed.clusters is None else len(set(observed.clusters[negative]))
    if units < _FEWEST_UNITS:
        return Monotonicity(name, share)
    control, treated = fit.checker.arm_values(pv)
    effect = np.average(treated - control, weights=observed.weights * negative)
    influence = negative * (treated - control - effect) / share
    error = fit.estimator.from_influence(np.array([effect]), influence[None]).std_err[0]
    tail = float(tail_probability(effect / error, fit.estimator.df)) / 2 if error else 0.0
    return Monotonicity(name, share, float(effect), float(error), tail if effect < 0 else 1 - tail)


def monotonicity_warnings(found: Monotonicity) -> list[EteWarning]:
    if found.pvalue is None or found.pvalue >= _LEVEL:
        return []
    return [
        MonotonicityWarning(
            f"The data contradict monotonicity for {found.variable!r}: {found}. The score is then "
            "not a probability of belonging to the stratum. Check the coding of the treatment "
            "and of this variable, or use score='s1-s0', which needs no such assumption."
        )
    ]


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
        share = expansion.mean(e)
        if share < 1e-8:
            raise EteError(
                f"The estimated share of {stratum} is {share:z.3f}, so that stratum is empty. "
                "Choose another, or check the coding of the treatment."
            )
        means, influence = both_arms(expansion, (CONSTANT, CONSTANT), score)
        leverage = expansion.mean(unsure) / share
        extra = np.array([e - share, (unsure - leverage * e) / share])[:, : influence.shape[1]]
        values = np.append(EFFECT_AND_ARMS @ means, [share, leverage])
        return values, np.vstack([EFFECT_AND_ARMS @ influence, extra])

    estimate = fit.estimator.estimate(statistic)
    monotonicity = check_monotonicity(fit, fit.scores[0].pv)
    notes = monotonicity_warnings(monotonicity)
    share, error = estimate.values[_SHARE], estimate.std_err[_SHARE]
    if share < 3 * error:
        notes.append(
            WeakScoreWarning(
                f"The share of {stratum} ({share:.3f}, SE {error:.3f}) is hard to tell from zero. "
                "AvgETE divides by it, so its interval is unreliable."
            )
        )
    return AverageEffect(fit, estimate, monotonicity, tuple(notes))
