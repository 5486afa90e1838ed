"""A Dask table in shards, against the ordinary fit of the same rows."""

import io
import itertools
import pickle
import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from benchmarks.shards import draw
from benchmarks.sites import Study
from benchmarks.worlds import WORLDS
from etereg import EteError, FitWarning, MissingDataWarning, ete, load
from etereg.shards.deal import Deal
from tests.helpers import FORMULA, assert_same, warns
from tests.noise_trials import half_missed
from tests.shards.tables import lazy, quietly

pytestmark = pytest.mark.filterwarnings("ignore::etereg.ExtrapolationWarning")


@pytest.fixture(scope="module")
def frame():
    return draw(np.random.default_rng(0), 12_000)


@pytest.fixture(scope="module")
def sharded(frame):
    return ete(FORMULA, lazy(frame), shards=3)


def assert_close(found, whole, within=0.5, ratio=0.06):
    """Other folds and nuisances move an estimate by a part of its standard error."""
    known = whole.bse > 0
    assert (abs(found.params - whole.params)[known] < within * whole.bse[known]).all()
    assert_allclose(found.bse, whole.bse, rtol=ratio)


def test_a_table_that_fits_is_not_sharded(frame):
    res = ete(FORMULA, lazy(frame))
    assert_same(res, ete(FORMULA, frame), rtol=1e-12)
    assert len(res.scores) == len(frame)


def test_the_sum_is_the_root_of_the_pooled_equation(frame, sharded):
    """With the shards' own nuisances side by side, the ordinary estimator gives the same."""
    deal = Deal(seed=0)
    parts = [part for _, part in frame.groupby(deal.shard_of(deal.keys(frame, frame.index), 3))]
    seeds = (np.random.SeedSequence(0, spawn_key=[k]).generate_state(1)[0] for k in range(3))
    each = (ete(FORMULA, part, seed=int(s)).nuisances for part, s in zip(parts, seeds, strict=True))
    nuisances = pd.concat(each).sort_index()
    assert_same(sharded, ete(FORMULA, frame, nuisances=nuisances), rtol=1e-3)
    for options in ({"model": "spline"}, {"estimator": "eif"}):
        found = ete(FORMULA, lazy(frame), shards=3, **options)
        assert_close(found, ete(FORMULA, frame, nuisances=nuisances, **options), 0.2, 0.02)


@pytest.mark.parametrize(
    "options",
    [
        ("blocks", "weights", "missing Y"),
        ("clusters", "censoring", "odds ratio"),
        ("arms", "outcomes", "missing M"),
        ("treated", "strata", "pooled score"),
        ("propensity", "given score"),
    ],
    ids=" + ".join,
)
@pytest.mark.filterwarnings("ignore::etereg.EteWarning")
def test_every_option_comes_with_the_shards(options, monkeypatch, tmp_path, unrendered):
    study = Study(frozenset(options))
    whole, draw_frame = study.fit(40_000, 0), Study.draw
    monkeypatch.setattr(
        Study, "draw", lambda *given: lazy(draw_frame(*given).sort_values("Z", kind="stable"))
    )
    found = study.fit(40_000, 0, shards=3)
    assert_close(found, whole, within=0.7, ratio=0.1)
    assert_close(found.ate, whole.ate)
    assert found.nobs == whole.nobs
    counted = ("Observations", "Blocks", "Covariance", "Flow", "Events", "Population")
    facts = [
        [row for row in res.summary().tables[0].data if row[0] in counted] for res in (found, whole)
    ]
    assert facts[0] == facts[1]
    trends = [res.test_heterogeneity("trend").statistic for res in (found, whole)]
    assert_allclose(*np.sqrt(trends), atol=1, rtol=0.05)
    assert "Shards" in found.report(tmp_path / "report.html").read_text("utf-8")
    if "arms" not in options:
        assert_close(found.groups(), whole.groups(), within=1.5, ratio=0.1)
        assert_close(found.targeting(), whole.targeting(), within=1, ratio=0.1)


def test_a_score_that_is_weak_in_each_shard_is_strong_overall():
    frame = draw(np.random.default_rng(0), 24_000, signal=0.12)
    with pytest.warns(match="weak"):
        ete(FORMULA, frame.sample(1000, random_state=0))
    res = ete(FORMULA, lazy(frame), shards=24)
    assert res.warnings == []
    assert res.diagnostics.strength > 3
    assert abs(res.params["effect:score"] - 0.5 / 0.12) < 3 * res.bse["effect:score"]


def test_the_partitions_do_not_matter_but_the_seed_does(frame, sharded):
    assert_same(ete(FORMULA, lazy(frame, 7), shards=3), sharded, rtol=1e-9)
    assert not ete(FORMULA, lazy(frame), shards=3, seed=1).params.equals(sharded.params)


def test_matched_sets_stay_whole_and_unused_columns_are_not_read(frame):
    pairs = frame.assign(Z=frame.index // 6000, pair=frame.index % 6000)
    table = lazy(pairs)
    table = table.assign(broken=table["X1"].map(lambda x: 1 / 0, meta=("X1", float)))
    res = ete(FORMULA, table, blocks="pair", shards=3)
    assert res.nobs == 12_000
    assert "6,000, by pair" in res.summary().as_text()


@pytest.mark.filterwarnings("ignore:Column 'site' has levels that occur only once")
def test_a_level_in_one_shard_is_handled_and_an_arm_is_reported(frame):
    rare = frame.assign(
        site=np.where(frame.index == 5, "rare", np.where(frame["X2"] > 0, "a", "b"))
    )
    for seed in range(2):
        res = ete(f"{FORMULA} + site", lazy(rare), shards=3, seed=seed)
        assert res.predict(lazy(rare)).compute()["estimate"].notna().all()
    arms = frame.assign(Z=frame["Z"].mask(frame.index == 5, 2))
    with pytest.raises(EteError, match="must be binary"):
        ete(FORMULA, lazy(arms), shards=3)
    with pytest.raises(EteError, match=r"too rare to reach every shard|too few|only 1"):
        ete(FORMULA, lazy(arms), shards=3, control=0)


def test_a_warning_is_about_the_whole_table_and_comes_once(frame):
    gaps = frame.assign(X2=frame["X2"].mask(frame.index % 5 == 0))
    with pytest.warns(MissingDataWarning) as caught:
        ete(FORMULA, lazy(gaps), shards=3)
    assert [str(warning.message)[:30] for warning in caught] == ["2,400 rows (20%) were dropped "]


def test_the_results_hold_no_rows_and_predict_lazily(frame, sharded):
    file = io.BytesIO()
    sharded.save(file)
    assert len(file.getvalue()) < 1e6
    again = load(io.BytesIO(file.getvalue()))
    assert again.summary().as_text() == sharded.summary().as_text()
    predicted = again.predict(lazy(frame))
    assert isinstance(predicted, dd.DataFrame)
    assert_allclose(predicted.compute()["score"], frame["X1"], atol=0.3)
    treat = again.targeting(budget=0.3).predict(lazy(frame)).compute()["treat"]
    assert treat.mean() == pytest.approx(0.3, abs=0.03)
    for needs_rows in (lambda: again.scores, again.smooth, again.sensitivity, again.refit):
        with pytest.raises(EteError, match=r"needs the rows.*data.sample"):
            needs_rows()


def test_other_learners_keep_their_models_but_not_their_rows(frame):
    res = ete(FORMULA, lazy(frame), shards=2, learner={"pv": "xgboost"}, folds=2, estimator="aipw")
    assert np.corrcoef(res.predict(frame)["score"], frame["X1"])[0, 1] > 0.95
    assert frame["M"].to_numpy()[7].tobytes() not in pickle.dumps(res)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"estimator": "moment"}, "rules out estimator='moment'"),
        (FORMULA, {"repeats": "auto"}, "give a number"),
        (FORMULA, {"weights": np.ones(12_000)}, "weights= must name a column"),
        (FORMULA, {"shards": 600}, r"In shard \d+ of 600"),
        (FORMULA, {"shards": 6000}, "12,000 rows are too few for 6,000 shards"),
        (FORMULA, {"shards": 0}, "shards must be"),
    ],
)
def test_what_shards_cannot_do_is_refused(frame, formula, options, message):
    with pytest.raises(EteError, match=message):
        ete(formula, lazy(frame), **({"shards": 3} | options))


def test_shards_need_a_dask_table(frame):
    with pytest.raises(EteError, match=r"etereg\[dask\]"):
        ete(FORMULA, frame, shards=3)


def test_too_many_small_shards_warn_unless_the_propensity_is_known(frame):
    few = frame.sample(2000, random_state=0)
    with pytest.warns(FitWarning, match="10 shards have only 200 rows each.*at most 8 shards"):
        ete(FORMULA, lazy(few), shards=10)
    assert not ete(
        FORMULA, lazy(few.assign(p=expit(few["X1"] / 2))), shards=10, propensity="p"
    ).warnings


def test_parquet_files_that_dask_merges_give_the_same_result(frame, sharded, tmp_path):
    unused = {f"unused{k}": frame["X1"] * k for k in range(8)}
    lazy(frame.assign(**unused), 12).to_parquet(tmp_path)
    assert_same(ete(FORMULA, dd.read_parquet(tmp_path), shards=3), sharded, rtol=1e-9)


def test_a_table_that_changes_between_readings_is_refused(frame):
    sizes = itertools.count(3000)
    table = lazy(frame).map_partitions(lambda part: part.head(next(sizes)), meta=frame.head(0))
    with pytest.raises(EteError, match="other rows when it was read again"):
        ete(FORMULA, table, shards=2)


@pytest.mark.parametrize(("options", "readings"), [({}, 2), ({"shards": 2}, 3)])
def test_a_table_is_read_no_more_often_than_needed(frame, options, readings):
    """For its length, for the pilot if there is one, and for the fit."""
    seen = []

    def counted(part):
        seen.append(len(part))
        return part

    ete(FORMULA, lazy(frame).map_partitions(counted, meta=frame.head(0)), **options)
    assert sum(seen) == readings * len(frame)


def test_shards_allow_for_a_bent_link():
    data = WORLDS["constant odds ratio, skewed marker"].draw(0)
    call = {"score": "given", "model": "odds-ratio", "propensity": 0.5}
    with warns("bent-link", "test_constant_ratio"), warns("risk-not-linked", "logarithm"):
        whole = ete("Y ~ Z | M ~ X1", data, **call)
    with warns("bent-link", "test_constant_ratio"), warns("risk-not-linked", "logarithm"):
        res = ete("Y ~ Z | M ~ X1", lazy(data), shards=3, **call)
    ratios = [fit.test_constant_ratio().statistic ** 0.5 for fit in (res, whole)]
    assert ratios[0] == pytest.approx(ratios[1], abs=0.3)


def test_a_heap_is_not_sorted_by_the_luck_of_its_shards():
    ratios = []
    for seed in range(12):
        formula, data = "Y ~ Z | Y ~ X1 + X2 + missed", half_missed(seed, 6000)
        res = ete(formula, lazy(data), score="s0", propensity=0.5, shards=12)
        ratios.append(res.groups().t_test([0, 1, -1, 0]).tvalue.item())
    assert abs(np.mean(ratios)) < 3 / np.sqrt(12)


def test_an_extreme_row_is_judged_by_its_share_of_the_whole_variance(frame):
    """The first carries most of its shard's variance, but not of the table's."""
    for value, expected in [(120, set()), (-9999, {"extreme-response"})]:
        data = frame.assign(Y=frame["Y"].mask(frame.index == 7, value))
        (whole, once), (found, said) = (quietly(FORMULA, lazy(data), shards=k) for k in (1, 8))
        assert said == once == expected
    share = re.compile(r"One row \(index 7\) carries (\d+)% of the variance")
    shares = [int(share.search(str(res.warnings[0]))[1]) for res in (whole, found)]
    assert shares[1] == pytest.approx(shares[0], abs=1)  # each is rounded
    assert "rows numbered from 0" in str(found.warnings[0])


def test_a_score_is_weak_although_some_shard_has_no_treated_event(frame):
    data = frame.assign(M=1 * (frame.index % 200 == 0) * (1 - frame["Z"]))
    data.loc[data.index[-3:], "M"] = 1  # the only events among the treated
    res, said = quietly(FORMULA, lazy(data), shards=6, propensity=0.5)
    assert res.diagnostics.is_weak
    assert "weak-score" in said


def test_a_stray_value_may_not_give_the_shards_different_scores(frame):
    words = np.where(frame["M"] > 0, "yes", "no")
    words[0] = "Y"
    assert ete(FORMULA, lazy(frame.assign(M=words)), shards=3).nobs == len(frame)
    stray = (1 * (frame["M"] > 0)).mask(frame.index == 0, 9)
    with pytest.raises(EteError, match=r"only 0 and 1.*too rare to reach every shard"):
        ete(FORMULA, lazy(frame.assign(M=stray)), shards=3)


def test_shards_that_are_small_for_their_columns_warn(frame):
    data = frame.assign(site=frame.index % 100)
    assert "small-shards" in quietly(f"{FORMULA} + C(site)", lazy(data), shards=8)[1]


def test_the_summary_tells_of_a_completion_in_any_shard(frame):
    for row in range(3):
        data = frame.assign(Y=frame["Y"].mask(frame.index == row))
        res = quietly(FORMULA, lazy(data), shards=3, missing="adjust")[0]
        assert "Assumption" in res.summary().as_text()
