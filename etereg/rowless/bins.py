"""All that groups and targeting need of the rows, summed within narrow bins of one score.

Each bin keeps the weighted sums of ``(1, Gamma_0, Gamma_1)``, for the arms' AIPW values, and the
covariance of all those sums. Both add up over shards. A bin then becomes three stand-ins around its
mean. Any real row is a weighted average of the three, so a weighted mean that is linear in
``Gamma`` within bins has the same value over the stand-ins as over the rows. Its error follows from
the covariance of their weights. The construction is etereg's own.

In a population with an estimated propensity, a row's plug-in term has the weight ``1 + e``, and
``Gamma`` is centred for the mean ``m`` over everyone. A group's mean is ``sum(Gamma + e m) /
sum(1 + e)``. So groups and curves take a fourth stand-in, with the value ``m`` and the weight
``sum(e)``.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import bsr_array, csr_array

from etereg._typing import Array
from etereg.design.design import Design
from etereg.estimation.expansion import Expansion
from etereg.estimation.inference import square_root
from etereg.estimation.leverage import within_groups
from etereg.exceptions import EteError
from etereg.fit.fit import Fit
from etereg.fit.groups import (
    DEFAULT_GROUPS,
    Partition,
    dependence_multiple,
    partition,
    quantile_cuts,
    untangled_score,
)
from etereg.thresholds import BIN_COUNTS, CURVE_RANGE, RANGE_WORK, ROWS_PER_BIN

_OFFSETS = np.array([[1.0, 0.0, -1.0], [0.0, 1.0, -1.0]])  # of the stand-ins, in each arm's Gamma
_SHARES = np.array([[1, 2, -1], [1, -1, 2], [1, -1, -1]]) / 3  # of a row, from (1, its offsets)
_QUOTED = (*CURVE_RANGE, 0.05, 0.1, 0.5, 0.9, 0.95)  # the quantiles that outputs show


@dataclass(frozen=True, kw_only=True)
class StandInDesign(Design):
    root: Array

    def independent_parts(self, influence: Array) -> Array:
        return influence @ self.root


@dataclass(frozen=True)
class Ranges:
    """For a group from one of these edges to another, what the bins' covariance cannot give.

    The allowance for a large cluster depends on its share of the group, and so on the cuts.
    """

    edges: Array  # their positions among those of the bins
    corrections: Array  # (edges, edges, 2, 2): times the errors of the group's two means
    clusters: Array | None  # (edges, edges, 2): in each arm

    def nearest(self, bounds: Array) -> tuple[Array, Array]:
        places = np.abs(np.subtract.outer(bounds, self.edges)).argmin(axis=1)
        starts = places[:-1].clip(max=len(self.edges) - 2)
        return starts, np.maximum(places[1:], starts + 1)


@dataclass(frozen=True)
class Bins:
    """Three stand-ins for each bin of one score."""

    edges: Array  # with the lowest score and the highest, both rounded
    scores: Array
    weights: Array  # with mean one
    values: Array  # (2, stand-ins): each arm's AIPW value
    head_counts: Array  # a bin's controls are in its first stand-in, and the treated in its second
    root: Array  # of the covariance of their shares of the weight, and then of any fourth ones'
    quantiles: tuple[Array, Array]  # shares, and the scores at them
    fourth: tuple[Array, Array] | None = None  # their weights, and each arm's value
    ranges: Ranges | None = None
    draws: Array | None = None  # see `_bootstrap_sums`
    mass: Array | float = 1.0  # of each stand-in; see `Fit.ranking_mass`

    @property
    def design(self) -> Design:
        count = len(self.scores)
        return StandInDesign(np.arange(count) % 3, self.weights, root=self.root[:count])

    @property
    def shares(self) -> Array:
        """Of the weight, below each edge."""
        return _shares_below((self.weights * self.mass)[::3])

    def stand_ins(self) -> tuple[Array, Array, Array, Array]:
        """The scores, weights, values and root, with any fourth stand-ins."""
        if self.fourth is None:
            return self.scores, self.weights, self.values, self.root
        weights, means = self.fourth
        scores = np.append(self.scores, self.scores[::3])
        values = np.hstack([self.values, np.repeat(means[:, None], len(weights), axis=1)])
        return scores, np.append(self.weights, weights) * 4 / 3, values, self.root

    def group_means(self, cuts: Array, are_quantiles: bool) -> tuple[Array, Array]:
        """The treated and the control mean of each group in turn, and their covariance."""
        bounds = self._bounds(cuts)
        if self.draws is not None:
            sums = np.add.reduceat(self.draws[int(are_quantiles)], bounds[:-1], axis=2)
            sums = sums[sums[:, 0].all(axis=1)]  # a draw can leave a group empty
            means = (sums[:, :0:-1] / sums[:, :1]).swapaxes(1, 2).reshape(len(sums), -1)
            return means[0], np.cov(means[1:].T)
        means, parts = self.means_between(self.edges[bounds[:-1]], self.edges[bounds[1:]])
        if self.ranges is not None:
            parts = self.ranges.corrections[self.ranges.nearest(bounds)] @ parts
        parts = parts.reshape(means.size, -1)
        return means.ravel(), parts @ parts.T

    def group_clusters(self, cuts: Array) -> Array | None:
        """Each group's clusters among the controls and the treated, if they were counted."""
        if self.ranges is None or self.ranges.clusters is None:
            return None
        return self.ranges.clusters[self.ranges.nearest(self._bounds(cuts))]

    def means_between(self, lows: Array, highs: Array) -> tuple[Array, Array]:
        """For each interval, the treated and the control mean, and the roots of their errors."""
        scores, weights, values, root = self.stand_ins()
        highs = np.where(highs < self.edges[-1], highs, np.inf)
        lows = np.where(lows > self.edges[0], lows, -np.inf)
        inside = (lows[:, None] <= scores) & (scores < highs[:, None])
        kernels = inside / (inside @ weights / len(weights))[:, None]
        means = kernels * weights @ values[::-1].T / len(weights)
        return means, kernels[:, None] * (values[::-1] - means[:, :, None]) @ root

    def _bounds(self, cuts: Array) -> Array:
        return np.array([0, *np.searchsorted(self.edges, cuts), len(self.edges) - 1])


@dataclass(frozen=True)
class BinGrid:
    """What all shards must share."""

    cuts: Array
    shares: Array  # the quantiles that they aim at
    levels: Array  # each arm's mean, which is taken off Gamma to keep an offset out of the sums
    counts_own_people: bool  # whether the quantiles are those of `Fit.ranking_mass`

    @classmethod
    def of(cls, fits: Sequence[Fit], rows: int) -> "BinGrid":
        """Cuts between the scores of ``fits``, for a table of so many ``rows``."""
        score = np.concatenate([untangled_score(fit)[0] for fit in fits])
        weights = np.concatenate([fit.points.ranking_weights for fit in fits])
        count = max(c for c in BIN_COUNTS if c == BIN_COUNTS[0] or c * ROWS_PER_BIN <= rows)
        # The AUTOC gives the very front of a ranking much weight.
        tails = np.array([1 / (k * count) for k in (2, 4, 8) if k * count * ROWS_PER_BIN <= rows])
        shares = np.sort([*np.arange(1, count) / count, *tails, *(1 - tails)])
        values = np.unique(score)
        cuts = quantile_cuts(score, weights, shares) if len(values) > 1 else np.empty(0)
        above = np.unique(np.searchsorted(values, cuts).clip(1))
        design = fits[0].sample.design
        mass = None if design.extra_mass is None else design.target_weights  # which gives ``m``
        means = np.average(fits[0].estimator.arm_values(), axis=1, weights=mass)
        counts_own = any(np.ndim(fit.ranking_mass) for fit in fits)
        return cls(values[above - 1] / 2 + values[above] / 2, shares, means, counts_own)

    def ranking_weights(self, totals: Array) -> Array:
        """Of each bin, from `BinSums.totals`."""
        return (totals[0] + totals[3]).clip(0) if self.counts_own_people else totals[0]


@dataclass(frozen=True)
class BinSums:
    """Of one table or shard."""

    totals: Array  # (k + 3, bins): of the k `_terms`, of the squares of Gamma, and of the score
    counts: Array  # (3, bins, 3): `Points.head_counts` among controls, the treated and other arms
    cov: Any  # sparse, of the terms' totals, bin by bin
    dependence: Array  # whose outer product adds to it
    ends: tuple[float, float]

    @classmethod
    def of(cls, fit: Fit, grid: BinGrid, mass: float, score: Array) -> "BinSums":
        """``fit`` has one score, and is cut by ``score``. Its weights are to sum to ``mass``."""
        count = len(grid.cuts) + 1
        member = np.searchsorted(grid.cuts, score, side="right")
        terms, weights = _terms(fit, grid), fit.sample.weights * mass / len(score)

        def sums(rows: Sequence[Array] | Array) -> Array:
            return np.array([np.bincount(member, row * weights, count) for row in rows])

        inflation, multiple = _as_for_groups(fit)
        k = len(terms)
        cells = 3 * member + np.minimum(fit.observed.z, 2).astype(np.intp)
        counts = [np.bincount(cells, people, 3 * count) for people in fit.points.head_counts]
        shifts = np.zeros((k, count))
        shifts[1:3] = multiple * sums(fit.estimator.dependence_shift())
        return cls(
            totals=sums([*terms, *terms[1:3] ** 2, score]),
            counts=np.array(counts, dtype=np.int64).reshape(3, count, 3),
            cov=_bin_covariance(fit.sample.design, terms * (inflation * mass), member, count),
            dependence=shifts.T.ravel(),
            ends=(score.min(), score.max()),
        )


def _bin_covariance(design: Design, terms: Array, member: Array, count: int) -> Any:
    """Of the terms' totals in each bin."""
    k, rows = terms.shape
    if design.has_independent_rows:  # then the bins are too, which is much quicker
        parts, blocks = terms * (design.target_weights / rows), np.empty((count, k, k))
        for i, j in zip(*np.triu_indices(k), strict=True):
            blocks[:, i, j] = blocks[:, j, i] = np.bincount(member, parts[i] * parts[j], count)
        return bsr_array((blocks, np.arange(count), np.arange(count + 1)))
    places = (k * member[:, None] + np.arange(k)).ravel()
    starts = np.arange(0, len(places) + 1, k)
    columns = csr_array((terms.T.ravel(), places, starts), shape=(rows, k * count))
    return design.sparse_covariance(columns)


def _terms(fit: Fit, grid: BinGrid) -> Array:
    """Each row's 1, each arm's Gamma about the grid's level, and any ``e``."""
    values, extra_mass = fit.estimator.arm_values(), fit.sample.design.extra_mass
    ones, levels = np.ones(values.shape[1]), grid.levels[:, None]
    if extra_mass is None:
        return np.vstack([ones, values - levels])
    own = np.average(values, axis=1, weights=fit.sample.weights)[:, None]
    return np.vstack([ones, values + extra_mass * (own - levels) - levels, extra_mass])


def _as_for_groups(fit: Fit) -> tuple[Array | float, float]:
    """The default groups' allowances for large clusters, and for scores that people share."""
    if fit.sample.design.clusters is not None or fit.patterns is not None:
        with suppress(EteError):
            groups = partition(fit, None, None, DEFAULT_GROUPS)
            return within_groups(groups.member, fit.observed), dependence_multiple(fit, groups)
    return 1.0, 1.0


def bins_of(fit: Fit, quoted: Fit) -> Bins:
    """Of a whole table and its one score. The quantiles that outputs show are ``quoted``'s."""
    grid = BinGrid.of([fit], fit.sample.nobs)
    sums = BinSums.of(fit, grid, 1.0, untangled_score(fit)[0])
    bins = bins_from([sums], grid, _quoted_quantiles(quoted))
    return replace(
        bins,
        ranges=None if fit.sample.design.has_plain_covariance else _ranges(fit, bins, grid),
        draws=None if fit.bootstrap is None else _bootstrap_sums(fit, bins, grid),
    )


def _quoted_quantiles(fit: Fit) -> Array:
    """One that is a person's own score moves halfway to a neighbour's."""
    found = fit.score_quantiles(0, _QUOTED)
    scores, counts = np.unique(fit.estimator.t[0], return_counts=True)
    at = np.searchsorted(scores, found).clip(max=len(scores) - 1)
    is_own = (scores[at] == found) & (counts[at] < ROWS_PER_BIN)
    return np.where(is_own, (found + scores[np.abs(at - 1) % len(scores)]) / 2, found)


def bins_from(parts: Sequence[BinSums], grid: BinGrid, quoted: Array | None = None) -> Bins:
    """The stand-ins for all the parts together. ``quoted`` are the quantiles, if known."""
    totals = np.sum([part.totals for part in parts], axis=0)
    counts = np.sum([part.counts for part in parts], axis=0)
    dependence = np.array([part.dependence for part in parts])
    cov = dependence.T @ dependence
    for part in parts:
        cov += part.cov.toarray()

    low, high = min(part.ends[0] for part in parts), max(part.ends[1] for part in parts)
    low, high = rounded_outward(low, high, digits=3)
    if quoted is None:
        ranked = grid.ranking_weights(totals)
        used = np.flatnonzero(ranked > 0)
        known = [low, *grid.cuts[used[1:] - 1], high]
        quoted = np.interp(_QUOTED, _shares_below(ranked[used]), known)

    k, starts = len(totals) - 3, _starts(counts[0].sum(axis=1), grid.ranking_weights(totals))
    totals, counts = (np.add.reduceat(sums, starts, axis=1) for sums in (totals, counts))
    cov = cov.reshape(-1, k, len(cov) // k, k)
    cov = np.add.reduceat(np.add.reduceat(cov, starts, axis=0), starts, axis=2)

    weights, mass, count = totals[0], totals[0].sum(), len(starts)
    means, squares, scores = totals[1:3] / weights, totals[-3:-1] / weights, totals[-1] / weights
    steps = np.sqrt(1.5 * (squares - means**2).clip(0))  # which keeps each arm's variance
    steps = np.maximum(steps, 1e-3 * steps.max() or 1.0)
    values = (grid.levels[:, None] + means)[:, :, None] + steps[:, :, None] * _OFFSETS[:, None]
    to_shares = block_diag(*(_to_shares(*own, k) for own in zip(means.T, steps.T, strict=True)))
    to_shares = np.vstack([to_shares, np.eye(k * count)[3::k][: count * (k > 3)]]) / mass
    root = square_root(to_shares @ cov.reshape(k * count, -1) @ to_shares.T)

    edges = np.array([low, *grid.cuts[starts[1:] - 1], high])
    # Where an edge has the share of a quoted quantile, rounding must not choose between them.
    ranked = grid.ranking_weights(totals)
    shares = np.append(_QUOTED, _shares_below(ranked)).round(12)
    shares, first = np.unique(shares, return_index=True)
    return Bins(
        edges=edges,
        scores=np.repeat(scores, 3),
        weights=np.repeat(weights, 3) * count / mass,
        values=values.reshape(2, -1),
        head_counts=counts.reshape(3, -1),
        root=root.astype(np.float32),
        quantiles=(shares, np.append(quoted, edges)[first]),
        fourth=(totals[3] * 3 * count / mass, grid.levels) if k > 3 else None,
        mass=np.repeat(ranked / weights, 3) if grid.counts_own_people else 1.0,
    )


def rounded_outward(low: float, high: float, digits: int) -> tuple[float, float]:
    """To so many digits of the range, since its ends are two people's own values."""
    unit = 10 ** np.floor(np.log10(high - low or 1.0) - (digits - 1))
    return unit * np.floor(low / unit), unit * np.ceil(high / unit)


def _starts(people: Array, weights: Array) -> Array:
    """The first of each run of bins that become one, so that all hold enough people.

    Cuts are placed by weight, so a few heavy people can fill a bin. Those of usual groups go first.
    """
    below, shares = np.append(0, np.cumsum(people)), _shares_below(weights)
    usual = [np.abs(shares - k / q).argmin() for q in (2, 4, 3, 5) for k in range(1, q)]
    kept = [0, len(people)]
    for start in [*usual, *np.flatnonzero(people)]:
        if np.abs(below[kept] - below[start]).min() >= ROWS_PER_BIN:
            kept.append(int(start))
    return np.sort(kept)[:-1]


def _shares_below(weights: Array) -> Array:
    return np.append(0, np.cumsum(weights)) / weights.sum()


def _to_shares(mean: Array, step: Array, terms: int) -> Array:
    """From a bin's sums of its terms to the weights of its three stand-ins."""
    offsets = np.column_stack([-mean, np.eye(2)]) / step[:, None]
    return _SHARES @ np.vstack([[1, 0, 0], offsets]) @ np.eye(3, terms)


def _ranges(fit: Fit, bins: Bins, grid: BinGrid) -> Ranges:
    """The errors that `group_effects` gives, for as many groups as `RANGE_WORK` allows."""
    design, rows, last = fit.sample.design, fit.sample.nobs, len(bins.edges) - 1
    edges = np.arange(last + 1)
    for count in reversed(BIN_COUNTS):
        if len(edges) ** 2 * rows > RANGE_WORK:
            gaps = np.subtract.outer(np.arange(count + 1) / count, bins.shares)
            edges = np.unique(np.abs(gaps).argmin(axis=1))
    place = np.searchsorted(bins.edges[1:-1], untangled_score(fit)[0], side="right")
    terms, weights = _terms(fit, grid), fit.sample.weights / rows
    mass, values = terms[0] + terms[3:].sum(axis=0), terms[2:0:-1]
    shift = _as_for_groups(fit)[1] * fit.estimator.dependence_shift()[::-1]
    corrections = np.zeros((len(edges), len(edges), 2, 2))
    clusters = np.zeros((len(edges), len(edges), 2), dtype=int)
    for i, j in combinations(range(len(edges)), 2):
        inside = (edges[i] <= place) & (place < edges[j])
        kernel = inside / (mass * inside @ weights)
        influence = kernel * (values - np.outer(values @ (kernel * weights), mass))
        influence *= within_groups(1 * inside, fit.observed)
        dependence = shift @ (kernel * weights)
        exact = design.covariance(influence) + np.outer(dependence, dependence)
        (parts,) = bins.means_between(bins.edges[edges[[i]]], bins.edges[edges[[j]]])[1]
        corrections[i, j] = _root(exact) @ np.linalg.pinv(_root(parts @ parts.T), 1e-6)
        if design.clusters is not None:
            met = (design.clusters[inside & (design.arm == arm)] for arm in (0, 1))
            clusters[i, j] = [np.count_nonzero(np.bincount(codes)) for codes in met]
    return Ranges(edges, corrections, None if design.clusters is None else clusters)


def _root(cov: Array) -> Array:
    """The symmetric one, so that equal covariances give the identity as their correction."""
    values, vectors = np.linalg.eigh(cov)
    return vectors * np.sqrt(values.clip(0)) @ vectors.T


def _bootstrap_sums(fit: Fit, bins: Bins, grid: BinGrid) -> Array:
    """Each bin's sums of 1 and each arm's predictions, in the sample and then in each draw.

    A draw has its own score, which is cut at the bins' edges and again at their quantiles. So the
    shape is (2, 1 + draws, 3, bins).
    """
    (score, discrete), cuts = untangled_score(fit), bins.edges[1:-1]
    fixed = Partition(score, cuts, np.searchsorted(cuts, score, side="right"), None, discrete, ())
    nearest = np.abs(np.subtract.outer(bins.shares[1:-1], grid.shares)).argmin(axis=1)
    both = (fixed, replace(fixed, levels=grid.shares[nearest]))

    def statistic(expansion: Expansion) -> tuple[Array, Array]:
        (point,) = expansion.points
        rows = np.vstack([np.ones(len(score)), point.mu]) * point.mass * expansion.weights
        members = [own.members_in(fit, expansion) for own in both]
        sums = [np.bincount(member, row, len(cuts) + 1) for member in members for row in rows]
        return np.ravel(sums), np.empty(0)

    found = fit.estimator.estimate(statistic)
    assert found.draws is not None
    return np.vstack([found.values, found.draws]).reshape(-1, 2, 3, len(cuts) + 1).swapaxes(0, 1)
