"""The CPU time of ``targeting()``, with its summary and its rule, beside that of the fit."""

import argparse
import time

import numpy as np

from benchmarks.study import markdown
from etereg import datasets, ete

CASES = {
    "3 covariates": (3, None),
    "3 covariates, clusters of 10": (3, 10),
    "3 covariates, clusters of 100": (3, 100),
    "30 covariates": (30, None),
}


def main(argv=None) -> None:
    parser = argparse.ArgumentParser(prog="benchmarks.targeting_speed")
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--runs", type=int, default=3, help="the fastest counts")
    args = parser.parse_args(argv)
    data, rng = datasets.simulate(args.rows), np.random.default_rng(0)
    data = data.assign(**{f"X{j}": rng.standard_normal(args.rows) for j in range(4, 31)})
    rows = []
    for label, (width, size) in CASES.items():
        formula = "Y ~ Z | M ~ " + " + ".join(f"X{j + 1}" for j in range(width))
        cluster = None if size is None else np.arange(args.rows) // size
        times = []
        for _ in range(args.runs):
            start = time.process_time()
            res = ete(formula, data, cluster=cluster, progress=False)
            fitted = time.process_time()
            res.targeting(cost=4).summary()
            times.append((fitted - start, time.process_time() - fitted))
        fit, targeting = np.min(times, axis=0)
        timings = {"Fit (s)": f"{fit:.2f}", "Targeting (s)": f"{targeting:.2f}"}
        rows.append({"Case": label, **timings, "Ratio": f"{targeting / fit:.2f}"})
    print(markdown(rows))


if __name__ == "__main__":
    main()
