"""Questions about an expression whose variables are aliases, answered from its syntax tree."""

import ast
import inspect
import re
from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache
from typing import Any

ALIAS = re.compile(r"\b_v\d+_\b")
STACK = "_etereg_stack"  # the call that puts a matrix together again: (names, *columns)
COMPARES = {"between", "eq", "ne", "lt", "le", "gt", "ge"}

_READS_GAPS = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "isfinite", "nan_to_num"}
_READS_GAPS |= {"combine_first", "ffill", "bfill", "interpolate"}
_READS_LABELS = {"C", "hashed", "str", "cat", "map", "astype", "replace", "Categorical"}
_READS_LABELS |= {"to_numeric", "to_datetime", "to_timedelta", "factorize", "get_dummies"}
_DIVIDES = {"div", "divide", "truediv", "true_divide"}
_MAKES_GAPS = {"where", "mask", "nan", "NA", "select", "map", "replace", "shift", "diff", "lag"}


class WholeColumnTransformer(ast.NodeTransformer):
    """Rewrites an expression, but not its lambdas, which see single values or groups."""

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        return node


def method_call(owner: str, method: str, *arguments: ast.expr) -> ast.expr:
    """The node of ``owner.method(*arguments)``."""
    return ast.Call(ast.Attribute(ast.Name(owner), method), list(arguments), [])


@lru_cache(maxsize=1024)
def tree(code: str) -> ast.expr:
    """The parsed expression. It is shared, so it must not be changed."""
    return ast.parse(code, mode="eval").body


def names_in(node: ast.AST) -> list[str]:
    """The names under a node, each once, from left to right."""
    return list(dict.fromkeys(found.id for found in _walk(node) if isinstance(found, ast.Name)))


def aliases_in(code: str, known: Collection[str]) -> list[str]:
    """The aliases among ``known`` that an expression, or a sum of terms, mentions."""
    return [alias for alias in dict.fromkeys(ALIAS.findall(code)) if alias in known]


def called(node: ast.AST) -> str:
    """The name of the function or method that a node calls, if it is a call."""
    if not isinstance(node, ast.Call):
        return ""
    return getattr(node.func, "id", None) or getattr(node.func, "attr", "")


def words(code: str) -> set[str]:
    """The names and attributes in an expression."""
    nodes = list(ast.walk(tree(code)))
    names = {node.id for node in nodes if isinstance(node, ast.Name)}
    return names | {node.attr for node in nodes if isinstance(node, ast.Attribute)}


def strings(code: str) -> set[str]:
    constants = (node.value for node in _walk(tree(code)) if isinstance(node, ast.Constant))
    return {value for value in constants if isinstance(value, str)}


def needed_in(code: str, known: Collection[str]) -> list[str]:
    """The variables without which an expression is missing: not those of ``x.fillna(0)``."""
    if code in known and ALIAS.fullmatch(code):
        return [code]
    calls = (node for node in ast.walk(tree(code)) if called(node) in _READS_GAPS)
    optional = {name for call in calls for name in names_in(call)}
    return [alias for alias in aliases_in(code, known) if alias not in optional]


def reads_labels(code: str, context: Mapping[str, Any]) -> bool:
    """Whether an expression treats text as text on purpose."""
    constants = [context[alias] for alias in aliases_in(code, context)]
    return bool(strings(code) or words(code) & _READS_LABELS) or any(map(_is_text, constants))


def calls_own_function(code: str, context: Mapping[str, Any]) -> bool:
    return any(inspect.isfunction(context[alias]) for alias in aliases_in(code, context))


def makes_text(code: str) -> bool:
    """Whether an expression may write numbers out, so that 2 and 2.0 differ."""
    is_formatted = any(isinstance(node, ast.JoinedStr) for node in ast.walk(tree(code)))
    return is_formatted or bool((words(code) | strings(code)) & {"str", "string", "format"})


def may_depend_on_type(code: str, context: Mapping[str, Any]) -> bool:
    """Whether an expression runs code of the user's own, or handles text or gaps."""
    has_lambda = any(isinstance(node, ast.Lambda) for node in ast.walk(tree(code)))
    has_function = any(callable(context[alias]) for alias in aliases_in(code, context))
    return has_lambda or has_function or bool(strings(code) or words(code) & _READS_GAPS)


def makes_gaps(code: str) -> bool:
    """Whether an expression may give NaN on purpose."""
    return bool(words(code) & _MAKES_GAPS)


def divisors(code: str) -> Iterator[str]:
    """The code of whatever an expression divides by."""
    for node in ast.walk(tree(code)):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
            yield ast.unparse(node.right)
        elif isinstance(node, ast.Call) and called(node) in _DIVIDES and node.args:
            yield ast.unparse(node.args[-1])


def has_power(code: str) -> bool:
    return any(isinstance(node, ast.Pow) for node in ast.walk(tree(code)))


def restore(text: str, labels: Mapping[str, str]) -> str:
    """Replace aliases by the user's names."""
    if STACK in text:
        text = re.sub(rf"{STACK}\((_v\d+_)[^()]*\)", r"\1", text)  # the matrix's own name
    return ALIAS.sub(lambda alias: labels.get(alias[0], alias[0]), text)


def restore_column(name: str, labels: Mapping[str, str]) -> str:
    """The same for an engine's column name, whose square brackets hold a level as it is."""
    parts = re.split(r"(?<=[)_])(\[(?:T\.)?_v\d+_\])", name)
    return "".join(part if j % 2 else restore(part, labels) for j, part in enumerate(parts))


def _is_text(value: Any) -> bool:
    values = value if isinstance(value, list | tuple | set | dict) else [value]
    return any(isinstance(item, str) for item in values)


def _walk(node: ast.AST) -> Iterator[ast.AST]:
    """Depth first, which is the order of the text."""
    yield node
    for child in ast.iter_child_nodes(node):
        yield from _walk(child)
