"""Large Parquet tables on two Dask workers of 2 GB each, against a fit in memory.

It needs about 4 GB in a temporary folder, for the table and the shuffle, and then deletes them.
"""

import argparse
import io
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import LocalCluster
from distributed.diagnostics import MemorySampler
from scipy.special import expit

from benchmarks.study import markdown
from etereg import ete

COVARIATES = [f"X{j}" for j in range(1, 13)]
FORMULA = "Y ~ Z | M ~ " + " + ".join(COVARIATES)
FILE_ROWS = 500_000
SHARD_MEMORY = "200MB"


def draw(rows: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((12, rows))
    z, score = 1 * (rng.random(rows) < expit(0.5 * x[0])), expit(x[0] + 0.5 * x[1])
    m = 1 * (rng.random(rows) < score)
    y = x[1] + 0.3 * x[2] ** 2 + z * (1 + 2 * score) + m + rng.standard_normal(rows)
    frame = pd.DataFrame(dict(zip(COVARIATES, x, strict=True)) | {"Z": z, "M": m, "Y": y})
    return frame.sort_values("Z", ignore_index=True)


def in_memory(rows: int) -> tuple[float, float, float]:
    """The slope, its standard error, and the seconds taken."""
    frame = draw(rows, 0)
    ete(FORMULA, frame.iloc[:: rows // 1000])
    start = time.perf_counter()
    res = ete(FORMULA, frame, progress=False)
    return res.params["effect:score"], res.bse["effect:score"], time.perf_counter() - start


def write(folder: Path, rows: int, as_one_table: bool) -> None:
    folder.mkdir()
    whole = draw(rows, 0) if as_one_table else None
    for k, start in enumerate(range(0, rows, FILE_ROWS)):
        part = draw(FILE_ROWS, k) if whole is None else whole[start : start + FILE_ROWS]
        part.to_parquet(folder / f"{k:04}.parquet", index=False)


def sharded(folder: Path, options: dict) -> dict:
    """In a process of its own, so that its peak memory is the client's."""
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": folder.parent}
    local |= {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    workers = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "2GB"}
    with LocalCluster(**workers, **local) as cluster, cluster.get_client() as client:
        client.run(lambda: __import__("etereg") and None)
        start, memory = time.perf_counter(), MemorySampler()
        with memory.sample():
            res = ete(FORMULA, dd.read_parquet(folder), progress=False, **options)
        seconds, saved = time.perf_counter() - start, io.BytesIO()
    res.save(saved)
    return {
        "slope": res.params["effect:score"],
        "std_err": res.bse["effect:score"],
        "seconds": seconds,
        "shards": dict(res._fit.crossfit.facts)["Shards"].partition(",")[0],
        "client": peak_bytes(),
        "workers": memory.to_pandas().max(axis=None),
        "saved": len(saved.getvalue()),
    }


def peak_bytes() -> float:
    """Of this process since it started, on Linux."""
    status = Path("/proc/self/status").read_text()
    return 1024.0 * int(status.partition("VmHWM:")[2].split()[0])


def apart(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def on_files(rows: int, as_one_table: bool, **options) -> dict:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name, "table")
        apart(write, folder, rows, as_one_table)
        return apart(sharded, folder, options)


def main(argv=None) -> None:
    parser = argparse.ArgumentParser(prog="benchmarks.large_tables")
    parser.add_argument("--rows", type=int, nargs="+", default=[5_000_000, 15_000_000])
    sizes = parser.parse_args(argv).rows
    (slope, error, _), found = apart(in_memory, 4_000_000), on_files(4_000_000, True, shards=8)
    print(
        f"4,000,000 rows in 8 shards: the slope is {abs(found['slope'] - slope) / error:.3f} SE "
        f"from the whole fit's, and its SE is {found['std_err'] / error:.4f} times as large.\n"
    )
    per_row, rows = min(apart(in_memory, 1_000_000)[2] for _ in range(3)) / 1e6, []
    print(f"1,000,000 rows in memory: {per_row * 1e6:.2f} seconds.\n")
    for size in sizes:
        found = on_files(size, False, max_memory=SHARD_MEMORY)
        row = {"Rows": f"{size:,}", "Shards": found["shards"], "Seconds": f"{found['seconds']:.0f}"}
        row["Per row, over 1,000,000 in memory"] = f"{found['seconds'] / size / per_row:.2f}"
        row |= {f"{k.capitalize()}, GB": f"{found[k] / 1e9:.2f}" for k in ("client", "workers")}
        rows.append(row | {"Saved, MB": f"{found['saved'] / 1e6:.1f}"})
    print(markdown(rows))


if __name__ == "__main__":
    main()
