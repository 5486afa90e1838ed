"""Evaluate formula terms with an engine, and word the engine's failures."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.design.columns import Column, check_finite, read_column
from etereg.design.engines import ENGINES
from etereg.design.names import ALIAS, restore
from etereg.design.table import as_series
from etereg.exceptions import EteError

_TRANSFORM_FIX = (
    "Check the transform's domain (log needs positive values; np.log1p allows zero), "
    "or leave those rows out with subset="
)


@dataclass(frozen=True)
class Evaluator:
    """An engine, with the caller's objects that the formula refers to."""

    engine: str
    context: dict[str, Any]
    labels: dict[str, str]

    def display(self, text: str) -> str:
        return restore(text, self.labels)

    @contextmanager
    def explaining(self, text: str) -> Iterator[None]:
        """Report an engine's failure in the user's names."""
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                # formulaic only warns when it codes an unseen level as the reference.
                warnings.filterwarnings("error", message=".*categories outside of.*")
                yield
        except (EteError, MemoryError):
            raise
        except Exception as error:
            reason = self.display(str(error).strip().split("\n")[0])
            raise EteError(
                f"Cannot evaluate {self.display(text)!r} in the formula with "
                f"{self.engine}: {reason}"
            ) from error

    def column(self, expression: str, columns: Mapping[str, Column]) -> Column:
        """Evaluate an expression that gives one value per row."""
        if expression in columns:
            return columns[expression]
        name = self.display(expression)
        frame = _frame(expression, columns)
        namespace = {**ENGINES[self.engine].namespace(), **self.context, "C": _unwrapped}
        with self.explaining(expression):
            result = eval(expression, namespace | {alias: frame[alias] for alias in frame.columns})
            result = getattr(result, "__wrapped__", result)
            if np.ndim(result) == 2 and result.shape[1] == 1:
                result = np.asarray(result)[:, 0]
        if np.ndim(result) != 1 or len(result) != len(frame):
            raise EteError(f"{name!r} must give one value per row.")
        column = read_column(as_series(result, repr(name))[0], name)
        numbers = column.values if column.is_number else np.where(column.missing(), np.nan, 0.0)
        check_finite(numbers, name, _TRANSFORM_FIX)
        return column


@dataclass
class EngineTerms:
    """The covariate terms that need the engine, with the rows that fixed their transforms."""

    evaluator: Evaluator
    text: str
    training: Mapping[str, Column]
    _spec: Any = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        # patsy's fitted transforms cannot be pickled; they are learned again when needed.
        return self.__dict__ | {"_spec": None}

    @property
    def names(self) -> list[str]:
        """The aliased name of each column."""
        return list(self._spec.column_names)[1:]

    def learn(self) -> Array:
        """Fit the transforms, and return the training matrix."""
        engine, frame = ENGINES[self.evaluator.engine], _frame(self.text, self.training)
        with self.evaluator.explaining(self.text):
            self._spec, matrix = engine.learn(self.text, frame, self.evaluator.context)
        return self._checked(matrix)

    def apply(self, columns: Mapping[str, Column]) -> Array:
        """The matrix of new rows."""
        if self._spec is None:
            self.learn()
        known, new = _frame(self.text, self.training), _frame(self.text, columns)
        alone, joined = self._apply(new), self._apply(pd.concat([known, new], ignore_index=True))
        # A term such as I(x - x.mean()) would be computed from the new batch.
        joined, size = joined[len(known) :], np.abs(joined[: len(known)]).max(axis=0)
        same = np.isclose(alone, joined, rtol=1e-9, atol=1e-9 * size, equal_nan=True).all(axis=0)
        if not same.all():
            name = self.evaluator.display(self.names[int(same.argmin()) - 1])
            raise EteError(
                f"The term {name!r} depends on the other rows, so it cannot be applied to new "
                "data. Use center() or standardize(), or compute it as a column before the fit."
            )
        return self._checked(alone)

    def _apply(self, frame: pd.DataFrame) -> Array:
        engine = ENGINES[self.evaluator.engine]
        with self.evaluator.explaining(self.text):
            return engine.apply(self._spec, frame, self.evaluator.context)

    def _checked(self, matrix: Array) -> Array:
        matrix = matrix[:, 1:]  # the intercept
        for j in np.flatnonzero(~np.isfinite(matrix).all(axis=0))[:1]:
            check_finite(matrix[:, j], self.evaluator.display(self.names[j]), _TRANSFORM_FIX)
        return matrix


def is_labelled(factor: str) -> bool:
    """Whether an expression treats its variables as labels on purpose."""
    return bool(re.search(r"""^C\(|["']|\.str\.|\.cat\.|\.map\(|\.astype\(""", factor))


def _unwrapped(values: Any, *args: Any, **kwargs: Any) -> Any:
    return values


def _frame(text: str, columns: Mapping[str, Column]) -> pd.DataFrame:
    aliases = dict.fromkeys(ALIAS.findall(text))
    return pd.DataFrame({alias: columns[alias].series() for alias in aliases})
