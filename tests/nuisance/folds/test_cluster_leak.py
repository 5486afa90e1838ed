"""Sites that are both blocks and clusters, with covariates that describe the sites."""

import numpy as np
import pandas as pd
import pytest

from etereg import ete
from etereg.base.old_faults import design_faults
from tests.helpers import warns

DESIGN = {"blocks": "site", "cluster": "site"}


def study(seed, sites=40, rows=30, columns=15):
    """The true score is 1.2 x, and the slope over it is 1. The sites' columns are noise."""
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(sites), rows)
    x, z = rng.standard_normal(len(site)), np.arange(len(site)) % 2
    frame = pd.DataFrame(rng.standard_normal((sites, columns))[site]).add_prefix("w")
    formula = "y ~ z | m ~ " + " + ".join(["x", *frame])
    m = 1.2 * x + rng.standard_normal(sites)[site] + rng.standard_normal(len(site))
    y = z * (1 + 1.2 * x) + rng.standard_normal(len(site))
    return formula, frame.assign(x=x, z=z, m=m, y=y, site=site)


def splits_sites(res, frame):
    return frame.assign(fold=res._fit.crossfit.repeats[0].fold).groupby("site").fold.nunique() > 1


@pytest.mark.filterwarnings("ignore::etereg.EteWarning")
def test_the_slope_is_not_shrunk():
    # Folds that split the sites give about 1.44 / (1.44 + 15 / 40), or 0.79.
    slopes = [ete(*study(seed), **DESIGN).params["effect:score"] for seed in range(60)]
    assert np.median(slopes) == pytest.approx(1, abs=0.1)


def test_sites_stay_whole_and_the_summary_says_why():
    formula, frame = study(0, columns=4)
    res = ete(formula, frame, **DESIGN)
    assert not splits_sites(res, frame).any()
    assert "covariates describe the clusters" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize(
    ("columns", "term", "options"),
    [(1, "", DESIGN), (4, "", {"blocks": "site"}), (4, " + C(site)", DESIGN)],
)
@pytest.mark.filterwarnings("ignore::etereg.DataWarning")
def test_other_designs_still_split_their_sites(columns, term, options):
    formula, frame = study(0, columns=columns)
    assert splits_sites(ete(formula + term, frame, **options), frame).all()


@pytest.mark.parametrize("reason", ["few sites", "gaps", "own folds"])
@pytest.mark.filterwarnings("ignore::etereg.DataWarning", "ignore::etereg.WeakScoreWarning")
def test_sites_that_must_be_split_get_a_warning(reason):
    formula, frame = study(0, sites=8 if reason == "few sites" else 40, columns=4)
    options = {"folds": frame.index // 2 % 5} if reason == "own folds" else {}
    if reason == "gaps":
        frame.loc[::23, "y"] = np.nan
    with warns("cluster-leak"):
        ete(formula, frame, missing="adjust", **DESIGN, **options)


@pytest.mark.filterwarnings("ignore::etereg.EteWarning")
def test_a_fit_with_the_folds_of_an_old_release_is_called_wrong():
    formula, frame = study(0, columns=4)
    split = ete(formula, frame, folds=frame.index // 2 % 5, **DESIGN)
    assert ["luck" in fault for fault in design_faults(split._fit)] == [True]
    assert not list(design_faults(ete(formula, frame, **DESIGN)._fit))
