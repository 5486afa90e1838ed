"""Planned power and strength, against those of simulated trials.

Each trial is analysed with its known treated share and one split, unless it has other options.
The first runs also serve as pilots, and plan for a study like themselves.
"""

import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.metrics import roc_auc_score

from benchmarks import power
from benchmarks.study import markdown, study
from etereg import EteError, ete, expected_strength, solve_power

RUNS, PILOTS = 1000, 100
POWER_GAP, STRENGTH_GAP = 0.06, 0.15


@dataclass(frozen=True)
class Trial:
    """The covariates act through their sum. An event's log odds are a line in it."""

    n: int
    effect_size: float | None
    r2: float | None
    covariates: int = 10
    score: str = "s1"
    treated_share: float = 0.5
    correlation: float | None = None
    attrition: float = 0.0
    cluster_size: int = 1
    icc: float | None = None
    covariate_icc: float | None = None
    event: tuple[float, float] | None = None  # the line's level and slope
    odds_ratio: float | None = None
    is_skewed: bool = False  # the index is lognormal, which the planner is not told
    has_unequal_clusters: bool = False  # half have a quarter of the size, and half seven quarters
    options: dict = field(default_factory=dict)

    @property
    def facts(self) -> dict:
        """What the planner is told."""
        names = ("r2", "covariates", "score", "treated_share", "attrition", "odds_ratio")
        found = {name: getattr(self, name) for name in (*names, "icc")}
        found["covariate_icc"] = self.covariate_icc
        sizes = np.bincount(self.clusters)
        found["cluster_size"] = sizes @ sizes / self.n
        return found | (_summed_up(self.risks) if self.event else {})

    @property
    def risks(self) -> np.ndarray:
        index = np.random.default_rng(0).standard_normal(200_000)
        return expit(self.event[0] + self.event[1] * index)

    @property
    def clusters(self) -> np.ndarray:
        rows, size = np.arange(self.n), self.cluster_size
        if self.has_unequal_clusters:
            return 2 * (rows // (2 * size)) + (rows % (2 * size) >= size // 4)
        return rows // size

    def planned_power(self) -> float:
        return solve_power(self.effect_size, self.n, correlation=self.correlation, **self.facts)

    def draw(self, seed: int) -> pd.DataFrame:
        rng, n = np.random.default_rng([32, seed]), self.n
        cluster = self.clusters
        count = cluster[-1] + 1

        def normal(icc: float | None, *shape: int) -> np.ndarray:
            shared = rng.standard_normal((count, *shape))[cluster]
            return np.sqrt(icc or 0) * shared + np.sqrt(1 - (icc or 0)) * rng.normal(
                size=shared.shape
            )

        x = normal(self.icc if self.covariate_icc is None else self.covariate_icc, self.covariates)
        index = x.sum(axis=1) / np.sqrt(self.covariates)
        if self.is_skewed:
            index = x[:, 0] = (np.exp(x[:, 0]) - np.exp(0.5)) / np.sqrt(np.e**2 - np.e)
        z = (rng.permutation(count) < self.treated_share * count)[cluster]
        m, y = self.responses(index, z, normal(self.icc), normal(self.icc), rng.random(n))
        stays = np.where(rng.random(n) < self.attrition, np.nan, 1.0)
        columns = {"Y": y * stays, "M": m * stays, "Z": 1 * z, "index": index, "cluster": cluster}
        return pd.DataFrame(x).add_prefix("X").assign(**columns)

    def responses(self, index, z, error, other_error, luck) -> tuple[np.ndarray, np.ndarray]:
        shared = self.score in ("s0", "pooled") if self.correlation is None else self.correlation
        if self.event:
            risk = expit(self.event[0] + self.event[1] * index + z * np.log(self.odds_ratio or 1))
            m = 1.0 * (luck < risk)
            if self.odds_ratio:
                return m, m
            score = (risk - _moments(self.event)[0]) / _moments(self.event)[1]
            return m, index + z * (0.3 + self.effect_size * score) + other_error
        signal = np.sqrt((self.r2 or 0.5) / (1 - (self.r2 or 0.5)))
        m = signal * index * (z if self.score == "s1-s0" else 1) + error
        noise = shared * error + np.sqrt(1 - shared**2) * other_error
        return m, signal * index + z * (0.3 + self.effect_size * index) + noise

    def fit(self, seed: int):
        data = self.draw(seed)
        options = {"score": self.score, "propensity": self.treated_share, "model": "constant"}
        options |= {"cluster": "cluster"} if self.cluster_size > 1 else {}
        middle, names = "M", list(data.filter(regex="^X"))
        if self.score == "given":  # which takes one covariate's place
            middle, names = "index", names[1:]
            if self.event:
                data["index"] = expit(self.event[0] + self.event[1] * data["index"])
        formula = f"Y ~ Z | {middle} ~ {' + '.join(names)}"
        return ete(formula, data, seed=seed, progress=False, **options | self.options)


@dataclass(frozen=True)
class Real:
    """A trial of `benchmarks.power`, of which the planner knows three numbers."""

    trial: power.Trial
    score: str

    @property
    def n(self) -> int:
        return self.trial.n

    @property
    def facts(self) -> dict:
        x, log_odds = power.population(self.trial.study, self.trial.outcome)
        found = {"covariates": x.shape[1], "odds_ratio": float(np.exp(self.trial.log_odds_ratio))}
        return found | _summed_up(expit(log_odds)) | {"score": self.score}

    def planned_power(self) -> float:
        return solve_power(nobs=self.n, **self.facts)

    def fit(self, seed: int):
        data = self.trial.draw(seed)
        formula = "Y ~ Z | Y ~ " + " + ".join(data.filter(regex="^X"))
        return ete(formula, data, score=self.score, propensity=0.5, model="constant", seed=seed)


def _summed_up(risks: np.ndarray) -> dict:
    labels, weights = np.repeat([1, 0], len(risks)), np.append(risks, 1 - risks)
    area = roc_auc_score(labels, np.tile(risks, 2), sample_weight=weights)
    return {"risk": float(risks.mean()), "c_statistic": float(area)}


@cache
def _moments(event: tuple[float, float]) -> tuple[float, float]:
    risks = Trial(0, None, None, event=event).risks
    return risks.mean(), risks.std()


def run(trial: Trial | Real, seed: int) -> list[dict]:
    res = trial.fit(seed)
    rejects = bool(res.test_heterogeneity("trend").pvalue < 0.05)
    record = {"rejects": rejects, "strength": res.diagnostics.strength}
    if seed < PILOTS and isinstance(trial, Trial) and trial.effect_size:
        with suppress(EteError):  # its score shows no signal
            record["pilot"] = res.solve_power(trial.effect_size, trial.n)
    return [record]


_CLUSTERS = Trial(1200, 0.2, 0.2, 5, cluster_size=20, icc=0.1)
_EVENT = Trial(2000, None, None, 8, "pooled", event=(-1.7, 1.0), odds_ratio=0.55)
DESIGNS: dict[str, Trial | Real] = {
    "s1, strong": Trial(1000, 0.16, 0.3),
    "s1, weak": Trial(600, 0.35, 0.04),
    "s1, weak, a large trend": Trial(400, 0.8, 0.03),
    "s1, 40 covariates": Trial(1000, 0.25, 0.12, 40),
    "s1, one weak covariate": Trial(400, 0.4, 0.03, 1),
    "s1, three weak covariates": Trial(500, 0.35, 0.03, 3),
    "s1, 120 people": Trial(120, 0.6, 0.4, 5),
    "s1, 20% treated": Trial(1500, 0.22, 0.1, treated_share=0.2),
    "40 of 400 treated": Trial(400, 0.56, 0.4, 3, treated_share=0.1),
    "30 of 600 treated": Trial(600, 0.7, 0.4, 3, treated_share=0.05),
    "30 of 600 controls": Trial(600, 0.65, 0.2, 3, treated_share=0.95),
    "70 people, 10 covariates": Trial(70, 0.9, 0.6),
    "10 of 50 clusters": replace(_CLUSTERS, n=2000, cluster_size=40, treated_share=0.2),
    "10 of 30 clusters": replace(_CLUSTERS, n=900, cluster_size=30, treated_share=1 / 3),
    "unequal clusters": replace(
        _CLUSTERS, effect_size=0.35, icc=0.2, covariate_icc=0.5, has_unequal_clusters=True
    ),
    "s1, a lognormal score": Trial(1000, 0.2, 0.2, 5, is_skewed=True),
    "s1, 30% attrition": Trial(1200, 0.2, 0.15, attrition=0.3),
    "s1, weak, correlated errors": Trial(600, 0.35, 0.05, correlation=0.7),
    "s0": Trial(800, 0.2, 0.25, score="s0"),
    "s0, weak": Trial(800, 0.3, 0.04, score="s0"),
    "s0, weak, a falling effect": Trial(800, -0.3, 0.04, score="s0"),
    "s0, 75% treated": Trial(1200, 0.25, 0.1, score="s0", treated_share=0.75),
    "pooled": Trial(600, 0.25, 0.1, score="pooled"),
    "pooled, weak, 30% treated": Trial(600, 0.35, 0.03, score="pooled", treated_share=0.3),
    "s1-s0": Trial(2000, 0.15, 0.08, score="s1-s0"),
    "s1-s0, weak, 65% treated": Trial(1000, 0.3, 0.04, 6, "s1-s0", 0.65),
    "given": Trial(500, 0.22, None, 5, "given"),
    "60 clusters": _CLUSTERS,
    "60 clusters, unclustered covariates": replace(_CLUSTERS, icc=0.3, covariate_icc=0.0),
    "60 clusters, their own covariates": replace(_CLUSTERS, effect_size=0.35, covariate_icc=1.0),
    "20 clusters": replace(_CLUSTERS, n=600, effect_size=0.3, cluster_size=30),
    "20 clusters, given": Trial(600, 0.3, None, 3, "given", cluster_size=30, icc=0.2),
    "clusters, attrition, pooled": replace(_CLUSTERS, score="pooled", attrition=0.2, icc=0.2),
    "event, pooled": _EVENT,
    "event, s0": replace(_EVENT, score="s0"),
    "event, given": replace(_EVENT, score="given"),
    "event, rare": replace(_EVENT, n=6000, event=(-4.0, 1.2), odds_ratio=0.5),
    "event, few": replace(_EVENT, n=600, event=(-2.0, 1.2), odds_ratio=0.3),
    "event, harm, 30% treated": replace(_EVENT, odds_ratio=1.8, treated_share=0.3),
    "event, c = 0.6": replace(_EVENT, n=5000, event=(-1.2, 0.37), odds_ratio=0.4),
    "event, c = 0.89": replace(_EVENT, n=1000, event=(-2.5, 2.3), odds_ratio=0.5),
    "event, common": replace(_EVENT, event=(0.0, 1.0), odds_ratio=0.3),
    "take-up as M": Trial(1000, 0.2, None, event=(0.5, 1.0)),
    "a rare side effect as M": Trial(2000, 0.18, None, event=(-3.0, 1.0)),
    "study=, attrition": Trial(
        800, 0.3, 0.08, attrition=0.2, options={"study": "trial", "repeats": 5}
    ),
    **{
        f"real: {name}, {score}": Real(trial, score)
        for name, trial in power.TRIALS.items()
        for score in ("pooled", "s0")
    },
}


def main(argv=None) -> None:
    cells = {label: (partial(run, trial), RUNS) for label, trial in DESIGNS.items()}
    records = study("planning", cells, argv)
    records, rows = records.reindex(columns=["cell", "rejects", "strength", "pilot"]), []
    for label, found in records.groupby("cell", sort=False):
        trial, fitted = DESIGNS[label], found.dropna(subset="rejects")
        with warnings.catch_warnings(record=True, action="always") as raised:
            planned, seen = trial.planned_power(), fitted["rejects"].astype(float).mean()
        label += " (warns)" * bool(raised)
        row = {"Design": label, "Planned power": _marked(planned, abs(planned - seen) > POWER_GAP)}
        row |= {"Simulated": f"{seen:.3f}", "Pilots' quartiles": _quartiles(fitted["pilot"])}
        row |= {"Planned strength": "", "Median": ""}
        if trial.score != "given":
            planned, seen = expected_strength(trial.n, **trial.facts), fitted["strength"].median()
            row["Planned strength"] = _marked(planned, abs(planned / seen - 1) > STRENGTH_GAP)
            row["Median"] = f"{seen:.3f}"
        rows.append(row | {"Refused": len(found) - len(fitted)})
    print(markdown(rows))


def _quartiles(values: pd.Series) -> str:
    if values.isna().all():
        return ""
    return " ".join(f"{v:.2f}" for v in values.quantile([0.25, 0.5, 0.75])) + f" ({values.count()})"


def _marked(value: float, misses: bool) -> str:
    return f"**{value:.3f}**" if misses else f"{value:.3f}"


if __name__ == "__main__":
    main()
