"""A ratio model over a risk that a rare level, or a long tail, drives to 0 or 1."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.worlds import WORLDS, World
from etereg import ete

pytestmark = pytest.mark.filterwarnings("ignore::etereg.EteWarning")

RARE = WORLDS["constant odds ratio, rare levels"]
LOGNORMAL = WORLDS["constant odds ratio, lognormal covariate"]


def is_bounded(res):
    return "toward their mean" in " ".join(res.summary().notes)


@pytest.mark.parametrize("world", [RARE, LOGNORMAL], ids=["rare levels", "lognormal"])
def test_the_slope_has_a_root_and_an_honest_error(world):
    fits = [world.fit(seed) for seed in range(20)]
    ratios = np.array([res.tvalues["effect:score"] for res in fits])
    assert 0.3 < np.mean(ratios**2) < 2.3  # the middle 99.8% for 20 standard normals
    assert sum(map(is_bounded, fits)) > 10


def test_a_large_trial_finds_both_coefficients():
    res = replace(LOGNORMAL, n=200_000).fit(0)
    errors = res.params[["effect:Intercept", "effect:score"]] - [np.log(0.5), 0]
    assert is_bounded(res)
    assert (errors.abs() < 3.5 * res.bse[errors.index]).all()


def test_ordinary_risks_keep_the_plain_equation():
    assert not is_bounded(World(outcome="event", n=3000, options={"model": "odds-ratio"}).fit(0))


def test_shards_solve_the_bounded_equation():
    dd = pytest.importorskip("dask.dataframe")
    data = replace(LOGNORMAL, n=40_000).draw(0)
    options = {"score": "s0", "model": "odds-ratio", "propensity": 0.5}
    whole = ete("Y ~ Z | Y ~ X1 + X2", data, **options)
    parts = ete("Y ~ Z | Y ~ X1 + X2", dd.from_pandas(data, npartitions=2), shards=2, **options)
    name = "effect:score"
    assert is_bounded(parts)
    assert abs(parts.params[name] - whole.params[name]) < 0.5 * whole.bse[name]
    assert parts.bse[name] == pytest.approx(whole.bse[name], rel=0.15)
