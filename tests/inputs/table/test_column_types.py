"""How a value is stored or spelled never changes, in silence, what it means."""

import uuid
from collections import defaultdict
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

from etereg import ETE, EteError
from tests.helpers import assert_warned
from tests.inputs.samples import (
    ENGINES,
    assert_columns,
    assert_same_span,
    for_new,
    sample_of,
    study,
)

pytestmark = pytest.mark.filterwarnings("error::FutureWarning")

IDS = [10**17 + row % 30 for row in range(300)]


@pytest.fixture
def d():
    return study()


@pytest.mark.parametrize("option", ["cluster", "blocks"])
@pytest.mark.parametrize(
    "ids",
    [
        [Decimal(i) * 1000 for i in IDS],
        [Decimal(f"{i}.00") for i in IDS],
        pl.Series(list(map(Decimal, IDS)), dtype=pl.Decimal(38, 2)),
        pd.Series([1.0 if i == IDS[0] else i for i in IDS], dtype=object),
        [np.nan, *IDS[1:]],
        [uuid.UUID(int=i) for i in IDS],
        [bytes([128 + i % 30]) for i in IDS],
    ],
    ids=["huge", "scaled", "polars", "beside a float", "beside nan", "uuid", "binary"],
)
def test_identifiers_stay_apart(d, option, ids):
    d["Z"] = d.index // 30 % 2
    sample = sample_of("x", d, subset=d.index > 0, **{option: ids})
    found = sample.design.clusters if option == "cluster" else sample.design.blocks
    assert found.tolist() == [row % 30 for row in range(299)]
    assert not sample.warnings


@pytest.mark.parametrize("option", ["cluster", "blocks"])
@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        (np.array(IDS, dtype=float), ["long-identifiers"]),
        (np.array([2**25 + row % 30 for row in range(300)], "float32"), ["long-identifiers"]),
        (
            [row % 9 if row < 150 else str(row % 9) for row in range(300)],
            ["labels-differ-in-case", "0, '0'"],
        ),
        (["north", "North", "south", "east"] * 75, ["labels-differ-in-case", "'North', 'north'"]),
    ],
)
def test_identifiers_that_may_have_merged_or_split_warn(d, option, ids, expected):
    assert_warned(sample_of("x", d, **{option: ids}).warnings, *expected)


def test_several_blocking_columns_in_any_form(d):
    expected = d.groupby(["k", "g"], sort=False).ngroup().tolist()
    assert sample_of("x", d, blocks=pd.Index(["k", "g"])).design.blocks.tolist() == expected
    lazy = pl.from_pandas(d).lazy()
    assert sample_of("x", lazy, blocks=[pl.col("k"), "g"]).design.blocks.tolist() == expected
    with pytest.raises(EteError, match="holds tuple values"):
        sample_of("x", d, blocks=d.set_index(["k", "g"]).index)


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float[pyarrow]"])
def test_float32_is_compared_as_it_is_held_and_computed_in_full(d, dtype):
    """Stata stores 0.2 as 0.200000003, which a float64 comparison finds too large."""
    d["dose"] = (d.k / 10).astype(dtype)
    sample = sample_of("I(dose <= 0.2) + dose.between(0.2, 0.3) + I((0.1 == dose) * x)", d)
    assert_columns(sample, d.k <= 2, d.k.between(2, 3), (d.k == 1) * d.x)
    np.testing.assert_array_equal(for_new(sample, d), sample.covariates.matrix)
    wide = np.log(d.dose.astype(float)) * (d.k > 1)
    assert (sample_of("I(np.log(dose) * (dose > 0.1))", d).covariates.matrix[:, 0] == wide).all()
    assert sample_of("x", d, subset="dose <= 0.2").nobs == (d.k <= 2).sum()
    arms = sample_of("Y ~ dose | M ~ x", d, control=0.1, treated=0.3)
    assert (arms.arms, arms.contrasts) == (("0.1", "0.2", "0.3", "0.4"), (2,))


@pytest.mark.parametrize("engine", ENGINES)
def test_the_callers_labels_are_cleaned_like_the_column(d, engine):
    labels = {"a": "a ", "b": "cafe\u0301", "c": "c"}
    d["site"] = d.g.map(labels)
    first, order = labels["a"], list(labels.values())  # noqa: F841
    two = pd.Series(order[:2]).unique()  # noqa: F841
    rates = defaultdict(lambda: 9, {labels["a"]: 1, labels["b"]: 5})  # noqa: F841
    lookup = pd.Series([1, 5, 9], index=order)  # noqa: F841
    assert_columns(sample_of("I(site == first)", d, engine=engine), d.g == "a")
    assert_columns(sample_of("site.isin(two)", d, engine=engine), d.g != "c")
    for term in ("site.map(rates)", "site.map(lookup)"):
        assert_columns(sample_of(term, d, engine=engine), d.g.map({"a": 1, "b": 5, "c": 9}))
    for term in ("C(site, levels=order)", "C(site, Treatment(first))"):
        assert_same_span(sample_of(term, d, engine=engine).covariates.matrix, pd.get_dummies(d.g))
    assert sample_of("x", d, subset="site not in @two").nobs == (d.g == "c").sum()


@pytest.mark.parametrize(
    "labels", [("Control", "T", "F"), ("no", "placebo", "active"), tuple(IDS[:3])]
)
def test_arms_are_not_pooled_for_resembling_each_other(d, labels):
    d["Z"] = [labels[row % 3] for row in d.index]
    sample = sample_of("x", d, control=labels[0])
    assert sorted(sample.arms) == sorted(map(str, labels))
    assert np.bincount(sample.treatment.values.astype(int)).tolist() == [100] * 3


def test_masked_and_sparse_covariates_of_the_model_class(d):
    values, arrays = d[["x", "w"]].to_numpy(), (d.Y, d.Z, d.M)
    masked = np.ma.masked_greater(values, 2.5)
    assert_columns(ETE(*arrays, masked)._sample, values[(values <= 2.5).all(axis=1)])
    assert_columns(ETE(*arrays, sparse.csr_array(values))._sample, values)
