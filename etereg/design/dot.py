"""Warn where ``.`` goes by a vector's name, and the vector's values say something else."""

from collections.abc import Collection, Mapping

from etereg.design.columns import Column, is_same_column, read_column
from etereg.design.names import Names
from etereg.design.options import PerRow
from etereg.design.text import spelled
from etereg.design.vectors import is_lazy
from etereg.exceptions import DataWarning, EteError, EteWarning


def dot_warnings(
    names: Names,
    per_row: PerRow,
    columns: Mapping[str, Column],
    covariates: Collection[str],
    typed: Collection[str],
) -> list[EteWarning]:
    """``columns`` holds the variables and the options, and ``covariates`` the aliases among them.

    ``typed`` has the columns that the user has named, and so decided on.
    """
    vectors = {f"{key.partition('[')[0]}=": columns[key] for key in per_row.vectors}
    vectors |= {
        source: columns[alias] for alias, source in names.sources.items() if alias in columns
    }
    included = {names.columns[alias]: alias for alias in covariates if alias in names.columns}
    notes: list[EteWarning] = []
    for what, vector in vectors.items():
        name = vector.name
        is_left_out = name in names.table and name not in {*included, *typed}
        if is_left_out and name in names.taken and not _is_in_table(vector, names):
            notes.append(
                _warning(
                    f"leaves out {name!r}, since {what} has other values under that name", name
                )
            )
    for key in per_row.vectors:
        option = key.partition("[")[0]
        for name, alias in included.items():
            is_open = name not in typed and option != "subset"  # which makes its column constant
            if is_open and is_same_column(columns[alias], columns[key]):
                notes.append(_warning(f"includes {name!r}, although {option}= holds it too", name))
    return notes


def _is_in_table(vector: Column, names: Names) -> bool:
    table, name = names.table, vector.name
    if is_lazy(table.given):  # whose other columns are never computed
        return True
    try:
        return is_same_column(vector, read_column(table.vector(table[name], name), name))
    except EteError:  # a column that cannot be read would be no covariate
        return True


def _warning(fault: str, name: str) -> EteWarning:
    return DataWarning(
        f"'.' {fault}. Say what is meant: write . + {spelled(name)} or . - {spelled(name)}."
    )
