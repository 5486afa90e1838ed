"""``study=`` sets defaults, and nothing else."""

import pickle

import dask.dataframe as dd
import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

from benchmarks.recommended import small_trial
from etereg import ETE, EteError, EteWarning, ete, recommended
from etereg.fit_options import FitOptions
from tests.helpers import assert_same, plain_trial, warns, without_rows

RISK, TAKE_UP = "event ~ z | event ~ x1 + x2", "y ~ z | took ~ x1 + x2"


@pytest.fixture(scope="module")
def trial():
    return plain_trial()


def chosen(res):
    return dict(res.summary(slim=True).tables[0].grid.body)["Study"]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (RISK, {"score": "pooled", "model": "odds-ratio"}),
        ("y ~ z | y ~ x1 + x2", {"score": "pooled", "model": "linear"}),
        ("event ~ z | took ~ x1 + x2", {"score": "s1", "model": "linear"}),
        (
            "y + event ~ z | event ~ x1 + x2",
            {"score": "pooled", "model": {"y": "linear", "event": "odds-ratio"}},
        ),
    ],
)
def test_a_trial_is_the_call_that_its_summary_states(trial, formula, options):
    res = ete(formula, trial, study="trial", repeats=2)
    options = {"propensity": "randomised", **options, "missing": "adjust"}
    assert chosen(res) == "trial: " + ", ".join(f"{k}={v!r}" for k, v in options.items())
    assert_same(res, ete(formula, trial, repeats=2, **options))


def test_a_stated_option_wins_also_where_it_is_the_plain_default(trial):
    gappy = trial.assign(x2=trial["x2"].mask(trial.index < 20))
    plain = {"score": "s1", "model": "linear", "missing": "drop", "propensity": None, "repeats": 1}
    res = ete(RISK, gappy, study="trial", **plain)
    assert_same(res, ete(RISK, gappy))
    assert "=" not in chosen(res)


def test_the_model_class_and_a_refit_keep_track_of_who_chose(trial):
    model = pickle.loads(pickle.dumps(ETE.from_formula(RISK, trial, study="trial", repeats=2)))
    assert "score='pooled'" in chosen(model.fit())
    for res in (model.fit(score="s1"), model.fit().refit(score="s1")):
        assert "score=" not in chosen(res)
        assert "model='odds-ratio'" in chosen(res)
    with pytest.raises(EteError, match="cannot change study="):
        model.fit(study="observational")


def test_a_column_named_randomised_is_not_the_propensity(trial):
    res = ete(TAKE_UP, trial.assign(randomised=0.9), study="trial", repeats=1)
    assert_allclose(res.nuisances["pi"], trial["z"].mean())


def test_an_observational_study_balances_each_arm(trial):
    rng = np.random.default_rng(1)
    data = trial.assign(z=1 * (rng.random(len(trial)) < expit(0.7 * trial["x1"])))
    res = ete("y ~ z | y ~ x1 + x2", data, study="observational", repeats=1)
    assert "score='s0'" in chosen(res)
    found = res.nuisances
    rows = (data["z"] == 0) & (found["fold"] != 0)
    by_hand = smf.wls("y ~ x1 + x2", data[rows], weights=1 / (1 - found["pi"][rows])).fit()
    assert_allclose(found["h0"][found["fold"] == 0], by_hand.predict(data[found["fold"] == 0]))


def test_confounded_data_do_not_pass_as_a_trial(trial):
    rng = np.random.default_rng(1)
    data = trial.assign(z=1 * (rng.random(len(trial)) < expit(trial["x2"])), site=trial.index % 4)
    for design in ({}, {"blocks": "site"}):
        with warns("not-randomised", "'x2'", "study='observational'"):
            ete(TAKE_UP, data, study="trial", repeats=1, **design)
    ete(TAKE_UP, trial.assign(site=data["site"]), study="trial", repeats=1, blocks="site")
    with pytest.raises(EteError, match=r"C\(site\)"):
        ete(TAKE_UP, data, study="observational", blocks="site")
    with pytest.raises(EteError, match="Did you mean 'trial'"):
        ete(TAKE_UP, data, study="Trial")


def test_a_curve_that_nobody_asked_for_does_not_stop_the_fit(trial):
    data = trial.assign(event=trial["event"] * (1 - trial["z"]))  # no events under treatment
    with warns("tautology"):
        assert "model='linear'" in chosen(ete(RISK, data, study="trial", repeats=2))
    with pytest.raises(EteError, match="no ratio"):
        ete(RISK, data, study="trial", repeats=2, model="odds-ratio")


def test_the_splits_follow_the_need_and_the_size(trial, monkeypatch):
    monkeypatch.setattr(recommended, "MOST_REPEATS", 20)
    res = ete(TAKE_UP, trial, study="trial")
    assert "repeats=20" in chosen(res)
    assert_same(res, ete(TAKE_UP, trial, study="trial", repeats=20))
    assert "repeats=10" in chosen(ete("y ~ z | x1 ~ x2", trial, study="trial", score="given"))
    assert chosen(ete(TAKE_UP, trial, study="trial", folds=trial.index % 5))[-9:] == "repeats=1"
    assert "repeats=3" in chosen(ete(TAKE_UP, trial, study="trial", max_memory=1e6))
    assert recommended.most_repeats(FitOptions(), 500_000, 3) == 1
    assert recommended.most_repeats(FitOptions(learner="xgboost"), 1000, 3) == 10


def test_shards_make_the_same_choices():
    data = plain_trial(6000)
    res = ete(RISK, dd.from_pandas(data, 3), study="trial", shards=2)
    whole = ete(RISK, data, study="trial", repeats=3)
    assert chosen(res) == chosen(whole) + ", repeats=3"
    found, expected = res.table().tidy(), whole.table().tidy()
    assert (abs(found["estimate"] - expected["estimate"]) < expected["std_err"]).all()
    assert found["events_treated"][0] == data.query("z == 1")["event"].sum()


def test_a_notebook_shows_the_slim_summary(trial):
    res = ete(TAKE_UP, trial, study="trial", repeats=2)
    for own in (res, without_rows(res)):
        assert repr(own) == own.summary(slim=True).as_text()
    assert res._repr_html_() == res.summary(slim=True).as_html()
    assert "effect:score" in res.summary().as_text()
    assert "effect:score" in repr(ete(TAKE_UP, trial))


@pytest.mark.filterwarnings("ignore::etereg.EteWarning")
def test_completion_in_a_small_arm_is_bounded_and_still_warns():
    data = small_trial("steeply by covariates", np.random.default_rng(0))
    data.loc[data["Z"].eq(1) & (data["X0"] > 0), "Y"] = np.nan
    data.loc[data.query("Z == 1")["X0"].idxmax(), "Y"] = 3.0  # seen, against all odds
    formula = "Y ~ Z | M ~ X0 + X1 + X2 + X3 + X4"
    plain = ete(formula, data, propensity="randomised", missing="adjust")
    steady = ete(formula, data, study="trial", repeats=1)
    largest = [own.nuisances["completed[Y]"].abs().max() for own in (plain, steady)]
    assert largest[1] < largest[0] / 4
    assert_allclose(steady.nuisances["p_observed[Y]"], plain.nuisances["p_observed[Y]"])
    assert "rarely-observed" in [note.code for note in steady.warnings]


def test_the_bound_fades_so_a_right_chance_mends_a_wrong_mean():
    rng, data = np.random.default_rng(2), plain_trial(100_000)
    bent = data["x1"] ** 2 + data["x2"]
    is_lost = (data["z"] == 1) & (rng.random(len(data)) < expit(0.7 * data["x1"]))
    data = data.assign(y=bent.mask(is_lost))
    res = ete(TAKE_UP, data, study="trial", repeats=1)
    assert abs(res.ate.estimate) < 3 * res.ate.std_err
    with pytest.warns(EteWarning):
        dropped = ete(TAKE_UP, data, study="trial", repeats=1, missing="drop")
    assert abs(dropped.ate.estimate) > 5 * dropped.ate.std_err
