"""Recognise the vectors and frames of pandas, numpy, polars and pyarrow, and convert a vector."""

from typing import Any

import numpy as np
import pandas as pd

from etereg.exceptions import EteError

LONG = 2.0**53  # from here on, floats skip integers

_FOREIGN = ("narwhals", "polars", "pyarrow")


def is_frame(value: Any) -> bool:
    """Whether a value is a pandas, polars or pyarrow table."""
    if library(value) in _FOREIGN:
        return hasattr(type(value), "columns")
    return isinstance(value, pd.DataFrame)


def is_matrix(value: Any) -> bool:
    return is_frame(value) or (isinstance(value, np.ndarray) and value.ndim == 2)


def is_vector(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim == 1 and not value.dtype.names
    if library(value) in _FOREIGN:
        return hasattr(value, "to_numpy") and not is_frame(value)
    pandas_vectors = (pd.Series, pd.Index, pd.api.extensions.ExtensionArray)
    return isinstance(value, (list, tuple, range, *pandas_vectors))


def is_data(value: Any) -> bool:
    return is_vector(value) or is_matrix(value)


def is_polars_expression(value: Any) -> bool:
    return library(value) == "polars" and hasattr(value, "meta")


def is_lazy(frame: Any) -> bool:
    return library(frame) in _FOREIGN and hasattr(frame, "collect")


def collected(value: Any) -> Any:
    """A lazy frame, computed; anything else as it is."""
    return value.collect() if is_lazy(value) else value


def library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def as_series(values: Any, what: str) -> tuple[pd.Series, bool]:
    """Any vector as a Series, and whether its index came from the user."""
    if isinstance(values, pd.Series):
        return values, True
    if library(values) in _FOREIGN and is_vector(values):
        return _from_foreign(values), False
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist()  # masked entries become None
    if isinstance(values, list | tuple):
        return _from_list(values), False
    if isinstance(values, pd.MultiIndex):
        values = values.to_flat_index()
    if not is_frame(values) and np.ndim(values) == 1:
        return pd.Series(values), False
    raise EteError(f"{what} must hold one value per row, not be a {type(values).__name__}.")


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

    native = values.to_native() if isinstance(values, nw.Series) else values
    if library(native) == "pyarrow":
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
