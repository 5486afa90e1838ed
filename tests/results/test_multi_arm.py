"""Several arms against one control."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

from benchmarks import trials
from etereg import EteError, ETEResults, MultiArmResults, ete
from tests.helpers import FORMULA, assert_same

ARMS = np.array(["usual", "low", "high+"])
COVARIATES = ["X1", "X2", "X3"]


def draw(n=1800, tilt=0.3):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((3, n))
    chances = softmax([0 * x[0], tilt * x[0], tilt * (x[1] - x[0])], axis=0)
    z = (rng.random(n) > chances.cumsum(axis=0)[:2]).sum(axis=0)
    known = {f"p_{arm}": chance for arm, chance in zip(ARMS, chances, strict=True)}
    return trials.people(rng, z, x, 0.0).assign(Z=ARMS[z], code=z, **known)


@pytest.fixture(scope="module")
def df():
    return draw()


@pytest.fixture(scope="module")
def res(df):
    return ete(FORMULA, df, control="usual")


def aipw(df, found, arm):
    """Each row's value for an arm's mean, from one contrast's stored nuisances."""
    mu, pi = (found["mu0"], found["pi0"]) if arm == "usual" else (found["mu1"], found["pi"])
    return mu + (df["Z"] == arm) * (df["Y"] - mu) / pi


def test_names_and_members(res):
    assert isinstance(res, MultiArmResults)
    assert (res.arms, res.control, list(res)) == (["high+", "low"], "usual", res.arms)
    assert res.params.index[:2].tolist() == ["effect[high+]:Intercept", "effect[high+]:score"]
    for arm in res.arms:
        assert isinstance(res[arm], ETEResults)
        names = [name.replace(":", f"[{arm}]:") for name in res[arm].params.index]
        assert_allclose(res.params[names], res[arm].params)
        assert_allclose(res.cov_params().loc[names, names], res[arm].cov_params(), atol=1e-12)


def test_average_effects_and_their_joint_covariance_from_first_principles(df, res):
    rows = np.array(
        [aipw(df, res[a].nuisances, a) - aipw(df, res[a].nuisances, "usual") for a in res.arms]
    )
    assert_allclose(res.ate.params, rows.mean(axis=1))
    assert_allclose(res.ate.cov_params(), np.cov(rows, ddof=0) / len(df))


def test_the_joint_covariance_is_that_of_the_stacked_influence(df, res):
    influence = res.influence.to_numpy()
    assert_allclose(res.cov_params(), influence.T @ influence / len(df) ** 2, atol=1e-10)


def test_arm_means_agree_with_doubleml_on_the_same_folds(df, res):
    import doubleml
    from sklearn.linear_model import LinearRegression, LogisticRegression

    fold = res["low"].nuisances["fold"].to_numpy()
    data = doubleml.DoubleMLData(df[["Y", "code", *COVARIATES]], "Y", "code", COVARIATES)
    peer = doubleml.DoubleMLAPOS(
        data, LinearRegression(), LogisticRegression(C=1e9), [0, 2, 1], draw_sample_splitting=False
    )
    splits = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(10)]
    peer.set_sample_splitting(splits).fit()
    order = [list(peer.treatment_levels).index(code) for code in (0, 2, 1)]
    # DoubleML fits each arm's propensity against the rest, and ours are one multinomial model.
    assert_allclose(res.arm_means.params, peer.coef[order], atol=0.1 * res.arm_means.bse.min())
    assert_allclose(res.arm_means.bse, peer.se[order], rtol=0.02)


def test_tests_across_arms(res):
    same = [f"effect[low]:{term} = effect[high+]:{term}" for term in ("Intercept", "score")]
    assert res.test_equality().statistic == pytest.approx(res.wald_test(", ".join(same)).statistic)
    assert res.test_equality().pvalue < 0.001
    flat = res.wald_test("effect[low]:score = 0, effect[high+]:score = 0")
    assert res.test_heterogeneity().statistic == pytest.approx(flat.statistic)
    smallest = min(res[arm].test_heterogeneity("robust").pvalue for arm in res.arms)
    assert res.test_heterogeneity("robust").pvalue == pytest.approx(2 * smallest)


@pytest.mark.parametrize("learner", ["glm", "lasso"])
def test_one_treated_arm_gives_that_contrast_over_everyone(df, learner):
    options = {"control": "usual", "learner": learner, "folds": 4}
    alone = ete(FORMULA, df, treated="low", **options)
    assert isinstance(alone, ETEResults)
    assert alone.nobs == len(df)
    assert_same(alone, ete(FORMULA, df, **options)["low"])


def test_with_two_arms_control_changes_no_number(df):
    two = df[df["Z"] != "high+"]
    found = ete(FORMULA, two, control="usual")
    pd.testing.assert_series_equal(found.params, ete(FORMULA, two, treated="low").params)


def test_s0_is_one_score_for_all_arms(res):
    scores = res.refit(score="s0").scores
    assert scores["low"].equals(scores["high+"])
    assert not res.scores["low"].equals(res.scores["high+"])


def test_known_propensities_by_arm(df):
    res = ete(FORMULA, df, control="usual", propensity={arm: f"p_{arm}" for arm in ARMS})
    assert_allclose(res["low"].nuisances[["pi", "pi0"]], df[["p_low", "p_usual"]])


def test_a_rare_control_is_not_mistaken_for_the_rest(df):
    """Each contrast must weight by the control's own chance, not by one minus the arm's."""
    shifted = df.assign(Y=df["Y"] + 50 * (df["Z"] == "high+"))
    before, after = (ete(FORMULA, d, control="usual")["low"] for d in (df, shifted))
    assert_same(after, before)
    for analysis in ("groups", "targeting", "complier_effect", "average_ete"):
        assert_same(getattr(after, analysis)(), getattr(before, analysis)())
    for analysis in ("sensitivity", "smooth", "describe_strata"):
        pd.testing.assert_frame_equal(*(getattr(r, analysis)().tidy() for r in (before, after)))
    pd.testing.assert_frame_equal(before.diagnostics.fit, after.diagnostics.fit)


def test_stored_nuisances_and_pickles_reproduce_the_fit(df, res):
    assert_same(ete(FORMULA, df, control="usual", nuisances=res.nuisances), res)
    one = ete(FORMULA, df, control="usual", treated="low", nuisances=res["low"].nuisances)
    assert_same(one, res["low"])
    assert pickle.loads(pickle.dumps(res)).summary().as_text() == res.summary().as_text()


def test_the_bootstrap_shares_its_draws(df):
    res = ete(FORMULA, df, control="usual", estimator="moment", n_boot=40)
    draws = [res[arm].bootstrap_params()["effect:score"] for arm in res.arms]
    names = [f"effect[{arm}]:score" for arm in res.arms]
    assert_allclose(res.cov_params().loc[names, names], np.cov(draws))


def test_frames_stack_the_arms(df, res):
    found = res.predict(df.head(3))
    assert found["arm"].tolist() == ["high+"] * 3 + ["low"] * 3
    assert_allclose(found.iloc[3:, 1:], res["low"].predict(df.head(3)))
    assert_allclose(res.curve(at=0.5)["estimate"], [res[a].curve(0.5)["estimate"][0] for a in res])
    assert "effect[low]:score" in res.robust_conf_set()["term"].tolist()


def test_errors_name_the_way(res):
    with pytest.raises(EteError, match=r"res\['high\+'\].groups"):
        res.groups()
    with pytest.raises(KeyError, match="It is the control"):
        res["usual"]
    with pytest.raises(EteError, match=r"knots.*WorkingModel\(knots="):
        res.refit(model="spline").test_equality()


@pytest.mark.filterwarnings("ignore::etereg.EteWarning")
def test_exact_curves_are_not_blamed_on_too_few_clusters(df):
    res = ete("Y ~ Z | Y ~ X1 + X2 + X3", df, control="usual", score="s1-s0")
    for test in (res.test_equality, res.test_heterogeneity):
        with pytest.raises(EteError, match="exact by definition"):
            test()
    assert "singular" not in res.summary().as_text()
    constant = df.assign(Y=df["Y"].where(df["Z"] == "usual", df["code"]))
    with pytest.raises(EteError, match="constant in them"):
        ete(FORMULA, constant, control="usual", score="s0").test_equality()
