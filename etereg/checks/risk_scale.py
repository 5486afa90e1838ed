"""Is a given score a risk that a ratio model could not put on the link's scale?

A risk in percent, or one with values rounded to 0, enters ``"odds-ratio"`` as it is. So does an age
or a count of points, and rightly. The outcome tells them apart: a risk has about its mean, or
predicts it clearly better on the logit scale.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import logit

from etereg._typing import Array
from etereg.estimation.curve_forms import Curve
from etereg.estimation.quasi_likelihood import QuasiCurve
from etereg.exceptions import DataWarning, EteWarning, spelled
from etereg.fit.fit import Fit
from etereg.nuisance.glm.newton import fit_weighted
from etereg.thresholds import RISK_DEVIANCE, RISK_MISCALIBRATION, RISK_SCALES_AGREE

_WIDEST_CLIP = 0.05  # for a risk with one decimal


def risk_scale_warnings(fit: Fit, curves: Sequence[Curve]) -> list[EteWarning]:
    """One for each such score."""
    curve = next((own for own in curves if isinstance(own, QuasiCurve)), None)
    if curve is None or not fit.is_given:
        return []
    if curve.link == "log" and not fit.sample.outcome.is_indicator:
        return []
    notes: list[EteWarning] = []
    for score, edge, t in zip(fit.scores, curve.edges, fit.estimator.t, strict=True):
        if edge is not None or t.min() < 0 or t.max() > 100:
            continue
        unit = 100 if t.max() > 1 else 1
        risk = t / unit
        # A risk that was rounded to 0 lies below half of the smallest one that was not.
        room = np.minimum(risk, 1 - risk)
        bound = min(float(f"{room[room > 0].min(initial=1) / 2:.0e}"), _WIDEST_CLIP)
        if _is_risk(fit, risk.clip(bound, 1 - bound), t):
            name, clip = fit.sample.pvs[score.pv].name, bound if room.min() == 0 else None
            notes.append(_warning(fit, name, curve.link, unit, clip))
    return notes


def _is_risk(fit: Fit, risk: Array, plain: Array) -> bool:
    """False also where the logit is so nearly a line in the ``plain`` score that either serves."""
    linked = logit(risk)
    if np.corrcoef(linked, plain)[0, 1] ** 2 > RISK_SCALES_AGREE:
        return False
    y, z, weights = fit.observed.y, fit.observed.z, fit.sample.design.weights
    gain = 0.0
    for rows in (z == 0, z == 1):
        own = y[rows], weights[rows]
        gain += _deviance(plain[rows], *own) - _deviance(linked[rows], *own)
    ratio = (y @ (weights * (z == 0))) / (risk @ (weights * (z == 0)))
    is_calibrated = 1 / RISK_MISCALIBRATION < ratio < RISK_MISCALIBRATION
    return gain > (-RISK_DEVIANCE if is_calibrated else RISK_DEVIANCE)


def _deviance(score: Array, y: Array, weights: Array) -> float:
    """Of a logistic regression on the score, up to a constant."""
    if not (np.ptp(score) and 0 < np.average(y, weights=weights) < 1):
        return 0.0
    x = np.column_stack([np.ones(len(y)), (score - score.mean()) / score.std()])
    index = x @ fit_weighted(x, y, weights[None], logistic=True)[0]
    return float(2 * weights @ (np.logaddexp(0, index) - y * index))


def _warning(fit: Fit, name: str, link: str, unit: int, clip: float | None) -> EteWarning:
    """``clip`` is None unless some risks are exactly 0 or 1."""
    is_column = any(own.name == name for own in fit.sample.covariates.variables.values())
    code = (spelled(name) if is_column else name) + " / 100" * (unit == 100)
    fix = f"I({code})" if clip is None else f"np.clip({code}, {clip:g}, {1 - clip:.10g})"
    fault = "goes above 1" if unit == 100 else "reaches 0 or 1"
    return DataWarning(
        f"The score {name!r} {fault}, so it enters the curve as it is, and not by its {link}. The "
        "curve may then be far off at low scores. If the score is a risk"
        f"{' in percent' * (unit == 100)}, write {fix} in its place. Otherwise try its logarithm.",
        code="risk-not-linked",
        about=name,
    )
