"""The complier effect, against DoubleML and plain re-derivations."""

import pickle
from dataclasses import replace

import doubleml
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2, norm
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.compliers import DESIGNS, truths
from benchmarks.decisions import Encouragement
from benchmarks.peers import plain_logistic
from benchmarks.real_studies import STUDIES
from etereg import EteError, MonotonicityWarning, ete
from tests.helpers import allowed, warns, weak_scores_allowed

FORMULA = "y ~ z | m ~ x + u"


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(4), 2400
    x, u, reluctance = rng.normal(size=n), rng.normal(size=n), rng.random(n)
    z = rng.integers(2, size=n)
    m = 1 * (reluctance < 0.1 + z * 0.8 / (1 + np.exp(-x - 0.7)))
    y = u - 2 * reluctance + m * (1 + x) + rng.normal(size=n)
    extras = {"w": rng.uniform(0.3, 2, n), "g": np.arange(n) % 120}
    return pd.DataFrame({"y": y, "z": z, "m": m, "x": x, "u": u, **extras})


def contrast(res, data, variable, model):
    fitted, v, z = res.nuisances, data[variable], data["z"]
    treated, control = fitted[f"{model}1"], fitted[f"{model}0"]
    residual = z * (v - treated) / fitted["pi"] - (1 - z) * (v - control) / (1 - fitted["pi"])
    return (treated - control + residual).to_numpy()


@pytest.mark.filterwarnings("ignore::etereg.DataWarning")  # a few households are very rich
def test_the_overall_effect_is_doublemls():
    study = STUDIES["k401ksubs"]
    frame, res = study.load(), study.fit()
    covariates = ["inc", "incsq", "age", "agesq", "marr", "male", "fsize"]
    logistic = make_pipeline(StandardScaler(), plain_logistic(solver="newton-cholesky", tol=1e-12))
    peer = doubleml.DoubleMLIIVM(
        doubleml.DoubleMLData(frame, "nettfa", "p401k", covariates, z_cols="e401k"),
        LinearRegression(),
        logistic,
        logistic,
        subgroups={"always_takers": False, "never_takers": True},
        draw_sample_splitting=False,
    )
    fold = res.nuisances["fold"].to_numpy()
    peer.set_sample_splitting(
        [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(10)]
    ).fit()
    found = res.complier_effect()
    assert found.params.index.tolist() == ["LATE"]
    assert_allclose([found.params["LATE"], found.bse["LATE"]], [*peer.coef, *peer.se], rtol=1e-6)
    assert_allclose(found.robust_conf_set()[["lower", "upper"]], peer.robust_confset(), rtol=1e-3)


def test_groups_are_ratios_of_weighted_means(data):
    res = ete(FORMULA, data, score="compliers", weights="w", cluster="g")
    found, groups = res.complier_effect(3), res.groups(3)
    top, bottom = contrast(res, data, "y", "mu"), contrast(res, data, "m", "h")
    table = found.tidy().set_index("term").iloc[1:]
    assert_allclose(table["itt"], groups.params)
    assert_allclose(table["itt_std_err"], groups.bse, rtol=0.01)
    for name, row in table.iterrows():
        w = data["w"] * (groups.membership == name)
        late = (w @ top) / (w @ bottom)
        totals = (w * (top - late * bottom)).groupby(data["g"]).sum() / (w @ bottom)
        assert row["estimate"] == pytest.approx(late)
        assert row["std_err"] == pytest.approx(np.sqrt(120 * totals.var()), rel=0.02)
    assert found.test_equality().pvalue < 0.01
    assert found.test_takeup().pvalue < 0.01
    assert_allclose(res.complier_effect(cuts=groups.cuts).params, found.params)


@pytest.mark.parametrize("seed", range(4))
def test_robust_sets_invert_the_anderson_rubin_test(data, seed):
    rng = np.random.default_rng(seed)
    frame = data.assign(m=1 * (rng.random(len(data)) < 0.3 + 0.01 * (seed - 1) * data["z"]))
    frame["y"] += 0.2 * frame["z"] * (seed % 2) - data["m"] * (1 + data["x"])
    with weak_scores_allowed():
        res = ete(FORMULA, frame, model="constant")
    with warns("weak-takeup", "robust_conf_set"):
        found = res.complier_effect()
    top, bottom = contrast(res, frame, "y", "mu"), contrast(res, frame, "m", "h")
    values = np.tan(np.linspace(-1.569, 1.569, 301))
    gaps = top - values[:, None] * bottom
    accepted = np.abs(gaps.mean(axis=1)) <= norm.ppf(0.975) * gaps.std(axis=1) / np.sqrt(len(top))
    limits = found.robust_conf_set()[["lower", "upper"]].to_numpy()
    inside = ((limits[:, :1] <= values) & (values <= limits[:, 1:])).any(axis=0)
    assert inside.tolist() == accepted.tolist()
    found.plot().canvas.draw()


def test_the_robust_test_of_equality_is_the_least_joint_statistic(data):
    res = ete("y ~ z | u ~ x", data, score="given")
    found, member = res.complier_effect(3, takeup=data["m"]), res.groups(3).membership.cat.codes
    twin = ete("y ~ z | m ~ u + x", data)
    top, bottom = contrast(twin, data, "y", "mu"), contrast(twin, data, "m", "h")
    gaps = pd.DataFrame(top[:, None] - np.linspace(0, 3, 601) * bottom[:, None]).groupby(member)
    least = (gaps.mean() ** 2 / gaps.var(ddof=0) * gaps.count()).sum().min()
    test = found.test_equality()
    assert (test.df, test.statistic) == (2, pytest.approx(least, rel=1e-3))
    assert test.pvalue == pytest.approx(chi2.sf(least, 2), rel=1e-3)
    wald = found.wald_test(np.diff(np.eye(4)[1:], axis=0))
    assert found.test_equality("wald").pvalue == pytest.approx(float(wald.pvalue))


def test_take_up_can_be_named(data):
    expected = ete(FORMULA, data, repeats=2).complier_effect().tidy()
    risk = ete("y ~ z | y ~ x + u", data, score="s0", repeats=2)
    several = ete("y ~ z | y + m ~ x + u", data, score="s0", repeats=2, model="constant")
    for res, takeup in ((risk, "m"), (risk, data["m"].map({0: "No", 1: "Yes"})), (several, "m")):
        pd.testing.assert_frame_equal(res.complier_effect(takeup=takeup).tidy(), expected)
    refusals = [
        (risk, None, "outcome itself"),
        (risk, "x", "baseline variable"),
        (risk, data["m"].where(data["x"] > 0), "is missing in"),
        (several, None, r"'y', 'm'.*takeup="),
        (ete("y ~ z | x ~ u", data, score="given"), None, r"score='given'.*takeup="),
    ]
    for res, takeup, message in refusals:
        with pytest.raises(EteError, match=message):
            res.complier_effect(takeup=takeup)


def test_take_up_recorded_among_the_treated_needs_a_statement(data):
    only = ete(FORMULA, data.assign(m=data["m"].where(data["z"] == 1)))
    with pytest.raises(EteError, match="one_sided=True"):
        only.complier_effect()
    filled = ete(FORMULA, data.assign(m=data["m"] * data["z"]))
    expected = filled.complier_effect(2).tidy()
    pd.testing.assert_frame_equal(only.complier_effect(2, one_sided=True).tidy(), expected)
    risk = ete("y ~ z | y ~ x + u", data, score="s0")
    named = risk.complier_effect(takeup=data["m"].where(data["z"] == 1), one_sided=True)
    assert named.params["LATE"] == pytest.approx(expected["estimate"][0])
    with pytest.raises(EteError, match="not zero for"):
        ete(FORMULA, data).complier_effect(one_sided=True)


def test_a_treatment_that_lowers_take_up_has_the_mirrored_effect(data):
    found = ete(FORMULA, data).complier_effect()
    mirrored = ete(FORMULA, data.assign(m=1 - data["m"])).complier_effect()
    assert_allclose(mirrored.params, -found.params)
    limits = [r.robust_conf_set().iloc[0, 1:].astype(float) for r in (found, mirrored)]
    assert_allclose(limits[1], -limits[0][::-1])


@pytest.mark.parametrize("is_mirrored", [False, True])
def test_defiers_are_warned_of(data, is_mirrored):
    takeup = np.where(data["u"] > 0.6, 1 - data["z"], data["m"])
    frame = data.assign(m=1 - takeup if is_mirrored else takeup)
    res = ete(FORMULA + " + I(u > 0.6)", frame, score="s1-s0")
    for q in (None, 4):
        with weak_scores_allowed(), pytest.warns(MonotonicityWarning):
            assert "weighting=" not in words_of(res.complier_effect(q))


def test_groups_are_formed_out_of_fold():
    design = Encouragement(0.0, 0.8)
    res = design.fit(0)
    with pytest.raises(EteError, match="no groups"):
        res.complier_effect().test_equality()
    inside = design.fit(0, estimator="moment", n_boot=20).complier_effect(2)
    pd.testing.assert_frame_equal(inside.tidy(), res.complier_effect(2).tidy())


def test_the_summary_states_the_assumptions(data):
    res = ete(FORMULA, data, score="compliers", labels={"m": "attending $a$ <class>"})
    found = pickle.loads(pickle.dumps(res.complier_effect(2)))
    text = " ".join(found.summary().as_text().split())
    for words in ("monotonicity", "exclusion restriction", "AvgETE", "attending $a$ <class>"):
        assert words in text
    assert "2 groups" in found.methods
    found.plot().canvas.draw()


def words_of(found):
    return " ".join(found.summary().as_text().split())


def test_the_weighted_effect_is_a_ratio_of_weighted_means(data):
    res = ete(FORMULA, data, weights="w", cluster="g")  # its score is not the compliance score
    found = res.complier_effect(weighting="compliance")
    w = data["w"] * (res.nuisances["h1"] - res.nuisances["h0"]).clip(lower=0)
    top, bottom = w @ contrast(res, data, "y", "mu"), w @ contrast(res, data, "m", "h")
    row = found.tidy().iloc[0]
    assert_allclose([row["estimate"], row["takeup"]], [top / bottom, bottom / w.sum()])
    mirrored = ete(FORMULA, data.assign(m=1 - data["m"]), weights="w", cluster="g")
    mirrored = mirrored.complier_effect(weighting="compliance")
    assert_allclose([-mirrored.params, mirrored.bse], [found.params, found.bse], rtol=1e-4)
    named = ete("y ~ z | y ~ x + u", data, weights="w", cluster="g", score="s0")
    named = named.complier_effect(takeup="m", weighting="compliance")
    assert_allclose([named.params, named.bse], [found.params, found.bse], rtol=1e-4)


@pytest.mark.parametrize(
    "name", ["blocks", "pairs", "survey", "attrition", "among the treated, observational"]
)
def test_one_large_study_finds_the_weighted_effect_and_not_the_plain_one(name):
    offer = replace(DESIGNS[name], n=60_000)
    found = offer.fit(0).complier_effect(weighting="compliance")
    plain, weighted = (abs(found.params["LATE"] - v) / found.bse["LATE"] for v in truths(offer))
    assert weighted < 3.5 < plain


@pytest.mark.filterwarnings("ignore::etereg.EteWarning")
def test_the_error_allows_for_the_learned_weights():
    """The effect varies so much that the plain sandwich is about a third too small."""
    offer = replace(DESIGNS["half comply"], n=1000, other=6.0, width=3)
    found = [offer.fit(seed).complier_effect(weighting="compliance") for seed in range(150)]
    spread = np.std([own.params["LATE"] for own in found])
    assert np.mean([own.bse["LATE"] for own in found]) == pytest.approx(spread, rel=0.17)


def test_the_summaries_say_whose_effect_it_is_and_when_weighting_pays(data):
    res = replace(DESIGNS["rare exposure"], n=6000).fit(0)
    plain, found = res.complier_effect(), res.complier_effect(weighting="compliance")
    assert f"by {1 - found.bse['LATE'] / plain.bse['LATE']:.0%}" in words_of(plain)
    assert "weighting=" not in words_of(ete(FORMULA, data).complier_effect())
    text = words_of(pickle.loads(pickle.dumps(found)))
    assert f"weighted LATE {found.params['LATE']:.3f}" in text
    assert f"plain LATE {plain.params['LATE']:.3f}" in text
    assert "chance of complying" in text
    assert "chance of complying" in found.methods
    assert "weighted" in found.model.endog_names
    found.plot().canvas.draw()


def test_a_compliance_score_without_signal_gives_equal_weights(data):
    res = ete("y ~ z | m ~ u", data, model="constant")
    with warns("equal-weights", "plain LATE"):
        found = res.complier_effect(weighting="compliance")
    pd.testing.assert_frame_equal(found.tidy(), res.complier_effect().tidy())
    assert "weighted" not in found.methods


def test_weighting_refuses_what_it_cannot_do(data):
    res = ete(FORMULA, data)
    with pytest.raises(EteError, match="no groups"):
        res.complier_effect(3, weighting="compliance")
    with pytest.raises(EteError, match="Unknown weighting"):
        res.complier_effect(weighting=True)
    in_sample = ete(FORMULA, data, nuisances=res.nuisances.assign(fold=0), estimator="eif")
    with pytest.raises(EteError, match="single fold"):
        in_sample.complier_effect(weighting="compliance")
    assert_allclose(in_sample.complier_effect().params, res.complier_effect().params)


def test_a_few_known_compliers_get_the_weight_whatever_the_noise_in_the_others():
    rng, n = np.random.default_rng(5), 4000
    z, flag = np.arange(n) % 2, 1 * (np.arange(n) < 120)
    m = np.where(flag, z, np.arange(n) // 2 % 100 < 42 - 4 * z)  # the mean effect is below zero
    frame = pd.DataFrame({"y": 2 * m + rng.normal(size=n), "z": z, "m": m, "flag": flag})
    res = ete("y ~ z | m ~ flag", frame, model="constant", propensity=0.5)
    with allowed("monotonicity"):
        found = res.complier_effect(weighting="compliance")
    assert found.tidy()["takeup"].item() == pytest.approx(1, abs=0.01)
