"""GLMs that miss a term, alone and under confounding, and other studies that are not tidy."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

from benchmarks.speed_cases import simulated, with_factor
from benchmarks.worlds import WORLDS, World
from etereg import ete
from tests.helpers import allowed, assert_same, assert_warned, codes, warns

BENT = World(outcome="bent", is_confounded=True, n=20_000)
OWN = "Y ~ Z | Y ~ X1 + X2 + X3"


def is_balanced(res):
    return "Balancing" in res.summary().as_text()


@pytest.mark.parametrize("options", [{}, {"population": "treated"}, {"estimator": "eif"}], ids=str)
def test_confounding_and_a_wrong_glm_give_no_false_slope(options):
    with warns("missed-term", "X1 ** 2"):
        res = replace(BENT, options=options).fit(0)
    assert is_balanced(res)
    assert abs(res.tvalues["effect:score"]) < 3


def test_balancing_is_a_weighted_regression_beside_the_same_propensity():
    data = BENT.draw(0)
    with allowed("missed-term"):
        res = ete(OWN, data, score="s0")
    nu, plain = res.nuisances, ete(OWN, data, score="s0", estimator="aipw").nuisances
    assert_allclose(nu["pi"], plain["pi"], atol=1e-7)
    is_held = nu["fold"] == 0
    train = (data["Z"] == 0) & ~is_held
    model = smf.wls("Y ~ X1 + X2 + X3", data[train], weights=1 / (1 - nu["pi"][train])).fit()
    assert_allclose(nu["mu0"][is_held], model.predict(data[is_held]), atol=1e-7)
    with warns("missed-term", "confounded"):
        assert_same(ete(OWN, data, score="s0", nuisances=nu), res)
    with allowed("missed-term"), warns("unbalanced-nuisances", "false slope"):
        assert ete(OWN, data, score="s0", nuisances=plain).pvalues["effect:score"] < 0.001


def test_the_noise_of_many_right_coefficients_is_no_reason_to_balance():
    assert not is_balanced(with_factor(simulated(50_000, 3), 500).fit())


def test_automatic_repeats_balance_as_fixed_ones_do():
    data = replace(BENT, n=4000).draw(0)
    with allowed("missed-term"):
        settled = ete(OWN, data, score="s0", repeats="auto")
        fixed = ete(OWN, data, score="s0", repeats=settled._fit.crossfit.n_repeats)
    assert is_balanced(settled)
    assert_same(settled, fixed)


@pytest.mark.parametrize("outcome", ["normal", "event"])
def test_right_models_are_left_alone(outcome):
    for seed in range(10):
        res = World(outcome=outcome, is_confounded=True, n=4000).fit(seed)
        assert not is_balanced(res)
        assert not res.warnings


@pytest.mark.parametrize(("term", "name"), [("X3 * X3", "I(X3 ** 2)"), ("X1 * X3", "X1:X3")])
def test_the_missed_term_is_named_and_adding_it_ends_the_warning(term, name):
    data = World(n=6000).draw(0)
    data["Y"] += 0.6 * data.eval(term)
    with warns("missed-term", name):
        res = ete(OWN, data, score="s0", propensity=0.5)
    share = int(str(res.warnings[0]).split("would add ")[1].split("%")[0])
    assert share == pytest.approx(100 * 0.36 * data.eval(term).var() / 1.25, rel=0.25)
    assert not ete(f"{OWN} + {name}", data, score="s0", propensity=0.5).warnings
    assert not ete(OWN, data, score="s0", propensity=0.5, estimator="aipw").warnings


def test_the_test_of_a_constant_ratio_allows_for_a_bent_marker():
    world = replace(WORLDS["constant odds ratio, skewed marker"], n=100_000)
    with warns("bent-link", "test_constant_ratio"), warns("risk-not-linked", "logarithm"):
        res = world.fit(0)
    assert res.pvalues["effect:score"] < 0.001 < res.test_constant_ratio().pvalue
    data = world.draw(0)
    chance = expit((1 + 0.2 * data["Z"]) * np.log(data["M"]) / 0.75 - 1.5)
    data["Y"] = np.random.default_rng(0).random(len(data)) < chance
    with allowed("bent-link"), allowed("risk-not-linked"):
        varying = ete("Y ~ Z | M ~ X1", data, score="given", model="odds-ratio", propensity=0.5)
    assert "odds ratio rises as the score rises (p < 0.001)" in " ".join(
        varying.summary().as_text().split()
    )


@pytest.mark.filterwarnings("ignore::etereg.EteWarning")
def test_only_a_significant_slope_that_just_passes_is_doubted(tmp_path):
    fits = [WORLDS["3 binary covariates, events"].fit(seed) for seed in range(200)]
    doubted = [res for res in fits if "barely-strong" in codes(res.warnings)]
    assert 0 < len(doubted) < 10
    for res in doubted:
        assert 3 <= res.diagnostics.strength < 4.5
        assert res.tvalues["effect:score"] < -1.96
    assert "only just passes as strong" in doubted[0].report(tmp_path / "page.html").read_text(
        "utf-8"
    )


@pytest.mark.filterwarnings("ignore::etereg.EteWarning")
def test_a_long_tail_where_an_arm_is_thin_is_warned_of():
    res = WORLDS["real: 401(k) assets, by income"].fit(0)
    assert_warned(res.warnings, "skewed-end", "nettfa")


def test_a_wrong_propensity_does_not_move_the_ranks_of_the_treated():
    rng, n = np.random.default_rng(0), 60_000
    x, noise = rng.standard_normal((2, 2, n))
    z = 1 * (rng.random(n) < expit(-1 + 0.5 * x[0] + 0.3 * x[0] ** 2).clip(0, 0.9))
    columns = {"Y": x[1] + z * (1 + x[0]) + noise[0], "M": x[0] + noise[1], "Z": z}
    data = pd.DataFrame(columns | {"X1": x[0], "X2": x[1]})
    res = ete("Y ~ Z | M ~ X1 + X2", data, population="treated", score="s0")
    effects = np.sort(1 + x[0][z == 1])[::-1]
    autoc = np.mean(np.cumsum(effects) / np.arange(1, len(effects) + 1)) - effects.mean()
    groups, targeting = res.groups().tidy(), res.targeting()
    assert np.ptp(groups["n_treated"]) <= 2
    quarters = [part.mean() for part in np.array_split(effects, 4)][::-1]
    assert (abs(groups["estimate"] - quarters) < 3.5 * groups["std_err"]).all()
    assert abs(targeting.params["AUTOC"] - autoc) < 3.5 * targeting.bse["AUTOC"]


def test_clip_gives_no_weight_to_people_outside_the_overlap_population():
    rng, n = np.random.default_rng(0), 40_000
    x = rng.standard_normal(n)
    z = 1 * (rng.random(n) < expit(-4.5 + 1.5 * x))
    data = pd.DataFrame({"X": x, "Z": z, "Y": x**2 + z * x, "M": x + rng.standard_normal(n)})
    clipped, free = (
        ete("Y ~ Z | M ~ X", data, population="overlap", clip=clip) for clip in (0.01, 0)
    )
    assert_same(clipped, free, rtol=0.01)


def test_a_domain_in_few_strata_has_their_degrees_of_freedom():
    world = WORLDS["domain in 4 of 30 strata"]
    inside = world.draw(0).query("inside").groupby("unit").size()
    res = world.fit(0)
    assert res.df_resid == round(inside.sum() ** 2 / (inside**2).sum() / 2)
    assert "a few units hold most" in " ".join(res.summary().as_text().split())
    assert replace(world, options={"subset": "unit % 7 > 0"}).fit(0).df_resid > 20
