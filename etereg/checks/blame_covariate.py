"""Which level or term sets some rows apart, for warnings that name their cause."""

from dataclasses import dataclass

import numpy as np

from etereg._typing import Array
from etereg.exceptions import show
from etereg.inputs.sample import Sample
from etereg.nuisance.folds.rare_levels import find_levels
from etereg.thresholds import OUTLYING_SDS, THIN_ARM_ROWS, THIN_ARM_SHARE


@dataclass(frozen=True)
class Culprit:
    description: str  # a clause that can stand alone
    is_level: bool
    quoted: dict[str, str]  # for the warning: the ``term``, and what the description quotes


def find_culprit(sample: Sample, rows: Array) -> Culprit | None:
    """The thin levels, or else the outlying term, that at least half of ``rows`` have in common."""
    return _thin_levels(sample, rows) or _outlying_term(sample, rows)


def _thin_levels(sample: Sample, rows: Array) -> Culprit | None:
    z, best, found = sample.treatment.values, 0.0, None
    for levels in find_levels(sample.covariates):
        codes = levels.codes
        control, treated = (np.bincount(codes[z == arm], minlength=levels.count) for arm in (0, 1))
        fewer = np.minimum(control, treated)
        # A rare arm is no fault of a level that has its fair share of it.
        rarest = min(control.sum(), treated.sum()) / len(z)
        lopsided = fewer <= min(THIN_ARM_SHARE, rarest / 4) * (control + treated)
        thin = (fewer <= THIN_ARM_ROWS) | lopsided
        among, overall = thin[codes[rows]].mean(), thin[codes].mean()
        if among < max(0.5, 1.5 * overall) or among - overall <= best:
            continue
        best = among - overall
        counts = np.bincount(codes[rows], minlength=levels.count) * thin
        blamed = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        shown = ", ".join(levels.label(k, sample.covariates) for k in blamed[:3])
        if len(blamed) == 1:
            sizes = f"{treated[blamed].sum():,} treated and {control[blamed].sum():,} control"
            text = f"the rows with <levels> are {sizes}"
        else:
            shown += ", ..." * (len(blamed) > 3)
            text = f"{len(blamed):,} levels (<levels>) have few or no rows in one arm"
        found = Culprit(text, is_level=True, quoted={"term": repr(levels.name), "levels": shown})
    return found


def _outlying_term(sample: Sample, rows: Array) -> Culprit | None:
    best, found = OUTLYING_SDS, None
    others = np.ones(sample.nobs, dtype=bool)
    others[rows] = False
    if 2 * len(rows) > sample.nobs:
        return None
    for name, values in zip(sample.covariates.names, sample.covariates.matrix.T, strict=True):
        low, high = values.min(), values.max()
        if ((values == low) | (values == high)).all():
            continue
        centre, spread = values[others].mean(), values[others].std() or values.std()
        distances = np.abs(values[rows] - centre) / spread
        distance = np.quantile(distances, 0.5, method="higher")
        if distance > best:
            extreme = float(f"{values[rows][distances.argmax()]:.4g}")
            text = f"<term> reaches <value>, against a mean of {centre:.4g} elsewhere"
            quoted = {"term": repr(name), "value": show(extreme)}
            best, found = distance, Culprit(text, is_level=False, quoted=quoted)
    return found
