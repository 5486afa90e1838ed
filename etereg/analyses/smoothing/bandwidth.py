"""The smoother's bandwidth: one for the whole curve, then wider wherever it must be."""

from dataclasses import dataclass

import numpy as np

from etereg._typing import Array
from etereg.analyses.smoothing.local_linear import Binned, is_stable
from etereg.checks.calibration import noise_variance
from etereg.checks.score_strength import Strength
from etereg.estimation.expansion import quartic
from etereg.fit.fit import Fit
from etereg.thresholds import (
    BANDWIDTH_OVER_NOISE,
    CURVE_RANGE,
    NARROWEST_PLUG_IN,
    WIDENING_STEP,
    WIDENING_TAPER,
    WIDEST_KERNEL,
    WIDEST_PLUG_IN,
)

_HALVINGS = 4  # of the last step, so that the widths of neighbouring points do not jump


@dataclass(frozen=True)
class Widths:
    """The standardised bandwidth that each point of the default grid needs."""

    base: float
    centres: Array
    needed: Array  # infinite where none serves

    def tapered(self, centres: Array) -> Array:
        """At least what is needed nearby, and without jumps, which would show in the curve."""
        widths = np.full(len(centres), self.base)
        for centre, needed in zip(self.centres, self.needed, strict=True):
            if needed > self.base:
                widths = np.maximum(widths, needed - WIDENING_TAPER * np.abs(centres - centre))
        return widths


def widen(binned: Binned, centres: Array, widths: Array) -> Array:
    """For each centre, the narrowest kernel from its width up whose equation is stable."""
    found = widths.copy()
    pending = np.flatnonzero(np.isfinite(widths))
    while len(pending):
        pending = pending[~is_stable(binned, centres[pending], found[pending])]
        found[pending] *= WIDENING_STEP
        hopeless = found[pending] > WIDEST_KERNEL
        found[pending[hopeless]] = np.inf
        pending = pending[~hopeless]
    widened = np.flatnonzero(np.isfinite(found) & (found > widths))
    for halving in range(1, _HALVINGS + 1):
        narrower = found[widened] / WIDENING_STEP ** (0.5**halving)
        serves = is_stable(binned, centres[widened], narrower)
        found[widened[serves]] = narrower[serves]
    return found


def score_noise(fit: Fit, strength: Strength | None) -> float:
    """The standard deviation of the score's error: as measured, or else from its reliability."""
    if strength is None:
        return 0.0
    measured = noise_variance(fit, 0)
    if measured is not None:
        return float(np.sqrt(measured))
    return float(fit.checker.scale.spread[0] * np.sqrt(np.clip(1 - strength.reliability[0], 0, 1)))


def default_bandwidth(fit: Fit, noise: float, ordered: Array) -> tuple[float, str]:
    """The bandwidth in the score's units, and the rule that set it. ``ordered`` are the scores."""
    # With a lumpy score, every point of the curve must still have neighbours on both sides.
    low, high = fit.grid(points=2)
    gap = np.diff(ordered[(ordered >= low) & (ordered <= high)]).max(initial=0)
    rules = {
        "plug-in rule": fit.estimator.scale.spread[0] * _plug_in_bandwidth(fit),
        f"{BANDWIDTH_OVER_NOISE:g} times the score's noise": BANDWIDTH_OVER_NOISE * noise,
        "half the widest gap between scores": gap / 2,
    }
    rule = max(rules, key=rules.__getitem__)
    return float(rules[rule]), rule


def _plug_in_bandwidth(fit: Fit) -> float:
    """The bandwidth, in standard deviations, that minimises the approximate integrated error.

    Over a range of length ``L``, with a quartic pilot curve ``m``, that error is

        E[m''^2] * h^4 / 4 + L / (2 sqrt(pi)) * (V_0 / h + V_1 / (2 h^3)).

    Without ``V_1`` this is the rule of thumb of Fan and Gijbels (1996). The learned score's part is
    etereg's own: its error moves a row along the curve, which adds to the residual variance
    ``V_0``, and changes the row's kernel weight, which gives ``V_1``.
    """
    estimator, weights = fit.checker, fit.sample.weights
    fitted = np.mean([nuisances.mu[1] - nuisances.mu[0] for nuisances in estimator.repeats], axis=0)
    control, treated = estimator.residuals()
    contrast = fitted + treated - control
    u = estimator.scale.standardise(estimator.t)[0]
    low, high = np.quantile(u, CURVE_RANGE)
    inside = (u >= low) & (u <= high)
    pilot = quartic(u[inside], contrast[inside], weights[inside])
    held = fit.settings.estimator == "aipw"
    moves = 0.0 if held else estimator.expansion.apply(lambda point: point[0]) - u
    curve = pilot(u)
    parts = np.array([contrast - curve - pilot.deriv()(u) * moves, (fitted - curve) * moves])
    # As variances of means, they carry the effect of weights and clusters.
    v0, v1 = estimator.from_influence(np.zeros(2), inside * parts).cov.diagonal()
    curvature = np.average(inside * pilot.deriv(2)(u) ** 2, weights=weights)
    h = np.geomspace(NARROWEST_PLUG_IN, WIDEST_PLUG_IN, 200)
    error = curvature * h**4 / 4 + (high - low) / (2 * np.sqrt(np.pi)) * (v0 / h + v1 / (2 * h**3))
    return float(h[error.argmin()])
