"""Numbers as text, and the tables that the summaries share."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.estimation.inference import Estimate, WaldTest, critical_value, statistics
from etereg.exceptions import EteError, check_between
from etereg.reporting.summary import TextTable


def number_format(sizes: Any) -> str:
    """One format for a table: two digits of the smallest size, and at least three decimals."""
    sizes = np.abs(np.asarray(sizes, dtype=float))
    sizes = sizes[sizes > 0]
    if len(sizes) == 0:
        return ".3f"
    decimals = max(3, 1 - int(np.floor(np.log10(sizes.min()))))
    return ".3e" if decimals > 6 or sizes.max() >= 1e7 else f".{decimals}f"


def number(value: float, spec: str) -> str:
    return "" if np.isnan(value) else format(value, "z" + spec)


def pvalue_text(pvalue: float) -> str:
    return "<0.001" if pvalue < 0.001 else number(pvalue, ".3f")


def coefficient_table(
    names: Sequence[str],
    estimate: Estimate,
    alpha: float,
    caption: str = "",
    adjusted: Array | None = None,
) -> TextTable:
    """``adjusted`` p-values get a last column."""
    letter = "z" if estimate.df is None else "t"
    header = ["", "coef", "std err", letter, f"P>|{letter}|", *limits_header(alpha)]
    spec, critical = number_format(estimate.std_err), critical_value(alpha, estimate.df)
    rows = []
    columns = (names, estimate.values, estimate.std_err, *statistics(estimate))
    for name, value, error, ratio, pvalue in zip(*columns, strict=True):
        limits = [number(value + sign * critical * error, spec) for sign in (-1, 1)]
        rest = [number(error, spec), number(ratio, ".3f"), number(pvalue, ".3f"), *limits]
        rows.append([name, number(value, spec), *(rest if error else ["exact", "", "", "", ""])])
    if adjusted is not None:
        header.append("adj. p")
        rows = [[*row, number(pvalue, ".3f")] for row, pvalue in zip(rows, adjusted, strict=True)]
    return TextTable(header, rows, caption)


def limits_header(alpha: float) -> list[str]:
    check_between("alpha", alpha, 0, 1)
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def frame_table(
    frame: pd.DataFrame, header: Sequence[str], caption: str = "", spec: str | None = None
) -> TextTable:
    """A frame's index and columns. Floats share ``spec``, or get one per column."""
    columns = [[str(label) for label in frame.index]]
    for _, values in frame.items():
        if values.dtype.kind == "f":
            chosen = spec or number_format([values.abs().max()])
            columns.append([number(value, chosen) for value in values])
        else:
            columns.append([f"{v:,}" if values.dtype.kind == "i" else str(v) for v in values])
    return TextTable(["", *header], list(zip(*columns, strict=True)), caption)


def test_words(test: Callable[[], WaldTest]) -> str:
    """A test's result for a summary, or why there is none."""
    try:
        return repr(test())
    except EteError as error:
        return str(error)


def set_words(ends: Sequence[Sequence[float]], spec: str) -> str:
    """A confidence set of one or two pieces.

    One that holds zero, and is unbounded both ways, says nothing of sign or size.
    """
    (first, gap_from), (gap_to, last) = ends[0], ends[-1]
    if np.isinf(first) and np.isinf(last) and len(ends) == 1:
        return "uninformative: any value (unbounded)"
    if np.isinf(first) and np.isinf(last) and not gap_from < 0 < gap_to:
        return f"uninformative: all but {number(gap_from, spec)} to {number(gap_to, spec)}"

    def piece(lower: float, upper: float) -> str:
        if np.isinf(lower):
            return f"{number(upper, spec)} or less"
        if np.isinf(upper):
            return f"{number(lower, spec)} or more"
        return f"{number(lower, spec)} to {number(upper, spec)}"

    return ", or ".join(piece(*pair) for pair in ends)
