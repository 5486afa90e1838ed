"""Bad input gives an error or a warning that names the column, a value and the fix."""

import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from etereg import ETE, DataWarning, EteError, WorkingModel, datasets, ete
from tests.helpers import FORMULA, warns, weak_scores_allowed

ALL = "Y ~ Z | M ~ ."


def stray(values, text):
    return values.map(repr).mask(values.index == 5, text)


def days(d):
    return pd.date_range("2020-01-01", periods=len(d))


COLUMNS = {
    "decimal comma": (
        lambda d: d.assign(X1=d.X1.map("{:.1f}".format).str.replace(".", ",")),
        r"'X1'.*'-?\d,\d'.*decimal=",
    ),
    "currency": (
        lambda d: d.assign(X1=(d.X1 * 100 + 1200).map("${:,.0f}".format)),
        r"'X1'.*'\$1,\d+'",
    ),
    "percent": (lambda d: d.assign(X1=(d.X1 * 2 + 50).map("{:.0f}%".format)), r"'X1'.*'\d+%'"),
    "thousands dot": (lambda d: d.assign(X1=(d.X1 + 5).map("{:.3f}".format)), r"'X1'.*thousands="),
    "stray dot": (lambda d: d.assign(X1=stray(d.X1, ".")), r"'X1'.*'\.'.*na_values="),
    "stray n/a": (lambda d: d.assign(X1=stray(d.X1.round(), "n/a")), "'X1'.*'n/a'"),
    "mixed objects": (
        lambda d: d.assign(X1=d.X1.astype(object).mask(d.index == 5, "?")),
        r"'X1'.*'\?'",
    ),
    "text in Y": (lambda d: d.assign(Y=stray(d.Y, "n/a")), "'Y'.*'n/a'"),
    "text in M": (lambda d: d.assign(M=stray(d.M, ".")), r"'M'.*'\.'"),
    "text in Z": (lambda d: d.assign(Z=stray(d.Z, "n/a")), "'Z'.*3 values.*'n/a'"),
    "identifier": (
        lambda d: d.assign(name=[f"person {i}" for i in d.index]),
        "'name'.*800 distinct.*'person 0'",
    ),
    "categorical numbers": (lambda d: d.astype({"X1": "category"}), "'X1'.*800 distinct"),
    "dates": (lambda d: d.assign(day=days(d)), "'day' holds dates.*2020-01-01"),
    "date objects": (lambda d: d.assign(day=days(d).date), "'day' holds dates"),
    "dates as text": (lambda d: d.assign(day=days(d).strftime("%d/%m/%Y")), "'day' holds dates"),
    "durations as Y": (lambda d: d.assign(Y=days(d) - days(d)[0]), "'Y' holds dates"),
    "lists": (lambda d: d.assign(x=[[1]] * len(d)), "'x' holds list"),
    "complex": (lambda d: d.assign(X1=d.X1 + 1j), "'X1' holds complex"),
    "infinite X": (
        lambda d: d.assign(X1=d.X1.mask(d.index < 2, np.inf)),
        r"'X1'.*finite.*\b2\b.*inf",
    ),
    "infinite Y": (lambda d: d.assign(Y=d.Y.mask(d.index < 1, -np.inf)), "'Y' is not finite.*-inf"),
    "duplicate names": (lambda d: pd.concat([d, d["X1"]], axis=1), "2 columns named 'X1'"),
    "three arms": (lambda d: d.assign(Z=d.index % 3), "'Z' must be binary.*0, 1, 2.*subset="),
    "two kinds of control": (
        lambda d: d.assign(Z=np.array(["placebo", "control", "treated"])[d.index % 3]),
        "3 values",
    ),
    "one arm": (lambda d: d.assign(Z=1), r"'Z'.*only.*value 1\b"),
    "A and B": (lambda d: d.assign(Z=np.where(d.Z, "A", "B")), "'Z'.*'A', 'B'.*treated="),
    "1 and 2": (lambda d: d.assign(Z=d.Z + 1), "'Z'.*1, 2.*treated="),
    "A and B as M": (lambda d: d.assign(M=np.where(d.M, "A", "B")), r"'M'.*I\(M == 'B'\)"),
    "unordered M": (lambda d: d.assign(M=np.array([*"abc"])[d.index % 3]), "'M' has 3 unordered"),
    "unordered codes": (lambda d: d.assign(M=pd.Categorical(d.index % 3)), "'M' has 3 unordered"),
    "constant Y": (lambda d: d.assign(Y=2.0), "'Y' is constant"),
    "copy of Z": (
        lambda d: d.assign(arm=np.where(d.Z, "t", "c")),
        r"'arm.t.'.*copy.*treatment",
    ),
    "copy of Y": (lambda d: d.assign(cents=100 * d.Y), r"'cents'.*copy.*outcome"),
    "all missing": (lambda d: d.assign(X1=np.nan), r"Every row.*X1: 800"),
    "no rows": (lambda d: d.iloc[:0], "no rows"),
    "few rows": (lambda d: d.iloc[:16], r"10 folds.*folds=\d"),
    "in the index": (lambda d: d.set_index("Z"), "reset_index"),
    "a path": (lambda d: "data.csv", "not str"),
}


@pytest.mark.parametrize("case", COLUMNS)
def test_bad_columns(df, case):
    change, message = COLUMNS[case]
    with pytest.raises(EteError, match=message):
        ete(ALL, change(df))


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Y ~ Z | M ~ X1 + np.log(n)", r"'np.log\(n\)'.*finite.*\d+.*-inf.*log1p"),
        ("Y ~ Z | M ~ np.sqrt(X1)", r"'np.sqrt\(X1\)' is not finite.*nan"),
        ("np.log(n) ~ Z | M ~ X1", r"'np.log\(n\)' is not finite"),
        ("Y ~ Z | M ~ X1 + Z", r"treatment 'Z'.*among"),
        ("Y ~ Z | M ~ X1 + X2:M", r"variable 'M'.*among"),
        ("np.exp(Y) ~ Z | M ~ X1 + Y", r"outcome 'np.exp\(Y\)'.*among"),
        ("Y ~ Z | M ~ np.log(money)", r"'money' looks numeric.*'\$0'"),
        ("Y ~ Z | M ~ I(2 * money)", "'money' looks numeric"),
        ("Y ~ C(Z, Treatment(1)) | M ~ X1", r"contrast.*treated="),
        ("Y ~ Z | M ~ C(X1)", "'X1' has 800 distinct"),
    ],
)
def test_bad_terms(df, engine, formula, message):
    df["n"] = df.index % 5
    df["money"] = df["n"].map("${}".format)
    with pytest.raises(EteError, match=message):
        ete(formula, df, engine=engine)


def test_a_change_score_may_adjust_for_its_baseline(df, res):
    found = ete("I(Y - X1) ~ Z | M ~ X1 + X2 + X3", df)
    np.testing.assert_allclose(found.params.iloc[:2], res.params.iloc[:2], atol=0.5)


ROWS = np.arange(800)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"score": "s2"}, "Unknown score 's2'"),
        ({"score": []}, "score is empty"),
        ({"model": "linaer"}, "Did you mean 'linear'"),
        ({"model": np.exp}, "WorkingModel"),
        ({"estimator": "EIF"}, "Did you mean 'eif'"),
        ({"engine": "R"}, "Unknown engine"),
        ({"missing": "none"}, "Unknown missing"),
        ({"clip": 0.5}, "clip must be"),
        ({"folds": 0}, "folds must be"),
        ({"folds": 2.5}, "folds must be"),
        ({"folds": 1}, "'eif-bc'.*at least two"),
        ({"folds": "Z"}, r"Fold 0.*control"),
        ({"folds": ROWS % 2, "cluster": ROWS // 4}, "splits a cluster"),
        ({"folds": ROWS % 2, "repeats": 2}, "repeats needs random splits"),
        ({"repeats": 0}, "repeats must be"),
        ({"seed": -1}, "seed must be"),
        ({"n_boot": 1}, "n_boot must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"max_memory": "lots"}, "max_memory must be"),
        ({"treated": "x"}, r"treated='x'.*'Z'"),
        ({"weights": "X1"}, r"negative, but 'X1' holds -\d"),
        ({"weights": "W"}, "no column 'W'"),
        ({"weights": 0 * ROWS}, "weights are zero"),
        ({"weights": 2.0}, "one value per row"),
        ({"propensity": 1.0}, "propensity must be"),
        ({"propensity": "X1"}, "between 0 and 1, but 'X1'"),
        ({"subset": ROWS}, r"subset.*True or False"),
        ({"subset": ROWS < 0}, "selects no rows"),
        ({"cluster": "Z"}, "single cluster"),
        ({"cluster": ["X1", "X2"]}, "multi-way"),
        ({"cluster": ROWS % 12, "folds": 15}, r"12 clusters.*15 folds"),
        ({"estimator": "moment", "nuisances": {}}, "cannot use nuisances="),
    ],
)
def test_bad_options(df, options, message):
    with pytest.raises(EteError, match=message):
        ete(FORMULA, df, **options)


@pytest.mark.parametrize(
    "settings",
    [
        {"degree": -1},
        {"link": "probit"},
        {"knots": 2},
        {"knots": [3, 2, 1]},
        {"eta": np.add},
        {"eta": np.add, "start": [0], "degree": 1},
        {"eta": np.add, "start": [0, 1], "names": ["a"]},
        {"start": [0]},
    ],
)
def test_bad_working_models(settings):
    with pytest.raises(EteError, match=list(settings)[-1]):
        WorkingModel(**settings)


def test_more_covariates_than_an_arm_supports_points_to_the_lasso(df):
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(800, 400))).add_prefix("n")
    with pytest.raises(EteError, match=r"404 coefficients.*only \d+ rows.*'lasso'"):
        ete(ALL, df.join(noise))
    with warns("few-rows", "lasso"):
        ete(ALL, df.join(noise.iloc[:, :100]), model="constant", propensity=0.5)


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (
            {"site": [f"s{i % 60}" for i in range(4000)]},
            ["many-levels", "'site'", "60 levels", "'s0'", "C(site)"],
        ),
        (
            {"sex": ["male", "Male", "female", "female"] * 1000},
            ["labels-differ-in-case", "'Male', 'male'"],
        ),
        ({"city": ["Bren", *(["Bern", "Basel", "Chur"] * 1333)]}, ["lone-levels", "'Bren'"]),
        ({"Unnamed: 0": range(4000)}, ["saved-index", "'Unnamed: 0'"]),
    ],
)
def test_doubtful_covariates_warn(column, expected):
    with warns(*expected):
        ete(ALL, datasets.simulate(4000).assign(**column))


def test_few_clusters_warn(df):
    with warns("few-units", "6 clusters"), weak_scores_allowed():
        ete(FORMULA, df, cluster=ROWS % 6, folds=3)


@pytest.mark.parametrize(
    "options", [{"cluster": np.maximum(ROWS, 700)}, {"weights": 1 + 1e4 * (ROWS < 8)}]
)
def test_a_dominant_cluster_or_weight_warns(df, options):
    with warns("few-units"):
        ETE.from_formula(FORMULA, df, **options)


def test_poor_overlap_warns_and_is_counted(df):
    df["Z"] = df["X2"] + 0.2 * np.random.default_rng(0).normal(size=800) > 0
    with warns("poor-overlap", re.compile(r"clipped\D*0\.02"), "'X2'"), weak_scores_allowed():
        res = ete(FORMULA, df, clip=0.02)
    clipped = res.nuisances["pi"].isin([0.02, 0.98]).sum()
    assert f"{clipped} rows clipped" in res.summary().as_text()


def test_a_known_propensity_is_used_and_checked(df):
    assert (ete(FORMULA, df, propensity=0.5).nuisances["pi"] == 0.5).all()
    with warns("sample-ratio", "0.700", "mismatch", category=DataWarning):
        ete(FORMULA, df, propensity=0.7)


def test_the_memory_limit_can_be_moved(df, res):
    with pytest.raises(EteError, match=r"800 rows.*max_memory="):
        ete(FORMULA, df, max_memory="10KB")
    assert ete(FORMULA, df, max_memory=1e6).params.equals(res.params)


CAPPED = """
import resource, psutil
from etereg import EteError, datasets, ete

df = datasets.simulate(100_000)
df["a"], df["b"] = df.index % 300, df.index % 301
ete("Y ~ Z | M ~ X1 + C(X2 > 0)", df)
cap = psutil.Process().memory_info().vms + 500_000_000
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for terms, limit in [("C(a):C(b)", "4GB"), ("C(a + 300 * b)", "4GB"), ("C(a):C(b)", "9TB")]:
    try:
        ete(f"Y ~ Z | M ~ X1 + {terms}", df, max_memory=limit, engine="patsy")
    except EteError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_a_huge_design_is_refused_under_a_memory_cap():
    done = subprocess.run(
        [sys.executable, "-c", CAPPED], capture_output=True, text=True, check=True
    )
    interaction, expression, raised = done.stdout.splitlines()
    assert "'C(a):C(b)' makes 90,300" in interaction
    assert "4 GB" in expression
    assert "out of memory" in raised
