"""The ATE, the groups and the sensitivity bounds, against DoubleML on the same folds."""

import doubleml
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from sklearn.linear_model import LinearRegression

from benchmarks.peers import plain_logistic
from etereg import datasets


@pytest.fixture(scope="module")
def peer(res):
    frame, fold = datasets.simulate(800, seed=1), res.nuisances["fold"].to_numpy()
    data = doubleml.DoubleMLData(frame, "Y", "Z", ["X1", "X2", "X3"])
    logistic = plain_logistic(solver="newton-cholesky", tol=1e-12)
    model = doubleml.DoubleMLIRM(data, LinearRegression(), logistic, draw_sample_splitting=False)
    model.set_sample_splitting(
        [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(10)]
    )
    return model.fit()


def test_the_constant_model_is_the_ate(res, peer):
    flat = res.refit(model="constant")
    assert_allclose([flat.params.iloc[0], float(res.ate)], peer.coef[0], rtol=1e-7)
    assert_allclose([flat.bse.iloc[0], res.ate.std_err], peer.se[0], rtol=1e-7)


def test_groups_are_gates(res, peer):
    groups, gate = res.groups(3), peer.gate(pd.get_dummies(pd.qcut(res.scores, 3, labels=[*"abc"])))
    assert_allclose(groups.params, np.ravel(gate.summary["coef"]), rtol=1e-7)
    # DoubleML has the plain sandwich. The dependence term adds little at this strength.
    plain = np.ravel(gate.summary["std err"])
    assert (groups.bse > plain).all()
    assert_allclose(groups.bse, plain, rtol=2e-3)


def test_sensitivity_of_the_ate(res, peer):
    peer.sensitivity_analysis(0.1, 0.05, 0.8, level=0.975, null_hypothesis=1.0)  # one-sided
    expected = peer.sensitivity_params
    found = res.sensitivity(0.1, 0.05, 0.8, null=1.0).tidy().set_index("term").loc["ATE"]
    bounds, errors = ([expected[k][s][0] for s in ("lower", "upper")] for k in ("theta", "se"))
    assert_allclose(found[["bound_lower", "bound_upper"]], bounds, rtol=1e-7)
    assert found["rv"] == pytest.approx(expected["rv"][0], abs=1e-4)
    # DoubleML 0.11 has the two bounds' standard errors in the other order; the jackknife in
    # test_extensions.py shows which is whose.
    margins = [found["bound_lower"] - found["lower"], found["upper"] - found["bound_upper"]]
    assert_allclose(sorted(margins), norm.ppf(0.975) * np.sort(errors), rtol=1e-7)


def test_benchmarks_of_the_ate(res, peer):
    expected = peer.sensitivity_benchmark(["X2", "X3"]).iloc[0]
    found = res.sensitivity(benchmark=[["X2", "X3"]]).benchmarks.iloc[0]
    assert_allclose(found[["cf_y", "cf_d", "rho", "change"]].astype(float), expected, rtol=1e-6)
