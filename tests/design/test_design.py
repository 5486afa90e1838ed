"""The one `Design` reaches every stage. Biases at large n are the job of the design sweep."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

from benchmarks import combined
from benchmarks.combined import FORMULA, RISK_BASED, trial
from etereg import ete
from etereg.analyses.compliers.estimate import find_takeup
from etereg.design.design import Design
from tests.design.test_blocks import contrasts
from tests.helpers import warns

pytestmark = pytest.mark.filterwarnings("ignore::etereg.WeakScoreWarning")


def generator():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def unequal():
    return trial(generator(), 2000, shares=(0.2, 0.8))


def inverse_weighted_fit(df, target, covariates, arm, fold):
    """One fold's predictions from least squares with the weights 1 / pi."""
    rows = df[(df["Z"] == arm) & ~fold]
    weights = 1 / (rows["share"] if arm else 1 - rows["share"])
    model = sm.WLS(rows[target], sm.add_constant(rows[covariates]), weights).fit()
    return model.predict(sm.add_constant(df.loc[fold, covariates]))


@pytest.mark.parametrize("design", [{"blocks": "block"}, {"propensity": "share"}])
@pytest.mark.parametrize("learner", ["glm", LinearRegression()], ids=["glm", "scikit-learn"])
def test_an_arms_regressions_are_weighted_by_its_inverse_chance(unequal, design, learner):
    res = ete(FORMULA, unequal, folds=3, learner=learner, estimator="eif", **design)
    fold = res.nuisances["fold"] == 0
    for arm in (0, 1):
        expected = inverse_weighted_fit(unequal, "Y", ["X1", "X2"], arm, fold)
        assert_allclose(res.nuisances.loc[fold, f"mu{arm}"], expected)
    assert "inverse chance" in res.summary().as_text()


@pytest.mark.parametrize("covariate", ["C(block)", "share"])
def test_covariates_that_account_for_the_shares_need_no_weights(unequal, covariate):
    assert "Balancing" not in str(
        ete(f"{FORMULA} + {covariate}", unequal, blocks="block").summary()
    )


def test_a_benchmark_that_drops_the_blocks_does_not_mistake_them_for_a_confounder():
    df = trial(generator(), 20_000, shares=(0.2, 0.8))
    res = ete(f"{RISK_BASED} + C(block)", df, blocks="block", score="s0", folds=3)
    assert not res._fit.training.is_balanced
    columns = np.array(["block" in origin for origin in res._fit.sample.covariates.origins])
    short = res._fit.cross_fit_again(res._fit.training.without(columns, res._fit.sample.design))
    # Unweighted, the treated would be fitted on the high sites, and this would be 1.5.
    assert np.diff(short.repeats[0].mu.mean(axis=1)) == pytest.approx(1, abs=0.1)


def test_the_take_up_model_is_balanced_too():
    rng = generator()
    df = trial(rng, 20_000, shares=(0.2, 0.8))
    df["took"] = df["Z"] * (rng.random(len(df)) < 0.5 + 0.4 * df["level"])
    found, _ = find_takeup(ete(FORMULA, df, blocks="block", folds=3)._fit, "took", False)
    predicted = found.effects - found.residual
    assert predicted.mean() == pytest.approx(0.5, abs=0.02)  # and 0.6 among the treated


def test_weights_that_differ_by_arm_enter_the_shares():
    formula, df, options, _ = combined.subsampled(generator())
    res = ete(formula, df, **options)
    totals = (
        df.assign(treated=df["w"] * df["Z"]).groupby("block")[["treated", "w"]].transform("sum")
    )
    assert_allclose(res.nuisances["pi"], totals["treated"] / totals["w"])
    assert "weighted share" in res.summary().as_text()


@pytest.mark.parametrize(("controls", "share"), [(1.0, 1 / 2), (2.0, 1 / 3)])
def test_peoples_own_weights_stay_out_of_the_shares_of_pairs(controls, share):
    formula, df, options, truth = combined.informative(generator(), 2, controls, n=20_000)
    res = ete(formula, df, **options)
    assert_allclose(res.nuisances["pi"], share, atol=0.01)
    assert abs(res.ate.estimate - truth) < 4 * res.ate.std_err


def test_weights_that_small_blocks_cannot_sort_out_warn():
    formula, df, options, _ = combined.informative(generator(), 4, n=4000)
    df["w"] *= np.where((df["Z"] == 0) & (df["level"] > 0), 5, 1) * np.exp(df["X2"] / 10)
    with warns("weights-differ-by-arm"):
        ete(formula, df, **options)


def test_pairs_across_clusters_get_the_dyadic_error_in_any_row_order():
    formula, df, options, _ = combined.crossing(generator())
    res = ete(formula, df, **options)
    centred = contrasts(df, res) - res.ate.estimate
    totals = centred.groupby(df["block"]).sum()
    meets = pd.crosstab(df["block"], df["clinic"]).clip(upper=1).to_numpy()
    shared = meets @ meets.T
    np.fill_diagonal(shared, 1)
    dyadic = totals @ shared @ totals / len(df) ** 2
    found = res._fit.sample.design.covariance(centred.to_numpy()[None])
    assert found.item() == pytest.approx(dyadic * 30 / 29, rel=0.005)
    flipped = ete(formula, df[::-1], nuisances=res.nuisances[::-1], **options)
    assert flipped.ate.std_err == pytest.approx(res.ate.std_err)


def test_each_repeat_deals_mixed_clusters_afresh_and_keeps_them_whole():
    formula, df, options, _ = combined.within_clusters(generator(), 10_000)
    folds = ete(formula, df, repeats=6, **options).nuisances.filter(like="fold")
    by_cluster = folds.groupby(df["clinic"])
    assert (by_cluster.nunique() == 1).all(axis=None)
    assert len({tuple(pd.factorize(labels)[0]) for _, labels in by_cluster.first().items()}) == 6


def test_an_arm_smaller_than_clip_gets_the_error_of_its_size():
    formula, df, options, _ = combined.small_arm(generator())
    res = ete(formula, df, **options)
    ancova = sm.OLS(df["Y"], sm.add_constant(df[["Z", "X1", "X2"]])).fit(cov_type="HC2")
    assert res.ate.std_err == pytest.approx(ancova.bse["Z"], rel=0.15)
    assert "clipped at 0.0004" in res.summary().as_text()


@pytest.mark.parametrize("size", [2, 8, 200])
def test_every_bootstrap_draw_keeps_each_blocks_share(size):
    df = trial(generator(), 400, 400 // size, shares=(0.5, 0.5) if size == 2 else (0.25, 0.75))
    design = Design(df["Z"].to_numpy(), np.ones(400), blocks=df["block"].to_numpy())
    counts = design.resample(300, [0, 1], generator())
    surplus = pd.DataFrame(counts.T * (df["Z"] - df["share"]).to_numpy()[:, None])
    assert_allclose(surplus.groupby(df["block"]).sum(), 0, atol=1e-9)
    assert counts.mean() == pytest.approx(1, abs=0.02)
    assert counts.var() == pytest.approx(1, abs=0.05)


def test_the_completion_names_the_blocks_among_its_assumptions():
    formula, df, options, _ = combined.attrition(generator(), 250)
    text = " ".join(ete(formula, df, **options).summary().as_text().split())
    assert "given the arm, the covariates, the block and M" in text


def test_a_small_trial_is_told_what_randomisation_would_gain():
    rng = generator()
    noise = pd.DataFrame(rng.standard_normal((200, 20))).add_prefix("N")
    df, formula = trial(rng, 200).join(noise), f"{FORMULA} + {' + '.join(noise)}"
    with warns("few-rows"):
        fitted, known = ete(formula, df), ete(formula, df, propensity="randomised")
    gain = 1 - known.ate.std_err / fitted.ate.std_err
    assert f"of the average effect by {gain:.0%}" in " ".join(str(fitted.summary()).split())
    assert "only then" not in str(known.summary())


@pytest.mark.parametrize("slope", [0.0, 1.0])
def test_no_gain_is_offered_where_there_is_none_or_treatment_is_predictable(slope):
    rng = generator()
    df = trial(rng, 2000)
    df["Z"] = 1 * (slope * df["X1"] + rng.logistic(size=2000) > 0)
    assert "randomised" not in str(ete(FORMULA, df).summary())


@pytest.mark.parametrize("word", ["randomised", "randomized"])
def test_randomised_is_each_arms_weighted_share(unequal, word):
    df = unequal.assign(w=1 + (unequal["X2"] > 0), arm=unequal["Z"] * (1 + unequal.index % 2))
    res = ete(FORMULA, df, propensity=word, weights="w")
    given = ete(FORMULA, df, propensity=np.average(df["Z"], weights=df["w"]), weights="w")
    assert_allclose(res.params, given.params)
    arms = ete(FORMULA.replace("Z", "arm"), df, propensity=word, control=0)
    assert_allclose(arms[2].nuisances["pi"], (df["arm"] == 2).mean())


def test_randomised_yields_to_blocks_and_to_a_column_of_that_name(unequal):
    column = ete(FORMULA, unequal.assign(randomised=unequal["share"]), propensity="randomised")
    blocked = ete(FORMULA, unequal, propensity="randomised", blocks="block")
    for res in (column, blocked):
        assert_allclose(res.nuisances["pi"], unequal["share"])


def test_randomised_warns_when_the_covariates_contradict_it(unequal):
    with warns("not-randomised", "'level'", "blocks="):
        ete(f"{FORMULA} + level", unequal, propensity="randomised")
