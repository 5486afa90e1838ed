r"""The one moment function, and its root.

Every estimand solves, per arm, ``mean g = 0`` for

    g(t, mu; beta) = w(t) * d eta / d beta * (mu - eta(t; beta)).

``curve`` is ``eta``, and ``w`` is ``kernel`` times any weight of the curve's own, as in
`quasi_likelihood`. Summed over the points of an `Expansion`, ``g`` becomes the paper's ``Omega``
(Proposition 2), with or without the second-order term. Over the plug-in points, minus its Jacobian
is the paper's ``H``.

Where a curve has saturated, as a logistic one does at 0 and at 1, its gradient vanishes. So a step
that fits a few extreme rows solves the equation, however badly it fits everyone else. Such a root
is refused.

References
----------
Cheng, Wang and Zhang (2026), Empirical stratification for treatment effect heterogeneity with
post-treatment variables, arXiv:2606.11013.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from etereg._typing import Array
from etereg.estimation.curve_forms import Curve, UserCurve
from etereg.estimation.expansion import Expansion, Point
from etereg.exceptions import EteError
from etereg.nuisance.glm.whitening import times
from etereg.thresholds import (
    ROOT_MISS_IN_ERRORS,
    ROOT_MISS_IN_SIZE,
    SATURATED_LEVERAGE,
    SATURATED_ROWS,
    SATURATED_SHARE,
)

Kernel = Callable[[Array], Array] | None

_CHUNK_VALUES = 2**14  # so few stay in the processor's cache
_FEWEST_ROWS = 256
# In the curve's `units`. Longer steps can jump into saturation; Newton's method does the rest.
_LONGEST_SCORING_STEP, _NEAR_ROOT = 0.5, 0.01
_MOST_SCORING_STEPS = 30
_STARTING_ROWS = 40_000  # of a large table, which take most of those steps


class NoRoot(EteError):
    """One arm's equation has no root, or only a saturated one."""


@dataclass(frozen=True)
class Root:
    """One arm's solution. To first order, its error is the weighted mean of ``influence``."""

    beta: Array
    influence: Array  # (q, n); without columns in a bootstrap draw
    jacobian: Array


class _Term(NamedTuple):
    """What some rows add to the equation at one point, with the kernel applied."""

    rows: slice
    u: Array
    gradient: Array
    weighted_gradient: Array
    mass: Any
    residual: Array


@dataclass(frozen=True)
class _Equation:
    expansion: Expansion
    curve: Curve
    arm: int
    kernel: Kernel

    def evaluate(self, points: Sequence[Point], beta: Array) -> tuple[Array, Array]:
        """The mean of ``Omega``, and minus its Jacobian."""
        omega: Any = 0.0
        slope: Any = 0.0
        for term in self._terms(points, beta):
            weights, gradient = self.expansion.weights[..., term.rows], term.gradient
            residual = weights * term.residual
            omega += times(term.weighted_gradient, residual)
            left = term.weighted_gradient * (weights * term.mass)[..., None, :]
            slope += left @ gradient.swapaxes(-1, -2)
            if not self.curve.is_linear:
                slope -= self.curve.curvature(term.u, beta, residual)
        count = len(self.expansion.plug_in) * self.expansion.weights.shape[-1]
        return omega / count, slope / count

    def per_row(self, beta: Array) -> Array:
        """Each row's ``Omega``."""
        omega = np.zeros((self.curve.size, len(self.expansion.weights)))
        for term in self._terms(self.expansion.points, beta):
            omega[:, term.rows] += term.weighted_gradient * term.residual
        omega /= len(self.expansion.plug_in)
        return omega

    def _terms(self, points: Sequence[Point], beta: Array) -> Iterator[_Term]:
        weights = self.expansion.weights
        n, draws = weights.shape[-1], math.prod(weights.shape[:-1])
        # The user's function gets all rows at once, since it need not treat them one by one.
        is_whole = isinstance(self.curve, UserCurve)
        size = n if is_whole else max(_CHUNK_VALUES // draws, _FEWEST_ROWS)
        for point in points:
            kernel = None if self.kernel is None else self.kernel(point.u)
            for start in range(0, n, size):
                rows = slice(start, start + size)
                part = point if size >= n else point.part(rows)
                eta, gradient = self.curve.evaluate(part.u, beta)
                mass, residual = part.mass, part.mass * (part.mu[self.arm] - eta)
                if part.shift is not None:
                    residual += part.shift[self.arm]
                if kernel is not None:
                    mass, residual = kernel[..., rows] * mass, kernel[..., rows] * residual
                weighted = self.curve.weighted_gradient(part.u, gradient)
                yield _Term(rows, part.u, gradient, weighted, mass, residual)


def solve(expansion: Expansion, curve: Curve, arm: int, kernel: Kernel = None) -> Root:
    """Solve one arm's equation, and form each row's influence on the root."""
    equation = _Equation(expansion, curve, arm, kernel)
    if curve.is_linear:
        # Starting from the arm's level keeps a large offset in Y out of the differences.
        beta = expansion.plug_in[0].mu[arm, ..., :1] * np.eye(curve.size)[0]
        mean, jacobian = equation.evaluate(expansion.points, beta)
        inverse = invert(jacobian)
        beta += times(inverse, mean)
    else:
        with np.errstate(all="ignore"):
            beta, jacobian, inverse = _nonlinear_root(equation)
    if not expansion.with_influence:
        return Root(beta, np.empty((curve.size, 0)), jacobian)
    if expansion.published_jacobian:
        jacobian = equation.evaluate(expansion.plug_in, beta)[1]
        inverse = invert(jacobian)
    return Root(beta, inverse @ equation.per_row(beta), jacobian)


def mean_equation(expansion: Expansion, curve: Curve, arm: int, beta: Array) -> tuple[Array, Array]:
    """The mean of ``Omega`` at ``beta``, and minus its Jacobian."""
    return _Equation(expansion, curve, arm, None).evaluate(expansion.points, beta)


def one_step(expansion: Expansion, curve: Curve, arm: int, beta: Array) -> tuple[Array, Array]:
    """Newton's step from ``beta``, and the influence values as they would be if it were true."""
    equation = _Equation(expansion, curve, arm, None)
    influence = invert(equation.evaluate(expansion.points, beta)[1]) @ equation.per_row(beta)
    step = expansion.mean(influence)
    return step, influence - step[:, None]


def moment_rows(expansion: Expansion, curve: Curve, arm: int, beta: Array) -> Array:
    """Each row's ``Omega`` at ``beta``; shape (q, n)."""
    return _Equation(expansion, curve, arm, None).per_row(beta)


def invert(jacobian: Array) -> Array:
    sizes = np.sqrt(np.abs(jacobian.diagonal(0, -2, -1)))[..., None]
    if sizes.all():
        products = sizes * sizes.swapaxes(-1, -2)
        with suppress(np.linalg.LinAlgError):
            inverse = np.linalg.inv(jacobian / products)
            if np.abs(inverse).max() < 5e10:
                return inverse / products
    raise EteError(
        "The estimating equation has no unique root: the score takes too few distinct values for "
        "this working model, two scores are collinear, or a coefficient has no effect. "
        "Use a simpler model, or groups()."
    )


def _nonlinear_root(equation: _Equation) -> tuple[Array, Array, Array]:
    """The root, the Jacobian and its inverse, from the first start that leads to a true root."""
    expansion, curve, arm = equation.expansion, equation.curve, equation.arm
    starts = [_least_squares_start, _scoring_start] if curve.is_least_squares else [_scoring_start]
    saturates = False
    for start in starts:
        try:
            found = _newton(equation, start(equation))
        except NoRoot:
            continue
        if not is_saturated(expansion, curve, arm, found[0]):
            return found
        saturates = True
    raise _no_root(equation, saturates)


def _scoring_start(equation: _Equation) -> Array:
    """Fisher scoring from the curve's first guess, in short steps.

    It divides by the plug-in Gram matrix, which is positive. So it goes downhill to the nearest
    root, where Newton's method can leap past that root or climb to a saddle.
    """
    curve, expansion = equation.curve, equation.expansion
    u, weights = expansion.plug_in[0].u, expansion.weights
    beta = curve.start(expansion.mean(expansion.arm_values(equation.arm)))
    if (every := len(weights) // _STARTING_ROWS) > 3 and equation.kernel is None:
        beta = _scoring_start(replace(equation, expansion=expansion.thinned(every)))
    for _ in range(_MOST_SCORING_STEPS):
        gradient = curve.evaluate(u, beta)[1]
        gram = (curve.weighted_gradient(u, gradient) * weights) @ gradient.T / len(weights)
        mean = equation.evaluate(expansion.points, beta)[0]
        if not (np.isfinite(gram).all() and np.isfinite(mean).all()):
            break
        step = np.linalg.lstsq(gram, mean, rcond=None)[0]
        length = np.abs(step / curve.units(beta)).max()
        beta = beta + step / max(1.0, length / _LONGEST_SCORING_STEP)
        if length < _NEAR_ROOT:
            break
    return beta


def _least_squares_start(equation: _Equation) -> Array:
    """Nonlinear least squares on the score, as the start of Newton's method.

    With the score held fixed, the equation is that of least squares on the AIPW values, whose
    minimum may lie far from that of ``mu``. Otherwise ``mu`` is the only target there is.
    """
    curve, expansion, arm = equation.curve, equation.expansion, equation.arm
    points = expansion.points if expansion.holds_score else expansion.plug_in[:1]
    u = np.hstack([point.u for point in points])
    target = np.hstack([p.mu[arm] + (0 if p.shift is None else p.shift[arm]) for p in points])
    weights = np.tile(expansion.weights, len(points))
    root = np.sqrt(weights) / (target.std() or 1.0)
    start = curve.start(np.average(target, weights=weights))
    if not np.isfinite(curve.evaluate(u, start)[1]).all():
        raise EteError(
            "The working model is not finite at its starting values for some scores. "
            "Check that eta is defined over the whole range of the score, and check start."
        )
    try:
        return least_squares(
            lambda beta: root * (curve.evaluate(u, beta)[0] - target),
            start,
            lambda beta: (root * curve.evaluate(u, beta)[1]).T,
            x_scale="jac",
            max_nfev=200,
        ).x
    except (ValueError, np.linalg.LinAlgError) as error:
        raise _no_root(equation) from error


def _newton(equation: _Equation, beta: Array) -> tuple[Array, Array, Array]:
    """The root, the Jacobian and its inverse. A step is halved until the next would be shorter."""
    points = equation.expansion.points
    mean, jacobian = equation.evaluate(points, beta)
    for _ in range(50):
        if not (np.isfinite(jacobian).all() and np.isfinite(mean).all()):
            break
        try:
            inverse = invert(jacobian)
        except EteError:
            break
        step, units = inverse @ mean, equation.curve.units(beta)
        length = np.abs(step / units).max()
        if length < 1e-6:
            return beta + step, jacobian, inverse
        for damping in 0.5 ** np.arange(12):
            mean, jacobian = equation.evaluate(points, beta + damping * step)
            if np.abs(inverse @ mean / units).max() < length:
                beta = beta + damping * step
                break
        else:
            break
    raise _no_root(equation)


def _no_root(equation: _Equation, saturates: bool = False) -> NoRoot:
    """`project_or_explain` adds the cause, which depends on the outcome and the score."""
    arm = ("control", "treated")[equation.arm]
    found = "but a saturated one, which misses the arm's mean" if saturates else "that was found"
    return NoRoot(f"The estimating equation of the {arm} arm has no root {found}.")


def is_saturated(expansion: Expansion, curve: Curve, arm: int, beta: Array) -> bool:
    """Whether the curve misses the arm's mean because it has no gradient for most people.

    Both signs are needed. A curve without an intercept can miss the mean and be the projection,
    and so can a steep one that rests on many rows, if it fits better than a flat line.
    """
    point, values = expansion.plug_in[0], expansion.arm_values(arm)
    eta, gradient = curve.evaluate(point.u, beta)
    level, weights = expansion.mean(values), expansion.weights
    error = np.linalg.norm(weights * (values - level)) / len(weights)
    size = min(abs(level), point.mu[arm].std())
    allowed = max(ROOT_MISS_IN_ERRORS * error, ROOT_MISS_IN_SIZE * size)
    if abs(expansion.mean(eta) - level) <= allowed:
        return False
    leverage = np.sum(np.linalg.qr((gradient * np.sqrt(weights)).T)[0] ** 2, axis=1)
    rows = leverage.sum() ** 2 / (leverage @ leverage)
    if rows < min(SATURATED_ROWS, SATURATED_SHARE * len(leverage)):
        return True
    is_worse = expansion.mean((values - eta) ** 2) > expansion.mean((values - level) ** 2)
    return bool(is_worse and np.median(leverage) < SATURATED_LEVERAGE * leverage.mean())
