"""Warn where ``+`` of truth values or ``~`` of integers gives another result than in R."""

import ast
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from etereg.design.formula.syntax_tree import WholeColumnTransformer, method_call, tree
from etereg.exceptions import DataWarning, EteError, EteWarning

_AS_IN_R = "_etereg_as_in_r"
_call = partial(method_call, _AS_IN_R)
_FAULTS = {
    ast.Add: "True + True is True, so it says 'any'. For a count, write 1 * a + 1 * b",
    ast.Invert: "~ turns 0 and 1 into -1 and -2. For 'not', write x == 0",
}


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
            notes.append(DataWarning(f"In {name}, {fault}."))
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


def _is_boolean(value: Any) -> bool:
    if isinstance(value, pd.DataFrame):
        return all(dtype.kind == "b" for dtype in value.dtypes)
    return hasattr(value, "dtype") and value.dtype.kind == "b"
