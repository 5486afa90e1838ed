"""Let a float32 column match the numbers that the user types: its 0.1 is not quite 0.1."""

import ast
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.design.formula.syntax_tree import COMPARES, aliases_in, tree, words
from etereg.design.table.vectors import is_vector

_MATCHES = COMPARES | {"isin", "replace", "map", "cut", "digitize"}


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
