"""Pointwise and uniform confidence bands for any curve over the score."""

from typing import Any, Protocol

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.analyses.fit import Fit
from etereg.analyses.projection import Projection
from etereg.estimation.inference import (
    Estimate,
    critical_value,
    resampled_critical_value,
    uniform_critical_value,
)
from etereg.exceptions import EteError, ExtrapolationWarning, emit

_MOST_POINTS = 200  # of the user's points that join the grid for a uniform band


class Fitted(Protocol):
    """A curve that can be evaluated at scores of shape (d, m)."""

    @property
    def fit(self) -> Fit: ...

    def pointwise(self, t: Array, block: str) -> tuple[Array, Array]: ...

    def joint(self, t: Array, block: str) -> Estimate: ...


def band_frame(
    curve: Fitted, t: Array, grid: Array | None, alpha: float, band: str, block: str = "effect"
) -> pd.DataFrame:
    """The curve at ``t``. A uniform band holds over ``grid`` too, however few ``t`` are."""
    df = curve.df if isinstance(curve, Projection) else curve.fit.estimator.df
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
            picks = np.linspace(0, extra.shape[1] - 1, min(extra.shape[1], _MOST_POINTS))
            region = np.hstack([grid, extra[:, picks.astype(int)]])
            critical = _uniform(curve.joint(region, block), curve.fit, alpha)
    return interval_frame(values, errors, critical)


def _uniform(joint: Estimate, fit: Fit, alpha: float) -> float:
    """A local fit comes with its influence values: it rests on few rows, and is skewed."""
    critical = uniform_critical_value(joint.cov, alpha, joint.df)
    if joint.influence is None:
        return critical
    weights, clusters = fit.sample.weights, fit.sample.clusters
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
    for name, values, fitted in zip(fit.score_names, t, fit.estimator.t, strict=True):
        low, high = fitted.min(), fitted.max()
        outside = values[(values < low) | (values > high)]
        if len(outside):
            emit(
                [
                    ExtrapolationWarning(
                        f"{len(outside)} of {len(values)} values of {name!r} (for example "
                        f"{outside[0]:.4g}) lie outside the fitted range, {low:.4g} to {high:.4g}. "
                        "The curve there is extrapolation."
                    )
                ]
            )
