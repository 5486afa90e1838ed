"""Assemble a `Sample` from a formula, a table and the per-row options."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.design.coding import Coded, code_response, code_treatment
from etereg.design.columns import Column, read_column
from etereg.design.engines import ENGINES
from etereg.design.expressions import Evaluator, is_labelled
from etereg.design.formula import split_formula
from etereg.design.memory import DEFAULT_LIMIT, parse_limit
from etereg.design.names import ALIAS, Names
from etereg.design.parse import parse_parts
from etereg.design.roles import check_copies, check_effective_size, read_numbers
from etereg.design.rows import Rows, find_missing, loss_warnings, subset_mask
from etereg.design.sample import Sample
from etereg.design.table import Table
from etereg.design.terms import build_covariates, tolerant_of_missing
from etereg.design.text import numbers_from_text
from etereg.exceptions import EteError, EteWarning, check_between, check_choice


@dataclass(frozen=True)
class DataOptions:
    """The options of `ete` that decide the sample."""

    cluster: Any = None
    weights: Any = None
    subset: Any = None
    propensity: Any = None
    missing: str = "drop"
    treated: Any = None
    engine: str = "formulaic"
    max_memory: float | str = DEFAULT_LIMIT


def build_sample(
    formula: str, table: Table, scope: Mapping[str, Any], options: DataOptions, spare: Any = None
) -> Sample:
    """Read, check and code the data. ``spare`` is one more column that ``.`` leaves out."""
    check_choice("engine", options.engine, ENGINES)
    check_choice("missing", options.missing, ("drop", "raise"))
    limit = parse_limit(options.max_memory)
    notes: list[EteWarning] = []
    names = Names(table, scope, ENGINES[options.engine].namespace)
    evaluator = Evaluator(options.engine, names.context, names.labels)
    given = (options.cluster, options.weights, options.subset, options.propensity, spare)
    taken = [v if isinstance(v, str) else str(getattr(v, "name", "")) for v in given]
    parsed = parse_parts(split_formula(formula), names, evaluator, table, taken, notes)

    responses = [parsed.outcome, parsed.treatment, *parsed.pvs]
    terms = [*((response,) for response in responses), *parsed.terms]
    aliases = dict.fromkeys(ALIAS.findall(" ".join(map(":".join, terms))))
    columns = {alias: read_column(names.sources[alias], names.labels[alias]) for alias in aliases}
    extras = _read_options(table, options)
    optional = tolerant_of_missing(terms)
    required = [column for alias, column in columns.items() if alias not in optional]
    rows, lost = _choose_rows(table, required, extras, options.missing)

    everyone = columns
    if not rows.used.all():
        columns = {alias: column.take(rows.used) for alias, column in columns.items()}
        extras = {option: column.take(rows.used) for option, column in extras.items()}

    def evaluate(expression: str) -> Column:
        used = {alias: columns[alias] for alias in ALIAS.findall(expression)}
        if expression not in used and not is_labelled(expression):
            used = {a: numbers_from_text(c, notes) if c.is_factor else c for a, c in used.items()}
        return evaluator.column(expression, used)

    treatment = code_treatment(evaluate(parsed.treatment), options.treated)
    outcome = code_response(evaluate(parsed.outcome), "outcome", notes)
    pvs = tuple(
        outcome
        if pv == parsed.outcome
        else code_response(evaluate(pv), "post-treatment variable", notes)
        for pv in parsed.pvs
    )
    nobs = len(rows.index)
    covariates = build_covariates(parsed.terms, columns, evaluator, nobs, limit, notes)
    check_copies(covariates, treatment, outcome, pvs)
    if rows.dropped:
        arms = np.bincount(treatment.values.astype(int))
        blank = np.logical_and.reduce([column.missing() for column in everyone.values()])
        by_arm = _lost_by_arm(parsed.treatment, everyone, evaluator, rows, lost, treatment)
        notes += loss_warnings(rows.missing, int((lost & ~blank).sum()), arms, by_arm)

    weights, clusters, propensity = np.ones(nobs), None, None
    option_names = {option: c.name for option, c in extras.items() if option != "subset"}
    if "weights" in extras:
        weights = extras["weights"].values / extras["weights"].values.mean()
    if "cluster" in extras:
        clusters = pd.factorize(extras["cluster"].values)[0]
    if clusters is not None or "weights" in extras:
        check_effective_size(clusters, weights, treatment, notes)
    if "propensity" in extras:
        propensity = read_numbers(extras["propensity"], "propensity").copy()
    elif options.propensity is not None:
        check_between("propensity", options.propensity, 0, 1)
        propensity = np.full(nobs, float(options.propensity))
        option_names["propensity"] = f"{options.propensity:.4g}"
    return Sample(
        formula=" ".join(formula.split()),
        outcome=outcome,
        treatment=treatment,
        pvs=pvs,
        covariates=covariates,
        weights=weights,
        clusters=clusters,
        propensity=propensity,
        option_names=option_names,
        rows=rows,
        memory_limit=limit,
        warnings=tuple(notes),
    )


def _read_options(table: Table, options: DataOptions) -> dict[str, Column]:
    columns = {}
    for option in ("cluster", "weights", "subset", "propensity"):
        value = getattr(options, option)
        if value is None or (option == "propensity" and isinstance(value, Real)):
            continue
        if (
            option == "cluster"
            and isinstance(value, list)
            and all(str(v) in table for v in value[:3])
        ):
            raise EteError("cluster takes one column name; multi-way clustering is not supported.")
        series = table.vector(table[value] if isinstance(value, str) else value, option)
        name = option if series.name is None else str(series.name)
        name = value if isinstance(value, str) else name
        if option == "cluster" and series.dtype.kind in "iu":  # long IDs collide as floats
            series = pd.Series(pd.factorize(series)[0]).where(series.notna().to_numpy())
        columns[option] = read_column(series, name)
    return columns


def _choose_rows(
    table: Table, required: list[Column], extras: dict[str, Column], policy: str
) -> tuple[Rows, Array]:
    index = table.index
    assert index is not None  # reading the outcome has set it
    chosen = subset_mask(extras["subset"]) if "subset" in extras else np.ones(len(index), bool)
    if not chosen.any():
        raise EteError("subset selects no rows." if len(index) else "The data have no rows.")
    per_row = [column for option, column in extras.items() if option != "subset"]
    lost, counts = find_missing(required + per_row, chosen, policy)
    used = chosen & ~lost
    complete = int(used.sum())
    if "weights" in extras:
        used[used] = read_numbers(extras["weights"].take(used), "weights") > 0
        if not used.any():
            raise EteError("All the weights are zero.")
    rows = Rows(
        index=index if used.all() else index[used],
        data_index=index,
        labelled=table.labelled,
        used=used,
        outside_subset=int((~chosen).sum()),
        zero_weight=complete - int(used.sum()),
        dropped=int(lost.sum()),
        missing=counts,
    )
    return rows, lost


def _lost_by_arm(
    expression: str,
    columns: Mapping[str, Column],
    evaluator: Evaluator,
    rows: Rows,
    lost: Array,
    treatment: Coded,
) -> Array | None:
    """How many of the dropped rows belong to each arm, as far as their treatment is known."""
    needed = {alias: columns[alias] for alias in ALIAS.findall(expression)}
    known = (lost | rows.used) & ~np.logical_or.reduce([c.missing() for c in needed.values()])
    try:
        column = evaluator.column(expression, {a: c.take(known) for a, c in needed.items()})
    except EteError:
        return None
    codes, used = pd.factorize(column.values)[0], rows.used[known]
    if used.sum() != len(treatment.values):
        return None
    return np.array(
        [np.isin(codes[~used], codes[used][treatment.values == z]).sum() for z in (0, 1)]
    )
