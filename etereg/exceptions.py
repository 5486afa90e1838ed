"""Errors and warnings, and the helpers that word them."""

import difflib
import inspect
import warnings
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any


class EteError(ValueError):
    """Input that cannot be analysed. The message names the cause and the fix."""


class EteWarning(UserWarning):
    """Base class of every etereg warning."""


class DataWarning(EteWarning):
    """A column was read in a way that may not be what was meant, or the sample is thin."""


class MissingDataWarning(EteWarning):
    """Many rows were dropped, or the loss differs between the arms."""


class OverlapWarning(EteWarning):
    """Some people have almost no chance of one of the treatments."""


class WeakScoreWarning(EteWarning):
    """The covariates predict the score too poorly for the intervals to be trusted."""


class MonotonicityWarning(EteWarning):
    """The data contradict the monotonicity that principal scores assume."""


class ExtrapolationWarning(EteWarning):
    """A curve was evaluated outside the range of the fitted scores."""


class FitWarning(EteWarning):
    """A learner complained, or some bootstrap draws had no solution."""


def emit(raised: Iterable[EteWarning]) -> None:
    """Issue warnings so that they point at the user's line, not at ours."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("etereg."):
        frame, level = frame.f_back, level + 1
    for warning in raised:
        warnings.warn(warning, stacklevel=level)


def suggest(name: str, candidates: Iterable[str]) -> str:
    """A sentence naming the candidate nearest to a misspelt name, or nothing."""
    folded = {candidate.casefold(): candidate for candidate in candidates}
    nearest = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0.5)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def show(value: Any) -> str:
    """A data value as the user would type it."""
    if isinstance(value, str):
        return repr(str(value))
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def listing(values: Iterable[Any], limit: int = 5) -> str:
    """The first few values, for a message."""
    shown = list(values)
    return ", ".join(map(show, shown[:limit])) + (" and more" if len(shown) > limit else "")


def check_choice(option: str, value: Any, choices: Iterable[str], also: str = "") -> None:
    """Refuse a value that is not one of the named choices."""
    names = list(choices)
    if not (isinstance(value, str) and value in names):
        hint = suggest(value, names) if isinstance(value, str) else ""
        raise EteError(f"Unknown {option} {value!r}.{hint} Use {listing(names, 20)}{also}.")


def check_count(option: str, value: Any, least: int) -> None:
    """Refuse a value that is not a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise EteError(f"{option} must be a whole number of at least {least}, not {value!r}.")


def check_between(option: str, value: Any, low: float, high: float, ends: str = "()") -> None:
    """Refuse a value outside an interval; ``ends`` holds its two brackets."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        at_closed_end = (ends[0] == "[" and number == low) or (ends[1] == "]" and number == high)
        if low < number < high or at_closed_end:
            return
    raise EteError(
        f"{option} must be a number in {ends[0]}{low:g}, {high:g}{ends[1]}, not {value!r}."
    )
