"""A learner that takes no weights, where the design calls for them."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from etereg import EteError, ete

pytestmark = pytest.mark.filterwarnings("ignore::etereg.EteWarning")

NEIGHBOURS = KNeighborsRegressor(30)


class Swallows(RegressorMixin, BaseEstimator):
    def fit(self, x, y, **ignored):
        self.inner_ = LinearRegression().fit(x, y)
        return self

    def predict(self, x):
        return self.inner_.predict(x)


class Objects(Swallows):
    def fit(self, x, y, sample_weight=None):
        if sample_weight is not None:
            raise NotImplementedError
        return super().fit(x, y)


@pytest.fixture(scope="module")
def sites():
    """The site with high responses treats 80%, and the other 20%."""
    rng, site = np.random.default_rng(0), np.arange(2000) % 2
    chance, x = 0.2 + 0.6 * site, rng.normal(size=2000)
    m = x + 2 * site + rng.normal(scale=0.5, size=2000)
    z = (rng.random(2000) < chance).astype(int)
    y = z * m + rng.normal(size=2000)
    return pd.DataFrame({"Y": y, "Z": z, "M": m, "X": x, "site": site, "p": chance})


def fit(sites, learner, **options):
    return ete("Y ~ Z | M ~ X", sites, learner={"pv": learner}, folds=2, **options)


@pytest.mark.parametrize(
    ("learner", "options"),
    [
        (NEIGHBOURS, {"blocks": "site"}),
        (NEIGHBOURS, {"propensity": "p", "estimator": "eif"}),
        (make_pipeline(StandardScaler(), NEIGHBOURS), {"blocks": "site"}),
        (GridSearchCV(NEIGHBOURS, {"n_neighbors": [30]}, cv=2), {"blocks": "site"}),
        ([NEIGHBOURS, Swallows()], {"blocks": "site"}),
        (Swallows(), {"blocks": "site"}),
        (Objects(), {"blocks": "site"}),
    ],
)
def test_the_score_is_that_of_the_whole_sample(sites, learner, options):
    # E[M(1) | X] is X + 1. Among the treated alone it is X + 1.6, and the error is about 0.04.
    gap = fit(sites, learner, **options).nuisances["h1"] - sites["X"]
    assert gap.mean() == pytest.approx(1, abs=0.15)


def test_the_draws_follow_the_seed(sites):
    options = {"blocks": "site", "estimator": "moment", "n_boot": 3}
    first, again, other = (fit(sites, Swallows(), seed=s, **options) for s in (1, 1, 2))
    assert first.params.equals(again.params)
    assert first.bse.equals(again.bse)
    assert not first.params.equals(other.params)


def test_the_users_own_weights_are_still_refused(sites):
    with pytest.raises(EteError, match="cannot take weights"):
        fit(sites.assign(w=1 + sites.index % 3), NEIGHBOURS, blocks="site", weights="w")


def test_another_fault_is_not_laid_to_the_weights(sites):
    with pytest.raises(EteError, match="fit_intercept") as caught:
        fit(sites, LinearRegression(fit_intercept="yes"), blocks="site")
    assert "weight" not in str(caught.value)
