"""Run tasks through joblib, with one progress bar for all of them."""

import sys
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing, nullcontext
from functools import lru_cache
from typing import Any, TypeVar

from joblib import Parallel, delayed
from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")

PROGRESS_DELAY = 2.0  # seconds


class Runner:
    """A context manager that runs the tasks of one call.

    ``progress`` is True for a bar at once, None for one after `PROGRESS_DELAY`, False for none.
    """

    def __init__(self, n_jobs: int | None = None, progress: bool | None = False) -> None:
        self._n_jobs, self._progress = n_jobs, progress
        self._started = time.monotonic()
        self._total = self._done = 0
        self._bar: Any = None

    def __enter__(self) -> "Runner":
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def map(
        self, function: Callable[[Any, Any], Result], shared: Any, tasks: Sequence[Any]
    ) -> list[Result]:
        """``function(shared, task)`` for each task, in order, whatever the back end."""
        if not tasks:
            return []
        self.expect(len(tasks))
        parallel = Parallel(n_jobs=self._n_jobs, return_as="generator")
        results = []
        # Closing the generator stops the workers, also when Ctrl-C lands in this loop.
        with closing(parallel(delayed(_run)(function, shared, task) for task in tasks)) as stream:
            for result in stream:
                results.append(result)
                self.advance()
        return results

    def expect(self, steps: int) -> None:
        self._total += steps
        self.advance(0)

    def advance(self, steps: int = 1) -> None:
        self._done += steps
        if self._bar is not None:
            self._bar.total = self._total
            self._bar.update(steps)
        elif self._progress or (
            self._progress is None and time.monotonic() - self._started > PROGRESS_DELAY
        ):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar
                from tqdm.auto import tqdm
            self._bar = tqdm(
                total=self._total, initial=self._done, desc="etereg", unit="task", leave=False
            )


def single_threaded() -> Any:
    """A context in which BLAS and OpenMP use one thread.

    Workers then never oversubscribe the cores, and sums run in one order for any ``n_jobs``.
    """
    return _controller(len(sys.modules)).limit(limits=1)


def threads_for(rows: int, columns: int) -> Any:
    """One thread for a small fit: more gain nothing, and stall badly when the cores are busy."""
    return single_threaded() if rows * columns**2 < 1e8 else nullcontext()


def _run(function: Callable[[Any, Any], Result], shared: Any, task: Any) -> Result:
    with single_threaded():
        return function(shared, task)


@lru_cache(maxsize=1)
def _controller(modules_loaded: int) -> ThreadpoolController:
    """Scanning for thread pools is slow, so it is repeated only after an import."""
    return ThreadpoolController()
