"""An expression means the same in a shard as in the table, or it is refused."""

import io
import threading

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from etereg import EteError, ete, load
from tests.helpers import FORMULA, assert_same
from tests.shards.tables import from_parts, lazy, people, quietly

pytestmark = pytest.mark.filterwarnings("ignore::etereg.ExtrapolationWarning")


@pytest.fixture(scope="module")
def data():
    found = people(home=lambda k: k // 2, site=lambda k: k % 3, died=lambda k: k % 5 > 1)
    found["withdrew"] = found.index == 1234
    found["p"] = expit(found["X1"] / 2)
    found["time"] = np.exp(found["X2"])
    found["one_gap"] = found["X3"].mask(found.index == 77)
    return found


@patsy.stateful_transform
class group_mean:
    def memorize_chunk(self, x, groups):
        self.means = x.groupby(groups).mean()

    def memorize_finish(self):
        pass

    def transform(self, x, groups):
        return groups.map(self.means).fillna(0)


@patsy.stateful_transform
class capped:
    def memorize_chunk(self, x):
        self.cap = x.quantile(0.9)

    def memorize_finish(self):
        pass

    def transform(self, x):
        return x.clip(upper=self.cap)


def lagged(x):
    return np.roll(x, 1)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (f"{FORMULA} + X3.groupby(home).transform('std')", {}),
        (f"{FORMULA} + lagged(X3)", {}),
        (f"{FORMULA} + one_gap.bfill()", {}),
        (f"{FORMULA} + X3.clip(upper=X3.quantile(0.9999))", {}),
        (f"{FORMULA} + I(site.map(site.value_counts()) > 200)", {}),
        (f"{FORMULA} + C(pd.qcut(X3, 4))", {}),
        (f"{FORMULA} + bs(X3.diff().fillna(0), df=4)", {}),
        (f"{FORMULA} + group_mean(X3, home)", {}),
        (f"{FORMULA} + np.arange(len(X3))", {}),
        ("I(Y / Y.max()) ~ Z | M ~ X1", {}),
        ("standardize(Y) ~ Z | M ~ X1", {}),
        ("Y ~ Z.groupby(home).transform('max') | M ~ X1", {}),
        ("Y ~ Z | I(M > M.median()) ~ X1", {}),
        ("Y ~ Z | center(X2) ~ X1", {"score": "given"}),
        ("risk(time, died, time.median()) ~ Z | M ~ X1", {}),
        (FORMULA, {"subset": "home.duplicated()"}),
        (FORMULA, {"subset": "X1 < X1.max()"}),
        (FORMULA, {"subset": "~home.isin(home[withdrew])"}),
    ],
)
def test_what_depends_on_other_rows_is_refused(data, formula, options):
    with pytest.raises(EteError, match=r"depends on other rows.*as a column of the Dask table"):
        ete(formula, lazy(data), shards=3, **options)


def test_it_is_found_where_no_shard_has_two_rows_of_a_group(data):
    alone = data.assign(home=data.index)
    with pytest.raises(EteError, match="depends on other rows"):
        ete(f"{FORMULA} + X3.groupby(home).transform('mean')", lazy(alone), shards=3)


def in_single_precision(a, b):
    return np.column_stack([a, b] * 20).astype("float32") @ np.linspace(0, 1, 40, dtype="float32")


@pytest.mark.parametrize(
    "term",
    [
        "one_gap.fillna(0)",
        "X3.apply(lambda v: v**2)",
        "pd.get_dummies(site)",
        "site.map({0: 'a', 1: 'b', 2: 'b'})",
        "np.log(time - np.exp(X2) / 2)",
        "bs(X3, knots=np.quantile(X3, [0.3, 0.7]))",
        "capped(X3)",
        "in_single_precision(X2 ** 2, X3)",
    ],
)
def test_what_is_computed_row_by_row_is_not(data, term):
    whole, found = (ete(f"Y ~ Z | M ~ X1 + {term}", lazy(data), shards=k) for k in (1, 2))
    assert (abs(found.params - whole.params) < whole.bse).all()


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
@pytest.mark.parametrize("term", ["bs(X1, df=4)", "I(center(X1) * 2)", "scale(X1):C(site)"])
def test_a_stateful_term_predicts_the_whole_table(data, term, engine):
    res = ete(f"Y ~ Z | M ~ {term}", lazy(data), shards=3, engine=engine, propensity="p")
    res.save(file := io.BytesIO())
    scores = load(io.BytesIO(file.getvalue())).predict(lazy(data)).compute()["score"]
    assert_allclose(scores, res.predict(data)["score"])
    assert np.corrcoef(scores, data["X1"])[0, 1] > 0.99


def test_a_shard_that_spoils_a_strong_score_is_named_as_the_cause(data):
    """In some deals, a row at the spline's end gets a fitted propensity near zero in its shard."""
    formula = "Y ~ Z | M ~ bs(X1, df=4)"
    whole, said = quietly(formula, lazy(data), shards=1)
    assert said == set()
    fits = [quietly(formula, lazy(data), shards=3, seed=seed) for seed in range(10)]
    named = [res.diagnostics.strength for res, said in fits if "stray-shard" in said]
    assert named
    assert max(named) < whole.diagnostics.strength / 2


def test_a_spline_goes_on_in_a_straight_line_beyond_the_first_shard(data):
    res = ete("Y ~ Z | M ~ bs(X1, df=4)", lazy(data), shards=3, propensity="p")
    res.save(file := io.BytesIO(), remove_data=True)
    for own in (res, load(io.BytesIO(file.getvalue()))):
        steps = np.diff(own.predict({"X1": [10.0, 11.0, 12.0]})["score"])
        assert steps[0] > 0
        assert steps[0] == pytest.approx(steps[1], rel=1e-3)


@pytest.mark.filterwarnings("ignore::etereg.DataWarning")
@pytest.mark.parametrize("term", ["kind", "I(kind == 'a')", "C(np.floor(size))"])
def test_a_level_that_the_first_shard_lacks_is_predicted(data, term):
    rare = data.assign(kind=np.where(data["X2"] > 0, "a", "b"), size=1.0 * data["site"])
    rare.loc[:5, "kind"], rare.loc[:5, "size"] = [f" r{k}" for k in range(6)], np.arange(5, 11)
    res = ete(f"Y ~ Z | M ~ X1 + {term}", lazy(rare), shards=3)
    assert np.corrcoef(res.predict(rare)["score"], rare["X1"])[0, 1] > 0.99


def test_text_that_is_cut_up_is_predicted(data):
    coded = data.assign(code=[f"{'ab'[k % 2]}{k}" for k in data.index])
    res = ete("Y ~ Z | M ~ X1 + code.str[0]", lazy(coded), shards=3)
    assert np.corrcoef(res.predict(coded)["score"], coded["X1"])[0, 1] > 0.99


def test_names_resolve_as_in_memory(data):
    expected = ete(FORMULA, lazy(data), shards=2)
    renamed = data.rename(columns={"X1": "a\u0301ge ", "X2": "pay (net)"})
    table, name = from_parts([renamed[:1000], renamed[1000:].reset_index(drop=True)]), "pay (net)"
    assert name in table.columns
    assert_same(ete("Y ~ Z | M ~ \u00e1ge + Q(name) + table.X3", table, shards=2), expected, 1e-9)


def test_a_series_beside_the_table_is_matched_by_label_and_an_array_is_refused(data):
    shuffled = data.set_axis(np.random.default_rng(0).permutation(len(data))).rename_axis("id")
    beside, table = shuffled["X1"].sort_index(), lazy(shuffled)
    found = ete("Y ~ Z | M ~ beside", table, shards=2, subset="id >= 500")
    expected = ete("Y ~ Z | M ~ X1", table.reset_index(), shards=2, subset="id >= 500")
    assert_same(found, expected, 1e-9)
    beside = beside.to_numpy()
    with pytest.raises(EteError, match="'beside' must be one of its columns"):
        ete("Y ~ Z | M ~ beside", table, shards=2)


def test_only_what_the_formula_reads_is_sent(data):
    X1 = I = degree = clip = threading.Lock()  # noqa: E741, F841
    edge = 1  # noqa: F841
    formula = "Y ~ Z | M ~ X1.clip(-3) + I(X2 > edge) + poly(X3, degree=2)"
    assert ete(formula, lazy(data), shards=2, subset="X1 < 9 * @edge").nobs == len(data)

    def locked(x):
        return x + clip.locked()

    with pytest.raises(EteError, match="cannot be sent to the shards"):
        ete("Y ~ Z | M ~ locked(X1)", lazy(data), shards=2)


def test_a_partitions_category_of_years_gets_its_remedy(data):
    table = lazy(data.assign(year=pd.Categorical(2000 + data["site"])))
    with pytest.raises(EteError, match=r"astype\(int\)"):
        ete(FORMULA, table, subset="year > 2000", shards=2)
