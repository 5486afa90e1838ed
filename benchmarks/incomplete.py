"""Designs with missing values and with censoring, and their true slopes and average effects."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri
from scipy.stats import qmc

HORIZON = 4


@dataclass(frozen=True)
class _Design:
    """``bent`` names the parts that depend on the square of X1, which no model includes."""

    covariates: int = 5  # three of them matter
    bent: tuple[str, ...] = ()

    def _baseline(self, n: int, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
        x = rng.standard_normal((n, self.covariates))
        frame = pd.DataFrame(x, columns=self._names)
        frame["Z"] = (rng.random(n) < expit(0.3 * x[:, 0])).astype(int)
        return frame, x.T

    @property
    def _names(self) -> list[str]:
        return [f"X{j + 1}" for j in range(self.covariates)]

    def _bend(self, part: str, x: np.ndarray) -> np.ndarray:
        return (part in self.bent) * (np.minimum(x[0] ** 2, 4) - 1)


@dataclass(frozen=True)
class Attrition(_Design):
    """About a quarter of Y is missing, mostly among the treated who do not comply.

    ``pv`` is "seen", "missing" (a fifth of M is, and Y depends on what was seen of it), "dropout"
    (those who lack M lack Y too) or "hidden" (Y is lost by the true M even where that is missing,
    which the assumption rules out).
    """

    pv: str = "seen"

    @property
    def formula(self) -> str:
        return "Y ~ Z | M ~ " + " + ".join(self._names)

    @property
    def options(self) -> dict:
        return {"score": "s1", "missing": "adjust"}

    def draw(self, n: int, seed, whole: bool = False) -> pd.DataFrame:
        """``whole`` gives the same people with nothing lost."""
        rng = np.random.default_rng(seed)
        frame, x = self._baseline(n, rng)
        z = frame["Z"].to_numpy()
        m = (rng.random(n) < self._compliance(x, z)).astype(float)
        y = self._outcome(x, z, m) + rng.standard_normal(n)
        has_m = (rng.random(n) < expit(1.5 + 0.6 * x[0])) | (self.pv == "seen")
        driver = m if self.pv == "hidden" else np.where(has_m, m, 0.5)
        index = 1.3 + z * (2.2 * driver - 1.4) + (0.9 * z - 0.3) * x[0]
        has_y = rng.random(n) < expit(index - 0.7 * z * self._bend("observation", x))
        if self.pv == "dropout":
            has_y &= has_m
        return frame.assign(
            M=np.where(has_m | whole, m, np.nan), Y=np.where(has_y | whole, y, np.nan)
        )

    def score_and_effect(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        control, treated = (self._outcome(x, z, self._compliance(x, z)) for z in (0, 1))
        return self._compliance(x, 1), treated - control

    def _compliance(self, x: np.ndarray, z) -> np.ndarray:
        return expit(-1.5 + 2 * z + 0.9 * x[0] - 0.7 * x[1])

    def _outcome(self, x: np.ndarray, z, m: np.ndarray) -> np.ndarray:
        return x[0] + 0.5 * x[2] + m + z * (0.5 + 2 * m) + self._bend("outcome", x)


@dataclass(frozen=True)
class FollowUp(_Design):
    """Censoring depends on X and Z. The score is the outcome's own mean under control."""

    measure: str = "risk"
    competing: bool = False
    signal: float = 1.0  # multiplies the covariates' effects on the event
    visits: int = 0  # if above zero, times are rounded up to so many visits

    @property
    def formula(self) -> str:
        term = f"{self.measure}(time, status, {HORIZON}{', cause=1' * self.competing})"
        return f"{term} ~ Z | {term} ~ " + " + ".join(self._names)

    @property
    def options(self) -> dict:
        return {"score": "s0"}

    def draw(self, n: int, seed, whole: bool = False) -> pd.DataFrame:
        """``whole`` gives the same people with nobody censored."""
        rng = np.random.default_rng(seed)
        frame, x = self._baseline(n, rng)
        z = frame["Z"].to_numpy()
        index = 0.4 * x[0] - 0.3 * x[2] + 0.5 * z - 0.9 * z * self._bend("observation", x)
        rates = np.array([*self._hazards(x, z), 0.1 * np.exp(index) * (not whole)])
        with np.errstate(divide="ignore"):
            times = rng.exponential(size=rates.shape) / rates
        if self.visits:
            times = np.ceil(times * self.visits / HORIZON) * HORIZON / self.visits
        return frame.assign(
            time=times.min(axis=0), status=np.array([1, 2, 0])[times.argmin(axis=0)]
        )

    def score_and_effect(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._mean(x, 0), self._mean(x, 1) - self._mean(x, 0)

    def _hazards(self, x: np.ndarray, z) -> tuple[np.ndarray, np.ndarray]:
        index = self.signal * (0.8 * x[0] + 0.5 * x[1]) - 0.6 * z + 0.7 * self._bend("outcome", x)
        return 0.15 * np.exp(index), self.competing * 0.08 * np.exp(0.5 * x[2] - 0.2 * x[0])

    def _mean(self, x: np.ndarray, z: int) -> np.ndarray:
        event, other = self._hazards(x, z)
        years = -np.expm1(-(event + other) * HORIZON) / (event + other)
        return years if self.measure == "rmst" else event * years


@cache
def truth(design: Attrition | FollowUp) -> dict[str, float]:
    """By quasi-Monte Carlo integration over the covariates."""
    x = ndtri(qmc.Sobol(3, seed=0).random_base2(18).clip(1e-12, 1 - 1e-12)).T
    score, effect = design.score_and_effect(x)
    return {"slope": float(np.polyfit(score, effect, 1)[0]), "ATE": float(effect.mean())}
