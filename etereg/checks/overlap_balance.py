"""Overlap, covariate balance and the out-of-fold fit of the nuisances."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.checks.blame_covariate import Culprit, find_culprit
from etereg.design.population import POPULATIONS
from etereg.exceptions import DataWarning, EteWarning, OverlapWarning, show
from etereg.fit.fit import Fit, kept
from etereg.inputs.coding.outcome import Coded
from etereg.inputs.covariates.matrix import Covariates
from etereg.inputs.sample import effective_size
from etereg.nuisance.glm.whitening import chunks
from etereg.nuisance.training_data import pv_key
from etereg.thresholds import (
    CLIPPED_SHARE,
    EFFECTIVE_SHARE,
    END_CHANCE,
    EXPECTED_BEYOND_RANGE,
    IMBALANCE_ERRORS,
    PROPENSITY_GAP,
    PROPENSITY_GAP_ERRORS,
)

_ROUNDING = 1e-9
_RANGE_CELLS = 300_000  # of the matrix: an even sample of its rows shows any gap that matters

ARMS = ("control", "treated")


def propensities(fit: Fit) -> Array:
    first, *others = (nuisances.propensities for nuisances in fit.held_out.repeats)
    return sum(others, first) / len(fit.held_out.repeats) if others else first


def propensity(fit: Fit) -> Array:
    return propensities(fit)[1]


@kept("overlap", "The overlap")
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


def _clipped(fit: Fit, arms: tuple[int, ...] | None = None) -> Array:
    """Only on the side that matters: the treated need controls like them, but not the reverse."""
    design = fit.sample.design
    bound = design.bounds(fit.settings.clip)[:2, None] * (1 + 1e-9)
    is_low = np.any([r.propensities <= bound for r in fit.crossfit.repeats], axis=0)
    return is_low[list(arms or design.population.needed_arms)].any(axis=0)


def bound_words(fit: Fit) -> str:
    """The bound on the estimated propensities, which is below ``clip`` for a very small arm."""
    lowest = fit.sample.design.bounds(fit.settings.clip)[:2].min()
    return f"{lowest:g}" if lowest == fit.settings.clip else f"{lowest:.2g}"


def overlap_warnings(fit: Fit, found: dict[str, float]) -> list[EteWarning]:
    sample, problems = fit.sample, []
    short = set()  # the arms that some people could hardly get
    is_clipped = found["clipped"] > CLIPPED_SHARE * sample.nobs
    if is_clipped:
        problems.append(f"{found['clipped']:,} propensities were clipped at {bound_words(fit)}")
        short |= {z for z in (0, 1) if _clipped(fit, (z,)).mean() > CLIPPED_SHARE / 2}
    for z, arm in enumerate(ARMS):
        weights = sample.design.weights[sample.treatment.values == z]
        effective = found[f"effective_{arm}"]
        is_needed = z in sample.design.population.needed_arms
        if is_needed and effective < EFFECTIVE_SHARE * effective_size(weights):
            problems.append(f"the {len(weights):,} {arm} rows count as {effective:,.0f}")
            short.add(z)
    notes = _mean_propensity_warnings(fit) if not is_clipped else []
    if problems:
        culprit, cause, quoted = _overlap_cause(fit, is_clipped)
        notes.append(
            OverlapWarning(
                f"Poor overlap in {sample.treatment.name!r}: {', and '.join(problems)} "
                f"(propensities run from {found['min']:.3g} to {found['max']:.3g}). {cause} "
                f"{overlap_remedy(fit, culprit)}{_population_remedy(fit, short)}",
                code="poor-overlap",
                **quoted,
            )
        )
    return (_empty_range_warnings(fit) + notes) or _thin_end_warnings(fit)


def _empty_range_warnings(fit: Fit) -> list[EteWarning]:
    """Part of a covariate's range lacks an arm, and the propensity model has smoothed that over.

    The weights then look harmless and the covariates balanced, in every population.
    """
    design, covariates = fit.sample.design, fit.sample.covariates
    if is_by_design(fit):
        return []
    some = slice(None, None, 1 + covariates.matrix.size // _RANGE_CELLS)
    x, arm, chances = covariates.matrix[some], design.arm[some], propensities(fit)[:, some]
    if covariates.is_absorbing:
        x = x[:, :-1]
    x = np.asfortranarray(x)
    # A cluster that is assigned whole is one draw, however many rows it has.
    rows_per_unit = 1.0
    if design.clusters is not None:
        sizes = np.bincount(design.clusters[some])
        rows_per_unit = sizes @ sizes / sizes.sum()
    for z in (0, 1):
        own = x.T.compress(arm == z, axis=1).T  # by columns, whose extremes are then quick
        if not len(own):
            continue
        unclipped = np.where(chances[z] > 2 * design.bounds(fit.settings.clip)[z], chances[z], 0)
        for side, beyond in (("lower", x < own.min(axis=0)), ("higher", x > own.max(axis=0))):
            few = beyond.any(axis=1)
            expected = unclipped[few] @ beyond[few]
            if expected.max(initial=0) > EXPECTED_BEYOND_RANGE * rows_per_unit:
                j = int(expected.argmax())
                return [
                    OverlapWarning(
                        f"No overlap in part of <term>: {beyond[:, j].mean():.0%} "
                        f"of the rows have a {side} value than anyone in the {ARMS[z]} arm. The "
                        "propensity model misses that, so the estimates may be biased whatever the "
                        "population. Leave those rows out with subset=.",
                        code="range-lacks-arm",
                        term=repr(covariates.names[j]),
                    )
                ]
    return []


def _thin_end_warnings(fit: Fit) -> list[EteWarning]:
    """Where one arm stands in for the other, it must reach the ends of the score.

    The weights do not show a gap there: if no row fills it, none has a large weight, and the
    standard error is then too small.
    """
    design = fit.sample.design
    if len(design.population.needed_arms) != 1 or is_by_design(fit):
        return []
    (z,), weights = design.population.needed_arms, fit.sample.weights
    chances = propensities(fit)[z]
    for j, t in enumerate(fit.estimator.t):
        low, high = fit.score_quantiles(j, [0.1, 0.9])
        for end, rows in (("lowest", t <= low), ("highest", t >= high)):
            chance = np.average(chances[rows], weights=weights[rows])
            if chance < END_CHANCE * design.shares[z]:
                return [
                    OverlapWarning(
                        f"Poor overlap in {fit.sample.treatment.name!r}: in the tenth of the "
                        f"population with the {end} scores, the chance of being in the {ARMS[z]} "
                        f"arm is only {chance:.0%}. The curve there rests on extrapolation, so its "
                        f"intervals may be too narrow.{_population_remedy(fit, {z})}",
                        code="thin-end",
                    )
                ]
    return []


def _population_remedy(fit: Fit, short: set[int]) -> str:
    """The populations that do not need the ``short`` arms."""
    if len(fit.sample.arms) > 2:
        return ""
    names = [k for k, found in POPULATIONS.items() if not short & set(found.needed_arms)]
    choices = " or ".join(map(repr, names))
    return f" Or ask about people whom the data describe, with population={choices}."


def overlap_remedy(fit: Fit, culprit: Culprit | None) -> str:
    """What the user can still do about extreme propensities."""
    sample = fit.sample
    restrict = "Narrow the subset" if sample.rows.outside_subset else "Use subset="
    restrict += " to leave out people who could hardly get one of the arms"
    if is_by_design(fit):
        return f"{restrict}."
    known = "or pass propensity= if it is known by design; 'randomised' suits a simple trial"
    if culprit is None:
        return f"{restrict}, {known}."
    if not culprit.is_level:
        return f"Check or cap <term>, {known}."
    return (
        "Merge such levels with others or leave out their rows. In a trial, pass propensity=, or "
        "blocks= if treatment was randomised within <term>."
    )


def is_by_design(fit: Fit) -> bool:
    """Whether the propensity comes from the design and not from a model."""
    return fit.sample.design.propensity is not None


def is_completed(fit: Fit, variable: Coded) -> bool:
    """Whether missing or censored values of a response were replaced."""
    return f"completed[{variable.name}]" in (fit.completed or {})


def _overlap_cause(fit: Fit, is_clipped: bool) -> tuple[Culprit | None, str, dict[str, str]]:
    """What the rows with extreme propensities share, a sentence on it, and what that quotes."""
    if is_by_design(fit):
        return None, "These are the design's own probabilities, so a few rows count for much.", {}
    if is_clipped:
        rows = np.flatnonzero(_clipped(fit))
    else:  # the heaviest rows, which make up half of the weights' sum of squares
        tilt = fit.sample.design.relative_weights
        squares = (tilt * fit.observed.inverse_weights(propensities(fit)).sum(axis=0)) ** 2
        order = np.argsort(-squares)
        rows = order[: np.searchsorted(np.cumsum(squares[order]), squares.sum() / 2) + 1]
    z = fit.observed.z
    sizes = [np.count_nonzero(z == arm) for arm in (0, 1)]
    if is_clipped and min(sizes) < 2 * fit.settings.clip * len(z):
        return None, f"Only {min(sizes) / len(z):.1%} of the rows are {ARMS[np.argmin(sizes)]}.", {}
    culprit = find_culprit(fit.sample, rows)
    if culprit is not None:
        return culprit, f"The cause: {culprit.description}.", culprit.quoted
    differences = balance(fit)["before"].abs()
    if differences.max() > IMBALANCE_ERRORS * np.sqrt(1 / sizes[0] + 1 / sizes[1]):
        text = "The arms differ most in <term>, and the estimates rest on extrapolation."
        return None, text, {"term": repr(differences.idxmax())}
    return None, "No covariate separates the arms, so the propensity model seems to overfit.", {}


def _mean_propensity_warnings(fit: Fit) -> list[EteWarning]:
    """The propensities must average to the share treated."""
    design, pi = fit.sample.design, fit.crossfit.repeats[0].pi
    gap = (design.arm == 1) - pi
    mean, share = gap @ design.weights / len(gap), design.shares[1]
    material = min(PROPENSITY_GAP, share / 2, (1 - share) / 2)
    if abs(mean) < (_ROUNDING if is_by_design(fit) else material):
        return []
    if abs(mean) <= PROPENSITY_GAP_ERRORS * np.sqrt(design.covariance(gap[None] - mean)[0, 0]):
        return []
    text = f"averages {share - mean:.3f}, but {share:.1%} of the sample is treated"
    if not is_by_design(fit):
        advice = "Its learner must predict probabilities, without class weights or resampling."
        if (pi <= fit.settings.clip * (1 + 1e-9)).mean() > 0.5:
            advice = (
                "It was clipped above that share, so the intervals are too narrow. Fit it again."
            )
        text = f"The propensity is miscalibrated: it {text}. {advice}"
        return [OverlapWarning(text, code="miscalibrated-propensity")]
    if design.blocks is not None:
        if not (design.cells and design.cells.are_clusters):
            return []
        return [
            OverlapWarning(
                f"The blocks' share of treated clusters {text}: the clusters of one arm are "
                "larger. If people joined or left after their cluster's arm was known, the arms "
                "may not be comparable.",
                code="unequal-clusters",
            )
        ]
    if abs(gap.mean()) < abs(mean) / 2:
        return [
            OverlapWarning(
                f"The given propensity {text}. The weights differ by arm, so it must be the chance "
                "of treatment in the population that they stand for, before any subsampling.",
                code="wrong-propensity",
            )
        ]
    return [
        DataWarning(
            f"Sample ratio mismatch: the given propensity {text}. Check that it is the chance of "
            "the treated arm. If so, find out how one arm lost or gained rows, since the arms may "
            "not be comparable.",
            code="sample-ratio",
        )
    ]


@kept("balance", "The balance")
def balance(fit: Fit) -> pd.DataFrame:
    """Standardised differences, treated minus control, before and after propensity weighting."""
    covariates, z = fit.sample.covariates, fit.observed.z
    inverse = fit.observed.inverse_weights(propensities(fit))
    weights = np.vstack(
        [(z == [[0], [1]]) * fit.sample.design.weights, inverse * fit.sample.weights]
    )
    weights /= weights.sum(axis=1, keepdims=True)
    x = covariates.regressors
    width = x.shape[1]
    names = covariates.names[:width]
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


@kept("nuisance_fit", "The nuisances' fit")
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


@kept("calibration", "The calibration")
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
    z, weights = sample.treatment.values, sample.design.weights
    if not is_by_design(fit):
        yield "pi", sample.treatment.name, "both", (z == 1).astype(float), propensity(fit), weights
    if fit.training is not None and fit.training.weights is not None:
        weights = fit.training.weights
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
