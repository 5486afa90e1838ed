"""What a column of text holds: labels, or numbers, dates or identifiers in disguise."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from etereg.exceptions import DataWarning, EteError, EteWarning, listing, plain, show, spelled
from etereg.inputs.table.column_types import Column, is_number
from etereg.thresholds import FEW_LEVELS, MANY_LEVELS, ROWS_PER_COMMON_LEVEL

_MOST_RANKS = 10  # deciles

_CLEAN = re.compile(r"[+-]?(?:(?:0|[1-9]\d*)(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?")
_CODE = re.compile(r"0\d+")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.\d{3}")
_NUMBER_LIKE = re.compile(
    r"(?:[\W_]{0,4}|[A-Z]{3}\s)\d[\d.,'\u2019\s]*(?:[eE][+-]?\d+)?"
    r"(?:[\W_]{0,3}|\s?(?P<unit>[^\W\d_]{1,5}))"
)
_RANGE = re.compile(r"^[<>≤≥]|\d\s*\+|\d\W?\s*(?:[-\u2013]|to)\s*\W?\d|^\[.*,.*[])]$|^\(.*,.*]$")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?:[.,]\d{3})+")
_DECIMAL = re.compile(r"[+-]?\d*[.,]\d+")
MONTH = (
    r"(?i:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
# Any other word is a month only before a full year, since "18 thru 29" is a range.
DATE = re.compile(
    r"(?:\d{1,4}(?P<mark>[-/.])\d{1,2}(?P=mark)\d{2,4}"
    rf"|\d\d?[- ]?(?:{MONTH}[- ]?\d{{2,4}}|[A-Za-z]{{3,9}}[- ]?(?:19|20)\d\d)"
    r"|[A-Za-z]{3,9} \d{1,2}, \d{4})(?:[ T:]\d\d?:.*)?"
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
    dates = [text for text in texts if DATE.fullmatch(text)]
    if 2 * len(dates) > len(levels):
        raise date_error(name, dates[0])
    odd = [text for text in texts if not _CLEAN.fullmatch(text)]
    if not odd:
        dotted = [text for text in texts if "." in text]
        if dotted and all(map(_THOUSANDS.fullmatch, dotted)):
            raise _text_error(name, dotted)
        notes.append(
            DataWarning(
                f"Column {name!r} holds numbers as text (for example <example>) and was read "
                "as numbers. Convert it with pandas.to_numeric, or write "
                f"C({spelled(name)}) for labels.",
                code="numbers-as-text",
                about=name,
                example=repr(texts[0]),
            )
        )
        numbers = np.array([*map(float, levels), np.nan])
        return Column(name, numbers[column.values.codes])
    matches = {text: _NUMBER_LIKE.fullmatch(text) for text in odd}
    words = [text for text, match in matches.items() if not match]
    units = {match["unit"].casefold() for match in matches.values() if match and match["unit"]}
    if len(units) > 1 and len(levels) <= FEW_LEVELS:
        return column  # '1 low' and '2 high', or the stages '3a' and '3b'
    amounts = [str(level) for level in levels if not _RANGE.search(str(level))]
    if len(amounts) < len(levels) <= FEW_LEVELS and not any(map(_DECIMAL.search, amounts)):
        return column  # '<=20' beside '21-30', or '3+' beside '2'; not '<0.5' beside '0.7'
    if any(_CODE.fullmatch(text) for text in odd) and all(text.isdigit() for text in texts):
        return column  # leading zeros mark codes
    if len(levels) > 2 and 2 * len(words) < len(levels):
        raise _text_error(name, words or odd)
    return column


def maybe_thousands(levels: list[Any]) -> list[str]:
    """Those such as "1,000", unless a "0,000" or a "2,5" shows the mark to be decimal."""
    texts = [level for level in levels if isinstance(level, str)]
    grouped = [text for text in texts if _GROUPED.fullmatch(text)]
    return [] if any(map(_DECIMAL.fullmatch, set(texts) - set(grouped))) else grouped


def check_no_thousands(column: Column) -> None:
    levels = list(column.values.categories)
    grouped = maybe_thousands(levels)
    if grouped and all(is_number(v) or str(v).isdigit() for v in set(levels) - set(grouped)):
        raise _text_error(column.name, grouped)


def check_factor(
    column: Column, levels: list[Any], explicit: bool, notes: list[EteWarning]
) -> None:
    """Guard a covariate that is about to become dummies; ``explicit`` if it is inside ``C()``."""
    rows, name = len(column.values), column.name
    check_not_identifier(name, levels, rows)
    dummies = f"became {len(levels) - 1} dummies. If that is meant, write C({spelled(name)})."
    if is_partly_labelled(column) and not explicit:
        notes.append(partly_labelled(column, f" It {dummies}"))
    elif _is_amount(column, levels) and not explicit:
        notes.append(
            DataWarning(
                f"Column {name!r} holds numbers as categories, as pandas reads a Stata or SPSS "
                "variable with a label for its missing code. To use the numbers, apply "
                f".astype(float). It {dummies}",
                code="numbers-as-categories",
                about=name,
            )
        )
    elif len(levels) > MANY_LEVELS and not explicit:
        notes.append(
            DataWarning(
                f"Column {name!r} has {len(levels)} levels (for example <example>) and {dummies}",
                code="many-levels",
                about=name,
                example=show(levels[0]),
            )
        )
    if not (explicit or column.declared) and rows > ROWS_PER_COMMON_LEVEL * len(levels):
        codes = column.values.codes
        lone = column.values.categories[np.bincount(codes[codes >= 0]) == 1]
        notes += lone_level_warnings(name, lone)
    if twins := case_twins(level for level in levels if isinstance(level, str)):
        notes.append(
            DataWarning(
                f"Column {name!r} has levels that differ only in letter case (<labels>), "
                "which were kept apart. If they are the same, apply .str.lower() first.",
                code="labels-differ-in-case",
                about=name,
                labels=listing(twins),
            )
        )


def lone_level_warnings(name: str, lone: Collection[Any]) -> list[EteWarning]:
    text = (
        f"Column {name!r} has levels that occur only once (<labels>). "
        f"Correct them if they are typing errors; otherwise write C({spelled(name)})."
    )
    if len(lone) == 0:
        return []
    return [DataWarning(text, code="lone-levels", about=name, labels=listing(lone, 3))]


def _is_amount(column: Column, levels: list[Any]) -> bool:
    """SPSS's categories are floats, and Stata's are ordered. A user's are mostly integer codes."""
    if column.dtype is None or len(levels) <= 2 or not all(map(is_number, levels)):
        return False
    is_long_scale = bool(column.dtype.ordered) and len(levels) > _MOST_RANKS
    return is_long_scale or column.dtype.categories.dtype.kind not in "iu"


def case_twins(levels: Iterable[Any]) -> list[Any]:
    """The levels that read as another does but for letter case, each beside its twin."""
    spellings = {level: plain(level).casefold() for level in levels}
    counts = Counter(spellings.values())
    return sorted((v for v in spellings if counts[spellings[v]] > 1), key=spellings.__getitem__)


def check_not_identifier(name: str, levels: list[Any], rows: int) -> None:
    if len(levels) > FEW_LEVELS and 2 * len(levels) > rows:
        raise EteError(
            f"Column {name!r} has {len(levels)} distinct values in {rows} rows (for example "
            f"{show(levels[0])}), so it looks like an identifier or a measurement, not a factor. "
            "Remove it from the covariates, convert it to numbers, or pass it as cluster=."
        )


def is_partly_labelled(column: Column) -> bool:
    """Whether categories mix numbers and text, as pandas reads a scale with labelled ends."""
    if not (column.declared and column.is_factor) or len(column.values.categories) <= 2:
        return False
    return len({is_number(level) for level in column.values.categories}) == 2


def partly_labelled(column: Column, more: str = "") -> DataWarning:
    labels = [level for level in column.values.categories if not is_number(level)]
    return DataWarning(
        f"Column {column.name!r} is a scale on which labels (<labels>) have replaced "
        "some of the numbers. To keep the numbers, read the Stata or SPSS file again with "
        f"convert_categoricals=False, and set any codes for missing values to NaN.{more}",
        code="partly-labelled",
        about=column.name,
        labels=listing(labels, 3),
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
        "apply pandas.to_numeric. If the values are labels of a covariate, write "
        f"C({spelled(name)})."
    )
