"""The identifiers of clusters and blocks."""

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.design.table.column_types import Column
from etereg.design.table.numbers_read_as_labels import case_twins
from etereg.design.table.vectors import LONG
from etereg.exceptions import DataWarning, EteWarning, listing, show

_LONG_FLOAT32 = 2.0**24


def codes_of(columns: list[Column]) -> Array:
    """A code for each combination of values, from zero in order of appearance."""
    codes = pd.factorize(columns[0].identities)[0]
    for column in columns[1:]:
        inner, found = pd.factorize(column.identities)
        codes = pd.factorize(codes * len(found) + inner)[0]
    return codes


def identifier_warnings(column: Column) -> list[EteWarning]:
    """Warn where the storage may have merged two groups, or the spelling split one."""
    if column.is_factor:
        if twins := case_twins(column.values.categories):
            return [
                DataWarning(
                    f"Column {column.name!r} has labels that differ only in letter case or in "
                    f"being text ({listing(twins, 4)}), which were kept apart. If they are the "
                    "same, apply .astype(str).str.lower() first."
                )
            ]
    elif column.is_number and not column.integer:
        largest = np.abs(column.values[np.isfinite(column.values)]).max(initial=0)
        if largest > (_LONG_FLOAT32 if column.is_float32 else LONG):
            return [
                DataWarning(
                    f"Column {column.name!r} holds long identifiers as floats (for example "
                    f"{show(largest)}), whose last digits are lost, so different ones may have "
                    "merged. Read it again as text, or with dtype='Int64'."
                )
            ]
    return []
