"""What `etereg.inputs` relies on in other libraries beyond their documented interface.

After an upgrade, a failure here names the assumption that no longer holds.
"""

import formulaic
import numpy as np
import pandas as pd
import patsy
import pytest
from formulaic.transforms import TRANSFORMS

from etereg import EteError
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


def test_formulaics_warning_of_an_unlisted_level_becomes_an_error():
    evaluator = Evaluator("formulaic", {}, {"_v0_": "x"})
    terms = EngineTerms(evaluator, "C(_v0_, levels=[1, 2])", {"_v0_": read_column(VALUES, "x")})
    with pytest.raises(EteError, match="categories outside of"):
        terms.learn()


def test_a_users_own_patsy_transform_is_marked_too():
    assert is_stateful(patsy.stateful_transform(type("Own", (), {})))
