"""Clusters, blocks and strata are dealt as the fit reads them, and no warning blames the deal."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from etereg import EteError, ete
from tests.helpers import FORMULA
from tests.shards.tables import counts, from_parts, lazy, people, quietly

CODES = np.arange(1500) % 80
DAYS = pd.Series(pd.Timestamp("2021-01-01", tz="UTC") + pd.to_timedelta(CODES, "D"))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ([f"\u00e9{k}" for k in CODES], [f" e\u0301{k}\t" for k in CODES]),
        (DAYS.dt.as_unit("ms"), DAYS.dt.as_unit("ns")),
        (DAYS, DAYS.dt.tz_convert("Asia/Tokyo")),
        ([dt.date(2021, 1, 1) + dt.timedelta(int(k)) for k in CODES],) * 2,
        (CODES + 2**62, pd.array(CODES + 2**62, "Int64")),
        ([Decimal(10**25 + int(k)) for k in CODES],) * 2,
        (CODES, np.where(CODES == 0, -0.0, CODES)),
        (CODES, [float(k) if k else "none" for k in CODES]),
        (pd.Categorical([f"s{k}" for k in CODES]), pd.Categorical([f"s{k} " for k in CODES])),
    ],
    ids=["text", "units", "zones", "dates", "long", "decimals", "zero", "objects", "categories"],
)
def test_a_cluster_stays_whole_however_two_files_store_it(first, second):
    data = people()
    parts = [data[:1500].assign(id=first), data[1500:].reset_index(drop=True).assign(id=second)]
    whole = quietly(FORMULA, pd.concat(parts, ignore_index=True), cluster="id")[0]
    assert counts(quietly(FORMULA, from_parts(parts), cluster="id", shards=3)[0]) == counts(whole)


@pytest.mark.parametrize(
    ("columns", "options", "shards"),
    [
        ({"cluster": lambda k: k % 24}, {}, 4),
        ({"blocks": lambda k: k % 3}, {}, 6),
        ({"blocks": lambda k: k % 5, "cluster": lambda k: k % 400}, {}, 7),
        ({"blocks": lambda k: k // 100}, {"subset": "blocks == 4"}, 2),
        ({"blocks": lambda k: np.maximum(k // 2, 400)}, {}, 3),
        ({"blocks": lambda k: 1 * (k < 8)}, {}, 3),
        ({"strata": lambda k: k // 20, "cluster": lambda k: k % 2}, {"subset": "X1 > 0.5"}, 3),
        ({"strata": lambda k: k // 300}, {"subset": "X1 > 2.3 or strata < 5"}, 3),
    ],
    ids=[
        "few clusters",
        "fewer blocks than shards",
        "few blocks of clusters",
        "one block in the subset",
        "a giant block among pairs",
        "a tiny block beside a giant",
        "two units in each stratum",
        "strata with a few rows in the domain",
    ],
)
def test_awkward_designs_keep_their_counts(columns, options, shards):
    data = people(**columns).assign(Z=np.arange(3000) // 3 % 2 ^ np.arange(3000) // 400 % 2)
    options = options | {name: name for name in columns} | {"folds": 4}
    (whole, expected), (found, said) = (
        quietly(FORMULA, lazy(data), shards=k, **options) for k in (1, shards)
    )
    assert counts(found) == counts(whole)
    of_dealing = {"dropped-blocks", "lone-units", "few-units"}
    assert said & of_dealing == expected & of_dealing


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"cluster": lambda k: k % 7}, "only 7 clusters, blocks or strata.*too few for 8 shards"),
        ({"cluster": lambda k: k % 12}, "In shard . of 8.*use fewer shards"),
        ({"cluster": lambda k: k // 10, "blocks": lambda k: k % 500}, "cut across"),
    ],
)
def test_what_cannot_be_dealt_is_refused_with_its_cause(columns, message):
    options = {name: name for name in columns} | {"folds": 3}
    with pytest.raises(EteError, match=message):
        ete(FORMULA, lazy(people(**columns)), shards=8, **options)


def test_warnings_are_those_of_the_whole_table():
    data = people(kind=lambda k: np.where(k % 2, "a", "b"), unused=0)
    data.loc[:3, "kind"], data.loc[4, "kind"] = "rare", "typo"
    options = {"subset": "kind in ['a', 'b', 'rare', 'typo', 'absent']", "labels": {"unused": "x"}}
    formula = f"{FORMULA} + kind + I((kind == 'rare') * X1)"
    whole, found = (quietly(formula, lazy(data), shards=k, **options)[0] for k in (1, 4))
    texts = [
        sorted(str(own).partition("The values")[0] for own in res.warnings)
        for res in (whole, found)
    ]
    assert len(texts[0]) == 2
    assert texts[0] == texts[1]


def test_levels_that_are_thin_only_in_shards_point_to_the_shards():
    data = people(site=lambda k: k % 100)
    assert not ete(f"{FORMULA} + C(site)", data, propensity=0.5).warnings
    res, said = quietly(f"{FORMULA} + C(site)", lazy(data), propensity=0.5, shards=4)
    assert "few-rows" in said
    assert all("fewer shards" in str(own) for own in res.warnings)


def sites(count, size):
    """Those with a high M, beyond what the covariates predict, also have a large effect."""
    data = people(count * size, site=lambda k: k % count)
    level = np.random.default_rng(1).normal(size=count)[data["site"]]
    return data.assign(M=data["M"] + level, Y=data["Y"] + 2 * level * data["Z"])


def test_sites_that_would_sway_the_slope_are_spread():
    whole, found = (ete(FORMULA, lazy(sites(12, 500)), blocks="site", shards=k) for k in (1, 3))
    assert counts(found) == counts(whole)
    assert (abs(found.params - whole.params) < 0.5 * whole.bse).all()


def test_sites_that_sway_the_slope_and_cannot_be_spread_are_warned_of():
    data = sites(12, 500).assign(home=lambda d: d["site"] * 2 + d.index // 12 % 2)
    options = {"strata": "site", "cluster": "home", "folds": 4, "propensity": 0.5}
    assert "unlike-shards" in quietly(FORMULA, lazy(data), shards=3, **options)[1]


def test_a_label_in_two_cases_is_seen_though_the_shards_part_them():
    data = people(id=lambda k: np.char.add("site", (k % 90).astype(str)))
    data.loc[data.index % 180 == 3, "id"] = "Site3"
    for seed in range(3):
        said = quietly(FORMULA, lazy(data), cluster="id", shards=4, seed=seed)[1]
        assert said == {"labels-differ-in-case"}
