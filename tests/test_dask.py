"""What goes wrong on a cluster ends in an error that says so."""

import importlib
import os
import platform
import subprocess
import sys
import threading
import time
from concurrent.futures import Future
from unittest.mock import Mock, patch

import dask
import dask.dataframe as dd
import joblib
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression

from etereg import EteError, datasets, ete, parallel
from etereg.parallel import Runner
from tests.helpers import FORMULA

LOCAL = {"host": "127.0.0.1", "dashboard_address": None}
LOCAL |= {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}  # its health routes' port


@pytest.fixture(scope="module")
def cluster():
    # LocalCluster gives up a worker that is away at this time after any of its deaths.
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(n_workers=1, threads_per_worker=2, **LOCAL) as found,
        found.get_client(),
    ):
        yield found


def on_dask(call):
    """In a thread of its own, so that a hang fails the test and does not stop the run."""
    outcome = Future()

    def run():
        try:
            with joblib.parallel_config(backend="dask"):
                outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome.result(timeout=200)


def fit(df, learner):
    return ete(FORMULA, df, learner={"outcome": learner}, folds=2)


def test_a_forest_stays_inside_its_task(cluster, df):
    def count_tasks(learner):
        before = cluster.scheduler.n_tasks
        on_dask(lambda: fit(df, learner).predict(df[:5]))
        return cluster.scheduler.n_tasks - before

    assert 0 < count_tasks(LinearRegression()) == count_tasks(RandomForestRegressor(5, n_jobs=2))


def test_a_learners_own_error_comes_back(cluster, df):
    with pytest.raises(EteError, match="RandomForestRegressor failed in the outcome model"):
        on_dask(lambda: fit(df, RandomForestRegressor(-1)))


def test_a_module_that_the_workers_lack_is_named(cluster, df, tmp_path, monkeypatch):
    source = "from sklearn.linear_model import Ridge\nclass Own(Ridge): ...\n"
    (tmp_path / "only_here.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    learner = importlib.import_module("only_here").Own()
    with pytest.raises(EteError, match=r"workers cannot load.*'only_here'"):
        on_dask(lambda: fit(df, learner))


def test_a_lost_worker_is_an_error(cluster, df):
    here = os.getpid()

    class Crashes(LinearRegression):
        def fit(self, x, y):
            assert os.getpid() != here
            os._exit(1)

    with pytest.raises(EteError, match="worker was lost"):
        on_dask(lambda: fit(df, Crashes()))


def test_shards_survive_a_killed_worker_with_the_same_numbers(cluster, tmp_path):
    table, marker = dd.from_pandas(datasets.simulate(6000), npartitions=3), tmp_path / "crashed"
    here = os.getpid()

    class CrashesOnce(LinearRegression):
        def fit(self, x, y):
            if os.getpid() != here and not marker.exists():
                marker.touch()
                os._exit(1)
            return super().fit(x, y)

    def fit_shards():
        return ete(FORMULA, table, shards=3, learner={"outcome": CrashesOnce()}, folds=2)

    found = fit_shards()
    assert marker.exists()
    with dask.config.set(scheduler="synchronous"):
        assert fit_shards().params.equals(found.params)


def test_a_cluster_without_workers_is_an_error(df, monkeypatch):
    monkeypatch.setattr(parallel, "NO_WORKER_WAIT", 0.2)
    with LocalCluster(n_workers=0, **LOCAL) as empty, empty.get_client():
        table = dd.from_pandas(df, npartitions=2)
        with pytest.raises(EteError, match="has had no worker"):
            ete(FORMULA, table, shards=2)


def test_a_worker_in_a_queue_is_waited_for(monkeypatch):
    monkeypatch.setattr(parallel, "NO_WORKER_WAIT", 0.02)
    client, arrival = Mock(nthreads=dict), time.monotonic() + 0.2
    client.cluster.requested = {"job"}
    parallel.wait_until(lambda: time.monotonic() > arrival, client)
    client.cluster.requested = set()
    with pytest.raises(EteError, match="has had no worker"):
        parallel.wait_until(lambda: False, client)


def with_workers_of(size, monkeypatch):
    workers = {"workers": {"a": {"memory_limit": size, "nthreads": 2}}}
    monkeypatch.setattr(Client, "scheduler_info", lambda *_: workers)


def test_shards_that_no_worker_can_hold_are_refused(cluster, monkeypatch):
    with_workers_of(1e6, monkeypatch)
    with pytest.raises(EteError, match=r"more than any worker has. Leave out shards="):
        ete(FORMULA, dd.from_pandas(datasets.simulate(6000), npartitions=2), shards=2)


def test_the_workers_memory_sets_the_default(cluster, monkeypatch):
    table = dd.from_pandas(datasets.simulate(6000), npartitions=2)
    with_workers_of(4e9, monkeypatch)
    assert len(ete(FORMULA, table).scores) == 6000
    with_workers_of(20e6, monkeypatch)  # a tenth of a thread's is 1 MB, and a row takes 402 bytes
    assert "3, dealt at random" in ete(FORMULA, table).summary().as_text()


def test_a_client_takes_any_column_that_threads_do(cluster):
    data = datasets.simulate(3000).rename(columns={"X1": 0})
    data["band"] = pd.cut(data.pop("X2"), [-9, 0, 9])
    data["home"] = [k // 5 if k % 2 else f"h{k // 10}" for k in range(3000)]
    with dask.config.set({"dataframe.convert-string": False}):
        table = dd.from_pandas(data, npartitions=3)
        found = ete("Y ~ Z | M ~ .", table, cluster="home", shards=2)
        no_client = patch.object(sys.modules["distributed"], "get_client", side_effect=ValueError)
        with no_client, dask.config.set(scheduler="synchronous"):
            local = ete("Y ~ Z | M ~ .", table, cluster="home", shards=2)
    assert local.params.equals(found.params)


PAGE_FAULTS = """
import resource, sys, types
from etereg.shards.reuse_memory import reusing_memory

worker = types.SimpleNamespace(nanny=sys.argv[1] or None)
sys.modules["distributed"] = types.SimpleNamespace(get_worker=lambda: worker)

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        b"x" * 1_000_000
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

with reusing_memory:
    inside = faults()
print(inside, faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
@pytest.mark.parametrize("nanny", ["tcp://127.0.0.1:1", ""], ids=["Dask's", "the user's"])
def test_a_shard_reuses_freed_memory_only_in_a_process_of_dasks(nanny):
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    printed = subprocess.check_output([sys.executable, "-c", PAGE_FAULTS, nanny], env=environment)
    inside, after = map(int, printed.split())
    if not after:
        pytest.skip("this system counts no page faults")
    assert (10 * inside < after) == bool(nanny)


def test_ctrl_c_stops_the_clusters_work(cluster, monkeypatch):
    def interrupt(self, steps=1):
        if steps and self._total == 30:
            raise KeyboardInterrupt

    monkeypatch.setattr(Runner, "advance", interrupt)
    with pytest.raises(KeyboardInterrupt):
        ete(FORMULA, dd.from_pandas(datasets.simulate(15_000), npartitions=2), shards=30)
    for _ in range(100):
        if not any(
            task.state in ("waiting", "processing") for task in cluster.scheduler.tasks.values()
        ):
            return
        time.sleep(0.01)
    pytest.fail("tasks are still waiting")
