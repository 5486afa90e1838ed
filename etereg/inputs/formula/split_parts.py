"""Cut a formula into its four parts, and a part into its variables and the algebra between them.

Only brackets and quotes are read here. The engine reads the algebra, and `ast` the expressions.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from keyword import iskeyword

from etereg.exceptions import EteError, excerpt

_FORM = "Write it as 'outcome ~ treatment | post-treatment variable ~ covariates'."
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
MOST_BRACKETS = 100  # inside one another; Python's own parser stops at 200
MOST_CHARACTERS = 1_000_000  # enough to name 50,000 covariates

# Anything but spaces and ASCII punctuation, since \w misses combining marks; and dots.
_WORD = re.compile(r"[^\s!-\-/:-@\[-^`{-~]+")
_QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_PIECE = re.compile(rf"{_QUOTED}|{_WORD.pattern}|\s+|.", re.DOTALL)


@dataclass(frozen=True)
class Parts:
    """The four parts of a formula, as typed."""

    outcome: str
    treatment: str
    pvs: str
    covariates: str


def split_formula(formula: str) -> Parts:
    """Split at the ``~`` and ``|`` that stand outside brackets, quotes and backticks."""
    if not isinstance(formula, str):
        raise EteError(f"The formula must be a string, not {type(formula).__name__}. {_FORM}")
    texts, separators = [""], []
    for group in groups(formula):
        if group in ("~", "|"):
            separators.append(group)
            texts.append("")
        else:
            texts[-1] += group
    found = " ".join(separators)
    if found != "~ | ~":
        raise EteError(
            f"The formula {excerpt(formula)} needs the separators '~ | ~' but has "
            f"{repr(found) if found else 'none'}. {_FORM}"
        )
    roles = ["outcome", "treatment", "post-treatment variable", "covariates"]
    for role, text in zip(roles, texts, strict=True):
        if not text.strip():
            raise EteError(f"The formula {excerpt(formula)} has no {role}. {_FORM}")
    return Parts(*(text.strip() for text in texts))


def pieces(text: str) -> list[str]:
    """The text as quoted spans, words, runs of spaces and single signs."""
    return _PIECE.findall(text)


def is_word(piece: str) -> bool:
    return _WORD.fullmatch(piece) is not None


def groups(text: str) -> Iterator[str]:
    """The pieces of the text, with each bracket and what it holds as one."""
    if len(text) > MOST_CHARACTERS:
        raise EteError(
            f"{excerpt(text)} is longer than the limit of {MOST_CHARACTERS:,} characters. Write "
            "'.' for all other columns, and keep a long list of values in a variable."
        )
    closers: list[str] = []
    group = ""
    for piece in pieces(text):
        if piece in ("'", '"', "`"):
            raise EteError(f"{excerpt(text)} lacks a closing {piece}.")
        if piece in _CLOSERS:
            closers.append(_CLOSERS[piece])
            if len(closers) > MOST_BRACKETS:
                raise EteError(
                    f"{excerpt(text)} nests brackets deeper than the limit of {MOST_BRACKETS}. "
                    "Remove some, or compute the value as a column first."
                )
        elif piece in (")", "]", "}") and (not closers or closers.pop() != piece):
            raise EteError(f"{excerpt(text)} has an unmatched {piece!r}.")
        group += piece
        if not closers:
            yield group
            group = ""
    if closers:
        raise EteError(f"{excerpt(text)} lacks a closing {closers[-1]}.")


def operands(text: str) -> list[str]:
    """The groups of the text, with calls, subscripts and attributes joined to what they follow."""
    found: list[str] = []
    for group in groups(text):
        if group.isspace():
            continue
        last = found[-1] if found else "+"
        is_attribute = group[0] == "." and group[1:2].isidentifier()
        if ends_operand(last) and not iskeyword(last) and (group[0] in "([" or is_attribute):
            found[-1] += group
        else:
            found.append(group)
    return found


def ends_operand(text: str) -> bool:
    return is_word(text[-1]) or text[-1] in ")]}`'\""


def is_numeral(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return not word[0].isalpha()  # a column may be called inf or nan
