"""Values that are missing at random."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline

from benchmarks.incomplete import Attrition
from etereg import EteError, ete
from tests.helpers import assert_same, assert_warned, warns

FORMULA = Attrition().formula


def adjusted(data, formula=FORMULA, **options):
    return ete(formula, data, missing="adjust", **options)


def assert_recovers(res, whole, name):
    """In each arm, the completed values have the mean of the values before any was lost."""
    errors = (res.nuisances[f"completed[{name}]"] - whole[name]).groupby(whole["Z"])
    assert (errors.mean().abs() < 3.5 * errors.sem()).all()
    assert errors.sem().max() < 0.04 * whole[name].std()


def test_nothing_missing_gives_the_plain_call():
    whole = Attrition().draw(600, 0, whole=True)
    res, plain = adjusted(whole), ete(FORMULA, whole)
    pd.testing.assert_frame_equal(res.tidy(), plain.tidy(), check_exact=True)
    pd.testing.assert_frame_equal(res.nuisances, plain.nuisances)


def test_the_completion_follows_its_formula_and_leaves_a_whole_arm_alone():
    data, whole = (Attrition().draw(3000, 0, whole) for whole in (False, True))
    data["Y"] = data["Y"].where(data["Z"] == 1, whole["Y"])
    res = adjusted(data)
    frame = data.join(res.nuisances).assign(seen=data["Y"].notna().astype(int))
    control, treated = frame[frame["Z"] == 0], frame[frame["Z"] == 1]
    assert control["completed[Y]"].equals(control["Y"])
    train, test = treated[treated["fold"] != 0], treated[treated["fold"] == 0]
    history = "X1 + X2 + X3 + X4 + X5 + M"
    mean = smf.ols(f"Y ~ {history}", train).fit().predict(test)
    mean = mean.clip(treated["Y"].min(), treated["Y"].max())
    chance = smf.logit(f"seen ~ {history}", train).fit(disp=0).predict(test)
    np.testing.assert_allclose(test["p_observed[Y]"], chance, atol=0.06)  # the prior shrinks it
    expected = mean + (test["Y"] - mean).fillna(0) / test["p_observed[Y]"]
    np.testing.assert_allclose(test["completed[Y]"], expected)
    assert_same(res, ete(FORMULA, data.assign(Y=frame["completed[Y]"])))


@pytest.mark.parametrize("pv", ["seen", "missing", "dropout"])
def test_the_means_are_recovered_where_complete_cases_fail(pv):
    data, whole = (Attrition(pv=pv).draw(20_000, 1, whole) for whole in (False, True))
    res = adjusted(data)
    assert res.nobs == len(data)
    assert data["Y"][data["Z"] == 1].mean() > whole["Y"][data["Z"] == 1].mean() + 0.3
    for name in ("Y",) if pv == "seen" else ("Y", "M"):
        assert_recovers(res, whole, name)


@pytest.mark.parametrize("part", ["outcome", "observation"])
def test_one_wrong_model_does_no_harm(part):
    data, whole = (Attrition(bent=(part,)).draw(20_000, 2, whole) for whole in (False, True))
    assert_recovers(adjusted(data), whole, "Y")


def test_an_outcome_that_is_also_the_pv_is_completed_once():
    data = Attrition().draw(800, 3).assign(copy=lambda d: d["Y"])
    same = adjusted(data, "Y ~ Z | Y ~ X1 + X2", score="s0")
    assert same.nuisances["h0"].equals(same.nuisances["mu0"].rename("h0"))
    assert_same(adjusted(data, "Y ~ Z | copy ~ X1 + X2", score="s0"), same)
    # A function of Y is missing exactly where Y is, so it cannot explain why.
    signed = adjusted(data, "Y ~ Z | I(2 * Y) ~ X1 + X2", score="s0")
    np.testing.assert_allclose(signed.nuisances["completed[Y]"], same.nuisances["completed[Y]"])


def test_an_outcome_lost_with_a_censored_pv_is_not_tilted_to_early_events():
    rng, n = np.random.default_rng(4), 20_000
    whole = pd.DataFrame({"X": rng.normal(size=n), "Z": rng.integers(2, size=n)})
    onset, left = rng.exponential(np.exp(-whole["X"] / 2)), rng.exponential(2.5, n)
    whole["Y"] = whole["X"] - 3 * (onset <= 1) + rng.normal(size=n)
    data = whole.assign(time=np.minimum(onset, left), ill=onset <= left)
    data["Y"] = data["Y"].where(left > 1.2)
    assert_recovers(adjusted(data, "Y ~ Z | risk(time, ill, 1) ~ X"), whole, "Y")


@pytest.mark.parametrize("learner", ["glm", "lasso"])
def test_a_handful_of_gaps_among_many_covariates_is_harmless(learner):
    design = Attrition(covariates=25)
    whole = design.draw(400, 5, whole=True)
    data = whole.assign(Y=whole["Y"].mask(whole.index < 4), M=whole["M"].mask(whole.index == 9))
    options = {"learner": learner, "propensity": 0.5, "folds": 4}
    res, plain = adjusted(data, design.formula, **options), ete(design.formula, whole, **options)
    assert res.nuisances["p_observed[Y]"].min() > 0.85
    assert abs(res.ate.estimate - plain.ate.estimate) < 0.3 * plain.ate.std_err
    assert res.ate.std_err == pytest.approx(plain.ate.std_err, rel=0.05)


def test_small_levels_and_outliers_get_no_huge_weight():
    data = Attrition().draw(600, 6).assign(site=lambda d: d.groupby("Z").cumcount() // 8)
    data.loc[data["Y"].first_valid_index(), "X4"] = -200
    res = adjusted(data, FORMULA + " + C(site)", propensity=0.5)
    assert res.nuisances["p_observed[Y]"][data["Y"].notna()].min() > 0.1


def test_units_coding_and_the_scale_of_weights_do_not_matter():
    data = Attrition(pv="missing").draw(800, 7).assign(w=lambda d: 1 + d.index % 3)
    res = adjusted(data, weights="w")
    other = data.assign(X1=1e4 * data["X1"] + data["X2"] - 50, w=7 * data["w"])
    assert_same(adjusted(other, weights="w"), res)


def test_weights_count_like_copies():
    data = Attrition().draw(4000, 8).assign(w=lambda d: 1 + 3 * (d["X3"] > 0) * d["M"].astype(int))
    options = {"folds": 1, "estimator": "eif"}
    copies = adjusted(data.loc[data.index.repeat(data["w"])].reset_index(), **options)
    weighted = adjusted(data, weights="w", **options)
    assert weighted.ate.estimate == pytest.approx(copies.ate.estimate, abs=0.003)


def test_a_pipeline_that_picks_its_columns_still_adjusts_for_the_pv():
    data, whole = (Attrition().draw(4000, 9, whole) for whole in (False, True))
    pick = make_column_transformer(("passthrough", ["X1", "X2", "X3"]))
    linear, logistic = (make_pipeline(pick, m) for m in (LinearRegression(), LogisticRegression()))
    res = adjusted(data, learner={"outcome": linear, "propensity": logistic}, folds=3)
    assert_recovers(res, whole, "Y")
    assert "LinearRegression for means" in str(res.summary())


def test_flexible_learners_are_cross_fitted_even_with_one_fold():
    data = Attrition().draw(400, 10)
    res = adjusted(data, learner="lasso", folds=1, estimator="eif", propensity=0.5)
    assert "lasso was cross-fitted" in " ".join(str(res.summary()).split())


def test_an_outcome_that_a_group_never_has_is_warned_of():
    whole = Attrition().draw(1500, 11, whole=True)
    with warns("rarely-observed", "'Y'", "nobody", "death"), warns("undefined-outcome"):
        adjusted(whole.assign(Y=whole["Y"].where(whole["M"] == 1)))


def test_small_chances_are_bounded_and_counted():
    with warns("rarely-observed", 0.3) as caught:
        res = adjusted(Attrition().draw(1500, 12), clip=0.3, propensity=0.5)
    chance = res.nuisances["p_observed[Y]"]
    assert chance.min() == 0.3
    assert_warned([w.message for w in caught], "rarely-observed", (chance == 0.3).sum())


def test_too_few_values_are_refused():
    data = Attrition().draw(400, 13, whole=True)
    data["Y"] = data["Y"].mask((data["Z"] == 1) & (data.groupby("Z").cumcount() > 4))
    with pytest.raises(EteError, match=r"'Y'.*completed.*'treated'.*lasso"):
        adjusted(data)


def test_a_pv_that_is_recorded_in_one_arm():
    whole = Attrition().draw(800, 14, whole=True)
    res = ete(FORMULA, whole.assign(M=whole["M"].where(whole["Z"] == 1)))
    assert_same(res, ete(FORMULA, whole))


def test_an_arm_that_is_not_compared_needs_no_values():
    data = Attrition().draw(900, 15)
    data["Z"] = data["Z"].mask(data.index % 3 == 0, 2)
    res = adjusted(data, control=0, treated=1)
    sparse = data.assign(Y=data["Y"].mask((data["Z"] == 2) & (data.index > 9)))
    assert_same(adjusted(sparse, control=0, treated=1), res)
    assert_same(adjusted(data, control=0)[1], res)


def test_stored_nuisances_reproduce_the_fit(tmp_path):
    data = Attrition(pv="missing").draw(600, 16)
    res = adjusted(data, repeats=2)
    res.nuisances.to_csv(tmp_path / "stored.csv")
    stored = pd.read_csv(tmp_path / "stored.csv", index_col=0)
    again = adjusted(data, nuisances=stored)
    assert_same(again, res, rtol=1e-10)
    pd.testing.assert_frame_equal(again.nuisances, res.nuisances)
    with pytest.raises(EteError, match=r"lacks the column 'completed\[Y\]'"):
        adjusted(data, nuisances=stored.drop(columns="completed[Y]"))
    with pytest.raises(EteError, match=r"'Y'.*other values.*nuisances="):
        adjusted(data.assign(Y=data["Y"] + 1), nuisances=stored)
