"""Read ``subset="age >= 65 and sex == 'F'"`` as `pandas.DataFrame.query` does, for any table.

The operators are those of a Series. pandas' own parser is not used, since it takes no lambda and
no dict, and its ``day != '2021-03-01'`` keeps every row.
"""

import ast
import operator
import re
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.exceptions import DataWarning, EteError, EteWarning, listing, show
from etereg.inputs.data_options import subset_mask
from etereg.inputs.formula import syntax_tree
from etereg.inputs.formula.aliases import Names
from etereg.inputs.formula.comparisons import as_typed, logic_warnings
from etereg.inputs.formula.computed_column import read_result
from etereg.inputs.formula.dates import ORDERINGS, SIGNS, comparable
from etereg.inputs.formula.evaluate import Evaluator
from etereg.inputs.formula.other_rows import check_row_wise
from etereg.inputs.formula.resolve_names import parse_expression
from etereg.inputs.formula.size_limits import check_depth
from etereg.inputs.formula.split_parts import ends_operand, is_word, pieces
from etereg.inputs.table.column_types import Column

# As words, these bind more weakly than a comparison.
_LOGICAL = {"&": "and", "|": "or"}
_CONDITIONS = "_etereg_conditions"
_call = partial(syntax_tree.method_call, _CONDITIONS)
_ARRAYS = pd.Series | np.ndarray | pd.Index | pd.api.extensions.ExtensionArray


@dataclass(frozen=True)
class Query:
    """A condition as the user typed it, and as an aliased expression on whole columns."""

    text: str
    code: str
    evaluator: Evaluator

    @classmethod
    def parse(cls, text: str, names: Names, evaluator: Evaluator) -> "Query":
        check_depth(text)  # which also checks the brackets and quotes
        try:
            node, resolver = parse_expression(_as_python(text, names), names, evaluator.namespace)
            code = ast.unparse(_WholeColumns().visit(resolver.visit(node)))
        except EteError as error:
            hint = _syntax_hint(text) if "invalid syntax" in str(error) else ""
            raise EteError(
                f"subset={text!r} is not a column or a condition. {error}{hint}"
            ) from None
        if not syntax_tree.aliases_in(code, names.variables):
            raise EteError(
                f"subset={text!r} uses no column. Write a condition, such as 'age >= 65'."
            )
        return cls(text, code, evaluator)

    def select(
        self, columns: Mapping[str, Column], notes: list[EteWarning], in_shard: bool = False
    ) -> Array:
        """A comparison with a missing value is False, and so != is True, as in pandas."""
        used = {alias: columns[alias] for alias in syntax_tree.aliases_in(self.code, columns)}
        rows = len(next(iter(used.values())).values)

        def run(code: str, helpers: Mapping[str, Any], gaps_are_false: bool = True) -> Array:
            conditions = _Conditions(self.text, rows, notes, gaps_are_false, in_shard)
            evaluator = self.evaluator.knowing({**helpers, _CONDITIONS: conditions})
            data = {alias: _as_held(column) for alias, column in used.items()}
            value = evaluator.value(code, data, {}, self.text)
            return subset_mask(read_result(value, self.text, rows))

        chosen = run(self.code, {})
        notes += logic_warnings(self.code, f"subset={self.text!r}", run, np.array_equal)
        if any(column.missing()[chosen].any() for column in used.values()):
            doubtful = chosen & ~run(self.code, {}, gaps_are_false=False)
            if lacking := [c.name for c in used.values() if c.missing()[doubtful].any()]:
                notes.append(
                    DataWarning(
                        f"subset={self.text!r} keeps {doubtful.sum():,} rows only because "
                        f"{listing(lacking)} is missing in them. Say what is meant with "
                        ".notna() or .isna().",
                        code="subset-keeps-gaps",
                    )
                )
        return chosen

    def check_row_wise(self, columns: Mapping[str, Column]) -> None:
        """Refuse a condition that depends on other rows."""
        used = {alias: columns[alias] for alias in syntax_tree.aliases_in(self.code, columns)}
        check_row_wise("subset=", lambda own: Column(self.text, 1.0 * self.select(own, [])), used)


@dataclass(frozen=True)
class _Conditions:
    """What a rewritten query calls. Its logic has three values: True, False and missing."""

    text: str
    rows: int
    notes: list[EteWarning]
    gaps_are_false: bool  # or else a comparison with a missing value is missing
    in_shard: bool  # each absent label then gets its own warning, since other shards may have it

    def truth(self, value: Any) -> pd.Series:
        """An operand of ``and`` or ``or``."""
        if np.ndim(value) == 0:
            if not isinstance(value, bool | np.bool_):
                raise EteError(
                    f"In subset={self.text!r}, {show(value)} stands alone beside 'and' or 'or', "
                    "so it is compared with nothing. Write x in [a, b], or x == a or x == b."
                )
            value = np.full(self.rows, value)
        column = read_result(value, self.text, self.rows)
        return pd.Series(pd.arrays.BooleanArray(subset_mask(column), column.missing()))

    def negate(self, value: Any) -> pd.Series:
        return ~self.truth(value if np.ndim(value) else bool(value))

    def compare(self, left: Any, sign: str, right: Any) -> Any:
        is_ordering = sign in ORDERINGS
        if not is_ordering and self._is_column(right) and not self._is_column(left):
            left, right = right, left
        if not is_ordering and self._is_column(left) and _is_blank(right):
            left, right = pd.isna(left), True  # blank text is missing by now
        left, right = comparable(sign, left, right)
        if is_ordering:
            holds = getattr(operator, sign)(left, right)
        else:
            holds = self._matches(left, right, is_membership=sign in ("in", "not in"))
        holds = pd.Series(holds, range(self.rows), dtype="boolean").fillna(False)
        is_list = pd.api.types.is_list_like(right) and not self._is_column(right)
        asks_for_gaps = is_list and any(map(pd.isna, right))
        if not (self.gaps_are_false or asks_for_gaps):
            for side in filter(self._is_column, (left, right)):
                holds = holds.mask(np.asarray(pd.isna(side)))
        return ~holds if sign in ("ne", "not in") else holds

    def _matches(self, values: Any, wanted: Any, is_membership: bool) -> Any:
        if not self._is_column(values):
            return values in wanted if is_membership else values == wanted
        values = pd.Series(values)
        if self._is_column(wanted):
            return _isin(values, wanted) if is_membership else values == wanted
        is_single = not pd.api.types.is_list_like(wanted)
        self._check_labels(values, [wanted] if is_single else list(wanted))
        return values == wanted if is_single else _isin(values, wanted)

    def _is_column(self, value: Any) -> bool:
        return isinstance(value, _ARRAYS) and value.shape == (self.rows,)

    def _check_labels(self, values: pd.Series, wanted: list[Any]) -> None:
        """``g != 'A'`` would keep every row in silence, if the label is 'a'."""
        if isinstance(values.dtype, pd.CategoricalDtype):
            levels = list(values.dtype.categories)
        elif values.dtype.kind == "O" or any(isinstance(label, str) for label in wanted):
            levels = list(values.dropna().unique())
        else:
            return
        known = set(levels)
        absent = [label for label in wanted if label not in known and not pd.isna(label)]
        groups = [[label] for label in absent] if self.in_shard else [absent]
        for labels in filter(None, groups):
            self.notes.append(
                DataWarning(
                    f"In subset={self.text!r}, no row has the value {listing(labels)}. "
                    "The values are <values>.",
                    code="subset-absent-value",
                    about=listing(labels),
                    values=listing(levels, 8),
                )
            )


class _WholeColumns(syntax_tree.WholeColumnTransformer):
    """Make ``and``, ``or``, ``not``, ``in`` and chained comparisons work row by row."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """``x.isin(values)`` is ``x in values``, and so gets the same checks."""
        self.generic_visit(node)
        method = node.func
        is_isin = syntax_tree.called(node) == "isin" and len(node.args) == 1 and not node.keywords
        is_of_matrix = syntax_tree.STACK in syntax_tree.names_in(method)
        if is_isin and isinstance(method, ast.Attribute) and not is_of_matrix:
            return _call("compare", method.value, ast.Constant("in"), node.args[0])
        return node

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return _joined([_call("truth", self.visit(value)) for value in node.values], sign)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        operand = self.visit(node.operand)
        if isinstance(node.op, ast.Not | ast.Invert):
            return _call("negate", operand)
        return ast.UnaryOp(node.op, operand)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if any(type(sign) not in SIGNS for sign in node.ops):
            raise EteError("Instead of 'is', write x.isna(), x.notna() or ==.")
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        tests = [
            _call("compare", sides[j], ast.Constant(SIGNS[type(sign)]), sides[j + 1])
            for j, sign in enumerate(node.ops)
        ]
        return _joined(tests, ast.BitAnd())


def _joined(tests: list[ast.expr], sign: ast.operator) -> ast.expr:
    return reduce(lambda left, right: ast.BinOp(left, sign, right), tests)


def _isin(values: pd.Series, wanted: Any) -> pd.Series:
    """pandas' ``isin`` widens float32, unlike its ``==``."""
    if values.dtype == np.float32:
        numbers = [number for number in wanted if isinstance(number, float)]
        values = pd.Series(as_typed(values.to_numpy(float), numbers), index=values.index)
    return values.isin(wanted)


def _as_held(column: Column) -> pd.Series:
    """Integers with gaps are floats, as pandas reads them, unless they are too long for that."""
    if column.is_float32:
        return pd.Series(column.values, dtype="float32")
    return column.for_expression(
        column.exact is not None or column.boolean or not column.missing().any()
    )


def _is_blank(value: Any) -> bool:
    return isinstance(value, str) and not value.strip()


def _as_python(text: str, names: Names) -> str:
    """With words for ``&`` and ``|``. What else pandas would know by name joins the scope."""
    found, previous, table = pieces(text), "(", names.table
    callers, own = names.scope, dict[str, Any]()
    names.scope = ChainMap(own, callers, {"inf": np.inf})  # type: ignore[arg-type]
    for j, piece in enumerate(found):
        name, following = piece.strip("`").partition(".")[0], "".join(found[j + 1 : j + 2])
        follows_operand = ends_operand(previous) and previous not in ("in", "and", "or", "not")
        if piece == "@" and not follows_operand and is_word(following):
            found[j] = ""
        elif piece in _LOGICAL:
            found[j] = "" if previous == piece else f" {_LOGICAL[piece]} "  # && is & too
        elif previous == "@" and not found[j - 1]:
            if name not in callers:
                raise EteError(f"@{name} is not defined.")
            names.from_scope.add(name)
            free = name  # a name that no column hides
            while free in table or table.has_level(free) or (free != name and free in callers):
                free += "_"
            own[free], found[j] = callers[name], piece.replace(name, free, 1)
        elif name not in table and table.has_level(name):
            own[name] = table.level(name)
        elif following == "(" and isinstance(vars(np).get(piece), np.ufunc):  # such as sqrt
            own[piece] = callers.get(piece, vars(np)[piece])
        if piece.strip():
            previous = piece
    return "".join(found)


def _syntax_hint(text: str) -> str:
    if re.search(r"(?<![=!<>])=(?!=)", text):
        return " Write == to compare."
    return " Write and, or and not in lower case." if {"AND", "OR", "NOT"} & {*pieces(text)} else ""
