import copy
import io
import os
import pickle
import re
import shutil
import stat
import subprocess
import sys
import threading

import cloudpickle
import joblib
import pytest
from statsmodels.iolib.smpickle import load_pickle

from etereg import EteError, ETEResults, ete, load
from etereg.base import open_old_pickles, storage
from tests.helpers import FORMULA, ROOT


def test_every_kind_of_results_saves_and_loads(df, tmp_path):
    res = ete(FORMULA, df, score=lambda s1, s0: 2 * s1)
    kinds = [res, res.ate, res.diagnostics, res.groups(), res.describe_strata(), res.smooth()]
    for found in [*kinds, res.sensitivity(), res.targeting(), res.targeting().rule]:
        found.save(tmp_path / "saved")
        for read in (load, type(found).load, load_pickle):
            again = read(tmp_path / "saved")
            assert type(again) is type(found)
            assert again.summary().as_text() == found.summary().as_text()
    assert os.listdir(tmp_path) == ["saved"]


def test_the_file_holds_one_copy_of_the_fit(res):
    assert res.ate.estimate > 0  # now cached, with its own reference to the fit
    again = pickle.loads(pickle.dumps(res))
    assert again.diagnostics._fit is again._fit is again.ate._fit


def test_a_failed_save_leaves_the_old_file_whole(res, df, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    path, lock = tmp_path / "saved", threading.Lock()
    path.write_text("old")
    with pytest.raises(EteError, match="cannot be pickled"):
        ete(FORMULA, df, score=lambda s1, s0: s1 + lock.locked()).save(path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(EteError, match="No space left"):
        res.save(path)
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")
def test_saving_over_a_file_keeps_its_permissions_and_links(res, tmp_path):
    path, link = tmp_path / "saved", tmp_path / "link"
    path.touch(0o600)
    link.symlink_to(path)
    res.save(link)
    assert link.is_symlink()
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert load(path).params.equals(res.params)


def test_bad_files_are_explained(res, tmp_path):
    for path, words in [(tmp_path / "no" / "file", "folder that exists"), (tmp_path, "a folder")]:
        with pytest.raises(EteError, match=words):
            res.save(path)
    with pytest.raises(EteError, match="must be a file name"):
        res.save(None)
    with pytest.raises(EteError, match="No such file"):
        load(tmp_path / "saved")
    for content in (b"", b"a,b\n1,2\n", pickle.dumps(res)[:-100]):
        with pytest.raises(EteError, match="damaged"):
            load(io.BytesIO(content))


def test_files_in_the_wrong_mode_and_impossible_names_are_explained(res, tmp_path):
    path = tmp_path / "saved"
    res.save(path)
    for mode in ("r", "ab"):
        with path.open(mode) as file, pytest.raises(EteError, match="'rb'"):
            load(file)
    for mode in ("w", "rb"):
        with path.open(mode) as file, pytest.raises(EteError, match="'wb'"):
            res.save(file)
    for use in (res.save, res.report, load):
        with pytest.raises(EteError, match="null character"):
            use("a\0")
        if os.name == "posix":
            with pytest.raises(EteError, match="home folder"):
                use("~nobodyx/a")


def test_a_newer_format_asks_for_an_upgrade(res, monkeypatch):
    with monkeypatch.context() as future:
        future.setattr(storage, "FORMAT", storage.FORMAT + 1)
        future.setattr(storage, "__version__", "99.0")
        saved = pickle.dumps(res)
    with pytest.raises(EteError, match=r"saved by etereg 99\.0.*Upgrade"):
        load(io.BytesIO(saved))


def test_results_survive_every_way_of_copying(res, tmp_path):
    class Mine(ETEResults):
        pass

    mine = object.__new__(Mine)
    vars(mine).update(vars(res))
    joblib.dump(res, tmp_path / "saved", compress=1)
    copies = [copy.copy(res), copy.deepcopy(res), joblib.load(tmp_path / "saved")]
    copies += [pickle.loads(pickle.dumps(res, protocol)) for protocol in (0, 2, 5)]
    copies += [copy.deepcopy(mine), pickle.loads(cloudpickle.dumps(mine))]
    assert [type(found) for found in copies] == [ETEResults] * 6 + [Mine] * 2
    for found in copies:
        assert found.groups().bse.equals(res.groups().bse)


def test_pickles_open_after_every_folder_has_been_renamed(res, tmp_path):
    package = tmp_path / "etereg"
    shutil.copytree(ROOT / "etereg", package, ignore=shutil.ignore_patterns("__pycache__"))
    folders = [path.name for path in package.iterdir() if path.is_dir() and path.name != "datasets"]
    for path in package.rglob("*.py"):
        text = path.read_text("utf-8")
        for name in folders:
            text = re.sub(rf"\betereg\.{name}\b", f"etereg.new_{name}", text)
        path.write_text(text, "utf-8")
    for name in folders:
        (package / name).rename(package / f"new_{name}")
    held = [res, res.ate, res.groups(), res.smooth(), res.targeting()]
    (tmp_path / "saved").write_bytes(pickle.dumps(held))
    code = "import pickle; print([r.summary().as_text() for r in pickle.load(open('saved', 'rb'))])"
    environment = os.environ | {"PYTHONPATH": str(tmp_path), "PYTHONUTF8": "1"}
    shown = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment)
    assert shown.decode().strip() == str([found.summary().as_text() for found in held])


@pytest.mark.filterwarnings("ignore::etereg.EteWarning")
def test_an_upgrade_reaches_each_object_of_an_older_format_once(df, monkeypatch):
    res = ete(FORMULA, df.assign(Z=df["Z"] * (1 + df.index % 2)), control=0)
    with monkeypatch.context() as past:
        past.setattr(storage, "FORMAT", 2)
        saved = pickle.dumps(res)
    met = []
    upgrades = [(2, "Sample", met.append), (1, "Fit", met.append), (2, "ETEResults", met.append)]
    monkeypatch.setattr(open_old_pickles, "_UPGRADES", upgrades)
    again = pickle.loads(saved)
    assert len(set(map(id, met))) == len(met)
    assert {id(found._fit.sample) for found in (again, again[1], again[2])} <= set(
        map(id, met[:-2])
    )
    assert {type(found).__name__ for found in met[:-2]} == {"Sample"}
    assert set(met[-2:]) == {again[1], again[2]}
    met.clear()
    pickle.loads(pickle.dumps(again))
    assert not met
