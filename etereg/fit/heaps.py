"""Heaps: many people whose learned scores differ by less than the score's own error.

A held-out score falls a little as a person's own response rises, compared with people like them.
Within a heap little else sets the order, so a cut there would sort people by their outcome. With
``f`` the score's density at a cut and ``sigma`` its error there, the bias and the unmeasured
variance of a group's mean both grow with ``f sigma``, in standard errors. The dependence term
allows for the density of a bell-shaped score, and no more.

So the scores within a heap are dealt out again at random among its people. The cuts and the groups'
sizes stay as they were, and so does everyone outside the heap. The rule is etereg's own.
"""

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.fit.fit import Fit
from etereg.thresholds import HEAP_DENSITY, HEAP_FEWEST, HEAP_MARGIN, HEAP_SHARE

_ORDER = 0x4EA9  # a fixed seed, so that seed= does not move people; and one that no data share


def dealt_score(fit: Fit) -> Array:
    """The fit's one score, with the values in each heap dealt at random among its people."""
    score = fit.estimator.t[0]
    if fit.is_given or not fit.crossfit.repeats[0].fold.any():
        return score
    unit = _units(score, fit.sample.design.clusters)
    sizes = np.bincount(unit)
    values = np.empty(len(sizes))
    values[unit] = score
    errors = np.bincount(unit, fit.estimator.error_variances(0)) / sizes
    order = np.argsort(values)
    weights = np.bincount(unit, fit.sample.weights)
    runs = heap_runs(values[order], weights[order], errors[order])
    if not runs:
        return score
    luck = np.random.default_rng(_ORDER).random(len(score))[np.unique(unit, return_index=True)[1]]
    for run in runs:
        people = order[run]
        values[people[np.argsort(luck[people])]] = values[people]
    return values[unit]


def _units(score: Array, clusters: Array | None) -> Array:
    """Tied rows of one cluster may be one person, so they count once and stay together."""
    return np.arange(len(score)) if clusters is None else pd.factorize(clusters + 1j * score)[0]


def heap_runs(scores: Array, weights: Array, variances: Array) -> list[slice]:
    """Where the heaps stand among sorted scores, given the variance of each one's error."""
    size = max(HEAP_FEWEST, int(HEAP_SHARE * len(scores)))
    starts = np.arange(0, len(scores) - size, size // 4)
    shares = weights / weights.sum()
    windows = starts[:, None] + np.arange(size)
    low, high, mass = scores[starts], scores[starts + size - 1], shares[windows].sum(axis=1)
    error = np.sqrt(np.median(variances[windows], axis=1))  # a rare level's is no sign of a heap
    # A bell-shaped score with this spread and error reaches 0.4 of this at its peak.
    bell = np.sqrt(variances @ shares / ((scores - scores @ shares) ** 2 @ shares))
    is_heap = mass * error > np.clip(bell, *HEAP_DENSITY) * (high - low)
    first = np.searchsorted(scores, (low - HEAP_MARGIN * error)[is_heap])
    last = np.searchsorted(scores, (high + HEAP_MARGIN * error)[is_heap], side="right")
    runs: list[slice] = []
    for start, stop in sorted(zip(first.tolist(), last.tolist(), strict=True)):
        if runs and start < runs[-1].stop:
            runs[-1] = slice(runs[-1].start, max(stop, runs[-1].stop))
        else:
            runs.append(slice(start, stop))
    return runs
