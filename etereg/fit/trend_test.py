"""The trend test: does the effect rise or fall along the learned score?

With ``Gamma`` the AIPW contrast, the statistic is a weighted least-squares slope over its error:

    x = the standardised score, winsorised at -1 and 1
    w = 1 / (v(x) + 1/4),    v(x) a quadratic fit to the outcome's squared residuals, with mean 1
    S = mean(w (x - xbar) Gamma),    xbar = mean(w x) / mean(w)

Any function of the score is uncorrelated with an effect that does not vary with it. So ``x`` and
``w`` decide only the power, and the test holds at any strength. Extreme scores are the noisiest,
hence ``x``; and a risk near zero has the least variance, hence ``w``. It is the best linear
predictor test of Chernozhukov, Demirer, Duflo and Fernández-Val, with these two choices.

The learned score also has a little of every covariate, so an effect that varies with something else
has a trend in it. ``S`` is the product of two learned things, the effect's pattern and the score,
and its variance allows for the error of both. That part is etereg's own.
"""

from dataclasses import asdict, dataclass, replace

import numpy as np

from etereg._typing import Array
from etereg.estimation.estimator import Estimator
from etereg.estimation.inference import Estimate, WaldTest, wald_test
from etereg.estimation.leverage import effective_df
from etereg.exceptions import EteError
from etereg.fit.fit import Fit, kept
from etereg.fit.projection import average_effect
from etereg.nuisance.predictions import check_cross_fitted
from etereg.thresholds import (
    EXACT_ERROR,
    TREND_DOUBT,
    TREND_RIDGE,
    TREND_VARIANCE_FLOOR,
    TREND_WINSORISED_AT,
)

_BEND_ROWS = 10_000  # enough for two coefficients
_BEND_RIDGE = 1e-4  # so that a bend which the covariates all but span is left to them


@dataclass(frozen=True, repr=False)
class TrendTest(WaldTest):
    """A Wald test, with the sign of each estimated trend in words."""

    direction: str

    def __repr__(self) -> str:
        return f"{super().__repr__()}. In this sample, {self.direction}."


def trend_test(fit: Fit) -> TrendTest:
    """Test that the effect has no trend in any of the fit's scores."""
    slopes, scores = trend_slopes(fit), "the score" if len(fit.scores) == 1 else "any score"
    test = wald_test(slopes, f"the effect has no trend in {scores}")
    return TrendTest(**asdict(test), direction=f"the effect is {direction(fit, slopes)}")


@kept("trend", "The trend test")
def trend_slopes(fit: Fit) -> Estimate:
    """``S`` for each score on its own, with its influence values and its dependence term.

    So `join` can put it together with the trends of other arms or outcomes on the same rows.
    """
    estimator = fit.checker  # out of fold, also where the fit itself is not
    estimator.check_varies()
    if not estimator.is_given:
        check_cross_fitted(estimator.repeats, "score")
    observed = estimator.observed
    mass = observed.weights / len(observed.weights)
    control, treated = estimator.arm_values()
    contrast = treated - control
    if contrast.std() <= EXACT_ERROR * observed.y.std():
        raise EteError("The effect is exactly the same for everyone, so there is nothing to test.")

    w, multipliers = trend_weights(estimator)
    mean_effect = (w * contrast) @ mass / (w @ mass)
    terms = multipliers * (contrast - mean_effect[:, None])
    values = terms @ mass
    influence = terms - values[:, None]
    dependence = _dependence(estimator, w, multipliers)
    if not estimator.is_given:
        influence, dependence = _with_score_error(fit, w, values, influence, dependence)
    slopes = estimator.from_influence(values, influence, dependence)

    # The few events of a small arm can decide the variance, and the t distribution allows for it.
    df = effective_df(influence, observed)
    return replace(slopes, df=min(df, slopes.df or df))


def trend_weights(estimator: Estimator) -> tuple[Array, Array]:
    """``w``, and the multipliers ``w (x - xbar)``. Each has a row for each score."""
    x = np.clip(estimator.scale.standardise(estimator.t), -TREND_WINSORISED_AT, TREND_WINSORISED_AT)
    w, weights = precisions(x, *_squared_residuals(estimator)), estimator.observed.weights
    return w, w * (x - ((w * x) @ weights / (w @ weights))[:, None])


def _with_score_error(
    fit: Fit, w: Array, values: Array, influence: Array, dependence: Array
) -> tuple[Array, Array]:
    """The influence values and the dependence term, once the score's own error counts too.

    A row's residual ``R`` moves the score toward its own covariates, and so moves ``S`` by ``R``
    times the effect there. The effect's trend along the score is kept apart, since under the null
    it is only there if the score is noise. It gives a variance ``P``. With ``V0`` the plain
    variance and ``V`` that with the rest of the effect, the likelihood ratio test of a zero product
    divides by the larger root of ``x^2 - (V + P) x + P V0``. For one covariate that asks both the
    trend and the score to be significant; for a strong score it is ``V``.
    """
    estimator = fit.checker
    design, u = estimator.observed.design, estimator.scale.standardise(estimator.t)
    residual = estimator.score_noise.residual / estimator.scale.spread[:, None]
    other = np.array([_other_effect(fit, *pair) for pair in zip(u, w, strict=True)])
    parts = np.array([w * (np.abs(u) <= TREND_WINSORISED_AT) * other, u]) * residual
    moved, along = parts - (parts @ design.target_weights / u.shape[1])[..., None]
    total = influence + moved
    plain, variance, noise = (design.covariance(v).diagonal() for v in (influence, total, along))
    plain, variance, trend = plain + dependence**2, variance + dependence**2, values**2 * noise
    middle = (variance + trend) / 2
    root = middle + np.sqrt((middle**2 - trend * np.minimum(plain, variance)).clip(0))
    stretch = np.sqrt(root / np.maximum(variance, 1e-300))
    return total * stretch[:, None], dependence * stretch


def _other_effect(fit: Fit, u: Array, w: Array) -> Array:
    """The fitted effect apart from its curve in the score, shrunk to the variance that is real.

    That is the fitted effect's covariance with the AIPW contrast, in which its noise cancels.
    """
    estimator = fit.checker
    mass = w * estimator.observed.weights
    mass /= mass.sum()
    control, treated = estimator.mu
    effect, centred = treated - control, u - u @ mass
    other, bend = (
        values - values @ mass - centred * ((centred * values) @ mass / (centred**2 @ mass))
        for values in (effect, _bend(effect, u, fit.sample.covariates.regressors, mass))
    )
    other -= bend * np.clip((other * bend) @ mass / (bend**2 @ mass or 1.0), 0, 1)
    fitted, parts = other**2 @ mass, other * np.diff(estimator.residuals(), axis=0)[0] * mass
    real = fitted + parts.sum() - TREND_DOUBT * np.sqrt(parts @ parts)
    return other * np.sqrt(np.clip(real / (fitted or 1.0), 0, 1))


def _bend(effect: Array, u: Array, covariates: Array, mass: Array) -> Array:
    """The effect's bend in the score, as under a constant odds ratio.

    It is fitted beside the covariates. With a few binary ones, a bend alone would pass for them.
    """
    x = u.clip(-TREND_WINSORISED_AT, TREND_WINSORISED_AT)
    shapes, rows = np.array([x - u, x * x]), slice(None, None, 1 + len(u) // _BEND_ROWS)
    share = mass[rows] / (mass[rows].sum() or 1.0)
    columns = np.column_stack([shapes.T[rows], effect[rows], covariates[rows]])
    columns -= share @ columns
    columns *= np.sqrt(share)[:, None]
    cov = columns.T @ columns
    scale = np.sqrt(cov.diagonal()[3:]).clip(1e-150)
    among, between = cov[3:, 3:] / np.outer(scale, scale), cov[3:, :3] / scale[:, None]
    left = cov[:3, :3] - between.T @ np.linalg.solve(among + 1e-9 * np.eye(len(among)), between)
    return np.linalg.solve(left[:2, :2] + _BEND_RIDGE * np.eye(2), left[:2, 2]) @ shapes


def _dependence(estimator: Estimator, w: Array, multipliers: Array) -> Array:
    """The dependence term: the multipliers' slope in the score, times the residuals' size there.

    A few outlying scores flatten the least-squares slope, so the mean derivative takes its place
    where that is larger. `Estimator.dependence` measures the residuals mostly at extreme scores,
    where the multipliers are flat. For a rare event, that would overstate it several times.
    """
    u, weights = estimator.scale.standardise(estimator.t), estimator.observed.weights
    derivative = w * (np.abs(u) <= TREND_WINSORISED_AT)
    tangents = (derivative @ weights / len(weights))[:, None] * u
    fitted, local = np.split(estimator.dependence(np.vstack([multipliers, tangents])), 2)
    squares, mass = _squared_residuals(estimator)
    inner, outer = (where * squares @ mass / (where @ mass) for where in (derivative, u**2))
    return (
        np.where(np.abs(local) > np.abs(fitted), local, fitted) * inner / np.maximum(outer, 1e-300)
    )


def _squared_residuals(estimator: Estimator) -> tuple[Array, Array]:
    """The outcome's, and each row's share of the two arms that are compared.

    They are not weighted by the inverse propensity. If they were, a small arm's own errors would
    choose its weights, and the test would reject too often.
    """
    observed, mu = estimator.observed, estimator.mu
    mass = observed.weights * (observed.z <= 1)
    return (observed.y - np.where(observed.z == 1, mu[1], mu[0])) ** 2, mass / mass.sum()


def precisions(x: Array, squares: Array, mass: Array) -> Array:
    """``w``, for each row of ``x``, from the outcome's squared residuals and their shares."""
    excess = squares / (squares @ mass or 1.0) - 1
    variances = []
    for row in x:
        basis = np.array([np.ones(len(row)), row, row * row])
        weighted = basis * mass
        gram = weighted @ basis.T + np.diag([0, TREND_RIDGE, TREND_RIDGE])
        variances.append(1 + np.linalg.solve(gram, weighted @ excess) @ basis)
    return 1 / (np.maximum(variances, 0) + TREND_VARIANCE_FLOOR)


def direction(fit: Fit, slopes: Estimate) -> str:
    """It is of treated minus control, so a benefit that grows with a risk is a lower effect."""
    names = ["scores"] if len(fit.scores) == 1 else fit.score_names
    return ", and ".join(
        f"{side} at higher {name}" for name, side in zip(names, sides(fit, slopes), strict=True)
    )


def sides(fit: Fit, slopes: Estimate) -> list[str]:
    """Of a negative effect, "lower" alone could be read as nearer to zero."""
    up, down = "higher", "lower"
    if average_effect(fit).values[0] < 0:
        up, down = "higher (less negative)", "lower (more negative)"
    return [up if value > 0 else down for value in slopes.values]
