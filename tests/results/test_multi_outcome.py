"""Several outcomes over one score, and p-values that allow for their number."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LinearRegression

from benchmarks.sites import Study
from etereg import ETE, EteError, MultiArmResults, ete, load
from etereg.estimation.inference import Estimate, independent, wald_test
from etereg.estimation.step_down import step_down
from tests.helpers import assert_same

OUTCOMES = ["Y", "high", "risk(time, event, 2)"]
REST = " ~ Z | M ~ X1 + X2"
ALL = " + ".join(OUTCOMES) + REST


def study(*options, n=1500):
    frame = Study(frozenset(options)).draw(n, np.random.default_rng(0))
    return frame.assign(high=1.0 * (frame["base"] + 0.3 * (frame["Z"] > 0) > 0))


@pytest.fixture(scope="module")
def joint():
    return ete(ALL, study(), labels={"high": "High pressure"})


@pytest.mark.parametrize(
    ("design", "options"),
    [
        ((), {}),
        ((), {"repeats": 2, "population": "treated", "estimator": "aipw"}),
        ((), {"estimator": "moment", "n_boot": 20}),
        ((), {"learner": "xgboost", "folds": 5}),
        ((), {"learner": {"outcome": LinearRegression()}, "folds": 3}),
        (("missing M", "missing Y", "blocks"), {"missing": "adjust", "blocks": "site"}),
        (("arms", "clusters"), {"control": 0, "cluster": "id", "strata": "region"}),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::etereg.EteWarning")
def test_each_outcome_has_the_numbers_of_its_own_call(design, options):
    frame = study(*design)
    res = ete(ALL, frame, **options)
    for name in OUTCOMES:
        own = ete(name + REST, frame, **options)
        assert type(res[name]) is type(own)
        assert_same(res[name], own, rtol=1e-9)
        tagged = [term.replace("effect", f"effect[{name}]") for term in own.params.index[:2]]
        assert_allclose(res.params[tagged], own.params[:2])
        assert_allclose(res.bse[tagged], own.bse[:2])
    if "n_boot" not in options:
        assert_same(ete(ALL, frame, nuisances=res.nuisances, **options), res)


def test_the_score_and_the_propensity_are_fitted_once():
    class Counting(LinearRegression):
        fits = 0

        def fit(self, x, y):
            Counting.fits += 1
            return super().fit(x, y)

    options = {"learner": {"pv": Counting()}, "estimator": "aipw", "folds": 3}
    ete("Y + high + base" + REST, study(), **options)
    assert Counting.fits == 2 * 3


def test_the_covariance_across_outcomes_is_that_of_their_sum():
    frame = study()
    res, total = ete("Y + base" + REST, frame), ete("I(Y + base)" + REST, frame)
    test = res.t_test("effect[Y]:score + effect[base]:score = 0")
    assert_allclose([test.effect.item(), test.sd.item()], [total.params.iloc[1], total.bse.iloc[1]])
    assert_allclose(np.sqrt(res.ate.cov_params().to_numpy().sum()), total.ate.std_err)
    assert_allclose(res.influence.T @ res.influence / len(frame) ** 2, res.cov_params(), atol=1e-12)


def test_dropped_rows_are_shared_and_counted_by_outcome():
    frame = study()
    frame.loc[:9, "Y"], frame.loc[5:24, "high"] = np.nan, np.nan
    res = ete("Y + high" + REST, frame)
    assert res["Y"].nobs == res.nobs == 1475
    assert "25 with missing values (Y: 10, high: 20)" in res.summary().as_text()


def test_models_by_outcome(joint):
    models = {"high": "odds-ratio", "risk(time,event,2)": "constant"}
    res = ete(ALL, study(), model=models)
    assert_same(res["high"], joint["high"].refit(model="odds-ratio"))
    assert_same(joint.refit(model=models), res)
    assert res.test_heterogeneity().df == 2
    assert res.test_constant_ratio().df == 1
    assert "Y: linear; high:" in res.summary().as_text()
    with pytest.raises(EteError, match=r"outcome in model= 'hihg'.*'high'"):
        ete(ALL, study(), model={"hihg": "odds-ratio"})


def test_outputs_name_each_outcome(joint, tmp_path, unrendered):
    text = joint.summary().as_text()
    assert "effect[High pressure]:score" in text
    assert "no outcome's effect has a trend" in text
    assert f"{joint.adjusted_pvalues()['effect[high]:score']:.3f}" in text
    assert joint.curve(at=0.0)["outcome"].tolist() == OUTCOMES
    assert len(joint.predict(study().head(2))) == 6
    labels = [" ".join(ax.get_ylabel().split()) for ax in joint.plot_curve().axes]
    assert labels[:2] == ["Effect of Z on Y", "Effect of Z on High pressure"]
    _, axes = plt.subplots(3)
    assert joint.plot_curve(axes).axes[2].has_data()
    page = joint.report(tmp_path / "report.html").read_text("utf-8")
    assert "More on the groups: High pressure" in page
    assert "The joint trend test" in page


def test_what_needs_one_outcome_says_so(joint, tmp_path):
    with pytest.raises(EteError, match=r"res\['Y'\].groups"):
        joint.groups()
    with pytest.raises(KeyError, match="Did you mean 'high'"):
        joint["hig"]
    with pytest.raises(EteError, match=r"Axes.*3 outcomes"):
        joint.plot_curve(plt.subplots()[1])
    with pytest.raises(EteError, match="Targeting needs one outcome"):
        joint.report(tmp_path / "report.html", targeting=True)


def test_outcomes_by_arms(tmp_path, unrendered):
    frame = study("arms", n=3000)
    res = ete("Y + high" + REST, frame, control=0)
    assert isinstance(res["high"], MultiArmResults)
    assert res.ate.params.index.tolist() == [f"ATE[{y}][{a}]" for y in ("Y", "high") for a in "12"]
    assert res.test_heterogeneity("trend").df == 4
    assert res.curve(at=0.0)[["outcome", "arm"]].to_numpy().tolist()[1] == ["Y", "2"]
    assert "number of outcomes and arms" in " ".join(res.summary().as_text().split())
    assert "high, arm 2" in res.report(tmp_path / "report.html").read_text("utf-8")


def test_arrays_and_saving(joint):
    frame, file = study(), io.BytesIO()
    res = ETE(frame[["Y", "high"]], frame["Z"], frame["M"], frame[["X1", "X2"]]).fit()
    assert_same(res["high"], joint["high"])
    joint.save(file)
    assert load(io.BytesIO(file.getvalue())).summary().as_text() == joint.summary().as_text()


def test_step_down_against_the_multivariate_normal():
    cov = 0.3 * np.eye(4) + 0.7 * np.outer([1, 1, -1, 1], [1, 1, -1, 1])
    z = np.array([2.2, 4.0, 0.5, 2.25])
    order, expected = np.argsort(-z), np.empty(4)
    for k, j in enumerate(order):
        rest = np.ix_(order[k:], order[k:])
        box, normal = np.full(4 - k, z[j]), stats.multivariate_normal(cov=cov[rest], seed=0)
        expected[j] = 1 - normal.cdf(box, lower_limit=-box)
    expected[order] = np.maximum.accumulate(expected[order])
    assert_allclose(step_down(2 * stats.norm.sf(z), 9 * cov), expected, rtol=0.02, atol=1e-5)


def test_step_down_at_its_limits():
    pvalues = np.array([1e-30, 0.01, np.nan, 0.04])
    assert_allclose(step_down(pvalues, np.ones((4, 4))), pvalues)
    assert_allclose(step_down(pvalues, np.eye(4)), [3e-30, 1 - 0.99**2, np.nan, 0.04], rtol=2e-3)


def test_each_term_is_a_family(joint):
    slopes = [f"effect[{name}]:score" for name in OUTCOMES]
    expected = step_down(
        joint.pvalues[slopes].to_numpy(), joint.cov_params(column=slopes).to_numpy()
    )
    assert_allclose(joint.adjusted_pvalues()[slopes], expected)
    assert (joint.ate.adjusted_pvalues() > joint.ate.pvalues).sum() == 2
    pd.testing.assert_series_equal(joint["Y"].adjusted_pvalues(), joint["Y"].pvalues)


@pytest.mark.parametrize("treated", [1, 2])
def test_the_flow_names_the_right_arms_when_one_of_several_is_compared(treated):
    frame = study().assign(Z=lambda d: d["Z"] * (1 + (d.index % 4 > 0)))
    frame.loc[::21, "X1"] = np.nan
    res = ete("Y + high" + REST, frame, treated=treated, control=0, missing="adjust")
    text = " ".join(res.summary().as_text().split())
    for arm, size in frame["Z"].value_counts().items():
        assert f"arm {arm}: {size:,} assigned" in text


def test_outcomes_that_add_up_are_tested_on_what_is_independent(tmp_path):
    data = study().assign(total=lambda d: d["Y"] + 2 * d["base"], low=lambda d: 1 - d["high"])
    parts, res = (ete(left + REST, data) for left in ("Y + base", "Y + total + base"))
    res.save(tmp_path / "fit", remove_data=True)
    for fit in (res, load(tmp_path / "fit")):
        found, expected = fit.test_heterogeneity(), parts.test_heterogeneity()
        assert (found.df, found.statistic) == (2, pytest.approx(expected.statistic, rel=1e-4))
    one, both = (ete(left + REST, data, model="odds-ratio") for left in ("high", "high + low"))
    for test in (lambda r: r.test_heterogeneity("trend"), lambda r: r.test_constant_ratio()):
        assert (test(both).df, test(both).pvalue) == (1, pytest.approx(test(one).pvalue, rel=1e-4))


def test_a_covariance_that_too_few_clusters_make_singular_stays_refused():
    rng = np.random.default_rng(0)
    parts = rng.normal(size=(4, 3))
    with pytest.raises(EteError, match="too few clusters"):
        wald_test(independent(Estimate(rng.normal(size=4), parts @ parts.T, 2)), "all are zero")
