"""Decide what a fold keeps whole, and which levels are too rare to have their own coefficient.

A row whose level is absent from its training rows is predicted without that level's effect. The
error is the same in every arm, and the bias correction would read it as heterogeneity.

Folds that split clusters can leak, too. A cluster's rows share a shock to M. Covariates that
describe the cluster fit that shock on some of its rows, and carry it to the others. The score then
looks stronger than it would be in new clusters, and the slope shrinks. With G clusters, a shock of
variance ``s^2`` and columns whose intraclass correlations sum to ``p``, the false signal has a
variance of about ``p s^2 / G``.
"""

from dataclasses import dataclass

import numpy as np

from etereg._typing import Array
from etereg.design.blocks import is_constant_within
from etereg.exceptions import EteError, EteWarning, FitWarning
from etereg.inputs.sample import Sample
from etereg.nuisance.folds.rare_levels import (
    Census,
    Levels,
    Merge,
    Pooling,
    count_units,
    find_levels,
    left_out_sentences,
    level_warnings,
    pooled_sentences,
    sparse_slopes,
    split_facts,
)
from etereg.thresholds import (
    CLUSTER_LEVEL_COLUMNS,
    LEVEL_FEW_UNITS,
    LEVEL_FEWEST_UNITS,
    MAJOR_ROW_SHARE,
    MINOR_ROW_SHARE,
    SMALL_LEVEL_UNITS,
)

KEPT_WHOLE = ("Folds", "each cluster stays within one fold, since covariates describe the clusters")


@dataclass(frozen=True)
class Layout:
    """How the rows are split and what the learners see."""

    units: Array | None  # rows with the same code stay in one fold; None if rows are dealt singly
    strata: Array | None  # folds are dealt within these, and within the arms
    pooling: Pooling
    propensity_pooling: Pooling
    facts: tuple[tuple[str, str], ...]
    warnings: tuple[EteWarning, ...]


def plan_layout(sample: Sample, labels: Array | None, must_split: bool) -> Layout:
    """``labels`` are the user's own folds, if there are any.

    ``must_split`` says that clusters which hold blocks cannot be kept whole, even if they leak.
    """
    design, factors = sample.design, find_levels(sample.covariates)
    is_within = _trains_within_clusters(sample, factors)
    is_leaky = is_within and leaks(sample, design.fold_units(splits_clusters=True))
    avoids_leak = is_leaky and not must_split
    if avoids_leak:
        is_within = False
    units = None if is_within else design.clusters
    censuses = [Census.of(sample, levels, units) for levels in factors]
    if units is not None:
        _refuse_cluster_dummies(censuses)
    if labels is not None and design.clusters is not None:
        if is_constant_within(labels, design.clusters):
            is_within = False
        elif not is_within:
            raise EteError("folds splits a cluster. Give all rows of a cluster the same label.")

    x, unit = sample.covariates.matrix, "rows" if units is None else "clusters"
    merges, propensity_merges = [], []
    sentences: list[str] = []
    notes: list[EteWarning] = [_leak_warning()] if is_leaky and is_within else []
    for census in censuses:
        rare = census.lacking
        if labels is not None:
            rare = rare | _lacking_in_folds(sample, census, labels)
        # A known propensity is not fitted, so thin levels cannot harm it.
        thin = rare | census.thin if design.propensity is None else rare
        if not thin.any():
            continue
        one_sided = census.one_sided
        rare, thin = rare & ~one_sided, thin & ~one_sided
        if rare.any():
            merges.append(_merge(x, census, rare, LEVEL_FEWEST_UNITS))
        if thin.any():
            propensity_merges.append(_merge(x, census, thin, LEVEL_FEW_UNITS))
        sentences += pooled_sentences(sample, census, rare, thin, unit)
        notes += level_warnings(sample, census, rare, thin, one_sided)
    zeroed = _uninformed_slopes(sample, factors, units)
    sentences += left_out_sentences(sample, zeroed, unit)

    whole = design.fold_units(is_within)
    facts = split_facts(sample, is_within, whole, labels is None)
    if avoids_leak:
        facts = [KEPT_WHOLE]
    if sentences:
        facts.append(("Rare levels", "; ".join(sentences)))
    return Layout(
        units=whole,
        strata=_strata(sample, censuses, is_within),
        pooling=Pooling(tuple(merges), zeroed),
        propensity_pooling=Pooling(tuple(propensity_merges), zeroed),
        facts=tuple(facts),
        warnings=tuple(notes),
    )


def _trains_within_clusters(sample: Sample, factors: list[Levels]) -> bool:
    """Whether holding out whole clusters would lose blocks, or levels that rows can teach."""
    clusters = sample.design.clusters
    if clusters is None:
        return False
    has_each_arm = count_units(sample, clusters, int(clusters.max()) + 1, None).min(axis=1) > 0
    is_mixed = has_each_arm[clusters]
    if sample.design.blocks is not None:
        return bool(is_mixed.mean() > MAJOR_ROW_SHARE and sample.design.clusters_hold_blocks)
    for levels in factors:
        lost = (
            Census.of(sample, levels, clusters).lacking & ~Census.of(sample, levels, None).lacking
        )
        rows = lost[levels.codes]
        if rows.mean() > MINOR_ROW_SHARE and is_mixed[rows].mean() > MAJOR_ROW_SHARE:
            return True
    return False


def _refuse_cluster_dummies(censuses: list[Census]) -> None:
    for census in censuses:
        is_one_cluster = census.counts.sum(axis=1) == 1
        if census.share(is_one_cluster) > MAJOR_ROW_SHARE:
            raise EteError(
                f"The covariate {census.levels.name!r} tells the clusters apart, and whole "
                "clusters were assigned, so its levels do not have both arms to compare. Remove it "
                "from the covariates; cluster= already allows for the clusters."
            )


def _lacking_in_folds(sample: Sample, census: Census, labels: Array) -> Array:
    """The levels that the user's folds keep from their own training rows."""
    lacking = Census.of(sample, census.levels, labels).lacking & ~census.lacking
    if census.share(lacking) > MAJOR_ROW_SHARE:
        raise EteError(
            f"folds keeps most levels of {census.levels.name!r} within one fold, so no model "
            "could learn them. Spread each level over the folds, as folds=10 does, or remove "
            "that covariate."
        )
    return lacking


def _merge(x: Array, census: Census, rare: Array, fewest: int) -> Merge:
    """Pool the rare levels into one, or into the commonest level if even their pool is rare."""
    stands_alone = rare.sum() > 1 and census.counts[rare].sum(axis=0).min() >= fewest
    candidates = rare if stands_alone or rare.all() else ~rare
    into = np.where(candidates, census.rows, -1).argmax()
    return Merge.of(x, census.levels, rare, int(into))


def _uninformed_slopes(
    sample: Sample, factors: list[Levels], units: Array | None
) -> tuple[int, ...]:
    zeroed = []
    for j in sparse_slopes(sample.covariates, factors):
        is_set = sample.covariates.matrix[:, j] != 0
        if units is None and np.count_nonzero(is_set) >= SMALL_LEVEL_UNITS:
            continue
        counts = count_units(sample, is_set.astype(np.intp), 2, units)[1]
        if counts.min() < LEVEL_FEWEST_UNITS and counts.sum() < SMALL_LEVEL_UNITS:
            zeroed.append(j)
    return tuple(zeroed)


def _strata(sample: Sample, censuses: list[Census], is_within: bool) -> Array | None:
    """Blocks, or clusters that are split, or else each row's smallest small level."""
    if sample.design.blocks is not None:
        return sample.design.blocks
    if is_within:
        return sample.design.clusters
    if not any(census.counts.min() < LEVEL_FEW_UNITS for census in censuses):
        return None
    strata, offset = np.zeros(sample.nobs, dtype=np.intp), 1
    smallest = np.full(sample.nobs, LEVEL_FEW_UNITS)
    for census in censuses:
        sizes = np.where(census.lacking, LEVEL_FEW_UNITS, census.counts.min(axis=1))
        if sizes.min() < LEVEL_FEW_UNITS:
            codes = census.levels.codes
            is_smaller = sizes[codes] < smallest
            strata[is_smaller] = offset + codes[is_smaller]
            smallest[is_smaller] = sizes[codes[is_smaller]]
            offset += census.levels.count
    return strata if offset > 1 else None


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


def _leak_warning() -> FitWarning:
    return FitWarning(
        "Several covariates describe the clusters, and the folds split the clusters. The score can "
        "then learn each cluster's luck, so its strength is overstated and slopes are biased "
        "toward zero. Leave those covariates out. etereg keeps clusters whole instead if it deals "
        "the folds, if there are enough clusters, and if no response is missing or censored.",
        code="cluster-leak",
    )


def _cluster_level_columns(x: Array, clusters: Array) -> float:
    """The sum of the columns' intraclass correlations, each ``1 - within / total variance``."""
    sizes, total = np.bincount(clusters), 0.0
    for column in x.T:
        if np.ptp(column):
            within = column - (np.bincount(clusters, column) / sizes)[clusters]
            total += 1 - within @ within / (len(column) - len(sizes)) / column.var(ddof=1)
    return total
