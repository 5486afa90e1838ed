"""Warnings name the true cause, stay quiet on clean data, and advise only what is left to do."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.tree import DecisionTreeRegressor

from benchmarks.designs import Design
from benchmarks.real_studies import STUDIES
from etereg import DataWarning, FitWarning, OverlapWarning, WeakScoreWarning, ete
from tests.helpers import assert_warned, codes, warns

FORMULA = "Y ~ Z | M ~ x + w + site"


def trial(n=1500, intercept=0.0, slope=1.0, seed=0):
    rng = np.random.default_rng(seed)
    x, w, noise = rng.normal(size=(3, n))
    z, p = rng.integers(2, size=n), expit(intercept + slope * x)
    columns = {"x": x, "w": w, "site": rng.choice(list("bcd"), n), "Z": z}
    return pd.DataFrame(columns | {"M": 1 * (rng.random(n) < p), "Y": x + z * 2 * p + noise})


def raised(frame, formula=FORMULA, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return ete(formula, frame, progress=False, **options).warnings


def only(notes, category, code, *facts):
    """The text of the one warning of this class."""
    (note,) = (note for note in notes if type(note) is category)
    assert_warned([note], code, *facts)
    return str(note)


@pytest.mark.parametrize("estimator", ["eif-bc", "eif", "aipw", "moment"])
@pytest.mark.parametrize(
    ("learner", "intercept", "symptom"),
    [
        (LogisticRegression(class_weight="balanced"), -2.2, re.compile(r"averages 0\.4")),
        (LogisticRegression(class_weight="balanced"), -0.7, re.compile(r"averages 0\.4")),
        (Ridge(2000), 0.0, "too little"),
    ],
)
def test_a_miscalibrated_learner_is_named(estimator, learner, intercept, symptom):
    options = {"learner": {"pv": learner}, "estimator": estimator, "folds": 3, "n_boot": 2}
    notes = raised(trial(3000, intercept), **options)
    only(notes, FitWarning, "miscalibrated", symptom)
    assert not any(isinstance(note, WeakScoreWarning) for note in notes)


def test_uncorrected_overfitting_is_not_blamed_on_the_covariates():
    notes = raised(trial(), learner={"pv": DecisionTreeRegressor()}, estimator="eif", folds=3)
    only(notes, FitWarning, "miscalibrated", "too much", "default estimator")
    assert len(notes) == 1


def test_leaked_and_reversed_nuisances_are_named():
    frame = trial()
    honest = ete(FORMULA, frame).nuisances
    own = honest["h1"].where(frame["Z"] == 0, 0.8 * honest["h1"] + 0.2 * frame["M"])
    only(raised(frame, nuisances=honest.assign(h1=own)), FitWarning, "miscalibrated", "leak")
    notes = raised(frame, nuisances=honest.assign(h1=1 - honest["h1"]))
    text = only(notes, FitWarning, "miscalibrated", "against")
    slope = float(re.search(r"slope\D*?(-?\d+\.\d+)", text)[1])
    assert slope == pytest.approx(-1, abs=0.1)


def test_an_honest_weak_score_is_only_weak():
    for seed in range(25):
        notes = raised(trial(500, slope=0, seed=seed))
        only(notes, WeakScoreWarning, "weak-score", "robust_conf_set()")
        assert len(notes) == 1


def test_clean_data_raise_nothing():
    design = Design(clustered=True, weighted=True)
    for seed in range(15):
        assert raised(design.draw(1000, seed), design.formula, **design.options) == []


def test_weakness_does_not_depend_on_the_estimator():
    res = ete(FORMULA, trial(slope=0), estimator="aipw")
    assert res.diagnostics.is_weak
    assert not ete(FORMULA, trial()).diagnostics.is_weak


def test_a_class_weighted_propensity_is_named():
    frame = trial(3000).query("Z == 0 or index % 4 == 0")
    learner = {"propensity": LogisticRegression(class_weight="balanced")}
    only(raised(frame, learner=learner, folds=3), OverlapWarning, "miscalibrated-propensity")


@pytest.mark.parametrize("level", ["a", "z"])  # the reference level has no column of its own
def test_a_small_level_is_blamed_and_not_the_largest_imbalance(level):
    frame = trial(600)
    frame["w"] += 0.5 * frame["Z"]
    frame.loc[:2, ["site", "Z"]] = [[level, 1], [level, 1], [level, 0]]
    nuisances = ete("Y ~ Z | M ~ x + w", frame).nuisances
    nuisances.loc[2, "pi"] = 0.99
    facts = f"site = '{level}'", "2 treated", "1 control"
    text = only(raised(frame, nuisances=nuisances), OverlapWarning, "poor-overlap", *facts)
    assert "'w'" not in text


def test_the_share_of_the_variance_is_that_of_the_influence_values():
    frame = trial().set_axis([f"id{i}" for i in range(1500)])
    frame.loc["id7", ["x", "Z"]] = [80, 1]
    with warns("extreme-prediction", "(index 'id7')", "'x'", 80) as caught:
        res = ete(FORMULA, frame, propensity=0.5)
    squares = res.influence["effect:score"] ** 2
    share = int(re.search(r"(\d+)%", str(caught[0].message))[1])
    assert share == pytest.approx(100 * squares["id7"] / squares.sum(), abs=1)


def test_an_extreme_outcome_or_weight_is_named():
    frame = trial()
    extreme = frame.assign(Y=frame["Y"].mask(frame.index == 3, 999))
    only(raised(extreme), DataWarning, "extreme-response", "'Y'", 999)
    notes = raised(frame, weights=np.where(frame.index < 3, 60, 1))
    assert_warned(notes, "extreme-weight", 60)


def test_overlap_advice_leaves_out_what_was_done():
    frame = trial(3000)
    pi = expit(3.5 * frame["w"]).clip(0.001, 0.999)
    frame["Z"] = 1 * (np.random.default_rng(1).random(3000) < pi)
    only(raised(frame), OverlapWarning, "poor-overlap", "'w'", "subset=", "propensity=")
    notes = raised(frame, subset=frame["x"] > -2)
    assert "subset=" not in only(notes, OverlapWarning, "poor-overlap")
    frame.loc[pi.idxmin(), "Z"] = 1
    assert "propensity=" not in only(raised(frame, propensity=pi), OverlapWarning, "poor-overlap")


@pytest.mark.parametrize(("share", "is_warned"), [(0.08, True), (0.5, False)])
def test_a_long_tail_is_warned_of_only_beside_a_small_arm(share, is_warned):
    frame, rng = trial(3000), np.random.default_rng(1)
    frame = frame.assign(Z=1 * (rng.random(3000) < share), Y=rng.lognormal(0, 1.3, 3000))
    frame = frame[(frame["Z"] == 0) | (frame["Y"] < 20) | (share == 0.5)]  # no extremes to be seen
    assert ("skewed-outcome" in codes(raised(frame))) == is_warned


def test_a_benchmark_that_breaks_the_propensity_model_is_warned_of():
    res = STUDIES["k401ksubs"].fit()
    with warns("unreliable-benchmark", "'inc'"):
        res.sensitivity(benchmark="inc")
    assert 0 < res.sensitivity(benchmark=[["inc", "incsq"]]).benchmarks["cf_d"][0] < 0.5


def test_the_arm_that_some_levels_lack_is_named():
    frame = trial(3000)
    frame["Z"] *= 1 + (frame["site"].eq("b") & (frame.index % 2 == 0))
    assert_warned(raised(frame, control=0), "level-lacks-arm", "'2'", "site = ")
