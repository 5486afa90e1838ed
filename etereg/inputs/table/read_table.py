"""One read-only view of any library's table, or of a mapping."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from etereg.exceptions import EteError, listing, suggest
from etereg.inputs.table.vectors import (
    as_series,
    is_dask,
    is_frame,
    is_lazy,
    is_matrix,
    is_same_vector,
    library,
    native,
)

_UNNAMED_INDEX = re.compile(r"__(index_level_\d+|null_dask_index)__")  # in Arrow and Parquet
_SEPARATORS = {
    ";": "sep=';', and decimal=',' if numbers look like 1,5",
    "\t": r"sep='\t'",
    "|": "sep='|'",
    ",": "sep=','",
}
_LONGEST_REASON = 3000  # characters
_WRONGLY_DECODED = ("ï»¿", "ÿþ", "Ã", "\0")


class Table:
    """Columns by name. Only the columns that are asked for are ever converted.

    ``index`` is the row index; without a data frame, the first vector read sets it. ``labelled``
    tells whether it came from the user, or merely counts the rows. ``names`` leaves out the
    columns that store a pandas index, though they can be asked for.
    """

    def __init__(self, data: Any) -> None:
        self.given = data
        self._data = _as_frame({} if data is None else data)
        if isinstance(self._data, pd.DataFrame) and self._data.attrs:
            # pandas would deep-copy them for every column that is read.
            self._data = self._data.copy(deep=False)
            self._data.attrs = {}
        self.matrices: dict[str, Any] = {}  # a mapping's, whose columns count as ours
        if isinstance(self._data, Mapping):
            self.matrices = {str(k): v for k, v in self._data.items() if is_matrix(v)}
        if self.matrices:
            self._data = _flattened(self._data)
        self._index: pd.Index | None = None
        self.labelled = isinstance(self._data, pd.DataFrame) or is_dask(self._data)
        with reading():
            is_listed = self.labelled or isinstance(self._data, Mapping)
            # Without iter(), list() asks for the length, which computes a Dask table.
            labels = list(iter(self._data if is_listed else self._data.collect_schema()))
        self.columns = [name for name in map(str, labels) if not _UNNAMED_INDEX.fullmatch(name)]
        stored = _stored_index(native(data))
        self.names = [name for name in self.columns if name not in stored]
        self._labels: dict[str, list[Any]] = defaultdict(list)
        for label in labels:
            self._labels[_key(str(label))].append(label)

    @property
    def data(self) -> Any:
        """The frame or the mapping. A lazy frame is computed now, once."""
        if is_lazy(self._data):
            with reading():
                self._data = _gathered(self._data) if self.labelled else self._data.collect()
        return self._data

    @property
    def lazy(self) -> Any:
        """The Dask table, if that is what this is and it has not been computed."""
        return self._data if is_dask(self._data) else None

    @property
    def index(self) -> pd.Index | None:
        if self._index is None and not isinstance(self._data, Mapping):
            self._index = self.data.index if self.labelled else pd.RangeIndex(len(self.data))
        return self._index

    def has_level(self, name: str) -> bool:
        """Whether a name stands for a pandas index or one of its levels, as in a query."""
        if not self.labelled or isinstance(self._data, Mapping):
            return False
        index = self._data.index
        return name == "index" or name in ([index.name] if is_dask(index) else index.names)

    def level(self, name: str) -> pd.Series:
        if is_dask(self._data):  # which must not be computed whole for it
            with reading():
                index = self._data.index.compute()
        else:
            index = self.data.index
        return pd.Series(index.get_level_values(name) if name in index.names else index, index)

    def count_rows(self) -> int | None:
        """The number of rows, without computing a lazy frame's columns."""
        if is_lazy(self._data):
            import narwhals as nw

            with reading():
                if is_dask(self._data):
                    return len(self._data)
                return int(self._data.select(nw.len()).collect().item())
        return None if self.index is None else len(self.index)

    def narrow(self, names: Iterable[str]) -> None:
        """Say which columns will be read, so that a lazy frame computes no others."""
        if is_lazy(self._data):
            wanted = list(dict.fromkeys(map(self.label, list(names) or self.names[:1])))
            self._data = self._data[wanted] if is_dask(self._data) else self._data.select(wanted)

    def add(self, expression: Any, option: str) -> str:
        """Add a polars expression to our view of a polars table, and return the column's name."""
        import narwhals as nw

        if library(native(self.given)) != "polars":
            raise EteError(
                f"{option} is a polars expression, but the data are not a polars table. "
                "Pass a column name, or one value per row."
            )
        name = option
        while name in self:
            name += "_"
        with reading(option):
            self._data = nw.from_native(self._data.to_native().with_columns(expression.alias(name)))
            self._data.collect_schema()
        self._labels[name] = [name]
        return name

    def __contains__(self, name: object) -> bool:
        return _key(str(name)) in self._labels

    def label(self, name: str) -> Any:
        """The table's own label for a name, overlooking stray spaces and Unicode forms."""
        if name not in self:
            raise self.unknown(name)
        labels = self._labels[_key(name)]
        labels = [label for label in labels if str(label) == name] or labels
        if len(labels) > 1:
            raise EteError(
                f"The data have {len(labels)} columns named {name!r}. Rename or drop the extras."
            )
        return labels[0]

    def __getitem__(self, name: str) -> Any:
        values = self.data[self.label(name)]
        if isinstance(values, _Rivals):
            raise EteError(
                f"data holds several tables with a column {name!r} ({listing(values)}), as the "
                "sheets of a workbook do. Pass one of them, or stack them with "
                "pandas.concat(data, ignore_index=True)."
            )
        return values

    def vector(self, values: Any, what: str) -> pd.Series:
        """One value per row, in the table's row order."""
        series, labelled = as_series(values, what)
        index = self.index
        if index is None:
            index = self._index = series.index
            self.labelled = labelled
        return align(series, labelled, index, self.labelled, what)

    def unknown(self, name: str, hint: str = "") -> EteError:
        """The error for a missing column, with its likeliest cause."""
        if not self.names:
            return EteError(f"{name!r} is not defined. Pass the table that holds it as data=.")
        hint = hint or _misreading_hint(name, self.names, self._data) or suggest(name, self.names)
        return EteError(
            f"There is no column {name!r} in the data.{hint} "
            f"The columns are {listing([n[:60] for n in self.names], 8)}."
        )


def computed(value: Any) -> Any:
    """Data that stand beside the table, neither wrapped nor lazy; anything else as it is."""
    value = native(value)
    if library(value) == "duckdb" and is_lazy(value):
        raise EteError(
            "A DuckDB relation can give its rows in another order each time, so it cannot be "
            "matched with other data. Select all the columns in one relation, and name them."
        )
    return native(Table(value).data) if is_lazy(value) else value


def columns_of(matrix: Any, name: str) -> list[tuple[str, Any]]:
    """The named columns of a frame, or those of an array as ``name[0]``, ``name[1]``, ..."""
    matrix = computed(matrix)
    if isinstance(matrix, pd.DataFrame):  # by position, since its names may repeat
        return [(str(label), column) for label, column in matrix.items()]
    if is_frame(matrix):
        frame = Table(matrix)
        return [(label, frame[label]) for label in frame.columns]
    array = matrix if np.ma.isMaskedArray(matrix) else np.asarray(matrix)
    return [(f"{name}[{j}]", array[:, j]) for j in range(array.shape[1])]


def align(
    series: pd.Series, labelled: bool, index: pd.Index, by_label: bool, what: str
) -> pd.Series:
    """Order a vector like ``index``: by label if it has labels, otherwise by position."""
    if not labelled:
        if len(series) != len(index):
            raise EteError(f"{what} has {len(series)} values, but the data have {len(index)} rows.")
        return series
    if series.index.equals(index):
        return series
    if not by_label:
        raise EteError(
            f"{what} cannot be aligned with the data: it has an index of its own, and they have "
            "none. Pass .to_numpy() to match by position, or give the data that index."
        )
    positions = label_positions(series.index, index)
    if positions is None:
        raise EteError(
            f"{what} cannot be aligned with the data: its index lacks some of the data's labels, "
            "or repeats them. Give it the data's index, or pass .to_numpy() to match by position."
        )
    return series.iloc[positions]


def label_positions(source: pd.Index, target: pd.Index) -> np.ndarray | None:
    """Where each target label stands in ``source``, or None if that is not well defined."""
    if not (source.is_unique and target.is_unique and source.nlevels == target.nlevels):
        return None
    positions = source.get_indexer(target)
    return None if (positions < 0).any() else positions


@lru_cache(maxsize=4096)
def _key(name: str) -> str:
    return unicodedata.normalize("NFC", name).lstrip("\ufeff").strip()


class _Rivals(list[str]):
    """In the place of a column: the tables that hold different values under its name."""


def _flattened(data: Mapping[Any, Any]) -> dict[Any, Any]:
    columns: dict[Any, Any] = {}
    holders: dict[str, _Rivals] = defaultdict(_Rivals)
    for name, values in data.items():
        if not is_matrix(values):
            columns[name] = values
            continue
        for label, column in columns_of(values, str(name)):
            if label not in data:
                holders[label].append(str(name))
                first = columns.setdefault(label, column)
                if first is not column and not is_same_vector(first, column):
                    columns[label] = holders[label]
    return columns


def _stored_index(data: Any) -> list[Any]:
    """The columns in which an Arrow table keeps the index of the pandas frame that it was."""
    metadata = data.schema.pandas_metadata if library(data) == "pyarrow" else None
    return (metadata or {}).get("index_columns", [])


@contextmanager
def reading(what: str = "The data") -> Iterator[None]:
    """Each library has errors of its own."""
    try:
        yield
    except (EteError, MemoryError):
        raise
    except Exception as error:
        # In full, since the column and the remedy often follow the first line.
        reason = str(error).strip()[:_LONGEST_REASON] or type(error).__name__
        raise EteError(f"{what} cannot be computed: {reason}") from error


def stacked(frames: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """As Dask joins partitions: categories are united."""
    from dask.dataframe.dispatch import concat

    return concat(list(frames), uniform=True)


def _gathered(table: Any) -> pd.DataFrame:
    """``compute()`` would join the partitions on one worker, which may not have the room."""
    import dask

    parts = dask.compute(*table.to_delayed())
    return stacked([part for part in parts if len(part)] or parts[:1])


def _as_frame(data: Any) -> Any:
    data = native(data)
    if isinstance(data, pd.DataFrame | Mapping) or (is_dask(data) and is_frame(data)):
        return data
    if isinstance(data, np.ndarray) and data.dtype.names:
        if np.ma.isMaskedArray(data):  # pandas would read the values under the mask
            data = {name: as_series(data[name], name)[0] for name in data.dtype.names}
        return pd.DataFrame(data)
    import narwhals as nw

    try:
        return nw.from_native(data)
    except TypeError:
        raise EteError(
            "data must be a pandas, polars, pyarrow, Dask or DuckDB table, or a mapping of "
            f"columns, not {type(data).__name__}. Load files first, as with pandas.read_csv."
        ) from None
    except ValueError as error:
        raise EteError(f"The data cannot be read as a table: {error}") from error


def _misreading_hint(name: str, columns: list[str], data: Any) -> str:
    """Why ``name`` may not be a column, such as a wrong separator, header row or encoding."""
    is_level = isinstance(data, pd.DataFrame) and name in data.index.names
    if is_level or (is_dask(data) and name == data.index.name):
        return " It is in the index: call data.reset_index() first."
    if isinstance(data, pd.DataFrame):
        if isinstance(data.columns, pd.MultiIndex):
            return " The header has several levels: flatten it to one name per column."
        cells = data.head(20).reset_index(allow_duplicates=True).to_numpy().ravel()
        if any(name in _fields(cell) for cell in cells if isinstance(cell, str)):
            return (
                " The name appears among the values, so the file has rows above its header: "
                "read it again with skiprows= (and sep=, if commas do not separate it)."
            )
    for column in columns:
        for separator, option in _SEPARATORS.items():
            if separator in column and name in _fields(column):
                return f" The file was not split into columns: read it again with {option}."
        if name in column.split() and len(columns) == 1:
            return r" The file was not split into columns: read it again with sep=r'\s+'."
        if name in column.split():
            return f" Put a name with spaces in backticks: `{column}`."
    if any(mark in column for column in columns for mark in _WRONGLY_DECODED):
        return " The names look wrongly decoded: read the file again with its own encoding=."
    if columns and all(column.lstrip("-")[:1].isdigit() for column in columns):
        return " The names look like data: if the file has no header row, pass names=."
    return ""


def _fields(text: str) -> list[str]:
    for separator in _SEPARATORS:
        text = text.replace(separator, "\n")
    return [field.strip(" \"'") for field in text.split("\n")]
