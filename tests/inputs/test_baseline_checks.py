"""Values from after treatment, in the options that need a baseline value."""

import numpy as np
import pandas as pd
import pytest

from etereg import EteError, ete
from tests.helpers import assert_warned
from tests.inputs.samples import sample_of, study

FORMULA = "rmst(time, died, 1) ~ Z | M ~ x + w"


@pytest.fixture(scope="module")
def d():
    rng, d = np.random.default_rng(2), study()
    d["time"], d["died"] = rng.exponential(size=len(d)), rng.integers(2, size=len(d))
    d["took"], d["fate"] = d.Z * d.a, np.where(d.died, "dead", "alive")
    return d.assign(spent=d.Z * d.u, dose=d.k.where(d.Z == 1), long=d.time > 0.5)


@pytest.fixture(scope="module")
def fitted(d):
    return ete(FORMULA, d, model="constant")


@pytest.mark.parametrize("option", ["cost", "compare"])
@pytest.mark.parametrize(
    "values", ["time", "died", "M", "Z", "spent", "log(time)", "5 - 3 * died", "2 + took", "long"]
)
def test_cost_and_compare(fitted, d, option, values):
    with pytest.raises(EteError, match=f"{option}.*before treatment"):
        fitted.targeting(**{option: values if values in d else d.eval(values).to_numpy()})


def test_baseline_values_pass(fitted, d):
    rare = 1.0 * d.index.isin(d.index[d.Z == 1][:5])  # by chance, no control has it
    for values in ("u", "a", "x", rare):
        assert np.isfinite(fitted.targeting(cost=values, compare=values).params).all()
    given = ete("Y ~ Z | u ~ x", d, score="given")
    assert np.isfinite(given.targeting(cost="u", compare=-d.u).params).all()


@pytest.mark.parametrize("blocks", ["died", "fate", "took", "long", ["g", "died"]])
def test_blocks(d, blocks):
    sample = sample_of("rmst(time, died, 0.4) ~ Z | M ~ x", d, blocks=blocks)
    assert_warned(sample.warnings, "after-treatment", "blocks")


def test_sites_on_different_scales_and_a_site_without_controls_still_fit(d):
    assert sample_of("x", d.assign(Y=d.Y + 1000 * d.a), blocks="a").nobs == len(d)
    assert sample_of("x", d, blocks="took").nobs == (d.took == 0).sum()


def test_blocks_cut_from_the_outcome(d):
    thirds = pd.qcut(d.Y, 3, labels=["low", "mid", "high"]).astype(str)
    sample = sample_of("I(Y - x) ~ Z | M ~ x", d.assign(Y=d.Y + d.x), blocks=thirds)
    assert_warned(sample.warnings, "after-treatment", "blocks")


@pytest.mark.parametrize(
    "subset",
    [
        "time > 0.1",
        "age > 30 and time < 3",
        "took == 1 or Z == 0",
        "dose > 1 or Z == 0",
        lambda d: d.time > 0.1,
        lambda d: (d.took == d.Z).to_numpy(),
    ],
)
def test_a_subset_warns(d, subset):
    assert_warned(sample_of(FORMULA, d, subset=subset).warnings, "after-treatment", "subset")


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {"subset": "age > 30 and g != 'a'"}),
        (FORMULA, {"subset": "time > 0"}),
        ("gappy ~ Z | M ~ x", {"subset": "gappy.notna() and age > 30"}),
        ("gappy ~ Z | M ~ x", {"subset": "gappy > -99"}),
        ("I(Y - u) ~ Z | M ~ x", {"subset": "u > 1"}),
        ("Y ~ Z | u ~ x", {"subset": "u > 1", "given_score": True}),
        ("Y ~ arm | M ~ x", {"subset": "arm != 2"}),
        ("Y ~ arm | M ~ x", {"subset": lambda d: d.arm != 2}),
        ("Y ~ I(arm > 0) | M ~ x", {"subset": "arm != 2"}),
        ("Y ~ Z | M ~ x", {"subset": "site != 9"}),
    ],
)
def test_a_baseline_subset_does_not(d, formula, options):
    d = d.assign(gappy=d.Y.mask(d.index < 9), arm=d.Z * (1 + d.a), site=d.k.mask(d.took == 1, 9))
    assert not sample_of(formula, d, **options).warnings


def test_chance_is_counted_in_clusters(d):
    d = d.assign(school=d.index // 10, Z=d.index // 10 % 2)
    d["rural"] = d.school.isin([1, 3])
    assert not sample_of("x", d, subset="not rural", cluster="school").warnings
    sample = sample_of("x", d, subset="not rural")
    assert_warned(sample.warnings, "after-treatment", "'rural'", "controls")
