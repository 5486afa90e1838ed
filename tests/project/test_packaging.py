"""The installed package, its imports and its layout."""

import ast
import dataclasses
import graphlib
import inspect
import os
import re
import shutil
import subprocess
import sys

import pytest

import etereg
from etereg.fit_options import FitOptions
from etereg.inputs.data_options import DataOptions
from tests.helpers import ROOT

LAYERS = ["_typing", "_version", "_pickling", "thresholds", "warnings_and_threads", "exceptions"]
LAYERS += ["memory_limit", "parallel", "datasets", "design", "inputs", "nuisance", "completion"]
LAYERS += ["estimation", "fit", "checks", "rowless", "reporting", "base", "analyses"]
LAYERS += ["planning", "fit_options", "recommended", "pipeline", "shards", "results", "api"]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_import_and_a_glm_fit_load_no_heavy_library():
    code = """
import sys, etereg
etereg.ete("Y ~ Z | M ~ X1 + X2", etereg.datasets.simulate(500)).summary()
print(sorted({"matplotlib", "sklearn", "xgboost"} & set(sys.modules)))
"""
    assert run(sys.executable, "-c", code) == "[]\n"


def imported_parts(path):
    """The top-level parts of the package that a file imports."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "etereg":
            yield from (f"{node.module}.{alias.name}".split(".")[1] for alias in node.names)


def test_imports_point_one_way():
    for path in (ROOT / "etereg").rglob("*.py"):
        layer = path.relative_to(ROOT / "etereg").parts[0].removesuffix(".py")
        if layer != "__init__":
            assert set(imported_parts(path)) <= set(LAYERS[: LAYERS.index(layer) + 1]), path


def test_no_files_import_each_other_in_a_circle():
    """Imports for the type checker, and those inside functions, count too."""
    graph = {}
    for path in (ROOT / "etereg").rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        graph[".".join(path.relative_to(ROOT).with_suffix("").parts)] = {
            name
            for node in nodes
            if isinstance(node, ast.ImportFrom)
            for name in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
        }
    assert "etereg.api" in graphlib.TopologicalSorter(graph).static_order()


def test_no_display_reads_the_private_members_of_another_files_class():
    for folder in ("results", "reporting", "analyses", "rowless"):
        for path in (ROOT / "etereg" / folder).rglob("*.py"):
            nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
            private = [
                n
                for n in nodes
                if isinstance(n, ast.Attribute) and re.fullmatch(r"_[a-z]\w*[a-z]", n.attr)
            ]
            own = {n.attr for n in private if ast.unparse(n.value) in ("self", "super()")}
            own |= {n.name for n in nodes if isinstance(n, ast.FunctionDef)}
            assert {n.attr for n in private} <= own, path


def test_no_estimate_depends_on_how_it_is_shown():
    paths = list((ROOT / "etereg/analyses").glob("*/estimate.py"))
    assert paths
    for path in paths:
        assert not {"reporting", "base"} & set(imported_parts(path)), path


def test_ete_and_the_model_class_have_the_same_options():
    parameters = inspect.signature(etereg.ete).parameters.values()
    keywords = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}
    fields = dataclasses.fields(DataOptions) + dataclasses.fields(FitOptions)
    own = ("unstated", "chosen")  # which study= fills in
    assert keywords == {field.name: field.default for field in fields if field.name not in own}


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_main_job_runs_from_an_installed_copy(tmp_path, source, monkeypatch):
    for name in ("GIT_DIR", "GIT_INDEX_FILE"):  # a git hook sets them to the developer's repository
        monkeypatch.delenv(name, raising=False)
    copy, site = tmp_path / "copy", tmp_path / "site"
    shutil.copytree(ROOT / "etereg", copy / "etereg", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("README.md", "pyproject.toml", "setup.cfg"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        run(sys.executable, "-m", "build", "--no-isolation", cwd=copy)  # by way of the sdist
        (target,) = (copy / "dist").glob("*.whl")
    else:
        git = ("git", "-C", copy, "-c", "user.name=test", "-c", "user.email=test@example.invalid")
        for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "copy"]):
            run(*git, *step)
        target = f"git+{copy.as_uri()}"
    offline = ("--no-deps", "--no-index", "--no-build-isolation", "--no-compile")
    run(sys.executable, "-m", "pip", "install", *offline, "--target", site, target)
    code = (ROOT / "docs/examples/quickstart.py").read_text()
    code += "res.report('report.html'); import etereg; print(etereg.__file__)"
    environment = os.environ | {"PYTHONPATH": str(site), "MPLBACKEND": "Agg"}
    out = run(sys.executable, "-c", code, cwd=tmp_path, env=environment)
    assert "Test of trend" in out
    assert str(site) in out
    assert (site / "etereg/py.typed").exists()
    assert (tmp_path / "ete_table.png").stat().st_size > 10_000
