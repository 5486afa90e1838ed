"""What the nuisance stage hands on."""

from dataclasses import dataclass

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
