import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from etereg import EteWarning, WeakScoreWarning, datasets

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


@contextmanager
def warns(code, *facts):
    """Expect a warning with this code, whose text names each fact: a column, a count, a remedy."""
    with pytest.warns(EteWarning) as record:
        yield record
    assert_warned([found.message for found in record], code, *facts)


def assert_warned(raised, code, *facts):
    """The same for a list of warnings, such as ``res.warnings``."""
    texts = [str(warning) for warning in raised if getattr(warning, "code", None) == code]
    assert any(all(str(fact) in text for fact in facts) for text in texts), list(raised)


def codes(raised):
    return [warning.code for warning in raised]
