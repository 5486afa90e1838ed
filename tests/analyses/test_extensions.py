"""Principal strata, smoothing, sensitivity and diagnostics, against derivations and truths."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import norm

from benchmarks.designs import ARM, Design
from etereg import EteError, MonotonicityWarning, WeakScoreWarning, ete
from etereg.estimation.inference import resampled_critical_value
from tests import manual
from tests.helpers import FORMULA


@pytest.mark.parametrize("stratum", ["compliers", "always-takers", "never-takers"])
def test_theorem_3_with_known_potential_outcomes(stratum):
    n, delta, rng = 60_000, 3.0, np.random.default_rng(0)
    frame = Design("monotone").draw(n, 0)
    x = frame[["X1", "X2", "X3"]].to_numpy().T
    s = Design("monotone").pv_means(x)
    m = rng.random(n) < s
    member, e = {
        "compliers": (m[1] > m[0], s[1] - s[0]),
        "always-takers": (m[0], s[0]),
        "never-takers": (~m[1], 1 - s[1]),
    }[stratum]
    y = x[1] + ARM * (1 + x[0] + delta * member) + rng.normal(size=n)
    frame = frame.assign(M=np.choose(frame["Z"], m), Y=np.choose(frame["Z"], y))
    found = ete(FORMULA, frame, score=stratum).average_ete()
    truth = [(1 + x[0] + delta * e)[member].mean(), member.mean()]
    chosen = ["AvgETE", "share"]
    assert (np.abs(found.params[chosen] - truth) < 3.5 * found.bse[chosen]).all()
    ignorable, violated = found.principal_effect([0, delta]).to_dict("records")
    actual = (y[1] - y[0])[member].mean()
    assert abs(violated["estimate"] - actual) < 3.5 * violated["std_err"]
    assert ignorable["upper"] < actual - 1


def test_average_ete_is_the_ratio_of_two_debiased_means():
    design = Design("monotone", clustered=True, weighted=True)
    frame = design.draw(1500, 0)
    res = ete(FORMULA, frame, **design.options)
    nu, w = res.nuisances, frame["w"] / frame["w"].mean()
    e, (treated, control) = nu["h1"] - nu["h0"], manual.aipw(frame, nu)
    share = np.subtract(*manual.aipw(frame.assign(Y=frame["M"]), nu.assign(mu1=nu.h1, mu0=nu.h0)))
    top = e * (treated - control) + (share - e) * (nu["mu1"] - nu["mu0"])
    top += nu["cov_h1_mu1"] + nu["cov_h0_mu0"]
    unsure = e * (1 - e) + (1 - 2 * e) * (share - e) - nu["var_h1"] - nu["var_h0"]
    for delta, row in zip(
        (0, 2), res.average_ete().principal_effect([0, 2]).itertuples(), strict=True
    ):
        value = w @ (top + delta * unsure) / (w @ share)
        sums = (w * (top + delta * unsure - value * share)).groupby(frame["id"]).sum()
        assert_allclose(
            [row.estimate, row.std_err],
            [value, np.sqrt(sums @ sums * 150 / 149) / (w @ share)],
            rtol=1e-6,
        )


def test_average_ete_never_holds_the_score_fixed(df, res):
    found = ete(FORMULA, df, estimator="aipw").average_ete()
    assert found.bse.equals(res.average_ete().bse)


def test_close_points_keep_their_own_bounds(res):
    assert len(res.sensitivity(at=[0.60001, 0.60002]).tidy()) == 4


def test_defiers_are_detected_and_empty_strata_refused(df):
    frame = Design().draw(3000, 0)
    frame["M"] = np.random.default_rng(0).random(3000) < expit(frame["Z"] * (1 + 2 * frame["X1"]))
    with pytest.warns(MonotonicityWarning, match="contradict monotonicity for 'M'"):
        res = ete(FORMULA, frame, score="compliers")
    check, negative = res.diagnostics.monotonicity, res.scores < 0
    assert check.share_negative == pytest.approx(negative.mean())
    assert (
        abs(check.effect - (expit(1 + 2 * frame["X1"]) - 0.5)[negative].mean()) < 3 * check.std_err
    )
    assert res.refit(score="s1-s0").diagnostics.monotonicity is None
    with pytest.raises(EteError, match=r"share of always-takers is 0\.000"):
        ete(FORMULA, df.assign(M=df.M * df.Z)).average_ete("always-takers")


def test_every_analysis_has_a_bootstrap_version(df, res):
    moment = ete(FORMULA, df, estimator="moment", n_boot=100)
    for analyse in (lambda r: r.average_ete().tidy(), lambda r: r.smooth(0.2).curve([0.5, 0.7])):
        found, expected = analyse(moment), analyse(res)
        assert (np.abs(found["estimate"] - expected["estimate"]) < 2 * expected["std_err"]).all()
        assert_allclose(found["std_err"], expected["std_err"], rtol=0.4)
    with pytest.raises(EteError, match="influence functions"):
        moment.sensitivity()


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
    widths = []
    for outcome in (frame["Y"], skewed):
        band = ete(FORMULA, frame.assign(Y=outcome)).smooth(0.1).curve(band="uniform")
        widths.append(((band["upper"] - band["estimate"]) / band["std_err"]).mean())
    # Normal theory stays below Bonferroni's bound, whatever the data.
    assert norm.isf(0.025) < widths[0] < norm.isf(0.025 / len(band)) < widths[1]


def test_the_bandwidth_is_not_below_the_scores_noise():
    design = Design(outcome="u-shaped", noise=30)
    res = ete(design.formula, design.draw(3000, 0))
    smooth = res.smooth()
    assert smooth.score_noise == pytest.approx(np.sqrt(res.nuisances["var_h1"].mean()))
    assert smooth.bandwidth > smooth.score_noise
    with pytest.warns(WeakScoreWarning, match="below the score's own noise"):
        res.smooth(smooth.score_noise / 2)
    with pytest.raises(EteError, match="bandwidth must be"):
        res.smooth(0)


def test_the_bounds_contain_the_truth_under_a_planted_confounder():
    """The true effect is 1 for everyone. The confounder's bias grows with the score."""
    n, rng = 100_000, np.random.default_rng(0)
    x, u = rng.uniform(-1, 1, n), rng.choice([-1, 1], n)
    z, push = rng.random(n) < 0.5 + 0.15 * u, 1 + x
    data = {"X": x, "Z": z, "M": x + rng.normal(size=n), "Y": z + push * u + rng.normal(size=n)}
    hidden = np.mean(push**2) * (1 - 0.3**2)
    found = ete("Y ~ Z | M ~ X", data).sensitivity(hidden / (hidden + 1), 0.3**2, at=0.5, groups=2)
    rows, truth = found.tidy(), np.array([1, 0, 1, 1, 1])
    assert rows["term"].tolist() == ["ATE", "effect:score", "ETE(0.5)", "group 1", "group 2"]
    assert (rows["estimate"] - truth > 5 * rows["std_err"]).all()
    assert (rows["bound_lower"] < truth).all()
    nu2 = 4 * np.array([1, 3, 1 + 3 * 0.5**2, 2, 2])
    assert_allclose(
        rows["estimate"] - rows["bound_lower"], np.sqrt(hidden * nu2 * 0.09 / 0.91), rtol=0.03
    )


@pytest.mark.parametrize("target", ["ATE", "effect:score"])
def test_the_standard_error_of_each_bound_is_the_jackknifes(target):
    """A skewed outcome ties the estimate to its bias, so the two bounds differ in precision."""
    frame = Design().draw(1500, 0)
    frame["Y"] += 10 * frame["Z"] * np.random.default_rng(0).exponential(size=1500)
    res = ete(FORMULA, frame, estimator="aipw")
    nu, z = res.nuisances.to_dict("series"), frame["Z"].to_numpy()
    t, pi = nu["h1"].to_numpy(), nu["pi"].to_numpy()
    contrast = np.subtract(*manual.aipw(frame, nu)).to_numpy()
    squares = ((frame["Y"] - np.where(z, nu["mu1"], nu["mu0"])) ** 2).to_numpy()
    riesz = 2 / (pi * (1 - pi)) - (z / pi - (1 - z) / (1 - pi)) ** 2

    def bounds(rows):
        a = 1.0 if target == "ATE" else (t[rows] - t[rows].mean()) / t[rows].var()
        bias = np.sqrt(0.25 * squares[rows].mean() * np.mean(a**2 * riesz[rows]))
        return np.mean(a * contrast[rows]) + np.array([-bias, bias])

    jackknife = np.sqrt(1499) * np.std([bounds(np.arange(1500) != i) for i in range(1500)], axis=0)
    row = res.sensitivity(0.25, 0.5).tidy().set_index("term").loc[target]
    margins = np.array([row["bound_lower"] - row["lower"], row["upper"] - row["bound_upper"]])
    assert_allclose(row[["bound_lower", "bound_upper"]], bounds(slice(None)))
    assert_allclose(margins / norm.ppf(0.975), jackknife, rtol=0.01)
    if target == "ATE":  # or the test could not tell the two apart
        assert abs(jackknife[0] / jackknife[1] - 1) > 0.03


@pytest.mark.parametrize("model", ["linear", "exponential"])
def test_no_confounding_gives_the_ordinary_intervals(model):
    design = Design(outcome="positive", clustered=True, weighted=True)
    res = ete(FORMULA, design.draw(1500, 0), model=model, repeats=2, **design.options)
    found, ends = res.sensitivity(0, 0, at=0.6, groups=res.groups(2)).tidy(), ["lower", "upper"]
    parts = [res.ate.tidy(), res.tidy().iloc[[1]], res.curve(0.6), res.groups(2).tidy()]
    assert_allclose(found[ends], np.vstack([part[ends] for part in parts]), rtol=1e-6)
    assert_allclose(res.groups(2).sensitivity(0, 0).tidy()[ends], found[ends].iloc[3:])
    rv = res.sensitivity().robustness_values.loc["effect:score", "rv"]
    assert res.sensitivity(rv, rv).tidy().loc[1, ["bound_lower", "bound_upper"]].abs().min() < 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [({"cf_d": 1}, "cf_d"), ({"rho": 2}, "rho"), ({"benchmark": "x1"}, "Did you mean 'X1'")],
)
def test_bad_sensitivity_arguments(res, options, message):
    with pytest.raises(EteError, match=message):
        res.sensitivity(**options)


def test_balance_and_fit_follow_their_definitions(df, res):
    nu, treated = res.nuisances, df["Z"] == 1
    spread = np.sqrt(df.groupby("Z")["X1"].var(ddof=0).mean())
    weights = np.where(treated, 1 / nu["pi"], 1 / (1 - nu["pi"]))
    gaps = [sm.WLS(df["X1"], sm.add_constant(df["Z"]), w).fit().params["Z"] for w in (1.0, weights)]
    assert_allclose(res.diagnostics.balance.loc["X1"], np.divide(gaps, spread))
    y, mu = df["Y"][treated], nu["mu1"][treated]
    expected = [1 - ((y - mu) ** 2).mean() / y.var(ddof=0), np.polyfit(mu, y, 1)[0]]
    assert_allclose(
        res.diagnostics.fit.loc["mu1", ["r2", "calibration_slope"]].astype(float), expected
    )
