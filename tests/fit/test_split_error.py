"""``repeats="auto"``, the split error, and the limits on folds."""

import re

import numpy as np
import pytest

from benchmarks.designs import Design
from etereg import EteError, ete
from etereg.fit import split_error
from etereg.thresholds import FIRST_REPEATS
from tests.helpers import assert_same, warns

NOISY = Design(noise=12)
FORMULA = NOISY.formula


@pytest.fixture(scope="module")
def small():
    return NOISY.draw(500, 2)


def test_auto_settles_the_splits_and_equals_asking_for_that_many(small):
    res = ete(FORMULA, small, repeats="auto")
    count = len(res.nuisances.filter(regex="^mu1").columns)
    assert count > FIRST_REPEATS
    assert (res.diagnostics.split_error < 0.05 * res.bse).all()
    explicit = ete(FORMULA, small, repeats=count)
    assert_same(res, explicit)
    np.testing.assert_allclose(res.predict(small[:20]), explicit.predict(small[:20]))


@pytest.mark.filterwarnings("ignore::etereg.WeakScoreWarning")
def test_the_split_error_is_the_spread_over_seeds(small):
    fits = [ete(FORMULA, small, repeats=4, seed=seed) for seed in range(40)]
    stated = np.sqrt(np.mean([res.diagnostics.split_error**2 for res in fits], axis=0))
    # The SD of 40 values is itself uncertain by 11%.
    np.testing.assert_allclose(stated, np.std([res.params for res in fits], axis=0), rtol=0.3)


def test_auto_says_when_it_stops_at_its_cap(small, monkeypatch):
    monkeypatch.setattr(split_error, "MOST_REPEATS", FIRST_REPEATS)
    with warns("unsettled-splits", "10 splits"):
        ete(FORMULA, small, repeats="auto")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"repeats": "Auto"}, "Did you mean 'auto'"),
        ({"repeats": "auto", "estimator": "moment"}, "needs random splits"),
        ({"folds": 20_000}, "above the limit"),
        ({"folds": 100, "max_memory": "3MB"}, "100 folds would need"),
    ],
)
def test_refusals(small, options, message):
    with pytest.raises(EteError, match=message):
        ete(FORMULA, small, **options)


@pytest.mark.filterwarnings("ignore::etereg.WeakScoreWarning")
def test_the_printed_error_is_no_less_than_that_of_the_groups(small):
    fits = [ete(FORMULA, small, repeats=4, seed=seed) for seed in range(30)]
    groups = [res.groups() for res in fits]
    moved = np.std([g.params for g in groups], axis=0, ddof=1) / np.mean(
        [g.bse for g in groups], axis=0
    )
    printed = float(re.search(r"At most ([\d.]+)%", str(fits[0].summary(slim=True)))[1]) / 100
    assert moved.max() < printed < 2 * moved.max()
    assert f"At most {printed:.1%}" in str(fits[0].summary())
