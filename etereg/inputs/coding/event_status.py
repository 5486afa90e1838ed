"""Read how each follow-up ended: 0 censored, 1 the event of interest, 2 a competing event.

No message here proposes a value as the event or as censoring, unless the user or the label itself
has said so. A guess that is pasted into the formula could reverse the result.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.exceptions import DataWarning, EteError, EteWarning, listing, show, spelled
from etereg.inputs.coding.yes_no_labels import (
    Spellings,
    find_key,
    means,
    obvious_one,
    spellings_of,
    word_of,
)
from etereg.inputs.table.column_types import Column, clean
from etereg.inputs.table.text_columns import date_error
from etereg.inputs.table.vectors import is_vector
from etereg.thresholds import FEW_LEVELS, HEAVY_LOSS_SHARE

_NO_EVENT = {"censored", "censor", "cens", "censoring", "alive", "living", "none", "no event"}
_NO_EVENT |= {"event-free", "event free"}
_LEFT = {"lost", "lost to follow-up", "withdrawn", "withdrew"}  # which may also be the event
_EVENTS = {"death", "dead", "died", "deceased", "event", "failure", "failed", "relapse"}
_STAYED = {"completed", "complete", "completer", "ongoing", "active", "retained"}
# The stems of a name whose 1 says that there was no event. "cens" is not one, since it often marks
# the event, as does the status of an endpoint such as "relapse free survival".
_NAMES_NO_EVENT = re.compile(
    r"(?<!un|li)[cz]e?ns[oui]?e?r|\b(is|right) ?cens|alive|^(is ?|still ?)?living$"
    r"|surviv(e|or|ing)|free(?!z|[\W_]?(surv|status|event))"
    rf"|\b(no|not|never|without) (?!show)\w|\b(no|non|not) ?({'|'.join(sorted(_EVENTS))})"
)
_CAST = re.compile(r"[\w.` ]+(\.(astype|fillna)\([^()]*\))+")  # which leaves 1 as it was
_MOST = 0.75  # of a group's times, and of all gaps: more than loss to follow-up tends to explain


def code_status(
    status: Column, measure: str, settings: Mapping[str, Any], notes: list[EteWarning]
) -> tuple[Array, str, str]:
    """The codes, the cause if others compete with it, and the coding in words."""
    if not (status.is_number or status.is_factor):
        raise date_error(status.name, status.example())
    spellings = spellings_of(status)
    cause, given = settings.get("cause"), settings.get("censored")
    if cause is not None and measure != "risk":
        raise EteError(
            f"cause= belongs to risk(). For {measure}(), write the event as a condition on "
            f"{status.name!r} that is true for every event that counts."
        )
    if len(spellings) > FEW_LEVELS:
        raise EteError(
            f"The event {status.name!r} has {len(spellings):,} values, but must say how follow-up "
            f"ended. The order is {measure}(time, event, horizon)."
        )
    censored = _censored(spellings, given)
    if given is None:
        _check_name(status, spellings, censored)
    else:
        _check_listed("censored", given, status, spellings, notes)
    others = [key for key in spellings if key not in censored]
    if cause is not None:
        _check_listed("cause", cause, status, spellings, notes)
        events = _keys(cause, spellings)
        if set(events) & set(censored):
            raise EteError(f"cause={cause!r} marks censoring in {status.name!r}, not an event.")
    else:
        events = others
        if given is None:
            is_clear = others == ["1"] or (bool(censored) and status.is_factor)
            is_clear = is_clear and not any(_may_be_swapped(k, censored, spellings) for k in others)
        else:
            is_clear = others == ["1"] or bool(censored) or blank_is_censored(given)
        if len(others) > 1 or (others and not is_clear):
            raise _ambiguous(status, measure, spellings)
    competing = [key for key in others if key not in events]
    if competing and given is None:
        _check_competing(status, competing, censored, spellings, notes)

    codes = np.zeros(len(status.values), dtype=np.intp)
    codes[_rows_with(events, status, spellings)] = 1
    codes[_rows_with(competing, status, spellings)] = 2
    roles = {"event": events, "competing": competing, "censored": censored}
    words = {role: _labels(keys, spellings) for role, keys in roles.items() if keys}
    if blank_is_censored(given):
        words["censored"] = f"{words['censored']} or blank" if censored else "blank"
    coding = ", ".join(f"{role} = {labels}" for role, labels in words.items())
    return codes, words.get("event", "") if competing else "", coding


def blank_is_censored(censored: Any) -> bool:
    """Whether ``censored=`` lists NaN or blank text, so that a blank status is not missing."""
    return any(map(_is_blank, _listed(censored)))


def check_times_recorded(
    time: str, lacking: Array, status: Column, settings: Mapping[str, Any], notes: list[EteWarning]
) -> None:
    """Refuse a time that only one way of ending has, and warn of one that comes close to that."""
    if not _has_few_values(status):
        return
    spellings, given = spellings_of(status), settings.get("censored")
    known = ~status.missing() | blank_is_censored(given)
    censored = _rows_with(_censored(spellings, given), status, spellings) | status.missing()
    of_cause = _rows_with(_keys(settings.get("cause"), spellings), status, spellings)
    for rows in (known & group for group in (censored, ~censored, ~of_cause)):
        share = lacking[rows].mean() if rows.any() else 0.0
        if share < 1 and not (share > _MOST and lacking[rows].sum() > _MOST * lacking.sum()):
            continue
        values = listing(status.take(rows).levels()) or "blank"
        where = "wherever" if share == 1 else f"in {share:.0%} of the rows where"
        where = "in every row" if lacking.all() else f"{where} {status.name!r} is <values>"
        message = (
            f"The time {time!r} is missing {where}. Everyone needs a time, with or without an "
            "event: the length of their follow-up. To take it from one of two columns, write "
            "time_to_event.fillna(time_to_last_contact); np.where() and the like are missing "
            "wherever either column is."
        )
        warning = DataWarning(message, code="time-missing", about=time, values=values)
        if share == 1:
            raise EteError(str(warning))
        notes.append(warning)


def check_blank_status(
    status: Column,
    given: Any,
    variables: list[Column],
    blank: Array,
    has_time: Array,
    notes: list[EteWarning],
) -> None:
    """Many tables leave the status blank for the censored, who would pass for missing.

    ``given`` is ``censored=``. The gaps of ``variables`` make the status blank in ``blank``.
    """
    if not _has_few_values(status):
        return
    spellings = spellings_of(status)
    if given is not None and set(spellings) - set(_keys(given, spellings)):
        return
    has_code = any(_has_few_values(v) and _censored(spellings_of(v), given) for v in variables)
    if has_code and len(spellings) > 1:
        return
    is_unclear = len(spellings) == 1 and not {"1", *_EVENTS} & set(map(word_of, spellings))
    if has_code or is_unclear or any(_names_no_event(variable.name) for variable in variables):
        fix = "Fill the blanks with what they mean, before the fit."
    else:
        fix = (
            "If a blank means that there was no event, add censored=np.nan. If it means unknown, "
            "list the values that mark censoring in censored=, even if there are none."
        )
    message = (
        f"The event {status.name!r} is <values>, or else blank, and its "
        f"{blank.sum():,} blanks would count as missing. {fix}"
    )
    values = _values(spellings)
    warning = DataWarning(message, code="blank-event", about=status.name, values=values)
    is_flag = len(spellings) == 1 and (blank & has_time).any()
    is_common = blank.mean() > HEAVY_LOSS_SHARE
    if is_flag and is_common:
        raise EteError(str(warning))
    if is_flag or is_common:
        notes.append(warning)


def _has_few_values(column: Column) -> bool:
    is_plain = column.is_factor or (column.is_number and not column.is_matrix)
    return is_plain and len(pd.unique(column.values)) <= 10 * FEW_LEVELS


def _names_no_event(name: str) -> bool:
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)
    return any(_NAMES_NO_EVENT.search(text.casefold()) for text in (" ".join(words), name))


def _rows_with(keys: list[str], status: Column, spellings: Spellings) -> Array:
    return status.codes([level for key in keys for level in spellings[key]]) >= 0


def _censored(spellings: Spellings, given: Any) -> list[str]:
    """The levels that ``censored=`` names, or else those that plainly say "no event"."""
    if given is not None:
        return _keys(given, spellings)
    one = obvious_one(spellings)
    by_word = [key for key, found in spellings.items() if word_of(found[0]) in _NO_EVENT | _LEFT]
    if one is not None and not by_word:
        return [key for key in spellings if key != one]
    # Without its opposite, a letter says nothing: "F" beside "C" is a failure.
    words = {key: found[0] for key, found in spellings.items() if len(word_of(found[0])) > 1}
    says_no = ["0", *(key for key, label in words.items() if means(label, "0"))]
    return [key for key in spellings if key in by_word or key in says_no]


def _may_be_swapped(event: str, censored: list[str], spellings: Spellings) -> bool:
    """Whether the label that is left over may be the one without an event, as "Completed" is."""
    word = word_of(spellings[event][0])
    others = {word_of(spellings[key][0]) for key in censored}
    if word in _EVENTS or event == "1" or word in ("yes", "true"):
        return False
    has_left = bool(others & _LEFT)
    return bool(others & _EVENTS) or (has_left and (others <= _LEFT or word in _STAYED))


def _listed(values: Any) -> list[Any]:
    return [] if values is None else list(values) if is_vector(values) else [values]


def _is_blank(value: Any) -> bool:
    return pd.isna(clean(value)) is True


def _keys(values: Any, spellings: Spellings) -> list[str]:
    found = [find_key(value, spellings) for value in _listed(values) if not _is_blank(value)]
    return [key for key in dict.fromkeys(found) if key is not None]


def _labels(keys: list[str], spellings: Spellings) -> str:
    return " or ".join(show(level) for key in keys for level in spellings[key])


def _values(spellings: Spellings) -> str:
    return listing([found[0] for found in spellings.values()], 8)


def _check_listed(
    option: str, given: Any, status: Column, spellings: Spellings, notes: list[EteWarning]
) -> None:
    """One mistyped value in a list would otherwise become a competing event in silence."""
    values = _listed(given)
    wanted = values if option == "cause" else [v for v in values if not _is_blank(v)]
    absent = [value for value in wanted if not _keys(value, spellings)]
    has = f"{_values(spellings)} in the rows used."
    if len(absent) == len(values) and (absent or option == "cause"):
        lead = "There are no events: " if option == "cause" else ""
        raise EteError(
            f"{lead}{option}={given!r} is not a value of {status.name!r}, which has {has}"
        )
    if absent:
        text = f"{option}= lists {listing(absent)}, but {status.name!r} has only <has>"
        notes.append(DataWarning(text, code="absent-status", about=option + status.name, has=has))


def _check_name(status: Column, spellings: Spellings, censored: list[str]) -> None:
    """In a column named ``censored``, 0 or "no" is unlikely to mark censoring."""
    zeros = [key for key in censored if word_of(spellings[key][0]) not in _NO_EVENT | _LEFT]
    is_as_stored = not status.is_computed or _CAST.fullmatch(status.name)
    if 0 < len(zeros) < len(spellings) and is_as_stored and _names_no_event(status.name):
        raise EteError(
            f"The name of {status.name!r} suggests that {_labels(zeros, spellings)} marks the "
            "event, although that value usually marks censoring. Of its values "
            f"({_values(spellings)}), list all that mark censoring in censored=."
        )


def _check_competing(
    status: Column,
    competing: list[str],
    censored: list[str],
    spellings: Spellings,
    notes: list[EteWarning],
) -> None:
    """R's status of 1 and 2 would pass for two causes, and "LTFU" for one more."""
    fix = "List every value that marks censoring in censored=; np.nan stands for a blank."
    if not censored and status.is_factor:
        raise EteError(
            f"It is not clear which value of the event {status.name!r} marks censoring. "
            f"{fix} The list may be empty."
        )
    doubtful = [key for key in competing if not (key.isdigit() or word_of(key) in _EVENTS)]
    if doubtful or not censored:
        lead = "In" if censored else "No row is 0, so nobody is censored. In"
        labels = _labels(doubtful if censored else competing, spellings)
        text = f"{lead} {status.name!r}, {labels} was read as a competing event. {fix}"
        notes.append(DataWarning(text, code="competing-event", about=status.name))


def _ambiguous(status: Column, measure: str, spellings: Spellings) -> EteError:
    written = f"({status.name})" if status.is_computed else spelled(status.name)
    return EteError(
        f"The event {status.name!r} has the values {_values(spellings)}, so it is not clear which "
        f"is the event. Write {measure}(time, {written} == <the event's value>, horizon), or list "
        "every value that marks censoring in censored=. If other events compete with it, use "
        "risk() and name the event with cause=."
    )
