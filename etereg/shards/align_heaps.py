"""Put every shard's heaps at the same scores, before the shards share one set of cuts."""

from collections.abc import Sequence

import numpy as np

from etereg._typing import Array
from etereg.fit.fit import Fit, quantiles
from etereg.fit.groups import untangled_score

_LEVELS = np.linspace(0, 1, 201)


def pooled_quantiles(fits: Sequence[Fit]) -> Array:
    """Of several shards' scores together, at evenly spaced levels."""
    scores = np.concatenate([untangled_score(fit)[0] for fit in fits])
    weights = np.concatenate([fit.sample.weights for fit in fits])
    return quantiles(scores, weights, _LEVELS)


def aligned_score(fit: Fit, pooled: Array) -> Array:
    """A shard's score, with its heaps placed by their ranks among the `pooled_quantiles`.

    A shard's own luck moves its heap as a whole, so a common cut would sort the shards by that.
    """
    score, discrete = untangled_score(fit)
    is_dealt = score != fit.estimator.t[0]
    if discrete or not is_dealt.any():
        return score
    _, level = np.unique(score, return_inverse=True)
    shares = np.bincount(level, fit.sample.weights) / fit.sample.weights.sum()
    placed = np.interp(np.cumsum(shares) - shares / 2, _LEVELS, pooled)
    return np.where(np.isin(level, level[is_dealt]), placed[level], score)
