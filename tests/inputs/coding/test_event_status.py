"""How follow-up ended, as clinical tables record it, and the counts that the summary shows."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from etereg import EteError, ete
from tests.helpers import assert_warned
from tests.inputs.samples import sample_of, study

POLICIES = ["drop", "raise", "adjust"]
NO_EVENT = """PFSCNSR oscnsr CNSR2 rightcensored is_cens Censure zensiert eventfree DiseaseFree
relapse.free.fl freedom_from_af no_event NOEVENT noRecurrence not_dead survivor still_alive
living"""
EVENT = """cens uncensored OS_STATUS relapse_free_survival DiseaseFreeStatus freezing nonfatal_mi
non_cv_death nosocomial survival_status assisted_living cancer sensor_failure licensure no_show"""


@pytest.fixture
def d():
    rng, d = np.random.default_rng(1), study()
    d["time"] = rng.integers(1, 11, len(d))
    d["status"] = rng.choice(3, len(d), p=[0.3, 0.5, 0.2])
    return d.assign(died=1 * (d.status == 1))


def read(term, d, **options):
    return sample_of(f"{term} ~ Z | M ~ x", d, **options)


def refusal(term, d, **options):
    with pytest.raises(EteError) as error:
        read(term, d, **options)
    return str(error.value)


@pytest.mark.parametrize("name", NO_EVENT.split())
def test_a_name_that_says_no_event_needs_censored(d, name):
    d[name] = 1 - d.died
    assert re.search(f"name.*{name!r}.*censored=", refusal(f"risk(time, {name}, 5)", d))
    found = read(f"risk(time, {name}, 5, censored=1)", d).outcome.event
    assert_array_equal(found.status, d.died)


@pytest.mark.parametrize("name", EVENT.split())
def test_other_names_mark_the_event(d, name):
    sample = read(f"risk(time, {name}, 5)", d.assign(**{name: d.died}))
    assert_array_equal(sample.outcome.event.status, d.died)
    assert not sample.warnings


@pytest.mark.parametrize(
    ("values", "term"),
    [
        ([2, 1, 2], "risk(time, end, 5)"),
        ([1, 0, 2], "risk(time, end, 5, censored=1)"),
        ([1, 0, 2], "rmst(time, end, 5, cause=0)"),
        ([1, 0, 2], "risk(time, CNSR, 5)"),
        (["Study closed", "Progressed", "Study closed"], "risk(time, end, 5)"),
        (["Censored", "Stroke", "Transferred"], "survival(time, end, 5)"),
        (["Y", "", "Y"], "risk(time, CNSR, 5)"),
        (["N", "", "N"], "risk(time, end, 5)"),
        (["Y", "", "Y"], "risk(time, end, 5, censored='Y')"),
        (["C", "", "C"], "risk(time, end, 5)"),
        ([1, np.nan, 1], "risk(time, CNSR.fillna(0).astype(int), 5)"),
        (["alive", "", "alive"], "risk(time, end == 'alive', 5)"),
    ],
)
def test_no_hint_guesses_a_value(d, values, term):
    d["end"] = d["CNSR"] = np.array(values)[d.status]
    assert not re.search(r"(== |!= |cause=|censored=)[\d'\[n]", refusal(term, d).split(". ", 1)[1])


@pytest.mark.parametrize("missing", POLICIES)
@pytest.mark.parametrize("event", ["flag", "flag == 'Y'", "one", "one > 0"])
def test_a_flag_that_is_blank_without_an_event(d, event, missing):
    d["flag"], d["one"] = np.where(d.died, "Y", " "), d.died.where(d.died == 1)
    assert "censored=np.nan" in refusal(f"risk(time, {event}, 5)", d, missing=missing)
    assert "blank" in refusal(f"risk(time, {event}, 5, censored=None)", d, missing=missing)
    sample = read(f"risk(time, {event}, 5, censored=np.nan)", d, missing=missing)
    assert_array_equal(sample.outcome.event.status, d.died)
    assert sample.outcome.coding.endswith("censored = blank")
    assert not sample.warnings


@pytest.mark.parametrize("missing", POLICIES)
@pytest.mark.parametrize("pv", ["flag", "I(flag == 'Y')"])
def test_such_a_flag_as_the_post_treatment_variable(d, pv, missing):
    d["flag"] = np.where(d.M & d.Z, "Y", "")
    with pytest.raises(EteError, match="blank") as error:
        sample_of(f"Y ~ Z | {pv} ~ x", d, missing=missing)
    spelling = re.search(r"I\(\S+\)", str(error.value))[0]
    found = sample_of(f"Y ~ Z | {spelling} ~ x", d, missing=missing)
    assert_array_equal(found.pvs[0].values, d.M & d.Z)


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas])
@pytest.mark.parametrize("blank", ["np.nan", "''", "[None]", "pd.NA"])
@pytest.mark.parametrize("labels", [(np.nan, 1, 2), ("", "heart", "other")])
def test_a_cause_that_is_blank_for_the_censored(d, convert, blank, labels):
    d["why"], d["time"] = np.array(labels)[d.status], d.time.mask(d.index == 0)
    sample = read(f"risk(time, why, 5, cause={labels[1]!r}, censored={blank})", convert(d))
    assert_array_equal(sample.outcome.event.status, d.status[1:])
    assert sample.rows.missing == {"time": 1}


def test_a_blank_beside_a_code_for_censoring(d):
    d["why"] = d.status.mask(d.status == 2)
    both = read("risk(time, why, 5, censored=[0, np.nan])", d).outcome
    assert_array_equal(both.event.status, d.died)
    assert both.coding == "event = 1, censored = 0 or blank"
    unknown = read("risk(time, why, 5)", d, missing="adjust")
    assert_array_equal(np.isnan(unknown.outcome.event.time), d.status == 2)
    assert not unknown.warnings


@pytest.mark.parametrize("term", ["why == 1, 5", "why, 5, cause=1", "day <= 8, 5"])
def test_blanks_that_may_be_the_censored_do_not_pass_in_silence(d, term):
    d["why"], d["day"] = d.status.replace(0, np.nan), d.time.where(d.died == 1)
    sample = read(f"risk(time, {term})", d, missing="adjust")
    assert_warned(sample.warnings, "blank-event", "censored=np.nan")


def test_a_few_blanks_where_everyone_else_has_the_event_only_warn(d):
    d["end"] = pd.Series(1, d.index).mask(d.index < 4)
    assert_warned(read("risk(time, end, 5)", d).warnings, "blank-event", "4 blanks")


def test_a_few_unknown_statuses_and_an_unrecorded_arm_are_no_flags(d):
    d["end"] = (d.died + 1).mask(d.index < 4)
    assert not read("risk(time, end == 2, 5)", d).warnings
    d["t"], d["end"] = d.time.where(d.Z == 1), pd.Series(1, d.index).where(d.Z == 1)
    sample = sample_of("Y ~ Z | risk(t, end, 5) ~ x", d)
    assert (sample.pvs[0].unrecorded_arms, sample.warnings) == ((0,), ())


@pytest.mark.parametrize("missing", POLICIES)
@pytest.mark.parametrize(
    "time",
    [
        "np.where(died == 1, to_death, to_visit)",
        "np.where(died == 1, to_death, time)",
        "time.where(died == 1, to_visit)",
        "np.fmin(to_death, to_visit)",
        "to_visit",
    ],
)
def test_a_time_from_two_columns_is_told_the_spelling_that_works(d, time, missing):
    d["to_death"], d["to_visit"] = d.time.where(d.died == 1), d.time.where(d.died == 0)
    assert ".fillna(" in refusal(f"risk({time}, died, 5)", d, missing=missing)
    found = read("risk(to_death.fillna(to_visit), died, 5)", d, missing=missing)
    assert_array_equal(found.outcome.event.time, d.time)


def test_a_time_that_few_of_the_censored_have_warns(d):
    d["to_death"] = d.time.where((d.died == 1) | (d.index % 10 == 0))
    term = "risk(np.where(died == 1, to_death, time), died, 5)"
    assert_warned(read(term, d, missing="adjust").warnings, "time-missing", ".fillna(")
    d["time"] = d.time.mask(d.index % 10 == 0)
    assert not read("risk(time, died, 5)", d, missing="adjust").warnings


def event_lines(res):
    text = " ".join(res.summary().as_text().split())
    pattern = r"(\w+): (\d+) events \((\d+) by the horizon\), (?:(\d+) competing, )?(\d+) censored"
    found = re.findall(pattern + r" \((\d+) before it\)", text)
    return [(arm, *(int(number) for number in numbers if number)) for arm, *numbers in found]


@pytest.mark.filterwarnings("ignore::etereg.EteWarning")
def test_the_summary_counts_each_arm(d):
    def counted(name, arm):
        events, censored = arm.time[arm.status == 1], arm.time[arm.status == 0]
        others = (arm.status == 2).sum()
        return name, len(events), (events <= 5).sum(), others, len(censored), (censored < 5).sum()

    term = "risk(time, status, 5, cause=1)"
    d["time"] = d.time.mask(d.index < 7)
    res = ete(f"{term} ~ Z | {term} ~ x", d, missing="adjust", weights="u")
    known = d.dropna()
    expected = [counted(name, known[z == known.Z]) for z, name in enumerate(["control", "treated"])]
    assert event_lines(res) == expected
    assert "sampling weights" in " ".join(res.summary().as_text().split())

    known = known.assign(Z=np.array(["usual", "high", "low"])[known.index % 3])
    arms = ete(f"Y ~ Z | {term} ~ x", known, control="usual")
    expected = [counted(name, known[name == known.Z]) for name in ("usual", "high", "low")]
    assert event_lines(arms) == event_lines(arms["low"]) == expected
