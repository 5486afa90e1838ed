"""The smoother, against its equation, known curves and plain kernel regression."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from benchmarks.designs import Design
from benchmarks.real_studies import STUDIES
from etereg import EteError, ExtrapolationWarning, ete
from etereg.analyses.smoothing import estimate as smoothing
from etereg.analyses.smoothing import local_linear
from etereg.estimation.inference import resampled_critical_value, uniform_critical_value
from tests import manual
from tests.helpers import FORMULA, warns, weak_scores_allowed


def test_the_smoother_follows_a_u_shape_that_the_line_misses():
    design = Design(outcome="u-shaped")
    res = ete(FORMULA, design.draw(30_000, 0))
    smooth, at, (s, mu) = res.smooth(), [0.2, 0.62, 0.93], design.population()
    truth = [(mu[1] - mu[0])[np.abs(s[1] - t) < 0.01].mean() for t in at]
    assert np.abs(smooth.curve(at)["estimate"] - truth).max() < 0.7
    assert np.abs(res.curve(at)["estimate"] - truth).min() > 1.5
    assert "smoothing bias" in smooth.summary().as_text()


def test_the_smoother_solves_the_expanded_local_linear_equation():
    design = Design(weighted=True)
    frame, centre, width = design.draw(2000, 0), 0.6, 0.15
    res = ete(FORMULA, frame, weights="w")
    nu, w = res.nuisances, (frame["w"] / frame["w"].mean()).to_numpy()
    for arm, pseudo in zip("10", manual.aipw(frame, nu), strict=True):
        trend = np.polynomial.Polynomial.fit(nu["h1"], pseudo - nu[f"mu{arm}"], 4, w=np.sqrt(w))
        nu[f"mu{arm}"] += trend(nu["h1"])
        nu["cov_h1_mu1"] += (1 if arm == "1" else -1) * trend.deriv()(nu["h1"]) * nu["var_h1"]
    gap, r = (
        (nu["h1"] - centre).to_numpy(),
        (frame["Z"] * (frame["M"] - nu["h1"]) / nu["pi"]).to_numpy(),
    )
    kernel, x = np.exp(-0.5 * (gap / width) ** 2), np.polynomial.Polynomial([0, 1])

    def derivative(p):
        return p.deriv() - p * x / width**2  # of p(gap) * kernel, over the kernel

    def expanded(p):
        return kernel * (
            p(gap) + derivative(p)(gap) * r + derivative(derivative(p))(gap) * nu["var_h1"] / 2
        )

    gram = np.array([[expanded(x ** (a + b)) for b in (0, 1)] for a in (0, 1)])
    contrast, fitted = np.subtract(*manual.aipw(frame, nu)), nu["mu1"] - nu["mu0"]
    right = np.array(
        [
            expanded(x**a) * fitted
            + kernel * (gap**a * (contrast - fitted) + derivative(x**a)(gap) * nu["cov_h1_mu1"])
            for a in (0, 1)
        ]
    )
    beta = np.linalg.solve(gram @ w, right @ w)
    influence = np.linalg.solve(gram @ w, w * (right - np.einsum("abn,b->an", gram, beta)))[0]
    found = res.smooth(width).curve(centre).iloc[0]
    assert_allclose(found[["estimate", "std_err"]], [beta[0], np.linalg.norm(influence)], rtol=1e-5)


@pytest.mark.parametrize("rows", [60, 3000])
def test_the_resampled_critical_value_is_a_plain_studentised_bootstrap(rows):
    rng = np.random.default_rng(0)
    influence = rng.lognormal(size=(3, rows))
    influence -= influence.mean(axis=1, keepdims=True)
    draws = (influence[:, rng.integers(rows, size=rows)] for _ in range(4000))
    plain = [np.sqrt(rows) * np.abs(d.mean(axis=1) / d.std(axis=1, ddof=1)).max() for d in draws]
    found = resampled_critical_value(influence, np.ones(rows), None, 0.1)
    assert found == pytest.approx(np.quantile(plain, 0.9), rel=0.05)
    # Clusters that hold each row in two weighted pieces, in another order, change nothing.
    clusters = rng.permutation(np.tile(np.arange(rows), 2))
    pieces = influence[:, clusters], np.full(2 * rows, 0.5), clusters
    assert resampled_critical_value(*pieces, 0.1) == pytest.approx(found)


def test_the_smoothers_band_allows_for_skewness():
    frame = Design().draw(1500, 0)
    skewed = frame["Y"] + np.random.default_rng(0).lognormal(1, 2, len(frame))
    excess = []
    for outcome in (frame["Y"], skewed):
        smooth = ete(FORMULA, frame.assign(Y=outcome), estimator="aipw").smooth(0.05)
        band = smooth.curve(band="uniform")
        normal = uniform_critical_value(
            smooth._smoother.joint(band[["score"]].T.values).cov, 0.05, None
        )
        excess.append(((band["upper"] - band["estimate"]) / band["std_err"]).mean() - normal)
    assert -1e-9 < excess[0] < 0.1 < excess[1]


def test_the_bandwidth_is_not_below_the_scores_noise():
    design = Design(outcome="u-shaped", noise=30)
    res = ete(design.formula, design.draw(3000, 0))
    smooth = res.smooth()
    assert smooth.score_noise == pytest.approx(np.sqrt(res.nuisances["var_h1"].mean()))
    assert smooth.bandwidth > smooth.score_noise
    with warns("narrow-bandwidth"):
        res.smooth(smooth.score_noise / 2)
    with pytest.raises(EteError, match="bandwidth must be"):
        res.smooth(0)


def local_line(t, y, centre, width):
    weights = np.exp(-0.5 * ((t - centre) / width) ** 2)
    return sm.WLS(y, sm.add_constant(t - centre), weights).fit(cov_type="HC0")


def test_the_aipw_smoother_is_kernel_regression_with_the_dependence_added():
    rng = np.random.default_rng(1)
    frame = Design(noise=10).draw(1000, 0).assign(Y=rng.normal(size=1000))
    res = ete(Design(noise=10).formula.replace("M", "Y"), frame, score="s0", estimator="aipw")
    t, contrast = res.scores.to_numpy(), np.subtract(*manual.aipw(frame, res.nuisances)).to_numpy()
    centre, width = t.mean() + 1.5 * t.std(), t.std() / 2
    plain, found = local_line(t, contrast, centre, width), res.smooth(width).curve(centre).iloc[0]
    assert found["estimate"] == pytest.approx(plain.params[0], abs=1e-6)
    # A local line reproduces lines, so its dependence term is the fitted line's at that score.
    line = sm.OLS(contrast, sm.add_constant(t - centre)).fit(cov_type="HC0")
    dependence = res.curve(centre)["std_err"][0] ** 2 - line.bse[0] ** 2
    assert dependence > 0.1 * plain.bse[0] ** 2
    assert found["std_err"] ** 2 == pytest.approx(plain.bse[0] ** 2 + dependence, rel=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_there_are_no_poles(seed):
    frame = Design().draw(1000, [5, seed])
    smooth, held = ete(FORMULA, frame).smooth(), ete(FORMULA, frame, estimator="aipw").smooth()
    between = np.linspace(*smooth.curve()["score"].iloc[[0, -1]], 300)
    assert smooth.curve(between)["std_err"].max() < 5 * held.curve()["std_err"].max()


def test_a_thin_tail_of_scores_gets_no_spike_and_one_that_remains_is_warned_of(monkeypatch):
    study = STUDIES["pbc"]  # most patients have a low risk, and a few a very high one
    res, held = study.fit(seed=8), study.fit(seed=8, estimator="aipw")
    largest = held.smooth().curve()["std_err"].max()
    assert res.smooth().curve()["std_err"].max() < 5 * largest
    monkeypatch.setattr(local_linear, "LOCAL_DIVISOR_ERROR", np.inf)
    with warns("noisy-smoother"):
        assert res.smooth().curve()["std_err"].max() > 5 * largest


def test_the_kernel_is_widened_locally_and_the_summary_says_where():
    res = ete(FORMULA, Design().draw(1000, [5, 0]))
    smooth = res.smooth()
    widths = smooth.local_bandwidth()
    assert widths.iloc[0] > smooth.bandwidth == widths.iloc[-5]
    assert "Widened" in smooth.summary().as_text()
    assert "for scores below" in " ".join(smooth.summary().as_text().split())
    # A point's value does not depend on which others are asked for.
    some = smooth.curve(widths.index[[1, 30]])
    assert_allclose(some, smooth.curve().iloc[[1, 30]], rtol=1e-9)
    assert_allclose(pickle.loads(pickle.dumps(smooth)).curve(), smooth.curve())


def test_where_no_bandwidth_serves_the_learned_score_is_advised():
    frame = Design(noise=10).draw(1000, 0)
    frame["M"] = np.random.default_rng(0).permutation(frame["M"])
    with weak_scores_allowed():
        res = ete(Design(noise=10).formula, frame)
    with warns("weak-score"), warns("too-noisy-to-smooth", "estimator='aipw'"):
        smooth = res.smooth()
    assert np.isinf(smooth.local_bandwidth()).all()
    values = smooth.curve()["estimate"]
    assert_allclose(np.diff(values, 2), 0, atol=1e-6 * values.abs().max())


def test_points_without_data_are_refused(res):
    with pytest.warns(ExtrapolationWarning), pytest.raises(EteError, match="Too few scores"):
        res.smooth().curve(-2)


@pytest.mark.parametrize("clustered", [False, True])
def test_batches_of_points_give_the_same_band(clustered, monkeypatch):
    design = Design(clustered=clustered, weighted=True)
    res = ete(FORMULA, design.draw(20_000, 0), **design.options)
    smoother = res.smooth()._smoother
    whole = smoother.joint(smoother.grid[None])
    monkeypatch.setattr(smoothing, "_MOST_CELLS", 200_000)
    batched = smoother.joint(smoother.grid[None])
    assert batched.influence is None
    assert_allclose([batched.values, batched.std_err], [whole.values, whole.std_err], rtol=1e-9)
    scale = np.outer(whole.std_err, whole.std_err)
    assert_allclose(batched.cov / scale, whole.cov / scale, atol=0.05)


@pytest.mark.parametrize("values", [2, 4, 1000])
def test_a_given_score_is_smoothed_as_it_is(values):
    rng = np.random.default_rng(0)
    frame = Design().draw(1500, 0).assign(risk=rng.integers(values, size=1500))
    res = ete("Y ~ Z | risk ~ X1 + X2", frame, score="given")
    smooth, t = res.smooth(), frame["risk"].to_numpy(float)
    contrast = np.subtract(*manual.aipw(frame, res.nuisances)).to_numpy()
    assert smooth.score_noise == 0
    for row, width in zip(
        smooth.curve()[::7].itertuples(), smooth.local_bandwidth()[::7], strict=True
    ):
        plain = local_line(t, contrast, row.score, width)
        assert_allclose([row.estimate, row.std_err], [plain.params[0], plain.bse[0]], rtol=1e-5)
    assert "over the given score" in " ".join(smooth.summary().as_text().split())


@pytest.mark.parametrize("estimator", ["eif-bc", "eif", "aipw"])
def test_pointwise_errors_are_those_of_the_joint_covariance(estimator):
    design = Design(weighted=True)
    smooth = ete(FORMULA, design.draw(5000, 0), estimator=estimator, **design.options).smooth()
    columns = ["estimate", "std_err"]
    assert_allclose(smooth.curve()[columns], smooth.curve(band="uniform")[columns], rtol=1e-9)
