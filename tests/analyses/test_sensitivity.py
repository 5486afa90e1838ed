"""Sensitivity bounds, against planted confounders and plain derivations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from sklearn.linear_model import Ridge

from benchmarks.designs import Design
from etereg import EteError, OverlapWarning, datasets, ete
from tests import manual
from tests.helpers import FORMULA, warns, weak_scores_allowed


def test_close_points_keep_their_own_bounds(res):
    assert len(res.sensitivity(at=[0.60001, 0.60002]).tidy()) == 4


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


def test_the_limits_of_a_fixed_noisy_score_are_its_ordinary_intervals():
    """With M = Y and no signal, the score's dependence term is a large part of each variance."""
    rng = np.random.default_rng(0)
    data = {
        "y": rng.normal(size=800),
        "z": rng.integers(2, size=800),
        "x": rng.normal(size=(800, 5)),
    }
    res = ete("y ~ z | y ~ x", data, score="s1-s0", estimator="aipw", repeats=2)
    found, ends = res.sensitivity(0, 0, at=0.1, groups=3).tidy(), ["lower", "upper"]
    parts = [res.ate.tidy(), res.tidy().iloc[[1]], res.curve(0.1), res.groups(3).tidy()]
    assert_allclose(found[ends], np.vstack([part[ends] for part in parts]), rtol=1e-6)


def test_a_target_without_bounds_keeps_its_row_and_says_why():
    frame = Design(noise=10).draw(1000, 0)
    frame["M"] = np.random.default_rng(0).permutation(frame["M"])
    with weak_scores_allowed():
        res = ete(Design(noise=10).formula, frame, estimator="eif", learner={"pv": Ridge()})
    assert res.diagnostics.reliability < 0
    with warns("no-bounds", "'effect:score'", "groups=True") as caught:
        found = res.sensitivity(benchmark="X1")
    rows = found.tidy().set_index("term")
    assert rows.loc["effect:score", "estimate"] == res.params["effect:score"]
    assert rows.loc["effect:score", "bound_lower":"rv_alpha"].isna().all()
    assert "true score's variance" in rows.loc["effect:score", "note"]
    flat = res.refit(model="constant").sensitivity().tidy().set_index("term")
    assert_allclose(rows.loc["ATE", flat.columns].astype(float), flat.loc["ATE"])
    assert found.robustness_values["rv"].isna().tolist() == [False, True]
    assert found.benchmarks["cf_y"].isna().tolist() == [False, True]
    assert str(caught[0].message) in " ".join(found.summary().as_text().split())
    assert "nan" not in found.summary().as_text().split()
    assert "ATE" in found.plot().axes[0].get_title("left")
    with pytest.raises(EteError, match=r"'effect:score'.*groups=True"):
        found.plot("effect:score")


def test_extreme_propensities_fall_back_on_the_weights_as_they_are(df, res):
    nu, z = res.nuisances, df["Z"]
    nu.loc[z.idxmax(), "pi"] = 0.01
    alpha = z / nu["pi"] - (1 - z) / (1 - nu["pi"])
    assert np.mean(2 / (nu["pi"] * (1 - nu["pi"])) - alpha**2) < 0
    with pytest.warns(OverlapWarning):
        found = ete(FORMULA, df, nuisances=nu, model="constant").sensitivity(0.1, 0.5)
    row = found.tidy().iloc[0]
    sigma2 = np.mean((df["Y"] - np.where(z, nu["mu1"], nu["mu0"])) ** 2)
    expected = np.sqrt(0.1 * sigma2 * np.mean(alpha**2))
    assert row["bound_upper"] - row["estimate"] == pytest.approx(expected)
    assert "as they are" in found.notes["ATE"]


def test_a_third_arm_adds_nothing_to_a_contrasts_bounds():
    """Its outcome is very noisy. With equal arms, sigma2 is 2/3 and nu2 is 6."""
    n, rng = 30_000, np.random.default_rng(0)
    x, z = rng.normal(size=n), rng.integers(3, size=n)
    data = {"X": x, "Z": z, "M": x + rng.normal(size=n)}
    data["Y"] = x + z + np.where(z == 2, 20, 1) * rng.normal(size=n)
    found = ete("Y ~ Z | M ~ X", data, control=0, treated=1).sensitivity(0.25, 0.5, benchmark="X")
    rows = found.tidy()
    assert_allclose(rows["bound_upper"] - rows["estimate"], np.sqrt(0.25 * 4), rtol=0.04)
    assert found.benchmarks["cf_y"][0] == pytest.approx(1, abs=0.05)
    assert "its two arms" in " ".join(found.summary().as_text().split())


def test_blocks_give_the_designs_own_weights():
    n, rng = 4000, np.random.default_rng(0)
    x, block = rng.normal(size=n), np.arange(n) % 2
    z = rng.random(n) < np.where(block, 0.2, 0.5)
    data = {"X": x, "Z": z, "M": x + rng.normal(size=n), "Y": x + rng.normal(size=n), "b": block}
    res = ete("Y ~ Z | M ~ X", data, blocks="b")
    found, nu = res.sensitivity(0.25, 0.5, benchmark="X"), res.nuisances
    sigma2 = np.mean((data["Y"] - np.where(z, nu["mu1"], nu["mu0"])) ** 2)
    share = np.array([z[block == b].mean() for b in (0, 1)])
    row = found.tidy().iloc[0]
    expected = np.sqrt(0.25 * sigma2 * np.mean(1 / (share * (1 - share))))
    assert row["bound_upper"] - row["estimate"] == pytest.approx(expected)
    assert (found.benchmarks["cf_d"] == 0).all()
    assert "comes from the design" in " ".join(found.summary().as_text().split())


def test_bounds_on_a_completed_outcome_say_what_they_leave_out(df):
    df.loc[::12, "Y"] = np.nan
    res = ete(FORMULA, df, missing="adjust")
    assert "completed outcome" in " ".join(res.sensitivity().summary().as_text().split())
    limits = res.sensitivity(0, 0).tidy().loc[0, ["lower", "upper"]].astype(float)
    assert_allclose(limits, res.ate.conf_int().iloc[0])


def test_bounds_say_that_the_model_is_too_rich_for_the_score(res):
    with warns("model-too-rich"):
        rich = res.refit(model="cubic")
    assert not rich.diagnostics.is_weak
    with weak_scores_allowed():
        bounds = rich.sensitivity(at=0.5, groups=2)
    table = bounds.tidy().dropna().set_index("term")
    curved = table.index.str.match("effect|ETE")
    assert curved.any()
    assert (table["note"].str.contains("more detail") == curved).all()
    title = bounds.plot(table.index[curved][0]).axes[0].get_title("left")
    assert "too rich" in " ".join(title.split())


def test_bounds_say_that_a_strong_score_is_miscalibrated():
    with warns("miscalibrated"):
        res = ete(FORMULA, datasets.simulate(3000), learner={"pv": Ridge(2000)})
    bounds = res.sensitivity()
    assert bounds.tidy()["note"].str.contains("miscalibrated").tolist() == [False, True]
    assert "miscalibrated" in bounds.plot("effect:score").axes[0].get_title("left")


def test_the_note_on_a_robustness_value_that_no_confounder_reaches(res):
    bounds = res.sensitivity(rho=0)
    assert (bounds.robustness_values == 1).all(axis=None)
    notes = " ".join(bounds.summary().notes)
    assert "no confounder moves the estimate" in notes
    assert "could move" not in notes
    assert "Where a value is 100%" in " ".join(res.sensitivity(rho=1e-9).summary().notes)
    assert "100%" not in " ".join(res.sensitivity().summary().notes)
