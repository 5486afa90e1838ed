import hashlib
import threading
import time
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pandas as pd
import pytest
import rdata
from numpy.testing import assert_allclose

from etereg import EteError, datasets
from etereg.datasets import _studies


@pytest.mark.parametrize("design", ["calibrated", "printed"])
def test_quadrature_agrees_with_the_drawn_potential_outcomes(design):
    frame = datasets.simulate(400_000, design, potential_outcomes=True)
    truth = datasets.true_params(design)
    for block, y in (("treated", frame.Y1), ("control", frame.Y0), ("effect", frame.Y1 - frame.Y0)):
        fitted, cov = np.polyfit(frame["s1"], y, 1, cov=True)
        gap = fitted[::-1] - truth.filter(like=block)
        assert (np.abs(gap) < 4 * np.sqrt(np.diag(cov))[::-1]).all()
    assert_allclose(frame[["M1", "M0", "Z"]].mean(), frame[["s1", "s0", "pi"]].mean(), atol=0.003)
    errors = [
        frame[f"Y{z}"]
        - frame[f"mu{z}"]
        - (3 + z + 2 * frame.X1) * (frame[f"M{z}"] - frame[f"s{z}"])
        for z in (0, 1)
    ]
    assert_allclose(np.cov(errors), [[16, 8], [8, 16]], atol=0.15)
    assert np.cov(frame.M1 - frame.s1, frame.M0 - frame.s0)[0, 1] > 0.03


def test_scenario_b_only_transforms_the_covariates():
    a, b = datasets.simulate(50, potential_outcomes=True), datasets.simulate(50, scenario="B")
    assert list(b) == ["Y", "Z", "M", "X1", "X2", "X3"]
    assert_allclose(b, np.c_[a[["Y", "Z", "M"]], np.exp(a[["X1", "X2"]] / 2), np.sin(a["X3"])])
    assert a["Y"].equals(a["Y1"].where(a["Z"] == 1, a["Y0"]))
    assert b.attrs["true_params"] == datasets.true_params().to_dict()
    with pytest.raises(EteError, match="Unknown design"):
        datasets.simulate(50, "paper")


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A loopback server with a small stand-in for the pinned file."""
    requests = []
    monkeypatch.setattr(time, "sleep", lambda seconds: None)

    class Handler(SimpleHTTPRequestHandler):
        def do_GET(self):
            fault = self.server.faults.pop(0) if self.server.faults else None
            if fault is None:
                super().do_GET()
            elif fault == "busy":
                self.send_error(503)
            elif fault == "cut off":
                self.send_response(200)
                self.send_header("Content-Length", "1000")
                self.end_headers()
                self.wfile.write(b"a few bytes")

        def log_message(self, *args):
            requests.append(self.path)

    file = tmp_path / "JC.RData"
    rdata.write_rda(file, {"JC": pd.DataFrame({"assignment": [0.0, 1.0], "earny4": [1.5, 2.5]})})
    with HTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        server.faults = []
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/JC.RData"
        sha256 = hashlib.sha256(file.read_bytes()).hexdigest()
        monkeypatch.setattr(
            _studies, "JOB_CORPS", replace(_studies.JOB_CORPS, url=url, sha256=sha256)
        )
        monkeypatch.setenv("ETEREG_DATA", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield server, file, requests
        server.shutdown()


def test_the_file_is_downloaded_once(served):
    first, second = datasets.load_job_corps(), datasets.load_job_corps()
    assert first.to_dict("list") == {"assignment": [0, 1], "earny4": [1.5, 2.5]}
    assert first.equals(second)
    assert served[2] == ["/JC.RData"]


def test_a_failed_download_is_tried_again_but_not_for_ever(served):
    server = served[0]
    server.faults = ["busy"] * 5
    with pytest.raises(EteError, match="Could not download"):
        datasets.load_job_corps()
    assert len(server.faults) == 1
    server.faults = ["busy", "no answer", "cut off"]
    assert len(datasets.load_job_corps()) == 2
    assert not server.faults


def test_an_altered_file_is_refused_and_not_cached(served, tmp_path):
    served[1].write_bytes(b"something else")
    for path in (None, served[1]):
        with pytest.raises(EteError, match="SHA-256"):
            datasets.load_job_corps(path)
    assert not list((tmp_path / "cache").iterdir())


def test_offline_it_says_what_to_do(served):
    served[0].shutdown()
    served[0].server_close()
    with pytest.raises(EteError, match=r"offline.*load_job_corps\(path\)"):
        datasets.load_job_corps()


def test_the_pinned_file(job_corps, tmp_path):
    assert job_corps.shape == (9240, 46)
    assert tuple(job_corps.loc[:, "female":"alcoholmis"]) == datasets.JOB_CORPS_COVARIATES
    assert_allclose(job_corps.groupby("assignment")["trainy1"].mean(), [0.506, 0.846], atol=5e-4)
    job_corps.to_csv(tmp_path / "copy.csv", index=False)
    pd.testing.assert_frame_equal(datasets.load_job_corps(tmp_path / "copy.csv"), job_corps)
    with pytest.raises(EteError, match="no file"):
        datasets.load_job_corps(tmp_path / "absent.RData")


def test_the_gusto_file_and_a_copy_of_it(gusto, tmp_path):
    assert gusto.shape == (40830, 29)
    assert gusto.groupby("tx", observed=True)["day30"].sum().to_dict() == {
        "SK+tPA": 723,
        "SK": 1475,
        "tPA": 653,
    }
    some = gusto.head(2000)
    some.to_csv(tmp_path / "copy.csv", index=False)
    pd.testing.assert_frame_equal(datasets.load_gusto(tmp_path / "copy.csv"), some)
    some.assign(tx="aspirin").to_csv(tmp_path / "other.csv", index=False)
    with pytest.raises(EteError, match=r"CSV.*GUSTO-I.*'tx'"):
        datasets.load_gusto(tmp_path / "other.csv")
