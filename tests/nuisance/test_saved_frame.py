"""``res.nuisances`` and ``nuisances=``: the durable way to keep a fit."""

from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

from etereg import EteError, ete
from tests import manual
from tests.helpers import FORMULA, assert_same

ROUND_TRIPS = {
    "csv": lambda f, p: f.to_csv(p) or pd.read_csv(p),
    "csv without index": lambda f, p: f.to_csv(p, index=False) or pd.read_csv(p),
    "csv with index": lambda f, p: f.to_csv(p) or pd.read_csv(p, index_col=0),
    "parquet": lambda f, p: f.to_parquet(p) or pd.read_parquet(p),
    "polars": lambda f, p: f.to_parquet(p) or pl.read_parquet(p),
    "sorted": lambda f, p: f.sort_index(),
}


@pytest.mark.parametrize("trip", ROUND_TRIPS)
@pytest.mark.parametrize("missing", [0, 7])
def test_a_round_trip_gives_the_same_estimates(df, tmp_path, trip, missing):
    df = df.sample(frac=1, random_state=0)
    df["N"] = df["X2"] + np.random.default_rng(0).normal(size=len(df))
    df.iloc[:missing, 0] = np.nan
    formula = "Y ~ Z | M + N ~ X1 + X2 + X3"
    res = ete(formula, df, repeats=2)
    stored = ROUND_TRIPS[trip](res.nuisances, tmp_path / "nuisances")
    assert_same(ete(formula, df, nuisances=stored), res, rtol=1e-8)


def test_the_columns(res):
    noise = ["var_h1", "cov_h1_mu1", "var_h0", "cov_h0_mu0"]
    assert list(res.nuisances) == ["pi", "h1", "h0", "mu1", "mu0", "fold", *noise, "arm"]


def test_a_file_in_the_first_stored_format_still_opens():
    """The file holds the data beside its nuisances, and must never be regenerated."""
    stored = pd.read_csv(Path(__file__).with_name("nuisances_format_1.csv"))
    res = ete("Y ~ Z | M ~ X1", stored, nuisances=stored)
    repeats = [
        {
            name.removesuffix(suffix): stored[name].to_numpy()
            for name in stored
            if name.endswith(suffix)
        }
        for suffix in ("", "_rep2")
    ]
    params, cov = manual.estimate(stored, repeats, "s1", "linear", "eif-bc")
    np.testing.assert_allclose(res.params, params, rtol=1e-5)
    np.testing.assert_allclose(res.cov_params(), cov, rtol=1e-4)


def test_without_noise_columns_the_summary_says_so(df, res):
    found = ete(FORMULA, df, nuisances=res.nuisances.iloc[:, :5])
    assert "no correction was made" in found.summary().as_text()
    np.testing.assert_allclose(found.params, ete(FORMULA, df, estimator="eif").params)
    with pytest.raises(EteError, match=r"nuisances=.*curve\(at="):
        found.predict(df)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.drop(columns="h0"), "lacks the columns 'h0'"),
        (lambda f: f.drop(columns="var_h0"), "lacks the column 'var_h0'"),
        (lambda f: f.iloc[1:], "cannot be aligned"),
        (lambda f: f.iloc[::-1].reset_index(drop=True), "another order"),
        (lambda f: f.assign(mu1=f.mu1.shift()), "not finite"),
        (lambda f: f.assign(pi=100 * f.pi), r"outside \[0, 1\]"),
        (lambda f: f.assign(var_h1=-f.var_h1), "outside"),
    ],
)
def test_unusable_nuisances_are_refused(df, res, change, message):
    with pytest.raises(EteError, match=message):
        ete(FORMULA, df, nuisances=change(res.nuisances))


def test_an_ambiguous_row_order_is_refused(df, res):
    with pytest.raises(EteError, match=r"nuisances.*index.*position"):
        ete(FORMULA, df.iloc[::-1], nuisances=res.nuisances.drop(columns="arm"))
