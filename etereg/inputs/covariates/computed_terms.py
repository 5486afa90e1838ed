"""Compute the expressions among the covariates, and leave only their coding to the engine.

In ``bs(np.log(x), df=4):C(g)``, ``np.log(x)`` becomes a column of its own, an *input* like ``g``.
So a term's missing values, levels and width are known before the engine builds anything.
"""

import ast
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import pandas as pd

from etereg.exceptions import EteError, EteWarning, listing
from etereg.inputs.formula import syntax_tree
from etereg.inputs.formula.aliases import Names
from etereg.inputs.formula.computed_column import Derived, NotPerRow
from etereg.inputs.formula.engines import is_coded_factor, is_stateful
from etereg.inputs.formula.evaluate import Evaluator
from etereg.inputs.formula.other_rows import check_expression
from etereg.inputs.table.column_types import Column, check_not_infinite, clean, respelled
from etereg.inputs.table.text_columns import numbers_from_text


class Inputs:
    """The covariates' variables, and the columns computed from them, on one set of rows."""

    def __init__(self, names: Names, evaluator: Evaluator, variables: Mapping[str, Column]) -> None:
        self._names, self._evaluator, self.variables = names, evaluator, variables
        self.derived: dict[str, Derived] = {}
        self.columns: dict[str, Column] = {}  # of what is derived
        self.wrapped: set[str] = set()  # the inputs that stand inside C()

    def lower(self, factor: str) -> str:
        """The factor as an engine will see it, with an input in the place of each expression."""
        if factor in self.variables:
            return factor
        node = ast.parse(factor, mode="eval").body
        return ast.unparse(self._lower(node, is_argument=False))

    def compute(self, code: str) -> str:
        """The alias of a whole expression's column."""
        return code if code in self.variables else self._derive(code)

    def check_row_wise(self, factors: list[str], scores: list[str]) -> None:
        """Refuse what depends on other rows, in lowered factors and in the given scores."""
        for alias, derived in self.derived.items():
            check_expression(derived, may_learn=alias not in scores)
        inputs = {**self.variables, **self.columns}
        for factor in factors:
            if syntax_tree.calls_own_function(factor, self._evaluator.context):
                with suppress(NotPerRow):  # it only codes a factor
                    check_expression(Derived.compute(self._evaluator, factor, inputs)[0], True)

    def is_number(self, alias: str) -> bool:
        return (self.variables.get(alias) or self.columns[alias]).is_number

    def is_measurement(self, factor: str) -> bool:
        """Whether a lowered factor is one column of numbers, with more than two values."""
        column = self.variables.get(factor) or self.columns.get(factor)
        if column is None or not column.is_number or column.is_matrix:
            return False
        return len(pd.unique(column.values[~column.missing()])) > 2

    def _derive(self, code: str) -> str:
        for alias, known in self.derived.items():
            if known.code == code:
                return alias
        derived, column = Derived.compute(self._evaluator, code, self.variables)
        alias = self._names.new(derived.name)
        self.derived[alias], self.columns[alias] = derived, column
        return alias

    def _lower(self, node: ast.expr, is_argument: bool) -> ast.expr:
        code = ast.unparse(node)
        if code in self.variables or not syntax_tree.aliases_in(code, self.variables):
            return node
        if self._is_engine_call(node):
            assert isinstance(node, ast.Call)
            return self._lower_call(node)
        try:
            return ast.Name(self._derive(code))
        except NotPerRow as found:
            if is_coded_factor(found.value):
                return node
            if not is_argument:
                raise
            # Such as knots at quantiles, which new rows must not move.
            return ast.Name(self._names.constant(self._evaluator.display(code), found.value))

    def _lower_call(self, call: ast.Call) -> ast.expr:
        call.args = [self._lower(argument, is_argument=True) for argument in call.args]
        for keyword in call.keywords:
            keyword.value = self._lower(keyword.value, is_argument=True)
        first = ast.unparse(call.args[0]) if call.args else ""
        column = self.variables.get(first) or self.columns.get(first)
        if syntax_tree.called(call) == "C" and column is not None:
            if column.is_matrix:
                raise EteError(
                    f"C() takes one column, but {column.name!r} has several. "
                    "Give each a C() of its own."
                )
            if column.dtype is not None and first in self.variables and _follows_order(call):
                first = self._derive(first)  # which keeps the user's order of the levels
                call.args[0] = ast.Name(first)
            self.wrapped.add(first)
            self._check_levels(call, column)
        return _ProtectText(self._names, column).visit(call)

    def _is_engine_call(self, node: ast.expr) -> bool:
        if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
            return False
        if node.func.id == "I":
            return len(node.args) == 1 and self._is_engine_call(node.args[0])
        name = node.func.id
        return name in ("C", "hashed") or is_stateful(self._evaluator.namespace.get(name))

    def _check_levels(self, call: ast.Call, column: Column) -> None:
        given = levels_argument(call)
        if given is None or syntax_tree.aliases_in(
            ast.unparse(given), {*self.columns, *self.variables}
        ):
            return
        levels = self._evaluator.constant(given)
        if levels is None:
            return
        try:
            listed = set(map(clean, levels))
        except TypeError:
            raise EteError(
                f"levels= must list the values of {column.name!r}, not be {levels!r}. "
                f"They are {listing(column.levels())}."
            ) from None
        others = [level for level in column.levels() if level not in listed]
        if others:
            raise EteError(
                f"{column.name!r} has values that levels= leaves out: {listing(others)}. "
                "List them too, or leave those rows out with subset=."
            )


class _ProtectText(ast.NodeTransformer):
    """Spell labels as the column holds them, and hide those that would confuse formulaic."""

    def __init__(self, names: Names, column: Column | None) -> None:
        self._names = names
        self._levels = column.values.categories if column is not None and column.is_factor else ()

    def visit_Constant(self, node: ast.Constant) -> ast.expr:
        if not isinstance(node.value, str):
            return node
        text = respelled(node.value, self._levels.__contains__)
        if set(text) & set("()[]{}`'\"\\"):
            return ast.Name(self._names.constant(repr(text), text))
        return ast.Constant(text)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        given = self._names.context.get(node.id)
        value = respelled(given, self._levels.__contains__)
        if value is given:
            return node
        alias = self._names.new(self._names.labels[node.id])
        self._names.context[alias] = value
        return ast.Name(alias)


def levels_argument(call: ast.Call) -> ast.expr | None:
    named = (keyword.value for keyword in call.keywords if keyword.arg == "levels")
    given = next(named, call.args[2] if len(call.args) > 2 else None)
    return None if isinstance(given, ast.Constant) and given.value is None else given


def contrast_of(call: ast.Call) -> ast.expr | None:
    named = (k.value for k in call.keywords if k.arg in ("contrast", "contrasts"))
    return next(named, call.args[1] if len(call.args) > 1 else None)


def as_used(
    column: Column, uses: list[str], evaluator: Evaluator, notes: list[EteWarning]
) -> Column:
    """A variable as its expressions need it: text that is plainly numeric becomes numbers."""
    if column.is_factor and not column.declared:
        numeric = [code for code in uses if not syntax_tree.reads_labels(code, evaluator.context)]
        try:
            column = numbers_from_text(column, notes) if numeric else column
        except EteError:  # unless the user's own function is there to clean it
            if not all(syntax_tree.calls_own_function(code, evaluator.context) for code in numeric):
                raise
    return column


def read_variables(
    factors: list[str],
    columns: Mapping[str, Column],
    evaluator: Evaluator,
    notes: list[EteWarning],
) -> dict[str, Column]:
    """The variables of the covariates' factors, checked."""
    uses: dict[str, list[str]] = {}
    for factor in factors:
        for alias in syntax_tree.aliases_in(factor, columns):
            uses.setdefault(alias, []).append(factor)
    variables = {a: as_used(columns[a], found, evaluator, notes) for a, found in uses.items()}
    for alias, column in variables.items():
        if column.is_number:
            check_not_infinite(column.values, column.name)
        if uses[alias] != [alias]:  # an expression keeps it, so later edits must not reach it
            variables[alias] = replace(column, values=column.values.copy())
    return variables


def _follows_order(call: ast.Call) -> bool:
    contrast = contrast_of(call)
    return contrast is not None and "treatment" not in ast.unparse(contrast).lower()
