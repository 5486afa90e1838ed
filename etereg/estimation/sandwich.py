"""The covariance of weighted means of influence values, under the study's design."""

import numpy as np

from etereg._typing import Array
from etereg.estimation.expansion import Observed


def covariance(influence: Array, observed: Observed) -> Array:
    """The sandwich covariance, for influence values of shape (k, n)."""
    parts = independent_parts(influence, observed)
    return parts @ parts.T


def independent_parts(influence: Array, observed: Observed) -> Array:
    """Columns that count as independent errors: their products sum to the covariance."""
    parts = by_unit(influence, observed.weights, observed.clusters)
    factor = 1.0 if observed.clusters is None else parts.shape[1] / (parts.shape[1] - 1)
    return parts * (np.sqrt(factor) / len(observed.weights))


def degrees_of_freedom(observed: Observed) -> int | None:
    """None where the normal distribution applies."""
    return None if observed.clusters is None else int(observed.clusters.max())


def by_unit(influence: Array, weights: Array, clusters: Array | None) -> Array:
    """The weighted values, summed by cluster if there are clusters."""
    parts = influence * weights
    return parts if clusters is None else np.array([np.bincount(clusters, row) for row in parts])
