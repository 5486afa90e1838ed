"""A table that is printed alone still says that its study is in doubt."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from etereg import ete, load

pytestmark = pytest.mark.filterwarnings("ignore::etereg.EteWarning")


@pytest.fixture(scope="module")
def res():
    rng, n = np.random.default_rng(0), 3000
    x, w = rng.standard_normal((2, n))
    z = 1 * (rng.random(n) < expit(4 * w))
    m = z * (rng.random(n) < expit(2 * x))
    y = np.where(rng.random(n) < 0.2, np.nan, x + m + rng.standard_normal(n))
    return ete("y ~ z | m ~ x + w", pd.DataFrame({"x": x, "w": w, "z": z, "m": m, "y": y}))


def printed(result):
    return " ".join(str(result.summary()).split())


@pytest.mark.parametrize(
    "analysis", ["groups", "smooth", "targeting", "sensitivity", "describe_strata", "average_ete"]
)
def test_overlap_and_lost_rows_are_repeated_once(res, analysis):
    text = printed(getattr(res, analysis)())
    for kind in ("OverlapWarning", "MissingDataWarning"):
        first = next(w for w in res.warnings if type(w).__name__ == kind)
        assert text.count(str(first)[:50]) == 1


def test_also_without_rows(res):
    saved = io.BytesIO()
    res.save(saved, remove_data=True)
    saved.seek(0)
    loaded = load(saved)
    (overlap,) = (warning for warning in loaded.warnings if warning.code == "poor-overlap")
    assert printed(loaded.groups()).count(str(overlap)[:50]) == 1
