import warnings

import pytest

from etereg import WeakScoreWarning


@pytest.fixture(autouse=True)
def _weak_scores_allowed():
    """The completion does not depend on how well the score predicts."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", WeakScoreWarning)
        yield
