"""The tasks of a cross-fit: one learner on one fold, or all the GLMs of one split at once."""

import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from etereg._typing import Array
from etereg.exceptions import EteError, FitWarning
from etereg.nuisance.folds.random_split import deal
from etereg.nuisance.glm.absorbed_factor import fit_absorbed
from etereg.nuisance.glm.all_folds import Folded, fit_folds
from etereg.nuisance.glm.multinomial import held_out_probabilities
from etereg.nuisance.glm.whitening import Whitener, expit_inplace
from etereg.nuisance.learners.ensemble import Blend
from etereg.nuisance.learners.interface import Model, Unsuitable
from etereg.nuisance.predictions import FoldModels
from etereg.nuisance.training_data import Regression, Target, Training
from etereg.warnings_and_threads import collected_warnings

# Each use of randomness has its own stream, so no result depends on the order of the work.
FOLDS, HALVES, LEARNERS, DRAWS = range(4)

Complaint = tuple[str, str, str]  # a learner's name, and the text and the class of its warning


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
    complaints: set[Complaint]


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
def guarded(regression: Regression) -> Iterator[set[Complaint]]:
    """Name the nuisance in a learner's errors, and collect its warnings to report them once."""
    name = regression.learner.name
    complaints: set[Complaint] = set()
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
        complaints.add((name, first_line or type(warning).__name__, type(warning).__name__))


def learner_warning(complaint: Complaint) -> FitWarning:
    """Another library's message may quote the data."""
    name, message, kind = complaint
    return FitWarning(f"{name} warned: <text>", code="learner", about=name + kind, text=message)


def _halves(splits: Splits, task: FoldTask, arm: int, train: Array) -> Array:
    """The same halves for every regression of an arm, so that their noise covariance shows."""
    training = splits.training
    if np.ptp(training.units[train]) == 0:
        raise EteError("A training fold holds a single cluster of one arm. Use more folds.")
    rng = stream(splits.seed, HALVES, task.repeat, task.fold, arm)
    # Not stratified by the target: that would hide the noise of its mean.
    return deal(np.zeros(len(train)), training.units[train], 2, rng) == 0


@dataclass(frozen=True)
class GlmFits:
    """The fold models of the arms' regressions, and the held-out chance of each arm."""

    models: dict[str, FoldModels]
    propensities: Array | None = None  # (arms, n)

    def updated(self, new: "GlmFits", kept: set[str]) -> "GlmFits":
        """The new fits, with the ``kept`` ones of these. The propensity is always the same."""
        models = {key: found for key, found in self.models.items() if key in kept} | new.models
        return GlmFits(models, self.propensities if new.propensities is None else new.propensities)


@dataclass(frozen=True)
class SortedRows:
    """The whitened rows, in the order of their arm and then their fold."""

    data: Folded
    order: Array
    arms: list[tuple[slice, Folded]]  # where each arm's rows stand, and those rows
    whitener: Whitener
    codes: Array | None  # of an absorbed factor
    levels: int

    @classmethod
    def of(cls, training: Training, fold: Array, whitener: Whitener | None) -> "SortedRows":
        x, count = training.x, int(fold.max()) + 1
        cells = training.arm * np.intp(count) + fold
        # numpy sorts 16-bit integers in linear time.
        order = np.argsort(cells.astype(np.min_scalar_type(cells.max())), kind="stable")
        codes = None
        if training.absorbed_levels:
            x, codes = x[:, :-1], x[order, -1].astype(np.intp)
            whitener = replace(Whitener.of(x), compressed=None)
        whitener = whitener or Whitener.of(x)
        weights = None if training.weights is None else training.weights[order]
        whitened = whitener.arrange(x, order, by_rows=codes is not None)
        data = Folded(whitened, weights, fold[order], count)
        ends = np.cumsum([0, *np.bincount(training.arm)])
        spans = [slice(start, stop) for start, stop in pairwise(ends)]
        arms = [(rows, data.part(rows)) for rows in spans]
        return cls(data, order, arms, whitener, codes, training.absorbed_levels)

    def fit(self, target: Target, arm: int) -> FoldModels:
        rows, data = self.arms[arm]
        y, binary = target.values[self.order[rows]], target.binary
        if self.codes is None:
            return self.whitener.models(fit_folds(data, y, binary), binary)
        fit = fit_absorbed(data, self.codes[rows], self.levels, y, binary)
        return fit.models(self.whitener, binary)

    def held_out_chance(self, y: Array) -> Array:
        """Of a sorted 0/1 variable, by logistic regression on all the rows."""
        data, index = self.data, np.zeros(1)
        if self.codes is None:
            slopes = fit_folds(data, y, logistic=True)
        else:
            fit = fit_absorbed(data, self.codes, self.levels, y, logistic=True)
            slopes, index = fit.slopes, fit.effects[data.fold, self.codes]
        return expit_inplace(index + data.held_out_index(slopes))


def fit_glms(
    splits: Splits,
    repeat: int,
    tick: Callable[[], None] = lambda: None,
    rows: SortedRows | None = None,
) -> GlmFits:
    """``tick`` is called once for each key. ``rows`` are the split's, if already sorted."""
    training = splits.training
    rows = rows or SortedRows.of(training, splits.folds[repeat], splits.whitener)
    models, propensities = {}, None
    for key in splits.glm_keys:
        regression = training.regressions[key]
        if regression.arm is not None:
            models[key] = rows.fit(regression.target, regression.arm)
        elif propensities is None:
            propensities = _propensities(training, splits.folds[repeat], rows)
        tick()
    return GlmFits(models, propensities)


def _propensities(training: Training, fold: Array, rows: SortedRows) -> Array:
    if (seen := training.for_propensity()) is not training:
        rows = SortedRows.of(seen, fold, None)
    arm, arms = training.arm[rows.order], len(training.slots)
    out = np.empty((arms, len(arm)))
    if arms == 2:
        out[1, rows.order] = rows.held_out_chance(arm.astype(float))
        np.subtract(1, out[1], out=out[0])
        return out
    if rows.codes is None:
        chances = held_out_probabilities(rows.data, arm)
    else:  # each arm against the rest
        chances = np.array([rows.held_out_chance((arm == a).astype(float)) for a in range(arms)])
        chances /= chances.sum(axis=0)
    for unsorted, chance in zip(out, chances, strict=True):
        unsorted[rows.order] = chance
    return out
