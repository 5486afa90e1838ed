"""``describe_strata()``: the original covariates, by score group."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array, Axes, Figure
from etereg.base.results import Results
from etereg.estimation.inference import tail_probability
from etereg.estimation.leverage import within_groups
from etereg.exceptions import EteError, emit, show
from etereg.fit.fit import Fit
from etereg.fit.groups import Partition
from etereg.inputs.column_lookup import find_column
from etereg.inputs.table.column_types import Column, check_not_infinite
from etereg.inputs.table.read_table import Table
from etereg.inputs.table.vectors import is_frame
from etereg.reporting import drawing, words
from etereg.reporting.number_tables import number, number_format, pvalue_text
from etereg.reporting.summary import EteSummary, Facts, TextTable
from etereg.thresholds import MANY_LEVELS, SMALL_ARM


def _profile(fit: Fit, groups: Partition, further: list[Column]) -> pd.DataFrame:
    rows = [
        (name, level, *_described(fit, groups, values))
        for name, level, values in _variables(fit, further)
    ]
    columns = ["variable", "level", "overall", *groups.names, "std_diff", "difference", "std_err"]
    frame = pd.DataFrame(rows, columns=columns)
    ratios = frame["difference"] / frame["std_err"].where(frame["std_err"] > 0)
    return frame.assign(pvalue=tail_probability(ratios.to_numpy(float), fit.df))


def _described(fit: Fit, groups: Partition, values: Array) -> list[float]:
    """Weighted means, and ``top - bottom``: over its pooled SD, as it is, and its error."""
    known, member = ~np.isnan(values), groups.member
    weights, values = fit.points.ranking_weights * known, np.where(known, values, 0.0)
    with np.errstate(invalid="ignore", divide="ignore"):
        totals = np.bincount(member, weights, groups.count)
        means = np.bincount(member, weights * values, groups.count) / totals
        residuals = np.where(known, values - means[member], 0.0)
        squares = np.bincount(member, weights * residuals**2, groups.count)
        pooled, overall = np.sqrt((squares / totals)[[0, -1]].mean()), values[known].std()
        gap, varies = means[-1] - means[0], bool(np.ptp(values[known]))
        # A variable that separates the groups has no spread within them to divide by.
        is_split = not pooled > 1e-9 * overall
        standardised = gap / (overall if is_split else pooled) if varies else 0.0
    error = np.nan
    if np.bincount(member, weights > 0)[[0, -1]].min() >= SMALL_ARM:
        sides = (member == groups.count - 1) / totals[-1] - (member == 0) / totals[0]
        influence = len(values) * sides * residuals * fit.observed.plug_in_mass
        influence *= within_groups(member, fit.observed) * (varies and not is_split)
        error = np.sqrt(fit.sample.design.covariance(np.nan_to_num(influence)[None])[0, 0])
    return [np.average(values, weights=weights), *means, standardised, gap, error]


def _variables(fit: Fit, further: list[Column]) -> Iterator[tuple[str, str, Array]]:
    covariates = fit.sample.covariates
    columns = {
        own.name: (own, alias in covariates.levels) for alias, own in covariates.variables.items()
    }
    for column, has_levels in [
        *columns.values(),
        *((own, False) for own in further if own.name not in columns),
    ]:
        if column.is_factor or has_levels:
            levels = list(column.values.categories) if column.is_factor else column.levels()
            codes = column.codes(levels)
            for k, level in enumerate(levels):
                label = level if isinstance(level, str) else show(level)
                yield column.name, label, np.where(column.missing(), np.nan, codes == k)
        elif column.is_number:
            yield column.name, "", column.values


def _read_further(fit: Fit, variables: Any) -> list[Column]:
    """The columns of ``variables=``."""
    if is_frame(variables) or isinstance(variables, Mapping):
        table = Table(variables)
        given = [(name, table[name]) for name in table.names]
    else:
        is_list = isinstance(variables, list | tuple | set | pd.Index)
        given = [
            ("", own) for own in (variables if is_list else [variables] * (variables is not None))
        ]
    columns = []
    for name, values in given:
        column = find_column(fit.sample, values, "variables")
        column = replace(column, name=name or column.name)
        own = next(
            (v for v in fit.sample.covariates.variables.values() if v.name == column.name), column
        )
        if not pd.Series(own.identities).equals(pd.Series(column.identities)):
            raise EteError(
                f"The covariate {own.name!r} has other values in the fit. Rename this one."
            )
        if column.is_matrix or not (column.is_number or column.is_factor) or column.missing().all():
            raise EteError(
                f"variables= needs numbers or labels, one for each row; {column.name!r} has none."
            )
        if column.is_number:
            check_not_infinite(column.values, column.name)
        elif len(column.values.categories) > MANY_LEVELS:
            raise EteError(
                f"{column.name!r} has {len(column.values.categories):,} labels, too many to "
                "describe. Merge them, or convert it with pandas.to_numeric if it holds numbers."
            )
        columns.append(column)
    return columns


def _digits(size: float) -> str:
    """Three of them, or as many as a large number has."""
    return f",.{max(0, 3 - len(f'{size:.0f}'))}f" if 1 <= size < 1e7 else number_format([size])


class StrataProfile(Results):
    """Baseline characteristics by score group."""

    def __init__(self, fit: Fit, groups: Partition, variables: Any = None) -> None:
        self._fit, self._partition = fit, groups
        self._frame = _profile(fit, groups, _read_further(fit, variables))
        emit(groups.warnings)

    def tidy(self) -> pd.DataFrame:
        """One row per variable or factor level, with its mean or share in each group.

        Returns
        -------
        DataFrame
            Means are of those who have a value. ``difference`` is the top group's minus the bottom
            group's, and ``std_diff`` is that over their pooled SD. ``std_err`` and ``pvalue``
            follow the study's design, and take the groups as given. They are NaN if under 10
            people in either group have a value.
        """
        return self._frame.copy()

    def summary(self) -> EteSummary:
        """The groups' sizes and score ranges, and each variable's means."""
        names, groups = self._partition.names, self._partition.describe(self._fit)
        spec = number_format([np.ptp(self._partition.score)])
        rows = [
            ["Rows", f"{groups['n'].sum():,}", *(f"{n:,}" for n in groups["n"])],
            ["Score from", "", *(number(t, spec) for t in groups["score_min"])],
            ["Score to", "", *(number(t, spec) for t in groups["score_max"])],
        ]
        # Results that an earlier release saved have no errors.
        frame = self._frame.reindex(
            columns=["overall", *names, "difference", "std_err", "pvalue", "std_diff"]
        )
        for label, (*values, pvalue, gap) in zip(
            self._labels(), frame.to_numpy(float), strict=True
        ):
            spec = _digits(np.nanmax(np.abs(values)))
            rows.append(
                [label, *(number(v, spec) for v in values), pvalue_text(pvalue), number(gap, ".2f")]
            )
        header = ["", "overall", *names, "top - bottom", "std err", "p-value", "std diff"]
        tables = [
            Facts(
                [
                    ("Score", words.score_words(self._fit, self._fit.scores[0])),
                    *words.population_facts(self._fit),
                ]
            ),
            TextTable(header, rows),
        ]
        note = (
            f"{'Weighted means' if np.ptp(self._fit.sample.weights) else 'Means'}, or shares of a "
            "level, among those who have a value. The score is made from the covariates, so their "
            "differences describe it, and are no findings."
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
