"""What summaries inherit from statsmodels, and what other table makers read from results."""

import copy
import csv
import io
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.iolib import summary2
from statsmodels.iolib.summary import summary_return
from statsmodels.iolib.table import SimpleTable

from etereg import EteError, WeakScoreWarning, ete
from tests.helpers import FORMULA, ROOT

SUMMARY_FORMATS = ("as_text", "as_html", "as_latex", "as_csv", "_repr_html_", "_repr_latex_")
TABLE_FORMATS = ("as_text", "as_html", "as_latex_tabular", "as_csv", "_repr_html_", "_repr_latex_")


def every_format(summary):
    return [getattr(summary, name)() for name in SUMMARY_FORMATS] + [str(summary)]


def _rename_cell(table):
    table[-1][0].data = "a much longer name than before"


@pytest.mark.parametrize("position", [0, 1])
@pytest.mark.parametrize(
    "change",
    [
        _rename_cell,
        lambda t: t.insert(1, ["a much longer name than before"] * len(t[0])),
        lambda t: t.insert_header_row(0, ["a much longer name than before"] * len(t[0])),
        lambda t: t.insert_stubs(0, ["a much longer name than before"] * len(t)),
        lambda t: t.extend_right(SimpleTable([["a much longer name than before"]] * len(t))),
    ],
)
def test_a_change_to_a_table_shows_in_every_format(res, position, change):
    summary = res.summary()
    table = summary.tables[position]
    before = [getattr(table, name)() for name in TABLE_FORMATS]
    change(table)
    for text in [*(getattr(table, name)() for name in TABLE_FORMATS), *every_format(summary)]:
        assert "longer" in text
        assert text not in before


def test_rows_can_be_removed_and_a_title_set(res):
    summary = res.summary()
    del summary.tables[1][3:]
    summary.tables[1].title = "<i>Mine"
    for text in every_format(summary):
        assert "control:score" not in text
        assert "Mine" in text
    assert "<i>" not in summary.tables[1].as_html()
    summary.tables.clear()
    assert all("effect:score" not in text for text in every_format(summary))


def test_a_table_takes_statsmodels_format_options(res):
    table = res.summary().tables[1]
    assert " | " in table.as_text(colsep=" | ")
    assert len(table.as_text(colwidths=20).splitlines()[-2]) == 7 * 20 + 6 * 2
    assert table.as_latex_tabular().count(r"\begin{tabular}") == 1
    assert r"\begin{center}" in table.as_latex_tabular()
    assert r"\begin{center}" not in table.as_latex_tabular(center=False)
    table.label_cells(lambda cell: "loud" if cell.data == "effect:score" else None)
    assert "<td><b>effect:score</b></td>" in table.as_html(loud="<td><b>%s</b></td>")
    assert "effect:score" in summary_return(res.summary().tables, return_fmt="latex")


def test_each_table_is_valid_csv(res):
    for table in res.summary().tables + res.groups().summary().tables:
        assert list(csv.reader(io.StringIO(table.as_csv()))) == table.data
    frame = pd.read_csv(io.StringIO(res.summary().tables[1].as_csv(colsep=";")), sep=";")
    assert_allclose(frame["coef"], res.params, atol=5e-4)


def test_a_summary_takes_what_statsmodels_adds(res):
    summary, other = res.summary(), sm.OLS([1.0, 2, 4], pd.DataFrame({"wage": [1, 2, 3]})).fit()
    summary.tables.append(SimpleTable([[0.123456]], ["share"], data_fmts=["%.2f"]))
    summary.add_table_params(other)
    summary.add_table_params(res.groups(2), use_t=False)
    summary.add_table_2cols(
        res, title="More", gleft=[("No. Observations:", None)], gright=[("a", ["b"])]
    )
    summary.add_extra_txt(["A remark"])
    for text in every_format(summary):
        assert all(word in text for word in ("share", "wage", "group 2", "No. Obs", "A remark"))
        assert "0.123456" not in text


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda found: pickle.loads(pickle.dumps(found))])
def test_a_summary_copies_with_its_changes(res, clone):
    summary = res.summary()
    _rename_cell(summary.tables[1])
    assert every_format(clone(summary)) == every_format(summary)


def test_summary2_holds_the_unrounded_coefficients(res):
    found = res.summary2(alpha=0.1)
    assert isinstance(found, summary2.Summary)
    assert_allclose(found.tables[1], res.tidy(0.1).iloc[:, 1:])
    found.add_dict({"Wave": "<b>second"}, ncols=1)
    found.add_text("A remark")
    for text in (found.as_text(), found.as_html(), found.as_latex()):
        assert text.count("effect:score") == 1
        assert all(word in text for word in ("second", "A remark", f"{res.ate:.3f}"))
    assert "<b>" not in found.as_html()
    groups = res.groups().summary2().as_text()
    assert (groups.count("group 1"), groups.count("top - bottom")) == (2, 1)
    assert "Out-of-fold fit" in res.diagnostics.summary2().as_text()


def test_summary2_takes_a_format_and_refuses_an_alpha_without_use(res):
    assert f" {res.bse.iloc[0]:.7f} " in res.summary2(float_format="%.7f").as_text()
    with pytest.raises(EteError, match="takes no alpha"):
        res.diagnostics.summary2(alpha=0.1)


def test_get_prediction_is_predict(res, df):
    found, expected = res.get_prediction(df[5:9]), res.predict(df[5:9], alpha=0.1)
    assert_allclose(found.summary_frame(0.1), expected.drop(columns="score"))
    assert found.summary_frame().index.equals(expected.index)
    with pytest.raises(EteError, match="own effect"):
        found.conf_int(obs=True)


def test_members_that_we_lack_name_our_equivalent(res):
    with pytest.raises(EteError, match="cluster="):
        res.get_robustcov_results("cluster", groups=np.arange(800))
    for owner, name, ours in [
        (res, "fittedvalues", "predict"),
        (res, "rsquared", "diagnostics"),
        (res, "f_pvalue", "test_heterogeneity"),
        (res.groups(), "f_pvalue", "test_equality"),
        (res.smooth(), "get_prediction", "curve"),
    ]:
        assert not hasattr(owner, name)
        with pytest.raises(AttributeError, match=ours):
            getattr(owner, name)
        assert hasattr(owner, ours)
    with pytest.raises(AttributeError, match="no attribute 'parms'"):
        _ = res.parms


def test_summary_col(res):
    information = {"N": lambda found: str(found.nobs)}
    table = summary2.summary_col([res, res.groups(2)], stars=True, info_dict=information)
    cells = table.tables[0]
    assert cells.loc["effect:score"].iloc[0] == f"{res.params['effect:score']:.4f}***"
    assert cells.loc["N"].tolist() == ["800", "800"]
    assert f"({res.groups(2).bse.iloc[1]:.4f})" in table.as_text()


def test_maketables_shows_our_statistics_beside_statsmodels(df):
    from maketables import ETable

    res = ete(FORMULA, df, cluster=df.index // 10)
    plain = sm.OLS(df["Y"], df[["X1"]]).fit()
    rows = ETable([res, res.groups(2), plain]).df.droplevel(0)
    assert f"({res.bse['effect:score']:.3f})" in rows.to_string()
    assert rows.loc["Estimator"].tolist() == ["eif-bc", "aipw", "-"]
    assert rows.loc["Clusters"].tolist() == ["80", "80", "-"]
    assert rows.loc["R²"].tolist() == ["-", "-", f"{plain.rsquared:.3f}"]
    text = ETable([res], coef_fmt="ci90l:.2f", model_stats=["se_type", "learner"]).df.to_string()
    assert all(
        word in text for word in (f"{res.conf_int(0.1).iloc[1, 0]:.2f}", "80 clusters", "glm")
    )


def test_a_summary_names_the_estimator_of_its_own_numbers(df, res):
    def named(found):
        (text,) = (text for label, text in found.summary().tables[0].data if "Estimator" in label)
        return text.partition(":")[0]

    groups, aipw = res.groups(), ete(FORMULA, df, estimator="aipw")
    assert_allclose(groups.params, aipw.groups().params)
    arms = ete(FORMULA, df.assign(Z=df["Z"] * (1 + df.index % 2)), control=0, model="constant")
    held = [groups, groups.contrast, groups.sensitivity(), res.ate, arms.ate, arms.arm_means]
    assert [named(found) for found in held] == ["aipw"] * 6
    assert named(res) == named(res.sensitivity(groups=groups)) == "eif-bc"
    assert named(ete(FORMULA, df, estimator="moment", n_boot=5).ate) == "moment"


def test_maketables_marks_a_weak_score(df, res):
    from maketables import ETable

    with pytest.warns(WeakScoreWarning):
        weak = ete(FORMULA, df.assign(M=np.random.default_rng(0).integers(2, size=len(df))))
    table = ETable([res, weak, weak.groups()]).df
    assert table.xs("Score", level=-1).iloc[0].tolist() == ["s1", "s1 (weak: unreliable)", "s1"]


def test_maketables_may_be_imported_first():
    """This pins the private list of readers in maketables."""
    script = (
        "import maketables, etereg\n"
        f"res = etereg.ete({FORMULA!r}, etereg.datasets.simulate(800, seed=1))\n"
        "assert 'eif-bc' in maketables.ETable([res]).df.to_string()"
    )
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)
