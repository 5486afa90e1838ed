"""Coverage over the treated, the controls and the overlap population, and in a survey."""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri
from scipy.stats import qmc

from benchmarks.study import coverage, interval, markdown, study
from etereg import ete

RUNS, XGBOOST_RUNS = 1000, 300
FORMULA = "Y ~ Z | M ~ X1 + X2 + X3"
POPULATIONS = ("all", "treated", "control", "overlap")
TERMS = ("slope", "mean effect", "top - bottom")
CONFOUNDING = {"good": 0.5, "poor": 1.3}


def truths(x: np.ndarray, confounding: float) -> pd.DataFrame:
    """The effect is curved in the score, so that each population has its own slope."""
    x1, x2, x3 = x.T
    score = x1 + 0.5 * x2
    columns = {"X1": x1, "X2": x2, "X3": x3, "score": score, "base": x1 - 0.5 * x3}
    columns["pi"] = expit(confounding * (x1 + 0.5 * x3) - 0.4)
    return pd.DataFrame(columns).assign(effect=1 + 0.5 * score + 0.1 * score**2)


def observe(frame: pd.DataFrame, rng: np.random.Generator, shared=0.0) -> pd.DataFrame:
    z, (shock, error) = 1 * (rng.random(len(frame)) < frame["pi"]), rng.normal(size=(2, len(frame)))
    y = frame["base"] + z * (frame["effect"] + shared) + 0.5 * shock + error
    return frame.assign(Z=z, M=frame["score"] + shock, Y=y)


@cache
def normal_points() -> np.ndarray:
    return ndtri(qmc.Halton(3, seed=0).random(20_000))


def records(res, everyone: pd.DataFrame, weights, learned: pd.Series) -> list[dict]:
    effect, groups = everyone["effect"], res.groups()
    slope = np.polyfit(everyone["score"], effect, 1, w=np.sqrt(weights))[0]
    top, bottom = (
        np.average(effect, weights=weights * rows)
        for rows in (learned >= groups.cuts[-1], learned < groups.cuts[0])
    )
    rows = [res.tidy().iloc[1], res.ate.tidy().iloc[0], groups.contrast.tidy().iloc[0]]
    values = [slope, np.average(effect, weights=weights), top - bottom]
    return [interval(*found) for found in zip(TERMS, rows, values, strict=True)]


def run(confounding: float, learner: str, seed: int) -> list[dict]:
    rng, everyone = np.random.default_rng(seed), truths(normal_points(), confounding)
    frame = observe(truths(rng.standard_normal((2000, 3)), confounding), rng)
    folds = 10 if learner == "glm" else 5
    first = ete(FORMULA, frame, learner=learner, folds=folds, seed=seed, progress=False)
    pi, learned, found = everyone["pi"], first.predict(everyone)["score"], []
    for name, weights in zip(POPULATIONS, (pi**0, pi, 1 - pi, pi * (1 - pi)), strict=True):
        res = ete(FORMULA, frame, population=name, nuisances=first.nuisances)
        found += [own | {"population": name} for own in records(res, everyone, weights, learned)]
    return found


def run_survey(is_domain: bool, seed: int) -> list[dict]:
    """Twenty strata of three units of 40 people. The strata differ in X2, and in sampling rate."""
    rng, offsets, sizes = np.random.default_rng(seed), np.linspace(-1, 1, 20), np.linspace(1, 3, 20)
    unit = np.arange(2400) // 40
    x = (
        np.sqrt(0.9) * rng.standard_normal((2400, 3))
        + np.sqrt(0.1) * rng.normal(size=(60, 3))[unit]
    )
    x[:, 1] += offsets[unit // 3]
    frame = observe(truths(x, 0.5), rng, 0.3 * rng.standard_normal(60)[unit])
    frame = frame.assign(stratum=unit // 3, unit=unit % 3, w=sizes[unit // 3])
    # The domain leaves out half of the people, and a fifth of the units altogether.
    subset = (rng.random(2400) < 0.6) & (rng.random(60) < 0.8)[unit] if is_domain else None
    design = {"strata": "stratum", "cluster": "unit", "weights": "w", "subset": subset}
    res = ete(FORMULA, frame, seed=seed, progress=False, **design)
    stratum = np.random.default_rng(0).permutation(20_000) % 20
    everyone = truths(normal_points() + np.outer(offsets[stratum], [0, 1, 0]), 0.5)
    found = records(res, everyone, sizes[stratum], res.predict(everyone)["score"])
    return [own | {"population": "all"} for own in found]


def main(argv=None) -> None:
    cells = {
        f"{learner}, {name} overlap": (partial(run, confounding, learner), runs)
        for learner, runs in (("glm", RUNS), ("xgboost", XGBOOST_RUNS))
        for name, confounding in CONFOUNDING.items()
    }
    cells["glm, survey"] = (partial(run_survey, False), RUNS)
    cells["glm, survey, a domain"] = (partial(run_survey, True), RUNS)
    rows = []
    for (label, name), cell in study("populations", cells, argv).groupby(
        ["cell", "population"], sort=False
    ):
        row = {"Design": label, "Population": name, "Runs": cell["seed"].nunique()}
        rows.append(row | {term: f"{coverage(cell[cell['term'] == term]):.3f}" for term in TERMS})
    print(markdown(rows))


if __name__ == "__main__":
    main()
