"""Coverage and error of the effect slope with each built-in learner, at n = 1,000."""

from functools import partial

from benchmarks.designs import Design
from benchmarks.study import coverage, interval, markdown, rmse, study
from benchmarks.truth import true_slope
from etereg import ete

DESIGNS = {
    "calibrated": Design(),
    "scenario B": Design(transformed=True),
    "20 noise covariates": Design(noise=20),
    "strongly nonlinear": Design("nonlinear", "nonlinear"),
}
LEARNERS = ("glm", "xgboost", "ensemble", "lasso", "forest")


def run(design: Design, learner: str, seed: int) -> list[dict]:
    res = ete(
        design.formula, design.draw(1000, [1, seed]), learner=learner, seed=seed, progress=False
    )
    return [interval("slope", res.tidy().iloc[1], true_slope(design))]


def main(argv=None) -> None:
    cells = {
        f"{label} / {learner}": (
            partial(run, design, learner),
            100 if learner == "forest" or label == "strongly nonlinear" else 300,
        )
        for label, design in DESIGNS.items()
        for learner in LEARNERS
    }
    cells["300 noise covariates / lasso"] = (partial(run, Design(noise=300), "lasso"), 100)
    rows = [
        {
            "Design": cell.split(" / ")[0],
            "Learner": cell.split(" / ")[1],
            "Runs": len(found),
            "Median bias": f"{(found['estimate'] - found['truth']).median():.2f}",
            "RMSE": f"{rmse(found):.2f}",
            "Coverage": f"{coverage(found):.3f}",
            "Weak-score warnings": f"{found['warned'].mean():.0%}",
        }
        for cell, found in study("learners", cells, argv).groupby("cell", sort=False)
    ]
    print(markdown(rows))


if __name__ == "__main__":
    main()
