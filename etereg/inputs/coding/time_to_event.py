"""Code a time to an event at a horizon: ``risk()``, ``survival()`` and ``rmst()``."""

import datetime
import re
from collections.abc import Mapping
from decimal import ROUND_DOWN, Context
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.exceptions import DataWarning, EteError, EteWarning, show
from etereg.inputs.coding.event_status import blank_is_censored, code_status
from etereg.inputs.coding.outcome import Coded, Event, check_vector
from etereg.inputs.formula.comparisons import as_typed
from etereg.inputs.table.column_types import Column, check_not_infinite, is_number
from etereg.inputs.table.text_columns import numbers_from_text
from etereg.thresholds import MOST_STATUSES

_DAY = pd.Timedelta(days=1)
_CALENDAR_DAYS = {"years": 365.25, "months": 365.25 / 12, "weeks": 7.0}
_CALENDAR = re.compile(r"([\d.]+)\s*(y|yrs?|years?|mos?|months?|w|wks?|weeks?)", re.IGNORECASE)


def code_event(
    name: str,
    measure: str,
    time: Column,
    status: Column,
    settings: Mapping[str, Any],
    notes: list[EteWarning],
) -> Coded:
    """The value at the horizon where it is known, and NaN where follow-up ended earlier.

    ``settings`` holds the call's ``horizon``, and its ``cause`` and ``censored`` if it has them.
    """
    check_vector(time, "time")
    check_vector(status, "event")
    _check_order(name, measure, time, status)
    times, horizon, unit = _read_times(name, time, settings["horizon"], notes)
    codes, cause, coding = code_status(status, measure, settings, notes)
    gaps = np.isnan(times)
    if not blank_is_censored(settings.get("censored")):
        gaps |= status.missing()
    times, codes = np.where(gaps, np.nan, times), np.where(gaps, 0, codes)

    happened = (codes == 1) & (times <= horizon)
    if not happened.any():
        first = times[codes == 1].min(initial=np.inf)
        earliest = f"{first:g} {unit}".strip()
        when = f" The first is at {earliest}: choose a later horizon." if first < np.inf else ""
        raise EteError(f"{name} has no events by the horizon, in the rows used.{when}")
    values = {"risk": happened, "survival": ~happened, "rmst": np.minimum(times, horizon)}[measure]
    is_known = (codes > 0) | (times >= horizon)
    event = Event(measure, times, codes, horizon, status.name, cause, unit, time.name)
    return Coded(name, np.where(is_known, values, np.nan), coding, event)


def check_follow_up(coded: Coded, arms: Mapping[str, Array]) -> None:
    """Refuse a horizon that some arm's follow-up does not reach; ``arms`` holds their rows.

    An arm in which everyone had an event is known at any horizon.
    """
    event = coded.event
    assert event is not None
    limits = {}
    for label, rows in arms.items():
        seen = rows & ~np.isnan(event.time)
        if (event.status[seen] == 0).any():
            limits[label] = event.time[seen].max()
    shortest = min(limits, key=limits.__getitem__, default=None)
    if shortest is not None and event.horizon > limits[shortest]:
        # Rounded down, so that the number in the message works.
        rounded = Context(6, ROUND_DOWN).create_decimal(repr(float(limits[shortest])))
        largest = f"{show(float(rounded))} {event.unit}".strip()
        raise EteError(
            f"The horizon of {coded.name} is beyond the follow-up of the arm {shortest!r}. The "
            f"largest that the data support is {largest}; "
            "a shorter one, with more people still followed, is more precise."
        )
    if np.fmin.reduce(coded.values) == np.fmax.reduce(coded.values):
        raise EteError(
            f"{coded.name} is the same for everyone whose follow-up shows it, so there is nothing "
            "to estimate. Choose another horizon."
        )


def _check_order(name: str, measure: str, time: Column, status: Column) -> None:
    def count(column: Column) -> int:
        return len(pd.unique(column.values[~column.missing()]))

    is_duration = status.values.dtype.kind == "m"
    has_few_values = count(time) <= MOST_STATUSES
    is_like_status = time.boolean or (has_few_values and (time.is_factor or 0 in time.values))
    if is_duration or (is_like_status and status.is_number and count(status) > MOST_STATUSES):
        raise EteError(
            f"In {name}, the time and the event seem to be swapped. "
            f"Write {measure}({status.name}, {time.name}, horizon)."
        )


def _read_times(
    name: str, time: Column, horizon: Any, notes: list[EteWarning]
) -> tuple[Array, float, str]:
    """The times and the horizon as numbers, and their unit if they have one."""
    if time.is_factor:
        time = numbers_from_text(time, notes)
    is_length = isinstance(horizon, str | datetime.timedelta | np.timedelta64)
    if not is_length and (not is_number(horizon) or isinstance(horizon, bool | np.bool_)):
        raise EteError(f"The horizon of {name} must be one number, or a length of time.")
    if time.is_number and not time.boolean:
        if is_length:
            raise EteError(
                f"The horizon of {name} must be a number, in the units of {time.name!r}, "
                f"not {horizon!r}."
            )
        times, end, unit = time.values, float(horizon), ""
    elif time.values.dtype.kind == "m":
        end, unit, step = _read_length(name, horizon, notes)
        times = np.asarray(time.values / step, dtype=float)
    else:
        raise EteError(
            f"The time {time.name!r} holds {show(time.example())}, but must be the length of "
            "follow-up, as a number or a timedelta. For dates, write end - start."
        )
    if not 0 < end < np.inf:
        raise EteError(f"The horizon of {name} must be positive and finite, not {horizon!r}.")
    check_not_infinite(times, time.name)
    if time.is_float32:
        times = as_typed(times, [end])
    negative = times < 0
    if negative.any():
        raise EteError(
            f"The time {time.name!r} is negative in {negative.sum()} rows (for example "
            f"{times[negative][0]:g}). Correct them, or set a code for missing values to NaN."
        )
    return times, end, unit


def _read_length(
    name: str, horizon: Any, notes: list[EteWarning]
) -> tuple[float, str, pd.Timedelta]:
    """A horizon for timedeltas: its size, its unit, and the length of that unit."""
    if is_number(horizon) and not isinstance(horizon, np.timedelta64):
        notes.append(
            DataWarning(
                f"The horizon of {name} has no unit, and was read as days. "
                f"To say so, write '{show(horizon)} days'.",
                code="horizon-in-days",
                about=name,
            )
        )
        return float(horizon), "days", _DAY
    calendar = _CALENDAR.fullmatch(horizon.strip()) if isinstance(horizon, str) else None
    try:
        if calendar:
            unit = next(unit for unit in _CALENDAR_DAYS if unit[0] == calendar[2][0].lower())
            return float(calendar[1]), unit, _CALENDAR_DAYS[unit] * _DAY
        if isinstance(horizon, str) and not re.search(r"[a-zA-Z:]", horizon):
            raise ValueError  # pandas would read nanoseconds
        length = pd.Timedelta(horizon)
    except ValueError:
        raise EteError(
            f"The horizon of {name} is not a length of time, such as '365 days' or '5 years'."
        ) from None
    unit, step = ("days", _DAY) if length >= _DAY else ("hours", _DAY / 24)
    return length / step, unit, step
