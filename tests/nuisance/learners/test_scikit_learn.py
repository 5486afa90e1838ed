"""Other people's estimators."""

import inspect
import pickle

import joblib
import numpy as np
import pytest
import sklearn
from lightgbm import LGBMClassifier
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import (
    TransformedTargetRegressor,
    make_column_selector,
    make_column_transformer,
)
from sklearn.ensemble import (
    BaggingClassifier,
    BaggingRegressor,
    HistGradientBoostingRegressor,
    StackingClassifier,
    StackingRegressor,
    VotingClassifier,
    VotingRegressor,
)
from sklearn.feature_selection import RFECV
from sklearn.linear_model import (
    GammaRegressor,
    LassoCV,
    LinearRegression,
    LogisticRegression,
    RidgeClassifier,
)
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, ShuffleSplit
from sklearn.multiclass import OneVsRestClassifier
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.tree import DecisionTreeRegressor
from xgboost import XGBClassifier, XGBRegressor

from etereg import EteError, datasets, ete
from etereg.warnings_and_threads import collected_warnings
from tests.helpers import FORMULA, warns, weak_scores_allowed

QUICK = {"folds": 2, "estimator": "eif", "propensity": 0.5}
WITH_FACTORS = FORMULA + " + g + h"


@pytest.fixture
def df():
    frame, rng = datasets.simulate(600, seed=1), np.random.default_rng(0)
    frame["g"], frame["h"] = rng.choice(list("abc"), 600), rng.choice(["<5", "5+"], 600)
    frame["Y"] += 10 * (frame["g"] == "b") + 5 * (frame["h"] == "<5")
    return frame.assign(w=rng.uniform(0.2, 3, 600), id=np.arange(600) // 10)


def predictions(frame, role, learner, formula=FORMULA, **options):
    nuisances = ete(formula, frame, learner={role: learner}, **QUICK | options).nuisances
    return nuisances["h1" if role == "pv" else "mu1"]


class Plain:
    """Follows none of scikit-learn's conventions, but for its methods' names."""

    def fit(self, x, y, **arguments):
        self.inner = LogisticRegression().fit(x, y, **arguments)

    def predict(self, x):
        return self.inner.predict(x)

    def predict_proba(self, x):
        return self.inner.predict_proba(x)[:, 1]


class Untagged(BaseEstimator, ClassifierMixin):  # in this order, the mixin's tags are lost
    def fit(self, x, y, **arguments):
        self.inner_ = LogisticRegression().fit(x, y, **arguments)
        self.classes_ = self.inner_.classes_
        return self

    def predict(self, x):
        return self.inner_.predict(x)

    def predict_proba(self, x):
        return self.inner_.predict_proba(x)


class LabelsOnly(BaseEstimator):
    def fit(self, x, y):
        self.classes_ = np.unique(y)
        return self

    def predict(self, x):
        return np.zeros(len(x))


class Careless(LinearRegression):
    def fit(self, x, y, **ignored):
        return super().fit(x, y)


class Probe(LinearRegression):
    """Fails unless it has one thread and the caller's configuration."""

    def __init__(self, n_jobs=None):
        super().__init__(n_jobs=n_jobs)

    def fit(self, x, y):
        assert self.n_jobs == 1
        assert sklearn.get_config()["working_memory"] == 77
        return super().fit(x, y)


def scaled(estimator):
    return make_pipeline(StandardScaler(), estimator)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    "learner",
    [
        Plain(),
        Untagged(),
        make_pipeline(FunctionTransformer(), Untagged()),
        OneVsRestClassifier(LogisticRegression()),  # it takes weights only by routing
        VotingClassifier([("a", LogisticRegression())], voting="soft"),
        GridSearchCV(LogisticRegression(), {"tol": [1e-4]}, cv=2),
    ],
)
def test_probabilities_are_used_wherever_there_are_any(df, learner, weights):
    expected = predictions(df, "pv", LogisticRegression(), weights=weights)
    assert_allclose(predictions(df, "pv", learner, weights=weights), expected)


def test_stacks_show_their_methods_only_once_fitted(df):
    stack = StackingClassifier([("a", scaled(LogisticRegression()))], cv=2)
    with collected_warnings():
        found = predictions(df, "pv", stack, weights="w")
    assert found.between(0.01, 0.99).all()
    assert found.corr(predictions(df, "pv", "glm", weights="w")) > 0.8
    stack = StackingRegressor([("a", scaled(LinearRegression()))], cv=2)
    found = predictions(df, "outcome", stack, weights="w")
    assert np.corrcoef(found, predictions(df, "outcome", "glm"))[0, 1] > 0.98


@pytest.mark.parametrize(
    ("role", "learner", "message"),
    [
        ("pv", LabelsOnly(), "no probabilities"),
        ("pv", VotingClassifier([("a", LogisticRegression())]), "voting='soft'"),
        ("outcome", LabelsOnly(), r"classifier.*binary"),
        ("outcome", Untagged(), r"classifier.*binary"),
        ("outcome", Plain(), r"classifier.*binary"),
    ],
)
def test_labels_are_never_taken_for_means(df, role, learner, message):
    with pytest.raises(EteError, match=message):
        predictions(df, role, learner)


WRAPPERS = [
    lambda inner: inner,
    lambda inner: VotingRegressor([("a", inner)]),
    lambda inner: GridSearchCV(inner, {}, cv=2),
    lambda inner: TransformedTargetRegressor(inner, transformer=StandardScaler()),
    lambda inner: scaled(GridSearchCV(VotingRegressor([("a", inner)]), {}, cv=2)),
    lambda inner: GridSearchCV(Pipeline([("a", LinearRegression())]), {"a": [inner]}, cv=2),
]


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("wrap", WRAPPERS)
def test_weights_reach_the_innermost_estimator(df, wrap, routing):
    if routing and wrap is WRAPPERS[4] and sklearn.__version__.startswith("1.4."):
        pytest.skip("with routing on, this scikit-learn cannot predict from a nested voter")
    with sklearn.config_context(enable_metadata_routing=routing):
        found = predictions(df, "outcome", wrap(scaled(LinearRegression())), weights="w")
    assert_allclose(found, predictions(df, "outcome", "glm", weights="w"))


@pytest.mark.parametrize("wrap", WRAPPERS)
def test_an_inner_estimator_without_weights_is_refused(df, wrap):
    with pytest.raises(EteError, match="cannot take weights"):
        predictions(df, "outcome", wrap(KNeighborsRegressor()), weights="w")


def test_weights_follow_the_users_own_routing(df):
    with sklearn.config_context(enable_metadata_routing=True):
        found = [
            predictions(
                df,
                "outcome",
                make_pipeline(
                    StandardScaler().set_fit_request(sample_weight=scaler),
                    LinearRegression(fit_intercept=False).set_fit_request(sample_weight=True),
                ),
                weights="w",
            )
            for scaler in (False, True)
        ]
    assert not np.allclose(*found)


@pytest.mark.parametrize("wrap", [scaled, *WRAPPERS[:4]])
def test_swallowed_weights_are_reported(df, wrap):
    with warns("learner", "Careless", "sample_weight", "ignore"):
        predictions(df, "outcome", wrap(Careless()), weights="w")


class OnlyLabels:
    fit, predict = Plain.fit, Plain.predict


@pytest.mark.parametrize(
    "learner", [OnlyLabels(), TransformedTargetRegressor(LogisticRegression())]
)
def test_a_classifier_that_hides_its_kind_is_reported(df, learner):
    binary = df.assign(Y=(df["Y"] > df["Y"].median()).astype(int))
    with warns("learner", "labels", "predict_proba"):
        predictions(binary, "outcome", learner)
    assert set(predictions(binary, "outcome", DecisionTreeRegressor())) == {0, 1}


def test_a_frozen_estimator_is_reported_and_left_unchanged(df):
    frozen = pytest.importorskip("sklearn.frozen")
    earlier = LinearRegression(n_jobs=2).fit(df[["X1", "X2", "X3"]].to_numpy(), df["Y"])
    with warns("learner", "frozen", "score='given'"):
        predictions(df, "outcome", frozen.FrozenEstimator(earlier))
    assert earlier.n_jobs == 2
    chain = scaled(LinearRegression()).fit(df[["X1", "X2", "X3"]].to_numpy(), df["Y"])
    with warns("learner", "frozen", "score='given'"):
        predictions(df, "outcome", frozen.FrozenEstimator(chain), weights="w")


@pytest.mark.parametrize(
    "learner",
    [
        XGBRegressor(early_stopping_rounds=2),
        StackingRegressor([("a", LassoCV(cv=GroupKFold(2)))]),
    ],
)
def test_an_error_leaves_out_forms_that_the_learner_never_asked_for(df, learner):
    with pytest.raises(EteError, match=r"ValueError: (Must have|The 'groups')"):
        predictions(df, "outcome", learner, WITH_FACTORS)


def test_a_regressor_sees_the_own_values_of_a_two_valued_variable(df):
    with collected_warnings():
        found = predictions(df.assign(M=2 + 3 * df["M"]), "pv", GammaRegressor(alpha=0))
    assert_allclose(found, 2 + 3 * predictions(df, "pv", "glm"), atol=1)


def by_columns(factors, numbers=("X1", "X2", "X3"), final=None):
    numbers = list(numbers) if isinstance(numbers, tuple) else numbers
    encoder = OneHotEncoder(drop="first", sparse_output=False)
    prepare = make_column_transformer((encoder, factors), (StandardScaler(), numbers))
    return make_pipeline(prepare, final or LinearRegression())


@pytest.mark.parametrize(
    "learner",
    [
        by_columns(["g", "h"]),
        by_columns(make_column_selector(dtype_exclude="number")),
        by_columns(make_column_selector(dtype_include="category")),
        by_columns(make_column_selector(dtype_include=object)),
        by_columns(["g"], make_column_selector(dtype_include="number")),
        by_columns(make_column_selector("^[gh]")),
        by_columns(["g[b]", "g[c]"], make_column_selector("^[Xh]")),
        make_pipeline(
            FunctionTransformer(lambda frame: frame.filter(regex="^[Xgh]")), LinearRegression()
        ),
    ],
)
def test_a_pipeline_selects_by_name_or_type(df, learner):
    found, expected = (
        ete(WITH_FACTORS, df, learner={"pv": pv, "outcome": pv}, **QUICK)
        for pv in (learner, LinearRegression())
    )
    assert_allclose(found.nuisances, expected.nuisances)
    assert_allclose(pickle.loads(pickle.dumps(found)).predict(df[:9]), expected.predict(df[:9]))


def test_a_selector_that_finds_nothing_is_reported(df):
    learner = by_columns(["g", "h"], make_column_selector(dtype_include=int))
    with warns("learner", "'X1', 'X2', 'X3'"):
        predictions(df, "outcome", learner, WITH_FACTORS)


def test_a_pipeline_that_drops_the_flag_of_filled_gaps_is_reported(df):
    df["X1"] = df["X1"].mask(df.index % 7 == 0)
    with warns("learner", "'X1[missing]'"):
        predictions(df, "outcome", by_columns(["g", "h"]), WITH_FACTORS, missing="adjust")
    whole = by_columns(["g", "h"], ("X1", "X1[missing]", "X2", "X3"))
    found, expected = (
        predictions(df, "outcome", learner, WITH_FACTORS, missing="adjust")
        for learner in (whole, "glm")
    )
    assert_allclose(found, expected)


def test_a_misspelt_column_is_named(df):
    with pytest.raises(EteError, match=r"outcome model.*column"):
        predictions(df, "outcome", by_columns(["gg"]), WITH_FACTORS)


def boosters():
    yield XGBRegressor(n_estimators=10, max_depth=2)
    lightgbm = pytest.importorskip("lightgbm")
    yield lightgbm.LGBMRegressor(n_estimators=10, verbose=-1)


@pytest.mark.parametrize("selection", [["X1"], ["g[b]"], make_column_selector(r"g\[")])
def test_boosters_accept_the_column_names(df, selection):
    def pipeline(booster):
        prepare = make_column_transformer(("passthrough", selection), remainder="passthrough")
        return make_pipeline(prepare, booster)

    for booster in boosters():
        with collected_warnings():
            expected = predictions(df, "outcome", pipeline(booster), WITH_FACTORS)
        framed = pipeline(booster).set_output(transform="pandas")
        assert_allclose(predictions(df, "outcome", framed, WITH_FACTORS), expected)


def test_boosters_accept_the_names_that_an_encoder_makes_of_levels(df):
    for booster in boosters():
        learner = by_columns(["g", "h"], final=booster)
        with collected_warnings():
            expected = predictions(df, "outcome", learner, WITH_FACTORS)
        learner.set_output(transform="pandas")
        assert_allclose(predictions(df, "outcome", learner, WITH_FACTORS), expected)


def test_boosters_accept_names_that_differ_only_by_a_space(df):
    frame, formula = df.rename(columns={"X1": "a b", "X2": "a_b"}), "Y ~ Z | M ~ `a b` + a_b + X3"
    for booster in boosters():
        prepare = make_column_transformer(("passthrough", ["a b", "a_b"]))
        pipeline = make_pipeline(prepare, booster)
        with collected_warnings():
            expected = predictions(frame, "outcome", pipeline, formula)
        pipeline.set_output(transform="pandas")
        assert_allclose(predictions(frame, "outcome", pipeline, formula), expected)


def test_a_factor_with_gaps_is_selected_whole(df):
    df["k"] = (df.index % 3).where(df.index % 7 > 0)
    found, expected = (
        predictions(df, "outcome", learner, FORMULA + " + C(k)", missing="adjust")
        for learner in (by_columns(["k"]), "glm")
    )
    assert_allclose(found, expected)


def test_settings_may_name_columns(df):
    booster = HistGradientBoostingRegressor(max_iter=20, categorical_features=["g"])
    found = predictions(df, "outcome", booster, WITH_FACTORS).groupby(df["g"]).mean()
    assert found["b"] > found["a"] + 5


def random_tree():
    return DecisionTreeRegressor(max_depth=3, max_features=1)


@pytest.mark.parametrize(
    "learner",
    [
        LassoCV(cv=KFold(2, shuffle=True)),
        scaled(StackingRegressor([("a", LinearRegression())], cv=KFold(2, shuffle=True))),
        GridSearchCV(
            Pipeline([("a", LinearRegression())]), {"a": [random_tree()]}, cv=ShuffleSplit(1)
        ),
        BaggingRegressor(random_tree(), 2),
    ],
)
def test_the_seed_reaches_nested_estimators_and_splitters(df, learner):
    options = {"folds": df.index % 2, "model": "constant"}
    first, again, other = (
        predictions(df, "outcome", learner, seed=s, **options) for s in (0, 0, 1)
    )
    assert first.equals(again)
    assert not first.equals(other)


def test_a_group_splitter_gets_the_clusters(df):
    splits = []

    class Watched(GroupKFold):
        def split(self, x, y, groups):
            splits.append(len(set(groups)) < len(x))
            return super().split(x, y, groups)

    predictions(df, "outcome", scaled(LassoCV(cv=Watched(2))), cluster="id")
    assert splits == [True] * 4


@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
def test_the_thread_limit_and_the_configuration_reach_every_part(df, backend):
    learner = VotingRegressor([("a", scaled(Probe())), ("b", Probe(-1))], n_jobs=-1)
    with sklearn.config_context(working_memory=77), joblib.parallel_config(backend=backend):
        found = predictions(df, "outcome", learner, n_jobs=2)
    assert_allclose(found, predictions(df, "outcome", "glm"))


def test_a_calibrated_pipeline_takes_weights(df):
    learner = CalibratedClassifierCV(scaled(LogisticRegression()), cv=2)
    with collected_warnings() as caught:
        weighted, plain = (predictions(df, "pv", learner, weights=w) for w in ("w", None))
    assert not any("weight" in str(warning) for warning in caught)
    assert not np.allclose(weighted, plain)


class Stepped(LinearRegression):
    def __init__(self, steps=100):
        super().__init__()
        self.steps = steps


class Shallow:
    def __init__(self, seed=None):
        self.seed = seed

    def get_params(self):
        return {"seed": self.seed}

    def fit(self, x, y, sample_weight=None):
        assert self.seed is not None
        self.inner = LinearRegression().fit(x, y, sample_weight)
        return self

    def predict(self, x):
        return self.inner.predict(x)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    "learner",
    [*map(Stepped, [100, None, [], [(0.1, 5)], [("warm", 5)]]), scaled(Stepped()), Shallow()],
)
def test_a_setting_named_steps_and_a_get_params_without_deep(df, learner, weights):
    expected = predictions(df, "outcome", LinearRegression(), weights=weights)
    assert_allclose(predictions(df, "outcome", learner, weights=weights), expected)


@pytest.mark.parametrize("source", [np.random.RandomState, np.random.default_rng])
@pytest.mark.parametrize("wrap", [lambda x: x, make_pipeline, lambda x: ["glm", x]])
def test_the_users_random_state_is_not_advanced(df, source, wrap):
    state = source(0)
    learner = wrap(XGBRegressor(n_estimators=3, subsample=0.5, random_state=state))
    first, second = (predictions(df, "outcome", learner) for _ in range(2))
    assert first.equals(second)
    assert state.random() == source(0).random()


@pytest.mark.skipif(
    "params" not in inspect.signature(RFECV.fit).parameters, reason="this RFECV takes no weights"
)
@pytest.mark.parametrize("wrap", [lambda x: x, make_pipeline])
@pytest.mark.parametrize(
    ("role", "inner", "scoring"),
    [
        ("outcome", LinearRegression(), None),
        ("outcome", LinearRegression(), "neg_mean_squared_error"),
        ("pv", LogisticRegression(), None),
    ],
)
def test_weights_reach_a_feature_elimination(df, wrap, role, inner, scoring):
    keeps_all = RFECV(inner, min_features_to_select=3, cv=2, scoring=scoring)
    expected = predictions(df, role, inner, weights="w")
    assert_allclose(predictions(df, role, wrap(keeps_all), weights="w"), expected)
    assert not np.allclose(predictions(df, role, inner), expected)
    assert keeps_all.scoring == scoring


class Margins(LogisticRegression):
    def predict_proba(self, x):
        return np.outer(self.decision_function(x), [-1, 1])


def logistic_loss(y, margin):
    chance = 1 / (1 + np.exp(-margin))
    return chance - y, chance * (1 - chance)


HINGE = XGBClassifier(n_estimators=5, objective="binary:hinge")


@pytest.mark.parametrize(
    "learner",
    [
        HINGE,
        make_pipeline(StandardScaler(), HINGE),
        GridSearchCV(HINGE, {"max_depth": [2]}, cv=2),
        VotingClassifier([("a", LogisticRegression()), ("b", HINGE)], voting="soft"),
        XGBClassifier(n_estimators=1, objective="binary:logitraw"),
        XGBRegressor(n_estimators=1, objective="binary:logitraw"),
        LGBMClassifier(n_estimators=1, objective=logistic_loss, verbose=-1),
        BaggingClassifier(RidgeClassifier(), 3),
        Margins(),
    ],
)
def test_a_margin_or_a_vote_is_not_a_probability(df, learner):
    with pytest.raises(EteError, match=r"pv model.*probabilit"):
        predictions(df, "pv", learner)


def test_a_margin_may_be_calibrated_or_stacked(df):
    margin = XGBClassifier(n_estimators=10, max_depth=2, objective="binary:logitraw")
    expected = predictions(df, "pv", "glm")
    for learner in (
        CalibratedClassifierCV(margin, cv=2),
        StackingClassifier([("margin", margin)], cv=2, passthrough=True),
    ):
        with weak_scores_allowed():
            found = predictions(df, "pv", learner)
        assert abs(found.mean() - expected.mean()) < 0.05


def test_probabilities_that_stray_a_little_are_reported(df):
    class Stretched(LogisticRegression):
        def predict_proba(self, x):
            return 1.3 * super().predict_proba(x) - 0.15

    with weak_scores_allowed(), warns("learner", "predict_proba", "0 to 1"):
        predictions(df, "pv", Stretched())
