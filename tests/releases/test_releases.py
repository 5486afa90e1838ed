"""The promises to users of each release, against what that release's own commit produces."""

import io
import os
import pickle
import re
import shutil
import subprocess
import sys
import tarfile
from functools import cache
from pathlib import Path

import joblib
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from etereg import DataWarning, load
from etereg.base.results import Results
from tests.helpers import ROOT, codes
from tests.releases import cases

COMMITS = {"0.1.0": "de0439d", "0.2.0": "eb662ea", "0.3.0": "d16cc6a"}
STABLE = {"0.1.0": cases.STABLE, "0.2.0": cases.STABLE | cases.STABLE_2}
STABLE["0.3.0"] = STABLE["0.2.0"] | cases.STABLE_3
FITS, ANALYSES, OTHERS = (
    [(version, name) for version in COMMITS for name in cases.CASES[version][kind]]
    for kind in range(3)
)

# Some fits are too small to be trusted, which is beside the point here.
pytestmark = pytest.mark.filterwarnings("ignore::etereg.EteWarning")


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """A function from a version to what `cases` records under it."""

    shared = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:  # a worker that comes later reuses the record
        shared = shared.parent

    @cache
    def record(version):
        if not (shared / version).exists():
            make(version).replace(shared / version)
        return pickle.loads((shared / version).read_bytes())

    def make(version):
        command = ["git", "-C", ROOT, "archive", COMMITS[version], "etereg"]
        archive = subprocess.run(command, capture_output=True) if shutil.which("git") else None
        if archive is None or archive.returncode:
            pytest.skip(f"needs the git history, with the commit {COMMITS[version]}")
        folder = tmp_path_factory.mktemp("release")
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extraction_filter = getattr(tarfile, "data_filter", None)
            files.extractall(folder)
        run_python(cases.__file__, folder, tree=folder)
        path = folder / "record.pickle"
        assert Path(pickle.loads(path.read_bytes())["source"]).is_relative_to(folder)
        return path

    return record


def run_python(*arguments, tree):
    path = os.pathsep.join(filter(None, [str(tree), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": path, "OMP_NUM_THREADS": "1"}
    subprocess.run([sys.executable, *arguments], cwd=tree, env=environment, check=True)


@cache
def fit_today(name):
    return cases.FITS_3[name]()


def opened_both_ways(saved):
    return pickle.loads(saved), load(io.BytesIO(saved))


def assert_numbers(found, expected, atol=1e-9):
    for what, values in found.items():
        assert_allclose(values, expected[what], rtol=1e-6, atol=atol, err_msg=what)


@pytest.mark.parametrize(("version", "name"), FITS)
def test_a_pickled_fit_opens_with_its_numbers(released, version, name):
    expected = released(version)["numbers"][name]
    res, loaded = opened_both_ways(released(version)["pickles"][name])
    found = cases.numbers(res)
    assert found.keys() == expected.keys()
    assert_numbers(cases.numbers(loaded, only_stored=True), expected)
    is_corrected = name in cases.CORRECTED and name not in STABLE[version]
    is_corrected |= name == "own xgboost"  # three trees leave heaps, whose groups have moved
    assert_numbers(cases.numbers(res, only_stored=is_corrected), expected)
    assert f"{res.params.iloc[1]:.3f}" in res.summary().as_text()
    one = cases.first_contrast(res)
    assert "top - bottom" in one.groups(score=one._fit.score_names[0]).summary().as_text()
    assert_numbers(cases.numbers(pickle.loads(pickle.dumps(res))), found)


@pytest.mark.parametrize(("version", "name"), ANALYSES)
def test_a_pickled_analysis_opens_with_its_numbers(released, version, name):
    expected = released(version)["numbers"][name]
    for found in opened_both_ways(released(version)["pickles"][name]):
        table = cases.table(found)[:, : expected.shape[1]]
        if (version, name) == ("0.1.0", "smooth"):
            # It holds no estimates. Today's code sums over bins, and widens the kernel in places.
            assert_allclose(table[15:35], expected[15:35], rtol=0, atol=1e-5)
            assert_allclose(table, cases.table(fit_today("default").smooth())[:, :5], atol=1e-6)
        else:
            assert_allclose(table, expected, rtol=1e-6, atol=1e-9)
    assert len(found.summary().as_text().splitlines()) > 5
    for plot in ("plot", "plot_curve"):
        if hasattr(found, plot):
            assert getattr(found, plot)().axes[0].has_data()


def test_every_results_class_of_the_last_release_is_among_the_pickles(released):
    opened = {type(pickle.loads(saved)) for saved in released("0.3.0")["pickles"].values()}
    assert len([kind for kind in opened if issubclass(kind, Results)]) == 14


def uncorrected(summary):
    """Without the trend and joint F tests, and the lines on no signal and on the split error."""
    summary = re.sub(r"F\((?!1,)\d+,\s+\d+\)\s+=\s+\S+,\s+p\s+.\s+\S+", "F", summary)
    summary = re.sub(r"=+\nNo signal:.*\n( {5,}.*\n)*", "", summary)
    summary, cut = re.subn(r"\[1\] Warning: .* could not be predicted.*\n( {4}.*\n)*", "", summary)
    summary = re.sub(r"(?m)^\[(\d)\]", lambda note: f"[{int(note[1]) - cut}]", summary)
    summary = re.sub(r"Trend tests,.*\n([^=].*\n)*", "", summary)
    summary = re.sub(r"Split error: +(At most|Not kept).*\n( {5,}.*\n)*", "", summary)
    return re.sub(r"Trend: .*\n( {5,}.*\n)*", "", summary)


@pytest.mark.parametrize("name", STABLE["0.3.0"])
def test_summaries_read_as_in_the_last_release(released, name):
    expected = uncorrected(released("0.3.0")["summaries"][name])
    for res in (pickle.loads(released("0.3.0")["pickles"][name]), fit_today(name)):
        assert uncorrected(res.summary().as_text()) == expected


def assert_outputs(res, expected, corrected=()):
    for what, found in cases.outputs(res).items():
        if what in corrected:
            continue
        if what.startswith("summary") and found:
            assert uncorrected(found) == uncorrected(expected[what])
        elif isinstance(expected[what], str | None):
            assert found == expected[what], what
        else:  # the bins' covariance is in single precision
            assert_allclose(found, expected[what], rtol=1e-4, atol=1e-6, err_msg=what)


@pytest.mark.parametrize("name", [*cases.SHARDED, *cases.WITHOUT_ROWS])
@pytest.mark.usefixtures("unrendered")
def test_results_without_rows_open_whole(released, name, tmp_path):
    saved, expected = released("0.3.0")["without rows"][name]
    res, loaded = opened_both_ways(saved)
    if name == "moment":  # the release gave the Wald test for the robust one
        expected["robust"] = fit_today(name).test_heterogeneity("robust").statistic
    is_joint = len(res._contrasts) > 1 or name == "two scores"
    corrected = ["trend"] * is_joint + ["summary", "summary of groups"] * (name == "weak shards")
    assert_outputs(res, expected, corrected)
    assert_outputs(pickle.loads(pickle.dumps(loaded)), expected, corrected)
    assert ("wrong-when-saved" in codes(res.warnings)) == (name == "weak shards")
    assert "<h1>" in res.report(tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("name", ["ate", "groups", "contrast", "diagnostics", "targeting", "rule"])
def test_an_analysis_of_results_without_rows_opens_whole(released, name):
    saved, expected = released("0.3.0")["without rows"][name]
    assert pickle.loads(saved).summary().as_text() == expected


@pytest.mark.parametrize("name", cases.SHARDED)
def test_seeded_shards_have_not_moved(released, name):
    saved, expected = released("0.3.0")["without rows"][name]
    people = pickle.loads(saved)._fit.bins[0].head_counts[0].reshape(-1, 3).sum(axis=1)
    corrected = ("targeting", "rule") if people.min() < 20 else ()  # such bins are now joined
    if name == "censored shards":  # the 360 clusters lost a degree of freedom in each shard
        expected = {
            k: v.replace(", 358)", ", 359)") if isinstance(v, str) else v
            for k, v in expected.items()
        }
    res = cases.SHARDED[name]()
    if name == "shards with levels":  # the release did not warn of the row at its spline's end
        assert "extreme-propensity" in codes(res.warnings)
        corrected += ("summary", "summary of groups")
    assert_outputs(res, expected, (*corrected, "trend"))


@pytest.mark.parametrize(
    ("version", "name"), [("0.1.0", "factors"), ("0.2.0", "missing"), ("0.3.0", "formulaic")]
)
def test_an_old_fit_can_be_shared_without_its_old_warnings(released, version, name):
    old = pickle.loads(released(version)["pickles"][name])
    vars(old._fit.sample)["warnings"] = (DataWarning("One row (index 'Ann') is extreme."),)
    saved = cases.without_rows(old)
    assert b"Ann" not in saved
    people = cases.trial().dropna()
    assert_allclose(pickle.loads(saved).predict(people), old.predict(people), 1e-6)
    assert pickle.loads(saved).warnings[0].code == "unknown"


def test_an_old_file_without_rows_loses_its_labels_when_shared_again(released):
    saved, expected = released("0.3.0")["without rows"]["factors"]
    again = cases.without_rows(pickle.loads(saved))
    assert (b"site[b]" in saved, b"site[b]" in again) == (True, False)
    assert_outputs(pickle.loads(again), expected, ("predictions", "diagnostics", "summary"))


@pytest.mark.parametrize(("version", "name"), OTHERS)
def test_other_pickled_objects_open_and_work(released, version, name):
    read, expected = cases.OTHERS_2[name][1], released(version)["numbers"][name]
    for found in opened_both_ways(released(version)["pickles"][name]):
        if isinstance(expected, str):
            assert read(found).split() == expected.split()
        else:
            assert_allclose(read(found), expected, rtol=1e-6)


def test_pickles_open_in_a_program_that_has_not_imported_etereg(released, tmp_path):
    saved = tmp_path / "saved"
    saved.write_bytes(pickle.dumps([released(v)["pickles"]["groups"] for v in COMMITS]))
    code = "import pickle, sys; [pickle.loads(p).bse for p in pickle.load(open(sys.argv[1], 'rb'))]"
    run_python("-c", code, saved, tree=ROOT)


@pytest.mark.parametrize("version", COMMITS)
def test_a_joblib_file_opens(released, version):
    found, expected = joblib.load(io.BytesIO(released(version)["joblib"])), released(version)
    assert_allclose(found["fit"].params, expected["numbers"]["default"]["params"])
    assert len(found["groups"].params) == 3


def test_saved_errors_that_were_too_small_say_so(released):
    def load_saved(name, version="0.1.0"):
        return pickle.loads(released(version)["pickles"][name])

    for name in ("aipw", "groups"):
        assert " ".join(load_saved(name).summary().warnings).count("saved by etereg 0.1.0") == 1
        assert "saved by" not in load_saved(name, "0.2.0").summary().as_text()
    corrected = load_saved("aipw").refit()
    assert_allclose(corrected.bse, fit_today("aipw").bse)
    for found in (corrected, load_saved("default"), load_saved("default").groups()):
        assert "0.1.0" not in found.summary().as_text()


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("varying propensity", "chance of treatment varies"),
        ("tiny arm", "smallest arm"),
        ("loss by site", "without regard to the sites"),
        ("weights by arm", "weights differ by arm"),
        ("crossing pairs", "cross clusters"),
        ("repeated clusters", "the same folds"),
    ],
)
def test_a_saved_fit_whose_design_was_mishandled_says_so(released, name, fault):
    old = pickle.loads(released("0.2.0")["pickles"][name])
    for res in (old, old.refit(score="s0"), pickle.loads(pickle.dumps(old))):
        assert " ".join(res.summary().warnings).count(fault) == 1
    assert "got this design wrong" in " ".join(old.groups().summary().as_text().split())
    assert "saved by" not in fit_today(name).summary().as_text()


@pytest.mark.parametrize("name", cases.UNTIDY)
def test_a_saved_fit_of_an_untidy_study_says_what_was_wrong(released, name):
    fit, fault = cases.UNTIDY[name]
    saved, params = released("0.3.0")["untidy"][name]
    old = pickle.loads(saved)
    assert_allclose(old.params, params)
    for res in (old, pickle.loads(pickle.dumps(old))):
        assert " ".join(map(str, res.warnings)).count(fault) == 1
    assert "saved by" not in " ".join(map(str, fit().warnings))


def test_a_saved_fit_that_was_right_raises_no_alarm(released):
    for name in STABLE["0.2.0"]:
        old = pickle.loads(released("0.2.0")["pickles"][name])
        assert "saved by" not in " ".join(map(str, old.warnings))


@pytest.mark.parametrize(
    ("version", "name"),
    [("0.1.0", name) for name in ("default", "patsy", "moment", "scikit-learn")]
    + [("0.2.0", name) for name in ("default", "competing", "blocks")]
    + [("0.3.0", name) for name in ("default", "survey")],
)
@pytest.mark.usefixtures("unrendered")
def test_a_pickled_fit_has_every_analysis_of_a_new_one(released, version, name, tmp_path):
    old, new = pickle.loads(released(version)["pickles"][name]), fit_today(name)
    for analysis, analyse in cases.CASES[version][1].items():
        if cases.SUBJECTS.get(analysis) in ("arms", "outcomes"):
            continue
        if name == "moment" and analysis in ("smooth", "sensitivity"):
            continue
        found, expected = cases.table(analyse(old)), cases.table(analyse(new))
        assert found.shape == expected.shape
        if name in STABLE[version]:
            assert_allclose(found, expected, 1e-5, 1e-7, err_msg=analysis)
    assert old.nuisances.columns.equals(new.nuisances.columns)
    assert old.refit(score="s0").params.index.equals(new.params.index)
    assert "<h1>" in old.report(tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(("version", "name"), [(v, n) for v, n in FITS if n in STABLE[v]])
def test_seeded_glm_results_have_not_moved(released, version, name):
    # The errors of 0.1.0 for this straight line carry rounding noise that moves with the units
    # of X. Its built-in line is the same model without that noise.
    reference = "default" if name == "lambda model" else name
    expected = released(version)["numbers"][reference]
    assert_numbers(cases.numbers(fit_today(name)), expected, atol=1e-6)


@pytest.mark.parametrize("version", ["0.2.0", "0.3.0"])
def test_seeded_analyses_have_not_moved(released, version):
    for name, found in cases.analysed(fit_today, cases.CASES[version][1]).items():
        expected = released(version)["numbers"][name]
        assert_allclose(
            cases.table(found)[:, : expected.shape[1]], expected, 1e-6, 1e-6, True, name
        )


@pytest.mark.parametrize(
    ("version", "name"), [(v, n) for v, n in FITS if n in cases.WITH_NUISANCE_FILES]
)
def test_a_file_of_nuisances_gives_the_numbers_of_its_fit(released, version, name):
    stored = pd.read_csv(io.StringIO(released(version)["nuisances"][name]), index_col=0)
    res = cases.FITS_3[name](nuisances=stored)
    assert_numbers(cases.numbers(res, only_stored=True), released(version)["numbers"][name], 1e-6)
    assert set(stored) <= set(fit_today(name).nuisances)
    # The file is what counts: another seed would deal other folds.
    assert_allclose(cases.FITS_3[name](nuisances=stored, seed=9).params, res.params)


@pytest.mark.parametrize("version", COMMITS)
def test_every_public_call_still_takes_its_arguments(released, version):
    then, now = (
        released(version)["interface"],
        cases.interface(fit_today, *cases.CASES[version][1:]),
    )
    assert len(then) > 150
    assert not then.keys() - now.keys()
    for member, before in then.items():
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
