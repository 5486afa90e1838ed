"""Whitened coordinates and the generalised inverse, which together make any design fit.

Where the training rows leave coefficients undetermined, the fit takes the shortest slope vector
in whitened coordinates: the solution whose predictions vary least over the whole sample. That
choice does not depend on the scale, origin, order, duplication or coding of the covariates.

A design that is mostly dummies stays sparse, and its whitened rows are never formed.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from etereg._typing import Array
from etereg.thresholds import COLLINEAR_EIGENVALUE
from etereg.warnings_and_threads import thread_pools

Matrix = Any  # whitened rows: an array, or `SparseRows`

_FEWEST_COLUMNS = 64  # for sparse rows to pay
_DENSEST = 0.1  # likewise, as a share of nonzero entries
_NEGLIGIBLE = 1e-10  # an eigenvalue below this share of the total weight is rounding error
_SMALL_PRODUCT = 10**6  # multiplications, up to which OpenBLAS has kernels that copy nothing
_NARROW = 40  # columns; for more, it pays to save multiplications rather than calls
_VERY_NARROW = 12  # the same, where OpenBLAS lacks those kernels
_BLOWN_UP = 1e6  # a solution this long, at unit total weight, shows a nearly singular matrix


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


@cache
def _has_small_kernels() -> bool:
    """OpenBLAS has them for AVX-512. Without them, fewer and larger products are quicker."""
    kernels = {str(library.get("architecture")).lower() for library in thread_pools()}
    return bool(kernels & {"skylakex", "cooperlake", "sapphirerapids"})


def chunks(start: int, stop: int, width: int) -> list[slice]:
    """Slices of rows that stay in the processor's cache, yet keep matrix products efficient."""
    values = 2**16 if _has_small_kernels() else 2**18
    size = min(max(values // max(width, 1), 2048), 8192)
    return [slice(i, min(i + size, stop)) for i in range(start, stop, size)]


def pieces(x: Matrix) -> list[slice]:
    """`chunks` of whitened rows. Sparse ones cost the same however few, so they stay whole."""
    return [slice(0, x.shape[0])] if isinstance(x, SparseRows) else chunks(0, *x.shape)


@dataclass(frozen=True)
class Whitener:
    """The affine map to an intercept and uncorrelated columns of unit variance."""

    mean: Array
    rotation: Array  # (columns, rank)
    compressed: Compressed | None = None  # the matrix it was made for, if that is sparse

    @classmethod
    def of(cls, x: Array) -> "Whitener":
        rows, columns = x.shape
        mean = x.mean(axis=0)
        compressed, covariance = Compressed.of(x, mean), np.zeros((columns, columns))
        if compressed is None:
            for part in chunks(0, rows, columns):
                covariance += gram(x[part] - mean, None)
        else:
            products = (compressed.rows.T @ compressed.rows).toarray()
            covariance = products[1:, 1:] - np.outer(products[0, 1:], products[0, 1:]) / rows
        spread = np.sqrt(np.maximum(np.diag(covariance), 0) / rows)
        spread[spread <= 1e-14 * np.abs(mean)] = np.inf  # a constant column gets no weight
        values, vectors = np.linalg.eigh(covariance / rows / np.outer(spread, spread))
        keep = values > COLLINEAR_EIGENVALUE * max(values.max(initial=0), 1)
        # Whitening a Gram matrix after the fact magnifies rounding error by the condition number.
        stable = values[keep].min(initial=1) > 1e-4
        rotation = vectors[:, keep] / np.sqrt(values[keep]) / spread[:, None]
        return cls(mean, rotation, compressed if stable else None)

    @property
    def width(self) -> int:
        return self.rotation.shape[1] + 1

    def apply(self, x: Array, positions: Array | None = None, by_rows: bool = False) -> Array:
        """The whitened matrix, with row ``i`` stored at ``positions[i]``.

        It is stored by columns, which makes dense products up to twice as fast. A product with a
        sparse matrix needs it ``by_rows``.
        """
        out = np.empty((self.width, len(x)), order="F" if by_rows else "C")
        out[0] = 1.0
        for part in chunks(0, *x.shape):
            block = self.rotation.T @ (x[part] - self.mean).T
            places = part if positions is None else positions[part]
            if by_rows:
                out[1:, places] = block
            else:  # one at a time, which keeps the scattered writes in the cache
                for row, values in zip(out[1:], block, strict=True):
                    row[places] = values
        return out.T

    def arrange(self, x: Array, order: Array, by_rows: bool = False) -> Matrix:
        """The whitened rows of the matrix that this was made for, in the given order."""
        if self.compressed is None:
            positions = np.empty_like(order)
            positions[order] = np.arange(len(order))
            return self.apply(x, positions, by_rows)
        basis = np.pad(self.rotation, (1, 0))
        basis[0] = np.append(1.0, (self.compressed.offset - self.mean) @ self.rotation)
        return SparseRows(self.compressed.rows[order], basis)

    def models(self, coefs: Array, logistic: bool) -> "LinearModels":
        """Whitened coefficients, one row per model, as models of the original columns."""
        slopes = coefs[:, 1:] @ self.rotation.T
        return LinearModels(coefs[:, 0] - slopes @ self.mean, slopes, logistic)


@dataclass(frozen=True)
class LinearModels:
    """Several GLMs that predict together."""

    intercepts: Array
    slopes: Array
    logistic: bool

    def __call__(self, x: Array) -> Array:
        """Predictions, one row per model."""
        index = self.slopes @ x.T
        index += self.intercepts[:, None]
        return expit_inplace(index) if self.logistic else index


def expit_inplace(index: Array) -> Array:
    """The logistic function. numpy's vectorised exp is faster than scipy's expit."""
    with np.errstate(over="ignore"):
        np.exp(np.negative(index, out=index), out=index)
    index += 1.0
    return np.reciprocal(index, out=index)


def gram(x: Matrix, weights: Array | None) -> Array:
    if isinstance(x, SparseRows):
        return x.gram(weights)
    rows, width = x.shape
    if weights is None or width > (_NARROW if _has_small_kernels() else _VERY_NARROW):
        scaled = x if weights is None else x * np.sqrt(weights)[:, None]
        return scaled.T @ scaled
    scaled, size = x.T * weights, _SMALL_PRODUCT // width**2
    total = scaled[:, :size] @ x[:size]
    for start in range(size, rows, size):
        total += scaled[:, start : start + size] @ x[start : start + size]
    return total


def invert(grams: Array) -> Array:
    """Invert a stack of Gram matrices; singular ones leave the intercept free, the slopes short."""
    total = np.maximum(grams[:, 0, 0], 1e-300)
    try:
        inverses = np.linalg.inv(grams)
        sound = np.abs(inverses).max(axis=(1, 2)) * total < 1e8
    except np.linalg.LinAlgError:
        inverses, sound = np.empty_like(grams), np.zeros(len(grams), dtype=bool)
    if not sound.all():
        rest, total = grams[~sound], total[~sound]
        mean = rest[:, 0, 1:] / total[:, None]
        values, vectors = np.linalg.eigh(rest[:, 1:, 1:] - rest[:, 1:, :1] * mean[:, None, :])
        floor = _NEGLIGIBLE * np.maximum(total, values.max(axis=1, initial=0))[:, None]
        roots = np.sqrt(np.where(values > floor, values, np.inf))
        slopes = vectors / roots[:, None, :]
        factor = np.concatenate([-mean[:, None, :] @ slopes, slopes], axis=1)
        general = factor @ factor.transpose(0, 2, 1)
        general[:, 0, 0] += 1 / total
        inverses[~sound] = general
    return inverses


def solve(grams: Array, vectors: Array) -> Array:
    """``times(invert(grams), vectors)``, in a third of the time if the matrices are wide."""
    if grams.shape[1] > _NARROW:
        # A nearly singular matrix blows up any vector that has no pattern.
        probes = np.broadcast_to(np.cos(np.arange(grams.shape[1])), vectors.shape)
        with suppress(np.linalg.LinAlgError):
            solutions, probed = np.linalg.solve(grams, np.stack([vectors, probes], axis=-1)).T
            if (np.abs(probed).max(axis=0) * grams[:, 0, 0] < _BLOWN_UP).all():
                return solutions.T.copy()
    return times(invert(grams), vectors)


def times(matrices: Array, vectors: Array) -> Array:
    """Each matrix of a stack times its own vector."""
    return (matrices @ vectors[..., None])[..., 0]
