"""Evaluate aliased expressions and terms, and word their failures in the user's names."""

import ast
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.exceptions import EteError
from etereg.inputs.formula.comparisons import subtract
from etereg.inputs.formula.dates import DATES, DateOperations
from etereg.inputs.formula.engines import (
    ENGINES,
    Data,
    is_stateful,
    learned_state,
    unlisted_levels,
    unwrapped,
    with_state,
)
from etereg.inputs.formula.syntax_tree import ALIAS, STACK, aliases_in, restore, restore_column
from etereg.inputs.table.column_types import Column, check_finite, respelled
from etereg.warnings_and_threads import collected_warnings

TRANSFORM_FIX = (
    "Check the transform's domain (log needs positive values; np.log1p allows zero), "
    "or leave those rows out with subset=, if baseline values mark them"
)

_SUBTRACT = "_etereg_subtract"
_SLOPE_STEP = 1e-4  # as a share of the distance beyond a transform's range

States = dict[str, dict[str, Any]]  # what each call of a stateful transform has learned


@dataclass(frozen=True)
class Evaluator:
    """An engine, with the caller's objects that the formula refers to."""

    engine: str
    context: dict[str, Any]
    labels: dict[str, str]

    @property
    def namespace(self) -> dict[str, Any]:
        """What an expression can use besides its variables."""
        own = {"pd": pd, STACK: _stack}
        return {**own, **ENGINES[self.engine].namespace(), "C": _values_only, **self.context}

    def knowing(self, helpers: Mapping[str, Any]) -> "Evaluator":
        """With further names, for rewritten code to call."""
        return replace(self, context={**self.context, **helpers})

    def display(self, text: str) -> str:
        return restore(text, self.labels)

    @contextmanager
    def explaining(self, text: str, hint: str = "") -> Iterator[None]:
        """Report a failure in the user's names."""
        try:
            yield
        except (EteError, MemoryError):
            raise
        except Exception as error:
            reason = self.display(str(error).strip().split("\n")[0]) or type(error).__name__
            if "boolean subtract" in reason:  # numpy offers ^, which counts a loss as a gain
                reason = "it subtracts True and False. Write a - b, or 1 * a - 1 * b."
            raise EteError(
                f"Cannot evaluate {self.display(text)!r} with {self.engine}: "
                f"{reason}{hint or _hint(reason)}"
            ) from error

    def constant(self, node: ast.expr) -> Any:
        """The value of an argument that involves no variable."""
        code = ast.unparse(node)
        with self.explaining(code):
            return eval(code, self.namespace)

    def value(self, code: str, data: Data, states: States, shown: str = "") -> Any:
        """The value of an expression. Its stateful transforms learn once, into ``states``.

        An error quotes ``shown``, where the code is a rewritten form of that.
        """
        namespace = self.namespace | data
        with self.explaining(shown or code):
            node = _Prepare(namespace, data, states).visit(ast.parse(code, mode="eval"))
            if any(values.ndim == 1 and values.dtype.kind in "mMO" for values in data.values()):
                namespace[DATES], node = DateOperations, DateOperations().visit(node)
            return eval(compile(ast.fix_missing_locations(node), "<formula>", "eval"), namespace)


class _Prepare(ast.NodeTransformer):
    """Give stateful calls their state, send ``-`` to `subtract`, and spell labels as now held."""

    def __init__(self, namespace: dict[str, Any], data: Data, states: States) -> None:
        self._namespace, self._data, self._states = namespace, data, states

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = function_of(node, self._namespace)
        if is_stateful(function):
            transform = with_state(function, self._states.setdefault(ast.unparse(node), {}))
            name = f"_etereg_transform{len(self._namespace)}"
            self._namespace[name] = lambda *args, **kwargs: unwrapped(transform(*args, **kwargs))
            node.func = ast.Name(name, ast.Load())
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.op, ast.Sub):
            return node
        self._namespace[_SUBTRACT] = subtract
        return ast.Call(ast.Name(_SUBTRACT, ast.Load()), [node.left, node.right], [])

    def visit_Constant(self, node: ast.Constant) -> ast.AST:
        return ast.Constant(respelled(node.value, self._is_label))

    def visit_Name(self, node: ast.Name) -> ast.AST:
        is_from_scope = node.id in self._namespace and node.id not in self._data
        if is_from_scope and ALIAS.fullmatch(node.id):
            self._namespace[node.id] = respelled(self._namespace[node.id], self._is_label)
        return node

    def _is_label(self, text: str) -> bool:
        return text in self._labels

    @cached_property
    def _labels(self) -> set[Any]:
        texts = (v for v in self._data.values() if v.ndim == 1 and v.dtype.kind == "O")
        return {label for text in texts for label in text.dropna().unique()}


@dataclass
class EngineTerms:
    """The covariate terms that need the engine, with the rows that fixed their transforms."""

    evaluator: Evaluator
    text: str
    training: Mapping[str, Column]
    _spec: Any = field(default=None, repr=False)
    exact: frozenset[str] = frozenset()  # integers that are levels, rather than amounts
    keeps_spec: bool = False  # the rows are made up, so nothing could be learned from them again
    # The range of each input beyond which a transform fails, if it is to go on in a straight line.
    ends: Mapping[str, tuple[float, float]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        # patsy's fitted transforms cannot be pickled; they are learned again when needed.
        return self.__dict__ if self.keeps_spec else self.__dict__ | {"_spec": None}

    def with_rows(self, training: Mapping[str, Column]) -> "EngineTerms":
        """With other rows, and the transforms of these if the engine can store them."""
        keeps = self.evaluator.engine == "formulaic"
        if keeps and self._spec is None:
            self.learn()
        return replace(
            self, training=training, _spec=self._spec if keeps else None, keeps_spec=keeps
        )

    def extended(self) -> "EngineTerms":
        """For rows of the same table that lie beyond these, as those of other shards do."""
        if self._spec is None:
            self.learn()
        first, ends = {k: own.take(np.arange(2)) for k, own in self.training.items()}, {}
        for alias, column in self.training.items():
            if column.is_number and not (column.is_matrix or alias in self.exact):
                low, high = column.values.min(), column.values.max()
                beyond = Column(column.name, np.nextafter([low, high], [-np.inf, np.inf]))
                try:
                    self._apply(self._data(first | {alias: beyond}))
                except EteError:
                    ends[alias] = low, high
        return replace(self, ends=ends)

    def holding_state(self) -> "EngineTerms":
        """With each stateful call as a plain function that keeps what these rows taught it."""
        data, context = self._data(self.training), dict(self.evaluator.context)

        def held(factor: str) -> str:
            if factor in data:
                return factor
            states: States = {}
            self.evaluator.value(factor, data, states)
            if not states:
                return factor
            name, aliases = f"_etereg_held{len(context)}", aliases_in(factor, data)
            context[name] = partial(_held_value, self.evaluator, factor, aliases, states)
            return f"{name}({', '.join(aliases)})"

        terms = ENGINES[self.evaluator.engine].parse(self.text)
        text = " + ".join(":".join(map(held, term)) for term in terms)
        evaluator = replace(self.evaluator, context=context)
        return replace(self, evaluator=evaluator, text=text, _spec=None)

    @property
    def learned(self) -> Any:
        return learned_state(self._spec)

    @property
    def names(self) -> list[str]:
        """The aliased name of each column."""
        return list(self._spec.column_names)[1:]

    def learn(self) -> Array:
        """Fit the transforms, and return the training matrix."""
        engine, data = ENGINES[self.evaluator.engine], self._data(self.training)
        with self._running():
            self._spec, matrix = engine.learn(self.text, data, self.evaluator.context)
        return self._checked(matrix)

    def apply(self, columns: Mapping[str, Column]) -> Array:
        """The matrix of new rows."""
        inside, nearer = dict(columns), dict(columns)
        for alias, (low, high) in (self.ends or {}).items():
            values = columns[alias].values.clip(low, high)
            inside[alias] = replace(columns[alias], values=values)
            step = _SLOPE_STEP * (columns[alias].values - values)
            nearer[alias] = replace(columns[alias], values=(values - step).clip(low, high))
        matrix = self._within_ends(inside)
        if all(np.array_equal(inside[k].values, columns[k].values) for k in self.ends or ()):
            return matrix
        return matrix + (matrix - self._within_ends(nearer)) / _SLOPE_STEP

    def _within_ends(self, columns: Mapping[str, Column]) -> Array:
        if self._spec is None:
            self.learn()
        known, new = self._data(self.training), self._data(columns)
        alone, together = self._apply(new), self._apply(joined(known, new))
        same = is_close(alone, together[-len(alone) :], together).all(axis=0)
        if not same.all():
            raise depends_on_rows(self._label(int(same.argmin()) - 1))
        return self._checked(alone)

    def _data(self, columns: Mapping[str, Column]) -> Data:
        aliases = aliases_in(self.text, self.training)
        return {alias: columns[alias].for_engine(alias in self.exact) for alias in aliases}

    def _label(self, column: int) -> str:
        return restore_column(self.names[column], self.evaluator.labels)

    @contextmanager
    def _running(self) -> Iterator[None]:
        with self.evaluator.explaining(self.text):
            with np.errstate(all="ignore"), collected_warnings() as caught:
                yield
            for fault in filter(None, map(unlisted_levels, caught)):
                raise ValueError(fault)
        for warning in caught:
            warnings.warn(warning, stacklevel=2)

    def _apply(self, data: Data) -> Array:
        with self._running():
            return ENGINES[self.evaluator.engine].apply(self._spec, data, self.evaluator.context)

    def _checked(self, matrix: Array) -> Array:
        matrix = matrix[:, 1:]  # the intercept
        finite = np.isfinite(matrix).all(axis=0)
        if not finite.all():
            first = int(finite.argmin())
            check_finite(matrix[:, first], self._label(first), TRANSFORM_FIX)
        return matrix


def _held_value(
    evaluator: Evaluator, code: str, aliases: list[str], states: States, *values: Any
) -> Any:
    return evaluator.value(code, dict(zip(aliases, values, strict=True)), states)


def function_of(call: ast.Call, namespace: Mapping[str, Any]) -> Any:
    """What ``f(x)`` or ``module.f(x)`` calls. None for the methods of a variable."""
    node, attributes = call.func, []
    while isinstance(node, ast.Attribute):
        attributes.append(node.attr)
        node = node.value
    found = namespace.get(node.id) if isinstance(node, ast.Name) else None
    for attribute in reversed(attributes):
        is_data = isinstance(found, pd.Series | pd.DataFrame)
        found = None if is_data else getattr(found, attribute, None)
    return found


def joined(known: Data, new: Data) -> Data:
    """The fitted rows, followed by the new ones."""
    return {
        alias: np.vstack([values, new[alias]])
        if isinstance(values, np.ndarray)
        else pd.concat([values, new[alias]], ignore_index=True)
        for alias, values in known.items()
    }


def is_close(one: Array, other: Array, scale: Array) -> Array:
    """Where values agree, up to rounding errors in numbers as large as those of ``scale``."""
    size = np.abs(np.nan_to_num(scale)).max(axis=0)
    with np.errstate(invalid="ignore"):  # the isclose of numpy 1 takes no atol for each column
        is_near = np.abs(one - other) <= 1e-9 * size
    return is_near | np.isclose(one, other, rtol=1e-9, atol=0, equal_nan=True)


def depends_on_rows(name: str) -> EteError:
    return EteError(
        f"The term {name!r} depends on the other rows, so it cannot be applied to new "
        "data. Use center() or standardize(), or compute it as a column before the fit."
    )


def _hint(reason: str) -> str:
    if "truth value of a" in reason:
        return (
            " For whole columns, write (a > 0) & (b > 0), (a > 0) | (b > 0), x.isin([...]), "
            "np.where(condition, a, b) or np.maximum(a, b)."
        )
    if "Unordered Categoricals" in reason:
        return (
            ". If the categories are numbers, such as the years by which Parquet files are "
            "partitioned, convert the column with .astype(int)."
        )
    if "cannot convert the series" in reason or "must be real number, not Series" in reason:
        return ". Use numpy's function, such as np.log, which takes a whole column."
    return ""


def _values_only(values: Any, *args: Any, **kwargs: Any) -> Any:
    return values


def _stack(fields: list[Any] | None, *columns: pd.Series) -> Any:
    """A matrix from the caller's scope, as they hold it, on the rows at hand."""
    if fields is None:
        return np.column_stack(columns)
    return pd.concat(columns, axis=1).set_axis(fields, axis=1)
