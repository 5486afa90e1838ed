"""How well a score separates people, in the measures that Kent and others (2010, 2016) ask for.

    c-statistic     P(t_i > t_j | M_i > M_j), over pairs of people; tied scores count a half
    quartile ratio  the mean score in the top quarter, over that in the bottom quarter
    median to mean  the median score over the mean score

For a binary response the c-statistic is the area under the ROC curve. For a time to an event it
is Harrell's, with follow-up ended at the horizon.
"""

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.checks.overlap_balance import is_completed
from etereg.estimation.scores import Score
from etereg.fit.fit import Fit, kept, quantiles
from etereg.inputs.coding.outcome import Event

MEASURES = ("c_statistic", "quartile_ratio", "median_to_mean")


@kept("discrimination", "The discrimination")
def discrimination(fit: Fit) -> pd.DataFrame:
    """A column for each score, from its out-of-fold values. NaN marks what is undefined."""
    columns = {
        score.name: [_c_statistic(fit, score, t), *_spread(t, fit.sample.weights)]
        for score, t in zip(fit.scores, fit.checker.t, strict=True)
    }
    return pd.DataFrame(columns, index=list(MEASURES))


def _c_statistic(fit: Fit, score: Score, t: Array) -> float:
    """Against the response that the score predicts, in the arms in which it does.

    A given score is set against the outcome, in both arms.
    """
    sample = fit.sample
    if score.is_given:
        response = sample.outcome
    elif score.linear is not None and score.linear[0] * score.linear[1] >= 0:
        response = sample.pvs[score.pv]
        t = t * np.sign(score.linear[0] + score.linear[1])  # a never-taker's response is 0
    else:  # a contrast of the arms is observed in nobody
        return np.nan
    rows = np.isin(fit.observed.z, score.arms or (0, 1))
    if response.event is not None:
        return _harrell(response.event, t, sample.weights, rows)
    t, m, weights = t[rows], response.values[rows], sample.weights[rows]
    if not is_completed(fit, response):
        return _concordance(m, t, weights, weights)
    if not response.is_indicator:  # completed values have the right means, but no order
        return np.nan
    # Each row counts as a case by its completed value, and as a non-case by the rest.
    parts = np.concatenate([weights * (1 - m), weights * m])
    area = _concordance(np.repeat([0, 1], len(m)), np.tile(t, 2), parts, parts)
    return float(np.clip(area, 0, 1))


def _harrell(event: Event, t: Array, weights: Array, rows: Array) -> float:
    """Each event is paired with everyone who was known to be free of it for longer.

    Those with a competing event never have this one (Wolbers and others, 2009).
    """
    rows = rows & ~np.isnan(event.time)
    time, status, weights = event.time[rows], event.status[rows], weights[rows]
    happened = (status == 1) & (time <= event.horizon)
    time = np.where(status == 2, event.horizon, np.minimum(time, event.horizon))
    order = 2 * _ranks(time) + ~happened  # at equal times, the event came first
    longevity = -t[rows] if event.measure == "risk" else t[rows]
    return _concordance(order, longevity, weights * happened, weights)


def _concordance(response: Array, t: Array, as_lower: Array, as_higher: Array) -> float:
    """Of the pairs whose responses differ, the weighted share that ``t`` puts in the same order.

    A pair weighs ``as_lower`` of its one row times ``as_higher`` of the other. It is counted at
    the first binary digit in which the two responses' ranks differ, so no pairs are formed.
    """
    level, place = _ranks(response), _ranks(t)
    places, agreeing, total = len(t), 0.0, 0.0
    for digit in range(int(level.max(initial=0)).bit_length()):
        is_higher, prefix = (level >> digit) & 1, level >> (digit + 1)
        cells, cell = np.unique(prefix * places + place, return_inverse=True)
        lower = np.bincount(cell, as_lower * (1 - is_higher))
        higher = np.bincount(cell, as_higher * is_higher)
        prefixes, before = cells // places, np.cumsum(lower) - lower
        below = before - before[np.searchsorted(prefixes, prefixes)]  # within the cell's prefix
        agreeing += float(higher @ (below + lower / 2))
        total += float(np.bincount(prefixes, lower) @ np.bincount(prefixes, higher))
    return agreeing / total if total > 0 else np.nan


def _ranks(values: Array) -> Array:
    return np.unique(values, return_inverse=True)[1].astype(np.int64)


def _spread(t: Array, weights: Array) -> tuple[float, float]:
    """The two ratios, which need a positive score. A row that straddles a quartile is split."""
    order = np.argsort(t)
    shares = np.append(0, np.cumsum(weights[order])) / weights.sum()
    sums = np.append(0, np.cumsum((weights * t)[order])) / weights.sum()
    bottom, all_but_top, mean = np.interp([0.25, 0.75, 1], shares, sums)
    if bottom <= 0:
        return np.nan, np.nan
    return (mean - all_but_top) / bottom, float(quantiles(t, weights, 0.5)) / mean
