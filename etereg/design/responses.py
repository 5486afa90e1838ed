"""The treatment and the responses on the selected rows: their gaps, and then their numbers."""

from dataclasses import replace
from typing import Any

import numpy as np

from etereg._typing import Array
from etereg.design.arms import Arms, group_rows
from etereg.design.coding import Coded, code_response
from etereg.design.columns import Column
from etereg.design.derived import Derived
from etereg.design.events import check_follow_up, code_event
from etereg.design.expressions import Evaluator
from etereg.design.inputs import as_used
from etereg.design.parse import EventCall, Response
from etereg.design.roles import OUTCOME
from etereg.design.selection import Gap, Selection
from etereg.design.status import check_censored_have_times
from etereg.design.syntax import ALIAS, aliases_in
from etereg.design.vectors import is_vector
from etereg.exceptions import EteError, EteWarning


class Responses:
    """Computes expressions into the selection, under their own code."""

    def __init__(
        self,
        selection: Selection,
        evaluator: Evaluator,
        treatment: str,
        several_arms: bool,
        notes: list[EteWarning],
    ) -> None:
        self._selection, self._evaluator, self._notes = selection, evaluator, notes
        self._treatment, self._several_arms = treatment, several_arms

    def compute(self, code: str) -> Column:
        columns = self._selection.columns
        if not ALIAS.fullmatch(code):
            used = {
                alias: as_used(columns[alias], [code], self._evaluator, self._notes)
                for alias in aliases_in(code, columns)
            }
            derived, columns[code] = Derived.compute(self._evaluator, code, used)
            self._notes += derived.warnings()
        return columns[code]

    def check_times(self, response: Response) -> None:
        """Before rows leave for their gaps, since the pattern of those is what shows the fault."""
        call = response.event
        if call is not None:
            self._check_times(call, _in_any(self._selection.gaps_before(call.time, "response")))

    def _check_times(self, call: EventCall, lacking: Array) -> None:
        if lacking.any() and not lacking.all():
            time, settings = (
                self._evaluator.display(call.time),
                self._settings(call, "cause", "censored"),
            )
            check_censored_have_times(time, lacking, self.compute(call.event), settings)

    def variable_gaps(self, response: Response, role: str) -> list[Gap]:
        """The gaps in the variables of a response."""
        before = self._selection.gaps_before
        gaps = [gap for code in response.expressions for gap in before(code, "response")]
        return gaps if role == OUTCOME else self._in_recorded_arms(gaps, _in_any(gaps))

    def computed_gaps(self, response: Response, role: str) -> list[Gap]:
        """The further gaps that its expressions make."""
        results = {code: self.compute(code) for code in response.expressions}
        if response.event is not None and not ALIAS.fullmatch(response.event.time):
            self._check_times(response.event, results[response.event.time].missing())
        gaps = [
            self._selection.gap_made_by(code, result, "response")
            for code, result in results.items()
            if not ALIAS.fullmatch(code)
        ]
        if role == OUTCOME or not _in_any(gaps).any():
            return gaps
        lacking = _in_any([Gap.of(result, "response") for result in results.values()])
        return self._in_recorded_arms(gaps, lacking)

    def _in_recorded_arms(self, gaps: list[Gap], lacking: Array) -> list[Gap]:
        """A post-treatment variable's gaps, but for those in arms where nobody has a value."""
        if not lacking.any():
            return []
        arms = group_rows(self._selection.columns[self._treatment], self._several_arms)
        has_arm = arms >= 0
        recorded = np.unique(arms[has_arm & ~lacking])
        # Without control=, two arms that have values are the study, and other rows are strays.
        if len(recorded) == 0 or (len(recorded) > 1 and not self._several_arms):
            return gaps
        counts = np.isin(arms, recorded) | ~has_arm
        return [replace(gap, rows=gap.rows & counts) for gap in gaps]

    def code(self, response: Response, role: str, arms: Arms, codes: Array) -> Coded:
        columns, call = self._selection.columns, response.event
        if call is None:
            coded = code_response(columns[response.code], role, self._notes)
            gaps = np.isnan(coded.values)
        else:
            settings = self._settings(call, "horizon", "cause", "censored")
            name = self._evaluator.display(response.code)
            time, status = columns[call.time], columns[call.event]
            coded = code_event(name, call.measure, time, status, settings, self._notes)
            compared = {arms.labels[arm]: codes == arm for arm in (0, *arms.contrasts)}
            check_follow_up(coded, compared)
            assert coded.event is not None
            gaps = np.isnan(coded.event.time)
        if not gaps.any():
            return coded
        unrecorded = np.flatnonzero(np.bincount(codes[~gaps], minlength=len(arms)) == 0).tolist()
        if unrecorded and role == OUTCOME:
            raise EteError(
                f"The outcome {coded.name!r} is missing throughout the arm "
                f"{arms.labels[unrecorded[0]]!r}, so no effect can be estimated."
            )
        return replace(coded, unrecorded_arms=tuple(unrecorded))

    def _settings(self, call: EventCall, *names: str) -> dict[str, Any]:
        return {name: self._setting(code) for name in names if (code := getattr(call, name))}

    def _setting(self, code: str) -> Any:
        """A single value, which may be computed from the data, as in ``time.median()``."""
        columns = self._selection.columns
        data = {
            alias: columns[alias].for_expression(exact=False) for alias in aliases_in(code, columns)
        }
        value = self._evaluator.value(code, data, {})
        is_constant_column = data and is_vector(value) and len(set(value)) == 1
        return next(iter(value)) if is_constant_column else value


def _in_any(gaps: list[Gap]) -> Array:
    return np.logical_or.reduce([gap.rows for gap in gaps], initial=False)
