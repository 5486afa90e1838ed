import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from benchmarks.designs import Design
from etereg import EteError, ete
from tests import manual
from tests.helpers import FORMULA, assert_same, warns, weak_scores_allowed
from tests.noise_trials import NoiseTrial


def test_groups_respect_weights_clusters_and_repeats():
    design = Design(outcome="binary", clustered=True, weighted=True)
    frame = design.draw(2000, 0)
    res = ete(FORMULA, frame, repeats=2, **design.options)
    groups, nu = res.groups(cuts=[0.5, 0.8]), res.nuisances
    second = nu.filter(like="_rep2").rename(columns=lambda name: name.removesuffix("_rep2"))
    treated, control = np.mean([manual.aipw(frame, nu), manual.aipw(frame, second)], axis=0)
    member = pd.cut(res.scores, [0, 0.5, 0.8, 1], right=False)
    dummies = pd.get_dummies(member, dtype=float).to_numpy()

    w = frame["w"].to_numpy()
    shares = dummies * w[:, None] / (w @ dummies)
    leverage = pd.DataFrame(shares).groupby(frame["id"]).sum().to_numpy()

    def regress(values):
        fit = sm.WLS(values, dummies, w).fit()
        parts = pd.DataFrame(shares * np.asarray(fit.resid)[:, None]).groupby(frame["id"]).sum()
        parts = parts.to_numpy() / (1 - 0.99 * leverage)
        return fit.params, parts.T @ parts * 200 / 199

    u1, u0 = (
        manual.dependence(
            frame, [nu, second], "s1", (dummies * w.sum() / (w @ dummies)).T, arm, w, frame["id"]
        )
        for arm in (1, 0)
    )
    effects, cov = regress(treated - control)
    cov = cov + np.outer(u1 - u0, u1 - u0)
    assert_allclose(groups.params, effects)
    assert_allclose(groups.cov_params(), cov, atol=1e-12)
    tidy, means = groups.tidy(), np.array([regress(treated)[0], regress(control)[0]])
    assert_allclose(tidy[["treated", "control"]].T, means)
    assert tidy["n_treated"].tolist() == list(frame["Z"] @ dummies)
    assert_allclose(
        tidy[["score_min", "score_max"]],
        res.scores.groupby(member, observed=True).agg(["min", "max"]),
    )
    top = np.array([-1, 0, 1])
    assert_allclose(
        [groups.contrast.estimate, groups.contrast.std_err**2], [top @ effects, top @ cov @ top]
    )
    steps = np.array([[-1, 1, 0], [-1, 0, 1]])
    wald = steps @ effects @ np.linalg.solve(steps @ cov @ steps.T, steps @ effects)
    clusters = frame[design.options["cluster"]].nunique()  # Hotelling's F for two restrictions
    test = groups.test_equality()
    assert test.statistic == pytest.approx(wald * (clusters - 2) / (2 * (clusters - 1)))
    assert test.df_denom == clusters - 2
    ratios = groups.risk_ratios()
    assert_allclose(ratios["risk_ratio"], means[0] / means[1])
    linearised = treated / (dummies @ means[0]) - control / (dummies @ means[1])
    variance = np.diag(regress(linearised)[1]) + (u1 / means[0] - u0 / means[1]) ** 2
    assert_allclose(ratios["std_err_log"] ** 2, variance)
    assert "risk ratio" in groups.summary().as_text()


@pytest.mark.parametrize(
    "options", [{"estimator": "moment", "n_boot": 20}, {"estimator": "eif", "folds": 1}]
)
def test_a_noisy_score_fitted_on_all_rows_does_not_form_the_groups(options):
    cell = NoiseTrial(covariates=40)
    frame = cell.draw(0)
    with weak_scores_allowed():
        res = ete(cell.formula, frame, score="s0", **options)
        crossed = ete(cell.formula, frame, score="s0").groups()
    in_sample = frame.groupby([pd.qcut(res.scores, 4, labels=False), "Z"])["Y"].mean().unstack()
    assert np.ptp(in_sample[0]) > 2 * crossed.contrast.std_err  # the controls sort themselves
    groups = res.groups()
    assert_same(groups, crossed)
    assert "cross-fitted scores" in " ".join(groups.summary().notes)
    res.plot_curve(groups=groups)


def test_a_curve_over_a_noisy_score_fitted_on_all_rows_warns():
    cell = NoiseTrial()
    with warns("in-sample-score", "folds=1"):
        ete(cell.formula, cell.draw(0), score="s0", estimator="aipw", folds=1)


@pytest.mark.parametrize(("covariates", "whole"), [(3, True), (5, False)])
def test_patterns_of_a_noisy_score_bias_no_contrast(covariates, whole):
    cell, ratios = NoiseTrial(covariates=covariates, discrete=True), []
    for seed in range(40):
        frame = cell.draw(seed)
        groups = ete(cell.formula, frame, score="s0", estimator="aipw").groups(2)
        ratios.append(groups.contrast.tvalues.iloc[0])
    assert np.mean(np.square(ratios)) < 1.3
    patterns = [frame[name] for name in frame.filter(regex="^X")]
    assert (groups.membership.groupby(patterns).nunique() == 1).all() == whole
    assert ("equal covariates" in " ".join(groups.summary().notes)) != whole


def test_a_score_on_a_cut_joins_the_upper_group(res):
    cut = res.scores.sort_values().iloc[300]
    assert res.groups(cuts=cut).tidy()["n"].tolist() == [300, 500]
    assert res.groups([0, 0.25, 1]).tidy()["n"].tolist() == [200, 600]


def test_weighted_quantiles_give_groups_of_equal_weight(df):
    weights = np.exp(0.5 * df["X1"])
    member = ete(FORMULA, df, weights=weights).groups(4).membership
    assert_allclose(weights.groupby(member, observed=True).sum() / weights.sum(), 0.25, atol=0.005)


def test_moment_groups_are_means_of_the_fitted_contrast(df):
    res = ete(FORMULA, df, estimator="moment", n_boot=40)
    nu, groups = res.nuisances, res.groups(cuts=0.6)
    assert_allclose(groups.params, (nu["mu1"] - nu["mu0"]).groupby(nu["h1"] >= 0.6).mean())
    (batch,) = res._fit.bootstrap
    upper = batch.weights * (batch.h[1, 0] >= 0.6)
    draws = (upper * (batch.mu[1] - batch.mu[0])).sum(axis=1) / upper.sum(axis=1)
    assert groups.bse.iloc[1] == pytest.approx(draws.std(ddof=1))


@pytest.mark.parametrize("options", [{}, {"estimator": "moment", "n_boot": 20}])
def test_people_with_equal_covariates_share_a_group(df, options):
    df["level"] = pd.cut(df["X1"], [-9, -0.3, 0.8, 9], labels=False)
    res = ete("Y ~ Z | M ~ C(level)", df, **options)
    with warns("fewer-groups", "Tied", "3 groups", 10):
        groups = res.groups(10)
    assert (groups.membership.cat.codes == df["level"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cuts": [0.5, 2]}, "Group 3 is empty"),
        ({"cuts": [0.8, 0.5]}, "increasing"),
        ({"q": 1}, "at least 2"),
        ({"q": [25, 50]}, "between 0 and 1"),
        ({"q": 200}, "Group .* has [01] (treated|control) rows"),
        ({"q": 2, "cuts": 0.5}, "not both"),
    ],
)
def test_impossible_groups_are_refused(res, options, message):
    with pytest.raises(EteError, match=message):
        res.groups(**options)


def test_small_groups_warn_and_risk_ratios_need_events(df, res):
    with warns("small-group"):
        res.groups([0.025])
    with pytest.raises(EteError, match="coded 0 and 1"):
        res.groups().risk_ratios()
    with weak_scores_allowed():
        groups = ete(FORMULA, df.assign(Y=(df.X1 + df.X2 > 1) & (df.index % 2 == 0))).groups()
    assert "has no events" in groups.summary().as_text()


def test_strata_are_described_on_the_original_variables(df):
    df["region"] = np.array(["north", "south", "west"])[(df["X2"] > 0) * 1 + (df["X3"] > 1)]
    df["w"] = 1 + df["X3"].abs()
    res = ete("Y ~ Z | M ~ bs(X1, df=4) + region", df, weights="w")
    found = res.describe_strata().tidy().set_index(["variable", "level"])
    assert list(found.index) == [("X1", ""), *(("region", r) for r in ("north", "south", "west"))]
    upper = res.groups(2).membership == "group 2"
    for row, values in (
        (("X1", ""), df["X1"]),
        (("region", "north"), 1.0 * (df["region"] == "north")),
    ):
        low, high = (sm.stats.DescrStatsW(values[g], df["w"][g]) for g in (~upper, upper))
        gap = (high.mean - low.mean) / np.sqrt((high.var + low.var) / 2)
        assert_allclose(
            found.loc[row][:4], [np.average(values, weights=df["w"]), low.mean, high.mean, gap]
        )
