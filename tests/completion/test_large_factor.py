"""A factor too large for dummies still explains who is lost."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from etereg import ete


@pytest.mark.parametrize("outcome", ["Y", "risk(time, died, 1)"])
def test_loss_that_depends_on_the_level_is_adjusted_for(outcome):
    rng, n, levels = np.random.default_rng(0), 40_000, 500
    site = rng.integers(levels, size=n)
    effect, x = rng.choice([-1.0, 1.0], levels)[site], rng.normal(size=n)
    y, onset = effect + x + rng.normal(size=n), rng.exponential(np.exp(-effect - x / 2))
    left = rng.exponential(2 * np.exp(-effect / 2))
    data = pd.DataFrame({"site": site, "X": x, "Z": rng.integers(2, size=n)})
    data["Y"] = np.where(rng.random(n) < expit(1 + effect), y, np.nan)
    data = data.assign(time=np.minimum(onset, left), died=onset <= left)
    formula = f"{outcome} ~ Z | {outcome} ~ X + C(site)"
    res = ete(formula, data, score="s0", missing="adjust", propensity=0.5, max_memory="200MB")
    errors = res.nuisances[f"completed[{outcome}]"] - (y if outcome == "Y" else onset <= 1)
    assert abs(errors.mean()) < 3.5 * errors.sem() < 0.02
