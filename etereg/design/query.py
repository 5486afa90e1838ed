"""Read ``subset="age >= 65 and sex == 'F'"`` as `pandas.DataFrame.query` does, for any table."""

import ast
import operator
import re
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.design.columns import Column
from etereg.design.derived import read_result
from etereg.design.expressions import Evaluator
from etereg.design.float32 import as_typed
from etereg.design.formula import ends_operand, groups, is_word, pieces
from etereg.design.logic import logic_warnings
from etereg.design.names import Names
from etereg.design.options import subset_mask
from etereg.design.resolve import parse_expression
from etereg.design.syntax import (
    STACK,
    WholeColumnTransformer,
    aliases_in,
    called,
    method_call,
    names_in,
)
from etereg.exceptions import DataWarning, EteError, EteWarning, listing

# As words, these bind more weakly than a comparison.
_LOGICAL = {"&": "and", "|": "or"}
_SIGNS = {ast.Eq: "eq", ast.NotEq: "ne", ast.In: "in", ast.NotIn: "not in"}
_SIGNS |= {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}
_CONDITIONS = "_etereg_conditions"
_call = partial(method_call, _CONDITIONS)
_ARRAYS = pd.Series | np.ndarray | pd.Index | pd.api.extensions.ExtensionArray


@dataclass(frozen=True)
class Query:
    """A condition as the user typed it, and as an aliased expression on whole columns."""

    text: str
    code: str
    evaluator: Evaluator

    @classmethod
    def parse(cls, text: str, names: Names, evaluator: Evaluator) -> "Query":
        list(groups(text))  # which checks the brackets and quotes
        try:
            node, resolver = parse_expression(_as_python(text, names), names, evaluator.namespace)
            code = ast.unparse(_WholeColumns().visit(resolver.visit(node)))
        except EteError as error:
            hint = _syntax_hint(text) if "invalid syntax" in str(error) else ""
            raise EteError(
                f"subset={text!r} is not a column or a condition. {error}{hint}"
            ) from None
        if not aliases_in(code, names.variables):
            raise EteError(
                f"subset={text!r} uses no column. Write a condition, such as 'age >= 65'."
            )
        return cls(text, code, evaluator)

    def select(self, columns: Mapping[str, Column], notes: list[EteWarning]) -> Array:
        """A comparison with a missing value is False, and so != is True, as in pandas."""
        used = {alias: columns[alias] for alias in aliases_in(self.code, columns)}
        chosen = self._run(used, notes, gaps_are_false=True)

        def run(code: str, helpers: Mapping[str, Any]) -> Array:
            evaluator = self.evaluator.knowing(helpers)
            return Query(self.text, code, evaluator)._run(used, [], gaps_are_false=True)

        notes += logic_warnings(self.code, f"subset={self.text!r}", run, np.array_equal)
        gaps = {column.name: column.missing() & chosen for column in used.values()}
        if any(rows.any() for rows in gaps.values()):
            doubtful = chosen & ~self._run(used, [], gaps_are_false=False)
            lacking = [name for name, rows in gaps.items() if (rows & doubtful).any()]
            if lacking:
                notes.append(
                    DataWarning(
                        f"subset={self.text!r} keeps {doubtful.sum():,} rows only because "
                        f"{listing(lacking)} is missing in them. Say what is meant with "
                        ".notna() or .isna()."
                    )
                )
        return chosen

    def _run(self, used: dict[str, Column], notes: list[EteWarning], gaps_are_false: bool) -> Array:
        data = {alias: _as_held(column) for alias, column in used.items()}
        rows = len(next(iter(data.values())))
        conditions = _Conditions(self.text, rows, notes, gaps_are_false)
        value = self.evaluator.knowing({_CONDITIONS: conditions}).value(
            self.code, data, {}, self.text
        )
        return subset_mask(read_result(value, self.text, rows))


@dataclass(frozen=True)
class _Conditions:
    """What a rewritten query calls. Its logic has three values: True, False and missing."""

    text: str
    rows: int
    notes: list[EteWarning]
    gaps_are_false: bool  # or else a comparison with a missing value is missing

    def truth(self, value: Any) -> pd.Series:
        """An operand of ``and``, ``or`` or ``not``."""
        if np.ndim(value) == 0:
            return pd.Series(np.full(self.rows, bool(value)), dtype="boolean")
        column = read_result(value, self.text, self.rows)
        return pd.Series(pd.arrays.BooleanArray(subset_mask(column), column.missing()))

    def compare(self, left: Any, sign: str, right: Any) -> Any:
        if sign in ("lt", "le", "gt", "ge"):
            holds = getattr(operator, sign)(left, right)
        else:
            is_reversed = self._is_column(right) and not self._is_column(left)
            sides = (right, left) if is_reversed else (left, right)
            holds = self._matches(*sides, is_membership=sign in ("in", "not in"))
        if np.ndim(holds) == 0:  # of two constants
            holds = np.full(self.rows, bool(holds))
        holds = pd.Series(holds, dtype="boolean").fillna(False)
        is_blank = any(map(_is_blank, (left, right)))
        is_list = pd.api.types.is_list_like(right) and not self._is_column(right)
        asks_for_gaps = is_blank or (is_list and any(map(pd.isna, right)))
        if not (self.gaps_are_false or asks_for_gaps):
            for side in filter(self._is_column, (left, right)):
                holds = holds.mask(np.asarray(pd.isna(side)))
        return ~holds if sign in ("ne", "not in") else holds

    def _matches(self, values: Any, wanted: Any, is_membership: bool) -> Any:
        if not self._is_column(values):
            return values in wanted if is_membership else values == wanted
        values = pd.Series(values)
        if _is_blank(wanted):  # blank text is missing by now
            return values.isna()
        if self._is_column(wanted):
            return _isin(values, wanted) if is_membership else values == wanted
        is_single = not pd.api.types.is_list_like(wanted)
        self._check_labels(values, [wanted] if is_single else list(wanted))
        return values == wanted if is_single else _isin(values, wanted)

    def _is_column(self, value: Any) -> bool:
        return isinstance(value, _ARRAYS) and value.shape == (self.rows,)

    def _check_labels(self, values: pd.Series, wanted: list[Any]) -> None:
        """``g != 'A'`` would keep every row in silence, if the label is 'a'."""
        if isinstance(values.dtype, pd.CategoricalDtype):
            levels = list(values.dtype.categories)
        elif values.dtype.kind == "O" or any(isinstance(label, str) for label in wanted):
            levels = list(values.dropna().unique())
        else:
            return
        known = set(levels)
        absent = [label for label in wanted if label not in known and not pd.isna(label)]
        if absent and values.dtype.kind not in "mM":  # which can be compared with text
            self.notes.append(
                DataWarning(
                    f"In subset={self.text!r}, no row has the value {listing(absent)}. "
                    f"The values are {listing(levels, 8)}."
                )
            )


class _WholeColumns(WholeColumnTransformer):
    """Make ``and``, ``or``, ``not``, ``in`` and chained comparisons work row by row."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """``x.isin(values)`` is ``x in values``, and so gets the same checks."""
        self.generic_visit(node)
        method = node.func
        is_isin = called(node) == "isin" and len(node.args) == 1 and not node.keywords
        if is_isin and isinstance(method, ast.Attribute) and STACK not in names_in(method):
            return _call("compare", method.value, ast.Constant("in"), node.args[0])
        return node

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return _joined([_call("truth", self.visit(value)) for value in node.values], sign)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        operand = self.visit(node.operand)
        if isinstance(node.op, ast.Not | ast.Invert):
            return ast.UnaryOp(ast.Invert(), _call("truth", operand))
        return ast.UnaryOp(node.op, operand)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if any(type(sign) not in _SIGNS for sign in node.ops):
            raise EteError("Instead of 'is', write x.isna(), x.notna() or ==.")
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        tests = [
            _call("compare", sides[j], ast.Constant(_SIGNS[type(sign)]), sides[j + 1])
            for j, sign in enumerate(node.ops)
        ]
        return _joined(tests, ast.BitAnd())


def _joined(tests: list[ast.expr], sign: ast.operator) -> ast.expr:
    return reduce(lambda left, right: ast.BinOp(left, sign, right), tests)


def _isin(values: pd.Series, wanted: Any) -> pd.Series:
    """pandas' ``isin`` widens float32, unlike its ``==``."""
    if values.dtype == np.float32:
        numbers = [number for number in wanted if isinstance(number, float)]
        values = pd.Series(as_typed(values.to_numpy(float), numbers), index=values.index)
    return values.isin(wanted)


def _as_held(column: Column) -> pd.Series:
    """Integers with gaps are floats, as pandas reads them, unless they are too long for that."""
    if column.is_float32:
        return pd.Series(column.values, dtype="float32")
    return column.for_expression(
        column.exact is not None or column.boolean or not column.missing().any()
    )


def _is_blank(value: Any) -> bool:
    return isinstance(value, str) and not value.strip()


def _as_python(text: str, names: Names) -> str:
    """With words for ``&`` and ``|``, and a plain name for each ``@name``."""
    found, previous = pieces(text), "("
    for j, piece in enumerate(found):
        follows_operand = ends_operand(previous) and previous not in ("in", "and", "or", "not")
        if piece == "@" and not follows_operand and is_word("".join(found[j + 1 : j + 2])):
            name, dot, rest = found[j + 1].partition(".")
            found[j : j + 2] = "", _callers_own(name, names) + dot + rest
        elif piece in _LOGICAL:
            found[j] = "" if previous == piece else f" {_LOGICAL[piece]} "  # && is & too
        if piece.strip():
            previous = piece
    return "".join(found)


def _callers_own(name: str, names: Names) -> str:
    """A name for the caller's variable that no column hides."""
    if name not in names.scope:
        raise EteError(f"@{name} is not defined.")
    own = name
    while own in names.table or (own != name and own in names.scope):
        own += "_"
    names.scope = ChainMap({own: names.scope[name]}, names.scope)  # type: ignore[arg-type]
    return own


def _syntax_hint(text: str) -> str:
    if re.search(r"(?<![=!<>])=(?!=)", text):
        return " Write == to compare."
    return " Write and, or and not in lower case." if {"AND", "OR", "NOT"} & {*pieces(text)} else ""
