"""Does a GLM for M miss something that matters to the curve?

A GLM's score is the best that its terms can make, for the people whom it was fitted on. It is
calibrated all the same, so only these checks see that it is not the true score. Both are etereg's
own.
"""

from collections.abc import Iterator

import numpy as np

from etereg._typing import Array
from etereg.estimation.inference import critical_value
from etereg.exceptions import EteWarning, FitWarning, listing
from etereg.fit.fit import Fit
from etereg.thresholds import (
    MISSED_SHARE,
    MISSED_TERM_LEVEL,
    NO_SIGNAL,
    UNBALANCED_BIAS,
    UNBALANCED_ERRORS,
)

_CAP = 3.0  # in SDs, so that a few extreme rows do not decide a product
_SCREEN_ERRORS = 8  # that a term of `MISSED_SHARE` must reach in the rows that are screened
_FEWEST_SCREENED = 2000
_MOST_TERMS = 5


def has_glm_score(fit: Fit) -> bool:
    """Whether the curve is over the true score, and GLMs are trusted to have found that.

    Predictions that the user supplies may be a GLM's too.
    """
    if fit.holds_score:
        return False
    if fit.training is None:
        return True
    regressions = fit.training.regressions.values()
    return all(own.learner.parametric for own in regressions if own.arm is not None)


def can_be_balanced(fit: Fit) -> bool:
    """Whether there are such GLMs, and a fitted propensity to weight them by."""
    return has_glm_score(fit) and fit.sample.design.propensity is None and not fit.bootstrap


def needs_balancing(fit: Fit) -> bool:
    """Whether the arms' GLMs are wrong in a way that confounding turns into a false slope.

    Each arm's wrong GLM suits its own people. So ``tau = mu_1 - mu_0`` varies even if treatment
    does nothing, and ``mean(tau R)`` biases the slope, for the score's residual ``R``. Weighting
    each arm's regressions by ``1 / pi`` removes that. The part of ``R`` that such weights would add
    measures it with little noise. Neither the score nor later repeats take part in the decision.
    """
    if not can_be_balanced(fit):
        return False
    observed, nuisances = fit.observed, fit.crossfit.repeats[0]
    mass, tau = observed.weights / len(observed.y), nuisances.mu[1] - nuisances.mu[0]
    tau -= tau @ mass
    in_arms = np.array([observed.z == 0, observed.z == 1])
    inverse = in_arms * mass / nuisances.propensities
    noise = np.einsum("zn,zn->n", inverse, observed.y - nuisances.mu) ** 2
    for z in (0, 1):
        fitted_with = observed.design.weights * in_arms[z]
        added = inverse[z] - fitted_with * (inverse[z].sum() / fitted_with.sum())
        for j, (m, h) in enumerate(zip(observed.m, nuisances.h[z], strict=True)):
            if not np.ptp(h):
                continue
            centred, residual = h - h @ mass, added * (m - h)
            squares = centred * centred
            material = UNBALANCED_BIAS * np.sqrt(squares @ noise)
            # Under a constant ratio, what counts is the part of tau that the score leaves.
            for slope in (0.0, (centred * tau) @ mass / (squares @ mass)):
                signed = tau @ residual - slope * (centred @ residual)
                bias = abs(signed)
                if nuisances.noise is not None:
                    # Right models with many coefficients have this much, which is corrected for.
                    own, shared = nuisances.noise[z, j, j], nuisances.noise[z, j, -1]
                    expected = slope * (added @ own) - (2 * z - 1) * (added @ shared)
                    bias = min(bias, abs(signed - expected))
                if fit.training is None:  # they may be balanced already, and then have none
                    bias = min(bias, abs((tau - slope * centred) @ (inverse[z] * (m - h))))
                if bias > material:
                    error = _error(fit, (tau - slope * centred) * residual)
                    if bias > UNBALANCED_ERRORS * error:
                        return _is_confounded(fit, nuisances.propensities)
    return False


def _is_confounded(fit: Fit, chances: Array) -> bool:
    """Whether the propensity predicts the arms. In a trial, its weights would only add noise."""
    weights, z = fit.sample.design.weights, fit.observed.z
    chance, arm = (
        values - np.average(values, weights=weights)
        for values in (chances[1] - chances[0], 1.0 * (z == 1) - (z == 0))
    )
    parts = chance * arm * weights
    return bool(parts.sum() > NO_SIGNAL * _error(fit, parts))


def _error(fit: Fit, parts: Array) -> float:
    """The standard error of the sum of ``parts``."""
    influence = parts * len(parts) / fit.sample.weights - parts.sum()
    return float(np.sqrt(fit.sample.design.covariance(influence[None])[0, 0]))


def balancing_warnings(fit: Fit) -> list[EteWarning]:
    """For supplied predictions, which cannot be fitted again."""
    if fit.training is not None or not needs_balancing(fit):
        return []
    return [
        FitWarning(
            "Each arm's predictions in nuisances= suit its own people better than everyone, which "
            "confounding turns into a false slope. Leave out nuisances=, or fit each arm's "
            "regressions with the inverse of its propensity as weights.",
            code="unbalanced-nuisances",
        )
    ]


def missed_term_warnings(fit: Fit) -> list[EteWarning]:
    """Where the score's residual follows a covariate's square, or the product of two."""
    if not has_glm_score(fit):
        return []
    others = "The average effect and groups() still hold."
    if fit.sample.design.propensity is None:
        others = "If such terms also predict the treatment, every effect here is confounded."
    notes: list[EteWarning] = []
    for j, score in enumerate(fit.scores):
        terms, share = _missed_terms(fit, j)
        if share > MISSED_SHARE:
            gain = f"add {share:.0%} to" if share <= 1 else "more than double"
            notes.append(
                FitWarning(
                    f"The model for {fit.sample.pvs[score.pv].name!r} leaves out <terms>, which "
                    f"would {gain} the score's variance. So this curve is over the best score that "
                    "the formula's terms can make, and the true score's can differ, even in sign. "
                    f"{others} Add the terms, transform the covariates, or use learner='xgboost'.",
                    code="missed-term",
                    about=score.name,
                    terms=listing(terms),
                )
            )
    return notes


def _missed_terms(fit: Fit, j: int) -> tuple[list[str], float]:
    """Their names, and the variance that they would add, as a share of the score's."""
    noise, covariates = fit.checker.score_noise, fit.sample.covariates
    residual, variance, weights = noise.residual[j], noise.variance[j], fit.sample.weights
    x = covariates.regressors
    if not (variance > 0 and residual.any() and x.size):
        return [], 0.0
    tests = x.shape[1] * (x.shape[1] + 1) // 2
    critical = critical_value(MISSED_TERM_LEVEL / tests, fit.df)
    names, mass = [], weights / len(weights)
    terms: list[Array] = []
    for a, b in _screen(x, residual * weights, variance, critical):
        first, second = _capped(x[:, [a, b]]).T
        term = _unexplained(first * second, [x[:, a], x[:, b], *terms], mass)
        gain = (term * residual) @ mass
        # A rare cell without events has equal residuals, and so too small a sandwich.
        even = np.sqrt(term**2 @ mass * (residual**2 @ mass**2))
        if term.any() and abs(gain) > critical * max(_error(fit, term * residual * mass), even):
            pair = covariates.names[a], covariates.names[b]
            names.append(f"I({pair[0]} ** 2)" if a == b else ":".join(pair))
            terms.append(term)
    added = sum(((term * residual) @ mass) ** 2 / (term**2 @ mass) for term in terms)
    return names, float(added / variance)


def _screen(x: Array, residual: Array, variance: float, critical: float) -> Iterator[list[int]]:
    """The likeliest pairs of columns, from as few rows as show a term that matters."""
    needed = _SCREEN_ERRORS**2 * residual.var() / (MISSED_SHARE * variance)
    rows = int(min(max(needed, _FEWEST_SCREENED), len(x)))
    some = (
        np.random.default_rng(0).integers(len(x), size=rows) if len(x) > 2 * rows else slice(None)
    )
    ratios, screened = _ratios(x[some], residual[some]), residual[some]
    # Both are below what a warning takes, since a few rows and plain products measure them roughly.
    material = np.sqrt(MISSED_SHARE * variance * len(screened)) / (screened.std() or 1.0)
    least = max(critical * 2 / 3, material / 3)
    for place in np.argsort(-ratios, axis=None)[:_MOST_TERMS]:
        if not ratios.flat[place] > least:
            return
        pair = list(divmod(int(place), len(ratios)))
        if len(x) > 8 * rows:  # most pairs pass by chance, and more rows soon show that
            more = np.random.default_rng(1).integers(len(x), size=4 * rows)
            if _ratios(x[more[:, None], pair], residual[more])[0, 1] < least:
                continue
        yield pair


def _ratios(x: Array, residual: Array) -> Array:
    """For each pair of columns, the size of their product's t statistic against the residual."""
    u, residual = _capped(x).astype(np.float32), residual - residual.mean()
    spread, squares = residual.std() or 1.0, u * u
    sums = (u.T * (residual / spread).astype(np.float32)) @ u
    return np.triu(np.abs(sums)) / np.sqrt(squares.T @ squares + 1e-30)


def _capped(x: Array) -> Array:
    u = x - x.mean(axis=0)
    spread = np.sqrt(np.einsum("nk,nk->k", u, u) / len(u))
    u *= 1 / np.where(spread > 0, spread, 1.0)
    return u.clip(-_CAP, _CAP, out=u)


def _unexplained(values: Array, others: list[Array], mass: Array) -> Array:
    """What a weighted regression on the others leaves; zeros if that is only rounding."""
    basis = np.array([np.ones(len(values)), *((v - v.mean()) / (v.std() or 1.0) for v in others)])
    weighted = basis * mass
    left = values - np.linalg.lstsq(weighted @ basis.T, weighted @ values, rcond=1e-10)[0] @ basis
    return left * (left.std() > 1e-6)
