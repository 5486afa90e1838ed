"""One self-contained HTML file."""

import base64
import io
import platform
from collections.abc import Callable
from dataclasses import dataclass
from importlib import metadata, resources
from pathlib import Path

from etereg._typing import Figure
from etereg._version import __version__
from etereg.inputs.formula.split_parts import groups
from etereg.reporting.summary import TextTable
from etereg.reporting.write_file import write_whole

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


@dataclass(frozen=True)
class Page:
    title: str
    findings: list[str]  # paragraphs
    warnings: list[str]
    sections: list[Section]


def write_report(path: Path, page: Page) -> None:
    import jinja2

    source = resources.files("etereg.reporting").joinpath("report.html").read_text("utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    text = template.render(page=page, image=_image, terms=formula_pieces)
    write_whole(path, "the report", lambda file: file.write(text.encode()))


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
