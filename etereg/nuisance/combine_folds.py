"""Turn the fold models of one split into each row's nuisances and their noise."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np

from etereg._typing import Array
from etereg.design.study.design import Design
from etereg.nuisance.glm.whitening import chunks
from etereg.nuisance.row_predictions import Nuisances
from etereg.nuisance.training_data import Training

JACKKNIFE, PAIRED_HALVES = "fold jackknife", "paired halves"

FoldModels = Callable[[Array], Array]  # one row of predictions per model


@dataclass(frozen=True)
class SplitFits:
    """All that was fitted on one split, by the regression's key."""

    fold: Array
    models: Mapping[str, FoldModels]  # one per fold; used by the jackknife, or if not held out
    held_out: Mapping[str, Array]  # (1, n) predictions, or (2, n) from paired halves
    propensities: Array | None  # (arms, n), if they were fitted together


def assemble(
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
                halves = restore(fits.held_out[key][:, rows])
                means[key][rows] = halves.mean(axis=0)
                deviations[key] = halves[:1] - means[key][rows]
            else:
                by_fold = restore(fits.models[key](training.x[rows]))
                means[key][rows] = by_fold[fits.fold[rows], np.arange(by_fold.shape[1])]
                by_fold -= by_fold.mean(axis=0)
                deviations[key] = by_fold
        if noise_method:
            for (j, first), (k, second) in product(enumerate(pv_keys), enumerate(keys)):
                noise[j, k, rows] = np.einsum("kn,kn->n", deviations[first], deviations[second])
    return means, noise
