"""p-values adjusted for a family of correlated tests, step by step.

From the smallest p-value up, each is replaced by the chance that the largest of the statistics not
yet rejected would be as extreme, under their joint normal distribution. That chance is

    P(max |Z_j| >= z) = k p E[1 / S],

for ``k`` statistics, where the mean is over draws in which a random one is made to exceed ``z``,
and ``S`` counts those that then do. So the simulation is as precise for a tiny p-value as for a
large one, and the result always lies between the unadjusted p-value and Holm's.

References
----------
Romano and Wolf (2005). Stepwise multiple testing as formalized data snooping. Econometrica 73.
Owen, Maximov and Chertkov (2019). Importance sampling the union of rare events with an application
to power systems analysis. Electronic Journal of Statistics 13.
"""

import numpy as np
from scipy.special import ndtri

from etereg._typing import Array
from etereg.thresholds import STEP_DOWN_DRAWS


def step_down(pvalues: Array, cov: Array) -> Array:
    """Two-sided p-values, from any t distributions. NaN, for an exact estimate, stays NaN."""
    adjusted = np.array(pvalues, dtype=float)
    order = np.argsort(pvalues, kind="stable")[: np.count_nonzero(~np.isnan(pvalues))]
    if len(order) < 2:
        return adjusted
    spread = np.sqrt(cov.diagonal()[order])
    correlation = cov[np.ix_(order, order)] / spread / spread[:, None]
    values, vectors = np.linalg.eigh(correlation)
    root = (vectors * np.sqrt(values.clip(0))) @ vectors.T  # the same whatever LAPACK's signs
    rng = np.random.default_rng(0)
    normals = rng.standard_normal((STEP_DOWN_DRAWS, len(order))) @ root
    uniforms = 1 - rng.random(STEP_DOWN_DRAWS)
    chances = [
        _any_exceeds(pvalues[j], correlation[k:, k:], normals[:, k:], uniforms)
        for k, j in enumerate(order)
    ]
    adjusted[order] = np.minimum(np.maximum.accumulate(chances), 1.0)
    return adjusted


def _any_exceeds(pvalue: float, correlation: Array, normals: Array, uniforms: Array) -> float:
    draws, count = np.arange(len(normals)), len(correlation)
    forced, tail = draws % count, max(pvalue, 1e-300) / 2
    gaps = -ndtri(uniforms * tail) - normals[draws, forced]
    statistics = normals + gaps[:, None] * correlation[forced]
    exceeding = np.sum(np.abs(statistics) >= -ndtri(tail) - 1e-9, axis=1)
    return float(count * pvalue * np.mean(1 / np.maximum(exceeding, 1)))
