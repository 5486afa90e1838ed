"""Bring every storage type down to three: numbers, factors and dates."""

from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from etereg._typing import Array
from etereg.exceptions import EteError, show

_NUMERIC = {"floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty"}
_DATES = {"datetime64", "datetime", "date", "time", "timedelta64", "timedelta", "period"}


@dataclass(frozen=True)
class Column:
    """A variable: float64 values, a ``Categorical`` without unused levels, or dates."""

    name: str
    values: Any
    boolean: bool = False
    declared: bool = False  # the user made it categorical, so its levels are meant as labels

    @property
    def is_number(self) -> bool:
        return isinstance(self.values, np.ndarray)

    @property
    def is_factor(self) -> bool:
        return isinstance(self.values, pd.Categorical)

    def missing(self) -> Array:
        return np.isnan(self.values) if self.is_number else np.asarray(pd.isna(self.values))

    def take(self, rows: Array) -> "Column":
        values = self.values[rows]
        return replace(self, values=values.remove_unused_categories() if self.is_factor else values)

    def series(self) -> pd.Series:
        """A private copy, as an expression in a formula expects it."""
        if self.boolean and not self.missing().any():
            return pd.Series(self.values.astype(bool))
        text = self.is_factor and not self.declared
        return pd.Series(self.values, dtype=object if text else None, copy=True)

    def levels(self) -> list[Any]:
        """The distinct values in sorted order, which does not depend on how they were stored."""
        found = self.values.categories if self.is_factor else pd.unique(self.values)
        return sorted(found.dropna() if self.is_factor else found, key=_sort_key)

    def codes(self, levels: list[Any]) -> Array:
        """Each row's position in ``levels``; -1 where it has none."""
        codes, found = pd.factorize(self.values)
        position = {level: j for j, level in enumerate(levels)}
        return np.array([*(position.get(level, -1) for level in found), -1])[codes]


def read_column(series: pd.Series, name: str) -> Column:
    """Read a Series without changing it. Text is trimmed, and blank text is missing."""
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "fiub":
        return Column(name, series.to_numpy(np.float64), boolean=dtype.kind == "b")
    if isinstance(dtype, pd.CategoricalDtype):
        codes = series.cat.codes.to_numpy()
        factor = _factor(codes, list(dtype.categories), bool(dtype.ordered))
        return Column(name, factor, declared=True)
    if types.is_numeric_dtype(dtype) and not types.is_complex_dtype(dtype):
        numbers = series.to_numpy(np.float64, na_value=np.nan)
        return Column(name, numbers, boolean=types.is_bool_dtype(dtype))
    present = series.notna().to_numpy()
    objects = series.to_numpy(object)
    kind = types.infer_dtype(objects[present], skipna=False)
    if kind in _DATES:
        return Column(name, series.array)
    if kind in _NUMERIC or all(map(is_number, objects[present])):
        numbers = np.full(len(series), np.nan)
        numbers[present] = objects[present]
        return Column(name, numbers, boolean=kind == "boolean")
    odd = (
        next((v for v in objects[present] if not _is_label(v)), None) if kind != "string" else None
    )
    if odd is not None:
        raise EteError(
            f"Column {name!r} holds {type(odd).__name__} values such as {show(odd)}. "
            "Convert it to real numbers or to text labels."
        )
    codes, levels = pd.factorize(objects)
    return Column(name, _factor(codes, list(levels), ordered=False))


def check_finite(values: Array, name: str, fix: str = "Recode them, or set them to NaN") -> None:
    """Refuse infinities and NaN, which no later stage can use."""
    bad = ~np.isfinite(values)
    if bad.any():
        raise EteError(
            f"{name!r} is not finite in {bad.sum()} of {len(bad)} rows "
            f"(for example {values[bad][0]}). {fix}."
        )


def is_number(value: Any) -> bool:
    return isinstance(value, Real | Decimal | np.bool_)


def _is_label(value: Any) -> bool:
    return isinstance(value, str | bytes | pd.Interval) or is_number(value)


def _sort_key(level: Any) -> tuple[int, float, str]:
    return (0, float(level), "") if is_number(level) else (1, 0.0, str(level))


def _factor(codes: Array, levels: list[Any], ordered: bool) -> pd.Categorical:
    decoded = [v.decode(errors="replace") if isinstance(v, bytes) else v for v in levels]
    trimmed = [(v.strip() or None) if isinstance(v, str) else v for v in decoded]
    used = np.bincount(codes + 1, minlength=len(levels) + 1)[1:] > 0
    kept = list(dict.fromkeys(v for v, u in zip(trimmed, used, strict=True) if u and v is not None))
    if not ordered:
        kept.sort(key=_sort_key)
    position = {level: j for j, level in enumerate(kept)}
    recode = np.array([*(position.get(level, -1) for level in trimmed), -1])
    return pd.Categorical.from_codes(recode[codes], pd.Index(kept, dtype=object), ordered=ordered)
