"""Parse a formula and the options against a table, before any of its rows are read."""

from collections.abc import Mapping
from typing import Any

from etereg.exceptions import EteWarning, check_choice
from etereg.inputs.data_options import DataOptions, PerRow
from etereg.inputs.formula.aliases import Names
from etereg.inputs.formula.engines import ENGINES
from etereg.inputs.formula.evaluate import Evaluator
from etereg.inputs.formula.parse import Parser
from etereg.inputs.formula.split_parts import split_formula
from etereg.inputs.role_checks import check_roles
from etereg.inputs.subset_query import Query
from etereg.inputs.table.read_table import Table


class ParsedCall:
    """What each name in a call refers to.

    ``folds`` may be a column, which ``.`` leaves out. With ``given_score``, the formula's middle
    part is measured at baseline, and joins the covariates.
    """

    def __init__(
        self,
        formula: str,
        table: Table,
        scope: Mapping[str, Any],
        options: DataOptions,
        folds: Any = None,
        given_score: bool = False,
    ) -> None:
        check_choice("engine", options.engine, ENGINES)
        check_choice("missing", options.missing, ("drop", "raise", "adjust"))
        self.formula, self.table, self.options = formula, table, options
        self.given_score = given_score
        self.notes: list[EteWarning] = []
        self.parts = split_formula(formula)
        self.per_row = per_row = PerRow(table, options)
        self.names = names = Names(table, scope, formula + (per_row.query or ""))
        self.evaluator = evaluator = Evaluator(options.engine, names.context, names.labels)
        self.option_names = per_row.column_names + ([folds] if isinstance(folds, str) else [])
        taken = [
            *per_row.taken,
            folds if isinstance(folds, str) else str(getattr(folds, "name", "")),
        ]
        self.parsed = Parser(names, evaluator, self.notes).parse(self.parts, taken)
        self.typed = {*names.typed, *per_row.column_names}  # before a query adds its own
        check_roles(self.parsed, names.variables, evaluator, given_score)
        self.query = None if per_row.query is None else Query.parse(per_row.query, names, evaluator)
