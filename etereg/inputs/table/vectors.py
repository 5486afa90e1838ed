"""Recognise the vectors and frames of each library, and convert a vector."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from etereg.exceptions import EteError

LONG = 2.0**53  # from here on, floats skip integers

_FOREIGN = ("narwhals", "polars", "pyarrow", "duckdb", "dask", "dask_expr")


def is_frame(value: Any) -> bool:
    if library(value) in _FOREIGN:
        return hasattr(type(value), "columns") and not _is_dask_vector(value)
    return isinstance(value, pd.DataFrame)


def is_matrix(value: Any) -> bool:
    return is_frame(value) or (isinstance(value, np.ndarray) and value.ndim == 2)


def is_vector(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim == 1 and not value.dtype.names
    if library(value) in _FOREIGN:
        return _is_dask_vector(value) or (hasattr(value, "to_numpy") and not is_frame(value))
    pandas_vectors = (pd.Series, pd.Index, pd.api.extensions.ExtensionArray)
    return isinstance(value, (list, tuple, range, *pandas_vectors))


def is_data(value: Any) -> bool:
    return is_vector(value) or is_matrix(value)


def is_polars_expression(value: Any) -> bool:
    return library(value) == "polars" and hasattr(value, "meta")


def is_dask(value: Any) -> bool:
    return library(value) in ("dask", "dask_expr")


def lazily(function: Callable[[pd.DataFrame], pd.DataFrame], table: Any) -> Any:
    """A row-wise function of a Dask table. It is tried on one row at once, to show any error."""
    first = next((part for part in (p.head(1) for p in table.partitions) if len(part)), None)
    blank = function(table.head(0) if first is None else first).iloc[:0]
    return table.map_partitions(lambda part: function(part) if len(part) else blank, meta=blank)


def is_lazy(frame: Any) -> bool:
    is_computable = is_dask(frame) or library(frame) == "duckdb" or hasattr(type(frame), "collect")
    return is_computable and is_frame(frame)


def native(value: Any) -> Any:
    """What narwhals wraps; anything else as it is."""
    return value.to_native() if library(value) == "narwhals" and is_data(value) else value


def library(value: Any) -> str:
    return type(value).__module__.partition(".")[0].lstrip("_")


def as_series(values: Any, what: str) -> tuple[pd.Series, bool]:
    """Any vector as a Series, and whether its index came from the user."""
    values = values.compute() if _is_dask_vector(values) else native(values)
    if isinstance(values, pd.Series):
        return values, True
    if library(values) in _FOREIGN and is_vector(values):
        return _from_foreign(values), False
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind not in "fmM":
        values = values.tolist()  # with None where it is masked, so that integers stay exact
    if isinstance(values, list | tuple):
        return _from_list(values), False
    if isinstance(values, pd.MultiIndex):
        values = values.to_flat_index()
    if not is_frame(values) and np.ndim(values) == 1:
        return pd.Series(values), False
    fix = " Pass the column's name instead." if is_frame(values) else ""
    raise EteError(f"{what} must hold one value per row, not be a {type(values).__name__}.{fix}")


def is_same_vector(one: Any, other: Any) -> bool:
    return bool(as_series(one, "")[0].equals(as_series(other, "")[0]))


def _is_dask_vector(value: Any) -> bool:
    return is_dask(value) and getattr(value, "ndim", 0) == 1


def _from_list(values: list[Any] | tuple[Any, ...]) -> pd.Series:
    """Beside a gap, pandas would turn integers into floats, and so round the long ones."""
    if any(value is None for value in values):
        return pd.Series(values, dtype=object)
    series = pd.Series(values)
    is_rounded = series.dtype.kind == "f" and (series.abs() >= LONG).any()
    return pd.Series(values, dtype=object) if is_rounded else series


def _from_foreign(values: Any) -> pd.Series:
    """A polars or pyarrow vector. Integers with gaps stay integers, and dictionaries categories."""
    import narwhals as nw

    if library(values) == "pyarrow":
        return values.to_pandas(integer_object_nulls=True)
    series = nw.from_native(values, series_only=True)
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
