"""Check that each variable suits the role it was given."""

import numpy as np

from etereg._typing import Array
from etereg.design.coding import Coded
from etereg.design.columns import Column, check_finite
from etereg.design.covariates import Covariates
from etereg.design.engines import Term
from etereg.design.expressions import Evaluator
from etereg.design.names import ALIAS
from etereg.design.text import numbers_from_text
from etereg.exceptions import DataWarning, EteError, EteWarning, show

FEW_UNITS = 10

_BASELINE = "Covariates must be measured at baseline: remove it from them."


def check_roles(
    outcome: str, treatment: str, pvs: list[str], terms: list[Term], evaluator: Evaluator
) -> None:
    """Refuse a variable in two roles. A change score may keep its baseline as a covariate."""
    covariates = set(ALIAS.findall(" ".join(map(":".join, terms))))
    roles = [("treatment", treatment), ("outcome", outcome)]
    for role, expression in roles + [("post-treatment variable", pv) for pv in pvs]:
        name = evaluator.display(expression)
        if set(ALIAS.findall(expression)) <= covariates:
            raise EteError(f"The {role} {name!r} is also among the covariates. {_BASELINE}")
        if role != "treatment" and expression == treatment:
            raise EteError(f"{name!r} cannot be both the treatment and the {role}.")


def check_copies(
    covariates: Covariates, treatment: Coded, outcome: Coded, pvs: tuple[Coded, ...]
) -> None:
    """Refuse a covariate that is the treatment or a response under another name or scale."""
    matrix = covariates.matrix
    roles = [("treatment", treatment), ("outcome", outcome)]
    for role, variable in roles + [("post-treatment variable", pv) for pv in pvs]:
        values = variable.values
        low, high = values.argmin(), values.argmax()
        position = (values - values[low]) / (values[high] - values[low])
        span = matrix[high] - matrix[low]
        # A few rows rule out nearly every column, so the full pass is rare.
        suspects = np.flatnonzero(span)
        for rows in (slice(32), slice(None)):
            line = matrix[low, suspects] + np.outer(position[rows], span[suspects])
            gaps = np.abs(matrix[rows, suspects] - line)
            suspects = suspects[(gaps <= 1e-6 * np.abs(span[suspects])).all(axis=0)]
        if len(suspects):
            raise EteError(
                f"The covariate {covariates.names[suspects[0]]!r} is a copy of the {role} "
                f"{variable.name!r}. {_BASELINE}"
            )


def read_numbers(column: Column, option: str) -> Array:
    """The values of ``weights=`` or ``propensity=``."""
    if not column.is_number:
        if column.is_factor:
            numbers_from_text(column, [])
        raise EteError(
            f"{option} must be numeric, but {column.name!r} holds {show(column.values[0])}. "
            "Convert it with pandas.to_numeric."
        )
    values = column.values
    check_finite(values, column.name)
    if option == "weights":
        bad, rule = values < 0, "must not be negative"
    else:
        bad, rule = (values <= 0) | (values >= 1), "must lie strictly between 0 and 1"
    if bad.any():
        raise EteError(
            f"{option} {rule}, but {column.name!r} holds {show(values[bad][0])} "
            f"({bad.sum()} such rows). Correct them, or leave them out with subset=."
        )
    return values


def check_effective_size(
    clusters: Array | None, weights: Array, treatment: Coded, notes: list[EteWarning]
) -> None:
    """Standard errors need several units in each arm, and none that outweighs the rest."""
    arms = [treatment.values == z for z in (0, 1)]
    masses = [
        weights[a] if clusters is None else np.bincount(clusters[a], weights[a]) for a in arms
    ]
    if clusters is not None and min(map(np.count_nonzero, masses)) < 2:
        raise EteError("One arm lies within a single cluster, so no standard error exists.")
    fewest = min(mass.sum() ** 2 / (mass @ mass) for mass in masses)
    if round(fewest) < FEW_UNITS:
        unit = "rows" if clusters is None else "clusters"
        notes.append(
            DataWarning(
                f"Allowing for unequal sizes and weights, one arm has only {fewest:.0f} {unit}, "
                "so the intervals may be much too narrow."
            )
        )
