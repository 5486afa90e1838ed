"""The rule that targeting() chooses, and how it is shown."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks.decisions import Trial
from etereg import EteError, datasets, ete
from tests.helpers import FORMULA


def test_the_rule_is_the_peak_of_the_gain_within_the_budget(res):
    for budget in (1, 0.2):
        found = res.targeting(cost=4, budget=budget)
        curve = found.curve(kind="gain", band="uniform").query(f"share <= {budget}")
        peak, rule = curve.loc[curve["estimate"].idxmax()], found.rule
        assert_allclose([rule.share, rule.gain], peak[["share", "estimate"]])
        assert rule.lower <= peak["lower"] + 1e-9
        assert rule.upper >= peak["upper"] - 1e-9
        assert (res.scores >= rule.threshold).mean() == pytest.approx(rule.share)
        assert found.predict()["treat"].equals((res.scores >= rule.threshold).rename("treat"))
    assert res.targeting(cost=0, budget=0.3333).rule.share == pytest.approx(266 / 800)


def test_the_alternatives_follow_from_the_average_effect(res):
    rule = res.targeting(cost=4, budget=0.9).rule
    table, net = rule.tidy().set_index("term"), res.ate.estimate - 4
    expected = {"random": rule.share * net, "everyone": net, "no one": 0}
    expected |= {
        "rule - random": rule.gain - rule.share * net,
        "rule - budget": rule.gain - 0.9 * net,
    }
    assert_allclose(table["estimate"][list(expected)], list(expected.values()))
    assert_allclose(table.loc["everyone", ["lower", "upper"]], res.ate.conf_int().iloc[0] - 4)
    assert rule.helps
    assert "Targeting helps" in rule.verdict
    assert rule.tidy(0.2)["lower"][0] > rule.lower


@pytest.mark.parametrize(("cost", "share", "words"), [(100, 0, "no one"), (-100, 1, "everyone")])
def test_a_rule_may_treat_all_or_none(res, df, cost, share, words):
    found = res.targeting(cost=cost)
    assert found.rule.share == share
    assert (found.predict(df)["treat"] == share).all()
    assert not found.rule.helps
    assert f"treats {words}" in found.rule.verdict
    assert "not been shown to help" in found.rule.verdict
    assert "nan" not in found.summary().as_text()


def test_no_heterogeneity_is_not_called_helpful():
    trial = Trial(0.5, width=3)
    rule = trial.fit(trial.draw(0), 0).targeting(budget=0.3).rule
    assert rule.gain > 0
    assert not rule.helps
    assert "Targeting has not been shown to help" in rule.verdict


def test_a_good_ranking_does_not_help_if_everyone_should_be_treated(res):
    found = res.targeting()
    assert found.pvalues["AUTOC"] < 0.001
    assert not found.rule.helps


def test_ties_are_never_parted(df):
    frame = df.assign(grade=np.digitize(df["X1"], [-0.5, 0.5]))
    res = ete("Y ~ Z | grade ~ X2 + X3", frame, score="given")
    found = res.targeting(budget=0.5)
    assert found.rule.threshold == 1.5
    assert found.rule.share == pytest.approx((frame["grade"] == 2).mean())
    assert found.predict(frame)["treat"].tolist() == (frame["grade"] == 2).tolist()
    tight = res.targeting(budget=0.1).rule
    assert tight.share == 0
    assert "do not all fit in the budget" in tight.verdict


@pytest.mark.parametrize("first", ["high", "low"])
def test_new_people_are_treated_by_their_score(res, first):
    new = datasets.simulate(300, seed=9).drop(columns=["Y", "Z", "M"]).set_axis(range(300, 0, -1))
    found = res.targeting(first, budget=0.4, cost=-5)
    decided, scores = found.predict(new), res.predict(new.clip(-1, 1))["score"]
    inside = (new.abs() <= 1).all(axis=1)
    assert_allclose(decided["score"][inside], scores[inside])
    above = decided["score"] > found.rule.threshold
    assert (decided["treat"] == (above if first == "high" else ~above)).all()
    assert decided["treat"].mean() == pytest.approx(0.4, abs=0.08)


def test_stored_nuisances_give_the_same_rule_but_no_predictions(res, df):
    found = ete(FORMULA, df, nuisances=res.nuisances).targeting(cost=4)
    pd.testing.assert_frame_equal(found.rule.tidy(), res.targeting(cost=4).rule.tidy())
    with pytest.raises(EteError, match=r"rule\.threshold"):
        found.predict(df)


def test_results_survive_a_pickle_and_later_edits(res, df):
    cost = df["X2"].abs().to_numpy(copy=True)
    found = res.targeting(cost=cost, compare="X1")
    copy = pickle.loads(pickle.dumps(found))
    cost[:] = 100
    assert found.summary().as_text() == copy.summary().as_text()
    pd.testing.assert_frame_equal(copy.predict(df), found.predict(df))


def test_labels_stay_text(df):
    labels = {"Y": "pay <b>$1$", "X1": "age $x^$", "X2": "fee & more"}
    found = ete(FORMULA, df, labels=labels).targeting(cost="X2", compare="X1", budget=0.5)
    assert "pay &lt;b&gt;" in found.summary().as_html()
    assert all(label in found.methods for label in labels.values())
    figure = found.plot()
    figure.canvas.draw()
    toc, gain = figure.axes
    assert_allclose(toc.lines[0].get_ydata(), found.curve()["estimate"])
    assert_allclose(gain.lines[0].get_ydata()[1:], found.curve(kind="gain")["estimate"])
