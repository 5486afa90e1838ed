"""Run work on the user's Dask client, or else on the local scheduler."""

import pickle
import sys
from collections.abc import Callable
from typing import Any

import cloudpickle
import pandas as pd

from etereg.exceptions import EteError
from etereg.parallel import CANNOT_LOAD, Runner, explaining_lost_workers, wait_until
from etereg.thresholds import SHARD_SHARE_OF_MEMORY


def computed(*collections: Any) -> list[Any]:
    """As ``dask.compute``, but lost workers end in an error that says so."""
    import dask

    client = current_client()
    if client is None:
        return list(dask.compute(*collections))
    return _on(client, list(collections), Runner())


def each_partition(
    table: Any, task: Callable[[int, pd.DataFrame], Any], threads: int, runner: Runner
) -> list[Any]:
    """``task(number, partition)`` for each, in order. ``threads`` is for the local scheduler."""
    import dask

    job = cloudpickle.dumps(task)

    def run(number: int, partition: pd.DataFrame) -> bytes | str:
        """Local, and given bytes, so that a worker without our packages can still say so."""
        try:
            work = pickle.loads(job)
        except Exception as error:
            return f"{type(error).__name__}: {error}"
        return cloudpickle.dumps(work(number, partition))

    tasks = [dask.delayed(run)(*pair) for pair in enumerate(table.to_delayed())]
    runner.expect(len(tasks))
    client = current_client()
    found = _locally(tasks, threads, runner) if client is None else _on(client, tasks, runner)
    for result in found:
        if isinstance(result, str):
            raise EteError(CANNOT_LOAD.format(result))
    return list(map(pickle.loads, found))


def check_room(shard_bytes: float) -> None:
    """Dask would otherwise shuffle the table and lose a worker, several times over."""
    client = current_client()
    workers = [] if client is None else list(client.scheduler_info()["workers"].values())
    if workers and all(0 < (worker["memory_limit"] or 0) < shard_bytes for worker in workers):
        room = min(worker["memory_limit"] / worker["nthreads"] for worker in workers)
        raise EteError(
            f"Each shard would need about {shard_bytes / 1e9:.2g} GB, which is more than any "
            f"worker has. Pass max_memory='{room * SHARD_SHARE_OF_MEMORY / 1e6:.0f}MB' for smaller "
            "shards, and leave out shards=."
        )


def current_client() -> Any:
    """None unless the user has started one."""
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].get_client()
    except ValueError:
        return None


def _locally(tasks: list[Any], threads: int, runner: Runner) -> list[Any]:
    import dask
    from dask.callbacks import Callback

    keys = {task.key for task in tasks}
    with Callback(posttask=lambda key, *_: runner.advance(key in keys)):
        return list(dask.compute(*tasks, num_workers=threads))


def _on(client: Any, tasks: list[Any], runner: Runner) -> list[Any]:
    from distributed import as_completed

    futures = client.compute(tasks)
    try:
        results, finished = {}, as_completed(futures)
        with explaining_lost_workers():
            while not finished.is_empty():
                wait_until(finished.has_ready, client)
                future = next(finished)
                results[future.key] = future.result()
                runner.advance()
        return [results[future.key] for future in futures]
    finally:  # also on Ctrl-C, so that the cluster stops
        client.cancel(futures)
