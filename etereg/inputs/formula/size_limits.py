"""Refuse a formula that is past any sensible size, before an engine starts on it."""

import ast
from collections.abc import Collection
from contextlib import suppress
from keyword import iskeyword
from numbers import Real
from typing import Any

import numpy as np

from etereg.exceptions import EteError, excerpt
from etereg.inputs.formula.engines import Step
from etereg.inputs.formula.evaluate import Evaluator
from etereg.inputs.formula.split_parts import groups, is_word, pieces
from etereg.inputs.formula.syntax_tree import aliases_in, tree

MOST_TERMS = 50_000  # all pairs of 300 covariates, or all triples of 60
MOST_OUTCOMES = 200  # each holds several values for every row
MOST_DEPTH = 300  # of an expression: `ast` needs three of Python's 1,000 frames for each level
_MOST_PRODUCTS = 2_000_000  # of two terms, which take an engine some microseconds each

# The arguments after the variable that size each basis, in their order, and their limits.
_SPLINE = {"df": 1_000, "knots": 1_000}
_BASES = {"cr": _SPLINE, "cs": _SPLINE, "cc": _SPLINE}
_BASES |= {"bs": _SPLINE | {"degree": 50}, "poly": {"degree": 50}}

_Terms = set[frozenset[str]]


def check_depth(text: str) -> None:
    """Refuse a term or a condition in which too many operations each wait for the next."""
    found = [piece for group in groups(text) for piece in pieces(group)]
    if 2 * len(found) <= MOST_DEPTH:
        return
    try:
        depth = _depth(ast.parse("".join(map(_as_python, found)).strip(), mode="eval").body)
    except SyntaxError:  # the parser proper words it
        return
    except (MemoryError, RecursionError):  # how Python's parser gives up
        depth = MOST_DEPTH + 1
    if depth > MOST_DEPTH:
        raise _too_deep(text)


def check_products(signs: str, text: str) -> None:
    """The same for formula algebra, of which ``signs`` are the operators. Sums may be longer."""
    summands = signs.replace(" ", "").replace("-", "+").split("+")
    check_terms(len(summands), text)
    if max(map(len, summands)) > MOST_DEPTH:
        raise _too_deep(text)


def check_terms(count: int, text: str) -> None:
    if count > MOST_TERMS:
        raise EteError(
            f"{excerpt(text)} expands to more than the limit of {MOST_TERMS:,} terms. Keep to "
            "pairs, as in (a + b + c)**2, or let learner='xgboost' find the interactions."
        )


def check_expansion(steps: list[Step], engine: str, text: str) -> None:
    """Expand the algebra on plain sets, and stop as soon as there are too many terms."""
    stack: list[_Terms] = []
    for symbol, operands in steps:
        if operands == 0:
            stack.append({frozenset([symbol])})
        elif operands == 2:
            right, left = stack.pop(), stack.pop()
            if symbol in ("**", "^"):
                stack.append(_power(left, right, engine, text))
            else:
                stack.append(_combine(left, symbol, right, text))


def check_bases(code: str, variables: Collection[str], evaluator: Evaluator) -> None:
    """Refuse a spline or a polynomial that is too large, wherever it stands in an expression."""
    if "(" not in code:
        return
    for call in (node for node in ast.walk(tree(code)) if isinstance(node, ast.Call)):
        name = evaluator.display(ast.unparse(call.func)).rpartition(".")[2]
        most = _BASES.get(name, {})
        given = dict(zip(most, call.args[1:], strict=False))
        given |= {k.arg: k.value for k in call.keywords if k.arg is not None and k.arg in most}
        for argument, node in given.items():
            value: Any = None
            if not aliases_in(ast.unparse(node), variables):
                with suppress(EteError):  # it may use the argument of a lambda
                    value = evaluator.constant(node)
            is_count = isinstance(value, Real) and argument != "knots"
            if (value if is_count else np.size(value)) > most[argument]:
                raise EteError(
                    f"In {excerpt(evaluator.display(code))}, {argument} is above the limit of "
                    f"{most[argument]:,}. A spline with df=5 follows most curves."
                )


def _combine(left: _Terms, symbol: str, right: _Terms, text: str) -> _Terms:
    """Wilkinson and Rogers' operators. ``left`` is used up, so that a long sum copies nothing."""
    if symbol == ":":
        return _interact(left, right, text)
    if symbol == "in":
        left, symbol, right = right, "/", left
    if symbol == "-":
        left -= right
    elif symbol == "*":
        left |= right | _interact(left, right, text)
    elif symbol == "/":
        left |= _interact({frozenset().union(*left)}, right, text)
    else:
        left |= right
    check_terms(len(left), text)
    return left


def _interact(left: _Terms, right: _Terms, text: str) -> _Terms:
    _check_work(len(left) * len(right), text)
    terms: _Terms = set()
    for term in left:
        terms.update(term | other for other in right)
        check_terms(len(terms), text)
    return terms


def _power(base: _Terms, exponent: _Terms, engine: str, text: str) -> _Terms:
    numerals = (word for term in exponent for word in term if word.isdecimal())
    power = max(map(int, numerals), default=1)  # the engine refuses any other exponent
    terms = base
    for _ in range(1, min(power, len(base))):
        terms, lower = _interact(terms, base, text), terms
        if terms == lower:
            break
    if engine == "formulaic":  # which lists every ordered choice of terms, repeats included
        _check_work(power * len(base) ** min(power, _MOST_PRODUCTS.bit_length()), text)
    return terms


def _check_work(products: int, text: str) -> None:
    if products > _MOST_PRODUCTS:
        raise EteError(
            f"Expanding {excerpt(text)} takes more than the limit of {_MOST_PRODUCTS:,} products "
            f"of terms, and at most {MOST_TERMS:,} terms may result. Lower the power or cross "
            "fewer terms. For every interaction of a few variables, write a * b * c."
        )


def _as_python(piece: str) -> str:
    """A piece of the same shape that Python can parse, whatever the columns are called."""
    if piece.isspace():
        return " "
    if piece[0] == "`" or (is_word(piece) and not iskeyword(piece)):
        return ".x" if piece[0] == "." and piece[1:2].isidentifier() else "x"
    return "" if piece == "@" else piece


def _depth(root: ast.expr) -> int:
    """A chain of ``or`` is flat in Python's tree, but not once it works on whole columns."""
    deepest, waiting = 0, [(root, 0)]
    while waiting and deepest <= MOST_DEPTH:
        node, depth = waiting.pop()
        inner = [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
        if isinstance(node, ast.BoolOp | ast.Compare):
            depth += len(inner) - 1
        elif isinstance(node, ast.UnaryOp):  # `not` becomes an operator and a call
            depth += 2
        elif inner:
            depth += 1
        inner += [keyword.value for keyword in getattr(node, "keywords", ())]
        deepest = max(deepest, depth)
        waiting += [(child, depth) for child in inner]
    return deepest


def _too_deep(text: str) -> EteError:
    return EteError(
        f"{excerpt(text)} chains more than the limit of {MOST_DEPTH} operations. Compute it as a "
        "column first. To match many values, write x.isin(values)."
    )


def check_outcomes(count: int) -> None:
    if count > MOST_OUTCOMES:
        raise EteError(
            f"The formula has {count:,} outcomes, above the limit of {MOST_OUTCOMES}. Fit them in "
            "several calls, with the same seed."
        )
