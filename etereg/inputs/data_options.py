"""The options that decide the sample, and the columns that they name."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.design.design import RANDOMISED
from etereg.exceptions import DataWarning, EteError, EteWarning, listing, show, suggest
from etereg.inputs.table.column_types import Column, check_finite, read_column
from etereg.inputs.table.read_table import Table, columns_of
from etereg.inputs.table.text_columns import numbers_from_text
from etereg.inputs.table.vectors import is_frame, is_matrix, is_polars_expression
from etereg.memory_limit import DEFAULT_LIMIT
from etereg.thresholds import MOST_ARMS

_MOST_COLUMNS = 10  # a longer list holds a value for each row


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
    blocks: Any = None
    control: Any = None
    labels: Any = None
    strata: Any = None
    shards: int | None = None


class PerRow:
    """The options that have a value for each row, under keys such as ``blocks[1]``."""

    def __init__(self, table: Table, options: DataOptions) -> None:
        propensity = options.propensity
        is_word = isinstance(propensity, str) and propensity not in table
        spellings = ("randomised", "randomized", RANDOMISED)
        self.is_randomised = is_word and propensity.lower() in spellings
        if self.is_randomised:  # with blocks, it says nothing new
            propensity = None
        if options.blocks is not None and propensity is not None:
            raise EteError(
                "With blocks=, the propensity is each block's share in each arm, so propensity= "
                "cannot be given too. Leave out one of them."
            )
        self._table = table
        self._given: dict[str, Any] = {}
        subset = options.subset
        self.query = subset if isinstance(subset, str) and subset not in table else None
        self._add_one("cluster", options.cluster)
        self._add_one("strata", options.strata)
        self._add_one("weights", options.weights)
        if self.query is None:
            self._add_one("subset", subset)
        for j, value in enumerate(self._several(options.blocks)):
            self._add(f"blocks[{j}]", value)
        self.blocks = [key for key in self._given if key.startswith("blocks")]
        by_arm = self._propensity_by_arm(propensity)
        self.propensity = propensity if by_arm is None else by_arm
        if by_arm is None and not isinstance(propensity, Real):
            self._add_one("propensity", propensity)
        for j, value in enumerate((by_arm or {}).values()):
            if not isinstance(value, Real):
                self._add(f"propensity[{j}]", value)

    @property
    def column_names(self) -> list[str]:
        return [value for value in self._given.values() if isinstance(value, str)]

    @property
    def taken(self) -> list[str]:
        """The columns that ``.`` leaves out: those named, and those passed as Series."""
        labels = [str(self._table.label(name)) for name in self.column_names]
        return labels + [str(getattr(value, "name", "")) for value in self._given.values()]

    @property
    def vectors(self) -> list[str]:
        """The keys of the options that were given as values, and not by name."""
        return [key for key, value in self._given.items() if not isinstance(value, str)]

    def read(self) -> dict[str, Column]:
        columns = {}
        for key, value in self._given.items():
            option, table = key.partition("[")[0], self._table
            series = table.vector(table[value] if isinstance(value, str) else value, option)
            name = value if isinstance(value, str) else series.name
            columns[key] = read_column(series, option if name is None else str(name))
        return columns

    def _add_one(self, option: str, value: Any) -> None:
        values = self._several(value)
        if len(values) > 1:
            advice = _cluster_advice(values) if option == "cluster" else ""
            if option == "strata":
                advice = " Combine them, as in strata=data.groupby(['region', 'year']).ngroup()."
            raise EteError(f"{option} takes one column.{advice}")
        if values:
            self._add(option, values[0])

    def _add(self, key: str, value: Any) -> None:
        option, table = key.partition("[")[0], self._table
        # pl.col("w") and lambda data: data.w name a column as "w" does, also to '.'.
        if is_polars_expression(value):
            added = table.add(value, option)
            value = value.meta.output_name() if value.meta.is_column() else added
        elif callable(value) and isinstance(table.given, pd.DataFrame):
            try:  # pd.col("age") > 65, or lambda data: data.age > 65
                value = table.given.assign(**{option: value})[option].rename(None)
            except Exception as error:
                raise EteError(f"{option} cannot be computed: {error!r}") from error
            value = _name_of(value, table.given) or value
        self._given[key] = value

    def _several(self, value: Any) -> list[Any]:
        """The columns in an option that may be one, a list of them, a frame or a matrix."""
        if value is None:
            return []
        if is_matrix(value):  # one without columns is refused later, as no vector
            return [column for _, column in columns_of(value, "")] or [value]
        is_short = isinstance(value, list | tuple | pd.Index) and 0 < len(value) <= _MOST_COLUMNS
        if is_short and all(map(_is_column, value)) and len(value) != self._table.count_rows():
            return list(value)
        return [value]

    def _propensity_by_arm(self, value: Any) -> dict[Any, Any] | None:
        if is_frame(value) and len(columns := columns_of(value, "")) > 1:
            return dict(columns)
        is_short = isinstance(value, pd.Series) and len(value) <= MOST_ARMS
        if isinstance(value, Mapping) or (is_short and len(value) != self._table.count_rows()):
            return dict(value.items())
        if len(self._several(value)) > 1:
            raise EteError(
                "Say which propensity is which arm's: pass a mapping from arm to number or "
                "column, or a frame with a column for each arm."
            )
        return None


def read_numbers(column: Column, option: str) -> Array:
    """The values of ``weights=`` or ``propensity=``."""
    if not column.is_number:
        if column.is_factor:
            numbers_from_text(column, [])
        raise EteError(
            f"{option} must be numeric, but {column.name!r} holds {show(column.example())}. "
            "Convert it with pandas.to_numeric."
        )
    values = column.values
    check_finite(values, column.name)
    if option == "weights":
        bad, rule = values < 0, "must not be negative"
    else:
        bad, rule = (values <= 0) | (values >= 1), "must lie strictly between 0 and 1"
    if bad.any():
        raise EteError(
            f"{option} {rule}, but {column.name!r} holds {show(values[bad][0])} "
            f"({bad.sum()} such rows). Correct them, or leave them out with subset=."
        )
    return values


def subset_mask(column: Column) -> Array:
    """The rows that ``subset=`` selects. A missing value selects nothing."""
    odd = ~column.missing()
    if column.is_number and not column.is_matrix:
        odd &= ~np.isin(column.values, (0, 1))
    if odd.any():
        example = show(column.values[odd][0])
        raise EteError(
            f"subset must be True or False for each row, but it holds {example}. "
            "Pass a condition, such as subset='age < 65'."
        )
    return column.values == 1 if column.is_number else odd


def read_labels(labels: Any, known: list[str], notes: list[EteWarning]) -> dict[str, str] | None:
    """Blank labels are skipped, so that a Stata or SPSS file's own can be passed as they are."""
    if labels is None:
        return None
    if not isinstance(labels, Mapping | pd.Series):
        raise EteError(
            "labels must map column names to words, as in labels={'earny4': 'weekly earnings'}, "
            f"not be a {type(labels).__name__}."
        )
    odd = [name for name, words in labels.items() if not isinstance(words, str | None)]
    if odd:
        raise EteError(f"Each label must be text, unlike those of {listing(odd, len(odd))}.")
    by_key = {_spelling_key(name): name for name in known}
    found, unknown = {}, []
    for name, words in labels.items():
        own = str(name) if str(name) in known else by_key.get(_spelling_key(str(name)))
        if own is None:
            unknown.append(str(name))
        if words and words.strip():
            found[own or str(name)] = " ".join(words.split())
    if unknown:
        notes.append(
            DataWarning(
                f"labels= names {listing(unknown)}, which the data do not have."
                f"{suggest(unknown[0], known)}",
                code="unknown-label",
            )
        )
    return found


def _spelling_key(term: str) -> str:
    """The same for a term however it was spaced, and however its columns were quoted."""
    return "".join(re.sub(r"""\bQ\(['"](.*?)['"]\)|`""", r"\1", term).split())


def _cluster_advice(columns: list[Any]) -> str:
    names = [c if isinstance(c, str) else getattr(c, "name", None) for c in columns]
    if not all(isinstance(name, str) for name in names):
        names = ["site", "id"]
    return (
        " If one identifier starts again within another, combine them: "
        f"cluster=data.groupby({names}).ngroup() in pandas, or "
        f"cluster=pl.concat_str({names}, separator='/') in polars. If the larger groups were "
        "assigned or sampled whole, cluster by those alone; if they are a survey's strata, pass "
        "them as strata=. For identifiers that cross, "
        "multi-way clustering is not supported."
    )


def _name_of(values: pd.Series, frame: pd.DataFrame) -> str | None:
    """The column that a function has picked, unless it computed something new."""
    found = (label for label, column in frame.items() if column.equals(values))
    return next(map(str, found), None) if frame.columns.is_unique else None


def _is_column(item: Any) -> bool:
    return isinstance(item, str) or is_polars_expression(item) or np.ndim(item) == 1
