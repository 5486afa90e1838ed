"""Apply one of the four estimators to any statistic built from the moment function."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from etereg._typing import Array
from etereg.estimation.curves import Curve, Scale
from etereg.estimation.expansion import Expansion, Observed, Point, expand, pool
from etereg.estimation.inference import Estimate
from etereg.estimation.moment import Kernel, solve
from etereg.estimation.sandwich import covariance, degrees_of_freedom
from etereg.estimation.scores import Score
from etereg.exceptions import EteError, FitWarning, emit
from etereg.nuisance.bootstrap import Draws
from etereg.nuisance.nuisances import Nuisances

METHODS = ("eif-bc", "eif", "moment", "aipw")

Statistic = Callable[[Expansion], tuple[Array, Array]]  # values, and their influence

_TOLERATED_FAILURES = 0.1  # the share of bootstrap draws that may have no solution


@dataclass(frozen=True)
class Estimator:
    """The data, the nuisances, the scores and the method: all that an estimand needs."""

    observed: Observed
    repeats: Sequence[Nuisances]
    scores: Sequence[Score]
    method: str
    bootstrap: Iterable[Draws] | None = None
    recalibrate: bool = False  # see `expand`

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}  # no caches

    @cached_property
    def repeat_scores(self) -> list[Array]:
        return [self.score_values(nuisances.h) for nuisances in self.repeats]

    @cached_property
    def t(self) -> Array:
        """Each row's scores, averaged over the repeats; shape (d, n)."""
        return np.mean(self.repeat_scores, axis=0)

    @cached_property
    def scale(self) -> Scale:
        weights = self.observed.weights / len(self.observed.weights)
        centre = self.t @ weights
        spread = np.sqrt((self.t - centre[:, None]) ** 2 @ weights)
        return Scale(centre, np.where(spread > 1e-14 * np.abs(centre), spread, 1.0))

    @cached_property
    def expansion(self) -> Expansion:
        return pool(self.expansions(self.method))

    @property
    def df(self) -> int | None:
        return degrees_of_freedom(self.observed)

    def score_values(self, h: Array) -> Array:
        return np.array([score.value(h) for score in self.scores])

    def expansions(self, method: str) -> list[Expansion]:
        """One expansion per repeat."""
        scale, again = self.scale, self.recalibrate
        return [
            expand(
                self.observed, nuisances, self.scores, scale.standardise(t), scale, method, again
            )
            for nuisances, t in zip(self.repeats, self.repeat_scores, strict=True)
        ]

    def estimate(
        self, statistic: Statistic, hold_score: bool = False, batched: bool = False
    ) -> Estimate:
        """A statistic with its covariance.

        ``hold_score`` drops the terms for the score's error. ``batched`` says that the statistic
        can take many bootstrap draws at once.
        """
        held = hold_score and self.method != "moment"
        values, influence = statistic(pool(self.expansions("aipw")) if held else self.expansion)
        if self.bootstrap is None:
            return self.from_influence(values, influence)
        draws: list[Array] = []
        failures = []
        for batch in self.bootstrap:
            if batched:
                with suppress(EteError):  # if one draw fails, find out which
                    draws.extend(statistic(self._resampled(batch, slice(None)))[0])
                    continue
            for draw in range(len(batch.weights)):
                try:
                    draws.append(statistic(self._resampled(batch, draw))[0])
                except EteError as error:
                    failures.append(error)
        total = len(draws) + len(failures)
        if len(failures) > _TOLERATED_FAILURES * total:
            raise EteError(f"{len(failures)} of {total} bootstrap draws failed. {failures[0]}")
        if failures:
            emit([FitWarning(f"{len(failures)} of {total} bootstrap draws had no solution.")])
        kept = np.array(draws)
        return Estimate(values, np.atleast_2d(np.cov(kept.T)), self.df, draws=kept)

    def from_influence(self, values: Array, influence: Array) -> Estimate:
        return Estimate(values, covariance(influence, self.observed), self.df, influence)

    def check_varies(self) -> None:
        """Refuse a score that differs only between folds, which is estimation noise alone."""
        for j, score in enumerate(self.scores):
            pairs = zip(self.repeat_scores, self.repeats, strict=True)
            if not any(_varies_within(t[j], nuisances.fold) for t, nuisances in pairs):
                raise EteError(
                    f"The score {score.kind!r} is constant (about {self.t[j].mean():.4g}), so no "
                    "curve can be fitted over it. The post-treatment variable may not vary in "
                    "that arm, or no covariate predicts it. Use another score or other "
                    "covariates, or model='constant' for the average effect."
                )

    def _resampled(self, batch: Draws, draws: int | slice) -> Expansion:
        u = self.scale.standardise(self.score_values(batch.h[:, :, draws]))
        points, weights = [Point(u, 1.0, batch.mu[:, draws])], batch.weights[draws]
        weights = weights / weights.mean(axis=-1, keepdims=True)
        return Expansion(points, points, weights, with_influence=False)


def both_arms(
    expansion: Expansion, curves: Sequence[Curve], kernel: Kernel = None
) -> tuple[Array, Array]:
    """The treated coefficients and then the control ones, with their influence."""
    roots = (solve(expansion, curves[arm], arm, kernel) for arm in (1, 0))
    return stack((root.beta, root.influence) for root in roots)


def stack(parts: Iterable[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Several statistics as one, so that they get a joint covariance."""
    values, influence = zip(*parts, strict=True)
    return np.concatenate(values, axis=-1), np.concatenate(influence)


def _varies_within(t: Array, fold: Array) -> bool:
    typical = np.zeros(fold.max() + 2)
    typical[fold] = t
    return bool(np.abs(t - typical[fold]).max() > 1e-11 * np.abs(t).max())
