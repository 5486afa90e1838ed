"""risk(), survival() and rmst(): what is known at the horizon, and what cannot be asked."""

import datetime
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from etereg import EteError
from tests.helpers import assert_warned
from tests.inputs.samples import sample_of, study

TIME = [0, 0, 3, 3, 3, 5, 5, 5, 8, 8]
STATUS = [0, 2, 0, 1, 2, 0, 1, 2, 0, 2]
INCIDENCE = [nan, 1, nan, 0, 1, 0, 0, 1, 0, 0] * 30  # of cause 2 by time 5
RISK = [nan, 1, nan, nan, 1, 0, 0, 1, 0, 0] * 30  # where cause 1 is censoring
RMST = [nan, 0, nan, nan, 3, 5, 5, 5, 5, 5] * 30


@pytest.fixture
def d():
    d = study().assign(time=TIME * 30, status=STATUS * 30)
    words = np.array(["Censored", "transplant", "death"])[d.status]
    return d.assign(died=1 * (d.status == 2), why=words, span=pd.to_timedelta(d.time, unit="D"))


def outcome_of(term, d, **options):
    five, days = 5, datetime.timedelta(days=5)  # noqa: F841
    return sample_of(f"{term} ~ Z | M ~ x", d, **options).outcome


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("risk(time, died, 5)", RISK),
        ("risk(time, status == 2, five)", RISK),
        ("risk(horizon=5, event=why == 'death', time=time)", RISK),
        ("risk(time / 2, died, 5 / 2)", RISK),
        ("risk(span, died, days)", RISK),
        ("risk(span, died, '120 hours')", RISK),
        ("risk(time, status, 5, censored=[0, 1])", RISK),
        ("survival(time, died, 5)", 1 - np.array(RISK)),
        ("rmst(time, died, 5)", RMST),
        ("rmst(span, died, pd.Timedelta(5, 'D'))", RMST),
        ("rmst(span * 365.25, died, '5 years')", RMST),
        ("risk(time, status, 5, cause=2)", INCIDENCE),
        ("risk(time, why, 5, cause='death')", INCIDENCE),
        ("risk(time, status + 1, 5, cause=3, censored=1)", INCIDENCE),
    ],
)
@pytest.mark.parametrize("convert", [lambda d: d, pl.from_pandas])
def test_values_are_known_or_nan(d, convert, term, expected):
    assert_allclose(outcome_of(term, convert(d), missing="raise").values, expected)


def test_the_follow_up_is_handed_on(d):
    formula = "rmst(span, died, '5 days') ~ Z | risk(time, status, 3, cause=2) ~ ."
    sample = sample_of(formula, d[["span", "died", "Z", "time", "status", "x"]])
    outcome, pv = sample.outcome.event, sample.pvs[0].event
    assert (outcome.measure, outcome.horizon, outcome.unit, outcome.cause) == (
        "rmst",
        5,
        "days",
        "",
    )
    assert (pv.measure, pv.horizon, pv.event_name, pv.cause) == ("risk", 3, "status", "2")
    assert_array_equal(pv.time, d.time)
    assert_array_equal(pv.status, d.status.map({0: 0, 2: 1, 1: 2}))
    assert sample.covariates.names == ["x"]
    both = sample_of("risk(time, died, 5) ~ Z | risk(time, died, horizon=5) ~ x", d)
    assert both.pvs[0] is both.outcome


def test_missing_follow_up_is_missing_and_censoring_is_not(d):
    d.loc[4, "time"], d.loc[7, "status"] = nan, nan
    formula = "risk(time, status == 2, 5) ~ Z | M ~ x"
    assert sample_of(formula, d).rows.missing == {"time": 1, "status": 1}
    kept = sample_of(formula, d, missing="adjust").outcome
    assert np.flatnonzero(np.isnan(kept.event.time)).tolist() == [4, 7]
    assert np.isnan(kept.values[[4, 7]]).all()


def test_the_users_own_names_keep_their_meaning(d):
    def rmst(time, event, horizon):
        return time + horizon

    survival = np  # noqa: F841
    sample = sample_of("rmst(time, died, 1) ~ Z | M ~ risk", d.assign(risk=d.x))
    assert_array_equal(sample.outcome.values, d.time + 1)
    formula = "risk(time, died, 5) ~ Z | survival(time, died, 3) ~ risk"
    sample = sample_of(formula, d.assign(risk=d.x))
    assert (sample.outcome.event.measure, sample.pvs[0].event.measure) == ("risk", "survival")


def test_the_largest_horizon_that_is_named_works(d):
    d["time"] = d.time * np.where(d.Z, 1, 2 / 3)
    with pytest.raises(EteError, match=r"follow-up.*'control'") as error:
        outcome_of("risk(time, died, 6)", d)
    largest = re.search(r"largest\D*(\d+\.\d+)", str(error.value))[1]
    assert outcome_of(f"risk(time, died, {largest})", d).event.horizon == 5.33333
    assert_array_equal(outcome_of("rmst(time, time >= 0, 99)", d).values, d.time)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("risk(time - 1, died, 5)", r"negative in 60 rows"),
        ("risk(time + 1, died, 0.5)", r"no events.*first\D*1\b"),
        ("risk(time, 0 * died, 5)", "no events"),
        ("risk(time, status, 5, cause=3)", "no events.*0, 1, 2"),
        ("risk(time, status, 5, cause=0)", "marks censoring"),
        ("risk(time, status, 5)", r"status == <the event's value>.*cause="),
        ("risk(time, died + 1, 5)", r"values 1, 2.*\(died \+ 1\) == <"),
        ("risk(time, g, 5, cause='a')", r"'g'.*censoring.*censored="),
        ("rmst(time, status, 5, cause=2)", r"belongs to risk\(\)"),
        ("risk(died, age, 5)", r"swapped.*risk\(age, died, horizon\)"),
        ("risk(died, span, '5 days')", "swapped"),
        ("risk(time, 5, died)", r"risk\(time, event, horizon\)"),
        ("risk(time, died)", "missing.*horizon"),
        ("risk(time, died, age)", r"horizon.*one number"),
        ("risk(time, died, -1)", "positive"),
        ("risk(time, died, '5 days')", r"units.*'time'"),
        ("risk(span, died, 'long')", r"'long'.*length of time"),
        ("risk(pd.Timestamp('2020') + span, died, 5)", "end - start"),
        ("Surv(time, died)", r"risk\(time, event, horizon\)"),
        ("I(100 * risk(time, died, 5))", "stand alone"),
        ("Y ~ Z | M ~ risk(time, died, 5)", r"risk\(\).*outcome"),
        ("risk(time, died, 5) ~ Z | M ~ np.sqrt(time)", r"time 'time'.*among"),
        ("Y ~ Z | risk(time, status == 2, 5) ~ status", r"event 'status == 2'.*among"),
        ("risk(span, died, '5 days') ~ Z | M ~ time", r"'time'.*copy.*'span'"),
    ],
)
def test_errors(d, formula, message):
    with pytest.raises(EteError, match=message):
        sample_of(formula if "~" in formula else f"{formula} ~ Z | M ~ x", d)


def test_doubtful_readings_warn(d):
    sample = sample_of("risk(span, died, 5) ~ Z | M ~ x", d)
    assert_warned(sample.warnings, "horizon-in-days", "'5 days'")
    sample = sample_of("risk(time, died + 1, 5, cause=2) ~ Z | M ~ x", d)
    assert_warned(sample.warnings, "competing-event", "'died + 1'", "nobody", "censored=")


@pytest.mark.parametrize("missing", ["drop", "adjust"])
@pytest.mark.parametrize(
    "term",
    [
        "risk(time, died, 5)",
        "rmst(time / 2, why == 'death', 2)",
        "risk(time, 1 - died, 5, censored=1)",
        "risk(time, died + 1, 5, cause=2)",
        "risk(age.where(died == 1), died, 50)",
    ],
)
def test_a_time_that_only_events_have_is_refused(d, term, missing):
    with pytest.raises(EteError, match=r"time.*missing.*\.fillna\("):
        outcome_of(term, d.assign(time=d.time.where(d.died == 1)), missing=missing)


@pytest.mark.parametrize("name", ["CNSR", "censored", "os_censored", "isAlive"])
@pytest.mark.parametrize(("no", "yes"), [(0, 1), (False, True), ("0_no", "1_yes"), ("N", "Y")])
def test_a_status_that_is_named_for_censoring_must_say_which_value_is(d, name, no, yes):
    d[name] = np.where(d.died, no, yes)
    with pytest.raises(EteError, match=f"suggests that {no!r} marks the event"):
        outcome_of(f"risk(time, {name}, 5)", d)
    sample = sample_of(f"risk(time, {name}, 5, censored={yes!r}) ~ Z | M ~ x", d)
    assert_allclose(sample.outcome.values, RISK)
    assert not sample.warnings


@pytest.mark.parametrize(
    ("event", "other"),
    [("F", "C"), ("Withdrawn", "Completed"), ("lost", "kept"), ("0_died", "1_survived")],
)
def test_labels_that_could_be_read_either_way_are_refused(d, event, other):
    d["end"] = np.where(d.died, event, other)
    with pytest.raises(EteError, match=r"'end'.*end == .*censored="):
        outcome_of("risk(time, end, 5)", d)
    assert_allclose(outcome_of(f"risk(time, end, 5, censored={other!r})", d).values, RISK)


@pytest.mark.parametrize(
    ("event", "other"), [("T", "F"), ("Died", "Withdrawn"), ("stroke", "none"), ("1_yes", "0_no")]
)
def test_labels_that_are_plain_need_no_option(d, event, other):
    d["end"] = np.where(d.died, event, other)
    assert_allclose(outcome_of("risk(time, end, 5)", d).values, RISK)


@pytest.mark.parametrize(("alive", "lost", "event"), [("alive", "LTFU", "death"), (0, -9, 1)])
def test_an_unknown_label_does_not_compete_in_silence(d, alive, lost, event):
    d["end"] = np.array([alive, lost, event])[d.status]
    formula = f"risk(time, end, 5, cause={event!r}{{}}) ~ Z | M ~ x"
    assert_warned(sample_of(formula.format(""), d).warnings, "competing-event", repr(lost))
    for censored, expected in (([alive], INCIDENCE), ([alive, lost], RISK)):
        sample = sample_of(formula.format(f", censored={censored}"), d)
        assert_allclose(sample.outcome.values, expected)
        assert not sample.warnings


def test_a_mistyped_cause_among_several_warns(d):
    formula = "risk(time, why, 5, cause=['death', 'transplnt']) ~ Z | M ~ x"
    assert_warned(sample_of(formula, d).warnings, "absent-status", "cause=", "'transplnt'")


def test_a_copy_of_the_event_is_no_covariate(d):
    with pytest.raises(EteError, match=r"'alive'.*copy.*'died'"):
        sample_of("rmst(time, died, 5) ~ Z | M ~ x + alive", d.assign(alive=1 - d.died))


@pytest.mark.parametrize("time", ["time", "np.minimum(time, 9)"])
@pytest.mark.parametrize("horizon", [0.1, 0.7])  # as float32, one is larger and one smaller
def test_float32_times_meet_the_horizon(d, time, horizon):
    d["time"] = (d.time / 5 * horizon).astype("float32")
    assert_allclose(outcome_of(f"risk({time}, died, {horizon})", d).values, RISK)
