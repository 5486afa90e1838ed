"""Threads that overlap, in the order that corrupts the usual context managers."""

import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
from sklearn.linear_model import LinearRegression

from etereg import ete
from etereg.warnings_and_threads import collected_warnings
from tests.helpers import FORMULA, ROOT, warns


def overlap(context, inside, meanwhile=lambda: None):
    """The first thread to enter is the first to leave. Returns what each context gave."""
    entered, may_leave = ([threading.Event() for _ in range(2)] for _ in range(2))

    def task(k):
        with context() as given:
            entered[k].set()
            assert may_leave[k].wait(30)
            inside(k)
        return given

    with ThreadPoolExecutor(2) as pool:
        futures = []
        for k in range(2):
            futures.append(pool.submit(task, k))
            assert entered[k].wait(30)
        meanwhile()
        return [may_leave[k].set() or futures[k].result() for k in range(2)]


def test_each_thread_collects_its_own_warnings_and_others_are_shown():
    def meanwhile():
        warnings.warn("shown", stacklevel=1)
        warnings.warn("ignored", FutureWarning, stacklevel=1)

    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", FutureWarning)
        before = list(warnings.filters), warnings.showwarning
        caught = overlap(
            collected_warnings,
            lambda k: warnings.warn(f"thread {k}", FutureWarning, stacklevel=1),
            meanwhile,
        )
        assert (warnings.filters, warnings.showwarning) == before
    assert [list(map(str, found)) for found in caught] == [["thread 0"], ["thread 1"]]
    assert [str(warning.message) for warning in shown] == ["shown"]


def test_threads_leave_the_thread_limit_as_it_was():
    # In a process of its own, since the thread that runs the tests holds a limit.
    code = """
import numpy, threadpoolctl
from etereg.warnings_and_threads import single_threaded
from tests.test_warnings_and_threads import overlap
before = threadpoolctl.threadpool_info()
overlap(single_threaded, lambda k: None)
assert threadpoolctl.threadpool_info() == before
"""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT, env=environment)


def test_a_learner_that_changes_the_filters_does_not_silence_the_process(df):
    class Rude(LinearRegression):
        def fit(self, x, y):
            warnings.warn("heard", stacklevel=1)
            warnings.simplefilter("ignore")
            return super().fit(x, y)

    with warns("learner", "heard"), joblib.parallel_config(backend="threading"):
        before = list(warnings.filters)
        ete(FORMULA, df, learner={"propensity": Rude()}, n_jobs=2)
        assert warnings.filters == before
