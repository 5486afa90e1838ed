"""A planned trial, from what its protocol assumes.

The covariates act through one normal index ``u``. M is a line in it; or, for an event, its log odds
are. Every mean is a sum over a grid of ``u``.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from etereg._typing import Array
from etereg.estimation.scores import GIVEN, POOLED
from etereg.exceptions import EteError, check_between, check_choice, check_count
from etereg.fit.trend_test import precisions
from etereg.planning.power import COSINES, TRAINING_SHARE, Plan, informing_share
from etereg.thresholds import PLANNED_BEYOND_PEAK, PLANNED_C_STATISTIC, TREND_WINSORISED_AT

_U = np.linspace(-5, 5, 101)
_MASS = np.exp(-(_U**2) / 2) / np.exp(-(_U**2) / 2).sum()
# The estimate of the score's variance is skewed, so its median is below the truth by about this
# many coefficients' noise. It was set by simulation, and matters only for a very weak score.
_MEDIAN_SHORTFALL = 1.5
_OF_BASELINE = ("s0", POOLED, GIVEN)  # the scores whose M is usually the outcome


@dataclass(frozen=True)
class Assumed:
    """The arguments of `solve_power` that describe the study."""

    r2: Any
    covariates: Any
    treated_share: Any
    score: Any
    risk: Any
    c_statistic: Any
    odds_ratio: Any
    attrition: Any
    cluster_size: Any
    icc: Any
    covariate_icc: Any
    correlation: Any = None

    def __post_init__(self) -> None:
        check_choice("score", self.score, ("s1", "s0", POOLED, "s1-s0", GIVEN))
        check_count("covariates", self.covariates, 0 if self.score == GIVEN else 1, 100_000)
        check_between("treated_share", self.treated_share, 0, 1)
        check_between("attrition", self.attrition, 0, 1, "[)")
        check_between("cluster_size", self.cluster_size, 1, np.inf, "[)")
        for name, low in (("icc", 0), ("covariate_icc", 0), ("correlation", -1)):
            if getattr(self, name) is not None:
                check_between(name, getattr(self, name), low, 1, "[]")
        if (self.cluster_size > 1) != (self.icc is not None) or (
            self.covariate_icc is not None and self.icc is None
        ):
            raise EteError("Clusters need both a cluster_size above 1 and an icc.")
        if self.risk is not None or self.c_statistic is not None or self.odds_ratio is not None:
            self._check_event()
        elif self.r2 is not None:
            check_between("r2", self.r2, 0, 1, "(]" if self.score == GIVEN else "()")
        elif self.score != GIVEN:
            raise EteError(
                "Say how well the covariates predict M: give r2, or for an event its risk and "
                "c_statistic."
            )

    def _check_event(self) -> None:
        if self.risk is None or self.c_statistic is None or self.r2 is not None:
            raise EteError("For an event, give both risk and c_statistic, and leave out r2.")
        check_between("risk", self.risk, 1e-4, 1 - 1e-4, "[]")
        check_between("c_statistic", self.c_statistic, 0.5, PLANNED_C_STATISTIC, "(]")
        if self.odds_ratio is not None:
            check_between("odds_ratio", self.odds_ratio, 0.01, 100, "[]")
        if self.score == "s1-s0":
            raise EteError(
                "One risk and c_statistic do not say how well the treatment's effect on an event "
                "can be predicted. If the controls cannot have it, the score is 's1'. Otherwise "
                "give r2, for a rough plan."
            )

    @property
    def residual_correlation(self) -> float:
        """Of M and the outcome, given the covariates."""
        if self.correlation is not None:
            return float(self.correlation)
        return 1.0 if self.odds_ratio is not None or self.score in _OF_BASELINE else 0.0

    @property
    def shares(self) -> Array:
        return np.array([1 - self.treated_share, self.treated_share])

    @property
    def slopes(self) -> Array:
        """The score's, in each arm's prediction of M."""
        known = {"s1": (0, 1), "s0": (1, 0), "s1-s0": (-1, 1), GIVEN: (1, 0)}
        return np.array(known.get(self.score, self.shares), dtype=float)

    @cached_property
    def risks(self) -> Array:
        """Each arm's, along the index."""
        log_odds = _log_odds(self.risk, self.c_statistic)
        return expit(np.array([log_odds, log_odds + np.log(self.odds_ratio or 1.0)]))

    @property
    def true_score(self) -> Array:
        """Centred, and in the units of M."""
        score = np.sqrt(self.r2 or 1.0) * _U if self.risk is None else self.slopes @ self.risks
        return score - score @ _MASS

    @property
    def m_variances(self) -> Array:
        """Of M in each arm, given the index."""
        if self.risk is None:
            return np.full((2, len(_U)), 1 - (self.r2 or 0.0))
        return self.risks * (1 - self.risks)

    @property
    def kept(self) -> float:
        return 1 - self.attrition

    @property
    def score_icc(self) -> float:
        return (self.icc or 0.0) if self.covariate_icc is None else self.covariate_icc

    def design_effect(self, correlation: float) -> float:
        """Of a mean whose terms have this correlation within clusters."""
        return 1 + (self.cluster_size - 1) * self.kept * correlation

    @cached_property
    def plan(self) -> Plan:
        # A slope's terms are products of a covariate and a residual (Moulton's factor).
        people = self.shares * self.kept / self.design_effect((self.icc or 0.0) * self.score_icc)
        m_variances = self.m_variances @ _MASS
        noise = self.slopes**2 * m_variances / people
        variances = np.ones((2, len(_U))) if self.odds_ratio is None else self.m_variances
        errors = variances @ _MASS / people
        shared = (self.slopes * [-1, 1]) @ np.sqrt(m_variances / people * errors)
        is_given = self.score == GIVEN
        events = np.ones(2) if self.risk is None else informing_share(self.risks @ _MASS)
        of_m = np.where(self.slopes == 0, 1.0, events)
        of_y = np.ones(2) if self.odds_ratio is None else events
        alike = self.design_effect(self.score_icc**2)
        return Plan(
            covariates=int(self.covariates) + is_given,
            informing=self.shares * self.kept / alike * np.array([of_m, of_y]),
            trends=np.array([self._trend(cosine, variances, people) for cosine in COSINES]),
            signal=np.inf if is_given else ((self.true_score * _U) @ _MASS) ** 2 / noise.sum(),
            score_parts=noise / (noise.sum() or 1.0),
            trend_parts=errors / errors.sum(),
            correlation=self.residual_correlation
            * shared
            / np.sqrt(noise.sum() * errors.sum() or 1),
            units=self.shares * min(1 / self.cluster_size, self.kept),
            alike=alike / self.kept,
        )

    @property
    def turns(self) -> bool:
        """Whether the risk difference passes its peak, at even odds, among many of the people."""
        beyond = (self.risks.mean(axis=0) > 0.5) @ _MASS
        return bool(min(beyond, 1 - beyond) > PLANNED_BEYOND_PEAK)

    def _trend(self, cosine: float, variances: Array, people: Array) -> float:
        """The trend test on one person, along a learned index at this cosine to the true one."""
        given = np.exp(-((_U - cosine * _U[:, None]) ** 2) / (2 * (1 - cosine**2) + 1e-6))
        given /= given.sum(axis=1, keepdims=True)  # the true index, for each learned one
        score = self.true_score / np.sqrt(self.true_score**2 @ _MASS)
        effect = given @ (score if self.odds_ratio is None else self.risks[1] - self.risks[0])
        variances = variances @ given.T
        x = score.clip(-TREND_WINSORISED_AT, TREND_WINSORISED_AT)
        (w,) = precisions(x[None], self.shares @ variances, _MASS)
        multipliers = w * (x - (w * x) @ _MASS / (w @ _MASS))
        variance = (multipliers**2 * (1 / people @ variances)) @ _MASS
        return float(abs((multipliers * effect) @ _MASS) / np.sqrt(variance))

    def strength(self, nobs: float) -> float:
        """The true score's variance, over the standard error of its estimate."""
        plan, squares = self.plan, self.true_score**2
        plan.check_size(nobs)
        signal, inflation = squares @ _MASS, plan.inflation(nobs)[0]
        design_effect = self.design_effect((self.icc or 0.0) * self.score_icc)
        residual = self.slopes**2 * inflation / self.shares @ self.m_variances * design_effect
        residual /= self.kept
        each = residual @ _MASS / (TRAINING_SHARE * nobs)  # the noise of one coefficient
        variance = (squares - signal) ** 2 @ _MASS * plan.alike
        variance += 4 * ((squares + self.covariates * each) * residual) @ _MASS
        return float((signal - _MEDIAN_SHORTFALL * each) * np.sqrt(nobs / variance))


def _log_odds(risk: float, c_statistic: float) -> Array:
    """The line in the index that gives this mean risk and this c-statistic."""

    def line(slope: float) -> Array:
        return brentq(lambda a: expit(a + slope * _U) @ _MASS - risk, -60, 60) + slope * _U

    def concordance(slope: float) -> float:
        cases = expit(line(slope)) * _MASS
        others = _MASS - cases
        return float(cases @ (np.cumsum(others) - others / 2) / (risk * (1 - risk)))

    return line(brentq(lambda slope: concordance(slope) - c_statistic, 0, 6))
