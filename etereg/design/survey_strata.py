"""A survey's sampling strata, within which units were drawn with replacement.

With ``z_hj`` the total of unit ``j`` of the ``n_h`` in stratum ``h``, the covariance is

    sum_h  n_h / (n_h - 1)  sum_j (z_hj - zbar_h) (z_hj - zbar_h)'.

The rows analysed are a domain: a unit that has none of them counts with a total of zero. A stratum
of one unit is centred at the overall mean, which errs on the wide side.

References
----------
Lumley (2010). Complex Surveys: A Guide to Analysis Using R, chapters 2 and 3.
"""

from dataclasses import dataclass

import numpy as np

from etereg._typing import Array


@dataclass(frozen=True)
class Strata:
    of_unit: Array  # the stratum of each cluster, or else of each row
    sizes: Array  # each stratum's units in the whole table

    @property
    def emptied(self) -> Array:
        return self.sizes - np.bincount(self.of_unit)

    def centred(self, parts: Array) -> Array:
        """From a column for each unit, to columns whose products sum to the covariance."""
        sizes, emptied = self.sizes, self.emptied
        totals = np.array([np.bincount(self.of_unit, row) for row in parts]).reshape(len(parts), -1)
        means = totals / sizes * (sizes > 1)
        stretch = np.sqrt(sizes / np.maximum(sizes - 1, 1))
        present = (parts - means[:, self.of_unit]) * stretch[self.of_unit]
        if not emptied.any():
            return present
        return np.hstack([present, (means * stretch * np.sqrt(emptied))[:, emptied > 0]])

    def resample(self, draws: int, rng: np.random.Generator) -> Array:
        """How much each unit counts. A stratum of m draws m - 1 (Rao and Wu, 1988)."""
        sizes, count = self.sizes, len(self.of_unit)
        every = np.concatenate([self.of_unit, np.repeat(np.arange(len(sizes)), self.emptied)])
        order, starts = np.argsort(every, kind="stable"), np.cumsum(sizes) - sizes
        slots = np.repeat(np.arange(len(sizes)), sizes - 1)
        scale, is_lone = (sizes / np.maximum(sizes - 1, 1))[self.of_unit], sizes[self.of_unit] == 1
        counts = np.empty((draws, count))
        for row in counts:
            picked = order[starts[slots] + rng.integers(sizes[slots])]
            row[:] = np.bincount(picked, minlength=len(every))[:count] * scale
            row[is_lone] = rng.exponential(size=is_lone.sum())
        return counts
