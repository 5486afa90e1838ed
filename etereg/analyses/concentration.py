"""Do a few rows carry much of an estimate's variance, and what makes them extreme?"""

import numpy as np

from etereg._typing import Array
from etereg.analyses import checks
from etereg.analyses.culprits import Culprit, find_culprit
from etereg.analyses.fit import Fit
from etereg.analyses.projection import Projection
from etereg.design.coding import Coded
from etereg.exceptions import DataWarning, EteWarning, OverlapWarning, listing

_FEW = 5
_MUCH = 0.5
_MOST = 0.7  # for an extreme response: skewed ones are common, and the sandwich allows for them
_SCREEN = 0.4
_HEAVY = 10.0  # times the median weight
_OUTLYING = 6.0  # standard deviations


def concentration_warnings(projection: Projection) -> list[EteWarning]:
    """At most one warning, on the estimate that leans most on a few extreme rows.

    Rows that are extreme in nothing are left alone: in a small sample or a rich working model,
    some ordinary rows always carry much.
    """
    fit, influence = projection.fit, projection.estimate.influence
    if influence is None or not _is_concentrated(projection, influence):
        return []
    causes, most, notes = _causes(fit), _MUCH, []
    for name, values in _estimates(projection, influence).items():
        squares = (values * fit.sample.weights) ** 2
        largest = np.argsort(-squares)[:_FEW]
        largest = largest[squares[largest] > squares.sum() * _MUCH / _FEW / 2]
        for cause, is_extreme in causes.items():
            rows = largest[is_extreme[largest]]
            share = _share(fit, values, rows) if len(rows) else 0.0
            if share > max(most, _MOST if isinstance(cause, int) else 0):
                most, notes = share, [_warning(fit, name, rows, share, cause)]
    return notes


def _is_concentrated(projection: Projection, influence: Array) -> bool:
    """A quick screen, since most fits have no such rows. The curve's middle stands for the ATE."""
    middle = projection.gradient(projection.fit.estimator.scale.centre[:, None])[1]
    for combination in (*middle, *_slopes(projection).values()):
        squares = (combination @ influence * projection.fit.sample.weights) ** 2
        enough = _SCREEN * squares.sum()
        if squares.max() * _FEW > enough and np.sort(squares)[-_FEW:].sum() > enough:
            return True
    return False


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
    return {"the ATE": treated - control - ate, **slopes}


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
    inverse = fit.observed.inverse_weights(checks.propensities(fit))
    typical = np.array([[np.median(inverse[arm, z == arm])] for arm in (0, 1)])
    causes: dict[str | int, Array] = {
        "propensity": (inverse > _HEAVY * typical).any(axis=0),
        "weight": sample.weights > _HEAVY * np.median(sample.weights),
    }
    for position, response in enumerate(_responses(fit)):
        if len(np.unique(response.values)) > 2:  # a rare event is no outlier
            causes[position] = _is_outlying(response.values)
    mu = np.mean([nuisances.mu for nuisances in fit.crossfit.repeats], axis=0)
    causes["prediction"] = np.any([_is_outlying(v) for v in (*fit.estimator.t, *mu)], axis=0)
    return causes


def _responses(fit: Fit) -> list[Coded]:
    return [fit.sample.outcome, *fit.sample.pvs]


def _is_outlying(values: Array) -> Array:
    """Measured against the other rows, as outliers inflate the spread that should reveal them."""
    distances = np.abs(values - np.median(values))
    rest = values[np.argsort(distances)[:-_FEW]]
    spread = rest.std() if len(rest) > _FEW else 0.0
    return distances > _OUTLYING * (spread or np.inf)


def _warning(fit: Fit, name: str, rows: Array, share: float, cause: str | int) -> EteWarning:
    labels = listing(fit.sample.rows.index[rows].tolist())
    who = "One row" if len(rows) == 1 else f"{len(rows)} rows"
    verb = "carries" if len(rows) == 1 else "carry"
    lead = f"{who} (index {labels}) {verb} {share:.0%} of the variance of {name}"
    if isinstance(cause, int):
        return DataWarning(f"{lead}, {_extreme_response(fit, _responses(fit)[cause], rows)}")
    if cause == "weight":
        ratio = fit.sample.weights[rows].max() / np.median(fit.sample.weights)
        return DataWarning(
            f"{lead}, through sampling weights of up to {ratio:,.0f} times the median. "
            "Check the weights, or trim them."
        )
    culprit = find_culprit(fit.sample, rows)
    reason = f": {culprit.description}" if culprit else ""
    if cause == "prediction":
        return DataWarning(f"{lead}, through extreme predictions{reason}. {_remedy(culprit)}")
    own = checks.propensities(fit)[fit.observed.z[rows].astype(int), rows].min()
    return OverlapWarning(
        f"{lead}, through a chance of the arm received as low as {own:.2g}{reason}. "
        f"{checks.overlap_remedy(fit, culprit)}"
    )


def _extreme_response(fit: Fit, response: Coded, rows: Array) -> str:
    values = response.values
    median = np.median(values)
    extreme = values[rows][np.abs(values[rows] - median).argmax()]
    if checks.is_completed(fit, response) and (response.event or response.is_indicator):
        return (
            f"through a completed value of {response.name!r} of {extreme:.4g}: very few people "
            "like them were observed. Use fewer covariates"
            f"{', or an earlier horizon' if response.event is not None else ''}."
        )
    return (
        f"through extreme values of {response.name!r} ({extreme:.4g}, against a median of "
        f"{median:.4g}). Check them; if they are right, see whether the result survives capping "
        "the variable."
    )


def _remedy(culprit: Culprit | None) -> str:
    if culprit is None:
        return "Check these rows' covariates."
    if culprit.is_level:
        return f"Merge such levels with others, or leave out {culprit.term!r}."
    return f"Check {culprit.term!r} in these rows, or cap it."
