"""Lay out a grid in plain text, HTML, LaTeX or CSV, so that the user's text stays text."""

import csv
import html
import io
import re
import textwrap
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi"
_GREEK_END = "pi rho varsigma sigma tau upsilon phi chi psi omega"
_GREEK_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
# Characters that are common in labels, and that pdflatex has only as mathematics.
_MATHEMATICS = (
    {chr(0x3B1 + k): name for k, name in enumerate(_GREEK.split())}
    | {chr(0x3C0 + k): name for k, name in enumerate(_GREEK_END.split())}
    | dict(zip("ΓΔΘΛΞΠΣΦΨΩ", _GREEK_CAPITALS.split(), strict=True))
    | {"≤": "leq", "≥": "geq", "≠": "neq", "≈": "approx", "∞": "infty", "√": "surd"}
)
_SCRIPTS = {
    char: rf"\text{place}script{{{plain}}}"
    for place, chars in (("sub", "₀₁₂₃₄₅₆₇₈₉₊₋"), ("super", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"))
    for char, plain in zip(chars, "0123456789+-", strict=True)
}
# Control characters and typographic spaces, at which pdflatex stops.
_BLANKS = map(chr, [*range(0x20), *range(0x7F, 0xA0), *range(0x2000, 0x200C), 0x202F])
_LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    | {"[": "{[}", "]": "{]}", "*": "{*}", "`": r"\`{}", '"': r"\texttt{\char34}"}
    | {"\N{MINUS SIGN}": r"\ensuremath{-}", "'": r"\textquotesingle{}"}
    | {char: rf"\ensuremath{{\{name}}}" for char, name in _MATHEMATICS.items()}
    | _SCRIPTS
    | dict.fromkeys(_BLANKS, " ")
)
_NEGATIVE_NUMBER = re.compile(r"-(\d[\d,]*\.?\d*|\.\d+|inf)([eE][-+]?\d+)?%?")
_GAP = "  "
_GLUE = "\N{NO-BREAK SPACE}"  # keeps a p-value on one line
_LATEX_LINE = 86  # characters of small type that fit the line of a LaTeX article
_LATEX_SECTIONS = 80  # the same for a table of sections, whose headings are mostly letters

_RULE = "1px solid gray"  # visible on a light page and on a dark one
_CELL_STYLE = "padding:0.15em 0.6em;vertical-align:top"
_HEADING_STYLE = "font-weight:bold;padding:0.5em 0 0.15em"
_TABLE_STYLE = f"border-collapse:collapse;table-layout:auto;margin:0 0 1em;border-top:{_RULE}"
_CAPTION_STYLE = "caption-side:top;text-align:left;font-style:italic;color:inherit;padding:0.2em 0"


def to_latex(text: str) -> str:
    return text.translate(_LATEX).replace("--", "-{}-")


def to_latex_cell(text: str) -> str:
    """As `to_latex`, with a true minus sign before a number."""
    return re.sub(r"(?<![^\s(])-(?=[\d.]|inf)", "$-$", to_latex(text))


def to_html(text: str) -> str:
    # Notebooks would typeset the text between two dollar signs of one element.
    return html.escape(text).replace("$", "<span>$</span>")


def to_csv_cell(text: str) -> str:
    """With an apostrophe before text that a spreadsheet would run as a formula."""
    text = re.sub(r"\r\n?", "\n", text)  # the csv module may leave a lone return unquoted
    start = unicodedata.normalize("NFKC", text).strip()  # full-width signs count too
    is_formula = start.startswith(("=", "+", "-", "@")) and not _NEGATIVE_NUMBER.fullmatch(start)
    return "'" + text if is_formula or text.startswith(("\t", "\n")) else text


@dataclass(frozen=True)
class Grid:
    """Rows of equal length, whose first ``labels`` columns are names and the rest numbers."""

    head: list[list[str]]
    body: list[list[str]]
    caption: str
    labels: int
    wraps: bool  # each row is a label and a sentence
    has_sections: bool = False  # a row with only its first cell then spans all the columns

    def is_heading(self, cells: list[str]) -> bool:
        return self.has_sections and not any(cells[1:])

    @property
    def widths(self) -> list[int]:
        rows = [cells for cells in self.body if not self.is_heading(cells)]
        return [max(map(len, column)) for column in zip(*self.head, *rows, strict=True)]

    @property
    def natural_width(self) -> int:
        """The width of the text without padding. Sentences need none, since they wrap."""
        return 0 if self.wraps else len(_GAP.join(" " * width for width in self.widths))

    def as_text(self, width: int) -> str:
        lines = self._sentences(width) if self.wraps else self._columns(width)
        return "\n".join([wrap(self.caption, width), *lines] if self.caption else lines)

    def as_html(self, inline_styles: bool = True) -> str:
        """With ``inline_styles`` it needs no style sheet. It takes its colours from the page."""

        def style(rules: str) -> str:
            return f' style="{rules}"' if inline_styles else ""

        def row(cells: list[str], is_head: bool) -> str:
            if self.is_heading(cells):
                start = f'<th colspan="{len(cells)}" style="text-align:left;{_HEADING_STYLE}">'
                return f"<tr>{start}{to_html(cells[0])}</th></tr>"
            parts = []
            for j, cell in enumerate(cells):
                tag = "th" if is_head or j == 0 else "td"
                rules = [f"text-align:{'left' if j < self.labels else 'right'}"]
                if inline_styles:
                    rules.append(_CELL_STYLE)
                    rules += ["white-space:nowrap"] * (j == 0 or j >= self.labels)
                    rules += [f"border-bottom:{_RULE}"] * is_head
                if self.has_sections and j == 0 and not is_head:
                    rules.append("font-weight:normal;padding-left:1em")
                parts.append(f'<{tag} style="{";".join(rules)}">{to_html(cell)}</{tag}>')
            return f"<tr>{''.join(parts)}</tr>"

        lines = [f'<table class="simpletable"{style(_TABLE_STYLE)}>']
        if self.caption:
            lines.append(f"<caption{style(_CAPTION_STYLE)}>{to_html(self.caption)}</caption>")
        if self.head:
            lines += ["<thead>", *(row(cells, True) for cells in self.head), "</thead>"]
        lines += ["<tbody>", *(row(cells, False) for cells in self.body), "</tbody></table>"]
        table = "\n".join(lines)
        return f'<div style="overflow-x:auto">{table}</div>' if inline_styles else table

    def as_latex(self) -> str:
        is_wide = self.natural_width > _LATEX_SECTIONS

        def row(cells: list[str]) -> str:
            texts = list(map(to_latex_cell, cells))
            if self.is_heading(cells):
                return rf"\addlinespace{_across(texts[0], 'textbf')}"
            if self.has_sections:
                texts = [_stacked(text, j) if is_wide else text for j, text in enumerate(texts)]
                texts[0] = r"\quad " * cells[0].startswith(" ") + texts[0].strip()
            if self.wraps:
                texts = [rf"\raggedright {text}" for text in texts]
            return " & ".join(texts) + r" \tabularnewline"

        columns = r"@{\extracolsep{\fill}}" + self._latex_columns() + "@{}"
        lines = [rf"\begin{{tabular*}}{{\linewidth}}{{{columns}}}", r"\toprule"]
        if self.caption:
            lines.append(_across(to_latex(self.caption), "textit"))
        if self.head:
            lines += [*map(row, self.head), r"\midrule"]
        return "\n".join([*lines, *map(row, self.body), r"\bottomrule", r"\end{tabular*}"])

    def _sentences(self, width: int) -> list[str]:
        rows = self.head + self.body
        indent = max((len(label) for label, *_ in rows), default=0) + 3
        return [wrap(" ".join(text), width, f"{label}:".ljust(indent)) for label, *text in rows]

    def _columns(self, width: int) -> list[str]:
        widths = self.widths
        share, rest = divmod(max(width - self.natural_width, 0), len(widths))
        widths = [own + share for own in widths]
        widths[0] += rest

        def row(cells: list[str]) -> str:
            if self.is_heading(cells):
                return wrap(cells[0], width)
            return _GAP.join(
                cell.ljust(widths[j]) if j < self.labels else cell.rjust(widths[j])
                for j, cell in enumerate(cells)
            )

        head = [row(cells) for cells in self.head]
        rule = ["-" * len(head[0])] if head else []
        return [*head, *rule, *map(row, self.body)]

    def _latex_columns(self) -> str:
        first, *others = self.widths
        if self.wraps:
            return r"p{0.2\linewidth}" + rf"p{{{0.76 / len(others):.2f}\linewidth}}" * len(others)
        columns = "l" * self.labels + "r" * (len(self.widths) - self.labels)
        if self.natural_width <= _LATEX_LINE or self.has_sections:
            return columns
        # Long names wrap in the room that the numbers leave.
        room = max(1 - (self.natural_width - first) / _LATEX_LINE, 0.15)
        return rf"p{{{room:.2f}\linewidth}}" + columns[1:]


def _across(text: str, font: str) -> str:
    """A line of a LaTeX table. Its box has no width, so that it does not stretch a column."""
    return rf"\makebox[0pt][l]{{\parbox[t]{{\linewidth}}{{\{font}{{{text}}}\strut}}}} \\"


def _stacked(text: str, column: int) -> str:
    """A LaTeX cell with what it has in brackets below the rest, which halves its width."""
    first, bracket, rest = text.rpartition(" (")
    if not (bracket and column):
        return text
    return rf"\begin{{tabular}}[t]{{@{{}}r@{{}}}}{first}\\({rest}\end{{tabular}}"


def wrap(text: str, width: int, lead: str = "") -> str:
    """Fill ``text`` after ``lead``, breaking at spaces only, so that no name is cut."""
    if len(lead) + len(text) <= width and text.isprintable():
        return (lead + text).rstrip(" ")
    filled = textwrap.fill(
        re.sub(r"\bp ([=<]) ", rf"p{_GLUE}\1{_GLUE}", text),
        width,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )
    return filled.replace(_GLUE, " ") or lead.rstrip()


def csv_text(rows: Iterable[Iterable[str]], delimiter: str = ",") -> str:
    out = io.StringIO()
    writer = csv.writer(out, delimiter=delimiter, lineterminator="\n")
    writer.writerows(map(to_csv_cell, row) for row in rows)
    return out.getvalue()
