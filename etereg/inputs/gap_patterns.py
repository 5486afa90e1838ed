"""What the gaps do to an outcome: it may not exist for some people, or may lose its events.

Both show only among all the rows of the sample, before the incomplete ones are dropped.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from etereg._typing import Array
from etereg.design.blocks import is_constant_within
from etereg.exceptions import EteError, EteWarning, MissingDataWarning, show
from etereg.inputs.coding.code_responses import Responses
from etereg.inputs.coding.outcome import PV, Coded, check_vector
from etereg.inputs.drop_rows import REMEDIES, HandledGap, Selection
from etereg.inputs.formula.parse import Parsed, Response
from etereg.inputs.formula.syntax_tree import aliases_in, divisors
from etereg.inputs.read_design import codes_of
from etereg.thresholds import (
    FEW_LEVELS,
    HEAVY_LOSS_SHARE,
    LOST_EVENTS_LEVEL,
    LOST_EVENTS_RATIO,
    UNDEFINED_LEVEL,
    UNDEFINED_SHARE,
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
        self._roles = roles
        self._coded: dict[Response, Coded] = {}
        for response, role in roles.items():
            with suppress(EteError):  # it may be at fault only in rows that were dropped
                self._coded[response] = responses.read(response, role)

    def warnings(self, losses: list[HandledGap]) -> list[EteWarning]:
        """``losses`` are the gaps whose rows were dropped."""
        outcomes = [own for own in self._parsed.outcomes if own in self._coded]
        undefined = {own: self._undefined(own) for own in outcomes}
        notes = [note for found in undefined.values() for note in found]
        may_adjust = not notes  # which would complete an outcome that does not exist
        for own in outcomes:
            notes += [] if undefined[own] else self._lost_events(own, losses, may_adjust)
        return notes

    def has_emptied(self, rest: Responses) -> bool:
        """Whether a response is constant in the ``rest``, which are the rows that stayed."""
        for response, role in self._roles.items():
            try:
                rest.read(response, role)
            except EteError:
                if response in self._coded:
                    return True
                has_labels = self._values_and_kinds(response)[1]  # which were never readable
                if has_labels and len(rest.compute(response.code).levels()) == 1:
                    return True
        return False

    def _undefined(self, outcome: Response) -> list[EteWarning]:
        coded = self._coded[outcome]
        gaps = coded.is_missing
        if not gaps.any():
            return []
        kinds = [*self._zero_divisors(outcome, gaps), *self._absent_kinds(outcome, gaps)]
        kind = max(kinds, key=lambda own: own.rows.sum(), default=None)
        if kind is None:
            return []
        blank, count = gaps[kind.rows].sum(), kind.rows.sum()
        text = (
            f"The outcome {coded.name!r} has no value in {blank:,} of the {count:,} rows "
            f"{kind.words}. If it does not exist for them, as after death or in a rate of 0/0, it "
            "is undefined and not missing. Dropping them compares unlike people, since treatment "
            "may decide who they are, and completing them invents values. Use an outcome that "
            "everyone has: give those rows a value, such as the worst, or analyse a total."
        )
        return [
            MissingDataWarning(text, code="undefined-outcome", about=coded.name, value=kind.value)
        ]

    def _zero_divisors(self, outcome: Response, gaps: Array) -> Iterator[Kind]:
        selection = self._selection
        for code in (own for text in outcome.expressions for own in divisors(text)):
            aliases = aliases_in(code, selection.columns)
            if not aliases:
                continue
            with suppress(EteError):  # as for x.mean(), which is no column
                divisor = self._responses.compute(code)
                check_vector(divisor, "divisor")
                rows = np.asarray(divisor.values == 0)
                made = selection.gap_made_by(code, divisor, "response").rows
                for alias in aliases if made.any() else ():  # visits.replace(0, np.nan)
                    rows = rows | (made & (selection.columns[alias].values == 0))
                if rows.any() and gaps[rows].all():
                    name = selection.columns[aliases[0]].name if made.any() else divisor.name
                    yield Kind(rows, f"in which {name!r} is 0")

    def _absent_kinds(self, outcome: Response, gaps: Array) -> Iterator[Kind]:
        """Rows that another response marks out, and that lack the outcome but for a few strays."""
        for other in (response for response in self._roles if response != outcome):
            values, kinds = self._values_and_kinds(other)
            for kind in kinds:
                share = _share(gaps, kind.rows)
                if share <= UNDEFINED_SHARE:
                    continue
                # An arm that lacks the outcome altogether is another fault.
                counted = self._responses.counted_rows(PV, gaps)
                units = self._units(kind.rows & counted)
                chance = bdtrc(round(share * units) - 1, units, gaps[counted].mean())
                is_constant = pd.Series(values[~gaps]).nunique() == 1  # so nothing can be learned
                if units and (is_constant or chance < UNDEFINED_LEVEL):
                    yield kind

    def _values_and_kinds(self, response: Response) -> tuple[Any, Iterable[Kind]]:
        if coded := self._coded.get(response):
            return coded.values, _kinds(coded)
        column = self._selection.columns.get(response.code)
        if column is None or not column.is_factor or len(column.levels()) > FEW_LEVELS:
            return None, []
        words = f"in which {column.name!r} is <value>"  # such as "dead", which has no number yet
        return column.values, [Kind(column.values == k, words, show(k)) for k in column.levels()]

    def _units(self, rows: Array) -> int:
        """Whole clusters may be lost at once, so those count once each."""
        columns = self._selection.columns
        if "cluster" in columns:
            named = [columns[key] for key in ("strata", "cluster") if key in columns]
            clusters = np.unique(codes_of(named), return_inverse=True)[1]
            if is_constant_within(rows, clusters):
                return len(np.unique(clusters[rows]))
        return int(rows.sum())

    def _lost_events(
        self, outcome: Response, losses: list[HandledGap], may_adjust: bool
    ) -> list[EteWarning]:
        coded, positions = self._coded[outcome], self._selection.positions
        if all(gap.name == coded.name for gap in losses):
            return []
        costs = [np.searchsorted(positions, gap.positions) for gap in losses]
        is_lost, is_known = np.zeros(len(positions), dtype=bool), ~coded.is_missing
        is_lost[np.concatenate(costs)] = True
        if not (is_lost & is_known).any():
            return []
        kinds = [kind for kind in _kinds(coded) if (is_lost & kind.rows).any()]
        for (where, rows), kind in product(self._all_and_each_arm() if kinds else [], kinds):
            own, rest = rows & kind.rows, rows & is_known & ~kind.rows
            if _is_selective(is_lost, own, rest):
                gap = losses[int(np.argmax([own[cost].sum() for cost in costs]))]
                share, others = _share(is_lost, own), _share(is_lost, rest)
                text = (
                    f"Of the {own.sum():,} rows{where} {kind.words}, {is_lost[own].sum():,} "
                    f"({share:.0%}) were dropped, against {others:.0%} of the others. "
                    f"The gaps in {gap.name!r} cost the most. Any result for {coded.name!r} may be "
                    f"far off. {self._remedy(coded, gap, may_adjust)}"
                )
                about, value = coded.name, kind.value
                return [MissingDataWarning(text, code="lost-events", about=about, value=value)]
        return []

    def _all_and_each_arm(self) -> list[tuple[str, Array]]:
        """A loss in one arm is the most harmful, and the other arm hides it."""
        found = [("", np.ones(len(self._selection.positions), dtype=bool))]
        with suppress(EteError):
            arms = self._responses.arms()
            found += [(" of one arm", arms == arm) for arm in range(arms.max() + 1)]
        return found

    def _remedy(self, outcome: Coded, gap: HandledGap, may_adjust: bool) -> str:
        columns = self._selection.columns
        codes = [code for pv in self._parsed.pvs for code in pv.expressions]
        codes += aliases_in(" ".join(codes), columns)
        is_of_score = any(columns[code].name == gap.name for code in codes if code in columns)
        if not may_adjust or (gap.role == "response" and not is_of_score):
            return f"Fit {outcome.name!r} in a call of its own."
        if gap.role == "covariate":  # a flag for its gaps would then hold the outcome
            return (
                f"If those gaps arose after treatment, leave {gap.name!r} out of the covariates. "
                "Otherwise missing='adjust' keeps the rows."
            )
        return REMEDIES[gap.role].format(repr(gap.name))


def _kinds(coded: Coded) -> Iterator[Kind]:
    """Death, or an event, is at an end of a scale, or is anything short of an end."""
    if event := coded.event:
        status = np.where(event.time <= event.horizon, event.status, 0)
        yield Kind(status == 1, f"with the event of {coded.name!r}")
        yield Kind(status == 2, f"with an event that competes in {coded.name!r}")
        return
    low, high = float(np.fmin.reduce(coded.values)), float(np.fmax.reduce(coded.values))
    words = f"in which {coded.name!r} is"
    yield Kind(coded.values == high, f"{words} <value>", show(high))
    yield Kind(coded.values == low, f"{words} <value>", show(low))
    yield Kind(coded.values > low, f"{words} above <value>", show(low))
    yield Kind(coded.values < high, f"{words} below <value>", show(high))


def _share(mask: Array, among: Array) -> float:
    return int(np.count_nonzero(mask & among)) / (int(np.count_nonzero(among)) or 1)


def _is_selective(is_lost: Array, own: Array, rest: Array) -> bool:
    """Whether many more of the ``own`` rows are lost than of the ``rest``, beyond chance."""
    least = max(HEAVY_LOSS_SHARE, LOST_EVENTS_RATIO * _share(is_lost, rest))
    if _share(is_lost, own) <= least:
        return False
    chance = bdtrc(is_lost[own].sum() - 1, own.sum(), _share(is_lost, own | rest))
    return bool(chance < LOST_EVENTS_LEVEL)
