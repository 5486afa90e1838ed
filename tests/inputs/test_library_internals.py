"""What etereg relies on in other libraries beyond their documented interface.

After an upgrade, a failure here names the assumption that no longer holds.
"""

import inspect
from unittest.mock import Mock

import formulaic
import joblib
import numpy as np
import pandas as pd
import patsy
import pyarrow as pa
import pytest
import xgboost
from formulaic.transforms import TRANSFORMS
from ipykernel.displayhook import ZMQShellDisplayHook
from joblib._dask import DaskDistributedBackend
from joblib.externals.loky import process_executor
from sklearn.feature_selection import RFECV
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeRegressor
from statsmodels.iolib import summary2

from etereg import EteError, datasets, ete, parallel
from etereg.inputs.formula.engines import (
    ENGINES,
    is_coded_factor,
    is_stateful,
    unwrapped,
    with_state,
)
from etereg.inputs.formula.evaluate import EngineTerms, Evaluator
from etereg.inputs.formula.pitfalls import misreadings, quotients
from etereg.inputs.table.column_types import read_column
from etereg.nuisance.learners import scikit_internals
from etereg.nuisance.learners.user.native_xgboost import _Booster, _Matrix
from etereg.reporting.summary import TextCell, TextTable
from etereg.rowless.inspection import Contents

VALUES = pd.Series([1.0, 2.0, 3.0, 6.0, 8.0])


@pytest.fixture(params=ENGINES)
def engine(request):
    return ENGINES[request.param]


def test_stateful_transforms_are_marked(engine):
    functions = engine.namespace()
    assert all(is_stateful(functions[name]) for name in ("center", "standardize", "bs", "cr"))
    assert not is_stateful(functions["I"])


def test_a_transform_keeps_its_state_where_it_is_told_to(engine):
    state, center = {}, engine.namespace()["center"]
    with_state(center, state)(VALUES)
    assert list(unwrapped(with_state(center, state)(pd.Series([10.0])))) == [6]


def test_formulaic_wraps_a_spline_as_a_dict_of_columns():
    basis = unwrapped(with_state(TRANSFORMS["bs"], {})(VALUES, df=4))
    expected = formulaic.model_matrix("bs(x, df=4) - 1", pd.DataFrame({"x": VALUES}))
    assert type(basis) is pd.DataFrame
    np.testing.assert_array_equal(basis, expected)


def test_the_result_of_c_is_recognised(engine):
    functions = engine.namespace()
    assert is_coded_factor(functions["C"](VALUES))
    assert not is_coded_factor(with_state(functions["center"], {})(VALUES))


def test_the_parser_keeps_the_written_order_and_drops_the_intercept(engine):
    assert engine.parse("1 + b:a + c + a") == [("b", "a"), ("c",), ("a",)]


def test_formulaics_syntax_tree_has_operators_and_tokens():
    assert quotients("a + b / c") == [("b", "c")]
    assert misreadings("a + b**2", str, has_dot=False)[0].endswith("I(b**2).")


def test_both_engines_put_the_intercept_first_and_a_level_in_brackets(engine):
    data = {"g": pd.Series(["a", "b"], dtype=object)}
    assert list(engine.learn("g", data, {})[0].column_names) == ["Intercept", "g[T.b]"]


def test_formulaic_keeps_a_splines_bounds_in_its_spec():
    terms = EngineTerms(
        Evaluator("formulaic", {}, {}), "bs(_v0_)", {"_v0_": read_column(VALUES, "x")}
    )
    terms.learn()
    assert {1.0, 8.0} <= Contents(terms.learned).numbers


def test_formulaics_warning_of_an_unlisted_level_becomes_an_error():
    evaluator = Evaluator("formulaic", {}, {"_v0_": "x"})
    terms = EngineTerms(evaluator, "C(_v0_, levels=[1, 2])", {"_v0_": read_column(VALUES, "x")})
    with pytest.raises(EteError, match="categories outside of"):
        terms.learn()


def test_a_users_own_patsy_transform_is_marked_too():
    assert is_stateful(patsy.stateful_transform(type("Own", (), {})))


def test_scikit_learns_lasso_needs_only_the_gram_matrix():
    found = scikit_internals.gram_lasso(2 * np.eye(2), np.array([5.0, 0.5]), 6.0, np.zeros(2), 1.0)
    np.testing.assert_allclose(found, [2, 0])


def test_a_lasso_that_needs_the_rows_is_refused(monkeypatch):
    monkeypatch.setattr(scikit_internals, "_needs_no_rows", lambda: False)
    with pytest.raises(EteError, match=r"lasso failed .* version of scikit-learn"):
        ete("Y ~ Z | M ~ X1 + X2", datasets.simulate(300), learner="lasso")


def test_a_fitted_tree_predicts_alone_and_outlives_the_next_fit():
    x, grower = VALUES.to_numpy(np.float32)[:, None], DecisionTreeRegressor()
    tree = grower.fit(x, VALUES).tree_
    grower.fit(x, -VALUES)
    np.testing.assert_array_equal(scikit_internals.tree_means(tree, x), VALUES)


def test_scikit_learns_refusal_of_weights_is_recognised():
    with pytest.raises(TypeError) as caught:
        KNeighborsRegressor().fit([[0]], [0], sample_weight=[1])
    assert scikit_internals.refuses_weights(caught.value)


@pytest.mark.skipif(
    "params" not in inspect.signature(RFECV.fit).parameters, reason="this RFECV takes no weights"
)
def test_scikit_learns_demand_for_routing_is_recognised():
    with pytest.raises(ValueError, match="routing") as caught:
        RFECV(LinearRegression()).fit([[0, 1]] * 9, [0] * 9, sample_weight=[1] * 9)
    assert scikit_internals.asks_for_routing(caught.value)


def test_xgboost_trains_alike_without_asking_for_column_names():
    x, found = VALUES.to_numpy()[:, None], []
    for kind, matrix in ((xgboost.Booster, xgboost.QuantileDMatrix), (_Booster, _Matrix)):
        rows = matrix(x, VALUES.to_numpy(), nthread=1)
        booster = kind({"nthread": 1}, [rows])
        booster.update(rows, 0)
        found.append(booster.inplace_predict(x))
    np.testing.assert_array_equal(*found)
    assert isinstance(xgboost.Booster.feature_names, property)


def test_joblibs_dask_back_end_shows_its_client():
    backend = DaskDistributedBackend(client=Mock())
    with joblib.parallel_config(backend=backend):
        assert parallel._is_dask(parallel.get_active_backend()[0])
    del backend.submit_kwargs
    assert not parallel._is_dask(backend)


def test_joblib_says_when_a_worker_cannot_load_its_task():
    assert "failed to un-serialize" in inspect.getsource(process_executor)


def test_ipykernels_display_hook_holds_a_message():
    assert "self.msg = None" in inspect.getsource(ZMQShellDisplayHook.finish_displayhook)


def test_pandas_names_arrows_dictionaries_and_intervals():
    assert str(pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))).startswith("dictionary")
    assert str(pd.ArrowDtype(pa.month_day_nano_interval())).startswith("month_day")


def test_statsmodels_tables_take_our_cells_and_ask_for_widths():
    header, (label, _) = table = TextTable(["", "b"], [["a", "1"]])
    assert type(label) is TextCell
    assert (header.datatype, label.datatype, label.row[0]) == ("header", 0, label)
    table.get_colwidths = lambda *args, **options: [7, 7]
    assert "a".ljust(7) in table.as_text()


def test_statsmodels_second_summary_keeps_each_tables_settings():
    summary = summary2.Summary()
    summary.add_df(VALUES.to_frame())
    assert {"index", "header", "float_format"} <= set(summary.settings[0])
