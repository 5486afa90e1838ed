"""A Dask table's partitions: their sizes, and their rows as the whole table would hold them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from etereg.exceptions import EteError
from etereg.shards.schedule import each_part

POSITION = "__position__"  # the name of an index that only counts the rows

_WEIGHED_ROWS = 1000
_CHANGED = (
    "The Dask table gave other rows when it was read again. If it is a random sample, or its "
    "files are being written, store it first with to_parquet() or persist()."
)


@dataclass(frozen=True)
class Partitions:
    """What one reading of the table has shown."""

    starts: list[int]  # the position of each one's first row, and then the number of rows
    sizes: list[float]  # in bytes
    dtypes: dict[Any, Any]  # the common type of each column in which they differ
    keeps_index: bool

    @classmethod
    def of(cls, parts: Sequence[Any], threads: int, keeps_index: bool) -> "Partitions":
        lengths, sizes, firsts = zip(*each_part(parts, _glance, threads), strict=True)
        dtypes = {}
        for name in firsts[0]:
            kinds = {str(first[name].dtype): first[name] for first in firsts if len(first)}
            if kinds and len({str(first[name].dtype) for first in firsts}) > 1:
                dtypes[name] = pd.concat(kinds.values()).dtype
        return cls(np.cumsum([0, *lengths]).tolist(), list(sizes), dtypes, keeps_index)

    @property
    def nobs(self) -> int:
        return self.starts[-1]

    def positions(self, number: int) -> pd.RangeIndex:
        return pd.RangeIndex(self.starts[number], self.starts[number + 1], name=POSITION)

    def read(self, number: int, part: pd.DataFrame) -> pd.DataFrame:
        """With the table's types. Unless the index is needed, it gives each row's position."""
        if len(part) != len(self.positions(number)):
            raise EteError(_CHANGED)
        part = part.copy(deep=False)
        for name, dtype in self.dtypes.items():
            part[name] = part[name].astype(dtype)
        if not self.keeps_index:
            part.index = self.positions(number)
        return part


def _glance(number: int, part: pd.DataFrame) -> tuple[int, float, pd.DataFrame]:
    """Its length, about its bytes, and its first row."""
    some = part.take(np.arange(0, len(part), len(part) // _WEIGHED_ROWS + 1))
    for name in some.select_dtypes("category"):
        some[name] = some[name].cat.remove_unused_categories()
    size = some.memory_usage(index=False, deep=True).sum() * len(part) / max(len(some), 1)
    return len(part), float(size), some.take(np.arange(min(len(some), 1)))
