"""Ranks, and the rank-weighted averages of Yadlowsky et al. (2021). Arrays only.

A person's rank ``p`` is the share of the total weight ahead of them: 0 for the first to be treated,
and 1 for the last. With ``Gamma`` the AIPW contrast,

    AUTOC = E[Gamma * (-log(p) - 1)],        QINI = E[Gamma * (1/2 - p)].

People with equal keys form one level, and each holds, in equal part, every rank of that level.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import digamma

from etereg._typing import Array

_ROUNDING = 1e-10  # of a share


@dataclass(frozen=True)
class Ranking:
    """Level ``k`` holds ``sizes[k]`` rows, and spans ``edges[k]`` to ``edges[k + 1]``."""

    level: Array  # of each row
    keys: Array  # of each level, increasing
    sizes: Array
    edges: Array

    @classmethod
    def of(cls, keys: Array, weights: Array, sizes: Array | None = None) -> "Ranking":
        """The lowest key goes first. Each entry stands for ``sizes`` rows, or else for one."""
        distinct, level = np.unique(keys, return_inverse=True)
        ends = np.cumsum(np.bincount(level, weights))
        return cls(level, distinct, np.bincount(level, sizes), np.append(0.0, ends / ends[-1]))

    @cached_property
    def widths(self) -> Array:
        # A weight can be too small to move a cumulative sum.
        return np.maximum(np.diff(self.edges), 1e-17)

    def sums(self, parts: Array) -> Array:
        """The sum of ``parts`` in each level."""
        return np.bincount(self.level, parts, minlength=len(self.keys))

    @cached_property
    def area_weights(self) -> Array:
        """What multiplies each level's sum in the AUTOC and in the QINI; shape (2, levels).

        The weights are averaged over the level. The logarithm takes its finite-sample form, a
        harmonic sum, which makes the AUTOC the mean of the TOC over the rows.
        """
        starts, ends, widths = self.edges[:-1], self.edges[1:], self.widths
        steps = widths / ends  # the sum of weight / rank over a level's rows
        tied = self.sizes > 1
        rows_ahead = starts[tied] / widths[tied] * self.sizes[tied]
        steps[tied] = digamma(rows_ahead + self.sizes[tied] + 1) - digamma(rows_ahead + 1)
        autoc = _behind(steps) - starts * steps / widths
        return np.array([autoc, (1 - starts - ends) / 2])

    def area_influence(self, values: Array, weights: Array) -> Array:
        """Each row's influence on the two areas, for ``values`` with mean zero.

        For a weight ``w``, it is ``w(p) Gamma + E[w'(P) Gamma 1{P >= p}]``, centred. The second
        term allows for the estimated ranks.
        """
        means = self.sums(values * weights) / len(values) / self.widths
        ends = self.edges[1:]
        influence = np.empty((2, len(values)))
        for k, at_ends in enumerate((-np.log(ends) - 1, 0.5 - ends)):
            own = self.area_weights[k]
            pushed = means * (at_ends - own) + _behind(means * np.diff(at_ends, prepend=0.0))
            influence[k] = own.take(self.level) * values + pushed.take(self.level)
        return influence - (influence @ weights / len(values))[:, None]

    def level_at(self, shares: Array) -> Array:
        """The last level that the first ``shares`` reach."""
        found = np.searchsorted(self.edges, shares - _ROUNDING) - 1
        return found.clip(0, len(self.keys) - 1)

    def levels_within(self, shares: Array) -> Array:
        """How many whole levels fit in the first ``shares``."""
        return np.searchsorted(self.edges, shares + _ROUNDING, side="right") - 1

    def sections(self, shares: Array) -> tuple[Array, Array]:
        """Cut the ranking into the fewest sections within which all rows enter ``shares`` alike.

        Returns each row's section, and how far each share includes each section, from 0 to 1.
        """
        last = self.level_at(shares)
        bounds = np.unique(np.concatenate([[0, len(self.keys)], last, last + 1]))
        section = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
        places = self.edges[bounds]
        included = (shares[:, None] - places[:-1]) / np.maximum(np.diff(places), 1e-17)
        return section[self.level], included.clip(0, 1)

    def density(self, shares: Array, reach: float) -> Array:
        """The share per unit of key around ``shares``, without the level that stands there."""
        level = self.level_at(shares)
        keys = self.keys[level]
        ahead = self.edges[np.searchsorted(self.keys, keys - reach)]
        behind = self.edges[np.searchsorted(self.keys, keys + reach, side="right")]
        return (behind - ahead - self.widths[level]) / (2 * reach)


@dataclass(frozen=True)
class Tally:
    """A variable summed along one ranking, or in parts along several."""

    mean: float
    rankings: tuple[Ranking, ...]
    sums: tuple[Array, ...]  # by level, of the variable minus its mean, per person in the sample

    @cached_property
    def running(self) -> list[Array]:
        return [np.append(0.0, np.cumsum(sums)) for sums in self.sums]

    def areas(self) -> Array:
        """The AUTOC and the QINI."""
        pairs = zip(self.rankings, self.sums, strict=True)
        return np.sum([ranking.area_weights @ sums for ranking, sums in pairs], axis=0)

    def upto(self, shares: Array) -> Array:
        """The mean of the variable times the indicator of the first ``shares``."""
        pairs = zip(self.rankings, self.running, strict=True)
        excess = [np.interp(shares, ranking.edges, running) for ranking, running in pairs]
        return np.where(shares < 1, np.sum(excess, axis=0), 0.0) + shares * self.mean

    def around(self, shares: Array, reach: float) -> Array:
        """The mean of the variable within ``reach`` of each share."""
        low, high = (shares - reach).clip(0, 1), (shares + reach).clip(0, 1)
        return (self.upto(high) - self.upto(low)) / (high - low)


def _behind(values: Array) -> Array:
    """The sum over all later entries."""
    return np.append(np.cumsum(values[:0:-1])[::-1], 0.0)
