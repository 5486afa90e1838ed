"""How much of an estimate is due to the random splits."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from etereg._typing import Array
from etereg.estimation.moment import mean_equation
from etereg.exceptions import EteError
from etereg.fit.fit import Fit, kept
from etereg.fit.groups import DEFAULT_GROUPS, partition
from etereg.fit.projection import Projection, average_effect
from etereg.fit.trend_test import trend_weights
from etereg.nuisance.predictions import Nuisances
from etereg.thresholds import (
    FIRST_REPEATS,
    HALVINGS,
    MOST_REPEATS,
    REPEATS_GROWTH,
    REPEATS_MARGIN,
    SETTLED_GROUP_ERROR,
    SETTLED_SPLIT_ERROR,
    SPLIT_ROWS,
)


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


@kept("table_share", "The groups' split error")
def table_split_share(fit: Fit) -> float:
    """The same for the ATE, the usual groups, their contrast and the trend; a little too large.

    Other splits move a few people across each cut. That error has no derivative, so two halves of
    the splits are analysed apart. The sandwich of the difference in their influence values counts
    everyone who moved, and is much steadier than the difference of two estimates.
    """
    repeats = fit.crossfit.repeats
    if fit.completed and fit.settings.study is None:  # later splits leave its error as it is
        repeats = repeats[:FIRST_REPEATS]
    rng, design, shares = np.random.default_rng(0), fit.sample.design, []
    for _ in range(np.clip(SPLIT_ROWS // (len(repeats) * fit.sample.nobs), 1, HALVINGS)):
        halves = np.array_split(rng.permutation(len(repeats)), 2)
        first, second = (_influences(fit, [repeats[r] for r in half]) for half in halves)
        moved, total = (design.covariance(v).diagonal() for v in (first - second, first + second))
        shares.append(2 * moved / np.where(total > 0, total, np.inf))
    return float(np.sqrt(np.mean(shares, axis=0).max()))


def _influences(fit: Fit, repeats: Sequence[Nuisances]) -> Array:
    """Of those estimates, from some of the splits. Groups that cannot be formed have none."""
    crossfit = replace(fit.crossfit, repeats=tuple(repeats))
    fit = replace(fit, crossfit=crossfit, held_out=crossfit)
    weights, (control, treated) = fit.sample.weights, fit.estimator.arm_values()

    def of_mean(inside: Array) -> Array:
        mean = np.average(treated - control, weights=weights * inside)
        return inside * (treated - control - mean) / np.average(inside, weights=weights)

    average = of_mean(np.ones(len(weights)))
    groups = np.zeros((len(fit.scores), DEFAULT_GROUPS + 1, len(weights)))
    for own, name in zip(groups, fit.score_names, strict=True):
        with suppress(EteError):
            found = partition(fit.only(name), None, None, DEFAULT_GROUPS)
            own[: found.count] = [of_mean(found.member == k) for k in range(found.count)]
            own[-1] = own[found.count - 1] - own[0]
    return np.vstack([average, *groups, trend_weights(fit.estimator)[1] * average])


def repeats_to_settle(fit: Fit) -> int:
    """For `table_split_share`, which falls with the fourth root of their number."""
    ratio = table_split_share(fit) / SETTLED_GROUP_ERROR
    return 10 * int(np.ceil(fit.crossfit.n_repeats * ratio**4 / 10))


def repeats_needed(done: int, share: float) -> int:
    """How many repeats to have next. The margin makes another round unlikely."""
    if share < SETTLED_SPLIT_ERROR:
        return done
    wanted = int(np.ceil(REPEATS_MARGIN * done * (share / SETTLED_SPLIT_ERROR) ** 2))
    # An estimate from few repeats is rough, so it is not trusted for a long leap.
    return min(wanted, REPEATS_GROWTH * done, MOST_REPEATS)


def _error_of_mean(values: Array) -> Array:
    return values.std(axis=-1, ddof=1) / np.sqrt(values.shape[-1])
