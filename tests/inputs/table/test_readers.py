"""What file readers, databases and lazy frames hand over."""

import io
import pickle

import dask.dataframe as dd
import duckdb
import narwhals as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from etereg import ETE, EteError, ete
from etereg.inputs.column_lookup import find_column
from tests.helpers import FORMULA, assert_same, assert_warned
from tests.inputs.samples import assert_columns, for_new, sample_of, study

LAZY = {
    "polars": lambda d: pl.from_pandas(d).lazy(),
    "duckdb": lambda d: duckdb.connect().from_df(d),
    "dask": lambda d: dd.from_pandas(d, npartitions=2, sort=False),
    "narwhals": lambda d: nw.from_native(pl.from_pandas(d).lazy()),
}


@pytest.fixture
def d():
    return study()


def test_the_sheets_of_a_workbook(d):
    file = io.BytesIO()
    with pd.ExcelWriter(file) as book:
        d[:150].to_excel(book, sheet_name="first", index=False)
        d[150:].to_excel(book, sheet_name="second", index=False)
    sheets = pd.read_excel(file, sheet_name=None)
    with pytest.raises(EteError, match=r"'first', 'second'.*pandas.concat"):
        sample_of("x", sheets)
    assert_columns(sample_of("x", pd.concat(sheets, ignore_index=True)), d.x)


def test_tables_in_a_mapping_may_share_a_name_that_is_not_in_doubt(d):
    tables = {"before": d[["Z", "x", "u"]], "after": d[["Z", "Y", "M"]].assign(u=d.w)}
    sample = sample_of("x + before.u", tables)
    assert_columns(sample, d.x, d.u)
    with pytest.raises(EteError, match=r"several tables.*'u'"):
        find_column(sample_of("x", tables), "u", "cost")


@pytest.mark.parametrize("storage", [float, object, "Float64", "category"])
def test_the_zeros_of_a_sas_transport_file(d, tmp_path, storage):
    d = d[["Y", "Z", "M", "a", "b"]]
    pyreadstat.write_xport(d, str(tmp_path / "d.xpt"), file_format_version=5)
    read = pd.read_sas(tmp_path / "d.xpt").astype(dict.fromkeys("ZMab", storage))
    before = read.copy()
    sample = sample_of("I(a == 0)", read, subset="b == 0")
    assert_columns(sample, d.a[d.b == 0] == 0)
    assert sample.treatment.values.tolist() == d.Z[d.b == 0].tolist()
    pd.testing.assert_frame_equal(read, before)


def test_a_number_whose_missing_code_has_a_label(d, tmp_path):
    d = d[["Y", "Z", "M", "k"]].assign(k=d.k.mask(d.index < 5, 9), age=d.age // 3)
    labels = {"k": {9: "refused"}, "age": {99: "refused"}}
    sav, dta = str(tmp_path / "d.sav"), tmp_path / "d.dta"
    pyreadstat.write_sav(d, sav, variable_value_labels=labels, missing_ranges={"k": [9]})
    d.to_stata(dta, value_labels=labels)
    for read, name in ((pd.read_spss(sav), "k"), (pd.read_stata(dta), "age")):
        assert_warned(sample_of(name, read).warnings, "numbers-as-categories", repr(name))
        assert not sample_of(f"C({name})", read).warnings
        assert sample_of(name, read.astype({name: float})).covariates.names == [name]
    own = d.assign(age=d.age.astype("category"), k=pd.qcut(d.Y, 4, labels=range(4)))
    assert not sample_of("age + k", own).warnings


@pytest.mark.parametrize("name", [None, "person"])
def test_a_stored_index_is_no_covariate(d, tmp_path, name):
    d = d[["Y", "Z", "M", "x"]].sample(frac=1, random_state=0).rename_axis(name)
    d.to_parquet(tmp_path / "d.parquet")
    table = pq.read_table(tmp_path / "d.parquet")
    assert_columns(sample_of(".", table), d.x)
    assert_columns(ETE(*d[["Y", "Z", "M"]].to_numpy().T, pa.table(d[["x"]]))._sample, d.x)
    if name:
        assert_columns(sample_of(". + person", table), d.x, d.index)
        assert sample_of("x", table, cluster=table.select([name])).design.clusters.max() == 299
    else:
        assert_columns(sample_of(".", pl.scan_parquet(tmp_path / "d.parquet")), d.x)


def test_a_masked_structured_array(d):
    d = d[["Y", "Z", "M", "k", "g"]].astype({"k": "Int64"})
    d.loc[:2, "Y"], d.loc[5, "k"], d.loc[7, "g"] = np.nan, pd.NA, None
    text = io.StringIO(d.to_csv(index=False))
    read = np.genfromtxt(text, delimiter=",", names=True, dtype=None, usemask=True, encoding=None)
    sample, kept = sample_of("k + g", read), d.dropna()
    assert sample.rows.missing == {"Y": 3, "k": 1, "g": 1}
    assert_columns(sample, kept.k, kept.g == "b", kept.g == "c")


def test_masked_dates_stay_dates(d):
    days = np.ma.array(pd.date_range("2020", periods=300).as_unit("ns"), mask=d.index < 4)  # noqa: F841
    assert_columns(sample_of("days.dt.dayofyear", d), np.arange(5, 301))


@pytest.mark.parametrize(
    "labels",
    [
        ["<=20", "21-30", ">30"],
        ["<18.5", "18.5-25", "25.1-30", "≥30"],
        ["0", "1", "2", "3+"],
        ["[0,5)", "[5,10)", "[10,20]"],
        ["< $10,000", "$10,000 to $50,000", "> $50,000"],
        ["<65", "65+", "unknown"],
        ["0%", "1-49%", ">=50%"],
    ],
)
def test_ranges_are_labels(d, labels):
    sample = sample_of("band", d.assign(band=np.resize(labels, 300)))
    assert (len(sample.covariates.names), sample.warnings) == (len(labels) - 1, ())


@pytest.mark.parametrize("values", [["<0.5", "0.7", "1.2"], [*map(str, range(60, 90)), "90+"]])
def test_a_measurement_with_a_limit_is_still_refused(d, values):
    with pytest.raises(EteError, match="looks numeric"):
        sample_of("level", d.assign(level=np.resize(values, 300)))


@pytest.mark.parametrize(
    "convert",
    [
        lambda relation: relation,
        lambda relation: pa.table(relation),
        lambda relation: pa.table(relation).to_pandas(),
        lambda relation: pa.table(relation).to_pandas(types_mapper=pd.ArrowDtype),
    ],
)
def test_a_databases_interval_is_a_length_of_time(d, convert):
    relation = LAZY["duckdb"](d).select(
        "Z, M, x, a, to_months(k::int) as months, "
        "if(age = 20, null, to_days(age::int) + to_hours(6 * k)) as followed"
    )
    sample = sample_of("risk(followed, a, '50 days') ~ Z | M ~ x", convert(relation))
    np.testing.assert_allclose(sample.outcome.event.time, (d.age + d.k / 4)[d.age != 20])
    with pytest.raises(EteError, match=r"'months'.*intervals.*date_diff"):
        sample_of("risk(months, a, '50 days') ~ Z | M ~ x", convert(relation))


@pytest.mark.parametrize("wrap", [LAZY["dask"], nw.from_native, lambda d: nw.from_native(d).lazy()])
def test_a_wrapped_frame_keeps_its_index(d, wrap):
    d = d.sample(frac=0.9, random_state=0).rename_axis("person")
    sample = sample_of("x", wrap(d), weights=d.u[::-1], subset="person >= 10")
    kept = d[d.index >= 10]
    assert sample.rows.index.equals(kept.index)
    np.testing.assert_allclose(sample.weights, kept.u / kept.u.mean())
    assert sample.covariates.transform(wrap(d), [])[1].equals(d.index)


@pytest.mark.parametrize("wrap", [LAZY["dask"], nw.from_native])
def test_a_wrapped_series_is_aligned_by_label(d, wrap):
    other = wrap(d[::-1])
    sample = sample_of("other['w']", d, weights=other["u"])
    np.testing.assert_allclose(sample.weights, d.u / d.u.mean())
    assert_columns(sample, d.w)


@pytest.mark.parametrize("kind", LAZY)
def test_a_lazy_table_wherever_a_column_is_named(d, kind):
    table = LAZY[kind](d)
    sample = sample_of("x + g", table, weights="u", blocks=["k"], subset="age > 30")
    kept = d[d.age > 30]
    assert_columns(sample, kept.x, kept.g == "b", kept.g == "c")
    assert len(for_new(sample, table)) == len(d)
    np.testing.assert_array_equal(find_column(sample, "w", "cost").values, kept.w)
    with pytest.raises(EteError, match=r"no column 'flagg'.*'flag'"):
        find_column(sample, "flagg", "cost")
    with pytest.raises(EteError, match=r"'w'.*cost=.*lazy"):
        find_column(pickle.loads(pickle.dumps(sample)), "w", "cost")


@pytest.mark.parametrize("kind", LAZY)
def test_lazy_tables_as_arguments(df, res, kind):
    lazy, arrays = LAZY[kind], df[["Y", "Z", "M"]].to_numpy().T
    assert_same(ETE(*arrays, lazy(df[["X1", "X2", "X3"]])).fit(), res)
    assert_same(ete(FORMULA, lazy(df), nuisances=lazy(res.nuisances)), res)
    assert_same(ete(FORMULA, lazy(df.assign(part=res.nuisances["fold"])), folds="part"), res)


def test_a_relation_is_not_matched_by_position(df, res):
    relation = LAZY["duckdb"](df.assign(w=1.0))
    with pytest.raises(EteError, match=r"DuckDB.*one relation"):
        sample_of("X1", relation, weights=relation["w"])
    with pytest.raises(EteError, match=r"DuckDB.*one relation"):
        sample_of("X1 + relation['X2']", relation)
    with pytest.raises(EteError, match="Pass the column's name"):
        res.targeting(cost=relation["w"])


def test_a_lazy_table_whose_rows_have_moved_is_refused(d, tmp_path):
    d.to_parquet(tmp_path / "d.parquet")
    sample = sample_of("x", duckdb.connect().read_parquet(str(tmp_path / "d.parquet")))
    d[::-1].to_parquet(tmp_path / "d.parquet")
    with pytest.raises(EteError, match="another order"):
        find_column(sample, "w", "cost")
