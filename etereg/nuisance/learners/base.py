"""What a learner is given, and what it must do."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from etereg._typing import Array
from etereg.nuisance.folds import deal

INNER_FOLDS = 5

Model = Callable[[Array], Array]


@dataclass(frozen=True)
class Rows:
    """Training rows. A binary ``y`` is 0 or 1; rows with the same unit must stay together."""

    x: Array
    y: Array
    weights: Array | None
    units: Array
    binary: bool

    def take(self, chosen: Array) -> "Rows":
        weights = None if self.weights is None else self.weights[chosen]
        return Rows(self.x[chosen], self.y[chosen], weights, self.units[chosen], self.binary)

    @property
    def mass(self) -> Array:
        """The weights, as an array even if they are equal."""
        return np.ones(len(self.y)) if self.weights is None else self.weights

    def split(self, parts: int, rng: np.random.Generator) -> Array:
        """Labels of random parts, which share out a binary target's events evenly."""
        strata = self.y if self.binary else np.zeros(len(self.y))
        return deal(strata, self.units, parts, rng)


@dataclass(frozen=True)
class Constant:
    value: float

    def __call__(self, x: Array) -> Array:
        return np.full(len(x), self.value)


@dataclass(frozen=True)
class Scaler:
    """Standardises to single precision, so that no learner sees a variable's units or origin."""

    mean: Array
    spread: Array

    @classmethod
    def of(cls, values: Array) -> "Scaler":
        varies = np.ptp(values, axis=0) > 0
        return cls(values.mean(axis=0), np.where(varies, values.std(axis=0), np.inf))

    def __call__(self, values: Array) -> Array:
        return np.ascontiguousarray((values - self.mean) / self.spread, dtype=np.float32)

    def restore(self, values: Array) -> Array:
        return self.mean + self.spread * np.asarray(values, dtype=float)


class Learner(ABC):
    """Fits a conditional mean. Learners hold settings only, so one serves many fits."""

    name: str
    parametric = False  # whether the fold jackknife measures its noise

    @abstractmethod
    def _fit(self, rows: Rows, rng: np.random.Generator, other_half: Rows | None) -> Model: ...

    def check(self, y: Array, binary: bool, weighted: bool) -> str | None:
        """Why this learner cannot fit such a target, if it cannot."""
        return None

    def fit(self, rows: Rows, rng: np.random.Generator, other_half: Rows | None = None) -> Model:
        """Fit on ``rows``. With paired halves, the other half is at hand for tuning."""
        if is_trivial(rows):
            return Constant(_mean(rows))
        return self._fit(rows, rng, other_half)

    def fit_pair(self, first: Rows, second: Rows, rng: np.random.Generator) -> list[Model]:
        """One fit on each of two paired halves."""
        return [self.fit(first, rng, second), self.fit(second, rng, first)]

    def fit_validated(
        self, rows: Rows, rng: np.random.Generator, other_half: Rows | None, fold: Array
    ) -> tuple[Model, Array]:
        """The fit, and for each row a prediction from a fit that did not see it."""
        held_out = np.empty(len(rows.y))
        for k in np.unique(fold):
            test = fold == k
            held_out[test] = self.fit(rows.take(~test), rng, other_half)(rows.x[test])
        return self.fit(rows, rng, other_half), held_out


def is_trivial(rows: Rows) -> bool:
    """Whether only the mean can be learned."""
    return np.ptp(rows.y) == 0 or np.ptp(rows.units) == 0 or not np.ptp(rows.x, axis=0).any()


def draw_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31 - 1))


def _mean(rows: Rows) -> float:
    return float(np.average(rows.y, weights=rows.weights) if np.ptp(rows.y) else rows.y[0])
