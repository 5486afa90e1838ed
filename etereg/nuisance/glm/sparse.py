"""Whitened rows that are never formed, for designs that are mostly dummies."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from etereg._typing import Array

_FEWEST_COLUMNS = 64
_DENSEST = 0.1


@dataclass(frozen=True)
class Compressed:
    """An intercept and the columns of a matrix. Dense columns are centred, by ``offset``."""

    rows: Any
    offset: Array

    @classmethod
    def of(cls, x: Array, mean: Array) -> "Compressed | None":
        """None if the matrix is too narrow or too dense to gain from it."""
        n, columns = x.shape
        if columns < _FEWEST_COLUMNS or np.mean(x[:: max(1, n // 500)] != 0) > _DENSEST:
            return None
        offset, places, values = np.zeros(columns), [np.arange(n)], [np.ones(n)]
        for j, column in enumerate(x.T):
            found = np.flatnonzero(column != 0)
            if 2 * len(found) > n:
                found, offset[j] = places[0], mean[j]
            places.append(found)
            values.append(column[found] - offset[j])
        starts = np.cumsum([0, *map(len, places)])
        parts = (np.concatenate(values), np.concatenate(places), starts)
        return cls(sparse.csc_matrix(parts, (n, columns + 1)).tocsr(), offset)


@dataclass(frozen=True)
class SparseRows:
    """Stands in for the array ``rows @ basis``, in the few operations that the GLM needs."""

    rows: Any
    basis: Array
    transposed: bool = False

    __array_ufunc__ = None  # so that numpy defers ``array @ self`` to us

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape[0], self.basis.shape[1]

    @property
    def T(self) -> "SparseRows":
        return SparseRows(self.rows, self.basis, not self.transposed)

    def __getitem__(self, rows: slice) -> "SparseRows":
        return SparseRows(self.rows[rows], self.basis)

    def __rmatmul__(self, left: Array) -> Array:
        if self.transposed:
            return np.ascontiguousarray((self.rows @ (self.basis @ left.T)).T)
        return (self.rows.T @ left.T).T @ self.basis

    def copy(self) -> "SparseRows":
        return self

    def gram(self, weights: Array | None) -> Array:
        scaled = self.rows if weights is None else sparse.diags(weights) @ self.rows
        return self.basis.T @ ((self.rows.T @ scaled) @ self.basis)
