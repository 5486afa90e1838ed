"""All that groups and targeting need of the rows, summed within narrow bins of one score.

Each bin keeps the weighted sums of ``(1, Gamma_0, Gamma_1)``, for the arms' AIPW values, and the
covariance of all those sums. Both add up over shards. A bin then becomes three stand-in rows around
its mean. Any real row is a weighted average of the three, so a weighted mean that is linear in
``Gamma`` within bins has the same value over the stand-ins as over the rows. Its error follows from
the covariance of their weights. The construction is etereg's own.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from etereg._typing import Array
from etereg.estimation.inference import square_root
from etereg.estimation.leverage import within_groups
from etereg.exceptions import EteError
from etereg.fit.binned_fit import Bins
from etereg.fit.fit import Fit, quantiles
from etereg.fit.groups import (
    DEFAULT_GROUPS,
    feedback_multiple,
    partition,
    quantile_cuts,
    untangled_score,
)
from etereg.thresholds import BIN_COUNTS, CURVE_RANGE, ROWS_PER_BIN

_OFFSETS = np.array([[1.0, 0.0, -1.0], [0.0, 1.0, -1.0]])  # of the stand-ins, in each arm's Gamma
_SHARES = np.array([[1, 2, -1], [1, -1, 2], [1, -1, -1]]) / 3  # of a row, from (1, its offsets)
_QUOTED = (*CURVE_RANGE, 0.05, 0.1, 0.5, 0.9, 0.95)  # the quantiles that outputs show


@dataclass(frozen=True)
class BinGrid:
    """What all shards must share."""

    cuts: Array
    levels: Array  # taken off each arm's Gamma, to keep a large offset out of the sums

    @classmethod
    def of(cls, fits: Sequence[Fit], rows: int) -> "BinGrid":
        """Cuts between the scores of ``fits``, for a table of so many ``rows``."""
        score = np.concatenate([untangled_score(fit)[0] for fit in fits])
        weights = np.concatenate([fit.sample.weights for fit in fits])
        count = max(c for c in BIN_COUNTS if c == BIN_COUNTS[0] or c * ROWS_PER_BIN <= rows)
        # The AUTOC gives the very front of a ranking much weight.
        tails = np.array([1 / (k * count) for k in (2, 4, 8) if k * count * ROWS_PER_BIN <= rows])
        shares = np.sort([*np.arange(1, count) / count, *tails, *(1 - tails)])
        values = np.unique(score)
        cuts = quantile_cuts(score, weights, shares) if len(values) > 1 else np.empty(0)
        above = np.unique(np.searchsorted(values, cuts).clip(1))
        means = fits[0].estimator.arm_values().mean(axis=1)
        return cls(values[above - 1] / 2 + values[above] / 2, means)


@dataclass(frozen=True)
class BinSums:
    """Of one table or shard."""

    totals: Array  # (6, bins): of 1, each Gamma, their squares, and the score
    counts: Array  # (3, bins, 3): `Fit.head_counts` among controls, the treated and other arms
    cov: Any  # sparse, of the first three totals, bin by bin
    feedback: Array  # whose outer product adds to it
    ends: tuple[float, float]

    @classmethod
    def of(cls, fit: Fit, grid: BinGrid, mass: float = 1.0) -> "BinSums":
        """``fit`` has one score and out-of-fold nuisances. Its weights are to sum to ``mass``."""
        estimator, score, count = fit.estimator, untangled_score(fit)[0], len(grid.cuts) + 1
        member = np.searchsorted(grid.cuts, score, side="right")
        values = np.vstack([np.ones(len(score)), estimator.arm_values() - grid.levels[:, None]])
        weights = fit.sample.weights * mass / len(score)

        def sums(rows: Sequence[Array] | Array) -> Array:
            return np.array([np.bincount(member, row * weights, count) for row in rows])

        inflation, multiple = _as_for_groups(fit)
        places = (3 * member[:, None] + np.arange(3)).ravel()
        starts = np.arange(0, len(places) + 1, 3)
        entries = (values * (inflation * mass)).T.ravel()
        columns = csr_array((entries, places, starts), shape=(len(score), 3 * count))
        cells = 3 * member + np.minimum(fit.observed.z, 2).astype(np.intp)
        counts = [
            np.bincount(cells, people, 3 * count).reshape(-1, 3) for people in fit.head_counts
        ]
        return cls(
            totals=sums([*values, *values[1:] ** 2, score]),
            counts=np.array(counts, dtype=np.int64),
            cov=fit.sample.design.sparse_covariance(columns),
            feedback=multiple * sums([0 * score, *estimator.feedback_shift()]).T.ravel(),
            ends=(score.min(), score.max()),
        )


def _as_for_groups(fit: Fit) -> tuple[Array | float, float]:
    """The default groups' allowances for large clusters, and for scores that people share."""
    if fit.sample.design.clusters is not None or fit.patterns is not None:
        with suppress(EteError):
            groups = partition(fit, None, None, DEFAULT_GROUPS)
            return within_groups(groups.member, fit.observed), feedback_multiple(fit, groups)
    return 1.0, 1.0


def bins_from(parts: Sequence[BinSums], grid: BinGrid, whole: Fit | None = None) -> Bins:
    """The stand-ins for all the parts together. Given the ``whole`` fit, quantiles are exact."""
    totals = np.sum([part.totals for part in parts], axis=0)
    used = np.flatnonzero(totals[0] > 0)
    mass, (weights, *rest) = totals[0].sum(), totals[:, used]
    means, squares, (scores,) = np.split(rest / weights, [2, 4])
    steps = np.sqrt(1.5 * (squares - means**2).clip(0))  # which keeps each arm's variance
    steps = np.maximum(steps, 1e-3 * steps.max() or 1.0)

    feedback = np.array([part.feedback for part in parts])
    cov = feedback.T @ feedback
    for part in parts:
        cov += part.cov.toarray()
    columns = (3 * used[:, None] + np.arange(3)).ravel()
    to_shares = block_diag(*map(_to_shares, means.T, steps.T)) / mass
    root = square_root(to_shares @ cov[np.ix_(columns, columns)] @ to_shares.T)

    low, high = min(part.ends[0] for part in parts), max(part.ends[1] for part in parts)
    unit = 10 ** np.floor(np.log10(high - low or 1.0) - 2)  # the ends are two people's own scores
    low, high = unit * np.floor(low / unit), unit * np.ceil(high / unit)
    edges = [low, *grid.cuts[used[1:] - 1], high]
    shares, known = np.append(0, np.cumsum(weights)) / mass, np.array(edges)
    if whole is not None:
        shares = np.append(shares, _QUOTED)
        known = np.append(known, quantiles(whole.estimator.t[0], whole.sample.weights, _QUOTED))
    values = (grid.levels[:, None] + means)[:, :, None] + steps[:, :, None] * _OFFSETS[:, None]
    order = np.argsort(shares)
    return Bins(
        edges=np.array(edges),
        scores=np.repeat(scores, 3),
        weights=np.repeat(weights, 3) * len(used) / mass,
        values=values.reshape(2, -1),
        head_counts=np.sum([part.counts for part in parts], axis=0)[:, used].reshape(3, -1),
        root=root.astype(np.float32),
        quantiles=(shares[order], known[order]),
    )


def _to_shares(mean: Array, step: Array) -> Array:
    """From a bin's sums of ``(1, Gamma_0, Gamma_1)`` to the weights of its stand-ins."""
    offsets = np.column_stack([-mean, np.eye(2)]) / step[:, None]
    return _SHARES @ np.vstack([[1, 0, 0], offsets])
