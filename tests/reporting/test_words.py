"""Labels, time-to-event variables and the flow of rows, in every output."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest

from benchmarks.designs import Design
from etereg import datasets, ete
from etereg.reporting import words
from etereg.reporting.methods_paragraph import methods_paragraph
from tests.helpers import FORMULA
from tests.reporting.test_reporting import Page

# These fits are small and untidy on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::etereg.EteWarning")


def facts(res):
    return [f"{label}: {text}" for label, text in res.summary().tables[0].data]


@pytest.fixture(scope="module")
def labelled():
    """Every column is raw_something, and its label needs escaping."""
    frame, rng = Design("monotone", "binary").draw(1500, 0), np.random.default_rng(0)
    frame = frame.assign(site=rng.choice(list("abc"), 1500), w=rng.uniform(1, 2, 1500))
    frame = frame.assign(X2=frame["X2"].mask(frame.index % 7 == 0), cost=0.01).add_prefix("raw_")
    return ete(
        "raw_Y ~ raw_Z | raw_M ~ raw_X1 + np.tanh(raw_X2) + raw_X3 + raw_site",
        frame,
        score="compliers",
        cluster="raw_id",
        weights="raw_w",
        labels={name: f"<i>${name[4:]}$ & co" for name in frame},
    )


@pytest.mark.usefixtures("unrendered")
def test_labels_replace_every_column_name(labelled, tmp_path):
    res = labelled
    plotted = [res.groups(), res.describe_strata(), res.average_ete(), res.complier_effect(2)]
    plotted += [
        res.sensitivity(benchmark="raw_X1"),
        res.targeting(cost="raw_cost", compare="raw_X1"),
    ]
    for found in [res, res.ate, res.diagnostics, res.smooth(), *plotted]:
        page = Page(found.summary().as_html())
        assert "raw_" not in page.text
        assert "$ & co" in page.text
        assert "i" not in [tag for tag, _ in page.tags]
    figures = [res.plot_curve(), res.plot_curve(arms=True), res.plot_diagnostics()]
    for figure in [*figures, *(found.plot() for found in plotted)]:
        shown = " ".join(text.get_text() for text in figure.findobj(plt.Text))
        assert "raw_" not in shown
        assert not re.search(r"(?<!\\)\$", shown)
    source = res.report(tmp_path / "report.html", targeting=True).read_text("utf-8")
    page = Page(re.sub("<code>.*</code>", "", source))
    assert "raw_" not in page.text
    assert "i" not in [tag for tag, _ in page.tags]
    assert res.diagnostics.balance.index[0].startswith("raw_")


@pytest.mark.usefixtures("unrendered")
def test_labels_reach_several_arms_a_censored_outcome_and_the_warnings(df, tmp_path):
    rng, n = np.random.default_rng(0), len(df)
    site = np.where(df.index < 120, "one", rng.choice(["p", "q"], n))
    arm = np.where(site == "one", 0, rng.choice([0, 5, 9], n))
    frame = df.assign(Z=arm, site=site, t=rng.exponential(3, n), died=rng.integers(2, size=n))
    frame = frame.add_prefix("raw_")
    res = ete(
        "risk(raw_t, raw_died, 2) ~ raw_Z | raw_M + raw_Y ~ raw_X1 + raw_X2 + raw_site",
        frame,
        control=0,
        score="s0",
        labels={name: name[4:].upper() for name in frame},
    )
    report = res.report(tmp_path / "report.html").read_text("utf-8")
    shown = [Page(re.sub("<code>.*</code>", "", report)).text, str(res.summary2())]
    shown += [text.get_text() for text in res.plot_curve().findobj(plt.Text)]
    assert "raw_" not in " ".join(shown)
    assert "the rows with SITE = 'one'" in shown[0]
    assert "Predicted Y under arm 0" in " ".join(" ".join(shown).split())
    assert "effect[5]:s0[M]" in res.summary2().tables[1].index


def test_a_column_named_like_our_own_rows_does_not_rename_them(df):
    frame = df.rename(columns={"Z": "group", "X1": "score", "X2": "pi"})
    labels = {"group": "Arm", "score": "Apgar", "pi": "Pulse"}
    res = ete("Y ~ group | M ~ score + pi + X3", frame, labels=labels, repeats=2)
    bounds, benchmarks = res.sensitivity(groups=2, benchmark="score").summary().tables[1:]
    assert [row[0] for row in bounds.data[1:]] == ["ATE", "effect:score", "group 1", "group 2"]
    assert benchmarks.data[1][0] == "Apgar"
    nuisances, splits = res.diagnostics.summary().tables[1:3]
    assert (nuisances.data[1][0], splits.data[2][0]) == ("pi", "effect:score")


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("np.log(age)", "np.log(Age (years))"),
        ("age:log", "Age (years):Logs"),
        ("site[T.age]", "Clinic[T.age]"),
        ("I(site == 'age')", "I(Clinic == 'age')"),
        ("bs(Q('age'), log=1)", "bs(Age (years), log=1)"),
        ("age group", "age group"),
        ("age2", "age2"),
        ("I(age > 65)", "Old"),
    ],
)
def test_labels_within_a_term(df, term, expected):
    frame = df.assign(age=df["X1"], site=df["X2"], log=df["X3"], **{"age group": df["X1"] ** 2})
    labels = {"age": "Age (years)", "site": "Clinic", "log": "Logs", "I(age > 65)": "Old"}
    formula = "Y ~ Z | M ~ age + site + log + `age group` + I(age > 65)"
    labels_only = ete(formula, frame.assign(age=65 + frame["age"]), labels=labels)
    assert words.label(labels_only._fit.sample, term) == expected


@pytest.mark.parametrize(
    ("outcome", "labels", "expected"),
    [
        ("risk(t, died, 2)", None, "risk by time 2 (event: died)"),
        ("risk(t, died, 2)", {"died": "death", "t": "years"}, "risk of death by 2 (years)"),
        ("risk(t, why, 2, cause=2)", None, "risk by time 2 (event: why = 2)"),
        ("survival(t, died, 1.5)", None, "survival probability at time 1.5 (event: died)"),
        ("rmst(t, died, 2)", None, "restricted mean survival time up to time 2 (event: died)"),
    ],
)
def test_a_time_to_an_event_is_put_in_words(df, outcome, labels, expected):
    rng = np.random.default_rng(0)
    why = rng.choice(3, len(df))
    frame = df.assign(t=rng.exponential(3, len(df)), why=why, died=(why > 0).astype(int))
    res = ete(f"{outcome} ~ Z | {outcome} ~ X1 + X2", frame, score="s0", labels=labels)
    ax = res.plot_curve().axes[0]
    assert " ".join(ax.get_ylabel().split()) == f"Effect of Z on the {expected}"
    assert " ".join(ax.get_xlabel().split()) == f"Predicted {expected} under control"
    assert not any(outcome in fact for fact in facts(res))
    assert facts(res)[-1].startswith("Assumption: censoring is independent")


@pytest.mark.usefixtures("unrendered")
def test_the_flow_counts_each_arm_and_the_unassigned_apart(res, tmp_path):
    frame = datasets.simulate(800, seed=1).assign(
        Z=np.arange(800) % 2.0, site=np.arange(800) // 100
    )
    frame.loc[:49, "Z"] = np.nan
    frame.loc[101:139:2, "Y"] = np.nan
    frame.loc[200:208:2, "X1"] = np.nan
    frame.loc[700:, "Z"] = 0
    found = facts(ete(FORMULA, frame, blocks="site"))
    assert [fact for fact in found if not fact.startswith(("Folds", "Balancing"))][-6:] == [
        "Rows dropped: 25 with missing values (Y: 20, X1: 5)",
        "Never assigned: 50 rows without a treatment, not counted as lost",
        "Blocks dropped: 1 lacking an arm (100 rows): 7",
        "Flow: control: 425 assigned, 5 lost (1.2%), 100 excluded, 320 analysed",
        "Flow: treated: 325 assigned, 20 lost (6.2%), 305 analysed",
        "Assumption: being dropped for a missing value is unrelated to the outcome in either arm",
    ]
    adjusted = ete(FORMULA, frame, missing="adjust")
    text = Page(adjusted.report(tmp_path / "report.html").read_text("utf-8")).text
    for part in ("325 assigned, 325 analysed", "(Y: 20)", "flagged in X1", "missing at random"):
        assert part in text
        assert any(part in fact for fact in facts(adjusted))
    assert "We left out 50 rows" in text
    assert not any(fact.startswith(("Flow", "Assumption")) for fact in facts(res))


def test_the_clip_keeps_its_digits_and_one_row_is_singular(df, res):
    pi = res.nuisances["pi"].clip(0.2, 0.8).mask(df.index == 0, 0.001)
    text = ete(FORMULA, df, nuisances=res.nuisances.assign(pi=pi), clip=0.0125).summary().as_text()
    assert "; 1 row clipped at 0.0125" in text
    tiny = ete(FORMULA, df, clip=1e-7)
    assert "bounded at 1e-07 and 0.9999999." in methods_paragraph([tiny._projection], False)
