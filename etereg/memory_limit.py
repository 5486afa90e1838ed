"""Refuse work that is too large before anything is allocated."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from numbers import Real
from pathlib import Path

from etereg.exceptions import EteError


class _DefaultLimit(str):
    """Text that can be told from the same limit typed by the user."""


DEFAULT_LIMIT: str = _DefaultLimit("4GB")
OR_SHARDS = "pass a Dask DataFrame, which is fitted in shards"

_UNITS = {"": 1.0, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}
_BYTES_PER_ROW = 330  # of a fit's vectors, beside its matrices
_BYTES_PER_SPLIT = 200  # for each further outcome, arm or repeat
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLarge(EteError):
    """Work that would exceed ``max_memory``."""


@dataclass(frozen=True)
class Limit:
    """The bytes that a fit's matrices may take, and those that it may take in all."""

    matrices: float
    total: float
    is_given: bool = True

    @classmethod
    def of(cls, max_memory: float | str) -> "Limit":
        """The default bounds the matrices alone. The rest may take what the machine has."""
        size = parse_limit(max_memory)
        if isinstance(max_memory, _DefaultLimit):
            return cls(size, machine_memory(), is_given=False)
        return cls(size, size)

    def holds(self, matrices: float, vectors: float) -> bool:
        return matrices <= self.matrices and matrices + vectors <= self.total

    def check(self, matrices: float, vectors: float, what: str, fix: str) -> None:
        limit = self.matrices if matrices > self.matrices else self.total
        check_memory(matrices + vectors, limit, what, fix)


def parse_limit(limit: float | str) -> float:
    """A memory limit in bytes, from a number or from text such as ``"16GB"``."""
    if isinstance(limit, Real) and not isinstance(limit, bool) and limit > 0:
        return float(limit)
    found = re.fullmatch(r"(\d+\.?\d*)\s*([KMGT]?)B", str(limit).strip().upper())
    if found is None or not float(found[1]):
        raise EteError(
            f"max_memory must be a positive number of bytes or text like '16GB', not {limit!r}."
        )
    return float(found[1]) * _UNITS[found[2]]


@cache
def machine_memory() -> float:
    """The memory and the swap space, or a container's share of them. Infinite if unknown."""
    found = math.inf
    with suppress(AttributeError, ValueError, OSError):  # Windows
        found = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for name in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            found = min(found, int(Path(name).read_text()))
    with suppress(OSError, ValueError, IndexError):
        found += 1024 * int(Path("/proc/meminfo").read_text().split("SwapTotal:")[1].split()[0])
    return found


def shown_bytes(size: float) -> str:
    """As in ``240 MB``."""
    size = float(f"{size:.3g}")
    unit = next((unit for unit in "GMK" if size >= _UNITS[unit]), "")
    return f"{size / _UNITS[unit]:,.10g} {unit}B"


def design_bytes(rows: int, columns: float) -> float:
    """Working memory of a fit: three copies of the matrix, and the folds' Gram matrices."""
    return 8.0 * (3 * rows * columns + 50 * min(rows, columns) ** 2)


def completion_bytes(rows: int) -> float:
    """The vectors of a fit that completes missing or censored values, beside its matrices."""
    return 8.0 * 56 * rows


def vector_bytes(rows: int, splits: int = 1) -> float:
    """What any fit takes beside its matrices. A split is one outcome, arm and repeat."""
    return rows * (_BYTES_PER_ROW + _BYTES_PER_SPLIT * (splits - 1.0))


def check_memory(needed: float, limit: float, what: str, fix: str) -> None:
    if needed > limit:
        raise TooLarge(
            f"{what} would need about {shown_bytes(needed)}, above the limit of "
            f"{shown_bytes(limit)}. {fix}, or raise the limit, as in "
            f"max_memory='{int(needed / 1e9) + 1}GB'."
        )


@contextmanager
def explaining_exhaustion() -> Iterator[None]:
    """For a machine that has less memory, or a shorter stack, than the limits allow."""
    try:
        yield
    except MemoryError as error:
        raise EteError(
            "The process ran out of memory. Use fewer rows or covariates, and set max_memory= "
            "to what is free so that such a design is refused at once."
        ) from error
    except RecursionError as error:
        raise EteError(
            "The work passed Python's limit on nested calls. If an expression in the formula or "
            "in subset= is very long, compute it as a column first."
        ) from error
