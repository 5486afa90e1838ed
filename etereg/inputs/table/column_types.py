"""Bring every storage type down to numbers, factors or dates, with one spelling for each label."""

import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Integral, Real
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
from pandas.api import types

from etereg._typing import Array
from etereg.exceptions import EteError, show, spelled
from etereg.inputs.table.vectors import LONG

_NUMERIC = {"floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty"}
_DATES = {"datetime64", "datetime", "date", "time", "timedelta64", "timedelta", "period"}
_RECODE = "Recode them, or set them to NaN"
SAS_ZERO = 16.0**-65  # 5.4e-79, which pandas.read_sas gives for each zero of a transport file
_QUIET_BIT = np.uint64(1 << 51)

_TEXT_ARRAYS = np.ndarray | pd.Index | pd.api.extensions.ExtensionArray


@dataclass(frozen=True)
class Column:
    """A variable: float64 values, a ``Categorical`` without unused levels, or dates.

    What a term computes may also be a matrix of numbers, with a row for each row of the data.
    """

    name: str
    values: Any
    boolean: bool = False
    declared: bool = False  # the user made it categorical, so its levels are meant as labels
    integer: bool = False
    exact: Any = None  # integers that are too long for floats
    dtype: pd.CategoricalDtype | None = None  # the user's categories, all and in their order
    fields: tuple[Any, ...] | None = None  # the names of a matrix's columns
    is_computed: bool = False  # by an expression, which is then its name
    is_float32: bool = False  # as the user holds it, so that 0.1 is not quite 0.1

    @property
    def is_number(self) -> bool:
        return isinstance(self.values, np.ndarray)

    @property
    def is_factor(self) -> bool:
        return isinstance(self.values, pd.Categorical)

    @property
    def is_matrix(self) -> bool:
        return self.values.ndim == 2

    @property
    def spelling(self) -> str:
        """As it can be written inside a call, for a hint."""
        return self.name if self.is_computed else spelled(self.name)

    @property
    def identities(self) -> Any:
        """Values that are equal only where the user's are."""
        if self.exact is None:
            return self.values
        return self.exact.to_numpy() if self.exact.dtype.kind == "O" else self.exact

    def missing(self) -> Array:
        if self.is_matrix:
            return np.isnan(self.values).any(axis=1)
        return np.isnan(self.values) if self.is_number else np.asarray(pd.isna(self.values))

    def example(self) -> Any:
        """A value that is not missing, for a message."""
        return self.identities[int(self.missing().argmin())]

    def take(self, rows: Array) -> "Column":
        values = self.values[rows]
        if self.is_factor:
            values = _without_unused(values)
        return replace(self, values=values, exact=None if self.exact is None else self.exact[rows])

    def spread(self, rows: Array) -> "Column":
        """The reverse of `take`: missing wherever the mask ``rows`` is False."""
        if rows.all():
            return self
        positions = np.where(rows, np.cumsum(rows) - 1, -1)
        values = pd.api.extensions.take(self.values, positions, allow_fill=True)
        exact = None if self.exact is None else self.exact.take(positions, allow_fill=True)
        return replace(self, values=values, exact=exact)

    def for_engine(self, exact: bool) -> Any:
        """A private copy for an engine. Integers are floats, which cannot overflow, or exact."""
        if self.is_matrix:
            values = self.values.copy()
            return values if self.fields is None else pd.DataFrame(values, columns=self.fields)
        if self.exact is not None and exact:
            has_gaps = self.missing().any()
            return pd.Series(self.exact if has_gaps else self.exact.to_numpy(), copy=True)
        if self.boolean and not self.missing().any():
            return pd.Series(self.values.astype(bool))
        if exact and (self.boolean or self.integer):
            whole = "Int64" if self.missing().any() else "int64"
            return pd.Series(self.values).astype("boolean" if self.boolean else whole)
        text = self.is_factor and not self.declared
        return pd.Series(self.values, dtype=object if text else None, copy=True)

    def for_expression(self, exact: bool) -> Any:
        """A private copy for an expression, whose categories are the user's own."""
        if self.dtype is None:
            return self.for_engine(exact)
        codes = self.codes(list(self.dtype.categories))
        return pd.Series(pd.Categorical.from_codes(codes, dtype=self.dtype))

    def levels(self) -> list[Any]:
        """The distinct values in sorted order, which does not depend on how they were stored."""
        if self.is_factor:
            return sorted(self.values.categories, key=_sort_key)
        return sorted(pd.unique(self.identities[~self.missing()]), key=_sort_key)

    def codes(self, levels: list[Any]) -> Array:
        """Each row's position in ``levels``; -1 where it has none."""
        if self.is_factor:
            codes, found = self.values.codes, self.values.categories
        else:
            codes, found = pd.factorize(self.identities)
        position = {level: j for j, level in enumerate(levels)}
        return np.array([*(position.get(level, -1) for level in found), -1])[codes]


def read_column(series: pd.Series, name: str, keep_order: bool = False) -> Column:
    """Read a Series without changing it. Text is trimmed, and blank text is missing.

    Unordered categories are sorted, unless ``keep_order``.
    """
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "fiub":
        return _read_numbers(series, name, series.to_numpy(np.float64))
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith(("dictionary", "month_day")):
        series = series.array.__arrow_array__().to_pandas()
        dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _read_categories(series, name, keep_order)
    if types.is_numeric_dtype(dtype) and dtype.kind in "fiub":
        return _read_numbers(series, name, series.to_numpy(np.float64, na_value=np.nan))
    if dtype.kind in "mM" and not isinstance(dtype, pd.ArrowDtype):
        return Column(name, series.array)
    return _read_objects(series, name)


def check_finite(values: Array, name: str, fix: str = _RECODE) -> None:
    """Refuse infinities and NaN, which no later stage can use."""
    bad = ~np.isfinite(values)
    if bad.any():
        rows = np.flatnonzero(bad.reshape(len(bad), -1).any(axis=1))
        raise EteError(
            f"{name!r} is not finite in {len(rows)} of {len(bad)} rows "
            f"(for example {values[bad][0]}). {fix}."
        )


def check_not_infinite(values: Array, name: str, fix: str = _RECODE) -> None:
    """The same, where NaN is a missing value."""
    if np.isinf(values).any():
        check_finite(np.where(np.isnan(values), 0.0, values), name, fix)


def is_same_column(one: Column, other: Column) -> bool:
    """Whether two columns hold the same values, under whatever names."""
    if one.is_number and other.is_number:
        return np.array_equal(one.values, other.values, equal_nan=True)
    return bool(pd.Series(one.values, dtype=object).equals(pd.Series(other.values, dtype=object)))


def is_number(value: Any) -> bool:
    return isinstance(value, Real | Decimal | np.bool_)


def clean(label: Any) -> Any:
    """A label without padding, in one Unicode form. Blank text becomes None."""
    if isinstance(label, UUID):
        return str(label)
    if isinstance(label, bytes):
        label = label.decode(errors="backslashreplace")  # which keeps different bytes apart
    if not isinstance(label, str):
        return 0.0 if isinstance(label, float) and label == SAS_ZERO else label
    if not label.isascii():
        label = unicodedata.normalize("NFC", label).strip().strip("\ufeff\u200b")
    return label.strip() or None


def respelled(value: Any, is_label: Callable[[str], bool]) -> Any:
    """A label, or a collection or lookup table of labels, as the cleaned columns spell them.

    Anything that needs no change comes back as the same object.
    """
    if isinstance(value, str | bytes):
        label = clean(value)
        return label if label not in (None, value) and is_label(label) else value
    if isinstance(value, pd.Series):
        given = value.array
        index, values = respelled(value.index, is_label), respelled(given, is_label)
        is_same = index is value.index and values is given
        return value if is_same else pd.Series(values, index=index, name=value.name)
    is_array = isinstance(value, _TEXT_ARRAYS) and value.ndim == 1 and value.dtype.kind in "OU"
    if not (is_array or isinstance(value, list | tuple | set | dict)):
        return value
    before = list(value)
    after = [respelled(v, is_label) if isinstance(v, str | bytes) else v for v in before]
    if all(new is old for new, old in zip(after, before, strict=True)):
        return value
    if isinstance(value, dict):
        table = value.copy()  # which keeps a defaultdict's default
        table.clear()
        table.update(zip(after, value.values(), strict=True))
        return table
    if is_array:
        return np.array(after, dtype=object)
    return tuple(after) if isinstance(value, tuple) else after


def _read_numbers(series: pd.Series, name: str, numbers: Array) -> Column:
    kind = series.dtype.kind
    if kind in "iu":
        return _integers(name, numbers, series)
    is_float32 = kind == "f" and getattr(series.dtype, "itemsize", 8) == 4
    return Column(name, _plain(numbers), boolean=kind == "b", is_float32=is_float32)


def _plain(numbers: Array) -> Array:
    """With SAS's zeros, and without R's NA: a signalling NaN, at which numpy's arithmetic warns."""
    is_zero, is_gap = numbers == SAS_ZERO, np.isnan(numbers)
    if is_gap.any() and not (numbers[is_gap].view(np.uint64) & _QUIET_BIT).all():
        numbers = np.where(is_gap, np.nan, numbers)
    return np.where(is_zero, 0.0, numbers) if is_zero.any() else numbers


def _read_objects(series: pd.Series, name: str) -> Column:
    present = series.notna().to_numpy()
    objects = series.to_numpy(object)
    kind = types.infer_dtype(objects[present], skipna=False)
    if kind.startswith("mixed"):  # a spreadsheet's blank cells must not turn numbers into labels
        is_blank = np.array([isinstance(value, str) and not clean(value) for value in objects])
        if is_blank.any():
            return _read_objects(pd.Series(np.where(is_blank, None, objects), dtype=object), name)
    if kind in _DATES:
        dates = np.full(len(series), None)
        dates[present] = objects[present]
        return Column(name, _dates(dates, kind))
    if kind in _NUMERIC or all(map(is_number, objects[present])):
        numbers = np.full(len(series), np.nan)
        numbers[present] = objects[present]
        if kind == "integer" or (kind != "floating" and _are_integers(objects[present], numbers)):
            return _integers(name, numbers, series)
        return Column(name, _plain(numbers), boolean=kind == "boolean")
    if all(type(value) is pd.DateOffset for value in objects[present]):
        return Column(name, _durations(objects[present], name)).spread(present)
    if kind != "string":
        odd = next((value for value in objects[present] if not _is_label(value)), None)
        if odd is not None:
            raise EteError(
                f"Column {name!r} holds {type(odd).__name__} values such as {show(odd)}. "
                "Convert it to real numbers or to text labels."
            )
    codes, levels = pd.factorize(objects)
    return Column(name, _factor(codes, list(map(clean, levels)), ordered=False, sort=True))


def _are_integers(values: Array, numbers: Array) -> bool:
    """A whole number with digits after the point counts only if floats would round some."""
    if (np.abs(numbers) >= LONG).any() and not np.isinf(numbers).any():
        return all(value == int(value) for value in values)
    return len(values) > 0 and all(
        value.is_finite() and int(value.as_tuple().exponent) >= 0
        if isinstance(value, Decimal)
        else isinstance(value, Integral) and not isinstance(value, bool)
        for value in values
    )


def _integers(name: str, numbers: Array, series: pd.Series) -> Column:
    if not (np.abs(numbers) >= LONG).any():
        return Column(name, numbers, integer=True)
    if series.dtype.kind in "iu":
        exact = series.astype("UInt64" if series.dtype.kind == "u" else "Int64").array
    else:
        whole = [None if pd.isna(value) else int(value) for value in series]
        exact = pd.array(whole, dtype="Int64" if np.nanmax(np.abs(numbers)) < 2.0**63 else object)
    return Column(name, numbers, integer=True, exact=exact)


def _dates(objects: Array, kind: str) -> Any:
    """In pandas' own types where it has one, so that ``.dt`` works."""
    convert = pd.to_timedelta if kind.startswith("timedelta") else pd.to_datetime
    try:
        return pd.array(objects) if kind in ("time", "period") else convert(objects).array
    except (TypeError, ValueError):  # mixed time zones, or years out of range
        return pd.array(objects, dtype=object)


def _durations(intervals: Array, name: str) -> Any:
    """A database's intervals, which Arrow hands on as months, days and parts of a day."""
    parts = pd.DataFrame([interval.kwds for interval in intervals]).fillna(0)
    units = ["weeks", "days", "hours", "minutes", "seconds", "microseconds", "nanoseconds"]
    if parts.drop(columns=units, errors="ignore").to_numpy().any():
        raise EteError(
            f"Column {name!r} holds intervals in months or years, which have no fixed length. "
            "Compute it in days, as with date_diff('day', start, stop) in DuckDB."
        )
    lengths = (pd.to_timedelta(parts[unit], unit) for unit in units if unit in parts)
    return sum(lengths, pd.Series(pd.Timedelta(0), parts.index)).array


def _read_categories(series: pd.Series, name: str, keep_order: bool) -> Column:
    labels, ordered = list(map(clean, series.dtype.categories)), bool(series.dtype.ordered)
    factor = _factor(series.cat.codes.to_numpy(), labels, ordered, not (ordered or keep_order))
    every = pd.Index(list(dict.fromkeys(label for label in labels if label is not None)))
    return Column(name, factor, declared=True, dtype=pd.CategoricalDtype(every, ordered))


def _is_label(value: Any) -> bool:
    return isinstance(value, str | bytes | UUID | pd.Interval) or is_number(value)


def _sort_key(level: Any) -> tuple[int, Any, str]:
    if isinstance(level, Integral):
        return 0, int(level), ""
    return (0, float(level), "") if is_number(level) else (1, 0, str(level))


def _factor(codes: Array, levels: list[Any], ordered: bool, sort: bool) -> pd.Categorical:
    used = np.bincount(codes.astype(np.intp) + 1, minlength=len(levels) + 1)[1:] > 0
    kept = list(dict.fromkeys(v for v, u in zip(levels, used, strict=True) if u and v is not None))
    if sort:
        kept.sort(key=_sort_key)
    position = {level: j for j, level in enumerate(kept)}
    recode = np.array([*(position.get(level, -1) for level in levels), -1])
    return pd.Categorical.from_codes(recode[codes], pd.Index(kept, dtype=object), ordered=ordered)


def _without_unused(factor: pd.Categorical) -> pd.Categorical:
    """pandas' own method sorts all the rows."""
    counts = np.bincount(factor.codes.astype(np.intp) + 1, minlength=len(factor.categories) + 1)
    return factor if counts[1:].all() else factor.remove_unused_categories()
