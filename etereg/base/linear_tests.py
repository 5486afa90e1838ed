"""What statsmodels' tests need: the names of ``params``, and linear restrictions on them."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from etereg._pickling import PickledByName
from etereg._typing import Array
from etereg.exceptions import EteError, listing


@dataclass(frozen=True)
class ModelNames(PickledByName):
    """``res.model``, as statsmodels' tools read it."""

    formula: str
    endog_names: str
    exog_names: list[str]

    @property
    def data(self) -> SimpleNamespace:
        return SimpleNamespace(param_names=self.exog_names, cov_names=self.exog_names)


def check_square(option: str, matrix: Any, size: int, each: str) -> None:
    if matrix is None:
        return
    try:
        fits = np.array(matrix, dtype=float, ndmin=2).shape == (size, size)
    except (TypeError, ValueError):
        fits = False
    if not fits:
        raise EteError(f"{option} must be a {size} by {size} matrix, with a row for each {each}.")


def read_restrictions(hypotheses: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """The matrix and the constants of linear restrictions, in any form that statsmodels takes."""
    from patsy import DesignInfo, PatsyError

    # patsy tries the longest name first and takes it literally, so any label of an arm will do.
    try:
        constraint = DesignInfo(list(names)).linear_constraint(hypotheses)
        if not (np.isfinite(constraint.coefs).all() and np.isfinite(constraint.constants).all()):
            raise ValueError("its numbers must be finite")
    except (IndexError, PatsyError, TypeError, ValueError) as error:
        reason = "it is empty" if isinstance(error, IndexError) else str(error).splitlines()[0]
        raise EteError(
            f"Cannot read the restriction {hypotheses!r}: {reason}. "
            f"The coefficients are {listing(names, 12)}."
        ) from error
    return constraint.coefs, constraint.constants
