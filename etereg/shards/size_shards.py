"""What a shard may take, and so how many there must be."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass

from etereg.exceptions import EteError
from etereg.memory_limit import Limit, TooLarge, shown_bytes
from etereg.shards.deal import Deal
from etereg.shards.schedule import current_client
from etereg.thresholds import (
    FEWEST_SHARD_ROWS,
    SHARD_BYTES,
    SHARD_SHARE_OF_LIMIT,
    SHARD_SHARE_OF_MEMORY,
)

MOST_SHARDS = 100_000
UNEVENNESS = 1.1  # the most by which chance makes a shard of single rows exceed the average

Cost = Callable[[int], float]  # the bytes of a fit of so many rows

_IDLE_WORKER = 250e6  # bytes, with its imports


@dataclass(frozen=True)
class Room:
    aim: float  # the bytes of the ordinary fit of an average shard
    enough: float  # those of the largest one in all, beyond which there must be more shards
    most: float  # those beyond which it is refused
    worker: float = math.inf  # the memory of the largest worker

    @classmethod
    def of(cls, limit: Limit) -> "Room":
        """The user's limit; or else what the workers, or this machine, can hold."""
        client = current_client()
        workers = [] if client is None else list(client.scheduler_info()["workers"].values())
        sizes = [(own["memory_limit"] or math.inf, own["nthreads"]) for own in workers]
        worker = max((size for size, _ in sizes), default=math.inf)
        if limit.is_given:
            most = min(max(limit.total, SHARD_BYTES), worker)
            enough = min(max(SHARD_SHARE_OF_LIMIT * limit.total, SHARD_BYTES), worker)
            return cls(limit.total, enough, most, worker)
        if not sizes:
            enough = SHARD_SHARE_OF_LIMIT * limit.total
            return cls(min(limit.matrices, enough), enough, limit.total)
        of_thread = min(size / threads for size, threads in sizes)
        aim = min(limit.matrices, SHARD_SHARE_OF_MEMORY * of_thread)
        return cls(aim, of_thread / 2, worker, worker)

    def can_gather(self, table_bytes: float) -> bool:
        """A table that no worker could join into one frame is meant to stay on the cluster."""
        return 2 * table_bytes + _IDLE_WORKER <= self.worker

    def threads(self, task_bytes: float) -> int:
        """How many such tasks this machine may run at once."""
        return max(int(min(self.aim / max(task_bytes, 1), os.cpu_count() or 1)), 1)

    def count(self, cost: Cost, nobs: int) -> int:
        """The fewest shards. A wide design has a part that does not shrink with its rows."""
        count = max(math.ceil(cost(nobs) / self.aim), 2)
        most = min(nobs // FEWEST_SHARD_ROWS, MOST_SHARDS)
        while count <= most and cost(nobs // count) > UNEVENNESS * self.aim:
            count += math.ceil(count / 20)
        if count > most:
            raise too_little(self.aim)
        return count

    def fitting(
        self, deal: Deal, cost: Cost, nobs: int, count: int, is_fixed: bool
    ) -> tuple[Deal, int]:
        """A deal and a count that leave no shard empty, and none too large."""
        if nobs < FEWEST_SHARD_ROWS * count:
            raise EteError(f"{nobs:,} rows are too few for {count:,} shards. Use fewer shards.")

        def largest(own: Deal) -> float:
            return cost(int(own.loads(count, nobs).max()))

        lump = UNEVENNESS * cost(int(max(deal.lumps, default=0)))
        wanted = self.most if is_fixed else min(max(self.enough, lump), self.most)
        if deal.pinned is not None or deal.leaves_empty(count) or largest(deal) > wanted:
            deal = deal.evened(count)
        is_divisible = lump < self.most
        while not is_fixed and is_divisible and largest(deal) > wanted:
            if count >= nobs // FEWEST_SHARD_ROWS:
                break
            count += math.ceil(count / 20)
            deal = deal.evened(count)
        if largest(deal) > self.most:
            raise self._too_large(largest(deal), len(deal.lumps) > 0 and not is_divisible, is_fixed)
        if deal.leaves_empty(count):
            raise EteError(
                f"There are only {len(deal.lumps):,} clusters, blocks or strata that must each "
                f"stay whole, too few for {count:,} shards. Use fewer shards, or a larger "
                "max_memory."
            )
        return deal, count

    def _too_large(self, needed: float, is_one_unit: bool, is_fixed: bool) -> TooLarge:
        text = f"The largest shard would need about {shown_bytes(needed)}"
        if is_one_unit:
            text += ", since a cluster, block or stratum must stay whole"
        if needed > self.worker:
            fix = "Leave out shards= and max_memory=, so that the workers' memory sets them"
            fix = "Use larger workers" if is_one_unit else fix
            return TooLarge(f"{text}. That is more than any worker has. {fix}.")
        fix = "Leave out shards=, or raise" if is_fixed and not is_one_unit else "Raise"
        return TooLarge(f"{text}. That is above the memory limit. {fix} max_memory.")


def too_little(limit: float) -> TooLarge:
    return TooLarge(
        f"No shard could be fitted within {shown_bytes(limit)}. Raise max_memory, which takes "
        "bytes or text such as '4GB'."
    )
