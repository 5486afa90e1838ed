import io
import os
import signal
import subprocess
import sys
import time

import joblib
import psutil
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from threadpoolctl import threadpool_info, threadpool_limits

from etereg import EteError, ete, parallel
from etereg.nuisance.training_data import Training
from tests.helpers import FORMULA

CALLS = [
    {"repeats": 3},
    {"estimator": "moment", "n_boot": 120},
    {"learner": "xgboost", "folds": 2},
    {"learner": "ensemble", "folds": 2, "estimator": "eif"},
]


@pytest.mark.parametrize("options", CALLS)
def test_the_result_is_the_same_for_any_n_jobs(df, options):
    one, two = (ete(FORMULA, df, n_jobs=jobs, **options) for jobs in (1, 2))
    assert one.params.equals(two.params)
    assert one.cov_params().equals(two.cov_params())


@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
def test_every_back_end_gives_the_same_result(df, backend):
    local = make_pipeline(FunctionTransformer(lambda x: x**3), LinearRegression())
    for options in (CALLS[0], {"learner": {"pv": [local, "lasso"]}, "folds": 5}):
        expected = ete(FORMULA, df, **options)
        with joblib.parallel_config(backend=backend):
            found = ete(FORMULA, df, n_jobs=2, **options)
        assert found.params.equals(expected.params)
        assert found.predict(df[:5]).equals(expected.predict(df[:5]))


@pytest.mark.parametrize("is_closed", [False, True])
def test_the_bar_needs_no_console(df, res, monkeypatch, is_closed):
    closed = io.StringIO()
    closed.close()
    monkeypatch.setattr(sys, "stderr", closed if is_closed else None)
    assert ete(FORMULA, df, progress=True).params.equals(res.params)


def test_workers_start_without_a_console():
    code = """
import operator, sys
from etereg.parallel import Runner
sys.stdout = sys.stderr = None
assert Runner(2, True).map(operator.add, 1, [1, 2]) == [2, 3]
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_seed_decides_the_split(df, res):
    assert ete(FORMULA, df).params.equals(res.params)
    assert not ete(FORMULA, df, seed=1).params.equals(res.params)
    fresh = ete(FORMULA, df, seed=None)
    seed = int(fresh.summary().as_csv().split("seed ")[1].split('"')[0])
    assert ete(FORMULA, df, seed=seed).params.equals(fresh.params)


@pytest.mark.parametrize("backend", ["sequential", "threading"])
def test_tasks_run_on_one_thread(df, backend):
    seen = set()

    class Probe(LinearRegression):
        def fit(self, x, y):
            seen.update(pool["num_threads"] for pool in threadpool_info())
            return super().fit(x, y)

    with threadpool_limits(2), joblib.parallel_config(backend=backend):
        ete(FORMULA, df, learner={"propensity": Probe()}, folds=2, n_jobs=2)
    assert seen == {1}


def test_dask_gives_the_same_result_and_gets_the_data_once(df, monkeypatch):
    from distributed import Client, LocalCluster

    options = [{"learner": LinearRegression(), "folds": 4}, CALLS[0], CALLS[1]]
    expected = [ete(FORMULA, df, **chosen).params for chosen in options]
    sent = []
    monkeypatch.setattr(
        Training, "__getstate__", lambda self: sent.append(1) or self.__dict__, raising=False
    )
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        LocalCluster(
            n_workers=2, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **local
        ) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        for chosen, params in zip(options, expected, strict=True):
            sent.clear()
            assert ete(FORMULA, df, **chosen).params.equals(params)
            assert len(sent) == 1


def test_one_bar_appears_only_for_long_work(df, capsys, monkeypatch):
    import tqdm.auto

    bars = []
    monkeypatch.setattr(tqdm.auto, "tqdm", lambda **k: bars.append(tqdm.std.tqdm(**k)) or bars[-1])
    monkeypatch.setattr(parallel, "PROGRESS_DELAY", 1e9)
    ete(FORMULA, df)
    monkeypatch.setattr(parallel, "PROGRESS_DELAY", 0.0)
    ete(FORMULA, df, progress=False)
    ete(FORMULA, df)  # into a log
    assert not bars
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    ete(FORMULA, df, estimator="moment", n_boot=100)
    (bar,) = bars
    assert bar.n == bar.total == 5 + 5 + 2
    assert "etereg" in capsys.readouterr().err


INTERRUPTED = """
import os, pathlib, signal, sys, time
from sklearn.linear_model import LinearRegression
from etereg import datasets, ete

signal.signal(signal.SIGINT, signal.default_int_handler)
folder = pathlib.Path(sys.argv[1])

class Slow(LinearRegression):
    def fit(self, x, y):
        (folder / str(os.getpid())).touch()
        time.sleep(600)

try:
    ete("Y ~ Z | M ~ X1", datasets.simulate(200), learner=Slow(), n_jobs=2)
except KeyboardInterrupt:
    print("interrupted", flush=True)
    sys.stdin.read()  # stay alive, as a notebook's kernel does
"""


@pytest.mark.skipif(os.name == "nt", reason="sends a POSIX signal")
def test_ctrl_c_stops_the_workers(tmp_path):
    command = [sys.executable, "-c", INTERRUPTED, str(tmp_path)]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as child:
        while len(list(tmp_path.iterdir())) < 2:
            assert child.poll() is None
            time.sleep(0.1)
        workers = [psutil.Process(int(path.name)) for path in tmp_path.iterdir()]
        child.send_signal(signal.SIGINT)
        assert child.stdout.readline() == "interrupted\n"
        assert psutil.wait_procs(workers, timeout=30)[1] == []


def test_a_lost_process_is_an_error():
    with pytest.raises(EteError, match="worker was lost"):
        parallel.Runner(2).map(lambda code, task: os._exit(code), 1, [0, 1])


def test_work_that_a_process_cannot_load_is_named():
    class Absent:
        def __reduce__(self):
            return __import__, ("no_such_module",)

    with pytest.raises(EteError, match=r"cannot load.*'no_such_module'"):
        parallel.Runner(2).map(max, Absent(), [0, 1])
