"""Find the factors in a covariate matrix, however they were coded, and merge some of their levels.

The matrix is read rather than the formula, so that the user's own dummies count too.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.design.covariates.matrix import Covariates
from etereg.exceptions import show

_GLIMPSE = 64  # rows that rule out most columns at no cost


@dataclass(frozen=True)
class Levels:
    """Columns that give each of their few patterns a coefficient of its own."""

    name: str
    columns: list[int]
    codes: Array  # each row's level
    examples: Array  # a row of each level

    @property
    def count(self) -> int:
        return len(self.examples)

    def label(self, level: int, covariates: Covariates, shown_name: str | None = None) -> str:
        """The level, in the terms of the user's own column where there is one."""
        row, name = self.examples[level], shown_name or self.name
        for factor in covariates.factors:
            if factor.name == self.name:
                return f"{name} = {show(factor.levels[factor.codes[row]])}"
        pattern = covariates.matrix[row, self.columns]
        for variable in covariates.variables.values():
            if variable.name == self.name and not variable.is_matrix:
                value = variable.values[row]
                return f"{name} = {'(missing)' if pd.isna(value) else show(value)}"
        if len(pattern) == 1:
            return f"{name} = {show(pattern[0])}"
        if np.count_nonzero(pattern) == 1:
            return covariates.names[self.columns[pattern.nonzero()[0][0]]]
        if not pattern.any() and len(self.columns) <= 3:
            names = [covariates.names[j] for j in self.columns]
            return f"the rows without {' or '.join(names)}"
        return f"the reference level of {name}"


@dataclass(frozen=True, eq=False)
class Merge:
    """Rows whose ``columns`` hold one of the patterns in ``keys`` get ``pattern`` instead."""

    columns: list[int]
    keys: Array
    pattern: Array

    @classmethod
    def of(cls, x: Array, levels: Levels, merged: Array, into: int) -> "Merge":
        keys = _keys(x[levels.examples[merged]], levels.columns)
        return cls(levels.columns, keys, x[levels.examples[into], levels.columns])


@dataclass(frozen=True)
class Pooling:
    """What is done to a covariate matrix, of the fitted rows or of new ones, before a learner."""

    merges: tuple[Merge, ...] = ()
    zeroed: tuple[int, ...] = ()  # slopes that too few rows inform

    def __call__(self, x: Array) -> Array:
        """A pooled copy, or ``x`` itself if there is nothing to pool."""
        if not (self.merges or self.zeroed):
            return x
        pooled = x.copy(order="K")
        for merge in self.merges:
            rows = np.flatnonzero(np.isin(_keys(x, merge.columns), merge.keys))
            pooled[rows[:, None], merge.columns] = merge.pattern
        pooled[:, list(self.zeroed)] = 0.0
        return pooled


def find_levels(covariates: Covariates) -> list[Levels]:
    """The factors among the terms, then among the columns that are left."""
    x = covariates.matrix
    terms: dict[frozenset[str], list[int]] = {}
    found, loose, origins = [], [], covariates.origins
    if covariates.is_absorbing:
        *origins, names_of_last = origins
        found.append(_coded(":".join(sorted(names_of_last)), [len(origins)], x[:, -1]))
    for j, origin in enumerate(origins):
        terms.setdefault(frozenset(origin), []).append(j)
    for names, columns in terms.items():
        levels = _levels(x, ":".join(sorted(names)), columns) if len(columns) > 1 else None
        if levels is None:
            loose += columns
        else:
            found.append(levels)
    for columns in _dummy_sets(x, sorted(loose)):
        first, last = covariates.names[columns[0]], covariates.names[columns[-1]]
        if len(columns) == 1:
            found.append(_two_levels(first, columns, x[:, columns[0]]))
        else:
            found.append(_coded(f"{first} to {last}", columns, _keys(x, columns)))
    return found


def sparse_slopes(covariates: Covariates, factors: list[Levels]) -> list[int]:
    """Other columns that may be mostly zero, such as a level's own slope in ``x:C(site)``."""
    taken = {j for levels in factors for j in levels.columns}
    has_zeros = (covariates.matrix[:_GLIMPSE] == 0).any(axis=0)
    return [j for j in np.flatnonzero(has_zeros).tolist() if j not in taken]


def _levels(x: Array, name: str, columns: list[int]) -> Levels | None:
    """None if the columns take more patterns than they have coefficients, as a spline's do."""
    most = len(columns) + 1
    if len(pd.unique(_keys(x[: _GLIMPSE + most], columns))) > most:
        return None
    levels = _coded(name, columns, _keys(x, columns))
    return levels if levels.count <= most else None


def _coded(name: str, columns: list[int], keys: Array) -> Levels:
    codes, patterns = pd.factorize(keys)
    examples = np.empty(len(patterns), dtype=np.intp)
    examples[codes] = np.arange(len(codes))
    return Levels(name, columns, codes, examples)


def _two_levels(name: str, columns: list[int], values: Array) -> Levels:
    """As `_coded`, but many times faster, which counts in a table of many indicators."""
    differs = values != values[0]
    examples = np.unique([0, differs.argmax()])
    return Levels(name, columns, differs.astype(np.intp), examples)


def _dummy_sets(x: Array, columns: list[int]) -> list[list[int]]:
    """The two-valued columns. Neighbouring 0/1 columns that exclude each other stay together."""
    head = x[:_GLIMPSE, columns]
    plausible = ((head == head.min(axis=0)) | (head == head.max(axis=0))).all(axis=0)
    sets: list[list[int]] = []
    occupied = None  # the rows in which a dummy of the last set is 1
    for j in np.array(columns, dtype=int)[plausible].tolist():
        low, high = x[:, j].min(), x[:, j].max()
        is_high = x[:, j] == high
        if not (is_high | (x[:, j] == low)).all():
            continue
        is_dummy = (low, high) == (0, 1)
        follows = is_dummy and bool(sets) and sets[-1][-1] == j - 1
        if follows and occupied is not None and not (occupied & is_high).any():
            sets[-1].append(j)
            occupied |= is_high
        else:
            sets.append([j])
            occupied = is_high if is_dummy else None
    return sets


def _keys(x: Array, columns: list[int]) -> Array:
    """One number for each row's pattern. Not a matrix product, whose rounding differs by row."""
    keys = np.zeros(len(x))
    for j in columns:
        keys += x[:, j] * np.log(j + np.pi)  # no small combination of these is zero
    return keys
