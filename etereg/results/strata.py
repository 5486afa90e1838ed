"""The results of ``describe_strata()``."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from etereg.analyses.fit import Fit
from etereg.analyses.partition import Partition
from etereg.analyses.strata import profile
from etereg.exceptions import emit
from etereg.reporting import plots, words
from etereg.reporting.summary import EteSummary, Facts, Table
from etereg.reporting.tables import (
    number,
    number_format,
)
from etereg.results.base import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class StrataProfile(Results):
    """Baseline characteristics by score group."""

    def __init__(self, fit: Fit, groups: Partition) -> None:
        self._fit, self._partition, self._frame = fit, groups, profile(fit, groups)
        emit(groups.warnings)

    def tidy(self) -> pd.DataFrame:
        """One row per variable or factor level: means or shares, and ``std_diff``.

        ``std_diff`` is the top group's mean minus the bottom group's, over their pooled SD.
        """
        return self._frame.copy()

    def summary(self) -> EteSummary:
        names, groups = self._partition.names, self._partition.describe(self._fit)
        spec = number_format([np.ptp(self._partition.score)])
        rows = [
            ["Rows", f"{groups['n'].sum():,}", *(f"{n:,}" for n in groups["n"]), ""],
            ["Score from", "", *(number(t, spec) for t in groups["score_min"]), ""],
            ["Score to", "", *(number(t, spec) for t in groups["score_max"]), ""],
        ]
        means = self._frame[["overall", *names]].to_numpy(float)
        for label, values, gap in zip(self._labels(), means, self._frame["std_diff"], strict=True):
            spec = number_format([np.nanmax(np.abs(values))])
            rows.append([label, *(number(value, spec) for value in values), number(gap, ".2f")])
        tables = [
            Facts([("Score", words.score_words(self._fit, self._fit.scores[0]))]),
            Table(["", "overall", *names, "std diff"], rows),
        ]
        note = (
            f"{'Weighted means' if np.ptp(self._fit.sample.weights) else 'Means'}, or shares of a "
            "level. The standardised difference is top group minus bottom group."
        )
        notes = [*words.warning_notes(self._partition.warnings), note]
        return EteSummary("Who is in the strata", tables, notes)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """The largest standardised differences between the top and the bottom group."""
        ax = plots.one_axes(ax, (6.4, 1.5 + 0.2 * min(len(self._frame), 25)))
        plots.draw_differences(ax, {"": self._frame["std_diff"].set_axis(self._labels())})
        return plots.finish(ax, "Standardised difference, top minus bottom group", legend=None)

    def _labels(self) -> list[str]:
        pairs = zip(self._frame["variable"], self._frame["level"], strict=True)
        return [f"{name} = {level}" if level else name for name, level in pairs]
