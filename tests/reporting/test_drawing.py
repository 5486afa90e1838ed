"""Plots on the user's axes, after errors, with a weak score, and in a notebook."""

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pandas as pd
import pytest
from nbclient import NotebookClient

from etereg import EteError, ete
from etereg.reporting import drawing
from tests.helpers import FORMULA, ROOT, weak_scores_allowed

PLOTS = {
    "curve": lambda res, **options: res.plot_curve(groups=2, **options),
    "arms": lambda res, **options: res.plot_curve(arms=True, **options),
    "smooth": lambda res, **options: res.smooth().plot_curve(**options),
    "groups": lambda res, **options: res.groups().plot(**options),
    "strata": lambda res, **options: res.describe_strata().plot(**options),
    "average": lambda res, **options: res.average_ete().plot(**options),
    "sensitivity": lambda res, **options: res.sensitivity().plot(**options),
    "surface": lambda res, **options: res.refit(score=["s1", "s0"]).plot_surface(**options),
    "targeting": lambda res, **options: res.targeting().plot(**options),
}

# The plots' mechanics do not depend on what these analyses warn of.
quiet = pytest.mark.filterwarnings("ignore::etereg.EteWarning")


def texts(figure):
    return " ".join(" ".join(text.get_text().split()) for text in figure.findobj(plt.Text))


@quiet
@pytest.mark.parametrize("name", PLOTS)
def test_shared_axes_hold_both_plots_whichever_comes_first(res, df, name):
    other = ete("Y ~ Z | M ~ X2 + X1 + X3", df.assign(Y=3 * df["Y"] + 60 * df["Z"])[:600])
    for fits in ([res, other], [other, res]):
        _, shared = plt.subplots(1, 2, sharex=True, sharey=True)
        for ax, fit in zip(shared, fits, strict=True):
            PLOTS[name](fit, ax=ax)
        for ax in shared:
            assert ax.get_autoscalex_on()
            assert ax.get_autoscaley_on()
            for line in ax.lines:
                if line.get_transform() == ax.transData and len(line.get_xydata()):
                    assert all(ax.viewLim.contains(*point) for point in line.get_xydata())
    assert len(plt.get_fignums()) == 2


@quiet
@pytest.mark.parametrize("name", PLOTS)
def test_the_users_limits_stay(res, name):
    _, ax = plt.subplots()
    ax.set(xlim=(-7, 7), ylim=(-99, 99))
    PLOTS[name](res, ax=ax)
    assert (ax.get_xlim(), ax.get_ylim()) == ((-7, 7), (-99, 99))


def test_names_keep_their_rows_on_a_shared_axis():
    _, (left, right) = plt.subplots(1, 2, sharey=True)
    drawing.draw_differences(left, {"": pd.Series({"age": 1.0, "pay": 2.0})})
    drawing.draw_differences(right, {"": pd.Series({"age": 9.0, "pay": 3.0, "size": 5.0})})
    names = [label.get_text() for label in left.get_yticklabels()]
    for ax, expected in [(left, {"age": 1, "pay": 2}), (right, {"age": 9, "pay": 3, "size": 5})]:
        assert {names[int(y)]: x for x, y in ax.collections[0].get_offsets()} == expected


@quiet
@pytest.mark.parametrize("name", [*PLOTS, "diagnostics"])
def test_a_failed_plot_leaves_no_figure(res, name, monkeypatch):
    def interrupt(*args, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(plt.Axes, "set_xlabel", interrupt)
    with pytest.raises(KeyboardInterrupt):
        PLOTS.get(name, lambda found: found.plot_diagnostics())(res)
    assert not plt.get_fignums()


def test_bad_arguments_leave_no_figure_but_the_users(res):
    with pytest.raises(AttributeError, match="colr"):
        res.plot_curve(colr="red")
    assert not plt.get_fignums()
    figure, axes = plt.subplots(1, 2)
    with pytest.raises(EteError, match="one matplotlib Axes"):
        res.plot_curve(axes)
    with pytest.raises(AttributeError, match="colr"):
        res.plot_curve(axes[0], colr="red")
    assert plt.get_fignums() == [figure.number]


@pytest.mark.parametrize("style", [{"linestyle": ":", "c": "red"}, {"ls": ":", "color": "red"}])
def test_the_arms_take_any_spelling_of_a_style_and_keep_their_names(res, style):
    lines = res.plot_curve(arms=True, label="Trial", **style).axes[0].lines
    assert [line.get_label() for line in lines] == ["Trial: Treated", "Trial: Control"]
    assert {(line.get_linestyle(), line.get_color()) for line in lines} == {(":", "red")}


def test_a_new_figure_is_pyplots_current_one(res):
    assert res.plot_curve() is plt.gcf()


@pytest.mark.parametrize("band", ["pointwise", "robust"])
def test_a_weak_score_is_marked_and_keeps_a_readable_scale(df, res, band):
    noise = np.random.default_rng(0).integers(2, size=len(df))
    with weak_scores_allowed():
        weak = ete(FORMULA, df.assign(M=noise))
    figure = weak.plot_curve(band=band, groups=4)
    bottom, top = figure.axes[0].get_ylim()
    limits = weak.groups().conf_int().to_numpy()
    assert "Weak score" in texts(figure)
    assert bottom < limits.min() < limits.max() < top
    assert top - bottom < 8 * df["Y"].std()
    assert "Weak" not in texts(res.plot_curve(band=band))


@pytest.mark.parametrize(("origin", "spread"), [(2000, 0.1), (5e4, 1e4), (0, 1e-3)])
def test_ticks_tell_the_groups_apart_at_any_scale(df, origin, spread):
    groups = ete("Y ~ Z | s ~ X2", df.assign(s=origin + spread * df["X1"]), score="given").groups()
    ticks = [tick.get_text() for tick in groups.plot().axes[0].get_xticklabels()]
    ends = [[float(end.replace(",", "")) for end in tick.split("to")] for tick in ticks]
    expected = groups.tidy()[["score_min", "score_max"]]
    np.testing.assert_allclose(ends, expected, rtol=0, atol=spread / 100)


def test_an_unbounded_band_fills_the_axes():
    frame = pd.DataFrame({"estimate": [1.0, 2, 3], "lower": [0, 1, -np.inf], "upper": np.inf})
    _, ax = plt.subplots()
    drawing.draw_band(ax, [0, 1, 2], frame, "curve", "band")
    bottom, top = ax.get_ylim()
    shade = ax.collections[0].get_paths()[0]
    assert -1 < bottom < 0 < 3 < top < 4
    assert shade.contains_point((0.5, top))
    assert shade.contains_point((1.9, bottom))
    assert not shade.contains_point((0.5, 0))


def test_each_figure_appears_once_in_a_notebook(monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    start = f"import etereg\nres = etereg.ete({FORMULA!r}, etereg.datasets.simulate(800, seed=1))"
    images = {
        start + "\nres.plot_curve()": 1,
        "import io, matplotlib.pyplot as plt\nres.plot_curve();": 1,
        "figure = res.plot_curve()\nfigure.axes[0].set_title('Mine')\nfigure": 1,
        "figure": 1,
        "_, axes = plt.subplots(1, 2)\nres.plot_curve(axes[0])\nres.groups().plot(axes[1])": 1,
        "res.plot_curve()\nres.groups().plot()": 2,
        "res.plot_curve()\nplt.savefig(io.BytesIO())\nassert plt.gca().lines\nplt.show()": 1,
        "figure = res.plot_curve()\nplt.close(figure)\nfigure": 1,
        "plt.ioff()\nres.plot_curve()": 1,
    }
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code) for code in images])
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": ROOT}}).execute()
    shown = [sum("image/png" in o.get("data", {}) for o in cell.outputs) for cell in notebook.cells]
    assert shown == list(images.values())
