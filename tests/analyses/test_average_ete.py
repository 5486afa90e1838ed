"""Principal strata and diagnostics, against derivations and truths."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

from benchmarks.designs import ARM, Design
from etereg import EteError, ete
from tests import manual
from tests.helpers import FORMULA, warns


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


def test_defiers_are_detected_and_empty_strata_refused(df):
    frame = Design().draw(3000, 0)
    frame["M"] = np.random.default_rng(0).random(3000) < expit(frame["Z"] * (1 + 2 * frame["X1"]))
    with warns("monotonicity", "'M'"):
        res = ete(FORMULA, frame, score="compliers")
    check, negative = res.diagnostics.monotonicity, res.scores < 0
    assert check.share_negative == pytest.approx(negative.mean())
    assert (
        abs(check.effect - (expit(1 + 2 * frame["X1"]) - 0.5)[negative].mean()) < 3 * check.std_err
    )
    assert res.refit(score="s1-s0").diagnostics.monotonicity is None
    with pytest.raises(EteError, match=r"always-takers.*0\.000"):
        ete(FORMULA, df.assign(M=df.M * df.Z)).average_ete("always-takers")


def test_every_analysis_has_a_bootstrap_version(df, res):
    moment = ete(FORMULA, df, estimator="moment", n_boot=100)
    for analyse in (lambda r: r.average_ete().tidy(), lambda r: r.smooth(0.2).curve([0.5, 0.7])):
        found, expected = analyse(moment), analyse(res)
        assert (np.abs(found["estimate"] - expected["estimate"]) < 2 * expected["std_err"]).all()
        assert_allclose(found["std_err"], expected["std_err"], rtol=0.4)
    with pytest.raises(EteError, match="influence functions"):
        moment.sensitivity()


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


def test_the_split_error_is_the_error_of_the_mean_over_splits(df, res):
    assert res.diagnostics.split_error is None
    repeated = ete(FORMULA, df, repeats=4, model="constant")
    effects = [
        np.mean(r.mu[1] - r.mu[0] + (df.Z / r.pi) * (df.Y - r.mu[1]))
        - np.mean((1 - df.Z) / (1 - r.pi) * (df.Y - r.mu[0]))
        for r in repeated._fit.crossfit.repeats
    ]
    errors = repeated.diagnostics.split_error
    assert errors["effect:Intercept"] == pytest.approx(np.std(effects, ddof=1) / 2)
    assert errors.index.equals(repeated.params.index)
    assert "split error" in repeated.diagnostics.summary().as_text()
