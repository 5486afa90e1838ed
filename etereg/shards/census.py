"""Count a Dask table's clusters, blocks and strata, and find the largest of each."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.shards.exchange import exchanged, pieces_by
from etereg.shards.hash_labels import label_keys
from etereg.shards.partitions import Partitions

Labels = tuple[Any, ...]  # the columns that together name a group

_LISTED, _LISTED_PER_SHARD = 2000, 50  # the others are small enough to even out by chance


@dataclass(frozen=True)
class GroupSizes:
    count: int
    rows: int  # in all of them, within the subset
    largest: pd.Series  # such rows, by key


def take_census(
    parts: Sequence[Any],
    partitions: Partitions,
    kinds: Sequence[Labels],
    in_subset: Callable[[pd.DataFrame], Array],
    shards: int,
    threads: int,
) -> dict[Labels, GroupSizes]:
    """No process holds more keys than a shard has rows."""
    listed = max(_LISTED, _LISTED_PER_SHARD * shards)
    cut = partial(_key_sizes, partitions, kinds, in_subset, shards)
    found = exchanged(
        parts, cut, shards, partial(_largest_of, len(kinds), listed), (threads, threads)
    )
    return {
        labels: GroupSizes(
            sum(own.count for own in each),
            sum(own.rows for own in each),
            pd.concat([own.largest for own in each]).sort_index().nlargest(listed),
        )
        for labels, each in zip(kinds, zip(*found, strict=True), strict=True)
    }


def _key_sizes(
    partitions: Partitions,
    kinds: Sequence[Labels],
    in_subset: Callable[[pd.DataFrame], Array],
    count: int,
    number: int,
    part: pd.DataFrame,
) -> Iterator[pd.DataFrame]:
    part, frames = partitions.read(number, part), []
    chosen = in_subset(part)
    for kind, labels in enumerate(kinds):
        keys, is_known = label_keys(part, labels)
        codes, distinct = pd.factorize(keys[is_known])
        rows = np.bincount(codes, chosen[is_known], len(distinct)).astype(np.int64)
        frames.append(pd.DataFrame({"kind": np.int8(kind), "key": distinct, "rows": rows}))
    sizes = pd.concat(frames, ignore_index=True)
    return pieces_by((sizes["key"].to_numpy() % count).astype(np.intp), count, sizes)


def _largest_of(kinds: int, listed: int, number: int, sizes: pd.DataFrame) -> list[GroupSizes]:
    each = (sizes[sizes["kind"] == kind].groupby("key")["rows"].sum() for kind in range(kinds))
    return [
        GroupSizes(len(rows), int(rows.sum()), rows[rows > 0].nlargest(listed)) for rows in each
    ]
