"""Hide from Python the names that it cannot read: ``class``, ``pay.y4``, or any in backticks."""

import keyword

from etereg.design.formula import ends_operand, is_numeral, is_word, pieces
from etereg.design.names import Names
from etereg.design.table import Table


def hide_names(text: str, names: Names) -> tuple[str, dict[str, str]]:
    """The text with a stand-in for each such name, and the name behind each stand-in."""
    hidden: dict[str, str] = {}
    found = pieces(text)
    solid = [j for j, piece in enumerate(found) if not piece.isspace()]
    neighbours = ["(", *(found[j] for j in solid), ")"]
    for place, j in enumerate(solid):
        before, piece, after = neighbours[place : place + 3]
        if piece[0] == "`":
            name, rest = piece[1:-1], ""
        else:
            name = _awkward_column(piece, before, after, names.table)
            rest = piece[len(name) :]
        if name or piece == "``":
            alias = names.new(name)
            hidden[alias] = name
            found[j] = alias + rest
    return "".join(" " if piece.isspace() else piece for piece in found).strip(), hidden


def _awkward_column(word: str, before: str, after: str, table: Table) -> str:
    """The column that a word starts with, if Python would misread it."""
    if not is_word(word) or is_numeral(word) or (word[0] == "." and ends_operand(before)):
        return ""
    if keyword.iskeyword(word) and not _stands_alone(before, after):
        return ""
    parts = word.split(".")
    if after == "(":  # the last part is a function or a method
        parts.pop()
    for size in range(len(parts), 0, -1):
        name = ".".join(parts[:size])
        if name and name in table:
            is_plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
            return "" if is_plain else name
    return ""


def _stands_alone(before: str, after: str) -> bool:
    """Whether a word is an operand, unlike the keywords of ``lambda v: v`` and ``a if b``."""
    follows = ends_operand(before) and not keyword.iskeyword(before)
    precedes = is_word(after) and not keyword.iskeyword(after)
    return not (follows or precedes)
