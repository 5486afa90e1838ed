import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from etereg import EteError, ExtrapolationWarning, WorkingModel, ete
from tests import manual
from tests.helpers import FORMULA, warns

TERMS = "Y ~ Z | M ~ center(X1) * g + bs(X2, df=4) + standardize(X3) + C(k) + h"


@pytest.fixture
def frame(df):
    rng = np.random.default_rng(0)
    return df.assign(
        g=rng.choice([*"abc"], 800), h=rng.choice([*"xy"], 800), k=rng.integers(3, size=800)
    )


@pytest.fixture(params=["formulaic", "patsy"])
def engine(request):
    return request.param


def test_the_score_is_the_mean_of_the_fold_models(df, res):
    x, fold = sm.add_constant(df[["X1", "X2", "X3"]]).to_numpy(), res.nuisances["fold"]
    each = [
        manual.glm(df.M.to_numpy(), x, (df.Z == 1) & (fold != k), np.ones(800)) for k in range(10)
    ]
    found = res.predict(df[["X1", "X2", "X3"]].head(20))
    assert_allclose(found["score"], np.mean(each, axis=0)[:20], atol=1e-7)
    pd.testing.assert_frame_equal(found, res.curve(found["score"]))


def test_one_row_gives_the_same_answer_as_a_batch(frame, engine):
    res = ete(TERMS, frame, engine=engine)
    batch = res.predict(frame.head(30))
    assert np.abs(batch["score"] - res.scores.head(30)).mean() < 0.03
    for row in (frame.iloc[[7]], frame.iloc[7], frame.iloc[7].to_dict()):
        assert_allclose(res.predict(row), batch.iloc[[7]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(g="new"), "'g'.*level 'new'.*'a', 'b', 'c'"),
        (lambda d: d.assign(h="z"), "'h'.*level 'z'"),
        (lambda d: d.assign(k=9), "'k'.*level 9"),
        (lambda d: d.drop(columns="X3"), "no column 'X3'"),
        (lambda d: d.assign(X1=np.nan), "'X1' of newdata is missing"),
        (lambda d: d.assign(X1=np.inf), "'X1' is not finite"),
        (lambda d: d.assign(X1="high"), "'X1' was numeric.*'high'"),
        (lambda d: d.assign(X2=99.0), r"bs\(X2"),
        (lambda d: d.head(0), "no rows"),
    ],
)
def test_unusable_new_data_is_refused(frame, engine, change, message):
    with pytest.raises(EteError, match=message):
        ete(TERMS, frame, engine=engine).predict(change(frame.head(3)))


def test_an_unseen_level_of_an_expression_is_refused(df, engine):
    res = ete("Y ~ Z | M ~ X1 + X2 + C(np.sign(X3))", df, engine=engine)
    with pytest.raises(EteError, match=r"np.sign\(X3\)"):
        res.predict(df.head(2).assign(X3=0.0))


def test_a_term_that_depends_on_the_batch_is_refused(df, engine):
    res = ete("Y ~ Z | M ~ I(X1 - X1.mean()) + X2", df, engine=engine)
    with pytest.raises(EteError, match=r"other rows.*center\(\)"):
        res.predict(df.head(1))


def test_imputing_from_the_new_batch_is_refused(df, engine):
    df.loc[5, "X1"] = np.nan
    res = ete("Y ~ Z | M ~ X1.fillna(X1.mean()) + X2", df, engine=engine)
    with pytest.raises(EteError, match=r"other rows.*center\(\)"):
        res.predict(df.iloc[4:6])


def test_a_score_outside_the_fitted_range_warns(res):
    with warns("extrapolation", "1 of 2"):
        res.predict({"X1": [0, 50], "X2": [0, 0], "X3": [0, 0]})
    with pytest.warns(ExtrapolationWarning):
        res.curve(at=2)


UNPICKLE = """
import pickle, sys
fits, groups, new = pickle.load(open(sys.argv[1], "rb"))
found = [[r.params, r.predict(new), r.refit(score="s0").bse, r.summary().as_text()] for r in fits]
pickle.dump((found, groups.tidy()), open(sys.argv[1], "wb"))
"""


def test_results_unpickle_in_a_new_process(frame, tmp_path):
    def half(values):
        return values / 2

    own = {
        "score": lambda s1, s0: s1 + s0,
        "model": WorkingModel(eta=lambda t, b: b[0] + b[1] * t, start=[0, 1]),
    }
    fits = [
        ete(TERMS + " + half(X3 ** 2)", frame, **own),
        ete(TERMS + " + half(X3 ** 2)", frame, engine="patsy", estimator="moment", n_boot=10),
        ete(FORMULA, frame, learner=["glm", "forest", "xgboost"], folds=2, estimator="aipw"),
    ]
    path, new = tmp_path / "fits.pickle", frame.head(3)
    path.write_bytes(pickle.dumps((fits, fits[0].groups(), new)))
    subprocess.run([sys.executable, "-c", UNPICKLE, path], check=True, cwd=tmp_path)
    found, groups = pickle.loads(path.read_bytes())
    for res, (params, predicted, errors, text) in zip(fits, found, strict=True):
        assert params.equals(res.params)
        assert_allclose(predicted, res.predict(new))
        assert_allclose(errors, res.refit(score="s0").bse)
        assert text == res.summary().as_text()
    assert groups.equals(fits[0].groups().tidy())
