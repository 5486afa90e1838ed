"""Catch what a formula would read otherwise than meant: arithmetic, and R or Stata syntax."""

import ast
import re
from collections.abc import Callable, Container, Iterator

import numpy as np

from etereg.exceptions import DataWarning, EteError
from etereg.inputs.formula.engines import Node, algebra_tree
from etereg.inputs.formula.split_parts import is_numeral, operands, pieces

MEASURES = ("risk", "survival", "rmst")

_FUNCTIONS = {
    "factor as.factor as_factor ordered as.ordered as.character": "Write C(x).",
    "relevel fct_relevel": "Write C(x, Treatment('reference level')).",
    "ifelse if_else": "Write np.where(condition, a, b).",
    "as.numeric as.double as.integer": "Write x.astype(float).",
    "is.na": "Write x.isna().",
    "cut": "Write pd.cut(x, [0, 40, 65, 120]).",
    "qcut ntile": "Write pd.qcut(x, 4).",
    "pmin": "Write np.minimum(a, b).",
    "pmax": "Write np.maximum(a, b).",
    "ln": "Write np.log(x).",
    "asinh": "Write np.arcsinh(x).",
    "ceiling": "Write np.ceil(x).",
    "sd": "Write x.std(), or standardize(x).",
    "ns rcs s pspline": "Write cr(x, df=4) for a natural cubic spline.",
    "poly": "Write x + I(x ** 2), or use engine='formulaic'.",
    "interaction": "Write a:b.",
    "c": "Write a list in square brackets, such as [1, 2], and a factor as C(x).",
    "cbind": (
        "Join several outcomes, or covariates, with +, as in y1 + y2 ~ z. For events out of "
        "trials, write I(events / trials)."
    ),
    "offset": "There are no offsets. Divide the outcome by the exposure, as in I(y / time).",
    "strata": "Pass a randomisation's strata as blocks=, and a survey's as strata=.",
    "cluster": "Pass the column as cluster=.",
    "Surv": (
        "Say what to compare at which horizon: risk(time, event, horizon), "
        "survival(time, event, horizon) or rmst(time, event, horizon)."
    ),
}
_BY_FUNCTION = {name: fix for names, fix in _FUNCTIONS.items() for name in names.split()}
_CONSTANTS = {"TRUE": "True", "T": "True", "FALSE": "False", "F": "False"}
_CONSTANTS |= {"NA": "np.nan", "Inf": "np.inf", "NULL": "None", "pi": "np.pi"}
_SIGNS = {
    "%in%": "Inside a call, write x.isin(['a', 'b']).",
    "$": "Write data['x'], or the column's name alone.",
    "&&": "Write (a > 0) & (b > 0).",
    "||": "Write (a > 0) | (b > 0).",
    "#": "Write a * b for both variables and their interaction, and a:b for the interaction alone.",
    "::": "Leave out the package's name.",
}


def misreadings(text: str, display: Callable[[str], str], has_dot: bool) -> list[str]:
    """A sentence wherever the algebra misreads arithmetic, as ``x**2`` for ``x``.

    The factors of ``text`` are all plain names.
    """
    found = (_misreading(*operation, has_dot) for operation in _operations(text))
    return [display(sentence) for sentence in dict.fromkeys(found) if sentence]


def quotients(text: str) -> list[tuple[str, str]]:
    """The names in each ``a / b``, which nests one in the other and does not divide."""
    operations = _operations(text) if "/" in text else []
    pairs = [(left, right) for sign, left, right in operations if sign == "/"]
    return [(a.token, b.token) for a, b in pairs if not (a.sign or b.sign)]


def nesting_warning(top: str, bottom: str) -> DataWarning:
    return DataWarning(
        f"In a formula, {top} / {bottom} means {top} + {top}:{bottom}. "
        f"For the ratio, write I({top} / {bottom}).",
        code="formula-algebra",
        about=f"{top} / {bottom}",
    )


def unknown_function(name: str) -> EteError:
    if name in MEASURES:
        return EteError(
            f"{name}() can only be the outcome or a post-treatment variable, and must stand alone."
        )
    fix = _BY_FUNCTION.get(name, "Import it first.")
    if name not in _BY_FUNCTION and callable(vars(np).get(name)):
        fix = f"Write np.{name}()."
    return EteError(f"The formula calls {name}(), which is not defined. {fix}")


def check_not_factorial(treatment: str) -> None:
    """Refuse ``a * b`` as the treatment. ``I(a * b)`` would set one cell against all others."""
    found = [piece for piece in operands(treatment) if piece.strip()]
    names, signs = found[::2], set(found[1::2])
    if len(names) < 2 or not signs <= set("*:+") or any(map(is_numeral, names)):
        return
    names = list(dict.fromkeys(names))
    cells = " + '/' + ".join(f"{name}.astype(str)" for name in names)
    raise EteError(
        f"The treatment must be one variable, not {treatment!r}. For the effect of {names[0]} "
        "alone, make it the treatment, and put the other factors, like all covariates, after the "
        f"second '~'. To compare the cells of a factorial design, write I({cells}), and name the "
        "reference cell with control=."
    )


def is_foreign_function(name: str) -> bool:
    return name in _BY_FUNCTION


def name_hint(name: str, columns: Container[str]) -> str:
    """The spelling of R's constants, and of Stata's ``i.x`` and ``c.x``."""
    if name in _CONSTANTS:
        return f" If R's {name} is meant, write {_CONSTANTS[name]}."
    prefix, _, rest = name.partition(".")
    if rest and rest in columns and re.fullmatch(r"i|ib\d+|c", prefix):
        return f" Write {rest}." if prefix == "c" else f" Write C({rest})."
    return ""


def sign_hint(text: str) -> str:
    """The fix for an operator of another language, if the text has one outside its quotes."""
    code = "".join(piece for piece in pieces(text) if piece[0] not in "'\"`")
    if re.search(r"!(?!=)", code):
        return " Write ~ for 'not', as in I(~x.isna())."
    return next((f" {fix}" for sign, fix in _SIGNS.items() if sign in code), "")


def is_caret_power(node: ast.AST) -> bool:
    """Whether a node is ``x ^ 2``, which Python computes as an exclusive or."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)):
        return False
    # ^ binds weakly, so in x ^ 2 / 100 the exponent is the start of the right side.
    exponent = node.right
    while isinstance(exponent, ast.BinOp | ast.UnaryOp):
        exponent = exponent.left if isinstance(exponent, ast.BinOp) else exponent.operand
    sides = (node.left, exponent)
    return any(isinstance(s, ast.Constant) and not isinstance(s.value, bool) for s in sides)


def _operations(text: str) -> list[tuple[str, Node, Node]]:
    root = algebra_tree(text)
    binary = (node for node in _nodes(root) if len(node.args) == 2) if root else ()
    return [(node.sign, node.args[0], node.args[1]) for node in binary]


def _misreading(sign: str, left: Node, right: Node, has_dot: bool) -> str:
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
    if sign == "-" and not has_dot and not right.sign and not is_numeral(right.token):
        earlier = [node.token for node in _nodes(left) if not node.sign]
        if right.token not in earlier and not is_numeral(earlier[-1]):
            return (
                f"In a formula, '- {right.token}' removes a term, and there is no such term. "
                f"For the difference, write I({earlier[-1]} - {right.token})."
            )
    return ""


def _nodes(root: Node) -> Iterator[Node]:
    """From left to right, without recursion: a long sum is a deep tree."""
    waiting = [root]
    while waiting:
        node = waiting.pop()
        yield node
        if node.sign:
            waiting += reversed(node.args)


def _is_numeral(node: Node) -> bool:
    return not node.sign and is_numeral(node.token)


def _is_multiplier(node: Node) -> bool:
    return _is_numeral(node) and node.token != "1"


def _is_one_term(node: Node) -> bool:
    return all(found.sign in ("", ":") for found in _nodes(node))


def _product(node: Node) -> list[str]:
    """The names in a product of names; none for anything else."""
    nodes = list(_nodes(node))
    if any(found.sign not in ("", ":", "*") for found in nodes):
        return []
    return [found.token for found in nodes if not found.sign]


def _text(node: Node) -> str:
    if not node.sign:
        return str(node.token)
    if len(node.args) == 1:
        return node.sign + _text(node.args[0])
    return "(" + f" {node.sign} ".join(map(_text, node.args)) + ")"


def _arithmetic(node: Node) -> str:
    return _text(node).replace(" : ", " * ").replace(" ^ ", "**")
