"""Rerun Table 1 of Cheng, Wang and Zhang through the public interface."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.study import coverage, interval, markdown, study
from etereg import datasets, ete

ESTIMATORS = {
    "moment": {"estimator": "moment", "n_boot": 200},
    "eif": {"estimator": "eif"},
    "eif, ensemble": {"estimator": "eif", "learner": "ensemble"},
    "eif-bc": {},
}
TERMS = {
    "treated:Intercept": "β₁₀",
    "treated:score": "β₁₁",
    "control:Intercept": "β₀₀",
    "control:score": "β₀₁",
    "effect:Intercept": "β_diff,0",
    "effect:score": "β_diff,1",
}


def run(design: str, scenario: str, n: int, name: str, seed: int) -> list[dict]:
    frame = datasets.simulate(n, design, scenario, seed)
    res = ete("Y ~ Z | M ~ X1 + X2 + X3", frame, seed=seed, progress=False, **ESTIMATORS[name])
    rows, truth = res.tidy().set_index("term"), datasets.true_params(design)
    strength = res.diagnostics.strength
    return [interval(term, rows.loc[term], truth[term], strength=strength) for term in TERMS]


def cells() -> dict:
    plan = [
        ("calibrated", n, name, 1000)
        for n in (1000, 500, 2000)
        for name in ("moment", "eif", "eif-bc")
    ]
    plan += [("printed", 1000, name, 500) for name in ("moment", "eif", "eif-bc")]
    plan += [("calibrated", 1000, "eif, ensemble", 300)]
    return {
        f"{design} design, n = {n:,} / {scenario} / {name}": (
            partial(run, design, scenario, n, name),
            runs,
        )
        for design, n, name, runs in plan
        for scenario in "AB"
    }


def describe(found: pd.DataFrame) -> str:
    """Median relative bias, SD and coverage, each with its Monte Carlo error."""
    relative = (found["estimate"] / found["truth"] - 1).to_numpy()
    estimates, covered = found["estimate"].to_numpy(), coverage(found)
    picks = np.random.default_rng(0).integers(len(found), size=(400, len(found)))
    bias = f"{np.median(relative):.3f} ({np.median(relative[picks], axis=1).std():.3f})"
    spread = f"{estimates.std(ddof=1):.2f} ({estimates[picks].std(axis=1).std():.2f})"
    return (
        f"{bias} · {spread} · {covered:.3f} ({np.sqrt(covered * (1 - covered) / len(found)):.3f})"
    )


def main(argv=None) -> None:
    records = study("table1", cells(), argv)
    records[["table", "scenario", "name"]] = records["cell"].str.split(" / ", expand=True)
    for title, table in records.groupby("table", sort=False):
        names = [name for name in ESTIMATORS if name in set(table["name"])]
        rows = [
            {"Scenario": scenario, "": TERMS[term]}
            | {name: describe(found[found["name"] == name]) for name in names}
            for (scenario, term), found in table.groupby(["scenario", "term"], sort=False)
        ]
        refused, strength = table["term"].isna().sum(), table["strength"].median()
        print(f"\n{title} (median strength {strength:.1f}; {refused} runs refused)\n")
        print(markdown(rows))


if __name__ == "__main__":
    main()
