"""Every code block and notebook runs, and the printed output in the manual is the real one."""

import doctest
import re

import nbformat
import pytest
from nbclient import NotebookClient

import etereg
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "docs/examples").glob("*.ipynb"))
BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=lambda p: p.name
)
def test_code_blocks(page, tmp_path, monkeypatch, capsys):
    """A page's blocks share one namespace. A text block that follows one is its output."""
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for code, shown in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(code, page.name, "exec"), namespace)
        printed = capsys.readouterr().out
        if shown:
            assert printed.split() == shown.split()


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.name)
def test_notebooks(path, request, tmp_path, monkeypatch):
    if "job_corps" in path.name:
        monkeypatch.setenv("ETEREG_DATA", str(request.getfixturevalue("job_corps_folder")))
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_api_page_names_everything_public(res):
    page = (ROOT / "docs/api.md").read_text("utf-8")
    held = [res, res.ate, res.diagnostics, res.groups(), res.describe_strata()]
    held += [res.average_ete(), res.smooth(), res.sensitivity()]
    names = {name for found in held for name in dir(found)} | {
        *etereg.__all__,
        *etereg.datasets.__all__,
    }
    assert [n for n in sorted(names) if n[0] != "_" and not re.search(rf"[`.]{n}\b", page)] == []


def test_docstring_examples():
    for module in (etereg.api, etereg.estimation.models):
        failed, attempted = doctest.testmod(module)
        assert attempted
        assert not failed
