"""What the design stage hands on."""

from dataclasses import dataclass

from etereg._typing import Array
from etereg.design.coding import Coded
from etereg.design.covariates import Covariates
from etereg.design.rows import Rows
from etereg.exceptions import EteWarning


@dataclass(frozen=True)
class Sample:
    """Checked, complete arrays with their names. None of them is shared with the user's data."""

    formula: str
    outcome: Coded
    treatment: Coded
    pvs: tuple[Coded, ...]
    covariates: Covariates
    weights: Array  # with mean one
    clusters: Array | None  # codes from zero, in order of appearance
    propensity: Array | None  # if known by design
    option_names: dict[str, str]  # how cluster=, weights= and propensity= were given, if they were
    rows: Rows
    memory_limit: float
    warnings: tuple[EteWarning, ...]

    @property
    def nobs(self) -> int:
        return len(self.weights)

    @property
    def n_clusters(self) -> int | None:
        return None if self.clusters is None else int(self.clusters.max()) + 1
