"""Requests past any sensible size are refused with the limit, and those within it are not."""

import numpy as np
import pytest

from etereg import EteError, WorkingModel, datasets, ete
from etereg.inputs.formula import size_limits
from etereg.inputs.formula.engines import ENGINES
from tests.helpers import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::etereg.EteWarning")

START = "Y ~ Z | M ~ "
NAMES = [f"v{j}" for j in range(40)]
SUM = "(" + " + ".join(NAMES) + ")"


@pytest.fixture(scope="module")
def df():
    values = np.random.default_rng(0).normal(size=(40, 300))
    return datasets.simulate(300).assign(**dict(zip(NAMES, values, strict=True)))


def assert_refused(call, limit):
    with pytest.raises(EteError, match=f"limit of {limit}") as caught:
        call()
    assert len(str(caught.value)) < 400


TOO_LARGE = {
    "brackets": ("(" * 101 + "X1" + ")" * 101, "100"),
    "calls": ("np.abs(" * 5000 + "X1" + ")" * 5000, "100"),
    "length": ("X1 + " * 250_000 + "X2", "1,000,000"),
    "sum": ("X1+" * 50_000 + "X2", "50,000"),
    "product": ("*".join(NAMES), "50,000"),
    "power": (f"{SUM}**8", "50,000"),
    "power of the dot": (".**9", "50,000"),
    "crossed sums": (":".join([SUM] * 6), "50,000"),
    "matrices": ("_a:_b:_c", "50,000"),
    "chain of products": (":".join(["X1"] * 5000), "300"),
    "chain of sums": ("I(" + " + ".join(["X1"] * 302) + ")", "300"),
    "chain of quoted names": ("I(" + " + ".join(["`X1`"] * 20_000) + ")", "300"),
    "chain of signs": ("I(" + "-" * 20_000 + "X1)", "300"),
    "chain of methods": ("X1" + ".abs()" * 1000, "300"),
    "spline": ("bs(X1, df=10**5)", "1,000"),
    "spline by position": ("X2:cr(X1, 10**400)", "1,000"),
    "spline in a call": ("np.abs(bs(X1, df=10**9))", "1,000"),
    "knots": ("bs(X1, knots=np.linspace(-1, 1, 5000))", "1,000"),
    "degree": ("bs(X1, degree=5000)", "50"),
}


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("case", TOO_LARGE)
def test_covariates_past_a_limit(df, engine, case):
    _a, _b, _c = np.random.default_rng(0).normal(size=(3, 300, 50))  # which a formula names
    covariates, limit = TOO_LARGE[case]
    with pytest.raises(EteError, match=f"limit of {limit}") as caught:
        ete(START + covariates, df, engine=engine)
    assert len(str(caught.value)) < 400


@pytest.mark.parametrize(
    ("covariates", "engine", "limit"),
    [
        ("X1**1000000000", "formulaic", "2,000,000"),
        ("(X1 + X2 + X3)**40", "formulaic", "2,000,000"),
        ("poly(X1, 10**6)", "formulaic", "50"),
        ("X1 > 0 * " + "*".join(NAMES), "patsy", "50,000"),
        ("X1 + " * 600 + "X1:X2", "patsy", "about 450"),
    ],
    ids=range(5),
)
def test_limits_of_one_engine(df, covariates, engine, limit):
    assert_refused(lambda: ete(START + covariates, df, engine=engine), limit)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "algebra",
    ["a*b*c*a*b", "(a+b+c+d)**3", "(a+b)/(c+d)", "(a*b*c-a:b-c):(d+e)", "(a+b:c+d)**2*e"],
)
def test_the_terms_are_counted_as_the_engine_expands_them(engine, algebra, monkeypatch):
    count, steps = len(ENGINES[engine].parse(algebra)), ENGINES[engine].steps(algebra)
    monkeypatch.setattr(size_limits, "MOST_TERMS", count + 1)  # with the intercept
    size_limits.check_expansion(steps, engine, algebra)
    monkeypatch.setattr(size_limits, "MOST_TERMS", count - 1)
    assert_refused(lambda: size_limits.check_expansion(steps, engine, algebra), count - 1)


@pytest.mark.parametrize(
    "covariates",
    [
        "(" * 100 + "X1" + ")" * 100,
        "I(" + " + ".join(["X1"] * 300) + ")",
        "X1" + ".copy()" * 150,
        "*".join(["X1"] * 60),
        " + ".join(["X1"] * 2000),
        "scale(X1, 5000)",
    ],
    ids=range(6),
)
def test_covariates_at_a_limit(df, covariates):
    assert_same(ete(START + covariates, df), ete(START + "X1", df))


def test_a_long_condition_within_the_limit(df):
    frame, long_list = df.assign(k=df.index), str(list(range(-5000, 250)))
    for subset in (" or ".join(f"k == {j}" for j in range(250)), f"k in {long_list}"):
        assert ete(START + "X1", frame, subset=subset).nobs == 250


@pytest.mark.parametrize(
    ("option", "limit"), [("repeats", "10,000"), ("n_boot", "1,000,000"), ("n_jobs", "1,024")]
)
@pytest.mark.parametrize("digits", [7, 5000])
def test_counts_past_a_limit(df, option, limit, digits):
    assert_refused(lambda: ete(START + "X1", df, **{option: 10**digits}), limit)


@pytest.mark.parametrize(
    "subset",
    [
        "(" * 3000 + "X1 > 0" + ")" * 3000,
        "not " * 3000 + "X1 > 0",
        " or ".join(["X1 > 0"] * 3000),
        " & ".join(["(X1 > @low)"] * 3000),
        " < ".join(["X1"] * 3000),
    ],
    ids=range(5),
)
def test_conditions_past_a_limit(df, subset):
    assert_refused(lambda: ete(START + "X1", df, subset=subset), "[13]00")


def test_working_models_past_a_limit(df):
    assert_refused(lambda: WorkingModel(degree=10**6), 50)
    assert_refused(lambda: WorkingModel(knots=10**9), 100)
    assert_refused(lambda: WorkingModel(knots=range(1000)), 100)
    assert_refused(lambda: WorkingModel(eta=np.polyval, start=np.zeros(10**4)), 500)
    formula = "Y ~ Z | " + " + ".join(NAMES[:10]) + " ~ X1"
    assert_refused(lambda: ete(formula, df, score="given", model=WorkingModel(degree=40)), 500)
