"""Nuisances as a data frame, and back. The column names are a stored format: never change them."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.exceptions import EteError, listing, show
from etereg.inputs.sample import Sample
from etereg.inputs.table.column_types import check_finite, read_column
from etereg.inputs.table.read_table import Table, label_positions
from etereg.nuisance.predictions import Nuisances
from etereg.nuisance.training_data import pv_key


def to_frame(
    repeats: Sequence[Nuisances], sample: Sample, completed: Mapping[str, Array] | None = None
) -> pd.DataFrame:
    """One block of columns per repeat, then any completed values, then ``arm``.

    ``arm`` lets a reader check the order of the rows.
    """
    columns: dict[str, Array] = {}
    for repeat, nuisances in enumerate(repeats):
        block = {"pi": nuisances.pi}
        if nuisances.pi_control is not None:
            block["pi0"] = nuisances.pi_control
        block |= {name: nuisances.h[at] for name, at in _pv_columns(sample)}
        block |= {"mu1": nuisances.mu[1], "mu0": nuisances.mu[0], "fold": nuisances.fold}
        if nuisances.noise is not None:
            block |= {name: nuisances.noise[at] for name, at in _noise_columns(sample)}
        columns |= {name + _suffix(repeat): values for name, values in block.items()}
    columns |= completed or {}
    columns["arm"] = sample.treatment.values.astype(int)
    return pd.DataFrame(columns, index=sample.rows.index, copy=True)


def column_prefix(label: str) -> str:
    """With several arms or outcomes, their frames stand side by side under these prefixes."""
    return f"{label}:"


class StoredColumns:
    """One contrast's columns in the user's frame, aligned with the rows used."""

    def __init__(self, data: Any, sample: Sample, prefix: str = "") -> None:
        self._table, self._prefix = Table(data), prefix
        needed = [name for name, _ in _pv_columns(sample)] + ["mu1", "mu0"]
        if sample.design.propensity is None:
            needed = ["pi", *needed] if len(sample.arms) == 2 else ["pi", "pi0", *needed]
        absent = [prefix + name for name in needed if name not in self]
        if absent:
            raise EteError(
                f"nuisances lacks the columns {listing(absent)}. It needs "
                f"{listing([prefix + name for name in needed], 12)}, as in res.nuisances."
            )
        self._whole("mu1")  # the first column read sets the table's index
        arm = read_column(self._whole("arm"), "arm").values if "arm" in self else None
        self._rows = _match_rows(self._table.index, arm, sample)

    def __contains__(self, name: str) -> bool:
        return self._prefix + name in self._table

    @property
    def repeats(self) -> int:
        pattern = re.compile(re.escape(self._prefix) + r"mu1_rep(\d+)")
        return max((int(m[1]) for m in map(pattern.fullmatch, self._table.names) if m), default=1)

    def labels(self, name: str) -> Array:
        return pd.factorize(self._whole(name).iloc[self._rows], sort=True)[0]

    def numbers(self, name: str, low: float = -np.inf, high: float = np.inf) -> Array:
        """A column of finite numbers within the limits."""
        shown = self._prefix + name
        if name not in self:
            raise EteError(f"nuisances lacks the column {shown!r}.")
        column = read_column(self._whole(name), shown).take(self._rows)
        if not column.is_number:
            raise EteError(f"Column {shown!r} of nuisances holds text: {show(column.values[0])}.")
        check_finite(column.values, f"nuisances[{shown}]", "Each row used needs a prediction")
        outside = column.values[(column.values < low) | (column.values > high)]
        if len(outside):
            raise EteError(
                f"Column {shown!r} of nuisances holds {show(outside[0])}, "
                f"outside [{low:g}, {high:g}]."
            )
        return column.values

    def _whole(self, name: str) -> pd.Series:
        return self._table.vector(self._table[self._prefix + name], "nuisances")


def from_frame(stored: StoredColumns, sample: Sample, clip: float) -> tuple[Nuisances, ...]:
    """Read the user's nuisances. ``fold``, ``arm`` and the noise columns may be absent."""
    return tuple(_read_repeat(stored, _suffix(r), sample, clip) for r in range(stored.repeats))


def _read_repeat(stored: StoredColumns, suffix: str, sample: Sample, clip: float) -> Nuisances:
    def read(name: str, low: float = -np.inf, high: float = np.inf) -> Array:
        return stored.numbers(name + suffix, low, high)

    def chance(name: str, arm: int) -> Array:
        known = sample.design.chances
        return sample.design.bounded(read(name, 0, 1), arm, clip) if known is None else known[arm]

    n, pvs = sample.nobs, len(sample.pvs)
    h, noise = np.empty((2, pvs, n)), None
    if sample.given_columns:
        h[:] = [pv.values for pv in sample.pvs]
    for name, at in _pv_columns(sample):
        h[at] = read(name)
    if any(name + suffix in stored for name, _ in _noise_columns(sample)):
        noise = np.empty((2, pvs, pvs + 1, n))
        for name, (arm, j, k) in _noise_columns(sample):
            noise[arm, j, k] = read(name, 0 if j == k else -np.inf)
            if k < pvs:
                noise[arm, k, j] = noise[arm, j, k]
    fold = stored.labels("fold" + suffix) if "fold" + suffix in stored else np.full(n, -1)
    mu = np.array([read("mu0"), read("mu1")])
    pi_control = chance("pi0", 0) if len(sample.arms) > 2 else None
    return Nuisances(chance("pi", 1), h, mu, fold, noise, pi_control)


def _match_rows(index: pd.Index | None, arm: Array | None, sample: Sample) -> Array:
    """The frame's row for each row used: by label or, after a file lost the index, by position."""
    rows = sample.rows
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
    if arm is not None:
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
    if sample.given_columns:  # the scores are in the data
        return
    for j, pv in enumerate(sample.pvs):
        for arm in (1, 0):
            yield pv_key(arm, pv.name, len(sample.pvs) > 1), (arm, j)


def _noise_columns(sample: Sample) -> Iterator[tuple[str, tuple[int, int, int]]]:
    if sample.given_columns:
        return
    for arm in (1, 0):
        names = [pv_key(arm, pv.name, len(sample.pvs) > 1) for pv in sample.pvs] + [f"mu{arm}"]
        for j, first in enumerate(names[:-1]):
            for k in range(j, len(names)):
                yield (f"var_{first}" if j == k else f"cov_{first}_{names[k]}"), (arm, j, k)
