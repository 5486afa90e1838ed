"""The results of ``smooth()``."""

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.analyses.smoothing import Smoother
from etereg.reporting import words
from etereg.reporting.summary import EteSummary, Facts
from etereg.reporting.tables import coefficient_table
from etereg.results.curves import Band, CurveResults

_PERCENTILES = (5, 25, 50, 75, 95)


class SmoothResults(CurveResults):
    """The kernel-smoothed ETE curve.

    The bands cover the true curve as smoothed at this bandwidth, not the unsmoothed curve.
    """

    _curve_label = "Smoothed ETE"
    _grid_points = 50

    def __init__(self, smoother: Smoother) -> None:
        self._curve = self._smoother = smoother

    @property
    def bandwidth(self) -> float:
        """The Gaussian kernel's standard deviation, in the score's units."""
        return self._smoother.bandwidth

    @property
    def score_noise(self) -> float:
        """The standard deviation of the score's estimation error."""
        return self._smoother.noise

    def tidy(self, alpha: float = 0.05, band: Band = "pointwise") -> pd.DataFrame:
        """The curve on its default grid."""
        return self.curve(alpha=alpha, band=band)

    def summary(self, alpha: float = 0.05) -> EteSummary:
        smoother, fit = self._smoother, self._smoother.fit
        t = fit.score_quantiles(0, np.divide(_PERCENTILES, 100))
        names = [f"{value:.4g} (p{level})" for value, level in zip(t, _PERCENTILES, strict=True)]
        bandwidth = f"{self.bandwidth:.3g} ({smoother.rule}); score noise {self.score_noise:.3g}"
        facts = words.design_facts(fit, "local linear, Gaussian kernel")
        tables = [
            Facts([*facts, ("Bandwidth", bandwidth)]),
            coefficient_table(
                names, smoother.joint(t[None]), alpha, "Effect at percentiles of the score"
            ),
        ]
        score = "learned" if fit.settings.estimator == "aipw" else "true"
        note = (
            f"Intervals and bands cover the ETE curve over the {score} score as smoothed at this "
            "bandwidth. They do not allow for smoothing bias, which flattens peaks and troughs."
        )
        return EteSummary(
            "Smoothed ETE curve", tables, [*words.warning_notes(smoother.warnings), note]
        )

    def _along(self, j: int, values: Array) -> Array:
        return values[None]
