"""Calibrate a confounder's strength against observed covariates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.analyses.fit import Fit
from etereg.analyses.sensitivity import Exposure, riesz_factors, squared_errors
from etereg.exceptions import EteError, check_choice
from etereg.nuisance.nuisances import Nuisances


def compare(fit: Fit, exposures: Sequence[Exposure], option: Any) -> pd.DataFrame:
    """How strong a confounder each set of covariates would be, had it gone unmeasured."""
    rows = []
    for label, names in _benchmark_sets(fit, option).items():
        long, short = fit.crossfit.repeats, _fit_without(fit, names)
        for exposure in exposures:
            (theta, sigma2, nu2), (theta_s, sigma2_s, nu2_s) = (
                _held_moments(fit, exposure.multipliers, repeats) for repeats in (long, short)
            )
            gain_y, gain_d, change = max(sigma2_s - sigma2, 0), max(nu2 - nu2_s, 0), theta_s - theta
            room = np.sqrt(gain_y * gain_d)
            rho = np.clip(change / room, -1, 1) if room else np.sign(change)
            cf_y, cf_d = np.clip([gain_y / sigma2, gain_d / nu2_s], 0, 1)
            rows.append((label, exposure.name, cf_y, cf_d, rho, change))
    return pd.DataFrame(rows, columns=["benchmark", "target", "cf_y", "cf_d", "rho", "change"])


def _held_moments(fit: Fit, multipliers: Array, repeats: Sequence[Nuisances]) -> Array:
    """The contrast, ``sigma2`` and ``nu2`` under given nuisances, with ``a_z`` held fixed."""
    observed, theta, nu = fit.observed, [], []
    for a, r in zip(multipliers, repeats, strict=True):
        theta.append(
            (a * (r.mu + observed.inverse_weights(r.propensities) * (observed.y - r.mu))).sum(
                axis=0
            )
        )
        nu.append((a**2 * riesz_factors(fit, r)).sum(axis=0))
    per_row = [np.mean(theta, axis=0), squared_errors(fit, repeats), np.mean(nu, axis=0)]
    return np.average(per_row, axis=1, weights=observed.weights)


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
