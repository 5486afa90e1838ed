"""The members that statsmodels users expect, the curve and its bands."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.designs import Design
from etereg import DataWarning, EteError, WorkingModel, ete
from tests import manual
from tests.helpers import FORMULA, weak_scores_allowed


@pytest.mark.parametrize("clustered", [False, True])
def test_inference_equals_statsmodels_on_the_pseudo_outcome(df, clustered):
    ids = df.index // 20 if clustered else None
    res = ete(FORMULA, df, estimator="aipw", cluster=ids)
    treated, control = manual.aipw(df, res.nuisances)
    model = sm.OLS(treated - control, sm.add_constant(res.scores))
    options = {"groups": ids, "use_correction": False}
    plain = (
        model.fit("pinv", "cluster", options, use_t=True)
        if clustered
        else model.fit(cov_type="HC0")
    )
    plain.cov_params_default *= 40 / 39 if clustered else 1
    multipliers = len(df) * np.linalg.pinv(model.exog)
    u = manual.dependence(df, [res.nuisances], "s1", multipliers, clusters=ids)
    plain.cov_params_default += np.outer(u, u)
    for member in ("params", "bse", "tvalues", "pvalues"):
        assert_allclose(getattr(res, member).iloc[:2], getattr(plain, member), rtol=1e-7)
    assert_allclose(res.conf_int(0.1).iloc[:2], plain.conf_int(0.1))
    assert_allclose(res.cov_params(column=["effect:Intercept", "effect:score"]), plain.cov_params())
    found, expected = (
        res.t_test("effect:Intercept + 0.5 * effect:score = 3"),
        plain.t_test("const + 0.5 * score = 3"),
    )
    assert_allclose(
        [found.pvalue, *found.conf_int()[0]], [expected.pvalue, *expected.conf_int()[0]]
    )
    found = res.wald_test("effect:Intercept = -1, effect:score = 9")
    expected = plain.wald_test("const = -1, score = 9", scalar=True)
    assert_allclose([found.statistic, found.pvalue], [expected.statistic, expected.pvalue])
    assert res.test_heterogeneity().pvalue == pytest.approx(plain.pvalues["score"])
    assert res.f_test(np.eye(6)[1]).pvalue == pytest.approx(plain.pvalues["score"], rel=1e-4)


def test_the_blocks_and_the_influence(res):
    blocks = ("effect", "treated", "control")
    assert list(res.params.index) == [f"{b}:{t}" for b in blocks for t in ("Intercept", "score")]
    effect, treated, control = res.params.to_numpy().reshape(3, 2)
    assert_allclose(effect, treated - control)
    assert_allclose(res.influence.mean(), 0, atol=1e-7)
    assert_allclose(res.influence.T @ res.influence / res.nobs**2, res.cov_params())
    assert_allclose(res.tidy()[["estimate", "lower"]], np.c_[res.params, res.conf_int()[0]])
    with pytest.raises(EteError, match="The coefficients are 'effect:Intercept'"):
        res.t_test("slope = 0")


def test_a_wald_test_keeps_restrictions_of_any_scale():
    frame = Design("continuous").draw(800, 0)
    tests = [ete(FORMULA, frame.assign(M=s * frame.M)).wald_test(np.eye(6)[:2]) for s in (1, 1e10)]
    assert tests[1].statistic == pytest.approx(tests[0].statistic)


def test_refit_equals_a_new_fit(df, res):
    options = {"score": "s0", "model": "constant"}
    assert res.refit(**options).params.equals(ete(FORMULA, df, **options).params)


def test_the_curve_is_the_delta_method():
    res = ete(FORMULA, Design(outcome="positive").draw(1500, 0), model="exponential")
    found = res.curve(alpha=0.1)
    assert list(found) == ["score", "estimate", "std_err", "lower", "upper"]
    assert_allclose(found["score"].iloc[[0, -1]], res.scores.quantile([0.025, 0.975]))
    basis, beta = sm.add_constant(found["score"].to_numpy()), res.params.to_numpy()
    treated, control = np.exp(basis @ beta[2:4]), np.exp(basis @ beta[4:])
    gradient = np.c_[treated[:, None] * basis, -control[:, None] * basis]
    errors = np.sqrt(np.diag(gradient @ res.cov_params().to_numpy()[2:, 2:] @ gradient.T))
    assert_allclose(found["estimate"], treated - control)
    assert_allclose(found["upper"], treated - control + stats.norm.ppf(0.95) * errors)
    assert_allclose(res.curve(arm="control")["estimate"], control)
    assert "log scale" in res.summary().as_text()


def test_under_a_link_the_heterogeneity_test_is_about_the_curve():
    """A constant ratio makes the effect block's slope zero, while the difference grows."""
    frame = Design("continuous").draw(4000, 0)
    index = Design("continuous").pv_means(frame[["X1", "X2", "X3"]].to_numpy().T)[1]
    frame["Y"] = np.random.default_rng(0).poisson((1 + frame["Z"]) * np.exp(0.3 * index))
    res = ete(FORMULA, frame, model="exponential")
    assert abs(res.tvalues["effect:score"]) < 3
    assert res.test_heterogeneity().pvalue < 1e-6


def test_the_uniform_band_holds_over_the_whole_curve(res):
    band = res.curve(band="uniform")
    critical = ((band["upper"] - band["estimate"]) / band["std_err"]).mean()
    errors = np.random.default_rng(0).multivariate_normal(
        [0, 0], res.cov_params().iloc[:2, :2], 40_000
    )
    ratios = (
        np.abs(errors @ sm.add_constant(band["score"].to_numpy()).T) / band["std_err"].to_numpy()
    )
    assert (ratios.max(axis=1) < critical).mean() == pytest.approx(0.95, abs=0.005)
    assert_allclose(res.curve(band["score"].iloc[3], band="uniform"), band.iloc[[3]])


@pytest.mark.parametrize(
    "options", [{"band": "sup"}, {"alpha": 5}, {"at": "high"}, {"at": [np.nan]}, {"arm": 1}]
)
def test_bad_curve_arguments(res, options):
    with pytest.raises(EteError, match=next(iter(options))):
        res.curve(**options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"estimator": "eif"},
        {"estimator": "moment", "n_boot": 20},
        {"repeats": 2, "cluster": np.arange(800) // 2},
        {"learner": "xgboost", "folds": 2},
    ],
)
def test_the_risk_based_identity_is_shown_cleanly(df, options):
    res = ete("Y ~ Z | Y ~ X1 + X2 + X3", df, score="s0", **options)
    assert res.params.iloc[4:].tolist() == [0, 1]
    assert res.bse.iloc[4:].tolist() == [0, 0]
    assert res.tvalues.iloc[4:].isna().all()
    assert res.bse["effect:score"] == pytest.approx(res.bse["treated:score"])
    assert res.summary().tables[1].data[-1] == ["control:score", "1.000", "exact", "", "", "", ""]
    assert "nan" not in res.summary().as_text()
    assert np.isnan(res.t_test("control:score = 0").pvalue)
    assert res.test_heterogeneity().pvalue == pytest.approx(res.pvalues["effect:score"])
    with pytest.raises(EteError, match="exact coefficient"):
        res.wald_test("control:score = 1")


def test_other_exact_identities_are_shown_cleanly(df):
    res = ete("Y ~ Z | Y ~ X1 + X2 + X3", df, score="s0")
    with pytest.warns(DataWarning, match="exact by def.*'aipw'"), weak_scores_allowed():
        tautology = res.refit(score="s1-s0")
    assert tautology.params.iloc[:2].tolist() == [0, 1]
    assert tautology.bse.iloc[:2].tolist() == [0, 0]
    assert "nothing to test" in " ".join(tautology.summary().as_text().split())
    own = res.refit(model=WorkingModel(eta=lambda t, b: b[0] + b[1] * t, start=[1, 2]))
    assert own.tvalues.iloc[4:].isna().all()
    assert res.smooth().curve(3.0, arm="control")["estimate"][0] == pytest.approx(3.0)


def test_groups_from_another_fit_are_refused(df, res):
    other = ete(FORMULA, df.assign(Y=-df["Y"])).groups()
    for use in (res.plot_curve, res.sensitivity):
        with pytest.raises(EteError, match="another fit"):
            use(groups=other)


@pytest.mark.parametrize(
    "change",
    [
        {"weights": "w"},
        {"cluster": "g"},
        {"blocks": "g"},
        {"propensity": 0.5},
        {"seed": 5},
        {"repeats": 2},
        {"formula": "Y ~ Z | X1 ~ X2"},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_shared_given_score_does_not_make_two_fits_one(df, change, tmp_path):
    frame = df.assign(w=1 + df.index % 3, g=df.index % 40)
    options = {"formula": "Y ~ Z | X1 ~ X2 + X3", "data": frame, "score": "given"}
    res, other = ete(**options), ete(**options | change)
    if change.keys() & {"weights", "cluster", "blocks"}:
        for use in (res.plot_curve, res.sensitivity, res.smooth().plot_curve):
            with pytest.raises(EteError, match="another fit"):
                use(groups=other.groups())
    else:  # other nuisances estimate the same group effects
        found = res.sensitivity(groups=other.groups()).tidy()["estimate"]
        assert_allclose(found.iloc[-4:], other.groups().params)
    with pytest.raises(EteError, match="another fit"):
        res.report(tmp_path / "report.html", targeting=other.targeting())


def test_groups_on_the_same_nuisances_are_the_fits_own(df, res):
    expected = res.sensitivity(groups=True).tidy()
    same = [pickle.loads(pickle.dumps(res)), res.refit(model="constant")]
    same += [ete(FORMULA, df, estimator="aipw"), ete(FORMULA, df, nuisances=res.nuisances)]
    for other in same:
        found = res.sensitivity(groups=other.groups()).tidy()
        assert_allclose(found["estimate"], expected["estimate"])
    weighted = ete(FORMULA, df, nuisances=res.nuisances, weights=1 + df.index % 3)
    with pytest.raises(EteError, match="another fit"):
        res.sensitivity(groups=weighted.groups())


def test_several_scores_give_a_curve_each_and_a_surface():
    res = ete(FORMULA, Design("monotone").draw(4000, 0), score=["s1", "s0"])
    effect, means = res.params.iloc[:3].to_numpy(), res.scores.mean()
    assert list(res.curve()["term"].unique()) == ["s1", "s0"]
    assert res.curve(0.4, score="s0")["estimate"][0] == pytest.approx(
        effect @ [1, means["s1"], 0.4]
    )
    surface = res.surface()
    assert_allclose(surface["estimate"], effect[0] + surface[["s1", "s0"]] @ effect[1:])
    assert res.test_heterogeneity().statistic == pytest.approx(
        res.wald_test(np.eye(9)[1:3]).statistic
    )
    assert_allclose(res.groups(score="s0").params, res.refit(score="s0").groups().params)
    with pytest.raises(EteError, match="several scores"):
        res.groups()


def test_a_quadratic_surface_is_reported_on_the_users_scale():
    res = ete(
        FORMULA,
        Design("monotone").draw(3000, 0),
        score=["s1", "s0"],
        model="quadratic",
        estimator="aipw",
    )
    assert res.params.index[3:6].tolist() == ["effect:s1^2", "effect:s1*s0", "effect:s0^2"]
    a, b = 0.7, 0.3
    expected = res.params.iloc[:6] @ np.array([1, a, b, a * a, a * b, b * b])
    assert res.surface([a, b])["estimate"][0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.summary(alpha="0.1"), "alpha must"),
        (lambda res: res.summary(alpha=None), "alpha must"),
        (lambda res: res.targeting().plot(alpha=None), "alpha must"),
        (lambda res: res.targeting().rule.with_alpha(np.array([0.1, 0.2])), "alpha must"),
        (lambda res: res.summary2(float_format="{:.2f}"), "float_format must"),
        (lambda res: res.summary2(float_format="{:.2f}".format), "float_format must"),
        (lambda res: res.t_test(""), "it is empty"),
        (lambda res: res.wald_test([np.nan] * 6), "must be finite"),
        (lambda res: res.t_test("effect:score", cov_p=np.eye(2)), "6 by 6"),
        (lambda res: res.wald_test("effect:score", invcov=np.eye(2)), "1 by 1"),
        (lambda res: res.cov_params(np.eye(2)), "6 columns"),
        (lambda res: res.cov_params(column=[True, False]), "each of the 6"),
        (lambda res: res.conf_int(cols=1.0), "There is no 1.0"),
    ],
)
def test_bad_arguments_of_the_members_are_explained(res, call, message):
    with pytest.raises(EteError, match=message):
        call(res)


def test_a_mask_selects_coefficients(res):
    mask = res.params.index.to_series().str.endswith("score")
    names = res.params.index[mask]
    for form in (mask, mask[::-1], mask.to_numpy(), mask.tolist()):
        assert res.cov_params(column=form).equals(res.cov_params().loc[names, names])
        assert res.conf_int(cols=form).equals(res.conf_int().loc[names])
