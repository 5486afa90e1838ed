"""Count a design's columns, and refuse one that is too large, before it is built."""

import ast
import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from etereg.design.formula.engines import Term
from etereg.design.formula.evaluate import Evaluator
from etereg.design.formula.syntax_tree import aliases_in, called, tree
from etereg.design.table.column_types import Column
from etereg.memory_limit import check_memory, completion_bytes, design_bytes
from etereg.thresholds import ABSORBED_LEVELS, ABSORBED_ROWS_PER_LEVEL

_WIDTH_ARGUMENTS = ("df", "degree", "knots", "levels")
_LONG_TABLE = 50  # rows for each column, from which its rows and not its width fill the memory


@dataclass(frozen=True)
class Budget:
    """The memory that a design of so many rows may take."""

    rows: int
    limit: float
    is_completed: bool  # missing or censored values will be completed

    def needed(self, columns: int) -> float:
        completion = completion_bytes(self.rows) if self.is_completed else 0.0
        return design_bytes(self.rows, columns) + completion


def check_size(
    terms: list[Term],
    plain: Mapping[Term, str],
    inputs: Mapping[str, Column],
    levels: Mapping[str, list[Any]],
    evaluator: Evaluator,
    budget: Budget,
) -> str | None:
    """Return the plain factor, if any, that must stay one column of codes for the rest to fit."""

    def factor_width(factor: str) -> int:
        node = ast.Name(factor) if factor in inputs else tree(factor)
        return _width(node, inputs, levels, evaluator)

    rows = budget.rows
    widths = {term: math.prod(map(factor_width, term)) for term in terms}
    total = sum(widths.values())
    if budget.needed(total) <= budget.limit:
        return None
    widest = max(widths, key=widths.__getitem__, default=("1",))
    count = widths.get(widest, 0)
    is_absorbable = widest in plain and ABSORBED_LEVELS <= count <= rows / ABSORBED_ROWS_PER_LEVEL
    if is_absorbable and budget.needed(total - count + 1) <= budget.limit:
        return plain[widest]
    fix = f"Simplify the covariates ({evaluator.display(':'.join(widest))!r} makes {count:,})"
    if rows > _LONG_TABLE * total:
        fix += ", pass a Dask DataFrame, which is fitted in shards"
    check_memory(
        budget.needed(total),
        budget.limit,
        f"A design of {rows:,} rows and about {total:,} columns",
        fix,
    )
    return None


def _width(
    node: ast.expr,
    inputs: Mapping[str, Column],
    levels: Mapping[str, list[Any]],
    evaluator: Evaluator,
) -> int:
    if isinstance(node, ast.Name) and node.id in inputs:
        values = inputs[node.id].values
        return len(levels[node.id]) if node.id in levels else math.prod(values.shape[1:])
    if not isinstance(node, ast.Call):
        return 1
    data = [arg for arg in node.args if aliases_in(ast.unparse(arg), inputs)]
    widths = [_width(arg, inputs, levels, evaluator) for arg in data]
    return math.prod(widths) * _basis_size(node, inputs, evaluator)


def _basis_size(call: ast.Call, inputs: Mapping[str, Column], evaluator: Evaluator) -> int:
    """The columns that a spline or a polynomial makes of one."""
    if called(call) in ("C", "I", "center", "scale", "standardize"):
        return 1
    given = [keyword.value for keyword in call.keywords if keyword.arg in _WIDTH_ARGUMENTS]
    sizes = [1]
    for node in given + call.args[1:2]:
        if not aliases_in(ast.unparse(node), inputs):
            value = evaluator.constant(node)
            sizes.append(int(value) if isinstance(value, Integral) else np.size(value))
    return max(sizes)
