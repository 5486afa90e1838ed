"""Data frames as researchers have them give the same result as the clean frame."""

import re
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from etereg import EteError, MissingDataWarning, ete
from tests.helpers import FORMULA, assert_same, warns, weak_scores_allowed

WITH_FACTOR = FORMULA + " + g + flag"


@pytest.fixture
def clean(df):
    rng = np.random.default_rng(0)
    df = df.astype("float32").astype(float)  # so that single precision loses nothing
    return df.assign(g=rng.choice([*"abc"], len(df)), flag=rng.integers(2, size=len(df)))


def spell(values, ones, zeros):
    rng = np.random.default_rng(0)
    return np.where(values == 1, rng.choice(ones, len(values)), rng.choice(zeros, len(values)))


SAME = {
    "polars": lambda d: pl.from_pandas(d),
    "polars lazy": lambda d: pl.from_pandas(d).lazy(),
    "polars categorical": lambda d: pl.from_pandas(d).cast({"g": pl.Categorical, "Z": pl.Boolean}),
    "polars enum": lambda d: pl.from_pandas(d).cast({"g": pl.Enum([*"cxab"])}),
    "pyarrow": lambda d: pa.table(d),
    "pyarrow dictionary": lambda d: pa.table(d.astype({"g": "category"})),
    "dict of lists": lambda d: d.to_dict("list") | {"unused": 3},
    "dict of arrays": lambda d: {name: d[name].to_numpy() for name in d},
    "record array": lambda d: d.to_records(),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow-backed": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "float32": lambda d: d.astype(dict.fromkeys(["Y", "Z", "M", "X1", "X2"], "float32")),
    "small integers": lambda d: d.astype(dict.fromkeys(["Z", "M", "flag"], "uint8")),
    "boolean": lambda d: d.astype({"Z": bool, "M": "boolean", "flag": bool}),
    "object": lambda d: d.astype(object),
    "decimal": lambda d: d.assign(X1=d["X1"].map(Decimal)),
    "categorical": lambda d: d.astype(dict.fromkeys(["Z", "M", "g", "flag"], "category")),
    "unused categories": lambda d: d.assign(
        g=pd.Categorical(d["g"], [*"zcba"]), Z=pd.Categorical(d["Z"], [2.0, 1.0, 0.0])
    ),
    "sparse": lambda d: d.assign(flag=pd.arrays.SparseArray(d["flag"])),
    "yes and no": lambda d: d.assign(
        Z=spell(d.Z, ["Yes", " yes", "YES "], ["no", "No"]), M=spell(d.M, ["Y", "y"], ["N "])
    ),
    "treated and control": lambda d: d.assign(Z=spell(d.Z, ["Treated ", "TREATED"], ["control"])),
    "true and false as text": lambda d: d.assign(M=spell(d.M, ["TRUE", "true"], ["False"])),
    "digits as text": lambda d: d.assign(Z=spell(d.Z, ["1", "1.0"], [" 0"])),
    "spaces in labels": lambda d: d.assign(g=np.where(d.X1 > 0, d.g + " ", d.g)),
    "spaces in names": lambda d: d.rename(columns={"Y": "\ufeffY", "X1": " X1 "}),
    "junk in unused columns": lambda d: d.assign(a=np.nan, b=pd.Timestamp("2020"), c=np.inf),
    "repeated unused columns": lambda d: pd.concat(
        [d, d[["X1", "X2"]].set_axis([*"aa"], axis=1)], axis=1
    ),
}


@pytest.mark.parametrize("case", SAME)
def test_the_same_result_as_the_clean_frame(clean, case):
    data, expected = SAME[case](clean), ete(WITH_FACTOR, clean)
    before = data.copy(deep=True) if isinstance(data, pd.DataFrame) else None
    found = ete(WITH_FACTOR, data)
    assert_same(found, expected, rtol=1e-9)
    if before is not None:
        pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("case", SAME)
def test_predict_takes_the_same_forms(clean, case):
    res = ete(WITH_FACTOR, clean)
    middle = clean[res.scores.between(0.3, 0.8)].reset_index(drop=True)
    np.testing.assert_allclose(res.predict(SAME[case](middle)), res.predict(middle))


INDEXES = {
    "shuffled": lambda n: pd.Index(np.random.default_rng(0).permutation(n)),
    "duplicated": lambda n: pd.Index(np.arange(n) // 3),
    "string": lambda n: pd.Index([f"id{i}" for i in range(n)]),
    "multi-level": lambda n: pd.MultiIndex.from_arrays([np.arange(n) // 8, np.arange(n) % 8]),
}


@pytest.mark.parametrize("case", INDEXES)
def test_per_row_results_come_back_on_the_index(df, case):
    df.loc[[3, 50], "X1"] = np.nan
    df["w"] = 1 + df["X2"].abs()
    frame = df.set_axis(INDEXES[case](len(df)))
    weights = frame["w"] if case == "duplicated" else frame["w"].iloc[::-1]
    res = ete(FORMULA, frame, weights=weights)
    assert_same(res, ete(FORMULA, df.dropna(), weights="w"))
    for rows in (res.scores, res.influence, res.nuisances, res.predict(), res.groups().membership):
        assert rows.index.equals(frame.dropna().index)
    assert_same(ete(FORMULA, frame, weights="w", folds=res.nuisances["fold"]), res)


@pytest.mark.parametrize("option", ["weights", "cluster", "subset", "propensity", "folds"])
def test_an_option_that_cannot_be_aligned_is_refused(df, option):
    values = pd.Series(1, index=df.index)
    with pytest.raises(EteError, match=f"{option} cannot be aligned"):
        ete(FORMULA, df, **{option: values.set_axis(df.index + 1)})
    with pytest.raises(EteError, match=f"{option} has 799 values"):
        ete(FORMULA, df, **{option: values.to_numpy()[1:]})
    with pytest.raises(EteError, match=f"{option} cannot be aligned"):
        ete(FORMULA, df.set_axis(df.index // 2), **{option: values})


def test_the_summary_states_each_coding(df):
    df["Y"] = (df["Y"] > 5).astype(int)
    words = df.assign(Y=spell(df.Y, [" Yes"], ["NO"]), Z=spell(df.Z, ["A"], ["B"]), M=df.M == 1)
    res = ete(FORMULA, words, treated="a")
    assert_same(res, ete(FORMULA, df))
    for coding in ("1 = 'Yes', 0 = 'NO'", "treated = 'A', control = 'B'", "1 = True, 0 = False"):
        assert coding in res.summary().as_text()
    assert_same(ete(FORMULA, df.assign(Z=2 - df.Z), treated=1), res)


def test_clean_numbers_as_text_are_converted_with_a_warning(df, res):
    with warns("numbers-as-text", "'X1'"):
        assert_same(ete(FORMULA, df.assign(X1=df["X1"].map(repr))), res)


def test_an_ordered_pv_is_scored_by_rank_with_a_warning(df):
    ranks = df["M"] + (df["X1"] > 0)
    ordered = pd.Categorical.from_codes(ranks, ["low", "mid", "high"], ordered=True)
    with warns("ordered-scores", "0 = 'low'", "1 = 'mid'", "2 = 'high'"):
        assert_same(ete(FORMULA, df.assign(M=ordered)), ete(FORMULA, df.assign(M=ranks)))


@pytest.mark.parametrize("convert", [lambda d: d, pd.DataFrame.convert_dtypes, pl.from_pandas])
def test_missing_values_are_dropped_together_and_counted(clean, convert):
    clean = clean.assign(w=1 + clean.X1.abs(), id=clean.index // 2 * 1.0, p=0.5)
    options = {"weights": "w", "cluster": "id", "propensity": "p"}
    holes = clean.copy()
    for row, name in enumerate(["Y", "Z", "M", "X1", "g", "w", "id", "p"]):
        holes.loc[[row, 20], name] = np.nan
    holes.loc[30, "g"] = "  "
    res = ete(WITH_FACTOR, convert(holes.reindex(range(803))), **options)
    assert_same(res, ete(WITH_FACTOR, clean.drop([*range(8), 20, 30]), **options))
    facts = dict(res.summary().tables[0].data)
    assert "8 with missing values (Y: 1, M: 1, X1: 1, g: 2, id: 1, w: 1" in facts["Rows dropped"]
    with pytest.raises(EteError, match=r"10 rows.*missing.*Y: 2"):
        ete(WITH_FACTOR, convert(holes), missing="raise", **options)


def test_heavy_loss_warns_but_empty_rows_do_not(df, res):
    assert_same(ete(FORMULA, df.reindex(range(2000))), res)
    with warns("heavy-loss", "200 rows", "25%", "X1: 200", category=MissingDataWarning):
        ete(FORMULA, df.assign(X1=df["X1"].mask(df.index % 4 == 0)))


@pytest.mark.parametrize("treatment", ["Z", "I(arm == 'b')"])
def test_loss_that_differs_by_arm_warns(df, treatment):
    df["arm"] = np.where(df["Z"], "b", "a")
    df.loc[df.index[df["Z"] == 1][:30], "Y"] = np.nan
    rates = re.compile(r"\b7\.\d%.*treated.*\b0\.0%")
    with warns("unequal-loss", rates, category=MissingDataWarning):
        ete(f"Y ~ {treatment} | M ~ X1 + X2 + X3", df)


def test_a_formula_that_fills_missing_values_drops_nothing(df):
    df.loc[:19, "X3"] = np.nan
    res = ete("Y ~ Z | M ~ X1 + X2 + X3.fillna(0) + X3.isna()", df)
    assert_same(res, ete(FORMULA + " + gone", df.assign(X3=df.X3.fillna(0), gone=df.X3.isna())))


def test_subset_applies_before_any_check_or_transform(df):
    keep = df["X1"] > -1
    dirty = df.assign(Z=df["Z"].where(keep, 2), X2=df["X2"].where(keep, np.inf))
    formula = "Y ~ Z | M ~ np.log(X1 + 1) + X2 + bs(X3, df=4)"
    with weak_scores_allowed():
        assert_same(ete(formula, dirty, subset=keep), ete(formula, df[keep]))


def test_long_cluster_ids_stay_distinct(df):
    ids = df.index // 4
    assert_same(
        ete(FORMULA, df, cluster=2**60 + ids), ete(FORMULA, df, cluster=[f"c{i}" for i in ids])
    )


def test_results_do_not_follow_later_edits(clean):
    res = ete(WITH_FACTOR + " + I(X1 ** 2)", clean)
    before = [res.groups().tidy(), res.describe_strata().tidy(), res.nuisances, res.params]
    clean.iloc[:, :6] = 0.0
    for found in (res.params, res.scores, res.nuisances):
        found.iloc[:] = 0
    after = [res.groups().tidy(), res.describe_strata().tidy(), res.nuisances, res.params]
    assert all(a.equals(b) for a, b in zip(before, after, strict=True))


def test_a_series_is_not_aligned_with_an_index_that_the_data_lack(df):
    shuffled = df.sample(frac=1, random_state=0)
    weights, arrays = 1 + shuffled["X1"].abs(), {name: shuffled[name].to_numpy() for name in df}
    for data in (pl.from_pandas(shuffled), arrays):
        for options in ({"weights": weights}, {"folds": weights > 1.5}):
            with pytest.raises(EteError, match=r"index.*own.*to_numpy"):
                ete(FORMULA, data, **options)
        assert_same(
            ete(FORMULA, data, weights=weights.to_numpy()), ete(FORMULA, shuffled, weights=weights)
        )


def test_two_words_for_control_can_be_the_arms(df, res):
    arms = df.assign(Z=np.where(df["Z"], "Placebo", "control"))
    assert_same(ete(FORMULA, arms, treated="placebo"), res)


def test_missing_text_can_be_filled_in_the_formula(clean):
    holes = clean.assign(g=clean["g"].mask(clean["g"] == "c"))
    assert_same(ete(FORMULA + " + C(g.fillna('c')) + flag", holes), ete(WITH_FACTOR, clean))
