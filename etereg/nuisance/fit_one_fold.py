"""What the tasks of a cross-fit share, and the plainest of them: one learner on one fold."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from etereg._typing import Array
from etereg.exceptions import EteError
from etereg.nuisance.folds.random_split import deal
from etereg.nuisance.glm.whitening import Whitener
from etereg.nuisance.learners.ensemble import Blend
from etereg.nuisance.learners.interface import Model, Unsuitable
from etereg.nuisance.training_data import Regression, Training
from etereg.warnings_and_threads import collected_warnings

# Each use of randomness has its own stream, so no result depends on the order of the work.
FOLDS, HALVES, LEARNERS, DRAWS = range(4)


def stream(seed: int, *path: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=path))


def key_number(key: str) -> int:
    """A regression's place in a stream's path, whichever others are fitted beside it."""
    return zlib.crc32(key.encode())


@dataclass(frozen=True)
class Splits:
    """What every task of a cross-fit shares."""

    training: Training
    folds: list[Array]  # one array of labels per repeat
    whitener: Whitener | None
    glm_keys: list[str]
    seed: int

    def __sizeof__(self) -> int:
        return self.training.__sizeof__()


@dataclass(frozen=True)
class FoldTask:
    repeat: int
    fold: int
    key: str
    halves: bool
    keep_models: bool


@dataclass(frozen=True)
class HeldOut:
    """A regression's predictions for rows that it has not seen, and what came with them."""

    predictions: Array  # one row, or one for each half
    models: list[Model]  # empty unless they are needed for new rows
    blends: list[Array]  # an ensemble's weights
    complaints: set[str]


def fit_fold(splits: Splits, task: FoldTask) -> HeldOut:
    """One regression without one fold, on all the other rows or on each half of them."""
    training, fold = splits.training, splits.folds[task.repeat]
    regression = training.regressions[task.key]
    test = fold == task.fold
    train = np.flatnonzero(training.in_arm(regression) & (test if test.all() else ~test))
    rng = stream(splits.seed, LEARNERS, task.repeat, key_number(task.key), task.fold)
    learner, rows = regression.learner, training.rows(regression, train)
    with guarded(regression) as complaints:
        if task.halves:
            side = _halves(splits, task, regression.arm or 0, train)
            models = learner.fit_pair(rows.take(side), rows.take(~side), rng)
        else:
            models = [learner.fit(rows, rng)]
        predictions = predict(models, training.matrix(regression)[test], regression)
    blends = [model.weights for model in models if isinstance(model, Blend)]
    return HeldOut(predictions, models if task.keep_models else [], blends, complaints)


def join_folds(fold: Array, parts: list[HeldOut]) -> HeldOut:
    """Every row's predictions, from those of each fold in turn."""
    predictions = np.empty((len(parts[0].predictions), len(fold)))
    for label, part in enumerate(parts):
        predictions[:, fold == label] = part.predictions
    return HeldOut(
        predictions,
        [model for part in parts for model in part.models],
        [weights for part in parts for weights in part.blends],
        {text for part in parts for text in part.complaints},
    )


def predict(models: list[Model], x: Array, regression: Regression) -> Array:
    """One row of checked predictions per model."""
    predictions = np.array([model(x) for model in models])
    if not np.isfinite(predictions).all():
        raise EteError(
            f"{regression.learner.name} predicted NaN or infinity in {regression.title}. "
            "Check its settings, or use another learner."
        )
    return predictions.clip(0, 1) if regression.target.binary else predictions


@contextmanager
def guarded(regression: Regression) -> Iterator[set[str]]:
    """Name the nuisance in a learner's errors, and collect its warnings to report them once."""
    name = regression.learner.name
    complaints: set[str] = set()
    try:
        with collected_warnings() as caught:
            yield complaints
    except (EteError, MemoryError):
        raise
    except Unsuitable as error:
        raise EteError(
            f"Cannot fit {regression.title}: {error} for it, "
            f"as in learner={{{regression.role!r}: ...}}."
        ) from error
    except Exception as error:
        raise EteError(
            f"{name} failed in {regression.title}: {type(error).__name__}: {error}"
        ) from error
    for warning in caught:
        first_line = str(warning).strip().partition("\n")[0]
        complaints.add(f"{name} warned: {first_line or type(warning).__name__}")


def _halves(splits: Splits, task: FoldTask, arm: int, train: Array) -> Array:
    """The same halves for every regression of an arm, so that their noise covariance shows."""
    training = splits.training
    if np.ptp(training.units[train]) == 0:
        raise EteError("A training fold holds a single cluster of one arm. Use more folds.")
    rng = stream(splits.seed, HALVES, task.repeat, task.fold, arm)
    # Not stratified by the target: that would hide the noise of its mean.
    return deal(np.zeros(len(train)), training.units[train], 2, rng) == 0
