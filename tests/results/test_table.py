"""``table()``, its figure and the slim summary."""

import csv
import io
import re
import shutil
import subprocess

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

from etereg import EteError, ete
from tests.helpers import allowed, plain_trial, warns, weak_scores_allowed, without_rows

RISK, TAKE_UP = "event ~ z | event ~ x1 + x2", "y ~ z | took ~ x1 + x2"
TRIAL = {"study": "trial", "repeats": 2}
LABELS = {"y": "pay ($) & 100% of_it", "took": "training", "z": "the offer", "treated": "Offered"}


@pytest.fixture(scope="module")
def trial():
    return plain_trial(4000)


@pytest.fixture(scope="module")
def take_up(trial):
    return ete(TAKE_UP, trial, labels=LABELS, **TRIAL)


def cells(table):
    return [[cell.strip() for cell in row] for row in table.summary().tables[0].grid.body]


def test_the_outcome_is_that_of_the_groups_and_the_average(take_up):
    found, groups = take_up.table().tidy(0.1), take_up.groups()
    expected = groups.tidy(0.1)
    pd.testing.assert_frame_equal(found[expected.columns][1:].reset_index(drop=True), expected)
    ratios = groups.risk_ratios(0.1)[["risk_ratio", "lower", "upper"]]
    assert_allclose(found[["ratio", "ratio_lower", "ratio_upper"]][1:], ratios)
    columns = ["estimate", "std_err", "pvalue", "lower", "upper"]
    assert_allclose(found[columns][:1], take_up.ate.tidy(0.1)[columns])
    flat = take_up.refit(model="constant").curve(at=0.5, alpha=0.1, scale="ratio")
    assert_allclose(
        found[["ratio", "ratio_lower", "ratio_upper"]][:1], flat[["estimate", "lower", "upper"]]
    )


def test_m_by_group_agrees_with_the_plain_means(trial, take_up):
    found = take_up.table().tidy()[1:]
    by_group = trial.groupby(["z", take_up.groups().membership], observed=True)["took"]
    for arm, name in enumerate(("control", "treated")):
        assert (
            abs(found[f"pv_{name}"].to_numpy() - by_group.mean()[arm]) < by_group.sem()[arm] / 2
        ).all()
        assert found[f"n_{name}"].tolist() == by_group.size()[arm].tolist()
    plain = 2 * 1.96 * np.hypot(by_group.sem()[0], by_group.sem()[1])
    assert_allclose(found["pv_effect_upper"] - found["pv_effect_lower"], plain, rtol=0.06)


@pytest.mark.parametrize(
    "design", [{"cluster": "unit", "weights": "w"}, {"population": "treated"}], ids=str
)
def test_m_by_group_is_what_a_fit_of_m_gives_under_the_design(trial, design):
    data = trial.assign(unit=trial.index // 50, w=1 + trial.index % 3)
    found = ete(TAKE_UP, data, **design).table().tidy()
    expected = ete("took ~ z | took ~ x1 + x2", data, **design).table().tidy()
    columns = ["pv_effect", "pv_effect_lower", "pv_treated"]
    assert_allclose(found[columns], expected[["estimate", "lower", "treated"]], rtol=1e-6)


def test_events_are_counted_among_those_whose_outcome_is_known(trial):
    data = trial.assign(code=(1 + trial["event"]).mask(trial.index % 5 == 0))
    res = ete("I(code == 2) ~ z | I(code == 2) ~ x1 + x2", data, **TRIAL)
    known = data.dropna().groupby("z")["event"]
    row = next(row for row in cells(res.table()) if row[0] == "All" and "/" in row[1])
    assert [cell.split()[0] for cell in row[1:3]] == [
        f"{known.sum()[z]:,}/{known.size()[z]:,}" for z in (1, 0)
    ]
    assert "800 with a missing response" in repr(res)
    shared = without_rows(res)
    assert not any("/" in cell for row in cells(shared.table()) for cell in row)
    assert "some with a missing response" in repr(shared)


def test_a_group_with_few_recorded_outcomes_is_warned_of(trial):
    data = trial[:300].assign(y=lambda d: d["y"].mask((d["z"] == 1) & (d.index % 5 > 0)))
    with weak_scores_allowed(), allowed("few-rows"), allowed("rarely-observed"):
        res = ete(TAKE_UP, data, **TRIAL)
    with warns("small-group", "treated rows", "have an outcome"):
        assert res.table().tidy()["n_treated"].min() > 20


def test_a_survival_keeps_its_events_apart_and_has_no_risk_ratio(trial):
    rng = np.random.default_rng(0)
    data = trial.assign(t=rng.exponential(np.exp(-trial["x1"])), dead=1 * (trial.index % 9 > 0))
    table = ete("survival(t, dead, 1) ~ z | survival(t, dead, 1) ~ x1", data, **TRIAL).table()
    deaths = data.query("z == 1 and dead == 1 and t <= 1")
    assert cells(table)[1][1] == f"{len(deaths):,}/{data['z'].sum():,}"
    assert "Survival ratio" in str(table)
    assert "Risk ratio" not in str(table)


def test_the_page_has_labels_percentages_and_no_python(take_up):
    table = take_up.table()
    text, everyone = str(table), table.tidy().iloc[0]
    assert all(label in text.lower() for label in map(str.lower, LABELS.values()))
    assert not re.search(r"\b(took|x1|s1|aipw|eif)\b|effect:|\(\)|=['\w]", text)
    effect = 100 * everyone[["pv_effect", "pv_effect_lower", "pv_effect_upper"]]
    assert "{:.1f} ({:.1f} to {:.1f})".format(*effect) in text
    pvalue = take_up.test_heterogeneity("trend").pvalue
    assert cells(table)[-1][3] == (f"p = {pvalue:.3f}" if pvalue >= 0.001 else "p < 0.001")


@pytest.mark.parametrize("unit", [1e-9, 1e-3, 1e7])
def test_any_unit_keeps_its_digits(trial, unit):
    table = ete(TAKE_UP, trial.assign(y=unit * trial["y"])).table()
    shown = [row[3] for row in cells(table) if row[0] == "All"][-1]
    numbers = [float(part.strip("()").replace(",", "")) for part in shown.split() if part != "to"]
    assert_allclose(
        numbers, table.tidy().loc[0, ["estimate", "lower", "upper"]].tolist(), rtol=0.02
    )


def test_exports_keep_the_users_text(take_up, tmp_path):
    summary = take_up.table().summary()
    assert "&amp; 100% of_it" in summary.as_html()
    rows = list(csv.reader(io.StringIO(summary.as_csv())))
    assert rows[0][1] == "Offered"
    assert len({len(row) for row in rows[: rows.index([])]}) == 1
    if shutil.which("pdflatex") is None:
        pytest.skip("pdflatex is absent")
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(start + summary.as_latex() + r"\end{document}")
    command = ["pdflatex", "-halt-on-error", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "Overfull" not in done.stdout


def test_what_does_not_apply_is_left_out(trial):
    blank = ete(TAKE_UP, trial.assign(took=trial["took"].where(trial["z"] == 1))).table()
    assert blank.tidy()[["pv_control", "pv_effect"]].isna().all(axis=None)
    assert "not recorded" in str(blank)
    assert ete("y ~ z | x1 ~ x2", trial, score="given").table().tidy()["pv_treated"].isna().all()
    with warns("two-codes"):
        coded = ete(TAKE_UP, trial.assign(y=2 - trial["event"]))
    for res in (coded, ete(TAKE_UP, trial.assign(y=trial["y"] - 20))):
        assert res.table().tidy()["ratio"].isna().all()
        assert "Ratio" not in str(res.table())


def test_a_group_without_events_has_no_ratio(trial):
    data = trial.assign(event=trial["event"] * (trial["x1"] > 0))
    with warns("undefined-ratio"):
        table = ete("event ~ z | x1 ~ x2", data, score="given").table(cuts=[-0.5, 0.5])
    assert table.tidy()["ratio"].isna().tolist() == [False, True, False, False]
    assert "undefined" in [text.get_text() for text in table.plot().axes[2].texts]


def test_several_arms_and_outcomes_are_each_contrasts_own(trial):
    data = trial.assign(z=trial["z"] * (1 + trial.index % 2))
    res = ete("y + event ~ z | took ~ x1 + x2", data, control=0, **TRIAL)
    table = res.table(3)
    found = table.tidy().query("outcome == 'event' and arm == '2'").reset_index(drop=True)
    expected = res["event"][2].table(3).tidy()
    pd.testing.assert_frame_equal(found[expected.columns], expected, check_dtype=False)
    assert [own.title for own in table.summary().tables] == [
        f"Arm {k} versus Arm 0" for k in (1, 2)
    ]
    assert len(table.plot().axes) == 2 * 4  # M, the amount, and the risk on both scales
    assert "joint trend test" in repr(res)


def test_results_without_rows_keep_what_their_bins_allow(trial, take_up):
    res = ete(RISK, trial, **TRIAL)
    assert [row[1:] for row in cells(without_rows(res).table())] == [
        row[1:] for row in cells(res.table())
    ]
    shared = without_rows(take_up).table()
    assert_allclose(shared.tidy()["estimate"], take_up.table().tidy()["estimate"], rtol=1e-5)
    assert shared.tidy()["pv_effect"].isna().all()
    assert "training itself cannot be shown" in " ".join(str(shared).split())


def test_a_score_from_all_rows_does_not_sort_people_by_their_own_m(trial):
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(600, 30))).add_prefix("n")
    data = trial[:600].join(noise)
    with weak_scores_allowed():
        res = ete(f"y ~ z | took ~ {' + '.join(noise)}", data, estimator="eif", folds=1)
    own = data["took"][data["z"] == 1].groupby(pd.qcut(res.scores, 4), observed=True).mean()
    found = res.table().tidy()["pv_treated"]
    assert own.iloc[-1] - own.iloc[0] > 0.25 > abs(found[4] - found[1])
    assert "could not be predicted" in " ".join(str(res.table()).split())


def test_the_figure_draws_the_tables_numbers(trial, take_up):
    def drawn(ax):
        return [bars.lines[0].get_ydata().astype(float) for bars in ax.containers]

    frame, (top, bottom) = take_up.table().tidy()[1:], take_up.table().plot().axes
    assert_allclose(drawn(top), 100 * frame[["pv_treated", "pv_control"]].T)
    assert_allclose(drawn(bottom), frame[["estimate"]].T)
    table, (figure, axes) = ete(RISK, trial, **TRIAL).table(), plt.subplots(3)
    assert table.plot(axes) is figure
    assert_allclose(drawn(axes[2]), table.tidy()[["ratio"]][1:].T)
    assert axes[2].get_yscale() == "log"
    with pytest.raises(EteError, match=r"subplots\(3, 1\)"):
        table.plot(axes[0])


def test_the_slim_summary_fits_a_screen_and_has_no_curve(trial):
    noise = np.random.default_rng(1).normal(size=len(trial))
    data = trial.assign(m=noise + 0.07 * trial["x1"], unit=trial.index // 4, w=1 + trial.index % 3)
    data.loc[::7, "y"] = np.nan
    long = {name: f"a rather long label for the variable that is called {name}" for name in "yzm"}
    with weak_scores_allowed(), allowed("missed-term"):
        res = ete("y ~ z | m ~ x1 + x2", data, cluster="unit", weights="w", labels=long, **TRIAL)
    screen, _, warned = res.summary(slim=True).as_text().partition("[1] Warning")
    assert len(screen.splitlines()) <= 32
    assert "(strength" in warned
    assert not re.search("effect:|Wald|Heterogeneity", screen)
    assert all(word in screen for word in ("1,000 clusters", "weighted", "Trend", "R-squared"))


def test_the_slim_summary_keeps_the_average_where_there_are_no_groups(trial):
    res = ete("y ~ z | took ~ 1", trial, model="constant")
    text = " ".join(res.summary(slim=True).as_text().split())
    assert "Groups: Not available" in text
    assert f"is {res.ate.estimate:.3f}" in text


def test_tidy_and_summary_col_flag_rows_that_must_not_be_reported(trial, take_up):
    data = trial[:400].assign(y=np.random.default_rng(1).normal(size=400))
    with weak_scores_allowed():
        weak = ete("y ~ z | y ~ x1 + x2", data, score="s0")
    assert weak.tidy()["unreliable"].tolist() == [True] * 4 + [False] * 2  # the controls' are exact
    assert "unreliable" not in take_up.tidy()
    header = list(summary_col([weak, take_up, weak.groups()]).tables[0].columns)
    assert ["unreliable" in name for name in header] == [True, False, False]
