"""Does a function of the user's, or any other object, carry people's data into a pickle?"""

import io
import pickle
from collections.abc import Iterator
from datetime import date, timedelta
from numbers import Real
from types import CodeType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from etereg.fit.fit import Fit
from etereg.thresholds import MOST_HELD_TEXT, ROUND_DIGITS, ROWS_PER_BIN


class _TooMuch(Exception):
    pass


class Contents(cloudpickle.Pickler):
    """The numbers, texts and dates that the pickle of an object would hold.

    That takes in a function's defaults, its closure and the globals that it reads.
    """

    def __init__(self, thing: Any, most: float = np.inf) -> None:
        super().__init__(io.BytesIO())
        self.numbers: set[float] = set()
        self.others: set[Any] = set()  # texts, dates and spans of time
        self._most, self._cells = most, 0
        self.dump(thing)

    def persistent_id(self, part: Any) -> str | None:
        """Pickle asks this of every object, and looks no further into one that gets an answer."""
        if isinstance(part, CodeType) or _is_distribution(part):  # code is what the user typed
            return "code"
        is_whole = isinstance(part, np.ndarray | np.generic | date | timedelta)
        if isinstance(part, np.ndarray | np.generic):
            self._cells += part.size if part.ndim else 0
            for value in pd.Series(np.ravel(part)) if self._cells < self._most else ():
                is_known = isinstance(value, float | int | date | timedelta)
                self.persistent_id(value if is_known else str(value))
        elif isinstance(part, Real):
            self.numbers.add(float(part))
        elif isinstance(part, str | date | timedelta):
            self.others.add(part)
        elif isinstance(part, bytes | bytearray | pickle.PickleBuffer):  # as another table's column
            self._cells += memoryview(part).nbytes // 8
        length = len(part) if isinstance(part, list | tuple | set | frozenset | dict) else 0
        if max(self._cells, len(self.numbers), length) >= self._most:
            raise _TooMuch
        return "value" if is_whole else None


def _is_distribution(part: Any) -> bool:
    """One such as scipy's ``norm``, whose pickle holds a long docstring and a random state."""
    kind = type(part)
    return kind.__module__.startswith("scipy.stats.") and kind.__name__.endswith("_gen")


def is_round(value: Any) -> bool:
    """Whether it was typed, even if somebody has that value."""
    return isinstance(value, Real) and float(f"{value:.{ROUND_DIGITS}g}") == value


def holds_data(thing: Any, fit: Fit) -> bool:
    """Whether it holds enough to be a column, or a value that few people in the table have."""
    try:
        held = Contents(thing, ROWS_PER_BIN)
    except (_TooMuch, pickle.PicklingError, TypeError):
        return True
    if sum(len(str(own)) for own in held.others) > MOST_HELD_TEXT:
        return True
    numbers = [number for number in held.numbers if not is_round(number)]
    dates = [pd.Timestamp(own) for own in held.others if isinstance(own, date)]
    spans = [own for own in held.others if isinstance(own, timedelta)]
    by_kind: dict[str, Any] = dict.fromkeys("fiu", numbers) | {"M": dates, "m": spans}
    by_kind["O"] = [*held.others, *numbers]
    for column in map(pd.Series, _columns(fit) if fit.has_rows and by_kind["O"] else ()):
        if column.dtype.kind in "OU":  # some kinds of text refuse to be compared with numbers
            column = column.astype(object)
        if values := by_kind.get(column.dtype.kind):
            sizes = np.bincount(pd.factorize(column[column.isin(values)])[0])
            if (sizes < ROWS_PER_BIN).any():
                return True
    return False


def _columns(fit: Fit) -> Iterator[Any]:
    """Those that were analysed, and the table's others unless the fit was loaded from a file."""
    sample = fit.sample
    yield from (fit.recorded_outcome, sample.rows.index.to_flat_index())
    yield from (pv.values for pv in sample.pvs)
    yield from (own.values for own in sample.covariates.variables.values())
    yield from sample.source.columns() if sample.source else ()
