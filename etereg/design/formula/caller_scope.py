"""Follow a path such as ``frames['a'].x.abs()`` through the caller's objects, to the data."""

import ast
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from etereg.design.formula.aliases import Names
from etereg.design.table.read_table import computed
from etereg.design.table.vectors import is_data, is_frame, is_matrix
from etereg.exceptions import EteError


@dataclass(frozen=True)
class Found:
    source: str  # as the user wrote it
    label: str
    value: Any
    is_per_row: bool = True
    column: str | None = None  # its name in the table, if it was taken from the table itself


def steps_of(node: ast.expr) -> list[ast.expr]:
    """The root of a path, then each longer stretch: ``a``, ``a.b``, ``a.b[c]``."""
    steps = [node]
    while isinstance(node, ast.Attribute | ast.Subscript | ast.Call):
        node = node.func if isinstance(node, ast.Call) else node.value
        steps.append(node)
    return steps[::-1]


def follow(
    steps: list[ast.expr],
    names: Names,
    is_free: Callable[[ast.AST], bool],
    must_align: bool,
    is_lookup: bool,
) -> tuple[int, Found]:
    """The stretch of a path that is taken from the scope: its number of steps, and its value.

    The rest is left to be computed on the rows that are used, and again on new ones.
    """
    root = ast.unparse(steps[0])
    values = [names.scope[root]]
    if inspect.ismodule(values[0]):
        return 0, Found(root, root, values[0], is_per_row=False)
    in_wide_frame = False
    for step in steps[1:]:
        value = values[-1]
        is_vector = is_data(value) and not is_matrix(value)
        in_wide_frame = not is_vector and (in_wide_frame or _is_wide(value, names))
        if isinstance(step, ast.Subscript) and not is_free(step.slice):
            is_lookup = True  # rates[site]
            break
        if isinstance(step, ast.Attribute) and is_vector and step.attr not in ("loc", "iloc"):
            break
        if isinstance(step, ast.Call) and not in_wide_frame:
            break
        values.append(_take_step(step, value, names))

    done = len(values) - 1
    is_called = done + 1 < len(steps) and isinstance(steps[done + 1], ast.Call)
    if is_called and done > 0 and is_data(values[done - 1]):  # W.mean(axis=1) starts from W
        done -= 1
    source, value = ast.unparse(steps[done]), computed(values[done])
    is_whole_path = done + 1 == len(steps)
    if is_lookup or not _is_per_row(value, names, must_align and is_whole_path):
        return done, Found(source, source, value, is_per_row=False)
    name = getattr(value, "name", None)
    if done == 0 or not isinstance(name, str) or _computes(steps[done]):
        return done, Found(source, source, value)
    in_table = values[done - 1] is names.table.given
    return done, Found(source, name, value, column=name if in_table else None)


def _computes(node: ast.expr) -> bool:
    return any(isinstance(step, ast.Call) for step in steps_of(node))


def _take_step(step: ast.expr, value: Any, names: Names) -> Any:
    text = ast.unparse(step)
    start = ast.unparse(steps_of(step)[-2])
    try:
        return eval("_start" + text[len(start) :], {**names.scope, "_start": value})
    except Exception as error:
        raise EteError(f"Cannot evaluate {text!r} in the formula: {error}") from error


def _is_wide(value: Any, names: Names) -> bool:
    """Whether a frame is a table of many things, whose methods do not use all its columns."""
    if not isinstance(value, pd.DataFrame):
        return is_frame(value)
    return value is names.table.given or not all(dtype.kind in "biuf" for dtype in value.dtypes)


def _is_per_row(value: Any, names: Names, must_align: bool) -> bool:
    """A short list may be an argument, such as knots. A longer Series is matched by label."""
    if not is_data(value):
        return False
    rows = names.count_rows()
    if isinstance(value, pd.Series | pd.DataFrame):
        return must_align or rows is None or len(value) >= rows
    return rows is None or len(value) == rows
