"""Advice for designs that the call does not state, and for labels that cannot be read."""

import io
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from etereg import EteError, ete
from tests.helpers import assert_warned, codes
from tests.inputs.samples import ENGINES, sample_of, study


@pytest.fixture
def d():
    return study()


def refusal(formula, data, **options):
    with pytest.raises(EteError) as error:
        sample_of(formula, data, **options)
    return str(error.value)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("treatment", ["a * b", "a:b", "a + b + a:b", "C(a) * `b`"])
def test_a_factorial_treatment_is_told_how_to_get_its_cells(d, engine, treatment):
    message = refusal(f"Y ~ {treatment} | M ~ x", d, engine=engine)
    assert re.search("alone.*treatment", message)
    cells = re.search(r"write (I\(.*\)), and", message)[1]
    sample = sample_of(f"Y ~ {cells} | M ~ x", d, control="0/0", engine=engine)
    assert_array_equal(sample.treatment.values, 2 * d.a + d.b)


def test_nested_identifiers_are_told_how_to_combine(d):
    d["site"], d["id"] = d.index // 100, d.index % 100 // 4
    spellings = re.findall(r"cluster=(.*?) in p", refusal("x", d, cluster=["site", "id"]))
    for data, spelling in zip((d, pl.from_pandas(d)), spellings, strict=True):
        cluster = eval(spelling, {"data": data, "pl": pl})
        assert_array_equal(sample_of("x", data, cluster=cluster).design.clusters, d.index // 4)


def panel(periods, treated):
    """Sixty states, in shuffled rows. ``treated`` gives a matrix of states by years."""
    rng, d = np.random.default_rng(3), study(60 * periods)
    d["state"], d["year"] = np.divmod(d.index, periods)
    d["Z"] = 1 * treated(rng, np.arange(periods)).ravel()
    return d.sample(frac=1, random_state=0)


def staggered(rng, years):
    return years >= rng.integers(1, 2 * len(years) - 1, (60, 1))


def spells(rng, years):
    start = rng.integers(1, 4, (60, 1))
    return (years >= start) & (years < start + 4)


def at_random(rng, years):
    return rng.permuted(np.tile(years % 2, (60, 1)), axis=1)


def by_state(rng, years):
    return np.repeat(rng.integers(2, size=(60, 1)), len(years), axis=1)


@pytest.mark.parametrize(
    ("terms", "options"),
    [("x + C(state) + C(year)", {}), ("x", {"cluster": "state"}), ("x", {"blocks": "state"})],
)
@pytest.mark.parametrize(
    ("periods", "treated", "is_panel"),
    [
        (10, staggered, True),
        (2, staggered, True),
        (10, spells, True),
        (10, at_random, False),
        (2, at_random, False),
    ],
)
def test_a_panel_warns_unless_its_order_is_random(terms, options, periods, treated, is_panel):
    raised = sample_of(terms, panel(periods, treated), **options).warnings
    if is_panel:
        assert_warned(raised[:1], "panel", re.compile("'state'.*'year'"))
    else:
        assert "panel" not in codes(raised)


def test_repeated_measures_and_sorted_trials_are_no_panels(d):
    repeated = panel(10, by_state)
    repeated["state"] += 100 * repeated.Z
    assert not sample_of("C(year) + state", repeated, cluster="state").warnings
    d = d.assign(site=d.index % 20, day=d.k).sort_values(["site", "Z"])
    assert not sample_of("x + age", d, blocks="site").warnings


def test_a_panel_with_gaps_and_dates():
    d = panel(10, staggered)
    d["date"] = pd.to_datetime((2000 + d.pop("year")).astype(str))
    d["state"] = d.state.map("s{}".format).mask(d.state == 0)
    assert_warned(
        sample_of("state", d, missing="adjust").warnings, "panel", re.compile("'state'.*'date'")
    )


def test_every_unreadable_variable_is_reported_at_once(d):
    d["Z"], d["M"] = np.where(d.Z, "A", "B"), np.where(d.M, "some", "all")
    d["end"], d["pay"], d["kg"] = d.a + 1, d.k.map("${}".format), d.age.map("{},5".format)
    message = refusal("risk(u, end, 2) ~ Z | M ~ x + pay + np.log(kg)", d)
    first, *faults = message.split("\n- ")
    assert re.findall(r"\d+", first) == ["5"]
    assert [re.search(r"'(\w+)'", fault)[1] for fault in faults] == ["Z", "end", "M", "pay", "kg"]
    alone = refusal("Y ~ Z | a ~ x", d)
    assert alone == faults[0]
    assert "treated=" in alone
    assert "'Y', 'x'" in refusal("Y ~ a | b ~ x", d, labels={"Y": 1, "a": "arm", "x": 2})


def test_an_arm_that_the_reader_took_for_missing(d):
    text = d.assign(Z=np.array(["None", "call", "letter"])[d.index % 3]).to_csv()
    lost = pd.read_csv(io.StringIO(text))
    for options in ({"control": "None"}, {}, {"subset": "Z != 'call'"}):
        assert re.search("missing in 100 rows.*keep_default_na", refusal("x", lost, **options))
    assert_warned(sample_of("x", lost, treated="call").warnings, "unassigned-rows", "100 rows")
    compared = sample_of("Y ~ I(Z == 'call') | M ~ x", lost)
    assert_warned(compared.warnings, "unassigned-rows", "keep_default_na")
    kept = pd.read_csv(io.StringIO(text), keep_default_na=False)
    assert sample_of("x", kept, control="None").arms == ("None", "call", "letter")


def test_people_who_were_never_assigned_are_no_lost_arm(d):
    d["Z"] = np.array([None, "call", "placebo"])[d.index % 3]
    assert not sample_of("x", d, control="placebo").warnings
    d["Z"], d["Y"] = d.Z.replace("placebo", "letter"), d.Y.mask(d.Z.isna())
    assert not sample_of("x", d, control="letter").warnings


def test_cbind_is_told_how_to_join_outcomes(d):
    assert "y1 + y2 ~ z" in refusal("cbind(Y, w) ~ Z | M ~ x", d)


@pytest.mark.parametrize("name", ["repweights", "replicate_weights", "rep_wts", "BRR_weights"])
def test_replicate_weights_are_no_misspelling(d, name):
    with pytest.raises(EteError, match=r"Replicate weights are not supported.*strata="):
        ete("Y ~ Z | M ~ x", d, **{name: ["u"]})
