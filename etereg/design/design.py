"""How the study sampled and assigned its people. Every stage asks this one object."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from etereg._typing import Array
from etereg.design import resampling, sandwich
from etereg.design.blocks import Cells, is_constant_within
from etereg.design.count_units import UnitCounts
from etereg.design.population import POPULATIONS, Population
from etereg.design.survey_strata import Strata
from etereg.thresholds import (
    MOST_PROPENSITY_BANDS,
    ROWS_PER_SITE,
    SMALL_ARM_BOUND,
    SMALL_ARM_MARGIN,
    UNNEEDED_BOUND,
)

# Whether the covariates of a model, with an intercept, can reproduce each row of a (k, n) array.
Spans = Callable[[Array], bool]

RANDOMISED = "randomised: each arm's share"  # stored in pickles, and compared


@dataclass(frozen=True)
class Design:
    """Each row's arm, weight, cluster, block, stratum and known chance, and the target population.

    A stage asks it how to deal folds, what weight a regression's rows get, what a completion must
    condition on, and how to form a covariance or a resample. So a new design option is added here,
    and no stage can forget it.
    """

    arm: Array  # 0 for the control
    weights: Array  # with mean one
    clusters: Array | None = None  # codes from zero, in order of appearance
    blocks: Array | None = None  # likewise
    propensity: Array | None = None  # if known by design: (n,) for two arms, or else (arms, n)
    names: dict[str, str] = field(default_factory=dict)  # how each option was given
    has_weighted_shares: bool = False  # whether the blocks' shares are those of their weights
    strata: Strata | None = None  # of a survey
    population: Population = POPULATIONS["all"]
    tilt: Array | None = None  # the population's weight on each row, unless it is everyone
    extra_mass: Array | None = None  # see `Population.extra_mass`; None if the propensity is known

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}  # no caches

    @property
    def n_clusters(self) -> int | None:
        return None if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def n_blocks(self) -> int | None:
        return None if self.blocks is None else int(self.blocks.max()) + 1

    @property
    def survey_counts(self) -> tuple[int, int, int] | None:
        """A survey's strata, its units, and those of them that have no rows here."""
        strata = self.strata
        if strata is None:
            return None
        return (len(strata.sizes), int(strata.sizes.sum()), int(strata.emptied.sum()))

    @cached_property
    def cells(self) -> Cells | None:
        return None if self.blocks is None else Cells.of(self.blocks, self.arm, self.clusters)

    @cached_property
    def target_weights(self) -> Array:
        """What each row counts for in the population, with mean one."""
        return self.weights if self.tilt is None else self.weights * self.tilt

    @property
    def relative_weights(self) -> Array | float:
        """Each row's weight in the population, over its sampling weight."""
        return 1.0 if self.tilt is None else self.tilt

    def over(self, population: Population, pi: Array) -> "Design":
        """With that target population, given each row's propensity."""
        tilt = population.weights(pi)
        extra_mass = population.extra_mass(pi, self.arm) if self.propensity is None else None
        tilt = tilt / np.average(tilt, weights=self.weights)
        return replace(self, population=population, tilt=tilt, extra_mass=extra_mass)

    def with_arms_swapped(self, swap: Array) -> "Design":
        """With arm ``a`` recoded as ``swap[a]``, for a ``swap`` of two among several arms."""
        propensity = None if self.propensity is None else self.propensity[swap]
        return replace(self, arm=swap[self.arm].astype(np.int8), propensity=propensity)

    def is_same(self, other: "Design") -> bool:
        """Whether errors under the two designs can be joined."""
        names = ("arm", "weights", "clusters", "blocks")
        return (self.population, self.df) == (other.population, other.df) and all(
            np.array_equal(getattr(self, name), getattr(other, name)) for name in names
        )

    # The chance of each arm

    @property
    def chances(self) -> Array | None:
        """Each row's known chance of each arm; shape (arms, n)."""
        known = self.propensity
        return np.array([1 - known, known]) if known is not None and known.ndim == 1 else known

    @cached_property
    def shares(self) -> Array:
        """Each arm's share of the weighted sample."""
        return np.bincount(self.arm, self.weights) / len(self.arm)

    def bounds(self, clip: float) -> Array:
        """The least that an estimated chance of each arm may be."""
        return np.array([lowest_chance(clip, share) for share in self.shares])

    def bounded(self, chances: Array, arm: int, clip: float) -> Array:
        """Estimated chances of one arm, kept off zero and one.

        A population's weight cancels the inverse chance of an arm that it does not need. Clipping
        that chance would only give weight to people outside the population.
        """
        bounds = self.bounds(clip)
        bounds[[z for z in (0, 1) if z not in self.population.needed_arms]] *= UNNEEDED_BOUND
        return chances.clip(bounds[arm], 1 - min(*bounds[:arm], *bounds[arm + 1 :], 1))

    # Folds

    def fold_units(self, splits_clusters: bool) -> Array | None:
        """Codes of the rows that stay in one fold: clusters and matched sets. None for rows."""
        units, cells = None if splits_clusters else self.clusters, self.cells
        if cells is None or self.blocks is None:
            return units
        is_matched = cells.is_matched(self.blocks, self.arm, units)
        if not is_matched.any():
            return units
        own = np.arange(len(self.arm)) if units is None else units
        return pd.factorize(np.where(is_matched, self.blocks, len(cells.sizes) + own))[0]

    @property
    def clusters_hold_blocks(self) -> bool:
        if self.blocks is None or self.clusters is None:
            return False
        return is_constant_within(self.clusters, self.blocks)

    # Regressions

    def needs_balancing(self, spans: Spans) -> bool:
        """Whether the chance of treatment varies in a way that a model's covariates do not show."""
        chances = self.chances
        if chances is None or not np.ptp(chances, axis=1).any():
            return False
        relative = chances / chances.mean(axis=1, keepdims=True)
        links = (lambda: relative, lambda: np.log(chances[1:] / chances[0]), lambda: ndtri(chances))
        return not any(spans(link()) for link in links)

    def regression_weights(self, is_balanced: bool) -> Array | None:
        """The weight of each row in the regressions within its arm. None if all are equal.

        Such a regression estimates ``E[M | Z = z, X]``. That is ``E[M(z) | X]`` only if assignment
        depends on nothing but X. Otherwise it `needs_balancing`: the weights ``1 / pi_z`` make each
        arm resemble the population, with no dummies for the blocks.
        """
        chances = self.chances
        if chances is None or not is_balanced:
            return self.weights if np.ptp(self.weights) else None
        weights = self.target_weights / chances[self.arm, np.arange(len(self.arm))]
        return weights / (np.bincount(self.arm, weights) / np.bincount(self.arm))[self.arm]

    @cached_property
    def sites(self) -> Array | None:
        """Codes of what a completion must condition on, beside the arm and the covariates.

        They are the blocks, or else the values of a known propensity, in bands if they are many.
        A matched set has no second unit in an arm to learn from.
        """
        if self.cells is not None:
            return self.blocks if self.cells.sizes.max() > 1 else None
        chances = self.chances
        if chances is None or not np.ptp(chances, axis=1).any():
            return None
        rows = len(self.arm)
        keys = (np.log(np.arange(len(chances)) + np.pi)[:, None] * chances).sum(axis=0)
        values, codes = np.unique(keys, return_inverse=True)
        if len(values) * ROWS_PER_SITE <= rows:
            return codes
        bands = np.clip(rows // (5 * ROWS_PER_SITE), 1, MOST_PROPENSITY_BANDS)
        return ((np.cumsum(np.bincount(codes)) - 1) * bands // rows)[codes]

    def unmodelled_sites(self, spans: Spans) -> Array | None:
        """The `sites`, unless a model's covariates already account for them."""
        if self.sites is None:
            return None
        if self.blocks is None:
            return self.sites if self.needs_balancing(spans) else None
        # Only a coefficient for each block can reproduce a function that has no pattern.
        return None if spans(np.cos(self.sites**2.0)[None]) else self.sites

    # Errors

    def independent_parts(self, influence: Array) -> Array:
        """Columns that count as independent errors: their products sum to the covariance."""
        if self.tilt is not None:
            influence = influence * self.tilt
        if self.has_weighted_shares and self.cells is not None:
            influence = sandwich.post_stratified(influence, self.weights, self.cells)
        return sandwich.independent_parts(
            influence, self.weights, self.clusters, self.cells, self.strata
        )

    @property
    def has_independent_rows(self) -> bool:
        return self.clusters is None and self.blocks is None and self.strata is None

    @property
    def has_plain_covariance(self) -> bool:
        """Whether `sparse_covariance` gives the errors of any groups exactly."""
        mixes = self.has_weighted_shares or (self.strata is not None and self.blocks is not None)
        return self.clusters is None and not mixes

    def covariance(self, influence: Array) -> Array:
        """The sandwich covariance of weighted means, for influence values of shape (k, n)."""
        parts = self.independent_parts(influence)
        return parts @ parts.T

    def sparse_covariance(self, columns: Any) -> Any:
        """`covariance`, for a sparse array of shape (n, k) in which few columns meet in a row."""
        totals = columns * (self.target_weights / len(self.arm))[:, None]
        return sandwich.sparse_covariance(totals, self.clusters, self.cells, self.strata)

    def by_unit(self, influence: Array) -> Array:
        """The weighted values, summed by cluster if there are clusters."""
        return sandwich.by_unit(influence, self.target_weights, self.clusters)

    @property
    def unit_counts(self) -> UnitCounts:
        cells, strata, clusters = self.cells, self.strata, self.n_clusters or 0
        totals = self.weights if self.clusters is None else np.bincount(self.clusters, self.weights)
        return UnitCounts(
            clusters=clusters,
            assigned_clusters=clusters if cells and cells.are_clusters else 0,
            blocks=len(cells.sizes) if cells else 0,
            matched_sets=int(cells.is_whole.sum()) if cells else 0,
            within_blocks=int((cells.sizes[~cells.is_whole] - 1).sum()) if cells else 0,
            strata=len(strata.sizes) if strata else 0,
            units=int(strata.sizes.sum()) if strata else len(totals),
            mass=float(totals.sum()),
            squares=float(totals @ totals),
        )

    @cached_property
    def df(self) -> int | None:
        """The degrees of freedom of the t distribution; None where the normal applies."""
        return None if self.has_independent_rows else self.unit_counts.df

    def resample(self, draws: int, arms: list[int], rng: np.random.Generator) -> Array:
        """How much each row counts in each bootstrap draw. Every draw has each of ``arms``."""
        cells, units = self.cells, self.clusters
        if self.strata is not None and cells is None:
            counts = self.strata.resample(draws, rng)
            return counts if units is None else counts[:, units]
        if cells is not None and (units is None or cells.are_clusters):
            if not cells.is_whole.all():
                return resampling.within_cells(cells, draws, rng)
            units = self.blocks
        codes = np.arange(len(self.arm)) if units is None else units
        return resampling.whole_units(codes, np.equal.outer(self.arm, arms), draws, rng)


def lowest_chance(clip: float, share: float) -> float:
    """The bound on estimated chances that average to ``share``.

    A bound near that share would shrink every inverse weight, and the standard errors with them.
    """
    is_small = share < clip + min(clip, SMALL_ARM_MARGIN)
    return min(clip, SMALL_ARM_BOUND * share) if is_small and share > 0 else clip
