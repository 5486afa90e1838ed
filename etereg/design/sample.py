"""What the design stage hands on."""

from dataclasses import dataclass

from etereg._typing import Array
from etereg.design.coding import Coded
from etereg.design.covariates import Covariates
from etereg.design.rows import Rows
from etereg.design.source import Source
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
    weights: Array  # with mean one
    clusters: Array | None  # codes from zero, in order of appearance
    propensity: Array | None  # if known by design: (n,) for two arms, or else (arms, n)
    option_names: dict[str, str]  # how cluster=, blocks=, weights= and propensity= were given
    rows: Rows
    memory_limit: float
    warnings: tuple[EteWarning, ...]
    blocks: Array | None = None  # codes from zero
    arms: tuple[str, ...] = ("control", "treated")  # the label of each code of the treatment
    contrasts: tuple[int, ...] = (1,)  # the arms to compare with the control
    given_columns: tuple[int, ...] = ()  # with score="given", each score's place in the matrix
    labels: dict[str, str] | None = None  # the words to show for a column
    source: Source | None = None  # the table's other columns, for options that name one later

    @property
    def nobs(self) -> int:
        return len(self.weights)

    @property
    def n_clusters(self) -> int | None:
        return None if self.clusters is None else int(self.clusters.max()) + 1
