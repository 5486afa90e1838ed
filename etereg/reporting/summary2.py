"""A summary whose tables are data frames, for statsmodels' ``summary2()``."""

from dataclasses import replace
from typing import Any

import pandas as pd
from statsmodels.iolib import summary2

from etereg._pickling import PickledByName
from etereg.exceptions import EteError
from etereg.reporting.number_tables import number_format
from etereg.reporting.summary import EteSummary, Facts, TextTable
from etereg.reporting.text_grid import Grid


class FrameSummary(PickledByName, summary2.Summary):
    """The tables of ``summary``, with ``params``, if there are any, as the second."""

    def __init__(
        self,
        summary: EteSummary,
        params: pd.DataFrame | None,
        title: str | None,
        float_format: str | None,
    ) -> None:
        super().__init__()
        if float_format:
            _check_format(float_format)
        self.add_title(title or summary.title)
        grids = [table.grid for table in summary.tables]
        if params is None:
            for grid in grids:
                self._add_grid(grid)
        else:
            design, *others = grids
            self._add_grid(design)
            self.add_df(
                params, float_format=float_format or "%" + number_format(params["Std.Err."])
            )
            for grid in others:
                self._add_grid(_without(grid, params))
        for note in [*(f"Warning: {text}" for text in summary.warnings), *summary.notes]:
            self.add_text(note)

    def as_text(self) -> str:
        """The summary as plain text."""
        return self._formatted().as_text()

    def as_html(self) -> str:
        """The summary as an HTML fragment."""
        return self._formatted().as_html()

    def as_latex(self, label: str = "") -> str:
        """The summary in LaTeX, with a ``label`` to refer to it by."""
        return (rf"\label{{{label}}}" + "\n" if label else "") + self._formatted().as_latex()

    def __repr__(self) -> str:
        return self.as_text()

    def _add_grid(self, grid: Grid) -> None:
        if not grid.body:
            return
        if grid.wraps:
            self.add_df(pd.DataFrame(grid.body), index=False, header=False, align="l")
        else:
            frame = pd.DataFrame(grid.body, columns=grid.head[0] if grid.head else None)
            self.add_df(frame.iloc[:, 1:].set_axis(frame.iloc[:, 0].rename(grid.caption or None)))

    def _formatted(self) -> EteSummary:
        """statsmodels' own formats would neither wrap sentences nor escape the user's text."""
        pairs = zip(self.tables, self.settings, strict=True)
        tables = [_text_table(frame, settings) for frame, settings in pairs]
        return EteSummary(self.title or "", tables, self.extra_txt)


def _check_format(float_format: Any) -> None:
    try:
        is_valid = isinstance(float_format % 1.0, str)
    except (TypeError, ValueError):
        is_valid = False
    if not is_valid:
        raise EteError(
            f"float_format must be a % format for one number, as in '%.2f', not {float_format!r}."
        )


def _without(grid: Grid, params: pd.DataFrame) -> Grid:
    """Leave out the rows that would repeat ``params``. A table with a caption says more."""
    if grid.caption or not any("coef" in row for row in grid.head):
        return grid
    return replace(grid, body=[row for row in grid.body if row[0] not in params.index])


def _text_table(frame: pd.DataFrame, settings: dict[str, Any]) -> TextTable:
    def text(value: Any) -> str:
        is_number = isinstance(value, float) and not pd.isna(value)
        return (
            settings["float_format"] % value if is_number else "" if pd.isna(value) else str(value)
        )

    rows = [[text(value) for value in row] for row in frame.itertuples(index=settings["index"])]
    if not (settings["index"] or settings["header"]) and frame.shape[1] == 2:
        return Facts([[label.removesuffix(":"), sentence] for label, sentence in rows])
    header = [""] * settings["index"] + [str(name) for name in frame.columns]
    return TextTable(header if settings["header"] else [], rows, str(frame.index.name or ""))
