"""Coverage where design options meet, on sites that differ in level, allocation and loss."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.study import coverage_and_bias, interval, markdown, study
from benchmarks.trials import assign
from etereg import ete

RUNS = 1000
FORMULA = "Y ~ Z | M ~ X1 + X2"
RISK_BASED = "Y ~ Z | Y ~ X1 + X2"


def trial(rng, n, blocks=10, shares=(0.5, 0.5)) -> pd.DataFrame:
    """Blocks whose level and treated share rise together. The effect is 1 for everyone."""
    block = np.arange(n) * blocks // n
    share, level = np.linspace(*shares, blocks), np.linspace(-1, 1, blocks)[block]
    z = assign(rng, block, share)
    x1, x2, error, shock = rng.standard_normal((4, n))
    columns = {"X1": x1, "X2": x2, "Z": z, "M": x1 + shock, "Y": x1 / 2 + level + z + error}
    frame = pd.DataFrame(columns | {"block": block, "level": level})
    return frame.assign(share=frame.groupby("block")["Z"].transform("mean"))


def unequal(rng, n=10_000, shares=(0.3, 0.7), **options):
    return RISK_BASED, trial(rng, n, shares=shares), {"score": "s0", **options}, 1.0


def attrition(rng, blocks, n=2000):
    frame = trial(rng, n, blocks)
    frame.loc[rng.random(n) < 0.2 + 0.18 * frame["level"] * frame["Z"], "Y"] = np.nan
    return FORMULA, frame, {"blocks": "block", "missing": "adjust"}, 1.0


def follow_up(rng, blocks, n=1800):
    frame = trial(rng, n, blocks)
    level = frame["level"]
    rate, ratio = 0.3 * np.exp(level / 2), np.where(level < 0, 0.3, 1.0)
    time = rng.exponential(1 / (rate * ratio ** frame["Z"]))
    end = rng.exponential(3 * np.exp(-1.5 * level))
    frame = frame.assign(time=np.minimum(time, end), event=time <= end)
    truth = np.mean(np.exp(-2 * rate) - np.exp(-2 * rate * ratio))
    return "risk(time, event, 2) ~ Z | M ~ X1 + X2", frame, {"blocks": "block"}, truth


def subsampled(rng, n=2000):
    frame = trial(rng, n)
    frame["w"] = 1.0 + ((frame["Z"] == 0) & (frame["level"] > 0))
    return FORMULA, frame[rng.random(n) < 1 / frame["w"]], {"blocks": "block", "weights": "w"}, 1.0


def informative(rng, size, controls=1.0, n=1200):
    """A quarter have the weight 4 and an effect of 3, and the others 1 and 0."""
    frame, is_heavy = trial(rng, n, n // size), rng.random(n) < 0.25
    frame["Y"] += frame["Z"] * (3 * is_heavy - 1)
    frame["w"] = (1 + 3 * is_heavy) * np.where(frame["Z"] == 0, controls, 1.0)
    return FORMULA, frame, {"blocks": "block", "weights": "w"}, 12 / 7


def crossing(rng, size=2, level=1.0, clinics=1.0, n=800):
    frame, clinic = trial(rng, n, n // size), rng.integers(30, size=n)
    frame["Y"] += (level - 1) * frame["level"]
    frame["Y"] += clinics * frame["Z"] * rng.standard_normal(30)[clinic]
    return FORMULA, frame.assign(clinic=clinic), {"blocks": "block", "cluster": "clinic"}, 1.0


def within_clusters(rng, n=2000):
    frame, clinic = trial(rng, n), rng.integers(30, size=n)
    frame["Y"] += 0.3 * frame["Z"] * rng.standard_normal(30)[clinic]
    return FORMULA, frame.assign(clinic=clinic), {"cluster": "clinic"}, 1.0


def small_arm(rng, n=20_000):
    return FORMULA, trial(rng, n, shares=(0.004, 0.004)), {}, 1.0


def wrong_model(rng, n=2000):
    """Moderate overlap, and an outcome that is quadratic where its model is linear."""
    frame = trial(rng, n)
    z = 1 * (rng.random(n) < expit(frame["X1"]))
    frame["Y"] += z - frame["Z"] + frame["X1"] ** 2
    return FORMULA, frame.assign(Z=z), {}, 1.0


DESIGNS = {
    "10 sites treat 30 to 70%, blocks": partial(unequal, blocks="block"),
    "10 sites treat 30 to 70%, propensity": partial(unequal, propensity="share"),
    "10 sites treat 30 to 70%, moment": partial(
        unequal, n=1000, blocks="block", estimator="moment", n_boot=100
    ),
    "10 sites treat 5 to 95%": partial(unequal, n=2000, shares=(0.05, 0.95), blocks="block"),
    "attrition by site, 10 sites": partial(attrition, blocks=10),
    "attrition by site, 250 blocks of 8": partial(attrition, blocks=250),
    "follow-up by site, 10 sites": partial(follow_up, blocks=10),
    "follow-up by site, 90 blocks of 20": partial(follow_up, blocks=90),
    "controls subsampled in some sites": subsampled,
    "informative weights, pairs": partial(informative, size=2),
    "informative weights, blocks of 4": partial(informative, size=4),
    "informative weights, pairs, controls doubled": partial(informative, size=2, controls=2.0),
    "pairs across 30 clusters": crossing,
    "pairs across 30 alike clusters, close matches": partial(crossing, level=5.0, clinics=0.0),
    "blocks of 4 across 30 clusters": partial(crossing, size=4),
    "treatment varies within 30 clusters": within_clusters,
    "0.4% treated": small_arm,
    "moderate overlap, wrong outcome model": wrong_model,
}


def run(design, seed: int) -> list[dict]:
    """No effect varies with the covariates, so the slope and the contrast are zero."""
    formula, frame, options, truth = design(np.random.default_rng(seed))
    res = ete(formula, frame, seed=seed, progress=False, **options)
    records = [
        interval("slope", res.tidy().set_index("term").loc["effect:score"], 0.0),
        interval("ATE", res.ate.tidy().iloc[0], truth),
    ]
    if options.get("estimator") == "moment":  # its groups cost a second bootstrap
        return records
    return [*records, interval("top - bottom", res.groups().contrast.tidy().iloc[0], 0.0)]


def main(argv=None) -> None:
    cells = {label: (partial(run, design), RUNS) for label, design in DESIGNS.items()}
    rows = []
    for label, cell in study("combined", cells, argv).groupby("cell", sort=False):
        row = {"Design": label, "slope": "", "ATE": "", "top - bottom": ""}
        for term, part in cell.groupby("term"):
            row[term] = coverage_and_bias(part)
        rows.append(row | {"Refused": int(cell["term"].isna().sum())})
    print(markdown(rows))


if __name__ == "__main__":
    main()
