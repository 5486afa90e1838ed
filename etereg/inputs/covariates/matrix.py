"""The covariate matrix, for the fitted rows and for new ones."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.exceptions import DataWarning, EteError, EteWarning, listing, show
from etereg.inputs.covariates.fill_missing import Filling
from etereg.inputs.formula.computed_column import Derived
from etereg.inputs.formula.evaluate import EngineTerms
from etereg.inputs.formula.syntax_tree import words
from etereg.inputs.table.column_types import Column, check_not_infinite, read_column
from etereg.inputs.table.read_table import Table
from etereg.inputs.table.text_columns import numbers_from_text
from etereg.thresholds import FEW_LEVELS

Others = Mapping[str, list[Any]]  # by column, the levels that only other shards met


@dataclass(frozen=True)
class Factor:
    """A categorical covariate, and the columns of the matrix that involve it."""

    column: Column
    levels: list[Any]
    columns: list[int]
    main_columns: list[int]  # those that depend on nothing else

    @property
    def name(self) -> str:
        return self.column.name

    @cached_property
    def codes(self) -> Array:
        return self.column.codes(self.levels)


@dataclass(frozen=True)
class Computed:
    """An input that an expression gives, and its values in the fit."""

    alias: str
    derived: Derived
    fitted: Column


@dataclass(frozen=True)
class Unchanged:
    """An input that takes one column of the matrix as it is: a given score, or a factor's codes."""

    alias: str
    numbers: dict[Any, float] | None = None  # of each label
    is_required: bool = True  # a gap cannot be filled

    @classmethod
    def of_score(cls, alias: str, column: Column, values: Array) -> "Unchanged":
        """``values`` are the numbers into which the column was coded."""
        if not column.is_factor:
            return cls(alias)
        first_rows = np.unique(column.values.codes, return_index=True)[1]
        return cls(alias, dict(zip(column.values.categories, values[first_rows], strict=True)))

    def values(self, column: Column) -> Array:
        if self.numbers is None:
            return column.values
        return np.array(list(self.numbers.values()))[column.codes(list(self.numbers))]


@dataclass(frozen=True)
class Covariates:
    """The matrix without an intercept, and all that is needed to build it for new people.

    Its columns are, before constant and repeated ones are dropped: the plain inputs, the engine's
    terms, the flags of filled gaps, the given scores, and the codes of an absorbed factor.
    """

    matrix: Array
    names: list[str]
    origins: list[set[str]]  # the variables behind each column
    variables: dict[str, Column]
    levels: dict[str, list[Any]]  # of the inputs used as factors
    plain: list[str]  # inputs that are copied or dummy-coded without the engine
    engine_terms: EngineTerms | None
    kept: Array
    may_be_missing: set[str]
    computed: tuple[Computed, ...] = ()
    filling: Filling | None = None
    unchanged: tuple[Unchanged, ...] = ()
    factors: tuple[Factor, ...] = ()
    is_absorbing: bool = False  # the last column holds the codes of a factor too large for dummies
    partly_named: frozenset[str] = frozenset()  # factors whose rare labels a shared file lacks

    @property
    def regressors(self) -> Array:
        """The matrix without the codes of an absorbed factor."""
        return self.matrix[:, : len(self.names) - self.is_absorbing]

    def transform(
        self, data: Any, notes: list[EteWarning], others: Others | None = None
    ) -> tuple[Array, pd.Index]:
        """The matrix of new rows, and their index."""
        others = others or {}
        table = new_table(data, [column.name for column in self.variables.values()])
        inputs = {alias: self._read(alias, table, notes, others) for alias in self.variables}
        if table.index is None or len(table.index) == 0:
            raise EteError("newdata has no rows.")
        for computed in self.computed:
            inputs[computed.alias] = self._compute(computed, inputs, others)
        for found in self.unchanged:
            if found.is_required:
                refuse_gaps(inputs[found.alias], "The score")
        flags: list[Array] = []
        if self.filling is not None:
            inputs, flags = self.filling.apply(inputs, notes)
        extra = self.engine_terms.apply(inputs) if self.engine_terms else None
        last = flags + [found.values(inputs[found.alias]) for found in self.unchanged]
        matrix = assemble(len(table.index), self.plain, inputs, self.levels, extra, last)
        return matrix[:, self.kept], table.index

    def _read(self, alias: str, table: Table, notes: list[EteWarning], others: Others) -> Column:
        fitted = self.variables[alias]
        name = fitted.name
        column = read_column(table.vector(table[name], repr(name)), name)
        if alias not in self.may_be_missing and self.filling is None:
            refuse_gaps(column, "Column")
        if fitted.is_number and column.is_factor:
            column = numbers_from_text(column, notes)
            if column.is_factor and all(not isinstance(v, str) for v in column.levels()):
                column = Column(name, np.asarray(column.values, dtype=float))
        if column.is_number:
            check_not_infinite(column.values, name)
        if self.is_free_text(alias) and column.is_factor:
            return column
        if alias in self.partly_named:
            named = _among_named(column, fitted, alias in self.levels, notes)
            if named is None:
                return replace(column, dtype=None)
            column = named
        return _as_in_fit(column, fitted, alias in self.levels, "Column", others)

    def _compute(self, found: Computed, inputs: Mapping[str, Column], others: Others) -> Column:
        column = found.derived.apply(inputs)
        if self.filling is None:
            refuse_gaps(column, "The term")
        return _as_in_fit(column, found.fitted, found.alias in self.levels, "The term", others)

    def is_free_text(self, alias: str) -> bool:
        """Whether text is only raw material, as in ``code.str[:2]``, so that any value will do."""
        fitted = self.variables[alias]
        uses = [found.derived.code for found in self.computed if alias in found.derived.training]
        is_input = alias in self.levels or any(found.alias == alias for found in self.unchanged)
        if not (uses and fitted.is_factor) or fitted.declared or is_input:
            return False
        is_cut_up = all(words(code) & {"str", "to_datetime", "to_numeric"} for code in uses)
        return is_cut_up or len(fitted.values.categories) > FEW_LEVELS


def assemble(
    rows: int,
    plain: list[str],
    columns: Mapping[str, Column],
    levels: Mapping[str, list[Any]],
    extra: Array | None,
    last: list[Array],
) -> Array:
    widths = [len(levels[alias]) - 1 if alias in levels else 1 for alias in plain]
    extra = np.empty((rows, 0)) if extra is None else extra
    matrix = np.zeros((rows, sum(widths) + extra.shape[1] + len(last)), order="F")
    start = 0
    for alias, width in zip(plain, widths, strict=True):
        if alias in levels:
            codes = columns[alias].codes(levels[alias])
            others = np.flatnonzero(codes > 0)
            matrix[others, start + codes[others] - 1] = 1.0
        else:
            matrix[:, start] = columns[alias].values
        start += width
    matrix[:, start : start + extra.shape[1]] = extra
    for j, values in enumerate(last, start + extra.shape[1]):
        matrix[:, j] = values
    return matrix


def new_table(data: Any, names: list[str]) -> Table:
    """Also from one person as a Series or a mapping, or from an array in the order of ``names``."""
    if isinstance(data, pd.Series):
        data = data.to_frame().T
    elif isinstance(data, np.ndarray) and data.shape[1:] == (len(names),):
        data = pd.DataFrame(data, columns=names)
    elif isinstance(data, Mapping) and all(np.ndim(value) == 0 for value in data.values()):
        data = {name: [value] for name, value in data.items()}
    table = Table(data)
    table.narrow(names)
    return table


def refuse_gaps(column: Column, kind: str) -> None:
    gaps = column.missing()
    if gaps.any():
        raise EteError(
            f"{kind} {column.name!r} of newdata is missing in {gaps.sum()} rows. "
            "Drop or fill them first."
        )


def _among_named(
    column: Column, fitted: Column, has_dummies: bool, notes: list[EteWarning]
) -> Column | None:
    """With any other label as the commonest level, which is the last of the ``fitted`` rows.

    None if the labels only enter expressions, which can take them as they are.
    """
    levels, is_known = fitted.levels(), ~column.missing()
    codes = column.codes(levels)[is_known]
    if (codes >= 0).all():
        return column
    text = (
        f"{(codes < 0).sum():,} rows of newdata have a level of {fitted.name!r} (<labels>) that "
        "this shared file does not name, since its models met few people with it, or none."
    )
    if has_dummies:
        text += f" They are scored as {show(fitted.identities[-1])}, the commonest level."
    labels = listing(pd.unique(column.identities[is_known][codes < 0]))
    notes.append(DataWarning(text, code="unnamed-level", labels=labels))
    return _with_commonest(column, fitted) if has_dummies else None


def _with_commonest(column: Column, fitted: Column) -> Column:
    levels, is_known = fitted.levels(), ~column.missing()
    rows = np.append(np.unique(fitted.codes(levels), return_index=True)[1], -1)
    return fitted.take(rows[column.codes(levels)[is_known]]).spread(is_known)


def _as_in_fit(
    column: Column, fitted: Column, has_levels: bool, kind: str, others: Others
) -> Column:
    """A level that only other shards met is as rare as a pooled one: it takes the commonest."""
    if fitted.name not in others or not (is_other := column.codes(others[fitted.name]) >= 0).any():
        return like_fitted(column, fitted, has_levels, kind)
    like_fitted(column.take(~is_other), fitted, has_levels, kind)  # which refuses any new level
    return _with_commonest(column, fitted) if has_levels else replace(column, dtype=None)


def like_fitted(column: Column, fitted: Column, has_levels: bool, kind: str) -> Column:
    """A column of new rows, with the type and the levels that it had in the fit."""
    name, gaps = fitted.name, column.missing()
    if gaps.all() and not column.is_matrix:  # it has no type of its own
        nowhere = np.zeros(len(gaps), dtype=bool)
        blank = fitted.take(np.zeros(len(fitted.values), dtype=bool)).spread(nowhere)
        column = replace(blank, values=blank.values.astype(fitted.values.dtype))
    if fitted.is_number and not column.is_number:
        raise EteError(
            f"{kind} {name!r} was numeric in the fit, but newdata has {show(column.example())}."
        )
    if has_levels or fitted.is_factor:
        levels = list(fitted.values.categories) if fitted.is_factor else fitted.levels()
        codes = column.codes(levels)
        unseen = (codes < 0) & ~gaps
        if unseen.any():
            raise EteError(
                f"{kind} {name!r} of newdata has the level {show(column.identities[unseen][0])}, "
                f"which the fit did not see. The fitted levels are {listing(levels, 8)}."
            )
        if fitted.is_factor:
            factor = pd.Categorical.from_codes(codes, dtype=fitted.values.dtype)
            return replace(fitted, values=factor)
    if not fitted.is_number:
        if column.is_number or column.is_factor:
            raise EteError(
                f"{kind} {name!r} held dates or times in the fit, but newdata has "
                f"{show(column.example())}."
            )
        return column
    is_whole = fitted.integer and bool((column.values[~gaps] % 1 == 0).all())
    return replace(column, boolean=fitted.boolean, integer=is_whole)
