"""Each estimator against a plain re-derivation, a pathwise derivative and published figures."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit

from benchmarks.designs import Design
from etereg import EteError, WorkingModel, datasets, ete
from etereg.estimation import moment
from tests import manual
from tests.helpers import FORMULA, JOB_CORPS, assert_same, warns, weak_scores_allowed

OUTCOMES = {"exponential": "positive", "logistic": "binary"}
CASES = [
    *((score, "linear") for score in manual.SCORES),
    ("s1", "quadratic"),
    ("s1-s0", "exponential"),
    ("product", "exponential"),
    ("s1", "logistic"),
    ("product", "logistic"),
]


def score_option(name):
    return (lambda s1, s0: s1 * np.sqrt(s0)) if name == "product" else name


def check(res, params, cov):
    errors = np.sqrt(np.diag(cov))
    assert_allclose(res.params / errors, params / errors, atol=1e-4)
    scale = np.outer(errors, errors)
    assert_allclose(res.cov_params() / scale, cov / scale, atol=1e-4)


@pytest.mark.parametrize("estimator", ["eif-bc", "eif", "aipw"])
@pytest.mark.parametrize(("score", "model"), CASES)
def test_agrees_with_the_plain_derivation(estimator, score, model):
    frame = Design("monotone", OUTCOMES.get(model, "continuous")).draw(4000, 0)
    with weak_scores_allowed():
        res = ete(
            FORMULA, frame, score=score_option(score), model=model, estimator=estimator, folds=4
        )
    nu = manual.nuisances(frame, res.nuisances["fold"])
    check(res, *manual.estimate(frame, [nu], score, model, estimator))


@pytest.mark.parametrize("estimator", ["eif-bc", "eif", "aipw"])
def test_weights_clusters_and_repeats_agree_with_the_plain_derivation(estimator):
    frame = Design(clustered=True, weighted=True).draw(1000, 0)
    res = ete(FORMULA, frame, estimator=estimator, weights="w", cluster="id", repeats=2, folds=5)
    folds = res.nuisances[["fold", "fold_rep2"]]
    assert (folds.groupby(frame["id"]).nunique() == 1).all().all()
    assert not folds["fold"].equals(folds["fold_rep2"])
    repeats = [manual.nuisances(frame, folds[name], frame["w"]) for name in folds]
    check(res, *manual.estimate(frame, repeats, "s1", "linear", estimator, frame["w"], frame["id"]))
    assert res.df_resid == 99


@pytest.mark.parametrize(("score", "model"), [("s1", "linear"), ("s1/s0", "exponential")])
def test_moment_agrees_with_a_plain_bootstrap(score, model):
    frame = Design("monotone", "positive", clustered=True, weighted=True).draw(1000, 0)
    options = {"score": score, "model": model, "weights": "w", "cluster": "id"}
    with weak_scores_allowed():
        res = ete(FORMULA, frame, estimator="moment", n_boot=6, **options)

    def plain(rows):
        nu = manual.nuisances(rows, np.zeros(len(rows), int), rows["w"])
        return manual.estimate(rows, [nu], score, model, "moment", rows["w"])[0]

    assert_allclose(res.params, plain(frame), rtol=1e-5)
    (batch,) = res._fit.bootstrap
    counts = np.rint(batch.weights / (frame["w"] / frame["w"].mean()).to_numpy()).astype(int)
    assert (np.ptp(counts.reshape(6, 100, 10), axis=2) == 0).all()  # clusters stay whole
    draws = np.array([plain(frame.loc[frame.index.repeat(count)]) for count in counts])
    assert_allclose(res.bootstrap_params(), draws, rtol=1e-4, atol=1e-6)
    assert_allclose(res.bse, draws.std(axis=0, ddof=1), rtol=1e-4)


@pytest.mark.parametrize(("score", "model"), [("s1", "linear"), ("s1/s0", "exponential")])
def test_influence_is_the_pathwise_derivative(score, model):
    cells = pd.DataFrame(
        itertools.product(range(4), (0, 1), (0, 1), (1.0, 2.5, 6.0)), columns=[*"XZMY"]
    )
    rng = np.random.default_rng(0)
    counts = rng.integers(2, 8, len(cells)) + 3 * cells["X"] * cells["M"] * cells["Z"]
    mass = (counts / counts.sum()).to_numpy()

    def functional(p):
        """The projection under the distribution ``p``, straight from its definition."""

        def mean(name, z):
            w = p * (cells["Z"] == z)
            return np.bincount(cells["X"], w * cells[name]) / np.bincount(cells["X"], w)

        t, px = manual.SCORES[score](mean("M", 1), mean("M", 0))[0], np.bincount(cells["X"], p)

        def equation(beta, z):
            eta, _, slope, *_ = manual.MODELS[model](t, beta)
            return slope @ (px * (mean("Y", z) - eta))

        roots = [
            manual.fsolve(equation, [1.0, 0.0], (z,), xtol=1e-13, full_output=True)[0]
            for z in (1, 0)
        ]
        return np.concatenate([roots[0] - roots[1], *roots])

    frame = cells.loc[cells.index.repeat(counts)]
    with weak_scores_allowed():
        res = ete("Y ~ Z | M ~ C(X)", frame, score=score, model=model, estimator="eif", folds=1)
    assert_allclose(res.params, functional(mass), atol=1e-6)
    moves = 1e-5 * (np.eye(len(cells)) - mass)
    derivative = [(functional(mass + move) - functional(mass - move)) / 2e-5 for move in moves]
    assert_allclose(res.influence.groupby(level=0).first(), derivative, rtol=1e-4, atol=1e-4)


def test_the_default_recovers_the_true_parameters():
    res = ete(FORMULA, datasets.simulate(100_000, seed=0))
    assert (np.abs(res.params - datasets.true_params()) < 3.5 * res.bse).all()


def test_job_corps_without_cross_fitting(job_corps):
    res = ete(JOB_CORPS, job_corps, score="s1-s0", estimator="eif", folds=1)
    assert_allclose(res.params.iloc[:2], [2.145, 49.832], atol=5e-4)
    assert_allclose(res.bse.iloc[:2], [13.115, 37.075], atol=5e-4)


def test_job_corps_splits_span_the_published_slope(job_corps):
    fits = [ete(JOB_CORPS, job_corps, score="s1-s0", estimator="eif", seed=s) for s in range(20)]
    slopes = [res.params["effect:score"] for res in fits]
    assert min(slopes) < 81.88 < max(slopes)
    assert np.median([res.bse["effect:score"] for res in fits]) == pytest.approx(38, abs=1)
    assert fits[0].diagnostics.strength == pytest.approx(5, abs=0.5)


def test_strength_and_reliability_follow_their_definition(df, res):
    nu = res.nuisances
    r = df["Z"] * (df["M"] - nu["h1"]) / nu["pi"]
    centred = nu["h1"] - (nu["h1"] + r).mean()
    d = centred**2 + 2 * centred * r + nu["var_h1"]
    assert res.diagnostics.reliability == pytest.approx(d.mean() / nu["h1"].var(ddof=0))
    assert res.diagnostics.strength == pytest.approx(d.mean() / d.sem(ddof=0))


@pytest.mark.parametrize(
    "options", [{}, {"estimator": "eif", "folds": 1}, {"estimator": "moment", "n_boot": 20}]
)
def test_an_unpredictable_score_warns_and_names_the_remedies(options):
    frame = Design(noise=40).draw(2000, 0)
    frame["M"] = np.random.default_rng(0).integers(2, size=2000)
    with warns("weak-score", "groups()", "trend", "aipw", "robust"):
        res = ete(Design(noise=40).formula, frame, **options)
    assert res.diagnostics.strength < 2
    assert "is weak" in res.summary().as_text()


def test_a_model_richer_than_the_score_warns(df):
    with warns("model-too-rich"):
        ete(FORMULA, df, model=WorkingModel(degree=5))
    with pytest.raises(EteError, match=r"2 distinct.*3 coefficients"):
        ete("Y ~ Z | M ~ I(X1 > 0)", df, model="quadratic", estimator="aipw")


@pytest.mark.parametrize(
    ("named", "eta", "start"),
    [
        ("linear", lambda t, b: b[0] + b[1] * t, [0, 0]),
        ("quadratic", lambda t, b: b[0] + b[1] * t + b[2] * t**2, [1, 1, 1]),
        ("exponential", lambda t, b: np.exp(b[0] + b[1] * t), [0, 0]),
    ],
)
def test_a_user_model_equals_the_built_in_one(named, eta, start):
    res = ete(FORMULA, Design(outcome="positive").draw(2000, 0), model=named)
    own = res.refit(model=WorkingModel(eta=eta, start=start))
    assert_same(own, res, rtol=1e-4)
    assert own.test_heterogeneity().statistic == pytest.approx(
        res.test_heterogeneity().statistic, rel=1e-3
    )


@pytest.mark.parametrize(
    ("model", "terms"),
    [
        ("cubic", "t + I(t**2) + I(t**3)"),
        ("spline", "cr(t, knots=k[1:3], lower_bound=k[0], upper_bound=k[3]) - 1"),
        (WorkingModel(degree=2, knots=[0.5, 0.7]), "bs(t, degree=2, knots=[0.5, 0.7])"),
        (WorkingModel(degree=1, knots=1), "bs(t, degree=1, df=2)"),
    ],
)
def test_aipw_is_least_squares_on_the_pseudo_outcome(df, model, terms):
    import patsy
    import statsmodels.api as sm

    res = ete(FORMULA, df, model=model, estimator="aipw")
    t, (treated, control) = res.scores, manual.aipw(df, res.nuisances)
    design = patsy.dmatrix(terms, {"t": t, "k": np.quantile(t, [0.05, 0.35, 0.65, 0.95])})
    plain = sm.OLS(treated - control, design).fit(cov_type="HC0").get_prediction()
    found = res.curve(t)
    assert_allclose(found["estimate"], plain.predicted_mean, atol=1e-8)
    u = design @ manual.dependence(df, [res.nuisances], "s1", len(df) * np.linalg.pinv(design))
    assert_allclose(found["std_err"] ** 2, plain.se_mean**2 + u**2, rtol=1e-6)


def test_each_arm_can_have_its_own_model():
    res = ete(FORMULA, datasets.simulate(5000))
    pair = res.refit(model=("quadratic", "linear"))
    assert not pair.params.index.str.startswith("effect").any()
    assert_allclose(pair.params.iloc[:3], res.refit(model="quadratic").params.iloc[3:6])
    assert_allclose(pair.params.iloc[3:], res.params.iloc[4:])
    assert pair.test_heterogeneity().df == 2


@pytest.mark.parametrize("two_pvs", [False, True])
def test_the_joint_projection_solves_the_corrected_normal_equations(two_pvs):
    frame = Design("monotone").draw(4000, 0)
    frame["N"] = frame["X3"] + frame["M"] + np.random.default_rng(1).normal(size=4000)
    z = frame["Z"].to_numpy()
    if two_pvs:
        res = ete("Y ~ Z | M + N ~ X1 + X2 + X3", frame)
        assert list(res.scores) == ["s1[M]", "s1[N]"]
        each = [
            manual.nuisances(frame.assign(M=frame[m], Y=frame[y]), res.nuisances["fold"])
            for m, y in ("MY", "NY", "MN")
        ]
        a, b, both = each
        t, cross = [a["h1"], b["h1"]], both["cov_h1_mu1"]
        r = [z * (frame[m] - h) / a["pi"] for m, h in zip("MN", t, strict=True)]
        v, c = [[a["var_h1"], cross], [cross, b["var_h1"]]], [a["cov_h1_mu1"], b["cov_h1_mu1"]]
    else:
        res = ete(FORMULA, frame, score=["s1", "s1-s0"])
        a = manual.nuisances(frame, res.nuisances["fold"])
        t, r1 = [a["h1"], a["h1"] - a["h0"]], z * (frame["M"] - a["h1"]) / a["pi"]
        r = [r1, r1 - (1 - z) * (frame["M"] - a["h0"]) / (1 - a["pi"])]
        v, c = [[a["var_h1"]] * 2, [a["var_h1"], a["var_h1"] + a["var_h0"]]], [a["cov_h1_mu1"]] * 2
    basis, move = np.array([np.ones(4000), *t]), np.array([np.zeros(4000), *r])
    gram = basis @ basis.T + basis @ move.T + move @ basis.T + np.pad(np.sum(v, axis=2), (1, 0))
    right = basis @ manual.aipw(frame, a)[0] + move @ a["mu1"] + np.pad(np.sum(c, axis=1), (1, 0))
    assert_allclose(res.params.filter(like="treated"), np.linalg.solve(gram, right), rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(M=d.M * d.Z), {"score": "s0"}, "'s0' is constant"),
        (lambda d: d.assign(X1=1.0, X2=2.0, X3=3.0), {}, "'s1' is constant"),
        (lambda d: d, {"score": lambda s1, s0: 1.0}, "is constant"),
        (lambda d: d.assign(M=d.M * d.Z), {"score": "s1/s0"}, "s0 reaches zero"),
        (lambda d: d, {"score": lambda s1, s0: s1 > 0.5}, "step function"),
        (lambda d: d, {"score": lambda s1, s0: np.log(s1 - 0.5)}, "not finite"),
        (lambda d: d, {"score": lambda s1, s0: s1 - s1.mean()}, "row by row"),
        (
            lambda d: d,
            {"model": WorkingModel(eta=lambda t, b: b[0] + b[1] * (t > 0.6), start=[0, 0])},
            "has a jump",
        ),
        (lambda d: d, {"score": lambda s1: s1}, "two arrays"),
        (lambda d: d, {"score": ["s1", "never-takers"]}, "collinear"),
        (lambda d: d, {"score": ["s1", lambda s1, s0: 2 * s1]}, "no unique root"),
        (lambda d: d.assign(M=d.M + d.X1**2), {"score": "compliers"}, "coded 0 and 1"),
        (lambda d: d.assign(Y=d.Y - 100), {"model": "exponential"}, "no root.*positive"),
        (lambda d: d, {"model": "logistic"}, "no root.*between 0 and 1"),
        (
            lambda d: d,
            {"model": WorkingModel(eta=lambda t, b: expit(b[0]) + 0 * t, start=[0])},
            "no root",
        ),
        (lambda d: d, {"model": WorkingModel(degree=1, knots=1)}, "kinks"),
        (lambda d: d, {"model": WorkingModel(degree=2, knots=[7])}, "within the scores' range"),
    ],
)
def test_an_impossible_fit_names_its_cause(df, change, options, message):
    with pytest.raises(EteError, match=message):
        ete(FORMULA, change(df), **options)


def test_an_equation_without_a_root_is_refused():
    """The ratio is so noisy that the slope's profiled equation stays positive."""
    frame = Design("monotone", "positive").draw(4000, 0)
    options = {"score": "s1/s0", "estimator": "eif", "folds": 4}
    nu = ete(FORMULA, frame, model="constant", **options).nuisances.to_dict("series")
    nu = {name: values.to_numpy() for name, values in nu.items()}

    def equation(intercept, slope):
        beta = np.array([intercept, slope])
        return manual.omega(frame, nu, 1, beta, "s1/s0", "exponential", "eif").mean(axis=1)

    for slope in np.linspace(-0.3, 0.3, 31):
        assert equation(brentq(lambda b, s=slope: equation(b, s)[0], 0, 6), slope)[1] > 0
    with pytest.raises(EteError, match=r"treated.*no root"):
        ete(FORMULA, frame, model="exponential", **options)


def test_a_constant_score_still_gives_the_average_effect(df):
    res = ete("Y ~ Z | M ~ 1", df, model="constant")
    assert res.params["effect:Intercept"] == pytest.approx(res.ate.estimate)
    assert res.diagnostics.strength is None
    assert "Average effect" in res.summary().as_text()


@pytest.mark.parametrize(
    "options", [{}, {"model": "exponential"}, {"estimator": "moment", "n_boot": 60}]
)
def test_summing_the_equation_by_chunks_changes_nothing(options, monkeypatch):
    def results():
        res = ete(FORMULA, frame, weights="w", **options)
        return [np.r_[found.params, found.bse] for found in (res, res.groups())]

    frame = Design(outcome="positive", weighted=True).draw(1500, 0)
    monkeypatch.setattr(moment, "_CHUNK_VALUES", 10**9)
    whole = results()
    monkeypatch.setattr(moment, "_CHUNK_VALUES", 400)
    for found, expected in zip(results(), whole, strict=True):
        assert_allclose(found, expected, rtol=1e-7)


def test_a_score_that_varies_only_in_late_rows_is_not_constant():
    rng = np.random.default_rng(0)
    x, z = np.repeat([0, 1], 1500), rng.integers(2, size=3000)
    m = rng.binomial(1, 0.2 + 0.6 * x)
    frame = pd.DataFrame({"X": x, "Z": z, "M": m, "Y": z * m + rng.normal(size=3000)})
    options = {"formula": "Y ~ Z | M ~ X", "folds": "fold"}
    frame["fold"] = frame.index % 5
    in_order, shuffled = (
        ete(data=frame, **options),
        ete(data=frame.sample(frac=1, random_state=0), **options),
    )
    assert_allclose(in_order.params, shuffled.params, rtol=1e-5)
