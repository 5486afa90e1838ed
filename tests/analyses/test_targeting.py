"""The TOC, the gain, the AUTOC and the QINI, against plain re-derivations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks.decisions import Trial
from etereg import EteError, datasets, ete
from etereg.analyses.targeting import estimate
from tests.helpers import FORMULA, warns


def contrasts(res, data, outcome="Y", treatment="Z"):
    fitted, y, z = res.nuisances, data[outcome], data[treatment]
    treated = fitted["mu1"] + z * (y - fitted["mu1"]) / fitted["pi"]
    return (treated - fitted["mu0"] - (1 - z) * (y - fitted["mu0"]) / (1 - fitted["pi"])).to_numpy()


def plain(score, gamma, weights, shares=(0.3,)):
    """The AUTOC, the QINI and the gains, row by row. Tied rows share their means."""
    rows = pd.DataFrame({"score": np.asarray(score), "w": weights, "part": weights * gamma})
    rows = rows.sort_values("score", ascending=False)
    w, part = (rows.groupby("score")[c].transform("mean") / weights.sum() for c in ("w", "part"))
    place, running = w.cumsum(), part.cumsum()
    autoc = (w * (running / place - part.sum())).sum()
    qini = (part * (1 - (place - w / 2) - 0.5)).sum()
    return np.array([autoc, qini, *np.interp(shares, [0, *place], [0, *running])])


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(2)
    frame = datasets.simulate(600, seed=2)
    return frame.assign(
        w=rng.uniform(0.2, 2, 600),
        g=np.arange(600) % 75,
        tied=(2 * frame["X1"]).round().clip(-3, 3),
    )


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("tied", [False, True])
def test_estimates_equal_a_plain_derivation(data, tied, weights):
    res = ete(FORMULA, data, weights=weights)
    if tied:
        rounded = res.nuisances.assign(h1=res.nuisances["h1"].round(1))
        res = ete(FORMULA, data, weights=weights, nuisances=rounded)
    w, gamma = np.asarray(data[weights] if weights else np.ones(600)), contrasts(res, data)
    shares, cost = np.array([0.137, 0.5, 1]), data["X2"].abs().to_numpy()
    found, expected = res.targeting(cost=cost), plain(res.scores, gamma, w, shares)
    assert found.params.index.tolist() == ["AUTOC", "QINI"]
    assert_allclose(found.params, expected[:2], rtol=1e-9)
    assert_allclose(
        found.curve(shares)["estimate"], expected[2:] / shares - expected[-1], atol=1e-9
    )
    net = plain(res.scores, gamma - cost, w, shares)[2:]
    assert_allclose(found.curve(shares, kind="gain")["estimate"], net, rtol=1e-9)


@pytest.mark.parametrize(("score", "cluster"), [("X1", None), ("tied", None), ("X1", "g")])
def test_errors_allow_for_the_ranks_as_a_bootstrap_does(data, score, cluster):
    steep = data.assign(Y=data["Y"] + 15 * data["Z"] * data["X1"])
    res = ete(f"Y ~ Z | {score} ~ X2 + X3", steep, score="given", weights="w", cluster=cluster)
    gamma, rng = contrasts(res, steep), np.random.default_rng(0)
    unit = data["g"].to_numpy() if cluster else np.arange(600)
    weights = (data["w"].to_numpy() * rng.exponential(size=600)[unit] for _ in range(300))
    draws = np.array([plain(data[score], gamma, w, (0.25, 1)) for w in weights])
    found = res.targeting()
    errors = [
        *found.bse,
        found.curve(0.25, kind="gain")["std_err"][0],
        *found.curve(0.25)["std_err"],
    ]
    assert_allclose(
        errors, [*draws.std(axis=0)[:3], np.std(4 * draws[:, 2] - draws[:, 3])], rtol=0.15
    )


def test_errors_include_the_dependence_of_cross_fitting():
    trial = Trial(width=8)
    frame = trial.draw(0)
    res = trial.fit(frame, 0, score="s1-s0")
    fitted, t = res.nuisances, res.scores.to_numpy()
    compared = res.targeting(compare=t)  # the same ranking, as if it had been given
    residual = contrasts(res, frame, "y", "z") - t
    noise = max((fitted["var_h1"] + fitted["var_h0"]).mean(), -np.cov(t, residual)[0, 1])
    slope = np.polyfit(t, res.scores.rank() / 1000, 1)[0]
    extra = compared.bse["QINI"] ** 2 - compared.bse["other:QINI"] ** 2
    assert extra == pytest.approx(noise * slope**2 * residual.var() / 1000, rel=0.15)
    assert compared.params["difference:QINI"] == 0


@pytest.mark.parametrize("options", [{}, {"cluster": "g", "weights": "w"}, {"cluster": "small"}])
def test_sums_by_section_equal_the_full_sandwich(data, options, monkeypatch):
    frame = pd.concat([data] * 3, ignore_index=True).assign(small=np.arange(1800) // 4)
    for middle, score in (("M", "s1"), ("tied", "given")):
        found = ete(f"Y ~ Z | {middle} ~ X1 + X2", frame, score=score, **options).targeting()
        expected = found.curve()
        with monkeypatch.context() as patch:
            patch.setattr(estimate, "_MOST_CELLS", 0)
            assert_allclose(found.curve(), expected, rtol=1e-7, atol=1e-12)


def test_sums_by_section_keep_matched_pairs_together(data, monkeypatch):
    paired = data.assign(Z=np.arange(600) % 2, pair=np.arange(600) // 2)
    found = ete("Y ~ Z | X1 ~ X2", paired, score="given", blocks="pair").targeting()
    expected = found.curve()
    monkeypatch.setattr(estimate, "_MOST_CELLS", 0)
    assert_allclose(found.curve(), expected, rtol=1e-7, atol=1e-12)


def test_the_ends_of_the_curves_are_known(res):
    found = res.targeting(cost=1.5)
    gain = found.curve([0, 1], kind="gain")
    assert_allclose(gain["estimate"], [0, res.ate.estimate - 1.5], atol=1e-12)
    assert_allclose(gain["std_err"], [0, res.ate.std_err], atol=1e-12)
    assert (found.curve(1).iloc[0, 1:5] == 0).all()


def test_a_uniform_band_is_wider_wherever_it_is_read(res):
    found = res.targeting()
    whole, some = found.curve(band="uniform"), found.curve([0.5, 0.2], band="uniform")
    assert_allclose(some, whole.set_index("share").loc[[0.5, 0.2]].reset_index())
    assert 2.6 < (some["upper"] - some["estimate"])[0] / some["std_err"][0] < 3.2
    many = found.curve(np.linspace(0.2, 0.8, 601))
    assert_allclose(many.iloc[300], found.curve(0.5).iloc[0])


def test_the_user_sets_both_directions(res, df):
    found = res.targeting()
    assert_allclose(res.targeting(benefit="lower").params, -found.params)
    low = res.targeting(first="low")
    assert_allclose(low.params, plain(-res.scores, contrasts(res, df), np.ones(800))[:2])
    assert "Check first= and benefit=" in " ".join(low.summary().notes)
    mirrored = ete(FORMULA, df.assign(Y=-df["Y"], M=1 - df["M"])).targeting("low", "lower")
    assert_allclose(mirrored.tidy().iloc[:, 1:], found.tidy().iloc[:, 1:], rtol=1e-5, atol=1e-12)


def test_equal_covariates_share_a_score_and_a_decision():
    trial = Trial(1.0, 0.5, width=2, covariates="binary")
    frame = trial.draw(1).assign(y=lambda d: d["y"] + d["x0"])
    res = trial.fit(frame, 1, repeats=3)
    found = res.targeting(cost=0.3)
    decided = found.predict()
    assert decided["score"].nunique() == 4
    pd.testing.assert_frame_equal(found.predict(frame), decided)
    # The folds agree on the order, so judging them one by one changes nothing.
    once = trial.fit(frame, 1)
    expected = plain(decided["score"], contrasts(once, frame, "y", "z"), np.ones(1000))
    assert_allclose(once.targeting().params, expected[:2])


@pytest.mark.parametrize("kind", ["discrete", "mass at zero"])
def test_heavy_ties_do_not_bias_the_test(kind):
    statistics = []
    for seed in range(30):
        trial = Trial(width=4, n=600, covariates="binary" if kind == "discrete" else "normal")
        frame = trial.draw(seed)
        if kind == "mass at zero":
            frame.loc[:479, trial.names] = 0.0
        statistics.append(trial.fit(frame, seed, score="s1-s0").targeting().tvalues["QINI"])
    assert abs(np.mean(statistics)) < 0.6


@pytest.mark.parametrize("options", [{"estimator": "eif", "folds": 1}, {"estimator": "moment"}])
def test_a_fit_without_cross_fitting_is_ranked_out_of_fold(res, df, options):
    found = ete(FORMULA, df, n_boot=20, **options).targeting()
    assert_allclose(found.tidy().iloc[:, 1:], res.targeting().tidy().iloc[:, 1:])
    assert "separate cross-fit" in " ".join(found.summary().notes)


def test_in_sample_nuisances_are_refused(df):
    inside = ete(FORMULA, df, estimator="eif", folds=1).nuisances
    with pytest.raises(EteError, match="single fold"):
        ete(FORMULA, df, estimator="eif", nuisances=inside).targeting()


def test_a_comparison_is_paired(res, df):
    other = ete("Y ~ Z | M ~ X1", df)
    found = res.targeting(compare=other)
    assert_allclose(found.tidy().iloc[:2, 1:], res.targeting().tidy().iloc[:, 1:])
    gamma = contrasts(res, df)  # both rankings are judged on the first fit's contrasts
    assert_allclose(found.params.iloc[2:4], plain(other.scores, gamma, np.ones(800))[:2])
    assert_allclose(found.params.iloc[4:], found.params.to_numpy()[:2] - found.params.iloc[2:4])
    assert found.bse["difference:QINI"] < found.bse["QINI"]
    for same in (other.targeting(first="low"), other):
        flipped = res.targeting(compare=same, compare_first=None if same is not other else "low")
        assert flipped.params["other:QINI"] == pytest.approx(-found.params["other:QINI"])


def test_columns_and_scores_can_be_compared(res, df):
    expected = plain(df["X1"], contrasts(res, df), np.ones(800))[:2]
    for column in ("X1", df["X1"].sample(frac=1, random_state=0), df["X1"].tolist()):
        assert_allclose(res.targeting(compare=column).params.iloc[2:4], expected)
    grades = pd.cut(df["X1"], [-9, 0, 1, 9], labels=["low", "middle", "high"])
    by_code = res.targeting(compare=grades.cat.codes)
    assert_allclose(res.targeting(compare=grades).params, by_code.params)
    both = res.refit(score=["s1", "s0"], model="constant")
    by_fit = res.targeting(compare=res.refit(score="s0", model="constant"))
    assert_allclose(both.targeting(score="s1", compare="s0").params, by_fit.params)
    with pytest.raises(EteError, match="several scores"):
        both.targeting()


def test_each_arm_of_several_is_targeted_over_everyone(df):
    arm = np.where(df["Z"] == 0, "none", np.where(np.arange(800) % 2, "a", "b"))
    res = ete(FORMULA, df.assign(Z=arm), control="none", treated="b")
    fitted, y = res.nuisances, df["Y"]
    gamma = fitted["mu1"] + (arm == "b") * (y - fitted["mu1"]) / fitted["pi"]
    gamma -= fitted["mu0"] + (arm == "none") * (y - fitted["mu0"]) / fitted["pi0"]
    assert_allclose(res.targeting().params, plain(res.scores, gamma.to_numpy(), np.ones(800))[:2])


def test_thin_ends_are_left_out_or_warned_of(res):
    found = res.targeting()
    assert 0.02 < found.curve()["share"].min() < 0.06
    with warns("thin-ranking", "10 rows"):
        found.curve(0.01)
    with warns("thin-ranking", 0.005):
        assert res.targeting(budget=0.005).rule.share <= 0.005


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"first": "highest"}, "Did you mean 'high'"),
        ({"benefit": True}, "Unknown benefit"),
        ({"budget": 30}, r"budget.*\(0, 1\]"),
        ({"budget": 0}, "budget must"),
        ({"cost": np.nan}, "finite number"),
        ({"cost": None}, "finite number"),
        ({"cost": [1, 2]}, "cost has 2 values"),
        ({"cost": [np.nan] + [1] * 799}, r"missing.*\b1\b.*800"),
        ({"cost": [np.inf] * 800}, "not finite"),
        ({"cost": ["a"] * 800}, "must hold numbers"),
        ({"compare": [1] * 800}, "same for everyone"),
        ({"compare": "M"}, r"compare.*'M'.*before treatment"),
        ({"compare_first": "low"}, "needs compare="),
    ],
)
def test_bad_options_are_refused(res, options, message):
    with pytest.raises(EteError, match=message):
        res.targeting(**options)


def test_bad_shares_and_other_rows_are_refused(res, df):
    for at in (20, -0.1, np.nan, [], "a", 0):
        with pytest.raises(EteError, match="share"):
            res.targeting().curve(at)
    with pytest.raises(EteError, match="same rows"):
        res.targeting(compare=ete(FORMULA, df[:700]))
    with pytest.raises(EteError, match="same cluster="):
        res.targeting(compare=ete(FORMULA, df, cluster=np.arange(800) % 80))
