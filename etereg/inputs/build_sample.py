"""Assemble a `Sample` from a formula, a table and the options.

Rows leave in this order: outside the subset, of zero weight, never assigned, lacking a variable,
lacking a value that a term computes, and in a block that lacks an arm.
"""

from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from etereg._typing import Array
from etereg.exceptions import EteError
from etereg.inputs.baseline_checks import baseline_warnings, only_picks_arms
from etereg.inputs.coding.code_responses import Responses
from etereg.inputs.coding.outcome import OUTCOME, PV, SCORE, Coded, check_vector, code_response
from etereg.inputs.coding.treatment import (
    ARM_READ_AS_MISSING,
    Arms,
    find_arms,
    lost_arm_warnings,
    stray_arm_warnings,
)
from etereg.inputs.covariates.build_matrix import Budget, Terms, build_covariates
from etereg.inputs.covariates.computed_terms import Inputs, read_variables
from etereg.inputs.covariates.matrix import Covariates, Unchanged
from etereg.inputs.crossed_clusters import crossed_warnings
from etereg.inputs.data_options import read_labels, read_numbers, subset_mask
from etereg.inputs.drop_rows import Gap, Role, Selection, loss_warnings
from etereg.inputs.formula.other_rows import UsesOtherRows
from etereg.inputs.formula.pitfalls import nesting_warning
from etereg.inputs.formula.split_parts import pieces
from etereg.inputs.formula.syntax_tree import aliases_in, needed_in
from etereg.inputs.gap_patterns import GapPatterns
from etereg.inputs.panel_warning import calendar_columns, panel_warnings
from etereg.inputs.parse_call import ParsedCall
from etereg.inputs.read_design import codes_of, complete_blocks, identifier_warnings, read_design
from etereg.inputs.role_checks import check_copies, dot_warnings
from etereg.inputs.sample import Sample, describe_missing
from etereg.inputs.table.column_types import Column, read_column
from etereg.inputs.table.snapshot import Source
from etereg.memory_limit import Limit, TooLarge

_MOST_FAULTS = 20  # that one error lists


def build_sample(call: ParsedCall) -> Sample:
    """Read, check and code the data."""
    return Builder(call, Limit.of(call.options.max_memory)).build()


class Builder:
    """``in_shard`` says that the table is only a part, so no expression may use other rows."""

    def __init__(self, call: ParsedCall, limit: Limit, in_shard: bool = False) -> None:
        """Read the columns that the formula and the options name."""
        self.formula, self.table, self.options = call.formula, call.table, call.options
        self.per_row, self.names, self.evaluator = call.per_row, call.names, call.evaluator
        self.parsed, self.query, self.notes = call.parsed, call.query, list(call.notes)
        self.limit, self.in_shard = limit, in_shard
        parsed, names, per_row, options = self.parsed, self.names, self.per_row, self.options
        given_score = call.given_score

        self.given_scores = [pv.code for pv in parsed.pvs] if given_score else []
        self.roles = dict.fromkeys(parsed.outcomes, OUTCOME)  # of each distinct response
        for pv in [] if given_score else parsed.pvs:
            self.roles.setdefault(pv, PV)

        variables = self._read_variables(call.option_names)
        self.option_columns = per_row.read()
        if "." in pieces(call.parts.covariates):
            baseline = aliases_in(" ".join(parsed.factors), variables)
            columns = variables | self.option_columns
            self.notes += dot_warnings(names, per_row, columns, baseline, call.typed)
        variables = names.tell_apart(variables)
        self.size = len(next(iter(variables.values())).values)
        self.selection = Selection(variables | self.option_columns, self.size, options.missing)
        several_arms = options.control is not None
        self.responses = Responses(
            self.selection, self.evaluator, parsed.treatment, several_arms, self.notes, in_shard
        )

    def build(self) -> Sample:
        before_subset = dict(self.selection.columns)
        chosen = self._apply_subset()
        self._drop_zero_weights()
        try:
            return self._read_sample(chosen, before_subset)
        except (UsesOtherRows, TooLarge):  # the caller may act on their type
            raise
        except EteError:
            self._blame_gaps(before_subset)
            raise

    def _read_sample(self, chosen: Array, whole: dict[str, Column]) -> Sample:
        """``whole`` has the columns before the subset, whose rows are ``chosen``."""
        assignment = self.responses.compute(self.parsed.treatment)
        check_vector(assignment, "treatment")
        self._drop_for_variables()
        try:
            return self._code_rows(chosen, assignment, whole)
        except (UsesOtherRows, TooLarge):
            raise
        except EteError as error:
            faults = self._other_faults(error)
            if len(faults) == 1:
                raise
        listed = "".join(f"\n- {fault}" for fault in faults[:_MOST_FAULTS])
        raise EteError(f"The data have {len(faults):,} problems.{listed}")

    def _code_rows(self, chosen: Array, assignment: Column, whole: dict[str, Column]) -> Sample:
        """``assignment`` is the treatment in all the rows of the sample."""
        parsed, selection = self.parsed, self.selection
        terms, score_inputs = self._compute_terms()
        for key in ("cluster", "strata", *self.per_row.blocks):
            if key in selection.columns:
                self.notes += identifier_warnings(selection.columns[key])
        arms = self._find_arms()
        codes = arms.codes(selection.columns[parsed.treatment])
        sizes = np.bincount(codes, minlength=len(arms))
        self.notes += stray_arm_warnings(arms.name, arms.labels, sizes)
        self._check_panel(terms, codes)
        if not chosen.all():
            self._check_subset(whole, chosen, arms)
        self.assigned = selection.positions, codes  # with the blocks that lack an arm
        codes, dropped_blocks = self._drop_blocks(codes)

        columns = selection.columns  # no row leaves from here on
        treatment = Coded(arms.name, codes.astype(float), arms.coding)
        coded = {
            response: self.responses.code(response, role, arms, codes)
            for response, role in self.roles.items()
        }
        outcomes = [coded[response] for response in parsed.outcomes]
        scores = [code_response(columns[alias], SCORE, self.notes) for alias in score_inputs]
        covariates = self._build_covariates(terms, score_inputs, scores)
        check_copies(covariates, treatment, outcomes, list(coded.values())[len(outcomes) :])

        every_arm = np.full(self.size, -1)
        if len(codes) < len(assignment.values):
            every_arm[selection.without("subset", "weight")] = arms.codes(assignment)
        every_arm[selection.positions] = codes
        rows = selection.rows(self.table, every_arm, arms.labels, dropped_blocks)
        if selection.has_met_gaps:
            self.notes += self._gap_patterns(whole).warnings(selection.losses)
        self.notes += loss_warnings(rows, self.notes)
        design = read_design(self.per_row, columns, whole, rows.used, arms, codes, self.notes)
        self.notes += crossed_warnings(columns, design, arms.name, coded.values())
        written = [own.name for own in (treatment, *coded.values(), *scores)]
        labels = read_labels(self.options.labels, self._known_names(arms, written), self.notes)
        held: list[Any] = [*covariates.variables.values(), *coded.values()]
        after_scores = len(covariates.names) - (1 if covariates.is_absorbing else 0)
        return Sample(
            formula=" ".join(self.formula.split()),
            outcome=outcomes[0],
            outcomes=tuple(outcomes) if len(outcomes) > 1 else (),
            treatment=treatment,
            pvs=tuple(scores or [coded[pv] for pv in parsed.pvs]),
            covariates=covariates,
            rows=rows,
            memory_limit=self.limit.matrices,
            warnings=tuple({str(note): note for note in self.notes}.values()),
            arms=arms.labels,
            contrasts=arms.contrasts,
            given_columns=tuple(range(after_scores - len(scores), after_scores)),
            labels=labels,
            source=Source(self.table.data, {variable.name for variable in held}, self.table.given),
            design=design,
        )

    def _read_variables(self, option_names: list[str]) -> dict[str, Column]:
        """The variables of the formula and the query. The options' columns are read later."""
        parsed, names = self.parsed, self.names
        codes = [
            *(y.code for y in parsed.outcomes),
            parsed.treatment,
            *(pv.code for pv in parsed.pvs),
        ]
        codes += parsed.factors
        if self.query:
            codes.append(self.query.code)
        aliases = aliases_in(" ".join(codes), names.variables)
        in_table = [names.columns[alias] for alias in aliases if alias in names.columns]
        self.table.narrow(in_table + option_names)
        return {alias: read_column(names.series(alias), names.labels[alias]) for alias in aliases}

    def chosen_rows(self) -> Array:
        """Those within the subset."""
        columns = self.selection.columns
        if self.query:
            return self.query.select(columns, self.notes, self.in_shard)
        return subset_mask(columns["subset"]) if "subset" in columns else np.ones(self.size, bool)

    def _apply_subset(self) -> Array:
        if self.query and self.in_shard:
            self.query.check_row_wise(self.selection.columns)
        chosen = self.chosen_rows()
        self.selection.columns.pop("subset", None)
        if not chosen.any():
            raise EteError("subset selects no rows." if self.size else "The data have no rows.")
        self.selection.keep(chosen, "subset")
        return chosen

    def _drop_zero_weights(self) -> None:
        """Such rows are outside the sample, so whatever they lack is no loss."""
        weights = self.selection.columns.get("weights")
        if weights is not None and weights.is_number:
            is_zero = weights.values == 0
            if is_zero.any() and (is_zero | weights.missing()).all():
                raise EteError("All the weights are zero.")
            self.selection.keep(~is_zero, "weight")

    def _drop_for_variables(self) -> None:
        """Rows leave before any term is computed, so that a mean or a knot is that of the rest."""
        selection, responses, columns = self.selection, self.responses, self.selection.columns
        found = []
        for response, role in self.roles.items():
            found += responses.variable_gaps(response, role)
            if response == self.parsed.outcomes[-1]:  # so that messages keep the formula's order
                self._check_unassigned(found)
                found.append(Gap.of(columns[self.parsed.treatment], "treatment"))
        for code in self.given_scores:
            found += selection.gaps_before(code, "design")
        for factor in self.parsed.factors:
            found += selection.gaps_before(factor, "covariate")
        found += [Gap.of(columns[key], "design") for key in self.option_columns if key != "subset"]
        selection.handle(found)
        if "weights" in columns:  # only to refuse bad ones, in the rows that stay
            read_numbers(selection.columns["weights"], "weights")

    def _compute_terms(self) -> tuple[Terms, list[str]]:
        """The terms and the given scores' inputs. The gaps that expressions make are handled."""
        parsed, selection, columns = self.parsed, self.selection, self.selection.columns
        found = []
        if len(selection.left("missing")):
            # Computed again, since I(dose > dose.median()) depends on the rows.
            found.append(Gap.of(self.responses.compute(parsed.treatment), "treatment"))
        for response, role in self.roles.items():
            found += self.responses.computed_gaps(response, role)

        expressions = parsed.factors + self.given_scores
        variables = read_variables(expressions, columns, self.evaluator, self.notes)
        inputs = Inputs(self.names, self.evaluator, variables)
        lowered = {factor: inputs.lower(factor) for factor in parsed.factors}
        for pair in parsed.quotients:
            if all(inputs.is_measurement(lowered.get(factor, "")) for factor in pair):
                self.notes.append(nesting_warning(*map(self.evaluator.display, pair)))
        score_inputs = [inputs.compute(code) for code in self.given_scores]
        if self.in_shard:
            inputs.check_row_wise(list(lowered.values()), score_inputs)
        for alias, derived in inputs.derived.items():
            gap_role: Role = "design" if alias in score_inputs else "covariate"
            found.append(selection.gap_made_by(derived.code, inputs.columns[alias], gap_role))
        columns |= variables | inputs.columns
        selection.handle(found)
        lowered_terms = [tuple(lowered[factor] for factor in term) for term in parsed.terms]
        return Terms(parsed.terms, lowered_terms, inputs, self.evaluator), score_inputs

    def _build_covariates(
        self, terms: Terms, score_inputs: list[str], scores: list[Coded]
    ) -> Covariates:
        columns, fills = self.selection.columns, self.options.missing == "adjust"
        is_completed = fills or any(response.event for response in self.roles)
        unchanged = [
            Unchanged.of_score(alias, columns[alias], score.values)
            for alias, score in zip(score_inputs, scores, strict=True)
        ]
        return build_covariates(
            terms,
            {alias: columns[alias] for alias in (*terms.inputs.variables, *terms.inputs.derived)},
            unchanged,
            fills,
            Budget(len(self.selection.positions), self.limit, is_completed),
            self.notes,
        )

    def _find_arms(self) -> Arms:
        column, options = self.selection.columns[self.parsed.treatment], self.options
        gaps = describe_missing(self.selection.missing)
        try:
            return find_arms(column, options.treated, options.control, gaps)
        except EteError as error:
            count = len(self.selection.left("unassigned"))
            if not (count and column.is_factor):
                raise
            more = f"It is missing in {count:,} rows. {ARM_READ_AS_MISSING}"
            raise EteError(f"{error} {more}") from None

    def _gap_patterns(self, whole: dict[str, Column]) -> GapPatterns:
        """The responses as they were before any row left for a gap."""
        parsed, options = self.parsed, self.options
        code = " ".join([parsed.treatment, *(response.code for response in self.roles)])
        keys = [*aliases_in(code, whole), *({"strata", "cluster"} & whole.keys())]
        before = Selection({key: whole[key] for key in keys}, self.size, options.missing)
        before.keep(self.selection.without("subset", "weight", "unassigned"), "subset")
        several_arms = options.control is not None
        responses = Responses(before, self.evaluator, parsed.treatment, several_arms, [])
        return GapPatterns(before, responses, parsed, self.roles)

    def _blame_gaps(self, whole: dict[str, Column]) -> None:
        """Refuse by the gaps' pattern, if they are refused or have left a response constant."""
        patterns = self._gap_patterns(whole)
        for note in patterns.warnings(self.selection.losses)[:1]:
            if self.options.missing == "raise":
                raise EteError(str(note)) from None
            if patterns.has_emptied(self.responses):
                raise EteError(f"The complete rows leave nothing to estimate. {note}") from None

    def _other_faults(self, error: EteError) -> list[str]:
        """With the error, every variable that cannot be read, so that one run shows them all."""
        columns = self.selection.columns
        checks: list[Callable[[], Any]] = [self._find_arms]
        checks += [partial(self.responses.read, *response) for response in self.roles.items()]
        checks += [
            partial(read_variables, [factor], columns, self.evaluator, [])
            for factor in self.parsed.factors
        ]
        faults = []
        for check in checks:
            try:
                check()
            except EteError as fault:
                faults.append(str(fault))
        return list(dict.fromkeys([*faults, str(error)]))

    def _check_unassigned(self, outcome_gaps: list[Gap]) -> None:
        columns = self.selection.columns
        for alias in needed_in(self.parsed.treatment, columns):
            if columns[alias].is_factor:
                has_outcome = ~self.selection.in_any(outcome_gaps)
                self.notes += lost_arm_warnings(columns[alias], has_outcome)

    def _check_panel(self, terms: Terms, codes: Array) -> None:
        """Its warning comes first, since the advice of the others does not apply to a panel."""
        columns = self.selection.columns
        groups = [key for key in ("cluster", *self.per_row.blocks) if key in columns]
        named = {key: columns[key] for key in (*groups, *terms.inputs.variables)}
        labelled = {*groups, *terms.inputs.wrapped}
        units = [column for key, column in named.items() if key in labelled or column.is_factor]
        others = calendar_columns(self.table.given, self.names.taken, self.selection.positions)
        self.notes[:0] = panel_warnings(units, chain(named.values(), others), codes)

    def _check_baseline(
        self, option: str, key: str, columns: dict[str, Column], codes: Array
    ) -> None:
        """Only a warning, since a site may lack controls, and a per-protocol subset may be meant.

        An expression of several columns is not traced to them, since some may be baseline values.
        """
        found = []
        for code in (code for response in self.roles for code in response.expressions):
            aliases = aliases_in(code, columns)
            found += [code, *aliases] if len(aliases) == 1 else [code]
        after = [columns[k] for k in found if k in columns and not columns[k].is_matrix]
        clusters = codes_of([columns["cluster"]]) if "cluster" in columns else None
        self.notes += baseline_warnings(option, columns[key], after, codes, clusters)

    def _check_subset(self, whole: dict[str, Column], chosen: Array, arms: Arms) -> None:
        """Judge what the subset selects by, among all the rows of the arms that are analysed."""
        parsed = self.parsed
        known = aliases_in(" ".join([parsed.treatment, *parsed.factors, *self.given_scores]), whole)
        keys = needed_in(self.query.code, whole) if self.query else ["subset"]
        keys = [key for key in keys if whole[key].name not in {whole[a].name for a in known}]
        if not keys:
            return
        try:
            every_row = Selection(dict(whole), self.size, self.options.missing)
            responses = Responses(every_row, self.evaluator, parsed.treatment, True, [])
            codes = arms.codes(responses.compute(parsed.treatment))
        except EteError:  # the subset leaves out rows whose treatment cannot be computed
            return
        every_row.keep(codes >= 0, "unassigned")
        columns, left_out, codes = every_row.columns, ~chosen[codes >= 0], codes[codes >= 0]
        for key in keys:
            if (left_out & ~columns[key].missing()).any() and not only_picks_arms(
                columns[key], codes
            ):
                self._check_baseline("subset", key, columns, codes)

    def _drop_blocks(self, codes: Array) -> tuple[Array, tuple[str, ...]]:
        """The arms of the rows that stay, and the names of the blocks that leave."""
        if not self.per_row.blocks:
            return codes, ()
        columns = [self.selection.columns[key] for key in self.per_row.blocks]
        for key in self.per_row.blocks:
            self._check_baseline("blocks", key, self.selection.columns, codes)
        rows, names = complete_blocks(columns, codes, self.notes)
        self.selection.keep(rows, "block")
        return codes[rows], names

    def _known_names(self, arms: Arms, terms: list[str]) -> list[str]:
        """What ``labels=`` can name."""
        options = [column.name for column in self.option_columns.values()]
        return [*self.table.names, *self.names.labels.values(), *options, *arms.labels, *terms]
