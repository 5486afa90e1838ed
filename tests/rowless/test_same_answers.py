"""``save(remove_data=True)``: the same answers from a file without the rows."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

from benchmarks import combined
from benchmarks.sites import Study
from etereg import EteError, datasets, ete
from etereg.fit.projection import learned_curve
from tests.helpers import FORMULA, allowed, assert_same, warns, without_rows

pytestmark = pytest.mark.filterwarnings("ignore::etereg.EteWarning")


@pytest.mark.parametrize(
    ("design", "options"),
    [
        ((), {"repeats": 2}),
        ((), {"estimator": "aipw", "model": "quadratic"}),
        ((), {"score": ["s1", "s0"]}),
        (("blocks", "censoring", "missing Y"), {}),
        (("clusters", "weights", "strata"), {}),
        (("given score", "propensity"), {}),
    ],
    ids=str,
)
def test_the_estimates_and_the_groups_are_the_same(design, options, tmp_path, unrendered):
    res = Study(frozenset(design)).fit(3000, 0, **options)
    again, score = without_rows(res), res._fit.score_names[-1]
    assert_same(again, res, rtol=1e-9)
    assert_same(again.ate, res.ate, rtol=1e-9)
    assert_same(again.groups(score=score), res.groups(score=score), rtol=1e-5)
    assert_same(again.groups(3, score=score), res.groups(3, score=score), rtol=1e-2)
    assert_allclose(again.curve(score=score), res.curve(score=score))
    assert again.diagnostics.summary().as_text() == res.diagnostics.summary().as_text()
    if "score" not in options:
        assert again.summary().as_text() == res.summary().as_text()
    ours, theirs = (own.targeting(budget=0.3, score=score) for own in (again, res))
    assert_allclose(ours.params["QINI"], theirs.params["QINI"], atol=0.1 * theirs.bse["QINI"])
    assert_allclose(ours.bse, theirs.bse, rtol=0.1)
    assert_allclose(
        ours.curve(0.5, kind="gain").iloc[0, 1:3],
        theirs.curve(0.5, kind="gain").iloc[0, 1:3],
        rtol=0.03,
    )
    assert "Highest minus lowest" in again.report(tmp_path / "report.html").read_text("utf-8")
    assert len(res.scores) == res.nobs


@pytest.mark.parametrize(
    ("design", "options"),
    [
        (("arms", "outcomes"), {}),
        (("treated", "odds ratio"), {}),
        ((), {"estimator": "moment", "n_boot": 30}),
    ],
    ids=str,
)
def test_joint_results_and_other_estimators_keep_their_covariance(design, options):
    res = Study(frozenset(design)).fit(3000, 0, **options)
    again = without_rows(res)
    assert_allclose(again.cov_params(), res.cov_params(), atol=1e-12)
    assert_allclose(again.ate.cov_params(), res.ate.cov_params())
    assert_allclose(*(own.test_heterogeneity("trend").pvalue for own in (again, res)))
    assert again.summary().tables[0].data == res.summary().tables[0].data
    assert again.plot_curve(groups=True).axes[0].has_data()


def test_a_weak_score_keeps_its_page():
    frame = datasets.simulate(500).assign(M=np.random.default_rng(0).random(500))
    res = ete(FORMULA, frame)
    again = without_rows(res)
    assert again.summary().as_text() == res.summary().as_text()
    assert_allclose(again.curve(band="robust"), res.curve(band="robust"))
    assert "learned score" in again.plot_curve().axes[0].texts[0].get_text()


def concentrated(n=1200):
    """Few clusters that differ in their score, and a treatment that depends on it."""
    rng = np.random.default_rng(0)
    village, pair = np.arange(n) % 24, np.arange(n) // 2
    x1, x2, noise = rng.normal(size=(3, n))
    x1 += np.linspace(-2, 2, 24)[village]
    z = 1 * (rng.random(n) < 1 / (1 + np.exp(-x1 / 2)))
    y = 3 * z * x1 + noise + z * rng.normal(size=24)[village]
    frame = pd.DataFrame({"X1": x1, "X2": x2, "Z": z, "M": x1 + rng.normal(size=n), "Y": y})
    weights = {"w": rng.uniform(0.2, 3, n), "by_arm": rng.uniform(1, 2, n) * (1 + 2 * z)}
    return frame.assign(village=village, pair=pair, odd=np.arange(n) % 2, site=pair % 5, **weights)


@pytest.mark.parametrize(
    "options",
    [
        {"population": "treated"},
        {"population": "control", "weights": "w", "repeats": 2},
        {"population": "overlap", "cluster": "village"},
        {"estimator": "moment", "n_boot": 40},
        {"estimator": "moment", "n_boot": 40, "population": "treated", "cluster": "village"},
        {"estimator": "eif", "folds": 1},
        {"cluster": "village", "folds": 4},
        {"blocks": "site", "weights": "by_arm"},
        {"blocks": "site", "cluster": "village", "folds": 4},
        {"strata": "site", "weights": "w"},
    ],
    ids=str,
)
def test_groups_and_their_errors_are_the_full_fits_at_any_cuts(options):
    res = ete("Y ~ Z | M ~ X1 + X2", concentrated(), **options)
    again = without_rows(res)
    for cuts in ([0.1], [-1.9, -0.4, 1.7]):
        ours = again.groups(cuts=cuts)
        theirs = res.groups(cuts=ours.cuts)
        assert_same(ours, theirs, rtol=1e-5)
        assert_allclose(ours.tidy()[["n", "treated"]], theirs.tidy()[["n", "treated"]], rtol=1e-5)
        # With clusters, only the errors are exact, and not the correlations between groups.
        assert_same(ours.contrast, theirs.contrast, rtol=0.03 if "cluster" in options else 1e-3)
    assert_same(again.groups(), res.groups(), rtol=1e-5)


def test_a_group_of_few_clusters_warns_as_in_the_full_fit():
    res = ete("Y ~ Z | M ~ X1 + X2", concentrated(), cluster="village", folds=4)
    with warns("small-group", "clusters"), allowed("cuts-moved"):
        ours = without_rows(res).groups(cuts=[2.6])
    assert ours.summary().warnings[-1] == res.groups(cuts=ours.cuts).summary().warnings[-1]


@pytest.mark.parametrize("population", ["all", "treated"])
def test_the_figure_of_a_weak_score_is_near_the_full_fits(population):
    frame = concentrated().assign(M=np.random.default_rng(1).normal(size=1200))
    res = ete("Y ~ Z | M ~ X1 + X2", frame, population=population)
    curves = (learned_curve(own._projection) for own in (without_rows(res), res))
    ours, theirs = (curve.params.take([0, 1]) for curve in curves)  # the effect, which is drawn
    assert_allclose(ours.values / theirs.std_err, theirs.values / theirs.std_err, atol=0.3)
    assert_allclose(ours.std_err, theirs.std_err, rtol=0.05)


def test_what_is_absent_raises(res):
    fit = without_rows(res)._fit
    sample = fit.sample
    uses = [
        lambda: fit.observed,
        lambda: fit.estimator,
        lambda: fit.recorded_outcome.mean(),
        lambda: np.mean(sample.outcome.values),
        lambda: sample.treatment.values == 1,
        lambda: np.ones(3) * sample.weights,
        lambda: len(sample.rows.index),
        lambda: sample.covariates.matrix[0],
        lambda: list(fit.crossfit.repeats),
        lambda: sample.design.covariance(np.ones((1, 3))),
    ]
    for use in uses:
        with pytest.raises(EteError, match="needs the rows"):
            use()


def test_an_analysis_of_another_fit_is_refused(res):
    ours, other = without_rows(res), without_rows(res.refit(score="s0"))
    assert ours.plot_curve(groups=ours.groups()).axes[0].has_data()
    for groups in (other.groups(), res.groups()):
        with pytest.raises(EteError, match="another fit"):
            ours.plot_curve(groups=groups)


def test_a_term_that_needs_the_rows_is_not_predicted_wrongly(df):
    res = ete("Y ~ Z | M ~ center(X1):X2 + X3", df, engine="patsy")
    with pytest.raises(EteError, match="cannot be computed without them"):
        without_rows(res).predict(df)


def test_cuts_move_to_the_bins_and_say_so(res):
    with warns("cuts-moved"):
        groups = without_rows(res).groups(cuts=[0.5])
    assert_same(groups, res.groups(cuts=groups.cuts), rtol=1e-5)
    with pytest.raises(EteError, match="Save the results of ete"):
        res.groups().save(io.BytesIO(), remove_data=True)


@pytest.mark.parametrize("size", [2, 4, 100])
def test_the_sparse_covariance_is_the_sandwich(size):
    rng = np.random.default_rng(0)
    formula, frame, options, _ = combined.informative(rng, size)
    design = ete(formula, frame, **options)._fit.sample.design
    columns = rng.standard_normal((len(frame), 5)) * (rng.random((len(frame), 5)) < 0.3)
    found = design.sparse_covariance(csr_array(columns)).toarray()
    assert_allclose(found, design.covariance(columns.T), atol=1e-12)
