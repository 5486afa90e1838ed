import io
import os
import shutil
import subprocess
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib.summary import Summary

from benchmarks.designs import Design
from etereg import EteError, MissingDataWarning, ete
from tests.helpers import FORMULA, warns

NASTY = "<b>a_b & $c%</b>"


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def everything():
    """Each kind of results, where every name and level needs escaping."""
    frame = Design("monotone", "binary").draw(2500, 0)
    frame["X3"] = np.where(frame["X3"] > 0, "[#1] {é} \\ ~^|", "$\\frac$")
    frame["Z"] = np.where(frame["Z"], "<i>$on$", "_off")
    names = {column: f"{NASTY}{column}$" for column in frame}
    formula = "`{Y}` ~ `{Z}` | `{M}` ~ `{X1}` + `{X2}` + `{X3}`".format(**names)
    res = ete(
        formula,
        frame.rename(columns=names),
        treated="<i>$on$",
        cluster=names["id"],
        score="compliers",
    )
    return {
        "ete": res,
        "two scores": res.refit(score=["s1", "s0"]),
        "ate": res.ate,
        "diagnostics": res.diagnostics,
        "groups": res.groups(),
        "strata": res.describe_strata(),
        "average": res.average_ete(),
        "smooth": res.smooth(),
        "sensitivity": res.sensitivity(benchmark=names["X1"]),
    }


def test_the_summary_uses_the_users_names(df):
    df = df.rename(columns={"Y": "pay", "Z": "offer", "M": "uptake"})
    res = ete("pay ~ offer | uptake ~ .", df)
    summary = res.summary(alpha=0.1)
    assert isinstance(summary, Summary)
    text = summary.as_text()
    assert "predicted probability of uptake under treatment" in text
    assert max(map(len, text.splitlines())) == 78
    row = next(line for line in text.splitlines() if line.startswith("effect:score")).split()[1:]
    assert_allclose(np.array(row, float), res.tidy(0.1).iloc[1, 1:].astype(float), atol=5e-4)
    assert f"{res.ate:.3f}" in text


@pytest.mark.parametrize("scale", [1e-9, 1e-3, 1e12])
def test_the_summary_keeps_its_digits_at_any_scale(df, scale):
    res = ete(FORMULA, df.assign(Y=scale * df["Y"]))
    assert_allclose([float(row[2]) for row in res.summary().tables[1].data[1:]], res.bse, rtol=0.03)


def test_names_stay_text_in_html(everything):
    for found in everything.values():
        page = Page(found.summary()._repr_html_())
        assert NASTY in page.text
        assert not {"b", "i"} & {tag for tag, _ in page.tags}


@pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")),
    reason="needs pdflatex and pdftotext",
)
def test_the_latex_of_every_summary_compiles(everything, tmp_path):
    body = "\\newpage\n".join(found.summary().as_latex() for found in everything.values())
    head = "\\documentclass{article}\\usepackage{booktabs}\\begin{document}\n"
    (tmp_path / "all.tex").write_text(head + body + "\\end{document}", encoding="utf-8")
    subprocess.run(
        ["pdflatex", "-halt-on-error", "all.tex"], cwd=tmp_path, check=True, capture_output=True
    )
    text = subprocess.run(
        ["pdftotext", "all.pdf", "-"], cwd=tmp_path, check=True, capture_output=True
    ).stdout
    assert text.decode().count("& $c%</b>") >= len(everything)


def test_names_stay_text_in_plots(everything):
    res = everything["ete"]
    figures = [everything[name].plot() for name in ("groups", "strata", "average", "sensitivity")]
    figures += [res.plot_curve(groups=3), res.plot_curve(arms=True), res.plot_diagnostics()]
    figures += [everything["two scores"].plot_surface(), everything["two scores"].plot_curve()]
    figures.append(everything["smooth"].plot_curve(band="uniform"))
    for figure in figures:
        buffer = io.StringIO()
        with plt.rc_context({"svg.fonttype": "none"}):
            figure.savefig(buffer, format="svg")
        assert "$c%</b>" in Page(buffer.getvalue()).text


def test_plot_curve_draws_the_curve_on_the_given_axes(res):
    settings, (figure, ax) = dict(plt.rcParams), plt.subplots()
    assert res.plot_curve(ax, groups=2, c="black") is figure
    assert_allclose(ax.lines[0].get_xydata(), res.curve()[["score", "estimate"]])
    assert ax.lines[0].get_color() == "black"
    assert_allclose(ax.containers[0].lines[0].get_ydata().astype(float), res.groups(2).params)
    assert dict(plt.rcParams) == settings


def test_the_report_is_complete_and_self_contained(everything, tmp_path):
    res = everything["ete"]
    page = Page(res.report(tmp_path / "report.html").read_text("utf-8"))
    tags = [tag for tag, _ in page.tags]
    assert tags.count("img") == 4
    assert not {"b", "i", "script", "link"} & set(tags)
    assert all(
        attrs["src"].startswith("data:image/png") for tag, attrs in page.tags if tag == "img"
    )
    for text in (
        f"How does the effect of {NASTY}",
        f"{res.params.iloc[1]:.3f}",
        "top - bottom",
        "std diff",
        "Seed 0",
        "numpy",
    ):
        assert text in page.text
    assert not plt.get_fignums()


@pytest.mark.parametrize(
    ("options", "present", "absent"),
    [
        ({"folds": 5, "repeats": 2}, ["5-fold", "2 random splits", "fold jackknife"], "bootstrap"),
        (
            {"estimator": "moment", "n_boot": 20},
            ["on all rows", "bootstrap, 20 draws"],
            "correction",
        ),
        (
            {"estimator": "eif", "propensity": 0.5, "model": "constant"},
            ["as published", "known by design"],
            "bounded",
        ),
    ],
)
@pytest.mark.usefixtures("unrendered")
def test_the_methods_paragraph_matches_the_options(df, tmp_path, options, present, absent):
    with warns("heavy-loss", "100 rows", category=MissingDataWarning) as caught:
        res = ete(FORMULA, df.assign(X1=df["X1"].mask(df.index % 8 == 0)), **options)
    text = Page(res.report(tmp_path / "report.html").read_text("utf-8")).text
    methods = text[text.index("We used") :]
    assert all(words in methods for words in [*present, "excluded 100 rows"])
    assert absent not in methods
    assert str(caught[0].message) in text


@pytest.mark.usefixtures("unrendered")
def test_a_failed_write_leaves_the_old_file_whole(res, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "report.html"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(EteError, match="No space left"):
        res.report(path)
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]
