"""The user's plain xgboost estimators are trained natively, to the same trees."""

import pickle

import numpy as np
import pytest
from lightgbm import LGBMClassifier
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from xgboost import XGBClassifier, XGBRegressor, XGBRFRegressor

from benchmarks.designs import Design
from etereg import EteError, ete
from etereg.nuisance.learners.user.native_xgboost import is_plain
from etereg.nuisance.paired_halves import halves_of_folds
from tests.helpers import FORMULA

pytestmark = pytest.mark.filterwarnings("ignore::etereg.EteWarning")  # so few trees underfit

X = ["X1", "X2", "X3"]
FEW = {"n_estimators": 5, "max_depth": 2, "n_jobs": 1}


def learners(wrap=lambda estimator: estimator, **settings):
    classifier, regressor = (wrap(kind(**FEW | settings)) for kind in (XGBClassifier, XGBRegressor))
    return {"propensity": classifier, "pv": classifier, "outcome": regressor}


@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ({}, {}),
        ({"subsample": 0.6, "colsample_bynode": 0.7, "max_bin": 16}, {"weights": "w"}),
        ({"subsample": 0.6, "random_state": 3, "tree_method": "hist"}, {"estimator": "eif"}),
        ({"gamma": 0.2, "reg_alpha": 1.0, "base_score": 0.3, "verbosity": 0}, {"folds": 3}),
    ],
)
def test_the_trees_are_those_of_the_estimators_own_fit(settings, options):
    frame, options = Design(weighted=True).draw(400, 0), {"folds": 5} | options
    assert all(map(is_plain, learners(**settings).values()))
    native = ete(FORMULA, frame, learner=learners(**settings), **options)
    wrapped = ete(FORMULA, frame, learner=learners(make_pipeline, **settings), **options)
    assert_frame_equal(native.nuisances, wrapped.nuisances, check_exact=True)


def test_a_regressor_sees_a_two_valued_target_on_its_own_scale():
    frame = Design().draw(400, 0).assign(M=lambda frame: 10 + 30 * frame["M"])
    regressor = XGBRegressor(gamma=50.0, **FEW)
    native, wrapped = (
        ete(FORMULA, frame, learner=learner, folds=5).nuisances
        for learner in (regressor, make_pipeline(regressor))
    )
    assert native["h1"].std() > 1
    assert_frame_equal(native, wrapped, check_exact=True)


def test_targets_with_different_bins_do_not_share_them():
    frame = Design().draw(400, 0)
    coarse, fine = learners(max_bin=4), learners()
    mixed = ete(FORMULA, frame, learner=fine | {"pv": coarse["pv"]}, folds=5).nuisances
    assert_array_equal(mixed["mu1"], ete(FORMULA, frame, learner=fine, folds=5).nuisances["mu1"])


@pytest.mark.parametrize(
    "estimator",
    [
        XGBRegressor(objective="count:poisson"),
        XGBRegressor(early_stopping_rounds=5),
        XGBRegressor(missing=-1),
        XGBRegressor(tree_method="exact"),
        XGBRegressor(booster="dart"),
        XGBRegressor(monotone_constraints={"X1": 1}),
        XGBRegressor(random_state=np.random.RandomState(0)),
        XGBRegressor(max_bin=np.int64(16)),
        XGBRegressor(n_estimators=0),
        XGBClassifier(seed=1),
        XGBRFRegressor(),
    ],
)
def test_any_other_setting_goes_through_fit(estimator):
    assert not is_plain(estimator)


def test_new_rows_are_predicted_alike_after_pickling():
    frame = Design().draw(400, 0)
    res = ete(FORMULA, frame, learner=learners(), folds=5)
    loaded = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(res))))
    assert_array_equal(loaded.predict(frame[:20]), res.predict(frame[:20]))


def test_bad_settings_name_the_nuisance():
    with pytest.raises(EteError, match=r"XGBRegressor.*outcome.*subsample"):
        ete(FORMULA, Design().draw(400, 0), learner={"outcome": XGBRegressor(subsample=2)})


def propensity_in_fold_zero(classifier, **options):
    """As fitted, then from all the other folds, and then as the mean of their two runs."""
    frame, learner = Design().draw(600, 0), {"propensity": classifier, "pv": LinearRegression()}
    nu = ete(FORMULA, frame, learner=learner, **options).nuisances

    def refit(folds):
        train, test = frame[nu["fold"].isin(folds)], frame[nu["fold"] == 0]
        return classifier.fit(train[X], train["Z"]).predict_proba(test[X])[:, 1]

    halves = np.mean([refit(run) for run in halves_of_folds(10)[0]], axis=0)
    return nu["pi"][nu["fold"] == 0], refit(range(1, 10)), halves


@pytest.mark.parametrize("classifier", [XGBClassifier(**FEW), LGBMClassifier(verbose=-1, **FEW)])
def test_a_boosted_propensity_takes_halves_only_beside_other_halves(classifier):
    found, _, halves = propensity_in_fold_zero(classifier)
    assert_allclose(found, halves, atol=1e-6)
    found, whole, _ = propensity_in_fold_zero(classifier, estimator="eif")
    assert_allclose(found, whole, atol=1e-6)


def test_other_propensities_use_all_their_training_rows():
    found, whole, _ = propensity_in_fold_zero(LogisticRegression())
    assert_allclose(found, whole, atol=1e-6)
