"""Assemble a `Sample` from a formula, a table and the options.

Rows leave in this order: outside the subset, never assigned, lacking a variable, of zero weight,
lacking a value that a term computes, and in a block that lacks an arm.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from etereg._typing import Array
from etereg.design.algebra import nesting_warning
from etereg.design.arms import Arms, check_stray_arms, find_arms
from etereg.design.blocks import block_shares, complete_blocks
from etereg.design.coding import Coded, check_vector, code_response
from etereg.design.columns import Column, read_column
from etereg.design.covariates import Covariates, Unchanged
from etereg.design.dot import dot_warnings
from etereg.design.engines import ENGINES
from etereg.design.expressions import Evaluator
from etereg.design.formula import pieces, split_formula
from etereg.design.identifiers import codes_of, identifier_warnings
from etereg.design.inputs import Inputs, read_variables
from etereg.design.labels import read_labels
from etereg.design.loss import loss_warnings
from etereg.design.memory import parse_limit
from etereg.design.names import Names
from etereg.design.options import DataOptions, PerRow, read_numbers, subset_mask
from etereg.design.parse import Parser
from etereg.design.propensity import known_propensity
from etereg.design.query import Query
from etereg.design.responses import Responses
from etereg.design.roles import OUTCOME, PV, SCORE, check_copies, check_effective_size, check_roles
from etereg.design.rows import describe_missing
from etereg.design.sample import Sample
from etereg.design.selection import Gap, Role, Selection
from etereg.design.size import Budget
from etereg.design.source import Source
from etereg.design.syntax import aliases_in
from etereg.design.table import Table
from etereg.design.terms import Terms, build_covariates
from etereg.exceptions import EteError, EteWarning, check_choice


def build_sample(
    formula: str,
    table: Table,
    scope: Mapping[str, Any],
    options: DataOptions,
    folds: Any = None,
    given_score: bool = False,
) -> Sample:
    """Read, check and code the data.

    ``folds`` may be a column, which ``.`` leaves out. With ``given_score``, the formula's middle
    part is measured at baseline, and joins the covariates.
    """
    check_choice("engine", options.engine, ENGINES)
    check_choice("missing", options.missing, ("drop", "raise", "adjust"))
    return _Builder(formula, table, scope, options, folds, given_score).build()


class _Builder:
    def __init__(
        self,
        formula: str,
        table: Table,
        scope: Mapping[str, Any],
        options: DataOptions,
        folds: Any,
        given_score: bool,
    ) -> None:
        """Parse the formula and the options, and read the columns that they name."""
        self.formula, self.table, self.options = formula, table, options
        self.notes: list[EteWarning] = []
        self.limit = parse_limit(options.max_memory)
        parts = split_formula(formula)
        self.per_row = per_row = PerRow(table, options)
        self.names = names = Names(table, scope, formula + (per_row.query or ""))
        self.evaluator = evaluator = Evaluator(options.engine, names.context, names.labels)
        taken = [
            *per_row.taken,
            folds if isinstance(folds, str) else str(getattr(folds, "name", "")),
        ]
        self.parsed = parsed = Parser(names, evaluator, self.notes).parse(parts, taken)
        typed = {*names.typed, *per_row.column_names}  # before a query adds its own
        check_roles(parsed, names.variables, evaluator, given_score)
        self.query = None if per_row.query is None else Query.parse(per_row.query, names, evaluator)

        self.given_scores = [pv.code for pv in parsed.pvs] if given_score else []
        self.roles = {parsed.outcome: OUTCOME}  # of each distinct response
        for pv in [] if given_score else parsed.pvs:
            self.roles.setdefault(pv, PV)

        variables = self._read_variables([folds] if isinstance(folds, str) else [])
        self.option_columns = per_row.read()
        if "." in pieces(parts.covariates):
            baseline = aliases_in(" ".join(parsed.factors), variables)
            columns = variables | self.option_columns
            self.notes += dot_warnings(names, per_row, columns, baseline, typed)
        variables = names.tell_apart(variables)
        self.size = len(next(iter(variables.values())).values)
        self.selection = Selection(variables | self.option_columns, self.size, options.missing)
        several_arms = options.control is not None
        self.responses = Responses(
            self.selection, evaluator, parsed.treatment, several_arms, self.notes
        )

    def build(self) -> Sample:
        parsed, selection = self.parsed, self.selection
        chosen = self._apply_subset()
        assignment = self.responses.compute(parsed.treatment)
        check_vector(assignment, "treatment")
        self._drop_for_variables()
        try:
            terms, score_inputs = self._compute_terms()
        except EteError:
            self._check_responses()
            raise
        for key in ("cluster", *self.per_row.blocks):
            if key in selection.columns:
                self.notes += identifier_warnings(selection.columns[key])
        arms = self._find_arms()
        codes = arms.codes(selection.columns[parsed.treatment])
        check_stray_arms(arms, codes, self.notes)
        codes, dropped_blocks = self._drop_blocks(codes)

        columns = selection.columns  # no row leaves from here on
        treatment = Coded(arms.name, codes.astype(float), arms.coding)
        coded = {
            response: self.responses.code(response, role, arms, codes)
            for response, role in self.roles.items()
        }
        outcome, *other_responses = coded.values()
        scores = [code_response(columns[alias], SCORE, self.notes) for alias in score_inputs]
        covariates = self._build_covariates(terms, score_inputs, scores)
        check_copies(covariates, treatment, outcome, tuple(other_responses))

        every_arm = np.full(self.size, -1)
        if len(codes) < chosen.sum():
            every_arm[chosen] = arms.codes(assignment)
        every_arm[selection.positions] = codes
        rows = selection.rows(self.table, every_arm, arms.labels, dropped_blocks)
        self.notes += loss_warnings(rows, selection.losses)
        design = self._design(arms, codes)
        labels = read_labels(self.options.labels, self._known_names(arms), self.notes)
        held: list[Any] = [*covariates.variables.values(), *coded.values()]
        after_scores = len(covariates.names) - (1 if covariates.is_absorbing else 0)
        return Sample(
            formula=" ".join(self.formula.split()),
            outcome=outcome,
            treatment=treatment,
            pvs=tuple(scores or [coded[pv] for pv in parsed.pvs]),
            covariates=covariates,
            rows=rows,
            memory_limit=self.limit,
            warnings=tuple({str(note): note for note in self.notes}.values()),
            arms=arms.labels,
            contrasts=arms.contrasts,
            given_columns=tuple(range(after_scores - len(scores), after_scores)),
            labels=labels,
            source=Source(self.table.data, held={variable.name for variable in held}),
            **design,
        )

    def _read_variables(self, other_columns: list[str]) -> dict[str, Column]:
        """The variables of the formula and the query. ``other_columns`` are read later."""
        parsed, names = self.parsed, self.names
        codes = [parsed.outcome.code, parsed.treatment, *(pv.code for pv in parsed.pvs)]
        codes += parsed.factors
        if self.query:
            codes.append(self.query.code)
        aliases = aliases_in(" ".join(codes), names.variables)
        in_table = [names.columns[alias] for alias in aliases if alias in names.columns]
        self.table.narrow(in_table + self.per_row.column_names + other_columns)
        return {alias: read_column(names.series(alias), names.labels[alias]) for alias in aliases}

    def _apply_subset(self) -> Array:
        column = self.selection.columns.pop("subset", None)
        if self.query:
            chosen = self.query.select(self.selection.columns, self.notes)
        else:
            chosen = np.ones(self.size, dtype=bool) if column is None else subset_mask(column)
        if not chosen.any():
            raise EteError("subset selects no rows." if self.size else "The data have no rows.")
        self.selection.keep(chosen, "subset")
        return chosen

    def _drop_for_variables(self) -> None:
        """Rows leave before any term is computed, so that a mean or a knot is that of the rest."""
        selection, responses, columns = self.selection, self.responses, self.selection.columns
        for response in self.roles:
            responses.check_times(response)
        found = []
        for response, role in self.roles.items():
            found += responses.variable_gaps(response, role)
            if role == OUTCOME:  # so that messages name the variables in the formula's order
                found.append(Gap.of(columns[self.parsed.treatment], "treatment"))
        for code in self.given_scores:
            found += selection.gaps_before(code, "design")
        for factor in self.parsed.factors:
            found += selection.gaps_before(factor, "covariate")
        found += [Gap.of(columns[key], "design") for key in self.option_columns if key != "subset"]
        selection.handle(found)
        if "weights" in columns:
            positive = read_numbers(selection.columns["weights"], "weights") > 0
            if not positive.any():
                raise EteError("All the weights are zero.")
            selection.keep(positive, "weight")

    def _compute_terms(self) -> tuple[Terms, list[str]]:
        """The terms and the given scores' inputs. The gaps that expressions make are handled."""
        parsed, selection, columns = self.parsed, self.selection, self.selection.columns
        found = []
        if len(selection.left("missing")) or len(selection.left("weight")):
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
        return find_arms(column, options.treated, options.control, gaps)

    def _check_responses(self) -> None:
        """A misread file spoils every column, and these two show the cause best."""
        self._find_arms()
        if self.parsed.outcome.code in self.names.variables:
            code_response(self.selection.columns[self.parsed.outcome.code], OUTCOME, [])

    def _drop_blocks(self, codes: Array) -> tuple[Array, tuple[str, ...]]:
        """The arms of the rows that stay, and the names of the blocks that leave."""
        if not self.per_row.blocks:
            return codes, ()
        columns = [self.selection.columns[key] for key in self.per_row.blocks]
        rows, names = complete_blocks(columns, codes, self.notes)
        self.selection.keep(rows, "block")
        return codes[rows], names

    def _design(self, arms: Arms, codes: Array) -> dict[str, Any]:
        """The weights, clusters, blocks and known propensity, as fields of the sample."""
        columns = self.selection.columns
        names: dict[str, str] = {k: columns[k].name for k in ("cluster", "weights") if k in columns}
        weights, clusters, blocks = np.ones(len(codes)), None, None
        if "weights" in columns:
            weights = columns["weights"].values / columns["weights"].values.mean()
        if "cluster" in columns:
            clusters = codes_of([columns["cluster"]])
        if names:
            compared = [codes == arm for arm in (0, *arms.contrasts)]
            check_effective_size(clusters, weights, compared, self.notes)
        propensity, shown = known_propensity(self.per_row, columns, arms, len(codes))
        if self.per_row.blocks:
            blocks = codes_of([columns[key] for key in self.per_row.blocks])
            names["blocks"] = ", ".join(columns[key].name for key in self.per_row.blocks)
            propensity, shown = block_shares(blocks, codes, clusters), "each block's share"
        if propensity is not None:
            names["propensity"] = shown
        return {
            "weights": weights,
            "clusters": clusters,
            "blocks": blocks,
            "propensity": propensity,
            "option_names": names,
        }

    def _known_names(self, arms: Arms) -> list[str]:
        """What ``labels=`` can name."""
        options = [column.name for column in self.option_columns.values()]
        return [*self.table.names, *self.names.labels.values(), *options, *arms.labels]
