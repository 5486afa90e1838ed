"""The strata's standard errors, and their further variables."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from etereg import EteError, ete
from tests.helpers import plain_trial

FORMULA = "y ~ z | took ~ x1 + x2"


@pytest.fixture
def data():
    frame, rng = plain_trial(3000), np.random.default_rng(1)
    unit = frame.index // 10
    income = rng.normal(size=300)[unit] + 0.3 * frame["x1"]
    sex = rng.choice(["f", "m", None], len(frame))
    return frame.assign(unit=unit, w=rng.uniform(1, 4, len(frame)), income=income, sex=sex)


@pytest.mark.parametrize(
    "design", [{}, {"weights": "w"}, {"weights": "w", "cluster": "unit"}], ids=str
)
def test_the_difference_is_that_of_a_regression_on_the_group(data, design):
    res = ete(FORMULA, data, **design)
    found = (
        res.describe_strata(3, variables=["income", "sex"]).tidy().set_index(["variable", "level"])
    )
    data = data.assign(
        group=res.groups(3).membership,
        f=(data["sex"] == "f").where(data["sex"].notna()).astype(float),
    )
    for row, name in ((("x2", ""), "x2"), (("income", ""), "income"), (("sex", "f"), "f")):
        known = data.dropna(subset=name)
        errors = {"cov_type": "HC0"}
        if "cluster" in design:
            errors = {"cov_type": "cluster", "cov_kwds": {"groups": known["unit"]}}
        plain = smf.wls(f"{name} ~ group", known, weights=known["w"] if design else 1).fit(**errors)
        assert_allclose(found.loc[row, "difference"], plain.params.iloc[2])
        assert_allclose(found.loc[row, "std_err"], plain.bse.iloc[2], rtol=0.01)
        assert_allclose(found.loc[row, "pvalue"], plain.pvalues.iloc[2], atol=0.01)


def test_variables_come_by_name_or_as_values_under_their_labels(data):
    res = ete(
        FORMULA, data.assign(band=pd.cut(data["income"], [-9, 0, 9])), labels={"income": "Pay"}
    )
    by_name = res.describe_strata(variables=["income", "x1", "sex"])
    pd.testing.assert_frame_equal(
        by_name.tidy(), res.describe_strata(variables=data[["income", "x1", "sex"]]).tidy()
    )
    assert "Pay" in str(by_name)
    assert len(res.describe_strata(variables="band").tidy()) == 4


def test_a_variable_that_few_people_have_gets_no_test(data):
    rare = data["income"].where(data["x1"].abs() > 3).rename("rare")
    row = ete(FORMULA, data).describe_strata(variables=rare).tidy().iloc[-1]
    assert row[["std_err", "pvalue"]].isna().all()


def test_what_is_not_a_baseline_variable_is_refused(data):
    res = ete(FORMULA, data)
    for variables, cause in (
        ("took", "not known before treatment"),
        ("incom", "Did you mean 'income'"),
        ({"x1": data["income"]}, "other values"),
        (data["unit"].astype(str), "too many"),
    ):
        with pytest.raises(EteError, match=cause):
            res.describe_strata(variables=variables)


def test_an_edited_text_column_is_never_described_as_it_is_now(data):
    res = ete(FORMULA, data)
    before = res.describe_strata(variables="sex").tidy()
    data.loc[:2000, "sex"] = "f"
    try:
        pd.testing.assert_frame_equal(res.describe_strata(variables="sex").tidy(), before)
    except EteError as error:  # pandas 2 edits in place
        assert "edited since the fit" in str(error)  # noqa: PT017
