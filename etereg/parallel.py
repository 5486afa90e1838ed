"""Run tasks through joblib, with one progress bar for all of them."""

import asyncio
import io
import pickle
import sys
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import (
    ExitStack,
    closing,
    contextmanager,
    nullcontext,
    redirect_stderr,
    redirect_stdout,
)
from functools import partial
from typing import Any, TypeVar

import cloudpickle
from joblib import Parallel, delayed
from joblib.parallel import get_active_backend

from etereg.exceptions import EteError
from etereg.warnings_and_threads import collected_warnings, single_threaded

Result = TypeVar("Result")

PROGRESS_DELAY = 2.0  # seconds
NO_WORKER_WAIT = 60.0  # seconds; a restart takes a few
_FEW_TASKS = 100
_FEW_COLUMNS = 64
_LOST_WORKER = (
    "A worker was lost before it finished its task. Most often it ran out of memory, or the "
    "learner crashed it. Give each worker more memory, or fit without workers to see the cause. "
    "For a table in shards, lower max_memory to what one worker's thread has."
)
_NO_WORKER = (
    "The Dask cluster has had no worker for {:.0f} seconds, and has asked for none. If its workers "
    "were lost, they most often ran out of memory. Start workers, and call again."
)
CANNOT_LOAD = (
    "The workers cannot load the learner or etereg ({}). Install the same packages on every "
    "worker, and make your own modules importable there; on Dask, Client.upload_file does so."
)


class Runner:
    """A context manager that runs the tasks of one call.

    ``progress`` is True for a bar at once, and False for none. None is for one after
    `PROGRESS_DELAY`, if anyone can see it.
    """

    def __init__(self, n_jobs: int | None = None, progress: bool | None = False) -> None:
        self._n_jobs = n_jobs
        is_wanted = _is_open(sys.stderr) and (progress or _is_watched(sys.stderr))
        self._progress = progress if is_wanted else False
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
        backend, _ = get_active_backend()
        if _is_dask(backend):
            stream = _dask_results(backend, function, shared, tasks)
        else:
            stream = _joblib_results(self._n_jobs, function, shared, tasks)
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


def _joblib_results(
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
        try:
            yield from parallel(delayed(_run)(function, shared, task) for task in tasks)
        except BrokenExecutor as error:
            if "un-serialize" not in str(error):
                raise EteError(_LOST_WORKER) from error
            reason = str(error.__cause__ or error).strip('"\n').rpartition("\n")[2]
            raise EteError(CANNOT_LOAD.format(reason)) from error


def _is_dask(backend: Any) -> bool:
    """joblib does not document these parts. Without them, it runs the tasks on Dask itself."""
    has_parts = hasattr(backend, "client") and hasattr(backend, "submit_kwargs")
    return has_parts and type(backend).__name__ == "DaskDistributedBackend"


def _dask_results(
    backend: Any, function: Callable[[Any, Any], Result], shared: Any, tasks: Sequence[Any]
) -> Generator[Result, None, None]:
    """Through the back end's own client: joblib waits for ever for a task that Dask gave up.

    The work travels as bytes, so that a failed import is one task's result. Inside Dask's own
    messages it would break the connection to the worker.
    """

    def run(job: bytes, task: bytes) -> bytes | str:  # local, so that it needs no etereg to load
        try:
            work = pickle.loads(job)
        except Exception as error:
            return f"{type(error).__name__}: {error}"
        return cloudpickle.dumps(work(pickle.loads(task)))

    backend.effective_n_jobs(-1)  # waits for a first worker, or says that none came
    client, options = backend.client, {"pure": False} | backend.submit_kwargs
    futures = []
    try:
        # With the last worker that holds scattered data, Dask cancels the tasks that need it.
        job = client.scatter(cloudpickle.dumps(partial(_run, function, shared)), hash=False)
        futures = [job]
        futures += client.map(run, [job] * len(tasks), list(map(pickle.dumps, tasks)), **options)
        # The context frees the thread, if this is itself a worker's task.
        with explaining_lost_workers(), backend.retrieval_context():
            for future in futures[1:]:
                wait_until(future.done, client)
                result = future.result()
                future.release()
                if isinstance(result, str):
                    raise EteError(CANNOT_LOAD.format(result))
                yield pickle.loads(result)
    finally:
        for future in futures:
            future.release()


def wait_until(is_ready: Callable[[], bool], client: Any) -> None:
    """Dask itself would wait for ever on a cluster that has lost its last worker."""
    checked = staffed = time.monotonic()
    while not is_ready():
        time.sleep(0.005)
        if (now := time.monotonic()) - checked < NO_WORKER_WAIT / 10:
            continue
        checked = now
        # A requested worker may stand in a job queue for hours.
        if getattr(client.cluster, "requested", None) or client.nthreads():
            staffed = now
        elif now - staffed > NO_WORKER_WAIT:
            raise EteError(_NO_WORKER.format(NO_WORKER_WAIT))


@contextmanager
def explaining_lost_workers() -> Iterator[None]:
    """For work on a Dask cluster, once it has given up retrying."""
    from distributed import KilledWorker

    try:
        yield
    except (KilledWorker, CancelledError, asyncio.CancelledError) as error:
        raise EteError(_LOST_WORKER) from error


def _run(function: Callable[[Any, Any], Result], shared: Any, task: Any) -> Result:
    with single_threaded():
        return function(shared, task)


def _run_pickled(job: bytes, task: Any) -> bytes:
    function, shared = cloudpickle.loads(job)
    return cloudpickle.dumps(_run(function, shared, task))


def _is_open(stream: Any) -> bool:
    return stream is not None and not getattr(stream, "closed", False)


def _is_watched(stream: Any) -> bool:
    """A terminal or a notebook. In a log, a bar would only leave its control characters."""
    return type(stream).__module__.startswith("ipykernel") or getattr(stream, "isatty", bool)()


@contextmanager
def _standard_streams() -> Iterator[None]:
    """Starting a worker flushes both streams, which a program without a console lacks."""
    with ExitStack() as stack:
        if not _is_open(sys.stdout):
            stack.enter_context(redirect_stdout(io.StringIO()))
        if not _is_open(sys.stderr):
            stack.enter_context(redirect_stderr(io.StringIO()))
        yield
