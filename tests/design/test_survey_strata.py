"""A survey's strata, against a plain re-derivation and against R's survey package."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.real_studies import STUDIES
from etereg import EteError, datasets, ete
from tests.design.test_blocks import contrasts
from tests.helpers import FORMULA, assert_same, warns

SURVEY = {"strata": "stratum", "cluster": "unit", "weights": "w"}


@pytest.fixture
def survey():
    """Twelve strata of four units, whose numbers start again in each."""
    frame = datasets.simulate(2400)
    frame = frame.assign(stratum=frame.index // 200, unit=frame.index % 4, w=1.0 + frame.index % 3)
    return frame.assign(Y=frame["Y"] + frame["Z"] * frame["stratum"] / 4)


def linearised_error(frame, res, units):
    """Of the weighted mean of the AIPW contrast, with zero for the rows that were not used."""
    used = frame.loc[res.nuisances.index]
    parts = used["w"] * (contrasts(used, res) - res.ate.estimate) / used["w"].sum()
    totals = parts.reindex(frame.index, fill_value=0).groupby([frame["stratum"], units]).sum()
    by_stratum = totals.groupby("stratum")
    return np.sqrt((by_stratum.var() * by_stratum.size()).fillna(by_stratum.sum() ** 2).sum())


@pytest.mark.parametrize("subset", [None, "(unit > 0 or stratum > 5) and X1 < 1"])
def test_the_error_is_that_of_units_within_strata(survey, subset):
    res = ete(FORMULA, survey, subset=subset, **SURVEY)
    assert_allclose(res.ate.std_err, linearised_error(survey, res, survey["unit"]))
    assert res.df_resid == 48 - 12
    assert ("6 have no rows here" in " ".join(res.summary().as_text().split())) == bool(subset)
    folds = res.nuisances["fold"].groupby([survey["stratum"], survey["unit"]])
    assert folds.nunique().max() == 1
    assert_same(pickle.loads(pickle.dumps(res)).groups(), res.groups())
    assert_same(ete(FORMULA, survey, subset=subset, nuisances=res.nuisances, **SURVEY), res)


def test_without_clusters_the_units_are_rows(survey):
    res = ete(FORMULA, survey, strata="stratum", weights="w", subset="X1 < 1")
    assert_allclose(res.ate.std_err, linearised_error(survey, res, survey.index))
    smoother = res.smooth()
    pointwise, uniform = (smoother.curve(band=band)["std_err"] for band in ("pointwise", "uniform"))
    assert_allclose(pointwise, uniform)


def test_a_stratum_of_one_unit_is_centred_overall(survey):
    survey.loc[survey["stratum"] == 3, "unit"] = 0
    with warns("lone-units", 1, 12, "'stratum'", "cluster", "(3)"):
        res = ete(FORMULA, survey, **SURVEY)
    assert_allclose(res.ate.std_err, linearised_error(survey, res, survey["unit"]))


def test_the_bootstrap_follows_the_strata(survey):
    design = ete(FORMULA, survey, subset="unit > 0 or stratum > 5", **SURVEY)._fit.sample.design
    values = design.clusters // 4 + np.sin(design.clusters)
    counts = design.resample(4000, [0, 1], np.random.default_rng(0)) * design.weights
    centred = values - np.average(values, weights=design.weights)
    variance = np.var(counts @ centred / len(values))
    assert_allclose(variance, design.covariance(centred[None]).item(), rtol=0.08)


def test_messages_tell_strata_from_blocks(survey):
    with pytest.raises(EteError, match=r"single cluster.*cluster="):
        ete(FORMULA, survey, strata="stratum", cluster="stratum")
    with pytest.raises(EteError, match=r"blocks= for.*randomised.*strata= for.*survey"):
        ete(FORMULA, survey, stratify="stratum")
    pairs = survey.assign(Z=survey.index % 2, pair=survey.index // 2)
    with pytest.raises(EteError, match="matched sets"):
        ete(FORMULA, pairs, blocks="pair", strata="unit")


@pytest.mark.filterwarnings("ignore::etereg.EteWarning")
@pytest.mark.parametrize(
    ("domain", "mean", "error"),
    [
        ("Age >= 20", -0.02430524485, 0.007352491693),
        ("Age >= 60 and Race1 == 'Mexican'", -0.001522447399, 0.06030445029),
    ],
)
def test_nhanes_agrees_with_r(nhanes, domain, mean, error):
    """R's figures are from survey 4.5, with each analysed row's AIPW contrast as ``gamma``:

    design <- svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTINT2YR, nest = TRUE, data = d)
    svymean(~gamma, subset(design, !is.na(gamma)))
    """
    res = STUDIES["NHANES"].fit(nhanes, subset=domain)
    assert_allclose([res.ate.estimate, res.ate.std_err], [mean, error], rtol=1e-6)
