"""The promises to users of version 0.1.0, against what that version's own commit produces."""

import io
import os
import pickle
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from etereg.results.storage import load
from tests.helpers import ROOT
from tests.reporting import release_cases as cases

RELEASE = "de0439d"

# Some fits are too small to be trusted, which is beside the point here.
pytestmark = pytest.mark.filterwarnings("ignore::etereg.EteWarning")


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    command = ["git", "-C", ROOT, "archive", RELEASE, "etereg"]
    archive = subprocess.run(command, capture_output=True) if shutil.which("git") else None
    if archive is None or archive.returncode:
        pytest.skip(f"needs the git history, with the commit {RELEASE}")
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)
        files.extractall(folder)
    path = os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": path, "OMP_NUM_THREADS": "1"}
    subprocess.run(
        [sys.executable, cases.__file__, folder], cwd=folder, env=environment, check=True
    )
    record = pickle.loads((folder / "record.pickle").read_bytes())
    assert Path(record["source"]).is_relative_to(folder)
    return record


@pytest.mark.parametrize("name", cases.FITS)
def test_a_pickled_fit_opens_with_its_numbers(release, name):
    res = pickle.loads(release["pickles"][name])
    found = cases.numbers(res)
    for what, expected in release["numbers"][name].items():
        assert_allclose(found[what], expected, rtol=1e-6, atol=1e-9, err_msg=what)
    assert f"{res.params.iloc[1]:.3f}" in res.summary().as_text()
    assert "top - bottom" in res.groups(score=res._fit.score_names[0]).summary().as_text()
    again = pickle.loads(pickle.dumps(res))
    for what, values in cases.numbers(again).items():
        assert_allclose(values, found[what], err_msg=what)


@pytest.mark.parametrize("name", cases.ANALYSES)
def test_a_pickled_analysis_opens_with_its_numbers(release, name):
    found = load(io.BytesIO(release["pickles"][name]))
    expected = release["numbers"][name]
    table = cases.table(found)[:, : expected.shape[1]]
    if name == "smooth":
        # It holds no estimates. Today's code sums over bins, and widens the kernel in the tails.
        assert_allclose(table[15:35], expected[15:35], rtol=0, atol=1e-5)
        assert_allclose(table, cases.table(cases.FITS["default"]().smooth())[:, :5], atol=1e-6)
    else:
        assert_allclose(table, expected, rtol=1e-6, atol=1e-9)
    assert len(found.summary().as_text().splitlines()) > 10
    for plot in ("plot", "plot_curve"):
        if hasattr(found, plot):
            assert getattr(found, plot)().axes[0].has_data()


def test_saved_errors_that_were_too_small_say_so(release):
    def load_saved(name):
        return pickle.loads(release["pickles"][name])

    for name in ("aipw", "groups"):
        assert "saved by etereg 0.1.0" in " ".join(load_saved(name).summary().warnings)
    corrected = load_saved("aipw").refit()
    assert_allclose(corrected.bse, cases.FITS["aipw"]().bse)
    for found in (corrected, load_saved("default"), load_saved("default").groups()):
        assert "0.1.0" not in found.summary().as_text()


@pytest.mark.parametrize("name", ["default", "patsy", "moment", "scikit-learn"])
@pytest.mark.usefixtures("unrendered")
def test_a_pickled_fit_has_every_analysis_of_a_new_one(release, name, tmp_path):
    old, new = pickle.loads(release["pickles"][name]), cases.FITS[name]()
    for analysis, analyse in cases.ANALYSES.items():
        if name == "moment" and analysis in ("smooth", "sensitivity"):
            continue
        found = cases.table(analyse(old))
        assert found.shape == cases.table(analyse(new)).shape
        if name in cases.STABLE:
            assert_allclose(found, cases.table(analyse(new)), 1e-5, 1e-7, err_msg=analysis)
    assert old.nuisances.columns.equals(new.nuisances.columns)
    assert old.refit(score="s0").params.index.equals(new.params.index)
    assert "<h1>" in old.report(tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("name", cases.STABLE)
def test_seeded_glm_results_have_not_moved(release, name):
    found = cases.numbers(cases.STABLE[name]())
    # The release's errors for this straight line carry rounding noise that moves with the units
    # of X. Its built-in line is the same model without that noise.
    reference = "default" if name == "lambda model" else name
    for what, expected in release["numbers"][reference].items():
        assert_allclose(found[what], expected, rtol=1e-6, atol=1e-6, err_msg=what)


def test_every_public_call_still_takes_its_arguments(release):
    res = cases.FITS["default"]()
    results = {"default": res} | {name: analyse(res) for name, analyse in cases.ANALYSES.items()}
    now = cases.interface(results)
    assert len(release["interface"]) > 150
    assert not release["interface"].keys() - now.keys()
    for member, before in release["interface"].items():
        assert (before is None) == (now[member] is None), member
        if before is not None:
            _check_compatible(member, before, now[member])


def _check_compatible(member, before, after):
    """Old parameters keep their place, kind and default, and new ones are optional."""
    positional = [p for p in before if p[1] == "POSITIONAL_OR_KEYWORD"]
    assert after[: len(positional)] == positional, member
    defaults = {name: default for name, _, default in after}
    for name, kind, default in before:
        if not kind.startswith("VAR_"):
            assert defaults.get(name) == default, (member, name)
    for name, kind, default in after:
        if name not in [p[0] for p in before] and not kind.startswith("VAR_"):
            assert "inspect._empty" not in default, (member, name)
