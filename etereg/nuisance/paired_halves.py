"""Paired halves whose fits are shared between folds. The scheme is etereg's own.

Two fits on disjoint halves of a fold's training rows give its prediction, their mean, and its noise
variance, the square of half their difference. With the folds in cyclic order, a fold's halves are
the run of consecutive folds after it and the run before it. Each run ends next to two folds and so
serves both: 10 folds need 11 fits, where fresh halves for each would need 20.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from etereg._typing import Array
from etereg.nuisance.fold_fits import (
    LEARNERS,
    HeldOut,
    Splits,
    guarded,
    key_number,
    predict,
    stream,
)
from etereg.nuisance.learners.ensemble import Ensemble, blend
from etereg.nuisance.learners.interface import TrainingRows
from etereg.nuisance.training_data import Regression, Training
from etereg.thresholds import SHARED_HALVES_FOLDS, SHARED_HALVES_UNITS

_GOLDEN_ANGLE = (3 - 5**0.5) / 2

Run = tuple[int, ...]  # the labels of its folds


@dataclass(frozen=True)
class RunTask:
    repeat: int
    keys: Sequence[str]  # regressions on the same rows
    run: Run
    served: tuple[int, ...]  # the folds to predict; neither training nor tuning sees them
    kept: set[str]  # the regressions whose models are needed for new rows


@dataclass(frozen=True)
class RunResult:
    """One row of predictions, and one model, for each of an ensemble's members or for a learner."""

    held_out: HeldOut  # on the served folds
    errors: Array | None  # an ensemble's, on all the regression's rows; held out within the run


def can_share_halves(training: Training, regression: Regression, fold: Array) -> bool:
    """Runs of the user's own folds may differ in kind, which would be mistaken for noise."""
    count = int(fold.max()) + 1
    if not training.dealt_folds or count < SHARED_HALVES_FOLDS:
        return False
    inside = training.in_arm(regression)
    _, first_rows = np.unique(training.units[inside], return_index=True)
    sizes = np.bincount(fold[inside][first_rows], minlength=count)
    return bool(sizes.min() >= SHARED_HALVES_UNITS)


def halves_of_folds(count: int) -> dict[int, tuple[Run, Run]]:
    """For each fold, the runs after and before it."""
    # A small level is dealt to consecutive labels. This order sets those far apart.
    order = np.argsort(np.arange(count) * _GOLDEN_ANGLE % 1).tolist()
    halves = {}
    for place, label in enumerate(order):
        others = order[place + 1 :] + order[:place]
        # If the halves cannot be equal, opposite folds must cut differently to share their runs.
        cut = len(others) // 2 if place < count // 2 else count // 2
        halves[label] = tuple(others[:cut]), tuple(others[cut:])
    return halves


def run_tasks(repeat: int, keys: Sequence[str], count: int, kept: set[str]) -> list[RunTask]:
    served: dict[Run, list[int]] = {}
    for label, runs in halves_of_folds(count).items():
        for run in runs:
            served.setdefault(run, []).append(label)
    return [RunTask(repeat, keys, run, tuple(folds), kept) for run, folds in served.items()]


def fit_run(splits: Splits, task: RunTask) -> dict[str, RunResult]:
    """Each of the task's regressions on its run. They share what is prepared from the rows."""
    training, fold = splits.training, splits.folds[task.repeat]
    prepared: dict[Any, Any] = {}
    results = {}
    for key in task.keys:
        regression = training.regressions[key]
        chosen = np.flatnonzero(training.in_arm(regression) & _is_in(fold, task.run))
        rows = training.rows(regression, chosen)
        rows.prepared.update(prepared)
        results[key] = _fit_regression(splits, task, key, rows)
        prepared = rows.prepared
    return results


def _fit_regression(splits: Splits, task: RunTask, key: str, rows: TrainingRows) -> RunResult:
    """It is tuned on the folds that it neither trains on nor predicts."""
    training, fold = splits.training, splits.folds[task.repeat]
    regression = training.regressions[key]
    learner, inside = regression.learner, training.in_arm(regression)
    trains, is_served = _is_in(fold, task.run), _is_in(fold, task.served)
    tuning = training.rows(regression, np.flatnonzero(inside & ~trains & ~is_served))
    rng = stream(splits.seed, LEARNERS, task.repeat, key_number(key), *task.run)
    errors = None
    with guarded(regression) as complaints:
        if isinstance(learner, Ensemble):
            models, own_errors = learner.fit_members(rows, rng, tuning)
            outside = training.rows(regression, np.flatnonzero(inside & ~trains))
            errors = np.empty((len(models), inside.sum()))
            errors[:, trains[inside]] = own_errors
            errors[:, ~trains[inside]] = learner.errors_of(models, outside)
        else:
            models = [learner.fit(rows, rng, tuning)]
        predictions = predict(models, training.matrix(regression)[is_served], regression)
    kept = models if key in task.kept else []
    return RunResult(HeldOut(predictions, kept, [], complaints), errors)


def join_runs(splits: Splits, key: str, done: list[tuple[RunTask, RunResult]]) -> HeldOut:
    """Every row's two predictions, from the runs of one regression on one split."""
    tasks = {task.run: task for task, _ in done}
    results = {task.run: result for task, result in done}
    regression, fold = splits.training.regressions[key], splits.folds[done[0][0].repeat]
    arm_fold = fold[splits.training.in_arm(regression)]
    predictions, weights = np.empty((2, len(fold))), {}
    for label, runs in halves_of_folds(int(fold.max()) + 1).items():
        weights[label] = _member_weights(regression, arm_fold, {run: results[run] for run in runs})
        for half, run in enumerate(runs):
            served_fold = fold[_is_in(fold, tasks[run].served)]
            members = results[run].held_out.predictions[:, served_fold == label]
            predictions[half, fold == label] = weights[label] @ members
    models = [
        blend(np.mean([weights[k] for k in task.served], axis=0), result.held_out.models)
        for task, result in done
        if key in task.kept
    ]
    complaints = {text for _, result in done for text in result.held_out.complaints}
    return HeldOut(predictions, models, list(weights.values()), complaints)


def _member_weights(regression: Regression, fold: Array, pair: dict[Run, RunResult]) -> Array:
    """An ensemble's weights for one fold, from the errors on that fold's two runs alone."""
    (first_run, first), (second_run, second) = pair.items()
    if first.errors is None or second.errors is None:
        return np.ones(1)
    assert isinstance(regression.learner, Ensemble)
    in_first, in_second = _is_in(fold, first_run), _is_in(fold, second_run)
    own = np.hstack([first.errors[:, in_first], second.errors[:, in_second]])
    other = np.hstack([second.errors[:, in_first], first.errors[:, in_second]])
    return regression.learner.pair_weights(own, other, is_corrected=regression.arm is not None)


def _is_in(fold: Array, labels: Run) -> Array:
    """As ``np.isin``, which is several times slower for so few labels."""
    return np.any([fold == label for label in labels], axis=0)
