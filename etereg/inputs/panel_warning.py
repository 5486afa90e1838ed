"""Recognise a panel in which units take up the treatment over time."""

import re
from collections.abc import Container, Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.exceptions import DataWarning, EteError, EteWarning
from etereg.inputs.table.column_types import Column, read_column

_CALENDAR = re.compile(r"year|quarter|month|week|day|date|time|wave|period|visit", re.IGNORECASE)

_FEWEST_UNITS = 10
_CRITICAL = 4.0  # a z statistic that assignment at random reaches about once in 10,000 studies


def panel_warnings(units: list[Column], periods: Iterable[Column], arms: Array) -> list[EteWarning]:
    """Warn if a unit and a period identify the rows, and treatment follows the periods.

    A crossover trial is a panel too, but its order is random, and so it gets no warning.
    """
    is_treated, switching = arms > 0, []
    for unit in units:
        if not unit.is_factor or len(unit.values.categories) >= _FEWEST_UNITS:
            codes, found = pd.factorize(unit.identities, use_na_sentinel=False)
            if _FEWEST_UNITS <= len(found) <= len(arms) / 2 and _varies_within(codes, is_treated):
                switching.append((unit.name, codes, len(found)))
    strongest, names = _CRITICAL, None
    for period in periods if switching else ():
        if period.values.dtype == object:  # dates that may have no order
            continue
        # A period has several rows, but at most one of each unit. Few columns pass this.
        size = np.count_nonzero(period.values == period.values[len(arms) // 2])
        for name, codes, count in switching:
            z = _departure_from_chance(codes, period, is_treated) if 1 < size <= count else 0.0
            if z > strongest:
                strongest, names = z, (name, period.name)
    if names is None:
        return []
    return [
        DataWarning(
            f"The data look like a panel, in which the treatment of each {names[0]!r} changes over "
            f"{names[1]!r}. etereg does not suit that design: it compares rows as if each had been "
            "assigned afresh, given baseline covariates. Neither blocks= nor subset= changes that. "
            "Use difference-in-differences, or one row per unit with covariates from before "
            "treatment.",
            code="panel",
        )
    ]


def calendar_columns(data: Any, taken: Container[str], rows: Array) -> Iterator[Column]:
    """A pandas frame's other columns that are named like a period, which formulas often omit."""
    for j, name in enumerate(map(str, data.columns) if isinstance(data, pd.DataFrame) else ()):
        if name not in taken and _CALENDAR.search(name):
            with suppress(EteError):  # a column that cannot be read is no period
                yield read_column(data.iloc[:, j], name).take(rows)


def _varies_within(groups: Array, is_treated: Array) -> bool:
    treated = np.bincount(groups, is_treated)
    return bool(((treated > 0) & (treated < np.bincount(groups))).any())


def _departure_from_chance(units: Array, period: Column, is_treated: Array) -> float:
    """The larger z statistic of two tests; zero unless the rows fill half of a panel's cells.

    The Wald-Wolfowitz runs test, summed over units, finds treatment that persists: with n1 of n
    periods treated, the number of switches has mean e = 2 n1 (n - n1) / n and variance
    e (e - 1) / (n - 1). The sign test finds more starts than stops, even in two periods.
    """
    times, found = pd.factorize(period.values, sort=True, use_na_sentinel=False)
    cells = units * len(found) + times
    if (units.max() + 1) * len(found) > 2 * len(cells) or np.bincount(cells).max() > 1:
        return 0.0
    if not _varies_within(times, is_treated):  # then these are the units, and were assigned whole
        return 0.0
    order = np.argsort(cells)
    units, is_treated = units[order], is_treated[order]
    n, n1 = np.bincount(units), np.bincount(units, is_treated)
    expected = 2 * n1 * (n - n1) / n
    variance = (expected * (expected - 1) / np.maximum(n - 1, 1)).sum()
    steps = np.diff(is_treated.astype(int)) * (np.diff(units) == 0)
    runs = (expected.sum() - np.count_nonzero(steps)) / np.sqrt(max(variance, 1.0))
    net = np.bincount(units[1:], steps)
    changed = int(np.count_nonzero(net)) or 1
    return float(max(runs, abs(net.sum()) / np.sqrt(changed)))
