"""The covariance of weighted means of influence values, under the design."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from etereg._typing import Array
from etereg.design.blocks import Cells
from etereg.design.survey_strata import Strata
from etereg.thresholds import SMALL_CELL


def independent_parts(
    influence: Array,
    weights: Array,
    clusters: Array | None,
    cells: Cells | None,
    strata: Strata | None,
) -> Array:
    """Columns whose products sum to the covariance, for influence values of shape (k, n)."""
    rows = len(weights)
    if cells is None:
        parts = by_unit(influence, weights, clusters)
    elif clusters is None or cells.are_clusters:
        parts = _stratified(by_unit(influence, weights, clusters), cells)
    else:
        parts = _clustered_across_blocks(influence * weights, clusters, cells)
    if strata is not None:
        return strata.centred(parts) / rows
    is_stretched = clusters is None or (cells is not None and cells.are_clusters)
    factor = 1.0 if is_stretched else parts.shape[1] / (parts.shape[1] - 1)
    parts *= np.sqrt(factor) / rows
    return parts


def sparse_covariance(
    totals: Any, clusters: Array | None, cells: Cells | None, strata: Strata | None
) -> Any:
    """The products of the `independent_parts`, which would themselves be too large to hold.

    What blocks take off the variance is left in if they cross clusters, and so is what strata
    take off beside blocks.
    """
    if clusters is not None:
        totals = _summing(clusters) @ totals
    if cells is not None and (clusters is None or cells.are_clusters):
        size, block_size, stretch = _sizes(cells)
        is_whole, count = cells.is_whole[cells.block], len(cells.sizes)
        stretch = stretch * ~is_whole
        of_block = np.where(is_whole, count / max(count - 1, 1), 1 / block_size)
        within = _products(totals, stretch**2) - _products(totals, stretch**2 / size, cells.cell)
        return within + _products(totals, of_block, cells.block)
    if strata is not None:
        size = strata.sizes[strata.of_unit]
        stretch = size / np.maximum(size - 1, 1)
        return _products(totals, stretch) - _products(
            totals, (size > 1) * stretch / size, strata.of_unit
        )
    count = totals.shape[0]
    return totals.T @ totals * (1.0 if clusters is None else count / (count - 1))


def _products(totals: Any, factors: Array, groups: Array | None = None) -> Any:
    """The sum of each group's outer product, times a factor that its units share."""
    scaled = totals * np.sqrt(factors)[:, None]
    sums = scaled if groups is None else _summing(groups) @ scaled
    return sums.T @ sums


def _summing(codes: Array) -> Any:
    return csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))


def by_unit(influence: Array, weights: Array, clusters: Array | None) -> Array:
    """The weighted values, summed by cluster if there are clusters."""
    parts = influence * weights
    return parts if clusters is None else _sums(parts, clusters)


def post_stratified(influence: Array, weights: Array, cells: Cells) -> Array:
    """The influence when weighted shares fix each cell's part of its block's total weight."""

    def weighted_means(codes: Array) -> Array:
        return (_sums(influence * weights, codes) / np.bincount(codes, weights))[:, codes]

    cell, block = cells.of_rows(cells.cell), cells.of_rows(cells.block)
    return influence - weighted_means(cell) + weighted_means(block)


def crossing_blocks(cells: Cells) -> Array:
    """Which blocks are small, and mix the errors of several clusters."""
    return (cells.clusters_met > 1) & (cells.sizes.min(axis=1) < SMALL_CELL)


def _stratified(totals: Array, cells: Cells) -> Array:
    """Remove the variation that fixing each block's arm sizes has removed from the estimate.

    A unit keeps its distance from its cell's mean, and its block's mean (Bugni, Canay and
    Shaikh, 2018). The stretch makes up for the means being estimated. A whole block counts
    once, by its total, which its first unit carries.
    """
    size, block_size, stretch = _sizes(cells)
    block_totals = _sums(totals, cells.block).take(cells.block, axis=1)
    distance = totals - _sums(totals, cells.cell).take(cells.cell, axis=1) / size
    parts = stretch * distance + block_totals / block_size
    if cells.is_whole.any():
        is_whole, count = cells.is_whole[cells.block], len(cells.sizes)
        factor = np.sqrt(count / max(count - 1, 1))
        parts[:, is_whole] = (factor * block_totals * cells.is_first)[:, is_whole]
    return parts


def _clustered_across_blocks(totals: Array, clusters: Array, cells: Cells) -> Array:
    """One part for each cluster, where treatment varies within the clusters.

    A small block may meet several clusters, and then mixes their errors. So each cluster takes
    the block's part at the size that restores its own error: all of a pair's total, for example.
    That counts the block's independent error too often, and the excess is taken off again. For
    pairs this is the dyadic covariance of Aronow, Samii and Assenova (2015), except that two pairs
    which share both their clusters count twice.
    """
    parts = _stratified(totals, cells)
    crosses = crossing_blocks(cells)
    if not crosses.any():
        return _sums(parts, clusters)
    size, block_size, stretch = _sizes(cells)
    own_share = stretch * (1 - 1 / size) + 1 / block_size  # of a row's error, in its own part
    is_whole, crosses = cells.is_whole[cells.block], crosses[cells.block]
    times = np.where(is_whole, cells.clusters_met[cells.block], own_share**-2.0)
    times[~crosses] = 1.0
    excess = parts * np.sqrt(times - 1)
    spread = _sums(parts, cells.block)[:, cells.block] / np.bincount(cells.pieces)[cells.pieces]
    parts = np.where(is_whole & crosses, spread, parts * np.sqrt(times))
    return _less(_sums(parts, clusters), excess, 1 / times.mean())


def _less(parts: Array, excess: Array, least: float) -> Array:
    """Parts with the covariance of ``parts`` minus that of ``excess``.

    In no direction is less than the share ``least`` kept, which is what independent blocks give.
    """
    sizes = np.linalg.norm(parts, axis=1, keepdims=True)
    sizes[sizes == 0] = 1.0
    left, values, right = np.linalg.svd(parts / sizes, full_matrices=False)
    used = values > 1e-8 * values.max(initial=0)
    left, values, right = left[:, used], values[used], right[used]
    whitened = (left / values).T @ (excess / sizes)
    removed, directions = np.linalg.eigh(whitened @ whitened.T)
    kept = np.sqrt(np.clip(1 - removed, least, 1))
    return sizes * (left * values) @ (directions * kept) @ directions.T @ right


def _sizes(cells: Cells) -> tuple[Array, Array, Array]:
    """For each unit: the size of its cell and of its block, and the stretch of its distance."""
    size = cells.sizes
    block_size = np.broadcast_to(size.sum(axis=1, keepdims=True), size.shape)
    stretch = np.sqrt(size * (1 - 1 / block_size) / np.maximum(size - 1, 1))
    return size.take(cells.cell), block_size.take(cells.cell), stretch.take(cells.cell)


def _sums(values: Array, codes: Array) -> Array:
    return np.array([np.bincount(codes, row) for row in values]).reshape(len(values), -1)
