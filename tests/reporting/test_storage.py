import io
import os
import pickle
import stat
import threading

import pytest
from statsmodels.iolib.smpickle import load_pickle

from etereg import EteError, ete, load
from etereg.results import storage
from tests.helpers import FORMULA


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
    with pytest.raises(EteError, match="keep their rows"):
        res.save(tmp_path / "saved", remove_data=True)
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
