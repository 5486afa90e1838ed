"""Coverage of the default estimator and of "eif" over a grid of designs, scores and models."""

from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np
import statsmodels.api as sm
from scipy.interpolate import CubicSpline
from scipy.optimize import least_squares
from scipy.special import expit

from benchmarks.designs import Design
from benchmarks.study import band, coverage, interval, markdown, study
from etereg import EteError, datasets, ete

RUNS = 1000
TARGET = (0.93, 0.985)
SCORES = {
    "s1": lambda s: s[1],
    "s0": lambda s: s[0],
    "s1-s0": lambda s: s[1] - s[0],
    "s1/s0": lambda s: s[1] / s[0],
    "compliers": lambda s: s[1] - s[0],
    "always-takers": lambda s: s[0],
    "never-takers": lambda s: 1 - s[1],
}
DEGREES = {"constant": 0, "linear": 1, "quadratic": 2, "cubic": 3}
INVERSE_LINKS = {"exponential": np.exp, "logistic": expit}


class JobCorps:
    """The real covariates, with Z, M and Y redrawn from GLMs fitted to the real data."""

    formula = "Y ~ Z | M ~ " + " + ".join(datasets.JOB_CORPS_COVARIATES)
    options: dict = {}  # noqa: RUF012

    def population(self):
        return _job_corps_models()[2:4]

    def draw(self, n, seed):
        x, pi, s, mu, errors = _job_corps_models()
        rng = np.random.default_rng(seed)
        rows = rng.integers(len(x), size=n)
        z = (rng.random(n) < pi[rows]).astype(int)
        y = mu[z, rows] + rng.choice(errors, n)
        return x.iloc[rows].assign(Z=z, M=rng.random(n) < s[z, rows], Y=y)


@cache
def _job_corps_models():
    frame = datasets.load_job_corps()
    x, z = frame[list(datasets.JOB_CORPS_COVARIATES)], frame["assignment"].to_numpy()
    design = sm.add_constant(x.to_numpy(float))

    def fitted(model, name, rows):
        return model(frame[name].to_numpy()[rows], design[rows]).fit(disp=0).predict(design)

    s = np.array([fitted(sm.Logit, "trainy1", z == arm) for arm in (0, 1)])
    mu = np.array([fitted(sm.OLS, "earny4", z == arm) for arm in (0, 1)])
    pi = fitted(sm.Logit, "assignment", z >= 0)
    return x, pi, s, mu, frame["earny4"].to_numpy() - np.choose(z, mu)


@dataclass(frozen=True)
class Cell:
    design: Design | JobCorps = field(default_factory=Design)
    score: str = "s1"
    model: str = "linear"
    n: int = 1000


def cells() -> dict[str, Cell]:
    grid = {}
    for pv in ("binary", "continuous"):
        for outcome in ("continuous", "binary"):
            for noise in (0, 20, 50):
                label = f"{pv} M, {outcome} Y, {3 + noise} covariates"
                grid[label] = Cell(Design(pv, outcome, noise))
    grid |= {f"score {name}": Cell(Design("monotone"), name, n=2000) for name in SCORES}
    grid |= {
        f"model {name}": Cell(model=name) for name in ("constant", "quadratic", "cubic", "spline")
    }
    grid["model exponential"] = Cell(Design(outcome="positive"), model="exponential")
    grid["model logistic"] = Cell(Design(outcome="binary"), model="logistic")
    grid["one-sided noncompliance"] = Cell(Design("one-sided"), "compliers")
    grid["100 clusters of 10"] = Cell(Design(clustered=True))
    grid["sampling weights"] = Cell(Design(weighted=True))
    grid["Job Corps covariates"] = Cell(JobCorps(), "s1-s0", n=9240)
    return grid


def projection(cell: Cell, knots=None):
    """Each arm's true coefficients, and the true effect curve, by plain least squares."""
    s, mu = cell.design.population()
    t = SCORES[cell.score](s)

    def basis(at):
        if cell.model != "spline":
            return np.vander(at, DEGREES.get(cell.model, 1) + 1, increasing=True)
        spline = CubicSpline(knots, np.eye(4), bc_type="natural")
        inside = np.clip(at, knots[0], knots[-1])
        values = spline(inside) + spline(inside, 1) * (at - inside)[:, None]
        return np.column_stack([np.ones(len(at)), values[:, 1:]])

    inverse, x = INVERSE_LINKS.get(cell.model, lambda index: index), basis(t)
    if cell.model in INVERSE_LINKS:
        betas = [least_squares(lambda b, m=m: inverse(x @ b) - m, [0.0, 0.0]).x for m in mu]
    else:
        betas = np.linalg.solve(x.T @ x, x.T @ mu.T).T
    return betas, lambda at: inverse(basis(at) @ betas[1]) - inverse(basis(at) @ betas[0])


@cache
def _fixed_projection(label: str):
    return projection(cells()[label])


def run(label: str, seed: int) -> list[dict]:
    cell = cells()[label]
    design, frame = cell.design, cell.design.draw(cell.n, [2, seed])
    fit = partial(ete, design.formula, frame, score=cell.score, seed=seed, **design.options)
    first, records = fit(model="constant", progress=False), []
    if cell.model == "spline":  # its knots follow the learned score
        betas, curve = projection(cell, first.scores.quantile([0.05, 0.35, 0.65, 0.95]).to_numpy())
    else:
        betas, curve = _fixed_projection(label)
    for estimator in ("eif-bc", "eif"):
        try:
            res = fit(model=cell.model, estimator=estimator, nuisances=first.nuisances)
        except EteError:
            continue
        last = len(betas[0]) - 1
        drawn = res.curve(band="uniform")
        found = [
            interval("coefficient", res.tidy().iloc[last], (betas[1] - betas[0])[last]),
            band("band", drawn, curve(drawn["score"].to_numpy())),
        ]
        records += [
            r | {"estimator": estimator, "strength": first.diagnostics.strength} for r in found
        ]
    return records


def main(argv=None) -> None:
    records = study("coverage", {label: (partial(run, label), RUNS) for label in cells()}, argv)
    rows = []
    for label, found in records.groupby("cell", sort=False):
        strength = found["strength"].median()
        row = {"Cell": label, "n": f"{cells()[label].n:,}", "Strength": f"{strength:.1f}"}
        for estimator in ("eif-bc", "eif"):
            for term in ("coefficient", "band"):
                value = coverage(found[(found["estimator"] == estimator) & (found["term"] == term)])
                missed = (
                    estimator == "eif-bc" and strength >= 3 and not TARGET[0] <= value <= TARGET[1]
                )
                row[f"{estimator} {term}"] = f"**{value:.3f}**" if missed else f"{value:.3f}"
        runs = found.groupby("seed")
        row["Warned"] = f"{runs['warned'].first().mean():.0%}"
        row["Refused"] = int((runs.size() < 4).sum())
        rows.append(row)
    print(markdown(rows))


if __name__ == "__main__":
    main()
