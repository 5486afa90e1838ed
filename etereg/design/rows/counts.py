"""The rows that are analysed, and an account of the others."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from etereg._typing import Array
from etereg.design.table.read_table import align
from etereg.design.table.vectors import as_series


@dataclass(frozen=True)
class ArmFlow:
    """What became of the rows that were assigned to an arm."""

    arm: str
    assigned: int
    lost: int  # to missing values
    excluded: int  # for a zero weight, or with their block
    analysed: int
    gaps: dict[str, int]  # the analysed rows that lack each variable, under missing="adjust"


@dataclass(frozen=True)
class Rows:
    """The rows used, and an account of the others."""

    index: pd.Index  # of the rows used
    data_index: pd.Index
    labelled: bool  # whether the index is the user's
    used: Array  # a mask over the data
    outside_subset: int
    zero_weight: int
    dropped: int  # assigned, but lost to missing values
    missing: dict[str, int]  # those by variable; a row can count under several
    unassigned: int = 0  # the treatment is missing
    in_dropped_blocks: int = 0
    dropped_blocks: tuple[str, ...] = ()
    filled_covariates: tuple[str, ...] = ()
    flow: tuple[ArmFlow, ...] = ()  # in the order of the study's arms
    lost_as: tuple[tuple[str, str], ...] = ()  # each variable in ``missing``, with its role

    def select(self, values: Any, what: str) -> pd.Series:
        """A vector given for all rows, or for the rows used, cut to the rows used."""
        series, labelled = as_series(values, what)
        whole = series.index.equals(self.data_index) if labelled else len(series) == len(self.used)
        return (
            series[self.used] if whole else align(series, labelled, self.index, self.labelled, what)
        )


def describe_missing(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{name}: {count:,}" for name, count in counts.items())
