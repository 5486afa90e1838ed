"""Working models bound to a score: ``eta(u; beta)`` for a centred and scaled score ``u``.

Scores have shape (d, n), and gradients (q, n). A linear curve also takes a batch of bootstrap
draws: scores (d, draws, n) and coefficients (draws, q) give gradients (draws, q, n).
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import expit, logit

from etereg._typing import Array
from etereg.exceptions import EteError, ForeignCodeError


@dataclass(frozen=True)
class Scale:
    """The centre and spread of each score."""

    centre: Array
    spread: Array

    def standardise(self, t: Array) -> Array:
        shape = (-1,) + (1,) * (t.ndim - 1)
        u = t - self.centre.reshape(shape)
        u /= self.spread.reshape(shape)
        return u

    def restore(self, u: Array) -> Array:
        return self.centre[:, None] + self.spread[:, None] * u


@dataclass(frozen=True)
class Basis:
    """Monomials, then truncated powers at knots, then natural splines."""

    powers: tuple[tuple[int, ...], ...]
    hinges: tuple[tuple[int, float, int], ...] = ()  # score, knot, degree
    splines: tuple[tuple[int, Any], ...] = ()  # score, and its cardinal splines but the first

    def __call__(self, u: Array) -> Array:
        out = np.ones((len(self.powers), u.shape[1]))
        for row, powers in zip(out, self.powers, strict=True):
            for j, power in enumerate(powers):
                for _ in range(power):
                    row *= u[j]
        if not (self.hinges or self.splines):
            return out
        blocks = [out, *(np.maximum(u[j] - knot, 0) ** degree for j, knot, degree in self.hinges)]
        for j, spline in self.splines:
            inside = u[j].clip(spline.x[0], spline.x[-1])  # linear beyond the outer knots
            blocks.append((spline(inside) + spline(inside, 1) * (u[j] - inside)[:, None]).T)
        return np.vstack(blocks)

    def names(self, scores: Sequence[str]) -> list[str]:
        def monomial(powers: tuple[int, ...]) -> str:
            pairs = zip(scores, powers, strict=True)
            return "*".join(s if p == 1 else f"{s}^{p}" for s, p in pairs if p) or "Intercept"

        names = [monomial(powers) for powers in self.powers]
        for j, group in itertools.groupby(self.hinges, lambda hinge: hinge[0]):
            names += [f"{scores[j]}[knot{k}]" for k, _ in enumerate(group, 1)]
        for j, spline in self.splines:
            names += [f"{scores[j]}[knot{k}]" for k in range(2, len(spline.x) + 1)]
        return names

    def to_user_scale(self, scale: Scale) -> Array:
        """The matrix that turns coefficients on ``u`` into coefficients on the score itself."""
        extra = [scale.spread[j] ** -degree for j, _, degree in self.hinges]
        extra += [1.0] * sum(len(spline.x) - 1 for _, spline in self.splines)
        matrix = np.diag([0.0] * len(self.powers) + extra)
        for (row, low), (column, high) in itertools.product(enumerate(self.powers), repeat=2):
            if all(a <= b for a, b in zip(low, high, strict=True)):
                matrix[row, column] = math.prod(
                    math.comb(b, a) * (-centre) ** (b - a) / spread**b
                    for a, b, centre, spread in zip(
                        low, high, scale.centre, scale.spread, strict=True
                    )
                )
        return matrix


def monomials(scores: int, degree: int) -> tuple[tuple[int, ...], ...]:
    """Exponents of all products up to a total degree, lowest first."""
    return tuple(
        tuple(factors.count(j) for j in range(scores))
        for total in range(degree + 1)
        for factors in itertools.combinations_with_replacement(range(scores), total)
    )


def natural_splines(knots: Array) -> Any:
    """Splines that are one at their own knot and zero at the others, without the first."""
    return CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")


class Curve(Protocol):
    is_least_squares: ClassVar[bool]

    @property
    def basis(self) -> Basis:
        """Functions that span the curve's shapes, for the test of a flat curve."""

    @property
    def size(self) -> int: ...

    @property
    def is_linear(self) -> bool:
        """Whether ``eta`` is linear in ``beta``."""

    def evaluate(self, u: Array, beta: Array) -> tuple[Array, Array]:
        """``eta`` and its gradient in ``beta``."""

    def weighted_gradient(self, u: Array, gradient: Array) -> Array:
        """What multiplies the residual in the moment function; in least squares, the gradient."""

    def curvature(self, u: Array, beta: Array, weights: Array) -> Array:
        """The weighted sum over rows of the derivative of `weighted_gradient` in ``beta``."""

    def to_user_scale(self, scale: Scale) -> Array:
        """The matrix from ``beta`` to the coefficients that are reported."""

    def start(self, mean: float) -> Array:
        """A first guess, given the arm's mean outcome."""

    def units(self, beta: Array) -> Array:
        """The size of a substantial change in each coefficient."""


@dataclass(frozen=True)
class IndexCurve:
    """An inverse link applied to a combination of basis functions."""

    basis: Basis
    size: int
    link: str = "identity"

    is_least_squares: ClassVar[bool] = True

    @property
    def is_linear(self) -> bool:
        return self.link == "identity"

    def design(self, u: Array) -> Array:
        """The regressors of the index."""
        return self.basis(u)

    def evaluate(self, u: Array, beta: Array) -> tuple[Array, Array]:
        basis = self.design(u.reshape(len(u), -1)).reshape(-1, *u.shape[1:]).swapaxes(0, -2)
        if self.is_linear:
            return (beta[..., None, :] @ basis)[..., 0, :], basis
        eta, slope, _ = self.inverse_link(beta @ basis)
        return eta, slope * basis

    def weighted_gradient(self, u: Array, gradient: Array) -> Array:
        return gradient

    def to_user_scale(self, scale: Scale) -> Array:
        return self.basis.to_user_scale(scale)

    def curvature(self, u: Array, beta: Array, weights: Array) -> Array:
        basis = self.basis(u)
        return (basis * (weights * self.inverse_link(beta @ basis)[2])) @ basis.T

    def start(self, mean: float) -> Array:
        if mean <= 0 or (self.link == "logit" and mean >= 1):
            need = "positive" if self.link == "log" else "between 0 and 1"
            raise EteError(
                f"The estimating equation has no root: the {self.link} link needs a mean outcome "
                f"that is {need}, but one arm's is {mean:.3g}. Use model='linear'."
            )
        return np.eye(self.size)[0] * (np.log(mean) if self.link == "log" else logit(mean))

    def units(self, beta: Array) -> Array:
        return np.ones(self.size)

    def inverse_link(self, index: Array) -> tuple[Array, Array, Array]:
        """The mean, and its first two derivatives."""
        if self.link == "log":
            eta = np.exp(index)
            return eta, eta, eta
        eta = expit(index)
        slope = eta * (1 - eta)
        return eta, slope, slope * (1 - 2 * eta)


@dataclass(frozen=True)
class UserCurve:
    """The user's ``eta(t, beta)``, differentiated numerically."""

    eta: Callable[[Array, Array], Any]
    guess: Array
    scale: Scale
    probes: Array  # a few typical scores, on which step sizes are set
    basis: Basis

    is_linear = False
    is_least_squares: ClassVar[bool] = True

    @property
    def size(self) -> int:
        return len(self.guess)

    def evaluate(self, u: Array, beta: Array) -> tuple[Array, Array]:
        return self._call(u, beta), self._gradient(u, beta, 1e-4 * self.units(beta))

    def weighted_gradient(self, u: Array, gradient: Array) -> Array:
        return gradient

    def to_user_scale(self, scale: Scale) -> Array:
        return np.eye(self.size)

    def curvature(self, u: Array, beta: Array, weights: Array) -> Array:
        # The expansion differences this again, which magnifies the rounding error of short steps.
        steps = 5e-3 * self.units(beta)
        rows = [
            (self._gradient(u, beta + move, steps) - self._gradient(u, beta - move, steps))
            @ weights
            for move in np.diag(steps)
        ]
        return np.array(rows) / (2 * steps[:, None])

    def start(self, mean: float) -> Array:
        return self.guess

    def units(self, beta: Array) -> Array:
        rough = np.maximum(np.abs(beta), 1e-3)
        eta = self._call(self.probes, beta)
        effect = np.abs(self._gradient(self.probes, beta, 1e-6 * rough)).max(axis=1)
        units = (eta.std() + 1e-2 * np.abs(eta).mean()) / np.where(effect > 0, effect, np.inf)
        return np.where(units > 0, units, rough)

    def has_jump(self, u: Array) -> bool:
        """On a grid eight times finer, a smooth function's largest step shrinks; a jump stays."""
        line = np.linspace(u.min(axis=1), u.max(axis=1), 4097, axis=1)
        with np.errstate(all="ignore"):
            values = np.vstack(self.evaluate(line, self.guess))
            fine, coarse = (np.abs(np.diff(values[:, ::k])).max(axis=1) for k in (1, 8))
            return bool(((fine > 0.7 * coarse) & (fine > 1e-6 * np.abs(values).max(axis=1))).any())

    def _gradient(self, u: Array, beta: Array, steps: Array) -> Array:
        rises = [self._call(u, beta + move) - self._call(u, beta - move) for move in np.diag(steps)]
        return np.array(rises) / (2 * steps[:, None])

    def _call(self, u: Array, beta: Array) -> Array:
        t = self.scale.restore(u)
        try:
            values = np.asarray(self.eta(t[0] if len(t) == 1 else t.T, beta.copy()), dtype=float)
            return np.broadcast_to(values, t.shape[1:])
        except ForeignCodeError:
            raise
        except Exception as error:
            raise EteError(
                f"The working model's eta(t, beta) failed: {error}. It must take an array of "
                f"scores and {self.size} coefficients, and return one value per score."
            ) from error


def polynomial(scores: int, degree: int) -> IndexCurve:
    powers = monomials(scores, degree)
    return IndexCurve(Basis(powers), len(powers))


CONSTANT = polynomial(0, 0)
