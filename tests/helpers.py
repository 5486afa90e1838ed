import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from etereg import WeakScoreWarning, datasets

ROOT = Path(__file__).parents[1]
FORMULA = "Y ~ Z | M ~ X1 + X2 + X3"
JOB_CORPS = "earny4 ~ assignment | trainy1 ~ " + " + ".join(datasets.JOB_CORPS_COVARIATES)


def assert_same(found, expected, rtol=1e-6):
    """Equal estimates and standard errors, relative to the standard errors."""
    scale = np.asarray(expected.bse)
    np.testing.assert_allclose(
        found.params / scale, expected.params / scale, rtol=0, atol=10 * rtol
    )
    np.testing.assert_allclose(found.bse, scale, rtol=rtol)


@contextmanager
def weak_scores_allowed():
    """For tests of algebra, which holds however weak the score is."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", WeakScoreWarning)
        yield
