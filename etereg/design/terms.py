"""Check the covariate terms, and build their matrix for the fitted rows."""

import math
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from etereg._typing import Array
from etereg.design.columns import Column, check_finite
from etereg.design.covariates import Covariates, assemble
from etereg.design.engines import Term
from etereg.design.expressions import EngineTerms, Evaluator, is_labelled
from etereg.design.memory import check_memory, design_bytes
from etereg.design.names import ALIAS
from etereg.design.text import check_factor, date_error, numbers_from_text
from etereg.exceptions import EteWarning, show

_PLAIN = re.compile(r"(_v\d+_)|C\((_v\d+_)\)")


_WRAPPED = re.compile(r"C\((_v\d+_)[,)]")


_HANDLES_MISSING = re.compile(r"\b(?:fillna|isna|isnull|notna|notnull|isnan|nan_to_num)\(")


def tolerant_of_missing(terms: list[Term]) -> set[str]:
    """Variables that appear only inside expressions such as ``x.fillna(0)``."""
    strict: set[str] = set()
    tolerant: set[str] = set()
    for factor in (factor for term in terms for factor in term):
        (tolerant if _HANDLES_MISSING.search(factor) else strict).update(ALIAS.findall(factor))
    return tolerant - strict


def build_covariates(
    terms: list[Term],
    columns: Mapping[str, Column],
    evaluator: Evaluator,
    rows: int,
    limit: float,
    notes: list[EteWarning],
) -> Covariates:
    """Check the covariates and build their matrix, without constant or repeated columns."""
    factors = list(dict.fromkeys(factor for term in terms for factor in term))
    variables, levels = _read_variables(factors, columns, notes)
    _check_size(terms, variables, levels, evaluator, rows, limit)
    plain, rest = _split_plain(terms)

    engine_terms, extra = None, None
    names: list[str] = []
    for alias in plain:
        dummies = [f"{alias}[{show(v).strip(chr(39))}]" for v in levels.get(alias, [])[1:]]
        names += dummies if alias in levels else [alias]
    numeric = {alias: names.index(alias) for alias in plain if alias not in levels}
    for alias in variables.keys() - numeric.keys():  # later edits to the data must not reach us
        variables[alias] = replace(variables[alias], values=variables[alias].values.copy())
    if rest:
        engine_terms = EngineTerms(evaluator, " + ".join(map(":".join, rest)), variables)
        extra = engine_terms.learn()
        names += engine_terms.names
    matrix = assemble(rows, plain, variables, levels, extra)
    for alias, j in numeric.items():
        variables[alias] = replace(variables[alias], values=matrix[:, j])

    kept = _distinct_columns(matrix)
    return Covariates(
        matrix=matrix if len(kept) == len(names) else np.asfortranarray(matrix[:, kept]),
        names=[evaluator.display(names[j]) for j in kept],
        origins=[{evaluator.display(a) for a in ALIAS.findall(names[j])} for j in kept],
        variables=variables,
        levels=levels,
        plain=plain,
        engine_terms=engine_terms,
        kept=kept,
        may_be_missing=tolerant_of_missing(terms),
    )


def _read_variables(
    factors: list[str], columns: Mapping[str, Column], notes: list[EteWarning]
) -> tuple[dict[str, Column], dict[str, list[Any]]]:
    uses: dict[str, list[str]] = {}
    for factor in factors:
        for alias in ALIAS.findall(factor):
            uses.setdefault(alias, []).append(factor)
    wrapped = {found[1] for found in map(_WRAPPED.match, factors) if found}
    variables, levels = {}, {}
    for alias, found in uses.items():
        column, bare = columns[alias], alias in found
        if column.is_factor and not column.declared and not all(map(is_labelled, found)):
            column = numbers_from_text(column, notes)
        if column.is_number:
            check_finite(np.where(column.missing(), 0, column.values), column.name)
        elif bare and not column.is_factor:
            raise date_error(column.name, column.values[0])
        if alias in wrapped or (bare and column.is_factor):
            check_factor(column, alias in wrapped, notes)
            levels[alias] = column.levels()
        variables[alias] = column
    return variables, levels


def _split_plain(terms: list[Term]) -> tuple[list[str], list[Term]]:
    """Set apart the main effects whose variable enters no other term."""
    found = {term: _PLAIN.fullmatch(":".join(term)) for term in terms}
    counts = Counter(alias for term in terms for alias in set(ALIAS.findall(":".join(term))))
    plain = {term: m[1] or m[2] for term, m in found.items() if m and counts[m[1] or m[2]] == 1}
    return list(plain.values()), [term for term in terms if term not in plain]


def _check_size(
    terms: list[Term],
    variables: Mapping[str, Column],
    levels: Mapping[str, list[Any]],
    evaluator: Evaluator,
    rows: int,
    limit: float,
) -> None:
    def width(factor: str) -> int:
        found = _PLAIN.fullmatch(factor)
        if found:
            return len(levels.get(found[1] or found[2], [0]))
        if factor.startswith("C("):
            return len(evaluator.column(factor, variables).levels())
        size = re.search(r"(?:df|degree) ?= ?(\d+)|^(?:poly|bs|cr|cc)\([^,]+, ?(\d+)", factor)
        return int(size[1] or size[2]) if size else 1

    widths = {term: math.prod(map(width, term)) for term in terms}
    if widths:
        total, widest = sum(widths.values()), max(widths, key=widths.__getitem__)
        check_memory(
            design_bytes(rows, total),
            limit,
            f"A design of {rows:,} rows and about {total:,} columns",
            f"Simplify the covariates ({evaluator.display(':'.join(widest))!r} "
            f"makes {widths[widest]:,})",
        )


def _distinct_columns(matrix: Array) -> Array:
    """Positions of the columns that vary and repeat no earlier column."""
    probe = np.random.default_rng(0).random(len(matrix))
    seen: dict[float, int] = {}
    kept = []
    for j, column in enumerate(matrix.T):
        # A spread of a few rounding errors would be blown up to a covariate by scaling.
        low, high = column.min(), column.max()
        if high - low > 1e-14 * max(abs(low), abs(high)):
            first = seen.setdefault(float(np.einsum("i,i", column, probe)), j)
            if first == j or not np.array_equal(column, matrix[:, first]):
                kept.append(j)
    return np.array(kept, dtype=int)
