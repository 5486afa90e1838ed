"""Which level or term sets some rows apart, for warnings that name their cause."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.design.sample import Sample
from etereg.exceptions import listing, show

_THIN_ARM = 3  # a level with no more rows than this in one arm cannot be learned there
_THIN_SHARE = 0.02
_OUTLYING = 6.0  # standard deviations


@dataclass(frozen=True)
class Culprit:
    term: str
    description: str  # a clause that can stand alone
    is_level: bool


def find_culprit(sample: Sample, rows: Array) -> Culprit | None:
    """The thin levels, or else the outlying term, that at least half of ``rows`` have in common."""
    return _thin_levels(sample, rows) or _outlying_term(sample, rows)


def _thin_levels(sample: Sample, rows: Array) -> Culprit | None:
    z, best, found = sample.treatment.values, 0.0, None
    for name, codes, levels in _factors(sample):
        control, treated = (np.bincount(codes[z == arm], minlength=len(levels)) for arm in (0, 1))
        fewer = np.minimum(control, treated)
        # A rare arm is no fault of a level that has its fair share of it.
        rarest = min(control.sum(), treated.sum()) / len(z)
        lopsided = fewer <= min(_THIN_SHARE, rarest / 4) * (control + treated)
        thin = (fewer <= _THIN_ARM) | lopsided
        among, overall = thin[codes[rows]].mean(), thin[codes].mean()
        if among < max(0.5, 1.5 * overall) or among - overall <= best:
            continue
        best = among - overall
        counts = np.bincount(codes[rows], minlength=len(levels)) * thin
        blamed = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        shown = listing([levels[k] for k in blamed], 3)
        if len(blamed) == 1:
            sizes = f"{treated[blamed].sum():,} treated and {control[blamed].sum():,} control rows"
            text = f"the level {shown} of {name!r} has {sizes}"
        else:
            text = f"{len(blamed):,} levels of {name!r} ({shown}) have few or no rows in one arm"
        found = Culprit(name, text, is_level=True)
    return found


def _factors(sample: Sample) -> Iterator[tuple[str, Array, Sequence[Any]]]:
    """Each factor with all its levels, the reference too, and each other two-valued column."""
    covariates, seen = sample.covariates, set()
    for alias, levels in covariates.levels.items():
        column = covariates.variables[alias]
        codes = column.codes(levels)
        seen.add(column.name)
        yield column.name, np.where(codes < 0, len(levels), codes), [*levels, "missing"]
    for name, origins, values in _columns(sample):
        if not origins <= seen or len(origins) > 1:
            codes, levels = pd.factorize(values)
            if len(levels) == 2:
                yield name, codes, list(levels)


def _outlying_term(sample: Sample, rows: Array) -> Culprit | None:
    best, found = _OUTLYING, None
    others = np.ones(sample.nobs, dtype=bool)
    others[rows] = False
    if 2 * len(rows) > sample.nobs:
        return None
    for name, _, values in _columns(sample):
        low, high = values.min(), values.max()
        if ((values == low) | (values == high)).all():
            continue
        centre, spread = values[others].mean(), values[others].std() or values.std()
        distances = np.abs(values[rows] - centre) / spread
        distance = np.quantile(distances, 0.5, method="higher")
        if distance > best:
            extreme = float(f"{values[rows][distances.argmax()]:.4g}")
            text = f"{name!r} reaches {show(extreme)}, against a mean of {centre:.4g} elsewhere"
            best, found = distance, Culprit(name, text, is_level=False)
    return found


def _columns(sample: Sample) -> Iterator[tuple[str, set[str], Array]]:
    covariates = sample.covariates
    return zip(covariates.names, covariates.origins, covariates.matrix.T, strict=True)
