"""Which rows are analysed: the subset, missing values and zero weights."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from etereg._typing import Array
from etereg.design.columns import Column
from etereg.design.table import align, as_series
from etereg.exceptions import EteError, EteWarning, MissingDataWarning, show

HEAVY_LOSS = 0.10
UNEQUAL_LOSS = 0.02


@dataclass(frozen=True)
class Rows:
    """The rows used, and an account of the others."""

    index: pd.Index  # of the rows used
    data_index: pd.Index
    labelled: bool  # whether the index is the user's
    used: Array  # a mask over the data
    outside_subset: int
    zero_weight: int
    dropped: int
    missing: dict[str, int]  # by variable; a row can count under several

    def select(self, values: Any, what: str) -> pd.Series:
        """A vector given for all rows, or for the rows used, cut to the rows used."""
        series, labelled = as_series(values, what)
        whole = series.index.equals(self.data_index) if labelled else len(series) == len(self.used)
        return (
            series[self.used] if whole else align(series, labelled, self.index, self.labelled, what)
        )


def subset_mask(column: Column) -> Array:
    """The rows that ``subset=`` selects. A missing value selects nothing."""
    if column.is_number:
        odd = column.values[~np.isin(column.values, (0, 1)) & ~column.missing()]
        if len(odd) == 0:
            return column.values == 1
    else:
        odd = column.values[~column.missing()]
    raise EteError(
        f"subset must be True or False for each row, but it holds {show(odd[0])}. "
        "Pass a condition, such as subset=data['age'] < 65."
    )


def find_missing(
    columns: list[Column], selected: Array, policy: str
) -> tuple[Array, dict[str, int]]:
    """The selected rows that lack any value, and the count for each variable."""
    lost = np.zeros(len(selected), dtype=bool)
    counts = {}
    for column in columns:
        missing = column.missing()
        if missing.any() and (missing := missing & selected).any():
            counts[column.name] = int(missing.sum())
            lost |= missing
    if counts and policy == "raise":
        raise EteError(
            f"{lost.sum()} rows have missing values ({describe_missing(counts)}). "
            "Fill or drop them, or pass missing='drop'."
        )
    if counts and not (selected & ~lost).any():
        raise EteError(
            f"Every row has a missing value ({describe_missing(counts)}). "
            "Leave out the variables that are mostly missing."
        )
    return lost, counts


def describe_missing(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{name}: {count:,}" for name, count in counts.items())


def loss_warnings(
    counts: Mapping[str, int], lost: int, kept: Array, lost_by_arm: Array | None
) -> list[EteWarning]:
    """Warn of heavy or unequal loss. ``kept`` and ``lost_by_arm`` count (control, treated)."""
    notes: list[EteWarning] = []
    share = lost / (lost + kept.sum())
    if share > HEAVY_LOSS:
        notes.append(
            MissingDataWarning(
                f"{lost:,} rows ({share:.0%}) were dropped for missing values "
                f"({describe_missing(counts)}). The results describe the complete cases; "
                "consider imputing, or leaving out the covariates most often missing."
            )
        )
    if lost_by_arm is not None and lost_by_arm.any():
        sizes = kept + lost_by_arm
        rates, pooled = lost_by_arm / sizes, lost_by_arm.sum() / sizes.sum()
        gap = abs(rates[1] - rates[0])
        pvalue = 2 * ndtr(-gap / np.sqrt(pooled * (1 - pooled) * (1 / sizes).sum()))
        if gap > UNEQUAL_LOSS and pvalue < 0.05:
            notes.append(
                MissingDataWarning(
                    f"The loss to missing values differs by arm: {rates[1]:.1%} of the treated and "
                    f"{rates[0]:.1%} of the controls ({describe_missing(counts)}). "
                    "The remaining arms may not be comparable."
                )
            )
    return notes
