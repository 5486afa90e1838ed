"""Plant a recognisable value in every cell, save without the rows, and search the bytes."""

import io
import pickle
import re
import sys
import warnings

import cloudpickle
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import norm
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor

from etereg import EteError, WorkingModel, ete, load
from etereg.rowless.inspection import Contents
from tests.helpers import assert_warned, codes, saved, warns, without_rows

pytestmark = pytest.mark.filterwarnings("ignore::etereg.EteWarning")

ROWS = 600
PLAIN = "Y ~ Z | M ~ X1 + X2"
OUTLIERS = {"Y": 987654.321, "income": 765432.123, "weight": 543.21987}


def planted(n=ROWS):
    """Every number is somebody's own, and every label that few people have says "secret"."""
    rng, k = np.random.default_rng(0), np.arange(n)
    x1, x2, noise, other = rng.normal(size=(4, n))
    z = 1 * (rng.random(n) < 0.5)
    m = x1 + z * x1 + other
    site = rng.choice(["north", "south", "east"], n).astype(object)
    site[:22] = ["secret town"] * 14 + [f"secret farm {j}" for j in range(8)]
    frame = pd.DataFrame(
        {
            "X1": x1,
            "X2": x2,
            "Z": z,
            "M": m,
            "Y": x1 + z * (1 + x1) + noise,
            "Y2": x2 + rng.normal(size=n),
            "took": 1 * (rng.random(n) < expit(2 * x1 + z)),
            "ill": 1 * (rng.random(n) < expit(x1 - z)),
            "risk": expit(x1),
            "income": np.exp(10 + rng.normal(size=n) / 3),
            "account": rng.choice(10**9, n, replace=False) + 10**9,
            "born": pd.Timestamp("1950-01-01") + pd.to_timedelta(rng.integers(10**9, size=n), "s"),
            "gap": np.where(k % 9 == 0, np.nan, rng.normal(size=n)),
            "few gaps": np.where(k % 300 == 0, np.nan, rng.normal(size=n)),
            "seen": np.where(k % 7 == 0, np.nan, m + noise),
            "text": [f"{value:.9f}" for value in rng.normal(size=n) + 777],
            "time": rng.exponential(np.exp(-x1 / 2)),
            "died": 1 * (rng.random(n) < 0.7),
            "weight": rng.uniform(0.5, 2, n),
            "chance": rng.uniform(0.4, 0.6, n),
            "site": site,
            "code": np.where(k < 5, 31415926 + k, 1 + k % 3),
            "stage": pd.Categorical(rng.choice(["I", "II"], n), ["I", "II", "secret stage"]),
            "pair": [f"secret pair {j // 2}" for j in k],
            "home": [f"{'SECRET' if j == 0 else 'secret'} home {j // 4}" for j in k],
            "stratum": [f"secret stratum {0 if j < 1 else 1 + j // 100}" for j in k],
            "arm": np.where(z == 0, "none", rng.choice(["low", "high"], n)),
            "name": [f"secret name {j}" for j in k],
        }
    )
    return frame.set_axis([f"secret person {j}" for j in k])


def with_outlier(column):
    frame = planted()
    frame.loc[frame.index[frame["Z"] == 1][30], column] = OUTLIERS[column]
    return frame


def found_in(file, frame, more=()):
    """The planted labels and values that the bytes hold, as binary numbers or as text."""
    found = re.findall(rb"(?i)secret.{0,12}|777\.\d{3}|3141\d{4}|9\.877e\+05|7654\d\d", file)
    words = [np.frombuffer(file, "<u8", (len(file) - k) // 8, k) for k in range(8)]
    words = np.concatenate([*words, *(w.byteswap() for w in words)])  # pickle's floats are swapped
    words.sort()
    found += [end for end in frame["account"].agg(["min", "max"]) if b"%d" % end in file]
    columns = [frame["text"].astype(float), *more]
    columns += [frame[name] for name in frame.select_dtypes(["number", "datetime"])]
    for column in map(pd.Series, columns):
        counts = column.value_counts()
        values = counts.index[(counts < 20) & ~counts.index.isin([0, 1])].to_numpy()
        forms = [values.astype(float)] if values.dtype.kind != "M" else []
        forms += [values.astype(np.int64)] if values.dtype.kind != "f" else []
        for form in forms:
            wanted = form.view("<u8")
            is_there = words.searchsorted(wanted, "right") > words.searchsorted(wanted)
            found += values[is_there].tolist()
    return found


def per_person(res):
    table = res.nuisances.select_dtypes(float)
    return [table[name] for name in table]


OPTIONS = {
    "default": (PLAIN, {}),
    "eif": (PLAIN, {"estimator": "eif", "folds": 1}),
    "aipw": (PLAIN, {"estimator": "aipw", "model": "spline"}),
    "moment": (PLAIN, {"estimator": "moment", "n_boot": 20}),
    "repeats": (PLAIN, {"repeats": 2, "score": ["s1", "s0"]}),
    "weights": (PLAIN, {"weights": "weight", "population": "treated"}),
    "propensity": (PLAIN, {"propensity": "chance"}),
    "randomised": (f"{PLAIN} + site", {"propensity": "randomised"}),
    "pairs": (PLAIN, {"blocks": "pair"}),
    "clusters": (PLAIN, {"cluster": "home"}),
    "survey": (PLAIN, {"strata": "stratum", "weights": "weight"}),
    "subset": (PLAIN, {"subset": "name != 'nobody' and account not in @EXCLUDED"}),
    "labels": (f"{PLAIN} + site", {"labels": {"site": "Site", "Y": "Pay"}}),
    "arms and outcomes": ("Y + Y2 ~ arm | M ~ X1 + X2", {"control": "none"}),
    "missing": ("seen ~ Z | M ~ X1 + gap + `few gaps`", {"missing": "adjust"}),
    "dropped": ("seen ~ Z | M ~ X1 + gap", {}),
    "censored": ("rmst(time, died, 1) ~ Z | risk(time, died, 1) ~ X1 + X2", {"score": "s0"}),
    "given": ("Y ~ Z | income ~ X1 + site", {"score": "given"}),
    "given risk": ("ill ~ Z | risk ~ X2", {"score": "given", "model": "odds-ratio"}),
    "compliers": ("Y ~ Z | took ~ X1 + X2", {"score": "compliers"}),
    "levels": (f"{PLAIN} + site + C(code) + stage", {}),
    "levels and gaps": (f"{PLAIN} + site + gap", {"missing": "adjust"}),
    "splines": ("Y ~ Z | M ~ bs(X1, df=4) + bs(np.log(income), df=4) + center(X2):stage", {}),
    "computed": (f"{PLAIN} + np.log(account) + born.dt.year + text + I(stage == 'I')", {}),
    "patsy": ("Y ~ Z | M ~ X1 * X2 + center(income) + site", {"engine": "patsy"}),
    "lasso": (f"{PLAIN} + site", {"learner": "lasso", "folds": 2}),
    "lasso on paired halves": (PLAIN, {"learner": "lasso", "folds": 8}),
    "a comparison": (f"{PLAIN} + I(site == 'north') + I(stage == 'I')", {}),
    "a distribution": (f"{PLAIN} + norm.cdf(X2)", {"score": lambda s1, s0: norm.cdf(s1)}),
    "round edges": (f"{PLAIN} + pd.cut(X2, [-9, 0, 2, 9])", {}),
    "glm beside trees": (PLAIN, {"learner": {"outcome": "xgboost"}, "folds": 2}),
    "function": (PLAIN, {"score": lambda s1, s0: s1 - CAP * s0}),
    "eta": (PLAIN, {"model": WorkingModel(eta=lambda t, b: b[0] + b[1] * t, start=[0, 1])}),
}
CANNOT_PREDICT = {
    "forest": (PLAIN, {"learner": {"pv": "forest"}, "folds": 2}),
    "xgboost": (PLAIN, {"learner": "xgboost", "folds": 2}),
    "ensemble": (PLAIN, {"learner": {"pv": ["glm", Ridge()]}, "folds": 2}),
    "neighbours": (PLAIN, {"learner": {"pv": KNeighborsRegressor(30)}, "folds": 2}),
    "family": (PLAIN, {"learner": sm.families.Gaussian(), "folds": 2}),
    "rare levels in a term": (f"{PLAIN} + X1:site", {}),
    "free text": (f"{PLAIN} + name.str.len()", {}),
    "natural spline": ("Y ~ Z | M ~ cr(X1, df=4) + X2", {}),
    "table in a score": (PLAIN, {"score": lambda s1, s0: s1 / TABLE["income"].mean()}),
    "value in a score": (PLAIN, {"score": lambda s1, s0: s1 / LARGEST}),
    "dummies": (f"{PLAIN} + pd.get_dummies(site)", {}),
    "edges": (f"{PLAIN} + pd.qcut(account, 3)", {}),
    "dummies of edges": (f"{PLAIN} + pd.get_dummies(pd.qcut(account, 3))", {}),
    "gaps in an interaction": ("Y ~ Z | M ~ X1 * gap", {"missing": "adjust"}),
    "date in a term": (f"{PLAIN} + I((born - FIRST).dt.days)", {}),
    "events in a score": (PLAIN, {"score": lambda s1, s0: s1 + 0 * len(EVENTS)}),
    "name in a score": (PLAIN, {"score": lambda s1, s0: s1 + 0 * len(NAME)}),
    "column in a term": (f"{PLAIN} + capped(income)", {}),
    "value in a term": (f"{PLAIN} + I(X2**2 / LARGEST)", {}),
}
TABLE, CAP = planted(), 0.25
LARGEST, EXCLUDED = float(TABLE["Y"].max()), TABLE["account"][:3].tolist()
FIRST, EVENTS, NAME = TABLE["born"].min(), tuple(TABLE["ill"].tolist()), TABLE["name"].iloc[5]


def capped(income, reference=TABLE["income"].to_numpy()):  # noqa: B008
    return np.minimum(income, np.quantile(reference, 0.9))


@pytest.fixture(autouse=True)
def _as_in_a_notebook():
    """There, functions are saved with all that they refer to, and not by their name."""
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    yield
    cloudpickle.unregister_pickle_by_value(sys.modules[__name__])


def test_the_search_finds_what_a_whole_file_holds():
    frame = planted()
    found = found_in(pickle.dumps(ete(f"{PLAIN} + np.log(account) + born.dt.year", frame)), frame)
    assert {*frame["Y"], *frame["account"], *frame["born"].to_numpy().tolist()} <= set(found)
    assert any(isinstance(value, bytes) for value in found)


@pytest.mark.parametrize("name", OPTIONS)
def test_each_option_leaves_nobody_in_the_file_and_still_predicts(name):
    (formula, options), frame = OPTIONS[name], planted()
    res = ete(formula, frame, **options)
    file = saved(res)
    assert found_in(file, frame, per_person(res)) == []
    common = frame[22:] if "adjust" in options.values() else frame[22:].dropna()
    ours, theirs = (own.predict(common) for own in (load(io.BytesIO(file)), res))
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("name", CANNOT_PREDICT)
def test_what_holds_data_stays_out_and_the_file_says_what_it_cannot_do(name):
    (formula, options), frame = CANNOT_PREDICT[name], planted()
    res = ete(formula, frame, **options)
    with warns("file-cannot-predict"):
        file = saved(res)
    assert found_in(file, frame, per_person(res)) == []
    again = load(io.BytesIO(file))
    assert_allclose(again.groups().bse, res.groups(cuts=again.groups().cuts).bse, rtol=1e-5)
    with pytest.raises(EteError, match="cannot predict"):
        again.predict(frame)


@pytest.mark.parametrize(
    "name", ["pairs", "levels", "splines", "missing", "neighbours", "table in a score"]
)
def test_a_sharded_fit_is_shared_like_any_other(name):
    (formula, options), frame = (OPTIONS | CANNOT_PREDICT)[name], planted(2 * ROWS)
    if name == "splines":  # shards need bounds that hold for all rows
        formula = "Y ~ Z | M ~ bs(X1, df=4, extrapolation='clip') + X2"
    res = ete(formula, dd.from_pandas(frame, npartitions=2), shards=2, progress=False, **options)
    file = saved(res)
    assert found_in(file, frame) == []
    assert found_in(saved(load(io.BytesIO(file))), frame) == []
    assert len(res.predict(frame[22:40])) == 18


@pytest.mark.parametrize(
    ("column", "options", "code"),
    [
        ("Y", {}, "extreme-response"),
        ("income", {}, "poor-overlap"),
        ("weight", {"weights": "weight"}, "extreme-weight"),
    ],
)
def test_a_warning_keeps_its_code_and_loses_what_it_quotes(column, options, code, tmp_path):
    frame = with_outlier(column)
    res = ete(f"{PLAIN} + income", frame, **options)
    assert_warned(res.warnings, code, "765400" if column == "income" else "secret person")
    again = without_rows(res)
    assert codes(again.warnings) == codes(res.warnings)
    assert_warned(again.warnings, code, "[withheld]")
    assert found_in(saved(res), frame) == []
    assert "secret" not in again.report(tmp_path / "report.html").read_text("utf-8")


def test_a_spline_of_a_centred_column_keeps_neither_end():
    frame = planted()
    res = ete("Y ~ Z | M ~ X1 + bs(center(income), df=4)", frame)
    again = without_rows(res)
    kept = np.array(list(Contents(again._fit.sample.covariates.engine_terms.learned).numbers))
    for end in frame["income"].agg(["min", "max"]):
        assert not np.isclose(np.add.outer(kept, kept), end, rtol=1e-6).any()
    assert_allclose(again.predict(frame), res.predict(frame), rtol=1e-6)


@pytest.mark.parametrize("row", range(30, 34))
def test_a_function_stays_out_whichever_shard_knows_its_value(row):
    frame = planted()
    value = float(frame["Y"].iloc[row])
    table, options = dd.from_pandas(frame, npartitions=2), {"shards": 2, "progress": False}
    res = ete(PLAIN, table, score=lambda s1, s0: s1 + value, folds=3, **options)
    with warns("file-cannot-predict"):
        assert found_in(saved(res), frame) == []


def test_a_learners_own_warning_is_not_passed_on():
    class Chatty(Ridge):
        def fit(self, x, y, sample_weight=None):
            warnings.warn("secret row", stacklevel=1)
            return super().fit(x, y)

    res = ete(PLAIN, planted(), learner={"outcome": Chatty()}, folds=2)
    assert_warned(res.warnings, "learner", "secret row")
    assert b"secret" not in saved(res)


def test_a_working_model_that_holds_data_is_refused():
    model = WorkingModel(eta=lambda t, b: b[0] + b[1] * t / TABLE["M"].std(), start=[0, 1])
    with pytest.raises(EteError, match=r"eta.*remove_data"):
        saved(ete(PLAIN, planted(), model=model))


def test_a_level_that_the_file_does_not_name_is_scored_as_the_commonest():
    frame = planted()
    res, people = ete(f"{PLAIN} + site", frame), frame[:3]
    commonest = frame["site"].mode()[0]
    with warns("unnamed-level", "3 rows", "'site'", "secret town", commonest):
        found = without_rows(res).predict(people.to_dict("list"))
    assert_allclose(found, res.predict(people.assign(site=commonest)))


@pytest.mark.parametrize("shards", [None, 2])
@pytest.mark.parametrize("population", ["all", "treated"])
def test_every_bin_holds_twenty_people_under_any_weights(population, shards):
    frame = planted(3000)
    frame["weight"] = np.exp(2 * np.random.default_rng(1).normal(size=len(frame)))
    frame["Z"] = 1 * (np.random.default_rng(2).random(len(frame)) < expit(2 * frame["X1"] - 2))
    table = frame if shards is None else dd.from_pandas(frame, npartitions=2)
    res = ete(PLAIN, table, weights="weight", population=population, shards=shards, progress=False)
    (bins,) = without_rows(res)._fit.bins
    people = bins.head_counts[0].reshape(-1, 3).sum(axis=1)
    assert people.min() >= 20
    assert people.sum() == len(frame)
    assert len(people) > 40


def test_a_study_too_small_for_one_bin_is_refused():
    res = ete("Y ~ Z | M ~ X1", planted()[:19].assign(Z=np.arange(19) % 2), folds=4)
    with pytest.raises(EteError, match="20 people"):
        saved(res)
