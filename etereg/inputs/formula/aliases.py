"""The variables and other objects that a formula mentions, each under a safe alias.

The engines only ever see aliases such as ``_v3_``. So any column name works with either engine,
and the variables are known before any row is dropped or any matrix is built.
"""

import copy
import itertools
import keyword
from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from operator import getitem
from typing import Any

import numpy as np
import pandas as pd

from etereg.inputs.formula.split_parts import ends_operand, is_numeral, is_word, pieces
from etereg.inputs.table.column_types import Column, is_same_column
from etereg.inputs.table.read_table import Table, columns_of
from etereg.inputs.table.vectors import is_vector


class Names:
    """Hands out aliases, and keeps what each stands for.

    ``labels`` has the user's name for every alias. ``variables`` holds those with a value per
    row, and ``context`` the caller's functions and constants. ``text`` is all that the user
    typed: no alias occurs in it, so none can be mistaken for a name or a string of theirs.
    """

    def __init__(self, table: Table, scope: Mapping[str, Any], text: str) -> None:
        self.table = table
        self.scope: Mapping[str, Any] = ChainMap(table.matrices, scope)  # type: ignore[arg-type]
        self.labels: dict[str, str] = {}
        self.context: dict[str, Any] = {}
        self.variables: dict[str, Callable[[], Any]] = {}
        self.columns: dict[str, str] = {}  # the table's name for the variables that it holds
        self.sources: dict[str, str] = {}  # how the variables from the scope were written
        self.from_scope: set[str] = set()  # the caller's names that were read
        self.typed: set[str] = set()  # the columns that are named, and not only part of '.'
        self.taken: set[str] = set()  # the names that '.' leaves out
        self._aliases: dict[tuple[str, str], str] = {}
        self._unused = (a for j in itertools.count() if (a := f"_v{j}_") not in text)

    def new(self, label: str) -> str:
        """An alias that stands for nothing yet."""
        alias = next(self._unused)
        self.labels[alias] = label
        return alias

    def column(self, name: str, is_typed: bool = True) -> str:
        """The alias of a column of the table."""
        label = str(self.table.label(name))
        if is_typed:
            self.typed.add(label)
        # A closure over self would keep the table alive until the next garbage collection.
        alias = self._variable(("table", label), label, partial(getitem, self.table, name))
        self.columns[alias] = label
        return alias

    def vector(self, source: str, label: str, values: Any) -> str:
        """The alias of one value per row, from the caller's scope."""
        alias = self._variable(("scope", source), label, lambda: values)
        self.sources[alias] = source
        return alias

    def matrix(self, source: str, values: Any) -> list[str]:
        """The aliases of the columns of a frame or of a two-dimensional array."""
        found = columns_of(values, source)
        return [self.vector(f"{source}[{j}]", *named) for j, named in enumerate(found)]

    def constant(self, label: str, value: Any) -> str:
        """The alias of anything else. Containers are copied, so that later edits miss the fit."""
        key = (type(value).__name__, label)
        if key not in self._aliases:
            alias = self._aliases[key] = self.new(label)
            is_container = is_vector(value) or isinstance(value, dict | set | np.ndarray)
            self.context[alias] = copy.copy(value) if is_container else value
        return self._aliases[key]

    def read_scope(self, wanted: list[str]) -> dict[str, Any]:
        """The caller's objects, for those of the names that have one."""
        found = {name: self.scope[name] for name in wanted if name in self.scope}
        self.from_scope.update(found)
        return found

    def series(self, alias: str) -> pd.Series:
        """A variable, in the order of the table's rows."""
        return self.table.vector(self.variables[alias](), repr(self.labels[alias]))

    def tell_apart(self, variables: Mapping[str, Column]) -> dict[str, Column]:
        """Name ``w1.score`` and ``w2.score`` in full, since later stages go by the name."""
        by_name: dict[str, list[Column]] = {}
        for column in variables.values():
            by_name.setdefault(column.name, []).append(column)
        found = dict(variables)
        for alias, column in variables.items():
            others = [other for other in by_name[column.name] if other is not column]
            if alias in self.sources and not all(is_same_column(column, o) for o in others):
                self.labels[alias] = self.sources[alias]
                found[alias] = replace(column, name=self.sources[alias])
        return found

    def count_rows(self) -> int | None:
        """The number of rows, if the table or an earlier variable has settled it."""
        rows = self.table.count_rows()
        if rows is None and self.variables:
            return len(self.series(next(iter(self.variables))))
        return rows

    def _variable(self, key: tuple[str, str], label: str, read: Callable[[], Any]) -> str:
        if key not in self._aliases:
            alias = self._aliases[key] = self.new(label)
            self.variables[alias] = read
        return self._aliases[key]


def hide_names(text: str, names: Names) -> tuple[str, dict[str, str]]:
    """The text with a stand-in for each name that Python cannot read, and the name behind each."""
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
