"""The results of ``describe_strata()``."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from etereg.analyses.describe_strata.estimate import profile
from etereg.base.display_and_save import Results
from etereg.exceptions import emit
from etereg.fit.fitted_sample import Fit
from etereg.fit.group_cuts import Partition
from etereg.reporting import drawing, words
from etereg.reporting.number_tables import number, number_format
from etereg.reporting.summary import EteSummary, Facts, TextTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class StrataProfile(Results):
    """Baseline characteristics by score group.

    Examples
    --------
    >>> from etereg import datasets, ete
    >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
    >>> len(res.describe_strata().tidy())
    3
    """

    def __init__(self, fit: Fit, groups: Partition) -> None:
        self._fit, self._partition, self._frame = fit, groups, profile(fit, groups)
        emit(groups.warnings)

    def tidy(self) -> pd.DataFrame:
        """One row per variable or factor level, with its mean or share in each group.

        Returns
        -------
        DataFrame
            ``std_diff`` is the top group's mean minus the bottom group's, over their pooled SD.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
        >>> res.describe_strata().tidy().columns[2:].tolist()
        ['overall', 'group 1', 'group 2', 'std_diff']
        """
        return self._frame.copy()

    def summary(self) -> EteSummary:
        """The groups' sizes and score ranges, and each variable's means.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
        >>> res.describe_strata().summary().title
        'Who is in the strata'
        """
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
            Facts(
                [
                    ("Score", words.score_words(self._fit, self._fit.scores[0])),
                    *words.population_facts(self._fit),
                ]
            ),
            TextTable(["", "overall", *names, "std diff"], rows),
        ]
        note = (
            f"{'Weighted means' if np.ptp(self._fit.sample.weights) else 'Means'}, or shares of a "
            "level. The standardised difference is top group minus bottom group."
        )
        return EteSummary(
            "Who is in the strata",
            tables,
            [note],
            words.analysis_warnings(self._fit, self._partition.warnings),
        )

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """The largest standardised differences between the top and the bottom group.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
        >>> figure = res.describe_strata().plot()
        """
        with drawing.canvas(ax, (6.4, 1.5 + 0.2 * min(len(self._frame), 25))) as ax:
            drawing.draw_differences(ax, {"": self._frame["std_diff"].set_axis(self._labels())})
            return drawing.finish(
                ax, "Standardised difference, top minus bottom group", legend=None
            )

    def _labels(self) -> list[str]:
        names = [words.label(self._fit.sample, name) for name in self._frame["variable"]]
        pairs = zip(names, self._frame["level"], strict=True)
        return [f"{name} = {level}" if level else name for name, level in pairs]
