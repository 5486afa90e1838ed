"""One read-only view of a pandas, polars or pyarrow table, or of a mapping."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from etereg.exceptions import EteError, listing, suggest

_FOREIGN = ("narwhals", "polars", "pyarrow")
_SEPARATORS = {";": "sep=';', and decimal=',' if numbers look like 1,5", "\t": r"sep='\t'"}
_SEPARATORS |= {"|": "sep='|'", ",": "sep=','"}


class Table:
    """Columns by name. Only the columns that are asked for are ever converted.

    ``index`` is the row index; without a data frame, the first vector read sets it. ``labelled``
    tells whether it came from the user, or merely counts the rows.
    """

    def __init__(self, data: Any) -> None:
        self.given = data
        self._data = _as_frame({} if data is None else data)
        self.matrices: dict[str, Any] = {}  # a mapping's, whose columns count as ours
        if isinstance(self._data, Mapping):
            self.matrices = {str(k): v for k, v in self._data.items() if is_matrix(v)}
        if self.matrices:
            self._data = _flattened(self._data)
        self._index: pd.Index | None = None
        self.labelled = isinstance(self._data, pd.DataFrame)
        if isinstance(self._data, Mapping):
            labels = list(self._data)
        elif self.labelled:
            labels = list(self._data.columns)
        else:
            with _reading():
                labels = list(self._data.collect_schema())
        self.names = [str(label) for label in labels]
        self._labels: dict[str, list[Any]] = defaultdict(list)
        for label in labels:
            self._labels[_key(str(label))].append(label)

    @property
    def data(self) -> Any:
        """The frame or the mapping. A lazy frame is computed now, once."""
        if _is_lazy(self._data):
            with _reading():
                self._data = self._data.collect()
        return self._data

    @property
    def index(self) -> pd.Index | None:
        if self._index is None and not isinstance(self._data, Mapping):
            self._index = self._data.index if self.labelled else pd.RangeIndex(len(self.data))
        return self._index

    def count_rows(self) -> int | None:
        """The number of rows, without computing a lazy frame's columns."""
        if _is_lazy(self._data):
            import narwhals as nw

            with _reading():
                return int(self._data.select(nw.len()).collect().item())
        return None if self.index is None else len(self.index)

    def narrow(self, names: Iterable[str]) -> None:
        """Say which columns will be read, so that a lazy frame computes no others."""
        if _is_lazy(self._data):
            wanted = dict.fromkeys(self.label(name) for name in names)
            self._data = self._data.select(*(wanted or self.names[:1]))

    def add(self, expression: Any, option: str) -> str:
        """Add a polars expression to our view of a polars table, and return the column's name."""
        import narwhals as nw

        if _library(self.given) != "polars":
            raise EteError(
                f"{option} is a polars expression, but the data are not a polars table. "
                "Pass a column name, or one value per row."
            )
        name = option
        while name in self:
            name += "_"
        with _reading(option):
            self._data = nw.from_native(self._data.to_native().with_columns(expression.alias(name)))
            self._data.collect_schema()
        self._labels[name] = [name]
        return name

    def __contains__(self, name: str) -> bool:
        return _key(name) in self._labels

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
        return self.data[self.label(name)]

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
        hint = hint or self._misread(name) or suggest(name, self.names)
        return EteError(
            f"There is no column {name!r} in the data.{hint} "
            f"The columns are {listing([n[:60] for n in self.names], 8)}."
        )

    def _misread(self, name: str) -> str:
        """Signs that a file was read with the wrong separator, header row or encoding."""
        frame = self._data
        if isinstance(frame, pd.DataFrame):
            if name in frame.index.names:
                return " It is in the index: call data.reset_index() first."
            if isinstance(frame.columns, pd.MultiIndex):
                return " The header has several levels: flatten it to one name per column."
            cells = frame.head(20).reset_index(allow_duplicates=True).to_numpy().ravel()
            if any(name in _fields(cell) for cell in cells if isinstance(cell, str)):
                return (
                    " The name appears among the values, so the file has rows above its header: "
                    "read it again with skiprows= (and sep=, if commas do not separate it)."
                )
        for column in self.names:
            for separator, option in _SEPARATORS.items():
                if separator in column and name in _fields(column):
                    return f" The file was not split into columns: read it again with {option}."
            if name in column.split() and len(self.names) == 1:
                return r" The file was not split into columns: read it again with sep=r'\s+'."
            if name in column.split():
                return f" Put a name with spaces in backticks: `{column}`."
        if any(mark in column for column in self.names for mark in ("ï»¿", "ÿþ", "Ã", "\0")):
            return " The names look wrongly decoded: read the file again with its own encoding=."
        if self.names and all(column.lstrip("-")[:1].isdigit() for column in self.names):
            return " The names look like data: if the file has no header row, pass names=."
        return ""


def is_frame(value: Any) -> bool:
    """Whether a value is a pandas, polars or pyarrow table."""
    if _library(value) in _FOREIGN:
        return hasattr(type(value), "columns")
    return isinstance(value, pd.DataFrame)


def is_matrix(value: Any) -> bool:
    return is_frame(value) or (isinstance(value, np.ndarray) and value.ndim == 2)


def is_vector(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim == 1 and not value.dtype.names
    if _library(value) in _FOREIGN:
        return hasattr(value, "to_numpy") and not is_frame(value)
    pandas_vectors = (pd.Series, pd.Index, pd.api.extensions.ExtensionArray)
    return isinstance(value, (list, tuple, range, *pandas_vectors))


def is_data(value: Any) -> bool:
    return is_vector(value) or is_matrix(value)


def is_polars_expression(value: Any) -> bool:
    return _library(value) == "polars" and hasattr(value, "meta")


def collected(value: Any) -> Any:
    """A lazy frame, computed; anything else as it is."""
    return value.collect() if _is_lazy(value) else value


def columns_of(matrix: Any, name: str) -> list[tuple[str, Any]]:
    """The named columns of a frame, or those of an array as ``name[0]``, ``name[1]``, ..."""
    if isinstance(matrix, pd.DataFrame):  # by position, since its names may repeat
        return [(str(label), column) for label, column in matrix.items()]
    if is_frame(matrix):
        frame = Table(matrix)
        return [(label, frame[label]) for label in frame.names]
    array = matrix if np.ma.isMaskedArray(matrix) else np.asarray(matrix)
    return [(f"{name}[{j}]", array[:, j]) for j in range(array.shape[1])]


def as_series(values: Any, what: str) -> tuple[pd.Series, bool]:
    """Any vector as a Series, and whether its index came from the user."""
    if isinstance(values, pd.Series):
        return values, True
    if _library(values) in _FOREIGN and is_vector(values):
        return _from_foreign(values), False
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist()  # masked entries become None
    if isinstance(values, list | tuple):
        has_gaps = any(value is None for value in values)  # pandas would round long integers
        return pd.Series(values, dtype=object if has_gaps else None), False
    if not is_frame(values) and np.ndim(values) == 1:
        return pd.Series(values), False
    raise EteError(f"{what} must hold one value per row, not be a {type(values).__name__}.")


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


def _key(name: str) -> str:
    return unicodedata.normalize("NFC", name).lstrip("\ufeff").strip()


def _fields(text: str) -> list[str]:
    for separator in _SEPARATORS:
        text = text.replace(separator, "\n")
    return [field.strip(" \"'") for field in text.split("\n")]


def _flattened(data: Mapping[Any, Any]) -> dict[Any, Any]:
    columns = {}
    for name, values in data.items():
        if is_matrix(values):
            columns |= {k: v for k, v in columns_of(values, str(name)) if k not in data}
        else:
            columns[name] = values
    return columns


def _library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def _is_lazy(frame: Any) -> bool:
    return _library(frame) in _FOREIGN and hasattr(frame, "collect")


@contextmanager
def _reading(what: str = "The data") -> Iterator[None]:
    """Each library has errors of its own."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        reason = str(error).strip().partition("\n")[0]
        raise EteError(f"{what} cannot be computed: {reason}") from error


def _as_frame(data: Any) -> Any:
    if isinstance(data, pd.DataFrame | Mapping):
        return data
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    import narwhals as nw

    try:
        return nw.from_native(data)
    except TypeError:
        raise EteError(
            "data must be a pandas, polars or pyarrow table, or a mapping of columns, "
            f"not {type(data).__name__}. Load files first, for example with pandas.read_csv."
        ) from None
    except ValueError as error:
        raise EteError(f"The data cannot be read as a table: {error}") from error


def _from_foreign(values: Any) -> pd.Series:
    """A polars or pyarrow vector. Integers with gaps stay integers, and dictionaries categories."""
    import narwhals as nw

    native = values.to_native() if isinstance(values, nw.Series) else values
    if _library(native) == "pyarrow":
        return native.to_pandas(integer_object_nulls=True)
    series = nw.from_native(native, series_only=True)
    dtype = series.dtype
    if isinstance(dtype, nw.Enum):
        return pd.Series(pd.Categorical(series.to_list(), list(dtype.categories), ordered=True))
    if dtype == nw.Categorical:
        return pd.Series(pd.Categorical(series.to_list()))
    if dtype in (nw.Int128, nw.UInt128):
        return pd.Series(series.to_list(), dtype=object)
    if dtype.is_integer() and series.null_count():
        gaps = series.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), gaps))
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        return pd.Series(series.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    array = series.to_numpy()
    return pd.Series(array if array.ndim == 1 else list(array))
