"""Signs that a working model does not suit the data. Every summary asks, so both are cheap."""

from contextlib import suppress

import numpy as np

from etereg._typing import Array
from etereg.estimation.inference import tail_probability
from etereg.estimation.working_model import NAMED
from etereg.exceptions import EteError, ForeignCodeError
from etereg.fit.fit import Fit, Points, checking_points, kept
from etereg.fit.groups import DEFAULT_GROUPS, partition
from etereg.fit.projection import Projection, suited_model

_ROWS = 5000  # enough to find a share to within a point, or the quartiles
_FEW_SHARE, _FEW_PEOPLE = 0.02, 5  # almost any line leaves the range at its most extreme scores
_ROUNDING = 1e-9  # of the largest mean, so that an arm that is exactly 0 or 1 passes
_LEVEL = 0.01  # stricter than usual, since nobody asked for this test
_SMALL_GAP = 0.1  # of the largest group effect; in a large study every line is a little wrong


@kept("misfit", "The check of the model")
def misfit_notes(projection: Projection) -> list[str]:
    """What is wrong with the model, and which one suits."""
    return find_misfit(projection)


def find_misfit(projection: Projection) -> list[str]:
    """Shards have only their bins to judge by."""
    if not (projection.is_flat or projection.is_tautology):
        with suppress(ForeignCodeError):  # the summary says so under its test of a flat curve
            return list(filter(None, (_impossible_means(projection), _bent_groups(projection))))
    return []


def _impossible_means(projection: Projection) -> str | None:
    fit = projection.fit
    points = fit.points
    rows = _some_rows(points)
    u, weights = fit.scale.standardise(points.t[:, rows]), points.design.target_weights[rows]
    means = np.array(
        [
            curve.evaluate(u, projection.estimate.values[projection.span(arm)])[0]
            for arm, curve in enumerate(projection.curves)
        ]
    )
    slack = _ROUNDING * np.abs(means).max()
    below, above = means.min(axis=0) < -slack, means.max(axis=0) > 1 + slack
    if not (below.any() or above.any()) or (model := suited_model(fit)) is None:
        return None
    is_risk = model == "odds-ratio"
    above &= is_risk
    share = np.average(below | above, weights=weights)
    if share <= max(_FEW_SHARE, _FEW_PEOPLE / fit.sample.nobs):
        return None
    sides = [text for text, found in (("below 0", below), ("above 1", above)) if found.any()]
    return (
        f"This model gives {share:.0%} of people a {'risk' if is_risk else 'mean'} "
        f"{' or '.join(sides)} in one arm or both, which is impossible, so do not trust the curve "
        f"at their scores. model={model!r} suits this outcome."
    )


def _bent_groups(projection: Projection) -> str | None:
    fit = projection.fit
    if len(fit.scores) > 1 or any(model != NAMED["linear"] for model in projection.models):
        return None
    points = checking_points(fit)
    t, (control, treated) = points.t[0], points.values()
    some = np.sort(t[_some_rows(points)])
    cuts = some[len(some) * np.arange(1, DEFAULT_GROUPS) // DEFAULT_GROUPS]
    member = np.sum(t >= cuts[:, None], axis=0)
    if _line_pvalue(fit, points, t, member, treated - control) >= _LEVEL:
        return None
    with suppress(EteError):  # the groups proper cost more, and keep equal covariates together
        groups = partition(fit, None, None, DEFAULT_GROUPS)
        if _line_pvalue(fit, points, groups.score, groups.member, treated - control) < _LEVEL:
            model = suited_model(fit)
            models = f"model={model!r} or 'spline'" if model else "model='spline'"
            return (
                f"The effects in groups of the score do not lie on a straight line (p < {_LEVEL}), "
                f"so this line hides part of how the effect varies. See groups(), and try {models}."
            )
    return None


def _line_pvalue(fit: Fit, points: Points, t: Array, member: Array, contrast: Array) -> float:
    """Bonferroni's p-value for the groups' mean residuals from a line in the learned score.

    With ``u`` the standardised score and ``e`` the residual of the AIPW contrast, a group's mean
    residual has the influence ``1{group} (e - gap) / share - (1 + mean(u | group) u) e``. The
    score's dependence term lies along ``u``, and so drops out. Tiny gaps are not tested.
    """
    design = points.design
    weights = design.weights / len(t)
    u = t - t @ weights
    u /= np.sqrt(u**2 @ weights) or 1.0
    shares = np.bincount(member, weights)
    groups = np.flatnonzero(shares)
    centres, effects = (
        np.bincount(member, weights * values)[groups] / shares[groups] for values in (u, contrast)
    )
    level, slope = effects @ shares[groups], (u * contrast) @ weights
    gaps = effects - level - slope * centres
    tested = np.abs(gaps) > _SMALL_GAP * np.abs(effects).max()
    if not tested.any():
        return 1.0
    inside = (member == groups[tested, None]) / shares[groups[tested], None]
    influence = (inside - 1 - centres[tested, None] * u) * (contrast - level - slope * u)
    variances = design.covariance(influence - gaps[tested, None] * inside).diagonal()
    ratios = gaps[tested] / np.sqrt(np.where(variances > 0, variances, np.inf))
    return float(len(groups) * tail_probability(ratios, fit.df).min())


def _some_rows(points: Points) -> Array | slice:
    """All rows, or a fixed draw of them. Every k-th row could miss an arm or a wave."""
    nobs = points.t.shape[1]
    return slice(None) if nobs <= _ROWS else np.random.default_rng(0).integers(nobs, size=_ROWS)
