"""Run a simulation study in parallel, resuming after an interruption.

Each finished run is appended to ``benchmarks/runs/NAME.jsonl``. Starting a study again does only
the runs that are not there yet; ``--fresh`` discards them, as is needed after a change of code.
"""

import argparse
import copyreg
import json
import pkgutil
import sys
import warnings
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

from etereg import EteError, WeakScoreWarning

FOLDER = Path(__file__).parent / "runs"

Run = Callable[[int], list[dict]]  # from a seed to one record per quantity


def _by_full_name(function) -> tuple:
    """A worker's ``__main__`` is not the study, so it must import a cached function by name."""
    module = sys.modules[function.__module__].__spec__.name
    return pkgutil.resolve_name, (f"{module}:{function.__qualname__}",)


copyreg.pickle(type(cache(len)), _by_full_name)


def study(name: str, cells: Mapping[str, tuple[Run, int]], argv=None) -> pd.DataFrame:
    """All records of a study. ``cells`` maps each label to its run and its number of runs."""
    parser = argparse.ArgumentParser(prog=f"benchmarks.{name}")
    parser.add_argument("--runs", type=int, help="runs per cell, in place of the study's own")
    parser.add_argument("--only", default="", help="only cells whose label contains this text")
    parser.add_argument("--jobs", type=int, default=-1, help="parallel workers")
    parser.add_argument("--folder", type=Path, default=FOLDER, help="where the runs are kept")
    parser.add_argument("--fresh", action="store_true", help="discard these cells' earlier runs")
    args = parser.parse_args(argv)
    chosen = {k: args.runs or runs for k, (_, runs) in cells.items() if args.only in k}
    wanted = [(label, seed) for label, runs in chosen.items() for seed in range(runs)]

    path = args.folder / f"{name}.jsonl"
    done = {key: run for key, run in _read(path).items() if not (args.fresh and key[0] in chosen)}
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".draft")
    draft.write_text("".join(json.dumps(run) + "\n" for run in done.values()))
    draft.replace(path)

    # By seed, so that an interrupted study has advanced all its cells alike.
    missing = sorted((key for key in wanted if key not in done), key=lambda key: key[1] // 25)
    tasks = (delayed(_one)(cells[label][0], label, seed) for label, seed in missing)
    with path.open("a", buffering=1) as file:
        finished = Parallel(args.jobs, return_as="generator_unordered")(tasks)
        for run in tqdm(finished, name, len(missing), disable=None):
            file.write(json.dumps(run) + "\n")
            done[run["cell"], run["seed"]] = run
    return pd.DataFrame(
        {"cell": label, "seed": seed, "warned": done[label, seed]["warned"], **record}
        for label, seed in wanted
        for record in done[label, seed]["records"]
    )


def _read(path: Path) -> dict:
    lines = path.read_text().splitlines(keepends=True) if path.exists() else []
    runs = [json.loads(line) for line in lines if line.endswith("\n")]  # the last may be cut off
    return {(run["cell"], run["seed"]): run for run in runs}


def _one(run: Run, label: str, seed: int) -> dict:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            records = run(seed)
        except EteError as error:
            records = [{"refused": str(error)}]
    warned = any(warning.category is WeakScoreWarning for warning in caught)
    return {"cell": label, "seed": seed, "warned": warned, "records": records}


def interval(term: str, row, truth: float, **more) -> dict:
    """The record of one interval; ``row`` has an estimate and its limits."""
    covered = bool(row["lower"] <= truth <= row["upper"])
    found = {"estimate": float(row["estimate"]), "truth": float(truth), "covered": covered}
    return {"term": term, **found, **more}


def band(term: str, frame: pd.DataFrame, truth) -> dict:
    """The record of a band, which must cover everywhere at once."""
    covered = ((frame["lower"] <= truth) & (truth <= frame["upper"])).all()
    return {"term": term, "covered": bool(covered)}


def rmse(records: pd.DataFrame) -> float:
    return float(np.sqrt(np.mean((records["estimate"] - records["truth"]) ** 2)))


def coverage(records: pd.DataFrame) -> float:
    return float(records["covered"].astype(float).mean())


def coverage_and_bias(records: pd.DataFrame) -> str:
    """A table's cell: the coverage, and in brackets the bias over the SD."""
    error = records["estimate"] - records["truth"]
    return f"{coverage(records):.3f} ({error.mean() / error.std():z.2f})"


def markdown(rows: list[dict]) -> str:
    header = list(rows[0])
    lines = [header, ["---"] * len(header), *([str(row[key]) for key in header] for row in rows)]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)
