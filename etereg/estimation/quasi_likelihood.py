"""The curves of ``model="odds-ratio"`` and ``"risk-ratio"``, fitted by quasi-likelihood.

Each arm solves the score equation of a binomial or Poisson regression with its canonical link,

    mean of b(t) * (mu - eta) = 0,      link(eta) = b(t)' beta,      b(t) = (1, link(t)).

That is the moment function with ``w = 1 / (eta (1 - eta))``, or with ``w = 1 / eta``. Its first
row makes the curve reproduce the arm's mean, so a saturated curve is never a root.

The estimator expands ``b`` around the learned ``t``, with terms in ``R / t`` and ``v / t^2`` for a
residual ``R`` and a noise variance ``v``. A few scores near 0 or 1, as of a rare level without
events, can then swamp the equation. Any function of the score may multiply the residual, so there
the first ``b`` is taken at a score moved toward its mean. The curve keeps its form, and its
coefficients too if it is right. This bound is etereg's own.

References
----------
Wedderburn (1974), Quasi-likelihood functions, generalized linear models, and the Gauss-Newton
method, Biometrika 61.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from etereg._typing import Array
from etereg.estimation.curve_forms import Basis, Curve, IndexCurve, Scale, monomials
from etereg.estimation.estimator import Estimator
from etereg.thresholds import (
    BOUNDED_EDGE,
    EXTREME_SCORE_SDS,
    INSTRUMENT_SHRINKAGE,
    LEAST_SCORE_SHARE,
    SEPARATED_ERROR,
)

_UNREACHED = 1e-6  # of the least score: one that is held fixed needs no edge near its range


@dataclass(frozen=True, kw_only=True)
class QuasiCurve(IndexCurve):
    """A line on the link's scale, in scores that are put on that scale too where they can be."""

    scale: Scale  # of the scores
    edges: tuple[float | None, ...]  # see `on_link_scale`; None if the score enters as it is
    linked_scale: Scale  # of the scores as they enter
    is_bounded: bool = False  # whether the residual's multiplier is

    is_least_squares: ClassVar[bool] = False

    @classmethod
    def of(cls, link: str, estimator: Estimator) -> "QuasiCurve":
        t = estimator.t
        edges = tuple(link_edge(estimator, j, link) for j in range(len(t)))
        x = _entering(t, link, edges)
        spread = x.std(axis=1)
        curve = cls(
            Basis(monomials(len(t), 1)),
            len(t) + 1,
            link,
            scale=estimator.scale,
            edges=edges,
            linked_scale=Scale(x.mean(axis=1), np.where(spread > 0, spread, 1.0)),
        )
        is_lost = any(edge and _is_lost(estimator, j, link) for j, edge in enumerate(edges))
        return curve.bounded(estimator) if is_lost else curve

    def bounded(self, estimator: Estimator) -> "QuasiCurve":
        """With a bounded multiplier, and a learned risk's edge at a few errors of its mean."""
        edges = list(self.edges)
        for j, (score, edge) in enumerate(zip(estimator.scores, self.edges, strict=True)):
            if edge and estimator.observed.indicator[score.pv] and not estimator.holds_score:
                mean, rows = self.scale.centre[j], estimator.t.shape[1]
                edges[j] = max(edge, BOUNDED_EDGE * float(np.sqrt(abs(mean * (1 - mean)) / rows)))
        return replace(self, edges=tuple(edges), is_bounded=True)

    def design(self, u: Array) -> Array:
        x = _entering(self.scale.restore(u), self.link, self.edges)
        return self.basis(self.linked_scale.standardise(x))

    def weighted_gradient(self, u: Array, gradient: Array) -> Array:
        if self.is_bounded:
            u = u * [[1.0 if edge is None else 1 - INSTRUMENT_SHRINKAGE] for edge in self.edges]
        return self.design(u)

    def curvature(self, u: Array, beta: Array, weights: Array) -> Array:
        return np.zeros((self.size, self.size))  # b(t) does not depend on beta

    def to_user_scale(self, scale: Scale) -> Array:
        return self.basis.to_user_scale(self.linked_scale)

    def exact_root(self, estimator: Estimator, arm: int) -> Array | None:
        """The root where the curve is a score itself, as the control's is with M = Y and s0."""
        if estimator.holds_score:
            return None
        pairs = list(zip(estimator.repeats, estimator.repeat_scores, strict=True))
        for j, edge in enumerate(self.edges):
            is_outcome = np.array_equal(
                estimator.observed.m[estimator.scores[j].pv], estimator.observed.y
            )
            if edge and is_outcome and all(np.array_equal(n.mu[arm], t[j]) for n, t in pairs):
                return np.linalg.solve(self.to_user_scale(self.scale), np.eye(self.size)[j + 1])
        return None


def exact_roots(curves: Sequence[Curve], estimator: Estimator) -> list[Array | None]:
    """Each arm's `QuasiCurve.exact_root`, for (control, treated) curves of any kind."""
    return [
        curve.exact_root(estimator, arm) if isinstance(curve, QuasiCurve) else None
        for arm, curve in enumerate(curves)
    ]


def link_edge(estimator: Estimator, j: int, link: str) -> float | None:
    """The ``edge`` for score ``j``; None unless it is a probability (logit) or positive (log)."""
    score, t = estimator.scores[j], np.array(estimator.repeat_scores)[:, j]
    nearest = t.min() if link == "log" else min(t.min(), 1 - t.max())
    is_risk = estimator.observed.indicator[score.pv] and not score.is_given
    # A learner may predict a risk of exactly 0 or 1. A difference is positive only by chance.
    if nearest < 0 or (nearest == 0 and not is_risk) or score.kind == "s1-s0":
        return None
    if estimator.holds_score and nearest > 0:
        return float(nearest * _UNREACHED)
    # The equation divides residuals by the score, and n rows cannot tell a risk below 1 / n from 0.
    return float(1 / t.shape[1] if is_risk or link == "logit" else LEAST_SCORE_SHARE * t.mean())


def _is_lost(estimator: Estimator, j: int, link: str) -> bool:
    """Whether, on the link's scale, some row's score is far out or has a large standard error."""
    if estimator.holds_score or estimator.repeats[0].noise is None:
        return False
    t = np.array(estimator.repeat_scores)[:, j]
    room = np.mean((t * (1 - t) if link == "logit" else t) ** 2, axis=0)
    if (estimator.error_variances(j) > SEPARATED_ERROR**2 * room).any():
        return True
    linked = on_link_scale(estimator.t[j], link, np.finfo(float).tiny)
    return bool(np.abs(linked - linked.mean()).max() > EXTREME_SCORE_SDS * linked.std())


def on_link_scale(t: Array, link: str, edge: float) -> Array:
    """``log t`` or ``logit t``, with each logarithm continued by its tangent below ``edge``."""

    def log(values: Array) -> Array:
        if values.min(initial=edge) >= edge:  # the usual case, and twice as quick
            return np.log(values)
        inside = np.maximum(values, edge)
        return np.log(inside) + (values - inside) / edge

    return log(t) if link == "log" else log(t) - log(1 - t)


def _entering(t: Array, link: str, edges: Sequence[float | None]) -> Array:
    pairs = zip(t, edges, strict=True)
    return np.array(
        [row if edge is None else on_link_scale(row, link, edge) for row, edge in pairs]
    )
