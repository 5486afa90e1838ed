"""Drawn formulas, designs and partitions: each is refused with its cause, or is the whole fit."""

import os
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from etereg import EteError, ete
from tests.shards.tables import counts, from_parts, quietly

DRAWS = int(os.environ.get("ETEREG_SHARD_DRAWS", 40))
ROWS = 6000

ROW_WISE = [
    "X3",
    "bs(X3, df=4)",
    "center(X3):X2",
    "I(center(X3) ** 2)",
    "C(kind)",
    "np.log(X3 ** 2 + 1)",
    "I(kind == 'b')",
    "gappy",
    "gappy.fillna(0)",
    "pd.cut(X3, [-9, 0, 1, 9])",
]
USES_OTHER_ROWS = [
    "X3.groupby(home).transform('mean')",
    "X3.shift(1)",
    "I(X3 / X3.max())",
    "home.duplicated()",
    "X3.rank()",
    "gappy.ffill()",
    "bs(X3.cumsum(), df=4)",
]
SUBSETS = [None, None, "X2 > -1", "site != 3", "kind in ['a', 'b']"]
# Each has the number of its clusters, blocks or strata, and says what was assigned.
DESIGNS = {
    "rows": {},
    "weights": {"weights": "w"},
    "clusters": {"cluster": 300},
    "assigned clusters": {"cluster": 300, "assigned": "cluster"},
    "large blocks": {"blocks": 3},
    "small blocks": {"blocks": 150},
    "pairs": {"blocks": ROWS // 2, "assigned": "pair"},
    "uneven blocks": {"blocks": "uneven"},
    "clusters in blocks": {"blocks": 30, "cluster": 600, "assigned": "cluster"},
    "clusters in few blocks": {"blocks": 2, "cluster": 400},
    "small strata": {"strata": 100, "cluster": 300, "weights": "w"},
    "large strata": {"strata": 4, "cluster": 600},
    "uneven strata": {"strata": "uneven"},
    "pairs in strata": {"blocks": ROWS // 2, "strata": 5, "assigned": "pair"},
}


def spelled(codes, rng):
    """The labels as one of several kinds of file would hold them."""
    kind = rng.choice(["integer", "padded", "long", "date", "category", "gaps"])
    if kind == "padded":
        return [f"{' ' * rng.integers(2)}g{k}{' ' * rng.integers(2)}" for k in codes]
    if kind == "date":
        return pd.Timestamp("2020-01-01") + pd.to_timedelta(codes, "D")
    if kind == "category":
        return pd.Categorical([f"g{k}" for k in codes])
    if kind == "gaps":
        return np.where(rng.random(ROWS) < 0.001, np.nan, codes)
    return codes + (1_700_000_000_000_000_000 if kind == "long" else 0)


def drawn_table(design, rng):
    row = np.arange(ROWS)
    data = pd.DataFrame(rng.normal(size=(ROWS, 3)), columns=["X1", "X2", "X3"])
    data = data.assign(home=row // 4, site=row // 600, w=rng.uniform(1, 3, ROWS))
    data["kind"] = rng.choice(list("abc"), ROWS)
    data["gappy"] = data["X3"].mask(rng.random(ROWS) < 0.02)
    options, z, luck = {}, rng.integers(2, size=ROWS), 0
    for option in ("cluster", "blocks", "strata"):
        if (count := design.get(option)) is not None:
            if count == "uneven":
                codes = np.digitize(row, [5, 14, 40, 3000])
            else:
                codes = row * count // ROWS
            data[f"the_{option}"], options[option] = spelled(codes, rng), f"the_{option}"
            luck = luck + 0.3 * rng.normal(size=codes.max() + 1)[codes]
    if design.get("assigned") == "cluster":
        z = row * design["cluster"] // ROWS % 2
    elif design.get("assigned") == "pair":
        z = row % 2
    data["Z"], data["M"] = z, data["X1"] + rng.normal(size=ROWS)
    data["Y"] = data["X1"] + z * (1 + data["X1"] + luck) + rng.normal(size=ROWS)
    data = data.sort_values(rng.choice(["home", "Z", "X1"]), kind="stable")
    return data, options | ({"weights": "w"} if "weights" in design else {})


def partitioned(data, rng):
    """At random cuts, with an index that starts again, and with types that differ."""
    cuts = [0, *np.sort(rng.integers(ROWS, size=rng.integers(6))), ROWS]
    parts = [data[a:b].reset_index(drop=True) for a, b in pairwise(cuts)]
    for part in parts[1::2]:
        for name, column in part.filter(like="the_").items():
            if column.dtype.kind == "M":
                part[name] = column.dt.as_unit("s")
            elif column.dtype.kind == "f" and column.notna().all():
                part[name] = column.astype(int)
    return from_parts(parts)


@pytest.mark.filterwarnings("ignore::etereg.ExtrapolationWarning")
@pytest.mark.parametrize("seed", range(DRAWS))
def test_a_sharded_fit_is_the_whole_fit_or_is_refused(seed):
    rng = np.random.default_rng(seed)
    data, options = drawn_table(list(DESIGNS.values())[seed % len(DESIGNS)], rng)
    options["subset"] = SUBSETS[rng.integers(len(SUBSETS))]
    options["engine"] = str(rng.choice(["formulaic", "patsy"]))
    is_row_wise = rng.random() < 0.8
    formula = f"Y ~ Z | M ~ X1 + X2 + {rng.choice(ROW_WISE if is_row_wise else USES_OTHER_ROWS)}"
    table, shards = partitioned(data, rng), int(rng.integers(2, 6))
    if not is_row_wise:
        with pytest.raises(EteError, match="depends on other rows"):
            ete(formula, table, shards=shards, **options)
        return
    whole, expected = quietly(formula, data, **options)
    found, said = quietly(formula, table, shards=shards, **options)
    assert counts(found) == counts(whole)
    assert (abs(found.params - whole.params) < whole.bse).all()
    assert_allclose(found.bse, whole.bse, rtol=0.2)
    of_dealing = {"dropped-blocks", "lone-units", "few-units", "lone-levels", "subset-absent-value"}
    assert said & of_dealing == expected & of_dealing
    used = data.dropna().query(options["subset"] or "X1 == X1")
    assert np.corrcoef(found.predict(used)["score"], whole.predict(used)["score"])[0, 1] > 0.95
