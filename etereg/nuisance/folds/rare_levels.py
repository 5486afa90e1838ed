"""Find the factors in a covariate matrix, count their levels in each arm, and merge rare ones.

The matrix is read rather than the formula, so that the user's own dummies count too.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import bdtr, chdtrc

from etereg._typing import Array
from etereg.exceptions import DataWarning, EteWarning, OverlapWarning, show
from etereg.inputs.covariates.matrix import Covariates
from etereg.inputs.sample import Sample
from etereg.thresholds import (
    HEAVY_POOLING_SHARE,
    LEVEL_FEW_UNITS,
    LEVEL_FEWEST_UNITS,
    LEVELS_DIFFER_TEST_LEVEL,
    ONE_SIDED_TEST_LEVEL,
    SMALL_LEVEL_UNITS,
)

_GLIMPSE = 64  # rows that rule out most columns at no cost


@dataclass(frozen=True)
class Levels:
    """Columns that give each of their few patterns a coefficient of its own."""

    name: str
    columns: list[int]
    codes: Array  # each row's level
    examples: Array  # a row of each level

    @property
    def count(self) -> int:
        return len(self.examples)

    def label(self, level: int, covariates: Covariates, shown_name: str | None = None) -> str:
        """The level, in the terms of the user's own column where there is one."""
        row, name = self.examples[level], shown_name or self.name
        for factor in covariates.factors:
            if factor.name == self.name:
                return f"{name} = {show(factor.levels[factor.codes[row]])}"
        pattern = covariates.matrix[row, self.columns]
        for variable in covariates.variables.values():
            if variable.name == self.name and not variable.is_matrix:
                value = variable.values[row]
                return f"{name} = {'(missing)' if pd.isna(value) else show(value)}"
        if len(pattern) == 1:
            return f"{name} = {show(pattern[0])}"
        if np.count_nonzero(pattern) == 1:
            return covariates.names[self.columns[pattern.nonzero()[0][0]]]
        if not pattern.any() and len(self.columns) <= 3:
            names = [covariates.names[j] for j in self.columns]
            return f"the rows without {' or '.join(names)}"
        return f"the reference level of {name}"


@dataclass(frozen=True, eq=False)
class Merge:
    """Rows whose ``columns`` hold one of the patterns in ``keys`` get ``pattern`` instead."""

    columns: list[int]
    keys: Array
    pattern: Array

    @classmethod
    def of(cls, x: Array, levels: Levels, merged: Array, into: int) -> "Merge":
        keys = _keys(x[levels.examples[merged]], levels.columns)
        return cls(levels.columns, keys, x[levels.examples[into], levels.columns])


@dataclass(frozen=True)
class Pooling:
    """What is done to a covariate matrix, of the fitted rows or of new ones, before a learner."""

    merges: tuple[Merge, ...] = ()
    zeroed: tuple[int, ...] = ()  # slopes that too few rows inform

    def __call__(self, x: Array) -> Array:
        """A pooled copy, or ``x`` itself if there is nothing to pool."""
        if not (self.merges or self.zeroed):
            return x
        pooled = x.copy(order="K")
        for merge in self.merges:
            rows = np.flatnonzero(np.isin(_keys(x, merge.columns), merge.keys))
            pooled[rows[:, None], merge.columns] = merge.pattern
        pooled[:, list(self.zeroed)] = 0.0
        return pooled


def find_levels(covariates: Covariates) -> list[Levels]:
    """The factors among the terms, then among the columns that are left."""
    x = covariates.matrix
    terms: dict[frozenset[str], list[int]] = {}
    found, loose, origins = [], [], covariates.origins
    if covariates.is_absorbing:
        *origins, names_of_last = origins
        found.append(_coded(":".join(sorted(names_of_last)), [len(origins)], x[:, -1]))
    for j, origin in enumerate(origins):
        terms.setdefault(frozenset(origin), []).append(j)
    for names, columns in terms.items():
        levels = _levels(x, ":".join(sorted(names)), columns) if len(columns) > 1 else None
        if levels is None:
            loose += columns
        else:
            found.append(levels)
    for columns in _dummy_sets(x, sorted(loose)):
        first, last = covariates.names[columns[0]], covariates.names[columns[-1]]
        if len(columns) == 1:
            found.append(_two_levels(first, columns, x[:, columns[0]]))
        else:
            found.append(_coded(f"{first} to {last}", columns, _keys(x, columns)))
    return found


def sparse_slopes(covariates: Covariates, factors: list[Levels]) -> list[int]:
    """Other columns that may be mostly zero, such as a level's own slope in ``x:C(site)``."""
    taken = {j for levels in factors for j in levels.columns}
    has_zeros = (covariates.matrix[:_GLIMPSE] == 0).any(axis=0)
    return [j for j in np.flatnonzero(has_zeros).tolist() if j not in taken]


def _levels(x: Array, name: str, columns: list[int]) -> Levels | None:
    """None if the columns take more patterns than they have coefficients, as a spline's do."""
    most = len(columns) + 1
    if len(pd.unique(_keys(x[: _GLIMPSE + most], columns))) > most:
        return None
    levels = _coded(name, columns, _keys(x, columns))
    return levels if levels.count <= most else None


def _coded(name: str, columns: list[int], keys: Array) -> Levels:
    codes, patterns = pd.factorize(keys)
    examples = np.empty(len(patterns), dtype=np.intp)
    examples[codes] = np.arange(len(codes))
    return Levels(name, columns, codes, examples)


def _two_levels(name: str, columns: list[int], values: Array) -> Levels:
    """As `_coded`, but many times faster, which counts in a table of many indicators."""
    differs = values != values[0]
    examples = np.unique([0, differs.argmax()])
    return Levels(name, columns, differs.astype(np.intp), examples)


def _dummy_sets(x: Array, columns: list[int]) -> list[list[int]]:
    """The two-valued columns. Neighbouring 0/1 columns that exclude each other stay together."""
    head = x[:_GLIMPSE, columns]
    plausible = ((head == head.min(axis=0)) | (head == head.max(axis=0))).all(axis=0)
    sets: list[list[int]] = []
    occupied = None  # the rows in which a dummy of the last set is 1
    for j in np.array(columns, dtype=int)[plausible].tolist():
        low, high = x[:, j].min(), x[:, j].max()
        is_high = x[:, j] == high
        if not (is_high | (x[:, j] == low)).all():
            continue
        is_dummy = (low, high) == (0, 1)
        follows = is_dummy and bool(sets) and sets[-1][-1] == j - 1
        if follows and occupied is not None and not (occupied & is_high).any():
            sets[-1].append(j)
            occupied |= is_high
        else:
            sets.append([j])
            occupied = is_high if is_dummy else None
    return sets


def _keys(x: Array, columns: list[int]) -> Array:
    """One number for each row's pattern. Not a matrix product, whose rounding differs by row."""
    keys = np.zeros(len(x))
    for j in columns:
        keys += x[:, j] * np.log(j + np.pi)  # no small combination of these is zero
    return keys


@dataclass(frozen=True)
class Census:
    """The units of each level of one factor. Its properties are masks over the levels."""

    levels: Levels
    counts: Array  # (levels, arms)
    rows: Array  # of each level

    @classmethod
    def of(cls, sample: Sample, levels: Levels, units: Array | None) -> "Census":
        counts = count_units(sample, levels.codes, levels.count, units)
        return cls(levels, counts, np.bincount(levels.codes))

    @property
    def lacking(self) -> Array:
        return self.counts.min(axis=1) < LEVEL_FEWEST_UNITS

    @property
    def thin(self) -> Array:
        is_small = self.counts.sum(axis=1) < SMALL_LEVEL_UNITS
        return is_small & (self.counts.min(axis=1) < LEVEL_FEW_UNITS)

    @property
    def one_sided(self) -> Array:
        """Levels that lack an arm by more than chance. Pooling them would hide confounding."""
        shares = self.counts.sum(axis=0) / self.counts.sum()
        chances = bdtr(self.counts, self.counts.sum(axis=1, keepdims=True), shares)
        is_unlikely = chances < ONE_SIDED_TEST_LEVEL / len(self.counts)
        return (is_unlikely & (self.counts < LEVEL_FEWEST_UNITS)).any(axis=1)

    def share(self, chosen: Array) -> float:
        """The share of all rows that the chosen levels hold."""
        return float(self.rows[chosen].sum() / self.rows.sum())

    def predicts_treatment(self, chosen: Array) -> bool:
        """Whether the arms' shares differ among the chosen levels, by a chi-squared test."""
        counts = self.counts[chosen]
        counts = counts[counts.sum(axis=1) > 0][:, counts.sum(axis=0) > 0]
        df = (counts.shape[0] - 1) * (counts.shape[1] - 1)
        if min(counts.shape) < 2:
            return False
        expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
        pearson = ((counts - expected) ** 2 / expected).sum()
        return bool(chdtrc(df, pearson) < LEVELS_DIFFER_TEST_LEVEL)


def count_units(sample: Sample, codes: Array, count: int, units: Array | None) -> Array:
    """The distinct units with each of ``count`` codes, in each arm that is analysed."""
    arms = len(sample.arms)
    cells = codes * arms + sample.treatment.values.astype(np.intp)
    if units is not None:
        cells = pd.unique(units * (count * arms) + cells) % (count * arms)
    counts = np.bincount(cells, minlength=count * arms).reshape(count, arms)
    return counts[:, [0, *sample.contrasts]]


def split_facts(
    sample: Sample, is_within: bool, units: Array | None, is_random: bool
) -> list[tuple[str, str]]:
    """How the folds treat blocks and clusters, where that is not the usual way."""
    if sample.design.blocks is not None and is_random:
        if units is not None and units.max() == sample.design.blocks.max():
            return [("Folds", "each matched set stays within one fold")]
        text = "dealt within blocks and arms"
    elif is_within:
        text = "dealt within clusters, since covariates tell the clusters apart"
    else:
        return []
    return [("Folds", text + "; the covariance is still clustered" * is_within)]


def pooled_sentences(
    sample: Sample, census: Census, rare: Array, thin: Array, unit: str
) -> list[str]:
    """``rare`` levels are pooled in every model, and ``thin`` ones in the propensity."""
    sentences = []
    if rare.any():
        sentences.append(
            f"{_describe(sample, census, rare)} pooled, for having under {LEVEL_FEWEST_UNITS} "
            f"{unit} to train on in an arm"
        )
    if (thin & ~rare).any():
        sentences.append(
            f"{_describe(sample, census, thin & ~rare)} pooled in the propensity only, for having "
            f"under {LEVEL_FEW_UNITS} {unit} in an arm"
        )
    return sentences


def left_out_sentences(sample: Sample, columns: tuple[int, ...], unit: str) -> list[str]:
    if not columns:
        return []
    names = [sample.covariates.names[j] for j in columns]
    shown = ", ".join(names[:3]) + (f" and {len(names) - 3:,} more" if len(names) > 3 else "")
    return [f"{shown} left out, for being nonzero in under {LEVEL_FEWEST_UNITS} {unit} of an arm"]


def level_warnings(
    sample: Sample, census: Census, rare: Array, thin: Array, one_sided: Array
) -> list[EteWarning]:
    name = census.levels.name
    notes: list[EteWarning] = []
    if one_sided.any():
        notes.append(_one_sided_warning(sample, census, one_sided))
    if sample.design.propensity is None and census.predicts_treatment(thin):
        notes.append(
            OverlapWarning(
                f"The share treated differs among the rare levels of {name!r}, which had to be "
                "pooled, so confounding by them is not fully removed. If treatment is as good as "
                f"random within each level, pass blocks={name!r}.",
                code="pooled-confounder",
                about=name,
            )
        )
    elif census.share(rare) > HEAVY_POOLING_SHARE and sample.design.blocks is None:
        notes.append(
            DataWarning(
                f"{census.share(rare):.0%} of the rows are in levels of {name!r} that are too "
                "small to learn from, so those were pooled. If treatment was randomised within "
                f"them, pass blocks={name!r}; otherwise merge them into larger levels.",
                code="pooled-levels",
                about=name,
            )
        )
    return notes


def _one_sided_warning(sample: Sample, census: Census, one_sided: Array) -> EteWarning:
    """Among several arms, each may be absent from other levels, so only the worst is described."""
    who, remedy = "An arm", "Leave those rows out with subset="
    if len(sample.contrasts) > 1:
        is_absent = (census.counts < LEVEL_FEWEST_UNITS) & one_sided[:, None]
        worst = int((census.rows @ is_absent).argmax())
        who, one_sided = f"Arm {sample.arms[(0, *sample.contrasts)[worst]]!r}", is_absent[:, worst]
        remedy += ", or name the other arms in treated=" * (worst > 0)
    return OverlapWarning(
        f"{who} is all but absent from <rare>, so the effect there is extrapolation and can "
        f"distort the whole curve. {remedy}.",
        code="level-lacks-arm",
        about=census.levels.name,
        rare=_describe(sample, census, one_sided),
    )


def _describe(sample: Sample, census: Census, chosen: Array) -> str:
    levels, rows = np.flatnonzero(chosen).tolist(), int(census.rows[chosen].sum())
    size = f"{rows:,} row{'s' * (rows != 1)}"
    name = (sample.labels or {}).get(census.levels.name, census.levels.name)
    if len(levels) > 3:
        return f"{len(levels):,} levels of {name} ({size})"
    labels = [census.levels.label(level, sample.covariates, name) for level in levels]
    return f"{', '.join(labels)} ({size})"
