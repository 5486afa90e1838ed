"""The sample of a trial as it is designed: gaps, arms, blocks, a given score and a subset."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from etereg import EteError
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


@pytest.fixture
def holes(d):
    for start, name in enumerate(["x", "u", "g", "k", "Y", "M"]):
        d[name] = d[name].mask(d.index % 13 == start)
    return d


@pytest.fixture
def three(d):
    return d.assign(Z=np.array(["usual", "low", "high"])[d.index % 3])


@pytest.mark.parametrize("engine", ENGINES)
def test_adjust_spans_the_design_filled_by_hand(holes, engine):
    terms = "center(x) + I(x ** 2) + np.log(u) + g * w + C(k, Treatment(2))"
    sample = sample_of(terms, holes, missing="adjust", engine=engine)
    g, k = (pd.get_dummies(holes[name], dummy_na=True) for name in "gk")
    numbers = pd.DataFrame({"x": holes.x, "square": holes.x**2, "log": np.log(holes.u)})
    by_hand = np.c_[numbers.fillna(0), numbers.isna(), g, g.mul(holes.w, axis=0), k]
    assert_same_span(sample.covariates.matrix, by_hand)
    np.testing.assert_array_equal(sample.outcome.values, holes.Y)
    np.testing.assert_array_equal(sample.pvs[0].values, holes.M)
    for row in range(5):
        found = for_new(sample, holes.iloc[row].to_dict())
        np.testing.assert_allclose(found, sample.covariates.matrix[[row]])


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "terms", ["k + C(k):w", "C(k, levels=[4, 3, 2, 1])", "center(frame)", "I(x > 0)"]
)
def test_adjust_flags_what_cannot_take_a_level(holes, engine, terms):
    frame = holes[["x", "u"]]  # noqa: F841
    sample = sample_of(terms, holes, missing="adjust", engine=engine)
    flag = sample.covariates.matrix[:, -1]
    assert any((flag == holes[name].isna()).all() for name in "kux")
    np.testing.assert_allclose(for_new(sample, holes), sample.covariates.matrix)


def test_adjust_changes_nothing_without_gaps_and_still_fills_new_rows(d):
    terms = "x + np.log(u) + g"
    sample = sample_of(terms, d, missing="adjust")
    np.testing.assert_array_equal(sample.covariates.matrix, sample_of(terms, d).covariates.matrix)
    notes = []
    found, _ = sample.covariates.transform({"x": None, "u": np.nan, "g": " "}, notes)
    usual = d.g.mode()[0]
    typical = [
        d.x.quantile(0.5, "lower"),
        usual == "b",
        usual == "c",
        np.log(d.u.quantile(0.5, "lower")),
    ]
    np.testing.assert_allclose(found[0], typical)
    assert_warned(notes[:1], "new-gaps", "'x'", "'np.log(u)'", "'g'")


def test_the_flow_of_rows_by_arm(holes):
    holes.loc[200:, "Z"] = np.nan
    holes["wt"], holes["id"] = 1.0 * (holes.index != 50), holes.index.where(holes.index != 60)
    rows = sample_of("x", holes, missing="adjust", weights="wt", cluster="id").rows
    assert (rows.unassigned, rows.dropped, rows.missing) == (100, 1, {"id": 1})
    assert rows.filled_covariates == ("x",)
    for z, flow in enumerate(rows.flow):
        arm = holes[z == holes.Z].drop(50, errors="ignore")  # which is outside the sample
        kept = arm.drop(60, errors="ignore")
        assert (flow.assigned, flow.analysed) == (len(arm), len(kept))
        assert (flow.lost, flow.excluded) == (60 in arm.index, 0)
        assert flow.gaps == kept[["Y", "M", "x"]].isna().sum().to_dict()


def test_the_warning_counts_assigned_rows_and_fits_the_variable(d):
    d.loc[150:, ["Z", "x"]] = np.nan
    assert not sample_of("x", d).warnings
    every_fifth = d.index % 5 == 0
    (loss,) = sample_of("x", d.assign(x=d.x.mask(every_fifth))).warnings
    facts = "30 rows", "20%", "'x'", "missing='adjust'", "filling"
    assert_warned([loss], "heavy-loss", *facts)
    assert "at random" not in str(loss)
    (loss,) = sample_of("x", d.assign(Y=d.Y.mask(every_fifth))).warnings
    assert_warned([loss], "heavy-loss", "'Y'", "missing='adjust'", "at random")
    (loss,) = sample_of("x", d, weights=d.u.mask(every_fifth), missing="adjust").warnings
    assert loss.code == "heavy-loss"
    assert "adjust" not in str(loss)


@pytest.mark.parametrize("missing", ["drop", "raise", "adjust"])
@pytest.mark.parametrize("pv", ["took", "I(took == 'Yes')", "M.where(Z == 1)"])
def test_a_variable_recorded_in_one_arm_loses_no_row(d, missing, pv):
    d["took"] = np.where(d.Z == 0, "   ", np.where(d.M, "Yes", "No "))
    sample = sample_of(f"Y ~ Z | {pv} ~ x", d, missing=missing)
    assert sample.pvs[0].unrecorded_arms == (0,)
    np.testing.assert_array_equal(sample.pvs[0].values, d.M.where(d.Z == 1))
    assert not any(flow.gaps for flow in sample.rows.flow)


def test_gaps_in_the_recorded_arm_follow_the_policy(d):
    d["M"] = d.M.where((d.Z == 1) & (d.index > 20))
    assert sample_of("x", d).rows.dropped == d.Z.head(21).sum()
    with pytest.raises(EteError, match=r"outcome 'M'.*missing.*'control'"):
        sample_of("M ~ Z | M ~ x", d, missing="adjust")
    with pytest.raises(EteError, match=r"'Z'.*value 1.*missing.*M: \d+"):
        sample_of("M ~ Z | M ~ x", d)


def test_the_spelling_offered_for_a_third_answer_works(d):
    d["Tx.comp."] = np.array(["Yes", "No ", "Und"])[d.index % 3]
    with pytest.raises(EteError) as error:
        sample_of("Y ~ Z | Tx.comp. ~ x", d)
    assert (spelling := "I(Q('Tx.comp.') == 'Yes')") in str(error.value)
    assert sample_of(f"Y ~ Z | {spelling} ~ x", d).pvs[0].values.sum() == 100


def test_several_arms(three):
    sample = sample_of("x", three, control="usual")
    assert (sample.arms, sample.contrasts) == (("usual", "high", "low"), (1, 2))
    assert (np.array(sample.arms)[sample.treatment.values.astype(int)] == three.Z).all()
    one = sample_of("x", three, control="usual", treated="low")
    assert (one.nobs, one.contrasts) == (300, (2,))
    assert sample_of("x", three, control="usual", treated=["low", "high"]).contrasts == (2, 1)
    ordered = three.assign(Z=pd.Categorical(three.Z, ["low", "usual", "high"]))
    assert sample_of("x", ordered, control="usual").arms == ("usual", "low", "high")
    doses = three.assign(Z=25.0 * (three.index % 3))
    assert sample_of("x", doses, control=0).arms == ("0", "25", "50")
    letters = three.assign(Z=np.array([*"NFP"])[three.index % 3])
    assert sample_of("x", letters, control="N").arms == ("N", "F", "P")


def test_the_control_alone_says_which_of_two_arms_is_treated(d):
    sample = sample_of("x", d.assign(Z=np.where(d.Z, "A", "B")), control="B")
    assert (sample.treatment.values == d.Z).all()
    assert (sample_of("x", d, control=1).treatment.values == 1 - d.Z).all()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("x", {}, "3 values.*control="),
        ("x", {"treated": "low"}, "3 values.*control="),
        ("x", {"control": "none"}, r"control='none'.*'Z'"),
        ("x", {"control": "low", "treated": "low"}, r"'low'.*both"),
        ("x", {"control": ["low", "high"]}, "takes one value"),
        ("Y ~ age | M ~ x", {"control": 20}, r"'age'.*dose"),
        ("Y ~ u | M ~ x", {}, r"300 values.*dose"),
        ("x + is_low", {"control": "usual"}, r"'is_low'.*copy.*'Z'"),
        ("x", {"control": "usual", "propensity": 0.3}, "each one's propensity"),
        ("x", {"control": "usual", "propensity": {"low": 0.5, "high": 0.5}}, "lacks.*'usual'"),
        ("x", {"control": "low", "propensity": {"low": 0.3, "high": 0.3, "usual": 0.3}}, "to 0.9"),
    ],
)
def test_bad_arms(three, formula, options, message):
    with pytest.raises(EteError, match=message):
        sample_of(formula, three.assign(is_low=three.Z == "low"), **options)


def test_known_propensities_by_arm(three, d):
    p = three["p"] = 0.1 + 0.1 * three.a
    expected = np.array([0.5 + 0 * p, 0.5 - p, p])
    frame = pd.DataFrame({"low": p, "usual": 0.5, "high": 0.5 - p})
    for given in ({"low": "p", "usual": 0.5, "high": (0.5 - p).to_numpy()}, frame.iloc[::-1]):
        sample = sample_of("x", three, control="usual", propensity=given)
        np.testing.assert_allclose(sample.design.propensity, expected)
    for given in ({0: 0.4, 1: 0.6}, {0: 0.4}, pd.Series([0.4, 0.6])):
        np.testing.assert_allclose(
            sample_of("x", d, propensity=given).design.propensity, np.full(300, 0.6)
        )


def test_the_propensity_is_the_blocks_unweighted_share(d):
    frame = d[["g", "a"]]
    for blocks in (["g", "a"], list(d.g + d.a.astype(str)), [d.g, "a"], frame, frame.to_numpy()):
        sample = sample_of("x", d, blocks=blocks, weights="u")
        np.testing.assert_allclose(
            sample.design.propensity, d.groupby(["g", "a"]).Z.transform("mean")
        )
        assert sample.design.blocks.max() == 5


def test_blocks_that_lack_an_arm_are_dropped_and_named(d, three):
    d = d[["Y", "Z", "M", "x", "g"]].copy()
    d.loc[d.index[d.Z == 1][:4], "g"] = "lone"
    sample = sample_of(".", d, blocks="g")
    assert (sample.rows.dropped_blocks, sample.rows.in_dropped_blocks) == (("lone",), 4)
    assert [flow.excluded for flow in sample.rows.flow] == [0, 4]
    assert_warned(sample.warnings, "dropped-blocks", "1 of 4", "'g'")
    assert sample.covariates.names == ["x"]
    several = sample_of("x", three, control="usual", blocks=three.index // 149)
    assert several.rows.dropped_blocks == ("2",)
    assert several.design.propensity.shape == (3, 298)


def test_clusters_and_blocks(d):
    d["school"] = np.repeat(np.arange(60), [2, 5, 8] * 20)
    d["block"] = d.school // 6
    shares = d.groupby("block").Z.transform("mean")
    for cluster in ("school", "block", d.block // 2, "k"):
        found = sample_of("x", d, blocks="block", cluster=cluster)
        np.testing.assert_allclose(found.design.propensity, shares)
    d["Z"] = 1 * (d.school % 3 == 0)
    np.testing.assert_allclose(
        sample_of("x", d, blocks="block", cluster="school").design.propensity, 1 / 3
    )
    with pytest.raises(EteError, match=r"clusters.*blocks="):
        sample_of("x", d, blocks="block", cluster=d.school % 6)
    with pytest.raises(EteError, match=r"No block.*cluster="):
        sample_of("x", d, blocks="school")
    with pytest.raises(EteError, match=r"blocks=.*propensity="):
        sample_of("x", d, blocks="block", propensity=0.5)


@pytest.mark.parametrize("terms", ["x", "u + x", "x * u", "bs(u, df=4)", "copy", "1"])
@pytest.mark.parametrize("score", ["u", "np.log(u)", "answer", "I(age > 50)"])
def test_a_given_score_is_a_column_of_the_matrix(d, terms, score):
    d["copy"], d["answer"] = d.u, np.where(d.a, "yes", "no")
    expected = {"u": d.u, "np.log(u)": np.log(d.u), "answer": d.a, "I(age > 50)": d.age > 50}[score]
    sample = sample_of(f"Y ~ Z | {score} ~ {terms}", d, given_score=True)
    (column,) = sample.given_columns
    matrix = sample.covariates.matrix
    np.testing.assert_array_equal(sample.pvs[0].values, expected)
    assert np.flatnonzero((matrix == matrix[:, [column]]).all(axis=0)).tolist() == [column]
    np.testing.assert_array_equal(
        for_new(sample, d.assign(copy=0).head(3))[:, column], expected[:3]
    )


def test_a_given_score_is_never_filled(holes):
    sample = sample_of("Y ~ Z | u ~ x + u", holes, given_score=True, missing="adjust")
    assert sample.rows.missing == {"u": holes.u.isna().sum()}
    with pytest.raises(EteError, match="'u' of newdata is missing"):
        for_new(sample, holes)
    with pytest.raises(EteError, match="score='given'"):
        sample_of("Y ~ Z | u ~ x + u", holes)
    with pytest.raises(EteError, match=r"score='given'.*outcome 'Y'"):
        sample_of("Y ~ Z | Y ~ x", holes, given_score=True)


@pytest.mark.parametrize(
    "convert", [lambda d: d, pl.from_pandas, pa.table, lambda d: d.to_dict("list")]
)
@pytest.mark.parametrize(
    "query",
    [
        "age >= 65",
        "30 < age <= 70 and not flag",
        "age > 50 & g == 'a' | x < 0",
        "g in ['a', 'b'] and k not in (1,)",
        "g != ['c'] and ~(x > 1)",
        "`net pay` > @age and g.isin(@wanted)",
        "u.notna() and abs(x) < 1",
        "u != 1",
        "g == @wanted or ['b'] == g and x > 0",
        "g != ('a', 'b')",
        "'a' in g or g in 'b'",
        "not u > 1 or `net pay` > 0",
    ],
)
def test_a_query_selects_what_pandas_selects(d, convert, query):
    age, wanted = 0.1, ["a", "c"]  # noqa: F841
    d["net pay"], d["u"] = d.w, d.u.mask(d.index < 9)
    sample = sample_of("x", convert(d), subset=query)
    assert (
        np.flatnonzero(sample.rows.used).tolist() == d.query(query, engine="python").index.tolist()
    )


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("u != 1", ("subset-keeps-gaps", "9 rows", "'u'")),
        ("not u > 1", ("subset-keeps-gaps", "9 rows", "'u'")),
        ("g != 'A'", ("subset-absent-value", "value 'A'")),
        ("g in ['a', 'B']", ("subset-absent-value", "value 'B'")),
        ("~g.isin(['a', 'B'])", ("subset-absent-value", "value 'B'")),
        ("~u.isin([1])", ("subset-keeps-gaps", "9 rows", "'u'")),
        ("flag + (x > 0) == 1", ("logic-as-arithmetic", "1 * a + 1 * b")),
        ("k != '2'", ("subset-absent-value", "value '2'")),
        ("u != 1 and u.notna()", None),
        ("u != 1 or u.isna()", None),
        ("u.isin([np.nan]) or flag", None),
        ("u > 1 or k != 7", None),
    ],
)
def test_a_query_that_may_not_mean_what_it_says_warns(d, query, expected):
    d["u"] = d.u.mask(d.index < 9)
    raised = sample_of("x", d, subset=query).warnings
    if expected:
        assert_warned(raised, *expected)
    else:
        assert not raised


@pytest.mark.parametrize(
    "query", ["dose in [0.1, 0.3]", "dose.isin([0.1, 0.3])", "dose != [0.2, 0.4]"]
)
def test_a_query_finds_float32_values_in_a_list(d, query):
    d["dose"] = (d.k / 10).astype("float32")
    assert (sample_of("x", d, subset=query).rows.used == d.k % 2).all()


def test_a_subset_by_name_expression_or_blank(d):
    d["age > 50"], d["note"] = d.flag, np.where(d.a, "seen", "  ")
    assert sample_of("x", d, subset="age > 50").nobs == d.flag.sum()
    assert sample_of("x", d, subset="note != ''").nobs == d.a.sum()
    assert sample_of("x", d, subset=lambda d: d.age > 40).nobs == (d.age > 40).sum()
    assert_columns(sample_of(".", d[["Y", "Z", "M", "x"]], subset="x > 0"), d.x[d.x > 0])


@pytest.mark.parametrize(
    ("subset", "message"),
    [
        ("agee > 3", "Did you mean 'age'"),
        ("k = 3", "Write =="),
        ("age + 1", "True or False"),
        ("age and flag", "True or False"),
        ("k == 3 AND flag", "lower case"),
        ("u is None", "isna"),
        ("g > 3", "Cannot evaluate 'g > 3'"),
        ("age > @nothing", "@nothing is not defined"),
        ("", r"subset=''.*condition"),
        (pl.col("age") > 3, "not a polars table"),
    ],
)
def test_bad_subsets(d, subset, message):
    with pytest.raises(EteError, match=message):
        sample_of("x", d, subset=subset)


def test_labels_are_checked(d):
    sample = sample_of("I(x**2)", d, labels={"Y": "pay", "w": None, "I(x**2)": "square"})
    assert (sample.labels, sample.warnings) == ({"Y": "pay", "I(x ** 2)": "square"}, ())
    assert_warned(
        sample_of("x", d, labels={"aeg": "age"}).warnings, "unknown-label", "'aeg'", "'age'"
    )
    for labels in (["pay"], {"Y": 3}):
        with pytest.raises(EteError, match="label"):
            sample_of("x", d, labels=labels)


def test_a_covariate_that_the_dot_loses_to_a_subset_is_named(d):
    few = d[["Y", "Z", "M", "x", "age", "flag"]]
    raised = sample_of(".", few, subset=few.age > 40).warnings
    assert_warned(raised, "unclear-dot", "leaves out", "'age'")
    assert not sample_of(". + age", few, subset=few.age > 40).warnings
    assert not sample_of(".", few, subset=few.flag).warnings


@pytest.mark.parametrize(
    ("convert", "weights"), [(pd.DataFrame, lambda d: d.u), (pl.from_pandas, pl.col("u"))]
)
def test_the_dot_leaves_out_a_column_that_a_function_picks(d, convert, weights):
    sample = sample_of(".", convert(d[["Y", "Z", "M", "x", "u"]]), weights=weights)
    assert (sample.covariates.names, sample.warnings) == (["x"], ())


def test_the_dot_warns_where_a_name_and_its_values_disagree(d):
    few = d[["Y", "Z", "M", "x", "age"]]
    for cluster, choice in ((few.age // 2, "leaves out"), (few.age.to_numpy(), "includes")):
        assert_warned(sample_of(".", few, cluster=cluster).warnings, "unclear-dot", choice, "'age'")
        for terms in (". + age", ". - age"):
            assert not sample_of(terms, few, cluster=cluster).warnings
    assert not sample_of(".", few, cluster=few.age[::-1]).warnings
    later = pd.DataFrame({"x": d.w})  # noqa: F841
    assert_warned(
        sample_of("later.x ~ Z | M ~ .", few).warnings, "unclear-dot", "leaves out", "'x'"
    )
    assert not sample_of("d.Y ~ Z | M ~ .", few).warnings


@pytest.mark.parametrize("option", ["cluster", "weights", "subset", "blocks", "propensity"])
def test_a_frame_without_columns_is_no_option(d, option):
    with pytest.raises(EteError, match=rf"{option}.*per row.*DataFrame"):
        sample_of("x", d, **{option: d[[]]})


def test_a_mistyped_arm_is_named(three):
    three.loc[0, "Z"] = "hihg"
    with pytest.raises(EteError, match="'hihg' of 'Z' has only 1 row"):
        sample_of("x", three, control="usual", blocks="k")
    three.loc[:2, "Z"] = "hihg"
    raised = sample_of("x", three, control="usual").warnings
    assert_warned(raised, "tiny-arm", "'hihg'", "'Z'", "3 rows")
