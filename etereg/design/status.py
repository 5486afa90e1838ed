"""Read how each follow-up ended: 0 censored, 1 the event of interest, 2 a competing event."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from etereg._typing import Array
from etereg.design.columns import Column
from etereg.design.meanings import Spellings, find_key, means, obvious_one, spellings_of, word_of
from etereg.design.text import FEW_LEVELS, date_error, spelled
from etereg.design.vectors import is_vector
from etereg.exceptions import DataWarning, EteError, EteWarning, listing, show

_NO_EVENT = {"censored", "censor", "cens", "censoring", "alive", "living", "none", "no event"}
_NO_EVENT |= {"event-free", "event free"}
_LEFT = {"lost", "lost to follow-up", "withdrawn", "withdrew"}  # which may also be the event
_EVENTS = {"death", "dead", "died", "deceased", "event", "failure", "failed", "relapse"}
_STAYED = {"completed", "complete", "completer", "ongoing", "active", "retained"}
# Of a column whose 1 may say that there was no event. "cens" often marks the event.
_REVERSED_NAMES = {"censored", "censor", "censoring", "cnsr", "alive", "survived"}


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
            f"cause= belongs to risk(). For {measure}(), say in the event which values count, "
            f"as in {_written(status)} != 0 for any event."
        )
    if len(spellings) > FEW_LEVELS:
        raise EteError(
            f"The event {status.name!r} has {len(spellings):,} values, but must say how follow-up "
            f"ended. The order is {measure}(time, event, horizon)."
        )
    censored = _censored(spellings) if given is None else _keys(given, spellings)
    if given is not None and not censored and not (is_vector(given) and len(given) == 0):
        raise _not_found("censored", given, status, spellings)
    if given is None:
        _check_name(status, spellings, censored)
    for option, values in (("cause", cause), ("censored", given)):
        notes += _absent_warnings(option, values, status, spellings)
    others = [key for key in spellings if key not in censored]
    if cause is None:
        is_plain = others == ["1"] or (bool(censored) and (given is not None or status.is_factor))
        if others and not (is_plain and len(others) == 1):
            raise _ambiguous(status, measure, spellings, censored)
        if others and given is None and _may_be_swapped(others[0], censored, spellings):
            raise _ambiguous(status, measure, spellings, [])
        events = others
    else:
        events = _keys(cause, spellings)
        if not events:
            raise _not_found("cause", cause, status, spellings)
        if set(events) & set(censored):
            raise EteError(f"cause={cause!r} marks censoring in {status.name!r}, not an event.")
    competing = [key for key in others if key not in events]
    if competing and not censored and given is None:
        _no_censoring(status, _labels(competing, spellings), spellings[events[0]][0], notes)
    elif given is None:
        notes += _competing_warnings(status, competing, censored, spellings)

    roles = {"event": events, "competing": competing, "censored": censored}
    codes = np.zeros(len(status.values), dtype=np.intp)
    codes[_rows_with(events, status, spellings)] = 1
    codes[_rows_with(competing, status, spellings)] = 2
    coding = ", ".join(f"{role} = {_labels(k, spellings)}" for role, k in roles.items() if k)
    return codes, _labels(events, spellings) if competing else "", coding


def check_censored_have_times(
    time: str, lacking: Array, status: Column, settings: Mapping[str, Any]
) -> None:
    """Refuse a time that was recorded only for events, which would leave nobody without one."""
    if status.is_matrix or not (status.is_number or status.is_factor):
        return
    spellings, given = spellings_of(status), settings.get("censored")
    groups = [_censored(spellings) if given is None else _keys(given, spellings)]
    if events := _keys(settings["cause"], spellings) if "cause" in settings else []:
        groups.append([key for key in spellings if key not in events])
    for keys in groups:
        rows = _rows_with(keys, status, spellings)
        if rows.any() and lacking[rows].all():
            raise EteError(
                f"The time {time!r} is missing wherever {status.name!r} is "
                f"{_labels(keys, spellings)}. People without an event need a time too: "
                "the length of their follow-up."
            )


def _rows_with(keys: list[str], status: Column, spellings: Spellings) -> Array:
    return status.codes([level for key in keys for level in spellings[key]]) >= 0


def _censored(spellings: Spellings) -> list[str]:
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


def _keys(values: Any, spellings: Spellings) -> list[str]:
    found = [find_key(value, spellings) for value in (values if is_vector(values) else [values])]
    return [key for key in dict.fromkeys(found) if key is not None]


def _labels(keys: list[str], spellings: Spellings) -> str:
    return " or ".join(show(level) for key in keys for level in spellings[key])


def _written(status: Column) -> str:
    return f"({status.name})" if status.is_computed else spelled(status.name)


def _not_found(option: str, value: Any, status: Column, spellings: Spellings) -> EteError:
    lead = "There are no events: " if option == "cause" else ""
    return EteError(
        f"{lead}{option}={value!r} is not a value of {status.name!r}, which has "
        f"{listing([found[0] for found in spellings.values()], 8)} in the rows used."
    )


def _absent_warnings(
    option: str, values: Any, status: Column, spellings: Spellings
) -> list[EteWarning]:
    """One mistyped value in a list would otherwise become a competing event in silence."""
    absent = [v for v in values if find_key(v, spellings) is None] if is_vector(values) else []
    if not absent:
        return []
    return [
        DataWarning(
            f"{option}= lists {listing(absent)}, but {status.name!r} has only "
            f"{listing([found[0] for found in spellings.values()], 8)} in the rows used."
        )
    ]


def _check_name(status: Column, spellings: Spellings, censored: list[str]) -> None:
    """In a column named ``censored``, 0 or "no" is unlikely to mark censoring."""
    words = set(re.findall(r"[A-Z]?[a-z]+|[A-Z]+", status.name))
    is_reversed = any(word.casefold() in _REVERSED_NAMES for word in words)
    zeros = [key for key in censored if word_of(spellings[key][0]) not in _NO_EVENT | _LEFT]
    ones = [key for key in spellings if key not in zeros]
    if is_reversed and zeros and ones and not status.is_computed:
        one, zero = (show(spellings[keys[0]][0]) for keys in (ones, zeros))
        raise EteError(
            f"The name of {status.name!r} suggests that {zero} marks the event, although that "
            f"value usually marks censoring. Say which does: censored={one} or censored={zero}."
        )


def _competing_warnings(
    status: Column, competing: list[str], censored: list[str], spellings: Spellings
) -> list[EteWarning]:
    """A label such as "LTFU" may be one more kind of censoring."""
    words = [key for key in competing if not (key.isdigit() or word_of(key) in _EVENTS)]
    if not words:
        return []
    known = [spellings[key][0] for key in censored]
    return [
        DataWarning(
            f"In {status.name!r}, {_labels(words, spellings)} was read as a competing event. "
            f"If that is right, write censored=[{listing(known, len(known))}]; otherwise add "
            "every value that marks censoring to that list."
        )
    ]


def _ambiguous(status: Column, measure: str, spellings: Spellings, censored: list[str]) -> EteError:
    labels = [found[0] for found in spellings.values()]
    last = show(next(spellings[key][0] for key in reversed(spellings) if key not in censored))
    text = (
        f"The event {status.name!r} has the values {listing(labels, 8)}, so it is not clear which "
        f"is the event. If it is {last} and all others are censoring, write "
        f"{measure}(time, {_written(status)} == {last}, horizon)."
    )
    if len(labels) > 2:
        marks = "" if censored else ", censored=..."
        text += (
            " If other events compete with it, write "
            f"risk(time, {_written(status)}, horizon, cause={last}{marks})."
        )
    else:
        text += " cause= is for competing events, with 0 as censoring."
    return EteError(text)


def _no_censoring(status: Column, competing: str, event: Any, notes: list[EteWarning]) -> None:
    """R's status of 1 and 2 would pass for two causes, and so would an unknown word."""
    fix = f"name it with censored=, or write {_written(status)} == {show(event)} without cause=."
    if status.is_factor:
        raise EteError(
            f"It is not clear which value of the event {status.name!r} marks censoring. "
            f"If there is none, write censored=[]. Otherwise {fix}"
        )
    notes.append(
        DataWarning(
            f"No row of {status.name!r} is 0, so nobody is censored, and {competing} is a "
            f"competing event. If it marks censoring, {fix}"
        )
    )
