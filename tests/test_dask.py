"""What goes wrong on a cluster ends in an error that says so."""

import importlib
import os
import threading
import time
from concurrent.futures import Future

import dask
import dask.dataframe as dd
import joblib
import pytest
from distributed import LocalCluster
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression

from etereg import EteError, datasets, ete
from etereg.parallel import Runner
from tests.helpers import FORMULA


@pytest.fixture(scope="module")
def cluster():
    local = {"host": "127.0.0.1", "dashboard_address": None}
    local |= {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}  # its health routes' port
    with LocalCluster(n_workers=1, threads_per_worker=2, **local) as found, found.get_client():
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
    return outcome.result(timeout=300)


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
    with dask.config.set({"scheduler": "synchronous", "dataframe.shuffle.method": "tasks"}):
        assert fit_shards().params.equals(found.params)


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
