"""The all-folds GLM, against statsmodels and on irregular data."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

from benchmarks.designs import Design
from etereg import ete
from etereg.nuisance.glm import all_folds, whitening
from etereg.nuisance.glm.all_folds import Folded, fit_folds
from etereg.nuisance.glm.multinomial import held_out_probabilities
from etereg.nuisance.glm.newton import fit_weighted, quick_rough_fit
from etereg.nuisance.glm.whitening import Whitener, gram, invert, solve
from tests import manual
from tests.helpers import FORMULA


def fold_predictions(x, y, folds=5, weights=None):
    """One row of predictions per fold, where folds are runs of consecutive rows."""
    fold, whitener, binary = np.arange(len(y)) * folds // len(y), Whitener.of(x), set(y) <= {0, 1}
    coefs = fit_folds(Folded(whitener.apply(x), weights, fold, folds), y, binary)
    return whitener.models(coefs, binary)(x), fold


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("n", "noise", "folds"), [(300, 0, 2), (600, 20, 10), (40_000, 2, 3)])
def test_nuisances_equal_statsmodels(n, noise, folds, weighted):
    design = Design(noise=noise, weighted=weighted)
    frame = design.draw(n, 0)
    res = ete(design.formula, frame, folds=folds, model="constant", clip=0, **design.options)
    for name, expected in manual.nuisances(frame, res.nuisances["fold"], frame["w"]).items():
        assert_allclose(res.nuisances[name], expected, rtol=0, atol=1e-6, err_msg=name)


@pytest.mark.filterwarnings("ignore::etereg.OverlapWarning")
@pytest.mark.parametrize("awkward", [False, True])
def test_many_dummies_take_the_sparse_path_to_the_same_fit(awkward, monkeypatch):
    frame, rng = Design(weighted=True).draw(6000, 0), np.random.default_rng(0)
    frame["site"] = rng.integers(70, size=6000)
    frame["X2"] = 1e6 * (frame["X2"] + 1e3)
    if awkward:  # a level in one arm, a separated one, and one with a single row
        frame.loc[frame.index[frame["Z"] == 1][:20], "site"] = 70
        frame.loc[frame.index[frame["M"] == 1][-30:], "site"] = 71
        frame.loc[100, "site"] = 72
    options = {"weights": "w", "folds": 4, "model": "constant"}
    found = ete(FORMULA + " + C(site)", frame, **options)
    assert Whitener.of(found._fit.training.x).compressed is not None
    monkeypatch.setattr(whitening, "_FEWEST_COLUMNS", np.inf)
    assert_allclose(
        found.nuisances, ete(FORMULA + " + C(site)", frame, **options).nuisances, atol=1e-6
    )


def test_skewed_and_badly_conditioned_columns_equal_statsmodels():
    rng = np.random.default_rng(0)
    year, income = rng.uniform(1990, 2020, 2000), rng.lognormal(0, 1.5, 2000)
    y = (rng.random(2000) < expit(0.5 * income - 1 + (year - 2005) / 20)).astype(float)
    found, fold = fold_predictions(np.column_stack([year, year**2, income]), y)
    tidy = np.column_stack([np.ones(2000), year - 2005, (year - 2005) ** 2, income])
    for k in range(5):
        assert_allclose(found[k], manual.glm(y, tidy, fold != k, np.ones(2000)), atol=1e-6)


def test_complete_separation_stays_finite_and_ordered():
    x = np.random.default_rng(0).normal(size=(400, 2))
    y = (x[:, 0] > 0).astype(float)
    found = fold_predictions(x, y)[0]
    assert ((found > 0.5) == y).mean() > 0.97
    near = found[:, np.abs(x[:, 0]) < 0.05]
    assert 0.2 < near.min() < near.max() < 0.8


def test_a_separated_level_barely_moves_the_other_rows():
    rng = np.random.default_rng(0)
    x, rare = rng.normal(size=2000), np.arange(2000) % 250 == 0
    y = ((rng.random(2000) < expit(x)) | rare).astype(float)
    found, fold = fold_predictions(np.column_stack([x, rare]), y)
    plain = manual.glm(y, np.column_stack([np.ones(2000), x]), ~rare & (fold != 0), np.ones(2000))
    assert_allclose(found[0, ~rare], plain[~rare], atol=0.005)
    assert 0.9 < found[:, rare].min() <= found[:, rare].max() < 1


@pytest.mark.parametrize("binary", [False, True])
def test_a_level_found_in_one_fold_leaks_nothing_into_it(binary):
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.normal(size=500), np.arange(500) < 20])
    y = (rng.random(500) < 0.5).astype(float) if binary else rng.normal(size=500)
    changed = np.where(np.arange(500) < 20, np.arange(500) % 10 > 0, y)
    first, second = fold_predictions(x, y)[0], fold_predictions(x, changed)[0]
    assert_allclose(first[0], second[0], atol=1e-6)
    assert abs(first[0, :20].mean() - y[100:].mean()) < 0.1


def test_events_in_one_fold_give_exactly_zero_without_it():
    y = np.isin(np.arange(500), [3, 40, 77]).astype(float)
    found = fold_predictions(np.random.default_rng(0).normal(size=(500, 2)), y)[0]
    assert (found[0] == 0).all()
    assert_allclose(found[1:].mean(axis=1), 3 / 400, atol=0.002)


@pytest.mark.parametrize("learner", ["glm", "forest", "xgboost", "lasso", "ensemble"])
def test_one_sided_noncompliance_gives_exactly_zero(df, learner):
    res = ete(FORMULA, df.assign(M=df.M * df.Z), score="compliers", learner=learner, folds=2)
    assert (res.nuisances[["h0", "var_h0", "cov_h0_mu0"]] == 0).all().all()
    assert_allclose(res.params, res.refit(score="s1").params)


@pytest.mark.parametrize("draws", [3, 30])
def test_many_weighted_fits_at_once_equal_statsmodels(draws):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 2))
    x, y = Whitener.of(x).apply(x), (rng.random(300) < expit(2 * x[:, 0])).astype(float)
    weights = rng.poisson(1, (draws, 300)).astype(float)
    # From so distant a start, plain Newton steps diverge.
    coefs = fit_weighted(x, y, weights, True, start=np.array([4.0, -4.0, 4.0]))
    for row, w in zip(coefs, weights, strict=True):
        assert_allclose(expit(x @ row), manual.glm(y, x, w > 0, w), atol=1e-6)


@pytest.mark.parametrize("classes", [3, 5])
def test_multinomial_folds_equal_statsmodels(classes):
    rng = np.random.default_rng(0)
    x, fold = rng.standard_normal((900, 3)), np.repeat(np.arange(3), 300)
    y = (x @ rng.normal(0, 0.7, (3, classes)) + rng.gumbel(size=(900, classes))).argmax(axis=1)
    times = rng.integers(1, 3, 900)  # whole weights, which statsmodels gets as repeated rows
    data = Folded(Whitener.of(x).apply(x), times.astype(float), fold, 3)
    found, design = held_out_probabilities(data, y), sm.add_constant(x)
    for k in range(3):
        rows = np.repeat(np.arange(900), times * (fold != k))
        expected = sm.MNLogit(y[rows], design[rows]).fit(disp=0).predict(design[fold == k])
        assert_allclose(found[:, fold == k].T, expected, atol=1e-6)


def test_separated_classes_get_finite_chances_whichever_is_the_reference():
    x, fold = np.random.default_rng(0).standard_normal((300, 2)), np.repeat(np.arange(3), 100)
    y, data = np.digitize(x[:, 0], [-0.5, 0.5]), Folded(Whitener.of(x).apply(x), None, fold, 3)
    found = held_out_probabilities(data, y)
    assert (found.argmax(axis=0) == y).mean() > 0.9
    assert_allclose(found, held_out_probabilities(data, 2 - y)[::-1], atol=1e-5)


def test_a_completed_target_outside_the_unit_interval_solves_the_penalised_equations():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((1000, 2))
    y = expit(x[:, 0]) + rng.normal(0, 0.8, 1000)
    whitener, fold = Whitener.of(x), np.repeat(np.arange(4), 250)
    design = whitener.apply(x)
    for k, coefs in enumerate(fit_folds(Folded(design, None, fold, 4), y, logistic=True)):
        gradient = (y - expit(design @ coefs))[fold != k] @ design[fold != k]
        assert_allclose(gradient, [0, *coefs[1:]], atol=1e-4)  # a standard normal prior on slopes


def awkward_binary(kind, n=600):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((n, 3))
    y = (rng.random(n) < expit(x[:, 0] - 3 * (kind == "rare level"))).astype(float)
    if kind == "rare level":  # so far out under the discriminant that it has no curvature left
        x[:, 2] = np.isin(np.arange(n), np.flatnonzero(y)[::8])
    elif kind == "common level":
        x[:, 2] = y * (rng.random(n) < 0.2)
    elif kind == "outlier":
        x[0, 0], y[0] = 60, 0
    return x, y


@pytest.mark.parametrize("kind", ["regular", "rare level", "common level", "outlier"])
def test_the_quick_start_changes_no_fit_and_declines_separated_data(kind, monkeypatch):
    x, y = awkward_binary(kind)
    quick = quick_rough_fit(Whitener.of(x).apply(x), y, np.ones(len(y)))
    if kind != "outlier":
        assert (quick is None) == kind.endswith("level")
    found = fold_predictions(x, y)[0]
    monkeypatch.setattr(all_folds, "quick_rough_fit", lambda *args: None)
    assert_allclose(found, fold_predictions(x, y)[0], atol=1e-6)


@pytest.mark.parametrize("is_weighted", [False, True])
def test_a_large_fit_from_its_pilot_matches_statsmodels(is_weighted):
    x, y = awkward_binary("regular", 40_000)
    weights = np.random.default_rng(1).uniform(0.5, 1.5, len(y)) if is_weighted else None
    data = Folded(Whitener.of(x).apply(x), weights, np.arange(len(y)) // 8000, 5)
    assert all_folds._from_pilot(data, y) is not None
    design, rest = sm.add_constant(x), slice(8000, None)
    used = None if weights is None else weights[rest]
    fit = sm.GLM(y[rest], design[rest], sm.families.Binomial(), var_weights=used).fit(tol=1e-12)
    assert_allclose(fold_predictions(x, y, weights=weights)[0][0], fit.predict(design), atol=1e-7)


@pytest.mark.parametrize("step", [12, 13, 240, 4001])  # the pilot takes every twelfth row
def test_a_pilot_hides_no_separated_level(step, monkeypatch):
    x, y = awkward_binary("regular", 40_000)
    x[:, 2] = y * (np.arange(len(y)) % step == 0)
    found = fold_predictions(x, y)[0]
    monkeypatch.setattr(all_folds, "_from_pilot", lambda *args: None)
    assert_allclose(found, fold_predictions(x, y)[0], atol=1e-6)


@pytest.mark.parametrize(("rows", "columns"), [(50, 3), (2500, 30), (300, 45)])
@pytest.mark.parametrize("has_small_kernels", [False, True])
def test_weighted_gram_matrices(rows, columns, has_small_kernels, monkeypatch):
    monkeypatch.setattr(whitening, "_has_small_kernels", lambda: has_small_kernels)
    rng = np.random.default_rng(0)
    x, weights = np.asfortranarray(rng.standard_normal((rows, columns))), rng.random(rows)
    assert_allclose(gram(x, weights), np.einsum("n,nj,nk->jk", weights, x, x), atol=1e-9)


@pytest.mark.parametrize("is_singular", [False, True])
def test_a_wide_solve_equals_the_generalised_inverse(is_singular):
    rng = np.random.default_rng(0)
    x = np.dstack([np.ones((3, 200, 1)), rng.standard_normal((3, 200, 50))])
    if is_singular:
        x[1, :, 7] = x[1, :, 3] - 0.3 * x[1, :, 20]
    grams, sums = x.swapaxes(1, 2) @ x, rng.standard_normal(200) @ x
    assert_allclose(solve(grams, sums), np.einsum("kij,kj->ki", invert(grams), sums), atol=1e-10)
