"""The summary's notes on a line that does not suit the data."""

import numpy as np
import pytest

from etereg import ete
from tests.estimation.test_ratio_models import trial

FORMULA = "Y ~ Z | M ~ X1 + X2"


def words(res):
    return " ".join(res.summary().as_text().split())


@pytest.mark.parametrize(
    ("outcome", "noun", "model"), [("Y", "risk", "odds-ratio"), ("count", "mean", "risk-ratio")]
)
def test_impossible_means_are_counted_and_the_named_model_has_none(outcome, noun, model):
    df = trial().assign(count=lambda d: d["count"] * d["Y"])
    res = ete(f"{outcome} ~ Z | M ~ X1 + X2", df)
    lines = res.params.to_numpy()[2:].reshape(2, 2) @ [np.ones(len(df)), res.scores]
    share = (lines < 0).any(axis=0).mean()
    assert f"gives {share:.0%} of people a {noun} below 0" in words(res)
    assert f"model='{model}' suits" in words(res)
    assert "impossible" not in words(res.refit(model=model))


def test_a_risk_ratio_can_give_a_risk_above_one():
    df = trial().assign(Y=lambda d: 1 - d["Y"])
    assert "a risk above 1" in words(ete(FORMULA, df, model="risk-ratio"))


@pytest.mark.parametrize("bend", [0.0, 0.5])
def test_groups_contradict_only_a_bent_curve(bend):
    df = trial(8000).assign(Y=lambda d: d["M"] + d["Z"] * (1 + d["X1"] + bend * d["X1"] ** 2))
    res = ete(FORMULA, df)
    assert ("do not lie on a straight line" in words(res)) == bool(bend)
    assert "impossible" not in words(res)
    assert "straight line" not in words(res.refit(model="quadratic"))


def test_a_binary_covariate_always_lies_on_a_line():
    df = trial().assign(X1=lambda d: d["X1"] > 0)
    assert "straight line" not in words(ete("Y ~ Z | Y ~ X1", df, score="s0"))


def test_an_arm_without_events_has_no_impossible_risk():
    df = trial().assign(Y=lambda d: d["Z"] * (d["X2"] > 0))
    assert "impossible" not in words(ete("Y ~ Z | M ~ X1", df))
