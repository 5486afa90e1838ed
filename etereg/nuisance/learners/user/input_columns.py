"""The forms in which a user's estimator can be shown the covariates."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.exceptions import listing
from etereg.inputs.covariates.matrix import Covariates
from etereg.nuisance.learners.user.nested_estimators import (
    column_transformers,
    has_booster,
    listed_names,
)

_REFUSED_BY_BOOSTERS = re.compile(r'[\[\]{}<>,:"]')
_FACTOR_DTYPES = ("category", object, "string")


@dataclass(frozen=True)
class Decoder:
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
    factors: tuple[Decoder, ...] = ()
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
    every_factor = replace(dummies, factors=() if covariates is None else _decoders(covariates))
    transformers = column_transformers(estimator)
    if transformers:
        frames = [_as_selected(every_factor, transformers)]
        # Dummies are a second choice only where no selector can drop them in silence.
        if frames[0].factors and all(found.remainder != "drop" for found in transformers):
            frames.append(dummies)
        return [form for frame in frames for form in _spellings(frame, estimator)]
    listed = listed_names(estimator)
    named = tuple(factor for factor in every_factor.factors if factor.name in listed)
    choices = {len(factors): factors for factors in (named, (), every_factor.factors)}
    frames = [replace(dummies, factors=factors) for factors in choices.values()]
    return [Features(), *(form for frame in frames for form in _spellings(frame, estimator))]


def overlooked_columns(features: Features, estimator: Any) -> str | None:
    """Say so where covariates go unused in a way that the user is unlikely to have meant."""
    transformers = column_transformers(estimator)
    if len(transformers) != 1 or transformers[0].remainder != "drop":
        return None
    frame, selections = replace(features, renamed=None).example(), _selections(transformers)
    chosen = [_selected(selection, frame) for selection in selections]
    used = set().union(*chosen)
    unused = [name for name in frame if name not in used]
    finds_nothing = [callable(s) and not names for s, names in zip(selections, chosen, strict=True)]
    if unused and any(finds_nothing):  # as a selector of integers does
        return (
            f"a column selector matches nothing, and no step uses {listing(unused)}. Numbers, "
            "booleans and dummies arrive as floats; select them as 'number' or by name."
        )
    flags = [name for name in unused if name.removesuffix("[missing]") in used]
    if flags:
        return (
            f"no step uses {listing(flags)}, so filled gaps look like recorded values. Select "
            "these flags too, or pass remainder='passthrough'."
        )
    return None


def _decoders(covariates: Covariates) -> tuple[Decoder, ...]:
    decoders = []
    for factor in covariates.factors:
        columns = list(factor.main_columns)
        if columns and factor.name not in covariates.names:
            seen, first_rows = np.unique(factor.codes, return_index=True)
            levels = pd.Index([factor.levels[code] for code in seen])
            if levels.inferred_type.startswith("mixed"):  # numbers, and a level for the gaps
                levels = levels.astype(str)
            patterns = covariates.matrix[first_rows][:, columns]
            decoders.append(Decoder(factor.name, columns, levels, patterns))
    return tuple(decoders)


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


def _selections(transformers: list[Any]) -> list[Any]:
    return [selection for found in transformers for _, _, selection in found.transformers]


def _selected(selection: Any, frame: pd.DataFrame) -> set[str]:
    """The names that a selection asks for. Positions and masks ask for none."""
    try:
        chosen = selection(frame) if callable(selection) else selection
    except (AttributeError, IndexError, KeyError, ValueError):  # meant for an earlier step's output
        return set()
    return {name for name in np.ravel(np.array(chosen, dtype=object)) if isinstance(name, str)}


def _spellings(features: Features, estimator: Any) -> list[Features]:
    """The frame, and its variants with text that xgboost and LightGBM accept in names."""
    forms = [features]
    renamed = _safe_spellings(list(features.example()))
    if renamed:
        forms.insert(0 if has_booster(estimator) else 1, replace(features, renamed=renamed))
    # An encoder puts the levels into its columns' names.
    relabelled = [_safe_spellings(list(factor.levels)) for factor in features.factors]
    if any(relabelled):
        factors = tuple(
            replace(factor, levels=pd.Index([new.get(level, level) for level in factor.levels]))
            for factor, new in zip(features.factors, relabelled, strict=True)
        )
        forms.append(replace(features, factors=factors, renamed=renamed or None))
    return forms


def _safe_spellings(names: list[Any]) -> dict[str, str]:
    """LightGBM reads a space as an underscore, so names must differ by more than that."""
    texts = [name for name in names if isinstance(name, str)]
    taken = Counter(name.replace(" ", "_") for name in texts)
    renamed: dict[str, str] = {}
    for name in texts:
        clashes = " " in name and taken[name.replace(" ", "_")] > 1
        if clashes or _REFUSED_BY_BOOSTERS.search(name):
            safe = _REFUSED_BY_BOOSTERS.sub("_", name)
            while safe.replace(" ", "_") in taken:
                safe += "_"
            taken[safe.replace(" ", "_")] = 1
            renamed[name] = safe
    return renamed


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
