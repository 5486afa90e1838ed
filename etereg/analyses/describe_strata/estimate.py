"""Who is in each stratum: the original covariates, by score group."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.exceptions import show
from etereg.fit.fitted_sample import Fit
from etereg.fit.group_cuts import Partition


def profile(fit: Fit, groups: Partition) -> pd.DataFrame:
    """Weighted means or shares, and ``(top - bottom) / sqrt((var_top + var_bottom) / 2)``."""
    rows = []
    for name, level, values in _variables(fit):
        known = ~np.isnan(values)
        member, weights, values = groups.member[known], fit.sample.weights[known], values[known]
        with np.errstate(invalid="ignore", divide="ignore"):
            totals = np.bincount(member, weights, groups.count)
            means = np.bincount(member, weights * values, groups.count) / totals
            squares = np.bincount(member, weights * (values - means[member]) ** 2, groups.count)
            pooled = np.sqrt((squares / totals)[[0, -1]].mean())
            # A variable that separates the groups has no spread within them to divide by.
            spread = pooled if pooled > 1e-9 * values.std() else values.std()
            difference = (means[-1] - means[0]) / spread if np.ptp(values) else 0.0
        rows.append((name, level, np.average(values, weights=weights), *means, difference))
    return pd.DataFrame(rows, columns=["variable", "level", "overall", *groups.names, "std_diff"])


def _variables(fit: Fit) -> Iterator[tuple[str, str, Array]]:
    covariates = fit.sample.covariates
    for alias, column in covariates.variables.items():
        if column.is_factor or alias in covariates.levels:
            levels = list(column.values.categories) if column.is_factor else column.levels()
            codes = column.codes(levels)
            for k, level in enumerate(levels):
                label = level if isinstance(level, str) else show(level)
                yield column.name, label, (codes == k).astype(float)
        elif column.is_number:
            yield column.name, "", column.values
