"""Deal a Dask table's rows into shards at random, whatever its partitions hold.

A row's shard follows from the seed and its position, or from the label of its cluster or matched
set. So it depends neither on the partitions nor on the workers.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.exceptions import EteError
from etereg.inputs.formula.split_parts import pieces, split_formula
from etereg.inputs.table.read_table import Table
from etereg.shards.schedule import computed
from etereg.thresholds import ROWS_PER_DEALT_BLOCK

ROW, SHARD = "__etereg_row__", "__etereg_shard__"
_CHANGED = (
    "The Dask table gave other rows when it was read again. If it is a random sample, or its "
    "files are being written, store it first with to_parquet() or persist()."
)


@dataclass(frozen=True)
class Dealer:
    """``table`` has only the columns that are used."""

    table: Any
    lengths: list[int]  # of its partitions
    units: list[Any]  # the columns that label what must stay whole; none for single rows
    seed: int

    def shards(self, count: int) -> Any:
        """A Dask table with one shard in each partition. `in_order` makes it ready to fit."""
        tagged = self._mapped(_with_shard, count)
        return tagged.set_index(SHARD, divisions=[*range(count), count - 1])

    def sample(self, share: float, keeps_units: bool) -> pd.DataFrame:
        """That share of the rows, with their place in the deal, from 0 to 1, as `SHARD`."""
        units = self.units if keeps_units else []
        return computed(replace(self, units=units)._mapped(_first, share))[0]

    def _mapped(self, function: Any, argument: float) -> Any:
        starts, meta = np.cumsum([0, *self.lengths]).tolist(), self.table._meta
        units, seed, lengths = self.units, self.seed, self.lengths

        def tag(part: pd.DataFrame, partition_info: Mapping[str, int] | None = None) -> Any:
            number = partition_info["number"] if partition_info else 0
            if partition_info and lengths[number : number + 1] != [len(part)]:
                raise EteError(_CHANGED)
            part = part.copy(deep=False)  # assign() would copy every column under pandas 2
            part.index = pd.RangeIndex(len(part))
            part[ROW] = starts[number] + np.arange(len(part))
            return function(part, _places(part, units, seed), argument)

        return self.table.map_partitions(tag, meta=tag(meta), clear_divisions=True)


def in_order(shard: pd.DataFrame) -> pd.DataFrame:
    """A shuffle delivers rows in any order. The index becomes each one's position in the table."""
    order = np.argsort(shard[ROW].to_numpy(), kind="stable")
    frame = shard.copy(deep=False)
    frame.index = pd.Index(frame.pop(ROW).to_numpy())
    if SHARD in frame:
        del frame[SHARD]
    return frame.take(order)


def _with_shard(part: pd.DataFrame, places: Array, count: int) -> pd.DataFrame:
    part[SHARD] = (places * count).astype(np.int64)
    return part


def _first(part: pd.DataFrame, places: Array, share: float) -> pd.DataFrame:
    part[SHARD] = places
    return part[places < share]


def _places(part: pd.DataFrame, units: list[Any], seed: int) -> Array:
    """A uniform number for each row, which the rows of one unit share."""
    labels = part[units or [ROW]]
    # A label may be an integer in one partition, and a float beside a gap in another.
    numeric = {name: float for name in labels if pd.api.types.is_numeric_dtype(labels[name])}
    hashes = pd.util.hash_pandas_object(labels.astype(numeric), index=False).to_numpy()
    key = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    return (pd.util.hash_array(hashes ^ key) >> np.uint64(11)) / 2.0**53


def used_columns(table: Table, formula: str, options: Mapping[str, Any]) -> list[Any]:
    """The columns whose names stand in the formula or in an option; all of them under '.'."""
    if "." in pieces(split_formula(formula).covariates):
        return [table.label(name) for name in table.names]
    text = " ".join([formula, *(name for value in options.values() for name in names_in(value))])
    found = (
        name
        for name in table.columns
        if re.search(rf"(?<!\w){re.escape(name.strip())}(?!\w)", text)
    )
    return [table.label(name) for name in found]


def names_in(option: Any) -> list[str]:
    """The text within an option's value."""
    values = option.values() if isinstance(option, Mapping) else option
    many = isinstance(option, Mapping | list | tuple)
    return [value for value in (values if many else [option]) if isinstance(value, str)]


def whole_units(
    table: Any, clusters: list[Any], blocks: list[Any], rows: int, shards: int
) -> tuple[list[Any], bool]:
    """The columns of what must stay whole, and whether that includes the blocks."""
    if not blocks:
        return clusters, False
    keys = [blocks, *([clusters, list(dict.fromkeys(blocks + clusters))] if clusters else [])]
    n_blocks, *others = computed(*(table[key].drop_duplicates().shape[0] for key in keys))
    n_units, n_pieces = others or (rows, rows)
    if n_pieces >= ROWS_PER_DEALT_BLOCK * shards * n_blocks:  # each shard gets some of each block
        return clusters, False
    if n_pieces == n_units:
        return blocks, True
    if n_pieces == n_blocks:
        return clusters, True
    raise EteError(
        "The blocks are small and cut across the clusters, so no shard could keep both whole. "
        "Leave out blocks=, and give each row's chance of treatment as propensity=."
    )
