"""A score as an order of treatment, judged only on rows that did not train it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.analyses.targeting.ranked_sums import Ranking, Tally
from etereg.estimation.crossfit_covariance import ScoreNoise
from etereg.exceptions import EteError
from etereg.fit.fitted_sample import Fit
from etereg.thresholds import TIED_PAIR_SHARE, TIES_ACROSS_FOLDS

_MOST_ROWS = 20_000  # that are searched for ties
_PLACES = (np.arange(1000) + 0.5) / 1000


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
    noise: ScoreNoise | None = None  # None if the score was not learned from these rows

    @classmethod
    def fixed(
        cls, score: Array, highest_first: bool, weights: Array, people: Array | None = None
    ) -> "Priority":
        ranking = Ranking.of(-score if highest_first else score, weights, people)
        return cls(score, highest_first, weights, ranking, ((slice(None), ranking),))

    @classmethod
    def of(cls, fit: Fit, highest_first: bool) -> "Priority":
        """``fit`` has one score, and comes from `held_out`."""
        estimator, weights = fit.estimator, fit.sample.weights
        estimator.check_varies()
        if not fit.has_rows:
            bins = cls.fixed(estimator.t[0], highest_first, weights, fit.head_counts[0])
            return bins if estimator.is_given else replace(bins, noise=estimator.score_noise)
        if estimator.is_given:
            return cls.fixed(estimator.t[0], highest_first, weights)
        if not fit.crossfit.repeats[0].fold.any():
            raise EteError(
                "The nuisances have a single fold, so each row helped to fit its own score, and "
                "its rank would flatter the result. Pass cross-fitted nuisances; or, if the "
                "predictions come from other data, drop their 'fold' column."
            )
        if not _has_heavy_ties(fit):
            plain = cls.fixed(estimator.t[0], highest_first, weights)
            return replace(plain, noise=estimator.score_noise)
        shared = cls.fixed(_shared_score(fit), highest_first, weights)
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

    def unit_feedback(self, residual: Array) -> float:
        """The feedback of a statistic whose weights rise by one per unit towards the front."""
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
    weights, pattern = fit.sample.weights, fit.patterns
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
