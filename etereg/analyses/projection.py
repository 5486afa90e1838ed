"""The projected ETE curve: a working model for each arm, and their difference."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from etereg._typing import Array
from etereg.analyses.fit import Fit
from etereg.analyses.partition import grouping_fit
from etereg.estimation.curves import CONSTANT, Curve, IndexCurve, UserCurve
from etereg.estimation.estimator import both_arms, stack
from etereg.estimation.expansion import Expansion
from etereg.estimation.inference import Estimate, WaldTest, wald_test
from etereg.estimation.leverage import effective_df, is_failing, without_own_unit
from etereg.estimation.models import WorkingModel, bind
from etereg.estimation.moment import Root, solve
from etereg.exceptions import EteError, EteWarning, FitWarning

SIGNS = {"effect": (-1, 1), "treated": (0, 1), "control": (1, 0)}  # on (control, treated)
EFFECT_AND_ARMS = np.array([[1.0, -1.0], [1.0, 0.0], [0.0, 1.0]])  # from (treated, control)
FLAT = "the effect curve is flat"

_EXACT = 1e-7  # a standard error below this share of the outcome's spread is rounding error


@dataclass(frozen=True)
class Projection:
    """``estimate`` holds the treated and then the control coefficients, on the solver's scale."""

    fit: Fit
    models: tuple[WorkingModel, WorkingModel]  # (control, treated)
    curves: tuple[Curve, Curve]
    estimate: Estimate
    is_strained: bool = False  # a few rows or clusters decide a nonlinear curve

    @property
    def df(self) -> int | None:
        return self.estimate.df

    @property
    def is_shared(self) -> bool:
        return self.models[0] == self.models[1]

    @property
    def is_flat(self) -> bool:
        return all(model.degree == 0 for model in self.models)

    def span(self, arm: int) -> slice:
        return _span(self.curves, arm)

    @cached_property
    def names(self) -> list[str]:
        blocks = [("effect", 1)] * self.is_shared + [("treated", 1), ("control", 0)]
        return [
            f"{block}:{name}"
            for block, arm in blocks
            for name in self.models[arm].names or self.curves[arm].basis.names(self.fit.score_names)
        ]

    @cached_property
    def to_params(self) -> Array:
        """The matrix from ``estimate`` to the reported blocks, on the user's scale."""
        treated, control = (
            curve.basis.to_user_scale(self.fit.estimator.scale)
            if isinstance(curve, IndexCurve)
            else np.eye(curve.size)
            for curve in self.curves[::-1]
        )
        arms = np.zeros((len(treated) + len(control),) * 2)
        arms[self.span(1), self.span(1)], arms[self.span(0), self.span(0)] = treated, control
        return np.vstack([np.hstack([treated, -control]), arms]) if self.is_shared else arms

    @cached_property
    def params(self) -> Estimate:
        params = self.estimate.linear(self.to_params)
        error = np.abs(self.to_params) @ _rounding_error(self.fit, self.curves, self.estimate)
        # Treated minus control can be exact although neither arm is.
        exact = params.std_err < error
        # An exact coefficient such as 0 or 1 should print as such, not as 3e-13.
        whole = np.round(params.values) + 0.0
        values = np.where(exact & (np.abs(params.values - whole) < error), whole, params.values)
        return replace(params.exact_where(exact), values=values)

    @property
    def is_tautology(self) -> bool:
        """Whether the effect curve follows from the score's definition, as with M = Y and s1-s0."""
        return self.is_shared and not self.params.std_err[: self.curves[1].size].any()

    def gradient(self, t: Array, block: str = "effect") -> tuple[Array, Array]:
        """A curve's values at the scores ``t``, and their gradients, one row per score."""
        u = self.fit.estimator.scale.standardise(t)
        values, gradient = np.zeros(u.shape[1]), np.zeros((u.shape[1], len(self.estimate.values)))
        for arm, sign in enumerate(SIGNS[block]):
            if sign:
                eta, slope = self.curves[arm].evaluate(u, self.estimate.values[self.span(arm)])
                values += sign * eta
                gradient[:, self.span(arm)] = sign * slope.T
        if not np.isfinite(values).all():
            raise EteError("The working model is not finite at some of these scores.")
        return values, gradient

    def pointwise(self, t: Array, block: str = "effect") -> tuple[Array, Array]:
        """Values and standard errors, without forming the covariance between points."""
        values, gradient = self.gradient(t, block)
        variance = np.einsum("mk,mk->m", gradient @ self.estimate.cov, gradient)
        return values, np.sqrt(np.maximum(variance, 0))

    def joint(self, t: Array, block: str = "effect") -> Estimate:
        values, gradient = self.gradient(t, block)
        return self.estimate.linear(gradient, values)

    def along(self, j: int, values: Array) -> Array:
        """Points where one score varies, and the others stay at their means."""
        t = np.repeat(self.fit.estimator.scale.centre[:, None], len(values), axis=1)
        t[j] = values
        return t

    @property
    def richer(self) -> Curve:
        """The arm's curve whose basis spans more shapes."""
        return max(self.curves, key=lambda curve: (curve.size, isinstance(curve, UserCurve)))

    def check_testable(self) -> None:
        if self.is_tautology:
            raise EteError("The effect curve is exact by definition, so there is nothing to test.")
        if self.is_flat:
            raise EteError("A constant model has no heterogeneity to test. Use model='linear'.")

    def test_flat(self) -> WaldTest:
        return wald_test(self.flatness(), FLAT)

    def flatness(self) -> Estimate:
        """All but the intercept, from a regression of the effect curve on the richer arm's basis.

        With one linear working model for both arms, these are the effect block's coefficients.
        Under a link, equal coefficients and a flat curve are different things.
        """
        self.check_testable()
        t = self.fit.estimator.t
        t = t[:, :: max(1, t.shape[1] // 20_000)]
        shapes = np.linalg.pinv(self.richer.basis(self.fit.estimator.scale.standardise(t)).T)[1:]
        values, gradient = self.gradient(t)
        return self.estimate.linear(shapes @ gradient, shapes @ values)


def in_sample_warnings(projection: Projection) -> list[EteWarning]:
    """Without cross-fitting, a score that is held fixed carries each row's own response."""
    fit = projection.fit
    if fit.settings.estimator != "aipw" or projection.is_flat or grouping_fit(fit) is fit:
        return []
    return [
        FitWarning(
            "With folds=1 each person's own response shapes their score, which biases the slopes "
            f"here by about {fit.checker.own_row_bias():.1f} standard errors. Use folds=10."
        )
    ]


def project(fit: Fit, models: tuple[WorkingModel, WorkingModel]) -> Projection:
    estimator = fit.estimator
    flat = all(model.degree == 0 for model in models)
    if not flat:
        estimator.check_varies(", or model='constant' for the average effect")
    u = estimator.scale.standardise(estimator.t)
    curves = (bind(models[0], u, estimator.scale), bind(models[1], u, estimator.scale))
    _check_supported(fit, curves, u)
    linear = all(curve.is_linear for curve in curves)

    strained = []  # the influence values of each arm that hangs on a few units

    def statistic(expansion: Expansion) -> tuple[Array, Array]:
        parts = []
        for arm in (1, 0):
            root = solve(expansion, curves[arm], arm)
            influence = arm_influence(fit, curves[arm], root)
            if influence is not root.influence and is_failing(
                root.influence, influence, fit.observed
            ):
                strained.append(influence)
            parts.append((root.beta, influence))
        return stack(parts)

    estimate = estimator.estimate(statistic, flat, batched=linear, feedback=0 if flat else 1)
    if strained:
        df = effective_df(np.vstack(strained), fit.observed)
        estimate = replace(estimate, df=min(df, estimate.df or df))
    noisy = estimate.std_err >= _rounding_error(fit, curves, estimate)
    exact = np.concatenate(
        [np.full(curves[z].size, not noisy[_span(curves, z)].any()) for z in (1, 0)]
    )
    return Projection(fit, models, curves, estimate.exact_where(exact), bool(strained))


def arm_influence(fit: Fit, curve: Curve, root: Root) -> Array:
    """An arm's influence values, allowing for a nonlinear curve that hangs on its extreme rows.

    A log link does so above all: its gradient grows exponentially along the score. "eif" stays
    as published, and "eif-bc" keeps the plain sandwich unless that clearly fails.
    """
    estimator = fit.estimator
    is_published = estimator.method == "eif" and not estimator.is_given
    if curve.is_linear or is_published or fit.bootstrap is not None or not root.influence.size:
        return root.influence
    gradient = curve.evaluate(estimator.scale.standardise(estimator.t), root.beta)[1]
    jackknife = without_own_unit(root.influence, gradient, fit.observed)
    if estimator.holds_score or is_failing(root.influence, jackknife, fit.observed):
        return jackknife
    return root.influence


def average_effect(fit: Fit) -> Estimate:
    """The average treatment effect, then the treated and the control mean."""
    means = fit.estimator.estimate(
        lambda e: both_arms(e, (CONSTANT, CONSTANT)), hold_score=True, batched=True, feedback=0
    )
    return means.linear(EFFECT_AND_ARMS)


def _check_supported(fit: Fit, curves: tuple[Curve, Curve], u: Array) -> None:
    size = max(curve.size for curve in curves)
    if (
        size > 2
        and not fit.estimator.is_given
        and fit.patterns is not None
        and fit.patterns.max() + 1 < size
    ):
        raise EteError(
            f"The covariates, and so the score, take only {fit.patterns.max() + 1} distinct "
            f"values: too few for {size} coefficients. Use a simpler model, or groups()."
        )
    if fit.estimator.is_given:  # nothing is differentiated in a score that has no error
        return
    if fit.is_corrected and any(d == 1 for curve in curves for *_, d in curve.basis.hinges):
        raise EteError(
            "The bias correction needs a working model without kinks. "
            "Use knots with degree=2 or more, or estimator='eif'."
        )
    differentiates = fit.settings.estimator in ("eif", "eif-bc")
    if differentiates and any(isinstance(c, UserCurve) and c.has_jump(u) for c in curves):
        raise EteError(
            "The working model's eta has a jump, and the estimating equation needs a smooth one. "
            "Use groups(cuts=...) for steps, or estimator='aipw'."
        )


def _rounding_error(fit: Fit, curves: tuple[Curve, Curve], estimate: Estimate) -> Array:
    """For each coefficient on the solver's scale, the size below which it is numerical noise."""
    spread = fit.sample.outcome.values.std()
    sizes = [
        (spread if curves[z].is_linear else 1.0)
        * curves[z].units(estimate.values[_span(curves, z)])
        for z in (1, 0)
    ]
    return _EXACT * np.concatenate(sizes)


def _span(curves: tuple[Curve, Curve], arm: int) -> slice:
    return slice(curves[1].size) if arm else slice(curves[1].size, None)
