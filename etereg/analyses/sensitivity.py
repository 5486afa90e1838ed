r"""Bounds under unmeasured confounding (Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis).

A contrast ``E[a_1(X) mu_1 + a_0(X) mu_0]`` has the Riesz representer
``alpha = sum_z a_z 1{Z = z} / pi_z``, and its bias is at most

    |rho| * sqrt(cf_y * cf_d / (1 - cf_d)) * sqrt(sigma2 * nu2),

with ``sigma2 = E[(Y - mu_Z)^2]`` and ``nu2 = E[alpha^2]``. The score is held at its
observed-data value.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq

from etereg._typing import Array
from etereg.analyses.fit import Fit
from etereg.analyses.groups import Groups, indicator
from etereg.analyses.projection import Projection
from etereg.estimation.curves import CONSTANT, Curve
from etereg.estimation.expansion import Expansion, pool
from etereg.estimation.inference import Estimate, critical_value
from etereg.estimation.moment import Kernel, Root, solve
from etereg.exceptions import EteError
from etereg.nuisance.nuisances import Nuisances


@dataclass(frozen=True)
class Contrast:
    """A smooth function of the two arms' roots, given by its value and its gradient in each."""

    name: str
    gradients: Sequence[Array]  # (control, treated)
    curves: Sequence[Curve] = (CONSTANT, CONSTANT)
    kernel: Kernel = None
    value: float | None = None  # needed only if the function is not linear


@dataclass(frozen=True)
class Exposure:
    """``estimate`` holds a contrast and ``sqrt(sigma2 * nu2)``, which scales its bias."""

    name: str
    estimate: Estimate
    multipliers: Array  # a_z at each row's learned score; shape (repeats, 2, n)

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

    contrasts = [Contrast("ATE", (-np.ones(1), np.ones(1)))]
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
    partition = groups.partition
    return [
        Contrast(name, (-np.ones(1), np.ones(1)), kernel=indicator(partition.member, k))
        for k, name in enumerate(partition.names)
    ]


def expose(fit: Fit, contrast: Contrast) -> Exposure:
    """Estimate a contrast together with the scale of its bias."""
    estimator, repeats = fit.estimator, fit.crossfit.repeats
    if estimator.method == "moment":
        raise EteError(
            "sensitivity() rests on influence functions, which estimator='moment' does not have. "
            "Fit with the default estimator."
        )
    flat = all(curve is CONSTANT for curve in contrast.curves)
    expansions = estimator.expansions("aipw" if flat else estimator.method)
    pooled = pool(expansions)
    roots = [solve(pooled, contrast.curves[arm], arm, contrast.kernel) for arm in (0, 1)]
    value = sum(g @ root.beta for g, root in zip(contrast.gradients, roots, strict=True))
    influence = sum(g @ root.influence for g, root in zip(contrast.gradients, roots, strict=True))

    parts = [
        [_arm_moment(fit, contrast, roots[arm], arm, *pair) for arm in (0, 1)]
        for pair in zip(expansions, repeats, strict=True)
    ]
    multipliers, moments, scaling = np.moveaxis(np.array(parts), 2, 0)
    squares, nu = squared_errors(fit, repeats), moments.sum(axis=1).mean(axis=0)
    sigma2, nu2 = pooled.mean(squares), pooled.mean(nu)
    if nu2 <= 0:
        raise EteError(
            f"The bounds for {contrast.name} cannot be estimated, because the propensities fit "
            "poorly or the score is too weak. Check plot_diagnostics(), or raise clip."
        )
    nu = nu + scaling.sum(axis=1).mean(axis=0)
    scale = np.sqrt(sigma2 * nu2)
    scale_influence = (sigma2 * (nu - pooled.mean(nu)) + nu2 * (squares - sigma2)) / (2 * scale)
    values = np.array([value if contrast.value is None else contrast.value, scale])
    estimate = estimator.from_influence(values, np.array([influence, scale_influence]))
    return Exposure(contrast.name, replace(estimate, influence=None), multipliers)


def _arm_moment(
    fit: Fit, contrast: Contrast, root: Root, arm: int, expansion: Expansion, nuisances: Nuisances
) -> tuple[Array, Array, Array]:
    """Per row: ``a_z``, its part of ``nu2``, and the effect on ``nu2`` of normalising ``a_z``."""

    def slopes(u: Array) -> Array:
        return contrast.curves[arm].evaluate(u, root.beta)[1]

    def multiplier(u: Array) -> Array:
        return direction @ slopes(u) * (1.0 if contrast.kernel is None else contrast.kernel(u))

    direction = np.linalg.solve(root.jacobian, contrast.gradients[arm])
    pi = nuisances.propensities[arm]
    a = multiplier(expansion.plug_in[0].u)
    debiased = expansion.apply(lambda u: multiplier(u) ** 2)
    moment = a**2 * riesz_factors(fit, nuisances)[arm] + (debiased - a**2) / pi
    # a_z is proportional to the inverse Jacobian, which is estimated too.
    pull = expansion.mean(expansion.apply(lambda u: multiplier(u) * slopes(u)) / pi)
    back = np.linalg.solve(root.jacobian, pull)
    return a, moment, -2 * expansion.apply(lambda u: multiplier(u) * (back @ slopes(u)))


def riesz_factors(fit: Fit, nuisances: Nuisances) -> Array:
    """A per-row estimate of ``1 / pi_z`` that is insensitive to small errors in ``pi``."""
    pi = nuisances.propensities
    return 2 / pi - fit.observed.inverse_weights(pi) ** 2


def squared_errors(fit: Fit, repeats: Sequence[Nuisances]) -> Array:
    y, z = fit.observed.y, fit.observed.z
    return np.mean([(y - np.where(z == 1, r.mu[1], r.mu[0])) ** 2 for r in repeats], axis=0)
