"""Compare dates as dates, however the column and the other side hold them.

By itself, pandas finds no datetime64 equal to a `datetime.date` or to text in a list, and it orders
dates held as text by their spelling.
"""

import ast
import datetime
import operator
import re
from typing import Any

import pandas as pd

from etereg.exceptions import show
from etereg.inputs.formula.syntax_tree import COMPARES, called, tree
from etereg.inputs.table.column_types import is_number
from etereg.inputs.table.text_columns import DATE, MONTH

DATES = "_etereg_dates"
SIGNS = {ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}
SIGNS |= {ast.In: "in", ast.NotIn: "not in"}
ORDERINGS = COMPARES - {"eq", "ne"}

# Also 2021-3-1, 03/2021 and Mar 2021, which are fair labels but do not sort.
_DATE = re.compile(rf"{DATE.pattern}|\d{{4}}([-/]\d\d?){{1,2}}|(\d\d?|{MONTH})[-/ ]\d{{4}}")
_METHODS = COMPARES | {"isin", "clip", "cut", "fillna"}
_OPERAND_KEYWORDS = {"left", "right", "other", "values", "lower", "upper", "bins"}
_HOW = "Write a date as '2021-03-01' and a duration as '5 days', with the quotes."


def comparable(operation: str, *sides: Any) -> list[Any]:
    """The operands, with those that stand for dates or durations in pandas' own types."""
    for kind, scalar in (("M", pd.Timestamp), ("m", pd.Timedelta)):
        for side in sides:
            if isinstance(side, scalar) or _kind(side) == kind:
                zone = getattr(getattr(side, "dtype", side), "tz", None)
                converted = [_converted(other, kind == "M", zone) for other in sides]
                numbers = [v for v in converted if is_number(v) and _kind(v) != "m"]
                if numbers and operation in COMPARES:
                    raise ValueError(f"{show(numbers[0])} is a number. {_HOW}")
                return converted
    if operation in ORDERINGS:
        _check_text_order(sides)
    return list(sides)


class DateOperations(ast.NodeTransformer):
    """Rewrites comparisons as calls of its own `operate` and `call`."""

    @staticmethod
    def operate(name: str, left: Any, right: Any) -> Any:
        left, right = comparable(name, left, right)
        if name in ("in", "not in"):
            return (left in right) == (name == "in")
        return getattr(operator, name)(left, right)

    @staticmethod
    def call(name: str, owner: Any, /, *args: Any, **kwargs: Any) -> Any:
        keys = [key for key in kwargs if key in _OPERAND_KEYWORDS]
        owner, *sides = comparable(name, owner, *map(kwargs.pop, keys), *args[:2])
        kwargs.update(zip(keys, sides, strict=False))
        return getattr(owner, name)(*sides[len(keys) :], *args[2:], **kwargs)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        name = SIGNS.get(type(node.ops[0])) if len(node.ops) == 1 else None
        return _call("operate", name, [node.left, *node.comparators], []) if name else node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.func, ast.Attribute) and called(node) in _METHODS:
            return _call("call", called(node), [node.func.value, *node.args], node.keywords)
        return node


def _call(method: str, name: str, sides: list[ast.expr], keywords: list[ast.keyword]) -> ast.Call:
    return ast.Call(tree(f"{DATES}.{method}"), [ast.Constant(name), *sides], keywords)


def _kind(value: Any) -> str:
    return getattr(getattr(value, "dtype", None), "kind", "O")


def _converted(value: Any, is_date: bool, zone: Any) -> Any:
    """A date without a time zone is taken to be in ``zone``."""
    if is_date and type(value) is int and len(str(value)) == len("20210301"):
        value = str(value)  # as DataFrame.query reads it
    spellings = (str, datetime.date) if is_date else str
    found: Any
    if isinstance(value, spellings):
        found = pd.Timestamp(value) if is_date else pd.Timedelta(value)
    elif (
        pd.api.types.is_list_like(value)
        and _kind(value) in "OU"
        and any(isinstance(item, spellings) for item in value)
    ):
        try:
            items = list(value)
            found = pd.to_datetime(items, format="ISO8601") if is_date else pd.to_timedelta(items)
        except ValueError:
            raise ValueError(f"some of the values cannot be read. {_HOW}") from None
    else:
        return value
    if zone and found.tz is None:
        found = found.tz_localize(zone)
    return pd.Series(found, value.index) if isinstance(value, pd.Series) else found


def _check_text_order(sides: tuple[Any, ...]) -> None:
    """Text sorts as its dates do only if all of it runs year, month, day, with leading zeros."""
    texts = [side for side in sides if isinstance(side, str)]
    for side in sides:
        if isinstance(side, pd.Series) and side.dtype.kind == "O" and side.dtype != "category":
            texts += [value for value in side.unique() if isinstance(value, str)]
    dates = list(filter(_DATE.fullmatch, texts))
    if 2 * len(dates) <= len(texts):
        return
    shapes = {re.sub(r"\d", "0", text[:10]) for text in texts}
    if not any(all(f"0000{s}00{s}00".startswith(shape) for shape in shapes) for s in "-/."):
        raise ValueError(
            f"dates held as text, such as {show(dates[-1])}, would be ordered by their spelling. "
            "Convert the column with pandas.to_datetime(..., format=), and write '2021-03-01'."
        )
