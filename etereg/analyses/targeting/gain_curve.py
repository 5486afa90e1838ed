"""The gain from treating the first share ``q`` of a ranking, jointly over many shares.

``Gain(q) = E[(Gamma - cost) 1{p <= q}]``, for the AIPW contrast ``Gamma`` and the rank ``p``.
Without a cost, ``Gain(q) / q - Gain(1)`` is the TOC of Yadlowsky et al. (2021). The feedback and
the allowance for unseen values in its covariance are etereg's own.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from etereg._typing import Array
from etereg.analyses.targeting.ranked_sums import Tally
from etereg.analyses.targeting.treatment_order import Priority
from etereg.estimation.expansion import Observed
from etereg.estimation.inference import Estimate
from etereg.fit.fitted_sample import Fit

_MOST_CELLS = 2_000_000  # of a matrix of shares by rows


@dataclass(frozen=True)
class Gains:
    """The mean of ``values`` times the indicator of the first share, as a function of the share."""

    fit: Fit
    priority: Priority
    values: Array
    tilt: float  # the feedback per unit of slope in the score; see `Priority.unit_feedback`

    @cached_property
    def tally(self) -> Tally:
        return self.priority.tally(self.values)

    def at(self, shares: Array) -> Estimate:
        """The gains with their joint covariance.

        The share is fixed, so a row that enters pushes out one at the margin. Its influence is
        therefore ``included * (value - the mean value at the margin)``, centred.
        """
        observed, gains, mean = self.fit.observed, self.tally.upto(shares), self.tally.mean
        units = self.fit.sample.design.n_clusters or self.fit.sample.nobs
        margin = self.tally.around(shares, units ** (-1 / 3) / 2)[:, None]
        section, included = self.priority.ranking.sections(shares)
        offsets = included * (mean - margin) + shares[:, None] * margin - gains[:, None]
        centred = self.values - mean
        if len(shares) * len(centred) <= _MOST_CELLS:
            cov = observed.design.covariance(included[:, section] * centred + offsets[:, section])
        else:
            loading = np.hstack([included, offsets])
            cov = loading @ _section_covariance(centred, section, observed) @ loading.T
        feedback = self.tilt * self.priority.share_slopes(shares)
        unseen = self._unseen(shares)
        cov += np.outer(feedback, feedback) + np.outer(unseen, unseen)
        return Estimate(gains, cov, self.fit.estimator.df)

    def areas(self) -> tuple[Array, Array, Array]:
        """The AUTOC and the QINI, their influence values and their feedback."""
        priority, centred = self.priority, self.values - self.tally.mean
        influence = priority.ranking.area_influence(centred, priority.weights)
        return self.tally.areas(), influence, self.tilt * priority.area_slopes()

    def threshold_error(self, levels: int) -> float:
        """The standard error of the gain if the threshold is fixed, and the share is not."""
        ranking = self.priority.ranking
        parts = self.values * (ranking.level < levels)
        influence = parts - np.average(parts, weights=self.priority.weights)
        feedback = self.tilt * self.priority.share_slopes(ranking.edges[[levels]])
        estimate = self.fit.estimator.from_influence(np.zeros(1), influence[None], feedback)
        return float(estimate.std_err[0])

    def _unseen(self, shares: Array) -> Array:
        """One more row at each end of the ranking, as large as those that make up the variance.

        A short stretch may by chance hold none of the large values, such as rare events. Its own
        variance is then too small. Away from the ends, one row more makes no difference.
        """
        first, last = self.priority.ranking.widths[[0, -1]]
        return self._large_value * np.minimum(1, np.minimum(shares / first, (1 - shares) / last))

    @cached_property
    def _large_value(self) -> float:
        squares = (
            (self.values - self.tally.mean) * self.priority.weights / self.fit.sample.nobs
        ) ** 2
        return float(np.sqrt(squares @ (squares / (squares.sum() or 1.0))))


def _section_covariance(values: Array, section: Array, observed: Observed) -> Array:
    """The sandwich of ``values`` within each section, and then of each section's indicator.

    Each row enters two of these, so the cost does not grow with the number of sections.
    The little that larger blocks would take off the variance is left in.
    """
    weights, count = observed.weights / len(values), section.max() + 1
    units, blocks = observed.design.clusters, observed.design.blocks
    if units is None and blocks is not None and len(values) < 4 * (blocks.max() + 1):
        units = blocks  # matched sets count by their totals
    weighted = values * weights
    if units is None:
        products = (weighted**2, weighted * weights, weights**2)
        squares, mixed, plain = (np.diag(np.bincount(section, product)) for product in products)
        return np.block([[squares, mixed], [mixed, plain]])
    cells = (np.tile(units, 2), np.concatenate([section, section + count]))
    sums = sparse.csr_array((np.concatenate([weighted, weights]), cells))
    clusters = sums.shape[0]
    if len(values) < 8 * clusters:
        return (sums.T @ sums).toarray() * clusters / (clusters - 1)
    # Larger clusters touch so many sections that dense products are faster.
    gram = np.zeros((2 * count, 2 * count))
    for start in range(0, clusters, 2048):
        dense = sums[start : start + 2048].toarray()
        gram += dense.T @ dense
    return gram * clusters / (clusters - 1)
