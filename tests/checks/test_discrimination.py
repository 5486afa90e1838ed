import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import roc_auc_score

from benchmarks.sites import Study
from etereg import datasets, ete
from tests.helpers import FORMULA, allowed


def by_pairs(is_ordered, t):
    """The share of the ordered pairs (i, j) in which t_i is the higher."""
    return np.mean((1 + np.sign(t[:, None] - t))[is_ordered]) / 2


@pytest.mark.parametrize(
    ("score", "arms"), [("s0", [0]), ("s1", [1]), ("pooled", [0, 1]), ("never-takers", [1])]
)
def test_a_binary_response_gives_the_area_under_the_roc_curve(df, score, arms):
    df["w"] = 1.0 + df.index % 3
    res = ete(FORMULA, df, score=score, weights="w", estimator="aipw")
    own, t = df[df["Z"].isin(arms)], res.scores
    response = own["M"] != (score == "never-takers")
    area = roc_auc_score(response, t[own.index], sample_weight=own["w"])
    assert_allclose(res.diagnostics.discrimination["c_statistic"], area)


def test_the_ratios_and_that_all_is_out_of_fold(df, res):
    found, t = res.diagnostics.discrimination, np.sort(res.scores)
    assert_allclose(found.iloc[1:], [t[600:].mean() / t[:200].mean(), np.median(t) / t.mean()])
    in_sample = ete(FORMULA, df, estimator="moment", n_boot=20)
    assert not np.allclose(in_sample.scores, res.scores)
    assert_allclose(in_sample.diagnostics.discrimination, found)


def test_a_given_score_with_ties_is_set_against_the_outcome(df):
    df["X1"] = df["X1"].round()
    found = ete("Y ~ Z | X1 ~ X2 + X3", df, score="given").diagnostics.discrimination
    y = df["Y"].to_numpy()
    assert_allclose(found["c_statistic"], by_pairs(y[:, None] > y, df["X1"].to_numpy()))
    assert found.iloc[1:].isna().all()  # ratios of a score that can be negative


@pytest.mark.parametrize(("measure", "sign"), [("risk", 1), ("survival", -1), ("rmst", -1)])
def test_a_censored_response_gives_harrells_c(measure, sign):
    frame = Study(frozenset()).draw(800, np.random.default_rng(0))
    frame["time"] = np.ceil(20 * frame["time"]) / 20
    event = f"{measure}(time, event, 2)"
    with allowed("extreme-response"):
        res = ete(f"{event} ~ Z | {event} ~ X1 + X2", frame, score="s0", estimator="aipw")
    own = frame[frame["Z"] == 0]
    time, happened = own["time"].to_numpy(), (own["event"] == 1).to_numpy()
    is_first = (time[:, None] < time) | ((time[:, None] == time) & ~happened)
    is_ordered = (happened & (time <= 2))[:, None] & is_first
    expected = by_pairs(is_ordered, sign * res.scores[own.index].to_numpy())
    assert expected > 0.55
    assert_allclose(res.diagnostics.discrimination["c_statistic"], expected)


def test_missing_responses_are_allowed_for():
    df = datasets.simulate(20_000)
    is_lost = np.random.default_rng(0).random(len(df)) < 0.7 * (df["X1"].abs() > 0.6)
    res = ete(FORMULA, df.assign(M=df["M"].mask(is_lost)), missing="adjust")
    everyone, seen = (
        roc_auc_score(df["M"][rows], res.scores[rows])
        for rows in (df["Z"] == 1, (df["Z"] == 1) & ~is_lost)
    )
    assert abs(res.diagnostics.discrimination["c_statistic"] - everyone) < abs(seen - everyone) / 2


def test_a_contrast_of_the_arms_has_no_c_statistic(df):
    found = ete(FORMULA, df, score=["s1", "s1-s0"], estimator="aipw").diagnostics.discrimination
    assert found.loc["c_statistic"].isna().to_dict() == {"s1": False, "s1-s0": True}
