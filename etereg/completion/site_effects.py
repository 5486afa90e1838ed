"""Out-of-fold effects of many levels, added to a fitted model in place of dummies."""

from dataclasses import dataclass

import numpy as np

from etereg._typing import Array


@dataclass(frozen=True)
class LevelEffects:
    """Each row's level, fold and weight. A row learns from its level's rows in the other folds."""

    levels: Array
    fold: Array
    weights: Array

    def shift(self, residuals: Array, is_seen: Array) -> Array:
        """The level's mean residual. It is not shrunk, so that small levels add no bias."""
        return self._totals(is_seen * residuals) / self._totals(is_seen).clip(min=1)

    def ratio(self, observed: Array, expected: Array) -> Array:
        """How many more events a row's level has than expected, shrunk towards 1 by one event."""
        return (1 + self._totals(observed)) / (1 + self._totals(expected))

    def chance(self, happened: Array, chance: Array) -> Array:
        """A fitted chance, with its odds multiplied by those of the level."""
        yes = chance * self.ratio(happened, chance)
        return yes / (yes + (1 - chance) * self.ratio(~happened, 1 - chance))

    def centre(self, x: Array) -> None:
        """Take most of its level's mean off each column, in place.

        A model then has the slopes that it would have had beside dummies. A small level keeps
        more of its mean, since its own effect will be known poorly.
        """
        totals = np.maximum(np.bincount(self.levels, self.weights), 1e-300)
        share = 1 - np.maximum(np.bincount(self.levels), 1) ** -0.5
        for column in x.T:
            column -= (share * np.bincount(self.levels, self.weights * column) / totals)[
                self.levels
            ]

    def _totals(self, values: Array) -> Array:
        count = int(self.fold.max()) + 1
        size = count * (int(self.levels.max()) + 1)
        sums = np.bincount(count * self.levels + self.fold, self.weights * values, size)
        sums = sums.reshape(-1, count)
        if count > 1:
            sums = sums.sum(axis=1, keepdims=True) - sums
        return sums[self.levels, self.fold]
