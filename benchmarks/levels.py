"""Levels that the training rows lack: how often a 5% test rejects when treatment does nothing.

The post-treatment variable is the outcome itself, and the score its mean under control.
"""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.study import markdown, study
from etereg import ete

RUNS = 1000
FORMULA = "Y ~ Z | Y ~ X1 + X2 + X3 + C(g)"


def equal_blocks(rng, count=40, size=50):
    return np.repeat(np.arange(count), size)


def unequal_sites(rng, count=150, n=1000):
    """Sizes run from one row to about a hundred."""
    sizes = rng.lognormal(0, 1.1, count)
    return rng.choice(count, n, p=sizes / sizes.sum())


def tiny_levels(rng, n=1000):
    """Five large levels, and ten of two or three rows."""
    small = np.repeat(np.arange(5, 15), [2, 3] * 5)
    return np.append(rng.integers(5, size=n - len(small)), small)


def draw(levels, seed) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    g = levels(rng)
    x = rng.standard_normal((3, len(g)))
    y = 0.4 * x[0] + 0.2 * x[1] + rng.standard_normal(g.max() + 1)[g] + rng.standard_normal(len(g))
    columns = {"Y": y, "Z": rng.integers(2, size=len(g)), "g": g}
    return pd.DataFrame(columns | {f"X{j}": values for j, values in enumerate(x, 1)})


def run(levels, options, seed) -> list[dict]:
    res = ete(FORMULA, draw(levels, seed), score="s0", seed=seed, progress=False, **options)
    return [
        {
            "slope": res.params["effect:score"],
            "slope test": res.pvalues["effect:score"],
            "ATE": res.ate.pvalue,
            "group contrast": res.groups().contrast.pvalue,
        }
    ]


CELLS = {
    "40 blocks of 50, clustered by block": (equal_blocks, {"cluster": "g"}),
    "150 sites of very unequal size": (unequal_sites, {}),
    "ten levels of two or three rows": (tiny_levels, {}),
}


def main(argv=None) -> None:
    cells = {label: (partial(run, *cell), RUNS) for label, cell in CELLS.items()}
    rows = []
    for label, found in study("levels", cells, argv).groupby("cell", sort=False):
        row = {"Design": label, "Runs": len(found), "Refused": int(found["slope"].isna().sum())}
        row["Median slope"] = f"{found['slope'].median():z.3f}"
        tests = ("slope test", "ATE", "group contrast")
        rows.append(row | {t[0].upper() + t[1:]: f"{(found[t] < 0.05).mean():.1%}" for t in tests})
    print(markdown(rows))


if __name__ == "__main__":
    main()
