"""Coverage in trials as they are designed: blocks, clusters, pairs, several arms, a given score."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtr, softmax

from benchmarks.designs import Design
from benchmarks.study import coverage, interval, markdown, study
from benchmarks.truth import true_slope
from etereg import ete

RUNS = 1000
DESIGN = Design()
FORMULA = DESIGN.formula
BLOCK_EFFECT = 4.0  # as large as the outcome's own noise, and not among the covariates
HIGH_DOSE = 1.5  # the third arm's effect, as a multiple of the second's
POPULATION = 8192  # people on whom the true effect of a learned group is computed


def people(rng, z, x, shift, cluster=None) -> pd.DataFrame:
    """M and Y of the calibrated design. ``shift`` is added to Y in every arm."""
    shock, error = shared_normals(rng, 2, cluster) if cluster is not None else normals(rng, 2, z)
    m = (ndtr(shock) < DESIGN.pv_means(x)).astype(float)
    control, treated = DESIGN.outcome_means(x, m)
    y = control + np.choose(z, [0.0, 1.0, HIGH_DOSE]) * (treated - control) + shift + 4 * error
    columns = {"Y": y, "Z": z, "M": np.choose(np.minimum(z, 1), m)}
    return pd.DataFrame(columns | {f"X{j}": values for j, values in enumerate(x, 1)})


def normals(rng, count, like):
    return rng.standard_normal((count, len(like)))


def shared_normals(rng, count, cluster, share=0.2):
    """Standard normals, with a share of their variance common to each cluster."""
    common = rng.standard_normal((count, cluster.max() + 1))[:, cluster]
    return np.sqrt(share) * common + np.sqrt(1 - share) * normals(rng, count, cluster)


def assign(rng, block, shares):
    """Treat the nearest whole share of each block's units, at random."""
    sizes = np.bincount(block)
    ranks = pd.Series(rng.random(len(block))).groupby(block).rank().to_numpy()
    return (ranks <= np.round(shares * sizes).clip(1, sizes - 1)[block]).astype(int)


def blocked(rng, count=40, n=1200):
    """Blocks are bands of a variable that predicts X1 and Y. The share treated rises with it."""
    latent = rng.standard_normal(n)
    block = (count * ndtr(latent)).astype(int)
    x = normals(rng, 3, block)
    x[0] = 0.5 * latent + np.sqrt(0.75) * x[0]
    z = assign(rng, block, np.linspace(0.25, 0.75, count))
    return people(rng, z, x, BLOCK_EFFECT * latent).assign(block=block), {"blocks": "block"}


def clusters_in_blocks(rng, count, per_block, n=1200):
    sizes = rng.lognormal(0, 0.5, count)
    cluster = np.repeat(np.arange(count), np.ceil(sizes * n / count / np.exp(0.125)).astype(int))
    block = np.arange(count) // per_block
    z = assign(rng, block, np.full(block.max() + 1, 0.5))[cluster]
    shift = 0.5 * BLOCK_EFFECT * rng.standard_normal(block.max() + 1)[block[cluster]]
    frame = people(rng, z, shared_normals(rng, 3, cluster), shift, cluster)
    return frame.assign(block=block[cluster], id=cluster), {"blocks": "block", "cluster": "id"}


def clusters_as_blocks(rng, count=40, size=30):
    block = np.repeat(np.arange(count), size)
    z = assign(rng, block, np.linspace(0.25, 0.75, count))
    frame = people(rng, z, shared_normals(rng, 3, block), 0.0, block)
    return frame.assign(block=block), {"blocks": "block", "cluster": "block"}


def pairs(rng, count=500):
    pair = np.repeat(np.arange(count), 2)
    z = assign(rng, pair, np.full(count, 0.5))
    shift = BLOCK_EFFECT * rng.standard_normal(count)[pair]
    frame = people(rng, z, shared_normals(rng, 3, pair, 0.5), shift)
    return frame.assign(pair=pair), {"blocks": "pair"}


def true_contrast(res, scale=1.0) -> tuple[dict, float]:
    """The top group minus the bottom one, and its true value for this fit's score and cuts."""
    x = DESIGN.population_covariates()[:, :POPULATION]
    control, treated = DESIGN.population()[1][:, :POPULATION]
    scores = res.predict(pd.DataFrame(x.T, columns=["X1", "X2", "X3"]))["score"].to_numpy()
    groups, effect = res.groups(), scale * (treated - control)
    truth = effect[scores >= groups.cuts[-1]].mean() - effect[scores < groups.cuts[0]].mean()
    return groups.contrast.tidy().iloc[0], truth


def records(res, slope, scale=1.0, prefix="") -> list[dict]:
    control, treated = DESIGN.population()[1]
    return [
        interval(prefix + "slope", res.tidy().set_index("term").loc["effect:score"], scale * slope),
        interval(prefix + "ATE", res.ate.tidy().iloc[0], scale * (treated - control).mean()),
        interval(prefix + "top - bottom", *true_contrast(res, scale)),
    ]


def two_arms(draw, seed) -> list[dict]:
    frame, options = draw(np.random.default_rng(seed))
    return records(ete(FORMULA, frame, seed=seed, progress=False, **options), true_slope(DESIGN))


def three_arms(seed, n=1500) -> list[dict]:
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((3, n))
    chances = softmax([0 * x[0], 0.3 * x.sum(axis=0), 0.4 * (x[0] - x[1])], axis=0)
    z = (rng.random(n) > chances.cumsum(axis=0)[:2]).sum(axis=0)
    res = ete(FORMULA, people(rng, z, x, 0.0), control=0, seed=seed, progress=False)
    slope, test = true_slope(DESIGN), res.t_test("effect[2]:score - effect[1]:score")
    (lower, upper), estimate = test.conf_int()[0], test.effect[0]
    difference = {"estimate": estimate, "lower": lower, "upper": upper}
    return [
        *records(res[1], slope, 1.0, "arm 1: "),
        *records(res[2], slope, HIGH_DOSE, "arm 2: "),
        interval("difference of slopes", difference, (HIGH_DOSE - 1) * slope),
    ]


def given_score(seed, n=1000) -> list[dict]:
    res = ete("Y ~ Z | X1 ~ X2 + X3", DESIGN.draw(n, seed), score="given", seed=seed)
    control, treated = DESIGN.population()[1]
    return records(res, np.polyfit(DESIGN.population_covariates()[0], treated - control, 1)[0])


CELLS = {
    "40 blocks, unequal shares": partial(two_arms, blocked),
    "20 clusters in 5 blocks": partial(
        two_arms, partial(clusters_in_blocks, count=20, per_block=4)
    ),
    "40 clusters in 5 blocks": partial(
        two_arms, partial(clusters_in_blocks, count=40, per_block=8)
    ),
    "20 clusters in 10 pairs": partial(
        two_arms, partial(clusters_in_blocks, count=20, per_block=2)
    ),
    "40 clusters that are the blocks": partial(two_arms, clusters_as_blocks),
    "500 matched pairs": partial(two_arms, pairs),
    "three observational arms": three_arms,
    "a given score": given_score,
}


def main(argv=None) -> None:
    found = study("trials", {label: (run, RUNS) for label, run in CELLS.items()}, argv)
    rows = []
    for (label, term), part in found.groupby(["cell", "term"], sort=False):
        error, cell = part["estimate"] - part["truth"], found[found["cell"] == label]
        row = {"Design": label, "Target": term, "Runs": len(part)}
        row["Refused"] = int(cell["term"].isna().sum())
        row["Median bias / SD"] = f"{error.median() / error.std():z.2f}"
        rows.append(row | {"Coverage": f"{coverage(part):.3f}"})
    print(markdown(rows))


if __name__ == "__main__":
    main()
