"""``save(remove_data=True)``: the same answers from a file that holds nobody's values."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

from benchmarks import combined
from benchmarks.sites import Study
from etereg import DataWarning, EteError, datasets, ete, load
from tests.helpers import FORMULA, assert_same

pytestmark = pytest.mark.filterwarnings("ignore::etereg.EteWarning")


def saved(res):
    file = io.BytesIO()
    res.save(file, remove_data=True)
    return file.getvalue()


def small(res):
    return load(io.BytesIO(saved(res)))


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
    again, score = small(res), res._fit.score_names[-1]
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
    assert "Groups" in again.report(tmp_path / "report.html").read_text("utf-8")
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
    again = small(res)
    assert_allclose(again.cov_params(), res.cov_params(), atol=1e-12)
    assert_allclose(again.ate.cov_params(), res.ate.cov_params())
    assert_allclose(*(own.test_heterogeneity("trend").pvalue for own in (again, res)))
    assert again.summary().tables[0].data == res.summary().tables[0].data
    assert again.plot_curve(groups=True).axes[0].has_data()


def test_a_weak_score_keeps_its_page():
    frame = datasets.simulate(500).assign(M=np.random.default_rng(0).random(500))
    res = ete(FORMULA, frame)
    again = small(res)
    assert again.summary().as_text() == res.summary().as_text()
    assert_allclose(again.curve(band="robust"), res.curve(band="robust"))
    assert "learned score" in again.plot_curve().axes[0].texts[0].get_text()


def test_a_risk_based_fit_keeps_its_table_of_events(tmp_path, unrendered):
    frame = datasets.simulate(3000).assign(Y=lambda d: d["Y"] > 5)
    res = ete("Y ~ Z | Y ~ X1 + X2 + X3", frame, score="s0")
    pages = [own.report(tmp_path / "r.html").read_text("utf-8") for own in (small(res), res)]
    tables = [page.partition("Events and risks")[2].partition("Effects, with")[0] for page in pages]
    assert " / " in tables[0]
    assert tables[0] == tables[1]


@pytest.mark.parametrize("learner", ["glm", "forest"])
def test_no_persons_values_are_in_the_file(learner):
    frame = datasets.simulate(1000).set_axis([f"person {k}" for k in range(1000)])
    frame.loc["person 7", "Y"] = 987654.321
    frame.loc[::9, "X2"] = np.nan
    formula = "Y ~ Z | M ~ bs(X1, df=4) + X2 + np.exp(X3)"
    res = ete(formula, frame, learner=learner, folds=2, missing="adjust")
    assert "person 7" in str(res.warnings)
    data = saved(res)
    assert b"person " not in data
    assert b"9.877e+05" not in data
    columns = [*frame[["Y", "X1", "X2", "X3"]].dropna().to_numpy().T, res.scores.to_numpy()]
    for values in columns:  # a median, or a spline's knot, may be somebody's
        assert sum(value.tobytes() in data for value in np.unique(values)) <= 3
    if learner == "glm":
        assert_allclose(small(res).predict(frame), res.predict(frame))
    else:
        with pytest.raises(EteError, match="can hold people's values"):
            small(res).predict(frame)


def test_a_term_that_needs_the_rows_is_not_predicted_wrongly(df):
    res = ete("Y ~ Z | M ~ center(X1):X2 + X3", df, engine="patsy")
    with pytest.raises(EteError, match="cannot be computed without them"):
        small(res).predict(df)


def test_cuts_move_to_the_bins_and_say_so(res):
    with pytest.warns(DataWarning, match="cuts moved to"):
        groups = small(res).groups(cuts=[0.5])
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
