import os
import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit, logit
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import Lasso, LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

from benchmarks.designs import Design
from benchmarks.peers import plain_logistic
from etereg import EteError, ete
from etereg.nuisance.learners import lasso
from etereg.nuisance.learners.choose import ROLES, choose_learners
from etereg.nuisance.learners.ensemble import convex_weights
from etereg.nuisance.learners.interface import TrainingRows
from etereg.nuisance.learners.lasso import LassoPath
from etereg.warnings_and_threads import collected_warnings
from tests.helpers import FORMULA, assert_same, warns

NAMED = ["lasso", "forest", "xgboost", "ensemble"]


class Faulty(RegressorMixin, BaseEstimator):
    def __init__(self, fault):
        self.fault = fault

    def fit(self, x, y):
        if self.fault == "raises":
            raise RuntimeError("boom")
        if self.fault == "warns":
            warnings.warn("did not converge", stacklevel=1)
        if self.fault == "mumbles":
            warnings.warn(" ", RuntimeWarning, stacklevel=1)
        self.mean_ = np.nan if self.fault == "nan" else y.mean()
        return self

    def predict(self, x):
        return np.full(len(x), self.mean_)


class Recording(LinearRegression):
    calls = []  # noqa: RUF012  (shared by all clones)

    def fit(self, x, y, sample_weight=None):
        super().fit(x, y, sample_weight)
        self.calls.append((frozenset(x[:, 0]), self))
        return self


@pytest.fixture
def calls():
    Recording.calls.clear()
    return Recording.calls


@pytest.mark.parametrize("learner", NAMED)
def test_every_learner_takes_clusters_and_weights_and_predicts(learner):
    design = Design(clustered=True, weighted=True)
    frame, new = design.draw(2000, 0), design.draw(200, 1)
    res = ete(FORMULA, frame, learner=learner, folds=3, **design.options)
    assert abs(res.params["effect:score"] - 9.66) < 3 * res.bse["effect:score"]
    truth = design.pv_means(new[["X1", "X2", "X3"]].to_numpy().T)[1]
    inside = (truth > 0.15) & (truth < 0.9)
    assert np.corrcoef(res.predict(new[inside])["score"], truth[inside])[0, 1] > 0.85
    assert_allclose(res.refit(score="s0").scores, res.nuisances["h0"])
    unweighted = ete(FORMULA, frame, learner=learner, folds=3, cluster="id")
    assert not np.allclose(unweighted.nuisances["mu1"], res.nuisances["mu1"])


@pytest.mark.parametrize("learner", ["xgboost", "ensemble"])
def test_flexible_learners_find_what_the_glm_misses(learner):
    frame = Design("nonlinear", "nonlinear").draw(1500, 0)
    fits = [ete(FORMULA, frame, learner=x, folds=3, model="constant") for x in (learner, "glm")]
    flexible, glm = (fit.diagnostics.fit.loc[["h1", "mu1"], "r2"] for fit in fits)
    assert (flexible > glm + 0.15).all()


def test_lasso_handles_more_covariates_than_rows():
    design = Design("continuous", noise=300)
    res = ete(design.formula, design.draw(400, 0), learner="lasso", folds=3, estimator="aipw")
    assert res.diagnostics.fit.loc["mu1", "r2"] > 0.3


@pytest.mark.parametrize("binary", [False, True])
def test_on_paired_halves_the_lasso_does_not_shrink_the_columns_it_keeps(binary):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 40))
    index = x[:, :3].sum(axis=1)
    y = (rng.random(400) < expit(index)).astype(float) if binary else index + rng.normal(0, 3, 400)
    rows = TrainingRows(x, y, None, np.arange(400), binary)
    fitted = lasso.Lasso().fit_pair(rows, rows, rng)[0]
    link = logit if binary else np.asarray
    slopes = link(fitted(np.eye(40))) - link(fitted(np.zeros((1, 40))))
    kept = np.abs(slopes) > 1e-9
    assert kept[:3].all()
    assert not kept.all()
    plain = (sm.Logit if binary else sm.OLS)(y, sm.add_constant(x[:, kept])).fit(disp=0)
    assert_allclose(slopes[:3], plain.params[1:4], rtol=0.05)


@pytest.mark.parametrize("columns", [12, 150])
@pytest.mark.parametrize("binary", [False, True])
def test_the_lasso_path_meets_the_optimality_conditions(binary, columns):
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(500, columns)), rng.uniform(0.5, 2, 500)
    y = rng.random(500) < expit(x[:, 0] - 1) if binary else x[:, 0] + rng.normal(size=500)
    rows = TrainingRows(x, y.astype(float), weights, np.arange(500), binary)

    def solved(rows, fold_sizes=None):
        path = LassoPath(rows, fold_sizes)
        path.solve(0.1, 1e-3)
        return path, path.solve(0.03, 1e-3)

    def residuals(coefs):
        index = coefs[0] + x @ coefs[1:]
        return y - (expit(index) if binary else index)

    path, coefs = solved(rows, [100, 250, 150])
    pull, active = weights * residuals(coefs) / weights.sum(), coefs[1:] != 0
    assert 0 < active.sum() < columns
    assert_allclose((pull @ x)[active], 0.03 * np.sign(coefs[1:][active]), atol=1e-3)
    assert np.abs(pull @ x)[~active].max() < 0.031
    assert abs(pull.sum()) < 1e-4
    fold = np.repeat([0, 1, 2], [100, 250, 150])
    each = [residuals(solved(rows.take(fold != k))[1]) for k in range(3)]
    assert_allclose(path.held_out_error(), weights @ np.choose(fold, each) ** 2, rtol=1e-3)


def test_the_linear_lasso_equals_scikit_learns():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(300, 8)) + rng.normal(size=(300, 1))
    y = 0.4 * x[:, 0] - 0.3 * x[:, 1] + rng.normal(0, 0.8, 300)
    found = LassoPath(TrainingRows(x, y, None, np.arange(300), False)).solve(0.04, 0.01)
    expected = Lasso(0.04, tol=1e-10).fit(x, y)
    assert_allclose(found, [expected.intercept_, *expected.coef_], atol=1e-3)


def completed_rows(n, seed):
    """A 0/1 variable that is seen with a chance of 0.4, and completed by inverse weighting."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 3))
    truth = expit(1.5 * x[:, 0] - 0.5)
    seen, guess = rng.random(n) < 0.4, 0.4
    y = guess + seen * ((rng.random(n) < truth) - guess) / 0.4
    return TrainingRows(x, y, rng.uniform(0.5, 2, n), np.arange(n), True), truth


def named(learner):
    return choose_learners(learner, dict.fromkeys(ROLES, (True,)), ["a", "b", "c"])["pv"][0]


@pytest.mark.parametrize("learner", ["glm", *NAMED, sm.families.Binomial()])
def test_a_completed_indicator_is_fitted_within_its_bounds(learner):
    (rows, _), (new, truth) = completed_rows(3000, 0), completed_rows(500, 1)
    assert named(learner).check(rows.y, True) is None
    found = named(learner).fit(rows, np.random.default_rng(0))(new.x)
    assert 0 <= found.min() < found.max() <= 1
    assert np.mean((found - truth) ** 2) < (0.35 if learner == "forest" else 0.1) * truth.var()
    # In a few rows, the mean itself may fall outside [0, 1].
    for seed in range(8):
        few = completed_rows(12, seed)[0]
        first, second = few.take(np.arange(6)), few.take(np.arange(6, 12))
        with collected_warnings():
            models = named(learner).fit_pair(first, second, np.random.default_rng(0))
        assert all(0 <= model(new.x).min() <= model(new.x).max() <= 1 + 1e-12 for model in models)


def test_a_classifier_is_refused_for_a_completed_indicator():
    problem = named(RandomForestClassifier()).check(completed_rows(50, 0)[0].y, True)
    assert "completed" in problem
    assert "Use a regressor" in problem


@pytest.mark.parametrize("learner", ["forest", "xgboost", "ensemble"])
@pytest.mark.parametrize("extreme", [1, 10, 500])
def test_extreme_values_do_not_flatten_a_column_for_the_trees(df, learner, extreme):
    noise = np.random.default_rng(0).normal(0, 0.3, len(df))
    df["Y"] = 2 * df["X1"] + 2 * np.sin(2 * df["X1"]) + noise
    df.loc[: extreme - 1, "X1"] = 999_999_999
    options = {"folds": 3, "estimator": "aipw", "model": "constant"}
    with collected_warnings():
        found = ete(FORMULA, df, learner={"outcome": learner}, **options).nuisances["mu1"]
    assert np.mean((found - df["Y"])[extreme:] ** 2) < 0.2 * df["Y"].var()
    assert found.abs().max() < 10 * df["Y"].abs().max()


def test_super_learner_weights_are_the_constrained_minimum():
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(200, 1)) + rng.normal(size=(200, 4)) * [0.5, 1, 1, 2]
    errors[:, 3] += 3 * errors[:, 0]
    simplex = {"bounds": [(0, 1)] * 4, "constraints": {"type": "eq", "fun": lambda w: w.sum() - 1}}
    best = minimize(lambda w: np.mean((errors @ w) ** 2), np.full(4, 0.25), tol=1e-12, **simplex)
    assert_allclose(convex_weights(errors.T @ errors), best.x, atol=1e-5)


def test_a_member_with_wild_errors_does_not_disturb_the_others_weights():
    errors = np.random.default_rng(0).normal(size=(3, 200)) * [[1], [2], [1e12]]
    expected = convex_weights(errors[:2] @ errors[:2].T)
    assert_allclose(convex_weights(errors @ errors.T), [*expected, 0], atol=0.01)


def test_a_list_is_a_super_learner_whose_weights_are_reported(df):
    weights = ete(FORMULA, df, learner=["glm", Faulty(None)], folds=2).diagnostics.ensemble_weights
    assert list(weights) == ["glm", "Faulty"]
    assert list(weights.index) == ["pi", "h1", "mu1", "h0", "mu0"]
    assert_allclose(weights.sum(axis=1), 1)
    assert (weights >= 0).all().all()
    assert weights.loc["mu1", "glm"] > 0.9


def test_paired_halves_follow_their_definition(calls):
    frame = Design("continuous", clustered=True).draw(600, 0)
    learner = {"pv": Recording(), "outcome": Recording()}
    nu = ete(FORMULA, frame, learner=learner, folds=2, cluster="id").nuisances
    test = frame[nu["fold"] == 0]
    train = frame[(nu["fold"] == 1) & (frame["Z"] == 1)]
    (rows_a, h_a), (rows_b, h_b), (rows_c, mu_a), (rows_d, mu_b) = calls[:4]
    assert (rows_a, rows_b) == (rows_c, rows_d)
    assert rows_a | rows_b == set(train["X1"])
    assert not set(train.loc[train["X1"].isin(rows_a), "id"]) & set(
        train.loc[train["X1"].isin(rows_b), "id"]
    )
    a, b, c, d = (m.predict(test[["X1", "X2", "X3"]].to_numpy()) for m in (h_a, h_b, mu_a, mu_b))
    expected = np.array([(a + b) / 2, ((a - b) / 2) ** 2, (a - b) * (c - d) / 4]).T
    assert_allclose(nu.loc[test.index, ["h1", "var_h1", "cov_h1_mu1"]], expected)


def test_an_outcome_that_is_its_own_pv_is_fitted_once(df, calls):
    ete(
        "Y ~ Z | Y ~ X1 + X2 + X3",
        df,
        score="s0",
        learner=Recording(),
        estimator="eif",
        folds=4,
        propensity=0.5,
    )
    assert len(calls) == 2 * 4


@pytest.mark.parametrize("estimator", ["eif", "moment"])
def test_scikit_learn_glms_equal_the_built_in_one(df, estimator):
    logistic = make_pipeline(StandardScaler(copy=False), plain_logistic(tol=1e-10))
    named = make_pipeline(
        make_column_transformer(("passthrough", ["X1", "X2", "X3"])), LinearRegression()
    )
    options = {"estimator": estimator, "weights": 1 + df["X1"].abs(), "n_boot": 5}
    found = ete(
        FORMULA, df, learner={"propensity": logistic, "pv": logistic, "outcome": named}, **options
    )
    assert_allclose(found.params, ete(FORMULA, df, **options).params, rtol=1e-5)


def test_statsmodels_families(df, res):
    families = {"pv": sm.families.Binomial(), "outcome": sm.families.Gaussian()}
    assert_same(ete(FORMULA, df, learner=families), res)
    df["Y"] = np.random.default_rng(0).poisson(np.exp(0.3 * df["X1"] + df["Z"]))
    nu = ete(FORMULA, df, learner=sm.families.Poisson()).nuisances
    x, train = sm.add_constant(df[["X1", "X2", "X3"]]), (nu["fold"] != 0) & (df["Z"] == 1)
    expected = (
        sm.GLM(df["Y"][train], x[train], sm.families.Poisson()).fit().predict(x[nu["fold"] == 0])
    )
    assert_allclose(nu.loc[expected.index, "mu1"], expected, rtol=1e-6)
    assert_allclose(nu["h1"], res.nuisances["h1"], atol=1e-7)


def test_the_users_estimator_is_cloned_and_seeded(df):
    forest = RandomForestRegressor(3, min_samples_leaf=20, n_jobs=os.cpu_count())
    settings, state = forest.get_params(), np.random.get_state()[1].copy()  # noqa: NPY002
    first, second = (ete(FORMULA, df, learner=forest, folds=2, estimator="aipw") for _ in range(2))
    assert first.params.equals(second.params)
    assert forest.get_params() == settings
    assert not hasattr(forest, "estimators_")
    assert np.array_equal(np.random.get_state()[1], state)  # noqa: NPY002


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        (RandomForestClassifier(), "outcome model of 'Y'.*classifier"),
        (["glm", RandomForestClassifier()], "outcome model of 'Y'.*classifier"),
        ({"pv": LinearSVC()}, "pv model of 'M'.*no probabilities"),
        ({"outcome": Faulty("nan")}, r"NaN.*outcome.*'Y'.*treated"),
        ({"outcome": ["glm", Faulty("nan")]}, "outcome model of 'Y'.*Faulty predicted NaN"),
        ({"propensity": Faulty("raises")}, "propensity model of 'Z'.*boom"),
        (sm.families.Poisson(), "outcome model of 'Y'.*negative"),
        ({"outcome": sm.families.Binomial()}, "outcome model of 'Y'.*between 0 and 1"),
        (LinearRegression, "Pass an instance"),
        ("xgbost", "Did you mean 'xgboost'"),
        ({"outcomes": "glm"}, "Did you mean 'outcome'"),
    ],
)
def test_an_unfit_learner_is_named_with_its_nuisance(df, learner, message):
    with pytest.raises(EteError, match=message):
        ete(FORMULA, df, learner=learner)


def test_a_learner_without_weights_is_refused(df):
    learner = {"outcome": make_pipeline(StandardScaler(), KNeighborsRegressor())}
    with pytest.raises(EteError, match=r"outcome.*KNeighborsRegressor.*weights"):
        ete(FORMULA, df, learner=learner, weights=df["X1"].abs())


@pytest.mark.parametrize(
    ("fault", "text"), [("warns", "did not converge"), ("mumbles", "RuntimeWarning")]
)
def test_a_learners_warnings_are_reported_once(df, fault, text):
    with warns("learner", "Faulty", text) as caught:
        ete(FORMULA, df, learner={"propensity": Faulty(fault)})
    assert len(caught) == 1
    assert caught[0].filename == __file__


def test_a_family_sees_the_own_values_of_a_two_valued_variable(df):
    df["M"] = 2 + 3 * df["M"]
    family = sm.families.Gamma(sm.families.links.Log())
    with collected_warnings():
        nu = ete(FORMULA, df, learner={"pv": family}).nuisances
    x, train = sm.add_constant(df[["X1", "X2", "X3"]]), (nu["fold"] != 0) & (df["Z"] == 1)
    expected = sm.GLM(df["M"][train], x[train], family).fit().predict(x[nu["fold"] == 0])
    assert_allclose(nu.loc[expected.index, "h1"], expected.clip(2, 5), rtol=1e-6)
