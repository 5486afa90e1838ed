"""Check that each variable suits the role it was given."""

from collections.abc import Collection, Mapping

import numpy as np

from etereg._typing import Array
from etereg.exceptions import DataWarning, EteError, EteWarning, spelled
from etereg.inputs.coding.outcome import OUTCOME, PV, SCORE, Coded
from etereg.inputs.covariates.matrix import Covariates
from etereg.inputs.data_options import PerRow
from etereg.inputs.formula.aliases import Names
from etereg.inputs.formula.evaluate import Evaluator
from etereg.inputs.formula.parse import Parsed, Response
from etereg.inputs.formula.syntax_tree import aliases_in
from etereg.inputs.sample import effective_size
from etereg.inputs.table.column_types import Column, is_same_column, read_column
from etereg.inputs.table.vectors import is_lazy
from etereg.thresholds import FEW_UNITS_IN_ARM

_BASELINE = "Covariates must be measured at baseline: remove it from them."
_GIVEN = " If it was measured at baseline and is itself the score, pass score='given'."


def check_roles(
    parsed: Parsed, variables: Collection[str], evaluator: Evaluator, given_score: bool
) -> None:
    """Refuse a variable in two roles. A change score may keep its baseline as a covariate."""
    baseline = set(aliases_in(" ".join(parsed.factors), variables))
    scores = set(aliases_in(" ".join(pv.code for pv in parsed.pvs), variables))
    middle = SCORE if given_score else PV
    responses = [(OUTCOME, y) for y in parsed.outcomes] + [(middle, pv) for pv in parsed.pvs]
    roles = [("treatment", parsed.treatment)]
    for role, response in responses:
        name = evaluator.display(response.code)
        if response.code == parsed.treatment:
            raise EteError(f"{name!r} cannot be both the treatment and the {role}.")
        if role == SCORE and response.event:
            raise EteError(f"With score='given' the score is measured at baseline, unlike {name}.")
        if response.event:
            roles += [("time", response.event.time), ("event", response.event.event)]
        elif role != SCORE:
            roles.append((role, response.code))
    for role, code in roles:
        name, own = evaluator.display(code), set(aliases_in(code, variables))
        if own <= baseline:
            also = _GIVEN if role == PV and Response(code) not in parsed.outcomes else ""
            raise EteError(f"The {role} {name!r} is also among the covariates. {_BASELINE}{also}")
        if given_score and own <= baseline | scores:
            raise EteError(
                f"With score='given' the score is measured at baseline, so it cannot use the "
                f"{role} {name!r}. For the predicted outcome without treatment, use score='s0'."
            )


def check_copies(
    covariates: Covariates, treatment: Coded, outcomes: list[Coded], pvs: list[Coded]
) -> None:
    """Refuse a covariate that is the treatment or a response under another name or scale."""
    z = treatment.values
    roles = [("treatment", treatment.name, z)]
    if z.max() > 1:
        roles += [
            ("treatment", treatment.name, 1.0 * (z == arm)) for arm in range(int(z.max()) + 1)
        ]
    for role, variable in [(OUTCOME, y) for y in outcomes] + [(PV, pv) for pv in pvs]:
        roles.append((role, variable.name, variable.values))
        if variable.event is not None:
            event = variable.event
            happened = np.where(np.isnan(event.time), np.nan, event.status == 1)
            roles += [("time", event.time_name, event.time), ("event", event.event_name, happened)]
    for role, name, values in roles:
        copy = _find_copy(covariates.matrix, values)
        if copy is not None:
            raise EteError(
                f"The covariate {covariates.names[copy]!r} is a copy of the {role} {name!r}. "
                f"{_BASELINE}{_GIVEN if role == PV else ''}"
            )


def check_effective_size(
    clusters: Array | None, weights: Array, arms: list[Array], notes: list[EteWarning]
) -> None:
    """Standard errors need several units in each arm, and none that outweighs the rest."""
    masses = [
        weights[a] if clusters is None else np.bincount(clusters[a], weights[a]) for a in arms
    ]
    if clusters is not None and min(map(np.count_nonzero, masses)) < 2:
        raise EteError("One arm lies within a single cluster, so no standard error exists.")
    notes += few_unit_warnings(min(map(effective_size, masses)), clusters is not None)


def few_unit_warnings(fewest: float, has_clusters: bool) -> list[EteWarning]:
    """``fewest`` is the least effective size of an arm."""
    if round(fewest) >= FEW_UNITS_IN_ARM:
        return []
    unit = "clusters" if has_clusters else "rows"
    text = (
        f"Allowing for unequal sizes and weights, one arm has only {fewest:.0f} {unit}, "
        "so the intervals may be much too narrow."
    )
    return [DataWarning(text, code="few-units")]


def _find_copy(matrix: Array, values: Array) -> int | None:
    """The first column that is a linear function of the values, wherever those are known."""
    known: Array | slice = slice(None)
    head: Array | slice = slice(32)
    low, high = values.argmin(), values.argmax()
    if np.isnan(values[low]):
        known = np.flatnonzero(~np.isnan(values))
        head, low, high = known[:32], np.nanargmin(values), np.nanargmax(values)
    if values[low] == values[high]:
        return None
    position = (values - values[low]) / (values[high] - values[low])
    span = matrix[high] - matrix[low]
    # A few rows rule out nearly every column, so the full pass is rare.
    suspects = np.flatnonzero(span)
    for rows in (head, known):
        if len(suspects):
            line = matrix[low, suspects] + np.outer(position[rows], span[suspects])
            # Whichever cut is the smaller comes first, so that little is copied.
            part = matrix[rows][:, suspects] if rows is head else matrix[:, suspects][rows]
            suspects = suspects[(np.abs(part - line) <= 1e-6 * np.abs(span[suspects])).all(axis=0)]
    return int(suspects[0]) if len(suspects) else None


def dot_warnings(
    names: Names,
    per_row: PerRow,
    columns: Mapping[str, Column],
    covariates: Collection[str],
    typed: Collection[str],
) -> list[EteWarning]:
    """``columns`` holds the variables and the options, and ``covariates`` the aliases among them.

    ``typed`` has the columns that the user has named, and so decided on.
    """
    vectors = {f"{key.partition('[')[0]}=": columns[key] for key in per_row.vectors}
    vectors |= {
        source: columns[alias] for alias, source in names.sources.items() if alias in columns
    }
    included = {names.columns[alias]: alias for alias in covariates if alias in names.columns}
    notes: list[EteWarning] = []
    for what, vector in vectors.items():
        name = vector.name
        is_left_out = name in names.table and name not in {*included, *typed}
        if is_left_out and name in names.taken and not _is_in_table(vector, names):
            notes.append(
                _warning(
                    f"leaves out {name!r}, since {what} has other values under that name", name
                )
            )
    for key in per_row.vectors:
        option = key.partition("[")[0]
        for name, alias in included.items():
            is_open = name not in typed and option != "subset"  # which makes its column constant
            if is_open and is_same_column(columns[alias], columns[key]):
                notes.append(_warning(f"includes {name!r}, although {option}= holds it too", name))
    return notes


def _is_in_table(vector: Column, names: Names) -> bool:
    table, name = names.table, vector.name
    if is_lazy(table.given):  # whose other columns are never computed
        return True
    try:
        return is_same_column(vector, read_column(table.vector(table[name], name), name))
    except EteError:  # a column that cannot be read would be no covariate
        return True


def _warning(fault: str, name: str) -> EteWarning:
    return DataWarning(
        f"'.' {fault}. Say what is meant: write . + {spelled(name)} or . - {spelled(name)}.",
        code="unclear-dot",
        about=name,
    )
