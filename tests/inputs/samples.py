"""Samples without a fit, which is all that most tests of the input need."""

import inspect

import numpy as np
import pandas as pd

from etereg.inputs.build_sample import build_sample
from etereg.inputs.data_options import DataOptions
from etereg.inputs.parse_call import ParsedCall
from etereg.inputs.table.read_table import Table

ENGINES = ["formulaic", "patsy"]


def study(n=300, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "Y": rng.normal(size=n),
            "Z": rng.integers(2, size=n),
            "M": rng.integers(2, size=n),
            "x": rng.normal(size=n),
            "w": rng.normal(size=n),
            "u": rng.uniform(0.5, 3, n),
            "age": rng.integers(20, 90, n),
            "k": rng.integers(1, 5, n),
            "a": rng.integers(2, size=n),
            "b": rng.integers(2, size=n),
            "g": rng.choice([*"abc"], n),
            "h": rng.choice(["[0,5)", "it's 5+"], n),
            "flag": rng.random(n) < 0.4,
        }
    )


def sample_of(formula, data, given_score=False, **options):
    """Names that are not columns come from the caller, as in `ete`."""
    frame = inspect.currentframe().f_back
    scope = {**frame.f_globals, **frame.f_locals}
    formula = formula if "~ " in formula else f"Y ~ Z | M ~ {formula}"
    return build_sample(
        ParsedCall(formula, Table(data), scope, DataOptions(**options), None, given_score)
    )


def assert_columns(sample, *columns):
    np.testing.assert_allclose(sample.covariates.matrix, np.column_stack(columns).astype(float))


def assert_same_span(one, other):
    """With an intercept, each matrix's columns are combinations of the other's."""
    one, other = (np.column_stack([np.ones(len(m)), np.asarray(m, float)]) for m in (one, other))
    for basis, target in ((one, other), (other, one)):
        scaled = basis / np.maximum(np.abs(basis).max(axis=0), 1e-300)
        fitted = scaled @ np.linalg.lstsq(scaled, target, rcond=1e-11)[0]
        assert (np.abs(fitted - target) <= 1e-6 * np.abs(target).max(axis=0) + 1e-12).all()


def for_new(sample, data):
    return sample.covariates.transform(data, [])[0]
