"""Censored times, against lifelines and against the same people followed to the end."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from joblib import parallel_config
from lifelines import AalenJohansenFitter, KaplanMeierFitter
from lifelines.utils import restricted_mean_survival_time
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks.incomplete import HORIZON, FollowUp
from etereg import ete
from tests.helpers import assert_same, warns

RISK, RMST = (f"{measure}(time, status, {HORIZON})" for measure in ("risk", "rmst"))
COVARIATES = "X1 + X2 + X3"


def fit(data, outcome=RISK, pv=None, covariates=COVARIATES, **options):
    return ete(f"{outcome} ~ Z | {pv or outcome} ~ {covariates}", data, score="s0", **options)


def completed(res):
    """The last variable that was completed, which is the outcome."""
    return res.nuisances.filter(like="completed[").iloc[:, -1]


def assert_recovers(res, values, arm):
    errors = (completed(res) - values).groupby(arm)
    assert (errors.mean().abs() < 3.5 * errors.sem()).all()
    assert errors.sem().max() < 1.3 * values.std() / np.sqrt(len(values) / 2)


def grouped(n, competing=False, visits=0):
    data = FollowUp(competing=competing, visits=visits).draw(n, 0)
    data.loc[data.index < 12, "time"] = 0.0
    return data.assign(g=pd.cut(data["X1"], [-9, -0.5, 0.4, 9], labels=list("abc")))


def standardised_difference(data, statistic):
    """Treated minus control, of the strata's values weighted by their shares of all rows."""
    values = {key: statistic(part) for key, part in data.groupby(["g", "Z"], observed=True)}
    shares = data["g"].value_counts(normalize=True)
    return sum(share * (values[g, 1] - values[g, 0]) for g, share in shares.items())


def kaplan_meier(part, weights=None):
    return KaplanMeierFitter().fit(part["time"], part["status"] > 0, weights=weights)


@pytest.mark.parametrize("visits", [0, 4])
@pytest.mark.parametrize("measure", ["risk", "survival", "rmst"])
def test_one_factor_gives_stratified_kaplan_meier(measure, visits):
    def statistic(part):
        curve = kaplan_meier(part)
        if measure == "rmst":
            table = curve.survival_function_.loc[:HORIZON].iloc[:, 0]
            area = np.diff(table.index, append=HORIZON) @ table
            assert area == pytest.approx(restricted_mean_survival_time(curve, HORIZON), rel=0.01)
            return area
        return curve.predict(HORIZON) if measure == "survival" else 1 - curve.predict(HORIZON)

    data, term = grouped(900, visits=visits), f"{measure}(time, status, {HORIZON})"
    expected = standardised_difference(data, statistic)
    exact = fit(data, term, covariates="g", folds=1, estimator="eif").ate
    assert exact.estimate == pytest.approx(expected, abs=1e-8)
    crossed = fit(data, term, covariates="g").ate
    assert crossed.estimate == pytest.approx(expected, abs=0.15 * crossed.std_err)


def test_one_factor_gives_stratified_aalen_johansen():
    def statistic(part):
        curve = AalenJohansenFitter(calculate_variance=False).fit(part["time"], part["status"], 2)
        return curve.cumulative_density_.loc[:HORIZON].iloc[-1, 0]

    data = grouped(900, competing=True).query("time > 0")  # lifelines jitters ties
    term = f"risk(time, status, {HORIZON}, cause=2)"
    res = fit(data, term, covariates="g", folds=1, estimator="eif")
    assert res.ate.estimate == pytest.approx(standardised_difference(data, statistic), abs=1e-8)


def test_tied_competing_events_and_weights_follow_the_product_limit():
    data = grouped(900, competing=True, visits=4).assign(w=lambda d: 1 + d.index % 4)
    res = fit(data, f"risk(time, status, {HORIZON}, cause=1)", covariates="g", weights="w")
    for _, part in data.assign(value=completed(res)).groupby(["g", "Z"], observed=True):
        free, risk, w = 1.0, 0.0, part["w"]
        for time in range(HORIZON + 1):
            at_risk, now = w[part["time"] >= time].sum(), part["time"] == time
            risk += free * w[now & (part["status"] == 1)].sum() / at_risk
            free *= 1 - w[now & (part["status"] > 0)].sum() / at_risk
        assert np.average(part["value"], weights=w) == pytest.approx(risk, abs=1e-10)


def test_the_coarse_grid_adds_no_visible_bias():
    data = FollowUp().draw(40_000, 1)
    res = fit(data, covariates="X4 + X5")  # they are noise, so Kaplan-Meier is the target
    for arm, part in data.groupby("Z"):
        expected = 1 - kaplan_meier(part).predict(HORIZON)
        assert completed(res)[data["Z"] == arm].mean() == pytest.approx(expected, abs=3e-4)


def test_nothing_censored_gives_the_plain_call():
    whole = FollowUp().draw(600, 2, whole=True)
    plain = whole.assign(died=whole["time"] <= HORIZON, years=whole["time"].clip(upper=HORIZON))
    found, expected = fit(whole, RMST, RISK), fit(plain, "years", "died")
    np.testing.assert_array_equal(found.params, expected.params)
    np.testing.assert_array_equal(found.bse, expected.bse)


@pytest.mark.parametrize(
    "design",
    [
        FollowUp(measure="rmst"),
        FollowUp(competing=True),
        FollowUp(visits=4),
        FollowUp(bent=("outcome",)),
        FollowUp(bent=("observation",)),
    ],
    ids=["rmst", "competing", "ties", "wrong outcome model", "wrong censoring model"],
)
def test_the_means_of_full_follow_up_are_recovered(design):
    data, whole = (design.draw(20_000, 3, whole) for whole in (False, True))
    values = ((whole["time"] <= HORIZON) & (whole["status"] == 1)).astype(float)
    values = whole["time"].clip(upper=HORIZON) if design.measure == "rmst" else values
    with warns("missed-term", "X1 ** 2") if "outcome" in design.bent else nullcontext():
        res = ete(design.formula, data, score="s0")
    assert_recovers(res, values, data["Z"])


@pytest.mark.parametrize(
    ("learner", "served"),
    [
        ("lasso", "lasso for events and censoring"),
        ("forest", "forest for events and censoring"),
        ("xgboost", "xgboost for events and censoring"),
        ("ensemble", "(glm, forest) for events and censoring"),
        (
            {"propensity": LogisticRegression(), "pv": LinearRegression()},
            "LinearRegression for events, LogisticRegression for censoring",
        ),
        (sm.families.Binomial(sm.families.links.Probit()), "Cox regression for events"),
    ],
    ids=["lasso", "forest", "xgboost", "ensemble", "scikit-learn", "family"],
)
@pytest.mark.filterwarnings("ignore::etereg.FitWarning")
def test_every_learner_serves(learner, served):
    data, whole = (FollowUp().draw(800, 4, whole) for whole in (False, True))
    res = fit(data, learner=learner, folds=2, propensity=0.5)
    assert_recovers(res, (whole["time"] <= HORIZON).astype(float), data["Z"])
    assert res.scores.between(0, 1).all()
    assert served in " ".join(str(res.summary()).split())
    chance = res.nuisances.filter(like="p_followed").iloc[:, 0]
    assert chance.corr(0.4 * data["X1"] - 0.3 * data["X3"] + 0.5 * data["Z"]) < -0.4


def test_measures_and_horizons_of_one_follow_up_agree():
    data = FollowUp().draw(800, 5)
    frame = fit(data, f"survival(time, status, {HORIZON})", RISK).nuisances
    np.testing.assert_allclose(frame.filter(like="completed[").sum(axis=1), 1)
    early = "risk(time, status, 2)"
    shared, alone = fit(data, RMST, early).nuisances, fit(data, early)
    gap = shared.filter(like="completed[risk").iloc[:, 0] - completed(alone)
    assert gap.abs().mean() < 0.02
    assert abs(gap.mean()) < 0.003


def test_a_missing_follow_up_is_adjusted_for():
    data, whole = (FollowUp().draw(20_000, 6, whole) for whole in (False, True))
    is_lost = np.random.default_rng(0).random(len(data)) < np.where(data["X2"] > 0, 0.3, 0.05)
    data["time"] = data["time"].mask(is_lost)
    res = fit(data, RMST, RISK, missing="adjust")
    assert res.nobs == len(data)
    assert_recovers(res, whole["time"].clip(upper=HORIZON), data["Z"])


def test_a_predicted_restricted_mean_stays_within_the_horizon():
    data = FollowUp(signal=2.0).draw(1500, 0)
    res = fit(data, RMST)
    line = sm.OLS(completed(res), sm.add_constant(data[["X1", "X2", "X3"]])).fit()
    assert line.fittedvalues.max() > HORIZON
    assert res.nuisances[["mu0", "mu1"]].stack().between(0, HORIZON).all()
    assert 0.9 * HORIZON < res.predict(data.nsmallest(1, "X1"))["score"].item() < HORIZON


def test_heavy_censoring_warns():
    data = FollowUp().draw(1000, 7)
    with warns("heavy-censoring", "earlier horizon"):
        fit(data, "risk(time, status, 20)")


def test_a_stratum_that_censoring_empties_borrows_from_the_others():
    data = grouped(900)
    is_cut = (data["g"] == "a") & (data["time"] > 3)
    data.loc[is_cut, ["time", "status"]] = 3.0, 0
    with warns("heavy-censoring"):
        assert "Cox regression" in str(fit(data, covariates="g").summary())


def test_stored_nuisances_and_workers_reproduce_the_fit():
    data = FollowUp().draw(500, 8).assign(site=lambda d: d.index // 5)
    options = {"cluster": "site", "learner": "lasso", "folds": 2, "propensity": 0.5}
    res = fit(data, RMST, RISK, **options)
    assert_same(fit(data, RMST, RISK, nuisances=res.nuisances, **options), res, rtol=1e-12)
    with parallel_config("threading"):
        assert_same(fit(data, RMST, RISK, n_jobs=2, **options), res, rtol=1e-12)
