"""Let a Dask worker reuse freed memory while it fits a shard.

Dask starts its workers with glibc's ``MALLOC_TRIM_THRESHOLD_`` set low. Every freed array then goes
back to the system, and the next one must be paged in again, which can triple a fit's time.
"""

import ctypes
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from etereg.warnings_and_threads import SharedContext

_TRIM, _MMAP = -1, -3  # mallopt's M_TRIM_THRESHOLD and M_MMAP_THRESHOLD
_DEFAULT_MMAP, _LARGEST_MMAP = 2**17, 2**25  # bytes; see mallopt(3)


@contextmanager
def _keeping_freed_memory() -> Iterator[None]:
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    is_users_own = "MALLOC_MMAP_THRESHOLD_" in os.environ
    is_glibc = platform.libc_ver()[0] == "glibc"
    if is_users_own or not (trim.isdecimal() and is_glibc and _is_dasks_process()):
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_MMAP, _LARGEST_MMAP)
    libc.mallopt(_TRIM, 2 * _LARGEST_MMAP)  # the pair at which glibc's own rule would settle
    try:
        yield
    finally:  # Dask pauses a worker that holds much memory, so none may stay behind
        libc.mallopt(_MMAP, _DEFAULT_MMAP)
        libc.mallopt(_TRIM, int(trim))
        libc.malloc_trim(0)


def _is_dasks_process() -> bool:
    """A worker without a nanny may be a thread of the user's process, which must stay as it is."""
    try:
        return sys.modules["distributed"].get_worker().nanny is not None
    except (KeyError, ValueError):
        return False


reusing_memory = SharedContext(_keeping_freed_memory)
