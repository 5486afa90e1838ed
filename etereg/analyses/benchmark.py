"""Calibrate a confounder's strength against observed covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.analyses.fit import Fit
from etereg.analyses.sensitivity import PLUG_IN, Exposure, squared_errors, squared_weights
from etereg.exceptions import EteError, EteWarning, FitWarning, check_choice, emit
from etereg.nuisance.nuisances import Nuisances

_MISFIT = 1.25  # the weights' mean square without the covariates, over that with them


def compare(fit: Fit, exposures: Sequence[Exposure], option: Any) -> pd.DataFrame:
    """How strong a confounder each set of covariates would be, had it gone unmeasured."""
    rows = []
    for label, names in _benchmark_sets(fit, option).items():
        short = _fit_without(fit, names)
        emit(_misfit_warnings(fit, short, label))
        rows += [(label, exposure.name, *_gains(fit, exposure, short)) for exposure in exposures]
    return pd.DataFrame(rows, columns=["benchmark", "target", "cf_y", "cf_d", "rho", "change"])


def _gains(fit: Fit, exposure: Exposure, short: Sequence[Nuisances]) -> list[float]:
    """``cf_y``, ``cf_d``, ``rho`` and the change in the estimate, with ``a_z`` held fixed."""
    if not exposure.has_bounds:
        return [np.nan] * 4
    a, both = exposure.multipliers, (fit.crossfit.repeats, short)

    def means(per_row: list[Array]) -> Array:
        return np.average(per_row, axis=1, weights=fit.sample.weights)

    theta, theta_short = means([_held_contrast(fit, a, repeats) for repeats in both])
    sigma2, sigma2_short = means([squared_errors(fit, repeats) for repeats in both])
    sizes = means([squared_weights(fit, a, repeats) for repeats in both])
    if exposure.note == PLUG_IN or sizes.min() <= 0:
        sizes = means([squared_weights(fit, a, repeats, debiased=False) for repeats in both])
    nu2, nu2_short = sizes
    gain_y, gain_d = max(sigma2_short - sigma2, 0), max(nu2 - nu2_short, 0)
    change, room = theta_short - theta, np.sqrt(gain_y * gain_d)
    rho = np.clip(change / room, -1, 1) if room else np.sign(change)
    return [_share(gain_y, sigma2), _share(gain_d, nu2_short), rho, change]


def _misfit_warnings(fit: Fit, short: Sequence[Nuisances], label: str) -> list[EteWarning]:
    """Fewer covariates make the true propensity less extreme, so wilder weights are a misfit."""
    ones = np.ones((len(short), 2, fit.sample.nobs))
    with_them, without = (
        squared_weights(fit, ones, repeats, debiased=False) @ fit.sample.weights
        for repeats in (fit.crossfit.repeats, short)
    )
    if without <= _MISFIT * with_them:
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


def _held_contrast(fit: Fit, multipliers: Array, repeats: Sequence[Nuisances]) -> Array:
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


def _fit_without(fit: Fit, names: set[str]) -> Sequence[Nuisances]:
    if fit.training is None:
        raise EteError("A benchmark refits the nuisances, so it cannot be used with nuisances=.")
    columns = np.array([bool(origin & names) for origin in fit.sample.covariates.origins])
    return fit.cross_fit_again(fit.training.without(columns)).repeats
