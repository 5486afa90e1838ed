"""What the nuisance stage hands on."""

from dataclasses import dataclass

import numpy as np

from etereg._typing import Array


@dataclass(frozen=True)
class Nuisances:
    """Each row's predictions from one random split. A leading axis of two is (control, treated).

    With J post-treatment variables, ``noise[z, j, k]`` is the covariance of the estimation noise
    of ``h[z, j]`` with that of ``h[z, k]``, or with that of ``mu[z]`` for ``k = J``.
    """

    pi: Array  # (n,)
    h: Array  # (2, J, n)
    mu: Array  # (2, n)
    fold: Array  # (n,)
    noise: Array | None = None  # (2, J, J + 1, n)
    pi_control: Array | None = None  # if other arms keep it from being 1 - pi

    @property
    def propensities(self) -> Array:
        """The chance of each arm; shape (2, n)."""
        return np.array([1 - self.pi if self.pi_control is None else self.pi_control, self.pi])
