"""A population of sites in which every design option matters, with its true values.

The sites differ in their covariates, their level and their effect. Each option adds the
complication that calls for it. Allocation, attrition and follow-up differ by site whenever the
call can tell the sites apart, through ``blocks`` or ``propensity``; otherwise they depend on X.
"""

import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit, ndtri
from scipy.stats import qmc

from benchmarks.trials import shared_normals
from etereg import ExtrapolationWarning, ete
from etereg.base.coefficients import intervals
from etereg.fit.trend_test import trend_slopes, trend_weights

OPTIONS = (
    "blocks",
    "propensity",
    "clusters",
    "weights",
    "missing M",
    "missing Y",
    "censoring",
    "arms",
    "given score",
    "odds ratio",
    "pooled score",
    "outcomes",
    "treated",
    "overlap",
    "strata",
    "study",
)
SITES = 20
LEVELS = ndtri((np.arange(SITES) + 0.5) / SITES)
CLUSTER_SIZE = 5
HORIZON = 2.0
DOSES = np.array([0.0, 1.0, 1.5])  # each arm's multiple of the effect
POPULATION = 50_000


def people(n: int, rng: np.random.Generator, is_clustered: bool = False) -> pd.DataFrame:
    """``hidden`` changes the effect and is no covariate, so only weights can allow for it."""
    cluster = np.arange(n) // CLUSTER_SIZE
    site = cluster % SITES
    x1, x2, hidden, m_error, y_error = shared_normals(rng, 5, cluster, 0.3 * is_clustered)
    level = LEVELS[site]
    x1 = x1 + 0.4 * level
    columns = {
        "id": cluster,
        "site": site,
        "region": site // 4,
        "level": level,
        "X1": x1,
        "X2": x2,
        "hidden": hidden,
    }
    columns["M0"] = x1 + 0.5 * x2 + level + m_error
    columns["base"] = 0.5 * x1 + level + 0.5 * m_error + y_error
    columns["effect"] = 1 + 0.5 * x1 + 0.4 * level + 0.5 * hidden
    return pd.DataFrame(columns)


def rate(frame: pd.DataFrame, dose) -> np.ndarray:
    """The hazard of the event, which is constant in time."""
    return 0.3 * np.exp(0.4 * frame["X1"] + 0.5 * frame["level"] - 0.5 * dose * frame["effect"])


@dataclass(frozen=True)
class Study:
    options: frozenset

    def __contains__(self, option: str) -> bool:
        return option in self.options

    @property
    def knows_sites(self) -> bool:
        return "blocks" in self or "propensity" in self

    def fit(self, n: int, seed: int, **more):
        frame = self.draw(n, np.random.default_rng(seed))
        outcome = f"risk(time, event, {HORIZON})" if "censoring" in self else "Y"
        middle = "X1" if "given score" in self else "M"
        arguments = self.arguments | more
        if "outcomes" in self:
            arguments["model"] = {outcome: arguments.get("model", "linear")}
            outcome = f"base + {outcome}"
        formula = f"{outcome} ~ Z | {middle} ~ X1 + X2"
        return ete(formula, frame, seed=seed, progress=False, **arguments)

    @property
    def arguments(self) -> dict:
        by_arm = {arm: f"p{arm}" for arm in range(3)}
        known = {
            "blocks": {"blocks": "site"},
            "propensity": {"propensity": by_arm if "arms" in self else "p1"},
            "clusters": {"cluster": "id"},
            "weights": {"weights": "w"},
            "missing M": {"missing": "adjust"},
            "missing Y": {"missing": "adjust"},
            "arms": {"control": 0},
            "given score": {"score": "given"},
            "odds ratio": {"model": "odds-ratio"},
            "pooled score": {"score": "pooled"},  # it is s0 plus a constant, so its slope is s0's
            "treated": {"population": "treated"},
            "overlap": {"population": "overlap"},
            "strata": {"strata": "region"},
            "study": {"study": "trial" if self.knows_sites else "observational", "repeats": 1},
        }
        arguments = {"score": "s0"}
        for option in sorted(self.options):
            arguments |= known.get(option, {})
        return arguments

    def draw(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        frame = people(n, rng, "clusters" in self)
        # What drives each complication. Without the sites, it must be a covariate.
        driver = frame["level"] if self.knows_sites else 0.7 * frame["X1"]
        chances = self.chances(frame)
        draws = rng.random(n)[frame["id"]] if "clusters" in self else rng.random(n)
        z = (draws > chances.cumsum(axis=0)[:-1]).sum(axis=0)
        frame = frame.assign(Z=z, **{f"p{arm}": chance for arm, chance in enumerate(chances)})
        frame["M"] = frame["M0"] + 0.5 * (z > 0)
        frame["Y"] = frame["base"] + DOSES[z] * frame["effect"]
        time = rng.exponential(1 / rate(frame, DOSES[z]))
        if "odds ratio" in self:
            frame["Y"] = 1.0 * (time <= HORIZON)
        end = rng.exponential(5 * np.exp(-0.7 * driver - 0.2 * frame["X2"]))
        frame = frame.assign(time=np.minimum(time, end), event=1.0 * (time <= end))
        if "missing M" in self:
            is_lost = rng.random(n) < expit(-1.5 - 0.8 * driver + 0.3 * frame["X2"])
            frame.loc[is_lost, "M"] = np.nan
        if "missing Y" in self:
            is_lost = rng.random(n) < expit(-1.5 + 0.8 * driver * (z > 0) + 0.3 * frame["X1"])
            frame.loc[is_lost, ["Y", "time", "event"]] = np.nan
        if "weights" in self:  # by who they are, and controls once more in half of the sites
            is_thinned = (z == 0) & (frame["level"] > 0)
            kept = (0.3 + 0.7 * expit(2 * frame["hidden"] + frame["X1"])) / (1 + is_thinned)
            frame = frame.assign(w=1 / kept)[rng.random(n) < kept]
        return frame

    def chances(self, frame: pd.DataFrame) -> np.ndarray:
        if self.knows_sites:
            index = 0.8 * frame["level"]
        else:  # a cluster's rows differ in X1, so that cannot decide its arm
            index = 0.4 * frame["X1"] * ("clusters" not in self)
        odds = np.exp(np.outer([0, 1, 0.5] if "arms" in self else [0, 1], index))
        return odds / odds.sum(axis=0)

    def targets(self, res) -> dict[str, tuple[pd.Series, float]]:
        """For the last arm: the row of each estimate, and its true value."""
        dose = DOSES[2 if "arms" in self else 1]
        res = res[res.outcomes[-1]] if "outcomes" in self else res
        res, everyone = res[2] if "arms" in self else res, _population()
        weights = self.population_weights(everyone)
        effect = dose * everyone["effect"]
        risks = [-np.expm1(-HORIZON * rate(everyone, given)) for given in (0, dose)]
        if "censoring" in self or "odds ratio" in self:
            effect = risks[1] - risks[0]
        score = everyone["X1"] if "given score" in self else self.true_score(everyone)
        slope = np.polyfit(score, effect, 1, w=np.sqrt(weights))[0]
        if "odds ratio" in self:
            models = (
                sm.GLM(risk, sm.add_constant(score), sm.families.Binomial(), var_weights=weights)
                for risk in risks
            )
            control, treated = (model.fit().params.iloc[1] for model in models)
            slope = treated - control
        with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
            learned, groups = res.predict(everyone[["X1", "X2"]]), res.groups()
        top, bottom = learned["score"] >= groups.cuts[-1], learned["score"] < groups.cuts[0]
        highest, lowest = (np.average(effect, weights=weights * rows) for rows in (top, bottom))
        return {
            "slope": (res.tidy().set_index("term").loc["effect:score"], slope),
            "ATE": (res.ate.tidy().iloc[0], np.average(effect, weights=weights)),
            "top - bottom": (groups.contrast.tidy().iloc[0], highest - lowest),
            "trend": _trend(res, learned["score"], effect, weights),
        }

    def population_weights(self, frame: pd.DataFrame) -> np.ndarray:
        pi = self.chances(frame)[1]
        return pi if "treated" in self else pi * (1 - pi) if "overlap" in self else pi**0

    def true_score(self, frame: pd.DataFrame) -> pd.Series:
        """``E[M(0) | X]`` in the population, by Bayes' rule over the sites."""
        sites = pd.DataFrame({"level": LEVELS, "X1": 0.0})
        likelihood = np.exp(-0.5 * (frame["X1"].to_numpy()[:, None] - 0.4 * LEVELS) ** 2)
        likelihood *= self.population_weights(sites)
        return frame["X1"] + 0.5 * frame["X2"] + likelihood @ LEVELS / likelihood.sum(axis=1)


def _trend(res, score: pd.Series, effect: pd.Series, weights) -> tuple[pd.Series, float]:
    """The trend test's statistic, and what the same function of the score gives with the truth."""
    estimator = res._fit.checker
    order = np.argsort(estimator.t[0])
    multipliers = np.interp(score, estimator.t[0, order], trend_weights(estimator)[1][0, order])
    truth = np.cov(multipliers, effect, aweights=weights)[0, 1]
    return intervals(trend_slopes(res._fit), 0.05).iloc[0], truth


@cache
def _population() -> pd.DataFrame:
    """Quasi-random people."""
    points = qmc.Halton(4, seed=0).random(POPULATION).T
    level = LEVELS[(SITES * points[0]).astype(int)]
    x1, x2, hidden = ndtri(points[1:]) + np.outer([0.4, 0, 0], level)
    effect = 1 + 0.5 * x1 + 0.4 * level + 0.5 * hidden
    return pd.DataFrame({"level": level, "X1": x1, "X2": x2, "effect": effect})
