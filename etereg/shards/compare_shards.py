"""Faults that show only when the shards are put side by side."""

import math
from collections.abc import Sequence

import numpy as np

from etereg._typing import Array
from etereg.checks.score_strength import Strength
from etereg.exceptions import EteWarning, FitWarning
from etereg.shards.one_shard import Part
from etereg.shards.whole_design import WholeDesign
from etereg.thresholds import (
    DOMINANT_ROWS,
    SHARD_ROWS_PER_COLUMN,
    SHARD_ROWS_PER_SHARD,
    WEAK_STRENGTH,
)

UNLIKE_SHARDS = "unlike-shards"
OWN_MODELS = "Each shard fits its own models to a part of the rows, so fewer shards may mend this. "


def comparison_warnings(
    parts: Sequence[Part], shares: Array, strength: Strength | None, design: WholeDesign
) -> list[EteWarning]:
    return [
        *_too_small(parts),
        *_unlike(parts, shares, design),
        *_stray(parts, strength),
        *_dominant_rows(parts, shares),
    ]


def _too_small(parts: Sequence[Part]) -> list[EteWarning]:
    """A shard's bias falls with its own rows only, but the standard error with all the rows."""
    sample, count = parts[0].fit.sample, len(parts)
    rows, columns = sum(part.fit.sample.nobs for part in parts), len(sample.covariates.names)
    most = max(math.isqrt(rows // SHARD_ROWS_PER_SHARD), 1)
    if count > most and sample.design.propensity is None:
        text = (
            "Each fits its own propensity, which biases it a little unless the outcome model is "
            f"right, and that bias does not average out. Use at most {most:,} shards, with a "
            "larger max_memory if needed, or pass propensity= if it is known."
        )
    elif rows < SHARD_ROWS_PER_COLUMN * columns * count:
        text = (
            f"Each fits its own models of {columns:,} columns, whose noise widens the intervals. "
            "Use fewer shards, with a larger max_memory if needed."
        )
    else:
        return []
    lead = f"The {count:,} shards have only {rows // count:,} rows each."
    return [FitWarning(f"{lead} {text}", code="small-shards")]


def _unlike(parts: Sequence[Part], shares: Array, design: WholeDesign) -> list[EteWarning]:
    """A shard with a few whole sites learns their level of M, which the whole fit's score lacks.

    The slope then moves by the covariance, between shards, of the score and of the effect that the
    slope within shards leaves over. Its standard error is about the ATE's, over the score's spread.
    """
    if parts[0].slopes is None:
        return []
    scores = np.array([part.fit.scale.centre for part in parts])
    means = np.array([part.average.values for part in parts])
    scores, means = scores - shares @ scores, means - shares @ means
    within = np.tensordot(shares, [part.slopes for part in parts], 1)
    moved = (shares * scores.T) @ means - (shares @ scores**2)[:, None] * within
    spread = shares @ np.array([part.fit.scale.spread for part in parts])
    error = np.sqrt(shares**2 @ np.array([part.average.std_err**2 for part in parts]))
    sways = np.divide(moved, np.outer(spread, error), where=error > 0, out=0 * moved)
    if (sway := np.abs(sways).max()) < design.most_sway:
        return []
    text = (
        "The blocks or strata had to stay whole, and those of one shard differ from those of "
        f"another. That may have moved a slope by about {sway:.1f} standard errors from the whole "
        "table's. Use fewer shards, with a larger max_memory if needed."
    )
    return [FitWarning(text, code=UNLIKE_SHARDS)]


def _dominant_rows(parts: Sequence[Part], shares: Array) -> list[EteWarning]:
    """Each shard's extreme rows, judged by their share of the whole table's variance."""
    found: dict[tuple[str, str | int], list[tuple[float, float, EteWarning]]] = {}
    for part, share in zip(parts, shares, strict=True):
        for leaning, warning in part.leanings:
            name = leaning.estimate
            if leaning.cause in ("propensity", "prediction"):
                warning = warning.reworded(OWN_MODELS)
            total = shares**2 @ [own.variances.get(name, 0.0) for own in parts]
            carried = leaning.share * share**2 * part.variances[name] / total
            found.setdefault((name, leaning.cause), []).append((carried, leaning.floor, warning))
    notes, most = [], 0.0
    for each in found.values():
        each = sorted(each, key=lambda own: -own[0])[:DOMINANT_ROWS]
        (carried, floor, warning), together = each[0], sum(own[0] for own in each)
        if together > max(most, floor):
            notes, most = [warning.filled("share", f"{carried:.0%}")], together
    return notes


def _stray(parts: Sequence[Part], total: Strength | None) -> list[EteWarning]:
    """Adding shards makes a score stronger, unless one of them has a wild prediction."""
    if total is None:
        return []
    typical = np.median([part.strength.strength for part in parts if part.strength], axis=0)
    if not ((typical >= WEAK_STRENGTH) & (total.strength < typical / 2)).any():
        return []
    text = (
        "The score is strong in most shards, but the models of another went astray, as a spline "
        "can at the end of a small sample. That has widened the intervals. Use fewer shards, or "
        "simpler covariate terms."
    )
    return [FitWarning(text, code="stray-shard")]
