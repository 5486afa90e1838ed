"""Refit the PV and outcome models on bootstrap draws, for the moment-type estimator."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from etereg._typing import Array
from etereg.design.memory import check_memory
from etereg.nuisance.fitting import DRAWS, LEARNERS, guarded, predict, stream
from etereg.nuisance.glm.algebra import LinearModels, Whitener, invert, times
from etereg.nuisance.glm.weighted import fit_weighted, grams
from etereg.nuisance.learners.base import Rows
from etereg.nuisance.training import Regression, Training
from etereg.parallel import Runner


@dataclass(frozen=True)
class Draws:
    """A batch of draws. The first axis of each array counts them."""

    weights: Array  # how often each row was drawn, times its sampling weight
    h: Array  # (draws, 2, J, n)
    mu: Array  # (draws, 2, n)


@dataclass(frozen=True)
class _Plan:
    training: Training
    whitener: Whitener | None
    seed: int
    sizes: list[int]  # draws per batch; they depend on the data alone, never on n_jobs

    def __sizeof__(self) -> int:
        return self.training.__sizeof__()

    def counts(self, batch: int) -> Array:
        """How often each row is in each draw. A draw that misses an arm is drawn again."""
        training, size = self.training, self.sizes[batch]
        units, rng = int(training.units.max()) + 1, stream(self.seed, DRAWS, batch)
        offsets = units * np.arange(size)[:, None]
        counts, redo = np.empty((size, len(training.units))), np.ones(size, dtype=bool)
        while redo.any():
            picks = rng.integers(units, size=(size, units)) + offsets
            tally = np.bincount(picks.ravel(), minlength=size * units).reshape(size, units)
            counts[redo] = tally[redo][:, training.units]
            treated = counts @ training.arm
            redo = (treated == 0) | (treated == counts.sum(axis=1))
        return counts

    def weights(self, counts: Array) -> Array:
        return counts if self.training.weights is None else counts * self.training.weights


@dataclass(frozen=True)
class Bootstrap:
    """Replays the draws without refitting: GLMs are kept as coefficients, others as predictions."""

    _plan: _Plan
    _batches: list[dict[str, LinearModels | Array]]

    def __iter__(self) -> Iterator[Draws]:
        training = self._plan.training
        for batch, fits in enumerate(self._batches):
            values = {
                key: training.regressions[key].target.restore(
                    fit(training.x) if isinstance(fit, LinearModels) else fit
                )
                for key, fit in fits.items()
            }
            stacked = np.array([[values[key] for key in keys] for keys in training.slots])
            stacked = stacked.transpose(2, 0, 1, 3)
            weights = self._plan.weights(self._plan.counts(batch))
            yield Draws(weights, stacked[:, :, :-1], stacked[:, :, -1])


def bootstrap(training: Training, draws: int, seed: int, limit: float, runner: Runner) -> Bootstrap:
    """Resample rows, or whole clusters, and refit."""
    n, width = training.x.shape
    fitted = [r for r in training.regressions.values() if r.arm is not None]
    stored = sum(not regression.is_glm for regression in fitted)
    what = f"Keeping the predictions of {draws:,} bootstrap draws"
    check_memory(8.0 * stored * draws * n, limit, what, "Lower n_boot, use learner='glm'")
    size = 1 if stored else int(np.clip(min(2**21 // n, 2**22 // (width + 1) ** 2), 1, 64))
    sizes = [min(size, draws - done) for done in range(0, draws, size)]
    whitener = Whitener.of(training.x) if stored < len(fitted) else None
    plan = _Plan(training, whitener, seed, sizes)
    return Bootstrap(plan, runner.map(_fit_batch, plan, range(len(sizes))))


def _fit_batch(plan: _Plan, batch: int) -> dict[str, LinearModels | Array]:
    training, counts = plan.training, plan.counts(batch)
    fits: dict[str, LinearModels | Array] = {}
    for position, (key, regression) in enumerate(training.regressions.items()):
        if regression.arm is None:
            continue
        inside = np.flatnonzero(training.in_arm(regression))
        if regression.is_glm and plan.whitener is not None:
            rows = training.rows(regression, inside)
            fits[key] = _refit_glm(plan.whitener, rows, plan.weights(counts)[:, inside])
        else:
            drawn = np.repeat(inside, counts[0, inside].astype(int))
            rng = stream(plan.seed, DRAWS, batch, LEARNERS, position)
            fits[key] = _refit_other(training, regression, drawn, rng)
    return fits


def _refit_glm(whitener: Whitener, rows: Rows, weights: Array) -> LinearModels:
    x, start = whitener.apply(rows.x), None
    if rows.binary and np.ptp(rows.y):
        # Projecting the start forgets whatever only the rows left out had determined.
        full, gram = fit_weighted(x, rows.y, rows.mass[None], True)[0], grams(x, weights)
        start = times(invert(gram), gram @ full)
    return whitener.models(fit_weighted(x, rows.y, weights, rows.binary, start), rows.binary)


def _refit_other(
    training: Training, regression: Regression, drawn: Array, rng: np.random.Generator
) -> Array:
    with guarded(regression):
        model = regression.learner.fit(training.rows(regression, drawn), rng)
        return predict([model], training.x, regression)
