"""The robust set, test and band, from no signal in the score up to a strong one."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.special import expit

from benchmarks.study import markdown, study
from etereg import ETE, datasets, ete

RUNS = 1000
TARGET = 0.94
SLOPE = "effect:score"
LEVELS = (0.1, 0.5, 0.9)  # the quantiles of the score at which the band is checked


@dataclass(frozen=True)
class Flat:
    """The effect is 1 at every score, and the residuals of M and Y have a correlation of 0.96.

    That correlation is what misleads both the Wald interval and the plain inverted test.
    ``signal`` is about the strength that the score would have with few covariates.
    """

    covariates: int
    signal: float
    n: int = 1000
    cluster_size: int = 1
    risk: bool = False  # M = Y is a rare event instead, and the score is its risk under control
    side_effect: float = 0.0  # the effect varies with a covariate that the score ignores
    measured: bool = True  # otherwise the nuisances are passed back without their noise
    options: dict = field(default_factory=dict)

    def fit(self, seed: int):
        rng, n = np.random.default_rng([10, seed]), self.n
        cluster = np.arange(n) // self.cluster_size

        def normal(rows):
            """Standard normals; 30% of their variance is the cluster's."""
            shared = rng.standard_normal((rows, cluster[-1] + 1))[:, cluster]
            return np.sqrt(0.7) * rng.standard_normal((rows, n)) + np.sqrt(0.3) * shared

        x, (shock, other, error) = normal(self.covariates), normal(3)
        z = rng.integers(2, size=cluster[-1] + 1)[cluster]
        index = self.signal * x[0] * np.sqrt(8 / n * (1 + 0.09 * (self.cluster_size - 1)))
        frame = {f"X{j}": values for j, values in enumerate(x, 1)}
        formula = f"Y ~ Z | {'Y' if self.risk else 'M'} ~ {' + '.join(frame)}"
        y = z * (1 + self.side_effect * x[1] + shock + 0.2 * other) + 0.2 * error
        if self.risk:
            y = rng.random(n) < expit(-1.8 + 3 * index)
        frame |= {"Y": y, "Z": z, "M": index + shock, "id": cluster}
        options = {"cluster": "id" if self.cluster_size > 1 else None} | self.options
        score = "s0" if self.risk else "s1"
        model = ETE.from_formula(formula, frame, score=score, seed=seed, progress=False, **options)
        res = model.fit()
        if self.measured:
            return res
        return model.fit(nuisances=res.nuisances[["pi", "h1", "h0", "mu1", "mu0", "fold"]])

    @property
    def truth(self) -> tuple[float, float]:
        return (0.0 if self.risk else 1.0), 0.0


@dataclass(frozen=True)
class Paper:
    design: str

    def fit(self, seed: int):
        frame = datasets.simulate(1000, self.design, seed=seed)
        return ete("Y ~ Z | M ~ X1 + X2 + X3", frame, seed=seed, progress=False)

    @property
    def truth(self) -> tuple[float, float]:
        return tuple(datasets.true_params(self.design)[["effect:Intercept", SLOPE]])


def cells() -> dict[str, Flat | Paper]:
    grid: dict[str, Flat | Paper] = {}
    for signal in (0, 1.5, 3.5, 8):
        grid |= {f"{p} covariates, signal {signal}": Flat(p, signal) for p in (3, 10, 50)}
        grid[f"50 clusters of 20, signal {signal}"] = Flat(5, signal, cluster_size=20)
    grid["rare event, n = 400"] = Flat(5, 2, n=400, risk=True)
    grid["other heterogeneity, no signal"] = Flat(3, 0, side_effect=1.0)
    grid["the same, noise not measured"] = Flat(3, 0, side_effect=1.0, measured=False)
    return grid | {f"the paper's {name} design": Paper(name) for name in ("printed", "calibrated")}


def run(label: str, seed: int) -> list[dict]:
    cell = cells()[label]
    res, (intercept, slope) = cell.fit(seed), cell.truth
    pieces = [row for row in res.robust_conf_set().itertuples() if row.term == SLOPE]
    lower, upper = res.conf_int().loc[SLOPE]
    band = res.curve(np.quantile(res.scores.to_numpy(), LEVELS), band="robust")
    record = {
        "strength": res.diagnostics.strength,
        "Wald": bool(lower <= slope <= upper),
        "Set": any(piece.lower <= slope <= piece.upper for piece in pieces),
        "length": sum(piece.upper - piece.lower for piece in pieces) / (upper - lower),
    }
    for level, point in zip(LEVELS, band.itertuples(), strict=True):
        record[f"band {level}"] = bool(
            point.lower <= intercept + slope * point.score <= point.upper
        )
    if slope == 0:
        record["Test"] = res.test_heterogeneity("robust").pvalue
        record["Quadratic test"] = res.refit(model="quadratic").test_heterogeneity("robust").pvalue
    return [record]


def main(argv=None) -> None:
    records = study("robust", {label: (partial(run, label), RUNS) for label in cells()}, argv)
    records = records.reindex(columns=records.columns.union(["refused", "Test", "Quadratic test"]))
    rows = []
    for label, found in records.groupby("cell", sort=False):
        covers = found["Set"].astype(float).mean()
        row = {"Cell": label, "Strength": f"{found['strength'].median():z.1f}"}
        row["Wald covers"] = f"{found['Wald'].astype(float).mean():.3f}"
        row["Set covers"] = f"{covers:.3f}" if covers >= TARGET else f"**{covers:.3f}**"
        row["Bounded"] = f"{np.isfinite(found['length']).mean():.0%}"
        strong = found.loc[found["strength"] >= 6, "length"]
        row["Length"] = f"{strong.median():.2f} ({strong.max():.2f})" if len(strong) > 20 else ""
        row["Band covers"] = f"{found.filter(like='band ').astype(float).mean().min():.3f}"
        for test in ("Test", "Quadratic test"):
            pvalues = found[test].dropna()
            row[test] = f"{(pvalues < 0.05).mean():.3f}" if len(pvalues) else ""
        rows.append(row | {"Refused": int(found["refused"].notna().sum())})
    print(markdown(rows))


if __name__ == "__main__":
    main()
