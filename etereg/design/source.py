"""The user's table as it stood at the fit, for options that name a column later on."""

import zlib
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from etereg.design.table import Table
from etereg.exceptions import EteError


class Source:
    """Refers to the table's columns without copying them, and is left out of a pickle.

    pandas 3, polars and pyarrow never change a column that something else refers to. pandas 2
    and numpy can, so their numeric columns get a checksum, and an edited one is refused.

    Parameters
    ----------
    data : table, optional
        As `Table` holds it.
    held : collection of str
        Columns of which the fit has its own copy, and which need no checksum.
    """

    def __init__(self, data: Any = None, held: Collection[str] = ()) -> None:
        self._data: Any = None
        self._checksums: dict[Any, int | None] | None = None
        if isinstance(data, pd.DataFrame):
            self._data = pd.DataFrame(data, copy=False)  # copy() would empty the frame's own cache
            if not _copies_on_write():
                labels = [label for label in data.columns if str(label) not in held]
                self._checksums = {label: _checksum(data[label]) for label in labels}
        elif isinstance(data, dict):
            self._data = dict(data)
            labels = [label for label in data if str(label) not in held]
            self._checksums = {label: _checksum(data[label]) for label in labels}
        elif str(getattr(data, "implementation", "")) in ("polars", "pyarrow"):  # by narwhals
            self._data = data.clone()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()  # columns that were not analysed may be large, or identify people

    def column(self, name: str, option: str) -> Any:
        """A column over all the table's rows, for the option of that name."""
        fix = f"Pass the values themselves, as in {option}=data[{name!r}]."
        if self._data is None:
            raise EteError(
                f"{name!r} is not a variable of this fit, and the fit no longer sees its table: "
                f"saved results leave out the columns that were not analysed. {fix}"
            )
        table = Table(self._data)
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


def _copies_on_write() -> bool:
    return int(pd.__version__.partition(".")[0]) >= 3 or pd.options.mode.copy_on_write is True


def _checksum(values: Any) -> int | None:
    """None for anything but a vector of numbers."""
    if getattr(getattr(values, "dtype", None), "kind", "O") not in "biuf" or values.ndim != 1:
        return None
    if isinstance(values.dtype, pd.api.extensions.ExtensionDtype):
        values = values.to_numpy(float, na_value=np.nan)
    elif isinstance(values, pd.Series):
        values = values.to_numpy()  # several times faster than numpy's own conversion
    return zlib.crc32(np.ascontiguousarray(values).data)
