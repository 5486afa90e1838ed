"""What the summary and the warnings say of folds and rare levels."""

import numpy as np

from etereg._typing import Array
from etereg.design.sample import Sample
from etereg.exceptions import DataWarning, EteWarning, OverlapWarning
from etereg.nuisance.census import FEW, FEWEST, Census

_HEAVY_POOLING = 0.25  # of the rows


def split_facts(
    sample: Sample, is_within: bool, units: Array | None, is_random: bool
) -> list[tuple[str, str]]:
    """How the folds treat blocks and clusters, where that is not the usual way."""
    if sample.blocks is not None and is_random:
        if units is not None and units.max() == sample.blocks.max():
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
            f"{_describe(sample, census, rare)} pooled, for having under {FEWEST} {unit} to "
            "train on in an arm"
        )
    if (thin & ~rare).any():
        sentences.append(
            f"{_describe(sample, census, thin & ~rare)} pooled in the propensity only, for having "
            f"under {FEW} {unit} in an arm"
        )
    return sentences


def left_out(sample: Sample, columns: tuple[int, ...], unit: str) -> list[str]:
    if not columns:
        return []
    names = [sample.covariates.names[j] for j in columns]
    shown = ", ".join(names[:3]) + (f" and {len(names) - 3:,} more" if len(names) > 3 else "")
    return [f"{shown} left out, for being nonzero in under {FEWEST} {unit} of an arm"]


def warnings(
    sample: Sample, census: Census, rare: Array, thin: Array, one_sided: Array
) -> list[EteWarning]:
    name = census.levels.name
    notes: list[EteWarning] = []
    if one_sided.any():
        notes.append(_one_sided_warning(sample, census, one_sided))
    if sample.propensity is None and census.predicts_treatment(thin):
        notes.append(
            OverlapWarning(
                f"The share treated differs among the rare levels of {name!r}, which had to be "
                "pooled, so confounding by them is not fully removed. If treatment is as good as "
                f"random within each level, pass blocks={name!r}."
            )
        )
    elif census.share(rare) > _HEAVY_POOLING and sample.blocks is None:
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
        is_absent = (census.counts < FEWEST) & one_sided[:, None]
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
