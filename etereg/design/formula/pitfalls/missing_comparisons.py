"""Notice where an expression compares a gap of its own making, which Python calls False."""

import ast
from collections.abc import Collection, Iterator
from functools import lru_cache
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.design.formula import syntax_tree

WATCH = "_etereg_watch"

_MOST_TRIED = 6  # comparisons with gaps, of which every combination of answers is tried
_LOOKUPS = {"isin", "digitize"}  # only their first operand has a value for each row
_FUNCTIONS = {"greater", "greater_equal", "less", "less_equal", "equal", "not_equal", "isclose"}
_FUNCTIONS |= {"logical_and", "logical_or", "logical_not"}


class Watch:
    """What `watched` code calls. The comparisons in ``reversed_`` answer otherwise at a gap."""

    def __init__(self, rows: int, reversed_: Collection[int] = ()) -> None:
        self._rows, self._reversed = rows, reversed_
        self.gaps: dict[int, Array] = {}  # by comparison, if it met any

    def operand(self, number: int, value: Any) -> Any:
        if self._is_per_row(value):
            gaps = np.asarray(pd.isna(value))
            if gaps.any():
                self.gaps[number] = self.gaps.get(number, False) | gaps
        return value

    def answer(self, number: int, value: Any, is_isin: bool) -> Any:
        if number not in self._reversed or not self._is_per_row(value):
            return value
        numbers = pd.Series(value).to_numpy(float, na_value=np.nan)
        rows = self.gaps.get(number, False) & ~np.isnan(numbers)
        if is_isin:  # x.isin([np.nan]) asks for the gaps
            rows &= numbers == 0
        value = value.copy()
        value[rows] = (numbers[rows] == 0).astype(bool if value.dtype.kind == "b" else int)
        return value

    def alternatives(self) -> Iterator["Watch"] | None:
        """Every other way to answer at the gaps; None if there are too many."""
        if len(self.gaps) > _MOST_TRIED:
            return None
        sizes = range(1, len(self.gaps) + 1)
        return (Watch(self._rows, some) for n in sizes for some in combinations(self.gaps, n))

    def _is_per_row(self, value: Any) -> bool:
        is_array = isinstance(value, pd.Series | np.ndarray | pd.api.extensions.ExtensionArray)
        return is_array and value.shape[:1] == (self._rows,) and value.ndim == 1


@lru_cache(maxsize=1024)
def watched(code: str) -> str:
    """The code, reporting each comparison of a computed value to a `Watch`."""
    return ast.unparse(_Watched().visit(ast.parse(code, mode="eval").body))


class _Watched(syntax_tree.WholeColumnTransformer):
    def __init__(self) -> None:
        self._count = 0

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        node.left, *node.comparators = map(self._operand, [node.left, *node.comparators])
        return self._answer(node, is_isin=False)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        name, method = syntax_tree.called(node), node.func
        is_cast = name == "astype" and [*map(ast.unparse, node.args)] in (["bool"], ["'bool'"])
        is_method = (
            is_cast or name in syntax_tree.COMPARES or (name == "isin" and len(node.args) == 1)
        )
        if is_method and isinstance(method, ast.Attribute):
            method.value = self._operand(method.value)
        elif name in _LOOKUPS:
            node.args[:1] = map(self._operand, node.args[:1])
        elif name not in _FUNCTIONS:
            return node
        if name not in _LOOKUPS:
            node.args = list(map(self._operand, node.args))
        return self._answer(node, is_isin=name == "isin")

    def _operand(self, node: ast.expr) -> ast.expr:
        """A variable's own gaps have left already, or the expression asks for them."""
        is_plain = isinstance(node, ast.Name | ast.Constant | ast.Starred)
        return node if is_plain else self._call("operand", node)

    def _answer(self, node: ast.expr, is_isin: bool) -> ast.expr:
        call = self._call("answer", node, ast.Constant(is_isin))
        self._count += 1
        return call

    def _call(self, method: str, *arguments: ast.expr) -> ast.expr:
        return syntax_tree.method_call(WATCH, method, ast.Constant(self._count), *arguments)
