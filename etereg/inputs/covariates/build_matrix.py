"""Check the covariate terms and their size, and build their matrix for the fitted rows."""

import ast
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from etereg._typing import Array
from etereg.exceptions import DataWarning, EteWarning, listing, plain, show
from etereg.inputs.covariates.computed_terms import Inputs, contrast_of, levels_argument
from etereg.inputs.covariates.fill_missing import Filling
from etereg.inputs.covariates.matrix import Computed, Covariates, Factor, Unchanged, assemble
from etereg.inputs.formula.engines import Term
from etereg.inputs.formula.evaluate import EngineTerms, Evaluator
from etereg.inputs.formula.syntax_tree import aliases_in, called, needed_in, restore_column, tree
from etereg.inputs.table.column_types import Column
from etereg.inputs.table.text_columns import check_factor, check_not_identifier, date_error
from etereg.memory_limit import OR_SHARDS, Limit, completion_bytes, design_bytes, vector_bytes
from etereg.thresholds import ABSORBED_LEVELS, ABSORBED_ROWS_PER_LEVEL

_WIDTH_ARGUMENTS = ("df", "degree", "knots", "levels")
_FIRST_ROWS = 50
_LONG_TABLE = 50  # rows for each column, from which its rows and not its width fill the memory


@dataclass(frozen=True)
class Budget:
    """The memory that a design of so many rows may take."""

    rows: int
    limit: Limit
    is_completed: bool  # missing or censored values will be completed

    def needed(self, columns: int) -> tuple[float, float]:
        """For the matrices, and for the vectors."""
        completion = completion_bytes(self.rows) if self.is_completed else 0.0
        return design_bytes(self.rows, columns) + completion, vector_bytes(self.rows)

    def holds(self, columns: int) -> bool:
        return self.limit.holds(*self.needed(columns))


@dataclass(frozen=True)
class Terms:
    """The covariates' terms as written and as the engine will see them, and their inputs."""

    written: list[Term]
    lowered: list[Term]
    inputs: Inputs
    evaluator: Evaluator

    @property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(factor for term in self.lowered for factor in term))


class _Heading(NamedTuple):
    """A column of the matrix."""

    name: str
    inputs: list[str]


def build_covariates(
    terms: Terms,
    columns: Mapping[str, Column],
    scores: list[Unchanged],
    fills: bool,
    budget: Budget,
    notes: list[EteWarning],
) -> Covariates:
    """Build the matrix, without constant or repeated columns.

    ``columns`` holds the variables and what is computed from them, on the rows that are used.
    """
    evaluator, derived = terms.evaluator, terms.inputs.derived
    used = aliases_in(" ".join(terms.factors), columns)
    inputs = {alias: columns[alias] for alias in used}
    levels = _find_levels(terms, inputs, notes)
    plain_terms = _plain_terms(terms, columns, levels)
    absorbed = _check_size(terms.lowered, plain_terms, inputs, levels, evaluator, budget)
    _check_computed(terms, columns, levels, notes)

    filling = None
    flags: list[Array] = []
    if fills:
        filling = Filling.learn(inputs, frozenset(levels), _extensible(terms, levels))
        inputs, flags = filling.apply(inputs, notes)
        levels |= filling.own_level
    unchanged = list(scores)
    if absorbed is not None:
        codes = {level: float(code) for code, level in enumerate(levels[absorbed])}
        unchanged.append(Unchanged(absorbed, codes, is_required=False))
    inputs = {**columns, **inputs}

    plain_inputs = [alias for alias in plain_terms.values() if alias != absorbed]
    other_terms = [term for term in terms.lowered if term not in plain_terms]
    engine_terms = _engine_terms(other_terms, inputs, levels, evaluator)
    extra = engine_terms.learn() if engine_terms else None
    last = flags + [found.values(inputs[found.alias]) for found in unchanged]
    matrix = assemble(budget.rows, plain_inputs, inputs, levels, extra, last)

    aliased = engine_terms.names if engine_terms else []
    aliased += filling.flag_names if filling else []
    aliased += [found.alias for found in unchanged]
    headings = _plain_headings(plain_inputs, levels, evaluator)
    owners = [heading.inputs[0] for heading in headings]
    in_matrix = {alias: matrix[:, j] for j, alias in enumerate(owners) if alias not in levels}
    for name in aliased:
        headings.append(_Heading(restore_column(name, evaluator.labels), aliases_in(name, inputs)))

    def variables_of(aliases: list[str]) -> set[str]:
        found = [derived[alias].training if alias in derived else [alias] for alias in aliases]
        return {evaluator.labels[alias] for group in found for alias in group}

    kept = _distinct_columns(matrix, protected=len(unchanged))
    behind = [headings[j].inputs for j in kept]
    variables = {
        alias: _own_copy(column, in_matrix.get(alias))
        for alias, column in columns.items()
        if alias not in derived
    }
    if filling is not None:  # which then shares those copies
        fitted = {alias: variables.get(alias, column) for alias, column in filling.fitted.items()}
        filling = replace(filling, fitted=fitted)
    needed = {a for term in terms.written for f in term for a in needed_in(f, variables)}
    return Covariates(
        matrix=matrix if len(kept) == len(headings) else np.asfortranarray(matrix[:, kept]),
        names=[headings[j].name for j in kept],
        origins=list(map(variables_of, behind)),
        variables=variables,
        levels=levels,
        plain=plain_inputs,
        engine_terms=engine_terms,
        kept=kept,
        may_be_missing=variables.keys() - needed,
        computed=tuple(Computed(alias, found, columns[alias]) for alias, found in derived.items()),
        filling=filling,
        unchanged=tuple(unchanged),
        factors=tuple(
            _factor(alias, inputs[alias], found, behind)
            for alias, found in levels.items()
            if alias != absorbed
        ),
        is_absorbing=absorbed is not None,
    )


def _find_levels(
    terms: Terms, inputs: Mapping[str, Column], notes: list[EteWarning]
) -> dict[str, list[Any]]:
    levels, bare = {}, set(terms.factors)
    for alias, column in inputs.items():
        is_wrapped = alias in terms.inputs.wrapped
        if is_wrapped or (alias in bare and column.is_factor):
            is_computed = alias in terms.inputs.derived
            in_order = is_computed and column.is_factor
            levels[alias] = list(column.values.categories) if in_order else column.levels()
            if not is_computed:
                check_factor(column, levels[alias], is_wrapped, notes)
        elif alias in bare and not column.is_number:
            raise date_error(column.name, column.example())
    return levels


def _check_size(
    terms: list[Term],
    plain: Mapping[Term, str],
    inputs: Mapping[str, Column],
    levels: Mapping[str, list[Any]],
    evaluator: Evaluator,
    budget: Budget,
) -> str | None:
    """Return the plain factor, if any, that must stay one column of codes for the rest to fit."""

    def factor_width(factor: str) -> int:
        node = ast.Name(factor) if factor in inputs else tree(factor)
        return _width(node, inputs, levels, evaluator)

    rows = budget.rows
    widths = {term: math.prod(map(factor_width, term)) for term in terms}
    total = sum(widths.values())
    if budget.holds(total):
        return None
    widest = max(widths, key=widths.__getitem__, default=("1",))
    count = widths.get(widest, 0)
    is_absorbable = widest in plain and ABSORBED_LEVELS <= count <= rows / ABSORBED_ROWS_PER_LEVEL
    if is_absorbable and budget.holds(total - count + 1):
        return plain[widest]
    fix = f"Simplify the covariates ({evaluator.display(':'.join(widest))!r} makes {count:,})"
    if rows > _LONG_TABLE * total:
        fix = f"{fix if count > 1 else 'Use fewer rows'}, {OR_SHARDS}"
    what = f"A design of {rows:,} rows and about {total:,} columns"
    budget.limit.check(*budget.needed(total), what, fix)
    return None


def _width(
    node: ast.expr,
    inputs: Mapping[str, Column],
    levels: Mapping[str, list[Any]],
    evaluator: Evaluator,
) -> int:
    if isinstance(node, ast.Name) and node.id in inputs:
        values = inputs[node.id].values
        return len(levels[node.id]) if node.id in levels else math.prod(values.shape[1:])
    if not isinstance(node, ast.Call):
        return 1
    data = [arg for arg in node.args if aliases_in(ast.unparse(arg), inputs)]
    widths = [_width(arg, inputs, levels, evaluator) for arg in data]
    return math.prod(widths) * _basis_size(node, inputs, evaluator)


def _basis_size(call: ast.Call, inputs: Mapping[str, Column], evaluator: Evaluator) -> int:
    """The columns that a spline or a polynomial makes of one."""
    if called(call) in ("C", "I", "center", "scale", "standardize"):
        return 1
    given = [keyword.value for keyword in call.keywords if keyword.arg in _WIDTH_ARGUMENTS]
    sizes = [1]
    for node in given + call.args[1:2]:
        if not aliases_in(ast.unparse(node), inputs):
            value = evaluator.constant(node)
            sizes.append(int(value) if isinstance(value, Integral) else np.size(value))
    return max(sizes)


def _check_computed(
    terms: Terms,
    columns: Mapping[str, Column],
    levels: Mapping[str, list[Any]],
    notes: list[EteWarning],
) -> None:
    for alias, derived in terms.inputs.derived.items():
        column = columns[alias]
        notes += derived.warnings()
        if alias in levels:
            check_not_identifier(column.name, levels[alias], len(column.values))
        gaps = column.missing()
        values = column.values[~gaps] if gaps.any() else column.values
        if column.is_matrix or len(values) == 0 or (values != values[0]).any():
            continue
        factors = [columns[source] for source in derived.training if columns[source].is_factor]
        hints = "".join(f" {f.name!r} has the values {listing(f.levels())}." for f in factors)
        value = bool(values[0]) if column.boolean else values[0]
        notes.append(
            DataWarning(
                f"The covariate {column.name} is {show(value)} in every row that has a value, "
                f"so it adds nothing. Check its spelling.<values>",
                code="constant-term",
                about=column.name,
                values=hints,
            )
        )


def _plain_terms(
    terms: Terms, columns: Mapping[str, Column], levels: Mapping[str, list[Any]]
) -> dict[Term, str]:
    """The terms that need no engine, with their inputs, in the order of their columns."""
    mentions = (aliases_in(":".join(term), columns) for term in terms.written)
    counts = Counter(alias for aliases in mentions for alias in aliases)
    found: dict[Term, str] = {}
    rest: list[Term] = []
    for term in terms.lowered:
        alias = term[0].removeprefix("C(").removesuffix(")")
        if len(term) == 1 and counts[alias] == 1:  # its variable enters no other term
            found[term] = alias
        else:
            rest.append(term)

    def is_amount(term: Term) -> bool:
        column = columns.get(term[0]) if len(term) == 1 and term[0] not in levels else None
        return column is not None and column.is_number and not (column.boolean or column.is_matrix)

    # Both engines would only copy these, as in x + I(x ** 2).
    return found | {term: term[0] for term in rest} if all(map(is_amount, rest)) else found


def _extensible(terms: Terms, levels: Mapping[str, list[Any]]) -> set[str]:
    """The factors that are never used as numbers, nor with a fixed list of levels."""
    allowed = set(levels)
    for factor in terms.factors:
        node = tree(factor)
        if isinstance(node, ast.Name):
            allowed -= {factor} if terms.inputs.is_number(factor) else set()
        elif not _takes_any_levels(node):
            allowed -= set(aliases_in(factor, levels))
    return allowed


def _takes_any_levels(node: ast.expr) -> bool:
    if called(node) != "C" or not isinstance(node, ast.Call):
        return False
    contrast = contrast_of(node)
    text = "treatment" if contrast is None else ast.unparse(contrast).lower()
    is_open = any(name in text for name in ("treatment", "sum", "helmert", "diff"))
    return is_open and levels_argument(node) is None


def _engine_terms(
    terms: list[Term],
    inputs: Mapping[str, Column],
    levels: Mapping[str, list[Any]],
    evaluator: Evaluator,
) -> EngineTerms | None:
    if not terms:
        return None
    text = " + ".join(map(":".join, terms))
    training = {alias: inputs[alias] for alias in aliases_in(text, inputs)}
    return EngineTerms(evaluator, text, training, exact=frozenset(levels))


def _plain_headings(
    aliases: list[str], levels: Mapping[str, list[Any]], evaluator: Evaluator
) -> list[_Heading]:
    headings = []
    for alias in aliases:
        label = evaluator.labels[alias]
        if alias in levels:
            names = [f"{label}[{plain(level)}]" for level in levels[alias][1:]]
        else:
            names = [label]
        headings += [_Heading(name, [alias]) for name in names]
    return headings


def _own_copy(column: Column, in_matrix: Array | None) -> Column:
    """A variable that is safe from later edits. One that is in the matrix needs no second copy."""
    if in_matrix is None or column.missing().any():
        return replace(column, values=column.values.copy())
    return replace(column, values=in_matrix)


def _factor(alias: str, column: Column, levels: list[Any], behind: list[list[str]]) -> Factor:
    columns = [j for j, aliases in enumerate(behind) if alias in aliases]
    return Factor(column, levels, columns, [j for j in columns if len(behind[j]) == 1])


def _distinct_columns(matrix: Array, protected: int) -> Array:
    """Positions of the columns that vary and repeat no other. The last ``protected`` all stay."""
    if len(matrix) > 10 * _FIRST_ROWS:  # which often show already that all of them stay
        first_rows = _distinct_columns(matrix[:_FIRST_ROWS], protected)
        if len(first_rows) == matrix.shape[1]:
            return first_rows
    probe = np.sqrt(np.arange(len(matrix)) + np.pi)  # no simple pattern of rows cancels in it
    free = matrix.shape[1] - protected
    kept = list(range(free, matrix.shape[1]))
    seen = {float(np.einsum("i,i", matrix[:, j], probe)): j for j in kept}
    for j, column in enumerate(matrix.T[:free]):
        # A spread of a few rounding errors would be blown up to a covariate by scaling.
        low, high = column.min(), column.max()
        if high - low > 1e-14 * max(abs(low), abs(high)):
            first = seen.setdefault(float(np.einsum("i,i", column, probe)), j)
            if first == j or not np.array_equal(column, matrix[:, first]):
                kept.append(j)
    return np.array(sorted(kept), dtype=int)
