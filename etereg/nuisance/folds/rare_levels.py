"""Count each level's rows in each arm, and word what was done about rare ones."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import bdtr, chdtrc

from etereg._typing import Array
from etereg.design.sample import Sample
from etereg.exceptions import DataWarning, EteWarning, OverlapWarning
from etereg.nuisance.folds.factor_levels import Levels
from etereg.thresholds import (
    HEAVY_POOLING_SHARE,
    LEVEL_FEW_UNITS,
    LEVEL_FEWEST_UNITS,
    LEVELS_DIFFER_TEST_LEVEL,
    ONE_SIDED_TEST_LEVEL,
    SMALL_LEVEL_UNITS,
)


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


def pooled(sample: Sample, census: Census, rare: Array, thin: Array, unit: str) -> list[str]:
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


def left_out(sample: Sample, columns: tuple[int, ...], unit: str) -> list[str]:
    if not columns:
        return []
    names = [sample.covariates.names[j] for j in columns]
    shown = ", ".join(names[:3]) + (f" and {len(names) - 3:,} more" if len(names) > 3 else "")
    return [f"{shown} left out, for being nonzero in under {LEVEL_FEWEST_UNITS} {unit} of an arm"]


def warnings(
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
                f"random within each level, pass blocks={name!r}."
            )
        )
    elif census.share(rare) > HEAVY_POOLING_SHARE and sample.design.blocks is None:
        notes.append(
            DataWarning(
                f"{census.share(rare):.0%} of the rows are in levels of {name!r} that are too "
                "small to learn from, so those were pooled. If treatment was randomised within "
                f"them, pass blocks={name!r}; otherwise merge them into larger levels."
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
        f"{who} is all but absent from {_describe(sample, census, one_sided)}, so the effect there "
        f"is extrapolation and can distort the whole curve. {remedy}."
    )


def _describe(sample: Sample, census: Census, chosen: Array) -> str:
    levels, rows = np.flatnonzero(chosen).tolist(), int(census.rows[chosen].sum())
    size = f"{rows:,} row{'s' * (rows != 1)}"
    name = (sample.labels or {}).get(census.levels.name, census.levels.name)
    if len(levels) > 3:
        return f"{len(levels):,} levels of {name} ({size})"
    labels = [census.levels.label(level, sample.covariates, name) for level in levels]
    return f"{', '.join(labels)} ({size})"
