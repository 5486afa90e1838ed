"""Time and peak memory of Parquet tables in shards, on this machine and on two Dask workers.

It needs about 4 GB in a temporary folder, for the table and its shards, and then deletes them.
``--release`` names a checkout of another version, which is timed on the same files.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import LocalCluster
from scipy import special

from etereg import ete

REPEATS = 2  # the best time counts, and the highest peak
FILE_ROWS = 100_000
MOST_BYTES = 1.35e9  # of a table; 0.3.0 writes 1.7 times as much beside it
LOCAL_LIMIT, WORKER_LIMIT = 240e6, 2e9


def draw(rows: int, covariates: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((covariates, rows))
    z, score = 1 * (rng.random(rows) < special.expit(0.5 * x[0])), special.expit(x[0] + 0.5 * x[1])
    m = 1 * (rng.random(rows) < score)
    y = x[1] + 0.3 * x[2] ** 2 + z * (1 + 2 * score) + m + rng.standard_normal(rows)
    frame = pd.DataFrame({f"X{j + 1}": column for j, column in enumerate(x)})
    return frame.assign(Z=z, M=m, Y=y).sort_values("Z", kind="stable", ignore_index=True)


def write(folder: Path, rows: int, covariates: int) -> None:
    folder.mkdir()
    for k, start in enumerate(range(0, rows, FILE_ROWS)):
        part = draw(min(FILE_ROWS, rows - start), covariates, k)
        part.to_parquet(folder / f"{k:04}.parquet", index=False)


def process_bytes(field: str) -> float:
    """On Linux: ``VmRSS`` is what this process holds, and ``VmHWM`` the most that it has held."""
    status = Path("/proc/self/status").read_text()
    return 1024.0 * int(status.partition(f"{field}:")[2].split()[0])


def fit(folder: str, on_cluster: bool, options: dict) -> dict:
    """After a small fit, so that the imports are not counted."""
    table, formula = dd.read_parquet(folder), "Y ~ Z | M ~ ."
    with ExitStack() as stack:
        client = None
        if on_cluster:
            local = {"host": "127.0.0.1", "dashboard_address": None}
            local |= {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
            workers = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": WORKER_LIMIT}
            cluster = stack.enter_context(LocalCluster(**workers, **local))
            client = stack.enter_context(cluster.get_client())
        small = draw(4000, len(table.columns) - 3, 0)
        ete(formula, dd.from_pandas(small, npartitions=2), shards=2)
        idle, start = process_bytes("VmRSS"), time.perf_counter()
        res = ete(formula, table, progress=False, **options)
        seconds = time.perf_counter() - start
        peaks = client.run(process_bytes, "VmHWM").values() if client else []
    return {
        "slope": res.params.iloc[1],
        "std_err": res.bse.iloc[1],
        "seconds": seconds,
        "shards": dict(res._fit.crossfit.facts).get("Shards", "1,").partition(",")[0],
        "idle": idle,
        "peak": process_bytes("VmHWM"),
        "workers": sorted(peaks),
    }


def apart(folder: Path, on_cluster: bool, options: dict, checkout: Path | None = None) -> dict:
    """`fit` in a process of its own, which leaves its temporary files beside the table."""
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        source = checkout or Path(__file__).parents[1]
        environment = os.environ | {"PYTHONPATH": str(source), "TMPDIR": scratch}
        command = [
            sys.executable,
            __file__,
            "--fit",
            json.dumps([str(folder), on_cluster, options]),
        ]
        return json.loads(subprocess.check_output(command, env=environment).splitlines()[-1])


def measure(folder: Path, fit_bytes: float, on_cluster: bool, release: Path | None) -> dict:
    """On the cluster, the limit is as large as the default that its workers give."""
    options = {"max_memory": 0.1 * WORKER_LIMIT if on_cluster else LOCAL_LIMIT}
    runs, others = [], []
    for _ in range(REPEATS):
        runs.append(apart(folder, on_cluster, options))
        if release:  # in as many shards as 0.3.0 chooses, once it sees that it needs any
            same = options | {"shards": math.ceil(fit_bytes / options["max_memory"])}
            others.append(apart(folder, on_cluster, same, release)["seconds"])
    found, seconds = max(runs, key=lambda run: run["peak"]), min(run["seconds"] for run in runs)
    row = {"Where": "2 workers" if on_cluster else "locally", "Shards": found["shards"]}
    row["Seconds"] = f"{seconds:.1f}"
    if others:
        row["Over the release"] = f"{seconds / min(others):.2f}"
    row["Your process, MB"] = (
        f"{found['idle'] / 1e6:.0f} + {(found['peak'] - found['idle']) / 1e6:.0f}"
    )
    row["max_memory, MB"] = f"{options['max_memory'] / 1e6:.0f}"
    peaks = " and ".join(f"{peak / 1e6:.0f}" for peak in found["workers"])
    return row | {"Workers, MB": f"{peaks} of {WORKER_LIMIT / 1e6:.0f}" if peaks else ""}


def precision(scratch: Path, rows: int) -> str:
    write(scratch / "precision", rows, 12)
    whole, parts = (apart(scratch / "precision", False, {"shards": count}) for count in (1, 8))
    gap = abs(parts["slope"] - whole["slope"]) / whole["std_err"]
    return (
        f"{rows:,} rows in 8 shards: the slope is {gap:.3f} SE from the whole fit's, and its SE is "
        f"{parts['std_err'] / whole['std_err']:.4f} times as large. They take "
        f"{parts['seconds'] / whole['seconds']:.1f} times as long."
    )


def main(argv=None) -> None:
    parser = argparse.ArgumentParser(prog="benchmarks.large_tables")
    parser.add_argument("--rows", type=int, default=15_000_000, help="and a tenth of them")
    parser.add_argument("--covariates", type=int, nargs="+", default=[3, 30])
    parser.add_argument("--release", type=Path)
    parser.add_argument("--fit", help=argparse.SUPPRESS)
    given = parser.parse_args(argv)
    if given.fit:
        print(json.dumps(fit(*json.loads(given.fit))))
        return
    from benchmarks.study import markdown  # which another version's checkout may lack

    rows = []
    for covariates in given.covariates:
        most = min(given.rows, int(MOST_BYTES / 8 / (covariates + 3)) // 10**6 * 10**6)
        for size in (most // 10, most):
            with tempfile.TemporaryDirectory() as name:
                write(Path(name, "table"), size, covariates)
                for on_cluster in (False, True):
                    found = measure(
                        Path(name, "table"),
                        size * (330 + 24 * covariates),
                        on_cluster,
                        given.release,
                    )
                    rows.append({"Covariates": covariates, "Rows": f"{size:,}"} | found)
                    print(rows[-1], file=sys.stderr)
    print(markdown(rows))
    with tempfile.TemporaryDirectory() as name:
        print(precision(Path(name), min(given.rows, 4_000_000)))


if __name__ == "__main__":
    main()
