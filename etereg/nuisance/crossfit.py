"""Cross-fit the nuisances: decide which fits are needed, and run them."""

from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from etereg._typing import Array
from etereg.exceptions import DataWarning, EteError, EteWarning, FitWarning
from etereg.nuisance.assembly import JACKKNIFE, PAIRED_HALVES, FoldModels, SplitFits, assemble
from etereg.nuisance.circle import RunResult, RunTask, fit_run, join_runs, run_tasks, suits_circle
from etereg.nuisance.fitting import FoldTask, HeldOut, Splits, fit_fold, join_folds, predict
from etereg.nuisance.glm.algebra import Whitener
from etereg.nuisance.glm_fits import GlmFits, fit_glms
from etereg.nuisance.learned import CrossFit, PVModel
from etereg.nuisance.learners.ensemble import Ensemble
from etereg.nuisance.training import Training
from etereg.parallel import Runner


def cross_fit(
    training: Training,
    folds: list[Array],
    known: Array | None,
    clip: float,
    want_noise: bool,
    seed: int,
    runner: Runner,
    first: int = 0,
) -> dict[int, CrossFit]:
    """Fit every regression on the splits from ``first`` on; one result for each treated arm."""
    regressions, repeats = training.regressions, range(first, len(folds))
    method = _noise_method(training, folds[0], want_noise)
    in_arms = {key for key, regression in regressions.items() if regression.arm is not None}
    halved = in_arms if method == PAIRED_HALVES else set()
    pv_keys = {key for key, regression in regressions.items() if regression.role == "pv"}
    kept = in_arms if method == JACKKNIFE else pv_keys
    glm_keys = [key for key, r in regressions.items() if r.is_glm and key not in halved]
    notes: list[EteWarning] = []
    whitener = None
    is_parametric = any(regression.learner.parametric for regression in regressions.values())
    if is_parametric and not training.absorbed_levels:
        whitener = Whitener.of(training.x)
        _check_support(training, folds[0], whitener.width, halved, notes)
    splits = Splits(training, folds, whitener, glm_keys, seed)

    glms = _fit_glms(splits, repeats, runner)
    keys = [key for key in regressions if key not in glm_keys]
    others = _fit_others(splits, repeats, keys, halved, kept, runner)
    complaints = {text for found in others for part in found.values() for text in part.complaints}
    notes += map(FitWarning, sorted(complaints)[:3])

    fits = [_gather(training, *split) for split in zip(folds[first:], glms, others, strict=True)]
    nuisances = [assemble(training, split, method, known, clip) for split in fits]
    weights = _ensemble_weights(training, others)
    return {
        arm: CrossFit(
            repeats=tuple(by_arm[arm] for by_arm in nuisances),
            pv_models=(_pv_models(training, fits, 0), _pv_models(training, fits, arm)),
            learners=training.learner_names,
            noise_method=method,
            ensemble_weights=training.of_contrast(weights, arm),
            warnings=tuple(notes),
        )
        for arm in nuisances[0]
    }


def _noise_method(training: Training, fold: Array, want_noise: bool) -> str:
    """The noise of GLMs comes free. Other learners need paired halves, so only if it is wanted.

    An arm's regressions share one method, since their noise covariance is needed.
    """
    if fold.max() == 0 or training.given is not None:
        return ""
    if all(r.learner.parametric for r in training.regressions.values() if r.arm is not None):
        return JACKKNIFE
    return PAIRED_HALVES if want_noise else ""


def _fit_glms(splits: Splits, repeats: range, runner: Runner) -> list[GlmFits]:
    if not splits.glm_keys:
        return [GlmFits({}) for _ in repeats]
    if len(repeats) > 1:
        return runner.map(fit_glms, splits, repeats)
    runner.expect(len(splits.glm_keys))  # a lone task gains nothing from a worker
    return [fit_glms(splits, repeats[0], runner.advance)]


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
        circled = [key for key in keys if _takes_circle(splits.training, key, halved, fold)]
        for label, key in product(range(count), keys):
            if key not in circled:
                tasks.append(FoldTask(repeat, label, key, key in halved, key in kept))
        by_arm = defaultdict(list)  # an arm's regressions share their rows, and so their bins
        for key in circled:
            by_arm[splits.training.regressions[key].arm].append(key)
        for together in by_arm.values():
            tasks += run_tasks(repeat, together, count, kept)
    done = defaultdict(list)
    for task, results in zip(tasks, runner.map(_fit_task, splits, tasks), strict=True):
        for key, result in results.items():
            done[task.repeat, key].append((task, result))
    return [{key: _join(splits, key, done[repeat, key]) for key in keys} for repeat in repeats]


def _takes_circle(training: Training, key: str, halved: set[str], fold: Array) -> bool:
    """The propensity needs no halves, but they are the quicker way to fit some learners."""
    regression = training.regressions[key]
    learner = regression.learner
    can_halve = learner.averages_well or (learner.follows_halves and bool(halved))
    is_quicker = regression.arm is None and can_halve
    return (key in halved or is_quicker) and suits_circle(training, regression, fold)


def _fit_task(splits: Splits, task: FoldTask | RunTask) -> Mapping[str, HeldOut | RunResult]:
    if isinstance(task, RunTask):
        return fit_run(splits, task)
    return {task.key: fit_fold(splits, task)}


def _join(splits: Splits, key: str, done: list[tuple[Any, Any]]) -> HeldOut:
    task, _ = done[0]
    if isinstance(task, RunTask):
        return join_runs(splits, key, done)
    return join_folds(splits.folds[task.repeat], [result for _, result in done])


def _gather(
    training: Training, fold: Array, glms: GlmFits, others: dict[str, HeldOut]
) -> SplitFits:
    models: dict[str, FoldModels] = dict(glms.models)
    for key, found in others.items():
        if found.models:
            models[key] = partial(predict, found.models, regression=training.regressions[key])
    held_out = {key: found.predictions for key, found in others.items()}
    return SplitFits(fold, models, held_out, glms.propensities)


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
    if rows < 4 * width:
        notes.append(DataWarning(text))
