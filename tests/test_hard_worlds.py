"""A few runs in each hard world. `benchmarks.hard_worlds` makes a thousand."""

import pandas as pd
import pytest
from scipy import stats

from benchmarks.hard_worlds import TARGET, rates, run
from benchmarks.worlds import WORLDS

RUNS = 12

pytestmark = pytest.mark.filterwarnings("ignore::etereg.EteWarning")


@pytest.mark.parametrize("world", WORLDS)
def test_no_test_rejects_a_true_null_often(world, monkeypatch):
    monkeypatch.setattr("etereg.recommended.MOST_REPEATS", 12)  # 200 would take a minute
    runs = RUNS // 2 if world.startswith("study") else RUNS  # each has ten splits or more
    records = pd.DataFrame([run(world, seed)[0] for seed in range(runs)])
    rejected = rates(records).dropna() * runs
    assert len(rejected)
    assert rejected.max() <= stats.binom.ppf(0.999, runs, TARGET), rejected
