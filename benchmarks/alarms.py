"""How often do the warnings on calibration and on dominant rows fire, rightly and wrongly?"""

from functools import partial

import numpy as np
from sklearn.linear_model import LogisticRegression, Ridge

from benchmarks.designs import Design
from benchmarks.study import markdown, study
from etereg import ete

RUNS = 200

_WARNINGS = {
    "Miscalibrated": {"miscalibrated", "miscalibrated-propensity"},
    "Weak": {"weak-score"},
    "A few rows": {
        "extreme-prediction",
        "extreme-propensity",
        "extreme-response",
        "extreme-weight",
    },
}


def run(design: Design, n: int, seed: int, signal: bool = True, **options) -> list[dict]:
    frame = design.draw(n, [9, seed])
    if not signal:
        frame["M"] = np.random.default_rng([10, seed]).permutation(frame["M"])
    res = ete(design.formula, frame, seed=seed, progress=False, **design.options, **options)
    raised = {warning.code for warning in res.warnings}
    return [{name: bool(codes & raised) for name, codes in _WARNINGS.items()}]


def with_pv(learner, estimator: str, design: Design):
    return partial(run, design, 2000, learner={"pv": learner}, estimator=estimator, folds=3)


_BALANCED, _RARE = LogisticRegression(class_weight="balanced"), Design(pv="rare")

CELLS = {
    "honest: strong score": partial(run, Design(), 1000),
    "honest: 150 rows": partial(run, Design(), 150),
    "honest: rare M": partial(run, _RARE, 1000),
    "honest: no signal": partial(run, Design(), 500, signal=False),
    "honest: no signal, 23 covariates": partial(run, Design(noise=20), 500, signal=False),
    "honest: no signal, 30 weighted clusters": partial(
        run, Design(clustered=True, weighted=True), 300, signal=False
    ),
    "faulty: class weights, default": with_pv(_BALANCED, "eif-bc", _RARE),
    "faulty: class weights, aipw": with_pv(_BALANCED, "aipw", _RARE),
    "faulty: heavy ridge, eif": with_pv(Ridge(1000), "eif", Design()),
}


def main(argv=None) -> None:
    records = study("alarms", {label: (cell, RUNS) for label, cell in CELLS.items()}, argv)
    rows = []
    for cell, found in records.groupby("cell", sort=False):
        shares = {name: f"{found[name].astype(float).mean():.1%}" for name in _WARNINGS}
        refused = found["Weak"].isna().sum()
        rows.append({"Design": cell, "Runs": len(found), "Refused": refused} | shares)
    print(markdown(rows))


if __name__ == "__main__":
    main()
