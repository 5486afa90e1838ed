"""The level of the tests that hold the learned score fixed: groups, trend and "aipw" slope.

The effect never varies with the covariates, so every rejection is false. The plain sandwich is
computed beside each, from the same fit.
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.study import markdown, study
from etereg import ete

RUNS, FLEXIBLE_RUNS = 1000, 300
TARGET = 0.065
TESTS = ("contrast", "group test", "slope", "trend")


@dataclass(frozen=True)
class Cell:
    """By default M = Y, and nothing predicts it."""

    score: str | list[str] = "s0"
    covariates: int = 15
    n: int = 1000
    r2: float = 0.0
    effect: float = 0.0
    compliance: bool = False  # M is take-up, and only those who take up gain
    discrete: bool = False
    cluster_size: int | None = None
    treated_share: float | None = None  # by default a coin is tossed
    options: dict = field(default_factory=dict)
    runs: int = RUNS

    def draw(self, seed: int) -> pd.DataFrame:
        rng, n = np.random.default_rng([9, seed]), self.n
        cluster = np.arange(n) // (self.cluster_size or 1)

        def normal(rows):
            """Standard normals; 30% of their variance is the cluster's."""
            shared = rng.standard_normal((rows, cluster[-1] + 1))[:, cluster]
            return np.sqrt(0.7) * rng.standard_normal((rows, n)) + np.sqrt(0.3) * shared

        x = np.sign(normal(self.covariates)) if self.discrete else normal(self.covariates)
        z = rng.integers(2, size=cluster[-1] + 1)[cluster]
        if self.treated_share is not None:
            z = 1 * (rng.random(cluster[-1] + 1) < self.treated_share)[cluster]
        y = np.sqrt(self.r2) * x[0] + np.sqrt(1 - self.r2) * normal(1)[0]
        m = z * (rng.random(n) < 0.5) if self.compliance else z
        y = y + self.effect * m
        columns = {"Y": y, "Z": z, "M": m, "id": cluster}
        return pd.DataFrame(columns | {f"X{j}": values for j, values in enumerate(x, 1)})

    @property
    def formula(self) -> str:
        covariates = " + ".join(f"X{j + 1}" for j in range(self.covariates))
        return f"Y ~ Z | {'M' if self.compliance else 'Y'} ~ {covariates}"


def cells() -> dict[str, Cell]:
    effect = partial(Cell, "s1-s0", effect=1.0)
    flexible = partial(effect, covariates=8, n=600, runs=FLEXIBLE_RUNS)
    clustered = partial(Cell, covariates=8, n=900, cluster_size=15)
    moment = {"estimator": "moment", "n_boot": 100}
    return {
        "s0": Cell(),
        "s1-s0": effect(),
        "s1-s0, 3 covariates": effect(covariates=3),
        "s1-s0, 10 repeats": effect(options={"repeats": 10}),
        "compliers": Cell("compliers", effect=3.0, compliance=True),
        "60 clusters of 15": clustered(),
        "s0, R² = 0.3": Cell(r2=0.3),
        "s0, R² = 0.3, 200 clusters of 5": Cell(r2=0.3, cluster_size=5),
        "s0, 20% treated": Cell(treated_share=0.2),
        "pooled, 20% treated": Cell("pooled", effect=1.0, treated_share=0.2),
        "two scores": Cell(["s0", "s1"]),
        "2 binary covariates": Cell(covariates=2, discrete=True),
        "5 binary covariates": Cell(covariates=5, discrete=True),
        "moment, 3 covariates": Cell(covariates=3, options=moment),
        "moment, 3 covariates, R² = 0.1": Cell(covariates=3, r2=0.1, options=moment),
        "flexible: xgboost": flexible(options={"learner": "xgboost", "folds": 5}),
        "flexible: forest": flexible(options={"learner": "forest", "folds": 5}),
    }


def run(label: str, seed: int) -> list[dict]:
    cell = cells()[label]
    frame = cell.draw(seed)
    options = {"estimator": "aipw", "cluster": "id" if cell.cluster_size else None} | cell.options
    res = ete(cell.formula, frame, score=cell.score, seed=seed, progress=False, **options)
    groups = res.groups(score=None if isinstance(cell.score, str) else cell.score[0])
    record = {"contrast": groups.contrast.pvalue, "group test": groups.test_equality().pvalue}
    record["trend"] = res.test_heterogeneity("trend").pvalue
    record["strength"] = float(np.min(res.diagnostics.strength))
    if options["estimator"] == "aipw":
        errors, pvalue = plain_sandwich(frame, res.nuisances, groups)
        record["slope"] = res.test_heterogeneity().pvalue
        record["plain contrast"] = pvalue
        record["growth"] = float((groups.bse / errors).max() - 1)
    return [record]


def plain_sandwich(frame: pd.DataFrame, nuisances: pd.DataFrame, groups):
    """The groups' standard errors, and the contrast's p-value, if rows' terms were independent."""
    y, z, contrasts = frame["Y"].to_numpy(), frame["Z"].to_numpy(), []
    for suffix in [name.removeprefix("mu1") for name in nuisances if name.startswith("mu1")]:
        pi, mu1, mu0 = (nuisances[name + suffix].to_numpy() for name in ("pi", "mu1", "mu0"))
        contrasts.append(mu1 - mu0 + z * (y - mu1) / pi - (1 - z) * (y - mu0) / (1 - pi))
    member, cluster = groups.membership.cat.codes.to_numpy(), frame["id"].to_numpy()
    residuals = np.mean(contrasts, axis=0) - groups.params.to_numpy()[member]
    parts = np.zeros((cluster.max() + 1, member.max() + 1))
    np.add.at(parts, (cluster, member), residuals / np.bincount(member)[member])
    parts *= np.sqrt(len(parts) / (len(parts) - 1))
    ratio = groups.contrast.estimate / np.linalg.norm(parts[:, -1] - parts[:, 0])
    return np.linalg.norm(parts, axis=0), float(2 * stats.t.sf(abs(ratio), len(parts) - 1))


def main(argv=None) -> None:
    plan = {label: (partial(run, label), cell.runs) for label, cell in cells().items()}
    columns = ["cell", "refused", "strength", "growth", "plain contrast", *TESTS]
    records, rows = study("held_score", plan, argv).reindex(columns=columns), []
    for label, found in records.groupby("cell", sort=False):
        row = {"Cell": label, "Runs": len(found), "Strength": f"{found['strength'].median():z.1f}"}
        for test in ("plain contrast", *TESTS):
            rate = (found[test].dropna() < 0.05).mean()
            text = "" if np.isnan(rate) else f"{rate:.3f}"
            row[test.capitalize()] = f"**{text}**" if test in TESTS and rate > TARGET else text
        growth = found["growth"].mean()
        row["SE growth"] = "" if np.isnan(growth) else f"{growth:.1%}"
        rows.append(row | {"Refused": int(found["refused"].notna().sum())})
    print(markdown(rows))


if __name__ == "__main__":
    main()
