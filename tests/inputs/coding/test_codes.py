"""Answers coded 1 and 2, and arithmetic with True and False."""

import re
import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from etereg import EteError, datasets, ete, load
from tests.helpers import allowed, assert_warned, codes, warns
from tests.inputs.samples import ENGINES, for_new, sample_of, study

FORMULA = "answer ~ Z | M ~ X1 + X2 + X3"


@pytest.fixture(scope="module")
def survey():
    data = datasets.simulate(1500)
    return data.assign(answer=2 - (data["Y"] > data["Y"].median()))


@pytest.mark.parametrize("values", [(1, 2), (1, 5), ("1", "2"), (1, 2, 7, 9)])
@pytest.mark.parametrize("formula", ["`an answer` ~ Z | M ~ x", "Y ~ Z | `an answer` ~ x"])
def test_the_hint_for_codes_gives_the_event(formula, values):
    d, answers = study(), np.resize(values, 300)
    d["an answer"] = answers
    (note,) = (w for w in sample_of(formula, d).warnings if w.code == "two-codes")
    fix = re.search(r"as in (I\(.*\))\.", str(note))[1]
    d["an answer"] = answers = answers.astype(int)
    sample = sample_of(f"{fix} ~ Z | M ~ x", d)
    assert_array_equal(sample.outcome.values, answers[answers <= 5] == 1)
    assert "two-codes" not in codes(sample.warnings)


@pytest.mark.parametrize("values", [(0, 2), (1, 2, 3), (10, 20), (1.5, 2), (-1, 1), (5, 6, 7, 8)])
def test_amounts_are_no_codes(values):
    assert not sample_of("x", study().assign(Y=np.resize(values, 300))).warnings


def test_a_given_score_may_have_two_values():
    assert not sample_of("Y ~ Z | I(a + 1) ~ x", study(), given_score=True).warnings


@pytest.mark.parametrize("missing", ["drop", "adjust"])
def test_every_ratio_of_codes_warns_and_no_hint_leads_to_one(survey, missing, tmp_path):
    with warns("two-codes", "'answer'", "1, 2"):
        data = survey.assign(answer=survey["answer"].mask(survey.index % 20 == 0))
        res = ete(FORMULA, data, missing=missing)
    res.save(tmp_path / "fit", remove_data=True)
    for fit in (res, load(tmp_path / "fit")):
        groups = fit.groups()
        for ratio in (groups.risk_ratios, lambda f=fit: f.curve(scale="ratio")):
            with warns("two-codes", "not a risk ratio"):
                ratio()
        for of_events in (groups.odds_ratios, groups.number_needed_to_treat):
            with pytest.raises(EteError, match=r"codes.*I\(answer =="):
                of_events()
        text = " ".join(groups.summary().as_text().split())
        assert "look like codes" in text
        assert "ratio of means" not in text.lower()
    with warns("two-codes"), allowed("bent-link"):
        res.refit(model="risk-ratio")
    with pytest.raises(EteError, match=r"I\(answer == 1\)"):
        res.refit(model="odds-ratio")


def test_only_the_outcome_with_codes_is_doubted(survey):
    with warns("two-codes"):
        res = ete(f"I(2 - answer) + {FORMULA}", survey)
    assert res["I(2 - answer)"].groups().risk_ratios().notna().all(axis=None)


def test_shards_take_a_rare_third_value_for_an_amount(survey):
    from_pandas = pytest.importorskip("dask.dataframe").from_pandas
    with warnings.catch_warnings(action="ignore"):
        found = [
            ete(FORMULA, from_pandas(data, npartitions=2), shards=2).warnings
            for data in (survey, survey.assign(answer=survey["answer"].mask(survey.index == 0, 3)))
        ]
    assert_warned(found[0], "two-codes")
    assert "two-codes" not in codes(found[1])


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("dtype", ["bool", "boolean", "object", "bool[pyarrow]"])
def test_the_difference_of_truth_values_is_a_number(engine, dtype):
    d = study()
    d["after"], d["before"] = (d.x > 0).astype(dtype), d.flag.astype(dtype)
    change = 1 * (d.x > 0) - 1 * d.flag
    for code in ("I(after - before)", "I((x > 0) - before)"):
        assert_array_equal(
            sample_of(f"{code} ~ Z | M ~ w", d, engine=engine).outcome.values, change
        )
        assert_array_equal(for_new(sample_of(code, d, engine=engine), d[:9])[:, 0], change[:9])
    assert sample_of("w", d, subset="after - before < 0").nobs == (change < 0).sum()


def test_numpys_exclusive_or_is_never_offered():
    with pytest.raises(EteError, match="a - b") as error:
        sample_of("np.subtract(flag, x > 0)", study())
    assert not re.search(r"xor|\^", str(error.value))
