"""``blocks=``: the propensity, the folds and the covariance."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks import trials
from etereg import ete
from tests.helpers import FORMULA


def contrasts(df, res):
    found = res.nuisances
    treated = found["mu1"] + df["Z"] * (df["Y"] - found["mu1"]) / found["pi"]
    return treated - found["mu0"] - (1 - df["Z"]) * (df["Y"] - found["mu0"]) / (1 - found["pi"])


@pytest.fixture(scope="module")
def blocked():
    return trials.blocked(np.random.default_rng(0))[0]


@pytest.mark.parametrize("extra", ["", " + C(block)"])
def test_the_propensity_is_the_share_and_folds_are_dealt_within(blocked, extra):
    found = ete(FORMULA + extra, blocked, blocks="block", folds=3).nuisances
    assert_allclose(found["pi"], blocked.groupby("block")["Z"].transform("mean"))
    sizes = pd.crosstab([blocked["block"], blocked["Z"]], found["fold"])
    assert (sizes.max(axis=1) - sizes.min(axis=1) <= 1).all()


def test_the_ate_has_the_variance_of_a_stratified_trial(blocked):
    res = ete(FORMULA, blocked, blocks="block")
    values, n = contrasts(blocked, res), len(blocked)
    cells = values.groupby([blocked["block"], blocked["Z"]]).agg(["size", "var"])
    blocks = values.groupby(blocked["block"]).agg(["size", "mean"])
    within = cells["size"] * cells["var"]
    # A block's mean is noisy, which adds its own variance to the spread between blocks.
    between = blocks["size"] * (blocks["mean"] - values.mean()) ** 2
    between -= within.groupby("block").sum() / blocks["size"]
    assert res.ate.estimate == pytest.approx(values.mean())
    assert res.ate.std_err == pytest.approx(np.sqrt(within.sum() + between.sum()) / n)


def test_block_effects_do_not_widen_the_interval(blocked):
    errors = [
        ete(FORMULA, blocked.assign(Y=blocked["Y"] + shift), blocks="block").ate.std_err
        for shift in (0, 10 * (blocked["block"] % 2))
    ]
    assert errors[1] == pytest.approx(errors[0], rel=0.05)


def test_pairs_stay_in_one_fold_and_get_the_paired_t_interval():
    df = trials.pairs(np.random.default_rng(0), 300)[0]
    res = ete(FORMULA, df, blocks="pair")
    assert (res.nuisances["fold"].groupby(df["pair"]).nunique() == 1).all()
    assert res.ate.std_err == pytest.approx(contrasts(df, res).groupby(df["pair"]).mean().sem())
    assert res.df_resid == 299


def test_clusters_inside_blocks_stay_whole():
    df, options = trials.clusters_in_blocks(np.random.default_rng(0), 40, 8)
    res = ete(FORMULA, df, **options)
    assert (res.nuisances["fold"].groupby(df["id"]).nunique() == 1).all()
    assert (res.nuisances["pi"] == 0.5).all()
    assert res.df_resid == 40 - 2 * 5


def test_clusters_that_are_the_blocks_get_the_plain_clustered_covariance():
    df, options = trials.clusters_as_blocks(np.random.default_rng(0))
    res = ete(FORMULA, df, **options)
    assert (res.nuisances["fold"].groupby(df["block"]).nunique() > 1).all()
    assert res.ate.std_err == pytest.approx(contrasts(df, res).groupby(df["block"]).mean().sem())


def test_the_plug_in_estimator_needs_no_dummies(blocked):
    plug_in = ete(FORMULA, blocked, blocks="block", estimator="moment", n_boot=200).ate
    robust = ete(FORMULA, blocked, blocks="block").ate
    assert plug_in.estimate == pytest.approx(robust.estimate, abs=0.3 * robust.std_err)
    assert plug_in.std_err == pytest.approx(robust.std_err, rel=0.2)
