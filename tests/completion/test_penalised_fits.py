"""The penalised regressions, against a general optimiser and against lifelines."""

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from scipy.optimize import minimize

from etereg.completion.penalised_fits import Cox, Logistic, Regressors
from etereg.nuisance.glm.whitening import SparseRows, Whitener
from etereg.thresholds import COMPLETION_PRECISION

N, FOLDS, STEPS = 400, 4, 6


@pytest.fixture
def problem():
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.normal(50, 9, N), rng.exponential(size=N), rng.random(N) < 0.05])
    weights, fold = rng.uniform(0.5, 1.5, N), np.arange(N) % FOLDS
    time = rng.exponential(np.exp(-(x[:, 0] - 50) / 12))
    step = np.minimum(time * 3, STEPS - 1).astype(int)
    return x, Regressors(Whitener.of(x).apply(x), weights, fold), step, rng.random(N) < 0.7


def optimum(x, design, log_likelihood):
    """Each row's held-out index, with the penalty written in the columns as they came."""
    ones = np.column_stack([np.ones(N), (x - x.mean(axis=0)) / x.std(axis=0)])
    leverage, found = np.diag(ones @ np.linalg.pinv(ones)), np.empty(N)
    for k in range(FOLDS):
        weights = design.weights * (design.fold != k)

        def loss(beta, weights=weights):
            index = ones @ beta
            penalty = COMPLETION_PRECISION / 2 * leverage @ (index - index.mean()) ** 2
            return penalty - log_likelihood(index, weights)

        found[design.fold == k] = (ones @ minimize(loss, np.zeros(4)).x)[design.fold == k]
    return found


def test_logistic_folds_match_an_optimiser(problem):
    x, design, step, _ = problem
    y = (step > 1).astype(float)
    expected = optimum(x, design, lambda index, w: w @ (y * index - np.logaddexp(0, index)))
    np.testing.assert_allclose(design.own_index(Logistic(design, y).fit()), expected, atol=0.05)


def test_cox_folds_match_an_optimiser(problem):
    x, design, step, died = problem

    def log_likelihood(index, w):
        total = w @ (died * index)
        for k in range(STEPS):
            dying = died & (step == k)
            total -= (w @ dying) * np.log((w * np.exp(index)) @ ((step >= k) - dying / 2))
        return total

    found = design.own_index(Cox(design, 2 * step + 2 - died, STEPS).fit())
    np.testing.assert_allclose(found, optimum(x, design, log_likelihood), atol=0.05)


def test_cox_on_heavily_tied_times_is_near_lifelines_on_the_exact_times():
    rng, n = np.random.default_rng(1), 4000
    x = rng.normal(size=(n, 2))
    time = rng.exponential(np.exp(-x @ [0.7, -0.4]))
    died, step = time < 1, np.minimum(time * 10, 9).astype(int)
    whitener = Whitener.of(x)
    design = Regressors(whitener.apply(x), np.ones(n), np.zeros(n, dtype=int))
    found = whitener.models(Cox(design, 2 * step + 2 - died, 10).fit(), False).slopes[0]
    frame = pd.DataFrame(x).assign(time=time.clip(max=1), died=died)
    np.testing.assert_allclose(found, CoxPHFitter().fit(frame, "time", "died").params_, atol=0.015)


def test_sparse_rows_give_the_dense_fit():
    rng, n = np.random.default_rng(2), 1200
    x = np.column_stack([np.eye(70)[rng.integers(70, size=n)][:, 1:], rng.normal(size=n)])
    whitener, reach = Whitener.of(x), rng.integers(1, 2 * STEPS + 1, n)
    matrices = whitener.arrange(x, np.arange(n)), whitener.apply(x)
    assert isinstance(matrices[0], SparseRows)
    sparse, dense = (Regressors(matrix, np.ones(n), np.arange(n) % 3) for matrix in matrices)
    for make in (lambda d: Cox(d, reach, STEPS), lambda d: Logistic(d, reach % 2.0)):
        np.testing.assert_allclose(make(sparse).fit(), make(dense).fit(), atol=1e-8)
