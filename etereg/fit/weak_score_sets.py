"""Confidence sets, a band and a test of a flat curve that hold however weak the score is.

They are about the true score, and always use the bias-corrected equation on held-out nuisances.
A fit that holds its score fixed divides by nothing uncertain, so its Wald results serve.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.estimation.curve_forms import Basis, IndexCurve, Scale, polynomial
from etereg.estimation.estimator import Estimator, Statistic, stack
from etereg.estimation.expansion import Expansion, pool
from etereg.estimation.inference import Estimate, WaldTest, critical_value
from etereg.estimation.moment import moment_rows
from etereg.estimation.ratio_sets import Ratios, pieces, score_test
from etereg.estimation.working_model import NAMED
from etereg.exceptions import EteError
from etereg.fit.bands import band_frame
from etereg.fit.fit import Fit, kept
from etereg.fit.projection import FLAT, SIGNS, Projection

_LINE = polynomial(1, 1)


@dataclass(frozen=True)
class Line:
    """The moments behind each arm's straight line in one standardised score.

    ``moments`` holds, for (control, treated), the mean outcomes and then their covariances with
    the true score; and last that score's mean and variance.
    """

    scale: Scale
    moments: Estimate
    noise: Array  # the covariance of the score's noise with that of (control, treated, itself)

    def slope_limits(self, signs: Sequence[int], alpha: float) -> tuple[float, float]:
        """The set for a combination of the arms' slopes, as in `Ratios.limits`."""
        gradient = np.array([[0, 0, *signs, 0, 0]], dtype=float)
        ratios = self._ratios(gradient @ self.moments.values, gradient)
        lower, upper = ratios.limits(critical_value(alpha, self.moments.df))
        spread = self.scale.spread[0]
        return float(lower[0] / spread), float(upper[0] / spread)

    def curve_limits(
        self, t: Array, signs: Sequence[int], sloped: Sequence[bool], alpha: float
    ) -> tuple[Array, Array]:
        """At each score, the least interval that holds the set for a combination of the arms."""
        means, covariances, (centre, variance) = self.moments.values.reshape(3, 2)
        slope_signs = np.multiply(signs, sloped)
        covariance = slope_signs @ covariances
        distance = self.scale.standardise(t)[0] - centre
        # The curve's rise above the estimated mean, times the score's variance.
        gradient = np.outer(distance, [0, 0, *slope_signs, 0, 0])
        gradient += [*np.multiply(signs, variance), 0, 0, -covariance, 0]
        ratios = self._ratios(distance * covariance, gradient)
        lower, upper = ratios.limits(critical_value(alpha, self.moments.df))
        level, split = np.dot(signs, means), lower > upper
        return np.where(split, -np.inf, level + lower), np.where(split, np.inf, level + upper)

    def _ratios(self, top: Array, gradient: Array) -> Ratios:
        """Numerators, with their gradients in the moments, over the score's variance."""
        cov, (control, treated, own) = self.moments.cov, self.noise
        variance = np.array([0, 0, 0, 0, 0, 1])
        return Ratios(
            top=top,
            bottom=float(variance @ self.moments.values),
            top_variance=np.einsum("mk,mk->m", gradient @ cov, gradient),
            covariance=gradient @ cov @ variance,
            bottom_variance=float(variance @ cov @ variance),
            top_noise=gradient @ [0, 0, control, treated, 0, 0],
            bottom_noise=own,
        )


@kept("line", "A robust set or band")
def line_moments(fit: Fit) -> Line:
    checker = fit.checker

    def statistic(expansion: Expansion) -> tuple[Array, Array]:
        arms = [_arm_rows(expansion, _LINE, arm) for arm in (0, 1)]
        u, square = expansion.apply(lambda u: np.vstack([u, u**2]))
        means = [_mean(expansion, outcome) for outcome, _ in arms]
        covariances = [_covariance(expansion, u[None], *rows) for rows in arms]
        variance = _covariance(expansion, u[None], u, square[None])
        return stack([*means, *covariances, _mean(expansion, u), variance])

    own = checker.score_noise.residual / checker.scale.spread
    noise = _shared_noise(checker, _LINE.basis, np.vstack([checker.residuals(), own]))
    return Line(checker.scale, _estimate(checker, statistic), noise[0])


def slope_sets(projection: Projection, alpha: float) -> pd.DataFrame:
    """One row for each piece of each slope's set."""
    if projection.is_flat:
        raise EteError("A constant model has no slope. Use conf_int(), or refit(model='linear').")
    line = None if projection.fit.holds_score else _line(projection, "sets")
    params, rows = projection.params, []
    critical = critical_value(alpha, params.df)
    for name, value, error in zip(projection.names, params.values, params.std_err, strict=True):
        block, _, term = name.partition(":")
        if term == "Intercept":
            continue
        if line is None or not error:
            limits = (value - critical * error, value + critical * error)
        else:
            limits = line.slope_limits(SIGNS[block], alpha)
        rows += [(name, *piece) for piece in pieces(*limits)]
    return pd.DataFrame(rows, columns=["term", "lower", "upper"])


def robust_band(projection: Projection, t: Array, block: str, alpha: float) -> pd.DataFrame:
    """The frame of the pointwise band at ``t``, with robust limits in place of Wald's."""
    wald = band_frame(projection, t, None, alpha, "pointwise", block)
    sloped = [model.degree != 0 for model in projection.models]
    if not np.multiply(SIGNS[block], sloped).any():
        return wald
    lower, upper = _line(projection, "bands").curve_limits(t, SIGNS[block], sloped, alpha)
    exact = wald["std_err"] == 0
    return wald.assign(
        lower=wald["lower"].where(exact, lower), upper=wald["upper"].where(exact, upper)
    )


def robust_test(projection: Projection) -> WaldTest:
    """Test that the effect is uncorrelated with each of the model's functions of the true score.

    A flat curve implies that under any link, so the test needs no fitted coefficients.
    """
    if projection.fit.holds_score:
        return projection.test_flat()
    projection.check_testable()
    return covariance_test(projection)


@kept("robust_test", "The robust test")
def covariance_test(projection: Projection) -> WaldTest:
    checker, basis = projection.fit.checker, projection.richer.basis
    # The correction takes second differences, which a kink would blow up.
    basis = replace(basis, hinges=tuple((j, at, max(power, 2)) for j, at, power in basis.hinges))
    curve = IndexCurve(basis, len(basis(checker.t[:, :1])))

    def statistic(expansion: Expansion) -> tuple[Array, Array]:
        (control, control_products), (treated, treated_products) = (
            _arm_rows(expansion, curve, arm) for arm in (0, 1)
        )
        shapes = expansion.apply(lambda u: _shapes(basis, u))
        products = treated_products - control_products
        return _covariance(expansion, shapes, treated - control, products)

    noise = _shared_noise(checker, basis, np.diff(checker.residuals(), axis=0))
    bends = bool(basis.hinges or basis.splines) or max(map(sum, basis.powers)) > 2
    moments = _estimate(checker, statistic, bends)
    return score_test(moments, noise.ravel(), FLAT)


def has_line(projection: Projection) -> bool:
    """Whether each arm's model is a straight line, or a constant, in one score."""
    straight = all(model in (NAMED["linear"], NAMED["constant"]) for model in projection.models)
    return straight and len(projection.fit.scores) == 1


def _line(projection: Projection, what: str) -> Line:
    if has_line(projection):
        return line_moments(projection.fit)
    fit, changes = projection.fit, []
    if len(fit.scores) > 1:
        changes.append("score=...")
    if any(model != NAMED["linear"] for model in projection.models):
        changes.append("model='linear'")
    raise EteError(
        f"Robust {what} need a straight line in one score: use refit({', '.join(changes)}). For "
        "this model, test_heterogeneity(method='robust') and groups() hold at any strength."
    )


def _shapes(basis: Basis, u: Array) -> Array:
    """The basis without its constant."""
    return basis(u)[1:]


def _arm_rows(expansion: Expansion, curve: IndexCurve, arm: int) -> tuple[Array, Array]:
    """Each row's estimate of an arm's outcome, and of its products with the curve's shapes."""
    # Taking the arm's level out keeps a large offset in Y away from the differences.
    level = expansion.mean(expansion.plug_in[0].mu[arm])
    rows = moment_rows(expansion, curve, arm, level * np.eye(curve.size)[0])
    shapes = expansion.apply(lambda u: _shapes(curve.basis, u))
    return rows[0] + level, rows[1:] + level * shapes


def _mean(expansion: Expansion, rows: Array) -> tuple[Array, Array]:
    mean = expansion.mean(rows[None])
    return mean, rows - mean[:, None]


def _covariance(
    expansion: Expansion, shapes: Array, outcome: Array, products: Array
) -> tuple[Array, Array]:
    """From each row's estimates of two factors and of their product, with its influence."""
    centre, level = expansion.mean(shapes)[:, None], expansion.mean(outcome)
    return expansion.average(products - level * shapes - centre * (outcome - level))


def _estimate(checker: Estimator, statistic: Statistic, bends: bool = False) -> Estimate:
    """A statistic of the corrected equation, with any bias that may remain counted as error."""
    expansion = checker.expansion
    values, influence = statistic(expansion)
    gaps = []
    if checker.repeats[0].noise is None:
        # Uncorrected, it suits a learner whose error is all bias. If the error is all noise, the
        # mean of it and the plug-in is right.
        gaps.append((statistic(replace(expansion, points=expansion.plug_in))[0] - values) / 2)
    if bends:
        # The expansion is exact for quadratics, and fails for shapes that turn within the reach
        # of the score's noise. The same shapes in the learned score need no expansion.
        gaps.append(statistic(pool(checker.expansions("aipw")))[0] - values)
    estimate = checker.from_influence(values, influence)
    return Estimate(values, estimate.cov + sum(np.outer(gap, gap) for gap in gaps), estimate.df)


def _shared_noise(checker: Estimator, basis: Basis, residuals: Array) -> Array:
    """The ``c`` of `Ratios` for each shape of the basis (rows) and each residual (columns)."""
    noise, weights = checker.score_noise, checker.observed.weights
    lines = noise.linear_in_score(noise.moments(residuals)[1])
    shapes = _shapes(basis, checker.scale.standardise(checker.t))
    return (shapes * weights) @ lines.T / len(weights)
