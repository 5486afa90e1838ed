"""Placebo runs on real studies: how often each 5% test rejects when the arms are shuffled."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.real_studies import STUDIES, RealStudy, contrasts
from benchmarks.study import markdown, study
from etereg import EteError

RUNS = 500
TESTS = (
    "ATE",
    "Slope",
    "Robust test",
    "aipw slope",
    "Trend",
    "Trend, pooled",
    "Contrast",
    "Groups",
    "AUTOC",
    "QINI",
)


def attempt(pvalue: Callable[[], float]) -> float | None:
    """None for a refusal, which is counted."""
    try:
        return float(pvalue())
    except EteError:
        return None


def slope_pvalue(res, model: str) -> float:
    return res.refit(model=model).pvalues["effect:score"]


def trend_pvalue(res, score: str | None = None) -> float:
    """A given score, or a response that one arm lacks, cannot be pooled: that is a refusal."""
    return (res.refit(score=score) if score else res).test_heterogeneity("trend").pvalue


def run(real: RealStudy, seed: int) -> list[dict]:
    """One record for each contrast. The working model comes last, so it alone can refuse."""
    data, model = real.placebo(seed), real.options.get("model", "linear")
    fitted = real.fit(data, seed=seed, model="linear")
    held = real.fit(data, model="constant", estimator="aipw", nuisances=fitted.nuisances)
    records = []
    for res, fixed in zip(contrasts(fitted), contrasts(held), strict=True):
        record = {
            "ATE": res.ate.pvalue,
            "Slope": attempt(partial(slope_pvalue, res, model)),
            "Robust test": attempt(lambda res=res: res.test_heterogeneity("robust").pvalue),
            "aipw slope": attempt(partial(slope_pvalue, fixed, model)),
            "Trend": attempt(partial(trend_pvalue, res)),
            "Trend, pooled": attempt(partial(trend_pvalue, fixed, "pooled")),
        }
        for analysis in (_group_tests, _targeting_tests):
            try:
                record |= analysis(res)
            except EteError:
                continue
        records.append(record)
    return records


def _group_tests(res) -> dict:
    groups = res.groups()
    return {"Contrast": groups.contrast.pvalue, "Groups": groups.test_equality().pvalue}


def _targeting_tests(res) -> dict:
    return res.targeting().pvalues[["AUTOC", "QINI"]].to_dict()


def rates(found: pd.DataFrame) -> pd.Series:
    """Rejections, as a share of the runs that gave the test."""
    pvalues = found.reindex(columns=TESTS).astype(float)
    return (pvalues < 0.05).sum() / pvalues.notna().sum()


def _percent(rate: float) -> str:
    return "" if np.isnan(rate) else f"{rate:.1%}"


def refusals(found: pd.DataFrame) -> str:
    counts = found.reindex(columns=TESTS).isna().sum()
    if counts.nunique() == 1:
        return str(counts.iloc[0])
    return ", ".join(f"{test}: {count}" for test, count in counts[counts > 0].items())


def main(argv=None) -> None:
    cells = {name: (partial(run, real), RUNS) for name, real in STUDIES.items()}
    by_study = dict(list(study("placebo", cells, argv).groupby("cell", sort=False)))
    table = {name: rates(found) for name, found in by_study.items()}
    rows = [
        {"Study": name, **table[name].map(_percent), "Refused": refusals(found)}
        for name, found in by_study.items()
    ]
    pooled = np.nanmean(list(table.values()), axis=0)  # each study counts once
    shown = {test: f"{rate:.1%}" for test, rate in zip(TESTS, pooled, strict=True)}
    print(markdown([*rows, {"Study": "pooled", **shown, "Refused": ""}]))


if __name__ == "__main__":
    main()
