"""How much of an estimate is due to the random splits."""

import numpy as np
from scipy.linalg import block_diag

from etereg._typing import Array
from etereg.estimation.moment import mean_equation
from etereg.fit.fit import kept
from etereg.fit.projection import Projection, average_effect
from etereg.thresholds import MOST_REPEATS, REPEATS_GROWTH, REPEATS_MARGIN, SETTLED_SPLIT_ERROR


@kept("split_error", "The split error")
def split_error(projection: Projection) -> Array | None:
    """The standard error of ``params`` over fresh sets of splits; None without repeats.

    It is etereg's own: ``SD(inv(J) m_r) / sqrt(R)`` over the ``R`` repeats, where ``m_r`` is a
    repeat's equation at the pooled root and ``J`` the mean Jacobian. Solving each alone would
    overstate the error, because with a weak score a single split's root has heavy tails.
    """
    estimator = projection.fit.estimator
    if len(estimator.repeats) < 2:
        return None
    curves, means, jacobians = projection.curves, [], []
    roots = [projection.estimate.values[projection.span(arm)] for arm in (0, 1)]
    for expansion in estimator.expansions("aipw" if projection.is_flat else estimator.method):
        arms = [mean_equation(expansion, curves[arm], arm, roots[arm]) for arm in (1, 0)]
        means.append(np.concatenate([mean for mean, _ in arms]))
        jacobians.append(block_diag(*(jacobian for _, jacobian in arms)))
    steps = np.linalg.solve(np.mean(jacobians, axis=0), np.transpose(means))
    errors = _error_of_mean(projection.to_params @ steps)
    return np.where(projection.params.std_err > 0, errors, 0.0)


@kept("split_share", "The split error's share")
def largest_split_share(projection: Projection) -> float:
    """The largest split error of a coefficient or of the ATE, as a share of its standard error."""
    fit, observed = projection.fit, projection.fit.observed
    errors = split_error(projection)
    assert errors is not None
    effects = []
    for nuisances in fit.crossfit.repeats:
        residuals = observed.inverse_weights(nuisances.propensities) * (observed.y - nuisances.mu)
        control, treated = np.average(nuisances.mu + residuals, axis=1, weights=observed.weights)
        effects.append(treated - control)
    errors = np.append(errors, _error_of_mean(np.array(effects)))
    std_errs = np.append(projection.params.std_err, average_effect(fit).std_err[0])
    return float(np.max(errors / np.where(std_errs > 0, std_errs, np.inf)))


def repeats_needed(done: int, share: float) -> int:
    """How many repeats to have next. The margin makes another round unlikely."""
    if share < SETTLED_SPLIT_ERROR:
        return done
    wanted = int(np.ceil(REPEATS_MARGIN * done * (share / SETTLED_SPLIT_ERROR) ** 2))
    # An estimate from few repeats is rough, so it is not trusted for a long leap.
    return min(wanted, REPEATS_GROWTH * done, MOST_REPEATS)


def _error_of_mean(values: Array) -> Array:
    return values.std(axis=-1, ddof=1) / np.sqrt(values.shape[-1])
