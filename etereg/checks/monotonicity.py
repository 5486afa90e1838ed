"""Do the data contradict the monotonicity that principal scores assume?"""

from dataclasses import dataclass

import numpy as np

from etereg._pickling import PickledByName
from etereg.estimation.inference import pvalue_clause, tail_probability
from etereg.exceptions import EteWarning, MonotonicityWarning
from etereg.fit.fit import Fit, kept
from etereg.thresholds import MONOTONICITY_LEVEL, MONOTONICITY_UNITS


@dataclass(frozen=True)
class Monotonicity(PickledByName):
    """etereg's own check of ``M(1) >= M(0)``. It can refute the assumption, never prove it.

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
            f"(SE {self.std_err:.3f}, one-sided {pvalue_clause(self.pvalue)})"
        )


@kept("monotonicity", "The check of monotonicity")
def check_monotonicity(fit: Fit, pv: int, direction: float = 1.0) -> Monotonicity:
    """With a ``direction`` of -1, the check is of ``M(1) <= M(0)``."""
    observed, repeats, name = fit.observed, fit.held_out.repeats, fit.sample.pvs[pv].name
    if {0, 1} & set(fit.sample.pvs[pv].unrecorded_arms):
        return Monotonicity(name, np.nan)
    negative = direction * np.mean([r.h[1, pv] - r.h[0, pv] for r in repeats], axis=0) < 0
    share = float(np.average(negative, weights=observed.weights))
    clusters = observed.design.clusters
    units = negative.sum() if clusters is None else len(set(clusters[negative]))
    if units < MONOTONICITY_UNITS:
        return Monotonicity(name, share)
    control, treated = fit.checker.arm_values(pv)
    effect = np.average(treated - control, weights=observed.weights * negative)
    influence = negative * (treated - control - effect) / share
    error = fit.estimator.from_influence(np.array([effect]), influence[None]).std_err[0]
    tail = float(tail_probability(effect / error, fit.df)) / 2 if error else 0.0
    pvalue = tail if direction * effect < 0 else 1 - tail
    return Monotonicity(name, share, float(effect), float(error), pvalue)


def monotonicity_warnings(found: Monotonicity) -> list[EteWarning]:
    if found.pvalue is None or found.pvalue >= MONOTONICITY_LEVEL:
        return []
    return [
        MonotonicityWarning(
            f"The data contradict monotonicity for {found.variable!r}: {found}. The score is then "
            "not a probability of belonging to the stratum. Check the coding of the treatment "
            "and of this variable, or use score='s1-s0', which needs no such assumption.",
            code="monotonicity",
            about=found.variable,
        )
    ]
