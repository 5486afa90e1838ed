"""Generated formulas give the design that each engine builds from the same table."""

import random
import warnings

import formulaic
import numpy as np
import pandas as pd
import patsy
import pytest

from tests.inputs.samples import ENGINES, assert_same_span, for_new, sample_of, study

DATA = study(150).assign(
    **{"net pay": lambda d: d.x.abs() + d.u},
    born=lambda d: pd.Timestamp("1960") + pd.to_timedelta(d.index * 97, unit="D"),
    grade=lambda d: pd.Categorical.from_codes(d.index % 3, ["low", "mid", "top"], ordered=True),
)
RATES = np.array([0.0, 0.5, 0.1, 0.9, 0.3])
CODES = {"a": 1.0, "b": 4.0, "c": 2.0}
KNOTS = [1.0, 2.0]
W = np.random.default_rng(1).normal(size=(150, 2))
x = k = "hidden by the columns"


def half(values):
    return values / 2


NUMBERS = ["x", "w", "u", "age", "k"]
OF_A_NUMBER = [
    *["{}", "{}", "center({})", "standardize({})", "np.abs({})", "half({})", "I({} ** 2)"],
    *["I({} / 1_000)", "I({} > 1)", "np.maximum({}, 1)", "bs({}, df=4)", "cr({}, df=3)"],
    *["I(center({}) ** 2)", "np.where({} > 1, u, w)", "C({} > 1.5)", "center(np.exp({} / 50))"],
]
OTHERS = [
    *["g", "h", "flag", "grade", "C(k)", "C(g, Treatment('b'))", "C(k, Sum)", "C(g, Helmert)"],
    *["C(grade, Poly)", "C(k, levels=[4, 3, 2, 1])", "I(g == 'a')", "I(a & b)", "I(k % 2)"],
    *[
        "I(grade >= 'mid')",
        "I(grade.cat.codes)",
        "I(born.dt.year)",
        "C(born.dt.quarter)",
        "RATES[k]",
    ],
    *["g.map(CODES)", "g.str.upper()", "k.isin([1, 3])", "C(k.astype(str))", "C(age // 30)"],
    *["Q('net pay')", "bs(u, knots=KNOTS)", "pd.cut(age, [0, 40, 65, 99])"],
    *["W", "W[:, 1]", "np.exp(W)", "center(W)", "np.column_stack([x * w, u * w])"],
]
OWN = {
    "formulaic": [
        *["`net pay`", "center(`net pay`)", "{x * u}", "log(u)", "poly(w, 2)", "C(g, contr.sum)"],
        *["scale(u)", "u.map(lambda x: x * x)"],
    ],
    "patsy": ["age > 50", "k // 2", "te(cr(x, df=3), cr(w, df=3))", "cc(u, df=3)"],
}


def random_factor(rng, engine):
    if rng.random() < 0.5:
        return rng.choice(OF_A_NUMBER).format(rng.choice(NUMBERS))
    return rng.choice(OTHERS + OWN[engine])


def random_formula(rng, engine):
    a, b, c = (random_factor(rng, engine) for _ in range(3))
    shapes = ["{a}", "{a} + {b}", "{a}:{b}", "{a} * {b}", "{a} + {b} + {a}:{b}", "({a} + {b}):{c}"]
    shapes += ["{a} / {b}", "{a} * {b} - {a}", "{a}+{b}\n  + {c}", "{a} + {b} - {b}"]
    shapes += ["({a} + {b} + {c}) ** 2"]
    shapes += ["{a} %in% {b}"] * (engine == "formulaic")
    return " + ".join([rng.choice(shapes).format(a=a, b=b, c=c), random_factor(rng, engine)])


def engine_design(formula, engine):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if engine == "patsy":
            return np.asarray(patsy.dmatrix(formula.replace("\n", " "), DATA))
        return np.asarray(formulaic.model_matrix(formula, DATA), dtype=float)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("seed", range(6))
def test_generated_formulas_span_the_engines_design(engine, seed):
    rng = random.Random(seed)
    for number in range(50):
        formula = random_formula(rng, engine)
        print(formula)  # shown on a failure
        sample, expected = sample_of(formula, DATA, engine=engine), engine_design(formula, engine)
        matrix = sample.covariates.matrix
        assert_same_span(matrix, expected)
        assert matrix.shape[1] < expected.shape[1]
        if number % 5 == 0 and "W" not in formula:
            np.testing.assert_allclose(for_new(sample, DATA.iloc[[7]]), matrix[[7]], atol=1e-9)
