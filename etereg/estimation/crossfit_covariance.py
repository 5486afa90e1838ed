r"""The covariance that cross-fitting adds when the learned score is held fixed.

Row ``i``'s score is trained on row ``j``, and row ``j``'s on row ``i``. So their terms in
``mean(w(t) * Gamma)`` are correlated whenever the residuals ``R`` of the score and ``Q`` of the
outcome are. Summed over all pairs, this dependence term adds one term of rank one to the sandwich:

    v / var(R) * u u' / n,        u = cov(R, Q) * (the least-squares slope of w(t) on t),

where ``v`` is the noise variance of ``t``. Up to its scale, ``u`` is how far the statistic moves
when a linear function of the score is added to ``Gamma``: a directional derivative, which any
statistic has. The term is etereg's own; docs/inference.md says where it enters.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from etereg._typing import Array
from etereg.estimation.expansion import Observed
from etereg.estimation.scores import Score
from etereg.nuisance.predictions import Nuisances


@dataclass(frozen=True)
class ScoreNoise:
    """The estimation error of each score; every array has one row per score."""

    observed: Observed
    centred: Array  # t minus its mean
    variance: Array  # of t
    residual: Array  # R, averaged over the repeats
    noise: Array  # v

    @classmethod
    def of(
        cls, observed: Observed, repeats: Sequence[Nuisances], scores: Sequence[Score], t: Array
    ) -> "ScoreNoise":
        weights = observed.weights / len(observed.weights)
        centred = t - (t @ weights)[:, None]
        residual, measured = np.zeros(t.shape), np.zeros(len(t))
        for nuisances in repeats:
            inverse = observed.inverse_weights(nuisances.propensities)
            for a, score in enumerate(scores):
                j = score.pv
                slopes = score.slopes(nuisances.h, observed.indicator[j])
                for z in score.arms:
                    residual[a] += slopes[z] * inverse[z] * (observed.m[j] - nuisances.h[z, j])
                    if nuisances.noise is not None:
                        measured[a] += (slopes[z] ** 2 * nuisances.noise[z, j, j]) @ weights
        residual, measured = residual / len(repeats), measured / len(repeats)
        # Not capped at var(t): the excess guards against a score that came out flat by chance.
        noise = np.maximum(measured, -(centred * residual) @ weights)
        return cls(observed, centred, centred**2 @ weights, residual, noise)

    def moments(self, residuals: Array) -> tuple[Array, Array, Array]:
        """``var(R)``, ``cov(R, Q)`` and ``var(Q)`` for each row ``Q`` of ``residuals``, over n.

        They come from the sandwich of ``t R`` and ``t Q``, which brings in the weights and the
        clusters. The shapes are (d, 1), (d, k) and (d, k).
        """
        found = []
        for centred, variance, own in zip(self.centred, self.variance, self.residual, strict=True):
            products = centred * np.vstack([own, residuals])
            products -= (products @ self.observed.weights / len(centred))[:, None]
            found.append(self.observed.design.covariance(products) / (variance or 1.0))
        cov = np.array(found)
        return cov[:, 0, :1], cov[:, 0, 1:], cov.diagonal(axis1=1, axis2=2)[:, 1:]

    def shift(self, residuals: Array) -> Array:
        """What to add to ``Gamma`` to get the dependence term, for each row ``Q``; shape (k, n)."""
        own, shared, _ = self.moments(residuals)
        return self.linear_in_score(shared * np.sqrt(_ratio(self.noise[:, None], own)))

    def linear_in_score(self, covariances: Array) -> Array:
        """Linear functions of the scores, with the given (d, k) covariances with them."""
        spread = np.sqrt(np.where(self.variance > 0, self.variance, 1.0))[:, None]
        u, weights = self.centred / spread, self.observed.weights
        correlation = (u * weights) @ u.T / len(weights)
        return np.linalg.lstsq(correlation, covariances / spread, rcond=1e-12)[0].T @ u

    def own_row_bias(self, residuals: Array) -> float:
        """The largest bias of a slope in ``residuals`` if each row helped to fit its own score.

        It is in standard errors, and is ``sqrt(coefficients)`` times the slope's dependence term.
        """
        _, shared, other = self.moments(residuals)
        errors = np.sqrt(other * self.variance[:, None])
        return float(_ratio(self.coefficients[:, None] * np.abs(shared), errors).max())

    @property
    def coefficients(self) -> Array:
        """How many least-squares coefficients would make each score this noisy."""
        no_residuals = np.empty((0, self.centred.shape[1]))
        return _ratio(self.noise, self.moments(no_residuals)[0].ravel())


def _ratio(top: Array, bottom: Array) -> Array:
    """Zero where there is nothing to divide by, as for a score that is known exactly."""
    return top / np.where(bottom > 0, bottom, np.inf)
