"""The warnings' codes, and threads that overlap in the order that corrupts context managers."""

import ast
import os
import pickle
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import pytest
from sklearn.linear_model import LinearRegression

from etereg import DataWarning, EteWarning, WeakScoreWarning, ete, exceptions
from etereg.warnings_and_threads import collected_warnings
from tests.helpers import FORMULA, ROOT, warns

# Users filter by class and by code, so neither may change. New codes may be added.
CODES = {
    "DataWarning": (
        "absent-status after-treatment blank-event competing-event constant-term cuts-moved "
        "dropped-blocks extreme-prediction extreme-response extreme-weight few-rows few-units "
        "fewer-groups formula-algebra horizon-in-days labels-differ-in-case logic-as-arithmetic "
        "lone-levels lone-units long-identifiers many-levels no-bandwidth numbers-as-categories "
        "numbers-as-text ordered-scores panel partly-labelled pooled-levels rare-outcome "
        "saved-index skewed-outcome small-group subset-absent-value subset-keeps-gaps tautology "
        "thin-ranking time-missing tiny-arm unassigned-rows unclear-dot undefined-ratio "
        "unknown-label weights-differ-by-arm file-cannot-predict unnamed-level skewed-end "
        "clusters-cross-strata risk-not-linked sample-ratio learned-term rough-equation "
        "trend-turns rough-pilot"
    ),
    "ExtrapolationWarning": "extrapolation",
    "FitWarning": (
        "cluster-leak failed-draws in-sample-score learner miscalibrated small-shards "
        "bent-link missed-term unreliable-benchmark unsettled-splits wrong-when-saved"
    ),
    "MissingDataWarning": "heavy-censoring lost-events new-gaps undefined-outcome",
    "MonotonicityWarning": "monotonicity takeup-changes-sign",
    "OverlapWarning": (
        "extreme-propensity level-lacks-arm miscalibrated-propensity not-randomised "
        "pooled-confounder poor-overlap range-lacks-arm rarely-observed thin-end unequal-clusters "
        "wrong-propensity"
    ),
    "WeakScoreWarning": (
        "empty-stratum model-too-rich narrow-bandwidth no-bounds noisy-smoother "
        "too-noisy-to-smooth weak-score weak-takeup barely-strong equal-weights weak-pilot"
    ),
}


@pytest.fixture(scope="module")
def constructions():
    """The place, the class and the ``code=`` of each call of a warning class in the package."""
    classes = {
        name
        for name, value in vars(exceptions).items()
        if isinstance(value, type) and issubclass(value, EteWarning)
    }
    found = []
    for path in sorted((ROOT / "etereg").rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if not isinstance(node, ast.Call):
                continue
            name = ast.unparse(node.func).rpartition(".")[2]
            if name in classes:
                code = {keyword.arg: keyword.value for keyword in node.keywords}.get("code")
                found.append((f"{path.relative_to(ROOT)}:{node.lineno}", name, code))
    return found


def test_every_warning_is_given_a_code(constructions):
    assert constructions
    assert [place for place, _, code in constructions if code is None] == []


def test_each_code_keeps_its_class(constructions):
    found = {
        (name, code.value) for _, name, code in constructions if isinstance(code, ast.Constant)
    }
    assert {(name, code) for name, own in CODES.items() for code in own.split()} <= found


def test_a_warning_keeps_its_code_and_text_through_pickle():
    warning = DataWarning("'g' has <labels>.", code="lone-levels", about="g", labels="'Bren'")
    found = pickle.loads(pickle.dumps(warning))
    assert (type(found), found.code, str(found)) == (DataWarning, "lone-levels", "'g' has 'Bren'.")
    assert found.cause == warning.cause
    assert str(found.reworded(quote=lambda key, text: "?")) == "'g' has ?."


def test_a_warning_without_a_code_is_a_plain_warning():
    with pytest.warns(WeakScoreWarning, match="^weak$") as caught:
        warnings.warn(WeakScoreWarning("weak"), stacklevel=1)
    for warning in (caught[0].message, pickle.loads(pickle.dumps(caught[0].message))):
        assert (warning.args, warning.code) == (("weak",), "unknown")


def test_expecting_one_warning_lets_no_other_through():
    expected = DataWarning("40 rows", code="few-rows")
    for other in (DataWarning("40 rows", code="panel"), DataWarning("400 rows", code="few-rows")):
        with pytest.raises(DataWarning) as error, warns("few-rows", 40):
            exceptions.emit([expected, other])
        assert error.value is other
    with pytest.raises(AssertionError), warns("few-rows", 4):
        exceptions.emit([expected])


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
