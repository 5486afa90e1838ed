"""Labels that recur across strata: one real cluster, or a count that starts again."""

import warnings

import numpy as np
import pandas as pd
import pytest

from etereg import ete
from tests.helpers import assert_warned, codes
from tests.inputs.samples import sample_of

DESIGN = {"strata": "stratum", "cluster": "id"}


def table(labels, strata, size, is_real, seed, assigned=False, level=0.0, effect=0.0):
    """The other arguments say what a cluster's rows share."""
    rng, n = np.random.default_rng(seed), labels * strata * size
    d = pd.DataFrame({"stratum": np.arange(n) // (labels * size), "id": np.arange(n) % labels})
    unit = d.id if is_real else d.id + labels * d.stratum
    arms = np.concatenate([rng.permutation(labels) % 2 for _ in range(strata)])
    d["x"], d["Z"] = rng.normal(size=n), arms[unit] if assigned else rng.integers(2, size=n)
    shared = rng.normal(size=(2, labels * strata))[:, unit]
    d["M"] = d.x + rng.normal(size=n)
    d["Y"] = d.stratum + level * shared[0] + effect * shared[1] * (d.Z - 0.5) + rng.normal(size=n)
    return d


CASES = {
    "'Z'": {"labels": 12, "strata": 2, "size": 10, "assigned": True},
    "'Y'": {"labels": 300, "strata": 3, "size": 1, "level": 1.0},
    "the effect on 'Y'": {"labels": 40, "strata": 4, "size": 20, "effect": 1.5},
}


@pytest.mark.parametrize(("sign", "case"), CASES.items())
def test_a_real_cluster_warns(sign, case):
    sample = sample_of("x", table(is_real=True, seed=0, **case), **DESIGN)
    assert_warned(sample.warnings, "clusters-cross-strata", case["labels"], f"alike in {sign}")


@pytest.mark.parametrize("case", CASES.values())
def test_labels_that_start_again_seldom_do(case):
    """At about 0.5% a study, three alarms in 60 have a chance of 0.3%."""
    alarms = 0
    for seed in range(60):
        d = table(is_real=False, seed=seed, **case)
        d["Y"] = np.exp(d.Y) if seed % 2 else 1 * (d.Y.quantile(0.95) < d.Y)
        alarms += "clusters-cross-strata" in codes(sample_of("x", d, **DESIGN).warnings)
    assert alarms < 3


def test_a_label_may_mark_the_arm_within_a_pair():
    d = table(2, 30, 10, False, 0)
    assert not sample_of("x", d.assign(Z=d.id), **DESIGN).warnings


def test_shards_that_part_a_cluster_warn_too():
    d = table(60, 6, 10, True, 0, assigned=True)
    lazy = pytest.importorskip("dask.dataframe").from_pandas(d, npartitions=2)
    with warnings.catch_warnings(action="ignore"):
        res = ete("Y ~ Z | M ~ x", lazy, shards=3, **DESIGN)
    assert codes(res.warnings).count("clusters-cross-strata") == 1


@pytest.mark.parametrize("dtype", ["object", "string", "category"])
@pytest.mark.parametrize("cluster", [None, "id"])
def test_a_lone_unit_with_a_text_label_is_named(dtype, cluster):
    d = table(20, 2, 5, False, 0)
    d["stratum"] = d.stratum.map({0: "north", 1: "south"}).mask(d.index == 0, "isle").astype(dtype)
    sample = sample_of("x", d, strata="stratum", cluster=cluster)
    assert_warned(sample.warnings, "lone-units", "'isle'")
