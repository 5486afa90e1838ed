"""The kernel-smoothed ETE curve: a local linear fit with a Gaussian kernel."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from etereg._typing import Array
from etereg.analyses.fit import Fit
from etereg.analyses.projection import SIGNS
from etereg.analyses.strength import score_strength, strength_warnings
from etereg.estimation.curves import polynomial
from etereg.estimation.estimator import Estimator, stack
from etereg.estimation.expansion import Expansion, quartic
from etereg.estimation.inference import Estimate
from etereg.estimation.moment import solve
from etereg.exceptions import EteError, EteWarning, WeakScoreWarning, check_between

# The expansion treats the kernel as smooth on the scale of the score's noise, which holds only
# if the bandwidth is comfortably larger than that noise.
NOISE_MULTIPLE = 1.5
_WIDEST = 1.0  # standard deviations; beyond that, the smoother is just the linear model
_FEWEST_ROWS = 5

_LINE = polynomial(1, 1)


@dataclass(frozen=True)
class Smoother:
    fit: Fit
    bandwidth: float
    noise: float  # the standard deviation of the score's estimation error
    rule: str
    warnings: tuple[EteWarning, ...]

    @cached_property
    def estimator(self) -> Estimator:
        """The fit's estimator, with the outcome model recalibrated along the score.

        The equation needs an outcome model that is right where the kernel looks. A linear one
        cannot follow the very bends that the smoother is meant to find, and the bands then fail.
        """
        return replace(self.fit.estimator, recalibrate=True)

    def joint(self, t: Array, block: str = "effect") -> Estimate:
        """The curve at the scores ``t``, of shape (1, m)."""
        estimator = self.estimator
        width = self.bandwidth / estimator.scale.spread[0]
        for centre in t[0]:
            if np.sum(np.abs(estimator.t[0] - centre) < 2 * self.bandwidth) < _FEWEST_ROWS:
                raise EteError(
                    f"Too few scores lie near {centre:.4g} to smooth there. "
                    "Use a larger bandwidth, or points where the score has data."
                )

        def at(expansion: Expansion, centre: float) -> tuple[Array, Array]:
            def kernel(u: Array) -> Array:
                return np.exp(-0.5 * ((u[0] - centre) / width) ** 2)

            roots = [
                (np.array([[sign, sign * centre]]), solve(expansion, _LINE, arm, kernel))
                for arm, sign in enumerate(SIGNS[block])
                if sign
            ]
            values = np.sum([line @ root.beta for line, root in roots], axis=0)
            return values, np.sum([line @ root.influence for line, root in roots], axis=0)

        centres = estimator.scale.standardise(t)[0]
        return estimator.estimate(lambda e: stack(at(e, centre) for centre in centres))

    def pointwise(self, t: Array, block: str = "effect") -> tuple[Array, Array]:
        parts = (self.joint(t[:, i : i + 25], block) for i in range(0, t.shape[1], 25))
        values, errors = np.hstack([[part.values, part.std_err] for part in parts])
        return values, errors


def smooth(fit: Fit, bandwidth: float | None) -> Smoother:
    """``fit`` has one score."""
    fit.estimator.check_varies()
    strength = score_strength(fit)
    notes = strength_warnings(fit, strength, None, is_line=False)
    spread = float(fit.estimator.scale.spread[0])
    noise = _noise(fit, 1.0 if strength is None else strength.reliability[0])
    if bandwidth is not None:
        check_between("bandwidth", bandwidth, 0, np.inf)
        if bandwidth < noise and fit.settings.estimator != "aipw":
            notes.append(
                WeakScoreWarning(
                    f"The bandwidth {bandwidth:.3g} is below the score's own noise ({noise:.3g}), "
                    "so the curve and its bands are unreliable. Use a larger one."
                )
            )
        return Smoother(fit, float(bandwidth), noise, "given", tuple(notes))
    chosen, floor = spread * _plug_in_bandwidth(fit), NOISE_MULTIPLE * noise
    rule = "plug-in rule" if chosen >= floor else f"{NOISE_MULTIPLE:g} times the score's noise"
    # With a lumpy score, every point of the curve must still have neighbours on both sides.
    ordered = np.sort(fit.estimator.t[0])
    low, high = fit.grid(points=2)
    gap = np.diff(ordered[(ordered >= low) & (ordered <= high)]).max(initial=0) / 2
    if gap > max(chosen, floor):
        rule = "half the widest gap between scores"
    return Smoother(fit, float(max(chosen, floor, gap)), noise, rule, tuple(notes))


def _noise(fit: Fit, reliability: float) -> float:
    """From the measured noise of the nuisances, or else from the score's reliability."""
    checker = fit.checker
    spread = float(checker.scale.spread[0])
    if reliability == 1.0 or checker.repeats[0].noise is None:
        return spread * float(np.sqrt(np.clip(1 - reliability, 0, 1)))
    score, variances = fit.scores[0], []
    for nuisances in checker.repeats:
        assert nuisances.noise is not None
        slopes = score.derivatives(nuisances.h, checker.observed.indicator[score.pv])[0]
        variances.append(
            sum(slopes[z] ** 2 * nuisances.noise[z, score.pv, score.pv] for z in (0, 1))
        )
    return float(np.sqrt(np.average(np.mean(variances, axis=0), weights=fit.sample.weights)))


def _plug_in_bandwidth(fit: Fit) -> float:
    """The bandwidth, in standard deviations, that minimises the approximate integrated error.

    This is the rule of Fan and Gijbels with a quartic pilot curve. The learned score adds two
    sources of variance: its error moves a row along the curve, and it changes the row's kernel
    weight, which costs more the narrower the kernel is.
    """
    estimator, weights = fit.checker, fit.sample.weights
    points = [expansion.points[0] for expansion in estimator.expansions("aipw")]
    fitted = np.mean([point.mu[1] - point.mu[0] for point in points], axis=0)
    contrast = fitted + np.mean([p.shift[1] - p.shift[0] for p in points if p.shift is not None], 0)
    u = estimator.scale.standardise(estimator.t)[0]
    low, high = np.quantile(u, [0.025, 0.975])
    inside = (u >= low) & (u <= high)
    pilot = quartic(u[inside], contrast[inside], weights[inside])
    held = fit.settings.estimator == "aipw"
    moves = 0.0 if held else estimator.expansion.apply(lambda point: point[0]) - u
    parts = np.array([contrast - pilot(u) - pilot.deriv()(u) * moves, (fitted - pilot(u)) * moves])
    # As variances of means, they carry the effect of weights and clusters.
    level, tilt = estimator.from_influence(np.zeros(2), inside * parts).cov.diagonal()
    bend = np.average(inside * pilot.deriv(2)(u) ** 2, weights=weights)
    h = np.geomspace(0.02, _WIDEST, 200)
    error = bend * h**4 / 4 + (high - low) / (2 * np.sqrt(np.pi)) * (level / h + tilt / (2 * h**3))
    return float(h[error.argmin()])
