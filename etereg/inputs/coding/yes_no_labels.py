"""What the labels of a treatment or of a yes-or-no variable mean."""

import re
from typing import Any

import numpy as np

from etereg.inputs.table.column_types import Column, clean
from etereg.inputs.table.text_columns import maybe_thousands

Spellings = dict[str, list[Any]]  # levels that mean the same, under one key

_TREATED = {"treated", "treatment", "treat", "exposed", "active"}
_CONTROLS = {"control", "untreated", "unexposed", "placebo"}
_ONES = {"1", "true", "t", "yes", "y"} | _TREATED
_ZEROS = {"0", "false", "f", "no", "n"} | _CONTROLS
_NUMBERED = re.compile(r"[\[(]?(\d+)[\W_]+([^\W\d_].*)")  # 1_yes, "0. no", "(2) other"


def spellings_of(column: Column, several_arms: bool = False) -> Spellings:
    """The levels, grouped by meaning, in the user's order if they gave one."""
    levels = column.levels()
    if column.dtype is not None:
        present = set(levels)
        levels = [level for level in column.dtype.categories if level in present]
    if column.boolean:
        levels = list(map(bool, levels))
    if column.is_float32:  # so that 0.1 is written, and found, as 0.1
        levels = [level if level.is_integer() else np.float32(level) for level in levels]
    large = maybe_thousands(levels)
    if large and len(set(map(_literal, levels))) < len(levels):  # the doses "1" and "1,000"
        return _grouped(levels, lambda level: level if level in large else _literal(level))
    merged = _grouped(levels, _meaning)
    if set(merged) <= {"0", "1"} and not _may_be_different_arms(levels, several_arms):
        return merged
    return _grouped(levels, _literal)


def find_key(value: Any, spellings: Spellings) -> str | None:
    """The level that the user means by a value, in whatever spelling."""
    if isinstance(value, str) and value in spellings.get(value, []):
        return value
    for key, levels in spellings.items():
        if _literal(value) in map(_literal, levels):
            return key
    for read in (_meaning, _word_meaning):
        keys = [key for key, levels in spellings.items() if read(levels[0]) == _meaning(value)]
        if len(keys) == 1:
            return keys[0]
    return None


def obvious_one(spellings: Spellings) -> str | None:
    """Of two levels, the one that plainly means yes or treated."""
    if set(spellings) == {"0", "1"}:
        return "1"
    if len(spellings) != 2:
        return None
    by_word = {_word_meaning(levels[0]): key for key, levels in spellings.items()}
    if set(by_word) == {"0", "1"}:
        return by_word["1"]
    by_number = {_number(levels[0]): key for key, levels in spellings.items()}
    if set(by_number) != {"0", "1"}:
        return None
    contradicts = by_word.get("0") == by_number["1"] or by_word.get("1") == by_number["0"]
    return None if contradicts else by_number["1"]


def means(level: Any, value: str) -> bool:
    """Whether a level says yes (``"1"``) or no (``"0"``) in words."""
    return isinstance(level, str) and not level.isdigit() and _word_meaning(level) == value


def word_of(level: Any) -> str:
    """A label in lower case, without the number that some put before it."""
    text = str(level).casefold()
    numbered = _NUMBERED.fullmatch(text)
    return numbered[2] if numbered else text


def _may_be_different_arms(levels: list[Any], several_arms: bool) -> bool:
    """Whether words of one meaning, such as "placebo" and "control", should be kept apart."""
    words = {level.casefold() for level in levels if isinstance(level, str)} - {"0", "1"}
    if {"n", "f"} <= words or {"y", "t"} <= words:
        return True
    for names, side in ((_TREATED, _ONES), (_CONTROLS, _ZEROS)):
        if len(words & names - {"treat"}) > 1:
            return True
        if several_arms and words & names and len(words & side) > 1:  # "control", "T" and "F"
            return True
    return False


def _grouped(levels: list[Any], key: Any) -> Spellings:
    groups: Spellings = {}
    for level in levels:
        groups.setdefault(key(level), []).append(level)
    return groups


def _literal(level: Any) -> str:
    """A key that is equal for 1, "1.0" and " 1", and for "Yes" and "YES"."""
    text = str(clean(level)).casefold()
    if "_" in text:  # float() would take 1_0 for ten
        return text
    if text.isascii() and text.isdigit():  # float() would round a long one
        return text.lstrip("0") or "0"
    try:
        return repr(float(text.replace(",", "."))).removesuffix(".0")
    except ValueError:
        return text


def _meaning(level: Any) -> str:
    """A key that is equal for all spellings of a level: 1, "1.0", True and " YES" give "1"."""
    text = _literal(level)
    return "1" if text in _ONES else "0" if text in _ZEROS else text


def _word_meaning(level: Any) -> str:
    return _meaning(word_of(level))


def _number(level: Any) -> str:
    numbered = _NUMBERED.fullmatch(str(level))
    return numbered[1] if numbered else ""
