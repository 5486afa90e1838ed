"""Options that name a column after the fit."""

import gc
import pickle
import weakref

import numpy as np
import polars as pl
import pyarrow as pa
import pytest

from etereg import EteError, ete
from tests.helpers import FORMULA


@pytest.fixture
def table(df):
    return df.assign(fee=np.linspace(0, 8, len(df)), secret="name of a patient")


def gain(res, cost):
    return res.targeting(cost=cost).curve(0.5, kind="gain")["estimate"][0]


def columns(table):
    return {name: table[name].to_numpy(copy=True) for name in table.columns[:-1]}


@pytest.mark.parametrize("convert", [dict, pl.DataFrame, pa.table])
def test_a_name_reads_any_kind_of_table(table, res, convert):
    found = gain(ete(FORMULA, convert(columns(table))), "fee")
    assert found == pytest.approx(gain(res, table["fee"]))


def test_a_name_follows_the_rows_used(table):
    table = table.sample(frac=1, random_state=0).assign(Y=lambda d: d["Y"].where(d["fee"] > 0.2))
    res = ete(FORMULA, table.copy(), subset=table["X3"] < 1.5)
    assert gain(res, "fee") == gain(res, table["fee"][res.scores.index].to_numpy())


@pytest.mark.parametrize("convert", [lambda table: table, columns])
def test_later_edits_never_change_the_result(table, convert):
    data = convert(table)
    res = ete(FORMULA, data)
    before = gain(res, "fee")
    if isinstance(data, dict):
        data["fee"][:5] = 1000
    else:
        data.loc[:5, "fee"] = 1000
    try:
        after = gain(res, "fee")
    except EteError as error:
        after = before if "edited since the fit" in str(error) else error
    assert after == before
    data["late"] = data["fee"]
    with pytest.raises(EteError, match=r"cost=data\['late'\]"):
        gain(res, "late")


def test_a_pickle_keeps_only_what_was_analysed(table):
    res = ete(FORMULA, table)
    saved = pickle.dumps(res)
    assert b"patient" not in saved
    loaded = pickle.loads(saved)
    assert gain(loaded, "X1") == gain(res, table["X1"])
    assert gain(loaded, table["fee"]) == gain(res, "fee")
    with pytest.raises(EteError, match="saved results leave out"):
        gain(loaded, "fee")


def test_the_table_is_freed_without_waiting_for_the_garbage_collector(df):
    def fit_a_copy():
        table = df.copy()
        ete(FORMULA, table)
        return weakref.ref(table)

    gc.disable()
    try:
        assert fit_a_copy()() is None
    finally:
        gc.enable()
