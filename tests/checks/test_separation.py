"""A ratio model over a risk that a rare level drives to zero."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from etereg import EteError, ete
from tests.helpers import assert_warned, codes

pytestmark = pytest.mark.filterwarnings("ignore::etereg.EteWarning")

FORMULA = "y ~ z | y ~ x + common + rare"


@pytest.fixture(scope="module")
def trial():
    """One of the 20 controls with `rare` has the event."""
    rng, n = np.random.default_rng(0), 4000
    x, z, rare = rng.standard_normal(n), np.arange(n) % 2, np.arange(n) < 40
    y = (rng.random(n) < expit(-2 + 1.2 * x - 0.4 * z)) & ~(rare & (z == 0))
    y[0] = True
    return pd.DataFrame({"x": x, "z": z, "y": y, "rare": rare, "common": rng.random(n) < 0.4})


@pytest.mark.parametrize("model", ["odds-ratio", "risk-ratio"])
@pytest.mark.parametrize("options", [{}, {"repeats": 3}, {"estimator": "eif"}])
def test_the_separating_covariate_is_named(trial, model, options):
    try:
        raised = ete(FORMULA, trial, score="s0", model=model, **options).warnings
    except EteError as error:  # the equation has no root, and the refusal gives the cause
        text = str(error)
        assert "logarithm" in text
    else:
        assert_warned(raised, "separation", "'rare'")
        text = " ".join(map(str, raised))
    assert "'rare'" in text
    assert "'common'" not in text


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ z | y ~ x + common", {"model": "odds-ratio"}),
        (FORMULA, {"model": "odds-ratio", "estimator": "aipw"}),
        (FORMULA, {"model": "linear"}),
    ],
)
def test_each_remedy_ends_the_warning(trial, formula, options):
    res = ete(formula, trial, score="s0", **options)
    assert "separation" not in codes(res.warnings)


def test_shards_say_it_once(trial):
    dd = pytest.importorskip("dask.dataframe")
    table = dd.from_pandas(trial, npartitions=2)
    res = ete(FORMULA, table, score="s0", model="odds-ratio", shards=2)
    assert codes(res.warnings).count("separation") == 1
