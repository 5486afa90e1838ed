r"""The expansion of any function of the learned score around the true one.

For a smooth ``f``, the per-row quantity

    f(t) + f'(t) (R + b) + 1/2 f''(t) : v

estimates ``f`` at the true score. ``R`` is the paper's PV residual term; ``v`` and ``b`` are the
noise variance of ``t`` and the drift that noise causes in a nonlinear score. With the derivatives
written as central differences, it is a weighted sum of ``f`` at a few points near ``t``. So
working models and kernels need no derivatives in ``t``, and repeats only add points.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from etereg._typing import Array
from etereg.design.design import Design
from etereg.estimation.curve_forms import Scale
from etereg.estimation.scores import Score
from etereg.nuisance.predictions import Nuisances

# In standard deviations of the score. Each balances truncation against rounding error.
_FIRST_ORDER_STEP = 2.0**-16
_SECOND_ORDER_STEP = 2.0**-10


@dataclass(frozen=True)
class Observed:
    """The data that enter the equations."""

    y: Array
    z: Array  # 1 treated, 0 control, and higher codes for the study's other arms
    m: Array  # (J, n)
    indicator: tuple[bool, ...]  # whether each PV is coded 0 and 1
    design: Design

    @property
    def weights(self) -> Array:
        return self.design.target_weights

    @property
    def plug_in_mass(self) -> Any:
        """One, or each row's share of its weight that the plug-in term gets in its population."""
        return 1.0 if self.design.extra_mass is None else 1 + self.design.extra_mass

    def inverse_weights(self, propensities: Array) -> Array:
        """``1{Z = z} / pi_z``, for (control, treated)."""
        return np.array([self.z == 0, self.z == 1]) / propensities


@dataclass(frozen=True)
class Point:
    """At ``u``, an arm's residual is ``mass * (mu - eta) + shift``."""

    u: Array  # (d, n)
    mass: Any  # a number, or one per row
    mu: Array  # (2, n)
    shift: Array | None = None  # (2, n)

    def part(self, rows: slice) -> "Point":
        mass = self.mass[..., rows] if isinstance(self.mass, np.ndarray) else self.mass
        shift = None if self.shift is None else self.shift[..., rows]
        return Point(self.u[..., rows], mass, self.mu[..., rows], shift)


@dataclass(frozen=True)
class Expansion:
    """The points of an estimating equation, and those of its plug-in version."""

    points: Sequence[Point]
    plug_in: Sequence[Point]  # one per repeat
    weights: Array
    published_jacobian: bool = False
    with_influence: bool = True

    @property
    def holds_score(self) -> bool:
        """Whether the equation looks at each row's learned score alone."""
        return len(self.points) == len(self.plug_in)

    def apply(self, function: Callable[[Array], Array]) -> Array:
        """The per-row estimate of ``function`` at the standardised score."""
        total: Any = sum(point.mass * function(point.u) for point in self.points)
        return total / len(self.plug_in)

    def arm_values(self, arm: int) -> Array:
        """Each row's estimate of an arm's outcome: its AIPW value, or ``mu`` under "moment"."""
        total: Any = sum(point.mu[arm] for point in self.plug_in)
        total += sum(point.shift[arm] for point in self.points if point.shift is not None)
        return total / len(self.plug_in)

    def mean(self, values: Array) -> Any:
        return values @ self.weights / len(self.weights)

    def average(self, rows: Array) -> tuple[Array, Array]:
        """The mean of per-row estimates such as those of `apply`, and its influence."""
        mass = self.plug_in[0].mass
        mean = self.mean(rows) / (self.mean(mass) if np.ndim(mass) else 1.0)
        return mean, rows - mass * np.asarray(mean)[..., None]

    def thinned(self, every: int) -> "Expansion":
        """Of one row in ``every``."""
        rows = slice(None, None, every)
        points, plug_in = ([p.part(rows) for p in own] for own in (self.points, self.plug_in))
        return replace(self, points=points, plug_in=plug_in, weights=self.weights[rows])

    def shifted(self, shift: Array) -> "Expansion":
        """With ``shift`` added to each arm's residuals; for the values of a statistic alone."""
        points = [
            point if point.shift is None else replace(point, shift=point.shift + shift)
            for point in self.points
        ]
        return replace(self, points=points, with_influence=False)


def pool(expansions: Sequence[Expansion]) -> Expansion:
    """Average each row's equation over the repeats."""
    return Expansion(
        [point for expansion in expansions for point in expansion.points],
        [point for expansion in expansions for point in expansion.plug_in],
        expansions[0].weights,
        expansions[0].published_jacobian,
    )


def expand(
    observed: Observed,
    nuisances: Nuisances,
    scores: Sequence[Score],
    u: Array,
    scale: Scale,
    method: str,
    recalibrate: bool = False,
) -> Expansion:
    """The expansion of one repeat under an estimator's name; ``u`` is its standardised score.

    ``recalibrate`` first adds to ``mu`` whatever trend in the (single) score its residuals show.
    """
    mu, mass = nuisances.mu, observed.plug_in_mass
    plug_in = [Point(u, mass, mu)]
    if method == "moment":
        return Expansion(plug_in, plug_in, observed.weights)
    inverse = observed.inverse_weights(nuisances.propensities)
    residual = inverse * (observed.y - mu)
    if method == "aipw":
        return Expansion([Point(u, mass, mu, residual)], plug_in, observed.weights)

    trend_slope: Any = 0.0
    if recalibrate:
        t = scores[0].value(nuisances.h)  # a mu that is the score itself is exact already
        trends = [
            quartic(u[0], residual[z] * (not np.array_equal(mu[z], t)), observed.weights)
            for z in (0, 1)
        ]
        mu = mu + np.array([trend(u[0]) for trend in trends])
        trend_slope = np.array([trend.deriv()(u[0]) for trend in trends])
        residual, plug_in = inverse * (observed.y - mu), [Point(u, mass, mu)]
    noise = nuisances.noise if method == "eif-bc" else None
    slopes, move = _first_order(observed, nuisances, scores, scale, inverse, noise)
    step = _FIRST_ORDER_STEP if noise is None else _SECOND_ORDER_STEP
    moves = step * np.eye(len(scores))[:, :, None]
    centre: Any = mass
    sides: list[Any] = [0.0] * len(scores)
    points = []
    if noise is not None:
        for a, b in itertools.combinations_with_replacement(range(len(scores)), 2):
            v = sum(
                slopes[a][z] * slopes[b][z] * noise[z, scores[a].pv, scores[b].pv] for z in (0, 1)
            )
            half = v / (2 * step**2)
            if a == b:
                centre, sides[a] = centre - 2 * half, sides[a] + half
            else:
                centre, sides[a], sides[b] = centre + 2 * half, sides[a] - half, sides[b] - half
                points += [Point(u + sign * (moves[a] + moves[b]), half, mu) for sign in (1, -1)]
    for a, score in enumerate(scores):
        odd, shift = move[a] / (2 * step), None
        if noise is not None:  # the score's noise covariance with each arm's mu
            shift = np.array([slopes[a][z] / (2 * step) * noise[z, score.pv, -1] for z in (0, 1)])
            # A trend in the learned score passes the score's noise on to mu.
            shift += trend_slope * step * sides[a]
        points.append(Point(u + moves[a], sides[a] + odd, mu, shift))
        points.append(Point(u - moves[a], sides[a] - odd, mu, None if shift is None else -shift))
    points.append(Point(u, centre, mu, residual))
    return Expansion(points, plug_in, observed.weights, published_jacobian=method == "eif")


def quartic(u: Array, values: Array, weights: Array) -> Polynomial:
    """The weighted least-squares quartic, also where the score takes few values."""
    powers = np.ones((5, len(u)))
    for k in range(1, 5):
        np.multiply(powers[k - 1], u, out=powers[k])
    weighted = powers * weights
    gram = weighted @ powers.T
    if np.linalg.cond(gram) < 1e7:  # the normal equations are several times faster
        return Polynomial(np.linalg.solve(gram, weighted @ values))
    root = np.sqrt(weights)
    return Polynomial(np.linalg.lstsq((powers * root).T, values * root, rcond=None)[0])


def _first_order(
    observed: Observed,
    nuisances: Nuisances,
    scores: Sequence[Score],
    scale: Scale,
    inverse: Array,
    noise: Array | None,
) -> tuple[list[list[Any]], list[Array]]:
    """For each standardised score: its derivative in each arm's ``h``, and ``R + b``."""
    slopes, moves = [], []
    for score, spread in zip(scores, scale.spread, strict=True):
        j = score.pv
        first, second = score.derivatives(nuisances.h, observed.indicator[j])
        move = np.zeros(len(observed.y))
        for z in (0, 1):
            if np.any(first[z]):
                move += first[z] * inverse[z] * (observed.m[j] - nuisances.h[z, j])
            if noise is not None and second is not None:
                move += 0.5 * second[z] * noise[z, j, j]
        slopes.append([first[z] / spread for z in (0, 1)])
        moves.append(move / spread)
    return slopes, moves
