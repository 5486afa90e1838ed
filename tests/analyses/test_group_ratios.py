"""The groups' relative effects and numbers needed to treat."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit, logit

from benchmarks.sites import Study
from etereg import EteError, ete
from tests import manual
from tests.helpers import warns


@pytest.fixture
def trial():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"X": rng.normal(size=3000), "Z": rng.integers(2, size=3000)})
    index = -1 + frame["X"] - 0.5 * frame["Z"]
    return frame.assign(Y=rng.binomial(1, expit(index)), count=rng.poisson(np.exp(index)))


def fit(frame, outcome="Y"):
    return ete(f"{outcome} ~ Z | X ~ X", frame, score="given", propensity=0.5)


@pytest.mark.filterwarnings("ignore:The .* link function does not respect the domain")
@pytest.mark.parametrize(
    ("outcome", "method", "scale", "link"),
    [
        ("Y", "risk_ratios", "ratio", sm.families.links.Log()),
        ("count", "risk_ratios", "ratio", sm.families.links.Log()),
        ("Y", "odds_ratios", "odds-ratio", sm.families.links.Logit()),
    ],
)
def test_ratios_are_those_of_a_saturated_model(trial, outcome, method, scale, link):
    trial["Y"] = trial[outcome]
    res = fit(trial)
    groups = res.groups(3)
    values = np.concatenate(manual.aipw(trial, res.nuisances))
    member, person = np.tile(groups.membership.cat.codes, 2), np.tile(trial.index, 2)
    both = pd.DataFrame({"value": values, "group": member, "treated": np.repeat([1, 0], 3000)})
    family = sm.families.Gaussian(link, check_link=False)
    model = smf.glm("value ~ 0 + C(group) + C(group):treated", both, family=family)
    options = {"groups": person, "use_correction": False}
    plain = model.fit(np.repeat([-1.0, 0], 3), cov_type="cluster", cov_kwds=options, tol=1e-13)

    found = getattr(groups, method)()
    assert_allclose(np.log(found.iloc[:, 0]), plain.params[3:], rtol=1e-5)
    assert_allclose(np.log(found[["lower", "upper"]]), plain.conf_int()[3:], atol=1e-5)
    equal = plain.wald_test(np.diff(np.eye(6)[3:], axis=0), scalar=True)
    assert_allclose(groups.test_equality(scale).pvalue, equal.pvalue, rtol=1e-4)


def test_the_number_needed_to_treat_inverts_the_effect_and_its_limits(trial):
    groups = fit(trial.assign(Y=trial["Y"].where(trial["X"] > 0, trial.index % 2))).groups(cuts=[0])
    needed, (low, high) = groups.number_needed_to_treat(), groups.conf_int().to_numpy()
    assert_allclose(needed["nnt"], 1 / groups.params.abs())
    assert needed["direction"].iloc[1] == "fewer"
    assert_allclose(needed.iloc[1, 2:].astype(float), [*(-1 / high), np.nan])
    assert low[0] < 0 < low[1]
    assert needed["upper"].iloc[0] == np.inf
    assert_allclose(needed[["lower", "opposite_lower"]].iloc[0], np.sort(1 / abs(low)))


def test_an_undefined_group_does_not_block_the_others(trial):
    trial.loc[(trial["X"] < -1) & (trial["Z"] == 1), "Y"] = 0
    groups = fit(trial).groups(cuts=[-1, 0, 1])
    for ratios in (groups.risk_ratios, groups.odds_ratios):
        with warns("undefined-ratio", "group 1", "no events"):
            assert ratios().isna().any(axis=1).tolist() == [True, False, False, False]
    with warns("undefined-ratio", "group 1") as caught:
        test = groups.test_equality(scale="ratio")
    assert (test.df, test.null) == (2, "groups 2, 3, 4 have the same risk ratio")
    assert str(caught[0].message) in " ".join(groups.summary().as_text().split())


def test_ratios_are_refused_where_they_mean_nothing(trial):
    counts = fit(trial, "count").groups()
    for call in (counts.odds_ratios, counts.number_needed_to_treat):
        with pytest.raises(EteError, match="'count' is neither"):
            call()
    with pytest.raises(EteError, match="has negative values"):
        fit(trial, "I(count - 1)").groups().test_equality(scale="ratio")
    with pytest.raises(EteError, match="scale"):
        counts.test_equality(scale="log")


def test_a_censored_risk_has_ratios_though_its_completed_values_can_be_negative():
    groups = Study(frozenset({"censoring", "blocks"})).fit(3000, 0).groups()
    treated, control = groups.tidy()[["treated", "control"]].to_numpy().T
    assert_allclose(groups.risk_ratios()["risk_ratio"], treated / control)
    assert_allclose(np.log(groups.odds_ratios()["odds_ratio"]), logit(treated) - logit(control))
