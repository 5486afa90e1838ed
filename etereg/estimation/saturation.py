"""Tell a false root of a least-squares curve from a true one.

The moment function multiplies each residual by the curve's gradient. Where a curve has saturated,
as a logistic one does at 0 and at 1, the gradient vanishes. So a step that fits a few extreme rows
solves the equation, however badly it fits everyone else.
"""

import numpy as np

from etereg._typing import Array
from etereg.estimation.curve_forms import Curve
from etereg.estimation.expansion import Expansion
from etereg.thresholds import (
    ROOT_MISS_IN_ERRORS,
    ROOT_MISS_IN_SIZE,
    SATURATED_LEVERAGE,
    SATURATED_ROWS,
    SATURATED_SHARE,
)


def is_saturated(expansion: Expansion, curve: Curve, arm: int, beta: Array) -> bool:
    """Whether the curve misses the arm's mean because it has no gradient for most people.

    Both signs are needed. A curve without an intercept can miss the mean and be the projection,
    and so can a steep one that rests on many rows, if it fits better than a flat line.
    """
    point, values = expansion.plug_in[0], expansion.arm_values(arm)
    eta, gradient = curve.evaluate(point.u, beta)
    level, weights = expansion.mean(values), expansion.weights
    error = np.linalg.norm(weights * (values - level)) / len(weights)
    size = min(abs(level), point.mu[arm].std())
    allowed = max(ROOT_MISS_IN_ERRORS * error, ROOT_MISS_IN_SIZE * size)
    if abs(expansion.mean(eta) - level) <= allowed:
        return False
    leverage = np.sum(np.linalg.qr((gradient * np.sqrt(weights)).T)[0] ** 2, axis=1)
    rows = leverage.sum() ** 2 / (leverage @ leverage)
    if rows < min(SATURATED_ROWS, SATURATED_SHARE * len(leverage)):
        return True
    is_worse = expansion.mean((values - eta) ** 2) > expansion.mean((values - level) ** 2)
    return bool(is_worse and np.median(leverage) < SATURATED_LEVERAGE * leverage.mean())
