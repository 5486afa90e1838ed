"""Tell true labels from numbers, dates and identifiers that arrived as text."""

import re
from collections import Counter

import numpy as np

from etereg.design.columns import Column, is_number
from etereg.exceptions import DataWarning, EteError, EteWarning, listing, show

MANY_LEVELS = 50

_CLEAN = re.compile(r"[+-]?(?:(?:0|[1-9]\d*)(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?")
_CODE = re.compile(r"0\d+")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.\d{3}")
_NUMBER_LIKE = re.compile(
    r"(?:[\W_]{0,4}|[A-Z]{3}\s)\d[\d.,'\u2019\s]*(?:[eE][+-]?\d+)?(?:[\W_]{0,3}|\s?[^\W\d]{1,5})"
)
_DATE = re.compile(
    r"(?:\d{1,4}[-/.]\d{1,2}[-/.]\d{2,4}|\d{1,2}[- ]?[A-Za-z]{3,9}[- ]?\d{2,4}"
    r"|[A-Za-z]{3,9} \d{1,2}, \d{4})(?:[ T]\d\d?:.*)?"
)


def numbers_from_text(column: Column, notes: list[EteWarning]) -> Column:
    """Convert text that is plainly numeric, and refuse text that is only nearly so.

    Anything else comes back unchanged.
    """
    levels = list(column.values.categories)
    texts = [level for level in levels if not is_number(level)]
    if not texts or not all(isinstance(text, str) for text in texts):
        return column
    name = column.name
    dates = [text for text in texts if _DATE.fullmatch(text)]
    if 2 * len(dates) > len(levels):
        raise date_error(name, dates[0])
    odd = [text for text in texts if not _CLEAN.fullmatch(text)]
    if not odd:
        if all(_THOUSANDS.fullmatch(text) for text in texts if "." in text) and any(
            "." in text for text in texts
        ):
            raise _text_error(name, [text for text in texts if "." in text])
        notes.append(
            DataWarning(
                f"Column {name!r} holds numbers as text (for example {texts[0]!r}) and was read "
                f"as numbers. Convert it with pandas.to_numeric, or write C({name}) for labels."
            )
        )
        numbers = np.array([*map(float, levels), np.nan])
        return Column(name, numbers[column.values.codes])
    words = [text for text in odd if not _NUMBER_LIKE.fullmatch(text)]
    if any(_CODE.fullmatch(text) for text in odd) and all(text.isdigit() for text in texts):
        return column  # leading zeros mark codes
    if len(levels) > 2 and 2 * len(words) < len(levels):
        raise _text_error(name, words or odd)
    return column


def check_factor(column: Column, explicit: bool, notes: list[EteWarning]) -> None:
    """Guard a covariate that is about to become dummies; ``explicit`` if it is inside ``C()``."""
    levels, rows, name = column.levels(), len(column.values), column.name
    if len(levels) > 20 and 2 * len(levels) > rows:
        raise EteError(
            f"Column {name!r} has {len(levels)} distinct values in {rows} rows (for example "
            f"{show(levels[0])}), so it looks like an identifier or a measurement, not a factor. "
            "Remove it from the covariates, convert it to numbers, or pass it as cluster=."
        )
    if len(levels) > MANY_LEVELS and not explicit:
        notes.append(
            DataWarning(
                f"Column {name!r} has {len(levels)} levels (for example {show(levels[0])}) and "
                f"became {len(levels) - 1} dummies. If that is meant, write C({name})."
            )
        )
    if not (explicit or column.declared) and rows > 50 * len(levels):
        lone = column.values.categories[np.bincount(column.values.codes) == 1]
        if len(lone):
            notes.append(
                DataWarning(
                    f"Column {name!r} has levels that occur only once ({listing(lone, 3)}). "
                    f"Correct them if they are typing errors; otherwise write C({name})."
                )
            )
    texts = [level for level in levels if isinstance(level, str)]
    spellings = Counter(text.casefold() for text in texts)
    twins = [text for text in texts if spellings[text.casefold()] > 1]
    if twins:
        notes.append(
            DataWarning(
                f"Column {name!r} has levels that differ only in letter case ({listing(twins)}), "
                "which were kept apart. If they are the same, apply .str.lower() first."
            )
        )


def date_error(name: str, example: object) -> EteError:
    return EteError(
        f"Column {name!r} holds dates or times (for example {show(example)}). "
        "Convert it to a number, such as the year or the days since a start date."
    )


def _text_error(name: str, examples: list[str]) -> EteError:
    return EteError(
        f"Column {name!r} looks numeric but holds text such as {listing(examples, 3)}. "
        "Read the file again with decimal=, thousands= or na_values=, or clean the column and "
        f"apply pandas.to_numeric. If the values are labels of a covariate, write C({name})."
    )
