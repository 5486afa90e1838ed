"""Paired halves from a circle of folds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

from benchmarks.designs import Design
from etereg import ete
from etereg.nuisance.learners.interface import Learner
from etereg.nuisance.learners.linear import GLM
from etereg.nuisance.paired_halves import halves_of_folds, run_tasks
from tests.helpers import FORMULA, weak_scores_allowed

X = ["X1", "X2", "X3"]


class Spy(Learner):
    """A GLM that records the rows it trains and tunes on, by their value of X1."""

    name = "spy"

    def __init__(self):
        self.fits = []

    def _fit(self, rows, rng, other_half):
        model, predicted = GLM().fit(rows, rng), set()
        self.fits.append((set(rows.x[:, 0]), set(other_half.x[:, 0]), predicted))
        return lambda x: predicted.update(x[:, 0]) or model(x)


@pytest.mark.parametrize("count", [5, 6, 7, 10, 20, 33])
def test_the_runs_halve_the_other_folds_and_are_shared(count):
    for label, (first, second) in halves_of_folds(count).items():
        assert sorted([label, *first, *second]) == list(range(count))
        assert abs(len(first) - len(second)) <= 1
    tasks = run_tasks(0, ["h1"], count, set())
    assert len(tasks) == count + (count % 2 == 0)
    assert all(len(task.run) + len(task.served) < count for task in tasks)


def test_a_level_dealt_to_three_consecutive_folds_reaches_both_halves():
    for label, halves in halves_of_folds(10).items():
        for first in range(label - 2, label + 1):
            others = {fold % 10 for fold in range(first, first + 3)} - {label}
            assert all(others & set(half) for half in halves)


def test_the_halves_give_the_mean_and_the_noise():
    frame = Design("continuous").draw(600, 0)
    nu = ete(FORMULA, frame, learner={"pv": LinearRegression()}).nuisances
    for label, runs in halves_of_folds(10).items():
        test = frame[nu["fold"] == label]
        halves = [frame[nu["fold"].isin(run) & (frame["Z"] == 1)] for run in runs]
        a, b, c, d = (
            LinearRegression().fit(half[X], half[target]).predict(test[X])
            for target in "MY"
            for half in halves
        )
        expected = np.array([(a + b) / 2, ((a - b) / 2) ** 2, (a - b) * (c - d) / 4]).T
        assert_allclose(nu.loc[test.index, ["h1", "var_h1", "cov_h1_mu1"]], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("n", "options", "fits"),
    [
        (600, {}, 11),
        (600, {"folds": 5}, 5),
        (900, {"cluster": "id"}, 11),
        (600, {"folds": 2}, 4),
        (600, {"folds": 3}, 6),
        (600, {"folds": 4}, 8),
        (600, {"folds": np.arange(600) // 60}, 20),
        (400, {"cluster": "id"}, 20),
    ],
)
def test_no_model_trains_or_tunes_on_what_it_predicts(n, options, fits):
    frame, spy = Design("continuous", clustered="cluster" in options).draw(n, 0), Spy()
    with weak_scores_allowed():
        ete(FORMULA, frame, learner={"pv": spy}, **options)
    assert len(spy.fits) == 2 * fits
    unit = dict(zip(frame["X1"], frame["id"] if "cluster" in options else frame.index, strict=True))
    for rows in spy.fits:
        trained, tuned, predicted = ({unit[value] for value in found} for found in rows)
        assert tuned
        assert predicted
        assert len(trained | tuned | predicted) == len(trained) + len(tuned) + len(predicted)


@pytest.mark.parametrize("learner", ["xgboost", ["glm", "xgboost"]])
def test_a_folds_predictions_do_not_depend_on_its_own_outcomes(learner):
    frame = Design(outcome="nonlinear").draw(500, 0)
    options = {"learner": {"outcome": learner}, "folds": 6}
    before = ete(FORMULA, frame, **options).nuisances
    inside = before["fold"] == 2
    # Rows are dealt to inner folds by position, so only the values change.
    after = ete(FORMULA, frame.assign(Y=frame["Y"].mask(inside, -frame["Y"])), **options).nuisances
    assert after["mu1"][inside].equals(before["mu1"][inside])
    assert not np.allclose(after["mu1"][~inside], before["mu1"][~inside])
