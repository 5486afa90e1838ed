import os
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest
from threadpoolctl import threadpool_limits

from benchmarks.real_studies import STUDIES
from etereg import datasets, ete
from etereg.reporting import html_page
from tests.helpers import FORMULA

matplotlib.use("Agg")


@pytest.fixture(scope="session", autouse=True)
def _one_thread():
    """The tests run in parallel, where BLAS threads would only fight over the cores."""
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def df():
    return datasets.simulate(800, seed=1)


@pytest.fixture(scope="session")
def res():
    """The default fit of ``df``."""
    return ete(FORMULA, datasets.simulate(800, seed=1))


def _folder_with(name):
    beside = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("ETEREG_DATA", beside))
    if not (folder / name).is_file():
        pytest.skip(f"the data are absent; set ETEREG_DATA to a folder with {name}")
    return folder


@pytest.fixture(scope="session")
def job_corps_folder():
    return _folder_with("JC.RData")


@pytest.fixture(scope="session")
def gusto_folder():
    return _folder_with("gusto.rda")


@pytest.fixture(scope="session")
def gusto(gusto_folder):
    return datasets.load_gusto(gusto_folder)


def _real_study(name, file):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ETEREG_DATA", str(_folder_with(file)))
        return STUDIES[name].load()


@pytest.fixture(scope="session")
def rhc():
    return _real_study("RHC", "RHC.rda")


@pytest.fixture(scope="session")
def nhanes():
    return _real_study("NHANES", "NHANESraw.rda")


@pytest.fixture(scope="session")
def job_corps(job_corps_folder):
    return datasets.load_job_corps(job_corps_folder)


@pytest.fixture
def unrendered(monkeypatch):
    """Reports build their figures but do not render them, which would take most of the time."""

    def image(drawing):
        plt.close(drawing.draw())
        return "", False

    monkeypatch.setattr(html_page, "_image", image)
