"""Do a few rows carry much of an estimate's variance, and what makes them extreme?

Their share is ``1 - V' / V``, where ``V'`` is the sandwich variance with their influence values set
to zero. The check is etereg's own.
"""

from dataclasses import dataclass

import numpy as np

from etereg._typing import Array
from etereg.checks import overlap_balance
from etereg.checks.blame_covariate import Culprit, find_culprit
from etereg.exceptions import DataWarning, EteWarning, OverlapWarning, listing
from etereg.fit.fit import Fit
from etereg.fit.projection import Projection
from etereg.inputs.coding.outcome import Coded
from etereg.thresholds import (
    DOMINANT_RESPONSE_SHARE,
    DOMINANT_ROWS,
    DOMINANT_SCREEN_SHARE,
    DOMINANT_SHARE,
    HEAVY_WEIGHT,
    OUTLYING_SDS,
)


@dataclass(frozen=True)
class Leaning:
    """The share of an estimate's variance that a few rows carry, which are extreme in one way."""

    estimate: str
    cause: str | int  # see `_causes`
    rows: Array
    share: float

    @property
    def floor(self) -> float:
        """The share from which that deserves a warning."""
        return max(DOMINANT_SHARE, DOMINANT_RESPONSE_SHARE if isinstance(self.cause, int) else 0)

    def warning(self, fit: Fit, share: str) -> EteWarning:
        return _warning(fit, self.estimate, self.rows, share, self.cause)


def concentration_warnings(projection: Projection) -> list[EteWarning]:
    """At most one warning, on the estimate that leans most on a few extreme rows.

    Rows that are extreme in nothing are left alone: in a small sample or a rich working model,
    some ordinary rows always carry much.
    """
    fit, influence = projection.fit, projection.estimate.influence
    if influence is None or not _is_concentrated(projection, influence):
        return []
    leanings = _leanings(fit, _estimates(projection, influence))
    worst = max(
        (own for own in leanings if own.share > own.floor), key=lambda own: own.share, default=None
    )
    return [worst.warning(fit, f"{worst.share:.0%}")] if worst else []


def shard_leanings(fit: Fit, estimates: dict[str, Array]) -> list[tuple[Leaning, EteWarning]]:
    """For estimates with these influence values. Each warning has ``<share>`` still to fill in."""
    screened = {name: own for name, own in estimates.items() if _has_large_rows(fit, own)}
    found = _leanings(fit, screened) if screened else []
    return [(own, own.warning(fit, "<share>")) for own in found]


def _leanings(fit: Fit, estimates: dict[str, Array]) -> list[Leaning]:
    causes, found = _causes(fit), []
    for name, values in estimates.items():
        squares = (values * fit.sample.weights) ** 2
        largest = np.argsort(-squares)[:DOMINANT_ROWS]
        least = squares.sum() * DOMINANT_SHARE / DOMINANT_ROWS / 2
        largest = largest[squares[largest] > least]
        for cause, is_extreme in causes.items():
            if len(rows := largest[is_extreme[largest]]):
                found.append(Leaning(name, cause, rows, _share(fit, values, rows)))
    return found


def _has_large_rows(fit: Fit, influence: Array) -> bool:
    squares = (influence * fit.sample.weights) ** 2
    enough = DOMINANT_SCREEN_SHARE * squares.sum()
    is_possible = squares.max() * DOMINANT_ROWS > enough  # saves most of the sorting
    return bool(is_possible and np.sort(squares)[-DOMINANT_ROWS:].sum() > enough)


def _is_concentrated(projection: Projection, influence: Array) -> bool:
    """A quick screen, since most fits have no such rows. The curve's middle stands for the ATE."""
    middle = projection.gradient(projection.fit.scale.centre[:, None])[1]
    combinations = (*middle, *_slopes(projection).values())
    return any(_has_large_rows(projection.fit, own @ influence) for own in combinations)


def _slopes(projection: Projection) -> dict[str, Array]:
    """The slopes that describe the effect and have a sampling error, as combinations."""
    rows = zip(projection.names, projection.to_params, projection.params.std_err, strict=True)
    return {
        name: combination
        for name, combination, error in rows
        if (name.startswith("effect:") or not projection.is_shared)
        and not name.endswith(":Intercept")
        and error > 0
    }


def _estimates(projection: Projection, influence: Array) -> dict[str, Array]:
    """Each row's influence on the ATE and on the slopes."""
    control, treated = projection.fit.estimator.arm_values()
    ate = np.average(treated - control, weights=projection.fit.sample.weights)
    slopes = {repr(name): row @ influence for name, row in _slopes(projection).items()}
    name = projection.fit.sample.design.population.abbreviation
    return {f"the {name}": treated - control - ate, **slopes}


def _share(fit: Fit, influence: Array, rows: Array) -> float:
    """The part of the variance that goes if these rows do."""
    both = np.array([influence, influence])
    both[1, rows] = 0.0
    both[1] -= np.average(both[1], weights=fit.sample.weights)
    whole, rest = fit.estimator.from_influence(np.zeros(2), both).cov.diagonal()
    return float(1 - rest / whole) if whole > 0 else 0.0


def _causes(fit: Fit) -> dict[str | int, Array]:
    """For each way of being extreme, the rows that are. A number is a response's position."""
    sample, z = fit.sample, fit.observed.z
    inverse = fit.observed.inverse_weights(overlap_balance.propensities(fit))
    inverse *= sample.design.relative_weights
    typical = np.array([[np.median(inverse[arm, z == arm])] for arm in (0, 1)])
    causes: dict[str | int, Array] = {
        "propensity": (inverse > HEAVY_WEIGHT * typical).any(axis=0),
        "weight": sample.design.weights > HEAVY_WEIGHT * np.median(sample.design.weights),
    }
    for position, response in enumerate(_responses(fit)):
        if len(np.unique(response.values)) > 2:  # a rare event is no outlier
            causes[position] = _is_outlying(response.values)
    mu = fit.estimator.mu
    causes["prediction"] = np.any([_is_outlying(v) for v in (*fit.estimator.t, *mu)], axis=0)
    return causes


def _responses(fit: Fit) -> list[Coded]:
    return [fit.sample.outcome, *fit.sample.pvs]


def _is_outlying(values: Array) -> Array:
    """Measured against the other rows, as outliers inflate the spread that should reveal them."""
    distances = np.abs(values - np.median(values))
    rest = values[np.argsort(distances)[:-DOMINANT_ROWS]]
    spread = rest.std() if len(rest) > DOMINANT_ROWS else 0.0
    return distances > OUTLYING_SDS * (spread or np.inf)


def _warning(fit: Fit, name: str, rows: Array, share: str, cause: str | int) -> EteWarning:
    quoted = {"rows": listing(fit.sample.rows.index[rows].tolist())}
    who = "One row" if len(rows) == 1 else f"{len(rows)} rows"
    verb = "carries" if len(rows) == 1 else "carry"
    lead = f"{who} (index <rows>) {verb} {share} of the variance of {name}"
    if isinstance(cause, int):
        response = _responses(fit)[cause]
        values, median = response.values[rows], np.median(response.values)
        extreme = values[np.abs(values - median).argmax()]
        quoted |= {"value": f"{extreme:.4g}", "median": f"{median:.4g}"}
        text = f"{lead}, {_extreme_response(fit, response)}"
        return DataWarning(text, code="extreme-response", **quoted)
    if cause == "weight":
        ratio = fit.sample.design.weights[rows].max() / np.median(fit.sample.design.weights)
        text = f"{lead}, through sampling weights of up to <ratio> times the median."
        quoted["ratio"] = f"{ratio:,.0f}"
        return DataWarning(
            f"{text} Check the weights, or trim them.", code="extreme-weight", **quoted
        )
    culprit = find_culprit(fit.sample, rows)
    reason = f": {culprit.description}" if culprit else ""
    quoted |= culprit.quoted if culprit else {}
    if cause == "prediction":
        text = f"{lead}, through extreme predictions{reason}. {_remedy(culprit)}"
        return DataWarning(text, code="extreme-prediction", **quoted)
    own = overlap_balance.propensities(fit)[fit.observed.z[rows].astype(int), rows].min()
    remedy = overlap_balance.overlap_remedy(fit, culprit)
    text = f"{lead}, through a chance of the arm received as low as <chance>{reason}. {remedy}"
    return OverlapWarning(text, code="extreme-propensity", chance=f"{own:.2g}", **quoted)


def _extreme_response(fit: Fit, response: Coded) -> str:
    if overlap_balance.is_completed(fit, response) and (response.event or response.is_indicator):
        return (
            f"through a completed value of {response.name!r} of <value>: very few people "
            "like them were observed. Use fewer covariates"
            f"{', or an earlier horizon' if response.event is not None else ''}."
        )
    return (
        f"through extreme values of {response.name!r} (<value>, against a median of <median>). "
        "Check them; if they are right, see whether the result survives capping the variable."
    )


def _remedy(culprit: Culprit | None) -> str:
    if culprit is None:
        return "Check these rows' covariates."
    if culprit.is_level:
        return "Merge such levels with others, or leave out <term>."
    return "Check <term> in these rows, or cap it."
