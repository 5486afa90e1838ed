"""Assemble a `Sample` from a formula, a table and the options.

Rows leave in this order: outside the subset, never assigned, lacking a variable, of zero weight,
lacking a value that a term computes, and in a block that lacks an arm.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from etereg._typing import Array
from etereg.design.algebra import nesting_warning
from etereg.design.arms import Arms, find_arms
from etereg.design.blocks import block_shares, complete_blocks
from etereg.design.coding import Coded, check_vector, code_response
from etereg.design.columns import Column, read_column
from etereg.design.covariates import Unchanged
from etereg.design.engines import ENGINES
from etereg.design.expressions import Evaluator
from etereg.design.formula import split_formula
from etereg.design.identifiers import codes_of, identifier_warnings
from etereg.design.inputs import Inputs, read_variables
from etereg.design.loss import loss_warnings
from etereg.design.memory import parse_limit
from etereg.design.names import Names
from etereg.design.options import DataOptions, PerRow, read_labels, read_numbers, subset_mask
from etereg.design.parse import Parser, Response
from etereg.design.query import Query
from etereg.design.responses import Responses
from etereg.design.roles import OUTCOME, PV, SCORE, check_copies, check_effective_size, check_roles
from etereg.design.rows import describe_missing
from etereg.design.sample import Sample
from etereg.design.selection import Gap, Role, Selection
from etereg.design.size import Budget
from etereg.design.source import Source
from etereg.design.syntax import aliases_in, needed_in
from etereg.design.table import Table
from etereg.design.terms import Terms, build_covariates
from etereg.exceptions import EteError, EteWarning, check_choice

__all__ = ["DataOptions", "build_sample"]


def build_sample(
    formula: str,
    table: Table,
    scope: Mapping[str, Any],
    options: DataOptions,
    spare: Any = None,
    given_score: bool = False,
) -> Sample:
    """Read, check and code the data.

    ``spare`` is one more column that ``.`` leaves out. With ``given_score``, the formula's middle
    part is measured at baseline, and joins the covariates.
    """
    check_choice("engine", options.engine, ENGINES)
    check_choice("missing", options.missing, ("drop", "raise", "adjust"))
    return _Builder(formula, table, scope, options, spare, given_score).build()


class _Builder:
    def __init__(
        self,
        formula: str,
        table: Table,
        scope: Mapping[str, Any],
        options: DataOptions,
        spare: Any,
        given_score: bool,
    ) -> None:
        """Parse the formula and the options, and read the columns that they name."""
        self.limit, parts = parse_limit(options.max_memory), split_formula(formula)
        self.formula, self.table, self.options = formula, table, options
        self.notes: list[EteWarning] = []
        self.per_row = per_row = PerRow(table, options)
        self.names = names = Names(table, scope, formula + (per_row.query or ""))
        self.evaluator = evaluator = Evaluator(options.engine, names.context, names.labels)
        spares = [spare] if isinstance(spare, str) else []
        taken = [*per_row.taken, *spares, str(getattr(spare, "name", ""))]
        self.parsed = parsed = Parser(names, evaluator, self.notes).parse(parts, taken)
        check_roles(parsed, names.variables, evaluator, given_score)
        self.query = None if per_row.query is None else Query.parse(per_row.query, names, evaluator)

        self.scores = [pv.code for pv in parsed.pvs] if given_score else []
        self.pvs = [] if given_score else [pv for pv in parsed.pvs if pv != parsed.outcome]
        self.factors = list(dict.fromkeys(factor for term in parsed.terms for factor in term))
        codes = [parsed.outcome.code, parsed.treatment, *(pv.code for pv in parsed.pvs)]
        aliases = aliases_in(
            " ".join([*codes, *self.factors, self.query.code if self.query else ""]),
            names.variables,
        )
        own = [names.columns[alias] for alias in aliases if alias in names.columns]
        table.narrow(own + per_row.column_names + spares)
        columns = {
            alias: read_column(names.series(alias), names.labels[alias]) for alias in aliases
        }
        self.extras = per_row.read()
        self.size = len(columns[aliases[0]].values)
        self.selection = Selection(columns | self.extras, self.size, options.missing)
        self.responses = Responses(self.selection, evaluator, self.notes)

    def build(self) -> Sample:
        parsed, selection, options = self.parsed, self.selection, self.options
        chosen = self._apply_subset()
        assignment = self.responses.compute(parsed.treatment)
        check_vector(assignment, "treatment")
        for response in (parsed.outcome, *self.pvs):
            self.responses.check_times(response)
        self._drop_for_variables()
        try:
            terms, variables, given = self._compute_terms()
        except EteError:
            self._check_responses()
            raise
        for key in ("cluster", *self.per_row.blocks):
            if key in selection.columns:
                self.notes += identifier_warnings(selection.columns[key])
        arms = self._find_arms()
        dropped_blocks = self._drop_blocks(arms)

        columns, nobs = selection.columns, len(selection.positions)
        codes = arms.codes(columns[parsed.treatment])
        treatment = Coded(arms.name, codes.astype(float), arms.coding)
        coded = {parsed.outcome: self.responses.code(parsed.outcome, OUTCOME, arms, codes)}
        coded |= {pv: self.responses.code(pv, PV, arms, codes) for pv in self.pvs}
        scores = [code_response(columns[alias], SCORE, self.notes) for alias in given]
        is_completed = options.missing == "adjust" or any(response.event for response in coded)
        covariates = build_covariates(
            terms,
            {alias: columns[alias] for alias in (*variables, *terms.inputs.derived)},
            [_unchanged(a, columns[a], score) for a, score in zip(given, scores, strict=True)],
            options.missing == "adjust",
            Budget(nobs, self.limit, is_completed),
            self.notes,
        )
        outcome = coded[parsed.outcome]
        check_copies(covariates, treatment, outcome, tuple(coded[pv] for pv in self.pvs))

        every_arm = np.full(self.size, -1)
        if nobs < chosen.sum():
            every_arm[chosen] = arms.codes(assignment)
        every_arm[selection.positions] = codes
        rows = selection.rows(self.table, every_arm, arms.labels, dropped_blocks)
        self.notes += loss_warnings(rows, selection.losses)
        design = self._design(arms, codes)
        labels = read_labels(options.labels, self._known_names(arms), self.notes)
        end = len(covariates.names) - covariates.is_absorbing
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
            given_columns=tuple(range(end - len(scores), end)),
            labels=labels,
            source=Source(self.table.data, held={c.name for c in covariates.variables.values()}),
            **design,
        )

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
        parsed, selection = self.parsed, self.selection
        columns, variables = selection.columns, self.names.variables

        def gaps(codes: Any, role: Role) -> list[Gap]:
            needed = dict.fromkeys(a for code in codes for a in needed_in(code, variables))
            return [_gap(columns[alias], role) for alias in needed]

        found = gaps(parsed.outcome.expressions, "response")
        found.append(_gap(columns[parsed.treatment], "treatment"))
        for pv in self.pvs:
            found += self._recorded(gaps(pv.expressions, "response"))
        found += gaps(self.scores, "design") + gaps(self.factors, "covariate")
        found += [_gap(columns[key], "design") for key in self.extras if key != "subset"]
        selection.handle(found)
        if "weights" in columns:
            positive = read_numbers(selection.columns["weights"], "weights") > 0
            if not positive.any():
                raise EteError("All the weights are zero.")
            selection.keep(positive, "weight")

    def _compute_terms(self) -> tuple[Terms, list[str], list[str]]:
        """The terms, their variables and the given scores' inputs. Their gaps are handled."""
        parsed, selection, columns = self.parsed, self.selection, self.selection.columns

        def new_gaps(code: str, column: Column, role: Role) -> list[Gap]:
            """Where an expression is missing although its variables are not."""
            if code in self.names.variables:
                return []
            rows = column.missing()
            for alias in needed_in(code, self.names.variables):
                rows = rows & ~columns[alias].missing()
            return [Gap(column.name, role, rows)]

        def response_gaps(response: Response) -> list[Gap]:
            computed = [(code, self.responses.compute(code)) for code in response.expressions]
            return [gap for pair in computed for gap in new_gaps(*pair, "response")]

        found = response_gaps(parsed.outcome)
        if len(selection.left("missing")) or len(selection.left("weight")):
            found.append(_gap(self.responses.compute(parsed.treatment), "treatment"))
        for pv in self.pvs:
            gaps = response_gaps(pv)
            if any(gap.rows.any() for gap in gaps):
                whole = [_gap(columns[code], "response") for code in pv.expressions]
                recorded = np.logical_or.reduce([gap.rows for gap in self._recorded(whole)])
                found += [Gap(gap.name, gap.role, gap.rows & recorded) for gap in gaps]

        variables = read_variables(self.factors + self.scores, columns, self.evaluator, self.notes)
        inputs = Inputs(self.names, self.evaluator, variables)
        lowered = {factor: inputs.lower(factor) for factor in self.factors}
        for pair in parsed.quotients:
            if all(inputs.is_measurement(lowered.get(factor, "")) for factor in pair):
                self.notes.append(nesting_warning(*map(self.evaluator.display, pair)))
        given = [inputs.compute(code) for code in self.scores]
        for alias, derived in inputs.derived.items():
            role: Role = "design" if alias in given else "covariate"
            found += new_gaps(derived.code, inputs.columns[alias], role)
        columns |= variables | inputs.columns
        selection.handle(found)
        lowered_terms = [tuple(lowered[factor] for factor in term) for term in parsed.terms]
        return Terms(parsed.terms, lowered_terms, inputs, self.evaluator), list(variables), given

    def _find_arms(self) -> Arms:
        column, options = self.selection.columns[self.parsed.treatment], self.options
        gaps = describe_missing(self.selection.missing)
        return find_arms(column, options.treated, options.control, gaps)

    def _check_responses(self) -> None:
        """A misread file spoils every column, and these two show the cause best."""
        self._find_arms()
        if self.parsed.outcome.code in self.names.variables:
            code_response(self.selection.columns[self.parsed.outcome.code], OUTCOME, [])

    def _recorded(self, gaps: list[Gap]) -> list[Gap]:
        several = self.options.control is not None
        return self.responses.outside_unrecorded(gaps, self.parsed.treatment, several)

    def _drop_blocks(self, arms: Arms) -> tuple[str, ...]:
        if not self.per_row.blocks:
            return ()
        columns = self.selection.columns
        codes = arms.codes(columns[self.parsed.treatment])
        rows, names = complete_blocks([columns[k] for k in self.per_row.blocks], codes, self.notes)
        self.selection.keep(rows, "block")
        return names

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
        propensity, shown = self.per_row.propensity(columns, arms, len(codes))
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
        options = [column.name for column in self.extras.values()]
        return [*self.table.names, *self.names.labels.values(), *options, *arms.labels]


def _gap(column: Column, role: Role) -> Gap:
    return Gap(column.name, role, column.missing())


def _unchanged(alias: str, column: Column, score: Coded) -> Unchanged:
    if not column.is_factor:
        return Unchanged(alias)
    rows = np.unique(column.values.codes, return_index=True)[1]
    return Unchanged(alias, dict(zip(column.values.categories, score.values[rows], strict=True)))
