"""The forms in which a user's estimator can be shown the covariates."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.design.covariates import Covariates
from etereg.exceptions import listing
from etereg.nuisance.learners.nested import column_transformers, listed_names

_REFUSED_BY_BOOSTERS = re.compile(r'[\[\]{}<>,:"]')
_FACTOR_DTYPES = ("category", object, "string")


@dataclass(frozen=True)
class Factor:
    """The way back from a factor's columns in the matrix to its levels."""

    name: str
    columns: list[int]
    levels: pd.Index
    patterns: Array  # (levels, columns)

    def read(self, x: Array) -> pd.Categorical:
        distances = (self.patterns**2).sum(axis=1) - 2 * x[:, self.columns] @ self.patterns.T
        return pd.Categorical.from_codes(distances.argmin(axis=1), self.levels)


@dataclass(frozen=True)
class Features:
    """An array, or with ``names`` a frame, in which ``factors`` stand in for their dummies."""

    names: list[str] | None = None
    factors: tuple[Factor, ...] = ()
    factor_dtype: Any = "category"
    renamed: dict[str, str] | None = None

    def __call__(self, x: Array) -> Any:
        """A private copy, because an estimator may scale its input in place."""
        if self.names is None:
            return np.array(x)
        frame = pd.DataFrame(x, columns=self.names, copy=True)
        for factor in self.factors:
            dummies = [self.names[j] for j in factor.columns]
            values = pd.Series(factor.read(x)).astype(self.factor_dtype)
            frame.insert(frame.columns.get_loc(dummies[0]), factor.name, values)
            frame = frame.drop(columns=dummies)
        return frame.rename(columns=self.renamed) if self.renamed else frame

    def example(self) -> pd.DataFrame:
        """One row of the frame."""
        return self(np.zeros((1, len(self.names or ()))))

    def adapt(self, estimator: Any) -> None:
        """Make the estimator's column transformers select the renamed columns."""
        if self.renamed is None:
            return
        for transformer in column_transformers(estimator):
            transformer.transformers = [
                (name, step, _renamed(selection, self.renamed))
                for name, step, selection in transformer.transformers
            ]


def candidate_features(
    names: list[str], covariates: Covariates | None, estimator: Any
) -> list[Features]:
    """The forms to try in turn, until the estimator accepts one."""
    dummies = Features(names)
    every_factor = replace(dummies, factors=() if covariates is None else _factors(covariates))
    transformers, listed = column_transformers(estimator), listed_names(estimator)
    named = replace(dummies, factors=tuple(f for f in every_factor.factors if f.name in listed))
    if transformers:
        arrays, frames = [], [_as_selected(every_factor, transformers), dummies, every_factor]
    else:
        arrays, frames = [Features()], [named, dummies, every_factor]
    return arrays + [form for frame in _distinct(frames) for form in _with_safe_names(frame)]


def overlooked_columns(features: Features, estimator: Any) -> str | None:
    """Say so if covariates go unused and a selector finds nothing, as one for integers does."""
    transformers = column_transformers(estimator)
    if len(transformers) != 1 or transformers[0].remainder != "drop":
        return None
    frame, selections = features.example(), _selections(transformers)
    chosen = [_selected(selection, frame) for selection in selections]
    unused = [name for name in frame if not any(name in names for names in chosen)]
    if unused and any(
        callable(s) and not names for s, names in zip(selections, chosen, strict=True)
    ):
        return (
            f"a column selector matches nothing, and no step uses {listing(unused)}. Numbers, "
            "booleans and dummies arrive as floats; select them as 'number' or by name."
        )
    return None


def _factors(covariates: Covariates) -> tuple[Factor, ...]:
    factors = []
    for key, variable in covariates.variables.items():
        columns = [j for j, origin in enumerate(covariates.origins) if origin == {variable.name}]
        if key in covariates.levels and columns and variable.name not in covariates.names:
            codes, levels = pd.factorize(variable.values)
            first_rows = [int(np.argmax(codes == level)) for level in range(len(levels))]
            patterns = covariates.matrix[np.ix_(first_rows, columns)]
            factors.append(Factor(variable.name, columns, pd.Index(list(levels)), patterns))
    return tuple(factors)


def _as_selected(every_factor: Features, transformers: list[Any]) -> Features:
    """The frame with those factors that a step selects, by name or type, rather than as dummies."""
    dummies = Features(every_factor.names)
    row = dummies.example()
    options = []
    for dtype in _FACTOR_DTYPES:
        frame, wanted = replace(every_factor, factor_dtype=dtype).example(), set()
        for selection in _selections(transformers):
            as_factors, as_dummies = _selected(selection, frame), _selected(selection, row)
            for factor in every_factor.factors:
                if factor.name in as_factors and as_dummies.isdisjoint(row.columns[factor.columns]):
                    wanted.add(factor.name)
        factors = tuple(factor for factor in every_factor.factors if factor.name in wanted)
        options.append(replace(dummies, factors=factors, factor_dtype=dtype))
    return max(options, key=lambda option: len(option.factors))


def _distinct(frames: list[Features]) -> list[Features]:
    by_factors = {(tuple(f.name for f in one.factors), one.factor_dtype): one for one in frames}
    return list(by_factors.values())


def _selections(transformers: list[Any]) -> list[Any]:
    return [selection for found in transformers for _, _, selection in found.transformers]


def _selected(selection: Any, frame: pd.DataFrame) -> set[str]:
    """The names that a selection asks for. Positions and masks ask for none."""
    try:
        chosen = selection(frame) if callable(selection) else selection
    except (AttributeError, IndexError, KeyError, ValueError):  # meant for an earlier step's output
        return set()
    return {name for name in np.ravel(np.array(chosen, dtype=object)) if isinstance(name, str)}


def _with_safe_names(features: Features) -> list[Features]:
    """The frame, and if xgboost or LightGBM would refuse its names, the same under others."""
    names = list(features.example())
    renamed: dict[str, str] = {}
    for name in filter(_REFUSED_BY_BOOSTERS.search, names):
        safe = _REFUSED_BY_BOOSTERS.sub("_", name)
        while safe in names or safe in renamed.values():
            safe += "_"
        renamed[name] = safe
    return [features, replace(features, renamed=renamed)] if renamed else [features]


@dataclass(frozen=True)
class _RenamedSelector:
    selector: Callable[[Any], Any]
    renamed: dict[str, str]

    def __call__(self, frame: Any) -> Any:
        original = frame.rename(columns={new: old for old, new in self.renamed.items()})
        return _renamed(self.selector(original), self.renamed)


def _renamed(selection: Any, renamed: dict[str, str]) -> Any:
    if callable(selection):
        return _RenamedSelector(selection, renamed)
    if isinstance(selection, str):
        return renamed.get(selection, selection)
    if np.ndim(selection) == 1:
        return [renamed.get(name, name) for name in selection]
    return selection
