"""The recipe for new people's covariates, without the people from whom it was learned."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.exceptions import EteError
from etereg.inputs.covariates.matrix import Covariates
from etereg.inputs.table.column_types import Column

_CHECKED_ROWS = 200


def bare(covariates: Covariates) -> Covariates:
    """Only the names."""
    nobody = np.empty(0)
    variables = {alias: Column(own.name, nobody) for alias, own in covariates.variables.items()}
    matrix = np.empty((0, len(covariates.names)))
    return Covariates(matrix, covariates.names, [], variables, {}, [], None, covariates.kept, set())


def recipe(covariates: Covariates) -> Covariates | None:
    """With made-up rows that hold each level and each typical value.

    None if they do not give the same matrix, as when a term depends on the other rows.
    """
    if any(map(covariates.is_free_text, covariates.variables)):  # it may identify people
        return None
    length = 2 + max(map(len, covariates.levels.values()), default=0)
    for column in covariates.variables.values():
        length = max(length, 2 + len(column.values.categories) if column.is_factor else 0)

    def made_up(columns: Mapping[str, Column]) -> dict[str, Column]:
        return {k: _made_up(own, k in covariates.levels, length) for k, own in columns.items()}

    computed = tuple(
        replace(
            own,
            derived=replace(own.derived, training=made_up(own.derived.training)),
            fitted=made_up({own.alias: own.fitted})[own.alias],
        )
        for own in covariates.computed
    )
    terms, filling = covariates.engine_terms, covariates.filling
    if filling is not None:
        had_gaps = {k: own.missing().any() for k, own in filling.fitted.items()}
        with_gap = np.arange(length + 1) < length
        fitted = made_up(filling.fitted).items()
        filling = replace(
            filling, fitted={k: own.spread(with_gap) if had_gaps[k] else own for k, own in fitted}
        )
    found = replace(
        covariates,
        matrix=bare(covariates).matrix,
        variables=made_up(covariates.variables),
        engine_terms=terms and terms.with_rows(made_up(terms.training)),
        computed=computed,
        filling=filling,
        factors=(),
    )
    return found if _reproduces(found, covariates) else None


def _made_up(column: Column, has_levels: bool, length: int) -> Column:
    """Each level once, and otherwise the commonest one or the median."""
    if column.is_matrix:
        typical = np.nanquantile(column.values, 0.5, axis=0, method="lower")
        return replace(column, values=np.tile(typical, (length, 1)))
    known = np.flatnonzero(~column.missing())
    firsts: Array = np.empty(0, dtype=np.intp)
    if has_levels or column.is_factor:
        codes = pd.factorize(column.identities[known], sort=column.is_number)[0]
        firsts = known[np.unique(codes, return_index=True)[1]]
        row = firsts[np.bincount(codes).argmax()]
    else:
        middle = (len(known) - 1) // 2
        row = known[np.argpartition(np.asarray(column.values[known]), middle)[middle]]
    return column.take(np.append(firsts, np.full(length - len(firsts), row)))


def _reproduces(found: Covariates, original: Covariates) -> bool:
    rows = np.unique(np.linspace(0, len(original.matrix) - 1, _CHECKED_ROWS).astype(int))
    data = {own.name: own.take(rows).for_expression(True) for own in original.variables.values()}
    try:
        return not data or np.allclose(found.transform(data, [])[0], original.matrix[rows])
    except EteError:
        return False
