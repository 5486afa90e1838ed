"""A statsmodels ``Summary`` in which the user's text stays text, in HTML and in LaTeX."""

import csv
import html
import io
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

WIDTH = 78

_LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\n": " "}
    | {"[": "{[}", "]": "{]}", "*": "{*}", "`": r"\`{}", '"': r"\texttt{\char34}"}
)


def latex(text: str) -> str:
    return text.translate(_LATEX).replace("--", "-{}-")


class TextTable(SimpleTable):
    """Rows of text whose first ``labels`` columns are names, and the rest numbers."""

    def __init__(
        self,
        header: Sequence[str],
        rows: Sequence[Sequence[str]],
        caption: str = "",
        labels: int = 1,
    ) -> None:
        self.header, self.body = list(header), [list(row) for row in rows]
        self.caption, self.labels = caption, labels
        super().__init__(self.body, self.header or None, title=caption or None)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.header, self.body, self.caption, self.labels)

    @property
    def natural_width(self) -> int:
        columns = zip(self.header, *self.body, strict=True)
        return sum(max(map(len, column)) + 2 for column in columns) - 2

    def as_text(self, width: int = 0, **options: Any) -> str:
        widths = [max(map(len, column)) for column in zip(self.header, *self.body, strict=True)]
        share, rest = divmod(max(width - self.natural_width, 0), len(widths))
        widths = [w + share + rest * (j == 0) for j, w in enumerate(widths)]
        aligns = "l" * self.labels + "r" * (len(widths) - self.labels)
        layout: dict[str, Any] = {"colwidths": widths, "colsep": "  ", "data_aligns": aligns}
        layout |= {"header_align": "r", "table_dec_above": None, "table_dec_below": None}
        header = [h.ljust(widths[j]) if j < self.labels else h for j, h in enumerate(self.header)]
        text = SimpleTable(self.body, header, txt_fmt=layout).as_text()
        return f"{self.caption}\n{text}" if self.caption else text

    def as_html(self, **options: Any) -> str:
        def row(cells: Sequence[str], head: bool) -> str:
            parts = []
            for j, cell in enumerate(cells):
                tag, side = "th" if head or j == 0 else "td", "left" if j < self.labels else "right"
                # Notebooks would typeset the text between two dollar signs of one element.
                text = html.escape(cell).replace("$", "<span>$</span>")
                parts.append(f'<{tag} style="text-align:{side}">{text}</{tag}>')
            return f"<tr>{''.join(parts)}</tr>\n"

        caption = f"<caption>{html.escape(self.caption)}</caption>\n" if self.caption else ""
        head = f"<thead>{row(self.header, True)}</thead>\n" if self.header else ""
        body = "".join(row(cells, False) for cells in self.body)
        return f'<table class="simpletable">\n{caption}{head}<tbody>\n{body}</tbody></table>'

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        def row(cells: Sequence[str]) -> str:
            numbers = [f"${c[0]}${c[1:]}" if c[:1] == "-" else c for c in map(latex, cells)]
            return " & ".join(numbers) + r" \\"

        count = len(self.body[0])
        lines = [r"\toprule"]
        if self.caption:
            lines.append(rf"\multicolumn{{{count}}}{{l}}{{\textit{{{latex(self.caption)}}}}} \\")
        lines += [row(self.header), r"\midrule"] if self.header else []
        lines += [*map(row, self.body), r"\bottomrule"]
        begin = r"\begin{tabular*}{\linewidth}{@{\extracolsep{\fill}}" + self._latex_columns() + "}"
        return "\n".join([begin, *lines, r"\end{tabular*}"])

    def _latex_columns(self) -> str:
        return "l" * self.labels + "r" * (len(self.header) - self.labels)

    def _repr_html_(self, **options: Any) -> str:
        return self.as_html()

    def _repr_latex_(self, center: bool = True, **options: Any) -> str:
        return self.as_latex_tabular()


Table = TextTable


class Facts(TextTable):
    """Labelled sentences, which wrap."""

    natural_width = 0

    def __init__(self, facts: Sequence[Sequence[str]]) -> None:
        super().__init__([], facts, labels=2)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.body,)

    def as_text(self, width: int = 0, **options: Any) -> str:
        indent = max(len(label) for label, _ in self.body) + 3
        return "\n".join(
            _wrap(text, width or WIDTH, f"{label}:".ljust(indent)) for label, text in self.body
        )

    def _latex_columns(self) -> str:
        return r"lp{0.76\linewidth}"


class EteSummary(Summary):
    """A title, tables and notes. Its LaTeX needs the booktabs package, as statsmodels' does."""

    def __init__(
        self,
        title: str,
        tables: Sequence[TextTable],
        notes: Sequence[str] = (),
        warnings: Iterable[Warning] = (),
    ) -> None:
        super().__init__()
        self.title, self.tables = title, list(tables)
        self.notes = list(notes)
        self.warnings = list(dict.fromkeys(map(str, warnings)))

    def as_text(self) -> str:
        width = max(WIDTH, *(table.natural_width for table in self.tables))
        lines = [self.title.center(width).rstrip(), "=" * width]
        for table in self.tables:
            lines += [table.as_text(width), "=" * width]
        lines += [_wrap(note, width, mark) for mark, note in self._numbered()]
        return "\n".join([*lines, *filter(None, [self.extra_txt])])

    def as_html(self) -> str:
        notes = [html.escape(note).replace("$", "<span>$</span>") for note in self._all_notes()]
        parts = [f"<p><strong>{html.escape(self.title)}</strong></p>"]
        parts += [table.as_html() for table in self.tables]
        parts += [f"<p><small>{'<br>'.join(notes)}</small></p>"] if notes else []
        return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"

    def as_latex(self) -> str:
        parts = [rf"\textbf{{{latex(self.title)}}}", *(t.as_latex_tabular() for t in self.tables)]
        body = "\n\\par\\medskip\n".join(parts)
        notes = "".join(f"\\noindent {latex(note)}\\par\n" for note in self._all_notes())
        start = r"\begin{center}\small\setlength{\tabcolsep}{3pt}"
        return f"{start}\n{body}\n\\end{{center}}\n{{\\footnotesize\n{notes}}}\n"

    def as_csv(self) -> str:
        out = io.StringIO()
        writer = csv.writer(out, lineterminator="\n")
        for table in self.tables:
            writer.writerows([*filter(None, [table.header]), *table.body, []])
        writer.writerows([note] for note in self._all_notes())
        return out.getvalue()

    def __repr__(self) -> str:
        return self.as_text()

    def _all_notes(self) -> list[str]:
        numbered = [mark + note for mark, note in self._numbered()]
        return numbered + (self.extra_txt or "").splitlines()

    def _numbered(self) -> list[tuple[str, str]]:
        notes = [f"Warning: {warning}" for warning in self.warnings] + self.notes
        return [(f"[{k}] ", note) for k, note in enumerate(notes, 1)]


def _wrap(text: str, width: int, lead: str) -> str:
    return textwrap.fill(
        text, width, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False
    )
