"""Find out whether an expression depends on other rows, by computing it in other company.

In a shard, ``x.shift()`` or a household's mean would see only the rows that were dealt there. A row
that keeps its value when it stands alone, in another order, among its own copies and beside rows
that share some of its values, is taken to keep it in any shard.
"""

import ast
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from etereg._typing import Array
from etereg.exceptions import EteError
from etereg.inputs.formula.computed_column import Derived, same_rows
from etereg.inputs.formula.engines import ENGINES, is_stateful
from etereg.inputs.formula.evaluate import States, function_of
from etereg.inputs.formula.syntax_tree import tree
from etereg.inputs.table.column_types import Column
from etereg.warnings_and_threads import collected_warnings

Columns = Mapping[str, Column]

_FEW_ROWS = 200
_MOST_ALONE = 12
_MOST_COPIES = 100_000
_ROUNDING = 1e-5  # in standard deviations; a float32 product rounds by the size of its batch
_LEARNING_ERRORS = 5  # in standard errors of a mean


class UsesOtherRows(EteError):
    def __str__(self) -> str:
        return (
            f"{self.args[0]} depends on other rows, as a mean, a rank or a lag does, so each shard "
            "would compute it differently. Compute it as a column of the Dask table first."
        )


def check_row_wise(name: str, compute: Callable[[Columns], Column], columns: Columns) -> None:
    """Refuse what ``compute`` gives, unless each row's value follows from that row alone."""
    if not any(len(column.values) for column in columns.values()):
        return
    with collected_warnings():  # of rows that the user does not have
        fitted = compute(columns)
        for own, rows in _companies(columns, fitted):
            try:
                found = compute({k: columns[k].take(rows[k]) for k in columns})
            except EteError:  # made-up rows may lie outside its domain
                continue
            if not _agrees(found.take(np.arange(len(own))), fitted, own):
                raise UsesOtherRows(name)


def check_expression(derived: Derived, may_learn: bool) -> None:
    """``may_learn`` lets stateful transforms learn from the shard.

    Among the covariates, a shard's own centre or knots only change the basis of its models.
    """
    states: States = {}
    name, columns = repr(derived.name), derived.training
    check_row_wise(name, lambda own: derived.on(own, states if may_learn else {}), columns)
    if states and _has_own_transform(derived) and not _learns_alike(derived, states):
        raise UsesOtherRows(name)


def _companies(columns: Columns, fitted: Column) -> Iterator[tuple[Array, dict[str, Array]]]:
    """Some rows, and for each column the rows of a table that starts with them."""
    size, rng = len(fitted.values), np.random.default_rng(0)
    telling = [row for column in (fitted, *columns.values()) for row in _telling_rows(column)]
    telling = list(dict.fromkeys(telling))
    order = rng.permutation(size)
    for row in [*telling, *order[:_MOST_ALONE]][:_MOST_ALONE]:
        yield np.array([row]), dict.fromkeys(columns, np.array([row]))
    yield order, dict.fromkeys(columns, order)
    yield order[:_FEW_ROWS], dict.fromkeys(columns, order[:_FEW_ROWS])
    yield order[:1], dict.fromkeys(columns, np.full(min(size, _MOST_COPIES), order[0]))
    # A shard may hold no two rows of one household, so each gets a made-up neighbour.
    yield order, {alias: np.append(order, rng.permutation(size)) for alias in columns}


def _telling_rows(column: Column) -> list[int]:
    """A gap and the extremes, which may be all that ``fillna`` or ``clip`` changes."""
    gaps = column.missing()
    rows = [int(gaps.argmax())] if gaps.any() else []
    if column.is_number and not (column.is_matrix or gaps.all()):
        rows += [int(np.nanargmin(column.values)), int(np.nanargmax(column.values))]
    return rows


def _agrees(found: Column, fitted: Column, rows: Array) -> bool:
    if found.missing().all() or fitted.missing()[rows].all():  # a gap has no type
        return bool(np.array_equal(found.missing(), fitted.missing()[rows]))
    if fitted.fields and found.fields != fitted.fields:  # few rows make fewer dummies
        if not set(found.fields or ()) <= set(fitted.fields):
            return False
        if found.fields is None:  # a single one, without its name
            return bool((fitted.values[rows] == found.values[:, None]).all(axis=0).any())
        shared = [fitted.fields.index(field) for field in found.fields]
        fitted = replace(fitted, values=fitted.values[:, shared], fields=found.fields)
    expected = fitted.take(rows)
    if same_rows(found, expected, np.arange(len(rows))).all():
        return True
    if not (found.is_number and fitted.is_number and found.values.shape == expected.values.shape):
        return False
    rounding = _ROUNDING * np.nanstd(fitted.values, axis=0).max()
    return np.allclose(found.values, expected.values, 0, rounding, equal_nan=True)


def _has_own_transform(derived: Derived) -> bool:
    """Whether a stateful transform is not an engine's. It might learn each household's mean."""
    calls = (node for node in ast.walk(tree(derived.code)) if isinstance(node, ast.Call))
    functions = (function_of(call, derived.evaluator.namespace) for call in calls)
    learners = (getattr(f, "__patsy_stateful_transform__", f) for f in functions if is_stateful(f))
    return any(own.__module__.partition(".")[0] not in ENGINES for own in learners)


def _learns_alike(derived: Derived, states: States) -> bool:
    """Whether half the rows teach it about the same, as they do of a mean or a quantile."""
    size = len(next(iter(derived.training.values())).values)
    half = np.sort(np.random.default_rng(0).permutation(size)[: size // 2])
    columns = {alias: column.take(half) for alias, column in derived.training.items()}
    from_all, from_half = derived.on(columns, states), derived.on(columns, {})
    if not from_all.is_number or from_all.values.shape != from_half.values.shape:
        return True
    gaps = np.nanmean(np.abs(from_all.values - from_half.values), axis=0)
    return bool((gaps <= _LEARNING_ERRORS * np.nanstd(from_all.values, axis=0) / size**0.5).all())
