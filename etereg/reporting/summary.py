"""statsmodels' ``Summary`` and ``SimpleTable``, in which the user's text stays text.

statsmodels' tables hold their own classes, so a pickled summary names this file. It must not move.
"""

from collections.abc import Iterable, Sequence
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import Cell, SimpleTable

from etereg.reporting.text_grid import Grid, csv_text, to_html, to_latex, to_latex_cell, wrap

WIDTH = 78


class TextCell(Cell):
    """A cell that escapes its content for the format asked for."""

    def format(self, width: int, output_format: str = "txt", **options: Any) -> str:
        escape = {"html": to_html, "latex": to_latex_cell}.get(output_format, str)
        data = escape(self.data) if isinstance(self.data, str) else self.data
        return Cell(data, self.datatype, self.row).format(width, output_format, **options)

    def alignment(self, output_format: str, **options: Any) -> str:
        # statsmodels starts a new tabular wherever a row is aligned unlike the one before.
        if self.datatype == "header" and output_format == "latex":
            return Cell("", self.row.index(self), self.row).alignment(output_format, **options)
        return super().alignment(output_format, **options)


class TextTable(SimpleTable):
    """Rows of text whose first ``labels`` columns are names, and the rest numbers.

    Rows that are shorter than the header are filled. The cells are the only copy of the content,
    so any change to them shows in every format.
    """

    wraps = has_sections = False

    def __init__(
        self,
        header: Sequence[str],
        rows: Sequence[Sequence[str]],
        caption: str = "",
        labels: int = 1,
    ) -> None:
        self.labels = labels
        columns = max(map(len, [header, *rows]))
        super().__init__(
            [[*row, *[""] * (len(header) - len(row))] for row in rows],
            list(header) or None,
            title=caption,
            celltype=TextCell,
            data_aligns="l" * labels + "r" * (columns - labels),
            header_align="r",
            txt_fmt={"colsep": "  "},
            ltx_fmt={"replacements": {}},
        )

    @property
    def grid(self) -> Grid:
        """The present content, for a summary or a report to lay out."""
        columns = max(map(len, self), default=0)
        rows = [[*map(str, row), *[""] * (columns - len(row))] for row in self]
        is_head = [getattr(row, "datatype", None) == "header" for row in self]
        start = [*is_head, False].index(False)
        title = self.title or ""
        return Grid(rows[:start], rows[start:], title, self.labels, self.wraps, self.has_sections)

    def insert(self, idx: Any, row: Any, datatype: Any = None) -> None:
        """Insert a row. Untyped cells, which statsmodels cannot show, take their column's type."""
        super().insert(idx, row, datatype)
        for cells in self:
            for column, cell in enumerate(cells):
                if cell.datatype in (None, "data"):
                    cell.datatype = column

    def get_colwidths(self, output_format: str, **options: Any) -> list[int]:
        """Each column's width. statsmodels would keep the widths from before a change."""
        columns = min(map(len, self))
        asked = options.get("colwidths") or 0
        least = [asked] if isinstance(asked, int) else list(asked)
        own = self.grid.widths if output_format in ("txt", "text") else [0] * columns
        return [max(own[j], least[j % len(least)]) for j in range(columns)]

    def as_csv(self, **options: Any) -> str:
        """The header and the rows, quoted where CSV needs it. ``colsep`` is the delimiter."""
        return csv_text((map(str, row) for row in self), options.get("colsep", ","))

    def as_html(self, **options: Any) -> str:
        """The table in HTML, with statsmodels' format options."""
        raw, escaped = f"<caption>{self.title}", f"<caption>{to_html(self.title or '')}"
        return super().as_html(**options).replace(raw, escaped, 1)

    def _repr_html_(self, **options: Any) -> str:
        return self.as_html(**options) if options else self.grid.as_html()


class SectionTable(TextTable):
    """A row with nothing but its name is the heading of a section."""

    has_sections = True


class Facts(TextTable):
    """Labelled sentences, which wrap."""

    wraps = True

    def __init__(self, facts: Sequence[Sequence[str]]) -> None:
        super().__init__([], facts, labels=2)

    def as_text(self, **options: Any) -> str:
        """The wrapped sentences; with statsmodels' format options, a plain table."""
        return super().as_text(**options) if options else self.grid.as_text(WIDTH)


class EteSummary(Summary):
    """A title, tables, warnings and notes. Any ``SimpleTable`` can be added to ``tables``."""

    def __init__(
        self,
        title: str,
        tables: Sequence[SimpleTable],
        notes: Sequence[str] = (),
        warnings: Iterable[Warning | str] = (),
    ) -> None:
        super().__init__()
        self.title, self.tables, self.notes = title, list(tables), list(notes)
        self.warnings = list(dict.fromkeys(map(str, warnings)))

    def as_text(self) -> str:
        """The summary as plain text."""
        parts = self._parts()
        width = max([WIDTH, *(part.natural_width for part in parts if isinstance(part, Grid))])
        lines = [line.center(width).rstrip() for line in wrap(self.title, width).split("\n")]
        lines.append("=" * width)
        for part in parts:
            lines += [
                part.as_text(width) if isinstance(part, Grid) else part.as_text(),
                "=" * width,
            ]
        lines += [wrap(note, width, mark) for mark, note in self._numbered()]
        return "\n".join([*lines, *filter(None, [self.extra_txt])])

    def as_html(self) -> str:
        """The summary as an HTML fragment."""
        lines = [f"<p><strong>{to_html(self.title)}</strong></p>"]
        lines += [part.as_html() for part in self._parts()]
        if notes := self._all_notes():
            lines.append(f"<p><small>{'<br>'.join(map(to_html, notes))}</small></p>")
        return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(lines) + "\n</div>"

    def as_latex(self) -> str:
        """The summary in LaTeX. It needs the booktabs package, as statsmodels' does."""
        tables = [
            part.as_latex() if isinstance(part, Grid) else part.as_latex_tabular(center=False)
            for part in self._parts()
        ]
        body = "\n\\par\\medskip\n".join([rf"\textbf{{{to_latex(self.title)}}}", *tables])
        notes = "".join(f"\\noindent {to_latex(note)}\\par\n" for note in self._all_notes())
        start = r"\begin{center}\small\setlength{\tabcolsep}{3pt}"
        return f"{start}\n{body}\n\\end{{center}}\n{{\\footnotesize\\raggedright\n{notes}}}\n"

    def as_csv(self) -> str:
        """The tables and the notes as CSV, with an empty line after each table.

        Text that a spreadsheet would run as a formula starts with an apostrophe.
        """
        tables = []
        for table in self.tables:
            # statsmodels' own CSV, for a table that the user added, would escape nothing.
            show = str if isinstance(table, TextTable) else lambda cell: cell.format(0).strip()
            caption = [[table.title]] if table.title else []
            tables.append(csv_text([*caption, *(map(show, row) for row in table)]) + "\n")
        return "".join(tables) + csv_text([note] for note in self._all_notes())

    def __repr__(self) -> str:
        return self.as_text()

    def _parts(self) -> list[Grid | SimpleTable]:
        """Our tables share one layout. Those that the user added keep their own formats."""
        return [t.grid if isinstance(t, TextTable) else t for t in self.tables if len(t)]

    def _numbered(self) -> list[tuple[str, str]]:
        notes = [f"Warning: {warning}" for warning in self.warnings] + self.notes
        return [(f"[{k}] ", note) for k, note in enumerate(notes, 1)]

    def _all_notes(self) -> list[str]:
        numbered = [mark + note for mark, note in self._numbered()]
        return numbered + (self.extra_txt or "").splitlines()
