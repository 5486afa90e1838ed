"""What the design stage hands on."""

from dataclasses import dataclass, replace

import numpy as np

from etereg._typing import Array
from etereg.design.coding.outcome import Coded
from etereg.design.covariates.matrix import Covariates
from etereg.design.rows.counts import Rows
from etereg.design.study.design import Design
from etereg.design.table.snapshot import Source
from etereg.exceptions import EteWarning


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

    def by_outcome(self) -> list["Sample"]:
        """The sample that a call on each outcome alone would have, on these rows."""
        return [replace(self, outcome=coded, outcomes=()) for coded in self.outcomes] or [self]
