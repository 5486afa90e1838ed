"""Comparisons and logic that Python gets wrong for data.

A comparison with a gap of the expression's own making is False, which `watched` code notices.
A float32 column's 0.1 is not quite 0.1, so `as_typed` lets it match what the user types.
``+`` of truth values and ``~`` of integers give other results than in R; see `logic_warnings`.
numpy refuses ``-`` of truth values, which `subtract` counts as 0 and 1.
"""

import ast
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import lru_cache, partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.exceptions import DataWarning, EteError, EteWarning
from etereg.inputs.formula.dates import comparable
from etereg.inputs.formula.syntax_tree import (
    COMPARES,
    WholeColumnTransformer,
    aliases_in,
    called,
    method_call,
    tree,
    words,
)
from etereg.inputs.table.vectors import is_vector

WATCH = "_etereg_watch"

_MOST_TRIED = 6  # comparisons with gaps, of which every combination of answers is tried
_LOOKUPS = {"isin", "digitize"}  # only their first operand has a value for each row
_FUNCTIONS = {"greater", "greater_equal", "less", "less_equal", "equal", "not_equal", "isclose"}
_FUNCTIONS |= {"logical_and", "logical_or", "logical_not"}
_MATCHES = COMPARES | {"isin", "replace", "map", "cut", "digitize"}
_AS_IN_R = "_etereg_as_in_r"
_call = partial(method_call, _AS_IN_R)
_FAULTS = {
    ast.Add: "True + True is True, so it says 'any'. For a count, write 1 * a + 1 * b",
    ast.Invert: "~ turns 0 and 1 into -1 and -2. For 'not', write x == 0",
}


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


class _Watched(WholeColumnTransformer):
    def __init__(self) -> None:
        self._count = 0

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        node.left, *node.comparators = map(self._operand, [node.left, *node.comparators])
        return self._answer(node, is_isin=False)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        name, method = called(node), node.func
        is_cast = name == "astype" and [*map(ast.unparse, node.args)] in (["bool"], ["'bool'"])
        is_method = is_cast or name in COMPARES or (name == "isin" and len(node.args) == 1)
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
        return method_call(WATCH, method, ast.Constant(self._count), *arguments)


def as_typed(values: Array, numbers: Iterable[float]) -> Array:
    """The values, with each of these numbers in the place of its float32."""
    with np.errstate(over="ignore"):
        typed = {float(np.float32(number)): number for number in numbers}
    typed = {held: number for held, number in typed.items() if held != number and held != 0}
    if not typed:
        return values
    positions = pd.Index(list(typed)).get_indexer(values)
    return np.where(positions >= 0, np.array(list(typed.values()))[positions], values)


def fits_float32(values: Array) -> bool:
    with np.errstate(over="ignore"):
        return np.array_equal(values, values.astype(np.float32), equal_nan=True)


def numbers_to_match(code: str, context: Mapping[str, Any]) -> list[float]:
    """The constants of an expression that compares or looks up values, with either sign."""
    nodes = list(ast.walk(tree(code)))
    if not (words(code) & _MATCHES or any(isinstance(node, ast.Compare) for node in nodes)):
        return []
    constants = [node.value for node in nodes if isinstance(node, ast.Constant)]
    constants += [context[alias] for alias in aliases_in(code, context)]
    found = [number for constant in constants for number in _floats(constant)]
    return [sign * number for number in found for sign in (1, -1)]


def comparing_as_float32(code: str, aliases: Collection[str]) -> str:
    """The code with these variables as float32 wherever they are compared, and only there."""
    if not aliases:
        return code

    def narrowed(node: ast.expr) -> ast.expr:
        is_chosen = isinstance(node, ast.Name) and node.id in aliases
        return tree(f"{ast.unparse(node)}.astype('float32')") if is_chosen else node

    root = ast.parse(code, mode="eval").body
    for node in list(ast.walk(root)):
        if isinstance(node, ast.Compare):
            node.left, *node.comparators = map(narrowed, [node.left, *node.comparators])
        elif isinstance(node, ast.Attribute) and node.attr in COMPARES:
            node.value = narrowed(node.value)
    return ast.unparse(root)


def _floats(value: Any) -> Iterator[float]:
    items = list(value) if is_vector(value) or isinstance(value, set | dict) else [value]
    items += list(value.index) if isinstance(value, pd.Series) else []
    return (float(item) for item in items if isinstance(item, float) and np.isfinite(item))


def logic_warnings(
    code: str,
    name: str,
    run: Callable[[str, Mapping[str, Any]], Any],
    is_same: Callable[[Any, Any], bool],
) -> list[EteWarning]:
    """``run`` evaluates code, with further names. ``(a + b) > 0`` is right either way."""
    notes: list[EteWarning] = []
    for sign, fault in _FAULTS.items():
        if not any(isinstance(node, sign) for node in ast.walk(tree(code))):
            continue
        operators = _Operators()
        rewritten = ast.unparse(_Rewritten(sign).visit(ast.parse(code, mode="eval").body))
        try:
            in_r = run(rewritten, {_AS_IN_R: operators})
        except EteError:  # x.where(a + b) can only mean 'any'
            continue
        if operators.have_differed and not is_same(in_r, run(code, {})):
            notes.append(
                DataWarning(f"In {name}, {fault}.", code="logic-as-arithmetic", about=name + fault)
            )
    return notes


class _Operators:
    have_differed = False

    def add(self, left: Any, right: Any) -> Any:
        total = left + right
        if not _is_boolean(total):
            return total
        self.have_differed = True
        return 1 * left + 1 * right

    def invert(self, value: Any) -> Any:
        inverse = ~value
        if np.ndim(inverse) == 0 or _is_boolean(inverse):
            return inverse
        self.have_differed = True
        return 1 * (value == 0)


class _Rewritten(WholeColumnTransformer):
    def __init__(self, sign: type) -> None:
        self._sign = sign

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        return _call("add", node.left, node.right) if isinstance(node.op, self._sign) else node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        return _call("invert", node.operand) if isinstance(node.op, self._sign) else node


def subtract(left: Any, right: Any) -> Any:
    """Truth values count as 0 and 1, and text beside a date as a date."""
    sides = comparable("sub", left, right)
    left, right = (1 * side if _is_boolean(side) else side for side in sides)
    return left - right


def _is_boolean(value: Any) -> bool:
    if isinstance(value, pd.DataFrame):
        return all(dtype.kind == "b" for dtype in value.dtypes)
    return hasattr(value, "dtype") and value.dtype.kind == "b"
