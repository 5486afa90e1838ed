"""What the gaps do to an outcome: it may not exist for some people, or may lose its events.

Both show only among all the rows of the sample, before the incomplete ones are dropped.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc

from etereg._typing import Array
from etereg.design.blocks import is_constant_within
from etereg.exceptions import EteError, EteWarning, MissingDataWarning, show
from etereg.inputs.coding.code_responses import Responses
from etereg.inputs.coding.outcome import PV, Coded
from etereg.inputs.drop_rows import REMEDIES, UNDEFINED, HandledGap, Selection
from etereg.inputs.formula.parse import Parsed, Response
from etereg.inputs.formula.syntax_tree import aliases_in, divisors
from etereg.inputs.read_design import codes_of
from etereg.thresholds import (
    HEAVY_LOSS_SHARE,
    LOST_EVENTS_LEVEL,
    LOST_EVENTS_RATIO,
    UNDEFINED_LEVEL,
)


@dataclass(frozen=True)
class Kind:
    """Some rows, such as those who died. ``words`` follow "the rows", and may quote ``value``."""

    rows: Array
    words: str
    value: str = ""


class GapPatterns:
    """``responses`` computes into ``selection``, from which no incomplete row has left."""

    def __init__(
        self,
        selection: Selection,
        responses: Responses,
        parsed: Parsed,
        roles: Mapping[Response, str],
    ) -> None:
        self._selection, self._responses, self._parsed = selection, responses, parsed
        self.coded: dict[Response, Coded] = {}
        for response, role in roles.items():
            with suppress(EteError):  # it may be at fault only in rows that were dropped
                self.coded[response] = responses.read(response, role)

    def warnings(self, losses: list[HandledGap]) -> list[EteWarning]:
        """``losses`` are the gaps whose rows were dropped."""
        outcomes = [own for own in self._parsed.outcomes if own in self.coded]
        undefined = [note for own in outcomes for note in self._undefined(own)]
        # Its remedy would complete an outcome that does not exist.
        return undefined or [note for own in outcomes for note in self._lost_events(own, losses)]

    def _undefined(self, outcome: Response) -> list[EteWarning]:
        coded = self.coded[outcome]
        gaps = ~_is_known(coded)
        if not gaps.any():
            return []
        kind = next(self._zero_divisors(outcome, gaps), None) or self._absent_kind(outcome, gaps)
        if kind is None:
            return []
        text = (
            f"The outcome {coded.name!r} has no value in any of the {kind.rows.sum():,} rows "
            f"{kind.words}. If it does not exist for them, as after death or in a rate of 0/0, it "
            "is undefined and not missing. Dropping them compares unlike people, since treatment "
            "may decide who they are, and completing them invents values. Use an outcome that "
            "everyone has: give them a value with fillna(), such as the worst, or analyse a total."
        )
        return [MissingDataWarning(text, code=UNDEFINED, about=coded.name, value=kind.value)]

    def _zero_divisors(self, outcome: Response, gaps: Array) -> Iterator[Kind]:
        """A divisor's variables count too, as in ``spend / visits.replace(0, np.nan)``."""
        for divisor in (own for code in outcome.expressions for own in divisors(code)):
            aliases = aliases_in(divisor, self._selection.columns)
            for code in [*aliases, divisor] if aliases else []:
                with suppress(EteError):  # as for x.mean(), which is no column
                    column = self._responses.compute(code)
                    is_zero = np.asarray(column.values == 0)
                    if is_zero.ndim == 1 and is_zero.any() and gaps[is_zero].all():
                        yield Kind(is_zero, f"in which {column.name!r} is 0")

    def _absent_kind(self, outcome: Response, gaps: Array) -> Kind | None:
        """Rows that another response marks out, and that all lack the outcome, beyond chance."""
        others = (coded for response, coded in self.coded.items() if response != outcome)
        for kind in (kind for coded in others for kind in _kinds(coded)):
            if kind.rows.any() and gaps[kind.rows].all():
                # An arm that lacks the outcome altogether is another fault.
                self._responses.compute(self._parsed.treatment)
                counted = self._responses.counted_rows(PV, gaps)
                if gaps[counted].mean() ** self._units(kind.rows & counted) < UNDEFINED_LEVEL:
                    return kind
        return None

    def _units(self, rows: Array) -> int:
        """Whole clusters may be lost at once, so those count once each."""
        columns = self._selection.columns
        if "cluster" in columns:
            named = [columns[key] for key in ("strata", "cluster") if key in columns]
            clusters = np.unique(codes_of(named), return_inverse=True)[1]
            if is_constant_within(rows, clusters):
                return len(np.unique(clusters[rows]))
        return int(rows.sum())

    def _lost_events(self, outcome: Response, losses: list[HandledGap]) -> list[EteWarning]:
        coded, positions = self.coded[outcome], self._selection.positions
        if not losses:
            return []
        costs = [np.isin(positions, gap.positions, kind="table") for gap in losses]
        is_lost, is_known = np.any(costs, axis=0), _is_known(coded)
        for kind in _kinds(coded):
            own, rest = is_lost[kind.rows], is_lost[is_known & ~kind.rows]
            if _is_selective(own, rest):
                gap = losses[int(np.argmax([cost[kind.rows].sum() for cost in costs]))]
                text = (
                    f"Of the {len(own):,} rows {kind.words}, {own.sum():,} ({own.mean():.0%}) were "
                    f"dropped, against {rest.mean():.0%} of the others. The gaps in {gap.name!r} "
                    f"cost the most. The results for {coded.name!r} may be far off. "
                    f"{self._remedy(coded, gap)}"
                )
                about, value = coded.name, kind.value
                return [MissingDataWarning(text, code="lost-events", about=about, value=value)]
        return []

    def _remedy(self, outcome: Coded, gap: HandledGap) -> str:
        columns = self._selection.columns
        codes = [code for pv in self._parsed.pvs for code in pv.expressions]
        codes += aliases_in(" ".join(codes), columns)
        is_of_score = any(columns[code].name == gap.name for code in codes if code in columns)
        if gap.role == "response" and not is_of_score:
            return f"Fit {outcome.name!r} in a call of its own, which keeps those rows."
        return REMEDIES[gap.role].format(repr(gap.name))


def _is_known(coded: Coded) -> Array:
    """A censored value is no gap."""
    return ~np.isnan(coded.event.time if coded.event else coded.values)


def _kinds(coded: Coded) -> Iterator[Kind]:
    """Death, or an event, is at an end of a scale, or is any count above the least."""
    if event := coded.event:
        status = np.where(event.time <= event.horizon, event.status, 0)
        yield Kind(status == 1, f"with the event of {coded.name!r}")
        yield Kind(status == 2, f"with an event that competes in {coded.name!r}")
        return
    low, high = float(np.nanmin(coded.values)), float(np.nanmax(coded.values))
    words = f"in which {coded.name!r} is"
    yield Kind(coded.values == high, f"{words} <value>", show(high))
    yield Kind(coded.values == low, f"{words} <value>", show(low))
    yield Kind(coded.values > low, f"{words} above <value>", show(low))


def _is_selective(own: Array, rest: Array) -> bool:
    """Whether many more of ``own`` are True than of the ``rest``, beyond chance."""
    if not (len(own) and len(rest)):
        return False
    if own.mean() <= max(HEAVY_LOSS_SHARE, LOST_EVENTS_RATIO * rest.mean()):
        return False
    overall = (own.sum() + rest.sum()) / (len(own) + len(rest))
    return bool(bdtrc(own.sum() - 1, len(own), overall) < LOST_EVENTS_LEVEL)
