"""Check the columns of new rows against those of the fit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from etereg.design.table.column_types import Column
from etereg.design.table.read_table import Table
from etereg.exceptions import EteError, listing, show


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
