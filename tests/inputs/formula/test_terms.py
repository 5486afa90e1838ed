"""A term means what the user wrote: its names, its types, and the gaps that it makes."""

import datetime
import io
import math  # noqa: F401
import pickle
from decimal import Decimal

import cloudpickle
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from etereg import EteError
from etereg.exceptions import unknown_option
from etereg.memory_limit import completion_bytes, design_bytes, vector_bytes
from tests.helpers import assert_warned
from tests.inputs.samples import (
    ENGINES,
    assert_columns,
    assert_same_span,
    for_new,
    sample_of,
    study,
)


@pytest.fixture
def d():
    return study()


@pytest.fixture(params=ENGINES)
def engine(request):
    return request.param


def test_a_matrix_in_a_call_keeps_its_columns(d, engine):
    d.loc[3, "w"] = np.nan
    frame, beta = d[["x", "w"]], np.array([1.0, -2.0])  # noqa: F841
    array, polars = frame.to_numpy(), pl.from_pandas(frame)  # noqa: F841
    rest = d.drop(3)
    for name in ("frame", "array", "polars", "d[['x', 'w']]"):
        assert_columns(sample_of(name, d, engine=engine), rest.x, rest.w)
        assert_columns(sample_of(f"np.exp({name})", d, engine=engine), *np.exp([rest.x, rest.w]))
        assert_columns(sample_of(f"I({name} @ beta)", d, engine=engine), rest.x - 2 * rest.w)
    sample = sample_of("center(frame) + frame.max(axis=1)", d, engine=engine)
    np.testing.assert_allclose(for_new(sample, rest.head(2)), sample.covariates.matrix[:2])


def test_a_matrix_in_c_gives_a_factor_for_each_column(d, engine):
    K = d[["a", "k"]].to_numpy()  # noqa: F841
    assert_columns(sample_of("C(K)", d, engine=engine), d.a, d.k == 2, d.k == 3, d.k == 4)
    with pytest.raises(EteError, match="takes one column"):
        sample_of("C(np.c_[a, k])", d, engine=engine)


def test_levels_may_be_none_or_a_list(d, engine):
    assert_columns(sample_of("C(g, levels=None)", d, engine=engine), d.g == "b", d.g == "c")
    with pytest.raises(EteError, match=r"levels=.*'g'.*\b3\b"):
        sample_of("C(g, levels=3)", d, engine=engine)


def test_ranges_in_words_are_no_dates(d):
    d["g"] = d.g.map({"a": "18 thru 29", "b": "30 thru 44", "c": "45 thru 64"})
    assert sample_of("g", d).covariates.names == ["g[30 thru 44]", "g[45 thru 64]"]
    for day in ("{}JAN21", "{} March 2021", "{}-Okt-2021"):
        with pytest.raises(EteError, match="holds dates"):
            sample_of("day", d.assign(day=d.k.map(day.format)))


@pytest.mark.parametrize("texts", ["0 1,000", "0 1.000", "0 2,000", "0 1 1,000"])
def test_a_response_with_thousands_in_text_is_no_indicator(d, texts):
    with pytest.raises(EteError, match=r"'Y' looks numeric.*thousands="):
        sample_of("x", d.assign(Y=np.resize(texts.split(), len(d))))


def test_a_mark_of_thousands_keeps_doses_apart_and_a_decimal_one_does_not(d):
    d["Z"], d["M"] = np.resize(["none", "1", "1,000"], len(d)), np.where(d.a, "1,000", "0,000")
    sample = sample_of("x", d, control="none", treated="1,000")
    assert [sample.arms[arm] for arm in sample.contrasts] == ["1,000"]
    assert len(sample.arms) == 3
    np.testing.assert_array_equal(sample.pvs[0].values, d.a)


@pytest.mark.parametrize("name", ["k", "x", "flag"])
def test_blank_cells_among_numbers_are_missing(d, name):
    cells = d[name].astype(object)
    cells[:4] = ["", " ", "\u00a0", None]
    sample = sample_of(name, d.assign(**{name: cells}))
    assert sample.rows.missing == {name: 4}
    assert_columns(sample, d[name][4:])


def test_covariates_of_one_name_from_two_frames_are_told_apart(d):
    other = pd.DataFrame({"x": d.w})  # noqa: F841
    sample = sample_of("x + other.x", d)
    assert sample.covariates.names == ["x", "other.x"]
    with pytest.raises(EteError, match=r"no column 'other\.x'"):
        for_new(sample, d)


def test_a_mapping_may_hold_a_matrix(d):
    data = d[["Y", "Z", "M"]].to_dict("series") | {"x": d[["x", "w"]].to_numpy()}
    for terms in ("x", ".", "I(1 * x)", "x[:, 0] + x[:, 1]"):
        assert_columns(sample_of(terms, data), d.x, d.w)
    assert for_new(sample_of("x", data), {"x": np.array([[1.0, 2.0]])}).tolist() == [[1, 2]]


def test_a_subscript_reads_the_column_and_a_lookup_is_not_aligned(d, engine):
    k, g = 1, "a"  # noqa: F841
    rates, by_level = np.arange(300) ** 2, pd.Series({"a": 1.0, "b": 5.0, "c": 3.0})
    assert_columns(sample_of("rates[k]", d, engine=engine), rates[d.k])
    for term in ("by_level[g]", "by_level.loc[g]", "g.map(by_level)"):
        assert_columns(sample_of(term, d, engine=engine), d.g.map(by_level))


def test_paths_through_the_callers_objects(d):
    held = {"frames": [d.iloc[::-1]], "cut": 0.5}  # noqa: F841
    assert_columns(sample_of("held['frames'][0].x.abs()", d), d.x.abs())
    assert_columns(sample_of("I(x > held['cut'])", d), d.x > 0.5)
    means = d.groupby("g").x.transform("mean")
    assert_columns(sample_of("d.groupby('g').x.transform('mean')", d), means)
    short = d.w.head(100)  # noqa: F841
    with pytest.raises(EteError, match="cannot be aligned"):
        sample_of("I(x + short)", d)


def test_names_that_look_like_aliases_are_left_alone(d, engine):
    def _v0_(values):
        return values**2

    d["g"] = d.g.replace("b", "_v1_")
    sample = sample_of("_v0_(x) + I(g == '_v1_')", d, engine=engine)
    assert_same_span(sample.covariates.matrix, np.c_[d.x**2, d.g == "_v1_"])
    assert any(name.startswith("I(g == '_v1_')") for name in sample.covariates.names)
    d["g"] = d.g.replace({"a": "A", "c": "_v0_"})
    assert "g[T._v0_]:x" in sample_of("g * x", d, engine=engine).covariates.names


@pytest.mark.parametrize(
    ("term", "meant"),
    [
        ("I([x * x for x in x])", lambda d: d.x**2),
        ("x.map(lambda w, p=2: w**p) + w", lambda d: np.c_[d.w, d.x**2]),
        ("np.log(u).abs()", lambda d: np.log(d.u).abs()),
        ("(x > 0).astype(int)", lambda d: d.x > 0),
        ("{x * 1e-3}", lambda d: d.x / 1000),
        ("I(age & 0x0F)", lambda d: d.age & 15),
        ("I(h == '[0,5)')", lambda d: d.h == "[0,5)"),
        ('C(h, Treatment("it\'s 5+"))', lambda d: d.h == "[0,5)"),
        ("np.where(x > 0, 'up', 'down')", lambda d: d.x > 0),
        ("g.astype('string').str.upper()", lambda d: np.c_[d.g == "b", d.g == "c"]),
        ("I(k.astype(str) == '2')", lambda d: d.k == 2),
        ("I(age ** 12)", lambda d: d.age**12.0),
        ("np.log(age ** 12)", lambda d: 12 * np.log(d.age)),
        ("I(k ** -1)", lambda d: 1 / d.k),
        ("I(a ^ b)", lambda d: d.a != d.b),
    ],
)
def test_valid_python_is_computed(d, engine, term, meant):
    sample = sample_of(term, d, engine=engine)
    assert_columns(sample, meant(d))
    np.testing.assert_allclose(for_new(sample, d.iloc[[5]]), sample.covariates.matrix[[5]])


def test_small_integers_do_not_overflow(d):
    assert_columns(sample_of("I(age * age)", d.astype({"age": "int8"})), d.age**2)


LONG = {
    "int64": lambda ids: pd.Series(ids[1:], index=range(1, 300)).reindex(range(300), fill_value=0),
    "nullable": lambda ids: pd.array(ids, dtype="Int64"),
    "arrow": lambda ids: pd.array(ids, dtype="int64[pyarrow]"),
    "objects": lambda ids: pd.Series(ids, dtype=object),
    "decimals": lambda ids: [i and Decimal(i) * 1000 for i in ids],
    "polars": lambda ids: pl.Series(ids),
    "pyarrow": lambda ids: pa.array(ids),
    "list": lambda ids: ids,
}


@pytest.mark.parametrize("case", LONG)
def test_long_ids_are_exact(d, case):
    ids = LONG[case]([None, *(10**17 + d.index[1:] % 30).tolist()])
    data = d.to_dict("series") | {"id": ids}
    sample = sample_of("C(id)", data, cluster="id", subset=d.index > 0)
    assert (sample.design.n_clusters, len(sample.covariates.names)) == (30, 29)
    assert sample_of("x * C(id)", data, subset=d.index > 0).covariates.matrix.shape[1] == 59
    if case != "decimals":
        assert_columns(sample_of("I(id % 2)", data, subset=d.index > 0), d.index[1:] % 2)


def test_categories_keep_the_users_order_inside_a_term(d, engine):
    d["g"] = pd.Categorical(d.g, ["c", "unused", "a", "b"])
    assert_columns(sample_of("g.cat.codes", d, engine=engine), d.g.cat.codes)
    d["g"] = d.g.cat.as_ordered()
    assert_columns(sample_of("I(g > 'unused')", d, engine=engine), d.g != "c")


def test_arrow_dictionaries_of_numbers_are_categories(d):
    table = pa.table(d.astype({"k": "category"}))
    for data in (table, table.to_pandas(types_mapper=pd.ArrowDtype)):
        assert_columns(sample_of("k", data), *(d.k == level for level in (2, 3, 4)))


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d,
        lambda d: d.assign(born=d.born.dt.date),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: pl.from_pandas(d).cast({"born": pl.Date}),
        pa.table,
    ],
)
def test_dates_have_their_accessor(d, convert):
    d["born"] = pd.Timestamp("1950") + pd.to_timedelta(d.index * 50, unit="D")
    sample = sample_of("born.dt.year", convert(d))
    assert_columns(sample, d.born.dt.year)
    assert for_new(sample, {"born": datetime.date(1961, 2, 3)}) == 1961


def test_text_can_be_parsed_inside_a_term(d):
    def dollars(text):
        return text.str.lstrip("$").astype(float)

    d["pay"], d["day"] = d.k.map("${}".format), (1950 + d.k).map("{}-01-02".format)
    sample = sample_of("dollars(pay) + pd.to_datetime(day).dt.year", d)
    assert_columns(sample, d.k, 1950 + d.k)
    assert for_new(sample, {"pay": "$1", "day": "1999-05-06"}).tolist() == [[1, 1999]]


GAPS = {
    "pd.cut(age, [19, 40, 65])": lambda d: d.age > 65,
    "C(pd.cut(age, [19, 40, 65])):w": lambda d: d.age > 65,
    "pd.cut(center(age), [-99, 0, 20])": lambda d: d.age - d.age.mean() > 20,
    "g.map({'a': 'one', 'b': 'two'})": lambda d: d.g == "c",
    "g.map({'a': 1, 'b': 2})": lambda d: d.g == "c",
    "bs(x.where(x > -1), df=4)": lambda d: d.x <= -1,
    "np.log(x.where(x > 0))": lambda d: d.x <= 0,
    "I(k.replace(4, np.nan) > 1)": lambda d: d.k == 4,
    "I(1 != k.replace(4, np.nan))": lambda d: d.k == 4,
    "k.mask(k == 4).between(2, 3)": lambda d: d.k == 4,
    "k.mask(k == 4).isin([1, 2])": lambda d: d.k == 4,
    "a.mask(k == 4).astype(bool)": lambda d: d.k == 4,
    "np.digitize(x.where(x < 1), [-1, 0])": lambda d: d.x >= 1,
    "np.where(np.greater(x.where(x < 1), 0), 'up', 'down')": lambda d: d.x >= 1,
    "I((x.where(a > 0) > 0) != (w.where(a > 0) > 0))": lambda d: d.a == 0,
    "I(flag & (x.where(x < 1) > 0))": lambda d: d.flag & (d.x >= 1),
}


@pytest.mark.parametrize("term", GAPS)
def test_a_gap_that_a_term_makes_is_missing(d, engine, term):
    gaps = GAPS[term](d)
    sample = sample_of(f"u + {term}", d, engine=engine)
    assert (sample.rows.used == ~gaps).all()
    assert list(sample.rows.missing.values()) == [gaps.sum()]
    np.testing.assert_allclose(for_new(sample, d[~gaps]), sample.covariates.matrix)
    with pytest.raises(EteError, match=r"missing in 1 rows|did not see"):
        for_new(sample, d[gaps].head(1))
    with pytest.raises(EteError, match=rf"{gaps.sum()} rows.*missing"):
        sample_of(f"u + {term}", d, engine=engine, missing="raise")
    adjusted = sample_of(f"u + {term}", d, engine=engine, missing="adjust")
    assert adjusted.nobs == len(d)
    np.testing.assert_allclose(
        for_new(adjusted, d[gaps].head(1)), adjusted.covariates.matrix[gaps][:1]
    )


def test_gaps_made_in_a_response_or_the_treatment(d):
    sample = sample_of("Y.where(x < 1) ~ g.map({'a': 0, 'b': 1}) | M ~ w", d)
    assert sample.rows.unassigned == (d.g == "c").sum()
    assert sample.rows.dropped == ((d.g != "c") & (d.x >= 1)).sum()


def test_a_gap_made_inside_a_comparison_in_the_outcome_is_missing(d):
    d.loc[:9, "Y"] = -99
    sample = sample_of("I(Y.replace(-99, np.nan) > 0) ~ Z | M ~ x", d)
    assert sample.rows.dropped == 10
    np.testing.assert_array_equal(sample.outcome.values, d.Y[10:] > 0)


@pytest.mark.parametrize("term", ["I(np.log(x) > 0)", "(x**0.5 > 1).astype(str)"])
def test_a_comparison_does_not_hide_an_undefined_value(d, term):
    with pytest.raises(EteError, match=f"not finite in {(d.x < 0).sum()} of.*domain"):
        sample_of(term, d)


@pytest.mark.parametrize(
    "term",
    [
        "I((x > 0) & (np.log(x) > 0))",
        "np.where(x > 0, np.log(x) > 0, False)",
        "x.mask(x > 1).isin([np.nan]).where(x > 1, False)",
    ],
)
def test_a_gap_that_cannot_matter_costs_no_row(d, term):
    assert_columns(sample_of(term, d), d.x > 1)


@pytest.mark.parametrize(
    "term",
    [
        "dose.isin([0.1, 0.3])",
        "np.isin(dose, odd)",
        "dose.map({0.1: 1, 0.2: 0, 0.3: 1, 0.4: 0})",
        "dose.replace([0.1, 0.3], np.nan).isna()",
        "I((dose.fillna(0) == 0.1) | (dose.abs() == 0.3))",
    ],
)
def test_float32_values_match_the_numbers_that_are_typed(d, term):
    odd = [0.1, 0.3]  # noqa: F841
    d["dose"] = (d.k / 10).astype("float32")
    sample = sample_of(term, d)
    assert_columns(sample, d.k % 2)
    np.testing.assert_array_equal(for_new(sample, d), sample.covariates.matrix)


def test_a_comparison_with_a_missing_value_is_missing(d):
    d.loc[:4, "w"] = np.nan
    assert sample_of("I(x.fillna(0) + (w > 0))", d).rows.missing == {"w": 5}


@pytest.mark.parametrize(
    ("term", "code", "facts"),
    [
        ("u**2", "formula-algebra", ["I(u**2)"]),
        ("u:u", "formula-algebra", ["I(u**2)"]),
        ("w*u*u", "formula-algebra", ["I(u**2)"]),
        ("np.log(u)**3", "formula-algebra", ["I(np.log(u)**3)"]),
        ("(u:w)**2", "formula-algebra", ["I((u * w)**2)"]),
        ("w - u", "formula-algebra", ["I(w - u)"]),
        ("w / u", "formula-algebra", ["I(w / u)"]),
        ("I(g == 'A')", "constant-term", ["I(g == 'A')", "False"]),
        ("I(k == '2')", "constant-term", ["I(k == '2')", "False"]),
    ],
)
def test_what_algebra_discards_gets_a_warning(d, engine, term, code, facts):
    assert_warned(sample_of(f"x + {term}", d, engine=engine).warnings, code, *facts)


@pytest.mark.parametrize("terms", ["(x + w)**2", "x * w - x:w", ". - a", "x - 1", "g / x", "x:w"])
def test_ordinary_algebra_is_silent(d, engine, terms):
    assert not sample_of(terms, d, engine=engine).warnings


@pytest.mark.parametrize(
    ("formula", "spelling"),
    [
        ("Y**2 ~ Z | M ~ x", "I(Y**2)"),
        ("Y^2 ~ Z | M ~ x", "I(Y**2)"),
        ("100:Y ~ Z | M ~ x", "I(100 * Y)"),
        ("Y / 100 ~ Z | M ~ x", "I(Y / 100)"),
        ("-Y ~ Z | M ~ x", "I(-Y)"),
        ("Y ~ 1 - Z | M ~ x", "I(1 - Z)"),
        ("Y ~ Z | M + 1 ~ x", "I(M + 1)"),
        ("x + 2 * w", "I(2 * w)"),
        ("u**0.5", "I(u**0.5)"),
        ("I(age^2)", "I(age**2)"),
        ("I(x + age^2 / 100)", "age**2"),
        ("factor(k)", "C(x)"),
        ("as.factor(k)", "C(x)"),
        ("sqrt(u)", "np.sqrt"),
        ("math.log(u)", "np.log"),
        ("ifelse(x > 0, 1, 0)", "np.where"),
        ("ns(x, 3)", "cr(x, df=4)"),
        ("I(is.na(x))", "x.isna()"),
        ("I(!flag)", "~"),
        ("I(g %in% ['a'])", "isin"),
        ("I(g.isin(c('a', 'b')))", "square brackets"),
        ("I(flag == TRUE)", "write True"),
        ("I(x > 0 && w > 0)", "(a > 0) & (b > 0)"),
        ("I(x > 0 and w > 0)", "(a > 0) & (b > 0)"),
        ("d$x", "data['x']"),
        ("x + (1 | g)", "cluster="),
        ("i.g", "C(g)"),
        ("x##w", "a * b"),
        ("strata(g)", "blocks="),
        ("I(x.mean())", "one value per row"),
        ("C(g, levels=['a', 'b'])", "leaves out: 'c'"),
    ],
)
def test_other_habits_get_the_spelling(d, engine, formula, spelling):
    with pytest.raises(EteError) as error:
        sample_of(formula, d, engine=engine)
    assert spelling in str(error.value)


def test_an_intercept_may_stand_beside_the_treatment(d):
    assert sample_of("Y ~ 1 + Z | M ~ x", d).treatment.name == "Z"


@pytest.mark.parametrize(
    ("name", "ours"),
    [("cov_type", "cluster="), ("random_state", "seed="), ("n_folds", "folds="), ("sed", "'seed'")],
)
def test_other_libraries_options(name, ours):
    assert ours in str(unknown_option(name, ["seed", "folds"]))


@pytest.mark.parametrize(
    ("control", "treated"),
    [("0_placebo", "1_drug"), ("2. No", "1. Yes"), ("1_control", "0_treated"), ("0 old", "1 new")],
)
def test_numbered_labels_are_read(d, control, treated):
    labels = np.where(d.Z, treated, control)
    sample = sample_of("x", d.assign(Z=labels, M=labels[::-1]))
    assert (sample.treatment.values == d.Z).all()
    assert (sample.pvs[0].values == d.Z[::-1]).all()


@pytest.mark.parametrize("labels", [("drug", "placebo"), ("0_drug", "1_placebo"), ("A", "B")])
def test_no_level_is_guessed_to_be_treated(d, labels):
    with pytest.raises(EteError, match="treated=,") as error:
        sample_of("x", d.assign(Z=np.where(d.Z, *labels)))
    assert "treated='" not in str(error.value)
    assert (f"control={labels[1]!r}" in str(error.value)) == ("placebo" in labels[1])


@pytest.mark.parametrize(
    "levels", [["1_UM", "2_IU", "3_UK"], ["1st", "2nd", "3rd"], ["1", "2a", "2b"]]
)
def test_labels_that_start_with_a_digit_are_a_factor(d, levels):
    coded = d.assign(g=d.g.map(dict(zip("abc", levels, strict=True))))
    assert_columns(sample_of("g", coded), d.g == "b", d.g == "c")


def test_one_label_in_several_forms(d, engine):
    d["g"] = d.g.where(d.g != "a", np.where(d.x > 0, "caf\u00e9 ", "cafe\u0301"))
    sample = sample_of("C(g, Treatment('cafe\u0301'))", d, engine=engine)
    assert_columns(sample, d.g == "b", d.g == "c")
    assert_columns(sample_of("I(g == 'caf\u00e9 ')", d, engine=engine), ~d.g.isin(["b", "c"]))


def test_a_partly_labelled_scale_is_not_ranked(d):
    file = io.BytesIO()
    scale = d.assign(Y=10 * (d.index % 11), k=10 * (d.age % 11))
    ends = {0: "worst", 100: "best"}
    scale.to_stata(file, write_index=False, value_labels={"Y": ends, "k": ends})
    read = pd.read_stata(io.BytesIO(file.getvalue()))
    with pytest.raises(EteError, match=r"'worst', 'best'.*convert_categoricals=False"):
        sample_of("x", read)
    sample = sample_of("k", read.assign(Y=d.Y))
    assert_warned(sample.warnings, "partly-labelled", "convert_categoricals")
    assert not sample_of("C(k)", read.assign(Y=d.Y)).warnings


def test_a_lazy_frame_is_computed_once_and_only_where_used(d):
    calls = []

    def count(values):
        calls.append(len(values))
        return values

    lazy = pl.from_pandas(d).lazy()
    lazy = lazy.with_columns(
        pl.col("x").map_batches(count, return_dtype=pl.Float64), bad=pl.col("g").cast(pl.Int64)
    )
    sample = sample_of(". - bad - h", lazy, subset=pl.col("age") > 40, weights="u")
    assert (sample.nobs, calls) == ((d.age > 40).sum(), [len(d)])
    assert len(for_new(sample, lazy.head(3))) == 3
    with pytest.raises(EteError, match="cannot be computed"):
        sample_of("bad", lazy)


def test_a_pickle_keeps_what_the_terms_learned(d, engine):
    knots = [1.0, 2.0]
    terms = "I(center(x) ** 2) + bs(u, knots=knots) + bs(w, knots=np.quantile(w, [0.5]))"
    sample = sample_of(terms, d, engine=engine)
    knots.clear()
    again = pickle.loads(cloudpickle.dumps(sample))
    np.testing.assert_allclose(for_new(again, d.head(1)), sample.covariates.matrix[:1])


def test_a_large_factor_stays_one_column_if_dummies_would_not_fit():
    d = study(6000).assign(site=lambda d: d.index % 500)
    sample = sample_of("Y ~ Z | u ~ C(site) + x", d, given_score=True, max_memory="20MB")
    assert sample.covariates.is_absorbing
    assert sample.given_columns == (1,)
    assert_columns(sample, d.x, d.u, d.site)
    np.testing.assert_array_equal(for_new(sample, d.tail(2)), sample.covariates.matrix[-2:])
    assert not sample_of("C(site) + x", d).covariates.is_absorbing
    with pytest.raises(EteError, match="above the limit"):
        sample_of("C(site) * x", d, max_memory="20MB")


def test_the_size_of_a_spline_is_known_beforehand(d, engine):
    many = 900  # noqa: F841
    with pytest.raises(EteError, match="makes 900"):
        sample_of("bs(x, df=many)", d, engine=engine, max_memory="1MB")


def test_factors_give_their_levels_and_columns(d):
    covariates = sample_of("C(k) + g * x + pd.cut(age, [0, 50, 99])", d).covariates
    k, g, band = covariates.factors
    assert (k.name, k.levels, k.columns) == ("k", [1, 2, 3, 4], [0, 1, 2])
    assert (g.codes == d.g.map({"a": 0, "b": 1, "c": 2})).all()
    assert [covariates.names[j] for j in g.main_columns] == ["g[T.b]", "g[T.c]"]
    assert len(g.columns) == 4
    assert (covariates.matrix[:, band.columns[0]] == (d.age > 50)).all()


@pytest.mark.parametrize("term", ["I(u / u.max())", "I(age - age.min())", "I(k > k.median())"])
def test_new_rows_that_move_a_summary_are_refused(d, term):
    """Alone and after the fitted rows they get the same values, but not on the fitted scale."""
    new = pd.concat([d] * 4).assign(u=lambda d: 2 * d.u, age=lambda d: d.age - 10, k=4)
    with pytest.raises(EteError, match=r"other rows.*center\(\)"):
        for_new(sample_of(term, d), new)


def test_a_filled_variable_predicts_for_rows_that_have_it(d):
    d.loc[:20, "u"] = np.nan
    found = for_new(sample_of("u.fillna(u.mean())", d), d.tail(3))
    np.testing.assert_array_equal(found[:, 0], d.u.tail(3))


def test_a_result_that_is_sorted_by_group_returns_to_its_rows(d):
    sample = sample_of("u.groupby(g).apply(lambda v: v - v.mean())", d)
    assert_columns(sample, d.u - d.groupby("g").u.transform("mean"))


def test_a_slice_may_have_a_step(d, engine):
    W = d[["x", "w", "u"]].to_numpy()  # noqa: F841
    assert_columns(sample_of("W[:, ::2]", d, engine=engine), d.x, d.u)


def test_a_suggested_power_can_be_pasted(d):
    d["net pay"] = d.u
    assert_warned(sample_of("`net pay`**2", d).warnings, "formula-algebra", "I(Q('net pay')**2)")
    (power,) = sample_of("u**(1/2)", d).warnings  # and none for the division
    assert_warned([power], "formula-algebra", "I(u**(1 / 2))")


@pytest.mark.parametrize(
    ("outcome", "missing"), [("Y", "adjust"), ("risk(age, a, 50)", "drop")], ids=["gaps", "event"]
)
def test_completion_counts_towards_the_memory_limit(d, outcome, missing):
    plain = design_bytes(len(d), 1) + vector_bytes(len(d))
    whole, formula = plain + completion_bytes(len(d)), f"{outcome} ~ Z | M ~ x"
    assert sample_of("x", d, max_memory=plain).nobs == len(d)
    assert sample_of(formula, d, missing=missing, max_memory=whole).nobs == len(d)
    with pytest.raises(EteError, match="above the limit"):
        sample_of(formula, d, missing=missing, max_memory=whole - 1)


@pytest.mark.parametrize(
    ("formula", "facts"),
    [
        ("I(flag + (x > 0))", ["1 * a + 1 * b"]),
        ("I((a > 0) + (b > 0)) ~ Z | M ~ x", ["1 * a + 1 * b"]),
        ("Y ~ Z | I(~M) ~ x", [-1, -2]),
        ("I((flag + (x > 0) + (w > 0)) / 3)", ["1 * a + 1 * b"]),
        ("I(flag + (x > 0) + w)", ["1 * a + 1 * b"]),
        ("I(Y * ~M) ~ Z | M ~ x", [-1, -2]),
        ("np.where(~a & ~b, x, 0)", [-1, -2]),
        ("I(flag + (x > 0) > 0) + I(x + np.random.normal(size=300))", []),
        ("I(1 * flag + (x > 0)) + I(~flag) + I(a & ~b)", []),
    ],
)
def test_logic_that_r_computes_differently_warns(d, formula, facts):
    raised = sample_of(formula, d).warnings
    if facts:
        assert_warned(raised, "logic-as-arithmetic", *facts)
    else:
        assert not raised
