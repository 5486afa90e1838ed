"""Would folds that split clusters let a score learn each cluster's own luck?

A cluster's rows share a shock to M. Covariates that describe the cluster fit that shock on some of
its rows, and carry it to the others. The score then looks stronger than it would be in new
clusters, and the slope shrinks. With G clusters, a shock of variance ``s^2`` and columns whose
intraclass correlations sum to ``p``, the false signal has a variance of about ``p s^2 / G``.
"""

import numpy as np

from etereg._typing import Array
from etereg.design.sample import Sample
from etereg.design.study.block_cells import is_constant_within
from etereg.exceptions import FitWarning
from etereg.nuisance.folds.factor_levels import find_levels
from etereg.nuisance.folds.rare_levels import Census
from etereg.thresholds import CLUSTER_LEVEL_COLUMNS, MAJOR_ROW_SHARE

KEPT_WHOLE = ("Folds", "each cluster stays within one fold, since covariates describe the clusters")


def leaks(sample: Sample, units: Array | None) -> bool:
    """Whether it matters that the folds keep only ``units`` whole; None for single rows."""
    clusters = sample.design.clusters
    if clusters is None or sample.design.blocks is None or sample.given_columns:
        return False
    if units is not None and is_constant_within(units, clusters):
        return False
    # With the clusters' own dummies, a cluster's level is meant to be part of the score.
    censuses = (Census.of(sample, levels, clusters) for levels in find_levels(sample.covariates))
    if any(census.share(census.lacking) > MAJOR_ROW_SHARE for census in censuses):
        return False
    return _cluster_level_columns(sample.covariates.matrix, clusters) > CLUSTER_LEVEL_COLUMNS


def leak_warning() -> FitWarning:
    return FitWarning(
        "Several covariates describe the clusters, and the folds split the clusters. The score can "
        "then learn each cluster's luck, so its strength is overstated and slopes are biased "
        "toward zero. Leave those covariates out. etereg keeps clusters whole instead if it deals "
        "the folds, if there are enough clusters, and if no response is missing or censored."
    )


def _cluster_level_columns(x: Array, clusters: Array) -> float:
    """The sum of the columns' intraclass correlations, each ``1 - within / total variance``."""
    sizes, total = np.bincount(clusters), 0.0
    for column in x.T:
        if np.ptp(column):
            within = column - (np.bincount(clusters, column) / sizes)[clusters]
            total += 1 - within @ within / (len(column) - len(sizes)) / column.var(ddof=1)
    return total
