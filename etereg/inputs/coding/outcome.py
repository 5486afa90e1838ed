"""Turn the outcome and the post-treatment variables into numbers."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.exceptions import DataWarning, EteError, EteWarning, listing, show, spelled
from etereg.inputs.coding.yes_no_labels import means, obvious_one, spellings_of
from etereg.inputs.table.column_types import Column, check_not_infinite, is_number
from etereg.inputs.table.text_columns import (
    check_no_thousands,
    date_error,
    is_partly_labelled,
    numbers_from_text,
    partly_labelled,
)
from etereg.thresholds import FEW_LEVELS, LARGEST_CODE

OUTCOME, PV, SCORE = "outcome", "post-treatment variable", "score"
TWO_CODES = "two-codes"  # a warning's code
_NO_ANSWER = {7, 8, 9, 77, 88, 97, 98, 99}  # the usual codes for "refused" and "do not know"


@dataclass(frozen=True)
class Event:
    """The follow-up behind ``risk()``, ``survival()`` or ``rmst()``."""

    measure: str  # "risk", "survival" or "rmst"
    time: Array  # NaN where the time or the status is missing
    status: Array  # 0 censored, 1 the event of interest, 2 a competing event
    horizon: float
    event_name: str
    cause: str = ""  # the status that counts, if others compete with it
    unit: str = ""  # of time, if the column has one
    time_name: str = ""
    counted: Array | None = None  # the `counts`, once the rows are gone

    def counts(self, arm: Array) -> Array:
        """By arm: censored, events and competing; then the first two again, within the horizon."""
        if self.counted is not None:
            return self.counted
        ended = [~np.isnan(self.time) & (self.status == code) for code in range(3)]
        early = [ended[0] & (self.time < self.horizon), ended[1] & (self.time <= self.horizon)]
        return np.array([np.bincount(arm, rows) for rows in ended + early], dtype=int).T


@dataclass(frozen=True)
class Coded:
    """A variable as numbers. ``coding`` says what they stand for, where that needs saying.

    Missing and censored values are NaN until the completion stage replaces them.
    """

    name: str
    values: Array
    coding: str = ""
    event: Event | None = None
    unrecorded_arms: tuple[int, ...] = ()  # arms in which nobody has a value
    is_completed_indicator: bool = False  # its mean is a probability, but not each of its values
    is_completed_time: bool = False  # likewise, only its mean lies between 0 and the horizon
    was_missing: Array | None = None  # `is_missing`, before the completion

    @property
    def is_indicator(self) -> bool:
        values = self.values
        is_fitting = (values == 0) | (values == 1) | np.isnan(values)
        return self.is_completed_indicator or bool(is_fitting.all())

    @property
    def is_missing(self) -> Array:
        """The rows without a value. A censored one is not among them."""
        if self.was_missing is not None:
            return self.was_missing
        return np.isnan(self.values if self.event is None else self.event.time)

    @property
    def is_negative(self) -> bool:
        """Whether any value is."""
        return bool(self.values.min() < 0)

    @property
    def spread(self) -> float:
        return float(self.values.std())


def code_response(column: Column, role: str, notes: list[EteWarning]) -> Coded:
    """Code an outcome or a post-treatment variable. Its missing values become NaN."""
    check_vector(column, role)
    if not (column.is_number or column.is_factor):
        raise date_error(column.name, column.example())
    if column.is_factor:
        coded = _code_factor(column, role, notes)
    else:
        coding = "1 = True, 0 = False" if column.boolean else ""
        coded = Coded(column.name, np.array(column.values), coding)
    check_not_infinite(coded.values, column.name)
    if np.fmin.reduce(coded.values) == np.fmax.reduce(coded.values):
        value = bool(column.example()) if column.boolean else column.example()
        raise EteError(
            f"The {role} {column.name!r} is constant ({show(value)}) in the rows used, "
            "so there is nothing to estimate."
        )
    if role != SCORE:
        notes += code_warnings(coded, column.spelling, role)
    return coded


def code_warnings(coded: Coded, spelling: str, role: str) -> list[EteWarning]:
    """Warn of two values such as 1 and 2, which a questionnaire has for yes and no."""
    low, high = np.fmin.reduce(coded.values), np.fmax.reduce(coded.values)
    if not (1 <= low < high <= max(_NO_ANSWER) and low.is_integer() and high.is_integer()):
        return []
    found = np.sort(pd.unique(coded.values[~np.isnan(coded.values)])).tolist()
    unanswered = found[2:] if found[:2] == [1, 2] and _NO_ANSWER.issuperset(found[2:]) else []
    if not (unanswered or (len(found) == 2 and high <= LARGEST_CODE)):
        return []
    harm = "the score may run the wrong way"
    if role == OUTCOME:
        harm = "a difference may have the wrong sign, and a ratio is not a risk ratio"
    if unanswered:
        spelling += f".where({spelling} <= 2)"
    text = (
        f"The {role} {coded.name!r} has just the values <values>, which look like codes. Taken as "
        f"numbers, {harm}. Say which one is the event, as in I({spelling} == <first>)."
    )
    values, first = listing(found, 10), show(found[0])
    return [DataWarning(text, code=TWO_CODES, about=coded.name, values=values, first=first)]


def check_not_flag(column: Column, role: str) -> None:
    """Refuse a column with gaps and a single value, such as "Y" or blank."""
    known = column.values[~column.missing()]
    if not column.is_matrix and len(known) and (known == known[0]).all():
        value = show(bool(known[0]) if column.boolean else known[0])
        raise EteError(
            f"The {role} {column.name!r} is constant ({value}) wherever it is not blank, and a "
            f"blank counts as missing. To count {value} as 1 and a blank as 0, write "
            f"I({spelled(column.name)}.notna()). Otherwise fill the blanks with fillna()."
        )


def check_vector(column: Column, role: str) -> None:
    if column.is_matrix:
        raise EteError(f"The {role} {column.name!r} must give one value per row, not several.")
    if column.missing().all():
        raise EteError(f"The {role} {column.name!r} is missing in every row.")


def _code_factor(column: Column, role: str, notes: list[EteWarning]) -> Coded:
    name, factor = column.name, column.values
    levels, spellings = list(factor.categories), spellings_of(column)

    def scored(scores: list[float], coding: str = "") -> Coded:
        return Coded(name, np.array([*scores, np.nan], dtype=float)[factor.codes], coding)

    if len(spellings) == 2 or not factor.ordered:  # "0" and "1,000" are no indicator
        check_no_thousands(column)
    if len(spellings) == 1:
        return scored([0.0] * len(levels))
    key = obvious_one(spellings)
    if key is not None:
        ones = spellings.pop(key)
        one, zero = (" or ".join(map(show, found)) for found in (ones, *spellings.values()))
        return scored([level in ones for level in levels], f"1 = {one}, 0 = {zero}")
    if is_partly_labelled(column):
        raise EteError(str(partly_labelled(column)))
    if not (column.declared and not factor.ordered and 2 < len(levels) <= FEW_LEVELS):
        if all(map(is_number, levels)):
            return scored(levels)
        numeric = column if factor.ordered else numbers_from_text(column, notes)
        if numeric.is_number:
            return Coded(name, numeric.values)
    if len(spellings) == 2 or not factor.ordered:
        raise _needs_level(column, role, len(spellings))
    coding = ", ".join(f"{rank} = {show(level)}" for rank, level in enumerate(levels))
    notes.append(
        DataWarning(
            f"The ordered {role} {name!r} was scored {coding}. "
            "Recode it as numbers if the steps are not equal, or a level means missing.",
            code="ordered-scores",
            about=name,
        )
    )
    return scored(list(range(len(levels))), coding)


def _needs_level(column: Column, role: str, count: int) -> EteError:
    name, levels = column.name, list(column.values.categories)
    level = next((level for level in levels if means(level, "1")), levels[-1])
    spelling = f"I({column.spelling} == {show(level)})"
    if count == 2:
        return EteError(
            f"It is not clear which value of the {role} {name!r} ({listing(levels)}) counts as 1. "
            f"Say which in the formula, for example {spelling}."
        )
    return EteError(
        f"The {role} {name!r} has {len(levels)} unordered levels ({listing(levels)}), so it has "
        f"no mean. Use numbers, or one level, as in {spelling}: the others then count as 0, and "
        "missing values stay missing."
    )
