"""The projected ETE curve: a working model for each arm, and their difference."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from etereg._typing import Array
from etereg.estimation.curve_forms import Curve, UserCurve, polynomial
from etereg.estimation.estimator import both_arms, stack
from etereg.estimation.expansion import Expansion, Point
from etereg.estimation.inference import Estimate, WaldTest, wald_test
from etereg.estimation.leverage import effective_df, is_failing, without_own_unit
from etereg.estimation.moment import NoRoot, Root, is_saturated, solve
from etereg.estimation.quasi_likelihood import QuasiCurve, exact_roots
from etereg.estimation.working_model import Models, RatioModel, WorkingModel, bind, choose_models
from etereg.exceptions import EteError, EteWarning, FitWarning
from etereg.fit.fit import Fit, held_out, kept
from etereg.fit.ratio_slopes import nearer_constant_ratio
from etereg.thresholds import EXACT_ERROR

SIGNS = {"effect": (-1, 1), "treated": (0, 1), "control": (1, 0)}  # on (control, treated)
EFFECT_AND_ARMS = np.array([[1.0, -1.0], [1.0, 0.0], [0.0, 1.0]])  # from (treated, control)
FLAT = "the effect curve is flat"
PREDICTED_EFFECT = "The test of a predicted effect is the slope under estimator='aipw'."

_LINES = choose_models("linear")


@dataclass(frozen=True)
class Projection:
    """``estimate`` holds the treated and then the control coefficients, on the solver's scale."""

    fit: Fit
    models: tuple[WorkingModel, WorkingModel]  # (control, treated)
    curves: tuple[Curve, Curve]
    estimate: Estimate
    has_high_leverage: bool = False  # a few rows or clusters decide a nonlinear curve

    @property
    def df(self) -> int | None:
        return self.estimate.df

    @property
    def is_shared(self) -> bool:
        return self.models[0] == self.models[1]

    @property
    def is_flat(self) -> bool:
        return all(model.degree == 0 for model in self.models)

    @property
    def is_relative(self) -> bool:
        """Whether the effect block is a log ratio, from "odds-ratio" or "risk-ratio"."""
        return self.is_shared and isinstance(self.models[1], RatioModel)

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
        control, treated = (curve.to_user_scale(self.fit.scale) for curve in self.curves)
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
        u = self.fit.scale.standardise(t)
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

    @property
    def richer(self) -> Curve:
        """The arm's curve whose basis spans more shapes."""
        return max(self.curves, key=lambda curve: (curve.size, isinstance(curve, UserCurve)))

    def check_testable(self) -> None:
        if self.is_tautology:
            raise EteError(
                "The effect curve is exact by definition, so there is nothing to test. "
                f"{PREDICTED_EFFECT}"
            )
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
        return self.estimate.linear(*flat_contrasts(self))


@kept("flatness", "The test of a flat curve")
def flat_contrasts(projection: Projection) -> tuple[Array, Array]:
    """The gradient and the values of `Projection.flatness`."""
    return contrasts_over(projection, shape_points(projection.fit))


def contrasts_over(projection: Projection, t: Array) -> tuple[Array, Array]:
    shapes = np.linalg.pinv(projection.richer.basis(projection.fit.scale.standardise(t)).T)[1:]
    values, gradient = projection.gradient(t)
    return shapes @ gradient, shapes @ values


def shape_points(fit: Fit) -> Array:
    """The scores over which curves' shapes are compared; shape (d, m)."""
    t = fit.estimator.t
    return t[:, :: max(1, t.shape[1] // 20_000)]


def in_sample_warnings(projection: Projection) -> list[EteWarning]:
    """Without cross-fitting, a score that is held fixed carries each row's own response."""
    fit = projection.fit
    if fit.settings.estimator != "aipw" or projection.is_flat or not fit.sorts_by_outcome:
        return []
    return [
        FitWarning(
            "With folds=1 each person's own response shapes their score, which biases the slopes "
            f"here by about {fit.checker.own_row_bias():.1f} standard errors. Use folds=10.",
            code="in-sample-score",
        )
    ]


def project(fit: Fit, models: Models) -> Projection:
    fit.need_rows("Another curve")
    estimator = fit.estimator
    flat = all(model.degree == 0 for model in models)
    if not flat:
        estimator.check_varies(", or model='constant' for the average effect")
    u = estimator.scale.standardise(estimator.t)
    curves = (_bind(fit, models[0], u), _bind(fit, models[1], u))
    _check_supported(fit, curves, u)
    try:
        return _solved(fit, models, curves)
    except NoRoot:
        control, treated = (
            own.bounded(estimator) if isinstance(own, QuasiCurve) and any(own.edges) else own
            for own in curves
        )
        if control is curves[0] and treated is curves[1]:
            raise
        return _solved(fit, models, (control, treated))


def _solved(fit: Fit, models: Models, curves: tuple[Curve, Curve]) -> Projection:
    estimator, flat = fit.estimator, all(model.degree == 0 for model in models)
    linear = all(curve.is_linear for curve in curves)
    known = exact_roots(curves, estimator)
    jackknifed = []  # the influence values of each arm that hangs on a few units

    def statistic(expansion: Expansion) -> tuple[Array, Array]:
        parts = []
        for arm in (1, 0):
            if (beta := known[arm]) is not None:
                rows = len(expansion.weights) * expansion.with_influence
                parts.append((beta, np.zeros((len(beta), rows))))
                continue
            root = solve(expansion, curves[arm], arm)
            influence = arm_influence(fit, curves[arm], root)
            if influence is not root.influence and is_failing(
                root.influence, influence, fit.observed
            ):
                jackknifed.append(influence)
            parts.append((root.beta, influence))
        return stack(parts)

    estimate = estimator.estimate(statistic, flat, batched=linear, dependence=0 if flat else 1)
    if models[0] == models[1] and isinstance(curves[1], QuasiCurve):
        estimate = nearer_constant_ratio(fit, curves[1], estimate)
    if jackknifed:
        df = effective_df(np.vstack(jackknifed), fit.observed)
        estimate = replace(estimate, df=min(df, estimate.df or df))
    return Projection(
        fit, models, curves, without_rounding(fit, curves, estimate), bool(jackknifed)
    )


def learned_curve(projection: Projection) -> Projection | None:
    """The curve over the learned score. A nonlinear one may have no root, unlike a line."""
    fit, line = held_out(projection.fit), polynomial(1, 1)
    for models, curves in ((projection.models, projection.curves), (_LINES, (line, line))):
        with suppress(EteError):
            bins = fit.points.bins
            if bins is None:
                return project(fit, models)
            if len(fit.scores) == 1:
                scores, weights, values, root = bins.stand_ins()
                point = Point(fit.scale.standardise(scores[None]), 1.0, values)
                beta, influence = both_arms(Expansion([point], [point], weights), curves)
                parts = influence @ root
                return Projection(fit, models, curves, Estimate(beta, parts @ parts.T, fit.df))
    return None


def without_rounding(fit: Fit, curves: tuple[Curve, Curve], estimate: Estimate) -> Estimate:
    """With no error in an arm whose errors are only rounding."""
    noisy = estimate.std_err >= _rounding_error(fit, curves, estimate)
    exact = np.concatenate(
        [np.full(curves[z].size, not noisy[_span(curves, z)].any()) for z in (1, 0)]
    )
    return estimate.exact_where(exact)


def has_false_root(projection: Projection) -> bool:
    """Whether a stored curve is a saturated root, which etereg 0.2.0 and earlier accepted."""
    estimator, values = projection.fit.estimator, projection.estimate.values
    with np.errstate(all="ignore"):
        return any(
            is_saturated(estimator.expansion, curve, arm, values[projection.span(arm)])
            for arm, curve in enumerate(projection.curves)
            if not curve.is_linear
        )


def arm_influence(fit: Fit, curve: Curve, root: Root) -> Array:
    """An arm's influence values, allowing for a nonlinear curve that hangs on its extreme rows.

    A log link does so above all: its gradient grows exponentially along the score. "eif" stays
    as published, and "eif-bc" keeps the plain sandwich unless that clearly fails.
    """
    estimator = fit.estimator
    is_published = estimator.method == "eif" and not estimator.is_given
    if curve.is_linear or is_published or fit.bootstrap is not None or not root.influence.size:
        return root.influence
    u = estimator.scale.standardise(estimator.t)
    gradient = curve.evaluate(u, root.beta)[1]
    if isinstance(curve, QuasiCurve):  # a GLM's leverage is that of sqrt(variance) * b(t)
        gradient = np.sqrt(gradient[0]) * curve.design(u)
    jackknife = without_own_unit(root.influence, gradient, fit.observed)
    if estimator.holds_score or is_failing(root.influence, jackknife, fit.observed):
        return jackknife
    return root.influence


@kept("average", "The average effect")
def average_effect(fit: Fit) -> Estimate:
    """The average treatment effect, then the treated and the control mean."""
    return fit.estimator.arm_means.linear(EFFECT_AND_ARMS)


def _bind(fit: Fit, model: WorkingModel, u: Array) -> Curve:
    if not isinstance(model, RatioModel):
        return bind(model, u, fit.scale)
    check_outcome(fit, model)
    return QuasiCurve.of(model.link, fit.estimator)


def _check_supported(fit: Fit, curves: tuple[Curve, Curve], u: Array) -> None:
    size = max(curve.size for curve in curves)
    if size > 2 and not fit.is_given and fit.patterns is not None and fit.patterns.max() + 1 < size:
        raise EteError(
            f"The covariates, and so the score, take only {fit.patterns.max() + 1} distinct "
            f"values: too few for {size} coefficients. Use a simpler model, or groups()."
        )
    if fit.is_given:  # nothing is differentiated in a score that has no error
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
    spread = fit.sample.outcome.spread
    sizes = [
        (spread if curves[z].is_linear else 1.0)
        * curves[z].units(estimate.values[_span(curves, z)])
        for z in (1, 0)
    ]
    return EXACT_ERROR * np.concatenate(sizes)


def _span(curves: tuple[Curve, Curve], arm: int) -> slice:
    return slice(curves[1].size) if arm else slice(curves[1].size, None)


def suited_model(fit: Fit) -> str | None:
    """The model whose means stay in the outcome's range; None if it is negative or a code."""
    outcome = fit.sample.outcome
    if fit.sample.code_warnings:
        return None
    if outcome.is_indicator:
        return "odds-ratio"
    return "risk-ratio" if outcome.is_completed_time or not outcome.is_negative else None


def check_outcome(fit: Fit, model: RatioModel) -> None:
    """Refuse an outcome that the link cannot take, or an arm whose mean it cannot."""
    outcome, observed = fit.sample.outcome, fit.observed
    low, high = outcome.values.min(), outcome.values.max()
    top, need = (1, "between 0 and 1") if model.link == "logit" else (np.inf, "never negative")
    if model.link == "logit":
        fit.sample.check_not_codes()
    # Completed values can leave the outcome's range, so only their means are checked.
    if not fit.completed and (low < 0 or high > top):
        raise EteError(
            f"model='{model}' needs an outcome that is {need}, but {outcome.name!r} runs from "
            f"{low:.4g} to {high:.4g}. If its values are amounts, use "
            f"model={suited_model(fit) or 'linear'!r}. If they are codes, write the event as a "
            "condition, as in I(y == 1)."
        )
    for arm, name in enumerate(("control", "treated")):
        inside = observed.z == arm
        mean = np.average(observed.y[inside], weights=observed.weights[inside])
        if not 0 < mean < top:
            raise EteError(
                f"The mean of {outcome.name!r} in the {name} arm is {mean:.4g}, so model='{model}' "
                "has no ratio to estimate. Use model='linear'."
            )
