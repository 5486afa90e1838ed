"""Queries against `DataFrame.query`, and dates in queries and terms."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from etereg import EteError
from etereg.inputs.formula.aliases import Names
from etereg.inputs.formula.evaluate import Evaluator
from etereg.inputs.subset_query import Query
from etereg.inputs.table.column_types import read_column
from etereg.inputs.table.read_table import Table
from tests.helpers import assert_warned
from tests.inputs.samples import ENGINES, assert_columns, for_new, sample_of, study

pytestmark = pytest.mark.filterwarnings("error::FutureWarning")

START, CUT = datetime.date(2019, 12, 29), datetime.date(2020, 1, 2)
STORAGE = {
    "dates": lambda d: d,
    "datetime64": lambda d: d.assign(day=pd.to_datetime(d.day)),
    "zoned": lambda d: d.assign(day=pd.to_datetime(d.day).dt.tz_localize("Asia/Tokyo")),
    "arrow-backed": lambda d: d.astype({"day": "date32[pyarrow]"}),
    "polars": pl.from_pandas,
    "pyarrow": pa.table,
}


@pytest.fixture
def d():
    """``t`` counts the days from START, so that CUT is 4."""
    d = study().assign(t=np.arange(300) % 8)
    return d.assign(day=[START + datetime.timedelta(t) for t in d.t])


def selected(sample):
    return sample.rows.used.tolist()


@pytest.mark.parametrize(
    "query",
    [
        "sqrt(u) > 1.2 and arctan2(x, w) < 1",
        "floor(u) == 1 | log1p(u) > 1.2",
        "x < inf and x > 0",
        "index % 3 == 0",
        "wave > 1 and x > 0",
        "wave == @wave or wave in [0]",
        "`wave`.isin([1, 2]) and g != 'a'",
        "stamp >= @pd.Timestamp('2020-01-01')",
        "20191230 < stamp <= 20200103",
        "stamp.dt.year == 2020",
        "stamp.dt.date != @CUT",
        "iso >= '2020-01-02' or iso < '2020'",
        "@everyone or age > 50",
        "g > 'a'",
        "raw != b'a' and raw in [b'a', b'b']",
    ],
)
def test_a_query_selects_what_pandas_selects(d, query):
    wave, everyone = 2, False  # noqa: F841
    d = d.assign(stamp=pd.to_datetime(d.day), iso=d.day.map(str), raw=d.g.map(str.encode))
    d.index = pd.Index(d.index % 5, name="wave")
    assert selected(sample_of("x", d, subset=query)) == d.eval(query, engine="python").tolist()


OPERANDS = {
    ("x", "gaps", "x + w", "abs(x)", "-w", "x * u", "`dose (mg)`"): (
        "0",
        "0.5",
        "-1",
        "w",
        "@half",
    ),
    ("k", "age % 4", "age // 20", "k ** 2", "g.str.len()"): ("1", "2", "4.0", "a + 1"),
    ("g", "label", "grade", "g.str.lower()"): ("'a'", '"b"', "@last"),
    ("day",): ("@CUT", "@START"),
    ("stamp",): ("'2020-01-02'", "'2020-01-01 12:00'", "@noon", "20200103"),
}
CONDITIONS = [
    *("flag", "gaps.isna()", "label.notna()", "x.between(-1, 1)", "0 < x <= u", "1 <= k < 4"),
    *("k in [1, 3]", "k == [2, 4]", "g not in ('a', 'c')", "label != ['b']", "label.isin(@some)"),
    *("grade in @some", "day in [@CUT]", "stamp.dt.year == 2020", "'a' in g"),
]


def in_polars(d):
    return pl.from_pandas(d).cast({"grade": pl.Enum([*"abc"])})


def random_query(rng, depth):
    if depth:
        one, other = (random_query(rng, rng.integers(depth)) for _ in range(2))
        forms = ["{} and {}", "{} or {}", "{} & {}", "{} | {}", "({}) & ({})", "~({}) | {}"]
        return rng.choice([*forms, "not ({} or {})", "{} and not {}"]).format(one, other)
    if rng.random() < 0.4:
        return rng.choice(CONDITIONS)
    left, right = map(rng.choice, list(OPERANDS.items())[rng.integers(len(OPERANDS))])
    signs = ["==", "!=", "<", "<=", ">", ">="]
    if left == "stamp" and "'" in right:  # pandas finds no date equal to text
        signs = signs[2:]
    return f"{left} {rng.choice(signs)} {right}"


@pytest.mark.parametrize(
    ("seed", "store"),
    [(0, pd.DataFrame), (1, pd.DataFrame.convert_dtypes), (2, in_polars)],
)
def test_random_queries_select_what_pandas_selects(d, seed, store):
    scope = {"half": 0.5, "last": "c", "some": ["a", "c"], "CUT": CUT, "START": START}
    scope["noon"] = datetime.datetime(2020, 1, 1, 12)
    d = d.assign(
        gaps=d.w.where(d.k > 1),
        label=d.g.where(d.age > 30),
        grade=pd.Categorical(d.g, [*"abc"], ordered=True),
        stamp=pd.to_datetime(d.day) + pd.to_timedelta(12 * d.b, "h"),
        **{"dose (mg)": d.u - 1},
    )
    rng, table = np.random.default_rng(seed), Table(store(d))
    for _ in range(40):
        text = random_query(rng, depth=3)
        names = Names(table, scope, text)
        query = Query.parse(text, names, Evaluator("formulaic", names.context, names.labels))
        columns = {alias: read_column(names.series(alias), alias) for alias in names.variables}
        expected = d.query(text, engine="python", local_dict=scope).index
        assert np.flatnonzero(query.select(columns, [])).tolist() == expected.tolist(), text


def test_a_query_reads_the_levels_of_an_index(d):
    found = sample_of("x", d.set_index(["g", "k"]), subset="g == 'a' or k > 2")
    assert selected(found) == ((d.g == "a") | (d.k > 2)).tolist()


def test_a_query_takes_python_that_pandas_does_not(d):
    query = "g.map({'a': 1, 'b': 0, 'c': 1}) == 1 and age.apply(lambda v: v - 1 > 40)"
    assert selected(sample_of("x", d, subset=query)) == ((d.g != "b") & (d.age > 41)).tolist()


@pytest.mark.parametrize(
    "query",
    ["k == 1 or 2", "k == 2 | 1", "g == ('a' or 'b')", "g != 'a' and 'b'", "g == 'a' or @other"],
)
def test_a_constant_that_is_compared_with_nothing_is_refused(d, query):
    other = "b"  # noqa: F841
    with pytest.raises(EteError, match=r"stands alone.*x in \[a, b\]"):
        sample_of("x", d, subset=query)


@pytest.mark.parametrize("storage", STORAGE)
def test_dates_in_a_query(d, storage):
    both, texts = [START, CUT], pd.Series(["2019-12-29", "2020-01-02"])  # noqa: F841
    data = STORAGE[storage](d)
    for query, days in {
        "day == @CUT": [4],
        "@CUT != day": [0, 1, 2, 3, 5, 6, 7],
        "@START < day <= @CUT": [1, 2, 3, 4],
        "day in @both": [0, 4],
        "day.isin(@texts)": [0, 4],
        "day == ['2019-12-29', @CUT]": [0, 4],
        "day not in ('2020-01-02',) and day > '2020-01-01'": [5, 6, 7],
        "day.between(@START, right=@CUT, inclusive='neither')": [1, 2, 3],
        "day.apply(lambda one: one not in @both) and t < 6": [1, 2, 3, 5],
        "day - @START > @np.timedelta64(5, 'D')": [6, 7],
        "day == @datetime.datetime(2020, 1, 2)": [4],
        "day - @START in ['1 days', '3 days']": [1, 3],
    }.items():
        sample = sample_of("x", data, subset=query)
        assert (selected(sample), sample.warnings) == (d.t.isin(days).tolist(), ()), query


@pytest.mark.parametrize(("storage", "engine"), list(zip(STORAGE, ENGINES * 3, strict=True)))
def test_dates_in_terms(d, storage, engine):
    terms = (
        "I(day == CUT) + I(datetime.date(2020, 1, 1) <= day) + day.isin([START, '2020-01-03'])"
        " + day.apply(lambda one: one > CUT) + I((day - START).dt.days)"
    )
    data = STORAGE[storage](d)
    sample = sample_of(terms, data, engine=engine)
    assert_columns(sample, d.t == 4, d.t >= 3, d.t.isin([0, 5]), d.t > 4, d.t)
    np.testing.assert_array_equal(for_new(sample, data), sample.covariates.matrix)


def test_dates_as_limits(d):
    last = datetime.date(2021, 1, 1)  # noqa: F841
    terms = (
        "I((day.clip(upper=CUT) - START).dt.days) + pd.cut(day, [START, CUT, last], right=False)"
    )
    assert_columns(sample_of(terms, d), d.t.clip(upper=4), d.t >= 4)


def test_a_missing_date(d):
    d["day"] = d.day.where(d.t > 0, None)
    assert selected(sample_of("x", d, subset="day <= @CUT")) == d.t.between(1, 4).tolist()
    assert selected(sample_of("x", d, subset="day != ''")) == (d.t > 0).tolist()
    assert_columns(sample_of("I(day.fillna(CUT) >= CUT)", d), (d.t == 0) | (d.t >= 4))
    assert_warned(sample_of("x", d, subset="day != @CUT").warnings, "subset-keeps-gaps", "'day'")


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%y", "%d%b%Y", "%b %Y", "%d%b%Y:%H:%M:%S"])
def test_dates_held_as_text_are_not_ordered(d, form):
    d["text"], cut = [day.strftime(form) for day in d.day], CUT.strftime(form)
    for condition in (f"text >= {cut!r}", f"text.between('0', {cut!r})", "text < '2020-01-02'"):
        with pytest.raises(EteError, match=r"by their spelling.*to_datetime"):
            sample_of("x", d, subset=condition)
        with pytest.raises(EteError, match="by their spelling"):
            sample_of(f"I({condition})", d)
    assert sample_of("x", d, subset=f"text == {cut!r}").nobs == (d.text == cut).sum()


@pytest.mark.parametrize(
    "query",
    [
        *("iso > '2020-1-2'", "iso > '20200102'", "day in ['02/01/2020']", "day != 'new year'"),
        *("day != 2020-1-2", "day - @START != 3"),
    ],
)
def test_a_date_that_could_be_misread_is_refused(d, query):
    with pytest.raises(EteError, match="Cannot evaluate"):
        sample_of("x", d.assign(iso=d.day.map(str)), subset=query)
