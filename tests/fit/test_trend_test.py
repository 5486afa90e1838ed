"""The trend test and the pooled score."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.real_studies import STUDIES
from benchmarks.sites import Study
from etereg import EteError, datasets, ete
from etereg.fit.trend_test import trend_slopes
from tests import manual
from tests.helpers import FORMULA, assert_same
from tests.noise_trials import NoiseTrial

HELD = {"estimator": "aipw", "model": "constant"}


def plain_regression(frame, nu, t, weights):
    """The score test's terms, for the AIPW contrast on the winsorised score, on a constant."""
    centred = t - np.average(t, weights=weights)
    x = np.clip(centred / np.sqrt(np.average(centred**2, weights=weights)), -1, 1)
    squares = (frame["Y"] - nu["mu1"].where(frame["Z"] == 1, nu["mu0"])).to_numpy() ** 2
    basis, shares = np.vander(x, 3, increasing=True), weights / weights.sum()
    gram = basis.T @ (basis * shares[:, None]) + np.diag([0, 0.01, 0.01])
    variance = basis @ np.linalg.solve(gram, basis.T @ (shares * squares)) / (shares @ squares)
    treated, control = manual.aipw(frame, nu)
    precision = 1 / (variance.clip(0) + 0.25)
    x, contrast = (
        sm.WLS(values, np.ones(len(x)), weights * precision).fit().resid
        for values in (x, np.asarray(treated - control))
    )
    return sm.WLS(precision * x * contrast, np.ones(len(x)), weights)


@pytest.mark.parametrize("column", ["X1", "I(X1 > 0)", "I(np.round(X1))"])
def test_with_a_given_score_it_is_a_weighted_regression(df, column):
    df["w"], df["id"] = 1.0 + df.index % 3, df.index // 4
    formula = f"Y ~ Z | {column} ~ X1 + X2 + X3"
    res = ete(formula, df, score="given", weights="w", cluster="id")
    model = plain_regression(df, res.nuisances, res.scores.to_numpy(), df["w"].to_numpy())
    plain = model.fit(cov_type="cluster", cov_kwds={"groups": df["id"], "use_correction": False})
    test = res.test_heterogeneity("trend")
    assert_allclose(test.statistic, plain.tvalues[0] ** 2 * 199 / 200)
    assert 3 <= test.df_denom < 199
    assert_allclose(test.pvalue, stats.f.sf(test.statistic, 1, test.df_denom))
    assert ("is higher" in test.direction) == (plain.params[0] > 0)


def test_a_learned_score_adds_its_error_to_that_regression():
    cell = NoiseTrial()
    frame = cell.draw(0)
    res = ete(cell.formula, frame, score="s0", **HELD)
    model = plain_regression(frame, res.nuisances, res.scores.to_numpy(), np.ones(len(frame)))
    plain, slopes = model.fit(cov_type="HC0").tvalues[0], trend_slopes(res._fit)
    assert_allclose(slopes.values[0], model.fit().params[0])
    assert res.test_heterogeneity("trend").statistic < plain**2 / 1.1


@pytest.mark.filterwarnings("ignore::etereg.EteWarning")
def test_it_keeps_its_level_when_the_score_is_noise_and_an_arm_is_small():
    cell, options = NoiseTrial(n=300, covariates=8, treated_share=0.2), {"folds": 3, "score": "s0"}
    fits = (ete(cell.formula, cell.draw(seed), **options, **HELD) for seed in range(150))
    rejected = sum(res.test_heterogeneity("trend").pvalue < 0.2 for res in fits)
    assert stats.binom.ppf(0.001, 150, 0.15) <= rejected <= stats.binom.ppf(0.99, 150, 0.2)


@pytest.mark.parametrize("signal", [0.0, 0.05, 1.0])
def test_with_one_covariate_both_the_trend_and_the_score_must_be_significant(signal):
    rng = np.random.default_rng(0)
    (x, noise, error), z = rng.standard_normal((3, 20_000)), rng.integers(2, size=20_000)
    frame = pd.DataFrame({"X": x, "Z": z, "M": signal * x + noise, "Y": 0.2 * z * x + error})
    res = ete("Y ~ Z | M ~ X", frame, propensity=0.5, **HELD)
    known = ete("Y ~ Z | X ~ X", frame, score="given", propensity=0.5, **HELD)
    first_stage = sm.OLS(frame["M"][z == 1], sm.add_constant(x[z == 1])).fit().tvalues.iloc[1]
    least = min(abs(first_stage), known.test_heterogeneity("trend").statistic ** 0.5)
    assert_allclose(res.test_heterogeneity("trend").statistic ** 0.5, least, rtol=0.05, atol=0.15)


def test_it_depends_on_neither_the_estimator_nor_the_model_nor_the_units(df, res):
    test = res.test_heterogeneity("trend")
    assert test.pvalue < 0.01
    assert repr(test).endswith("In this sample, the effect is higher at higher scores.")
    for options in ({"estimator": "eif"}, {"estimator": "aipw", "model": "quadratic"}):
        other = ete(FORMULA, df, **options).test_heterogeneity("trend")
        assert_allclose(other.statistic, test.statistic, rtol=0.02)
    flipped = ete(FORMULA, df.assign(Y=5 - 1000 * df["Y"])).test_heterogeneity("trend")
    assert_allclose(flipped.statistic, test.statistic)
    assert flipped.direction == "the effect is lower (more negative) at higher scores"


def test_scores_fitted_on_all_rows_are_not_used(df, res):
    in_sample = ete(FORMULA, df, estimator="moment", n_boot=20).test_heterogeneity("trend")
    assert_allclose(in_sample.statistic, res.test_heterogeneity("trend").statistic, rtol=0.02)
    one_fold = ete(FORMULA, df, nuisances=res.nuisances.assign(fold=0), **HELD)
    with pytest.raises(EteError, match="single fold"):
        one_fold.test_heterogeneity("trend")


def test_several_arms_are_tested_jointly_with_their_shared_control():
    res = Study(frozenset({"arms", "given score"})).fit(3000, 0)
    own = [trend_slopes(res[arm]._fit) for arm in res.arms]
    values, influence = (
        np.concatenate([getattr(s, a) for s in own]) for a in ("values", "influence")
    )
    assert np.corrcoef(influence)[0, 1] > 0.2
    test = res.test_heterogeneity("trend")
    pvalues = [res[arm].test_heterogeneity("trend").pvalue for arm in res.arms]
    z = np.sign(values) * stats.norm.isf(np.divide(pvalues, 2))
    assert_allclose([test.df, test.statistic], [2, z @ np.linalg.solve(np.corrcoef(influence), z)])
    assert "arm 1 is higher" in test.direction
    assert "arm 2 is higher" in test.direction


@pytest.mark.filterwarnings("ignore::etereg.WeakScoreWarning")
def test_several_scores_and_repeats(df):
    res = ete(FORMULA, df, score=["s1", "s0"], repeats=2, **HELD)
    test = res.test_heterogeneity("trend")
    assert test.df == 2
    assert "at higher s1, and" in test.direction
    alone = res.refit(score="s0").test_heterogeneity("trend")
    assert 2 * test.statistic > alone.statistic


@pytest.mark.parametrize("estimator", ["eif-bc", "eif", "aipw", "moment"])
def test_the_pooled_score_is_a_function_of_the_weighted_treated_share(df, estimator):
    df["w"] = 1 + 0.5 * (df["X2"] > 0)
    p, options = np.average(df["Z"], weights=df["w"]), {"weights": "w", "n_boot": 30}
    res = ete(FORMULA, df, score="pooled", estimator=estimator, **options)
    assert_same(res, res.refit(score=lambda s1, s0: p * s1 + (1 - p) * s0), rtol=1e-4)
    assert f"{p:.3g} s1 + {1 - p:.3g} s0" in " ".join(res.summary().as_text().split())


def test_the_arms_pool_in_the_same_shares_also_from_stored_nuisances():
    study = Study(frozenset({"arms", "blocks", "weights", "censoring", "pooled score"}))
    res, frame = study.fit(6000, 0), study.draw(6000, np.random.default_rng(0))
    sizes = frame.groupby("Z")["w"].sum()
    p = sizes[[1, 2]].mean() / (sizes[[1, 2]].mean() + sizes[0])
    for arm in (1, 2):
        s1, s0 = (res[arm].refit(score=score).scores for score in ("s1", "s0"))
        assert_allclose(res[arm].scores, p * s1 + (1 - p) * s0)
    assert_same(study.fit(6000, 0, nuisances=res.nuisances), res)


def test_every_analysis_takes_the_pooled_score(tmp_path):
    df = datasets.simulate(2000)
    res = ete(FORMULA, df, score="pooled")
    p = df["Z"].mean()
    same = res.refit(score=lambda s1, s0: p * s1 + (1 - p) * s0)
    for analysis in ("groups", "targeting", "complier_effect"):
        assert_same(getattr(res, analysis)(), getattr(same, analysis)(), rtol=1e-4)
    for analysis in ("smooth", "sensitivity", "describe_strata"):
        ours, theirs = (getattr(fit, analysis)() for fit in (res, same))
        pd.testing.assert_frame_equal(ours.tidy(), theirs.tidy(), rtol=1e-3)
        assert ours.summary().as_text()
    res.save(tmp_path / "fit.pickle")
    new = res.load(tmp_path / "fit.pickle").predict(df.head(5))
    assert_allclose(new["score"], same.predict(df.head(5))["score"])


def test_the_pooled_score_is_refused_where_it_means_nothing(df, res):
    with pytest.raises(EteError, match="collinear"):
        res.refit(score=["s1", "s0", "pooled"])
    with pytest.raises(EteError, match=r"'M'.*recorded.*control"):
        ete(FORMULA, df.assign(M=df["M"].where(df["Z"] == 1)), score="pooled")


def test_gusto_gives_the_published_figures(gusto):
    """From Steyerberg's worked example of the PATH statement."""
    res = STUDIES["gusto"].fit(gusto, score="pooled", propensity="randomised")
    groups, test = res.groups(), res.test_heterogeneity("trend")
    assert (abs(groups.params + np.array([0.2, 0.6, 1.0, 2.6]) / 100) < groups.bse).all()
    assert_allclose(res.diagnostics.discrimination["c_statistic"], 0.815, atol=0.005)
    assert test.pvalue < 0.05
    assert test.direction == "the effect is lower (more negative) at higher scores"
    assert groups.test_equality(scale="odds-ratio").pvalue > 0.05


@pytest.mark.filterwarnings("ignore::etereg.EteWarning")
def test_a_bend_in_the_score_does_not_stand_in_for_a_binary_modifier():
    rejected = 0
    for seed in range(100):
        rng = np.random.default_rng(seed)
        predicts, modifies, z = 1 * (rng.random((3, 2000)) < [[0.15], [0.5], [0.5]])
        m = z * (rng.random(2000) < 0.3 + 0.4 * predicts)
        y = 1.5 * z * modifies + rng.standard_normal(2000)
        frame = pd.DataFrame({"A": predicts, "B": modifies, "Z": z, "M": m, "Y": y})
        res = ete("Y ~ Z | M ~ A + B", frame, propensity=0.5, **HELD)
        rejected += res.test_heterogeneity("trend").pvalue < 0.05
    assert rejected <= stats.binom.ppf(0.99, 100, 0.05)
