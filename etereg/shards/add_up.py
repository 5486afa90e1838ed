"""Add up the shards' equations and sandwiches, and solve once.

Averaging their estimates would not do, since a score can be weak in every shard and strong overall.
Shards are independent, so a mean over them with shares ``s_k`` has the covariance
``sum s_k^2 V_k``.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtrc

from etereg._typing import Array
from etereg.checks import overlap_balance, score_strength
from etereg.checks.model_misfit import find_misfit, misfit_notes
from etereg.checks.randomisation import randomisation_gains
from etereg.estimation.inference import Estimate, join, split
from etereg.estimation.moment import invert
from etereg.exceptions import EteError, EteWarning
from etereg.fit.constant_ratio import bend_warnings, null_slopes
from etereg.fit.fit import KeptResults, key_of
from etereg.fit.projection import (
    Projection,
    average_effect,
    contrasts_over,
    flat_contrasts,
    without_rounding,
)
from etereg.fit.ratio_slopes import slope_differences
from etereg.fit.split_error import split_error
from etereg.fit.trend_test import trend_slopes
from etereg.rowless.bins import bins_from
from etereg.shards.compare_shards import comparison_warnings
from etereg.shards.merge_counts_and_warnings import described
from etereg.shards.one_shard import Common, Part
from etereg.shards.whole_design import WholeDesign
from etereg.thresholds import BEND_LEVEL, NEWTON_STEP_ERROR


def projections(
    shards: Sequence[Sequence[Part]],
    commons: Sequence[Common],
    seed: int,
    design: WholeDesign,
    of_pilot: Sequence[EteWarning],
) -> list[Projection]:
    """From each shard's parts, the curve of each outcome and arm."""
    totals = {name: _mean(shards, name, design) for name in ("equation", "average", "trend")}
    found = []
    for k, common in enumerate(commons):
        parts = [shard[k] for shard in shards]
        equation, average, trend = (totals[name][k] for name in totals)
        estimate = _solved(equation, common, parts)
        strength = _strength(parts)
        results = {key_of(average_effect): average, key_of(trend_slopes): trend}
        results |= _checks(parts, strength)
        bins = [bins_from([p.bins[j] for p in parts], grid) for j, grid in enumerate(common.grids)]
        faults = comparison_warnings(parts, _shares(parts), strength, design)
        fit = described(parts, seed, design, faults, of_pilot)
        fit = replace(fit, bins=tuple(bins), common_scale=common.scale, results=results)
        estimate = without_rounding(fit, common.curves, estimate)
        projection = Projection(fit, common.models, common.curves, estimate)
        results[key_of(flat_contrasts)] = contrasts_over(projection, common.points)
        results[key_of(misfit_notes)] = find_misfit(projection)
        if projection.is_relative:  # with so many rows, Wald's test keeps its level too
            bent, lines = _bent_slopes(parts, design), slope_differences(projection.curves[1])
            results[key_of(null_slopes)] = bent or estimate.linear(lines)
            notes = (*fit.crossfit.warnings, *bend_warnings(projection, bent))
            crossfit = replace(fit.crossfit, warnings=notes)
            projection = replace(projection, fit=replace(fit, crossfit=crossfit, held_out=crossfit))
        found.append(projection)
    return found


def _bent_slopes(parts: Sequence[Part], design: WholeDesign) -> Estimate | None:
    """Their mean, if Fisher's combination of the shards' tests finds a bend."""
    parts = [part for part in parts if part.bend]
    bends = [part.bend for part in parts if part.bend]
    statistic = -2 * np.log([max(bend.pvalue, 1e-300) for bend in bends]).sum()
    if not bends or chdtrc(2 * len(bends), statistic) >= BEND_LEVEL:
        return None
    slopes = [bend.slopes for bend in bends]
    return _weighted(_shares(parts), slopes, _total_df(slopes, parts, design))


def is_settled(projection: Projection, common: Common) -> bool:
    """Whether one Newton step from the pilot's root was enough. Its error is about its square."""
    for arm, curve in enumerate(common.curves):
        span, estimate = projection.span(arm), projection.estimate
        if not (curve.is_linear or common.is_exact[arm]):
            units = curve.units(common.roots[arm])
            step = np.abs((estimate.values[span] - common.roots[arm]) / units).max()
            if not step**2 <= NEWTON_STEP_ERROR * (estimate.std_err[span] / units).min():
                return False
    return True


def _shares(parts: Sequence[Part]) -> Array:
    masses = np.array([part.mass for part in parts])
    return masses / masses.sum()


def _total_df(
    estimates: Sequence[Estimate], parts: Sequence[Part], design: WholeDesign
) -> int | None:
    """The whole design's, unless a few rows decide an estimate's variance, and it has fewer."""
    dfs, whole = [own.df for own in estimates], design.counts.df
    if None in dfs or dfs == [part.fit.df for part in parts]:
        return whole
    total = sum(df or 0 for df in dfs)
    return min(total, whole or total)


def _weighted(shares: Array, estimates: Sequence[Estimate], df: int | None) -> Estimate:
    values = shares @ np.array([own.values for own in estimates])
    return Estimate(values, np.tensordot(shares**2, [own.cov for own in estimates], 1), df)


def _mean(shards: Sequence[Sequence[Part]], name: str, design: WholeDesign) -> list[Any]:
    """For each outcome and arm, the mean of an estimate over the shards, or a shard's error."""
    columns = [[getattr(part, name) for part in parts] for parts in zip(*shards, strict=True)]
    means: list[Any] = [next((e for e in own if isinstance(e, EteError)), None) for own in columns]
    found = [k for k, error in enumerate(means) if error is None]
    if not found:
        return means
    shares = _shares([shard[0] for shard in shards])
    joints = [join([getattr(shard[k], name) for k in found]) for shard in shards]
    sizes = [len(columns[k][0].values) for k in found]
    dfs = [_total_df(columns[k], [shard[k] for shard in shards], design) for k in found]
    for k, estimate in zip(found, split(_weighted(shares, joints, None), sizes, dfs), strict=True):
        means[k] = estimate
    return means


def _solved(equation: Estimate, common: Common, parts: Sequence[Part]) -> Estimate:
    """The treated and then the control root, with the sandwich there."""
    roots, blocks, start = [], [], 0
    for arm in (1, 0):
        beta, size = common.roots[arm], common.curves[arm].size
        if common.is_exact[arm]:
            roots.append(beta)
            blocks.append(np.empty((size, 0)))
            continue
        omega, *derivatives = equation.values[start : start + size + size**2].reshape(-1, size)
        inverse = invert(-np.transpose(derivatives))
        step, start = inverse @ omega, start + size + size**2
        if parts[0].plug_in:
            inverse = invert(np.tensordot(_shares(parts), [p.plug_in[arm] for p in parts], 1))
        roots.append(beta + step)
        blocks.append(np.kron([1, *step], inverse))
    return equation.linear(block_diag(*blocks), np.concatenate(roots))


def _checks(parts: Sequence[Part], strength: score_strength.Strength | None) -> KeptResults:
    """The diagnostics that add up."""
    shapes = [part.shape for part in parts]
    shape = None if None in shapes else float(np.sum(shapes) / np.sqrt(len(parts)))  # type: ignore[arg-type]
    overlap = {key: sum(part.overlap[key] for part in parts) for key in parts[0].overlap}
    overlap["min"] = min(part.overlap["min"] for part in parts)
    overlap["max"] = max(part.overlap["max"] for part in parts)
    results: KeptResults = {
        key_of(score_strength.score_strength): strength,
        key_of(score_strength.shape_strength): shape,
        key_of(overlap_balance.overlap): overlap,
        key_of(randomisation_gains): {},
    }
    for j, offer in enumerate(parts[0].offers):
        results[key_of(score_strength.pooling_offer, j)] = offer
    if parts[0].fit.crossfit.n_repeats == 1:
        results[key_of(split_error)] = None
    return results


def _strength(parts: Sequence[Part]) -> score_strength.Strength | None:
    """Each shard estimates the true score's variance without bias, however weak it is there."""
    # A shard in which M is constant, as a rare event can be, tells nothing.
    parts = [p for p in parts if p.strength and np.isfinite(p.strength.strength).all()]
    found = [part.strength for part in parts if part.strength is not None]
    if not found:
        return None
    shares, variances = _shares(parts), np.array([part.fit.scale.spread**2 for part in parts])
    signals = variances * [own.reliability for own in found]
    errors = signals / [own.strength for own in found]
    signal = shares @ signals
    faults = sorted((own.miscalibrated for own in found), key=len)[len(found) // 2]
    strength = signal / np.sqrt(shares**2 @ errors**2)
    evidence = shares @ np.array([own.evidence for own in found]) / np.linalg.norm(shares)
    return score_strength.Strength(strength, signal / (shares @ variances), faults, evidence)
