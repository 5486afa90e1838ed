"""Views of the covariates that an extreme value, such as a code for "unknown", cannot spoil.

Both rest on a column's distinct values, among which a code counts once however often it occurs.
"""

from dataclasses import dataclass

import numpy as np

from etereg._typing import Array
from etereg.thresholds import FENCE_REACH

_MOST_KNOTS = 256


@dataclass(frozen=True)
class Ranks:
    """Each value's place among its column's training values.

    Trees work in single precision, where a column's own values may be too close to tell apart.
    """

    knots: list[Array]

    @classmethod
    def of(cls, x: Array) -> "Ranks":
        knots = []
        for column in x.T:
            values = np.unique(column)
            places = np.linspace(0, len(values) - 1, min(len(values), _MOST_KNOTS))
            knots.append(values[places.round().astype(int)])
        return cls(knots)

    def __call__(self, x: Array) -> Array:
        ranks = np.empty(x.shape, dtype=np.float32)
        for j, knots in enumerate(self.knots):
            ranks[:, j] = np.interp(x[:, j], knots, np.arange(len(knots)))
        return ranks


@dataclass(frozen=True)
class Fences:
    """Limits far outside each column's usual values: about 9 standard deviations, if normal."""

    lower: Array
    upper: Array

    @classmethod
    def of(cls, x: Array) -> "Fences":
        low, high = np.array([_usual_range(column) for column in x.T]).T
        return cls(low - FENCE_REACH * (high - low), high + FENCE_REACH * (high - low))

    def __call__(self, x: Array) -> Array:
        return x.clip(self.lower, self.upper)


def _usual_range(column: Array) -> tuple[float, float]:
    values = np.unique(column)
    trimmed = max(1, len(values) // 10) if len(values) > 4 else 0
    return values[trimmed], values[-1 - trimmed]
