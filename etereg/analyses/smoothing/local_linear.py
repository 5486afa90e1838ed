"""Local linear fits with a Gaussian kernel, at many centres at once.

Scores, centres and widths are standardised. An infinite width gives the straight line.
"""

from dataclasses import dataclass

import numpy as np

from etereg._typing import Array
from etereg.analyses.smoothing.binning import Binned
from etereg.estimation.curve_forms import polynomial
from etereg.estimation.expansion import Expansion, Point
from etereg.estimation.moment import solve
from etereg.thresholds import LOCAL_DIVISOR_ERROR, LOCAL_GRAM_SHARE, LOCAL_LEAST_SPREAD

LINE = polynomial(1, 1)

_CHUNK = 4096  # rows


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
    feedback: Array | None = None  # see `Estimator.from_influence`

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
        return errors if self.feedback is None else np.hypot(errors, self.feedback)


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
