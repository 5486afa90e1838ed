"""The kernel-smoothed ETE curve: a local linear fit (Fan and Gijbels, 1996) over the true score.

At ``t0``, each arm's line solves the corrected estimating equation for the moment

    K((t - t0) / b) * (1, t - t0) * (mu_z - beta_0 - beta_1 * (t - t0)),

with a Gaussian kernel ``K``, and the curve is the difference of the arms' ``beta_0``. Applying it
to a learned score is etereg's own, as are the widening of the kernel and the factor on the errors.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from etereg._typing import Array
from etereg.analyses.smoothing.bandwidth import Widths, default_bandwidth, score_noise, widen
from etereg.analyses.smoothing.local_linear import (
    LINE,
    NODES_PER_BANDWIDTH,
    Binned,
    LocalLines,
    fit_lines,
    gather,
    gaussian,
)
from etereg.checks.score_strength import score_strength, strength_warnings
from etereg.estimation.estimator import Estimator, stack
from etereg.estimation.expansion import Expansion
from etereg.estimation.inference import Estimate
from etereg.estimation.moment import solve
from etereg.exceptions import DataWarning, EteError, EteWarning, WeakScoreWarning, check_between
from etereg.fit.fit import Fit, held_out
from etereg.fit.projection import SIGNS
from etereg.thresholds import (
    KERNEL_FEWEST_ROWS,
    NARROWEST_KERNEL,
    SMOOTHER_CHECK_ROWS,
    SMOOTHER_INFLATION,
    TRUSTED_NOISE,
)

GRID_POINTS = 50

_GIVEN = "given"
_MOST_CELLS = 5_000_000  # in any array of points by rows
_SKETCH = 8192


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
        batches = _batches(len(centres), max(self._binned.unit_mass.shape))
        tapered = self._widths.tapered(centres)
        widths = np.concatenate([widen(self._binned, centres[b], tapered[b]) for b in batches])
        return np.where(
            widths > self.bandwidth / self._spread, widths * self._spread, self.bandwidth
        )

    def joint(self, t: Array, block: str = "effect") -> Estimate:
        """The curve at the scores ``t``, of shape (1, m)."""
        parts = self._estimates(t[0], block)
        if len(_batches(t.shape[1], self._columns)) == 1:
            return next(parts)
        return _sketched(parts, self.estimator.df)

    def pointwise(self, t: Array, block: str = "effect") -> tuple[Array, Array]:
        sample = self.fit.sample
        if self.fit.bootstrap is None and sample.design.has_independent_rows:
            # Independent rows need no matrix of influence values, which takes twice as long.
            kernels = self._kernels(t[0], len(self._binned.nodes), most=100)
            fits = (self._lines(*batch, SIGNS[block]) for batch in kernels)
            found = [(lines.values, lines.std_err(sample.weights)) for lines in fits]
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
        return max(self.bandwidth / self._spread, 0.0 if self.holds_score else NARROWEST_KERNEL)

    @cached_property
    def _binned(self) -> Binned:
        expansions = self.estimator.expansions(self.estimator.method)
        spacing = min(self._base, 1.0) / NODES_PER_BANDWIDTH
        return gather(expansions, spacing, self.fit.sample.design.clusters)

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
        fewest = KERNEL_FEWEST_ROWS
        padded = np.pad(self._ordered, fewest, constant_values=np.inf)
        nearby = np.searchsorted(self._ordered, scores)[:, None] + np.arange(2 * fewest)
        return np.sort(np.abs(padded[nearby] - scores[:, None]), axis=1)[:, fewest - 1]

    def _kernels(self, scores: Array, columns: int, most: int) -> list[tuple[Array, Array]]:
        """The standardised centres and widths, in batches."""
        centres = self._standardise(scores)
        least = self._widths.tapered(centres) * self._spread
        bare = self._reach(scores) >= 2 * (self.bandwidth if self.rule == _GIVEN else least)
        if bare.any():
            raise EteError(
                f"Too few scores lie near {scores[bare][0]:.4g} to smooth there. "
                "Use a larger bandwidth, or points where the score has data."
            )
        widths = self.bandwidths(scores) / self._spread
        return [(centres[batch], widths[batch]) for batch in _batches(len(scores), columns, most)]

    def _estimates(self, scores: Array, block: str, most: int = _MOST_CELLS) -> Iterator[Estimate]:
        for batch in self._kernels(scores, self._columns, most):
            if self.fit.bootstrap is not None:
                yield self._from_bootstrap(*batch, SIGNS[block])
            else:
                lines = self._lines(*batch, SIGNS[block])
                yield self.estimator.from_influence(
                    lines.values, lines.influence(), lines.dependence
                )

    def _lines(self, centres: Array, widths: Array, signs: tuple[int, int]) -> LocalLines:
        """The fits, with the error that their influence function leaves out.

        Over a fixed score that is the dependence term. Over the true score it is the higher-order
        terms, for which the variance is multiplied by ``1 + (noise / width)^2 - 1/4`` where that
        exceeds one. The factor was set by simulation.
        """
        lines = fit_lines(self._binned, centres, widths, signs, self.estimator.method == "eif")
        if self.holds_score:
            return replace(lines, dependence=lines.weights @ np.dot(signs, self._dependence_totals))
        excess = (self.noise / self._spread / widths) ** 2 - TRUSTED_NOISE**2
        return replace(lines, weights=lines.weights * np.sqrt(1 + np.maximum(excess, 0))[:, None])

    @cached_property
    def _dependence_totals(self) -> Array:
        sample = self.fit.sample
        return (
            self.fit.estimator.dependence_shift() * sample.weights @ self._binned.mass / sample.nobs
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


def _batches(count: int, columns: int, most: int = _MOST_CELLS) -> list[slice]:
    size = min(max(_MOST_CELLS // columns, 1), most)
    return [slice(start, start + size) for start in range(0, count, size)]


def _sketched(parts: Iterator[Estimate], df: int | None) -> Estimate:
    """Batches as one estimate, without holding every row's influence on every point.

    The standard errors are exact. The correlations come from a count sketch, which sums the rows
    with random signs, and are right to about 0.01.
    """
    values, errors, sketches, dependence = [], [], [], []
    for part in parts:
        assert part.errors is not None
        values.append(part.values)
        errors.append(part.std_err)
        sketches.append(_sketch(part.errors.loading @ part.errors.sampling_parts()))
        dependence.append(part.errors.dependence_part())
    root = np.column_stack([np.vstack(sketches), np.concatenate(dependence)])
    sizes = np.linalg.norm(root, axis=1)
    root *= (np.concatenate(errors) / np.where(sizes > 0, sizes, 1.0))[:, None]
    return Estimate(np.concatenate(values), root @ root.T, df)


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
                "so the curve is only the straight line. Use groups() to look for a bend.",
                code="no-bandwidth",
            )
        ]
    if smoother.is_straight:
        return [
            WeakScoreWarning(
                "No bandwidth serves: the score is too noisy, and the local equation stays nearly "
                "singular however wide the kernel is, so the curve is only the straight line. For "
                "a curve that can bend, smooth over the learned score: fit with estimator='aipw', "
                "and call smooth() on that.",
                code="too-noisy-to-smooth",
            )
        ]
    if smoother.rule == _GIVEN and smoother.bandwidth < smoother.noise and not smoother.holds_score:
        return [
            WeakScoreWarning(
                f"The bandwidth {smoother.bandwidth:.3g} is below the score's own noise "
                f"({smoother.noise:.3g}), so the curve and its bands are unreliable, even where "
                "the kernel was widened. Use a larger one.",
                code="narrow-bandwidth",
            )
        ]
    return []


def _imprecision_warnings(smoother: Smoother) -> list[EteWarning]:
    """Widening does not look at the outcome, so it can leave a spike in the band."""
    fit = smoother.fit
    if smoother.holds_score or fit.bootstrap is not None:
        return []
    if fit.sample.nobs > SMOOTHER_CHECK_ROWS and not smoother.is_widened:
        return []  # no pole is near
    errors = smoother.pointwise(smoother.grid[None])[1]
    learned = smooth(held_out(fit), smoother.bandwidth if smoother.rule == _GIVEN else None)
    largest = learned.pointwise(learned.grid[None])[1].max()
    if errors.max() <= SMOOTHER_INFLATION * largest or largest == 0:
        return []
    return [
        WeakScoreWarning(
            f"Near a score of {smoother.grid[errors.argmax()]:.3g}, the score's noise makes the "
            f"standard error {errors.max() / largest:.0f} times the largest of the curve over the "
            "learned score, and the curve says little there. Use a larger bandwidth, or smooth "
            "over the learned score: fit with estimator='aipw', and call smooth() on that.",
            code="noisy-smoother",
        )
    ]
