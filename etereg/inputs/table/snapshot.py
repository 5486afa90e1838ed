"""The user's table as it stood at the fit, for options that name a column later on."""

import zlib
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from etereg.exceptions import EteError
from etereg.inputs.table.read_table import Table
from etereg.inputs.table.vectors import as_series, is_lazy, is_same_vector


class Source:
    """Refers to the table's columns without copying them, and is left out of a pickle.

    pandas 3, polars and pyarrow never change a column that something else refers to. pandas 2
    and numpy can, so their columns get a checksum, and an edited one is refused.

    ``data`` is as `Table` holds it, and ``held`` names the columns that need no checksum, since
    the fit has its own copy. If ``given`` is lazy, its other columns are computed on demand.
    """

    def __init__(self, data: Any = None, held: Collection[str] = (), given: Any = None) -> None:
        self._lazy = given if is_lazy(given) else None
        self._data: Any = None
        self._checksums: dict[Any, int | None] | None = None
        if isinstance(data, pd.DataFrame | dict):
            is_dict = isinstance(data, dict)
            # DataFrame.copy() would empty the frame's own cache.
            self._data = dict(data) if is_dict else pd.DataFrame(data, copy=False)
            if is_dict or not (is_lazy(given) or _copies_on_write()):
                labels = [label for label in data if str(label) not in held]
                self._checksums = {label: _checksum(data[label]) for label in labels}
        elif str(getattr(data, "implementation", "")) in ("polars", "pyarrow"):  # by narwhals
            self._data = data.clone()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()  # columns that were not analysed may be large, or identify people

    def columns(self) -> Iterator[pd.Series]:
        """Every one that can be read, as it is now."""
        table = Table(self._data)
        for name in table.names:
            with suppress(EteError):
                yield as_series(table[name], name)[0]

    def column(self, name: str, option: str) -> Any:
        """A column over all the table's rows, for the option of that name."""
        fix = f"Pass the values themselves, as in {option}=data[{name!r}]."
        if self._data is None:
            raise EteError(
                f"{name!r} is not a variable of this fit, and the fit no longer sees its table: "
                f"saved results leave out the columns that were not analysed. {fix} "
                "Compute a lazy table first."
            )
        table = Table(self._data)
        if name not in table and self._lazy is not None:
            return _computed_again(Table(self._lazy), table, name)
        if name not in table:
            cause = table.unknown(name) if table.names else "The fit was given no table."
            raise EteError(f"{cause} A name refers to the table as it was at the fit. {fix}")
        values = table[name]
        if self._checksums is not None:
            before = self._checksums.get(table.label(name))
            if before is None:
                raise EteError(f"The fit cannot tell whether {name!r} has been edited since. {fix}")
            if before != _checksum(values):
                raise EteError(f"Column {name!r} has been edited since the fit. {fix}")
        return values


def _computed_again(table: Table, fitted: Table, name: str) -> Any:
    """A further column of a lazy frame. The fitted ones show whether its rows are the same."""
    known = [label for label in fitted.columns if label in table]
    table.narrow([name, *known])
    if not all(is_same_vector(table[label], fitted[label]) for label in known):
        raise EteError(
            f"{name!r} cannot be matched to the fit, since the lazy table now gives other rows, or "
            "another order. Compute it once, with .collect(), .compute() or .df(), and fit that."
        )
    return table[name]


def _copies_on_write() -> bool:
    return int(pd.__version__.partition(".")[0]) >= 3 or pd.options.mode.copy_on_write is True


def _checksum(values: Any) -> int | None:
    """None for anything but a vector of numbers or labels."""
    dtype = getattr(values, "dtype", None)
    if dtype is None or values.ndim != 1:
        return None
    if isinstance(dtype, pd.CategoricalDtype):
        values = pd.Categorical(values).codes
    elif str(dtype) == "object" or getattr(dtype, "storage", "") == "python":
        # An edit changes a cell's address.
        return zlib.crc32(np.asarray(values).tobytes())
    elif getattr(dtype, "kind", "O") not in "biuf":
        return None
    if isinstance(values.dtype, pd.api.extensions.ExtensionDtype):
        values = values.to_numpy(float, na_value=np.nan)
    elif isinstance(values, pd.Series):
        values = values.to_numpy()  # several times faster than numpy's own conversion
    return zlib.crc32(np.ascontiguousarray(values).data)
