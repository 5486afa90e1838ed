"""Calibrate a confounder's strength against observed covariates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.analyses.sensitivity.estimate import PLUG_IN, Exposure, squared_errors, squared_weights
from etereg.exceptions import EteError, EteWarning, FitWarning, check_choice, emit
from etereg.fit.fitted_sample import Fit
from etereg.thresholds import BENCHMARK_MISFIT


def compare(fit: Fit, exposures: Sequence[Exposure], option: Any) -> pd.DataFrame:
    """How strong a confounder each set of covariates would be, had it gone unmeasured."""
    rows = []
    for label, names in _benchmark_sets(fit, option).items():
        short = _fit_without(fit, names)
        emit(_misfit_warnings(fit, short, label))
        rows += [(label, exposure.name, *_gains(fit, exposure, short)) for exposure in exposures]
    return pd.DataFrame(rows, columns=["benchmark", "target", "cf_y", "cf_d", "rho", "change"])


def _gains(fit: Fit, exposure: Exposure, short: Fit) -> list[float]:
    """``cf_y``, ``cf_d``, ``rho`` and the change in the estimate, with ``a_z`` held fixed."""
    if not exposure.has_bounds:
        return [np.nan] * 4
    a = exposure.multipliers

    def means(per_row: Callable[[Fit], Array]) -> Array:
        return np.array(
            [np.average(per_row(own), weights=own.sample.weights) for own in (fit, short)]
        )

    theta, theta_short = means(lambda own: _held_contrast(own, a))
    sigma2, sigma2_short = means(squared_errors)
    sizes = means(lambda own: squared_weights(own, a))
    if exposure.note == PLUG_IN or sizes.min() <= 0:
        sizes = means(lambda own: squared_weights(own, a, debiased=False))
    nu2, nu2_short = sizes
    gain_y, gain_d = max(sigma2_short - sigma2, 0), max(nu2 - nu2_short, 0)
    change, room = theta_short - theta, np.sqrt(gain_y * gain_d)
    rho = np.clip(change / room, -1, 1) if room else np.sign(change)
    return [_share(gain_y, sigma2), _share(gain_d, nu2_short), rho, change]


def _misfit_warnings(fit: Fit, short: Fit, label: str) -> list[EteWarning]:
    """Fewer covariates make the true propensity less extreme, so wilder weights are a misfit."""
    ones = np.ones((len(short.crossfit.repeats), 2, fit.sample.nobs))
    with_them, without = (
        squared_weights(own, ones, debiased=False) @ own.sample.weights for own in (fit, short)
    )
    if without <= BENCHMARK_MISFIT * with_them:
        return []
    return [
        FitWarning(
            f"Without {label!r} the propensity model fits badly, so that benchmark is unreliable. "
            "Leave out related columns together, such as a variable and its square, as in "
            "benchmark=[['x', 'x_squared']]."
        )
    ]


def _share(gain: float, whole: float) -> float:
    return min(gain / whole, 1.0) if whole > 0 else float(gain > 0)


def _held_contrast(fit: Fit, multipliers: Array) -> Array:
    repeats = fit.crossfit.repeats
    values = [replace(fit.estimator, repeats=[nuisances]).arm_values() for nuisances in repeats]
    return (multipliers * values).sum(axis=1).mean(axis=0)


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
