"""A saved function is bytecode, which only its own Python can run."""

import argparse
import io
import pickle

import numpy as np  # noqa: F401  (the formulas use it)
import pytest
from numpy.testing import assert_allclose

from etereg import EteError, WorkingModel, ete, load
from etereg.base import foreign_code, storage
from tests.helpers import FORMULA

# The bytecode of ``lambda x, y: np.log(x) * y if x > 0 else y`` under each Python.
BYTECODE = {
    "3.11": "97007c0064016b0400000000721d740000000000000000000000a001000000000000000000000000"
    "00000000000000007c00a6010000ab0100000000000000007c017a0500006e017c015300",
    "3.12": "97007c0064016b4400007218740000000000000000006a0300000000000000000000000000000000"
    "00007c00ab010000000000007c017a05000053007c015300",
    "3.13": "9500550053013a940000611800005b00000000000000000052030000000000000000000000000000"
    "000000005500350100000000000055012d050000240055012400",
}


def from_elsewhere(res, monkeypatch, **options):
    file = io.BytesIO()
    with monkeypatch.context() as patch:
        patch.setattr(storage, "this_python", lambda: "3.99")
        res.save(file, **options)
    return load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_score_function_is_needed_only_for_new_people(df, monkeypatch, remove_data):
    half = 0.5
    res = ete(FORMULA, df, score=lambda s1, s0: s1 * (1 - half * s0), repeats=2)
    again = from_elsewhere(res, monkeypatch, remove_data=remove_data)
    for found in (again, pickle.loads(pickle.dumps(again))):
        assert found.summary().as_text() == res.summary().as_text()
        assert_allclose(found.groups().bse, res.groups().bse, rtol=1e-5)
        with pytest.raises(EteError, match=r"<lambda>.*Python 3\.99"):
            found.predict(df)


def test_a_function_in_the_formula_is_needed_only_for_new_people(df, monkeypatch):
    def squash(x):
        return x / (1 + abs(x))

    res = ete("Y ~ Z | M ~ squash(X1) + X2 + X3", df)
    again = from_elsewhere(res, monkeypatch)
    assert again.summary().as_text() == res.summary().as_text()
    with pytest.raises(EteError, match=r"squash.*Python 3\.99"):
        again.predict(df)


def test_a_working_models_coefficients_open_without_its_function(df, monkeypatch):
    res = ete(FORMULA, df, model=WorkingModel(eta=lambda t, b: b[0] + b[1] * t, start=[0, 1]))
    again = from_elsewhere(res, monkeypatch)
    assert again.tidy().equals(res.tidy())
    assert "Python 3.99" in " ".join(again.summary().as_text().split())
    assert again.groups().params.equals(res.groups().params)
    with pytest.raises(EteError, match="Python 3"):
        again.curve()


def test_a_library_function_runs_under_any_python(df, monkeypatch):
    res = ete("Y ~ Z | M ~ np.tanh(X1) + bs(X2, df=4) + X3", df)
    assert_allclose(from_elsewhere(res, monkeypatch).predict(df[:9]), res.predict(df[:9]))


def test_a_file_that_names_no_python_is_judged_by_its_bytecode():
    for version, text in BYTECODE.items():
        is_ours = version == foreign_code.this_python()
        assert foreign_code._is_native(bytes.fromhex(text)) == is_ours
    functions = [f for f in vars(argparse.ArgumentParser).values() if hasattr(f, "__code__")]
    assert all(foreign_code._is_native(f.__code__.co_code) for f in functions)
