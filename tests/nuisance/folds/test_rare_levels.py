"""Levels that a row's training data lack, or nearly lack."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks.real_studies import STUDIES
from benchmarks.worlds import World
from etereg import EteError, datasets, ete
from tests.helpers import FORMULA, assert_same, warns

WITH_SITE = FORMULA + " + site"
WITH_BLOCKS = "Y ~ Z | Y ~ X1 + X2 + X3 + C(g)"


def blocked():
    df = World(signal=0.4, factor="blocks", n=2000).draw(0)
    return df.assign(g=df["X0"].astype(int))


def sites(rare, n=800):
    """Three large sites, and the given ``(label, treated rows, control rows)``."""
    df = datasets.simulate(n, seed=3)
    df["site"] = np.array(["b", "c", "c", "d"])[df.index % 4]
    free = {z: iter(df.index[df["Z"] == z]) for z in (0, 1)}
    for label, treated, control in rare:
        df.loc[[next(free[z]) for z in [1] * treated + [0] * control], "site"] = label
    return df


def said(res):
    return " ".join(res.summary().as_text().split())


@pytest.mark.parametrize("label", ["a", "z"], ids=["the reference level", "another level"])
@pytest.mark.parametrize("term", ["site", "C(site, Sum)", "dummies"])
def test_a_lone_rare_level_joins_the_commonest_however_it_is_coded(label, term):
    df = sites([(label, 2, 1)])
    if term == "dummies":
        dummies = pd.get_dummies(df["site"], prefix="in", drop_first=True, dtype=int)
        df, term = df.join(dummies), " + ".join(dummies)
    found = ete(f"{FORMULA} + {term}", df)
    assert_same(found, ete(WITH_SITE, df.replace({"site": {label: "c"}})))
    assert "(3 rows) pooled" in said(found)


def test_several_rare_levels_form_one_in_the_fit_and_in_predict():
    df = sites([(f"r{k}", 1, 1) for k in range(6)])
    merged = df.assign(site=df["site"].str[0])
    found, expected = ete(WITH_SITE, df), ete(WITH_SITE, merged)
    assert_same(found, expected)
    assert_allclose(found.predict(df), expected.predict(merged), atol=1e-6)
    assert "6 levels of site (12 rows) pooled" in said(found)


@pytest.mark.parametrize("learner", ["glm", "lasso"])
def test_a_small_level_gets_no_extreme_propensity_and_keeps_its_outcome_effect(learner):
    df = sites([("small", 2, 2)])
    is_small = df["site"] == "small"
    df.loc[is_small, "Y"] += 60
    for seed in range(3):
        found = ete(WITH_SITE, df, seed=seed, learner={"propensity": learner}).nuisances[is_small]
        assert found["pi"].between(0.15, 0.85).all()
        assert (found[["mu0", "mu1"]] > 40).all(axis=None)


def test_well_filled_levels_are_left_alone():
    assert "Rare levels" not in said(ete(WITH_SITE, sites([("e", 6, 5)])))


def test_a_rare_levels_own_slope_is_left_out():
    res = ete(FORMULA + " + I(X1 * (site == 'z'))", sites([("z", 1, 3)]))
    assert_same(res, ete(FORMULA, sites([])))
    assert "left out" in said(res)


def test_a_large_level_without_an_arm_is_named_and_not_hidden():
    with warns("poor-overlap"), warns("level-lacks-arm", "site = 'closed'", "40 rows"):
        ete(WITH_SITE, sites([("closed", 0, 40)]))


def test_pooled_levels_that_predict_treatment_warn_of_confounding():
    df = sites([(f"s{k}", 5 * (k % 2), 5 * (1 - k % 2)) for k in range(20)])
    with warns("pooled-confounder", "'site'"):
        ete(WITH_SITE, df)


def test_pair_dummies_point_to_blocks():
    df = datasets.simulate(400, seed=3)
    df["pair"] = df.groupby("Z").cumcount()
    df = df[df.duplicated("pair", keep=False)]
    with warns("pooled-levels", "blocks='pair'"):
        found = ete(FORMULA + " + C(pair)", df)
    assert_same(found, ete(FORMULA, df))


def test_block_dummies_with_clusters_train_within_and_keep_the_clustered_covariance():
    df = blocked()
    res = ete(WITH_BLOCKS, df, score="s0", cluster="g")
    assert abs(res.params["effect:score"]) < 0.15  # no effect; held-out blocks give about -0.8
    assert (res.nuisances["fold"].groupby(df["g"]).nunique() == 10).all()
    sums = res.influence["effect:score"].groupby(df["g"]).sum() / len(df)
    assert res.bse["effect:score"] == pytest.approx(np.sqrt(40 / 39 * (sums**2).sum()))
    assert "dealt within clusters" in said(res)
    assert_same(ete(WITH_BLOCKS, df, score="s0", cluster="g", folds=res.nuisances["fold"]), res)


def test_clusters_stay_whole_without_their_dummies():
    df = blocked()
    res = ete("Y ~ Z | Y ~ X1 + X2", df, score="s0", cluster="g", model="constant")
    assert (res.nuisances["fold"].groupby(df["g"]).nunique() == 1).all()


def test_requests_that_cannot_be_met_are_refused():
    df = blocked()
    with pytest.raises(EteError, match=r"'g'.*clusters.*cluster="):
        ete(WITH_BLOCKS, df.assign(Z=df["g"] % 2), score="s0", cluster="g")
    for cluster in (None, "g"):
        with pytest.raises(EteError, match="within one fold"):
            ete(WITH_BLOCKS, df, score="s0", cluster=cluster, folds=df["g"] % 5)


@pytest.mark.filterwarnings("ignore::etereg.EteWarning")
def test_a_coin_flip_finds_no_slope_in_a_real_blocked_trial():
    study = STUDIES["social_insure"]
    slopes = [study.fit(study.placebo(seed)).params["effect:score"] for seed in range(5)]
    assert abs(np.median(slopes)) < 0.3
