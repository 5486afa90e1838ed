"""The formula: its four parts, both engines, and names from the data or the caller's scope."""

import random

import numpy as np
import pandas as pd
import pytest

from etereg import ETE, EteError, ete
from etereg.inputs.formula.split_parts import Parts, split_formula
from tests.helpers import FORMULA, assert_same

ENGINES = ["formulaic", "patsy"]


def random_part(rng, depth=0):
    """Text in which every ``|`` and ``~`` is inside brackets, quotes or backticks."""
    junk = "".join(rng.choices("|~()[]{} ab", k=rng.randint(0, 5)))
    atoms = ["x", "a.b", f"`{junk}'\"\\`", f"'{junk}\\'`\"'", f'"{junk}\\\\"']
    if depth < 3:
        left, right = rng.choice(["()", "[]", "{}"])
        inner = rng.choice([" | ", "~", " + "]).join(random_part(rng, depth + 1) for _ in range(2))
        atoms += [f"f{left}{inner}{right}"] * 2
    return " + ".join(rng.choices(atoms, k=rng.randint(1, 2)))


@pytest.mark.parametrize("seed", range(5))
def test_the_splitter_returns_the_parts_it_was_given(seed):
    rng = random.Random(seed)
    for _ in range(40):
        parts = [random_part(rng) for _ in range(4)]
        gap = rng.choice(["", " ", "\n  "])
        formula = "{0}{gap}~{gap}{1}{gap}|{2}~{gap}{3}".format(*parts, gap=gap)
        assert split_formula(formula) == Parts(*parts)
        with pytest.raises(EteError, match="separators"):
            split_formula(formula + rng.choice("|~") + "x")


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Y ~ Z + X1", "needs the separators"),
        ("Y ~ Z | M", "needs the separators"),
        ("Y | Z ~ M ~ X1", "needs the separators"),
        ("Y ~ | M ~ X1", "has no treatment"),
        ("Y ~ Z | M ~ ", "has no covariates"),
        ("Y ~ Z | M ~ (X1 + X2", r"lacks a closing \)"),
        ("Y ~ Z | M ~ X1)", "unmatched"),
        ("Y ~ Z | M ~ `X1", "lacks a closing `"),
        ("Y ~ Z | M ~ X1 + ", "Cannot evaluate 'X1 \\+'"),
        ("Y ~ Z | M ~ X1 X2", "Cannot evaluate"),
        ("Y ~ Z + X1 | M ~ X2", r"treatment.*one variable.*'Z \+ X1'"),
        ("Y - X1 ~ Z | M ~ X2", r"outcome.*one variable.*I\(\)"),
        ("Y ~ Z | M:X1 ~ X2", "several joined by"),
        (". ~ Z | M ~ X1", r"'\.'.*covariates"),
        ("Y ~ Z | M ~ x1", "no column 'x1'.*Did you mean 'X1'"),
        ("Y ~ Z | M ~ np.log(X11)", "no column 'X11'.*Did you mean 'X1'"),
        ("Y ~ Z | M ~ X1 + id", "no column 'id'"),
        ("Y ~ Z | M ~ lgo(X1)", r"calls lgo\(\)"),
        ("Y ~ Z | Z ~ X1", r"'Z'.*both"),
        (None, "must be a string"),
    ],
)
def test_a_malformed_formula_names_its_fault(df, engine, formula, message):
    with pytest.raises(EteError, match=message):
        ete(formula, df, engine=engine)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "formula",
    [
        "Y ~ Z | M ~ .",
        "Y~Z|M~X1+X2+X3-1",
        "Y ~ Z | M ~\n  (X1 + X2)\n  + X3",
        "Y ~ C(Z) | C(M) ~ center(X1) + standardize(X2) + Q('X3')",
        "np.log(np.exp(Y)) ~ I(~(Z == 0)) | I((M == 1) | (M > 5)) ~ I(2 * X1) + X2 + `X3`",
        "Y ~ Z | M ~ X1 * X2 - X1:X2 + X3.add(1)",
    ],
)
def test_equivalent_formulas_give_the_same_fit(df, res, engine, formula):
    assert_same(ete(formula, df, engine=engine), res)


@pytest.mark.parametrize("engine", ENGINES)
def test_terms_equal_a_design_built_by_hand(df, engine):
    df["g"] = np.where(df["X3"] > 0, "a|b", "c~d")
    x = df["X2"]
    by_hand = df.assign(a=df.X3 > 0, ax=(df.X3 > 0) * df.X1, x2=x**2, x3=x**3)
    expected = ete("Y ~ Z | M ~ X1 + a + ax + X2 + x2 + x3", by_hand)
    formula = "Y ~ Z | M ~ X1 * C(g, Treatment('c~d')) + bs(X2, df=3)"
    assert_same(ete(formula, df, engine=engine), expected)


def test_a_lambda_keeps_its_own_names(df, res):
    assert_same(ete("Y ~ Z | M ~ X1 + X2 + X3.map(lambda v: v + 1)", df), res)


def test_the_dot_leaves_out_the_columns_that_options_use(df):
    df = df.assign(w=1 + df.X1.abs(), id=df.index // 2, keep=df.X1 < 2, p=0.4 + 0.2 * (df.X1 > 0))
    df["f"], df["junk"] = df["id"] % 4, "text"
    options = {
        "weights": "w",
        "cluster": df["id"],
        "subset": "keep",
        "propensity": "p",
        "folds": "f",
    }
    assert_same(ete("Y ~ Z | M ~ . - junk", df, **options), ete(FORMULA, df, **options))


@pytest.mark.parametrize("engine", ENGINES)
def test_names_come_from_the_callers_scope(df, res, engine):
    y, z, m = df["Y"], df["Z"].to_numpy(), list(df["M"])  # noqa: F841
    x, shift, C = df[["X1", "X2", "X3"]].to_numpy(), 3.0, 0.5  # noqa: F841

    def half(values):
        return values / 2

    for formula, data in [
        ("y ~ z | m ~ x", None),
        ("y ~ C(z) | m ~ x[:, 0] + half(x[:, 1]) + I(x[:, 2] + shift)", None),
        ("df.Y ~ df['Z'] | df.M ~ df[['X1', 'X2']] + half(df.X3)", None),
        ("Y ~ z | M ~ x", df),
    ]:
        assert_same(ete(formula, data, engine=engine), res)
        assert_same(ETE.from_formula(formula, data, engine=engine).fit(), res)
    with pytest.raises(EteError, match=r"'nothing' is not defined.*data="):
        ete("y ~ z | m ~ nothing")


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "names",
    [
        (
            "`weekly pay`",
            "`got offer`",
            "`took up`",
            "`wait for I in days (net)`",
            "`a|b~c`",
            "`2019`",
        ),
        ("pay.y4", "arm.1", "m.", "x.1", "x.1.abs", "x"),
        ("résultat", "治疗", "участие", "उम्र", "âge", "µ"),
        ("score", "class", "lambda", "C", "I", "np"),
        ("Q", "_v1_", "_v0_", "Intercept", "log", "True"),
    ],
)
def test_any_column_name_works(df, res, engine, names):
    frame = df.set_axis([name.strip("`") for name in names], axis=1)
    y, z, m, a, b, c = names
    for covariates in (
        ".",
        f"{a} + I(2 * {b}) + np.add({c}, 1)" if c != "np" else f"{a} + I(2 * {b}) + {c}",
    ):
        found = ete(f"{y} ~ C({z}) | {m} ~ {covariates}", frame, engine=engine)
        assert_same(found, res)
        assert y.strip("`") in found.summary().as_text()
        assert np.allclose(found.predict(frame.head(3)), res.predict(df.head(3)))


def test_the_model_class_takes_arrays(df, res):
    x = df[["X1", "X2", "X3"]]
    model = ETE(df["Y"].to_numpy(), df["Z"].tolist(), df["M"].to_numpy(), x.to_numpy(), score="s0")
    assert_same(model.fit(score="s1"), res)
    assert_same(model.fit(), res.refit(score="s0"))
    index = pd.Index([f"p{i}" for i in df.index])
    named = df.set_axis(index).rename(columns={"Y": "pay`s"})
    found = ETE(named["pay`s"], named["Z"], named["M"], x.set_axis(index).iloc[::-1]).fit()
    assert_same(found, res)
    assert found.scores.index.equals(index)
    assert found.model.endog_names == "pay`s"
    with pytest.raises(EteError, match=r"weights=.*from_formula"):
        model.fit(weights="X1")
    with pytest.raises(EteError, match="Did you mean 'folds'"):
        model.fit(fold=3)


@pytest.mark.parametrize(
    ("outcome", "message"),
    [([[1, 2], [3]], r"'Y'.*length"), (1.0, r"'Y'.*per row")],
)
def test_the_model_class_refuses_what_is_no_array(df, outcome, message):
    with pytest.raises(EteError, match=message):
        ETE(outcome, df["Z"], df["M"], df[["X1"]])


def test_responses_of_one_name_are_completed_apart(df):
    df["Y"], df["M"] = df.Y.mask(df.index % 20 == 0), df.M.mask(df.index % 25 == 0)
    w1, w2 = df.M.to_frame("score"), df.Y.to_frame("score")  # noqa: F841
    found = ete("w2.score ~ Z | w1.score ~ X1 + X2 + X3", df, missing="adjust")
    assert_same(found, ete(FORMULA, df, missing="adjust"))
    assert {"completed[w1.score]", "completed[w2.score]"} <= set(found.nuisances)
