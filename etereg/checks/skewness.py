"""Is an arm too small for an outcome with so long a tail?

Between equal arms the skewness cancels. A small arm often holds none of the largest values, and
then shows no sign of trouble: its mean and its standard error are both too low. So the skewness is
measured on both arms together. Residuals of skewness ``k`` give a difference of means the skewness
``k (1/n_1 - 1/n_0) / sqrt(1/n_1 + 1/n_0)``.

A confounded study can have equal arms, and still a small one at an end of the score, where the long
tail often lies. So a slope gets the same check, with each unit's own chance ``pi``: parts ``a``
give it the third cumulant ``sum a^3 (1/pi^2 - 1/(1 - pi)^2)``. The checks are etereg's own.
"""

import numpy as np

from etereg._typing import Array
from etereg.checks.overlap_balance import ARMS, propensities
from etereg.exceptions import DataWarning, EteWarning
from etereg.fit.fit import Fit
from etereg.thresholds import LONG_TAIL, MOST_SKEWNESS, MOST_SLOPE_SKEWNESS


def skewness_warnings(fit: Fit) -> list[EteWarning]:
    observed, mu = fit.observed, fit.held_out.repeats[0].mu
    rows = np.flatnonzero(observed.z <= 1) if len(fit.sample.arms) > 2 else slice(None)
    arm = observed.z[rows].astype(np.intp)
    errors = ((observed.y - np.where(observed.z == 1, mu[1], mu[0])) * observed.weights)[rows]
    u, chances = fit.scale.standardise(fit.estimator.t)[:, rows], propensities(fit)[:, rows]
    parts = u * errors
    if observed.design.clusters is not None:  # a cluster's rows in one arm count as one unit
        cells, codes = np.unique(2 * observed.design.clusters[rows] + arm, return_inverse=True)
        arm, errors = cells % 2, np.bincount(codes, errors)
        parts = np.array([np.bincount(codes, row) for row in parts])
        chances = np.array([np.bincount(codes, row) for row in chances]) / np.bincount(codes)
    errors -= errors.mean()
    squares = errors * errors
    if not squares.any():
        return []
    skewness = squares @ errors / len(errors) / squares.mean() ** 1.5
    sizes = np.bincount(arm, minlength=2)
    control, treated = 1 / sizes
    if abs(skewness * (treated - control)) > MOST_SKEWNESS * np.sqrt(treated + control):
        return [_warning(fit, skewness, sizes)]
    if abs(skewness) < LONG_TAIL:  # a thin arm alone is a matter of overlap
        return []
    control, treated = chances.sum(axis=0) / chances
    squares = parts * parts
    third, second = (squares * parts) @ (treated**2 - control**2), squares @ (treated + control)
    if (np.abs(third) <= MOST_SLOPE_SKEWNESS * second**1.5).all():
        return []
    return [
        DataWarning(
            f"The most extreme values of {fit.sample.outcome.name!r} lie at an end of the score "
            "where one arm is thin, and may by chance lack them. The slope, the outer groups and "
            "targeting can then show a change that is not there. The trend test is affected least. "
            "See whether the result survives transforming or capping the outcome.",
            code="skewed-end",
        )
    ]


def _warning(fit: Fit, skewness: float, sizes: Array) -> EteWarning:
    outcome, unit = fit.sample.outcome, "rows" if fit.sample.design.clusters is None else "clusters"
    smaller = f"the {sizes.min():,} {ARMS[sizes.argmin()]} {unit}"
    if outcome.is_indicator:
        return DataWarning(
            f"One value of {outcome.name!r} is too rare for {smaller}, which may by chance hardly "
            "hold it. The intervals may then be too narrow.",
            code="rare-outcome",
        )
    return DataWarning(
        f"{outcome.name!r} is too skewed (skewness {skewness:.1f}) for {smaller}, which may by "
        "chance lack its extreme values. The intervals may then be too narrow. See whether the "
        "result survives transforming or capping the outcome.",
        code="skewed-outcome",
    )
