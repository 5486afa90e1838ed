"""Fit one GLM for each row of a weight matrix."""

import numpy as np

from etereg._typing import Array
from etereg.nuisance.glm.whitening import Matrix, expit_inplace, gram, pieces, solve
from etereg.thresholds import SEPARATION_RIDGE, SEPARATION_STEPS

_TOLERANCE = 2e-5  # on the last step; the error that remains is about its square
_LONG = 0.2  # a step in a whitened coefficient that may overshoot
_ROUGH = 0.6
_QUICK_STEPS = 4
_SATURATED = 10  # an index beyond it leaves too little curvature to show separation


def fit_weighted(
    x: Matrix, y: Array, weights: Array, logistic: bool, start: Array | None = None
) -> Array:
    """Coefficients, one row per row of ``weights``, for a whitened ``x``."""
    if not logistic:
        centre = y.mean()
        coefs = solve(grams(x, weights), (weights * (y - centre)) @ x)
        coefs[:, 0] += centre
        return coefs
    if leaves_unit_interval(y):
        return newton(x, y, weights, start, SEPARATION_RIDGE)[0]
    coefs, regular = newton(x, y, weights, start)
    if start is not None and not regular.all():  # the start may have been to blame
        coefs[~regular], regular[~regular] = newton(x, y, weights[~regular])
    if not regular.all():
        coefs[~regular] = newton(x, y, weights[~regular], None, SEPARATION_RIDGE)[0]
    return coefs


def leaves_unit_interval(y: Array) -> bool:
    """As a completed 0/1 variable may. That rewards extreme logits, so it always gets the prior."""
    return bool(y.min() < 0 or y.max() > 1)


def newton(
    x: Matrix,
    y: Array,
    weights: Array,
    start: Array | None = None,
    ridge: float = 0.0,
    rough: bool = False,
) -> tuple[Array, Array]:
    """Logistic fits by Newton's method with step halving, and whether each converged.

    A ``rough`` fit stops once no row's index moves by much, which never happens under separation.
    """
    count, width = len(weights), x.shape[1]
    coefs = np.zeros((count, width))
    with np.errstate(divide="ignore"):
        # A completed target can leave [0, 1], and in a small sample so can its mean.
        events, others = np.maximum(weights @ y, 0), np.maximum(weights @ (1 - y), 0)
        coefs[:, 0] = np.log(events) - np.log(others)
    converged = ~np.isfinite(coefs[:, 0])  # a constant target: exactly 0 or 1 is the answer
    active = np.flatnonzero(~converged)
    if start is not None:
        coefs[active] = np.broadcast_to(start, coefs.shape)[active]
    penalty = np.append(0.0, np.full(width - 1, ridge))
    first, best, steps = coefs.copy(), np.full(count, np.inf), np.zeros_like(coefs)
    for done_steps in range(100 if ridge else SEPARATION_STEPS):
        if len(active) == 0:
            break
        current = coefs[active]
        used = weights if len(active) == count else weights[active]
        # Only a long step can overshoot, so the loss is skipped near the maximum.
        watch = (start is None and done_steps == 0) or np.abs(steps[active]).max() > _LONG
        loss, gradient, hessian = _derivatives(x, y, used, current, watch)
        loss += 0.5 * current**2 @ penalty
        hessian += np.diag(penalty)
        step = solve(hessian, gradient - penalty * current)
        worse = watch & ~(loss <= best[active] + 1e-9 * np.abs(best[active]))
        step[worse] = -0.5 * steps[active[worse]]
        coefs[active] += step
        steps[active] = np.where(worse[:, None], -step, step)
        if watch:
            best[active[~worse]] = loss[~worse]
        elif np.isinf(best[active]).any() and np.abs(step).max() > _LONG:
            # The next loss needs one to be compared with.
            best[active] = _loss(x, y, used, first[active]) + 0.5 * first[active] ** 2 @ penalty
        moves, limit = (step @ x.T, _ROUGH) if rough else (step, _TOLERANCE)
        done = ~worse & (moves.max(axis=1) < limit) & (moves.min(axis=1) > -limit)
        converged[active[done]] = True
        active = active[~done]
    return coefs, converged


def quick_rough_fit(x: Matrix, y: Array, weights: Array) -> Array | None:
    """As a ``rough`` `newton` fit, in half the steps. None unless the data are plainly regular.

    It starts from the linear discriminant, which for whitened rows needs no inverse.
    """
    shares = weights / weights.sum()
    mean = shares @ y
    variance = mean * (1 - mean)
    centre, covariances = np.array([shares, shares * (y - mean)]) @ x
    unexplained = variance - covariances @ covariances
    if unexplained <= 0:
        return None
    coefs = covariances / unexplained
    midpoint = centre + covariances * (0.5 - mean) / variance  # between the two classes
    coefs[0] = np.log(mean / (1 - mean)) - coefs @ midpoint
    index = coefs @ x.T
    for _ in range(_QUICK_STEPS):
        if not np.abs(index).max() < _SATURATED:
            break
        fitted = expit_inplace(index.copy())
        hessian = grams(x, (weights * fitted * (1 - fitted))[None])
        step = solve(hessian, (weights * (y - fitted))[None] @ x)[0]
        coefs += step
        moves = step @ x.T
        if np.abs(moves).max() < _ROUGH:
            return coefs
        index += moves
    return None


def grams(x: Matrix, weights: Array) -> Array:
    """``x' W x`` for each row of ``weights``."""
    count, width = len(weights), x.shape[1]
    out = np.zeros((count, width, width))
    if count < 2 * width or not isinstance(x, np.ndarray):
        for part in pieces(x):
            for k in range(count):
                out[k] += gram(x[part], weights[k, part])
        return out
    # With many draws, one product against the pairs of columns beats a loop.
    first, second = np.triu_indices(width)
    pairs = sum(weights[:, p] @ (x[p][:, first] * x[p][:, second]) for p in pieces(x))
    out[:, first, second] = out[:, second, first] = pairs
    return out


def _derivatives(
    x: Matrix, y: Array, weights: Array, coefs: Array, with_loss: bool
) -> tuple[Array, Array, Array]:
    count, width = coefs.shape
    loss, gradient = np.zeros(count), np.zeros((count, width))
    hessian = np.zeros((count, width, width))
    for part in pieces(x):
        index, used = coefs @ x[part].T, weights[:, part]
        if with_loss:
            loss += np.einsum("kn,kn->k", used, _deviance(index, y[part]))
        fitted = expit_inplace(index)
        residual = y[part] - fitted
        residual *= used
        gradient += residual @ x[part]
        fitted *= 1 - fitted
        fitted *= used
        hessian += grams(x[part], fitted)
    return loss, gradient, hessian


def _loss(x: Matrix, y: Array, weights: Array, coefs: Array) -> Array:
    loss = np.zeros(len(coefs))
    for part in pieces(x):
        loss += np.einsum("kn,kn->k", weights[:, part], _deviance(coefs @ x[part].T, y[part]))
    return loss


def _deviance(index: Array, y: Array) -> Array:
    """Minus the log likelihood, for any real ``y``. numpy's logaddexp is several times slower."""
    return np.log(1 + np.exp(-np.abs(index))) + np.maximum(index, 0) - y * index
