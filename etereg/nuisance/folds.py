"""Random splits that keep clusters whole and the arms balanced."""

from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.design.sample import Sample
from etereg.exceptions import EteError, show


def deal(strata: Array, units: Array | None, parts: int, rng: np.random.Generator) -> Array:
    """Deal units into parts like cards, after sorting them by their mean of ``strata``."""
    if units is not None:
        codes = np.unique(units, return_inverse=True)[1]
        means = np.bincount(codes, strata) / np.bincount(codes)
        return deal(means, None, parts, rng)[codes]
    order = rng.permutation(len(strata))
    order = order[np.argsort(strata[order], kind="stable")]
    labels = np.empty(len(strata), dtype=np.intp)
    labels[order] = np.arange(len(strata)) % parts
    return labels


def fewest_units(sample: Sample) -> int:
    """The number of rows, or clusters, in the smaller arm."""
    arms = [sample.treatment.values == z for z in (0, 1)]
    if sample.clusters is None:
        return int(min(arm.sum() for arm in arms))
    return int(min(np.count_nonzero(np.bincount(sample.clusters[arm])) for arm in arms))


def random_folds(sample: Sample, count: int, rng: np.random.Generator) -> Array:
    fewest = fewest_units(sample)
    unit = "rows" if sample.clusters is None else "clusters"
    if fewest < 4:
        raise EteError(f"The smaller arm has only {fewest} {unit}, too few to fit and to validate.")
    if count > (sample.n_clusters or fewest):
        have = f"There are {sample.n_clusters}" if sample.n_clusters else None
        raise EteError(
            f"{have or f'The smaller arm has {fewest}'} {unit}, too few for {count} folds. "
            f"Use folds={fewest} or fewer."
        )
    return deal(sample.treatment.values.astype(np.int8), sample.clusters, count, rng)


def given_folds(sample: Sample, labels: Any) -> Array:
    """The user's fold labels as codes from zero."""
    codes, found = pd.factorize(sample.rows.select(labels, "folds"), sort=True)
    if (codes < 0).any():
        raise EteError(f"folds has no label for {(codes < 0).sum()} of the rows used.")
    if sample.clusters is not None:
        pairs = np.unique(sample.clusters * len(found) + codes)
        if len(pairs) > (sample.n_clusters or 0):
            raise EteError("folds splits a cluster. Give all rows of a cluster the same label.")
    for z, arm in enumerate(("control", "treated")):
        sizes = np.bincount(codes[sample.treatment.values == z], minlength=len(found))
        if len(found) > 1 and sizes.sum() - sizes.max() < 2:
            raise EteError(
                f"Fold {show(found[int(sizes.argmax())])} holds nearly all {arm} rows, which "
                "leaves none to train on. Spread each arm over the folds."
            )
    if len(found) > 200:
        raise EteError(f"folds has {len(found)} distinct labels. Use at most 200 folds.")
    return codes
