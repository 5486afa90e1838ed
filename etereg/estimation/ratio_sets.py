r"""Sets and tests for moments that are products of two learned functions.

A slope over the true score is a ratio ``N / D``, and ``D`` may be near zero. So a value ``b`` is
tested by ``S = N - b D`` over its standard error, as in Fieller (1954) and in Anderson and Rubin
(1949).

``S`` is the inner product of two noisy functions, the score and what the line leaves of the
effect. If their noises have the covariance ``c``, the sandwich variance ``V`` rises with ``S`` at
the rate ``4 c``, and the t statistic is skewed. ``V - 4 c S`` is the variance that would have been
found at ``S = 0``, as in a score test. It is still quadratic in ``b``. This adjustment is etereg's
own.
"""

from dataclasses import dataclass, replace

import numpy as np

from etereg._typing import Array
from etereg.estimation.inference import Estimate, WaldTest, wald_test
from etereg.thresholds import LEAST_VARIANCE_SHARE


@dataclass(frozen=True)
class Ratios:
    """Many numerators over one denominator, which cannot truly be negative."""

    top: Array
    bottom: float
    top_variance: Array
    covariance: Array
    bottom_variance: float
    top_noise: Array | float = 0.0  # c is top_noise - b * bottom_noise
    bottom_noise: float = 0.0

    def limits(self, critical: float) -> tuple[Array, Array]:
        """The ends of each set of values that are not rejected.

        Where ``lower > upper`` the set runs through infinity: it is all but what lies between.
        """
        centre, bottom = self.top / self.bottom, self.bottom
        # At b = centre + d, S is -bottom * d, and each variance is a quadratic in d.
        constant = self.top_variance - centre * (
            2 * self.covariance - centre * self.bottom_variance
        )
        constant = np.maximum(constant, 1e-15 * self.top_variance + 1e-100 * bottom**2)
        linear = 2 * (centre * self.bottom_variance - self.covariance)
        bound = (bottom / critical) ** 2
        at_null = _negative_between(
            constant,
            linear + 4 * bottom * (self.top_noise - centre * self.bottom_noise),
            self.bottom_variance - 4 * bottom * self.bottom_noise - bound,
        )
        at_floor = _negative_between(
            constant, linear, self.bottom_variance - bound / LEAST_VARIANCE_SHARE
        )
        # Both must reject. In terms of 1 / d, each rejects an interval.
        low, high = np.maximum(at_null[0], at_floor[0]), np.minimum(at_null[1], at_floor[1])
        # A denominator far below zero says that the learner is at fault, not that b is bounded.
        whole = ~(low < high) | ((bottom < 0) & (low < 0) & (high > 0))
        with np.errstate(divide="ignore"):
            lower, upper = centre + 1 / low, centre + 1 / high
        return np.where(whole, -np.inf, lower), np.where(whole, np.inf, upper)


def pieces(lower: float, upper: float) -> list[tuple[float, float]]:
    """The one or two intervals that a pair of `Ratios.limits` stands for."""
    return [(lower, upper)] if lower <= upper else [(-np.inf, upper), (lower, np.inf)]


def score_test(moments: Estimate, noise: Array, null: str) -> WaldTest:
    """Test that several such moments are zero; ``noise`` holds ``c`` for each.

    The variance is moved to the null along the direction in which the moments stand out most.
    With several moments that direction is itself noisy, so their variance is never lowered.
    """
    wald_test(moments, null)  # refuses a singular covariance
    share = 1 - 4 * noise @ np.linalg.solve(moments.cov, moments.values)
    least = LEAST_VARIANCE_SHARE if len(moments.values) == 1 else 1.0
    return wald_test(replace(moments, cov=moments.cov * max(share, least)), null)


def _negative_between(a: Array, b: Array, c: float) -> tuple[Array, Array]:
    """The roots of ``a x^2 + b x + c`` for positive ``a``; NaN where it has none."""
    with np.errstate(invalid="ignore"):
        root = np.sqrt(b**2 - 4 * a * c)
    return (-b - root) / (2 * a), (-b + root) / (2 * a)
