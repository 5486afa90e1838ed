import os
from pathlib import Path

import matplotlib
import pytest
from threadpoolctl import threadpool_limits

from etereg import datasets, ete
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
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def df():
    return datasets.simulate(800, seed=1)


@pytest.fixture(scope="session")
def res():
    """The default fit of ``df``."""
    return ete(FORMULA, datasets.simulate(800, seed=1))


@pytest.fixture(scope="session")
def job_corps_folder():
    beside = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("ETEREG_DATA", beside))
    if not (folder / "JC.RData").is_file():
        pytest.skip("the Job Corps data are absent; set ETEREG_DATA to a folder with JC.RData")
    return folder


@pytest.fixture(scope="session")
def job_corps(job_corps_folder):
    return datasets.load_job_corps(job_corps_folder)
