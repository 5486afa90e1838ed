"""Influence values for a fit that rests on a few rows or clusters.

Least squares bends toward a unit with high leverage, so that unit's residual understates its
error. What counts is how far the fit would move without the unit, as in the jackknife.
"""

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.estimation.expansion import Observed
from etereg.thresholds import FEWEST_DF, JACKKNIFE_INFLATION, MOST_LEVERAGE


def without_own_unit(influence: Array, gradient: Array, observed: Observed) -> Array:
    """Each row's influence on a least-squares fit from which its own unit is left out.

    ``gradient`` is that of the fitted values in the coefficients; both have shape (q, n).
    """
    weights, clusters = observed.weights, observed.design.clusters
    gram = (gradient * weights) @ gradient.T
    root = np.linalg.cholesky(gram + 1e-12 * np.diag(gram.diagonal() + 1e-200))
    whitened = np.linalg.solve(root, gradient)
    if clusters is None:
        return influence / (1 - MOST_LEVERAGE * weights * np.sum(whitened**2, axis=0))
    leverage = np.array([observed.design.by_unit(row * whitened) for row in whitened]).T
    inverse = np.linalg.inv(np.eye(len(root)) - MOST_LEVERAGE * leverage)
    inflation = np.linalg.solve(root.T, inverse @ root.T)
    return np.einsum("njk,kn->jn", inflation[clusters], influence)


def within_groups(member: Array, observed: Observed) -> Array:
    """What `without_own_unit` multiplies each row by, for the means of groups.

    Rows alone have too little leverage there to matter, but a group may rest on a few clusters.
    """
    if observed.design.clusters is None:
        return np.ones(len(member))
    cell = pd.factorize(observed.design.clusters * (member.max() + 1) + member)[0]
    weights = observed.weights
    share = np.bincount(cell, weights)[cell] / np.bincount(member, weights)[member]
    return 1 / (1 - MOST_LEVERAGE * share)


def is_failing(sandwich: Array, jackknife: Array, observed: Observed) -> bool:
    """Whether the plain influence values clearly understate some coefficient's error."""
    plain, wider = (
        observed.design.covariance(values).diagonal() for values in (sandwich, jackknife)
    )
    return bool((wider > JACKKNIFE_INFLATION**2 * plain).any())


def effective_df(influence: Array, observed: Observed) -> int:
    """Satterthwaite's degrees of freedom for the variance that rests on the fewest units."""
    squares = observed.design.by_unit(influence) ** 2
    squares = squares[squares.any(axis=1)]
    shares = squares / squares.sum(axis=1, keepdims=True)
    return max(round(1 / np.sum(shares**2, axis=1).max()), FEWEST_DF)
