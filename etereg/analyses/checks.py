"""Overlap, covariate balance and the out-of-fold fit of the nuisances."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.analyses.culprits import Culprit, find_culprit
from etereg.analyses.fit import Fit
from etereg.design.coding import Coded
from etereg.design.covariates import Covariates
from etereg.design.sample import effective_size
from etereg.exceptions import EteWarning, OverlapWarning, show
from etereg.nuisance.glm.algebra import chunks
from etereg.nuisance.training import pv_key

CLIPPED_SHARE = 0.01
EFFECTIVE_SHARE = 0.2
_BEYOND_CHANCE = 3.5  # standard errors of a difference between the arms
_MATERIAL_GAP = 0.05  # between the mean fitted propensity and the share treated
_UNEXPLAINED_SHARES = 0.02  # the SD of the design's propensity, given the covariates
_ROUNDING = 1e-9

ARMS = ("control", "treated")


def propensities(fit: Fit) -> Array:
    first, *others = (nuisances.propensities for nuisances in fit.held_out.repeats)
    return sum(others, first) / len(fit.held_out.repeats) if others else first


def propensity(fit: Fit) -> Array:
    return propensities(fit)[1]


def overlap(fit: Fit) -> dict[str, float]:
    """The propensity's range, the rows clipped, and each arm's effective size after weighting."""
    pis = [nuisances.pi for nuisances in fit.crossfit.repeats]
    weights = fit.observed.inverse_weights(propensities(fit)) * fit.sample.weights
    sizes = np.apply_along_axis(effective_size, 1, weights)
    return {
        "min": float(min(pi.min() for pi in pis)),
        "max": float(max(pi.max() for pi in pis)),
        "clipped": 0 if is_by_design(fit) else int(_clipped(fit).sum()),
        "effective_treated": sizes[1],
        "effective_control": sizes[0],
    }


def _clipped(fit: Fit) -> Array:
    bound = fit.settings.clip * (1 + 1e-9)
    return np.any([r.propensities <= bound for r in fit.crossfit.repeats], axis=(0, 1))


def overlap_warnings(fit: Fit, found: dict[str, float]) -> list[EteWarning]:
    sample, problems = fit.sample, []
    is_clipped = found["clipped"] > CLIPPED_SHARE * sample.nobs
    if is_clipped:
        problems.append(f"{found['clipped']:,} propensities were clipped at {fit.settings.clip:g}")
    for z, arm in enumerate(ARMS):
        weights = sample.weights[sample.treatment.values == z]
        effective = found[f"effective_{arm}"]
        if effective < EFFECTIVE_SHARE * effective_size(weights):
            problems.append(f"the {len(weights):,} {arm} rows count as {effective:,.0f}")
    notes = _mean_propensity_warnings(fit) if not is_clipped else []
    notes += _ignored_design_warnings(fit)
    if problems:
        culprit, cause = _overlap_cause(fit, is_clipped)
        notes.append(
            OverlapWarning(
                f"Poor overlap in {sample.treatment.name!r}: {', and '.join(problems)} "
                f"(propensities run from {found['min']:.3g} to {found['max']:.3g}). {cause} "
                f"{overlap_remedy(fit, culprit)}"
            )
        )
    return notes


def overlap_remedy(fit: Fit, culprit: Culprit | None) -> str:
    """What the user can still do about extreme propensities."""
    sample = fit.sample
    restrict = "Narrow the subset" if sample.rows.outside_subset else "Use subset="
    restrict += " to leave out people who could hardly get one of the arms"
    if is_by_design(fit):
        return f"{restrict}."
    if culprit is None:
        return f"{restrict}, or pass propensity= if it is known by design."
    if not culprit.is_level:
        return f"Check or cap {culprit.term!r}, or pass propensity= if it is known by design."
    return (
        f"Merge such levels with others or leave out their rows. In a trial, pass propensity=, or "
        f"blocks= if treatment was randomised within {culprit.term!r}."
    )


def is_by_design(fit: Fit) -> bool:
    """Whether the propensity comes from the design and not from a model."""
    return fit.sample.propensity is not None or fit.sample.blocks is not None


def is_completed(fit: Fit, variable: Coded) -> bool:
    """Whether missing or censored values of a response were replaced."""
    return f"completed[{variable.name}]" in (fit.completed or {})


def _overlap_cause(fit: Fit, is_clipped: bool) -> tuple[Culprit | None, str]:
    """What the rows with extreme propensities have in common, and a sentence that says so."""
    if is_by_design(fit):
        return None, "These are the design's own probabilities, so a few rows count for much."
    if is_clipped:
        rows = np.flatnonzero(_clipped(fit))
    else:  # the heaviest rows, which make up half of the weights' sum of squares
        squares = fit.observed.inverse_weights(propensities(fit)).sum(axis=0) ** 2
        order = np.argsort(-squares)
        rows = order[: np.searchsorted(np.cumsum(squares[order]), squares.sum() / 2) + 1]
    z = fit.observed.z
    sizes = [np.count_nonzero(z == arm) for arm in (0, 1)]
    if is_clipped and min(sizes) < 2 * fit.settings.clip * len(z):
        return None, f"Only {min(sizes) / len(z):.1%} of the rows are {ARMS[np.argmin(sizes)]}."
    culprit = find_culprit(fit.sample, rows)
    if culprit is not None:
        return culprit, f"The cause: {culprit.description}."
    differences = balance(fit)["before"].abs()
    if differences.max() > _BEYOND_CHANCE * np.sqrt(1 / sizes[0] + 1 / sizes[1]):
        term = differences.idxmax()
        return None, f"The arms differ most in {term!r}, and the estimates rest on extrapolation."
    return None, "No covariate separates the arms, so the propensity model seems to overfit."


def _mean_propensity_warnings(fit: Fit) -> list[EteWarning]:
    """The propensities must average to the share treated."""
    sample, pi = fit.sample, fit.crossfit.repeats[0].pi
    gap = (sample.treatment.values == 1) - pi
    mean = gap @ sample.weights / sample.nobs
    if abs(mean) < (_MATERIAL_GAP if sample.propensity is None else _ROUNDING):
        return []
    if abs(mean) <= 5 * fit.estimator.from_influence(np.zeros(1), gap[None] - mean).std_err[0]:
        return []
    expected = np.average(pi, weights=sample.weights)
    text = f"averages {expected:.3f}, but {expected + mean:.1%} of the sample is treated"
    if sample.propensity is None:
        advice = "Its learner must predict probabilities, without class weights or resampling."
        return [OverlapWarning(f"The propensity is miscalibrated: it {text}. {advice}")]
    advice = "It must be the probability of the treated arm."
    return [OverlapWarning(f"The given propensity {text}. {advice}")]


def _ignored_design_warnings(fit: Fit) -> list[EteWarning]:
    """The plug-in estimator uses no propensity, so only the covariates can remove confounding."""
    if fit.settings.estimator != "moment" or not is_by_design(fit):
        return []
    shares, x = propensities(fit).T, fit.sample.covariates.matrix
    shares, x = shares - shares.mean(axis=0), x - x.mean(axis=0)
    unexplained = shares - x @ np.linalg.lstsq(x, shares, rcond=None)[0]
    if unexplained.std(axis=0).max() < _UNEXPLAINED_SHARES:
        return []
    source = "the given propensity" if fit.sample.blocks is None else "the blocks' shares"
    return [
        OverlapWarning(
            f"estimator='moment' makes no use of {source}, and the covariates do not account for "
            "how the chance of treatment varies, so the estimates may be confounded. Add what "
            "decided that chance to the covariates, or use the default estimator."
        )
    ]


def balance(fit: Fit) -> pd.DataFrame:
    """Standardised differences, treated minus control, before and after propensity weighting."""
    covariates, z = fit.sample.covariates, fit.observed.z
    inverse = fit.observed.inverse_weights(propensities(fit))
    weights = np.vstack([z == 0, z == 1, inverse]) * fit.sample.weights
    weights /= weights.sum(axis=1, keepdims=True)
    width = len(covariates.names) - covariates.is_absorbing
    x, names = covariates.matrix[:, :width], covariates.names[:width]
    means, squares = np.zeros((4, width)), np.zeros((2, width))
    for rows in chunks(0, *x.shape):
        centred = x[rows] - x[0]
        means += weights[:, rows] @ centred
        squares += weights[:2, rows] @ centred**2
    if covariates.is_absorbing:
        levels, shares = _level_shares(covariates, weights)
        names = [*names, *levels]
        means, squares = np.hstack([means, shares]), np.hstack([squares, shares[:2]])
    variance = (squares - means[:2] ** 2).mean(axis=0)
    spread = np.sqrt(np.where(variance > 0, variance, np.nan))  # it may vary in other arms alone
    return pd.DataFrame(
        {"before": (means[1] - means[0]) / spread, "after": (means[3] - means[2]) / spread},
        index=pd.Index(names, name="covariate"),
    )


def _level_shares(covariates: Covariates, weights: Array) -> tuple[list[str], Array]:
    """The names and the means of the dummies that an absorbed factor would have had."""
    levels = covariates.levels[covariates.unchanged[-1].alias]
    codes = covariates.matrix[:, -1].astype(np.intp)
    shares = np.array([np.bincount(codes, row, len(levels)) for row in weights])
    names = ["{}[{}]".format(covariates.names[-1], show(level).strip("'")) for level in levels]
    return names[1:], shares[:, 1:]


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
    if not is_by_design(fit):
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
