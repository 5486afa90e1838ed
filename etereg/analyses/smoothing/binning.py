"""An expansion in one score, gathered on evenly spaced nodes.

A smooth function at a row's points is the Lagrange interpolant of its values at the six nearest
nodes. Any sum over rows then becomes a sum over nodes, whose cost does not grow with n. With 20
nodes to a Gaussian kernel's standard deviation, the sums are right to about seven digits.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from etereg._typing import Array
from etereg.estimation.expansion import Expansion

NODES_PER_BANDWIDTH = 20

_OFFSETS = np.arange(-2, 4)
_LAGRANGE = np.linalg.inv(np.vander(_OFFSETS, increasing=True))  # from powers to node weights
_CHUNK = 8192
_MOST_UNITS = 20_000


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
    for start in range(0, n, _CHUNK):
        rows = slice(start, start + _CHUNK)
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
