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
TARGET = 0.07
FEWEST_RUNS = 100  # without a warning, for their own rates to be shown
EXCUSES = {
    "weak-score": ["Slope", "Constant ratio", "Arms"],
    "barely-strong": ["Slope", "Constant ratio"],
    "bent-link": ["Slope"],
    "missed-term": [],
    "tautology": [],
}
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


TESTS = (
    *("ATE", "Slope", "Robust", "Trend", "Contrast", "Groups", "Deciles", "Ratios"),
    *("AUTOC", "QINI", "Compliers", "Constant ratio", "Arms"),
)


def rates(records: pd.DataFrame) -> tuple[pd.Series, pd.Series, int]:
    """Rejections in all runs, and in those that have no warning; and the number of those."""
    pvalues = records.reindex(columns=TESTS).astype(float)
    codes = records["codes"]
    is_quiet = codes.map(lambda found: found == []).to_numpy()
    rejects = pvalues < 0.05
    for code, excused in EXCUSES.items():
        rejects.loc[codes.map(lambda found, code=code: code in found), excused] = False
    rejects[codes.map(lambda found: bool(set(found) - set(EXCUSES)))] = False
    quiet = rejects[is_quiet].sum() / pvalues[is_quiet].notna().sum()
    return rejects.sum() / pvalues.notna().sum(), quiet, int(is_quiet.sum())


def _percent(rate: float) -> str:
    text = "" if np.isnan(rate) else f"{100 * rate:.1f}"
    return f"**{text}**" if rate > TARGET else text


def main(argv=None) -> None:
    cells = {label: (partial(run, label), RUNS) for label in WORLDS}
    records, every, passing = study("hard_worlds", cells, argv), [], []
    for label, found in records.reindex(columns=["cell", "codes", *TESTS]).groupby(
        "cell", sort=False
    ):
        fitted = found[found["codes"].notna()]
        overall, quiet, count = rates(fitted)
        alarms = fitted["codes"].map(lambda codes: bool(COUNTED_WARNINGS & set(codes))).mean()
        more = {"Warns": f"{100 * alarms:.1f}", "Refused": len(found) - len(fitted)}
        every.append({"World": label, **overall.map(_percent), **more})
        if FEWEST_RUNS <= count < len(fitted) - FEWEST_RUNS:
            passing.append({"World": label, "Runs": count, **quiet.map(_percent)})
    print(markdown(every))
    if passing:
        print(f"\nAmong the runs without a warning:\n\n{markdown(passing)}")


if __name__ == "__main__":
    main()
