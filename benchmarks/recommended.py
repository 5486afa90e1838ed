"""What ``study=`` must show: steady groups on real data, steady completion, and a small cost."""

import time
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.real_studies import STUDIES, contrasts
from benchmarks.study import coverage_and_bias, interval, markdown, study
from etereg import datasets, ete
from etereg.fit.split_error import table_split_share

SEEDS = 10
ARM, COVARIATES = 85, 5
# How steeply dropout follows the first covariate, and the outcome's slope and bend in it.
DROPOUTS = {
    "at random, noise": (0, 0, 0),
    "by skewed covariates, noise": (0.8, 0, 0),
    "by covariates": (0.8, 1, 0),
    "steeply by covariates": (1.5, 1, 0),
    "by covariates, bent outcome": (0.8, 1, 0.4),
}
LARGE = 500_000


def seeded(name: str, seed: int) -> list[dict]:
    """Each arm's groups and their contrast, under one seed."""
    records = []
    for k, res in enumerate(contrasts(STUDIES[name].recommended(seed=seed))):
        groups, fit = res.groups(), res._fit
        rows = pd.concat([groups.tidy(), groups.contrast.tidy()])[["term", "estimate", "std_err"]]
        more = {"arm": k, "splits": fit.crossfit.n_repeats, "printed": table_split_share(fit)}
        records += rows.assign(**more).to_dict("records")
    return records


def small_trial(dropout: str, rng: np.random.Generator) -> pd.DataFrame:
    """A quarter of the controls' outcomes are missing, and half of the treated's. No effect."""
    x, z = rng.standard_normal((2 * ARM, COVARIATES)), np.repeat([0, 1], ARM)
    steepness, slope, bend = DROPOUTS[dropout]
    if "skewed" in dropout:
        x = np.exp(x) - np.exp(0.5)
    y = rng.standard_normal(2 * ARM) + slope * x[:, 0] + bend * x[:, 0] ** 2
    index = steepness * x[:, 0]
    is_lost = rng.random(2 * ARM) < expit(np.where(z, index, -1.1 - index))
    frame = pd.DataFrame(x).add_prefix("X")
    return frame.assign(
        Z=z, M=x[:, 0] + rng.standard_normal(2 * ARM), Y=np.where(is_lost, np.nan, y)
    )


def completed(dropout: str, seed: int) -> list[dict]:
    data = small_trial(dropout, np.random.default_rng([31, seed]))
    formula = "Y ~ Z | M ~ " + " + ".join(data.filter(like="X"))
    calls = {
        "Complete cases": {"propensity": "randomised"},
        "missing='adjust'": {"propensity": "randomised", "missing": "adjust"},
        "study='trial'": {"study": "trial", "repeats": 10},  # more hardly move an average
    }
    fits = {name: ete(formula, data, seed=seed, **options) for name, options in calls.items()}
    return [interval(name, res.ate.tidy().iloc[0], 0.0) for name, res in fits.items()]


def timed(seed: int) -> list[dict]:
    """Each call's time over that of the bare one."""
    data = datasets.simulate(LARGE, seed=seed)
    data = data.assign(event=data["Y"] > data["Y"].quantile(0.8))
    data = data.assign(partial=data["Y"].mask(data.index % 10 == 0))
    records = []
    for y, m in (("Y", "M"), ("event", "event"), ("partial", "M")):
        seconds = {}
        for kind in (None, "trial", "observational"):
            start = time.perf_counter()
            ete(f"{y} ~ Z | {m} ~ X1 + X2 + X3", data, study=kind, progress=False)
            seconds[kind] = time.perf_counter() - start
        records += [
            {"term": f"{y}, {kind}", "ratio": seconds[kind] / seconds[None]}
            for kind in list(seconds)[1:]
        ]
    return records


def _seeds_table(records: pd.DataFrame) -> list[dict]:
    rows = []
    for (name, k), own in records.groupby(["cell", "arm"], sort=False):
        terms = own.groupby("term")
        shares = terms["estimate"].std() / terms["std_err"].mean()
        rows.append(
            {
                "Study": name.removeprefix("seeds: ") + f" ({k + 1:.0f})" * bool(k),
                "Splits": f"{own['splits'].median():.0f}",
                "Contrast: SD / SE": f"{shares['top - bottom']:.3f}",
                "Worst group": f"{shares.max():.3f}",
                "Printed split error": f"{own['printed'].mean():.3f}",
            }
        )
    return rows


def _completion_table(records: pd.DataFrame) -> list[dict]:
    rows = []
    for name, own in records.groupby("cell", sort=False):
        calls = own.groupby("term", sort=False)
        spreads = calls["estimate"].std()
        row = {"Dropout": name.removeprefix("small arms: ")}
        for call, found in calls:
            row[call] = f"{coverage_and_bias(found)}, {spreads[call] / spreads.iloc[0]:.2f}"
        rows.append(row)
    return rows


def _speed_table(records: pd.DataFrame) -> list[dict]:
    ratios = records.groupby("term", sort=False)["ratio"].median()
    return [
        {"Outcome, study": k, "Time over the bare fit's": f"{v:.1f}"} for k, v in ratios.items()
    ]


def main(argv=None) -> None:
    cells = {f"seeds: {name}": (partial(seeded, name), SEEDS) for name in STUDIES}
    cells |= {f"small arms: {name}": (partial(completed, name), 1000) for name in DROPOUTS}
    records = study("recommended", cells | {"speed": (timed, 3)}, argv)
    tables = {"seeds": _seeds_table, "small arms": _completion_table, "speed": _speed_table}
    for part, table in tables.items():
        if len(own := records[records["cell"].str.startswith(part)]):
            print(markdown(table(own)), end="\n\n")


if __name__ == "__main__":
    main()
