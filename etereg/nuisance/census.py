"""Count each level's rows or clusters in each arm."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import bdtr, chdtrc

from etereg._typing import Array
from etereg.design.sample import Sample
from etereg.nuisance.levels import Levels

FEWEST = 2  # units of a level in each arm, so that one is left to train on
FEW = 5  # below this, holding a row out tilts its level's propensity away from its own arm
SMALL_LEVEL = 40  # units in all; in a larger level, a thin arm is poor overlap and no accident


@dataclass(frozen=True)
class Census:
    """The units of each level of one factor. Its properties are masks over the levels."""

    levels: Levels
    counts: Array  # (levels, arms)
    rows: Array  # of each level

    @classmethod
    def of(cls, sample: Sample, levels: Levels, units: Array | None) -> "Census":
        counts = count_units(sample, levels.codes, levels.count, units)
        return cls(levels, counts, np.bincount(levels.codes))

    @property
    def lacking(self) -> Array:
        return self.counts.min(axis=1) < FEWEST

    @property
    def thin(self) -> Array:
        return (self.counts.min(axis=1) < FEW) & (self.counts.sum(axis=1) < SMALL_LEVEL)

    @property
    def one_sided(self) -> Array:
        """Levels that lack an arm by more than chance. Pooling them would hide confounding."""
        shares = self.counts.sum(axis=0) / self.counts.sum()
        chances = bdtr(self.counts, self.counts.sum(axis=1, keepdims=True), shares)
        return ((self.counts < FEWEST) & (chances < 0.01 / len(self.counts))).any(axis=1)

    def share(self, chosen: Array) -> float:
        """The share of all rows that the chosen levels hold."""
        return float(self.rows[chosen].sum() / self.rows.sum())

    def predicts_treatment(self, chosen: Array) -> bool:
        """Whether the arms' shares differ among the chosen levels, by a chi-squared test."""
        counts = self.counts[chosen]
        counts = counts[counts.sum(axis=1) > 0][:, counts.sum(axis=0) > 0]
        df = (counts.shape[0] - 1) * (counts.shape[1] - 1)
        if min(counts.shape) < 2:
            return False
        expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
        return bool(chdtrc(df, ((counts - expected) ** 2 / expected).sum()) < 0.001)


def count_units(sample: Sample, codes: Array, count: int, units: Array | None) -> Array:
    """The distinct units with each of ``count`` codes, in each arm that is analysed."""
    arms = len(sample.arms)
    cells = codes * arms + sample.treatment.values.astype(np.intp)
    if units is not None:
        cells = pd.unique(units * (count * arms) + cells) % (count * arms)
    counts = np.bincount(cells, minlength=count * arms).reshape(count, arms)
    return counts[:, [0, *sample.contrasts]]
