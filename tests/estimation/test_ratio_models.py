"""model="odds-ratio" and "risk-ratio", curves on the ratio scale, and saturated roots."""

import pickle
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import fsolve
from scipy.special import expit, logit

from benchmarks.relative import FAMILIES, Trial, rare_risks
from etereg import EteError, WorkingModel, ete
from etereg.estimation import moment
from etereg.fit.projection import has_false_root

RISK_BASED = "Y ~ Z | Y ~ X1 + X2"


def trial(n=3000, seed=0, slope=0.0, arms=2):
    """The log odds ratio is -0.7 at a risk of a half, and has ``slope`` in the logit of risk."""
    rng = np.random.default_rng(seed)
    (x1, x2, shock), z = rng.standard_normal((3, n)), rng.integers(arms, size=n)
    index = -1.5 + x1 + 0.5 * x2
    y = 1 * (rng.random(n) < expit(index + (z > 0) * (slope * index - 0.7)))
    columns = {"X1": x1, "X2": x2, "Z": z, "Y": y, "M": x1 + shock, "risk": expit(index)}
    return pd.DataFrame(columns).assign(count=rng.poisson(np.exp(0.5 * x1 - 0.4 * z)))


@pytest.fixture(scope="module")
def odds():
    return ete(RISK_BASED, trial(), score="s0", model="odds-ratio")


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.PerfectSeparationWarning")
@pytest.mark.parametrize("model", FAMILIES)
def test_the_plug_in_curve_is_the_glm_of_statsmodels(model):
    df, family = trial(), FAMILIES[model]
    res = ete(
        "Y ~ Z | risk ~ X1 + X2", df, score="given", model=model, estimator="moment", n_boot=20
    )
    x = sm.add_constant(family.link(df["risk"]))
    for block, arm in (("treated", 1), ("control", 0)):
        mu = res._fit.crossfit.repeats[0].mu[arm]
        expected = sm.GLM(mu, x, family).fit().params
        assert_allclose(res.params.filter(like=block), expected, atol=1e-6)


def test_the_published_estimator_solves_the_equation_written_out():
    df = trial()
    res = ete(RISK_BASED, df, score="s0", model="odds-ratio", estimator="eif")
    found, (z, y) = res._fit.crossfit.repeats[0], df[["Z", "Y"]].to_numpy().T
    t, mu = found.mu
    q, r = z / found.pi * (y - mu), (1 - z) / (1 - found.pi) * (y - t)
    b, b_slope = np.array([t**0, logit(t)]), np.array([0 * t, 1 / (t * (1 - t))])

    def omega(beta):
        eta = expit(beta @ b)
        in_t = b_slope * (mu - eta) - b * eta * (1 - eta) * (beta @ b_slope)
        return b * (mu - eta + q) + in_t * r

    beta = fsolve(lambda beta: omega(beta).mean(axis=1), [0.0, 1.0])
    eta = expit(beta @ b)
    influence = np.linalg.solve((b * eta * (1 - eta)) @ b.T, omega(beta))
    assert_allclose(res.params.iloc[:2], beta - [0, 1], atol=1e-4)
    assert_allclose(res.bse.iloc[:2], np.linalg.norm(influence, axis=1), rtol=1e-3)
    assert res.params.filter(like="control").tolist() == [0, 1]


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({}, {"repeats": 2}),
        ({}, {"estimator": "aipw"}),
        ({"n": 8000}, {"estimator": "moment", "n_boot": 30}),
        ({"is_censored": True}, {}),
        ({"pv": "continuous"}, {}),
        ({"pv": "binary"}, {}),
    ],
    ids=str,
)
def test_large_trials_find_the_true_curves(changes, options):
    design = replace(Trial(30_000, -1.0, -0.7, -0.4), **changes)
    first = design.fit(0, model="constant", **options)
    for model in FAMILIES:
        res, (slope, at, (control, treated)) = first.refit(model=model), design.truth(model)
        assert abs(res.params["effect:score"] - slope) < 4 * res.bse["effect:score"]
        for scale, truth in (("difference", treated - control), ("ratio", treated / control)):
            curve = res.curve(at, scale=scale)
            assert (abs(curve["estimate"] - truth) < 4 * curve["std_err"]).all()


def test_the_summary_says_whether_the_ratio_is_constant(odds):
    text = " ".join(odds.summary().as_text().split())
    assert "compatible with one odds ratio" in text
    assert "'score' is the logit of the score" in text
    varying = ete(RISK_BASED, trial(slope=-0.5), score="s0", model="odds-ratio")
    assert varying.test_constant_ratio().pvalue < 0.001
    assert "The odds ratio falls as the score rises" in varying.summary().as_text()
    with pytest.raises(EteError, match="needs refit"):
        odds.refit(model="linear").test_constant_ratio()


def test_the_ratio_curve_of_the_risk_ratio_model_is_its_effect_block(odds):
    res = odds.refit(model="risk-ratio")
    expected = res.t_test(np.array([[1, np.log(0.2), 0, 0, 0, 0]]))
    found = res.curve(0.2, scale="ratio").iloc[0]
    assert_allclose(np.log(found["estimate"]), expected.effect[0])
    assert_allclose(np.log([found["lower"], found["upper"]]), expected.conf_int()[0])
    uniform = res.curve(0.2, scale="ratio", band="uniform").iloc[0]
    assert uniform["lower"] < found["lower"] < found["upper"] < uniform["upper"]


def test_a_ratio_of_two_lines_has_the_delta_method_error():
    df = trial().assign(cost=lambda d: d["count"] + 5)
    res = ete("cost ~ Z | M ~ X1 + X2", df)
    treated, control = res.params.to_numpy()[2:].reshape(2, 2) @ [1, 0.5]
    gradient = np.kron([0, 1 / control, -treated / control**2], [1, 0.5])
    found = res.curve(0.5, scale="ratio").iloc[0]
    assert found["estimate"] == pytest.approx(treated / control)
    assert found["std_err"] == pytest.approx(np.sqrt(gradient @ res.cov_params() @ gradient))


def test_what_has_no_ratio_is_refused(odds):
    line = ete("Y ~ Z | M ~ X1 + X2", trial())
    with pytest.raises(EteError, match=r"needs positive means.*model='odds-ratio'"):
        line.curve(scale="ratio")
    with pytest.raises(EteError, match=r"one arm's mean"):
        odds.curve(scale="ratio", arm="treated")
    with pytest.raises(EteError, match=r"between 0 and 1.*model='risk-ratio'"):
        ete("count ~ Z | M ~ X1 + X2", trial(), model="odds-ratio")
    with pytest.raises(EteError, match=r"negative.*model='linear'"):
        ete("I(count - 0.5) ~ Z | M ~ X1 + X2", trial(), model="risk-ratio")


def test_the_ratio_plot_has_a_log_axis_and_the_curve(odds):
    ax = odds.plot_curve(scale="ratio", groups=True).axes[0]
    assert ax.get_yscale() == "log"
    assert_allclose(ax.lines[0].get_ydata(), odds.curve(scale="ratio")["estimate"])


def test_several_arms_are_tested_together():
    res = ete(
        RISK_BASED, trial(6000, slope=-0.5, arms=3), score="s0", control=0, model="odds-ratio"
    )
    test = res.test_constant_ratio()
    assert test.df == 2
    assert test.statistic >= max(res[arm].test_constant_ratio().statistic for arm in res.arms)
    assert res.test_equality().pvalue > 0.01
    assert res.summary().as_text().count("odds ratio falls") == 2
    assert res.curve(0.2, scale="ratio")["upper"].max() < 1.5


def test_sensitivity_weighs_each_row_as_the_equation_does():
    df = trial()
    res = ete("Y ~ Z | risk ~ X1 + X2", df, score="given", model="odds-ratio", propensity=0.5)
    b, z, mu = (
        sm.add_constant(logit(df["risk"])).to_numpy(),
        df["Z"],
        res._fit.crossfit.repeats[0].mu,
    )
    nu2 = 0.0
    for block in ("treated", "control"):
        eta = expit(b @ res.params.filter(like=block).to_numpy())
        multiplier = np.linalg.solve((b.T * eta * (1 - eta)) @ b / len(b), b.T)[1]
        nu2 += np.mean(multiplier**2 * (4 - 4 * (z == (block == "treated"))))
    sigma2 = np.mean((df["Y"] - np.where(z, mu[1], mu[0])) ** 2)
    row = res.sensitivity(cf_y=0.1, cf_d=0.5).tidy().set_index("term").loc["effect:score"]
    assert row["bound_upper"] - row["estimate"] == pytest.approx(np.sqrt(0.1 * sigma2 * nu2))


def test_a_saved_ratio_model_opens(odds):
    again = pickle.loads(pickle.dumps(odds))
    pd.testing.assert_frame_equal(again.curve(scale="ratio"), odds.curve(scale="ratio"))
    assert again.test_constant_ratio() == odds.test_constant_ratio()


def rare(seed, n=1500):
    rng = np.random.default_rng(seed)
    (x1, x2, shock), z = rng.standard_normal((3, n)), rng.integers(2, size=n)
    y = 1 * (rng.random(n) < rare_risks(x1, z))
    return pd.DataFrame({"X1": x1, "X2": x2, "Z": z, "M": x1 + shock, "Y": y})


OWN_LOGISTIC = WorkingModel(eta=lambda t, b: expit(b[0] + b[1] * t), start=[-3, 0])


def with_a_false_root(model):
    """The first sample that leads to one. Rounding decides which, so machines differ."""
    for seed in range(500):
        first = ete("Y ~ Z | M ~ X1 + X2", rare(seed), model="constant")
        with suppress(EteError):
            old = first.refit(model=model)
            if abs(old.curve(0.0)["estimate"].item()) > 0.2:  # the truth is -0.01
                return first, old
    pytest.fail("no sample leads to a false root")


@pytest.mark.filterwarnings("ignore::etereg.EteWarning")
@pytest.mark.parametrize("model", ["logistic", OWN_LOGISTIC], ids=["named", "own"])
def test_a_saturated_root_is_not_accepted_and_is_known_in_an_old_result(model, monkeypatch):
    with monkeypatch.context() as unchecked:
        unchecked.setattr(moment, "is_saturated", lambda *_: False)
        first, old = with_a_false_root(model)
    assert has_false_root(old._projection)
    try:
        new = first.refit(model=model)
    except EteError as error:
        if "saturated" not in str(error):
            raise
    else:
        assert abs(new.curve(0.0)["estimate"].item()) < 0.05
        assert not has_false_root(new._projection)


def test_a_strong_score_is_not_blamed_for_a_missing_root(odds, monkeypatch):
    def fail(equation, beta):
        raise moment._no_root(equation)

    monkeypatch.setattr(moment, "_newton", fail)
    with pytest.raises(EteError, match=r"exponential.*model='risk-ratio'") as caught:
        odds.refit(model="exponential")
    assert "weak" not in str(caught.value)
