"""Local linear fits with a Gaussian kernel, at many centres at once, on evenly spaced nodes.

A smooth function at a row's points is the Lagrange interpolant of its values at the six nearest
nodes. Any sum over rows then becomes a sum over nodes, whose cost does not grow with n. With 20
nodes to a Gaussian kernel's standard deviation, the sums are right to about seven digits.

Scores, centres and widths are standardised. An infinite width gives the straight line.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from etereg._typing import Array
from etereg.estimation.curve_forms import polynomial
from etereg.estimation.expansion import Expansion, Point
from etereg.estimation.moment import solve
from etereg.thresholds import LOCAL_DIVISOR_ERROR, LOCAL_GRAM_SHARE, LOCAL_LEAST_SPREAD

NODES_PER_BANDWIDTH = 20

_OFFSETS = np.arange(-2, 4)
_LAGRANGE = np.linalg.inv(np.vander(_OFFSETS, increasing=True))  # from powers to node weights
_ROWS_AT_ONCE = 8192  # in gathering
_MOST_UNITS = 20_000
LINE = polynomial(1, 1)

_CHUNK = 4096  # rows at once, in summing their influence


@dataclass(frozen=True)
class Binned:
    """Sparse (n, nodes) matrices: ``mass @ f(nodes)`` is the expansion of ``f`` for each row.

    Likewise ``responses[z] @ f(nodes)`` expands ``f * (mu_z - levels[z])``, residuals included.
    The totals are weighted means over the rows.
    """

    nodes: Array
    mass: Any
    responses: tuple[Any, Any]
    levels: Array  # taken off first, to keep a large offset in Y out of the differences
    mass_total: Array
    response_totals: Array  # (2, nodes)
    plug_in_total: Array  # of the learned score as it is
    unit_mass: Any  # squared and summed, ``unit_mass @ f(nodes)`` is roughly the variance of a mean

    def response(self, signs: tuple[int, int]) -> Any:
        """One arm's matrix, or treated minus control."""
        return self._difference if all(signs) else self.responses[signs.index(1)]

    @cached_property
    def _difference(self) -> Any:
        control, treated = self.responses
        return treated - control


def gather(expansions: Sequence[Expansion], spacing: float, clusters: Array | None) -> Binned:
    """``expansions`` has one per repeat, and ``spacing`` is on the standardised score."""
    weights = expansions[0].weights
    n, levels = len(weights), expansions[0].plug_in[0].mu.mean(axis=1)
    cells = [np.floor(e.plug_in[0].u[0] / spacing).astype(np.int64) for e in expansions]
    # Only nodes near a row are kept, since an outlying score can lie far from the rest.
    kept = np.unique(np.unique(np.concatenate(cells))[:, None] + _OFFSETS)
    starts = np.arange(0, (n + 1) * len(_OFFSETS), len(_OFFSETS))
    totals: list[Any] = []
    plug_in = np.zeros(len(kept))
    for expansion, cell in zip(expansions, cells, strict=True):
        columns = (np.searchsorted(kept, cell)[:, None] + _OFFSETS).ravel()
        *parts, plain = (
            csr_array((values.ravel(), columns, starts), shape=(n, len(kept)))
            for values in _node_weights(expansion, cell, spacing, levels, len(expansions))
        )
        totals = [a + b for a, b in zip(totals, parts, strict=True)] if totals else parts
        plug_in += weights @ plain / n
    mass, control, treated = totals
    return Binned(
        nodes=kept * spacing,
        mass=mass,
        responses=(control, treated),
        levels=levels,
        mass_total=weights @ mass / n,
        response_totals=np.array([weights @ control, weights @ treated]) / n,
        plug_in_total=plug_in,
        unit_mass=_by_unit(mass, weights, clusters),
    )


def _by_unit(mass: Any, weights: Array, clusters: Array | None) -> Any:
    """The weighted mass of each row or cluster; of every k-th, scaled up, if there are many."""
    n = len(weights)
    units = np.arange(n) if clusters is None else clusters
    stride = units.max() // _MOST_UNITS + 1
    rows = np.flatnonzero(units % stride == 0)
    scaled = weights[rows] * np.sqrt(stride) / n
    shape = (units.max() // stride + 1, n)
    return csr_array((scaled, (units[rows] // stride, rows)), shape=shape) @ mass


def _node_weights(
    expansion: Expansion, cell: Array, spacing: float, levels: Array, repeats: int
) -> list[Array]:
    """Each row's weights on its nodes: for the mass, each arm's response, and the plug-in point.

    All of a row's points use the same nodes, so that their differences stay derivatives.
    """
    n, size = len(cell), len(_OFFSETS)
    out = [np.empty((n, size)) for _ in range(4)]
    for start in range(0, n, _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        moments = np.zeros((3, size, len(cell[rows])))
        for point in expansion.points:
            mass = np.broadcast_to(point.mass, n)[rows]
            responses = mass * (point.mu[:, rows] - levels[:, None])
            if point.shift is not None:
                responses += point.shift[:, rows]
            powers = _powers(point.u[0, rows] / spacing - cell[rows])
            moments += np.vstack([mass, responses])[:, None] * powers
        plain = _powers(expansion.plug_in[0].u[0, rows] / spacing - cell[rows])
        for values, found in zip(out, [*moments, plain], strict=True):
            values[rows] = found.T @ (_LAGRANGE / repeats)
    return out


def _powers(x: Array) -> Array:
    powers = np.ones((len(_OFFSETS), len(x)))
    for k in range(1, len(powers)):
        np.multiply(powers[k - 1], x, out=powers[k])
    return powers


def gaussian(gaps: Array, widths: Array | float) -> Array:
    return np.exp(-0.5 * (gaps / widths) ** 2)


@dataclass(frozen=True)
class Windows:
    """Each centre's distance to each node, and the kernel there; both (centres, nodes)."""

    gaps: Array
    kernel: Array

    @classmethod
    def of(cls, binned: Binned, centres: Array, widths: Array) -> "Windows":
        gaps = binned.nodes - centres[:, None]
        return cls(gaps, gaussian(gaps, widths[:, None]))

    def gram(self, masses: Array) -> Array:
        """The local means of ``1``, ``gap`` and ``gap^2``, as (centres, 2, 2) matrices."""
        weighted = self.kernel * self.gaps
        sums = np.array([self.kernel @ masses, weighted @ masses, weighted * self.gaps @ masses])
        return sums.T[:, [[0, 1], [1, 2]]]

    def weights(self, gram: Array) -> Array:
        """The equivalent kernel: the fitted value is the mean of this times the response."""
        level, slope = np.linalg.inv(gram)[:, 0].T
        return self.kernel * (level[:, None] + slope[:, None] * self.gaps)

    def slope_divisor(self, gram: Array) -> Array:
        """At each node, its part in the local variance of the score, less the average part of one.

        It is scaled down where the scores lie evenly about the centre, as the slope matters less.
        """
        total, mean = gram[:, 0, 0], gram[:, 0, 1] / gram[:, 0, 0]
        variance = gram[:, 1, 1] / total - mean**2
        parts = self.kernel * (self.gaps - mean[:, None]) ** 2 / (total * variance)[:, None]
        lever = np.minimum(2 * np.abs(mean) / np.sqrt(variance), 1)
        return lever[:, None] * (parts - 1)


def is_stable(binned: Binned, centres: Array, widths: Array) -> Array:
    """Whether each local equation is well away from singular. The outcome plays no part."""
    windows = Windows.of(binned, centres, widths)
    gram, plain = windows.gram(binned.mass_total), windows.gram(binned.plug_in_total)
    least = (LOCAL_LEAST_SPREAD * np.minimum(widths, 1) * plain[:, 0, 0]) ** 2
    left = gram - LOCAL_GRAM_SHARE * plain
    stable = (np.linalg.det(plain) > least) & (left[:, 0, 0] > 0) & (np.linalg.det(left) > 0)
    windows, gram = Windows(windows.gaps[stable], windows.kernel[stable]), gram[stable]
    level_error = _error(binned, windows.weights(gram) - 1)
    slope_error = _error(binned, windows.slope_divisor(gram))
    stable[stable] = np.maximum(level_error, slope_error) <= LOCAL_DIVISOR_ERROR
    return stable


def _error(binned: Binned, functions: Array) -> Array:
    """The standard error of the mean of each function, given at the nodes."""
    return np.linalg.norm(binned.unit_mass @ functions.T, axis=0)


@dataclass(frozen=True)
class LocalLines:
    """The fits of one contrast of the arms. Arrays have one row per centre."""

    binned: Binned
    signs: tuple[int, int]  # on (control, treated)
    values: Array
    weights: Array  # the equivalent kernel at the nodes
    lines: Array  # the fitted line at the nodes, less the arms' levels
    dependence: Array | None = None  # see `Estimator.from_influence`

    def influence(self) -> Array:
        """Each row's equivalent kernel times its residual from the line; shape (centres, n)."""
        total = self.binned.response(self.signs) @ self.weights.T
        total -= self.binned.mass @ (self.weights * self.lines).T
        return np.ascontiguousarray(total.T)

    def std_err(self, weights: Array) -> Array:
        """Of the values if rows are independent, without holding all of `influence`."""
        response, mass = self.binned.response(self.signs), self.binned.mass
        on_response = np.ascontiguousarray(self.weights.T)
        on_mass = np.ascontiguousarray((self.weights * self.lines).T)
        total = np.zeros(len(self.values))
        for start in range(0, len(weights), _CHUNK):
            rows = slice(start, start + _CHUNK)
            influence = response[rows] @ on_response
            influence -= mass[rows] @ on_mass
            total += weights[rows] ** 2 @ np.square(influence, out=influence)
        errors = np.sqrt(total / len(weights) ** 2)
        return errors if self.dependence is None else np.hypot(errors, self.dependence)


def fit_lines(
    binned: Binned, centres: Array, widths: Array, signs: tuple[int, int], published: bool
) -> LocalLines:
    """``published`` takes the influence from the paper's plug-in Jacobian."""
    windows = Windows.of(binned, centres, widths)
    # The nodes stand in for the rows, and each centre's kernel for one batch of weights.
    responses = np.array([np.dot(signs, binned.response_totals)])
    mu = np.zeros((1, *windows.gaps.shape))
    points = [Point(windows.gaps[None], binned.mass_total, mu, responses)]
    beta = solve(Expansion(points, points, windows.kernel, with_influence=False), LINE, 0).beta
    gram = windows.gram(binned.plug_in_total if published else binned.mass_total)
    level, slope = beta.T
    return LocalLines(
        binned,
        signs,
        values=level + np.dot(signs, binned.levels),
        weights=windows.weights(gram),
        lines=level[:, None] + slope[:, None] * windows.gaps,
    )
