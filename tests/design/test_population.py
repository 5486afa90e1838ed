"""Effects among the treated, the controls and the overlap population."""

import pickle

import doubleml
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks.populations import FORMULA, normal_points, observe, truths
from benchmarks.real_studies import STUDIES
from etereg import ETE, EteError, ete
from tests.helpers import assert_same, warns

# For each population, h and its derivative.
WEIGHTS = {
    "treated": lambda pi: (pi, 1),
    "control": lambda pi: (1 - pi, -1),
    "overlap": lambda pi: (pi * (1 - pi), 1 - 2 * pi),
}


def draw(n=3000, confounding=0.7):
    rng = np.random.default_rng(0)
    return observe(truths(rng.standard_normal((n, 3)), confounding), rng)


@pytest.fixture(scope="module")
def treated():
    return ete(FORMULA, draw(), population="treated")


@pytest.mark.parametrize("population", WEIGHTS)
def test_the_line_solves_the_weighted_equation(population):
    frame = draw(confounding=0.4)
    res = ete(FORMULA, frame, population=population, estimator="eif")
    z, y, m, nu = frame["Z"], frame["Y"], frame["M"], res.nuisances
    h, derivative = WEIGHTS[population](nu["pi"])
    plug_in, t = h + derivative * (z - nu["pi"]), nu["h1"]
    r = h * z / nu["pi"] * (m - t)
    q = h * (z * (y - nu["mu1"]) / nu["pi"] - (1 - z) * (y - nu["mu0"]) / (1 - nu["pi"]))
    gamma = plug_in * (nu["mu1"] - nu["mu0"]) + q
    mean_t = (plug_in * t + r).sum()
    gram = [[plug_in.sum(), mean_t], [mean_t, (plug_in * t**2 + 2 * t * r).sum()]]
    products = [gamma.sum(), (t * gamma + r * (nu["mu1"] - nu["mu0"])).sum()]
    assert_allclose(res.params[:2], np.linalg.solve(gram, products), rtol=1e-6)
    mean = gamma.sum() / plug_in.sum()
    error = np.linalg.norm(gamma - plug_in * mean) / plug_in.sum()
    assert_allclose([res.ate.estimate, res.ate.std_err], [mean, error])
    groups = res.groups()
    by_group = gamma.groupby(groups.membership, observed=True).sum()
    assert_allclose(
        groups.params, by_group / plug_in.groupby(groups.membership, observed=True).sum()
    )
    assert_allclose(h.groupby(groups.membership, observed=True).sum() / h.sum(), 0.25, atol=0.002)
    assert_allclose(res.describe_strata().tidy()["overall"][0], np.average(frame["X1"], weights=h))
    assert_allclose(res.targeting().curve(1.0, kind="gain").iloc[0, 1:3], [mean, error], rtol=0.02)


def double_ml_on_the_treated(res, frame, outcome, treatment):
    data = doubleml.DoubleMLData(frame.astype(float), outcome, treatment)
    peer = doubleml.DoubleMLIRM(data, LinearRegression(), LogisticRegression(), score="ATTE")
    names = {"ml_g0": "mu0", "ml_g1": "mu1", "ml_m": "pi"}
    given = {theirs: res.nuisances[[ours]].to_numpy() for theirs, ours in names.items()}
    return peer.fit(external_predictions={treatment: given})


def test_its_sensitivity_bounds_are_doublemls():
    frame = draw(5000)
    res = ete(FORMULA, frame, population="treated")
    peer = double_ml_on_the_treated(res, frame, "Y", "Z").sensitivity_analysis(0.05, 0.05)
    found = res.sensitivity(0.05, 0.05).tidy().set_index("term").loc["ATT"]
    bounds = [peer.sensitivity_params["theta"][side][0] for side in ("lower", "upper")]
    assert_allclose(found[["bound_lower", "bound_upper"]].astype(float), bounds, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::etereg.OverlapWarning")
def test_the_effect_on_the_treated_is_doublemls_on_rhc(rhc):
    res = STUDIES["RHC"].fit(rhc, population="treated")
    peer = double_ml_on_the_treated(res, rhc, "survival", "RHC")
    assert_allclose([res.ate.estimate, res.ate.std_err], [peer.coef[0], peer.se[0]], rtol=1e-6)
    # Here the debiased size of the weights is below what the treated alone contribute.
    assert peer.sensitivity_elements["nu2"].item() < 1 / rhc["RHC"].mean()
    assert "errs on the wide side" in res.sensitivity().notes["ATT"]


@pytest.mark.parametrize("estimator", ["eif-bc", "aipw", "moment"])
def test_every_analysis_is_over_the_treated_in_a_large_study(estimator):
    everyone = truths(normal_points(), 0.7)
    frame = draw(5000 if estimator == "moment" else 60_000)
    if estimator == "moment":  # which needs a right outcome model
        frame["Y"] -= 0.1 * frame["Z"] * frame["score"] ** 2
        everyone["effect"] -= 0.1 * everyone["score"] ** 2
    res = ete(FORMULA, frame, population="treated", estimator=estimator, n_boot=50)
    line = sm.WLS(everyone["effect"], sm.add_constant(everyone["score"]), everyone["pi"]).fit()
    assert (abs(res.params[:2] - line.params.to_numpy()) < 3 * res.bse[:2]).all()
    mean = np.average(everyone["effect"], weights=everyone["pi"])
    assert abs(res.ate.estimate - mean) < 3 * res.ate.std_err < mean - everyone["effect"].mean()
    if estimator == "eif-bc":
        smooth = res.smooth().curve(at=0.5).iloc[0]
        assert abs(smooth["estimate"] - 1.275) < 3 * smooth["std_err"]
        assert_allclose(
            res.robust_conf_set().iloc[0, 1:].astype(float), res.conf_int().iloc[1], atol=2e-3
        )
        assert res.sensitivity(benchmark="X3").benchmarks["cf_d"].between(0.01, 0.5).all()


def test_every_output_names_the_population(treated, tmp_path, unrendered):
    analyses = [treated.groups(), treated.targeting(), treated.sensitivity(), treated.smooth()]
    analyses += [treated.describe_strata(), treated.targeting().rule, treated.diagnostics]
    for result in (treated, treated.ate, *analyses):
        assert "Population: the treated" in " ".join(result.summary().as_text().split())
    assert repr(treated.ate).startswith("ATT = ")
    assert "among the treated" in treated.plot_curve().axes[0].get_ylabel()
    page = treated.report(tmp_path / "report.html").read_text("utf-8")
    assert "on Y among the treated is" in page


def test_it_is_stored_and_refitted(treated):
    assert_same(pickle.loads(pickle.dumps(treated)).groups(), treated.groups())
    assert_same(ete(FORMULA, draw(), population="treated", nuisances=treated.nuisances), treated)
    assert_same(ETE.from_formula(FORMULA, draw()).fit(population="treated"), treated)
    with pytest.raises(EteError, match="another fit"):
        treated.plot_curve(groups=ete(FORMULA, draw()).groups())


def test_overlap_is_judged_on_the_side_that_matters():
    rng = np.random.default_rng(0)
    frame = truths(rng.standard_normal((4000, 3)), 0.0).assign(X3=lambda d: d["X3"].clip(upper=0))
    frame = observe(frame.assign(pi=expit(3 * frame["X3"])), rng)  # many could hardly be treated
    for population in ("all", "control"):
        with warns("poor-overlap", "population='treated'", "'overlap'"):
            ete(FORMULA, frame, population=population)
    for population in ("treated", "overlap"):
        assert ete(FORMULA, frame, population=population).warnings == []


def test_an_end_of_the_score_that_the_other_arm_does_not_reach_is_named():
    """The few treated people there are left out, so that no weight is large."""
    frame = draw(4000).assign(pi=lambda d: expit(1.3 * d["score"] - 0.4))
    frame = observe(frame, np.random.default_rng(0)).query("Z == 0 or pi > 0.12")
    with warns("thin-end", "lowest", "treated arm", "population='treated'", "'overlap'"):
        ete(FORMULA, frame, population="control")
    assert ete(FORMULA, draw(4000), population="control").warnings == []


def test_with_one_known_chance_it_is_everyone():
    frame = draw(confounding=0.0)
    known = {"propensity": "randomised"}
    assert_same(ete(FORMULA, frame, population="treated", **known), ete(FORMULA, frame, **known))


@pytest.mark.parametrize(
    "option",
    [{"estimand": "ATT"}, {"target_sample": "treated"}, {"score": "ATTE"}, {"population": "att"}],
    ids=str,
)
def test_other_libraries_spellings_name_the_option(option):
    with pytest.raises(EteError, match="population='treated'"):
        ete(FORMULA, draw(), **option)


@pytest.mark.parametrize("population", ["all", "overlap"])
def test_a_range_without_one_arm_is_named_though_the_propensity_is_smooth(population):
    frame = draw(4000)
    frame["nodes"] = np.random.default_rng(1).geometric(0.15, 4000) * (frame.index % 3 > 0)
    frame = frame.query("nodes > 0 or Z == 0")
    with warns("range-lacks-arm", "'nodes'", "lower", "treated"):
        ete(FORMULA + " + nodes", frame, population=population)
    kept = ete(FORMULA + " + nodes", frame, population=population, subset="nodes > 0")
    assert kept.warnings == []
