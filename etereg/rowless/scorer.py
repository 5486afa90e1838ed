"""The recipe for new people's scores, without the people from whom it was learned.

A few made-up rows, which hold each level and a typical value, show what new columns must be like.
For a shared file the recipe also loses rare labels, the medians that fill gaps, and the extremes
that bound a spline. That changes the covariate matrix only by a change of basis, which the models'
coefficients take up. Either recipe is kept only if it reproduces the fit's own matrix.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from etereg._typing import Array
from etereg.exceptions import WITHHELD, EteError
from etereg.fit.fit import Fit
from etereg.inputs.covariates.fill_missing import typical_row
from etereg.inputs.covariates.matrix import Covariates, Factor
from etereg.inputs.formula.engines import learned_bounds
from etereg.inputs.formula.evaluate import EngineTerms, Evaluator, States
from etereg.inputs.table.column_types import Column
from etereg.nuisance.glm.absorbed_factor import AbsorbedModels
from etereg.nuisance.glm.whitening import LinearModels
from etereg.nuisance.learners.ensemble import Blend
from etereg.nuisance.learners.interface import Constant
from etereg.nuisance.learners.linear import Linear
from etereg.nuisance.predictions import PVModel
from etereg.nuisance.training_data import Target
from etereg.rowless.bins import rounded_outward
from etereg.rowless.fit import Scorer, keeping
from etereg.rowless.inspection import Contents, holds_data, is_round
from etereg.thresholds import FEW_LEVELS, NAMED_LEVEL_SHARE, ROWS_PER_BIN

_CHECKED_ROWS, _BASIS_ROWS = 200, 20_000

_LEAD = "These results hold no rows, and cannot predict for new people"
_NO_MODELS = (
    f"{_LEAD}: the models of the score can hold people's values. Use learner='glm' or 'lasso', or "
    "save them whole."
)
_NO_RECIPE = (
    f"{_LEAD}: a term among the covariates cannot be computed without them. Compute such terms as "
    "columns before the fit."
)
_NO_LABELS = (
    f"{_LEAD}: they would need labels that describe under {ROWS_PER_BIN} people, such as rare "
    "levels or the edges of pd.cut(x, 5). Merge such levels, or give round edges, before the fit."
)
NO_FUNCTION = (
    f"{_LEAD}: the score's function, or an object in the formula, holds data. Let it refer to a "
    "few fixed numbers only, and not to a table or a column."
)
FROM_OLD_FILE = f"{_LEAD}: they were saved by etereg 0.3.0, which kept rare labels. Fit them again."


def names_only(covariates: Covariates, refusal: str = "") -> Scorer:
    """With no way to predict."""
    variables = {alias: keeping(Column, own, "name") for alias, own in covariates.variables.items()}
    kept = keeping(Covariates, covariates, "names", variables=variables, factors=_named(covariates))
    return Scorer(kept, refusal=refusal)


def whole_scorer(fit: Fit) -> Scorer:
    """With a shard's own models, whatever they hold."""
    covariates, crossfit = fit.sample.covariates, fit.crossfit
    rows = np.unique(np.linspace(0, fit.sample.nobs - 1, _CHECKED_ROWS).astype(int))
    try:
        recipe = _recipe(covariates, is_exact=True, extends=True)
        if not np.allclose(_matrix(recipe, covariates, rows), covariates.matrix[rows]):
            raise EteError(_NO_RECIPE)
    except EteError:
        return names_only(covariates, _NO_RECIPE)
    models = tuple(list(map(_without_targets, arm)) for arm in crossfit.pv_models)
    return Scorer(recipe, models, crossfit.pooling, crossfit.given_columns)


def shareable_scorer(fit: Fit, extends: bool = False) -> Scorer:
    """With coefficients alone, and nobody's label or value. ``extends`` is for a shard's."""
    covariates = fit.sample.covariates
    columns = covariates.variables | {own.alias: own.fitted for own in covariates.computed}
    each = {alias: _rare_levels(own, alias in covariates.levels) for alias, own in columns.items()}
    rare = {alias: levels for alias, levels in each.items() if levels}
    named = replace(covariates, names=_public_names(covariates, [columns[k].name for k in rare]))
    try:
        if functions_hold_data(fit, covariates):
            raise EteError(NO_FUNCTION)
        return _anonymous(fit, named, rare, extends)
    except EteError as error:
        return names_only(named, str(error))


def functions_hold_data(fit: Fit, covariates: Covariates) -> bool:
    """The score's own function, and the objects to which the covariates' terms refer."""
    terms = covariates.engine_terms
    evaluators = [_for_code(own.derived.evaluator, own.derived.code) for own in covariates.computed]
    evaluators += [_for_code(terms.evaluator, terms.text)] if terms else []
    found = [value for own in evaluators for value in own.context.values()]
    return any(holds_data(own, fit) for own in [*found, *(own.function for own in fit.scores)])


def _anonymous(
    fit: Fit, covariates: Covariates, rare: Mapping[str, set[Any]], extends: bool
) -> Scorer:
    crossfit = fit.crossfit
    linear = [[list(map(linear_models, own.members)) for own in arm] for arm in crossfit.pv_models]
    common = _without_levels(covariates, rare)
    rows = _spanning_rows(covariates, rare)
    try:
        recipe = _recipe(_without_extremes(common), is_exact=False, extends=extends)
        new = _matrix(recipe, covariates, rows)
    except EteError:
        raise EteError(_NO_RECIPE) from None
    old = covariates.matrix[rows]
    shift, basis = _change_of_basis(new, old if crossfit.given_columns else crossfit.pooling(old))
    models = tuple(
        [
            PVModel(_target(own.target), [_in_basis(member, shift, basis) for member in members])
            for own, members in zip(arm, found, strict=True)
        ]
        for arm, found in zip(crossfit.pv_models, linear, strict=True)
    )
    if covariates.is_absorbing and not np.array_equal(new[:, -1], crossfit.pooling(old)[:, -1]):
        raise EteError(_NO_RECIPE)
    given = tuple(j + new.shape[1] - old.shape[1] for j in crossfit.given_columns)
    return Scorer(recipe, models, given_columns=given)


# The models


def _target(target: Target) -> Target:
    return keeping(Target, target, "name binary low span")


def _without_targets(model: PVModel) -> PVModel:
    target = _target(model.target)
    members = [
        partial(member, regression=replace(member.keywords["regression"], target=target))
        if isinstance(member, partial) and "regression" in member.keywords
        else member
        for member in model.members
    ]
    return PVModel(target, members)


def linear_models(member: Any) -> LinearModels | AbsorbedModels:
    """One split's fold models, if they are nothing but coefficients."""
    if isinstance(member, LinearModels | AbsorbedModels):
        return member
    # On paired halves, one learner's models are blends of one.
    models: list[Any] = [
        m.models[0] if isinstance(m, Blend) and len(m.models) == 1 else m for m in member.args[0]
    ]
    if not all(isinstance(m, Constant) or (type(m) is Linear and not m.fences) for m in models):
        raise EteError(_NO_MODELS)
    logistic = member.keywords["regression"].target.binary
    width = max((m.models.slopes.shape[1] for m in models if isinstance(m, Linear)), default=0)
    intercepts, slopes = np.zeros(len(models)), np.zeros((len(models), width))
    for k, model in enumerate(models):
        if isinstance(model, Linear):
            intercepts[k], slopes[k] = model.models.intercepts[0], model.models.slopes[0]
        else:
            intercepts[k] = logit(model.value) if logistic else model.value
    return LinearModels(intercepts, slopes, logistic)


def _in_basis(models: Any, shift: Array, basis: Array) -> Any:
    if isinstance(models, AbsorbedModels):
        return replace(models, others=_in_basis(models.others, shift[:-1], basis[:-1, :-1]))
    used = models.slopes.shape[1]  # none, if every fold's model is a constant
    intercepts = models.intercepts + models.slopes @ shift[:used]
    return LinearModels(intercepts, models.slopes @ basis[:, :used].T, models.logistic)


def _change_of_basis(new: Array, old: Array) -> tuple[Array, Array]:
    """``old = shift + new @ basis``."""
    if new.shape == old.shape and np.allclose(new, old, rtol=1e-12, atol=0):
        return np.zeros(old.shape[1]), np.eye(old.shape[1])
    centre, spread = new.mean(axis=0), np.where(np.ptp(new, axis=0) > 0, new.std(axis=0), np.inf)
    basis = np.linalg.lstsq((new - centre) / spread, old - old.mean(axis=0), rcond=1e-11)[0]
    basis /= spread[:, None]
    shift = old.mean(axis=0) - centre @ basis
    allowed = 1e-7 * np.ptp(old, axis=0) + 1e-12 * np.abs(old).max(axis=0)
    if (np.abs(shift + new @ basis - old) > allowed).any():
        raise EteError(_NO_RECIPE)
    return shift, basis


def _spanning_rows(covariates: Covariates, rare: Mapping[str, set[Any]]) -> Array:
    """Rows without a rare dummy: evenly spread ones, and some that set each column apart."""
    is_common = np.ones(len(covariates.matrix), dtype=bool)
    for alias in rare.keys() & covariates.plain:
        is_common &= covariates.variables[alias].codes(list(rare[alias])) < 0
    if is_common.mean() < NAMED_LEVEL_SHARE:
        raise EteError(_NO_LABELS)
    rows = np.flatnonzero(is_common)
    differing = (rows[x[rows] != x[rows[0]]][:ROWS_PER_BIN] for x in covariates.matrix.T)
    return np.unique(np.concatenate([rows[:: len(rows) // _BASIS_ROWS + 1], *differing]))


# The recipe


def _recipe(covariates: Covariates, is_exact: bool, extends: bool) -> Covariates:
    """``is_exact`` keeps what the rows taught the transforms; ``extends`` lets them go beyond."""
    texts = set(filter(covariates.is_free_text, covariates.variables))
    if texts and not is_exact:  # it may identify people
        raise EteError(_NO_RECIPE)

    def cut(columns: Mapping[str, Column]) -> dict[str, Column]:
        return {k: _few_texts(own) if k in texts else own for k, own in columns.items()}

    length = 2 + max(map(len, covariates.levels.values()), default=0)
    for column in cut(covariates.variables).values():
        length = max(length, 2 + len(column.values.categories) if column.is_factor else 0)

    def made_up(columns: Mapping[str, Column]) -> dict[str, Column]:
        levels = covariates.levels
        return {k: _made_up(own, k in levels, length, is_exact) for k, own in cut(columns).items()}

    computed = []
    for own in covariates.computed:
        evaluator = _for_code(own.derived.evaluator, own.derived.code)
        states: States = {}
        if is_exact:
            own.derived.on(own.derived.training, states)
        training = made_up(own.derived.training)
        derived = replace(own.derived, evaluator=evaluator, training=training, states=states)
        fitted = made_up({own.alias: own.fitted})[own.alias]
        computed.append(replace(own, derived=derived, fitted=fitted))
    terms, filling = covariates.engine_terms, covariates.filling
    if terms is not None:
        terms = replace(terms, evaluator=_for_code(terms.evaluator, terms.text))
        terms = terms.extended() if extends else terms
        if is_exact and terms.evaluator.engine == "patsy":  # which cannot store its own state
            terms = terms.holding_state()
        terms = terms.with_rows(made_up(terms.training))
    if filling is not None:
        with_gap, columns = np.arange(length + 1) < length, made_up(filling.fitted)
        for alias, column in filling.fitted.items():
            if column.missing().any():
                columns[alias] = columns[alias].spread(with_gap)
        filling = replace(filling, fitted=columns)
    return keeping(
        Covariates,
        covariates,
        "names levels plain kept may_be_missing unchanged partly_named",
        variables=made_up(covariates.variables),
        engine_terms=terms,
        computed=tuple(computed),
        filling=filling,
        factors=_named(covariates),
    )


def _few_texts(column: Column) -> Column:
    """Just so many that it still counts as free text, for which any value will do."""
    codes, firsts = np.unique(column.values.codes, return_index=True)
    return column.take(firsts[codes >= 0][: FEW_LEVELS + 1])


def _matrix(recipe: Covariates, original: Covariates, rows: Array) -> Array:
    data = {own.name: own.take(rows).for_expression(True) for own in original.variables.values()}
    return recipe.transform(data, [])[0] if data else original.matrix[rows]


def _named(covariates: Covariates) -> tuple[Factor, ...]:
    return tuple(
        keeping(Factor, own, column=keeping(Column, own.column, "name"))
        for own in covariates.factors
    )


def _for_code(evaluator: Evaluator, code: str) -> Evaluator:
    """Without the objects that only the responses or ``subset=`` refer to."""
    context = {alias: value for alias, value in evaluator.context.items() if alias in code}
    labels = {alias: label for alias, label in evaluator.labels.items() if alias in code}
    return Evaluator(evaluator.engine, context, labels)


def _made_up(column: Column, has_levels: bool, length: int, is_exact: bool) -> Column:
    """Each level once, and otherwise the commonest one; or the median, or a value near it."""
    if column.is_matrix:
        parts = [_made_up(Column("", own), False, length, is_exact) for own in column.values.T]
        return replace(column, values=np.column_stack([own.values for own in parts]))
    has_levels |= column.is_factor
    known, row = np.flatnonzero(~column.missing()), typical_row(column, has_levels)
    firsts = known[~pd.Index(column.identities[known]).duplicated()] if has_levels else known[:0]
    found = column.take(np.append(firsts, np.full(length - len(firsts), row)))
    if is_exact:
        return found
    if column.dtype is not None:  # which may name levels that no row of the fit has
        used = column.dtype.categories[column.dtype.categories.isin(found.values.categories)]
        return replace(found, dtype=pd.CategoricalDtype(used, column.dtype.ordered))
    if has_levels or (column.values == column.values[row]).sum() >= ROWS_PER_BIN:
        return found
    if not (column.is_number or column.values.dtype.kind in "mM") or column.exact is not None:
        raise EteError(_NO_RECIPE)
    ordered = column.values[known][column.values[known].argsort()]
    start = max(len(known) - ROWS_PER_BIN, 0) // 2
    middle = ordered[start : start + ROWS_PER_BIN].mean()
    found.values[:] = np.round(middle) if column.integer else middle
    return found


def _rare_levels(column: Column, has_levels: bool) -> set[Any]:
    """The labels that would tell of few people."""
    if column.is_matrix:  # as from pd.get_dummies
        sizes = np.count_nonzero(column.values, axis=0)
        counts = dict(zip(column.fields or (), sizes, strict=False))
    elif not column.boolean and (has_levels or column.is_factor):
        counts = pd.Series(column.identities).value_counts().to_dict()
    else:
        return set()
    if counts and all(isinstance(level, pd.Interval) for level in counts):
        # Unless they were typed, the outer edges are two people's values, and fix the others.
        edges = min(counts).left, max(counts).right
        return set() if all(map(is_round, edges)) else set(counts)
    return {level for level, size in counts.items() if size < ROWS_PER_BIN}


def _public_names(covariates: Covariates, with_rare_levels: list[str]) -> list[str]:
    """A column of such a variable keeps its name only as the dummy of a common level."""
    names = []
    for name, x in zip(covariates.names, covariates.matrix.T, strict=True):
        if "[" in name and any(variable in name for variable in with_rare_levels):
            is_dummy = ROWS_PER_BIN <= np.count_nonzero(x) == np.count_nonzero(x == 1)
            is_interval = name.endswith(("]]", ")]"))
            name = name if is_dummy and not is_interval else WITHHELD
        names.append(name)
    return names


def _without_levels(covariates: Covariates, rare: Mapping[str, set[Any]]) -> Covariates:
    """A rare level loses its dummy. In ``I(site == 'north')`` it has none, and needs no label."""
    if not rare:
        return covariates
    terms, filling, levels = covariates.engine_terms, covariates.filling, dict(covariates.levels)
    needed = {own.alias for own in covariates.unchanged} | set(terms.training if terms else ())
    if rare.keys() & needed or rare.keys() - covariates.variables.keys():
        raise EteError(_NO_LABELS)

    def common(columns: Mapping[str, Column]) -> dict[str, Column]:
        found = dict(columns)
        for alias in rare.keys() & columns.keys():
            found[alias] = columns[alias].take(columns[alias].codes(list(rare[alias])) < 0)
            if found[alias].missing().all():
                raise EteError(_NO_LABELS)
        return found

    for alias in rare.keys() & levels.keys():
        levels[alias] = [level for level in levels[alias] if level not in rare[alias]]
    if filling is not None:
        own_level = {alias: levels[alias] for alias in filling.own_level}
        filling = replace(filling, fitted=common(filling.fitted), own_level=own_level)
    computed = tuple(
        replace(own, derived=replace(own.derived, training=common(own.derived.training)))
        for own in covariates.computed
    )
    changes: dict[str, Any] = {"kept": slice(None), "partly_named": frozenset(rare)}
    changes |= {"levels": levels, "filling": filling, "computed": computed}
    return replace(covariates, variables=common(covariates.variables), **changes)


def _without_extremes(covariates: Covariates) -> Covariates:
    """Learn again, with the ends rounded outward, where a transform has kept a column's ends."""
    terms = covariates.engine_terms
    if terms is None:
        return covariates
    learned, training = terms.with_rows({}).learned, dict(terms.training)
    held, bounded = Contents(learned).numbers, " ".join(learned_bounds(learned))
    for alias, column in terms.training.items():
        if column.is_number and not column.is_matrix and alias not in covariates.levels:
            values, ends = column.values.copy(), (column.values.min(), column.values.max())
            for end, rounded in zip(ends, rounded_outward(*ends, digits=1), strict=True):
                is_end, is_kept = column.values == end, end in held or alias in bounded
                if is_kept and end != rounded and is_end.sum() < ROWS_PER_BIN:
                    values[is_end] = rounded
                    training[alias] = replace(column, values=values)
    if all(training[alias] is column for alias, column in terms.training.items()):
        return covariates
    again = EngineTerms(terms.evaluator, terms.text, training, exact=terms.exact)
    return replace(covariates, engine_terms=again)
