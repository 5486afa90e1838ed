"""Refuse work that is too large before anything is allocated."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real

from etereg.exceptions import EteError

DEFAULT_LIMIT = "4GB"

_UNITS = {"": 1.0, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}


class TooLarge(EteError):
    """Work that would exceed ``max_memory``."""


def parse_limit(limit: float | str) -> float:
    """A memory limit in bytes, from a number or from text such as ``"16GB"``."""
    if isinstance(limit, Real) and not isinstance(limit, bool) and limit > 0:
        return float(limit)
    found = re.fullmatch(r"(\d+\.?\d*)\s*([KMGT]?)B", str(limit).strip().upper())
    if found is None:
        raise EteError(f"max_memory must be a number of bytes or text like '16GB', not {limit!r}.")
    return float(found[1]) * _UNITS[found[2]]


def design_bytes(rows: int, columns: float) -> float:
    """Working memory of a fit: three copies of the matrix, and the folds' Gram matrices."""
    return 8.0 * (3 * rows * columns + 50 * min(rows, columns) ** 2)


def completion_bytes(rows: int) -> float:
    """The vectors of a fit that completes missing or censored values, beside its matrices."""
    return 8.0 * 56 * rows


def check_memory(needed: float, limit: float, what: str, fix: str) -> None:
    if needed > limit:
        raise TooLarge(
            f"{what} would need about {needed / 1e9:,.3g} GB, above the limit of "
            f"{limit / 1e9:.3g} GB. {fix}, or raise the limit, as in "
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
