"""Drop rows step by step, remember why each left, and warn of heavy losses."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import ndtr

from etereg._typing import Array
from etereg.exceptions import EteError, EteWarning, MissingDataWarning
from etereg.inputs.formula.syntax_tree import needed_in
from etereg.inputs.sample import ArmFlow, Rows, describe_missing
from etereg.inputs.table.column_types import Column
from etereg.inputs.table.read_table import Table
from etereg.thresholds import HEAVY_LOSS_SHARE, UNEQUAL_LOSS_GAP, UNEQUAL_LOSS_LEVEL

# A gap in the "design" (a weight, cluster, block, propensity or given score) cannot be adjusted.
Role = Literal["treatment", "response", "covariate", "design"]
Reason = Literal["subset", "weight", "unassigned", "missing", "block"]
_HAVE_REMEDIES = ("undefined-outcome", "lost-events")  # warnings that know better than the next
REMEDIES = {
    "covariate": "missing='adjust' keeps the rows that lack {}, by filling and flagging the gaps.",
    "response": (
        "Rows that lack {} are kept by missing='adjust', which assumes that the values are "
        "missing at random given what was recorded."
    ),
    "design": (
        "Rows that lack {} cannot be kept: fill it in, or use subset= if they are outside the "
        "sample."
    ),
}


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

    def without(self, *reasons: Reason) -> Array:
        """A mask over the data: all rows but those that left for these reasons."""
        rows = np.ones(self._size, dtype=bool)
        for reason in reasons:
            rows[self.left(reason)] = False
        return rows

    def handle(self, gaps: Iterable[Gap]) -> None:
        """Drop, refuse or keep the rows with these gaps, as the policy says."""
        gaps = [gap for gap in gaps if gap.rows.any()]
        if not gaps:
            return
        if self.policy == "raise":
            raise EteError(
                f"{self.in_any(gaps).sum()} rows have missing values ({_describe(gaps)}). "
                "Fill or drop them, or pass missing='drop' or missing='adjust'."
            )
        assigned = ~self.in_any([gap for gap in gaps if gap.role == "treatment"])
        complete = ~self.in_any([gap for gap in gaps if self._loses(gap)])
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
        rows = result.missing()
        if rows.any():
            rows = rows & ~self.in_any(self.gaps_before(code, role))
        return Gap(result.name, role, rows)

    @property
    def has_met_gaps(self) -> bool:
        return bool(self.losses or self._adjusted)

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
        excluded = count(self.left("block"))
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
            lost_as=tuple(dict.fromkeys((gap.name, gap.role) for gap in self.losses)),
        )

    def _loses(self, gap: Gap) -> bool:
        return self.policy == "drop" or gap.role == "design"

    def in_any(self, gaps: list[Gap]) -> Array:
        """The rows that have any of these gaps."""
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


def loss_warnings(rows: Rows, raised: Iterable[EteWarning]) -> list[EteWarning]:
    """Warn of heavy or unequal loss among the rows that were assigned.

    They offer no remedy if one of those ``raised`` so far has its own.
    """
    if not rows.dropped:
        return []
    counts = describe_missing(rows.missing)
    remedy = "" if any(note.code in _HAVE_REMEDIES for note in raised) else _remedy(rows)
    messages = {}
    share = rows.dropped / (rows.dropped + sum(arm.analysed for arm in rows.flow))
    if share > HEAVY_LOSS_SHARE:
        messages["heavy-loss"] = (
            f"{rows.dropped:,} rows ({share:.0%}) were dropped for missing values ({counts}). "
            f"The results describe the complete cases. {remedy}"
        )
    control, *others = rows.flow
    unequal = [arm for arm in others if _differs(arm, control, UNEQUAL_LOSS_LEVEL / len(others))]
    if unequal:
        arm = max(unequal, key=lambda arm: abs(_rate(arm) - _rate(control)))
        who = "the treated" if len(others) == 1 else f"the arm {arm.arm!r}"
        messages["unequal-loss"] = (
            f"The loss to missing values differs by arm: {_rate(arm):.1%} of {who} and "
            f"{_rate(control):.1%} of the controls ({counts}). The remaining arms may not be "
            f"comparable. {remedy}"
        )
    elsewhere = rows.dropped - sum(arm.lost for arm in rows.flow)
    if elsewhere > HEAVY_LOSS_SHARE * min(arm.analysed for arm in rows.flow):
        messages["lost-arm"] = (
            f"{elsewhere:,} rows belong to an arm that missing values ({counts}) have removed "
            "altogether, so it is not in the results."
        )
    return [MissingDataWarning(text.rstrip(), code=code) for code, text in messages.items()]


def _remedy(rows: Rows) -> str:
    sentences = []
    for role, sentence in REMEDIES.items():
        names = [name for name, own in rows.lost_as if own == role]
        names.sort(key=lambda name: -rows.missing[name])
        if names:
            named = " or ".join(map(repr, names[:3])) + (" or others" if len(names) > 3 else "")
            sentences.append(sentence.format(named))
    return " ".join(sentences)


def _rate(arm: ArmFlow) -> float:
    return arm.lost / (arm.lost + arm.analysed)


def _differs(one: ArmFlow, other: ArmFlow, level: float) -> bool:
    gap = abs(_rate(one) - _rate(other))
    if gap <= UNEQUAL_LOSS_GAP:
        return False
    sizes = np.array([arm.lost + arm.analysed for arm in (one, other)])
    pooled = (one.lost + other.lost) / sizes.sum()
    return bool(2 * ndtr(-gap / np.sqrt(pooled * (1 - pooled) * (1 / sizes).sum())) < level)
