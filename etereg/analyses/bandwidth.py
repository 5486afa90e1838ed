"""The smoother's bandwidth: one for the whole curve, then wider wherever it must be."""

from dataclasses import dataclass

import numpy as np

from etereg._typing import Array
from etereg.analyses.binning import Binned
from etereg.analyses.calibration import noise_variance
from etereg.analyses.fit import Fit
from etereg.analyses.local_lines import is_stable
from etereg.analyses.strength import Strength
from etereg.estimation.expansion import quartic

# The expansion treats the kernel as smooth on the scale of the score's noise, which holds only
# if the bandwidth is comfortably larger than that noise.
NOISE_MULTIPLE = 1.5

# In standard deviations of the score.
_WIDEST_RULE = 1.0
_WIDEST_LOCAL = 4.0  # beyond that, the smoother is just the straight line

_STEP = 1.2
_HALVINGS = 4  # of the last step, so that the widths of neighbouring points do not jump
_TAPER = 1.0  # how fast a widened kernel narrows again, per unit of the score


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
                widths = np.maximum(widths, needed - _TAPER * np.abs(centres - centre))
        return widths


def widen(binned: Binned, centres: Array, widths: Array) -> Array:
    """For each centre, the narrowest kernel from its width up whose equation is stable."""
    found = widths.copy()
    pending = np.flatnonzero(np.isfinite(widths))
    while len(pending):
        pending = pending[~is_stable(binned, centres[pending], found[pending])]
        found[pending] *= _STEP
        hopeless = found[pending] > _WIDEST_LOCAL
        found[pending[hopeless]] = np.inf
        pending = pending[~hopeless]
    widened = np.flatnonzero(np.isfinite(found) & (found > widths))
    for halving in range(1, _HALVINGS + 1):
        narrower = found[widened] / _STEP ** (0.5**halving)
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
        f"{NOISE_MULTIPLE:g} times the score's noise": NOISE_MULTIPLE * noise,
        "half the widest gap between scores": gap / 2,
    }
    rule = max(rules, key=rules.__getitem__)
    return float(rules[rule]), rule


def _plug_in_bandwidth(fit: Fit) -> float:
    """The bandwidth, in standard deviations, that minimises the approximate integrated error.

    This is the rule of Fan and Gijbels with a quartic pilot curve. The learned score adds two
    sources of variance: its error moves a row along the curve, and it changes the row's kernel
    weight, which costs more the narrower the kernel is.
    """
    estimator, weights = fit.checker, fit.sample.weights
    fitted = np.mean([nuisances.mu[1] - nuisances.mu[0] for nuisances in estimator.repeats], axis=0)
    control, treated = estimator.residuals()
    contrast = fitted + treated - control
    u = estimator.scale.standardise(estimator.t)[0]
    low, high = np.quantile(u, [0.025, 0.975])
    inside = (u >= low) & (u <= high)
    pilot = quartic(u[inside], contrast[inside], weights[inside])
    held = fit.settings.estimator == "aipw"
    moves = 0.0 if held else estimator.expansion.apply(lambda point: point[0]) - u
    curve = pilot(u)
    parts = np.array([contrast - curve - pilot.deriv()(u) * moves, (fitted - curve) * moves])
    # As variances of means, they carry the effect of weights and clusters.
    level, tilt = estimator.from_influence(np.zeros(2), inside * parts).cov.diagonal()
    bend = np.average(inside * pilot.deriv(2)(u) ** 2, weights=weights)
    h = np.geomspace(0.02, _WIDEST_RULE, 200)
    error = bend * h**4 / 4 + (high - low) / (2 * np.sqrt(np.pi)) * (level / h + tilt / (2 * h**3))
    return float(h[error.argmin()])
