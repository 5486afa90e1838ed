"""The figure and the report of a study with several arms."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from etereg import EteError, WeakScoreWarning, datasets, ete
from etereg.warnings_and_threads import collected_warnings
from tests.helpers import FORMULA
from tests.reporting.test_drawing import texts
from tests.reporting.test_reporting import Page

ARMS = ["Lev+5FU", "_<b>$5 or $10"]


@pytest.fixture(scope="module")
def trial():
    frame = datasets.simulate(3000, seed=2)
    arm = np.where(frame["Z"] == 1, np.resize(ARMS, len(frame)), "Obs")
    return frame.assign(Z=arm, Y=frame["Y"] + 9 * (arm == ARMS[1]))


@pytest.fixture(scope="module")
def arms(trial):
    return ete(FORMULA, trial, control="Obs")


def test_one_curve_for_each_arm(arms):
    figure = arms.plot_curve(groups=2, linewidth=3)
    figure.draw_without_rendering()
    (ax,) = figure.axes
    lines = [line for line in ax.lines if "versus Obs" in line.get_label()]
    assert len({line.get_color() for line in lines}) == 2
    for arm, line, points in zip(arms.arms, lines, ax.containers, strict=True):
        assert_allclose(line.get_xydata(), arms[arm].curve()[["score", "estimate"]])
        assert_allclose(points.lines[0].get_ydata().astype(float), arms[arm].groups(2).params)
        assert line.get_linewidth() == 3
        assert arm.replace("$", r"\$") in texts(ax.get_legend())
    assert "Weak" not in texts(figure)


def test_the_mark_names_the_arm_whose_score_is_weak(trial):
    noise = np.random.default_rng(0).integers(2, size=len(trial))
    with pytest.warns(WeakScoreWarning):
        res = ete(
            FORMULA, trial.assign(M=trial["M"].mask(trial["Z"] == ARMS[0], noise)), control="Obs"
        )
    assert f"Weak score for {ARMS[0]}:" in texts(res.plot_curve())


@pytest.mark.usefixtures("unrendered")
def test_one_report_for_all_arms(arms, tmp_path):
    page = Page(arms.report(tmp_path / "report.html", targeting=True).read_text("utf-8"))
    opening = page.text[page.text.index("Findings") : page.text.index("Curves")]
    for arm in ARMS:
        assert f"({arm} versus Obs) on Y is {arms[arm].ate.estimate:.2f}" in opening
        assert arms[arm].targeting().rule.verdict in opening
        assert f"More on the groups: {arm} versus Obs" in page.text
    assert "strong evidence that the arms' effect curves differ" in opening
    assert "one joint covariance" in page.text
    assert "b" not in [tag for tag, _ in page.tags]
    with pytest.raises(EteError, match="own targeting"):
        arms.report(tmp_path / "report.html", targeting=arms[ARMS[0]].targeting())


@pytest.mark.usefixtures("unrendered")
def test_a_report_names_the_arm_of_a_warning_and_shows_shared_strata_once(trial, tmp_path):
    few = trial.drop(trial.index[trial["Z"] == ARMS[0]][30:])
    with collected_warnings():
        res = ete(FORMULA, few, control="Obs", score="s0")
    text = Page(res.report(tmp_path / "report.html", q=6).read_text("utf-8")).text
    assert f"Arm {ARMS[0]}: Group" in text
    assert text.count("Who is in the strata") == 1


def test_arguments_that_cannot_serve_are_refused(arms, tmp_path):
    with pytest.raises(EteError, match="concerns one contrast"):
        arms.plot_curve(arms=True)
    with pytest.raises(EteError, match="q must"):
        arms.report(tmp_path / "report.html", q=1)


def test_the_joint_results_have_the_usual_members(arms):
    first, second = (f"effect[{arm}]:score" for arm in ARMS)
    test = arms.t_test(f"{first} - {second} = 0")
    assert test.effect[0] == pytest.approx(arms.params[first] - arms.params[second])
    assert_allclose(arms.summary2().tables[1]["Std.Err."], arms.bse)
    assert pickle.loads(pickle.dumps(arms)).summary().as_text() == arms.summary().as_text()


def test_a_label_keeps_the_arms_apart(arms):
    labels = [line.get_label() for line in arms.plot_curve(label="Trial").axes[0].lines]
    assert "Trial: Lev+5FU versus Obs" in labels


@pytest.mark.usefixtures("unrendered")
def test_the_methods_cover_the_leverage_of_every_arm(tmp_path):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=900), np.resize(["none", "a", "b"], 900)
    x[2] = 4  # one extreme row, in the last arm
    y = rng.poisson(np.exp(0.5 + np.where(z == "b", 0.7, 0.0) * x))
    frame = {"Y": y, "Z": z, "x": x, "w": rng.normal(size=900)}
    with collected_warnings():
        res = ete("Y ~ Z | x ~ w", frame, control="none", score="given", model="exponential")
    assert not res["a"].use_t
    assert res["b"].use_t
    text = Page(res.report(tmp_path / "report.html").read_text("utf-8")).text
    assert f"together use the t distribution with {res.df_resid} degrees" in text
    assert "a versus none, the normal distribution" in text
    assert "decided the curve of b versus none" in text
    assert "decided the curve of a" not in text
