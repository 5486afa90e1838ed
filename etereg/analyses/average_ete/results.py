"""The results of ``average_ete()``."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from etereg.analyses.average_ete.estimate import REPORTED, AverageEffect
from etereg.base.coefficients import Coefficients, intervals
from etereg.checks.monotonicity import Monotonicity
from etereg.exceptions import EteError
from etereg.reporting import drawing, words
from etereg.reporting.number_tables import coefficient_table
from etereg.reporting.summary import EteSummary, Facts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class AverageETEResults(Coefficients):
    """``params`` holds AvgETE, the stratum's mean in each arm, and its share of the population.

    For the principal score ``e``, AvgETE is ``E[e ETE(e)] / E[e]``, and the principal causal effect
    is ``AvgETE + delta * leverage``.

    References
    ----------
    Cheng, Wang and Zhang (2026). Empirical stratification for treatment effect heterogeneity with
    post-treatment variables. arXiv:2606.11013, Theorem 3.

    Examples
    --------
    >>> from etereg import datasets, ete
    >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
    >>> bool(0 < res.average_ete("compliers").params["share"] < 1)
    True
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

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
        >>> res.average_ete().principal_effect([-1, 0, 1]).shape
        (3, 5)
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

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
        >>> res.average_ete().summary().title
        'Average ETE among compliers'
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
            f"{stratum} than for others with the same covariates; the data cannot reveal it."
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

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
        >>> figure = res.average_ete().plot()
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
