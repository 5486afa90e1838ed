"""Arrays as a formula and a mapping, so that they take the same path as any other input."""

from typing import Any

import numpy as np
import pandas as pd

from etereg.exceptions import EteError, spelled
from etereg.inputs.table.read_table import Table
from etereg.inputs.table.vectors import is_frame


def formula_for(
    outcome: Any, treatment: Any, pv: Any, covariates: Any
) -> tuple[str, dict[str, Any]]:
    """Keep the names that the inputs carry; otherwise use Y, Z, M and X1, X2, ..."""
    data: dict[str, Any] = {}
    parts = []
    for values, default in ((outcome, "Y"), (treatment, "Z"), (pv, "M"), (covariates, "X")):
        terms = []
        for name, column in _columns(values, default):
            while name in data and not np.array_equal(data[name], column):
                name += "_"
            data[name] = column
            terms.append(spelled(name))
        parts.append(" + ".join(terms) or "1")
    # A Series sets the index, even if an unlabelled array stands before it.
    index = next((v.index for v in data.values() if isinstance(v, pd.Series)), None)
    first = next(iter(data))
    if (
        index is not None
        and not isinstance(data[first], pd.Series)
        and np.ndim(data[first]) == 1
        and len(data[first]) == len(index)
    ):
        data[first] = pd.Series(data[first], index=index)
    return "{} ~ {} | {} ~ {}".format(*parts), data


def _columns(values: Any, default: str) -> list[tuple[str, Any]]:
    if is_frame(values) or isinstance(values, dict):
        table = Table(values)
        return [(name, table[name]) for name in table.names]
    try:
        dimensions = np.ndim(values)
    except ValueError:
        raise EteError(
            f"The rows of {default!r} differ in length. Give every person as many values, "
            "with NaN for those that are missing."
        ) from None
    if dimensions == 2:
        matrix = values.toarray() if hasattr(values, "toarray") else values  # a sparse one
        if not np.ma.isMaskedArray(matrix):
            matrix = np.asarray(matrix)
        names = [f"{default}{j + 1}" for j in range(matrix.shape[1])]
        return list(zip([default] if len(names) == 1 else names, matrix.T, strict=True))
    name = getattr(values, "name", None)
    return [(name if isinstance(name, str) and name else default, values)]
