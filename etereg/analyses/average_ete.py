"""``average_ete()``: the average effect in a principal stratum, and the principal causal effect.

For a principal score ``e``, and a constant violation ``delta`` of principal ignorability, Theorem 3
of Cheng, Wang and Zhang (2026) gives

    AvgETE = E[e * ETE(e)] / E[e],        PCE = AvgETE + delta * E[e (1 - e)] / E[e].
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array, Axes, Figure
from etereg.base.coefficients import Coefficients, intervals
from etereg.checks.monotonicity import Monotonicity, check_monotonicity, monotonicity_warnings
from etereg.estimation.curve_forms import CONSTANT
from etereg.estimation.estimator import both_arms
from etereg.estimation.expansion import Expansion
from etereg.estimation.inference import Estimate
from etereg.exceptions import EteError, EteWarning, WeakScoreWarning
from etereg.fit.fit import Fit
from etereg.fit.projection import EFFECT_AND_ARMS
from etereg.reporting import drawing, words
from etereg.reporting.number_tables import coefficient_table
from etereg.reporting.summary import EteSummary, Facts
from etereg.thresholds import STRATUM_SHARE_ERRORS

REPORTED = ("AvgETE", "treated", "control", "share")
_QUANTITIES = (*REPORTED, "leverage")
_EFFECT, _SHARE, _LEVERAGE = map(_QUANTITIES.index, ("AvgETE", "share", "leverage"))


@dataclass(frozen=True)
class AverageEffect:
    """``estimate`` holds AvgETE, the two arms' means, the stratum's share and the leverage.

    The leverage ``E[e (1 - e)] / E[e]`` is how far the principal causal effect moves from AvgETE
    per unit of ``delta``.
    """

    fit: Fit
    estimate: Estimate
    monotonicity: Monotonicity
    warnings: tuple[EteWarning, ...]

    @property
    def reported(self) -> Estimate:
        return self.estimate.take(slice(len(REPORTED)))

    @property
    def leverage(self) -> float:
        return float(self.estimate.values[_LEVERAGE])

    def principal_effect(self, delta: Array) -> Estimate:
        matrix = np.zeros((len(delta), len(_QUANTITIES)))
        matrix[:, _EFFECT], matrix[:, _LEVERAGE] = 1.0, delta
        return self.estimate.linear(matrix)


def average_ete(fit: Fit) -> AverageEffect:
    """``fit`` has one score, the stratum's principal score ``e``."""
    if fit.settings.estimator == "aipw":  # a stratum is defined by the true score, not the learned
        fit = replace(
            fit, settings=replace(fit.settings, estimator="eif-bc"), crossfit=fit.held_out
        )
    scale, stratum = fit.estimator.scale, fit.scores[0].kind

    def score(u: Array) -> Array:
        return scale.restore(u)[0]

    def statistic(expansion: Expansion) -> tuple[Array, Array]:
        e, unsure = expansion.apply(score), expansion.apply(lambda u: score(u) * (1 - score(u)))
        share, share_influence = expansion.average(e)
        if share < 1e-8:
            raise EteError(
                f"The estimated share of {stratum} is {share:z.3f}, so that stratum is empty. "
                "Choose another, or check the coding of the treatment."
            )
        means, influence = both_arms(expansion, (CONSTANT, CONSTANT), score)
        leverage = expansion.mean(unsure) / expansion.mean(e)
        extra = np.array([share_influence, (unsure - leverage * e) / share])[
            :, : influence.shape[1]
        ]
        values = np.append(EFFECT_AND_ARMS @ means, [share, leverage])
        return values, np.vstack([EFFECT_AND_ARMS @ influence, extra])

    estimate = fit.estimator.estimate(statistic)
    monotonicity = check_monotonicity(fit, fit.scores[0].pv)
    notes = monotonicity_warnings(monotonicity)
    share, error = estimate.values[_SHARE], estimate.std_err[_SHARE]
    if share < STRATUM_SHARE_ERRORS * error:
        notes.append(
            WeakScoreWarning(
                f"The share of {stratum} ({share:.3f}, SE {error:.3f}) is hard to tell from zero. "
                "AvgETE divides by it, so its interval is unreliable.",
                code="empty-stratum",
            )
        )
    return AverageEffect(fit, estimate, monotonicity, tuple(notes))


class AverageETEResults(Coefficients):
    """``params`` holds AvgETE, the stratum's mean in each arm, and its share of the population.

    For the principal score ``e``, AvgETE is ``E[e ETE(e)] / E[e]``, and the principal causal effect
    is ``AvgETE + delta * leverage``.

    References
    ----------
    Cheng, Wang and Zhang (2026). Empirical stratification for treatment effect heterogeneity with
    post-treatment variables. arXiv:2606.11013, Theorem 3.
    """

    def __init__(self, average: AverageEffect, delta: Any) -> None:
        super().__init__(average.fit, REPORTED, average.reported)
        self._average = average
        self._delta = None if delta is None else _read_delta(delta)

    @property
    def monotonicity(self) -> Monotonicity:
        """The check of the assumption that identifies the principal score, where one exists."""
        return self._average.monotonicity

    @property
    def leverage(self) -> float:
        """``E[e (1 - e)] / E[e]``: the change in the principal causal effect per unit of delta."""
        return float(self._average.leverage)

    def principal_effect(self, delta: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """The principal causal effect, with its interval, for each ``delta``.

        Parameters
        ----------
        delta : float or array_like, optional
            How much larger the effect is inside the stratum than outside it, among people with the
            same covariates. Zero is principal ignorability. The default range is half a standard
            deviation of the outcome each way.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``delta``, ``estimate``, ``std_err``, ``lower`` and ``upper``.
        """
        deltas = self._deltas(21) if delta is None else _read_delta(delta)
        frame = intervals(self._average.principal_effect(deltas), alpha)
        frame.insert(0, "delta", deltas)
        return frame

    def summary(self, alpha: float = 0.05) -> EteSummary:
        """AvgETE, the stratum's share, and the principal causal effect at several ``delta``.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        """
        deltas, stratum = self._deltas(5), self._fit.scores[0].kind
        check = words.monotonicity_fact(self._fit, self.monotonicity)
        tables = [
            Facts([*words.design_facts(self._fit), check]),
            coefficient_table(REPORTED, self._estimate, alpha),
            coefficient_table(
                [f"delta = {delta:.4g}" for delta in deltas],
                self._average.principal_effect(deltas),
                alpha,
                f"Principal causal effect = AvgETE + {self.leverage:.3f} * delta",
            ),
        ]
        note = (
            f"AvgETE averages the ETE curve over the {stratum}, assuming monotonicity. It is their "
            "own causal effect only if delta = 0. delta is how much larger the effect is for "
            f"{stratum} than for others with the same covariates; the data cannot reveal it. "
            "Zero is the strong form of principal ignorability, so AvgETE differs from the "
            "estimator of Ding and Lu, which assumes a weaker one."
        )
        return EteSummary(
            f"Average ETE among {stratum}",
            tables,
            [note],
            words.analysis_warnings(self._fit, self._average.warnings),
        )

    def plot(self, ax: "Axes | None" = None, *, delta: Any = None, alpha: float = 0.05) -> "Figure":
        """The principal causal effect against ``delta``.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.
        delta, alpha
            As in `principal_effect`.
        """
        frame = self.principal_effect(delta, alpha).sort_values("delta")
        band, stratum = f"{drawing.confidence(alpha)} interval", self._fit.scores[0].kind
        xlabel = f"delta: extra effect for {stratum}, given the covariates"
        ylabel = f"{words.capital(words.effect_words(self._fit))} among {stratum}"
        with drawing.canvas(ax) as ax:
            drawing.draw_band(ax, frame["delta"], frame, "Principal causal effect", band)
            drawing.draw_points(ax, [0.0], self._intervals(alpha).loc[["AvgETE"]], "AvgETE")
            drawing.draw_zero(ax)
            return drawing.finish(ax, xlabel, ylabel)

    def _deltas(self, count: int) -> np.ndarray:
        if self._delta is not None:
            return self._delta
        reach = float(f"{self._fit.sample.outcome.values.std() / 2:.2g}")
        return reach * np.linspace(-1, 1, count)


def _read_delta(delta: Any) -> np.ndarray:
    values = np.array(delta, ndmin=1)
    if (
        values.dtype.kind not in "fiu"
        or values.ndim > 1
        or not values.size
        or not np.isfinite(values).all()
    ):
        raise EteError(f"delta must be a number or a list of finite numbers, not {delta!r}.")
    return values.astype(float)
