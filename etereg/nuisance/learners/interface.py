"""What a learner is given, and what it must do."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from etereg._typing import Array
from etereg.design.resampling import whole_counts
from etereg.nuisance.folds.random_split import deal

Model = Callable[[Array], Array]


class Unsuitable(Exception):
    """A learner turned out unable to fit such a target. The text is as that of `Learner.check`."""


@dataclass(frozen=True)
class TrainingRows:
    """What one fit learns from. Rows with the same unit must stay together.

    A binary ``y`` has a conditional mean between 0 and 1. Its values are 0 and 1, unless missing or
    censored ones were completed: then they are any numbers.
    """

    x: Array
    y: Array
    weights: Array | None
    units: Array
    binary: bool
    low: float = 0.0  # the variable itself is low + span * y
    span: float = 1.0
    may_resample: bool = False  # whether the weights are the design's alone, and not the user's
    # What a learner has made of x and the weights, for other targets. `replace` empties it.
    prepared: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def take(self, chosen: Array) -> "TrainingRows":
        weights = None if self.weights is None else self.weights[chosen]
        units = self.units[chosen]
        return replace(self, x=self.x[chosen], y=self.y[chosen], weights=weights, units=units)

    def resampled(self, rng: np.random.Generator) -> "TrainingRows":
        """As many rows without weights, each repeated in proportion to its weight on average.

        Copies stay side by side, so that an unshuffled split keeps them together.
        """
        counts = whole_counts(self.mass / self.mass.mean(), rng)
        return replace(self.take(np.repeat(np.arange(len(counts)), counts)), weights=None)

    @property
    def mean(self) -> float:
        return float(np.average(self.y, weights=self.weights) if np.ptp(self.y) else self.y[0])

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
    """Standardises to single precision, so that no tree sees a variable's units or origin."""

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
    averages_well = False  # whether the mean of two fits on halves is as good as one on both
    follows_halves = False  # whether its propensity takes halves when another regression does

    @abstractmethod
    def _fit(
        self, rows: TrainingRows, rng: np.random.Generator, other_half: TrainingRows | None
    ) -> Model: ...

    def check(self, y: Array, binary: bool) -> str | None:
        """Why this learner cannot fit such a target, if it cannot."""
        return None

    def fit(
        self, rows: TrainingRows, rng: np.random.Generator, other_half: TrainingRows | None = None
    ) -> Model:
        """Fit on ``rows``. With paired halves, rows of the other half are at hand for tuning."""
        if is_trivial(rows):
            return Constant(float(np.clip(rows.mean, 0, 1)) if rows.binary else rows.mean)
        return self._fit(rows, rng, other_half)

    def fit_pair(
        self, first: TrainingRows, second: TrainingRows, rng: np.random.Generator
    ) -> list[Model]:
        """One fit on each of two paired halves."""
        return [self.fit(first, rng, second), self.fit(second, rng, first)]

    def fit_validated(
        self,
        rows: TrainingRows,
        rng: np.random.Generator,
        other_half: TrainingRows | None,
        fold: Array,
    ) -> tuple[Model, Array]:
        """The fit, and for each row a prediction from a fit that did not see it."""
        held_out = np.empty(len(rows.y))
        for k in np.unique(fold):
            test = fold == k
            held_out[test] = self.fit(rows.take(~test), rng, other_half)(rows.x[test])
        return self.fit(rows, rng, other_half), held_out


def is_trivial(rows: TrainingRows) -> bool:
    """Whether only the mean can be learned."""
    if rows.binary and not 0 < rows.mean < 1:
        return True
    return np.ptp(rows.y) == 0 or np.ptp(rows.units) == 0 or not np.ptp(rows.x, axis=0).any()


def has_two_values(y: Array) -> bool:
    """False for a binary target that was completed."""
    return bool(((y == y.min()) | (y == y.max())).all())


def draw_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31 - 1))
