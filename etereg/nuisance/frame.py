"""Nuisances as a data frame, and back. The column names are a stored format: never change them."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.design.columns import check_finite, read_column
from etereg.design.sample import Sample
from etereg.design.table import Table, label_positions
from etereg.exceptions import EteError, listing, show
from etereg.nuisance.nuisances import Nuisances
from etereg.nuisance.training import pv_key


def to_frame(repeats: Sequence[Nuisances], sample: Sample) -> pd.DataFrame:
    """One block of columns per repeat, then ``arm``, which lets a reader check the row order."""
    columns: dict[str, Array] = {}
    for repeat, nuisances in enumerate(repeats):
        block = {"pi": nuisances.pi}
        block |= {name: nuisances.h[at] for name, at in _pv_columns(sample)}
        block |= {"mu1": nuisances.mu[1], "mu0": nuisances.mu[0], "fold": nuisances.fold}
        if nuisances.noise is not None:
            block |= {name: nuisances.noise[at] for name, at in _noise_columns(sample)}
        columns |= {name + _suffix(repeat): values for name, values in block.items()}
    columns["arm"] = sample.treatment.values.astype(int)
    return pd.DataFrame(columns, index=sample.rows.index, copy=True)


def from_frame(data: Any, sample: Sample, clip: float) -> tuple[Nuisances, ...]:
    """Read the user's nuisances. ``fold``, ``arm`` and the noise columns may be absent."""
    table = Table(data)
    numbers = [int(m[1]) for name in table.names if (m := re.fullmatch(r"mu1_rep(\d+)", name))]
    needed = [name for name, _ in _pv_columns(sample)] + ["mu1", "mu0"]
    needed = ["pi", *needed] if sample.propensity is None else needed
    absent = [name for name in needed if name not in table]
    if absent:
        raise EteError(
            f"nuisances lacks the columns {listing(absent)}. It needs {listing(needed, 12)}, "
            "as in res.nuisances."
        )
    table.vector(table["mu1"], "nuisances")
    rows = _match_rows(table, sample)
    return tuple(
        _read_repeat(table, rows, _suffix(repeat), sample, clip)
        for repeat in range(max(numbers, default=1))
    )


def _read_repeat(table: Table, rows: Array, suffix: str, sample: Sample, clip: float) -> Nuisances:
    def read(name: str, low: float = -np.inf, high: float = np.inf) -> Array:
        name += suffix
        if name not in table:
            raise EteError(f"nuisances lacks the column {name!r}.")
        column = read_column(table.vector(table[name], name), name).take(rows)
        if not column.is_number:
            raise EteError(f"Column {name!r} of nuisances holds text: {show(column.values[0])}.")
        check_finite(column.values, f"nuisances[{name}]", "Each row used needs a prediction")
        outside = column.values[(column.values < low) | (column.values > high)]
        if len(outside):
            raise EteError(
                f"Column {name!r} of nuisances holds {show(outside[0])}, "
                f"outside [{low:g}, {high:g}]."
            )
        return column.values

    n, pvs = sample.nobs, len(sample.pvs)
    h, noise = np.empty((2, pvs, n)), None
    for name, at in _pv_columns(sample):
        h[at] = read(name)
    if any(name + suffix in table for name, _ in _noise_columns(sample)):
        noise = np.empty((2, pvs, pvs + 1, n))
        for name, (arm, j, k) in _noise_columns(sample):
            noise[arm, j, k] = read(name, 0 if j == k else -np.inf)
            if k < pvs:
                noise[arm, k, j] = noise[arm, j, k]
    fold = np.full(n, -1)  # unknown
    if "fold" + suffix in table:
        fold = pd.factorize(table.vector(table["fold" + suffix], "fold").iloc[rows], sort=True)[0]
    pi = read("pi", 0, 1).clip(clip, 1 - clip) if sample.propensity is None else sample.propensity
    return Nuisances(pi, h, np.array([read("mu0"), read("mu1")]), fold, noise)


def _match_rows(table: Table, sample: Sample) -> Array:
    """The frame's row for each row used: by label or, after a file lost the index, by position."""
    index, rows = table.index, sample.rows
    assert index is not None
    matches = [label_positions(index, rows.index)]
    unlabelled = index.equals(pd.RangeIndex(len(index)))
    if index.equals(rows.index) or (unlabelled and len(index) == sample.nobs):
        matches.append(np.arange(sample.nobs))
    elif index.equals(rows.data_index) or (unlabelled and len(index) == len(rows.used)):
        matches.append(np.flatnonzero(rows.used))
    found = [match for match in matches if match is not None]
    if not found:
        raise EteError(
            f"nuisances ({len(index)} rows) cannot be aligned with the {sample.nobs} rows used. "
            "Give it the data's index, or one row for each row used, in order."
        )
    if "arm" in table:
        arm = read_column(table.vector(table["arm"], "arm"), "arm").values
        found = [match for match in found if np.array_equal(arm[match], sample.treatment.values)]
        if not found:
            raise EteError(
                "The 'arm' column of nuisances does not match the treatment, so its rows belong "
                "to other data or stand in another order. Save and read it with its index."
            )
    if not np.array_equal(found[0], found[-1]):
        raise EteError(
            "nuisances could be matched to the data by index or by position, with different "
            "results. Give it the data's index, in the data's order."
        )
    return found[0]


def _suffix(repeat: int) -> str:
    return f"_rep{repeat + 1}" if repeat else ""


def _pv_columns(sample: Sample) -> Iterator[tuple[str, tuple[int, int]]]:
    for j, pv in enumerate(sample.pvs):
        for arm in (1, 0):
            yield pv_key(arm, pv.name, len(sample.pvs) > 1), (arm, j)


def _noise_columns(sample: Sample) -> Iterator[tuple[str, tuple[int, int, int]]]:
    for arm in (1, 0):
        names = [pv_key(arm, pv.name, len(sample.pvs) > 1) for pv in sample.pvs] + [f"mu{arm}"]
        for j, first in enumerate(names[:-1]):
            for k in range(j, len(names)):
                yield (f"var_{first}" if j == k else f"cov_{first}_{names[k]}"), (arm, j, k)
