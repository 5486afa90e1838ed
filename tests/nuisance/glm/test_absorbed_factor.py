"""A factor that is eliminated gives the fit that its dummies would."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit, logit

from etereg.nuisance.glm.absorbed_factor import fit_absorbed
from etereg.nuisance.glm.all_folds import Folded
from etereg.nuisance.glm.whitening import Whitener

LEVELS, ROWS, FOLDS = 30, 900, 3


@pytest.fixture(params=[False, True], ids=["plain", "weighted"])
def problem(request):
    rng = np.random.default_rng(0)
    codes, fold = rng.integers(LEVELS, size=ROWS), np.repeat(np.arange(FOLDS), ROWS // FOLDS)
    effects = rng.standard_normal(LEVELS)
    of_level = rng.standard_normal(LEVELS)[codes]  # collinear with the dummies
    x = np.column_stack([rng.standard_normal((ROWS, 2)) + effects[codes, None], of_level])
    weights = rng.uniform(0.5, 1.5, ROWS) if request.param else None
    whitener = Whitener.of(x)
    data = Folded(whitener.apply(x), weights, fold, FOLDS)
    return data, whitener, x, codes, 0.7 * x[:, 0] - effects[codes], rng


def predictions(problem, y, logistic):
    data, whitener, x, codes, *_ = problem
    models = fit_absorbed(data, codes, LEVELS, y, logistic).models(whitener, logistic)
    return models(np.column_stack([x, codes]))


def test_least_squares_equals_the_regression_on_dummies(problem):
    data, _, x, codes, index, rng = problem
    y = 100 + index + rng.standard_normal(ROWS)
    design, found = np.column_stack([x, np.eye(LEVELS)[codes]]), predictions(problem, y, False)
    for k in range(FOLDS):
        root = np.sqrt(data.training_weights(np.array([k]))[0])
        coefs = np.linalg.lstsq(design * root[:, None], y * root, rcond=None)[0]
        assert_allclose(found[k], design @ coefs, atol=1e-8)


def test_logistic_equals_the_penalised_likelihood_with_a_separated_level(problem):
    data, _, _, codes, index, rng = problem
    y = np.where(codes == 0, 1.0, rng.random(ROWS) < expit(index))
    design = np.column_stack([data.x[:, 1:], np.eye(LEVELS)[codes]])
    precision, found = np.repeat([1.0, 0.01], [3, LEVELS]), predictions(problem, y, True)
    for k in range(FOLDS):
        w = data.training_weights(np.array([k]))[0]
        centre = np.repeat([0.0, logit(np.average(y, weights=w))], [3, LEVELS])

        def loss(b, w=w, centre=centre):
            eta, pull = design @ b, precision * (b - centre)
            value = w @ (np.logaddexp(0, eta) - y * eta) + pull @ (b - centre) / 2
            return value, (w * (expit(eta) - y)) @ design + pull

        best = minimize(loss, centre, jac=True, options={"gtol": 1e-8}).x
        assert_allclose(found[k], expit(design @ best), atol=1e-4)
