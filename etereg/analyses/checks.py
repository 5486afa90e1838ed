"""Overlap, covariate balance and the out-of-fold fit of the nuisances."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.analyses.fit import Fit
from etereg.exceptions import EteWarning, OverlapWarning
from etereg.nuisance.glm.algebra import chunks
from etereg.nuisance.training import pv_key

CLIPPED_SHARE = 0.01
EFFECTIVE_SHARE = 0.2

ARMS = ("control", "treated")


def propensities(fit: Fit) -> Array:
    return np.mean([nuisances.propensities for nuisances in fit.held_out.repeats], axis=0)


def propensity(fit: Fit) -> Array:
    return propensities(fit)[1]


def overlap(fit: Fit) -> dict[str, float]:
    """The propensity's range, the rows clipped, and each arm's effective size after weighting."""
    repeats, bound = fit.crossfit.repeats, fit.settings.clip * (1 + 1e-9)
    pis = [nuisances.pi for nuisances in repeats]
    clipped = np.any([nuisances.propensities <= bound for nuisances in repeats], axis=(0, 1))
    weights = fit.observed.inverse_weights(propensities(fit)) * fit.sample.weights
    sizes = weights.sum(axis=1) ** 2 / np.einsum("zn,zn->z", weights, weights)
    return {
        "min": float(np.min(pis)),
        "max": float(np.max(pis)),
        "clipped": int(clipped.sum()) if fit.sample.propensity is None else 0,
        "effective_treated": sizes[1],
        "effective_control": sizes[0],
    }


def overlap_warnings(fit: Fit, found: dict[str, float]) -> list[EteWarning]:
    sample, problems = fit.sample, []
    if found["clipped"] > CLIPPED_SHARE * sample.nobs:
        problems.append(f"{found['clipped']:,} propensities were clipped at {fit.settings.clip:g}")
    for z, arm in enumerate(ARMS):
        weights = sample.weights[sample.treatment.values == z]
        effective = found[f"effective_{arm}"]
        if effective < EFFECTIVE_SHARE * weights.sum() ** 2 / (weights @ weights):
            problems.append(f"the {len(weights):,} {arm} rows count as {effective:,.0f}")
    notes: list[EteWarning] = []
    if problems:
        table = balance(fit)["before"].abs()
        culprit = f" The arms differ most in {table.idxmax()!r}." if len(table) else ""
        notes.append(
            OverlapWarning(
                f"Poor overlap in {sample.treatment.name!r}: {', and '.join(problems)} "
                f"(propensities run from {found['min']:.3g} to {found['max']:.3g}).{culprit} "
                "The estimates rest on extrapolation. Restrict the sample with subset=, or pass "
                "propensity= if it is known by design."
            )
        )
    if sample.propensity is not None:
        known = fit.crossfit.repeats[0].pi
        gap = ((sample.treatment.values == 1) - known)[None]
        mean = np.average(gap, axis=1, weights=sample.weights)
        if abs(mean[0]) > 5 * fit.estimator.from_influence(mean, gap - mean).std_err[0]:
            expected = np.average(known, weights=sample.weights)
            notes.append(
                OverlapWarning(
                    f"The given propensity averages {expected:.3f}, but {expected + mean[0]:.1%} "
                    "of the sample is treated. It must be the probability of the treated arm."
                )
            )
    return notes


def balance(fit: Fit) -> pd.DataFrame:
    """Standardised differences, treated minus control, before and after propensity weighting."""
    sample, z = fit.sample, fit.observed.z
    x, inverse = sample.covariates.matrix, fit.observed.inverse_weights(propensities(fit))
    weights = np.vstack([z == 0, z == 1, inverse]) * sample.weights
    weights /= weights.sum(axis=1, keepdims=True)
    means, squares = np.zeros((4, x.shape[1])), np.zeros((2, x.shape[1]))
    for rows in chunks(0, *x.shape):
        centred = x[rows] - x[0]
        means += weights[:, rows] @ centred
        squares += weights[:2, rows] @ centred**2
    spread = np.sqrt((squares - means[:2] ** 2).mean(axis=0))
    return pd.DataFrame(
        {"before": (means[1] - means[0]) / spread, "after": (means[3] - means[2]) / spread},
        index=pd.Index(sample.covariates.names, name="covariate"),
    )


def nuisance_fit(fit: Fit) -> pd.DataFrame:
    """Out-of-fold R-squared, and the slope of the observed on the predicted, which should be 1."""
    rows = {}
    for key, name, arm, observed, predicted, weights in _regressions(fit):
        cov = np.cov(observed, predicted, aweights=weights, ddof=0)
        error = np.average((observed - predicted) ** 2, weights=weights)
        varies = np.ptp(observed) > 0 and np.ptp(predicted) > 0
        r2, slope = (1 - error / cov[0, 0], cov[0, 1] / cov[1, 1]) if varies else (np.nan, np.nan)
        rows[key] = (name, arm, r2, np.sqrt(error), slope)
    columns = ["variable", "arm", "r2", "rmse", "calibration_slope"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("nuisance")


def calibration(fit: Fit, bins: int = 10) -> pd.DataFrame:
    """Mean observed against mean predicted, in equal-sized bins of each prediction."""
    rows = []
    for key, name, arm, observed, predicted, weights in _regressions(fit):
        for part in np.array_split(np.argsort(predicted), min(bins, len(predicted))):
            means = (np.average(v[part], weights=weights[part]) for v in (predicted, observed))
            rows.append((key, name, arm, *means, len(part)))
    return pd.DataFrame(rows, columns=["nuisance", "variable", "arm", "predicted", "observed", "n"])


def _regressions(fit: Fit) -> Iterator[tuple[str, str, str, Array, Array, Array]]:
    sample, repeats = fit.sample, fit.held_out.repeats
    h, mu = np.mean([r.h for r in repeats], axis=0), np.mean([r.mu for r in repeats], axis=0)
    z, weights = sample.treatment.values, sample.weights
    if sample.propensity is None:
        yield "pi", sample.treatment.name, "both", (z == 1).astype(float), propensity(fit), weights
    several = len(sample.pvs) > 1
    learned = () if sample.given_columns else sample.pvs
    found = [
        (pv_key(arm, pv.name, several), pv, arm, h[arm, j])
        for j, pv in enumerate(learned)
        for arm in (1, 0)
        if arm not in pv.unrecorded_arms
    ]
    for key, variable, arm, predicted in found + [
        (f"mu{a}", sample.outcome, a, mu[a]) for a in (1, 0)
    ]:
        rows = z == arm
        yield key, variable.name, ARMS[arm], variable.values[rows], predicted[rows], weights[rows]
