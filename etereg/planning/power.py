"""The power of the trend test, from a few facts about one person in the study.

A regression on ``k`` covariates learns the score as a vector. In units of its own error, that
vector is ``b + a`` along the true score, and the root of a chi-square on ``k - 1`` degrees of
freedom across it. Here ``a`` is standard normal, and ``b^2`` grows with the people. The cosine
between the learned and the true score decides how much of a trend is left to find.

Given the vector, the test statistic is close to a noncentral t, whose error has the allowances of
`trend_test`. The power is its mean over the vectors that the study could learn. This is etereg's
own approximation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import ceil
from typing import Any

import numpy as np
from scipy import special
from scipy.optimize import brentq

from etereg._typing import Array
from etereg.exceptions import EteError, check_between
from etereg.thresholds import (
    FEWEST_DF,
    PLANNED_CLUSTERS,
    PLANNED_PEOPLE,
    PLANNED_PER_COEFFICIENT,
    TREND_DOUBT,
)

COSINES = np.linspace(0, 1, 11)
TRAINING_SHARE = 0.9  # with ten folds
MOST_PEOPLE = 1e10
TOO_FEW = (
    f"With fewer, an arm has under {PLANNED_CLUSTERS} clusters or {PLANNED_PEOPLE} people, or too "
    "few people or events for so many covariates."
)

_LEVELS = (np.arange(40) + 0.5) / 40  # equally likely values of each error
# The allowance for the effect across the score. For a normal score its full size is 1.46, but the
# test leaves part of that effect to the score's bend. This value was set by simulation.
_OTHER_EFFECT = 1.2
_KURTOSIS = 3.5  # of a unit's part in the trend, by which `effective_df` divides the units
_LARGEST_EFFECT = 10.0


@dataclass(frozen=True)
class Plan:
    """What one person brings. A pair of values is for (control, treated)."""

    covariates: float
    informing: Array  # the share of all people who inform each arm's model of M, and of Y
    trends: Array  # at `COSINES`: the statistic's mean, for one person and an effect size of 1
    signal: float  # ``b^2`` for one person; infinite for a given score
    score_parts: Array  # each arm's share of the score's noise
    trend_parts: Array  # and of the trend's variance
    correlation: float  # between the errors of the score and of the effect
    units: Array  # each arm's clusters, or else its people, for each person in the study
    alike: float  # how many people tell as much of the covariates as one independent row
    training: float = TRAINING_SHARE

    @property
    def fewest(self) -> int:
        """The smallest study for which the approximation holds."""
        for_models = PLANNED_PER_COEFFICIENT * (self.covariates + 1) / self.informing.min()
        for_errors = max(PLANNED_CLUSTERS, PLANNED_PEOPLE * self.units.sum()) / self.units.min()
        return ceil(max(for_models * TRAINING_SHARE / self.training, for_errors) - 1e-9)

    def check_size(self, nobs: float) -> None:
        check_between("nobs", nobs, 0, MOST_PEOPLE, "(]")
        if nobs < self.fewest:
            raise EteError(
                f"nobs={nobs:g} is too few to plan for: this design needs at least "
                f"{self.fewest:,} people in all. {TOO_FEW} Plan a larger study."
            )

    def inflation(self, nobs: float) -> Array:
        """What estimating the coefficients multiplies each arm's squared errors by, in M and Y."""
        return 1 / (1 - (self.covariates + 1) / (self.training * nobs * self.informing))

    def power(self, effect_size: float, nobs: float, alpha: float) -> float:
        (of_m, of_y), k = self.inflation(nobs), self.covariates
        scale = effect_size * np.sqrt(nobs / (self.trend_parts @ of_y))
        units = nobs / (self.trend_parts**2 @ (1 / self.units))  # a small arm decides the variance
        critical = special.stdtrit(max(units / _KURTOSIS, FEWEST_DF), 1 - alpha / 2)
        best = scale * self.trends[-1]
        own = 1 + best**2 * self.alike / nobs  # an effect that varies is noisier itself
        if np.isinf(self.signal):
            return float(_beyond(best / np.sqrt(own), critical, units))

        along = np.sqrt(nobs * self.signal / (self.score_parts @ of_m))
        along = along + special.ndtri(_LEVELS)[:, None]
        across = special.chdtri(k - 1, _LEVELS) if k > 1 else 0.0
        squared = along**2 + across + k * (1 / self.training - 1)  # the folds' models differ too
        cosine = np.abs(along) / np.sqrt(squared)
        variance = own + self.correlation**2 * k / squared  # with the dependence term
        mean = scale * np.interp(cosine, COSINES, self.trends)

        # The effect across the learned score widens the error, the more so if the score is faint.
        other = best**2 * (1 - cosine**2)
        other = (other - TREND_DOUBT * np.sqrt(other + k)).clip(0)
        allowed = variance + _OTHER_EFFECT * other / (squared - critical**2).clip(1e-9)
        chances = _beyond(mean / np.sqrt(variance), critical * np.sqrt(allowed / variance), units)
        return float(np.mean(chances * (squared > critical**2)))

    def size_for(self, effect_size: float, power: float, alpha: float) -> float:
        reached = partial(self.power, effect_size, alpha=alpha)
        if reached(self.fewest) > power:
            raise EteError(
                f"{self.fewest:,} people already give a power of {reached(self.fewest):.2f}, and a "
                "smaller study of this design is too small to plan for. Take that many."
            )
        if reached(MOST_PEOPLE) < power:
            raise EteError(
                f"No study of up to {MOST_PEOPLE:,.0f} people has a power of {power:g}: the trend "
                "or the score's signal is too close to zero."
            )
        return _root(reached, power, self.fewest, MOST_PEOPLE)

    def effect_for(self, nobs: float, power: float, alpha: float) -> float:
        reached = partial(self.power, nobs=nobs, alpha=alpha)
        if reached(_LARGEST_EFFECT) < power:
            raise EteError(
                f"With {nobs:,.0f} people the score is learned too poorly for any trend to have a "
                f"power of {power:g}. The most is about {reached(_LARGEST_EFFECT):.2f}. Plan for "
                "more people, fewer covariates or a given score."
            )
        return _root(reached, power, 1e-12, _LARGEST_EFFECT)


def informing_share(risks: Array) -> Array:
    """How much of a person a regression gets from an event with these mean risks."""
    return 2 * np.minimum(risks, 1 - risks)


def _beyond(mean: Any, critical: Any, units: float) -> Any:
    """The chance that a t statistic passes either limit, by the normal approximation to it."""
    spread = np.sqrt(1 + critical**2 / (2 * units))
    limit = critical * (1 - 1 / (4 * units))
    return special.ndtr((mean - limit) / spread) + special.ndtr((-mean - limit) / spread)


def _root(rising: Callable[[float], float], target: float, low: float, high: float) -> float:
    found = brentq(lambda log: rising(np.exp(log)) - target, np.log(low), np.log(high), xtol=1e-10)
    return float(np.exp(found))


def solve(plan: Plan, effect_size: Any, nobs: Any, power: Any, alpha: float) -> Any:
    """Whichever of the three is None, for each value of the others."""
    check_between("alpha", alpha, 1e-12, 0.5)

    def one(effect_size: Any = None, nobs: Any = None, power: Any = None) -> float:
        if nobs is not None:
            plan.check_size(nobs)
        if effect_size is not None:
            check_between("effect_size", effect_size, -_LARGEST_EFFECT, _LARGEST_EFFECT)
        if power is None:
            return plan.power(abs(effect_size), nobs, alpha)
        check_between("power", power, 2 * alpha, 1)
        if nobs is None:
            return plan.size_for(abs(effect_size), power, alpha)
        return plan.effect_for(nobs, power, alpha)

    return for_each(one, effect_size=effect_size, nobs=nobs, power=power)


def check_two_given(effect: Any, nobs: Any, power: Any, name: str = "effect_size") -> None:
    count = sum(value is not None for value in (effect, nobs, power))
    if count != 2:
        raise EteError(
            f"Give two of {name}, nobs and power, and the third is returned. You gave {count}."
            + " The trend to plan for is the smallest that would matter, and is never taken from "
            "data." * (effect is None)
        )


def for_each(function: Callable[..., float], **arguments: Any) -> Any:
    """A number from numbers, or an array from arrays. Arguments that are None are left out."""
    given = {name: value for name, value in arguments.items() if value is not None}
    try:
        arrays = np.broadcast_arrays(*(np.asarray(value, dtype=object) for value in given.values()))
    except ValueError:
        raise EteError(
            f"The arrays for {' and '.join(given)} differ in length. Make one a single number, or "
            "a column such as values[:, None] to get every pair."
        ) from None
    for name, values in zip(given, arrays, strict=True):
        if any(value is None for value in values.flat):
            raise EteError(f"{name} holds None. Give a number in each place.")
    rows = zip(*(values.flat for values in arrays), strict=True)
    found = [function(**dict(zip(given, row, strict=True))) for row in rows]
    return np.reshape(found, arrays[0].shape) if arrays[0].ndim else found[0]
