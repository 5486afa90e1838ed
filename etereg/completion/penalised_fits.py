"""Logistic and Cox regression under a weak prior, and the effects of many sites, out of fold.

Their predictions are inverted. A plain fit on a rare level, on a handful of events or on an
outlier can give a held-out row a chance near zero, and that one row would then decide the result.
The prior penalises each row's index in proportion to its leverage. That gives every level's effect
the same variance, whatever the coding, and it fades as the sample grows.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import logit

from etereg._typing import Array
from etereg.nuisance.glm.whitening import Matrix, SparseRows, chunks, expit_inplace, gram, pieces
from etereg.thresholds import COMPLETION_PRECISION

_TOLERANCE = 1e-4  # on the squared length of the last step, in standard errors
_FOLD_TOLERANCE = 1e-2  # there the last step is still taken
_MOST_STEPS = 200


@dataclass(frozen=True)
class Regressors:
    """Whitened rows, with their weights and folds."""

    x: Matrix
    weights: Array
    fold: Array

    @cached_property
    def count(self) -> int:
        return int(self.fold.max()) + 1

    @cached_property
    def penalty(self) -> Array:
        n, width = self.x.shape
        total = np.zeros((width, width))
        for rows in chunks(0, n, width):
            part = self.x[rows]
            dense = part.rows @ part.basis if isinstance(part, SparseRows) else part
            total += gram(part, np.einsum("np,np->n", dense, dense) / n)
        total[0, :] = total[:, 0] = 0.0  # the intercept is free
        return COMPLETION_PRECISION * total

    def training_weights(self, rows: slice, held_out: Array | None) -> Array:
        """One row for each fold that is held out."""
        if held_out is None:
            return self.weights[rows]
        return (self.fold[rows] != held_out[:, None]) * self.weights[rows]

    def own_index(self, coefs: Array) -> Array:
        """Each row's index under the coefficients of its own fold."""
        index = np.empty(len(self.fold))
        for rows in pieces(self.x):
            with np.errstate(invalid="ignore"):  # a fold without events has an infinite intercept
                each = coefs @ self.x[rows].T
            index[rows] = each[self.fold[rows], np.arange(each.shape[1])]
        return index


class Likelihood(ABC):
    """A concave log likelihood of whitened coefficients."""

    design: Regressors

    @abstractmethod
    def start(self) -> Array: ...

    @abstractmethod
    def gradients(self, coefs: Array, held_out: Array | None) -> Array:
        """One for each row of ``coefs``, without the matching fold of ``held_out``."""

    @abstractmethod
    def information(self, coefs: Array) -> Array:
        """Minus the Hessian, over all rows."""

    def fit(self) -> Array:
        """Row ``k`` holds the coefficients without fold ``k``. A lone fold keeps its rows."""
        full, inverse = self._fit_all_rows()
        count = self.design.count
        coefs = np.tile(full, (count, 1))
        if count == 1:
            return coefs
        # The information of all rows exceeds that of any fold's training rows, so steps are safe.
        active, damping, previous = np.arange(count), np.ones(count), np.full(count, np.inf)
        for _ in range(_MOST_STEPS):
            gradients = self._penalised_gradients(coefs[active], active)
            steps = gradients @ inverse
            lengths = np.einsum("kp,kp->k", gradients, steps)
            damping[active[lengths > previous[active]]] /= 2
            previous[active] = lengths
            coefs[active] += damping[active, None] * steps / np.maximum(1, _size(steps))
            active = active[lengths > _FOLD_TOLERANCE]
            if len(active) == 0:
                break
        return coefs

    def _fit_all_rows(self) -> tuple[Array, Array]:
        """Newton's method, halving each step until the next one would be shorter."""
        coefs = self.start()[None]
        gradient, inverse = self._penalised_gradients(coefs, None), self._inverse(coefs[0])
        for _ in range(_MOST_STEPS):
            step = gradient @ inverse
            length = np.vdot(gradient, step)
            if length < _TOLERANCE:
                break
            step /= np.maximum(1, _size(step))
            for damping in 0.5 ** np.arange(20):
                gradient = self._penalised_gradients(coefs + damping * step, None)
                remaining = np.vdot(gradient, gradient @ inverse)
                if remaining < length:
                    break
            coefs = coefs + damping * step
            if remaining > 0.003 * length:  # otherwise the costly matrix is still good
                inverse = self._inverse(coefs[0])
        return coefs[0], inverse

    def _penalised_gradients(self, coefs: Array, held_out: Array | None) -> Array:
        return self.gradients(coefs, held_out) - coefs @ self.design.penalty

    def _inverse(self, coefs: Array) -> Array:
        return np.linalg.inv(self.information(coefs) + self.design.penalty)


@dataclass(frozen=True)
class Logistic(Likelihood):
    """``y`` holds both zeros and ones."""

    design: Regressors
    y: Array

    def start(self) -> Array:
        coefs = np.zeros(self.design.x.shape[1])
        coefs[0] = logit(np.average(self.y, weights=self.design.weights))
        return coefs

    def gradients(self, coefs: Array, held_out: Array | None) -> Array:
        x, gradients = self.design.x, np.zeros_like(coefs)
        for rows in pieces(x):
            residuals = self.y[rows] - expit_inplace(coefs @ x[rows].T)
            residuals *= self.design.training_weights(rows, held_out)
            gradients += residuals @ x[rows]
        return gradients

    def information(self, coefs: Array) -> Array:
        x, total = self.design.x, np.zeros((len(coefs), len(coefs)))
        for rows in pieces(x):
            fitted = expit_inplace(coefs @ x[rows].T)
            total += gram(x[rows], self.design.weights[rows] * fitted * (1 - fitted))
        return total


@dataclass(frozen=True)
class Cox(Likelihood):
    """Proportional hazards on a grid of steps.

    ``reach`` counts the half steps for which a row is at risk. It is odd for those who have the
    event, which is how tied times are handled: they are at risk for half of their last step.
    """

    design: Regressors
    reach: Array
    steps: int

    def start(self) -> Array:
        return np.zeros(self.design.x.shape[1])

    def gradients(self, coefs: Array, held_out: Array | None) -> Array:
        x, gradients = self.design.x, np.zeros_like(coefs)
        exposure = cumulative(np.divide(*self._totals(coefs, held_out)))
        for rows in pieces(x):
            expected = _relative(coefs, x[rows]) * exposure.take(self.reach[rows], axis=1)
            residuals = self._has_event[rows] - expected
            residuals *= self.design.training_weights(rows, held_out)
            gradients += residuals @ x[rows]
        return gradients

    def information(self, coefs: Array) -> Array:
        x, width = self.design.x, len(coefs)
        events, at_risk = (totals[0] for totals in self._totals(coefs[None], None))
        exposure = cumulative(events / at_risk)
        total, sums = np.zeros((width, width)), np.zeros((2 * self.steps + 1, width))
        for rows in pieces(x):
            mass, reach = self.design.weights[rows] * _relative(coefs, x[rows]), self.reach[rows]
            total += gram(x[rows], mass * exposure[reach])
            sums += _sums_by(reach, mass, x[rows], len(sums))
        means = exposed(sums.T) / at_risk
        total -= (means * events) @ means.T
        total[0, 0] = 1.0  # the baseline hazard takes the intercept's place
        return total

    @cached_property
    def _has_event(self) -> Array:
        return (self.reach % 2).astype(float)

    def _totals(self, coefs: Array, held_out: Array | None) -> tuple[Array, Array]:
        """For each model and step, the events and the sum of relative hazards at risk."""
        design, size = self.design, 2 * self.steps + 1
        offsets = size * np.arange(len(coefs))[:, None]
        sums = np.zeros(size * len(coefs))
        for rows in pieces(design.x):
            mass = _relative(coefs, design.x[rows]) * design.training_weights(rows, held_out)
            sums += np.bincount((offsets + self.reach[rows]).ravel(), mass.ravel(), len(sums))
        events = self._events.sum(axis=0, keepdims=True)
        if held_out is not None:
            events = events - self._events[held_out]
        return events, np.maximum(exposed(sums.reshape(-1, size)), 1e-300)

    @cached_property
    def _events(self) -> Array:
        """By fold and step."""
        design, size = self.design, 2 * self.steps + 1
        counts = np.bincount(design.fold * size + self.reach, design.weights, design.count * size)
        return counts.reshape(-1, size)[:, 1::2]


def exposed(by_reach: Array) -> Array:
    """From totals by reach, along the last axis, to the totals at risk in each step."""
    beyond = np.cumsum(by_reach[..., :0:-1], axis=-1)[..., ::-1]
    return (beyond[..., ::2] + beyond[..., 1::2]) / 2


def cumulative(hazards: Array) -> Array:
    """From hazards by step to the cumulative hazard at each reach."""
    total = np.zeros((*hazards.shape[:-1], 2 * hazards.shape[-1] + 1))
    np.cumsum(np.repeat(hazards / 2, 2, axis=-1), axis=-1, out=total[..., 1:])
    return total


def _relative(coefs: Array, x: Matrix) -> Array:
    return np.exp(np.minimum(coefs @ x.T, 100.0))


def _size(steps: Array) -> Array:
    """The root mean square change of the index, as a share of the most that one step may make."""
    return np.linalg.norm(steps, axis=1, keepdims=True) / 2


def _sums_by(groups: Array, weights: Array, x: Matrix, size: int) -> Array:
    selector = sparse.csc_matrix((weights, groups, np.arange(len(groups) + 1)), (size, len(groups)))
    return (selector @ x.rows) @ x.basis if isinstance(x, SparseRows) else selector @ x


@dataclass(frozen=True)
class LevelEffects:
    """Effects of many levels, added to a fitted model in place of dummies.

    The arrays have an entry for each row, which learns from its level's rows in the other folds.
    """

    levels: Array
    fold: Array
    weights: Array

    def shift(self, residuals: Array, is_seen: Array) -> Array:
        """The level's mean residual. It is not shrunk, so that small levels add no bias."""
        return self._totals(is_seen * residuals) / self._totals(is_seen).clip(min=1)

    def ratio(self, observed: Array, expected: Array) -> Array:
        """How many more events a row's level has than expected, shrunk towards 1 by one event."""
        return (1 + self._totals(observed)) / (1 + self._totals(expected))

    def chance(self, happened: Array, chance: Array) -> Array:
        """A fitted chance, with its odds multiplied by those of the level."""
        yes = chance * self.ratio(happened, chance)
        return yes / (yes + (1 - chance) * self.ratio(~happened, 1 - chance))

    def centre(self, x: Array) -> None:
        """Take most of its level's mean off each column, in place.

        A model then has the slopes that it would have had beside dummies. A small level keeps
        more of its mean, since its own effect will be known poorly.
        """
        totals = np.maximum(np.bincount(self.levels, self.weights), 1e-300)
        share = 1 - np.maximum(np.bincount(self.levels), 1) ** -0.5
        for column in x.T:
            column -= (share * np.bincount(self.levels, self.weights * column) / totals)[
                self.levels
            ]

    def _totals(self, values: Array) -> Array:
        count = int(self.fold.max()) + 1
        size = count * (int(self.levels.max()) + 1)
        sums = np.bincount(count * self.levels + self.fold, self.weights * values, size)
        sums = sums.reshape(-1, count)
        if count > 1:
            sums = sums.sum(axis=1, keepdims=True) - sums
        return sums[self.levels, self.fold]
