"""Compute an expression as a column of its own, for the fitted rows and for new ones."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.exceptions import EteError, EteWarning
from etereg.inputs.formula import syntax_tree
from etereg.inputs.formula.comparisons import (
    WATCH,
    Watch,
    as_typed,
    comparing_as_float32,
    fits_float32,
    logic_warnings,
    numbers_to_match,
    watched,
)
from etereg.inputs.formula.engines import Data, is_coded_factor, unwrapped
from etereg.inputs.formula.evaluate import (
    TRANSFORM_FIX,
    Evaluator,
    States,
    depends_on_rows,
    is_close,
    joined,
)
from etereg.inputs.table.column_types import Column, check_finite, check_not_infinite, read_column
from etereg.inputs.table.vectors import as_series, is_matrix, is_vector


class NotPerRow(EteError):
    """An expression gave something else than a value for each row, such as a mean."""

    def __init__(self, message: str, value: Any = None) -> None:
        super().__init__(message)
        self.value = value


@dataclass(frozen=True)
class Derived:
    """An expression, with the rows on which it was first computed.

    It is missing wherever a variable that it needs is, even if Python would say False there.
    """

    evaluator: Evaluator
    code: str
    training: dict[str, Column]
    exact: bool  # whether it sees integers as integers
    states: States | None = None  # if the rows are made up, so that nothing can be learned

    @classmethod
    def compute(
        cls, evaluator: Evaluator, code: str, columns: Mapping[str, Column]
    ) -> tuple["Derived", Column]:
        """Integers are integers where that matters, and otherwise floats, which never overflow."""
        training = {alias: columns[alias] for alias in syntax_tree.aliases_in(code, columns)}
        exact, rough = cls(evaluator, code, training, True), cls(evaluator, code, training, False)
        if not any(c.integer or (c.boolean and c.missing().any()) for c in training.values()):
            return rough, rough._fitted()
        if syntax_tree.makes_text(code) or any(c.exact is not None for c in training.values()):
            return exact, exact._fitted()
        try:
            approximate = rough._fitted()
        except EteError:  # a & b, or rates[k]
            return exact, exact._fitted()
        if approximate.is_number and not syntax_tree.may_depend_on_type(code, evaluator.context):
            return rough, approximate
        try:
            found = exact._fitted()
        except EteError:  # k ** -1
            return rough, approximate
        if found.is_number and approximate.is_number and _is_as_good(approximate, found):
            return rough, approximate
        return exact, found

    @property
    def name(self) -> str:
        return self.evaluator.display(self.code)

    def apply(self, columns: Mapping[str, Column]) -> Column:
        """The values of new rows."""
        states = dict(self.states or {})
        complete = self._complete(self.training)
        known = self._data(self.training, complete)
        fitted = self._read(known, states)  # stateful transforms learn here
        rows = self._complete(columns)
        if not rows.any():
            return Column(self.name, np.full(len(rows), np.nan))
        new = self._data(columns, rows)
        together = self._read(joined(known, new), states)
        try:
            alone = self._read(new, states)
        except EteError:  # as when one row is cut at its own quantiles
            raise depends_on_rows(self.name) from None
        is_new = np.arange(len(together.values)) >= len(fitted.values)
        if not same_rows(alone, together, is_new).all():
            raise depends_on_rows(self.name)
        # In x / x.max(), a new maximum passes that test, but it moves the fitted rows.
        has_moved = ~same_rows(fitted, together, ~is_new)
        if not self._has_gaps(columns)[rows].any():  # x.fillna(x.mean()) moves only the gaps
            has_moved &= ~self._has_gaps(self.training)[complete]
        if has_moved.any():
            raise depends_on_rows(self.name)
        return alone.spread(rows)

    def warnings(self) -> list[EteWarning]:
        """Of operators that may not do what the user meant."""
        rows = self._complete(self.training)

        def run(code: str, helpers: Mapping[str, Any]) -> Column:
            with np.errstate(all="ignore"):
                return self._run(code, self._data(self.training, rows), {}, helpers)

        if not rows.any():
            return []
        return logic_warnings(self.code, self.name, run, lambda a, b: bool(_agree(a, b).all()))

    def on(self, columns: Mapping[str, Column], states: States) -> Column:
        """The values of any rows, unchecked. Stateful transforms learn what ``states`` lacks."""
        rows = self._complete(columns)
        if not rows.any():
            return Column(self.name, np.full(len(rows), np.nan))
        return self._read(self._data(columns, rows), states).spread(rows)

    def _fitted(self) -> Column:
        return self.on(self.training, {})

    def _complete(self, columns: Mapping[str, Column]) -> Array:
        rows = np.ones(len(columns[next(iter(self.training))].values), dtype=bool)
        if syntax_tree.called(syntax_tree.tree(self.code)) == syntax_tree.STACK:
            return rows  # each column has its own gaps
        for alias in syntax_tree.needed_in(self.code, self.training):
            rows &= ~columns[alias].missing()
        return rows

    def _has_gaps(self, columns: Mapping[str, Column]) -> Array:
        return np.logical_or.reduce([columns[alias].missing() for alias in self.training])

    def _data(self, columns: Mapping[str, Column], rows: Array) -> Data:
        chosen = {a: columns[a] if rows.all() else columns[a].take(rows) for a in self.training}
        return {alias: column.for_expression(self.exact) for alias, column in chosen.items()}

    def _read(self, data: Data, states: States) -> Column:
        code, data = self._for_float32(data)
        code, watch = watched(code), Watch(len(next(iter(data.values()))))
        invalid: list[str] = []
        with np.errstate(all="ignore", invalid="call", call=lambda kind, _: invalid.append(kind)):
            column = self._run(code, data, states, {WATCH: watch})
        # log(-1) is a mistake, unlike the NaN of x.where(x > 0).
        is_undefined = bool(invalid) or syntax_tree.has_power(self.code)
        allows_gaps = not is_undefined or syntax_tree.makes_gaps(self.code)
        if watch.gaps:
            known = self._known_rows(column, watch, code, data, states)
            if not allows_gaps:
                check_finite(np.where(known, 0.0, np.nan), self.name, TRANSFORM_FIX)
            column = column.take(known).spread(known)
        if column.is_number:
            check = check_not_infinite if allows_gaps else check_finite
            check(column.values, self.name, TRANSFORM_FIX)
            if any(c.is_float32 for c in self.training.values()) and fits_float32(column.values):
                column = replace(column, is_float32=not column.boolean)  # np.minimum(t1, t2)
        return column

    def _run(self, code: str, data: Data, states: States, helpers: Mapping[str, Any]) -> Column:
        """The value of a rewritten form of the code, which calls ``helpers``."""
        value = self.evaluator.knowing(helpers).value(code, data, states, shown=self.code)
        return read_result(value, self.name, len(next(iter(data.values()))))

    def _known_rows(
        self, column: Column, watch: Watch, code: str, data: Data, states: States
    ) -> Array:
        """Where no comparison with a gap matters, as none does in ``(x > 0) & (np.log(x) > 1)``."""
        without_gaps = ~np.logical_or.reduce(list(watch.gaps.values()))
        alternatives = watch.alternatives()
        if alternatives is None:
            return without_gaps
        try:
            with np.errstate(all="ignore"):
                others = (self._run(code, data, states, {WATCH: other}) for other in alternatives)
                return np.logical_and.reduce([_agree(other, column) for other in others])
        except EteError:
            return without_gaps

    def _for_float32(self, data: Data) -> tuple[str, Data]:
        """The code and the data, such that float32 variables match the numbers in the code."""
        narrow = [alias for alias, column in self.training.items() if column.is_float32]
        if numbers := numbers_to_match(self.code, self.evaluator.context) if narrow else []:
            data = data | {a: pd.Series(as_typed(data[a].to_numpy(), numbers)) for a in narrow}
        return comparing_as_float32(self.code, narrow), data


def read_result(value: Any, name: str, rows: int) -> Column:
    """What an expression gave, as a column."""
    values = value if is_coded_factor(value) else unwrapped(value)
    if is_coded_factor(value) or not (is_vector(values) or is_matrix(values)):
        raise NotPerRow(f"{name!r} must give one value per row.", value)
    if len(values) != rows:
        raise NotPerRow(f"{name!r} must give one value per row, not {len(values)}.", value)
    values = _in_row_order(values)
    if not is_matrix(values):
        column = read_column(as_series(values, repr(name))[0], name, keep_order=True)
        return replace(column, declared=column.is_factor, is_computed=True)
    frame = pd.DataFrame(values)
    parts = [read_column(part, name) for _, part in frame.items()]
    if len(parts) == 1:
        return parts[0]
    if not (parts and all(part.is_number for part in parts)):
        raise EteError(f"{name!r} gives several columns, and not all of them are numbers.")
    fields = tuple(frame.columns) if isinstance(values, pd.DataFrame) else None
    return Column(name, np.column_stack([part.values for part in parts]), fields=fields)


def _in_row_order(values: Any) -> Any:
    """``x.groupby(g).apply(f)`` sorts by group, and keeps each row's number as its last index."""
    if isinstance(values, pd.Series | pd.DataFrame) and values.index.nlevels > 1:
        rows = values.index.get_level_values(-1)
        if rows.dtype.kind == "i" and np.array_equal(np.sort(rows), np.arange(len(rows))):
            return values.iloc[np.argsort(rows)]
    return values


def _is_as_good(approximate: Column, exact: Column) -> bool:
    """Whether floats gave the same, or the integers overflowed; not if 2.0 failed to match 2."""
    if approximate.values.shape != exact.values.shape:
        return False
    if np.array_equal(approximate.values, exact.values, equal_nan=True):
        return True
    known = approximate.values[~approximate.missing()]
    return len(known) == (~exact.missing()).sum() and len(known) > 0 and np.ptp(known) > 0


def _agree(one: Column, other: Column) -> Array:
    """The rows in which two results are the same."""
    return same_rows(one, other, np.ones(len(other.values), dtype=bool))


def same_rows(part: Column, whole: Column, rows: Array) -> Array:
    """Where a column that was computed on some rows agrees with those rows of the whole."""
    if not (part.is_number and whole.is_number):
        levels = [*part.levels(), *whole.levels()]
        return np.asarray(part.codes(levels) == whole.codes(levels)[rows])
    if (part.values.shape[1:], part.fields) != (whole.values.shape[1:], whole.fields):
        return np.zeros(len(part.values), dtype=bool)
    same = is_close(part.values, whole.values[rows], whole.values)
    return np.asarray(same.all(axis=1) if part.is_matrix else same)
