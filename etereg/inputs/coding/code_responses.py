"""The treatment and the responses on the selected rows: their gaps, and then their numbers."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.exceptions import EteError, EteWarning
from etereg.inputs.coding.event_status import (
    blank_is_censored,
    check_blank_status,
    check_times_recorded,
)
from etereg.inputs.coding.outcome import OUTCOME, Coded, check_not_flag, code_response
from etereg.inputs.coding.time_to_event import check_follow_up, code_event
from etereg.inputs.coding.treatment import Arms, group_rows
from etereg.inputs.covariates.computed_terms import as_used
from etereg.inputs.drop_rows import Gap, Selection
from etereg.inputs.formula.computed_column import Derived
from etereg.inputs.formula.evaluate import Evaluator
from etereg.inputs.formula.other_rows import check_expression, check_row_wise
from etereg.inputs.formula.parse import EventCall, Response
from etereg.inputs.formula.syntax_tree import ALIAS, aliases_in, needed_in
from etereg.inputs.table.column_types import Column
from etereg.inputs.table.vectors import is_vector


class Responses:
    """Computes expressions into the selection, under their own code.

    ``in_shard`` refuses those that depend on other rows.
    """

    def __init__(
        self,
        selection: Selection,
        evaluator: Evaluator,
        treatment: str,
        several_arms: bool,
        notes: list[EteWarning],
        in_shard: bool = False,
    ) -> None:
        self._selection, self._evaluator, self._notes = selection, evaluator, notes
        self._treatment, self._several_arms, self._in_shard = treatment, several_arms, in_shard

    def compute(self, code: str) -> Column:
        columns = self._selection.columns
        if not ALIAS.fullmatch(code):
            used = {
                alias: as_used(columns[alias], [code], self._evaluator, self._notes)
                for alias in aliases_in(code, columns)
            }
            derived, columns[code] = Derived.compute(self._evaluator, code, used)
            if self._in_shard:
                check_expression(derived, may_learn=False)
            self._notes += derived.warnings()
        return columns[code]

    def variable_gaps(self, response: Response, role: str) -> list[Gap]:
        """The gaps in the variables of a response, unless their pattern shows a fault."""
        before, call = self._selection.gaps_before, response.event
        by_code = {code: before(code, "response") for code in self._needed(response)}
        gaps = [gap for found in by_code.values() for gap in found]
        lacking = self._selection.in_any(gaps)
        if not lacking.any():
            return []
        counted = self.counted_rows(role, lacking)
        if call is None:
            if len(gaps) == 1:
                (variable,) = self._variables_with_gaps(response.code)
                check_not_flag(variable, role)
        else:
            lacks_time = self._selection.in_any(by_code[call.time])
            self._check_times(call, lacks_time)
            assigned = ~self._selection.columns[self._treatment].missing()
            blank = self._selection.in_any(by_code.get(call.event, [])) & counted & assigned
            if blank.any():
                given = self._settings(call, "censored").get("censored")
                status, variables = self.compute(call.event), self._variables_with_gaps(call.event)
                check_blank_status(status, given, variables, blank, ~lacks_time, self._notes)
        return [replace(gap, rows=gap.rows & counted) for gap in gaps]

    def computed_gaps(self, response: Response, role: str) -> list[Gap]:
        """The further gaps that its expressions make."""
        results = {code: self.compute(code) for code in response.expressions}
        if response.event is not None and not ALIAS.fullmatch(response.event.time):
            self._check_times(response.event, results[response.event.time].missing())
        needed = self._needed(response)
        gaps = [
            self._selection.gap_made_by(code, results[code], "response")
            for code in needed
            if not ALIAS.fullmatch(code)
        ]
        if not self._selection.in_any(gaps).any():
            return []
        lacking = self._selection.in_any([Gap.of(results[code], "response") for code in needed])
        counted = self.counted_rows(role, lacking)
        return [replace(gap, rows=gap.rows & counted) for gap in gaps]

    def _needed(self, response: Response) -> tuple[str, ...]:
        """The expressions without which the response is missing."""
        call = response.event
        if call and blank_is_censored(self._settings(call, "censored").get("censored")):
            return (call.time,)
        return response.expressions

    def _variables_with_gaps(self, code: str) -> list[Column]:
        columns = self._selection.columns
        return [columns[a] for a in needed_in(code, columns) if columns[a].missing().any()]

    def _check_times(self, call: EventCall, lacking: Array) -> None:
        if lacking.any() and not (lacking.all() and ALIAS.fullmatch(call.time)):
            time, status = self._evaluator.display(call.time), self.compute(call.event)
            settings = self._settings(call, "cause", "censored")
            check_times_recorded(time, lacking, status, settings, self._notes)

    def arms(self) -> Array:
        """A code for each row's arm, or -1."""
        if self._treatment not in self._selection.columns:
            self.compute(self._treatment)
        return group_rows(self._selection.columns[self._treatment], self._several_arms)

    def counted_rows(self, role: str, lacking: Array) -> Array:
        """Where a gap counts. A post-treatment variable may be unrecorded in a whole arm."""
        everyone = np.ones(len(lacking), dtype=bool)
        if role == OUTCOME:
            return everyone
        arms = self.arms()
        has_arm = arms >= 0
        recorded = np.unique(arms[has_arm & ~lacking])
        # Without control=, two arms that have values are the study, and other rows are strays.
        if len(recorded) == 0 or (len(recorded) > 1 and not self._several_arms):
            return everyone
        return np.isin(arms, recorded) | ~has_arm

    def read(self, response: Response, role: str) -> Coded:
        """The response as numbers, whatever the arms are."""
        columns, call = self._selection.columns, response.event
        for code in response.expressions:
            if code not in columns:
                self.compute(code)
        if call is None:
            return code_response(columns[response.code], role, self._notes)
        settings = self._settings(call, "horizon", "cause", "censored")
        name = self._evaluator.display(response.code)
        time, status = columns[call.time], columns[call.event]
        return code_event(name, call.measure, time, status, settings, self._notes)

    def code(self, response: Response, role: str, arms: Arms, codes: Array) -> Coded:
        """The same, with the checks that need the arms."""
        coded = self.read(response, role)
        if coded.event is not None:
            check_follow_up(coded, {arms.labels[a]: codes == a for a in (0, *arms.contrasts)})
        gaps = coded.is_missing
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
        used = {alias: columns[alias] for alias in aliases_in(code, columns)}

        def on(own: Mapping[str, Column]) -> Any:
            data = {alias: column.for_expression(exact=False) for alias, column in own.items()}
            value = self._evaluator.value(code, data, {})
            is_constant_column = data and is_vector(value) and len(set(value)) == 1
            return next(iter(value)) if is_constant_column else value

        def in_each_row(own: Mapping[str, Column]) -> Column:
            rows = len(next(iter(own.values())).values)
            return Column(code, pd.Categorical([str(on(own))]).repeat(rows))

        if self._in_shard:
            check_row_wise(repr(self._evaluator.display(code)), in_each_row, used)
        return on(used)
