"""Coverage and error of the effect slope with each learner, at n = 1,000.

"own xgboost" is the pair of estimators from the speed benchmark. The last cells fit GLMs on
paired halves, taken from the circle of folds or drawn for each fold.
"""

from functools import partial

from benchmarks import peers
from benchmarks.designs import Design
from benchmarks.study import coverage, interval, markdown, rmse, study
from benchmarks.truth import true_slope
from etereg import ete
from etereg.nuisance.learners.linear import GLM

NONLINEAR = Design("nonlinear", "nonlinear")
DESIGNS = {
    "calibrated": Design(),
    "scenario B": Design(transformed=True),
    "20 noise covariates": Design(noise=20),
    "strongly nonlinear": NONLINEAR,
}
RUNS = {"glm": 300, "xgboost": 200, "ensemble": 200, "lasso": 200, "forest": 100}
NONLINEAR_RUNS = dict.fromkeys(RUNS, 100)
HALVED_DESIGNS = {
    "20 noise covariates": Design(noise=20),
    "100 clusters": Design(clustered=True),
    "rare PV": Design("rare"),
}


class HalvedGLM(GLM):
    """The GLM, with its noise measured as a flexible learner's is."""

    parametric = False


def run(design: Design, learner, seed: int, fresh_halves: bool = False) -> list[dict]:
    frame = design.draw(1000, [1, seed])
    folds = frame["id"] % 10 if fresh_halves else 10  # given labels never go on the circle
    options = {"learner": learner, "folds": folds, "seed": seed, **design.options}
    res = ete(design.formula, frame, progress=False, **options)
    return [interval("slope", res.tidy().iloc[1], true_slope(design))]


def cells() -> dict:
    found = {}
    for label, design in DESIGNS.items():
        for learner, runs in (NONLINEAR_RUNS if design is NONLINEAR else RUNS).items():
            found[f"{label} / {learner}"] = partial(run, design, learner), runs
        found[f"{label} / own xgboost"] = partial(run, design, peers.same_xgboost()), 200
    found["300 noise covariates / lasso"] = partial(run, Design(noise=300), "lasso"), 100
    halved = dict.fromkeys(["pv", "outcome"], HalvedGLM())
    for label, design in HALVED_DESIGNS.items():
        for halves, is_fresh in (("circle", False), ("fresh halves", True)):
            one_run = partial(run, design, halved, fresh_halves=is_fresh)
            found[f"{label} / GLMs on {halves}"] = one_run, 300
    return found


def main(argv=None) -> None:
    rows = [
        {
            "Design": cell.split(" / ")[0],
            "Learner": cell.split(" / ")[1],
            "Runs": len(found),
            "Median bias": f"{(found['estimate'] - found['truth']).median():.2f}",
            "RMSE": f"{rmse(found):.2f}",
            "Coverage": f"{coverage(found):.3f}",
            "Weak-score warnings": f"{found['warned'].mean():.0%}",
            "Refused": int(found["estimate"].isna().sum()),
        }
        for cell, found in study("learners", cells(), argv).groupby("cell", sort=False)
    ]
    print(markdown(rows))


if __name__ == "__main__":
    main()
