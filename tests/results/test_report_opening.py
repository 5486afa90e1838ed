"""The report's opening follows the numbers."""

import html
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

from benchmarks.designs import Design
from etereg import EteError, WeakScoreWarning, datasets, ete
from etereg.reporting import html_page
from etereg.reporting.findings import Amount, certainty
from tests.helpers import FORMULA, allowed, warns, weak_scores_allowed
from tests.reporting.test_drawing import texts

DENIALS = re.compile(r"no effect|not vary|no difference|no heterogeneity|is constant|no evidence")


@pytest.fixture
def page(tmp_path, monkeypatch):
    """A report's text by heading. Its figures are drawn in test_reporting.py."""
    monkeypatch.setattr(html_page, "_image", lambda drawing: ("", False))

    def write(res, **options):
        source = res.report(tmp_path / "report.html", **options).read_text("utf-8")
        _, *parts = re.split(r"<h2>(.*?)</h2>", source)
        plain = [html.unescape(re.sub(r"<[^>]+>", "", part)).strip() for part in parts]
        return dict(zip(plain[::2], plain[1::2], strict=True))

    return write


def numbers_after(text, start, count):
    rest = text[text.index(start) + len(start) :]
    found = re.findall(r"(?<![\w.])-?\d[\d,]*\.?\d*(?![\d%]|th)", rest)
    return [float(number.replace(",", "")) for number in found[:count]]


@pytest.mark.parametrize(
    ("sign", "words"), [(1, ["an increase", "is higher"]), (-1e4, ["a decrease", "is lower"])]
)
def test_the_findings_come_first_with_the_fits_numbers(df, page, sign, words):
    res = ete(FORMULA, df.assign(Y=sign * df["Y"]))
    sections = page(res, alpha=0.1)
    text = sections["Findings"]
    assert list(sections)[:3] == ["Findings", "Main table", "Main figure"]
    assert all(word in text for word in [*words, "90% confidence", "strong evidence"])
    expected = [res.ate.estimate, *res.ate.conf_int(0.1).iloc[0]]
    assert_allclose(numbers_after(text, "on Y is", 3), expected, rtol=0.005)
    groups = res.groups()
    assert_allclose(
        numbers_after(text, "estimated effect is", 2), groups.params.iloc[[0, -1]], 0.01
    )
    gap = [groups.contrast.estimate, *groups.contrast.conf_int(0.1).iloc[0]]
    assert_allclose(numbers_after(text, "minus low, is", 3), gap, 0.005)
    assert "arXiv:2606.11013" in sections["Methods"]


def test_an_interval_around_zero_is_not_read_as_no_effect(df, page):
    res = ete(FORMULA, df.assign(Y=np.random.default_rng(0).normal(size=len(df))))
    assert min(res.ate.pvalue, res.test_heterogeneity().pvalue) > 0.05
    text = page(res)["Findings"]
    assert all(words in text for words in ("do not settle its direction", "leaves open"))
    assert not DENIALS.search(text)
    assert not re.search("gives evidence|does find", text)


@pytest.mark.filterwarnings("ignore::etereg.WeakScoreWarning")
@pytest.mark.parametrize("options", [{}, {"estimator": "aipw"}, {"model": "constant"}], ids=str)
def test_a_score_without_signal_gives_no_finding(df, page, options):
    res = ete(FORMULA, df.assign(M=np.random.default_rng(0).integers(2, size=len(df))), **options)
    assert res.groups().test_equality().pvalue < 0.05  # the effect varies with the covariates
    findings, summary = page(res)["Findings"], " ".join(res.summary().as_text().split())
    for text in (findings, summary):
        assert "M could not be predicted" in text
        assert not re.search("higher scores|evidence|in the highest|does find", text)
    for analysis in (res.groups(), res.targeting(), res.describe_strata()):
        assert "M could not be predicted" in analysis.summary().as_text()
    assert "No signal" in texts(res.plot_curve())


def test_a_weak_score_is_reported_by_groups_and_the_trend_test(df, page):
    noise = np.random.default_rng(0).standard_normal(len(df))
    with pytest.warns(WeakScoreWarning):
        res = ete(FORMULA, df.assign(M=noise + 0.25 * df["X1"] / df["X1"].std()))
    sections, groups = page(res, q=3), res.groups(3)
    text = sections["Findings"]
    assert all(words in text for words in ("score is weak", "lowest third", str(res.warnings[0])))
    assert "percentile" not in text
    assert re.search(r"p [<=] [\d.]+\d", repr(res.test_heterogeneity(method="trend")))[0] in text
    assert_allclose(
        numbers_after(text, "estimated effect is", 2), groups.params.iloc[[0, -1]], 0.01
    )
    assert "Fieller" in sections["Methods"]


def test_a_binary_outcome_is_reported_in_percentage_points(page):
    res = ete(FORMULA, Design("monotone", "binary").draw(2500, 0), model="logistic")
    text = page(res)["Findings"]
    assert f"probability of Y is {100 * res.ate.estimate:.3g} percentage points" in text
    lowest = 100 * res.groups().params.iloc[0]
    assert numbers_after(text, "estimated effect is", 1)[0] == pytest.approx(lowest, abs=0.05)


def test_a_constant_model_leaves_the_question_to_the_trend_test(res, page):
    text = page(res.refit(model="constant"))["Findings"]
    assert "higher at higher scores (p < 0.001)" in text


def test_the_findings_say_which_way_the_arms_and_the_outcome_are_coded(df, page):
    frame = df.assign(Z=df["Z"] + 1, Y=np.where(df["Y"] > 6, "yes", "no"))
    text = page(ete(FORMULA, frame, treated=1))["Findings"]
    assert "of Z (1 versus 2) on the probability of Y (1 = 'yes', 0 = 'no') is -" in text


def test_groups_that_differ_are_mentioned_where_the_line_is_flat(df, page):
    noise = np.random.default_rng(0).normal(size=len(df))
    frame = df.assign(Y=df["Z"] * 4 * (df["X1"].abs() > 0.67) + noise)
    text = page(ete("Y ~ Z | X1 ~ X2", frame, score="given"))["Findings"]
    assert "leaves open" in text
    assert "does find that their effects differ (p < 0.001)" in text


@pytest.fixture(scope="module")
def miscalibrated():
    frame, rng = datasets.simulate(3000), np.random.default_rng(0)
    frame["M"] = (rng.random(3000) < 1 / (1 + np.exp(2.2 - frame["X1"]))).astype(int)
    with warns("miscalibrated"):
        return ete(FORMULA, frame, learner={"pv": LogisticRegression(class_weight="balanced")})


@pytest.mark.filterwarnings("ignore::etereg.EteWarning")
def test_every_view_of_a_miscalibrated_curve_is_marked(miscalibrated):
    from maketables import ETable

    res, flat = miscalibrated, miscalibrated.refit(model="constant")
    bounds = res.sensitivity(at=0.5, groups=2)
    marked = [name for name, note in bounds.notes.items() if "miscalibrated" in note]
    assert marked == ["effect:score", "ETE(0.5)"]
    assert "miscalibrated" in bounds.summary().as_text()
    assert not flat.sensitivity(at=0.5).notes
    row = ETable([res, flat, res.groups()]).df.xs("Score", level=-1).iloc[0]
    assert row.tolist() == ["s1 (miscalibrated: biased)", "s1", "s1"]
    assert "Miscalibrated score" in texts(res.refit(score=["s1", "s0"]).plot_surface())
    assert "miscalibrated score: biased" in res.smooth().summary().as_text()
    assert "Miscalibrated" not in texts(flat.plot_curve(at=0.5))


def test_a_miscalibrated_score_is_reported_by_groups_and_marked(miscalibrated, page):
    res = miscalibrated
    text = page(res)["Findings"]
    assert "miscalibrated and the curve biased" in text
    assert "lowest quarter" in text
    assert not re.search("score is weak|percentile", text)
    assert "Miscalibrated score" in texts(res.plot_curve())
    assert "Weak" not in texts(res.plot_curve())


def test_the_rules_gain_has_the_units_of_the_other_findings():
    rule = ete(FORMULA, Design("monotone", "binary").draw(2500, 0)).targeting().rule
    expected = [100 * rule.gain, 100 * rule.lower, 100 * rule.upper]
    assert_allclose(numbers_after(rule.verdict, "no one is", 3), expected, rtol=0.01)
    assert "percentage points" in rule.verdict


def test_targeting_is_added_on_request(res, df, page):
    assert "Targeting" not in page(res)
    chosen = res.targeting(cost=3.0)
    for request in (chosen, {"cost": 3.0}):
        sections = page(res, targeting=request)
        assert chosen.rule.verdict in sections["Findings"]
        assert chosen.methods in sections["Methods"]
        assert "AUTOC" in sections["Targeting"]
    with pytest.raises(EteError, match="another fit"):
        page(ete(FORMULA, df.assign(Y=-df["Y"])), targeting=chosen)
    with pytest.raises(EteError, match="targeting must be"):
        page(res, targeting="high")


def test_the_targeting_of_a_report_is_its_own_and_names_its_score(res, df, page):
    for other in (res.refit(score="s0"), ete("Y ~ Z | M ~ X1 + X2", df)):
        with pytest.raises(EteError, match="another fit or score"):
            page(res, targeting=other.targeting())
    with pytest.raises(EteError, match="Did you mean 'budget'"):
        page(res, targeting={"budjet": 0.5})
    with weak_scores_allowed():
        both = ete(FORMULA, df, score=["s1", "s0"], estimator="eif", folds=1)
    sections = page(both, targeting=both.targeting(score="s0"))
    assert "ranked by the predicted probability of M under control." in sections["Findings"]
    assert "probability of M under control" in sections["Targeting"]


def test_rounding_never_contradicts_the_verdict():
    assert Amount(1.0, 0.0004, 1.9996, "", 0.05).interval.endswith("0.0004 to 2.00")
    assert str(Amount(-0.008, -30.0, 29.984, "", 0.05)) == "0.0"
    assert "gives evidence that it is so (p = 0.0496)" in certainty("It", 0.0496, 0.05, "it is so")


def test_a_formula_breaks_only_between_terms():
    formula = "I(a+b)~z|m~`c+d`+C(e, levels=['(', '+'])+{f|g}"
    expected = ["I(a+b)~", "z|", "m~", "`c+d`+", "C(e, levels=['(', '+'])+", "{f|g}"]
    assert html_page.formula_pieces(formula) == expected


def test_the_methods_state_the_subset(df, page):
    text = page(ete(FORMULA, df, subset="X1 > -1"))["Methods"]
    assert f"the subset with X1 > -1, which left out {(df['X1'] <= -1).sum():,} rows" in text


def test_site_dummies_in_a_one_arm_risk_get_a_note(df):
    frame, formula = df.assign(site=df.index % 8), "Y ~ Z | Y ~ X1 + X2"

    def has_note(formula, score):
        res = ete(formula, frame, blocks="site", score=score)
        return "its luck" in " ".join(res.summary().as_text().split())

    assert has_note(formula + " + C(site)", "s0")
    assert not has_note(formula + " + C(site)", "pooled")
    assert not has_note(formula, "s0")


def test_the_methods_name_the_covariates_the_competing_event_and_every_outcome(df, page):
    rng = np.random.default_rng(0)
    frame = df.assign(t=rng.exponential(size=len(df)), end=rng.choice(3, len(df)))
    formula = "Y + risk(t, end, 1, cause=2) ~ Z | M ~ X1 + np.exp(X2) + X3"
    text = page(ete(formula, frame, labels={"X1": "age", "Y": "pain"}))["Methods"]
    assert "covariates were age, X2 and X3" in text
    assert "end = 1 as the competing event" in text
    assert "on pain and risk by time 1 (event: end = 2)" in text


def test_the_report_shows_nothing_twice_and_no_p_value_of_zero(df, page, tmp_path):
    noise = np.random.default_rng(0).standard_normal(len(df))
    with weak_scores_allowed():  # whose summary has the groups too
        res = ete(FORMULA, df.assign(M=noise + 0.25 * df["X1"]))
    assert res.diagnostics.is_weak
    page(res)
    source = (tmp_path / "report.html").read_text("utf-8")
    first_pages, appendix = source.split("<details>")
    assert "effect:score" in appendix
    assert "effect:score" not in first_pages
    assert source.count("Score strength") == source.count("Highest minus lowest") // 2 == 1
    assert "Effects by group" not in source
    assert "0.000" in res.summary().as_text()
    assert ">0.000<" not in source


def test_a_constant_propensity_gets_no_overlap_panel(df, res):
    def titles(fitted):
        return [ax.get_title("left") for ax in fitted.plot_diagnostics().axes]

    assert "Overlap" in titles(res)
    with allowed("not-randomised"):
        assert "Overlap" not in titles(ete(FORMULA, df, propensity="randomised"))
