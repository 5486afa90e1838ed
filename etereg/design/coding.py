"""Turn the treatment, the outcome and the post-treatment variables into numbers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from etereg._typing import Array
from etereg.design.columns import Column, check_finite, is_number
from etereg.design.text import date_error, numbers_from_text
from etereg.exceptions import DataWarning, EteError, EteWarning, listing, show

_ONES = {"1", "true", "t", "yes", "y", "treated", "treatment", "treat", "exposed", "active"}
_ZEROS = {"0", "false", "f", "no", "n", "control", "untreated", "unexposed", "placebo"}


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

    @property
    def is_indicator(self) -> bool:
        known = self.values[~np.isnan(self.values)]
        return self.is_completed_indicator or bool(((known == 0) | (known == 1)).all())


def code_treatment(column: Column, treated: Any) -> Coded:
    """Code the treatment as 0 and 1, never guessing which level is treated."""
    name = column.name
    _refuse_dates(column)
    spellings = _spellings(column)
    labels = [found[0] for found in spellings.values()]
    if len(spellings) == 1:
        raise EteError(
            f"The treatment {name!r} takes only the value {listing(labels)} in the rows used. "
            "Both arms are needed: check subset= and the missing values."
        )
    if len(spellings) > 2:
        raise EteError(
            f"The treatment {name!r} must be binary but has {len(labels)} values: "
            f"{listing(labels)}. Recode it, or choose two arms with subset=."
        )
    if treated is not None:
        literal = str(treated).strip().casefold()
        key = literal if literal in spellings else _meaning(treated)
        if key not in spellings:
            raise EteError(
                f"treated={treated!r} is not a value of {name!r}, which has {listing(labels)}."
            )
    elif set(spellings) == {"0", "1"}:
        key = "1"
    else:
        raise EteError(
            f"It is not clear which value of the treatment {name!r} ({listing(labels)}) means "
            f"treated. Say which, for example treated={show(labels[1])}."
        )
    values, one, zero = _indicator(column, spellings, key)
    return Coded(name, values, f"treated = {one}, control = {zero}")


def code_response(column: Column, role: str, notes: list[EteWarning]) -> Coded:
    """Code an outcome or a post-treatment variable."""
    _refuse_dates(column)
    coded = _code_factor(column, role, notes) if column.is_factor else None
    if coded is None:
        coding = "1 = True, 0 = False" if column.boolean else ""
        coded = Coded(column.name, np.array(column.values), coding)
    check_finite(coded.values, column.name)
    if np.ptp(coded.values) == 0:
        raise EteError(
            f"The {role} {column.name!r} is constant ({show(column.values[0])}) in the rows used, "
            "so there is nothing to estimate."
        )
    return coded


def _code_factor(column: Column, role: str, notes: list[EteWarning]) -> Coded:
    name, factor = column.name, column.values
    spellings = _spellings(column)
    if len(spellings) == 1:
        return Coded(name, np.zeros(len(factor)))
    if set(spellings) == {"0", "1"}:
        values, one, zero = _indicator(column, spellings, "1")
        return Coded(name, values, f"1 = {one}, 0 = {zero}")
    levels = list(factor.categories)
    if not (column.declared and not factor.ordered and 2 < len(levels) <= 20):
        if all(map(is_number, levels)):
            return Coded(name, np.array(levels, dtype=float)[factor.codes])
        numeric = column if factor.ordered else numbers_from_text(column, notes)
        if numeric.is_number:
            return Coded(name, numeric.values)
    if len(spellings) == 2:
        raise EteError(
            f"It is not clear which value of the {role} {name!r} ({listing(levels)}) counts as 1. "
            f"Say which in the formula, for example I({name} == {show(levels[-1])})."
        )
    if not factor.ordered:
        raise EteError(
            f"The {role} {name!r} has {len(levels)} unordered levels ({listing(levels)}), so it "
            f"has no mean. Use one level, as in I({name} == {show(levels[-1])}), or use numbers."
        )
    coding = ", ".join(f"{rank} = {show(level)}" for rank, level in enumerate(levels))
    notes.append(
        DataWarning(
            f"The ordered {role} {name!r} was scored {coding}. "
            "Recode it as numbers if the steps are not equal, or a level means missing."
        )
    )
    return Coded(name, factor.codes.astype(float), coding)


def _refuse_dates(column: Column) -> None:
    if not (column.is_number or column.is_factor):
        raise date_error(column.name, column.values[0])


def _meaning(level: Any) -> str:
    """A key that is equal for all spellings of a level: 1, "1.0", True and " YES" give "1"."""
    text = str(level).strip().casefold()
    try:
        text = repr(float(text.replace(",", "."))).removesuffix(".0")
    except ValueError:
        text = "1" if text in _ONES else "0" if text in _ZEROS else text
    return text


def _spellings(column: Column) -> dict[str, list[Any]]:
    """The levels, grouped by meaning."""
    levels = column.levels()
    words = {level.casefold() for level in levels if isinstance(level, str)}
    # "active" and "treated", or "placebo" and "control", may well be different arms.
    distinct = any(len({w for w in words & side if len(w) > 5}) > 1 for side in (_ONES, _ZEROS))
    groups: dict[str, list[Any]] = {}
    for level in levels:
        key = str(level).casefold() if distinct else _meaning(level)
        groups.setdefault(key, []).append(bool(level) if column.boolean else level)
    return groups


def _indicator(column: Column, spellings: dict[str, list[Any]], key: str) -> tuple[Array, str, str]:
    ones = spellings[key]
    (zeros,) = (found for other, found in spellings.items() if other != key)
    chosen = column.values == ones[0] if column.is_number else column.codes(ones) >= 0
    return chosen.astype(float), " or ".join(map(show, ones)), " or ".join(map(show, zeros))
