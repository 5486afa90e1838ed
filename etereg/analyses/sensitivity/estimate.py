r"""Bounds under unmeasured confounding (Chernozhukov et al., 2022), and benchmarks for them.

A contrast ``E[a_1(X) mu_1 + a_0(X) mu_0]`` has the Riesz representer
``alpha = sum_z a_z 1{Z = z} / pi_z``, and its bias is at most

    |rho| * sqrt(cf_y * cf_d / (1 - cf_d)) * sqrt(sigma2 * nu2),

with ``sigma2 = E[(Y - mu_Z)^2]`` and ``nu2 = E[alpha^2]``. The score is held at its
observed-data value. Where the study has further arms, ``alpha`` is zero in them, and so they add
nothing to ``sigma2``. Applying the bound to curves over a learned score is etereg's own.

In a population, ``a_z`` includes its weight ``h``, and both means are still over the whole study.
The code's means are over the population, so each row's value is divided by ``h`` first.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from etereg._typing import Array
from etereg.estimation.curve_forms import CONSTANT, Curve
from etereg.estimation.expansion import Expansion, pool
from etereg.estimation.inference import Estimate, critical_value
from etereg.estimation.leverage import within_groups
from etereg.estimation.moment import Kernel, Root, solve
from etereg.exceptions import EteError, EteWarning, FitWarning, check_choice, emit
from etereg.fit.fit import Fit
from etereg.fit.groups import Groups, dependence_multiple, indicator
from etereg.fit.projection import Projection, arm_influence
from etereg.nuisance.predictions import Nuisances
from etereg.thresholds import BENCHMARK_MISFIT

_DIFFERENCE = (-np.ones(1), np.ones(1))

NO_BOUNDS = "The bounds divide by the true score's variance, and its estimate is not positive."
PLUG_IN = (
    "The propensities are too extreme or too noisy for the debiased estimate of the weights' "
    "size, so the bounds use the weights as they are, which errs on the wide side."
)


@dataclass(frozen=True)
class Contrast:
    """A smooth function of the two arms' roots, given by its value and its gradient in each."""

    name: str
    gradients: Sequence[Array]  # (control, treated)
    curves: Sequence[Curve] = (CONSTANT, CONSTANT)
    kernel: Kernel = None
    value: float | None = None  # needed only if the function is not linear
    fit: Fit | None = None  # needed only if the contrast has nuisances of its own
    dependence: float = 1.0  # see `Estimator.estimate`
    inflation: Array | float = 1.0  # of each row's influence, for its cluster's leverage

    @property
    def is_flat(self) -> bool:
        return all(curve is CONSTANT for curve in self.curves)


@dataclass(frozen=True)
class Exposure:
    """``estimate`` holds a contrast and ``sqrt(sigma2 * nu2)``, which scales its bias.

    That scale is NaN where there are no bounds.
    """

    name: str
    estimate: Estimate
    multipliers: Array  # a_z at each row's learned score; shape (repeats, 2, n)
    note: str = ""  # why there are no bounds, or how they differ from the usual ones

    @property
    def has_bounds(self) -> bool:
        return self.note != NO_BOUNDS

    def bounds(self, strength: float) -> Estimate:
        return self.estimate.linear(np.array([[1.0, -strength], [1.0, strength]]))

    def limits(self, strength: float, alpha: float) -> Array:
        """The lower confidence limit of the lower bound, and the upper one of the upper bound."""
        bounds = self.bounds(strength)
        return bounds.values + critical_value(alpha, bounds.df) * bounds.std_err * [-1, 1]

    def robustness(self, null: float, rho: float, alpha: float | None) -> float:
        """The common value of cf_y and cf_d at which the bound, or its limit, reaches ``null``."""

        def margin(share: float) -> float:
            strength = confounding(share, share, rho)
            ends = self.bounds(strength).values if alpha is None else self.limits(strength, alpha)
            return max(ends[0] - null, null - ends[1])

        if not self.has_bounds:
            return np.nan
        if margin(0.0) <= 0:
            return 0.0
        return 1.0 if margin(1 - 1e-9) > 0 else float(brentq(margin, 0, 1 - 1e-9, xtol=1e-10))


def confounding(cf_y: Any, cf_d: Any, rho: float) -> Any:
    return abs(rho) * np.sqrt(cf_y * cf_d / (1 - cf_d))


def projection_contrasts(projection: Projection, at: Array | None) -> list[Contrast]:
    """The ATE, the effect curve's coefficients but its intercept, and points on the curve."""

    def contrast(name: str, value: float, gradient: Array) -> Contrast:
        gradients = [gradient[projection.span(arm)] for arm in (0, 1)]
        return Contrast(name, gradients, projection.curves, value=value)

    contrasts = [
        Contrast(projection.fit.sample.design.population.abbreviation, _DIFFERENCE, dependence=0.0)
    ]
    rows = zip(projection.names, projection.params.values, projection.to_params, strict=True)
    contrasts += [
        contrast(*row)
        for row in rows
        if row[0].startswith("effect:") and row[0] != "effect:Intercept"
    ]
    if at is not None:
        for point, value, gradient in zip(at.T, *projection.gradient(at), strict=True):
            contrasts.append(
                contrast(f"ETE({', '.join(f'{t:.10g}' for t in point)})", value, gradient)
            )
    return contrasts


def group_contrasts(groups: Groups) -> list[Contrast]:
    fit, partition = groups.fit, groups.partition
    shared = Contrast(
        "",
        _DIFFERENCE,
        fit=fit,
        dependence=dependence_multiple(fit, partition),
        inflation=within_groups(partition.member, fit.observed),
    )
    return [
        replace(shared, name=name, kernel=indicator(partition.member, k))
        for k, name in enumerate(partition.names)
    ]


def expose(fit: Fit, contrast: Contrast) -> Exposure:
    """Estimate a contrast together with the scale of its bias."""
    fit = contrast.fit or fit
    estimator, repeats = fit.estimator, fit.crossfit.repeats
    if estimator.method == "moment":
        raise EteError(
            "sensitivity() rests on influence functions, which estimator='moment' does not have. "
            "Fit with the default estimator."
        )
    method = "aipw" if contrast.is_flat else estimator.method
    expansions = estimator.expansions(method)
    pooled = pool(expansions)
    roots = [solve(pooled, contrast.curves[arm], arm, contrast.kernel) for arm in (0, 1)]
    value = sum(g @ root.beta for g, root in zip(contrast.gradients, roots, strict=True))
    influence = contrast.inflation * sum(
        contrast.gradients[arm] @ arm_influence(fit, contrast.curves[arm], roots[arm])
        for arm in (0, 1)
    )

    terms = [
        [_multiplier(fit, contrast, roots[arm], arm, *pair) for arm in (0, 1)]
        for pair in zip(expansions, repeats, strict=True)
    ]
    multipliers, true_squares, scaling = map(np.copy, np.moveaxis(np.array(terms), 2, 0))
    nu2, nu_influence, note = _weights_size(fit, pooled, multipliers, true_squares, scaling)
    squares, tilt = _squared_errors(fit), fit.sample.design.relative_weights
    sigma2 = pooled.mean(squares)
    scale = np.sqrt(sigma2 * nu2)
    scale_influence = np.zeros(len(squares))
    if scale > 0:
        scale_influence = (sigma2 * nu_influence + nu2 * (squares - sigma2 / tilt)) / (2 * scale)

    dependence = np.zeros(2)
    if method == "aipw" and contrast.dependence:
        moved = (multipliers.mean(axis=0) * estimator.dependence_shift()).sum(axis=0)
        dependence[0] = contrast.dependence * pooled.mean(moved)
    values = np.array([value if contrast.value is None else contrast.value, scale])
    estimate = estimator.from_influence(values, np.array([influence, scale_influence]), dependence)
    return Exposure(
        contrast.name, replace(estimate, influence=None, errors=None), multipliers, note
    )


def _weights_size(
    fit: Fit, pooled: Expansion, multipliers: Array, squares: Array, scaling: Array
) -> tuple[float, Array, str]:
    """``nu2``, each row's influence on it, and a note if it is not the debiased estimate."""
    repeats, tilt = fit.crossfit.repeats, fit.sample.design.relative_weights
    least = pooled.mean(tilt * _per_row(squares))  # as no propensity exceeds one
    if least < 0:
        return np.nan, np.zeros(fit.sample.nobs), NO_BOUNDS
    pi = np.array([nuisances.propensities for nuisances in repeats])
    correction = _per_row((squares - fit.observed.plug_in_mass * multipliers**2) / pi)
    nu = _squared_weights(fit, multipliers) + tilt * correction
    note = ""
    if pooled.mean(nu) < least:
        nu, note = _squared_weights(fit, multipliers, debiased=False), PLUG_IN
    influence = nu + _per_row(scaling)
    return pooled.mean(nu), influence - pooled.mean(influence) / tilt, note


def _multiplier(
    fit: Fit, contrast: Contrast, root: Root, arm: int, expansion: Expansion, nuisances: Nuisances
) -> tuple[Array, Array, Array]:
    """``a_z`` at the learned score, its square at the true one, and its scale's part in ``nu2``."""

    def slopes(u: Array) -> Array:
        return contrast.curves[arm].evaluate(u, root.beta)[1]

    def weighted(u: Array) -> Array:
        return contrast.curves[arm].weighted_gradient(u, slopes(u))

    def multiplier(u: Array) -> Array:
        return direction @ weighted(u) * (1.0 if contrast.kernel is None else contrast.kernel(u))

    direction = np.linalg.solve(root.jacobian, contrast.gradients[arm])
    pi = nuisances.propensities[arm] / fit.sample.design.relative_weights
    # a_z is proportional to the inverse Jacobian, which is estimated too.
    pull = expansion.mean(expansion.apply(lambda u: multiplier(u) * weighted(u)) / pi)
    back = np.linalg.solve(root.jacobian, pull)
    return (
        multiplier(expansion.plug_in[0].u),
        expansion.apply(lambda u: multiplier(u) ** 2),
        -2 * expansion.apply(lambda u: multiplier(u) * (back @ slopes(u))),
    )


def _squared_weights(fit: Fit, multipliers: Array, debiased: bool = True) -> Array:
    """Each row's ``alpha^2``; debiased, ``2 sum_z a_z^2 / pi_z - alpha^2``, orthogonal to pi."""
    pi = np.array([nuisances.propensities for nuisances in fit.crossfit.repeats])
    squares = fit.observed.inverse_weights(pi) ** 2
    if debiased:
        squares = 2 * fit.observed.plug_in_mass / pi - squares
    return fit.sample.design.relative_weights * _per_row(multipliers**2 * squares)


def _squared_errors(fit: Fit) -> Array:
    y, z = fit.observed.y, fit.observed.z
    in_arm = np.array([z == 0, z == 1])
    squares = [in_arm * (y - nuisances.mu) ** 2 for nuisances in fit.crossfit.repeats]
    return _per_row(np.array(squares)) / fit.sample.design.relative_weights


def _per_row(values: Array) -> Array:
    """From (repeats, arms, n): summed over the arms and averaged over the repeats."""
    return values.sum(axis=1).mean(axis=0)


def benchmark_table(fit: Fit, exposures: Sequence[Exposure], option: Any) -> pd.DataFrame:
    """How strong a confounder each set of covariates would be, had it gone unmeasured."""
    rows = []
    for label, names in _benchmark_sets(fit, option).items():
        short = _fit_without(fit, names)
        emit(_misfit_warnings(fit, short, label))
        rows += [(label, exposure.name, *_gains(fit, exposure, short)) for exposure in exposures]
    return pd.DataFrame(rows, columns=["benchmark", "target", "cf_y", "cf_d", "rho", "change"])


def _gains(fit: Fit, exposure: Exposure, short: Fit) -> list[float]:
    """``cf_y``, ``cf_d``, ``rho`` and the change in the estimate, with ``a_z`` held fixed.

    The covariates lower ``sigma2`` and raise ``nu2``. The root of the product of those gains bounds
    the change, by Cauchy-Schwarz, and ``rho`` is the share of that bound which it reaches.
    """
    if not exposure.has_bounds:
        return [np.nan] * 4
    a = exposure.multipliers

    def means(per_row: Callable[[Fit], Array]) -> Array:
        return np.array(
            [np.average(per_row(own), weights=own.sample.weights) for own in (fit, short)]
        )

    theta, theta_short = means(lambda own: _held_contrast(own, a))
    sigma2, sigma2_short = means(_squared_errors)
    sizes = means(lambda own: _squared_weights(own, a))
    if exposure.note == PLUG_IN or sizes.min() <= 0:
        sizes = means(lambda own: _squared_weights(own, a, debiased=False))
    nu2, nu2_short = sizes
    gain_y, gain_d = max(sigma2_short - sigma2, 0), max(nu2 - nu2_short, 0)
    change, room = theta_short - theta, np.sqrt(gain_y * gain_d)
    rho = np.clip(change / room, -1, 1) if room else np.sign(change)
    return [_share(gain_y, sigma2), _share(gain_d, nu2_short), rho, change]


def _misfit_warnings(fit: Fit, short: Fit, label: str) -> list[EteWarning]:
    """Fewer covariates make the true propensity less extreme, so wilder weights are a misfit."""
    ones = np.ones((len(short.crossfit.repeats), 2, fit.sample.nobs))
    with_them, without = (
        _squared_weights(own, ones, debiased=False) @ own.sample.weights for own in (fit, short)
    )
    if without <= BENCHMARK_MISFIT * with_them:
        return []
    return [
        FitWarning(
            f"Without {label!r} the propensity model fits badly, so that benchmark is unreliable. "
            "Leave out related columns together, such as a variable and its square, as in "
            "benchmark=[['x', 'x_squared']].",
            code="unreliable-benchmark",
            about=label,
        )
    ]


def _share(gain: float, whole: float) -> float:
    return min(gain / whole, 1.0) if whole > 0 else float(gain > 0)


def _held_contrast(fit: Fit, multipliers: Array) -> Array:
    repeats = fit.crossfit.repeats
    values = [replace(fit.estimator, repeats=[nuisances]).arm_values() for nuisances in repeats]
    return _per_row(multipliers * values)


def _benchmark_sets(fit: Fit, option: Any) -> dict[str, set[str]]:
    try:
        if not isinstance(option, Mapping):
            items = [option] if isinstance(option, str) else list(option)
            option = {item if isinstance(item, str) else " + ".join(item): item for item in items}
        sets = {str(k): {v} if isinstance(v, str) else set(v) for k, v in option.items()}
    except TypeError:
        raise EteError(f"benchmark must name covariates, as in ['age'], not {option!r}.") from None
    known = [column.name for column in fit.sample.covariates.variables.values()]
    for name in (name for names in sets.values() for name in names):
        check_choice("benchmark covariate", name, known)
    return sets


def _fit_without(fit: Fit, names: set[str]) -> Fit:
    if fit.training is None:
        raise EteError("A benchmark refits the nuisances, so it cannot be used with nuisances=.")
    columns = np.array([bool(origin & names) for origin in fit.sample.covariates.origins])
    design = (fit.study or fit.sample).design
    short = fit.cross_fit_again(fit.training.without(columns, design))
    return replace(fit, crossfit=short, held_out=short).over(fit.sample.design.population)
