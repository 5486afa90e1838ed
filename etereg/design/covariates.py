"""The covariate matrix, for the fitted rows and for new ones."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.design.columns import Column, check_finite, read_column
from etereg.design.expressions import EngineTerms
from etereg.design.table import Table
from etereg.design.text import numbers_from_text
from etereg.exceptions import EteError, EteWarning, listing, show


@dataclass(frozen=True)
class Covariates:
    """The matrix without an intercept, and all that is needed to build it for new people."""

    matrix: Array
    names: list[str]
    origins: list[set[str]]  # the variables behind each column
    variables: dict[str, Column]
    levels: dict[str, list[Any]]  # of the variables used as factors
    plain: list[str]  # variables that are copied or dummy-coded without the engine
    engine_terms: EngineTerms | None
    kept: Array
    may_be_missing: set[str]

    def transform(self, data: Any, notes: list[EteWarning]) -> tuple[Array, pd.Index]:
        """The matrix of new rows, and their index."""
        if isinstance(data, pd.Series):
            data = data.to_frame().T
        elif isinstance(data, np.ndarray) and data.shape[1:] == (len(self.variables),):
            data = pd.DataFrame(data, columns=[c.name for c in self.variables.values()])
        elif isinstance(data, Mapping) and all(map(np.isscalar, data.values())):
            data = {name: [value] for name, value in data.items()}
        table = Table(data)
        columns = {alias: self._read(alias, table, notes) for alias in self.variables}
        if table.index is None or len(table.index) == 0:
            raise EteError("newdata has no rows.")
        extra = self.engine_terms.apply(columns) if self.engine_terms else None
        matrix = assemble(len(table.index), self.plain, columns, self.levels, extra)
        return matrix[:, self.kept], table.index

    def _read(self, alias: str, table: Table, notes: list[EteWarning]) -> Column:
        fitted = self.variables[alias]
        name = fitted.name
        column = read_column(table.vector(table[name], repr(name)), name)
        if alias not in self.may_be_missing and column.missing().any():
            raise EteError(
                f"Column {name!r} of newdata is missing in {column.missing().sum()} rows. "
                "Drop or fill them first."
            )
        if fitted.is_number and column.is_factor:
            column = numbers_from_text(column, notes)
            if column.is_factor and all(not isinstance(v, str) for v in column.levels()):
                column = Column(name, np.asarray(column.values, dtype=float))
        if fitted.is_number and not column.is_number:
            raise EteError(
                f"Column {name!r} was numeric in the fit, but newdata has {show(column.values[0])}."
            )
        if alias in self.levels or fitted.is_factor:
            levels = list(fitted.values.categories) if fitted.is_factor else fitted.levels()
            codes = column.codes(levels)
            unseen = (codes < 0) & ~column.missing()
            if unseen.any():
                raise EteError(
                    f"Column {name!r} of newdata has the level {show(column.values[unseen][0])}, "
                    f"which the fit did not see. The fitted levels are {listing(levels, 8)}."
                )
            if fitted.is_factor:
                factor = pd.Categorical.from_codes(codes, dtype=fitted.values.dtype)
                return replace(fitted, values=factor)
        if column.is_number:
            check_finite(column.values[~column.missing()], name)
        return replace(column, boolean=fitted.boolean)


def assemble(
    rows: int,
    plain: list[str],
    columns: Mapping[str, Column],
    levels: Mapping[str, list[Any]],
    extra: Array | None,
) -> Array:
    widths = [len(levels[alias]) - 1 if alias in levels else 1 for alias in plain]
    matrix = np.zeros((rows, sum(widths) + (0 if extra is None else extra.shape[1])), order="F")
    start = 0
    for alias, width in zip(plain, widths, strict=True):
        if alias in levels:
            codes = columns[alias].codes(levels[alias])
            others = np.flatnonzero(codes > 0)
            matrix[others, start + codes[others] - 1] = 1.0
        else:
            matrix[:, start] = columns[alias].values
        start += width
    if extra is not None:
        matrix[:, start:] = extra
    return matrix
