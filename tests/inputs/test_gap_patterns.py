"""Outcomes that do not exist, events that gaps remove, and rows of zero weight."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from etereg import EteError, ete, load
from tests.helpers import assert_same, assert_warned, codes, warns
from tests.inputs.samples import sample_of

N = 2000


@pytest.fixture
def d():
    """``well`` ends with death, and ``spend`` is 0 without a visit."""
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"x": rng.normal(size=N), "z": rng.integers(2, size=N), "u": rng.random(N)})
    d["m"], d["y"] = d.x + rng.normal(size=N), d.x + d.z + rng.normal(size=N)
    d["dead"] = rng.binomial(1, expit(d.x - 2.6))
    d["well"] = d.y.where(d.dead == 0)
    d["days"] = np.where(d.dead, rng.integers(1, 90, N), 90)
    d["scale"] = np.where(d.dead, 6, rng.integers(6, size=N))
    d["state"] = np.where(d.dead, "dead", "alive")
    d["visits"] = rng.poisson(1.5, N)
    d["spend"] = d.visits * np.exp(d.m)
    return d


def texts(sample):
    return " ".join(map(str, sample.warnings))


@pytest.mark.parametrize("missing", ["drop", "raise"])
@pytest.mark.parametrize(
    "formula",
    [
        "well ~ z | dead ~ x",
        "well ~ z | days ~ x",
        "well ~ z | state ~ x",
        "well ~ z | risk(days, dead, 89) ~ x",
        "dead + well ~ z | m ~ x",
        "I(y.where(dead == 0)) ~ z | I(1 - dead) ~ x",
    ],
)
def test_a_refusal_names_the_outcome_that_ends_with_death(d, formula, missing):
    with pytest.raises(EteError, match=rf"{d.dead.sum()} of the {d.dead.sum()} .*undefined") as got:
        sample_of(formula, d, missing=missing)
    assert not re.search("adjust|constant", str(got.value))


@pytest.mark.parametrize("missing", ["drop", "adjust"])
def test_strays_and_other_gaps_do_not_hide_it(d, missing):
    d["well"] = d.well.mask(d.u < 0.2)
    d.loc[d.dead.idxmax(), "well"] = 1.0
    sample = sample_of("well ~ z | scale ~ x", d, missing=missing)
    assert_warned(sample.warnings, "undefined-outcome", d.dead.sum() - 1, "'scale' is 6")
    assert "adjust" not in texts(sample)


def test_the_deaths_that_it_takes_from_another_outcome_are_counted(d):
    d.loc[d.dead.idxmax(), "well"] = 1.0
    sample = sample_of("dead + well ~ z | m ~ x", d)
    assert_warned(sample.warnings, "lost-events", d.dead.sum() - 1, "'well'", "its own")
    assert "undefined-outcome" in codes(sample.warnings)
    assert "adjust" not in texts(sample)


def test_two_deaths_are_enough_where_they_leave_m_constant(d):
    few = pd.concat([d[d.dead == 0][:60], d[d.dead == 1][:2]])
    with pytest.raises(EteError, match="2 of the 2 rows"):
        sample_of("well ~ z | dead ~ x", few)


@pytest.mark.parametrize("missing", ["drop", "adjust"])
@pytest.mark.parametrize(
    "rate",
    ["I(spend / visits)", "np.divide(spend, visits)", "I(spend / visits.replace(0, np.nan))"],
)
def test_zero_over_zero_is_undefined(d, rate, missing):
    sample = sample_of(f"{rate} ~ z | m ~ x", d, missing=missing)
    assert_warned(sample.warnings, "undefined-outcome", (d.visits == 0).sum(), "'visits' is 0")
    assert "adjust" not in texts(sample)


def test_gaps_that_are_only_missing_keep_their_hint(d):
    d["site"] = d.index // 50
    d["level"], d["once"] = d.site / 10, 1.0 * (d.index > 0)
    cases = {
        "y ~ z | dead ~ x": (d.dead == 1) & (d.u < 0.9) | (d.u < 0.2),
        "y ~ z | level ~ x": d.site < 6,  # whole clusters were lost
        "I(y / (1 + once)) ~ z | m ~ x": d.index < 300,
    }
    for formula, is_gap in cases.items():
        sample = sample_of(formula, d.assign(y=d.y.mask(is_gap)), cluster="site")
        assert "undefined-outcome" not in codes(sample.warnings)
        assert "missing='adjust'" in texts(sample)


def test_other_faults_keep_their_own_words(d):
    with pytest.raises(EteError, match="missing throughout the arm"):
        sample_of("I(y.where(z == 0)) ~ z | I(z * (m > 0)) ~ x", d, missing="adjust")
    with pytest.raises(EteError, match="not finite"):
        sample_of("well ~ z | scale ~ np.log(x)", d)


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("dead + part ~ z | m ~ x", "a call of its own"),
        ("I(state == 'alive') + part ~ z | m ~ x", "a call of its own"),
        ("rmst(days, dead, 89) + part ~ z | m ~ x", "a call of its own"),
        ("dead ~ z | part ~ x", "missing='adjust'"),
        ("dead ~ z | m ~ x + part", "leave 'part' out"),
    ],
)
def test_lost_events_name_what_cost_them(d, formula, remedy):
    is_lost = (d.dead == 1) & (d.u < 0.6)
    d["part"], d["x"] = d.y.mask(is_lost), d.x.mask(d.index < 5)
    count = (is_lost | (d.dead == 1) & d.x.isna()).sum()
    facts = count, d.dead.sum(), "gaps in 'part'", remedy
    assert_warned(sample_of(formula, d).warnings, "lost-events", *facts)


def test_events_lost_in_one_arm_are_found(d):
    d["event"] = 1 * (d.y > 1)
    is_lost = (d.event == 1) & (d.z == 0) & (d.u < 0.2)
    assert is_lost.sum() < 0.1 * d.event.sum()
    sample = sample_of("event ~ z | m ~ x", d.assign(m=d.m.mask(is_lost)))
    assert_warned(sample.warnings, "lost-events", "one arm", is_lost.sum())


def test_gaps_at_random_cost_no_outcome_its_events(d):
    for seed in range(30):
        is_gap = np.random.default_rng(seed).random(N) < 0.09
        sample = sample_of("dead + y ~ z | m ~ x", d.assign(y=d.y.mask(is_gap)))
        assert not {"lost-events", "undefined-outcome"} & set(codes(sample.warnings))


def test_an_outcome_whose_events_all_leave_is_not_just_called_constant(d):
    with pytest.raises(EteError, match=r"nothing to estimate.*\(100%\).*'well'"):
        sample_of("dead ~ z | well ~ x", d)


def test_shards_and_shared_files_say_it_too(d, tmp_path):
    lazy = pytest.importorskip("dask.dataframe").from_pandas(d, npartitions=2)
    with warnings.catch_warnings(action="ignore"):
        res = ete("I(spend / visits) ~ z | m ~ x", lazy, shards=2)
        ete("well ~ z | scale ~ x", d).save(tmp_path / "fit", remove_data=True)
    assert {"undefined-outcome", "heavy-loss"} <= set(codes(res.warnings))
    assert "adjust" not in texts(res)
    assert_warned(load(tmp_path / "fit").warnings, "undefined-outcome", "'scale' is [withheld]")


@pytest.mark.parametrize("missing", ["drop", "raise", "adjust"])
def test_rows_of_zero_weight_are_outside_the_sample(d, missing):
    d["w"], inside = np.where(d.u < 0.5, 0, 1 + d.u), d.u >= 0.5
    blank = d.assign(y=d.y.where(inside), z=d.z.where(inside | (d.u < 0.2)), x=d.x.where(inside))
    res = ete("y ~ z | m ~ x", blank, weights="w", missing=missing)
    assert_same(res, ete("y ~ z | m ~ x", d[inside], weights="w"))
    text = res.summary().as_text()
    assert f"{(~inside).sum():,} with zero weight" in text
    assert not re.search("lost|assigned|missing", text)


def test_a_missing_weight_is_still_a_gap(d):
    d["w"] = np.where(d.u < 0.5, 0, np.where(d.u < 0.6, np.nan, 1))
    with warns("heavy-loss", d.w.isna().sum(), "subset="):
        ete("y ~ z | m ~ x", d, weights="w")
    with pytest.raises(EteError, match="All the weights are zero"):
        sample_of("y ~ z | m ~ x", d.assign(w=0 * d.w), weights="w")


@pytest.mark.filterwarnings("ignore::etereg.EteWarning", "error::RuntimeWarning")
def test_no_warning_of_numpy_escapes(d):
    signalling = np.array([0x7FF00000000007A2], dtype=np.uint64).view(float)[0]  # R's NA
    y, is_gap = d.y.to_numpy().copy(), (d.u < 0.1).to_numpy()
    y[is_gap] = signalling
    found = ete("y ~ z | m ~ x", d.assign(y=y), missing="adjust")
    assert_same(found, ete("y ~ z | m ~ x", d.assign(y=d.y.mask(is_gap)), missing="adjust"))
    # One fold of the treated arm trains on no event.
    lone = d.index == d.index[(d.z == 1) & ~is_gap][0]
    d["event"] = (1.0 * ((d.dead == 1) & (d.z == 0) | lone)).mask(is_gap)
    res = ete("event ~ z | m ~ x + scale", d, missing="adjust")
    assert np.isfinite(res.ate.estimate)
