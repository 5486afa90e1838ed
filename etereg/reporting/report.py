"""One self-contained HTML file."""

import base64
import io
import os
import platform
from collections.abc import Callable
from dataclasses import dataclass
from importlib import metadata, resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

from etereg._version import __version__
from etereg.reporting.files import read_path, write_whole
from etereg.reporting.summary import TextTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
class Section:
    title: str
    tables: tuple[TextTable, ...] = ()
    figures: tuple[tuple[str, Callable[[], "Figure"]], ...] = ()  # a description, and its drawing
    paragraphs: tuple[str, ...] = ()


def write_report(
    path: str | os.PathLike[str], title: str, warnings: list[str], sections: list[Section]
) -> Path:
    import jinja2

    source = resources.files("etereg.reporting").joinpath("report.html").read_text("utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    page = template.render(title=title, warnings=warnings, sections=sections, image=_image)
    target = read_path(path)
    write_whole(target, "the report", lambda file: file.write(page.encode()))
    return target


def versions() -> str:
    found = [f"etereg {__version__}", f"Python {platform.python_version()}"]
    for name in _PACKAGES:
        try:
            found.append(f"{name} {metadata.version(name)}")
        except metadata.PackageNotFoundError:
            continue
    return ", ".join(found)


def _image(draw: Callable[[], Any]) -> str:
    import matplotlib.pyplot as plt

    with plt.ioff():
        figure, buffer = draw(), io.BytesIO()
    try:
        figure.savefig(buffer, format="png", dpi=150)
    finally:
        plt.close(figure)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
