"""A fit in shards keeps within its memory, and leaves nothing behind."""

import threading
import tracemalloc

import dask
import dask.dataframe as dd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from etereg import ETE, EteError, ete, memory_limit
from etereg.shards import pilot, size_shards
from tests.helpers import FORMULA
from tests.shards.tables import lazy, people


def shards_of(res):
    return int(dict(res._fit.crossfit.facts).get("Shards", "1,").partition(",")[0])


@pytest.mark.parametrize(
    ("formula", "options", "count"),
    [
        (FORMULA, {}, 2),  # 402 bytes a row
        (FORMULA, {"repeats": 3}, 3),
        ("Y ~ Z | M ~ X1 * X2 * X3 + np.sin(X1) * np.sin(X2)", {}, 2),
    ],
)
def test_a_limit_counts_the_whole_fit(formula, options, count):
    data, options = people(), options | {"max_memory": "1.1MB"}
    assert shards_of(ETE.from_formula(formula, lazy(data), **options).fit()) == count
    with pytest.raises(EteError, match=r"above the limit of 1.1 MB.*pass a Dask DataFrame"):
        ete(formula, data, **options)


def test_repeats_that_are_given_later_count_too():
    model = ETE.from_formula(FORMULA, people(), max_memory="2MB")
    with pytest.raises(EteError, match=r"fewer rows, outcomes or repeats"):
        model.fit(repeats=5)


def test_the_default_shards_or_refuses_only_what_the_machine_cannot_hold(monkeypatch):
    data = people()
    monkeypatch.setattr(memory_limit, "machine_memory", lambda: 1.3e6)
    assert shards_of(ete(FORMULA, lazy(data))) == 1
    monkeypatch.setattr(memory_limit, "machine_memory", lambda: 1.1e6)
    assert shards_of(ete(FORMULA, lazy(data))) == 3  # of 642 bytes a row, in three quarters of it
    with pytest.raises(EteError, match="above the limit"):
        ete(FORMULA, data)
    assert ete(FORMULA, data, max_memory="4GB").nobs == len(data)


@pytest.mark.parametrize("model", ["linear", "spline"])
def test_what_is_allocated_stays_within_the_limit(model, monkeypatch):
    monkeypatch.setattr(size_shards, "SHARD_BYTES", 0)
    monkeypatch.setattr(pilot, "PILOT_ROWS", 5000)
    table = lazy(people(150_000), 10)
    ete(FORMULA, lazy(people()), shards=2, model=model)
    tracemalloc.start()
    try:
        ete(FORMULA, table, max_memory="30MB", model=model, progress=False)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


def test_the_pilot_shrinks_to_its_own_limit(monkeypatch):
    sizes, commons = [], pilot.Pilot.commons
    monkeypatch.setattr(pilot, "PILOT_BYTES", 2e6)
    monkeypatch.setattr(
        pilot.Pilot,
        "commons",
        lambda own, *rest: sizes.append(len(own.frame)) or commons(own, *rest),
    )
    ete(FORMULA, lazy(people(8000)), max_memory="2MB", repeats=3)
    assert 500 < sizes[0] <= 2e6 / 802


def test_a_cluster_that_no_shard_can_hold_is_refused(monkeypatch):
    monkeypatch.setattr(size_shards, "SHARD_BYTES", 0)
    data = people(home=lambda k: k * (k % 3 == 0))
    with pytest.raises(EteError, match=r"must stay whole.*Raise max_memory"):
        ete(FORMULA, lazy(data), cluster="home", max_memory="0.6MB")


@pytest.mark.parametrize("limit", ["0GB", 16, "2KB"])
def test_an_impossible_limit_is_refused_before_the_table_is_read(limit):
    data = people()
    table = lazy(data).map_partitions(lambda part: pytest.fail("read"), meta=data[:0])
    with pytest.raises(EteError, match="max_memory"):
        ete(FORMULA, table, max_memory=limit)


def test_no_file_or_thread_stays_behind_even_after_an_error(tmp_path):
    data, threads = people(home=lambda k: k % 12), threading.active_count()
    with dask.config.set(temporary_directory=str(tmp_path)):
        ete(FORMULA, lazy(data), shards=3, progress=False)
        with pytest.raises(EteError, match="In shard"):
            ete(FORMULA, lazy(data), shards=4, cluster="home", progress=False)
    assert list(tmp_path.iterdir()) == []
    assert threading.active_count() <= threads


def test_a_temporary_folder_that_cannot_be_used_is_named(tmp_path):
    (tmp_path / "file").touch()
    with (
        dask.config.set(temporary_directory=str(tmp_path / "file")),
        pytest.raises(EteError, match=r"temporary folder .*file.*temporary_directory="),
    ):
        ete(FORMULA, lazy(people()), shards=2)


POOLS = []


def watched(x):
    POOLS.extend(pool["num_threads"] for pool in threadpool_info())
    return x


def test_every_shard_has_one_thread_and_the_users_setting_returns():
    with threadpool_limits(2):
        before = threadpool_info()
        ete("Y ~ Z | M ~ watched(X1)", lazy(people()), shards=2)
        assert threadpool_info() == before
    assert set(POOLS) == {1}


def test_dasks_own_error_keeps_its_column_and_its_remedy(tmp_path):
    data = people(visits=lambda k: k % 4).astype({"visits": "Int64"})
    data.loc[2999, "visits"] = None
    data.to_csv(tmp_path / "people.csv", index=False)
    table = dd.read_csv(tmp_path / "people.csv", blocksize=50_000)
    with pytest.raises(EteError, match=r"(?s)visits.*assume_missing=True"):
        ete(f"{FORMULA} + visits", table, shards=2)
