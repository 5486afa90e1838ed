"""Time whole ``ete`` calls against a peer in one run. Leave the machine otherwise idle.

The peer's fastest settings are found by a pilot. The two then take turns, and each one's best
time counts. ``--profile`` prints where etereg's time goes.
"""

import argparse
import cProfile
import pstats
import time
import tracemalloc
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from xgboost import XGBClassifier, XGBRegressor

from benchmarks import peers
from benchmarks.designs import Design
from benchmarks.study import markdown
from etereg import datasets, ete

PILOT_ROWS = 50_000


@dataclass(frozen=True)
class Case:
    ours: Callable
    peers: dict[str, Callable]  # by settings; each takes the number of rows to use
    turns: int
    matrix_bytes: int = 0
    pilot_rows: int = PILOT_ROWS


def _peer(function, frame, roles, x, **settings):
    y, z, m = (frame[name].to_numpy() for name in roles)
    return lambda rows: function(y[:rows], z[:rows], m[:rows], x[:rows], **settings)


def _glm_peers(frame, roles, x):
    settings = peers.glm_settings()
    return {k: _peer(peers.double_ml, frame, roles, x, **v) for k, v in settings.items()}


def simulated(n: int, covariates: int, turns: int) -> Case:
    design = Design(noise=covariates - 3)
    frame = design.draw(n, 0)
    x = frame.filter(regex="^X").to_numpy()
    ours = partial(ete, design.formula, frame, progress=False)
    return Case(ours, _glm_peers(frame, "YZM", x), turns, x.nbytes * (n > 10_000))


def job_corps(boosted: bool = False, **options) -> Case:
    frame, roles = datasets.load_job_corps(), ("earny4", "assignment", "trainy1")
    formula = "earny4 ~ assignment | trainy1 ~ " + " + ".join(datasets.JOB_CORPS_COVARIATES)
    x = frame[list(datasets.JOB_CORPS_COVARIATES)].to_numpy(float)
    if not boosted:
        return Case(partial(ete, formula, frame, progress=False), _glm_peers(frame, roles, x), 7)
    same = {"n_estimators": 100, "max_depth": 3, "learning_rate": 0.1}
    rivals = {
        f"{threads} threads, n_jobs={jobs}": _peer(
            peers.double_ml,
            frame,
            roles,
            x,
            regressor=XGBRegressor(n_jobs=threads, **same),
            classifier=XGBClassifier(n_jobs=threads, **same),
            n_jobs=jobs,
        )
        for threads, jobs in ((-1, None), (1, -1))
    }
    learner = dict.fromkeys(("propensity", "pv"), XGBClassifier(**same))
    options = {"learner": learner | {"outcome": XGBRegressor(**same)}} | options
    return Case(partial(ete, formula, frame, n_jobs=-1, progress=False, **options), rivals, 2)


def moment() -> Case:
    frame = Design().draw(1000, 0)
    x = frame.filter(regex="^X").to_numpy()
    loop = _peer(peers.statsmodels_bootstrap, frame, "YZM", x, draws=1000)
    ours = partial(ete, Design().formula, frame, estimator="moment", progress=False)
    return Case(ours, {"statsmodels loop": loop}, 4)


def factor() -> Case:
    frame = Design().draw(100_000, 0)
    frame["site"] = np.random.default_rng(1).integers(500, size=len(frame))
    dummies = pd.get_dummies(frame["site"], drop_first=True, dtype=float)
    x = np.column_stack([frame.filter(regex="^X"), dummies])
    ours = partial(ete, Design().formula + " + C(site)", frame, progress=False)
    rivals = {k: v for k, v in _glm_peers(frame, "YZM", x).items() if "lstsq" not in k}
    return Case(ours, rivals, 1, pilot_rows=10_000)


CASES = {
    "GLM, n = 1,000, 3 covariates": partial(simulated, 1000, 3, 25),
    "GLM, Job Corps": job_corps,
    "GLM, n = 200,000, 30 covariates": partial(simulated, 200_000, 30, 2),
    "GLM, n = 1,000,000, 30 covariates": partial(simulated, 1_000_000, 30, 1),
    'Same xgboost, Job Corps, "eif"': partial(job_corps, True, estimator="eif"),
    'Same xgboost, Job Corps, "eif-bc"': partial(job_corps, True),
    'Built-in "xgboost", Job Corps': partial(job_corps, True, learner="xgboost"),
    '"moment", 1,000 draws, n = 1,000': moment,
    "Factor with 500 levels, n = 100,000": factor,
}


def seconds(function: Callable, *args) -> float:
    start = time.perf_counter()
    function(*args)
    return time.perf_counter() - start


def measure(label: str, case: Case) -> dict:
    case.ours()  # imports and worker start-up count for neither side
    best = next(iter(case.peers))
    if len(case.peers) > 1:
        tries = 2 if case.turns > 3 else 1
        for rival in case.peers.values():
            rival(2000)
        pilots = {
            name: min(seconds(rival, case.pilot_rows) for _ in range(tries))
            for name, rival in case.peers.items()
        }
        best = min(pilots, key=pilots.get)
    turns = [(seconds(case.ours), seconds(case.peers[best], None)) for _ in range(case.turns)]
    ours, theirs = np.min(turns, axis=0)
    memory = ""
    if case.matrix_bytes:
        tracemalloc.start()
        case.ours()
        memory = f"{tracemalloc.get_traced_memory()[1] / case.matrix_bytes:.1f}"
        tracemalloc.stop()
    row = {"Case": label, "etereg (s)": f"{ours:.3g}", "Peer (s)": f"{theirs:.3g}"}
    return row | {"Ratio": f"{theirs / ours:.1f}", "Memory": memory, "Peer's settings": best}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="only cases whose label contains this text")
    parser.add_argument("--profile", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = []
    for label in (label for label in CASES if args.only in label):
        case = CASES[label]()
        if args.profile:
            case.ours()
            with cProfile.Profile() as profile:
                case.ours()
            print(label)
            pstats.Stats(profile).strip_dirs().sort_stats("tottime").print_stats(12)
        else:
            rows.append(measure(label, case))
            print(_latest(rows), flush=True)


def _latest(rows: list[dict]) -> str:
    """The table's header comes with its first row."""
    table = markdown(rows)
    return table if len(rows) == 1 else table.splitlines()[-1]


if __name__ == "__main__":
    main()
