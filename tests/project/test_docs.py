"""Every code block and notebook runs, and the printed output in the manual is the real one."""

import doctest
import importlib
import inspect
import re
from typing import Any

import nbformat
import pytest
from nbclient import NotebookClient

import etereg
from tests.helpers import FORMULA, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "docs/examples").glob("*.ipynb"))
MODULES_WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted((ROOT / "etereg").rglob("*.py"))
    if ">>>" in path.read_text("utf-8")
]
BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)


def use_local_data(code, request, monkeypatch):
    """Skips the test if the code would have to download a study."""
    for study in ("job_corps", "gusto"):
        if f"datasets.load_{study}(" in code:
            monkeypatch.setenv("ETEREG_DATA", str(request.getfixturevalue(f"{study}_folder")))


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=lambda p: p.name
)
def test_code_blocks(page, request, tmp_path, monkeypatch, capsys):
    """A page's blocks share one namespace. A text block that follows one is its output."""
    use_local_data(page.read_text("utf-8"), request, monkeypatch)
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for code, shown in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(code, page.name, "exec"), namespace)
        printed = capsys.readouterr().out
        if shown:
            assert printed.split() == shown.split()


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.name)
def test_notebooks(path, request, tmp_path, monkeypatch):
    use_local_data(path.read_text("utf-8"), request, monkeypatch)
    monkeypatch.delenv("MPLBACKEND", raising=False)  # which would keep figures out of the cells
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


@pytest.fixture(scope="module")
def public_objects():
    """One of every kind that a user can get hold of."""
    df = etereg.datasets.simulate(2000)
    model = etereg.ETE.from_formula(FORMULA, df)
    res = model.fit()
    arms = etereg.ete(FORMULA, df.assign(Z=df["Z"] * (1 + df.index % 2)), control=0)
    found = [model, res, res.ate, res.diagnostics, res.groups(), res.describe_strata(), res.table()]
    found += [res.average_ete(), res.smooth(), res.sensitivity(), res.complier_effect()]
    outcomes = etereg.ete("Y + X3 ~ Z | M ~ X1 + X2", df)
    return [*found, res.targeting(), res.targeting().rule, arms, arms.ate, outcomes]


def test_the_api_page_names_everything_public(public_objects):
    page = (ROOT / "docs/api.md").read_text("utf-8")
    names = {name for found in public_objects for name in dir(found)}
    names |= {*etereg.__all__, *etereg.datasets.__all__}
    assert [n for n in sorted(names) if n[0] != "_" and not re.search(rf"[`.]{n}\b", page)] == []


def test_the_reference_has_every_kind_of_result(public_objects):
    page = (ROOT / "docs/reference.rst").read_text("utf-8")
    names = {type(found).__name__ for found in public_objects} | set(etereg.__all__)
    assert [n for n in sorted(names) if n[0] != "_" and not re.search(rf"\b{n}\b", page)] == []


def test_every_public_call_is_documented_in_full(public_objects):
    owners = [etereg, etereg.datasets, *map(type, public_objects)]
    for owner in owners:
        for name, call in inspect.getmembers(owner, inspect.isfunction):
            if name.startswith("_"):
                continue
            text = inspect.getdoc(call) or ""
            signature = inspect.signature(call)
            parameters = set(signature.parameters) - {"self"}
            sections = ["Parameters"] * bool(parameters)
            if signature.return_annotation in (Any, signature.empty):  # it names no type
                sections.append("Returns")
            for section in sections:
                assert f"{section}\n---" in text, (owner, name, section)
            listed = re.split(r"\n\w+\n---", text.partition("Parameters\n---")[2])[0]
            assert parameters <= set(re.findall(r"\w+", listed)), (owner, name)


@pytest.mark.parametrize("name", MODULES_WITH_EXAMPLES)
@pytest.mark.filterwarnings("ignore::etereg.EteWarning")
def test_docstring_examples(name, request, monkeypatch):
    module = importlib.import_module(name)
    use_local_data(inspect.getsource(module), request, monkeypatch)
    failed, attempted = doctest.testmod(module)
    assert attempted
    assert not failed
