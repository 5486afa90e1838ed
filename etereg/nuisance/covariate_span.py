"""Do the covariates already account for a function of the design?"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from etereg._typing import Array
from etereg.nuisance.glm.whitening import Matrix, Whitener
from etereg.thresholds import NEGLIGIBLE_SQUARES

_SCREENED_ROWS = 2000


@dataclass(frozen=True)
class Span:
    """Whether each row of a (k, n) array is a linear function of the columns of ``x``."""

    x: Array
    is_absorbing: bool  # the last column holds the codes of a factor

    def __call__(self, targets: Array) -> bool:
        if self._screen is not None and not self._screen[1](targets[:, :: self._screen[0]]):
            return False
        centred = self._centred(targets)
        explained = np.sum((centred @ self._whitened) ** 2, axis=1) / len(self.x)
        return bool((np.sum(centred**2, axis=1) - explained < NEGLIGIBLE_SQUARES).all())

    @cached_property
    def _screen(self) -> tuple[int, "Span"] | None:
        """A few rows rule out most functions, at no cost."""
        step = len(self.x) // max(_SCREENED_ROWS, 10 * self.x.shape[1])
        return (step, Span(self.x[::step], self.is_absorbing)) if step > 3 else None

    @cached_property
    def _whitened(self) -> Matrix:
        x = self._centred(self.x.T[:-1]).T if self.is_absorbing else self.x
        return Whitener.of(x).arrange(x, np.arange(len(x)))

    def _centred(self, values: Array) -> Array:
        if not self.is_absorbing:
            return values - values.mean(axis=1, keepdims=True)
        codes = self.x[:, -1].astype(np.intp)
        sizes = np.bincount(codes)[codes]
        centred = [row - np.bincount(codes, row)[codes] / sizes for row in values]
        return np.array(centred).reshape(values.shape)
