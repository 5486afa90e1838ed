"""The kernel-smoothed ETE curve: a local linear fit with a Gaussian kernel."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from etereg._typing import Array
from etereg.analyses.bandwidth import Widths, default_bandwidth, score_noise, widen
from etereg.analyses.binning import NODES_PER_BANDWIDTH, Binned, gather
from etereg.analyses.fit import Fit, held_out
from etereg.analyses.local_lines import LINE, LocalLines, fit_lines, gaussian
from etereg.analyses.projection import SIGNS
from etereg.analyses.strength import score_strength, strength_warnings
from etereg.estimation.estimator import Estimator, stack
from etereg.estimation.expansion import Expansion
from etereg.estimation.inference import Estimate
from etereg.estimation.moment import solve
from etereg.exceptions import DataWarning, EteError, EteWarning, WeakScoreWarning, check_between

GRID_POINTS = 50

_GIVEN = "given"
_FEWEST_ROWS = 5  # within two bandwidths of a point
_NARROWEST = 0.01  # standard deviations; the expansion's own steps must be small beside it
_TRUSTED_NOISE = 0.5  # bandwidths; see `Smoother._allowance`
_MOST_CELLS = 5_000_000  # in any array of points by rows
_SKETCH = 8192
_MOST_INFLATION = 5  # of the largest standard error, over that of the learned score's curve
_MANY_ROWS = 100_000


@dataclass
class Smoother:
    """A bandwidth, and the means to evaluate the curve at any scores."""

    fit: Fit
    bandwidth: float
    noise: float  # the standard deviation of the score's estimation error
    rule: str
    warnings: tuple[EteWarning, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # no caches

    @cached_property
    def estimator(self) -> Estimator:
        """The fit's estimator, with the outcome model recalibrated along the score.

        The equation needs an outcome model that is right where the kernel looks. A linear one
        cannot follow the very bends that the smoother is meant to find, and the bands then fail.
        """
        return replace(self.fit.estimator, recalibrate=True)

    @property
    def holds_score(self) -> bool:
        """Whether the curve is over the score as it is, and not over an unseen true one."""
        return self.estimator.holds_score

    @cached_property
    def grid(self) -> Array:
        return self.fit.grid(0, GRID_POINTS)

    @cached_property
    def grid_bandwidths(self) -> Array:
        return self.bandwidths(self.grid)

    @property
    def is_widened(self) -> bool:
        return bool((self.grid_bandwidths > self.bandwidth).any())

    @property
    def is_straight(self) -> bool:
        """Whether no bandwidth serves, so that the curve is the straight line."""
        return bool(np.isinf(self._widths.needed).any())

    def bandwidths(self, scores: Array) -> Array:
        """The bandwidth used at each score, in the score's units."""
        centres = self._standardise(scores)
        batches = self._batches(len(centres), max(self._binned.unit_mass.shape))
        tapered = self._widths.tapered(centres)
        widths = np.concatenate([widen(self._binned, centres[b], tapered[b]) for b in batches])
        return np.where(
            widths > self.bandwidth / self._spread, widths * self._spread, self.bandwidth
        )

    def joint(self, t: Array, block: str = "effect") -> Estimate:
        """The curve at the scores ``t``, of shape (1, m)."""
        parts = self._estimates(t[0], block)
        if len(self._batches(t.shape[1], self._columns)) == 1:
            return next(parts)
        return self._sketched(parts)

    def pointwise(self, t: Array, block: str = "effect") -> tuple[Array, Array]:
        sample = self.fit.sample
        if self.fit.bootstrap is None and sample.clusters is None and sample.blocks is None:
            batches = self._batches(t.shape[1], len(self._binned.nodes), most=100)
            found = [self._row_by_row(t[0, batch], SIGNS[block]) for batch in batches]
        else:
            found = [(part.values, part.std_err) for part in self._estimates(t[0], block, most=100)]
        values, errors = np.hstack(found)
        return values, errors

    @property
    def _spread(self) -> float:
        return float(self.fit.estimator.scale.spread[0])

    @cached_property
    def _ordered(self) -> Array:
        return np.sort(self.fit.estimator.t[0])

    @property
    def _base(self) -> float:
        return max(self.bandwidth / self._spread, 0.0 if self.holds_score else _NARROWEST)

    @cached_property
    def _binned(self) -> Binned:
        expansions = self.estimator.expansions(self.estimator.method)
        spacing = min(self._base, 1.0) / NODES_PER_BANDWIDTH
        return gather(expansions, spacing, self.fit.sample.clusters)

    @property
    def _columns(self) -> int:
        return max(self.fit.sample.nobs, len(self._binned.nodes))

    @cached_property
    def _widths(self) -> Widths:
        centres = self._standardise(self.grid)
        widths = np.full(len(centres), self._base)
        if self.rule != _GIVEN:
            widths = np.maximum(widths, 0.51 * self._reach(self.grid) / self._spread)
        return Widths(self._base, centres, widen(self._binned, centres, widths))

    def _standardise(self, scores: Array) -> Array:
        return self.fit.estimator.scale.standardise(scores[None])[0]

    def _reach(self, scores: Array) -> Array:
        """How far from each score one must go to find the fewest rows that will do."""
        padded = np.pad(self._ordered, _FEWEST_ROWS, constant_values=np.inf)
        nearby = np.searchsorted(self._ordered, scores)[:, None] + np.arange(2 * _FEWEST_ROWS)
        return np.sort(np.abs(padded[nearby] - scores[:, None]), axis=1)[:, _FEWEST_ROWS - 1]

    def _check_reach(self, scores: Array) -> None:
        widths = self._widths.tapered(self._standardise(scores)) * self._spread
        bare = self._reach(scores) >= 2 * (self.bandwidth if self.rule == _GIVEN else widths)
        if bare.any():
            raise EteError(
                f"Too few scores lie near {scores[bare][0]:.4g} to smooth there. "
                "Use a larger bandwidth, or points where the score has data."
            )

    @staticmethod
    def _batches(count: int, columns: int, most: int = _MOST_CELLS) -> list[slice]:
        size = min(max(_MOST_CELLS // columns, 1), most)
        return [slice(start, start + size) for start in range(0, count, size)]

    def _estimates(self, scores: Array, block: str, most: int = _MOST_CELLS) -> Iterator[Estimate]:
        """The curve, a batch of points at a time."""
        self._check_reach(scores)
        centres, widths = self._standardise(scores), self.bandwidths(scores) / self._spread
        solver = self._from_bootstrap if self.fit.bootstrap is not None else self._from_influence
        for batch in self._batches(len(scores), self._columns, most):
            yield solver(centres[batch], widths[batch], SIGNS[block])

    def _from_influence(self, centres: Array, widths: Array, signs: tuple[int, int]) -> Estimate:
        published = self.estimator.method == "eif"
        lines = fit_lines(self._binned, centres, widths, signs, published)
        influence = lines.influence()
        if self.holds_score:
            feedback = self._feedback(lines, signs)
            return self.estimator.from_influence(lines.values, influence, feedback)
        influence *= self._allowance(widths)[:, None]
        return self.estimator.from_influence(lines.values, influence)

    def _row_by_row(self, scores: Array, signs: tuple[int, int]) -> tuple[Array, Array]:
        """The values and errors of `_from_influence`, but faster, for independent rows."""
        self._check_reach(scores)
        widths, published = self.bandwidths(scores) / self._spread, self.estimator.method == "eif"
        lines = fit_lines(self._binned, self._standardise(scores), widths, signs, published)
        errors = np.sqrt(lines.variances(self.fit.sample.weights))
        if self.holds_score:
            return lines.values, np.hypot(errors, self._feedback(lines, signs))
        return lines.values, errors * self._allowance(widths)

    def _feedback(self, lines: LocalLines, signs: tuple[int, int]) -> Array:
        return lines.weights @ np.dot(signs, self._feedback_totals)

    def _allowance(self, widths: Array) -> Array:
        """A factor on the standard errors, for the terms that the expansion leaves out.

        Their share of the variance grows as (noise / bandwidth)^2. In simulations it is
        negligible while the noise is under half the bandwidth, and a fifth at two thirds of it.
        """
        excess = (self.noise / self._spread / widths) ** 2 - _TRUSTED_NOISE**2
        return np.sqrt(1 + np.maximum(excess, 0))

    @cached_property
    def _feedback_totals(self) -> Array:
        sample = self.fit.sample
        return (
            self.fit.estimator.feedback_shift() * sample.weights @ self._binned.mass / sample.nobs
        )

    def _from_bootstrap(self, centres: Array, widths: Array, signs: tuple[int, int]) -> Estimate:
        """Each draw has scores of its own, so the rows are summed as they are."""

        def at(expansion: Expansion, centre: float, width: float) -> tuple[Array, Array]:
            value, influence = np.zeros(1), []
            for arm in np.flatnonzero(signs).tolist():
                root = solve(expansion, LINE, arm, lambda u: gaussian(u[0] - centre, width))
                line = signs[arm] * np.array([[1.0, centre]])
                value += line @ root.beta
                influence.append(line @ root.influence)
            return value, np.sum(influence, axis=0)

        points = list(zip(centres, widths, strict=True))
        return self.estimator.estimate(lambda e: stack(at(e, *point) for point in points))

    def _sketched(self, parts: Iterator[Estimate]) -> Estimate:
        """Batches as one estimate, without holding every row's influence on every point.

        The standard errors are exact. The correlations come from sums of the rows with random
        signs, and are right to about 0.01.
        """
        values, errors, sketches, feedback = [], [], [], []
        for part in parts:
            assert part.errors is not None
            values.append(part.values)
            errors.append(part.std_err)
            sketches.append(_sketch(part.errors.sampling_parts()))
            feedback.append(part.errors.feedback_part())
        root = np.column_stack([np.vstack(sketches), np.concatenate(feedback)])
        sizes = np.linalg.norm(root, axis=1)
        root *= (np.concatenate(errors) / np.where(sizes > 0, sizes, 1.0))[:, None]
        return Estimate(np.concatenate(values), root @ root.T, self.estimator.df)


def _sketch(parts: Array) -> Array:
    if parts.shape[1] <= _SKETCH:
        return parts
    signs = np.random.default_rng(0).choice([-1.0, 1.0], parts.shape[1])
    bins = np.arange(parts.shape[1]) % _SKETCH
    return np.array([np.bincount(bins, row * signs) for row in parts])


def smooth(fit: Fit, bandwidth: float | None) -> Smoother:
    """``fit`` has one score."""
    fit.estimator.check_varies()
    strength = score_strength(fit)
    noise = score_noise(fit, strength)
    if bandwidth is None:
        bandwidth, rule = default_bandwidth(fit, noise, np.sort(fit.estimator.t[0]))
    else:
        check_between("bandwidth", bandwidth, 0, np.inf)
        rule = _GIVEN
    smoother = Smoother(fit, float(bandwidth), noise, rule)
    notes = strength_warnings(fit, strength, None, is_line=False) + _bandwidth_warnings(smoother)
    smoother.warnings = tuple(notes or _imprecision_warnings(smoother))
    return smoother


def _bandwidth_warnings(smoother: Smoother) -> list[EteWarning]:
    if smoother.is_straight and smoother.holds_score:
        return [
            DataWarning(
                "No bandwidth serves: the ends of the score's range hold too few rows or clusters, "
                "so the curve is only the straight line. Use groups() to look for a bend."
            )
        ]
    if smoother.is_straight:
        return [
            WeakScoreWarning(
                "No bandwidth serves: the score is too noisy, and the local equation stays nearly "
                "singular however wide the kernel is, so the curve is only the straight line. For "
                "a curve that can bend, smooth over the learned score: fit with estimator='aipw', "
                "and call smooth() on that."
            )
        ]
    if smoother.rule != _GIVEN:
        return []
    if smoother.bandwidth < smoother.noise and not smoother.holds_score:
        return [
            WeakScoreWarning(
                f"The bandwidth {smoother.bandwidth:.3g} is below the score's own noise "
                f"({smoother.noise:.3g}), so the curve and its bands are unreliable, even where "
                "the kernel was widened. Use a larger one."
            )
        ]
    return []


def _imprecision_warnings(smoother: Smoother) -> list[EteWarning]:
    """Widening does not look at the outcome, so it can leave a spike in the band."""
    fit = smoother.fit
    if smoother.holds_score or fit.bootstrap is not None:
        return []
    if fit.sample.nobs > _MANY_ROWS and not smoother.is_widened:  # no pole is near
        return []
    errors = smoother.pointwise(smoother.grid[None])[1]
    learned = smooth(held_out(fit), smoother.bandwidth if smoother.rule == _GIVEN else None)
    largest = learned.pointwise(learned.grid[None])[1].max()
    if errors.max() <= _MOST_INFLATION * largest or largest == 0:
        return []
    return [
        WeakScoreWarning(
            f"Near a score of {smoother.grid[errors.argmax()]:.3g}, the score's noise makes the "
            f"standard error {errors.max() / largest:.0f} times the largest of the curve over the "
            "learned score, and the curve says little there. Use a larger bandwidth, or smooth "
            "over the learned score: fit with estimator='aipw', and call smooth() on that."
        )
    ]
