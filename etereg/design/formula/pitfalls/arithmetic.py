"""Find arithmetic that formula algebra would read in its own way, such as ``x**2`` as ``x``."""

from collections.abc import Callable, Iterator
from typing import Any

from etereg.design.formula.split_parts import is_numeral
from etereg.exceptions import DataWarning


def misreadings(text: str, display: Callable[[str], str], has_dot: bool) -> list[str]:
    """A sentence for each such place in a part whose factors are all plain names."""
    found = (_misreading(*operation, has_dot) for operation in _operations(text))
    return [display(sentence) for sentence in dict.fromkeys(found) if sentence]


def quotients(text: str) -> list[tuple[str, str]]:
    """The names in each ``a / b``, which nests one in the other and does not divide."""
    operations = _operations(text) if "/" in text else []
    pairs = [(left, right) for sign, left, right in operations if sign == "/"]
    return [(a.token, b.token) for a, b in pairs if not (_sign(a) or _sign(b))]


def nesting_warning(top: str, bottom: str) -> DataWarning:
    return DataWarning(
        f"In a formula, {top} / {bottom} means {top} + {top}:{bottom}. "
        f"For the ratio, write I({top} / {bottom})."
    )


def _operations(text: str) -> list[tuple[str, Any, Any]]:
    from formulaic.errors import FormulaParsingError
    from formulaic.parser import DefaultFormulaParser

    try:
        root = DefaultFormulaParser(include_intercept=False).get_ast(text)
    except FormulaParsingError:  # left to the engine, which may know this syntax
        return []
    binary = (node for node in _nodes(root) if _sign(node) and len(node.args) == 2)
    return [(_sign(node), node.args[0], node.args[1]) for node in binary]


def _misreading(sign: str, left: Any, right: Any, has_dot: bool) -> str:
    if sign in ("**", "^") and _is_one_term(left) and _text(right) != "1":
        return (
            f"In a formula, {_text(left)}{sign}{_text(right)} is just {_text(left)}. "
            f"For the power, write I({_arithmetic(left)}**{_text(right)})."
        )
    if sign in (":", "*", "/") and (_is_multiplier(left) or _is_multiplier(right)):
        if all(_is_numeral(side) for side in (left, right)):  # an exponent, such as (1 / 2)
            return ""
        operation = f"{_arithmetic(left)} {'/' if sign == '/' else '*'} {_arithmetic(right)}"
        return f"In a formula, a number does not scale a variable. Write I({operation})."
    if sign in (":", "*"):
        repeated = [name for name in _product(left) if name in _product(right)]
        if repeated:
            name = repeated[0]
            return (
                f"In a formula, {name}{sign}{name} is just {name}. "
                f"For the square, write I({name}**2)."
            )
    if sign == "-" and not has_dot and not _sign(right) and not is_numeral(right.token):
        earlier = [node.token for node in _nodes(left) if not _sign(node)]
        if right.token not in earlier and not is_numeral(earlier[-1]):
            return (
                f"In a formula, '- {right.token}' removes a term, and there is no such term. "
                f"For the difference, write I({earlier[-1]} - {right.token})."
            )
    return ""


def _nodes(root: Any) -> Iterator[Any]:
    """From left to right, without recursion: a long sum is a deep tree."""
    waiting = [root]
    while waiting:
        node = waiting.pop()
        yield node
        if _sign(node):
            waiting += reversed(node.args)


def _sign(node: Any) -> str:
    """A node's operator; nothing for a name or a number."""
    return node.operator.symbol if hasattr(node, "operator") else ""


def _is_numeral(node: Any) -> bool:
    return not _sign(node) and is_numeral(node.token)


def _is_multiplier(node: Any) -> bool:
    return _is_numeral(node) and node.token != "1"


def _is_one_term(node: Any) -> bool:
    return all(_sign(found) in ("", ":") for found in _nodes(node))


def _product(node: Any) -> list[str]:
    """The names in a product of names; none for anything else."""
    nodes = list(_nodes(node))
    if any(_sign(found) not in ("", ":", "*") for found in nodes):
        return []
    return [found.token for found in nodes if not _sign(found)]


def _text(node: Any) -> str:
    if not _sign(node):
        return str(node.token)
    if len(node.args) == 1:
        return _sign(node) + _text(node.args[0])
    return "(" + f" {_sign(node)} ".join(map(_text, node.args)) + ")"


def _arithmetic(node: Any) -> str:
    return _text(node).replace(" : ", " * ").replace(" ^ ", "**")
