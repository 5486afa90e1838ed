"""Coverage of the default estimator and of "eif" over a grid of designs, scores and models."""

from dataclasses import dataclass, field
from functools import partial

from benchmarks.designs import Design, JobCorps
from benchmarks.study import band, coverage, interval, markdown, study
from benchmarks.truth import SCORES, true_projection
from etereg import ETE, EteError

RUNS = 500
TARGET = (0.93, 0.985)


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
    grid["score s1/s0"] = Cell(Design("monotone"), "s1/s0", n=10_000)  # weak in smaller samples
    grid["model exponential"] = Cell(Design(outcome="positive"), model="exponential")
    grid["model logistic"] = Cell(Design(outcome="binary"), model="logistic")
    grid["one-sided noncompliance"] = Cell(Design("one-sided"), "compliers")
    grid["100 clusters of 10"] = Cell(Design(clustered=True))
    grid["sampling weights"] = Cell(Design(weighted=True))
    grid["Job Corps covariates"] = Cell(JobCorps(), "s1-s0", n=9240)
    return grid


def run(label: str, seed: int) -> list[dict]:
    cell = cells()[label]
    design, frame = cell.design, cell.design.draw(cell.n, [2, seed])
    options = {"score": cell.score, "model": cell.model, "seed": seed, "progress": False}
    model, records = ETE.from_formula(design.formula, frame, **options, **design.options), []
    for estimator in ("eif-bc", "eif"):
        try:
            res = model.fit(estimator=estimator)
        except EteError:
            continue
        knots = ()
        if cell.model == "spline":  # its knots follow the learned score
            knots = tuple(res.scores.quantile([0.05, 0.35, 0.65, 0.95]))
        betas, curve = true_projection(design, cell.score, cell.model, knots)
        last = len(betas[0]) - 1
        drawn = res.curve(band="uniform")
        found = [
            interval("coefficient", res.tidy().iloc[last], (betas[1] - betas[0])[last]),
            band("band", drawn, curve(drawn["score"].to_numpy())),
        ]
        records += [
            r | {"estimator": estimator, "strength": res.diagnostics.strength} for r in found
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
