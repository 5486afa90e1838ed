"""Refit the PV and outcome models on bootstrap draws, for the moment-type estimator."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from etereg._typing import Array
from etereg.design.design import Design
from etereg.design.resampling import whole_counts
from etereg.memory_limit import check_memory
from etereg.nuisance.fold_fits import DRAWS, LEARNERS, guarded, predict, stream
from etereg.nuisance.glm.newton import fit_weighted, grams
from etereg.nuisance.glm.whitening import LinearModels, Whitener, expit_inplace, solve
from etereg.nuisance.learners.interface import TrainingRows
from etereg.nuisance.training_data import Regression, Training
from etereg.parallel import Runner


@dataclass(frozen=True)
class Draws:
    """A batch of draws."""

    weights: Array  # (draws, n): how much each row counts, times its sampling weight
    h: Array  # (2, J, draws, n)
    mu: Array  # (2, draws, n)


@dataclass(frozen=True)
class _Plan:
    training: Training
    whitener: Whitener | None
    starts: dict[str, Array]  # the logistic fits on all rows
    seed: int
    sizes: list[int]  # draws per batch; they depend on the data alone, never on n_jobs
    design: Design

    def counts(self, batch: int) -> Array:
        """How much each row counts in each draw."""
        rng = stream(self.seed, DRAWS, batch)
        return self.design.resample(self.sizes[batch], self.training.fitted_arms, rng)


@dataclass(frozen=True)
class Bootstrap:
    """Replays the draws without refitting: GLMs are kept as coefficients, others as predictions."""

    _plan: _Plan
    _batches: list[dict[str, LinearModels | Array]]
    arm: int = 1  # the one that is compared with the control

    def __iter__(self) -> Iterator[Draws]:
        for batch, fits in enumerate(self._batches):
            weights = self._plan.counts(batch) * self._plan.design.weights
            means = np.empty((2, self._targets, *weights.shape))
            for z, arm in enumerate((0, self.arm)):
                self._predict(fits, arm, means[z])
            yield Draws(weights, means[:, :-1], means[:, -1])

    @property
    def _targets(self) -> int:
        """The number of PVs or given scores, and one for the outcome."""
        training = self._plan.training
        return len(training.slots[0]) + (0 if training.given is None else len(training.given))

    def _predict(self, fits: dict[str, LinearModels | Array], arm: int, out: Array) -> None:
        training, keys = self._plan.training, self._plan.training.slots[arm]
        if training.given is not None:
            out[:-1] = training.given[:, None]
        for key, means in zip(keys, out[-len(keys) :], strict=True):
            fit, target = fits[key], training.regressions[key].target
            means[:] = target.restore(fit(training.x) if isinstance(fit, LinearModels) else fit)


def bootstrap(
    training: Training, design: Design, draws: int, seed: int, limit: float, runner: Runner
) -> Bootstrap:
    """Resample as the design says, and refit."""
    n, width = training.x.shape
    fitted = [r for r in training.regressions.values() if r.arm is not None]
    stored = sum(not regression.is_glm for regression in fitted)
    what = f"Keeping the predictions of {draws:,} bootstrap draws"
    check_memory(8.0 * stored * draws * n, limit, what, "Lower n_boot, use learner='glm'")
    size = 1 if stored else int(np.clip(min(2**21 // n, 2**22 // (width + 1) ** 2), 1, 50))
    sizes = [min(size, draws - done) for done in range(0, draws, size)]
    whitener = Whitener.of(training.x) if stored < len(fitted) else None
    plan = _Plan(training, whitener, _full_fits(training, whitener), seed, sizes, design)
    return Bootstrap(plan, runner.map(_fit_batch, plan, range(len(sizes))))


def _full_fits(training: Training, whitener: Whitener | None) -> dict[str, Array]:
    fits = {}
    for key, regression in training.regressions.items():
        if whitener and regression.is_glm and regression.arm is not None:
            rows = training.rows(regression, training.in_arm(regression))
            if rows.binary and np.ptp(rows.y):
                fits[key] = fit_weighted(whitener.apply(rows.x), rows.y, rows.mass[None], True)[0]
    return fits


def _fit_batch(plan: _Plan, batch: int) -> dict[str, LinearModels | Array]:
    training, counts = plan.training, plan.counts(batch)
    weights = counts if training.weights is None else counts * training.weights
    fits: dict[str, LinearModels | Array] = {}
    for position, (key, regression) in enumerate(training.regressions.items()):
        if regression.arm is None:
            continue
        inside = np.flatnonzero(training.in_arm(regression))
        if regression.is_glm and plan.whitener is not None:
            rows, start = training.rows(regression, inside), plan.starts.get(key)
            fits[key] = _refit_glm(plan.whitener, rows, weights.take(inside, 1), start)
        else:
            rng = stream(plan.seed, DRAWS, batch, LEARNERS, position)
            fits[key] = _refit_other(training, regression, inside, counts[0, inside], rng)
    return fits


def _refit_glm(
    whitener: Whitener, rows: TrainingRows, weights: Array, full: Array | None
) -> LinearModels:
    x, start = whitener.apply(rows.x), None
    if full is not None:
        # The first Newton step shares its fitted values among the draws. It also projects the
        # full fit, which forgets whatever only the rows left out had determined.
        fitted = expit_inplace(x @ full)
        hessians = grams(x, weights * (fitted * (1 - fitted)))
        start = solve(hessians, hessians @ full + weights @ (x * (rows.y - fitted)[:, None]))
    return whitener.models(fit_weighted(x, rows.y, weights, rows.binary, start), rows.binary)


def _refit_other(
    training: Training, regression: Regression, rows: Array, counts: Array, rng: np.random.Generator
) -> Array:
    drawn = np.repeat(rows, whole_counts(counts, rng))
    with guarded(regression):
        model = regression.learner.fit(training.rows(regression, drawn), rng)
        return predict([model], training.x, regression)
