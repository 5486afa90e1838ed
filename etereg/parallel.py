"""Run tasks through joblib, with one progress bar for all of them."""

import io
import sys
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import (
    ExitStack,
    closing,
    contextmanager,
    nullcontext,
    redirect_stderr,
    redirect_stdout,
)
from typing import Any, TypeVar

import cloudpickle
from joblib import Parallel, delayed

from etereg.isolation import collected_warnings, single_threaded

Result = TypeVar("Result")

PROGRESS_DELAY = 2.0  # seconds
_FEW_TASKS = 100
_FEW_COLUMNS = 64


class Runner:
    """A context manager that runs the tasks of one call.

    ``progress`` is True for a bar at once, None for one after `PROGRESS_DELAY`, False for none.
    """

    def __init__(self, n_jobs: int | None = None, progress: bool | None = False) -> None:
        self._n_jobs = n_jobs
        self._progress = progress if _is_open(sys.stderr) else False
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
        results = []
        stream = _results(self._n_jobs, function, shared, tasks)
        # Worker threads share this process's BLAS, whose limit must outlast each of their tasks.
        # Closing the generator stops the workers, also when Ctrl-C lands in this loop.
        with _standard_streams(), single_threaded(), closing(stream):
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
            with collected_warnings():  # a notebook without widgets gets the text bar
                from tqdm.auto import tqdm
            self._bar = tqdm(
                total=self._total, initial=self._done, desc="etereg", unit="task", leave=False
            )


def threads_for(rows: int, columns: int) -> Any:
    """One thread for a small or narrow fit, whose matrix products are too short to share.

    More threads gain nothing there, and stall badly when the cores are busy.
    """
    is_short = columns <= _FEW_COLUMNS or rows * columns**2 < 1e8
    return single_threaded() if is_short else nullcontext()


def _results(
    n_jobs: int | None, function: Callable[[Any, Any], Result], shared: Any, tasks: Sequence[Any]
) -> Generator[Result, None, None]:
    # joblib's batches save a little overhead, but with few tasks the last leaves workers idle.
    batch_size = 1 if len(tasks) <= _FEW_TASKS else "auto"
    try:
        parallel = Parallel(n_jobs=n_jobs, batch_size=batch_size, return_as="generator")
    except ValueError:
        # The multiprocessing back end returns its results all at once, and its plain pickle
        # knows no lambdas or local classes.
        job = cloudpickle.dumps((function, shared))
        results = Parallel(n_jobs=n_jobs)(delayed(_run_pickled)(job, task) for task in tasks)
        yield from map(cloudpickle.loads, results)
    else:
        yield from parallel(delayed(_run)(function, shared, task) for task in tasks)


def _run(function: Callable[[Any, Any], Result], shared: Any, task: Any) -> Result:
    with single_threaded():
        return function(shared, task)


def _run_pickled(job: bytes, task: Any) -> bytes:
    function, shared = cloudpickle.loads(job)
    return cloudpickle.dumps(_run(function, shared, task))


def _is_open(stream: Any) -> bool:
    return stream is not None and not getattr(stream, "closed", False)


@contextmanager
def _standard_streams() -> Iterator[None]:
    """Starting a worker flushes both streams, which a program without a console lacks."""
    with ExitStack() as stack:
        if not _is_open(sys.stdout):
            stack.enter_context(redirect_stdout(io.StringIO()))
        if not _is_open(sys.stderr):
            stack.enter_context(redirect_stderr(io.StringIO()))
        yield
