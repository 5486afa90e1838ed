"""Apply one of the four estimators to any statistic built from the moment function."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from etereg._typing import Array
from etereg.estimation.crossfit_covariance import ScoreNoise
from etereg.estimation.curve_forms import CONSTANT, Curve, Scale
from etereg.estimation.expansion import Expansion, Observed, Point, expand, pool
from etereg.estimation.inference import Errors, Estimate
from etereg.estimation.moment import Kernel, solve
from etereg.estimation.scores import Score
from etereg.exceptions import EteError, FitWarning, emit
from etereg.nuisance.bootstrap import Draws
from etereg.nuisance.predictions import Nuisances
from etereg.thresholds import FAILED_DRAW_SHARE, UNMEASURED_COEFFICIENTS

METHODS = ("eif-bc", "eif", "moment", "aipw")

Statistic = Callable[[Expansion], tuple[Array, Array]]  # values, and their influence

_SHIFT_STEP = 1 / 16  # of the shift, which moves a statistic by at most a few standard errors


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
        return _mean(self.repeat_scores)

    @cached_property
    def scale(self) -> Scale:
        weights = self.observed.weights / len(self.observed.weights)
        centre = self.t @ weights
        spread = np.sqrt((self.t - centre[:, None]) ** 2 @ weights)
        return Scale(centre, np.where(spread > 1e-14 * np.abs(centre), spread, 1.0))

    @cached_property
    def expansion(self) -> Expansion:
        return pool(self.expansions(self.method))

    @cached_property
    def score_noise(self) -> ScoreNoise:
        return ScoreNoise.of(self.observed, self.repeats, self.scores, self.t)

    @property
    def mu(self) -> Array:
        """The outcome's predictions for (control, treated), averaged over the repeats."""
        return _mean([nuisances.mu for nuisances in self.repeats])

    @property
    def is_given(self) -> bool:
        """Whether the scores were measured at baseline, and so carry no error."""
        return all(score.is_given for score in self.scores)

    @property
    def holds_score(self) -> bool:
        """Whether curves are over the scores as they are, rather than over true ones."""
        return self.method == "aipw" or self.is_given

    @property
    def df(self) -> int | None:
        return self.observed.design.df

    def score_values(self, h: Array) -> Array:
        return np.array([score.value(h) for score in self.scores])

    def expansions(self, method: str) -> list[Expansion]:
        """One expansion per repeat."""
        scale, again = self.scale, self.recalibrate
        if self.is_given and method != "moment":
            method = "aipw"
        return [
            expand(
                self.observed, nuisances, self.scores, scale.standardise(t), scale, method, again
            )
            for nuisances, t in zip(self.repeats, self.repeat_scores, strict=True)
        ]

    def arm_values(self, pv: int | None = None) -> Array:
        """Each row's AIPW value of the outcome, or of a PV, for (control, treated).

        In a population that the propensity defines, the values also carry its correction.
        """
        each = [nuisances.mu if pv is None else nuisances.h[:, pv] for nuisances in self.repeats]
        fitted, extra_mass = _mean(each), self.observed.design.extra_mass
        values = fitted + self.residuals(pv)
        if extra_mass is None:
            return values
        weights = self.observed.weights
        means = (values + extra_mass * fitted) @ weights / ((1 + extra_mass) @ weights)
        return values + extra_mass * (fitted - means[:, None])

    def residuals(self, pv: int | None = None) -> Array:
        """The part of `arm_values` that is a weighted residual."""
        return self._outcome_residuals if pv is None else self._residuals(pv)

    @cached_property
    def _outcome_residuals(self) -> Array:
        return self._residuals(None)

    def _residuals(self, pv: int | None) -> Array:
        observed, total = self.observed, np.zeros((2, len(self.observed.y)))
        for nuisances in self.repeats:
            error = observed.y - nuisances.mu if pv is None else observed.m[pv] - nuisances.h[:, pv]
            total += observed.inverse_weights(nuisances.propensities) * error
        return total / len(self.repeats)

    def dependence_shift(self, pv: int | None = None) -> Array:
        """Add this to `arm_values`, and a statistic of them changes by its dependence term."""
        if self.is_given:
            return np.zeros((2, len(self.observed.y)))
        return self.score_noise.shift(self.residuals(pv))

    def dependence(self, multipliers: Array, pv: int | None = None) -> Array:
        """The dependence term of the weighted means of ``multipliers * (treated - control)``."""
        control, treated = self.dependence_shift(pv)
        return multipliers @ ((treated - control) * self.observed.weights) / len(treated)

    def error_variances(self, j: int) -> Array:
        """Of each row's score ``j``. If not measured, as if it were a small GLM's."""
        score, total = self.scores[j], np.zeros(len(self.observed.y))
        if self.repeats[0].noise is None:
            squares = self.score_noise.residual[j] ** 2 * self.observed.weights
            tenth = np.searchsorted(np.quantile(self.t[j], np.arange(1, 10) / 10), self.t[j])
            local = np.bincount(tenth, squares)[tenth] / np.bincount(tenth)[tenth]
            return local * UNMEASURED_COEFFICIENTS / len(total)
        for nuisances in self.repeats:
            assert nuisances.noise is not None
            slopes = score.slopes(nuisances.h, self.observed.indicator[score.pv])
            for z in score.arms:
                total += slopes[z] ** 2 * nuisances.noise[z, score.pv, score.pv]
        return total / len(self.repeats)

    def own_row_bias(self) -> float:
        """In standard errors: the largest bias in an arm if rows took part in their own scores."""
        return 0.0 if self.is_given else self.score_noise.own_row_bias(self.residuals())

    def estimate(
        self,
        statistic: Statistic,
        hold_score: bool = False,
        batched: bool = False,
        dependence: float = 1.0,
    ) -> Estimate:
        """A statistic with its covariance.

        ``hold_score`` drops the terms for the score's error, as "aipw" always does. The covariance
        then gets the dependence term, times ``dependence``: 0 if the statistic ignores the score.
        ``batched`` says that the statistic can take many bootstrap draws at once.
        """
        switches = hold_score and self.method not in ("moment", "aipw")
        expansion = pool(self.expansions("aipw")) if switches else self.expansion
        values, influence = statistic(expansion)
        if self.bootstrap is not None:
            return self._from_bootstrap(values, statistic, batched)
        if not (switches or self.method == "aipw") or not dependence or self.is_given:
            return self.from_influence(values, influence)
        shifted = statistic(expansion.shifted(_SHIFT_STEP * self.dependence_shift()))[0]
        return self.from_influence(values, influence, dependence * (shifted - values) / _SHIFT_STEP)

    @cached_property
    def arm_means(self) -> Estimate:
        """The treated and the control mean, which several parts of one summary need."""
        return self.estimate(
            lambda e: both_arms(e, (CONSTANT, CONSTANT)),
            hold_score=True,
            batched=True,
            dependence=0,
        )

    def from_influence(
        self, values: Array, influence: Array, dependence: Array | None = None
    ) -> Estimate:
        """The sandwich, plus the outer product of ``dependence`` if the score was held fixed."""
        cov = self.observed.design.covariance(influence)
        if dependence is not None:
            cov = cov + np.outer(dependence, dependence)
        errors = Errors(np.eye(len(cov)), self.observed, influence, dependence)
        return Estimate(values, cov, self.df, influence, errors=errors)

    def check_varies(self, alternative: str = "") -> None:
        """Refuse a score that differs only between folds, which is estimation noise alone."""
        for j, score in enumerate(self.scores):
            pairs = zip(self.repeat_scores, self.repeats, strict=True)
            if score.is_given:
                if not np.ptp(self.t[j]):
                    raise EteError(
                        f"The given score is {self.t[j, 0]:.4g} for everyone, so no curve can be "
                        f"fitted over it. Use another variable{alternative}."
                    )
            elif not any(_varies_within(t[j], nuisances.fold) for t, nuisances in pairs):
                raise EteError(
                    f"The score {score.kind!r} is constant (about {self.t[j].mean():.4g}), so no "
                    "curve can be fitted over it. The post-treatment variable may not vary in "
                    "that arm, or no covariate predicts it. Use another score or other "
                    f"covariates{alternative}."
                )

    def _from_bootstrap(self, values: Array, statistic: Statistic, batched: bool) -> Estimate:
        assert self.bootstrap is not None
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
        if len(failures) > FAILED_DRAW_SHARE * total:
            raise EteError(f"{len(failures)} of {total} bootstrap draws failed. {failures[0]}")
        if failures:
            emit(
                [
                    FitWarning(
                        f"{len(failures)} of {total} bootstrap draws had no solution.",
                        code="failed-draws",
                    )
                ]
            )
        kept = np.array(draws)
        errors = Errors(np.eye(len(values)), self.observed, draws=kept)
        return Estimate(values, np.atleast_2d(np.cov(kept.T)), self.df, draws=kept, errors=errors)

    def _resampled(self, batch: Draws, draws: int | slice) -> Expansion:
        u = self.scale.standardise(self.score_values(batch.h[:, :, draws]))
        points = [Point(u, self.observed.plug_in_mass, batch.mu[:, draws])]
        weights = batch.weights[draws] * self.observed.design.relative_weights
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


def _mean(arrays: Sequence[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else np.mean(arrays, axis=0)


def _varies_within(t: Array, fold: Array) -> bool:
    rounding = 1e-11 * max(t.max(), -t.min())
    typical = np.zeros(fold.max() + 2)
    for rows in (slice(1000), slice(None)):  # the first rows nearly always settle it
        typical[fold[rows]] = t[rows]
        if np.abs(t[rows] - typical[fold[rows]]).max() > rounding:
            return True
    return False
