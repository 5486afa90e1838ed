"""One self-contained HTML file."""

import base64
import io
import platform
from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib import metadata, resources
from pathlib import Path

from etereg._typing import Figure
from etereg._version import __version__
from etereg.inputs.formula.split_parts import groups
from etereg.reporting.summary import TextTable
from etereg.reporting.text_grid import Grid
from etereg.reporting.write_file import write_whole

_PVALUES = ("P>|z|", "P>|t|", "p-value", "adj. p")  # the columns that hold them
_PACKAGES = (
    "numpy",
    "scipy",
    "pandas",
    "statsmodels",
    "formulaic",
    "patsy",
    "scikit-learn",
    "xgboost",
)


@dataclass(frozen=True)
class Drawing:
    description: str  # for those who cannot see it
    draw: Callable[[], "Figure"]


@dataclass(frozen=True)
class Section:
    title: str
    tables: tuple[TextTable, ...] = ()
    figures: tuple[Drawing, ...] = ()
    paragraphs: tuple[str, ...] = ()
    formula: str = ""
    notes: tuple[str, ...] = ()  # on the tables, in small type


@dataclass(frozen=True)
class Page:
    title: str
    findings: list[str]  # paragraphs
    warnings: list[str]
    sections: list[Section]
    appendix: list[Section]


def write_report(path: Path, page: Page) -> None:
    import jinja2

    source = resources.files("etereg.reporting").joinpath("report.html").read_text("utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    sections, appendix = map(_each_note_once, (page.sections, page.appendix))
    page = replace(page, sections=sections, appendix=appendix)
    text = template.render(page=page, image=_image, terms=formula_pieces, grid=_grid)
    write_whole(path, "the report", lambda file: file.write(text.encode()))


def _each_note_once(sections: list[Section]) -> list[Section]:
    seen: set[str] = set()
    found = []
    for section in sections:
        found.append(replace(section, notes=tuple(n for n in section.notes if n not in seen)))
        seen.update(section.notes)
    return found


def _grid(table: TextTable) -> Grid:
    """With no p-value of 0.000, which a journal would not print."""
    grid = table.grid
    names = grid.head[0] if grid.head else [""] * len(grid.widths)
    body = [
        [
            "<0.001" if name in _PVALUES and cell == "0.000" else cell
            for name, cell in zip(names, row, strict=True)
        ]
        for row in grid.body
    ]
    return replace(grid, body=body)


def formula_pieces(formula: str) -> list[str]:
    """The formula, cut after each ``+``, ``~`` and ``|`` between terms, where a line may break."""
    pieces = [""]
    for group in groups(formula):
        pieces[-1] += group
        if group in ("+", "~", "|"):
            pieces.append("")
    return pieces


def versions() -> str:
    found = [f"etereg {__version__}", f"Python {platform.python_version()}"]
    for name in _PACKAGES:
        try:
            found.append(f"{name} {metadata.version(name)}")
        except metadata.PackageNotFoundError:
            continue
    return ", ".join(found)


def _image(drawing: Drawing) -> tuple[str, bool]:
    """The figure as a data address, and whether it needs the page's full width."""
    import matplotlib.pyplot as plt

    with plt.ioff():
        figure, buffer = drawing.draw(), io.BytesIO()
    try:
        figure.savefig(buffer, format="png", dpi=150)
    finally:
        plt.close(figure)
    address = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
    return address, figure.get_figwidth() > 8
