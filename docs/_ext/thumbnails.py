"""Give each notebook's last figure to the gallery, so that no picture is kept twice."""

import base64
from pathlib import Path

import nbformat
from sphinx.application import Sphinx


def write_thumbnails(app: Sphinx) -> None:
    folder = Path(app.srcdir, "generated")
    folder.mkdir(exist_ok=True)
    for path in Path(app.srcdir, "examples").glob("*.ipynb"):
        cells = nbformat.read(path, as_version=4).cells
        shown = [output.get("data", {}) for cell in cells for output in cell.get("outputs", [])]
        picture = [data["image/png"] for data in shown if "image/png" in data][-1]
        (folder / f"{path.stem}.png").write_bytes(base64.b64decode(picture))


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_thumbnails)
