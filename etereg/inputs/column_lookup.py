"""One value per row of a fit, from a column's name or from the values themselves."""

from typing import Any

import numpy as np

from etereg._typing import Array
from etereg.exceptions import EteError, show
from etereg.inputs.baseline_checks import FIXES, baseline_warnings, recorded_after
from etereg.inputs.sample import Sample
from etereg.inputs.table.column_types import Column, check_finite, read_column
from etereg.inputs.table.snapshot import Source


def find_column(sample: Sample, given: Any, option: str) -> Column:
    """The column for the rows used.

    A name is looked up among the fit's own variables, and then in the table that it was fitted on.
    Values from after treatment are refused where the option needs a baseline value.
    """
    if isinstance(given, str):
        column = _by_name(sample, given, option)
    else:
        name = getattr(given, "name", None)
        series = sample.rows.select(given, option)
        column = read_column(series, name if isinstance(name, str) and name else option)
    if option in FIXES:
        pvs = () if sample.given_columns else sample.pvs
        after = recorded_after([sample.outcome, sample.treatment, *pvs])
        if found := baseline_warnings(
            option, column, after, sample.treatment.values, sample.design.clusters
        ):
            raise EteError(str(found[0]))
    return column


def check_complete(column: Column, option: str) -> None:
    missing = column.missing()
    if missing.any():
        raise EteError(
            f"{option} ({column.name!r}) is missing in {missing.sum():,} of the {len(missing):,} "
            "rows used. Fill those values and pass the column itself, or fit again without those "
            "rows."
        )


def numbers_of(column: Column, option: str) -> Array:
    """A private copy of a numeric column without gaps."""
    check_complete(column, option)
    if not column.is_number:
        raise EteError(
            f"{option} must hold numbers, but {column.name!r} has {show(column.values[0])}. "
            "Convert it to numbers, and pass the column itself."
        )
    check_finite(column.values, column.name, "Recode them")
    return np.array(column.values)


def _by_name(sample: Sample, name: str, option: str) -> Column:
    for column in sample.covariates.variables.values():
        if column.name == name:
            return column
    for coded in (*sample.pvs, sample.outcome):
        if coded.name == name:
            return Column(name, coded.values)
    values = (sample.source or Source()).column(name, option)
    return read_column(sample.rows.select(values, option), name)
