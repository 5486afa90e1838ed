"""What one shard's ordinary fit contributes to the whole: sums, and their covariance.

The curve's equation is evaluated at the pilot's root ``b``, on the pilot's scale and knots. Each
row gives ``Omega(b)`` and its derivative in ``b``. Their means give Newton's step, which is exact
for a linear model; and their covariance gives the sandwich at the new root.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from etereg._typing import Array
from etereg.checks import overlap_balance, score_strength
from etereg.checks.dominant_rows import Leaning, shard_leanings
from etereg.checks.monotonicity import check_monotonicity, monotonicity_warnings
from etereg.checks.randomisation import imbalance_warnings
from etereg.checks.risk_scale import risk_scale_warnings
from etereg.checks.wrong_glm import missed_term_warnings
from etereg.estimation.curve_forms import Curve, Scale
from etereg.estimation.expansion import Expansion, Point
from etereg.estimation.inference import Estimate
from etereg.estimation.moment import mean_equation, moment_rows
from etereg.estimation.working_model import Models, RatioModel
from etereg.exceptions import EteError, EteWarning
from etereg.fit.across_contrasts import joinable
from etereg.fit.fit import Fit, held_out
from etereg.fit.projection import EFFECT_AND_ARMS, Projection, average_effect, check_outcome
from etereg.fit.ratio_slopes import Bend, fit_bend
from etereg.fit.trend_test import trend_slopes
from etereg.inputs.covariates.matrix import Covariates
from etereg.rowless.bins import BinGrid, BinSums
from etereg.rowless.contents import outline
from etereg.rowless.fit import RowlessFit
from etereg.rowless.scorer import (
    NO_FUNCTION,
    functions_hold_data,
    names_only,
    shareable_scorer,
    whole_scorer,
)
from etereg.shards.align_heaps import aligned_score
from etereg.shards.partitions import POSITION

_NUDGE = 1e-5  # in a nonlinear curve's units


class ShardError(EteError):
    """An error in a part of the table, which the whole of it may not have."""

    @classmethod
    def of(cls, where: str, rows: int, error: EteError) -> "ShardError":
        return cls(
            f"{where}, which has {rows:,} rows: {error} If the whole table has enough of what is "
            "lacking there, use fewer shards, or a larger max_memory."
        )


@dataclass(frozen=True)
class Common:
    """What the pilot fixes for one outcome and arm."""

    models: Models
    curves: tuple[Curve, Curve]
    scale: Scale
    roots: tuple[Array, Array]  # (control, treated), like the other pairs
    is_exact: tuple[bool, bool]  # whether a root is known without error
    grids: list[BinGrid]  # one for each score
    quantiles: list[Array]  # see `pooled_quantiles`
    points: Array  # the scores over which curves' shapes are compared

    @property
    def is_flat(self) -> bool:
        return all(model.degree == 0 for model in self.models)


@dataclass(frozen=True)
class Part:
    """One shard's share of one outcome and arm."""

    fit: RowlessFit  # without its bins
    mass: float
    equation: Estimate  # the treated and then the control `_columns`
    plug_in: list[Array]  # each arm's Jacobian as published; for "eif" alone
    average: Estimate
    trend: Estimate | EteError
    bend: Bend | None
    bins: list[BinSums]
    strength: score_strength.Strength | None
    shape: float | None
    overlap: dict[str, float]
    offers: list[str]  # see `pooling_offer`
    warnings: list[EteWarning]
    leanings: list[tuple[Leaning, EteWarning]]
    variances: dict[str, float]  # of the estimates that those are about
    slopes: Array | None  # see `_rough_slopes`
    levels: dict[str, dict[Any, int]]  # the rows of each level of each factor


def parts_of(
    fits: Sequence[Fit], commons: Sequence[Common], raw_weights: Array | None, keeps_models: bool
) -> list[Part]:
    """Their estimates can be joined, as those of the ordinary fits could."""
    parts = [_part(*pair, raw_weights, keeps_models) for pair in zip(fits, commons, strict=True)]
    for name in ("equation", "average", "trend"):
        estimates = joinable([getattr(part, name) for part in parts], fits)
        parts = [replace(part, **{name: own}) for part, own in zip(parts, estimates, strict=True)]
    return parts


def _part(fit: Fit, common: Common, raw_weights: Array | None, keeps_models: bool) -> Part:
    for model in common.models:
        if isinstance(model, RatioModel):
            check_outcome(fit, model)
    mass, own = _mass(fit, raw_weights), [fit.only(name) for name in fit.score_names]
    own = [one if one.held_out is one.crossfit else held_out(one) for one in own]
    bins = [  # first, since the estimates below each hold several values for every row
        BinSums.of(one, grid, mass, aligned_score(one, pooled))
        for one, grid, pooled in zip(own, common.grids, common.quantiles, strict=True)
    ]
    outlined = _outline(fit, keeps_models)
    try:
        trend: Estimate | EteError = trend_slopes(fit)
    except EteError as error:
        trend = EteError(str(error))
    equation = _equation(fit, common)
    with np.errstate(invalid="ignore"):  # a rare M may be constant in this shard
        strength, overlap = score_strength.score_strength(fit), overlap_balance.overlap(fit)
    average = average_effect(fit)
    leanings, variances = _extreme_rows(fit, average, trend)
    return Part(
        fit=outlined,
        mass=mass,
        equation=equation,
        plug_in=_plug_in_jacobians(fit, common),
        average=average,
        trend=trend,
        bend=_bend(fit, common),
        bins=bins,
        strength=strength,
        shape=_shape_strength(fit, common, equation) if strength else None,
        overlap=overlap,
        offers=[score_strength.pooling_offer(fit, j) for j in range(len(own))],
        warnings=_warnings(fit, strength, overlap, common),
        leanings=leanings,
        variances=variances,
        slopes=_rough_slopes(fit),
        levels=_level_sizes(fit.sample.covariates),
    )


def _extreme_rows(
    fit: Fit, average: Estimate, trend: Estimate | EteError
) -> tuple[list[tuple[Leaning, EteWarning]], dict[str, float]]:
    """The extreme rows that carry the ATE or a trend, and the variances of these."""
    name, means = f"the {fit.sample.design.population.abbreviation}", fit.estimator.arm_means
    assert means.influence is not None
    influence, variances = {name: EFFECT_AND_ARMS[0] @ means.influence}, {name: average.cov[0, 0]}
    if isinstance(trend, Estimate) and trend.influence is not None:
        for j, score in enumerate(fit.score_names):
            name = f"the trend in {score!r}"
            influence[name], variances[name] = trend.influence[j], trend.cov[j, j]
    found = shard_leanings(fit, influence)
    if fit.sample.rows.index.name == POSITION:
        found = [
            (own, note.reworded("With the table's rows numbered from 0: ")) for own, note in found
        ]
    return found, variances


def _rough_slopes(fit: Fit) -> Array | None:
    """Of the effect and of each arm, roughly, in each score. Only blocks and strata need them."""
    design = fit.sample.design
    if design.blocks is None and design.strata is None:
        return None
    u = fit.scale.standardise(fit.estimator.t) * fit.sample.weights / fit.sample.nobs
    values = fit.estimator.arm_values()[::-1]
    values = values - np.average(values, axis=1, weights=fit.sample.weights)[:, None]
    return u @ values.T @ EFFECT_AND_ARMS.T / fit.scale.spread[:, None]


def _level_sizes(covariates: Covariates) -> dict[str, dict[Any, int]]:
    columns = covariates.variables | {own.alias: own.fitted for own in covariates.computed}
    found = {}
    for alias, column in columns.items():
        if alias in covariates.levels or (column.is_factor and not covariates.is_free_text(alias)):
            levels = column.levels()
            sizes = np.bincount(column.codes(levels) + 1, minlength=len(levels) + 1)[1:]
            found[column.name] = dict(zip(levels, sizes.tolist(), strict=True))
    return found


def _bend(fit: Fit, common: Common) -> Bend | None:
    """Without what has a value for each row."""
    if (bend := fit_bend(fit, common.curves[1])) is None:
        return None
    return Bend(bend.pvalue, Estimate(bend.slopes.values, bend.slopes.cov, bend.slopes.df))


def _outline(fit: Fit, keeps_models: bool) -> RowlessFit:
    """The first shard's models predict, but any shard may know a value that a function holds."""
    if keeps_models:
        return replace(
            outline(fit, whole_scorer(fit)), shareable=shareable_scorer(fit, extends=True)
        )
    covariates = fit.sample.covariates
    refusal = NO_FUNCTION if functions_hold_data(fit, covariates) else ""
    return outline(fit, names_only(covariates, refusal))


def _mass(fit: Fit, raw_weights: Array | None) -> float:
    """The shard's share of the population, on a scale that all shards have in common."""
    design = fit.sample.design
    weights = design.weights if raw_weights is None else raw_weights
    if design.tilt is None:
        return float(weights.sum())
    pi = overlap_balance.propensity(fit)
    return float(weights @ design.population.weights(pi))


def _equation(fit: Fit, common: Common) -> Estimate:
    def statistic(expansion: Expansion) -> tuple[Array, Array]:
        expansion = _rescaled(expansion, fit, common)
        rows = np.vstack([own for arm in (1, 0) for own in _columns(expansion, common, arm)])
        means = expansion.mean(rows)
        rows -= means[:, None]
        return means, rows

    flat = common.is_flat
    return fit.estimator.estimate(statistic, flat, dependence=0 if flat else 1)


def _columns(expansion: Expansion, common: Common, arm: int) -> list[Array]:
    """Each row's ``Omega``, and then its derivative in each coefficient; each of shape (q, n)."""
    curve, beta = common.curves[arm], common.roots[arm]
    if common.is_exact[arm]:
        return [np.empty((0, len(expansion.weights)))]
    omega = moment_rows(expansion, curve, arm, beta)
    steps = np.full(curve.size, np.abs(beta).max() or 1.0)
    if not curve.is_linear:
        steps = _NUDGE * curve.units(beta)
    moved = (moment_rows(expansion, curve, arm, beta + move) for move in np.diag(steps))
    return [omega, *((rows - omega) / h for rows, h in zip(moved, steps, strict=True))]


def _plug_in_jacobians(fit: Fit, common: Common) -> list[Array]:
    if common.is_flat or not fit.estimator.expansion.published_jacobian:
        return []
    expansion = _rescaled(fit.estimator.expansion, fit, common)
    plug_in = replace(expansion, points=expansion.plug_in)
    return [mean_equation(plug_in, common.curves[z], z, common.roots[z])[1] for z in (0, 1)]


def _rescaled(expansion: Expansion, fit: Fit, common: Common) -> Expansion:
    def moved(points: Sequence[Point]) -> list[Point]:
        restore = fit.scale.restore
        return [replace(p, u=common.scale.standardise(restore(p.u))) for p in points]

    return replace(expansion, points=moved(expansion.points), plug_in=moved(expansion.plug_in))


def _shape_strength(fit: Fit, common: Common, equation: Estimate) -> float | None:
    """The pilot's basis on this shard's own scale spans nearly the same shapes."""
    return score_strength.shape_strength(Projection(fit, common.models, common.curves, equation))


def _warnings(
    fit: Fit, strength: score_strength.Strength | None, overlap: dict[str, float], common: Common
) -> list[EteWarning]:
    """Not those of a weak score or of skewness, which fade as shards add up."""
    notes = [*fit.crossfit.warnings, *overlap_balance.overlap_warnings(fit, overlap)]
    notes += imbalance_warnings(fit) + risk_scale_warnings(fit, common.curves)
    if strength and not common.is_flat:
        notes += score_strength.calibration_warnings(fit, strength) or missed_term_warnings(fit)
    for pv in dict.fromkeys(score.pv for score in fit.scores if score.is_principal):
        notes += monotonicity_warnings(check_monotonicity(fit, pv))
    return notes
