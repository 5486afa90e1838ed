"""The sets, test and band for a weak score, and the summary that shows them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.robust import Flat
from etereg import EteError, WorkingModel, datasets, ete
from etereg.estimation.ratio_sets import Ratios, pieces
from tests import manual
from tests.helpers import FORMULA

pytestmark = pytest.mark.filterwarnings("ignore::etereg.WeakScoreWarning")

SLOPE = "effect:score"


def inside(found, values):
    ends = np.reshape(found, (-1, 2))
    return ((ends[:, :1] <= values) & (values <= ends[:, 1:])).any(axis=0)


def slope_set(res, alpha=0.05):
    return res.robust_conf_set(alpha).query("term == @SLOPE")[["lower", "upper"]].to_numpy()


def test_the_limits_hold_exactly_the_values_that_are_not_rejected():
    rng, b, shapes = np.random.default_rng(0), np.tan(np.linspace(-1.57, 1.57, 999)), set()
    for _ in range(300):
        top, bottom, noise = 3 * rng.normal(), rng.exponential(2), 0.2 * rng.normal()
        (vt, cov), (_, vb) = np.cov(rng.normal(size=(2, 4)))
        ratios = Ratios(np.array([top]), bottom, vt, cov, vb, noise, 0.1)
        found = pieces(*np.ravel(ratios.limits(2.0)))
        s, v = top - b * bottom, vt - 2 * b * cov + b**2 * vb
        kept = s**2 <= 4 * np.maximum(v - 4 * (noise - 0.1 * b) * s, v / 2)
        assert (inside(found, b) == kept).all()
        shapes.add((len(found), bool(np.isfinite(found).all())))
    assert shapes == {(1, True), (1, False), (2, False)}


@pytest.mark.parametrize("design", ["printed", "calibrated"])
def test_the_set_and_the_band_follow_their_definition(design):
    frame = datasets.simulate(2500, design, seed=3)
    res = ete(FORMULA, frame)
    nu, n = res.nuisances, len(frame)
    treated, control = manual.aipw(frame, nu)
    effect, fitted = treated - control, nu["mu1"] - nu["mu0"]
    r = frame["Z"] * (frame["M"] - nu["h1"]) / nu["pi"]
    centre, ate = (nu["h1"] + r).mean(), effect.mean()
    t, plain = nu["h1"] - centre, nu["h1"] - nu["h1"].mean()
    top = t * (effect - ate) + r * (fitted - ate) + nu["cov_h1_mu1"]
    bottom = t**2 + 2 * t * r + nu["var_h1"]

    def ratio(rows, residual):
        noise = np.cov(plain * r, plain * residual, ddof=0)[0, 1] / (n * plain.var(ddof=0))
        variance = rows.var(ddof=0) / n
        return abs(rows.mean()) / np.sqrt(max(variance - 4 * noise * rows.mean(), variance / 2))

    q = effect - fitted
    for b in slope_set(res, 0.1).ravel():
        assert ratio(top - b * bottom, q - b * r) == pytest.approx(stats.norm.isf(0.05), rel=1e-5)
    assert res.test_heterogeneity("robust").statistic == pytest.approx(ratio(top, q) ** 2, rel=1e-5)
    gap = 0.75 - centre
    for value in res.curve(0.75, 0.1, "robust").loc[0, ["lower", "upper"]]:
        rows = gap * top - (value - ate) * bottom
        rows += bottom.mean() * (effect - ate) - top.mean() * (t + r)
        found = ratio(rows, gap * q - (value - ate) * r)
        assert found == pytest.approx(stats.norm.isf(0.05), rel=1e-5)


def test_without_signal_wald_finds_slopes_and_the_robust_results_do_not():
    fits = [Flat(20, 0, n=500).fit(seed) for seed in range(40)]
    assert np.mean([res.test_heterogeneity().pvalue < 0.05 for res in fits]) > 0.25
    assert sum(not inside(slope_set(res), 0.0)[0] for res in fits) <= 2
    assert sum(np.isfinite(slope_set(res)).all() for res in fits) <= 2
    splines = [res.refit(model="spline").test_heterogeneity("robust").pvalue for res in fits]
    assert np.sum(np.less(splines, 0.05)) <= 2


def test_a_strong_score_gives_nearly_the_wald_results():
    res = ete(FORMULA, datasets.simulate(30_000))
    sets = res.robust_conf_set().set_index("term")
    gaps = sets.to_numpy() - res.conf_int().loc[sets.index].to_numpy()
    assert (np.abs(gaps).max(axis=1) < 0.1 * res.bse[sets.index]).all()
    for arm in ("effect", "treated", "control"):
        wald, robust = (res.curve(band=band, arm=arm) for band in ("pointwise", "robust"))
        assert ((wald - robust).abs().max(axis=1) < 0.1 * wald["std_err"]).all()
    quadratic = res.refit(model="quadratic")
    assert quadratic.test_heterogeneity("robust").df == 2


@pytest.mark.parametrize(
    "options", [{"estimator": "eif", "folds": 1}, {"estimator": "moment", "n_boot": 20}]
)
def test_every_estimator_of_the_true_curve_has_the_same_sets(df, res, options):
    other = ete(FORMULA, df, **options)
    assert_allclose(slope_set(other), slope_set(res))
    at = [0.5, 0.8]
    assert_allclose(other.curve(at, band="robust")["upper"], res.curve(at, band="robust")["upper"])


def test_the_set_follows_the_units_of_the_outcome(df, res):
    moved = ete(FORMULA, df.assign(Y=1e6 - 1e-2 * df["Y"]))
    assert_allclose(slope_set(moved), -1e-2 * slope_set(res)[:, ::-1], rtol=1e-5)


def test_under_aipw_the_wald_results_are_already_robust(df):
    res = ete(FORMULA, df, estimator="aipw", model="quadratic")
    assert_allclose(slope_set(res), res.conf_int().loc[[SLOPE]])
    assert res.test_heterogeneity("robust") == res.test_heterogeneity()
    assert res.curve(band="robust").equals(res.curve())


def test_an_exact_slope_is_a_point_and_a_constant_arm_has_none(df):
    res = ete("Y ~ Z | Y ~ X1 + X2 + X3", df, score="s0")
    assert res.robust_conf_set().iloc[-1].tolist() == ["control:score", 1, 1]
    band = res.curve(band="robust", arm="control")
    assert_allclose(band["lower"], band["score"], atol=1e-6)
    pair = res.refit(model=("linear", "constant"))
    assert pair.robust_conf_set()["term"].tolist() == ["treated:score"]
    assert np.isfinite(pair.curve(band="robust")).all(axis=None)


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"model": "cubic"}, r"refit\(model='linear'\)"),
        ({"model": WorkingModel(degree=1, knots=1), "estimator": "eif"}, "model='linear'"),
        ({"model": "exponential"}, r"refit\(model='linear'\)"),
        ({"score": ["s1", "s0"]}, r"refit\(score=...\)"),
    ],
)
def test_other_models_have_a_test_and_name_the_way_to_a_set(df, options, remedy):
    res = ete(FORMULA, df.assign(Y=df["Y"] + 20), **options)
    assert res.test_heterogeneity("robust").pvalue < 0.01
    for call in (res.robust_conf_set, lambda: res.curve(band="robust")):
        with pytest.raises(EteError, match=remedy):
            call()


def test_bad_arguments_are_refused(res):
    with pytest.raises(EteError, match="Did you mean 'robust'"):
        res.test_heterogeneity("robst")
    with pytest.raises(EteError, match="alpha"):
        res.robust_conf_set(5)
    with pytest.raises(EteError, match="no slope"):
        res.refit(model="constant").robust_conf_set()
    with pytest.raises(EteError, match="no robust band"):
        res.smooth().curve(band="robust")


@pytest.mark.parametrize("form", ["as_text", "as_html", "as_latex"])
def test_only_a_weak_summary_marks_wald_and_shows_what_holds(res, form):
    weak = Flat(3, 0).fit(0)
    shown = ["are unreliable", "any value (unbounded)", "top - bottom", "Robust test"]
    for fit in (weak, weak.refit(model="quadratic"), weak.refit(score=["s1", "s0"])):
        text = getattr(fit.summary(), form)()
        assert all(words in text for words in shown)
    for fit in (res, Flat(3, 0, options={"estimator": "aipw"}).fit(0)):
        text = getattr(fit.summary(), form)()
        assert not any(words in text for words in shown)


def test_an_unbounded_band_keeps_the_plot_readable():
    weak = Flat(3, 0).fit(0)
    assert np.isinf(weak.curve(band="robust")["upper"]).all()
    (ax,) = weak.plot_curve(band="robust").axes
    assert np.ptp(ax.get_ylim()) < 10
    assert any("Weak score" in text.get_text() for text in ax.texts)


def test_the_summary_speaks_of_splits_only_where_they_are_random(df, res):
    assert "repeats='auto'" in res.summary().as_text()
    assert "Split error" not in ete(FORMULA, df, folds=df.index % 5).summary().as_text()
    repeated = ete(FORMULA, df, repeats=3)
    text = " ".join(repeated.summary().as_text().split())
    assert "of a standard error, over 3 splits" in text
    assert "repeats='auto'" not in text
