"""Decide what each name refers to, in the table or the caller's scope, and give it an alias."""

import ast
import builtins
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from etereg.exceptions import EteError
from etereg.inputs.formula import pitfalls
from etereg.inputs.formula.aliases import Names, hide_names
from etereg.inputs.formula.split_parts import is_word, pieces
from etereg.inputs.formula.syntax_tree import STACK, called, names_in, restore
from etereg.inputs.table.read_table import computed
from etereg.inputs.table.vectors import is_dask, is_data, is_frame, is_matrix, native

_ENGINES_OWN = ("C", "I", "Q")  # whatever a notebook has under these names
_TAKES_LOOKUP = ("map", "replace", "isin")


@dataclass(frozen=True)
class Found:
    """What a path such as ``frames['a'].x`` leads to, among the caller's objects."""

    source: str  # as the user wrote it
    label: str
    value: Any
    is_per_row: bool = True
    column: str | None = None  # its name in the table, if it was taken from the table itself


def resolve(text: str, names: Names, namespace: Mapping[str, Any]) -> list[str]:
    """The aliased code of a factor. A matrix gives one for each of its columns."""
    node, resolver = parse_expression(text, names, namespace)
    if isinstance(node, ast.Name) and node.id not in resolver.hidden:
        if not is_data(names.scope.get(node.id)):
            raise resolver.unknown(node.id)
        return resolver.bind(Found(node.id, node.id, names.read_scope([node.id])[node.id]))
    resolver.must_align.add(node)
    node = resolver.visit(node)
    if called(node) == STACK:
        return [alias for alias in names_in(node) if alias in names.variables]
    code = ast.unparse(node)
    if (
        isinstance(node, ast.Call)
        and called(node) == "C"
        and node.args
        and called(node.args[0]) == STACK
    ):
        aliases = [alias for alias in names_in(node.args[0]) if alias in names.variables]
        return [code.replace(ast.unparse(node.args[0]), alias, 1) for alias in aliases]
    return [code]


def parse_expression(
    text: str, names: Names, namespace: Mapping[str, Any]
) -> tuple[ast.expr, "Resolver"]:
    code, hidden = hide_names(text, names)
    try:
        if "#" in pieces(code):  # Python would read the rest of the line as a comment
            raise SyntaxError("invalid syntax")
        node = ast.parse(code, mode="eval").body
    except SyntaxError as error:
        function = text.partition("(")[0].strip()
        if pitfalls.is_foreign_function(function) and "." in function:
            raise pitfalls.unknown_function(function) from None
        if is_word(text):
            raise names.table.unknown(text) from None
        inner = [word for word in ("as.factor", "as.numeric", "is.na") if f"{word}(" in code]
        if inner and "!" not in code:
            raise pitfalls.unknown_function(inner[0]) from None
        raise EteError(
            f"Cannot evaluate {text!r}: {error.msg}.{pitfalls.sign_hint(code)}"
        ) from None
    if any(map(pitfalls.is_caret_power, ast.walk(node))):
        raise EteError(f"In Python ^ is not a power. Write {text.replace('^', '**')}.")
    return node, Resolver(names, namespace, hidden)


class Resolver(ast.NodeTransformer):
    """A name is a lambda's own, or a column, or the caller's, or the engine's, in that order."""

    def __init__(self, names: Names, namespace: Mapping[str, Any], hidden: dict[str, str]) -> None:
        self.hidden = hidden
        self.must_align: set[ast.AST] = set()  # where a Series can only be a value per row
        self._names, self._namespace = names, namespace
        self._local: list[str] = []
        self._lookups: set[ast.AST] = set()  # where it can only be a table to look values up in

    def bind(self, found: Found) -> list[str]:
        if is_matrix(found.value):
            return self._names.matrix(found.source, found.value)
        return [self._names.vector(found.source, found.label, found.value)]

    def unknown(self, name: str) -> EteError:
        return self._names.table.unknown(name, pitfalls.name_hint(name, self._names.table))

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if isinstance(node.func, ast.Name) and node.func.id == "Q" and len(node.args) == 1:
            return self._quoted(self._text_of(node.args[0]))
        return self._path(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if not isinstance(node.op, ast.MatMult):
            self.must_align |= {node.left, node.right}
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        is_membership = isinstance(node.ops[0], ast.In | ast.NotIn)
        (self._lookups if is_membership else self.must_align).update(node.comparators)
        self.must_align.add(node.left)
        return self.generic_visit(node)

    def visit_NamedExpr(self, node: ast.NamedExpr) -> ast.AST:
        node.value = self.visit(node.value)
        self._local.append(node.target.id)
        return node

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        node.args = self.visit(node.args)
        outer = self._local
        self._local = outer + [a.arg for a in ast.walk(node.args) if isinstance(a, ast.arg)]
        node.body = self.visit(node.body)
        self._local = outer
        return node

    def _comprehension(self, node: Any) -> ast.AST:
        outer = self._local
        for loop in node.generators:
            loop.iter = self.visit(loop.iter)
            self._local = self._local + names_in(loop.target)
            loop.ifs = [self.visit(condition) for condition in loop.ifs]
        for field in ("key", "value") if isinstance(node, ast.DictComp) else ("elt",):
            setattr(node, field, self.visit(getattr(node, field)))
        self._local = outer
        return node

    visit_ListComp = visit_SetComp = visit_DictComp = visit_GeneratorExp = _comprehension

    def _path(self, node: ast.expr) -> ast.expr:
        """Resolve ``root.a[b].c(d)``: first its start, then what each later step holds."""
        steps = _steps_of(node)
        root = steps[0]
        if isinstance(root, ast.Name):
            done, start = self._start(root.id, steps)
        else:
            done, start = 0, self.visit(root)
        for step in steps[done + 1 :]:
            if isinstance(step, ast.Call):
                if called(step) in _TAKES_LOOKUP:
                    self._lookups.update(step.args)
                step.args = [self.visit(argument) for argument in step.args]
                step.keywords = [self.visit(argument) for argument in step.keywords]
            elif isinstance(step, ast.Subscript):
                step.slice = self.visit(step.slice)
            setattr(step, "func" if isinstance(step, ast.Call) else "value", start)
            start = step
        return start

    visit_Name = visit_Attribute = visit_Subscript = _path

    def _start(self, name: str, steps: list[ast.expr]) -> tuple[int, ast.expr]:
        """How many steps the start of a path takes up, and what replaces it."""
        names, following = self._names, steps[1] if len(steps) > 1 else None
        is_called = isinstance(following, ast.Call)
        if name in self._local:
            return 0, steps[0]
        if name in self.hidden:
            return 0, self._quoted(self.hidden[name])
        if is_called and name == "Q":
            return 1, self.visit(following)  # type: ignore[arg-type]
        if not is_called and self._is_column(name, following):
            return 0, ast.Name(names.column(name))
        is_usable = not is_called or (callable(names.scope.get(name)) and name not in _ENGINES_OWN)
        if name in names.scope and is_usable:
            return self._from_scope(steps)
        # A bare `id` or `type` is more likely a mistyped column, but `float` is an argument.
        if name in self._namespace or hasattr(builtins, name):
            return 0, steps[0]
        if is_called:
            raise pitfalls.unknown_function(name)
        attributes = [step for step in steps if isinstance(step, ast.Attribute)]
        is_dotted = len(attributes) == len(steps) - 1
        raise self.unknown(restore(ast.unparse(steps[-1]), names.labels) if is_dotted else name)

    def _is_column(self, name: str, following: ast.expr | None) -> bool:
        """Not where a column only shares its name with a module or a frame, as in ``np.log``."""
        if name not in self._names.table:
            return False
        if not isinstance(following, ast.Attribute):
            return True
        other = self._names.scope.get(name, self._namespace.get(name))
        is_method = hasattr(pd.Series, following.attr)
        if other is not None and (inspect.ismodule(other) or not is_method):
            return not hasattr(other, following.attr)
        if not is_method:
            raise self.unknown(f"{name}.{following.attr}")
        return True

    def _from_scope(self, steps: list[ast.expr]) -> tuple[int, ast.expr]:
        names, whole = self._names, steps[-1]
        is_lookup = whole in self._lookups
        done, found = _follow(steps, names, self._is_free, whole in self.must_align, is_lookup)
        if not found.is_per_row:
            return done, ast.Name(names.constant(found.source, found.value))
        if found.column is not None:
            return done, ast.Name(names.column(found.column))
        aliases = self.bind(found)
        if not is_matrix(found.value):
            return done, ast.Name(aliases[0])
        fields = [names.labels[alias] for alias in aliases] if is_frame(found.value) else None
        if isinstance(found.value, pd.DataFrame):
            fields = list(found.value.columns)
        arguments = [names.constant(found.source, fields), *aliases]
        return done, ast.Call(ast.Name(STACK), [ast.Name(alias) for alias in arguments], [])

    def _is_free(self, node: ast.AST) -> bool:
        """Whether a node can be evaluated in the caller's scope alone."""
        table = self._names.table
        return not any(n in table or n in self._local or n in self.hidden for n in names_in(node))

    def _quoted(self, name: str) -> ast.expr:
        names = self._names
        if name not in names.table and is_data(names.scope.get(name)):
            return self._from_scope([ast.Name(name)])[1]
        return ast.Name(names.column(name))

    def _text_of(self, node: ast.expr) -> str:
        try:
            return str(eval(ast.unparse(node), self._names.read_scope(names_in(node))))
        except Exception:
            raise EteError("Q() takes a column's name in quotes, as in Q('weekly pay').") from None


def _steps_of(node: ast.expr) -> list[ast.expr]:
    """The root of a path, then each longer stretch: ``a``, ``a.b``, ``a.b[c]``."""
    steps = [node]
    while isinstance(node, ast.Attribute | ast.Subscript | ast.Call):
        node = node.func if isinstance(node, ast.Call) else node.value
        steps.append(node)
    return steps[::-1]


def _follow(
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
    values = [names.read_scope([root])[root]]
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
    source, name = ast.unparse(steps[done]), getattr(native(values[done]), "name", None)
    is_computed = any(isinstance(step, ast.Call) for step in steps[: done + 1])
    is_named = done > 0 and isinstance(name, str) and not is_computed
    in_table = is_named and values[done - 1] is names.table.given
    if in_table and is_dask(values[done]) and name in names.table and not is_lookup:
        return done, Found(source, str(name), None, column=name)  # so that it is read only once
    value, is_whole_path = computed(values[done]), done + 1 == len(steps)
    if is_lookup or not _is_per_row(value, names, must_align and is_whole_path):
        return done, Found(source, source, value, is_per_row=False)
    if not is_named:
        return done, Found(source, source, value)
    return done, Found(source, str(name), value, column=name if in_table else None)


def _take_step(step: ast.expr, value: Any, names: Names) -> Any:
    text = ast.unparse(step)
    start = ast.unparse(_steps_of(step)[-2])
    try:
        return eval(
            "_start" + text[len(start) :], names.read_scope(names_in(step)) | {"_start": value}
        )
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
