"""Fill and flag the gaps in the covariates, for ``missing="adjust"``."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.exceptions import EteError, EteWarning, MissingDataWarning, listing
from etereg.inputs.table.column_types import Column

MISSING = "(missing)"


@dataclass(frozen=True)
class Filling:
    """A factor's gaps become a level. Other gaps get a typical value, and a column of flags."""

    fitted: dict[str, Column]  # the inputs, with their gaps
    factors: frozenset[str]
    own_level: dict[str, list[Any]]  # the levels, of which the last stands for the gaps
    flags: list[tuple[str, int | None]]  # an input, and which of its columns if it is a matrix

    @classmethod
    def learn(
        cls, inputs: Mapping[str, Column], factors: frozenset[str], extensible: set[str]
    ) -> "Filling":
        """``extensible`` are the factors whose every use allows one more level."""
        own_level: dict[str, list[Any]] = {}
        flags: list[tuple[str, int | None]] = []
        for alias, column in inputs.items():
            gaps = column.missing()
            if gaps.all():
                raise EteError(f"The covariate {column.name!r} is missing in every row.")
            if not gaps.any():
                continue
            if alias in extensible:
                own_level[alias] = _with_gap_level(column)
            elif column.is_matrix:
                incomplete = np.flatnonzero(np.isnan(column.values).any(axis=0))
                flags += [(alias, int(j)) for j in incomplete]
            else:
                flags.append((alias, None))
        return cls(dict(inputs), factors, own_level, flags)

    @property
    def flag_names(self) -> list[str]:
        return [f"{a}[missing]" if j is None else f"{a}[{j}][missing]" for a, j in self.flags]

    def apply(
        self, inputs: Mapping[str, Column], notes: list[EteWarning]
    ) -> tuple[dict[str, Column], list[Array]]:
        """The inputs without gaps, and the flags."""
        flags = [
            inputs[alias].missing() if j is None else np.isnan(inputs[alias].values[:, j])
            for alias, j in self.flags
        ]
        filled, unforeseen = dict(inputs), []
        for alias, fitted in self.fitted.items():
            column = inputs[alias]
            if alias in self.own_level:
                filled[alias] = _as_levels(column, self.own_level[alias])
            elif column.missing().any():
                filled[alias] = _filled(column, fitted, alias in self.factors)
                if not fitted.missing().any():
                    unforeseen.append(column.name)
        if unforeseen:
            notes.append(
                MissingDataWarning(
                    f"newdata has gaps in {listing(unforeseen)}, where the fit had none. They "
                    "were filled with the fitted median, or the most common level.",
                    code="new-gaps",
                )
            )
        return filled, flags


def _with_gap_level(column: Column) -> list[Any]:
    levels = list(column.values.categories) if column.is_factor else column.levels()
    label = MISSING
    while label in levels:
        label = f"({label})"
    return [*(map(int, levels) if column.integer else levels), label]


def _as_levels(column: Column, levels: list[Any]) -> Column:
    codes = np.where(column.missing(), len(levels) - 1, column.codes(levels))
    factor = pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object))
    return Column(column.name, factor, declared=True)


def _filled(column: Column, fitted: Column, is_factor: bool) -> Column:
    """The typical value is one that occurs, so that it lies within a spline's range."""
    if column.is_matrix:
        typical = np.nanquantile(fitted.values, 0.5, axis=0, method="lower")
        return replace(column, values=np.where(np.isnan(column.values), typical, column.values))
    row = typical_row(fitted, is_factor or not fitted.is_number)
    gaps, values = column.missing(), column.values.copy()
    values[gaps] = fitted.values[row]
    exact = None if column.exact is None else column.exact.fillna(int(fitted.identities[row]))
    return replace(column, values=values, exact=exact)


def typical_row(column: Column, has_levels: bool) -> int:
    """A row with the commonest level, or else with the median."""
    known = np.flatnonzero(~column.missing())
    if has_levels:
        codes = pd.factorize(column.identities[known], sort=column.is_number)[0]
        return known[(codes == np.bincount(codes).argmax()).argmax()]
    middle = (len(known) - 1) // 2
    return known[np.argpartition(np.asarray(column.values[known]), middle)[middle]]
