"""Narrow the rows down step by step, and remember why each one left."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from etereg._typing import Array
from etereg.design.columns import Column
from etereg.design.rows import ArmFlow, Rows, describe_missing
from etereg.design.syntax import needed_in
from etereg.design.table import Table
from etereg.exceptions import EteError

# A gap in the "design" (a weight, cluster, block, propensity or given score) cannot be adjusted.
Role = Literal["treatment", "response", "covariate", "design"]
Reason = Literal["subset", "unassigned", "missing", "weight", "block"]


@dataclass(frozen=True)
class Gap:
    """The rows that lack a variable."""

    name: str
    role: Role
    rows: Array  # a mask over the rows still selected

    @classmethod
    def of(cls, column: Column, role: Role) -> "Gap":
        return cls(column.name, role, column.missing())


@dataclass(frozen=True)
class HandledGap:
    """A gap whose rows have been dropped, or kept for adjustment."""

    name: str
    role: Role
    positions: Array  # in the data


class Selection:
    """Columns on the rows that are still selected. ``policy`` is the user's ``missing=``."""

    def __init__(self, columns: dict[str, Column], size: int, policy: str) -> None:
        self.columns, self.policy = columns, policy
        self.positions = np.arange(size)
        self.losses: list[HandledGap] = []
        self._size = size
        self._adjusted: list[HandledGap] = []
        self._left: dict[Reason, Array] = {}

    def keep(self, rows: Array, reason: Reason) -> None:
        if not rows.all():
            self._left[reason] = np.concatenate([self.left(reason), self.positions[~rows]])
            self.positions = self.positions[rows]
            self.columns = {key: column.take(rows) for key, column in self.columns.items()}

    def left(self, reason: Reason) -> Array:
        """The positions of the rows that left for a reason."""
        return self._left.get(reason, np.empty(0, dtype=np.intp))

    def handle(self, gaps: Iterable[Gap]) -> None:
        """Drop, refuse or keep the rows with these gaps, as the policy says."""
        gaps = [gap for gap in gaps if gap.rows.any()]
        if not gaps:
            return
        if self.policy == "raise":
            raise EteError(
                f"{self._any(gaps).sum()} rows have missing values ({_describe(gaps)}). "
                "Fill or drop them, or pass missing='drop' or missing='adjust'."
            )
        assigned = ~self._any([gap for gap in gaps if gap.role == "treatment"])
        complete = ~self._any([gap for gap in gaps if self._loses(gap)])
        if not (assigned & complete).any():
            raise EteError(
                f"Every row has a missing value ({_describe(gaps)}). "
                "Leave out the variables that are mostly missing."
            )
        for gap in gaps:
            positions = self.positions[gap.rows & assigned]
            account = self.losses if self._loses(gap) else self._adjusted
            if len(positions):
                account.append(HandledGap(gap.name, gap.role, positions))
        self.keep(assigned, "unassigned")
        self.keep(complete[assigned], "missing")

    def gaps_before(self, code: str, role: Role) -> list[Gap]:
        """The gaps of the variables that an expression needs."""
        return [Gap.of(self.columns[alias], role) for alias in needed_in(code, self.columns)]

    def gap_made_by(self, code: str, result: Column, role: Role) -> Gap:
        """Where an expression is missing although its variables are not."""
        inherited = self._any(self.gaps_before(code, role))
        return Gap(result.name, role, result.missing() & ~inherited)

    @property
    def missing(self) -> dict[str, int]:
        """The rows lost, by variable."""
        return {name: len(rows) for name, rows in _by_name(self.losses).items()}

    def rows(
        self, table: Table, arms: Array, labels: tuple[str, ...], dropped_blocks: tuple[str, ...]
    ) -> Rows:
        """The final account. ``arms`` has the arm of every row of the data, or -1."""
        index = table.index
        assert index is not None  # reading the outcome has set it
        used = np.zeros(self._size, dtype=bool)
        used[self.positions] = True

        def count(rows: Array) -> list[int]:
            return np.bincount(arms[rows] + 1, minlength=len(labels) + 1)[1:].tolist()

        analysed, lost = count(used), count(self.left("missing"))
        excluded = count(np.concatenate([self.left("weight"), self.left("block")]))
        kept = {name: rows[used[rows]] for name, rows in _by_name(self._adjusted).items()}
        gaps = {name: count(rows) for name, rows in kept.items() if len(rows)}
        flow = tuple(
            ArmFlow(
                arm=label,
                assigned=analysed[arm] + lost[arm] + excluded[arm],
                lost=lost[arm],
                excluded=excluded[arm],
                analysed=analysed[arm],
                gaps={name: counts[arm] for name, counts in gaps.items()},
            )
            for arm, label in enumerate(labels)
        )
        filled = [gap.name for gap in self._adjusted if gap.role == "covariate"]
        return Rows(
            index=index if len(self.positions) == self._size else index[used],
            data_index=index,
            labelled=table.labelled,
            used=used,
            outside_subset=len(self.left("subset")),
            zero_weight=len(self.left("weight")),
            dropped=len(self.left("missing")),
            missing=self.missing,
            unassigned=len(self.left("unassigned")),
            in_dropped_blocks=len(self.left("block")),
            dropped_blocks=dropped_blocks,
            filled_covariates=tuple(name for name in dict.fromkeys(filled) if name in gaps),
            flow=flow,
        )

    def _loses(self, gap: Gap) -> bool:
        return self.policy == "drop" or gap.role == "design"

    def _any(self, gaps: list[Gap]) -> Array:
        rows = np.zeros(len(self.positions), dtype=bool)
        for gap in gaps:
            rows |= gap.rows
        return rows


def _by_name(gaps: list[HandledGap]) -> Mapping[str, Array]:
    """A variable may have several roles, and its rows count once."""
    found: dict[str, Array] = {}
    for gap in gaps:
        earlier = found.get(gap.name)
        found[gap.name] = gap.positions if earlier is None else np.union1d(earlier, gap.positions)
    return found


def _describe(gaps: list[Gap]) -> str:
    handled = [HandledGap(gap.name, gap.role, np.flatnonzero(gap.rows)) for gap in gaps]
    return describe_missing({name: len(rows) for name, rows in _by_name(handled).items()})
