"""Random splits that keep clusters whole and the arms balanced."""

from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.design.blocks import is_constant_within
from etereg.exceptions import EteError, show
from etereg.inputs.sample import Sample
from etereg.memory_limit import check_memory, design_bytes
from etereg.nuisance.folds.plan import Layout
from etereg.thresholds import FEWEST_UNITS_TO_SPLIT, MOST_FOLD_LABELS

MOST_FOLDS = 2**14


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


def fewest_units(sample: Sample, layout: Layout) -> int:
    """The number of rows, or of the units that stay whole, in the smallest arm."""
    arms = [sample.treatment.values == z for z in (0, *sample.contrasts)]
    if layout.units is None:
        return int(min(arm.sum() for arm in arms))
    return int(min(np.count_nonzero(np.bincount(layout.units[arm])) for arm in arms))


def check_fold_count(sample: Sample, layout: Layout, count: int) -> None:
    """Refuse more folds than the data, or the memory limit, allow."""
    fewest, arm = fewest_units(sample, layout), "smaller" if len(sample.arms) == 2 else "smallest"
    whole = "blocks" if sample.design.clusters is None else "clusters"
    unit = "rows" if layout.units is None else whole
    if fewest < FEWEST_UNITS_TO_SPLIT:
        raise EteError(f"The {arm} arm has only {fewest} {unit}, too few to fit and to validate.")
    units = fewest if layout.units is None else int(layout.units.max()) + 1
    if count > units:
        have = f"The {arm} arm has {units}" if layout.units is None else f"There are {units}"
        raise EteError(f"{have} {unit}, too few for {count} folds. Use folds={fewest} or fewer.")
    # Each fold has its own Gram matrices, and predicts a few thousand rows at a time.
    rows, columns = sample.covariates.matrix.shape
    per_fold = 8.0 * (5 * min(rows, columns) ** 2 + 8 * min(rows, 4096))
    if count > 10:  # the design's own estimate allows for ten
        needed = design_bytes(rows, columns) + (count - 10) * per_fold
        check_memory(needed, sample.memory_limit, f"A fit with {count:,} folds", "Use fewer folds")


def random_folds(sample: Sample, layout: Layout, count: int, rng: np.random.Generator) -> Array:
    """Folds that share out each arm, and each of the layout's strata within it."""
    key = sample.treatment.values.astype(np.int8)
    if layout.strata is not None:
        places = rng.permutation(layout.strata.max() + 1)
        key = key * np.intp(len(places)) + places[layout.strata]
    units = layout.units
    if units is None or not is_ordered_by_share(sample.design.arm, units, count):
        return deal(key, units, count, rng)
    # Each run of that order still gives one unit to each fold, but at random.
    order = np.argsort(np.bincount(units, key) / np.bincount(units), kind="stable")
    rounds = np.tile(np.arange(count), (-(-len(order) // count), 1))
    labels = np.empty_like(order)
    labels[order] = rng.permuted(rounds, axis=1).ravel()[: len(order)]
    return labels[units]


def is_ordered_by_share(arm: Array, units: Array, count: int) -> bool:
    """Whether the units' treated shares tie so seldom that `deal` would leave little to chance."""
    shares = np.bincount(units, arm) / np.bincount(units)
    return len(np.unique(shares)) * count > len(shares) and not is_constant_within(arm, units)


def given_folds(sample: Sample, labels: Any) -> Array:
    """The user's fold labels as codes from zero."""
    codes, found = pd.factorize(sample.rows.select(labels, "folds"), sort=True)
    if (codes < 0).any():
        raise EteError(f"folds has no label for {(codes < 0).sum()} of the rows used.")
    for z in (0, *sample.contrasts):
        sizes = np.bincount(codes[sample.treatment.values == z], minlength=len(found))
        if len(found) > 1 and sizes.sum() - sizes.max() < 2:
            arm = ("control", "treated")[z] if len(sample.arms) == 2 else repr(sample.arms[z])
            raise EteError(
                f"Fold {show(found[int(sizes.argmax())])} holds nearly all {arm} rows, which "
                "leaves none to train on. Spread each arm over the folds."
            )
    if len(found) > MOST_FOLD_LABELS:
        raise EteError(
            f"folds has {len(found)} distinct labels. Use at most {MOST_FOLD_LABELS} folds."
        )
    return codes
