"""Recognise values from after treatment, where an option needs a baseline value.

Their values give them away. They are an increasing or decreasing function of the outcome, of a
post-treatment variable, or of its time or event. Or they are constant among the controls, which
is unlikely for anything that was measured before assignment.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.exceptions import DataWarning, EteWarning
from etereg.inputs.coding.outcome import Coded
from etereg.inputs.table.column_types import Column

_CHANCE = 1e-4  # below this, random assignment does not explain a column that no control varies in
_FEWEST_DIFFERING = 3  # one or two rows can be a response's extremes by chance
_FIRST_ROWS = 64  # these rule out nearly every response, without a sort of all rows

# Each option that needs a baseline value, with the fix.
FIXES = {
    "cost": "Give what treating each person would cost, for the controls too, or one number.",
    "compare": "Use a baseline column, or a fit that predicts it.",
    "variables": "Describe baseline variables only; table() shows M and the outcome by group.",
    "blocks": "blocks= names the groups within which treatment was randomised.",
    "subset": (
        "The arms that remain are then not comparable, even in a trial. Select by baseline values; "
        "for the effect on those who take the treatment, use complier_effect()."
    ),
}


def recorded_after(variables: Iterable[Coded]) -> list[Column]:
    """The values of these variables, and the follow-up behind them."""
    columns = []
    for variable in variables:
        if event := variable.event:
            status = np.where(np.isnan(event.time), np.nan, event.status)
            columns += [Column(event.time_name, event.time), Column(event.event_name, status)]
            columns.append(Column(event.event_name, np.where(status == 2, 0.0, status)))
        columns.append(Column(variable.name, variable.values))
    return columns


def baseline_warnings(
    option: str, column: Column, responses: list[Column], arms: Array, clusters: Array | None
) -> list[EteWarning]:
    """A warning if the column seems to be from after treatment. ``arms`` is 0 for the controls."""
    reasons = [
        "comes from a response or the treatment"
        if response.name == column.name
        else f"goes exactly with the formula's {response.name!r}"
        for response in responses
        if all(_is_monotone_in(column, response, rows) for rows in (_FIRST_ROWS, None))
    ]
    if not reasons and _is_constant_among_controls(column, arms == 0, clusters):
        reasons = ["varies, but not among the controls"]
    if not reasons:
        return []
    text = f"{option} ({column.name!r}) {reasons[0]}, so it is probably not known before treatment."
    return [DataWarning(f"{text} {FIXES[option]}", code="after-treatment", about=option)]


def only_picks_arms(column: Column, arms: Array) -> bool:
    """Whether the column has one value in each arm."""
    codes = pd.factorize(column.values)[0]
    return len(pd.unique(codes * (arms.max() + 1) + arms)) == len(pd.unique(arms))


def _is_monotone_in(column: Column, response: Column, first: int | None) -> bool:
    """Whether the ``first`` rows allow it, or, with None, whether all rows show it."""
    x, y = _numbers(response, first), _numbers(column, first)
    known = ~(np.isnan(x) | np.isnan(y))
    order = np.argsort(x[known])
    x, y = x[known][order], y[known][order]
    if column.is_factor:  # labels have no order, so each need only keep to one range
        y = pd.factorize(y)[0]
    rises, falls = y[1:] > y[:-1], y[1:] < y[:-1]
    if (rises.any() and falls.any()) or (rises | falls)[x[1:] == x[:-1]].any():
        return False
    return first is not None or (len(y) > 0 and (y != y[len(y) // 2]).sum() >= _FEWEST_DIFFERING)


def _numbers(column: Column, first: int | None) -> Array:
    values = column.values[:first]
    if column.is_number:
        return values
    codes = values.codes if column.is_factor else pd.factorize(values, sort=True)[0]
    return np.where(codes < 0, np.nan, codes)


def _is_constant_among_controls(column: Column, is_control: Array, clusters: Array | None) -> bool:
    """Whether it is, and too many others differ for chance. A missing value counts as a value."""
    codes = pd.factorize(column.values)[0]
    differs = codes != codes[is_control.argmax()]
    if not differs.any() or differs[is_control].any():
        return False
    units = np.arange(len(codes)) if clusters is None else clusters
    k, treated, controls = (len(pd.unique(units[r])) for r in (differs, ~is_control, is_control))
    # The hypergeometric chance that k given units all fall outside the control arm.
    left = treated - np.arange(k)
    return bool(np.log(left / (left + controls)).sum() < np.log(_CHANCE))
