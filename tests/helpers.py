import io
import re
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from etereg import EteWarning, WeakScoreWarning, datasets, load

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
def warns(code, *facts, category=EteWarning):
    """Expect a warning with this code, whose text names each fact: a column, a count, a remedy.

    A fact is text, a number or a compiled pattern. Every other warning is issued again, so an
    unexpected one still fails the test.
    """
    with _taken(lambda warning: _matches(warning, code, facts, category)) as record:
        yield record
        assert_warned([found.message for found in record], code, *facts, category=category)


def allowed(code):
    """Let warnings with this code pass, if there are any."""
    return _taken(lambda warning: _matches(warning, code))


def assert_warned(raised, code, *facts, category=EteWarning):
    """The same as `warns` for a list of warnings, such as ``res.warnings``."""
    found = [(getattr(warning, "code", None), warning) for warning in raised]
    assert any(_matches(warning, code, facts, category) for _, warning in found), (
        f"No {category.__name__} {code!r} that names {facts} among {found}"
    )


def codes(raised):
    return [warning.code for warning in raised]


@contextmanager
def _taken(is_expected):
    with warnings.catch_warnings(record=True, action="always") as record:
        yield record
    for found in record:
        if not is_expected(found.message):
            warnings.warn_explicit(found.message, found.category, found.filename, found.lineno)


def _matches(warning, code, facts=(), category=EteWarning):
    is_ours = isinstance(warning, category) and warning.code == code
    return is_ours and all(_pattern(fact).search(str(warning)) for fact in facts)


def _pattern(fact):
    """A number must stand whole: 4 is not found in 40, 0.4 or 4,000."""
    if isinstance(fact, re.Pattern):
        return fact
    text = str(fact)
    before = r"(?<!\d)(?<!\d[.,])" if text[0].isdigit() else ""
    after = r"(?![.,]?\d)" if text[-1].isdigit() else ""
    return re.compile(before + re.escape(text) + after)


def plain_trial(n=1200, seed=0):
    """Randomised. ``took`` is M, ``y`` a positive amount and ``event`` an event."""
    rng = np.random.default_rng(seed)
    x1, x2, noise = rng.standard_normal((3, n))
    z = rng.integers(2, size=n)
    took = 1 * (rng.random(n) < expit(x1 + 1.5 * z - 1))
    event = 1 * (rng.random(n) < expit(x1 + 0.5 * x2 - 0.7 * z - 0.5))
    y = 20 + x1 + x2 + 2 * took + noise
    return pd.DataFrame({"x1": x1, "x2": x2, "z": z, "took": took, "event": event, "y": y})


def saved(res):
    file = io.BytesIO()
    res.save(file, remove_data=True)
    return file.getvalue()


def without_rows(res):
    return load(io.BytesIO(saved(res)))
