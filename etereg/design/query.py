"""Read ``subset="age >= 65 and sex == 'F'"`` as `pandas.DataFrame.query` does, for any table."""

import ast
from collections import ChainMap
from collections.abc import Mapping
from functools import reduce

from etereg.design.columns import Column
from etereg.design.derived import read_result
from etereg.design.expressions import Evaluator
from etereg.design.formula import ends_operand, groups, is_word, pieces
from etereg.design.names import Names
from etereg.design.resolve import parse_expression
from etereg.design.syntax import aliases_in
from etereg.exceptions import EteError

# As words, these bind more weakly than a comparison.
_LOGICAL = {"&": " and ", "|": " or "}


def parse_query(text: str, names: Names, evaluator: Evaluator) -> str:
    """The query as an aliased expression on whole columns."""
    list(groups(text))  # which checks the brackets and quotes
    try:
        node, resolver = parse_expression(_as_python(text, names), names, evaluator.namespace)
        code = ast.unparse(_WholeColumns().visit(resolver.visit(node)))
    except EteError as error:
        hint = " Write == to compare." if "invalid syntax" in str(error) and "=" in text else ""
        raise EteError(f"subset={text!r} is not a column or a condition. {error}{hint}") from None
    if not aliases_in(code, names.variables):
        raise EteError(f"subset={text!r} uses no column. Write a condition, such as 'age >= 65'.")
    return code


def run_query(code: str, text: str, columns: Mapping[str, Column], evaluator: Evaluator) -> Column:
    """A comparison with a missing value is False, and so != is True, as in pandas."""
    used = [(alias, columns[alias]) for alias in aliases_in(code, columns)]
    data = {a: c.held(c.exact is not None or c.boolean or not c.missing().any()) for a, c in used}
    return read_result(evaluator.value(code, data, {}), text, len(next(iter(data.values()))))


def _as_python(text: str, names: Names) -> str:
    """``@name`` is the caller's variable, even where a column has that name."""
    found, previous = pieces(text), "("
    for j, piece in enumerate(found):
        follows_operand = ends_operand(previous) and previous not in ("in", "and", "or", "not")
        if piece == "@" and not follows_operand and is_word("".join(found[j + 1 : j + 2])):
            name, dot, rest = found[j + 1].partition(".")
            if name not in names.scope:
                raise EteError(f"@{name} is not defined.")
            own = name
            while own in names.table or (own != name and own in names.scope):
                own += "_"
            names.scope = ChainMap({own: names.scope[name]}, names.scope)  # type: ignore[arg-type]
            found[j : j + 2] = "", own + dot + rest
        previous = previous if piece.isspace() or not piece else piece
    python = "".join(_LOGICAL.get(piece, piece) for piece in found)
    return python.replace(" and  and ", " and ").replace(" or  or ", " or ")


class _WholeColumns(ast.NodeTransformer):
    """Make ``and``, ``or``, ``not``, ``in`` and chained comparisons work row by row."""

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        return node

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return _joined([self.visit(value) for value in node.values], sign)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        operand = self.visit(node.operand)
        if isinstance(node.op, ast.Not | ast.Invert):  # ~ would turn a 0/1 column into -1/-2
            return ast.Compare(operand, [ast.Eq()], [ast.Constant(False)])
        return ast.UnaryOp(node.op, operand)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        return _joined(list(map(_compare, sides, node.ops, sides[1:])), ast.BitAnd())


def _compare(left: ast.expr, sign: ast.cmpop, right: ast.expr) -> ast.expr:
    is_equality = isinstance(sign, ast.Eq | ast.NotEq)
    is_blank = isinstance(right, ast.Constant) and str(right.value).strip() == ""
    if isinstance(sign, ast.In | ast.NotIn) or (is_equality and isinstance(right, ast.List)):
        test = ast.Call(ast.Attribute(left, "isin"), [right], [])
    elif is_equality and is_blank:  # blank text is missing by now
        test = ast.Call(ast.Attribute(left, "isna"), [], [])
    else:
        return ast.Compare(left, [sign], [right])
    return ast.UnaryOp(ast.Invert(), test) if isinstance(sign, ast.NotIn | ast.NotEq) else test


def _joined(tests: list[ast.expr], sign: ast.operator) -> ast.expr:
    return reduce(lambda left, right: ast.BinOp(left, sign, right), tests)
