"""Seeded property tests: results change under a change of units just as algebra says."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.designs import Design
from etereg import ete
from tests.helpers import FORMULA, assert_same

SEEDS = range(4)
ESTIMATORS = ["eif-bc", "eif", "aipw", "moment"]


def sample(seed, pv="binary"):
    """Level "d" is absent from the controls, and level "e" is one row's alone."""
    frame, rng = Design(pv).draw(900, seed), np.random.default_rng(seed)
    frame["g"] = rng.choice([*"abc"], 900)
    treated = frame.index[frame["Z"] == 1]
    frame.loc[treated[:4], "g"], frame.loc[treated[4], "g"] = "d", "e"
    return frame, rng


def fit(frame, seed, formula=FORMULA + " + C(g)", **options):
    return ete(formula, frame, estimator=ESTIMATORS[seed], n_boot=30, **options)


@pytest.mark.parametrize("seed", SEEDS)
def test_covariate_units_change_nothing(seed):
    frame, rng = sample(seed)
    scales = rng.permutation([1e-8, -1e12, 10.0 ** rng.uniform(-3, 3)])
    moved = {
        f"X{j}": s * (frame[f"X{j}"] + rng.uniform(-1e4, 1e4)) for j, s in enumerate(scales, 1)
    }
    assert_same(fit(frame.assign(**moved), seed), fit(frame, seed))


@pytest.mark.parametrize("seed", SEEDS)
def test_redundant_covariates_and_the_reference_level_change_nothing(seed):
    frame, rng = sample(seed)
    labels = dict(zip("abcde", rng.permutation([*"vwxyz"]), strict=True))
    extra = {"one": 1.0, "twin": frame["X1"], "mix": frame["X1"] - 2 * frame["X2"] + 5}
    messy = frame.assign(g=frame["g"].map(labels), **extra)
    assert_same(fit(messy, seed, FORMULA + " + one + twin + C(g) + mix"), fit(frame, seed))


@pytest.mark.parametrize("seed", SEEDS)
def test_outcome_and_pv_units_act_as_algebra_says(seed):
    frame, rng = sample(seed, "continuous")
    a, c = 10.0 ** rng.uniform(-8, 8, 2) * rng.choice([-1, 1], 2)
    b, d = rng.uniform(-100, 100, 2) * [a, c]
    base, moved = fit(frame, seed), fit(frame.assign(Y=a * frame.Y + b, M=c * frame.M + d), seed)
    matrix = np.kron(np.eye(3), a * np.array([[1, -d / c], [0, 1 / c]]))
    errors = np.sqrt(np.diag(matrix @ base.cov_params().to_numpy() @ matrix.T))
    expected = matrix @ base.params + b * np.array([0, 0, 1, 0, 1, 0])
    assert_allclose(moved.params / errors, expected / errors, atol=1e-5)
    assert_allclose(moved.bse, errors, rtol=1e-5)
    assert moved.diagnostics.strength == pytest.approx(base.diagnostics.strength, rel=1e-5)
    assert moved.test_heterogeneity().statistic == pytest.approx(
        base.test_heterogeneity().statistic, rel=1e-5
    )


def test_a_binary_outcome_in_percent_scales_the_results(df):
    df["Y"] = (df["Y"] > 5).astype(int)
    assert_allclose(ete(FORMULA, df.assign(Y=100 * df.Y)).params, 100 * ete(FORMULA, df).params)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_scale_of_the_weights_changes_nothing(seed):
    frame, rng = sample(seed)
    weights = rng.uniform(0.5, 2, len(frame))
    assert_same(fit(frame, seed, weights=1e9 * weights), fit(frame, seed, weights=weights))


def test_whole_weights_act_as_repeated_rows(df):
    df["w"], df["f"] = np.random.default_rng(0).integers(0, 4, len(df)), df.index % 5
    repeated = df.loc[df.index.repeat(df["w"])]
    expected = ete(FORMULA, repeated, folds="f").params
    assert_allclose(ete(FORMULA, df, weights="w", folds="f").params, expected, rtol=1e-6)


def test_swapping_the_arms_mirrors_the_results(df, res):
    swapped = ete(FORMULA, df, treated=0, score="s0", folds=res.nuisances["fold"])
    assert_allclose(
        swapped.params, res.params.iloc[[0, 1, 4, 5, 2, 3]] * [-1, -1, 1, 1, 1, 1], rtol=1e-6
    )


@pytest.mark.parametrize("learner", ["lasso", "forest", "xgboost"])
def test_built_in_learners_do_not_see_units(df, learner):
    moved = df.assign(X1=1e-8 * df.X1, X2=1e12 * (df.X2 + 100), Y=1e-6 * df.Y, twin=1e-8 * df.X1)
    base = ete(FORMULA, df, learner=learner, folds=2)
    found = ete(FORMULA + " + twin", moved, learner=learner, folds=2)
    assert_allclose(1e6 * found.params, base.params, rtol=1e-4)
