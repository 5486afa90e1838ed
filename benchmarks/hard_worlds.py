"""The level of every printed test, in each of the worlds of `benchmarks.worlds`.

A rejection does not count if the fit warned of it. Some warnings excuse only the tests that they
name, since they send users to the others.
"""

from contextlib import suppress
from functools import cache, partial

import numpy as np
import pandas as pd

from benchmarks.study import markdown, study
from benchmarks.worlds import WORLDS
from etereg import EteError

RUNS = 1000
SLOW_RUNS = 400  # where study= chooses its own splits
TARGET = 0.07
FEWEST_RUNS = 100  # for a subset to be judged, and by which it must differ from the last
TESTS = (
    *("ATE", "Slope", "Robust", "Trend", "Contrast", "Groups", "Deciles", "Ratios"),
    *("AUTOC", "QINI", "Compliers", "Constant ratio", "Arms"),
)
EXCUSES = {
    "weak-score": ["Slope", "Constant ratio", "Arms"],
    "barely-strong": ["Slope", "Constant ratio"],
    "bent-link": ["Slope"],
    "risk-not-linked": ["Slope"],
    "skewed-end": [test for test in TESTS if test not in ("ATE", "Trend")],
    "many-levels": [],
    "missed-term": [],
    "tautology": [],
}
# Those that judge a model or the strength, and so must be rare where the models are right.
COUNTED_WARNINGS = {"missed-term", "bent-link", "barely-strong", "skewed-end"}


def _of_one_contrast(res) -> dict:
    """Each test, as a function that gives its p-value."""
    groups, areas = cache(res.groups), cache(lambda: res.targeting().pvalues)
    return {
        "ATE": lambda: res.ate.pvalue,
        "Slope": lambda: res.pvalues["effect:score"],
        "Constant ratio": lambda: res.test_constant_ratio().pvalue,
        "Contrast": lambda: groups().contrast.pvalue,
        "Groups": lambda: groups().test_equality().pvalue,
        "Deciles": lambda: res.groups(10).test_equality().pvalue,
        "Ratios": lambda: groups().test_equality("ratio").pvalue,
        "AUTOC": lambda: areas()["AUTOC"],
        "QINI": lambda: areas()["QINI"],
        "Compliers": lambda: res.complier_effect(q=4).test_equality().pvalue,
    }


def _of_the_study(res) -> dict:
    """With several arms or outcomes, these are joint."""
    found = {
        "Robust": lambda: res.test_heterogeneity("robust").pvalue,
        "Trend": lambda: res.test_heterogeneity("trend").pvalue,
    }
    if hasattr(res, "arms") or hasattr(res, "outcomes"):
        found["Slope"] = lambda: res.test_heterogeneity("wald").pvalue
    if hasattr(res, "arms"):
        found["Arms"] = lambda: res.test_equality().pvalue
    return found


def run(label: str, seed: int) -> list[dict]:
    """The p-value of each true null that applies, and the codes of the fit's warnings."""
    world = WORLDS[label]
    first = res = world.fit(seed)
    while not hasattr(first, "groups"):
        first = first[next(iter(first))]
    record = {"codes": sorted({warning.code for warning in res.warnings})}
    for name, pvalue in (_of_one_contrast(first) | _of_the_study(res)).items():
        if world.nulls is None or name in world.nulls:
            with suppress(EteError):
                record[name] = float(pvalue())
    return [record]


def rates(records: pd.DataFrame) -> pd.Series:
    """The share of the runs in which each test rejects, and no warning excuses it."""
    pvalues = records.reindex(columns=TESTS).astype(float)
    rejects = pvalues < 0.05
    for row, codes in records["codes"].items():
        for code in codes:
            rejects.loc[row, list(EXCUSES.get(code, TESTS))] = False
    return rejects.sum() / pvalues.notna().sum()


def misses(label: str, records: pd.DataFrame) -> list[dict]:
    """The rates above the target: in all runs, and in those that a user would trust."""
    codes = records["codes"]
    subsets = {
        "all": records,
        "strong": records[codes.map(lambda found: "weak-score" not in found)],
        "no warning": records[codes.map(len) == 0],
    }
    found, most = [], len(records)
    for name, runs in subsets.items():
        if name == "all" or FEWEST_RUNS <= len(runs) < most - FEWEST_RUNS:
            most, shares = len(runs), rates(runs)
            listed = [f"{test} {share:.1%}" for test, share in shares[shares > TARGET].items()]
            row = {"World": label, "Runs": f"{name} ({most:,})", "Rejects": ", ".join(listed)}
            found += [row] * bool(listed)
    return found


def _percent(rate: float) -> str:
    text = "" if np.isnan(rate) else f"{100 * rate:.1f}"
    return f"**{text}**" if rate > TARGET else text


def main(argv=None) -> None:
    cells = {
        label: (partial(run, label), SLOW_RUNS if "own splits" in label else RUNS)
        for label in WORLDS
    }
    records = study("hard_worlds", cells, argv).reindex(columns=["cell", "codes", *TESTS])
    shares, rows, missed = [], [], []
    for label, found in records.groupby("cell", sort=False):
        fitted = found[found["codes"].notna()]
        shares.append(rates(fitted))
        alarms = fitted["codes"].map(lambda codes: bool(COUNTED_WARNINGS & set(codes))).mean()
        more = {"Warns": f"{100 * alarms:.1f}", "Refused": len(found) - len(fitted)}
        rows.append({"World": label, **shares[-1].map(_percent), **more})
        missed += misses(label, fitted)
    by_test = [
        {"Test": test, "Worlds": own.count()}
        | {"Median": _percent(own.median()), "Worst": _percent(own.max())}
        for test, own in pd.DataFrame(shares).dropna(axis=1, how="all").items()
    ]
    print("\n\n".join(markdown(table) for table in (rows, by_test, missed) if table))


if __name__ == "__main__":
    main()
