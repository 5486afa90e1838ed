"""A score as an order of treatment, and the rank-weighted averages of Yadlowsky et al. (2021).

A person's rank ``p`` is the share of the total weight ahead of them: 0 for the first to be treated,
and 1 for the last. With ``Gamma`` the AIPW contrast,

    AUTOC = E[Gamma * (-log(p) - 1)],        QINI = E[Gamma * (1/2 - p)].

People with equal keys form one level, and each holds, in equal part, every rank of that level.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import digamma

from etereg._typing import Array
from etereg.estimation.crossfit_covariance import ScoreNoise
from etereg.fit.fit import Fit, Points
from etereg.fit.heaps import dealt_score
from etereg.nuisance.predictions import check_cross_fitted
from etereg.thresholds import TIED_PAIR_SHARE, TIES_ACROSS_FOLDS

_ROUNDING = 1e-10  # of a share
_MOST_ROWS = 20_000  # that are searched for ties
_PLACES = (np.arange(1000) + 0.5) / 1000


@dataclass(frozen=True)
class Ranking:
    """Level ``k`` holds ``sizes[k]`` rows, and spans ``edges[k]`` to ``edges[k + 1]``."""

    level: Array  # of each row
    keys: Array  # of each level, increasing
    sizes: Array
    edges: Array

    @classmethod
    def of(cls, keys: Array, weights: Array, sizes: Array | None = None) -> "Ranking":
        """The lowest key goes first. Each entry stands for ``sizes`` rows, or else for one.

        An entry without weight takes up no rank, and joins the nearest that has some.
        """
        if not weights.all():
            counted = np.unique(keys[weights > 0])
            keys = counted[np.searchsorted(counted[:-1] / 2 + counted[1:] / 2, keys)]
            sizes = (weights > 0) * (1 if sizes is None else sizes)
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

    def area_influence(self, values: Array, weights: Array, mass: Array | float) -> Array:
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
            influence[k] = own.take(self.level) * values + mass * pushed.take(self.level)
        return influence - mass * (influence @ weights / len(values))[:, None]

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


@dataclass(frozen=True)
class Priority:
    """``ranking`` orders everyone by ``score``. ``parts`` says in which order each row is judged.

    These are the same, unless a learned score has heavy ties. Cross-fitting would then break
    each tie by fold, which is to say by the outcomes. So ``score`` is the fitted model's own, in
    which the ties stand, and each fold is judged in the order of the model that did not see it.
    """

    score: Array
    highest_first: bool
    weights: Array
    ranking: Ranking
    parts: tuple[tuple[Any, Ranking], ...]  # some rows, and their ranking
    repeats: int = 1  # how often the parts hold each row
    noise: ScoreNoise | None = None  # None if the score is given, or binned
    mass: Array | float = 1.0  # see `Fit.ranking_mass`

    @classmethod
    def fixed(cls, score: Array, highest_first: bool, points: Points) -> "Priority":
        people = None if points.bins is None else points.head_counts[0]
        ranking = Ranking.of(-score if highest_first else score, points.ranking_weights, people)
        weights, parts = points.design.target_weights, ((slice(None), ranking),)
        return cls(score, highest_first, weights, ranking, parts, mass=points.mass)

    @classmethod
    def of(cls, fit: Fit, highest_first: bool) -> "Priority":
        """``fit`` has one score, and comes from `held_out`."""
        fit.check_varies()
        points = fit.points
        if fit.is_given or not fit.has_rows:  # the bins' covariance has the dependence term already
            return cls.fixed(points.t[0], highest_first, points)
        estimator = fit.estimator
        check_cross_fitted(estimator.repeats, "score")
        if not _has_heavy_ties(fit):
            plain = cls.fixed(dealt_score(fit), highest_first, points)
            return replace(plain, noise=estimator.score_noise)
        shared = cls.fixed(_shared_score(fit), highest_first, points)
        parts = _fold_orders(fit, shared.score, -1.0 if highest_first else 1.0)
        repeats = len(estimator.repeats)
        return replace(shared, parts=parts, repeats=repeats, noise=estimator.score_noise)

    @property
    def is_judged_by_fold(self) -> bool:
        return len(self.parts) > 1

    def tally(self, values: Array) -> Tally:
        mean = float(values @ self.weights) / len(values)
        centred = (values - mean) * self.weights / (len(values) * self.repeats)
        sums = tuple(ranking.sums(centred[rows]) for rows, ranking in self.parts)
        return Tally(mean, tuple(ranking for _, ranking in self.parts), sums)

    def threshold(self, levels: int) -> float:
        """A score halfway between the first ``levels`` and the others."""
        keys = self.ranking.keys
        if 0 < levels < len(keys):
            key = keys[levels - 1] / 2 + keys[levels] / 2
        else:
            key = np.inf if levels else -np.inf
        return float(-key if self.highest_first else key)

    def share_from(self, threshold: float) -> float:
        """The share of people who reach a threshold."""
        key = -threshold if self.highest_first else threshold
        return float(self.ranking.edges[np.searchsorted(self.ranking.keys, key, side="right")])

    def unit_dependence(self, residual: Array) -> float:
        """The dependence term of a statistic whose weights rise by one per unit to the front."""
        if self.noise is None:
            return 0.0
        shift = self.noise.shift(residual[None])[0]
        return float((shift * self._forward) @ self.weights) / len(shift)

    def share_slopes(self, shares: Array) -> Array:
        """How fast the indicator of the first ``shares`` rises with the score.

        For a bell-shaped score this is its least-squares slope. Where scores bunch, as under one
        strong binary covariate, noise alone orders each bunch, and the local slope is larger.
        """
        if self.noise is None:
            return np.zeros(len(shares))
        slopes = np.maximum(self._regression.upto(shares), self._local_slopes(shares))
        return np.where((shares > 0) & (shares < 1), slopes, 0.0)

    def area_slopes(self) -> Array:
        """The same for the weights of the AUTOC and the QINI."""
        if self.noise is None:
            return np.zeros(2)
        local = self._local_slopes(_PLACES)
        return np.maximum(self._regression.areas(), [np.mean(local / _PLACES), np.mean(local)])

    @property
    def _forward(self) -> Array:
        """The centred score, signed so that it is largest at the front."""
        assert self.noise is not None
        return self.noise.centred[0] if self.highest_first else -self.noise.centred[0]

    @cached_property
    def _regression(self) -> Tally:
        assert self.noise is not None
        return self.tally(self._forward / self.noise.variance[0])

    def _local_slopes(self, shares: Array) -> Array:
        assert self.noise is not None
        reach = np.sqrt(max(self.noise.noise[0], 0.0))
        return self.ranking.density(shares, reach) if reach else np.zeros(len(shares))


def _has_heavy_ties(fit: Fit) -> bool:
    """Whether the covariates are discrete, or many people tie within folds but not across them.

    A lasso that keeps only a binary covariate does that, as does a mass of people at zero.
    """
    step = fit.sample.nobs // _MOST_ROWS + 1
    rows = pd.DataFrame(
        {
            "fold": fit.crossfit.repeats[0].fold[::step],
            "score": _rounded(fit.estimator.repeat_scores[0][0, ::step]),
        }
    )
    if rows["score"].is_unique:
        return False
    if fit.patterns is not None:
        return True
    if (rows["fold"] < 0).all() and (dealt_score(fit) != fit.estimator.t[0]).any():
        return False  # a heap may hold several folds' ties, and they are not known
    clusters = fit.sample.design.clusters
    if clusters is not None:  # a cluster's rows may tie because they are one person
        rows = rows.assign(cluster=clusters[::step]).drop_duplicates()

    def pairs(*columns: str) -> float:
        counts = rows.groupby(list(columns)).size().to_numpy()
        return float(counts @ (counts - 1))

    within = pairs("fold", "score")
    return within > TIED_PAIR_SHARE * pairs("fold") and pairs("score") < TIES_ACROSS_FOLDS * within


def _shared_score(fit: Fit) -> Array:
    """The score that new people with the same covariates would get, as far as it is known."""
    t, x, pattern = fit.estimator.t[0], fit.sample.covariates.matrix, fit.patterns
    if pattern is None:
        return t if fit.training is None else _rounded(fit.scores_at(x)[0])
    first = np.unique(pattern, return_index=True)[1]
    if fit.training is not None:
        return _rounded(fit.scores_at(x[first])[0])[pattern]
    spread = np.bincount(pattern, t - t[first][pattern]) / np.bincount(pattern)
    return (t[first] + spread)[pattern]


def _fold_orders(fit: Fit, shared: Array, sign: float) -> tuple[tuple[Array, Ranking], ...]:
    """The rows of each fold of each repeat, ranked by that fold's own model.

    Covariate patterns keep their widths in the whole sample. So where all the folds agree on
    the order, the result is that of the shared score.
    """
    weights, pattern = fit.points.ranking_weights, fit.patterns
    if pattern is not None:
        sizes, widths = np.bincount(pattern), np.bincount(pattern, weights)
        typical = np.empty(len(sizes))
        typical[pattern] = shared
    parts = []
    for nuisances, (t,) in zip(fit.crossfit.repeats, fit.estimator.repeat_scores, strict=True):
        for fold in np.unique(nuisances.fold):
            rows = np.flatnonzero(nuisances.fold == fold)
            if pattern is None:
                ranking = Ranking.of(sign * _rounded(t[rows]), weights[rows])
            else:
                scores = typical.copy()  # for the patterns that this fold lacks
                scores[pattern[rows]] = t[rows]
                ranking = Ranking.of(sign * _rounded(scores), widths, sizes)
                ranking = replace(ranking, level=ranking.level[pattern[rows]])
            parts.append((rows, ranking))
    return tuple(parts)


def _rounded(scores: Array) -> Array:
    """Equal rows can get predictions that differ in their last bits."""
    unit = 2.0 ** (np.frexp(np.abs(scores).max())[1] - 40)
    return np.round(scores / unit) * unit
