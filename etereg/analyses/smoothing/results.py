"""The results of ``smooth()``."""

from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.analyses.curve_methods import Band, CurveResults, Plotted
from etereg.analyses.smoothing.estimate import GRID_POINTS, Smoother
from etereg.checks.score_strength import curve_is_biased, wald_is_unreliable
from etereg.exceptions import EteWarning
from etereg.fit.bands import read_points
from etereg.reporting import words
from etereg.reporting.number_tables import coefficient_table
from etereg.reporting.summary import EteSummary, Facts

_PERCENTILES = (5, 25, 50, 75, 95)


class SmoothResults(CurveResults):
    """The kernel-smoothed ETE curve, as returned by ``smooth()``.

    The bands cover the true curve as smoothed at this bandwidth, not the unsmoothed curve.
    Where the local equation would be nearly singular the kernel is wider; see `local_bandwidth`.
    The fit is local linear, with a Gaussian kernel. Its use over a learned score is etereg's own.

    References
    ----------
    Fan and Gijbels (1996). *Local Polynomial Modelling and Its Applications*. Chapman and Hall.
    """

    def __init__(self, smoother: Smoother) -> None:
        self._smoother = smoother

    @property
    def bandwidth(self) -> float:
        """The Gaussian kernel's standard deviation in the score's units, where not widened."""
        return self._smoother.bandwidth

    @property
    def score_noise(self) -> float:
        """The standard deviation of the score's estimation error; zero for a given score."""
        return self._smoother.noise

    @property
    def warnings(self) -> list[EteWarning]:
        """The warnings that ``smooth()`` raised."""
        return list(self._smoother.warnings)

    def local_bandwidth(self, at: Any = None) -> pd.Series:
        """The bandwidth that is used at each score.

        Parameters
        ----------
        at : float or array_like, optional
            Score values; by default the grid of `curve`.

        Returns
        -------
        Series
            By score. It exceeds `bandwidth` where the kernel had to be widened, and is infinite
            where no bandwidth serves and the straight line is used.
        """
        scores = self._smoother.grid if at is None else read_points(at)[0]
        index = pd.Index(scores, name="score", copy=True)
        return pd.Series(self._smoother.bandwidths(scores), index, name="bandwidth")

    def tidy(self, alpha: float = 0.05, band: Band = "pointwise") -> pd.DataFrame:
        """The curve on its default grid.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        band : {"pointwise", "uniform"}
            A uniform band covers the whole curve at once.

        Returns
        -------
        DataFrame
            The columns ``score``, ``estimate``, ``std_err``, ``lower`` and ``upper``.
        """
        return self.curve(alpha=alpha, band=band)

    def summary(self, alpha: float = 0.05) -> EteSummary:
        """The design, the bandwidth, and the effect at five percentiles of the score.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        """
        smoother, fit = self._smoother, self._smoother.fit
        t = fit.score_quantiles(0, np.divide(_PERCENTILES, 100))
        names = [f"{value:.4g} (p{level})" for value, level in zip(t, _PERCENTILES, strict=True)]
        caption = "Effect at percentiles of the score"
        if curve_is_biased(fit):
            caption += " (miscalibrated score: biased)"
        elif wald_is_unreliable(fit):
            caption += " (weak score: unreliable)"
        facts = words.design_facts(fit, "local linear, Gaussian kernel")
        tables = [
            Facts([*facts, *self._bandwidth_facts()]),
            coefficient_table(names, smoother.joint(t[None]), alpha, caption),
        ]
        score = "given" if fit.estimator.is_given else "learned" if smoother.holds_score else "true"
        note = (
            f"Intervals and bands cover the ETE curve over the {score} score as smoothed at this "
            "bandwidth. They do not allow for smoothing bias, which flattens peaks and troughs."
        )
        raised = words.analysis_warnings(fit, smoother.warnings)
        return EteSummary("Smoothed ETE curve", tables, [note], raised)

    @property
    def _plotted(self) -> Plotted:
        smoother = self._smoother
        label = "Smoothed ETE (widened in places)" if smoother.is_widened else "Smoothed ETE"
        if smoother.is_straight:
            label = "Straight line (no bandwidth serves)"
        return Plotted(smoother, label, GRID_POINTS, False, curve_is_biased(smoother.fit))

    def _bandwidth_facts(self) -> list[tuple[str, str]]:
        smoother = self._smoother
        if smoother.is_straight:
            text = "none serves, so the curve is the straight line"
        else:
            text = f"{self.bandwidth:.3g} ({smoother.rule})"
        if not smoother.fit.estimator.is_given:
            text += f"; score noise {self.score_noise:.3g}"
        facts = [("Bandwidth", text)]
        if smoother.is_widened and not smoother.is_straight:
            widths = smoother.grid_bandwidths
            where = _stretches(smoother.grid, widths > self.bandwidth)
            reason = "where a narrower kernel is unstable; see local_bandwidth()"
            facts.append(("Widened", f"up to {widths.max():.3g} for {where}, {reason}"))
        return facts


def _stretches(grid: Array, chosen: Array) -> str:
    """The runs of chosen grid points, in words."""
    if chosen.all():
        return "all scores"
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False))
    parts = []
    for start, stop in edges.reshape(-1, 2):
        if start == 0:
            parts.append(f"below {grid[stop]:.3g}")
        elif stop == len(grid):
            parts.append(f"above {grid[start - 1]:.3g}")
        else:
            parts.append(f"from {grid[start - 1]:.3g} to {grid[stop]:.3g}")
    return "scores " + " and ".join(parts)
