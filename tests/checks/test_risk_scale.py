"""A given risk that cannot enter a ratio model on the link's scale."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

from etereg import ete
from tests.helpers import allowed, warns

OPTIONS = {"score": "given", "propensity": 0.5}


@pytest.fixture(scope="module")
def d():
    """The odds ratio is exp(-0.7) at every risk."""
    rng, n = np.random.default_rng(0), 4000
    d = pd.DataFrame({"x": rng.normal(size=n), "z": rng.integers(2, size=n)})
    d["risk"] = expit(-2.5 + 1.2 * rng.normal(size=n))
    d["y"] = rng.binomial(1, expit(logit(d.risk) - 0.7 * d.z))
    return d


@pytest.mark.parametrize(
    "form", [lambda r: 100 * r, lambda r: r.round(2), lambda r: (100 * r).round()]
)
def test_the_hint_restores_the_curve(d, form):
    data = d.assign(**{"the risk": form(d.risk)})
    with allowed("bent-link"), warns("risk-not-linked", "'the risk'") as caught:
        ete("y ~ z | `the risk` ~ x", data, model="odds-ratio", **OPTIONS)
    fix = re.search(r"write (.*) in its place", " ".join(str(w.message) for w in caught))[1]
    row = ete(f"y ~ z | {fix} ~ x", data, model="odds-ratio", **OPTIONS).curve([0.02]).iloc[0]
    assert abs(row["estimate"] - (expit(logit(0.02) - 0.7) - 0.02)) < 2 * row["std_err"]


def test_under_a_log_link_only_zeros_matter(d):
    with allowed("bent-link"):
        ete("y ~ z | I(100 * risk) ~ x", d, model="risk-ratio", **OPTIONS)
        with warns("risk-not-linked", "np.clip(risk.round(2), 0.005, 0.995)"):
            ete("y ~ z | risk.round(2) ~ x", d, model="risk-ratio", **OPTIONS)


def test_ages_points_and_flags_enter_as_they_are(d):
    rng, n = np.random.default_rng(1), len(d)
    for score in (rng.integers(18, 90, n), rng.poisson(2.5, n), rng.integers(2, size=n), d.x):
        y = rng.binomial(1, expit(-2 + 0.6 * (score - score.mean()) / score.std() - 0.7 * d.z))
        res = ete("y ~ z | t ~ risk", d.assign(y=y, t=score), model="odds-ratio", **OPTIONS)
        assert not res.warnings
