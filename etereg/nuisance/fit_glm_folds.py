"""All folds of all the GLMs of one split, as one unit of work."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from etereg._typing import Array
from etereg.nuisance.combine_folds import FoldModels
from etereg.nuisance.fit_one_fold import Splits
from etereg.nuisance.glm.absorbed_factor import fit_absorbed
from etereg.nuisance.glm.all_folds import Folded, fit_folds
from etereg.nuisance.glm.multinomial import held_out_probabilities
from etereg.nuisance.glm.whitening import Whitener, expit_inplace
from etereg.nuisance.training_data import Target, Training


@dataclass(frozen=True)
class GlmFits:
    """The fold models of the arms' regressions, and the held-out chance of each arm."""

    models: dict[str, FoldModels]
    propensities: Array | None = None  # (arms, n)

    def updated(self, new: "GlmFits", kept: set[str]) -> "GlmFits":
        """The new fits, with the ``kept`` ones of these. The propensity is always the same."""
        models = {key: found for key, found in self.models.items() if key in kept} | new.models
        return GlmFits(models, self.propensities if new.propensities is None else new.propensities)


def fit_glms(
    splits: Splits,
    repeat: int,
    tick: Callable[[], None] = lambda: None,
    rows: "SortedRows | None" = None,
) -> GlmFits:
    """``tick`` is called once for each key. ``rows`` are the split's, if already sorted."""
    training = splits.training
    rows = rows or SortedRows.of(training, splits.folds[repeat], training.x, splits.whitener)
    models, propensities = {}, None
    for key in splits.glm_keys:
        regression = training.regressions[key]
        if regression.arm is not None:
            models[key] = rows.fit(regression.target, regression.arm)
        elif propensities is None:
            propensities = _propensities(training, splits.folds[repeat], rows)
        tick()
    return GlmFits(models, propensities)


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
    def of(
        cls, training: Training, fold: Array, x: Array, whitener: Whitener | None
    ) -> "SortedRows":
        count = int(fold.max()) + 1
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
        data, index = self.data, np.zeros(len(y))
        if self.codes is None:
            slopes = fit_folds(data, y, logistic=True)
        else:
            fit = fit_absorbed(data, self.codes, self.levels, y, logistic=True)
            slopes, index = fit.slopes, fit.effects[data.fold, self.codes]
        for fold, rows in data.cells:
            index[rows] += slopes[fold] @ data.x[rows].T
        return expit_inplace(index)


def _propensities(training: Training, fold: Array, rows: SortedRows) -> Array:
    if training.propensity_x is not None:
        rows = SortedRows.of(training, fold, training.propensity_x, None)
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
