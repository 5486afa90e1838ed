"""A score computed by hand from its printed equation is that of ``predict``."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

from etereg import EteError, ete
from tests.helpers import allowed, plain_trial, warns, without_rows


@pytest.fixture(scope="module")
def data():
    frame = plain_trial(3000)
    rng = np.random.default_rng(1)
    return frame.assign(
        age=60 + 10 * frame["x1"],
        site=rng.choice(list("abc"), len(frame)),
        visits=rng.poisson(np.exp(0.5 * frame["x1"])),
        dose=10 + 15 * frame["took"],
        t=rng.exponential(np.exp(-frame["x1"])),
        dead=1 * (frame.index % 9 > 0),
    )


def by_hand(equation, people):
    """With nothing but the printed names and numbers."""

    def column(name):
        variable, _, level = name.rstrip("]").partition("[")
        if name == "Intercept":
            return np.ones(len(people))
        if ":" in name:
            return np.prod([column(part) for part in name.split(":")], axis=0)
        if level == "missing":
            return people[variable].isna()
        if level:
            return people[variable].astype(str) == level
        values = eval(name, {"np": np, "I": lambda x: x}, people)
        return values.fillna(equation.get("if_missing", {}).get(name, np.nan))

    x = np.column_stack([column(name) for name in equation.index]).astype(float)
    arms = {arm: x @ equation[arm] for arm in ("treated", "control") if arm in equation}
    return eval(equation.index.name.removeprefix("score = "), {"expit": expit, "exp": np.exp}, arms)


def assert_gives_the_score(res, people):
    with allowed("extrapolation"):
        scores = res.predict(people)["score"]
    assert abs(by_hand(res.score_equation(), people) - scores).max() < 0.02 * scores.std()


@pytest.mark.parametrize(
    ("middle", "options", "columns"),
    [
        ("took", {}, ["treated"]),
        ("took", {"score": "never-takers"}, ["treated"]),
        ("y", {"score": "s1/s0", "estimator": "aipw"}, ["treated", "control"]),
        ("event", {"score": "pooled", "repeats": 2}, ["treated", "control"]),
        ("y", {"score": "s0"}, ["control"]),
        ("dose", {}, ["treated"]),
        ("rmst(t, dead, 2)", {"score": "s0"}, ["control"]),
        ("y", {"learner": "lasso", "folds": 5}, ["treated"]),
        ("visits", {"learner": {"pv": sm.families.Poisson()}, "folds": 3}, ["treated"]),
    ],
)
def test_each_kind_of_score(data, middle, options, columns):
    res = ete(f"y ~ z | {middle} ~ age * x2 + I(x2 ** 2) + site", data, **options)
    assert res.score_equation().columns.tolist() == columns
    assert_gives_the_score(res, data[:300])


def test_it_is_the_arms_own_regression_in_the_users_units(data):
    equation = ete("y ~ z | took ~ age + x2", data).score_equation()
    treated = data.query("z == 1")
    plain = sm.Logit(treated["took"], sm.add_constant(treated[["age", "x2"]])).fit(disp=0)
    assert_allclose(equation["treated"] / plain.bse.to_numpy(), plain.params / plain.bse, atol=0.05)


def test_gaps_and_pooled_levels(data):
    untidy = data.assign(age=data["age"].mask(data.index % 8 == 0))
    untidy.loc[[1, 2], "site"] = ["d", "e"]
    with allowed("lone-levels"):
        res = ete("y ~ z | y ~ age + x2 + site", untidy, missing="adjust")
    assert res.score_equation().loc["age", "if_missing"] == pytest.approx(
        untidy["age"].median(), 1e-3
    )
    assert_gives_the_score(res, untidy[:300])


def test_an_absorbed_factor_gets_a_row_for_each_level():
    data = plain_trial(30_000)
    data = data.assign(site="s" + (data.index % 600).astype(str))
    with allowed("many-levels"):
        res = ete("y ~ z | y ~ x1 + site", data, propensity="randomised", max_memory="100MB")
    assert res._fit.sample.covariates.is_absorbing
    assert_gives_the_score(res, data[:100])


def test_results_without_rows(data):
    formula = "y ~ z | took ~ age + np.exp(x2) + site"
    sharded = ete(formula, dd.from_pandas(data, 2), shards=2)
    for res in (without_rows(ete(formula, data)), sharded, without_rows(sharded)):
        assert_gives_the_score(res, data[:100])
    with allowed("pooled-levels"):
        rare = ete(formula, data.assign(site=data["site"].mask(data.index < 15, "d")))
    with pytest.raises(EteError, match="rare levels"):
        without_rows(rare).score_equation()


@pytest.mark.parametrize("term", ["scale(age)", "bs(age, df=4)", "I(age - age.mean())"])
def test_a_term_that_learned_from_the_table_is_named(data, term):
    with warns("learned-term", term):
        ete(f"y ~ z | took ~ {term} + C(site) + x2", data).score_equation()


def test_it_says_where_no_equation_gives_the_folds_mean(data):
    noise = pd.DataFrame(np.random.default_rng(0).lognormal(size=(200, 8))).add_prefix("n")
    with allowed("weak-score"):
        res = ete(
            f"y ~ z | took ~ x1 + {' + '.join(noise)}", data[:200].join(noise), propensity=0.5
        )
    with warns("rough-equation"):
        res.score_equation()


def test_scores_without_an_equation(data):
    from sklearn.neighbors import KNeighborsRegressor

    formula = "y ~ z | y ~ x1 + x2"
    refused = {
        "given score": ete("y ~ z | x1 ~ x2", data, score="given"),
        "nuisances=": ete(formula, data, nuisances=ete(formula, data).nuisances),
        "no coefficients": ete(formula, data, learner={"pv": KNeighborsRegressor(30)}, folds=2),
    }
    for cause, res in refused.items():
        with pytest.raises(EteError, match=cause):
            res.score_equation()
