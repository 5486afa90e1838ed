"""Run other people's code without changing the process's warning filters or thread pools.

Both are global, and their usual context managers each restore what they found. When threads
overlap, one finds another's temporary state and restores that for good.
"""

import sys
import threading
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import lru_cache, partial
from typing import Any

from threadpoolctl import ThreadpoolController


class SharedContext:
    """For a state of the whole process: the first thread enters it, and the last one leaves it."""

    def __init__(self, context: Callable[[], AbstractContextManager[Any]]) -> None:
        self._context = context
        self._lock, self._users, self._stack = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._stack.enter_context(self._context())
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._stack.close()


class _ThisThread(threading.local):
    caught: list[Warning] | None = None


_this_thread = _ThisThread()


class _MatchesWhileCollecting(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _this_thread.caught is not None


class _Collected(Warning, metaclass=_MatchesWhileCollecting):
    """As a filter's category, it matches every warning of a collecting thread, and no other."""


def _collect_or_show(show: Callable[..., None], message: Warning, *place: Any) -> None:
    if _this_thread.caught is None:
        show(message, *place)
    else:
        _this_thread.caught.append(message)


_saved_warning_state = SharedContext(warnings.catch_warnings)
# From Python 3.14, the filters can be local to a thread, which must then restore its own.
_LOCAL_FILTERS = getattr(sys.flags, "context_aware_warnings", False)


@contextmanager
def collected_warnings() -> Iterator[list[Warning]]:
    """Collect every warning of this thread. Other threads' warnings take their usual course."""
    with warnings.catch_warnings() if _LOCAL_FILTERS else _saved_warning_state:
        warnings.simplefilter("always", _Collected)
        if getattr(warnings.showwarning, "func", None) is not _collect_or_show:
            warnings.showwarning = partial(_collect_or_show, warnings.showwarning)
        caught: list[Warning] = []
        outer, _this_thread.caught = _this_thread.caught, caught
        try:
            yield caught
        finally:
            _this_thread.caught = outer


def single_threaded(kinds: Collection[str] = ("blas", "openmp")) -> AbstractContextManager[Any]:
    """A context in which BLAS and OpenMP use one thread.

    Workers then never oversubscribe the cores, and sums run in one order for any ``n_jobs``.
    """
    controller = _controller(len(sys.modules))
    # A pool that is at one thread is left alone: that may be another thread's temporary limit.
    pools = (pool for pool in controller.info() if pool["user_api"] in kinds)
    busy = [pool["filepath"] for pool in pools if pool["num_threads"] != 1]
    return controller.select(filepath=busy).limit(limits=1) if busy else nullcontext()


def thread_pools() -> list[dict[str, Any]]:
    """What threadpoolctl knows of each BLAS and OpenMP library, from the scan that fits share."""
    return _controller(len(sys.modules)).info()


@lru_cache(maxsize=1)
def _controller(modules_loaded: int) -> ThreadpoolController:
    """Scanning for thread pools is slow, so it is repeated only after an import."""
    return ThreadpoolController()
