"""Groups and rankings where many people have nearly the same score."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.worlds import World
from etereg import ete, load
from tests import manual
from tests.noise_trials import half_missed

MISSED = World("missed", m="take-up", n=3000, options={"repeats": 10})


@pytest.fixture(scope="module")
def heaped():
    return MISSED.fit(0)


def by_own_score(res, groups):
    return np.searchsorted(groups.cuts, res.scores, side="right")


@pytest.mark.parametrize("noise", [0, 1])
def test_a_heap_is_not_sorted_by_its_outcome(noise):
    world, sorted_by, dealt_by = World("missed", noise=noise, options={"repeats": 20}), [], []
    for seed in range(10):
        data, res = world.draw(seed), world.fit(seed)
        groups, rows = res.groups(2), (data["X1"].isna() & (data["Z"] == 0)).to_numpy()
        y = data["Y"][rows]
        sorted_by.append(np.corrcoef(y, by_own_score(res, groups)[rows])[0, 1])
        dealt_by.append(np.corrcoef(y, groups.membership.cat.codes[rows])[0, 1])
    error = 1 / np.sqrt(10 * rows.sum())
    assert abs(np.mean(dealt_by)) < 3 * error
    assert noise or np.mean(sorted_by) < -6 * error


def test_the_table_is_that_of_membership_and_cuts(heaped):
    groups, data, nu = heaped.groups(), MISSED.draw(0), heaped.nuisances
    table, member = groups.tidy(), groups.membership.cat.codes.to_numpy()
    repeats = [nu] + [
        nu.filter(regex=f"_rep{r}$").rename(columns=lambda name: name.split("_")[0])
        for r in range(2, 11)
    ]
    treated, control = np.mean([manual.aipw(data, own) for own in repeats], axis=0)
    assert_allclose(table["estimate"], pd.Series(treated - control).groupby(member).mean())
    assert_array_equal(table["n"], np.bincount(member))
    assert_array_equal(table["n"], 750)
    assert_allclose(groups.cuts, heaped.scores.quantile([0.25, 0.5, 0.75]))
    assert (table["score_max"][:3] < groups.cuts).all()
    assert (table["score_min"][1:] >= groups.cuts).all()
    moved = member != by_own_score(heaped, groups)
    assert moved.sum() > 200
    assert np.abs(heaped.scores[moved] - groups.cuts[1]).max() < heaped.scores.std() / 2
    assert "at random" in " ".join(groups.summary().notes)


def test_the_other_analyses_have_the_same_groups(heaped):
    groups, data = heaped.groups(), MISSED.draw(0)
    assert_allclose(groups.sensitivity().tidy()["estimate"], groups.params)
    profile = heaped.describe_strata(4).tidy().set_index("variable")
    means = data["X1"].groupby(groups.membership, observed=True).mean()
    assert_allclose(profile.loc["X1", means.index[[0, 3]]].astype(float), means.iloc[[0, 3]], 0.01)
    file = io.BytesIO()
    heaped.save(file, remove_data=True)
    shared = load(io.BytesIO(file.getvalue())).groups()
    assert_allclose(shared.params, groups.params, atol=1e-6)
    assert_allclose(shared.bse, groups.bse, rtol=1e-3)


def test_a_given_cut_in_a_heap_deals_it_too(heaped):
    groups = heaped.groups(cuts=[heaped.scores.median()])
    assert groups.membership.equals(heaped.groups(2).membership)


@pytest.mark.filterwarnings("ignore::etereg.EteWarning")
@pytest.mark.parametrize(
    "world", [World(), World(signal=0), World("lognormal"), World(outcome="rare event", n=3000)]
)
def test_a_smooth_score_is_cut_as_it_is(world):
    for seed in range(10):
        res = world.fit(seed)
        groups = res.groups(5)
        assert_array_equal(groups.membership.cat.codes, by_own_score(res, groups))


def test_one_persons_rows_stay_together():
    data = World("no earnings", noise=1, n=800).draw(0)
    visits = data.loc[data.index.repeat(3)].reset_index(drop=True)
    groups = ete("Y ~ Z | Y ~ X1 + X2", visits, score="s0", cluster="unit").groups()
    assert "at random" in " ".join(groups.summary().notes)
    assert (groups.membership.groupby(visits["unit"]).nunique() == 1).all()


def test_a_heap_is_dealt_for_targeting_when_the_folds_are_not_known():
    formula, ratios = "Y ~ Z | Y ~ X1 + X2 + missed", []
    for seed in range(25):
        data = half_missed(seed, 1500)
        nu = ete(formula, data, score="s0").nuisances.drop(columns="fold")
        ratios.append(ete(formula, data, score="s0", nuisances=nu).targeting().tvalues["QINI"])
    assert abs(np.mean(ratios)) < 3 / np.sqrt(25)
