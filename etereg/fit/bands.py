"""Pointwise and uniform confidence bands for any curve over the score."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.estimation.inference import (
    Estimate,
    critical_value,
    resampled_critical_value,
    uniform_critical_value,
)
from etereg.exceptions import EteError, ExtrapolationWarning, emit
from etereg.fit.fit import Fit
from etereg.fit.projection import Projection, suited_model
from etereg.thresholds import BAND_MOST_POINTS


class Fitted(Protocol):
    """A curve that can be evaluated at scores of shape (d, m)."""

    @property
    def fit(self) -> Fit: ...

    def pointwise(self, t: Array, block: str) -> tuple[Array, Array]: ...

    def joint(self, t: Array, block: str) -> Estimate: ...


@dataclass(frozen=True)
class _LogRatio:
    """The log of a curve's treated mean over its control mean, with errors by the delta method."""

    curve: Fitted

    @property
    def fit(self) -> Fit:
        return self.curve.fit

    def pointwise(self, t: Array, block: str) -> tuple[Array, Array]:
        (treated, one), (control, other), (_, difference) = (
            self.curve.pointwise(t, name) for name in ("treated", "control", "effect")
        )
        values = self._log_ratio(t, treated, control)
        twice_covariance = one**2 + other**2 - difference**2
        variance = (one / treated) ** 2 + (other / control) ** 2
        return values, np.sqrt(np.maximum(variance - twice_covariance / (treated * control), 0))

    def joint(self, t: Array, block: str) -> Estimate:
        if not isinstance(self.curve, Projection):
            raise EteError("A smoothed ratio has no uniform band. Use band='pointwise'.")
        (treated, one), (control, other) = (
            self.curve.gradient(t, name) for name in ("treated", "control")
        )
        values = self._log_ratio(t, treated, control)
        return self.curve.estimate.linear(one / treated[:, None] - other / control[:, None], values)

    def _log_ratio(self, t: Array, treated: Array, control: Array) -> Array:
        for arm, means in (("treated", treated), ("control", control)):
            if means.min() <= 0:
                where = ", ".join(f"{score:.4g}" for score in t[:, means.argmin()])
                remedy = "Use scale='difference'"
                if model := suited_model(self.fit):
                    remedy = f"Use model={model!r}, whose means are always positive"
                raise EteError(
                    f"A ratio needs positive means, but this curve puts the {arm} arm's at "
                    f"{means.min():.3g} where the score is {where}. {remedy}."
                )
        return np.log(treated / control)


def ratio_frame(
    curve: Fitted, t: Array, grid: Array | None, alpha: float, band: str
) -> pd.DataFrame:
    """The treated mean over the control mean, with limits that are formed on the log scale."""
    logs = band_frame(_LogRatio(curve), t, grid, alpha, band)
    with np.errstate(over="ignore"):
        ratios = logs.drop(columns="std_err").apply(np.exp)
    ratios.insert(1, "std_err", ratios["estimate"] * logs["std_err"])
    return ratios


def band_frame(
    curve: Fitted, t: Array, grid: Array | None, alpha: float, band: str, block: str = "effect"
) -> pd.DataFrame:
    """The curve at ``t``. A uniform band holds over ``grid`` too, however few ``t`` are."""
    source = curve.curve if isinstance(curve, _LogRatio) else curve
    df = source.df if isinstance(source, Projection) else curve.fit.df
    critical = critical_value(alpha, df)
    if band == "uniform" and (grid is None or grid is t):
        joint = curve.joint(t, block)
        values, errors = joint.values, joint.std_err
        critical = _uniform(joint, curve.fit, alpha)
    else:
        values, errors = curve.pointwise(t, block)
        if band == "uniform" and grid is not None:
            beyond = ((t < grid.min(axis=1)[:, None]) | (t > grid.max(axis=1)[:, None])).any(axis=0)
            extra = np.unique(t[:, beyond], axis=1)
            picks = np.linspace(0, extra.shape[1] - 1, min(extra.shape[1], BAND_MOST_POINTS))
            region = np.hstack([grid, extra[:, picks.astype(int)]])
            critical = _uniform(curve.joint(region, block), curve.fit, alpha)
    return interval_frame(values, errors, critical)


def _uniform(joint: Estimate, fit: Fit, alpha: float) -> float:
    """A local fit comes with its influence values: it rests on few rows, and is skewed."""
    critical = uniform_critical_value(joint.cov, alpha, joint.df)
    if joint.influence is None:
        return critical
    weights, clusters = fit.sample.weights, fit.sample.design.clusters
    return max(critical, resampled_critical_value(joint.influence, weights, clusters, alpha))


def interval_frame(values: Array, errors: Array, critical: float) -> pd.DataFrame:
    lower, upper = values - critical * errors, values + critical * errors
    return pd.DataFrame({"estimate": values, "std_err": errors, "lower": lower, "upper": upper})


def read_points(at: Any, width: int = 1) -> Array:
    """The user's score values, with shape (width, m)."""
    try:
        points = np.array(at, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        points = np.empty(0)
    if width == 1 and points.ndim == 1:
        points = points[:, None]
    points = np.atleast_2d(points)
    if not (points.size and points.shape[1:] == (width,) and np.isfinite(points).all()):
        each = "finite score values" if width == 1 else f"rows of {width} finite scores"
        raise EteError(f"at must hold {each}, not {at!r}.")
    return points.T


def warn_outside(fit: Fit, t: Array) -> None:
    """Warn of scores beyond those of everyone in the fit."""
    for j, (name, values) in enumerate(zip(fit.score_names, t, strict=True)):
        low, high = fit.score_range(j)
        outside = values[(values < low) | (values > high)]
        if len(outside):
            emit(
                [
                    ExtrapolationWarning(
                        f"{len(outside)} of {len(values)} values of {name!r} (for example "
                        f"{outside[0]:.4g}) lie outside the fitted range, {low:.4g} to {high:.4g}. "
                        "The curve there is extrapolation.",
                        code="extrapolation",
                        about=name,
                    )
                ]
            )
