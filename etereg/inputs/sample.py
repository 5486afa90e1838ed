"""What the input stage hands on: checked arrays, and an account of the rows left out."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.design.design import Design
from etereg.exceptions import EteError, EteWarning
from etereg.inputs.coding.outcome import TWO_CODES, Coded
from etereg.inputs.covariates.matrix import Covariates
from etereg.inputs.table.read_table import align
from etereg.inputs.table.snapshot import Source
from etereg.inputs.table.vectors import as_series


@dataclass(frozen=True)
class ArmFlow:
    """What became of the rows that were assigned to an arm."""

    arm: str
    assigned: int
    lost: int  # to missing values
    excluded: int  # with their block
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


def effective_size(weights: Array) -> float:
    """The number of equally weighted units that would give as precise a mean."""
    return float(weights.sum() ** 2 / (weights @ weights))


@dataclass(frozen=True)
class Sample:
    """Checked arrays with their names. None of them is shared with the user's data.

    The treatment is 0 for the control and 1, 2, ... for the other arms. Every analysis compares
    arm 1 with arm 0 over all the rows, so a row that is not treated need not be a control.
    """

    formula: str
    outcome: Coded
    treatment: Coded
    pvs: tuple[Coded, ...]
    covariates: Covariates
    design: Design
    rows: Rows
    memory_limit: float
    warnings: tuple[EteWarning, ...]
    arms: tuple[str, ...] = ("control", "treated")  # the label of each code of the treatment
    contrasts: tuple[int, ...] = (1,)  # the arms to compare with the control
    given_columns: tuple[int, ...] = ()  # with score="given", each score's place in the matrix
    labels: dict[str, str] | None = None  # the words to show for a column
    source: Source | None = None  # the table's other columns, for options that name one later
    outcomes: tuple[Coded, ...] = ()  # all of them, if there are several; ``outcome`` is the first

    @property
    def nobs(self) -> int:
        return len(self.weights)

    @property
    def weights(self) -> Array:
        """What each row counts for in the population. The design has the sampling weights."""
        return self.design.target_weights

    @property
    def arm_sizes(self) -> list[int]:
        return np.bincount(self.design.arm, minlength=len(self.arms)).tolist()

    @property
    def all_outcomes(self) -> tuple[Coded, ...]:
        return self.outcomes or (self.outcome,)

    @property
    def responses(self) -> tuple[Coded, ...]:
        return (*self.all_outcomes, *self.pvs)

    @property
    def code_warnings(self) -> list[EteWarning]:
        """The warning that the outcome's two values are codes, which any ratio of it repeats."""
        return [note for note in self.warnings if note.cause == (TWO_CODES, self.outcome.name)]

    def check_not_codes(self) -> None:
        """For what needs an event. Its usual advice, a ratio of means, would mislead."""
        for note in self.code_warnings:
            raise EteError(str(note))

    def by_outcome(self) -> list["Sample"]:
        """The sample that a call on each outcome alone would have, on these rows."""
        return [replace(self, outcome=coded, outcomes=()) for coded in self.outcomes] or [self]
