"""Cross-fit the nuisances: decide which fits are needed, run them, and combine their folds."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from etereg._typing import Array
from etereg.design.design import Design
from etereg.exceptions import DataWarning, EteError, EteWarning
from etereg.nuisance.fold_fits import (
    FoldTask,
    GlmFits,
    HeldOut,
    SortedRows,
    Splits,
    fit_fold,
    fit_glms,
    join_folds,
    learner_warning,
    predict,
)
from etereg.nuisance.glm.whitening import Whitener, chunks
from etereg.nuisance.learners.ensemble import Ensemble
from etereg.nuisance.paired_halves import (
    RunResult,
    RunTask,
    can_share_halves,
    fit_run,
    join_runs,
    run_tasks,
)
from etereg.nuisance.predictions import CrossFit, FoldModels, Nuisances, PVModel
from etereg.nuisance.training_data import Training
from etereg.parallel import Runner
from etereg.thresholds import ROWS_PER_COEFFICIENT

JACKKNIFE, PAIRED_HALVES = "fold jackknife", "paired halves"


def cross_fit(
    trainings: Sequence[Training],
    folds: list[Array],
    design: Design,
    clip: float,
    want_noise: bool,
    seed: int,
    runner: Runner,
    first: int = 0,
) -> list[dict[int, CrossFit]]:
    """Fit every regression on the splits from ``first`` on; a result for each outcome and arm.

    ``trainings`` differ only in their outcome. What the first has fitted, the others reuse.
    """
    earlier, results, keeps_rows = None, [], len(trainings) > 1 and len(folds) == first + 1
    for training in trainings:
        fitted = _fit_regressions(
            training, folds, first, want_noise, seed, runner, earlier, keeps_rows
        )
        results.append(_cross_fits(fitted, folds[first:], design, clip))
        earlier = earlier or fitted
    return results


@dataclass(frozen=True)
class _OutcomeFits:
    """One outcome's regressions; the lists have an entry for each split."""

    training: Training
    whitener: Whitener | None
    noise_method: str
    glms: list[GlmFits]
    others: list[dict[str, HeldOut]]
    notes: list[EteWarning]
    rows: SortedRows | None  # as large as the covariates, so kept for a lone split only

    def shared_with(self, training: Training, method: str) -> set[str]:
        """The keys of the propensity and PV models that another outcome would fit alike."""
        own = self.training.regressions
        return {
            key
            for key, regression in training.regressions.items()
            if regression.role != "outcome"
            and method == self.noise_method
            and np.array_equal(regression.target.values, own[key].target.values)
        }


def _fit_regressions(
    training: Training,
    folds: list[Array],
    first: int,
    want_noise: bool,
    seed: int,
    runner: Runner,
    earlier: _OutcomeFits | None,
    keeps_rows: bool,
) -> _OutcomeFits:
    regressions, repeats = training.regressions, range(first, len(folds))
    method = _noise_method(training, folds[0], want_noise)
    shared = earlier.shared_with(training, method) if earlier else set()
    in_arms = {key for key, regression in regressions.items() if regression.arm is not None}
    halved = in_arms if method == PAIRED_HALVES else set()
    pv_keys = {key for key, regression in regressions.items() if regression.role == "pv"}
    kept = in_arms if method == JACKKNIFE else pv_keys
    glm_keys = [key for key, r in regressions.items() if r.is_glm and key not in halved]
    notes: list[EteWarning] = []
    whitener = None
    is_parametric = any(regression.learner.parametric for regression in regressions.values())
    if is_parametric and not training.absorbed_levels:
        whitener = (earlier and earlier.whitener) or Whitener.of(training.x)
        _check_support(training, folds[0], whitener.width, halved, notes)
    splits = Splits(training, folds, whitener, [k for k in glm_keys if k not in shared], seed)

    rows = earlier.rows if earlier else None
    if keeps_rows and splits.glm_keys and rows is None:
        rows = SortedRows.of(training, folds[first], whitener)
    glms = _fit_glms(splits, repeats, runner, rows)
    keys = [key for key in regressions if key not in glm_keys and key not in shared]
    others = _fit_others(splits, repeats, keys, halved, kept, runner)
    if earlier is not None:
        glms = [old.updated(new, shared) for old, new in zip(earlier.glms, glms, strict=True)]
        for old, new in zip(earlier.others, others, strict=True):
            new |= {key: found for key, found in old.items() if key in shared}
    complaints = {text for found in others for part in found.values() for text in part.complaints}
    notes += map(learner_warning, sorted(complaints)[:3])
    return _OutcomeFits(training, whitener, method, glms, others, notes, rows)


def _noise_method(training: Training, fold: Array, want_noise: bool) -> str:
    """The noise of GLMs comes free. Other learners need paired halves, so only if it is wanted.

    An arm's regressions share one method, since their noise covariance is needed.
    """
    if fold.max() == 0 or training.given is not None:
        return ""
    if all(r.learner.parametric for r in training.regressions.values() if r.arm is not None):
        return JACKKNIFE
    return PAIRED_HALVES if want_noise else ""


def _fit_glms(
    splits: Splits, repeats: range, runner: Runner, rows: SortedRows | None
) -> list[GlmFits]:
    if not splits.glm_keys:
        return [GlmFits({}) for _ in repeats]
    if len(repeats) > 1:
        return runner.map(fit_glms, splits, repeats)
    runner.expect(len(splits.glm_keys))  # a lone task gains nothing from a worker
    return [fit_glms(splits, repeats[0], runner.advance, rows)]


def _fit_others(
    splits: Splits,
    repeats: range,
    keys: list[str],
    halved: set[str],
    kept: set[str],
    runner: Runner,
) -> list[dict[str, HeldOut]]:
    """For each split, the regressions that do not take the GLMs' all-folds path."""
    tasks: list[FoldTask | RunTask] = []
    for repeat in repeats:
        fold = splits.folds[repeat]
        count = int(fold.max()) + 1
        sharing = [key for key in keys if _shares_halves(splits.training, key, halved, fold)]
        for label, key in product(range(count), keys):
            if key not in sharing:
                tasks.append(FoldTask(repeat, label, key, key in halved, key in kept))
        by_arm = defaultdict(list)  # an arm's regressions share their rows, and so their bins
        for key in sharing:
            by_arm[splits.training.regressions[key].arm].append(key)
        for together in by_arm.values():
            tasks += run_tasks(repeat, together, count, kept)
    done = defaultdict(list)
    for task, results in zip(tasks, runner.map(_fit_task, splits, tasks), strict=True):
        for key, result in results.items():
            done[task.repeat, key].append((task, result))
    return [{key: _join(splits, key, done[repeat, key]) for key in keys} for repeat in repeats]


def _shares_halves(training: Training, key: str, halved: set[str], fold: Array) -> bool:
    """The propensity needs no halves, but they are the quicker way to fit some learners."""
    regression = training.regressions[key]
    learner = regression.learner
    can_halve = learner.averages_well or (learner.follows_halves and bool(halved))
    is_quicker = regression.arm is None and can_halve
    return (key in halved or is_quicker) and can_share_halves(training, regression, fold)


def _fit_task(splits: Splits, task: FoldTask | RunTask) -> Mapping[str, HeldOut | RunResult]:
    if isinstance(task, RunTask):
        return fit_run(splits, task)
    return {task.key: fit_fold(splits, task)}


def _join(splits: Splits, key: str, done: list[tuple[Any, Any]]) -> HeldOut:
    task, _ = done[0]
    if isinstance(task, RunTask):
        return join_runs(splits, key, done)
    return join_folds(splits.folds[task.repeat], [result for _, result in done])


def _check_support(
    training: Training, fold: Array, width: int, halved: set[str], notes: list[EteWarning]
) -> None:
    """An unpenalised GLM needs clearly more rows than coefficients."""
    count, sizes = int(fold.max()) + 1, []
    cells = training.arm * np.intp(count) + fold
    by_arm = np.bincount(cells, minlength=len(training.slots) * count).reshape(-1, count)
    for key, regression in training.regressions.items():
        if regression.learner.parametric:
            counts = by_arm.sum(axis=0) if regression.arm is None else by_arm[regression.arm]
            rows = int(counts.sum() - (counts.max() if len(counts) > 1 else 0))
            sizes.append((rows // 2 if key in halved else rows, regression.title))
    rows, title = min(sizes)
    text = (
        f"The covariates make {width} coefficients, but {title} has only {rows} rows to train on. "
        "Use learner='lasso', or fewer covariates."
    )
    if rows <= width:
        raise EteError(text)
    if rows < ROWS_PER_COEFFICIENT * width:
        notes.append(DataWarning(text, code="few-rows"))


@dataclass(frozen=True)
class SplitFits:
    """All that was fitted on one split, by the regression's key."""

    fold: Array
    models: Mapping[str, FoldModels]  # one per fold; used by the jackknife, or if not held out
    held_out: Mapping[str, Array]  # (1, n) predictions, or (2, n) from paired halves
    propensities: Array | None  # (arms, n), if they were fitted together


def _cross_fits(
    fitted: _OutcomeFits, folds: list[Array], design: Design, clip: float
) -> dict[int, CrossFit]:
    training, method, others = fitted.training, fitted.noise_method, fitted.others
    fits = [_gather(training, *split) for split in zip(folds, fitted.glms, others, strict=True)]
    nuisances = [_split_nuisances(training, split, method, design, clip) for split in fits]
    weights = _ensemble_weights(training, others)
    return {
        arm: CrossFit(
            repeats=tuple(by_arm[arm] for by_arm in nuisances),
            pv_models=(_pv_models(training, fits, 0), _pv_models(training, fits, arm)),
            learners=training.learner_names,
            noise_method=method,
            ensemble_weights=training.of_contrast(weights, arm),
            warnings=tuple(fitted.notes),
        )
        for arm in nuisances[0]
    }


def _gather(
    training: Training, fold: Array, glms: GlmFits, others: dict[str, HeldOut]
) -> SplitFits:
    models: dict[str, FoldModels] = dict(glms.models)
    for key, found in others.items():
        if found.models:
            models[key] = partial(predict, found.models, regression=training.regressions[key])
    held_out = {key: found.predictions for key, found in others.items()}
    return SplitFits(fold, models, held_out, glms.propensities)


def _split_nuisances(
    training: Training, fits: SplitFits, noise_method: str, design: Design, clip: float
) -> dict[int, Nuisances]:
    """The nuisances of each arm's contrast with the control."""
    chances = design.chances
    if chances is None:
        fitted = enumerate(_fitted_chances(training, fits))
        chances = np.array([design.bounded(chance, arm, clip) for arm, chance in fitted])
    h, mu, noise = {}, {}, {}
    for arm in training.fitted_arms:
        means, noise[arm] = _arm_predictions(training, fits, arm, noise_method)
        pvs = [means[key] for key in training.pv_keys(arm)]
        h[arm] = np.array(pvs) if training.given is None else training.given
        mu[arm] = means[training.outcome_key(arm)]
    return {
        arm: Nuisances(
            pi=chances[arm],
            h=np.array([h[0], h[arm]]),
            mu=np.array([mu[0], mu[arm]]),
            fold=fits.fold,
            noise=np.array([noise[0], noise[arm]]) if noise_method else None,
            pi_control=chances[0] if len(chances) > 2 else None,
        )
        for arm in training.fitted_arms
        if arm != 0
    }


def _fitted_chances(training: Training, fits: SplitFits) -> Array:
    chances = fits.propensities
    if chances is None:
        chances = np.array([fits.held_out[key].mean(axis=0) for key in training.propensity_keys])
        if len(chances) == 1:
            chances = np.array([1 - chances[0], chances[0]])
        else:  # each arm was fitted against the rest, so they need not sum to one
            chances = chances.clip(1e-12)
            chances /= chances.sum(axis=0)
    return chances


def _arm_predictions(
    training: Training, fits: SplitFits, arm: int, noise_method: str
) -> tuple[dict[str, Array], Array]:
    """Each regression's held-out predictions, and the arm's part of `Nuisances.noise`."""
    (n, width), keys, pv_keys = training.x.shape, training.slots[arm], training.pv_keys(arm)
    means = {key: np.empty(n) for key in keys}
    noise = np.empty((len(pv_keys), len(keys), n if noise_method else 0))
    for rows in chunks(0, n, width):
        deviations = {}
        for key in means:
            restore = training.regressions[key].target.restore
            if key in fits.held_out and noise_method != JACKKNIFE:
                halves = fits.held_out[key][:, rows]
                means[key][rows] = restore(halves.mean(axis=0))
                deviations[key] = halves[:1] - halves.mean(axis=0)
            else:
                by_fold = fits.models[key](training.x[rows])
                means[key][rows] = restore(by_fold[fits.fold[rows], np.arange(by_fold.shape[1])])
                by_fold -= by_fold.mean(axis=0)
                deviations[key] = by_fold
        if noise_method:
            for (j, first), (k, second) in product(enumerate(pv_keys), enumerate(keys)):
                noise[j, k, rows] = np.einsum("kn,kn->n", deviations[first], deviations[second])
    spans = [training.regressions[key].target.span for key in keys]
    noise *= np.outer(spans[: len(pv_keys)], spans)[..., None]
    return means, noise


def _pv_models(training: Training, fits: list[SplitFits], arm: int) -> list[PVModel]:
    return [
        PVModel(training.regressions[key].target, [split.models[key] for split in fits])
        for key in training.pv_keys(arm)
    ]


def _ensemble_weights(
    training: Training, splits: list[dict[str, HeldOut]]
) -> dict[str, dict[str, float]]:
    weights = {}
    for key, regression in training.regressions.items():
        blends = [blend for found in splits if key in found for blend in found[key].blends]
        if blends and isinstance(regression.learner, Ensemble):
            weights[key] = dict(zip(regression.learner.names, np.mean(blends, axis=0), strict=True))
    return weights
