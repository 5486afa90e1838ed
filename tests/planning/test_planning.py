"""Planned power and strength, against textbook limits, simulated trials and large pilots."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from statsmodels.stats.power import NormalIndPower

from benchmarks.planning import DESIGNS, Trial
from etereg import EteError, ete, expected_strength, solve_power
from tests.helpers import allowed, plain_trial, warns, weak_scores_allowed, without_rows

PLAIN = {"r2": 0.2, "covariates": 10}
EVENT = {"risk": 0.1, "c_statistic": 0.72, "covariates": 8, "score": "pooled"}
CLUSTERS = PLAIN | {"cluster_size": 20, "icc": 0.1}


@pytest.mark.parametrize(("share", "alpha"), [(0.5, 0.05), (0.2, 0.01)])
def test_a_given_score_in_a_large_trial_has_the_power_of_two_means(share, alpha):
    """Cutting the score off at one SD keeps this share of a linear trend."""
    x = norm.ppf((np.arange(10**5) + 0.5) / 10**5)
    kept, n = np.corrcoef(x, x.clip(-1, 1))[0, 1], 10**6
    expected = NormalIndPower().power(0.006 * kept, n * share, alpha, (1 - share) / share)
    found = solve_power(0.006, n, covariates=0, score="given", treated_share=share, alpha=alpha)
    assert found == pytest.approx(expected, abs=0.002)


def test_covariates_of_the_clusters_cost_the_usual_design_effect():
    facts = {"effect_size": 0.01, "power": 0.8, "covariates": 2, "score": "given"}
    clustered = solve_power(cluster_size=21, icc=0.1, covariate_icc=1, **facts)
    assert clustered / solve_power(**facts) == pytest.approx(1 + 20 * 0.1, rel=0.005)
    unclustered = solve_power(cluster_size=21, icc=0.1, covariate_icc=0, **facts)
    assert unclustered == pytest.approx(solve_power(**facts), rel=0.005)


def test_attrition_is_a_smaller_study():
    assert solve_power(0.2, 1000, attrition=0.3, **PLAIN) == pytest.approx(
        solve_power(0.2, 700, **PLAIN), abs=0.002
    )
    assert expected_strength(1000, attrition=0.3, **PLAIN) == pytest.approx(
        expected_strength(700, **PLAIN)
    )


@pytest.mark.filterwarnings("ignore::etereg.EteWarning")
@pytest.mark.parametrize("name", ["s1, 120 people", "s0, weak", "20 clusters", "event, few"])
def test_the_plan_is_near_simulated_trials(name):
    """With 120 runs, this allows three Monte Carlo errors; `benchmarks.planning` is finer."""
    trial = DESIGNS[name]
    fits = [trial.fit(seed) for seed in range(120)]
    seen = np.mean([res.test_heterogeneity("trend").pvalue < 0.05 for res in fits])
    assert trial.planned_power() == pytest.approx(seen, abs=0.125)
    strength = np.median([res.diagnostics.strength for res in fits])
    assert expected_strength(trial.n, **trial.facts) == pytest.approx(strength, abs=0.25)


@pytest.mark.parametrize("facts", [PLAIN, CLUSTERS, PLAIN | {"score": "s1-s0", "r2": 0.03}])
def test_each_of_the_three_gives_the_others_back(facts):
    nobs = solve_power(0.15, power=0.8, **facts)
    assert solve_power(0.15, nobs, **facts) == pytest.approx(0.8)
    assert solve_power(nobs=nobs, power=0.8, **facts) == pytest.approx(0.15)
    assert solve_power(-0.15, power=0.8, **facts) == nobs


def test_arrays_give_curves():
    sizes, effects = pd.Series([500, 1000, 4000]), np.array([[0.0], [0.2]])
    grid = solve_power(effects, sizes, **PLAIN)
    assert_allclose(grid[0], 0.05, atol=0.005)
    assert grid[1].tolist() == [solve_power(0.2, n, **PLAIN) for n in sizes]
    assert (np.diff(grid[1]) > 0).all()
    assert (np.diff(expected_strength(sizes, **PLAIN)) > 0).all()
    needed = solve_power(power=0.8, odds_ratio=[0.5, 0.7], **EVENT)
    assert needed[0] < needed[1]
    assert_allclose(solve_power(nobs=needed, odds_ratio=[0.5, 0.7], **EVENT), 0.8)


def test_a_risk_difference_that_turns_is_warned_of():
    with warns("trend-turns", "simulating"):
        solve_power(nobs=2000, odds_ratio=0.3, **EVENT | {"risk": 0.5})


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"nobs": 500}, "two of effect_size"),
        ({"effect_size": 0.2, "nobs": 500, "power": 0.8}, "You gave 3"),
        ({"effect_size": 0.2, "power": 80}, "power must"),
        ({"effect_size": 0.2, "power": 0.04}, "power must"),
        ({"effect_size": 0, "power": 0.8}, "too close to zero"),
        ({"effect_size": 0.2, "nobs": 40}, "at least 66"),
        ({"effect_size": 0.2, "nobs": [500, np.nan]}, "nobs must"),
        ({"effect_size": [0.2, None], "nobs": 500}, "holds None"),
        ({"effect_size": 0.2, "nobs": 800, **CLUSTERS, "treated_share": 0.2}, "at least 1,000"),
        ({"effect_size": "0.2", "nobs": 500}, "effect_size must"),
        ({"effect_size": [0.1, 0.2], "nobs": [500, 600, 700]}, "differ in length"),
        ({"nobs": 200, "power": 0.9, "r2": 0.01}, "learned too poorly"),
        ({"effect_size": 3, "power": 0.3, "r2": 0.9}, "already give"),
        ({"effect_size": 0.2, "nobs": 500, "r2": 20}, "r2 must"),
        ({"effect_size": 0.2, "nobs": 500, "r2": None}, "give r2"),
        ({"effect_size": 0.2, "nobs": 500, "score": "s1/s0"}, "Unknown score"),
        ({"effect_size": 0.2, "nobs": 500, "cluster_size": 10}, "icc"),
        ({"effect_size": 0.2, "nobs": 300, "cluster_size": 20, "icc": 0.1}, "at least 400"),
        ({"effect_size": 0.2, "nobs": 500, "risk": 0.1, "c_statistic": 0.7}, "leave out r2"),
        ({"nobs": 5000, "power": 0.8, "r2": None, **EVENT}, "odds_ratio="),
        ({"effect_size": 0.2, "nobs": 500, "odds_ratio": 0.5}, "only one"),
        ({"power": 0.8, "odds_ratio": 1, "r2": None, **EVENT}, "too close to zero"),
    ],
)
def test_impossible_requests_are_refused(arguments, cause):
    with pytest.raises(EteError, match=cause):
        solve_power(**PLAIN | arguments)


def test_a_given_score_has_no_strength():
    with pytest.raises(EteError, match="never weak"):
        expected_strength(500, covariates=3, score="given")


@pytest.mark.filterwarnings("ignore::etereg.MissingDataWarning")
@pytest.mark.parametrize(
    "name",
    [
        "s1, weak",
        "s0, 75% treated",
        "s1-s0",
        "given",
        "s1, 30% attrition",
        "study=, attrition",
        "60 clusters, their own covariates",
        "a rare side effect as M",
    ],
)
def test_a_large_pilot_finds_the_facts_that_made_it(name):
    trial = DESIGNS[name]
    pilot = replace(trial, n=60_000).fit(0)
    planned = pilot.solve_power(trial.effect_size, trial.n)
    assert planned == pytest.approx(trial.planned_power(), abs=0.04)


def test_the_pilots_own_effect_does_not_enter():
    data = Trial(2000, 0.0, 0.2, 2).draw(0)
    steep = data.assign(Y=10 * (data["Y"] + data["Z"] * data["index"]))
    sizes = [
        ete("Y ~ Z | M ~ X0 + X1", frame, propensity=0.5).solve_power(0.1, power=0.8)
        for frame in (data, steep)
    ]
    assert sizes[0] == pytest.approx(sizes[1])


@pytest.mark.parametrize("folds", [2, 10])
def test_a_pilot_whose_m_is_the_outcome(folds):
    data = Trial(40_000, 0.0, 0.1, 20, "pooled").draw(0)
    formula = "Y ~ Z | Y ~ " + " + ".join(data.filter(regex="^X"))
    planned = ete(formula, data, study="trial", repeats=1, folds=folds).solve_power(0.35, 400)
    with_ten = solve_power(0.35, 400, r2=0.1, covariates=20, score="pooled")
    assert (abs(planned - with_ten) < 0.03) == (folds == 10)
    assert planned < with_ten + 0.03


def test_a_third_arm_counts_among_the_people():
    data = Trial(30_000, 0.0, 0.2, 2).draw(0)
    data["Z"] = np.arange(len(data)) % 3
    arms = ete("Y ~ Z | M ~ X0 + X1", data, control=0, propensity="randomised")
    two = solve_power(0.1, power=0.8, r2=0.2, covariates=2)
    assert arms[2].solve_power(0.1, power=0.8) == pytest.approx(1.5 * two, rel=0.04)


def test_pilots_that_say_little_warn_or_are_refused():
    data, formula = plain_trial(), "y ~ z | took ~ x1 + x2"
    res = ete(formula, data)
    with pytest.raises(EteError, match="never taken from data"):
        res.solve_power(nobs=1000)
    with pytest.raises(EteError, match="needs the rows"):
        without_rows(res).solve_power(0.2, 1000)
    with pytest.raises(EteError, match="learner='glm'"):
        ete(formula, data, learner="lasso").solve_power(0.2, 1000)
    with warns("rough-pilot", "margin"):
        ete(formula, data, cluster=np.arange(1200) // 40).solve_power(0.2, 1000)
    with weak_scores_allowed(), allowed("missed-term"):
        noise, small = ete("y ~ z | took ~ x2", data), Trial(600, 0.0, 0.07, 2).fit(0)
    with pytest.raises(EteError, match="predict 'took' at all"):
        noise.solve_power(0.2, 1000)
    with warns("weak-pilot", "r2"):
        small.solve_power(0.2, 1000)
