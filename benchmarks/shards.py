"""Coverage of fits in many small shards. `benchmarks.large_tables` has the large ones."""

from functools import partial

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from scipy import special

from benchmarks.study import coverage_and_bias, interval, markdown, study
from etereg import ete

RUNS = 500
ROWS, SHARDS = 16_000, 16


def draw(rng, n, signal=1.0, bend=0.0, cluster_size=1, sites=0) -> pd.DataFrame:
    """Sorted by arm. The effect is ``1 + X1 / 2``, and the true score ``signal * X1``.

    Among ``sites``, those with a larger effect also have a higher M, which no covariate shows.
    """
    cluster = np.arange(n) // cluster_size
    x1, x2, x3, shock, error = rng.standard_normal((5, n))
    shared = rng.standard_normal(n)[cluster] * (cluster_size > 1)
    z = 1 * (rng.random(n)[cluster] < (special.expit(0.5 * x1) if cluster_size == 1 else 0.5))
    gain = z * (1 + 0.5 * x1)
    site, level = np.arange(n) % max(sites, 1), np.zeros(1)
    if sites:  # the same in every run, with a mean of zero
        level = np.linspace(-1, 1, sites)
        z = 1 * (rng.random(n) < 0.5)
        gain = z * (1 + 0.5 * x1 + 2 * level[site])
    y = x2 + bend * x1**2 + gain + shared * (1 + 0.5 * z * x1) + 0.5 * shock + error
    columns = {"X1": x1, "X2": x2, "X3": x3, "Z": z, "M": signal * x1 + shock + level[site], "Y": y}
    frame = pd.DataFrame(
        columns | {"gain": gain, "cluster": cluster} | ({"site": site} if sites else {})
    )
    # The default sort orders ties by the processor's instruction set.
    return frame.sort_values("Z", kind="stable", ignore_index=True)


CELLS = {
    "wrong outcome model": {"bend": 0.5},
    "clusters of 10": {"cluster_size": 10},
    "weak in each shard": {"signal": 0.15},
    "40 unlike sites": {"sites": 40},
}


def run(design: dict, seed: int) -> list[dict]:
    """The outcome ``gain`` has no noise, so its groups show the true effects in the same groups."""
    table = dd.from_pandas(draw(np.random.default_rng(seed), ROWS, **design), npartitions=2)
    options = {"cluster": "cluster"} if "cluster_size" in design else {}
    options |= {"blocks": "site"} if "sites" in design else {}
    with dask.config.set(scheduler="synchronous"):
        formula = "Y + gain ~ Z | M ~ X1 + X2 + X3"
        both = ete(formula, table, shards=SHARDS, seed=seed, progress=False, **options)
    res, truth = both["Y"], both["gain"].groups().contrast.estimate
    strength = {"strength": res.diagnostics.strength}
    return [
        interval("slope", res.tidy().iloc[1], 0.5 / design.get("signal", 1.0), **strength),
        interval("ATE", res.ate.tidy().iloc[0], 1.0),
        interval("top - bottom", res.groups().contrast.tidy().iloc[0], truth),
    ]


def main(argv=None) -> None:
    cells, rows = {label: (partial(run, design), RUNS) for label, design in CELLS.items()}, []
    for label, cell in study("shards", cells, argv).groupby("cell", sort=False):
        strength = cell["strength"].median()
        row = {"Design": label, "Strength": f"{strength:.1f}"}
        for term, part in cell.groupby("term", sort=False):
            row[term] = coverage_and_bias(part)
        rows.append(row | {"Refused": int(cell["term"].isna().sum())})
    print(markdown(rows))


if __name__ == "__main__":
    main()
