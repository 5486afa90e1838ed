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
import pandas as pd

from etereg._typing import Array
from etereg.design.study.block_cells import of_each
from etereg.design.study.identifiers import codes_of
from etereg.design.table.column_types import Column
from etereg.exceptions import DataWarning, EteError, EteWarning, listing


@dataclass(frozen=True)
class Strata:
    of_unit: Array  # the stratum of each cluster, or else of each row
    sizes: Array  # each stratum's units in the whole table

    @property
    def emptied(self) -> Array:
        return self.sizes - np.bincount(self.of_unit)

    @property
    def df(self) -> int:
        return int(self.sizes.sum()) - len(self.sizes)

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


def read_strata(
    whole: list[Column], used: Array, notes: list[EteWarning]
) -> tuple[Strata, Array | None]:
    """The strata, and the clusters within them of the ``used`` rows.

    ``whole`` has the strata of every row in the table, and then any clusters.
    """
    is_known = ~np.any([column.missing() for column in whole], axis=0)
    whole, used = [column.take(is_known) for column in whole], used[is_known]
    strata = codes_of(whole[:1])
    units = codes_of(whole) if len(whole) > 1 else np.arange(len(strata))
    own, touched = pd.factorize(strata[used])
    sizes = np.bincount(of_each(strata, units))[touched]
    name, unit = whole[0].name, "row" if len(whole) == 1 else "cluster"
    if sizes.max() == 1:
        raise EteError(
            f"Every stratum of {name!r} has a single {unit}, so there is no variance within them. "
            "strata= names the groups within which units were sampled, and cluster= the units."
        )
    if (sizes == 1).any():
        labels = of_each(whole[0].identities, strata)[touched[sizes == 1]]
        notes.append(
            DataWarning(
                f"{len(labels):,} of the {len(sizes):,} strata of {name!r} have a single {unit} "
                f"({listing(labels)}). Each is compared with the overall mean, which widens the "
                "intervals. If rows were removed before the call, pass the whole table and subset=."
            )
        )
    if len(whole) == 1:
        return Strata(own, sizes), None
    clusters = pd.factorize(units[used])[0]
    return Strata(of_each(own, clusters), sizes), clusters
