"""Does a function of the user's, or any other object, carry people's data into a pickle?"""

import io
import pickle
from numbers import Real
from types import CodeType
from typing import Any

import cloudpickle
import numpy as np

from etereg.fit.fit import Fit
from etereg.thresholds import MOST_HELD_TEXT, ROUND_DIGITS, ROWS_PER_BIN


class _TooMuch(Exception):
    pass


class Contents(cloudpickle.Pickler):
    """The numbers and the text that the pickle of an object would hold.

    That takes in a function's defaults, its closure and the globals that it reads.
    """

    def __init__(self, thing: Any, most: float = np.inf) -> None:
        super().__init__(io.BytesIO())
        self.numbers: set[float] = set()
        self.texts: set[str] = set()
        self._most, self._size = most, 0
        self.dump(thing)

    def persistent_id(self, part: Any) -> str | None:
        """Pickle asks this of every object, and looks no further into one that gets an answer."""
        if isinstance(part, CodeType):  # the user typed it
            return "code"
        if isinstance(part, np.ndarray | np.generic):
            self._size += part.size if part.ndim else 0
            self._check()
            for value in np.ravel(part).tolist():
                self.persistent_id(value if isinstance(value, Real) else str(value))
            return "array"
        if isinstance(part, Real):
            self.numbers.add(float(part))
        elif isinstance(part, str):
            self.texts.add(part)
        elif isinstance(part, bytes | bytearray | pickle.PickleBuffer):  # as another table's column
            self._size += memoryview(part).nbytes // 8
        elif isinstance(part, list | set):
            self._size += len(part)
        self._check()
        return None

    def _check(self) -> None:
        if max(self._size, len(self.numbers)) >= self._most:
            raise _TooMuch


def holds_data(thing: Any, fit: Fit) -> bool:
    """Whether it holds enough to be a column, or a value that few people of the fit have."""
    try:
        held = Contents(thing, ROWS_PER_BIN)
    except (_TooMuch, pickle.PicklingError, TypeError):
        return True
    if sum(map(len, held.texts)) > MOST_HELD_TEXT:
        return True
    if not fit.has_rows:
        return False
    sample = fit.sample
    values = held.texts | {x for x in held.numbers if float(f"{x:.{ROUND_DIGITS}g}") != x}
    columns = [fit.recorded_outcome, *(pv.values for pv in sample.pvs), sample.rows.index]
    columns += [own.values for own in sample.covariates.variables.values()]
    for column in map(np.asarray, columns):
        for value in values:
            if isinstance(value, str) and column.dtype.kind != "O":
                continue
            if column.dtype.kind in "fiO" and 0 < np.count_nonzero(column == value) < ROWS_PER_BIN:
                return True
    return False
