"""``describe_strata()``: the original covariates, by score group."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from etereg._typing import Array, Axes, Figure
from etereg.base.results import Results
from etereg.exceptions import emit, show
from etereg.fit.fit import Fit
from etereg.fit.groups import Partition
from etereg.reporting import drawing, words
from etereg.reporting.number_tables import number, number_format
from etereg.reporting.summary import EteSummary, Facts, TextTable


def _profile(fit: Fit, groups: Partition) -> pd.DataFrame:
    """Weighted means or shares, and ``(top - bottom) / sqrt((var_top + var_bottom) / 2)``."""
    rows, people = [], fit.points.ranking_weights
    for name, level, values in _variables(fit):
        known = ~np.isnan(values)
        member, weights, values = groups.member[known], people[known], values[known]
        with np.errstate(invalid="ignore", divide="ignore"):
            totals = np.bincount(member, weights, groups.count)
            means = np.bincount(member, weights * values, groups.count) / totals
            squares = np.bincount(member, weights * (values - means[member]) ** 2, groups.count)
            pooled = np.sqrt((squares / totals)[[0, -1]].mean())
            # A variable that separates the groups has no spread within them to divide by.
            spread = pooled if pooled > 1e-9 * values.std() else values.std()
            difference = (means[-1] - means[0]) / spread if np.ptp(values) else 0.0
        rows.append((name, level, np.average(values, weights=weights), *means, difference))
    return pd.DataFrame(rows, columns=["variable", "level", "overall", *groups.names, "std_diff"])


def _variables(fit: Fit) -> Iterator[tuple[str, str, Array]]:
    covariates = fit.sample.covariates
    for alias, column in covariates.variables.items():
        if column.is_factor or alias in covariates.levels:
            levels = list(column.values.categories) if column.is_factor else column.levels()
            codes = column.codes(levels)
            for k, level in enumerate(levels):
                label = level if isinstance(level, str) else show(level)
                yield column.name, label, (codes == k).astype(float)
        elif column.is_number:
            yield column.name, "", column.values


class StrataProfile(Results):
    """Baseline characteristics by score group."""

    def __init__(self, fit: Fit, groups: Partition) -> None:
        self._fit, self._partition, self._frame = fit, groups, _profile(fit, groups)
        emit(groups.warnings)

    def tidy(self) -> pd.DataFrame:
        """One row per variable or factor level, with its mean or share in each group.

        Returns
        -------
        DataFrame
            ``std_diff`` is the top group's mean minus the bottom group's, over their pooled SD.
        """
        return self._frame.copy()

    def summary(self) -> EteSummary:
        """The groups' sizes and score ranges, and each variable's means."""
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
            [note] + [words.DEALT] * self._partition.splits_heap(self._fit),
            words.analysis_warnings(self._fit, self._partition.warnings),
        )

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """The largest standardised differences between the top and the bottom group.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.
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
