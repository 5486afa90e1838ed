"""All folds of all the GLMs of one split, as one unit of work."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from etereg._typing import Array
from etereg.nuisance.fitting import Splits
from etereg.nuisance.glm.algebra import LinearModels, Whitener, expit_inplace
from etereg.nuisance.glm.allfolds import Folded, fit_folds
from etereg.nuisance.glm.multinomial import held_out_probabilities
from etereg.nuisance.training import Training


@dataclass(frozen=True)
class GlmFits:
    """The fold models of the arms' regressions, and the held-out chance of each arm."""

    models: dict[str, LinearModels]
    propensities: Array | None = None  # (arms, n)


def fit_glms(splits: Splits, repeat: int, tick: Callable[[], None] = lambda: None) -> GlmFits:
    """``tick`` is called once for each key."""
    training, fold = splits.training, splits.folds[repeat]
    count = int(fold.max()) + 1
    cells = training.arm * np.intp(count) + fold
    # numpy sorts 16-bit integers in linear time.
    order = np.argsort(cells.astype(np.min_scalar_type(cells.max())), kind="stable")
    weights = None if training.weights is None else training.weights[order]

    def arrange(whitener: Whitener, x: Array) -> Folded:
        return Folded(whitener.arrange(x, order), weights, fold[order], count)

    whitener = splits.whitener
    assert whitener is not None
    everyone = arrange(whitener, training.x)
    ends = np.cumsum([0, *np.bincount(training.arm)])
    models, propensities = {}, None
    for key in splits.glm_keys:
        arm, target = training.regressions[key].arm, training.regressions[key].target
        if arm is not None:
            rows = slice(ends[arm], ends[arm + 1])
            coefs = fit_folds(everyone.part(rows), target.values[order[rows]], target.binary)
            models[key] = whitener.models(coefs, target.binary)
        elif propensities is None:
            x = training.propensity_x
            data = everyone if x is None else arrange(Whitener.of(x), x)
            propensities = _propensities(training, data, order)
        tick()
    return GlmFits(models, propensities)


def _propensities(training: Training, data: Folded, order: Array) -> Array:
    arm = training.arm[order]
    out = np.empty((len(training.slots), len(arm)))
    if len(out) > 2:
        out[:, order] = held_out_probabilities(data, arm)
        return out
    coefs, index = fit_folds(data, arm.astype(float), logistic=True), np.empty(len(arm))
    for fold, rows in data.cells:
        index[rows] = coefs[fold] @ data.x[rows].T
    out[1, order] = expit_inplace(index)
    out[0] = 1 - out[1]
    return out
