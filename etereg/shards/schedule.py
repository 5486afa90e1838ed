"""Run work on the user's Dask client, or else on threads of this machine."""

import pickle
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import cloudpickle

from etereg.exceptions import EteError
from etereg.parallel import CANNOT_LOAD, Runner, explaining_lost_workers, wait_until

Task = Callable[[int, Any], Any]  # of a part's number, and the part


def each_part(
    parts: Sequence[Any], task: Task, threads: int, runner: Runner | None = None
) -> list[Any]:
    """``task(number, part)`` for each part, which may be delayed. ``threads`` applies locally."""
    runner, tasks, client = runner or Runner(), delayed_results(parts, task), current_client()
    runner.expect(len(tasks))
    found = _locally(tasks, threads, runner) if client is None else _on(client, tasks, runner)
    return list(map(unpacked, found))


def delayed_results(parts: Sequence[Any], task: Task, pack: Any = cloudpickle.dumps) -> list[Any]:
    """Each part's result, as ``pack`` returns it; or why the task could not be loaded."""
    import dask

    try:
        job = dask.delayed(cloudpickle.dumps(task), pure=False)
    except Exception as error:
        raise EteError(
            f"The learner, or an object that the formula names, cannot be sent to the shards "
            f"({error}). Compute what it gives as a column of the Dask table first."
        ) from error

    def run(job: bytes, number: int, part: Any) -> Any:
        """Local, and given bytes, so that a worker without our packages can still say so."""
        try:
            work = pickle.loads(job)
        except Exception as error:
            return f"{type(error).__name__}: {error}"
        return pack(work(number, part))

    return [dask.delayed(run, pure=False)(job, *pair) for pair in enumerate(parts)]


def unpacked(result: bytes | str) -> Any:
    if isinstance(result, str):
        raise EteError(CANNOT_LOAD.format(result))
    return pickle.loads(result)


def current_client() -> Any:
    """None unless the user has started one."""
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].get_client()
    except ValueError:
        return None


def _locally(tasks: list[Any], threads: int, runner: Runner) -> list[Any]:
    """The pool is our own, so that no task outlives an error or Ctrl-C."""
    import dask
    import pyarrow
    from dask.callbacks import Callback

    keys = {task.key for task in tasks}

    def after_task(key: Any, *_: Any) -> None:
        runner.advance(key in keys)
        pyarrow.default_memory_pool().release_unused()  # or it keeps several partitions' worth

    with ThreadPoolExecutor(threads) as pool, Callback(posttask=after_task):
        if dask.config.get("scheduler", None):  # the user's choice
            return list(dask.compute(*tasks, num_workers=threads))
        return list(dask.compute(*tasks, scheduler=pool if threads > 1 else "synchronous"))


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
