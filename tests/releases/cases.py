"""Calls that both a release and the present code can make.

Run as a script with a release on the path, it writes that version's pickles, numbers, nuisance
files and interface to a folder. So it may import nothing else from the tests.
"""

import inspect
import io
import pickle
import sys
import warnings
from pathlib import Path

import cloudpickle
import joblib
import numpy as np
import pandas as pd
import statsmodels.api as sm
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import etereg
from etereg import ETE, WorkingModel, datasets, ete

PLAIN = "Y ~ Z | M ~ X1 + X2 + X3"
TERMS = (
    "np.log(pay) ~ Z | M ~ bs(X1, df=4, lower_bound=-9, upper_bound=9) + center(X2) * site"
    " + C(grade) + I(X3 ** 2) + squash(X3) + old + I(site == 'b'):X1 + np.minimum(X3, CAP)"
)
CAP = 1.0


def squash(x):
    return x / (1 + abs(x))


def data(n=600):
    frame, rng = datasets.simulate(n, seed=3), np.random.default_rng(0)
    return frame.assign(
        pay=np.exp(frame["Y"] / 10),
        ill=(frame["Y"] > 3).astype(int),
        dose=frame["X2"] + frame["Z"] * frame["X3"] + rng.normal(size=n),
        site=rng.choice(list("abc"), n),
        grade=rng.integers(1, 4, n),
        stage=pd.Categorical(rng.choice(["low", "high"], n), ["low", "high"], ordered=True),
        old=rng.random(n) < 0.4,
        weight=rng.uniform(0.5, 2, n),
        school=np.arange(n) // 5,
        arm=np.where(frame["Z"] == 1, "drug", "usual care"),
        gap=frame["X3"].mask(np.arange(n) % 50 == 49),
        **{"first test": frame["X1"], "class": frame["X2"]},
    )


def trial(n=900):
    """With three arms, dropout, a follow-up, and designs in blocks and clusters."""
    frame, rng = data(n), np.random.default_rng(1)
    event, lost = rng.exponential(np.exp(-frame["X1"] / 2)), rng.exponential(3, n)
    return frame.assign(
        arms=np.where(frame["Z"] == 0, "none", rng.choice(["low", "high"], n)),
        few=(np.arange(n) % 60 == 0).astype(int),
        village=2 * (np.arange(n) // 8) + frame["Z"],  # assigned whole
        district=np.arange(n) % 149,
        region=np.arange(n) % 12,
        pair=np.arange(n) // 2,
        odd=np.arange(n) % 2,
        doubled=2 - frame["Z"],
        chance=np.where(frame["old"], 0.4, 0.6),
        seen=frame["Y"].mask(rng.random(n) < 0.15),
        took=frame["M"].mask(rng.random(n) < 0.1),
        time=np.minimum(event, lost),
        died=(event < lost).astype(int),
        how=(event < lost) * rng.choice([1, 1, 2], n),
    )


def _trial(formula=PLAIN, **options):
    return lambda **more: ete(formula, trial(), **options, **more)


def _formula(formula=PLAIN, **options):
    return lambda **more: ete(formula, data(), **options, **more)


def _sharded(formula=PLAIN, **options):
    def fit():
        import dask.dataframe as dd

        table = dd.from_pandas(trial(1800), npartitions=3)
        return ete(formula, table, shards=2, folds=3, progress=False, **options)

    return fit


def _arrays():
    frame = data()
    return ETE(frame["Y"], frame["Z"], frame["M"], frame[["X1", "X2", "X3"]]).fit()


def _large_with_rare_level():
    """Newton's path decides whether such a level counts as separated."""
    rare = " + ".join(f"I(school % 701 == {k})" for k in (6, 7, 8))
    return ete(f"ill ~ Z | M ~ X1 + X2 + X3 + {rare}", data(40_000))


def _own_nuisances():
    return ete(PLAIN, data(), nuisances=ete(PLAIN, data()).nuisances)


def _own_xgboost():
    from xgboost import XGBClassifier

    return ete(PLAIN, data(), learner={"pv": XGBClassifier(n_estimators=3)}, folds=2)


def _selecting_pipeline():
    columns = make_column_transformer((OneHotEncoder(), ["site"]), (StandardScaler(), ["X1"]))
    learner = {"pv": make_pipeline(columns, LogisticRegression())}
    return ete("Y ~ Z | M ~ X1 + site", data(), learner=learner, folds=2, weights="weight")


def _score_that_calls_etereg(s1, s0):
    """Pickled by value from the script, with references to our modules, classes and functions."""
    return s1 * WorkingModel().degree * len(etereg.datasets.simulate(100)) / 100


# Seeded GLM fits, whose estimates and standard errors must not move.
STABLE = {
    "default": _formula(),
    "large, with a rare level": _large_with_rare_level,
    "eif": _formula(estimator="eif", seed=5),
    "no folds": _formula(estimator="eif", folds=1),
    "moment": _formula(estimator="moment", n_boot=20),
    "repeats": _formula(repeats=2, folds=4, score="s0"),
    "weights": _formula(weights="weight", propensity=0.5),
    "formulaic": _formula(TERMS),
    "patsy": _formula(TERMS, engine="patsy"),
    "factors": _formula("Y ~ arm | M ~ X1 + X2 + site + C(grade) + stage + gap", treated="drug"),
    "odd names": _formula("Y ~ Z | M ~ `first test` * `class` + scale(X3) + poly(dose, 2)"),
    "patsy names": _formula(
        "Y ~ Z | M ~ Q('first test') * X2 + cr(X3, df=3) + C(site, Treatment('b'))", engine="patsy"
    ),
    "principal": _formula(score="compliers"),
    "lambda score": _formula(score=lambda s1, s0: s1 * (1 - s0 / 2)),
    "two scores": _formula("Y ~ Z | M + dose ~ X1 + X2 + X3"),
    "risk": _formula("ill ~ Z | ill ~ X1 + X2 + X3", score="s0"),
    "spline": _formula("Y ~ Z | dose ~ X1 + X2 + X3", model="spline"),
    "logistic": _formula("ill ~ Z | M ~ X1 + X2 + X3", model="logistic"),
    "two models": _formula(model=("quadratic", "linear")),
    "lambda model": _formula(model=WorkingModel(eta=lambda t, b: b[0] + b[1] * t, start=[0, 1])),
    "arrays": _arrays,
    "own nuisances": _own_nuisances,
    "score that calls etereg": _formula(score=_score_that_calls_etereg),
}
FITS = STABLE | {
    "aipw": _formula(estimator="aipw"),
    "clusters": _formula(cluster="school"),
    "lasso": _formula(learner="lasso", folds=2),
    "forest": _formula(learner={"pv": "forest"}, folds=2, estimator="eif"),
    "xgboost": _formula(learner="xgboost", folds=2),
    "ensemble": _formula(learner={"pv": "ensemble"}, folds=2, estimator="eif"),
    "list": _formula(learner=["glm", Ridge()], folds=2),
    "scikit-learn": _formula(
        learner={"pv": make_pipeline(StandardScaler(), LogisticRegression()), "outcome": Ridge()},
        folds=3,
    ),
    "family": _formula(learner={"pv": sm.families.Binomial(sm.families.links.Probit())}, folds=3),
}
ANALYSES = {
    "ate": lambda res: res.ate,
    "groups": lambda res: res.groups(3),
    "contrast": lambda res: res.groups().contrast,
    "strata": lambda res: res.describe_strata(),
    "average": lambda res: res.average_ete(delta=[0, 1]),
    "smooth": lambda res: res.smooth(),
    "sensitivity": lambda res: res.sensitivity(groups=2, benchmark="X1"),
    "diagnostics": lambda res: res.diagnostics,
}

# What 0.2.0 added, or first got right.
STABLE_2 = {
    "aipw": FITS["aipw"],
    "arms": _trial("Y ~ arms | M ~ X1 + X2 + X3", control="none"),
    "whole clusters": _trial(cluster="village"),
    "missing": _trial("seen ~ Z | took ~ X1 + X2 + gap", missing="adjust"),
    "censored": _trial("rmst(time, died, 1) ~ Z | risk(time, died, 1) ~ X1 + X2", score="s0"),
    "competing": _trial("risk(time, how, 1, cause=1) ~ Z | M ~ X1 + X2 + X3", folds=3),
    "censored arms": _trial("survival(time, died, 1) ~ arms | M ~ X1 + X2", control="none"),
    "given": _trial("Y ~ Z | X1 ~ X2 + X3", score="given"),
    "subset": _trial(subset="grade > 1", labels={"Y": "Earnings"}),
    "large factor": _trial("Y ~ Z | M ~ X1 + X2 + C(district)", folds=3),
}
# Their numbers have been corrected since, so only what was stored must stay.
CORRECTED = {
    "clusters": FITS["clusters"],
    "blocks": _trial(blocks="site"),
    "varying propensity": _trial(propensity="chance"),
    "tiny arm": _trial("Y ~ few | dose ~ X1 + X2", folds=3),
    "loss by site": _trial("seen ~ Z | M ~ X1 + X2", missing="adjust", blocks="site", folds=3),
    "weights by arm": _trial(blocks="site", weights="doubled", folds=3),
    "crossing pairs": _trial("Y ~ odd | M ~ X1 + X2", blocks="pair", cluster="district", folds=3),
    "repeated clusters": _trial(cluster="region", repeats=2, folds=3),
    "blocked bootstrap": _trial(blocks="site", cluster="school", estimator="moment", n_boot=20),
}
FITS_2 = FITS | STABLE_2 | CORRECTED
FITS_2 |= {"own xgboost": _own_xgboost, "selecting pipeline": _selecting_pipeline}
ANALYSES_2 = ANALYSES | {
    "targeting": lambda res: res.targeting(cost=0.5, budget=0.6),
    "rule": lambda res: res.targeting().rule,
    "compliers": lambda res: res.complier_effect(q=2),
    "arm means": lambda res: res.arm_means,
    "arm effects": lambda res: res.ate,
}

# What 0.3.0 added, or first got right.
STABLE_3 = CORRECTED | {
    "outcomes": _trial("Y + ill ~ Z | M ~ X1 + X2 + X3"),
    "outcomes and arms": _trial("Y + ill ~ arms | M ~ X1 + X2", control="none", score="s0"),
    "held score": _trial("Y + ill ~ Z | old ~ X1 + X2", estimator="aipw"),
    "leverage": _trial("pay ~ Z | dose ~ X1 + X2 + X3", model="exponential", cluster="region"),
    "among the treated": _trial(population="treated"),
    "overlap": _trial(population="overlap", estimator="aipw"),
    "survey": _trial(strata="site", cluster="school", weights="weight"),
    "odds ratio": _trial("ill ~ Z | ill ~ X1 + X2 + X3", score="pooled", model="odds-ratio"),
    "weak": _trial("Y ~ Z | old ~ X1 + X2"),
    "randomised": _trial(propensity="randomised", repeats="auto"),
}
FITS_3 = FITS_2 | STABLE_3
ANALYSES_3 = ANALYSES_2 | {"outcome effects": lambda res: res.ate}
SHARDED = {
    "shards": _sharded(),
    "shards with levels": _sharded(
        "Y ~ Z | M ~ bs(X1, df=4, lower_bound=-9, upper_bound=9) + site"
    ),
    "weak shards": _sharded("Y ~ Z | old ~ X1 + X2"),
    "shards with a ratio": _sharded("ill ~ Z | ill ~ X1 + X2", score="s0", model="odds-ratio"),
    "shards with arms": _sharded("Y + ill ~ arms | M ~ X1 + X2", control="none"),
    "censored shards": _sharded("risk(time, died, 1) ~ Z | M ~ X1 + X2", cluster="school"),
}


def _untidy(formula, n=4000, shares=False, **options):
    def fit():
        rng = np.random.default_rng(2)
        (a, b, error), coin = rng.standard_normal((3, n)), rng.random(n)
        unit = np.arange(n) % 60
        columns = {"a": a, "b": b, "unit": unit, "coin": coin < 0.5, "y": a + error}
        columns |= {"heap": a * (rng.random(n) < 0.6), "bent": a + 0.5 * a**2 + error}
        columns |= {"z": rng.logistic(size=n) < a, "rare": rng.logistic(size=n) < 2 * a - 4}
        columns |= {"arm": np.digitize(coin, [0.25, 0.75]), "w": np.where(unit < 6, 30, 1)}
        res = ete(formula, pd.DataFrame(columns), **options)
        return pickle.loads(without_rows(res)) if shares else res

    return fit


# What 0.3.0 got wrong, with the words by which its pickle must say so.
UNTIDY = {
    "heap": (_untidy("y ~ coin | y ~ heap", score="s0", repeats=5), "heap of similar"),
    "heap in bins": (_untidy("y ~ coin | y ~ heap", shares=True, repeats=5), "heap of similar"),
    "wrong GLM": (_untidy("bent ~ z | bent ~ a + b", score="s0"), "false slope"),
    "missed term": (_untidy("y ~ coin | bent ~ a + b"), "leaves out"),
    "long tail": (
        _untidy("I(1 * (y > 1)) ~ coin | I(1 * (y > 1)) ~ np.exp(a)", model="odds-ratio"),
        "extreme scores",
    ),
    "pooled arms": (_untidy("y ~ arm | y ~ a + b", score="pooled", control=0), "other shares"),
    "clipped": (_untidy("y ~ rare | y ~ a + b", population="overlap"), "outside its population"),
    "few units": (_untidy("y ~ coin | y ~ a + b", cluster="unit", weights="w"), "too narrow"),
}
# The fits that are also saved with remove_data=True.
WITHOUT_ROWS = ["default", "moment", "repeats", "formulaic", "factors", "principal", "lambda score"]
WITHOUT_ROWS += ["two scores", "risk", "logistic", "lambda model", "lasso", "forest", "arms"]
WITHOUT_ROWS += ["missing", "censored", "given", "blocks", "crossing pairs", "outcomes and arms"]
WITHOUT_ROWS += ["among the treated", "survey", "odds ratio", "weak", "own nuisances"]

# The fit that an analysis starts from, if not the default.
SUBJECTS = {"average": "principal", "arm means": "arms", "arm effects": "arms"}
SUBJECTS["outcome effects"] = "outcomes"
WITH_NUISANCE_FILES = ["default", "repeats", "two scores", "arms", "missing", "censored arms"]
WITH_NUISANCE_FILES += ["outcomes", "outcomes and arms", "among the treated"]

# What users hold besides results: how to get it from the default fit, and what it says.
OTHERS = {
    "model": (
        lambda res: ETE.from_formula(TERMS, data(), weights="weight"),
        lambda model: model.fit().bse,
    ),
    "working model": (
        lambda res: WorkingModel(knots=3),
        lambda model: ete(PLAIN, data(), model=model).params,
    ),
    "test": (lambda res: res.test_heterogeneity(), lambda test: test.pvalue),
    "monotonicity": (
        lambda res: res.average_ete().monotonicity,
        lambda found: repr(sorted(vars(found).items())),
    ),
    "warning": (lambda res: etereg.WeakScoreWarning("weak"), repr),
}
OTHERS_2 = OTHERS | {
    "summary": (lambda res: res.summary(), lambda summary: summary.as_csv()),
    "summary2": (lambda res: res.summary2(), lambda summary: summary.tables[1]),
    "prediction": (lambda res: res.get_prediction(data()[:5]), lambda p: p.summary_frame()),
    "names": (lambda res: res.model, lambda model: repr(model.exog_names)),
}

# By release: its fits, its analyses and its other objects.
CASES = {
    "0.1.0": (FITS, ANALYSES, OTHERS),
    "0.2.0": (FITS_2, ANALYSES_2, OTHERS_2),
    "0.3.0": (FITS_3, ANALYSES_3, OTHERS_2),
}


def first_contrast(res):
    return res if type(res).__name__ == "ETEResults" else first_contrast(res[next(iter(res))])


def numbers(res, only_stored=False):
    """What a fit reports, as arrays."""
    found = {"params": res.params, "bse": res.bse, "scores": res.scores}
    if not only_stored:
        one = first_contrast(res)
        first = one._fit.score_names[0]
        found |= {
            "ate": res.ate.params,
            "curve": one.curve(score=first),
            "groups": one.groups(score=first).params,
            "fitted": one.predict(),
        }
        if one._fit.training is not None:
            found["predictions"] = one.predict(trial()[:40])
    return {name: np.asarray(values, dtype=float) for name, values in found.items()}


def outputs(res):
    """All that results without rows give: arrays, and text. A refusal is None."""
    one = first_contrast(res)
    score = {"score": one._fit.score_names[-1]}
    calls = {
        "params": lambda: res.params,
        "covariance": res.cov_params,
        "ate": lambda: table(res.ate),
        "flat": lambda: res.test_heterogeneity().statistic,
        "robust": lambda: res.test_heterogeneity("robust").statistic,
        "trend": lambda: res.test_heterogeneity("trend").statistic,
        "curve": lambda: one.curve(**score),
        "groups": lambda: table(one.groups(**score)),
        "thirds": lambda: table(one.groups(3, **score)),
        "targeting": lambda: table(one.targeting(**score)),
        "rule": lambda: table(one.targeting(budget=0.4, **score).rule),
        "predictions": lambda: one.predict(trial()[:40]),
        "summary": lambda: res.summary().as_text(),
        "diagnostics": lambda: one.diagnostics.summary().as_text(),
        "summary of groups": lambda: one.groups(**score).summary().as_text(),
    }
    found = {}
    for name, call in calls.items():
        try:
            value = call()
            found[name] = value if isinstance(value, str) else np.asarray(value, dtype=float)
        except etereg.EteError:
            found[name] = None
    return found


def without_rows(res):
    file = io.BytesIO()
    res.save(file, remove_data=True)
    return file.getvalue()


def _record_without_rows(results):
    """By name: the file, and what it gives."""
    files = {name: pickle.dumps(fit()) for name, fit in SHARDED.items()}
    files |= {name: without_rows(results[name]) for name in WITHOUT_ROWS}
    found = {name: (saved, outputs(pickle.loads(saved))) for name, saved in files.items()}
    for name in ("ate", "groups", "contrast", "diagnostics", "targeting", "rule"):
        analysis = ANALYSES_2[name](pickle.loads(files["default"]))
        found[name] = pickle.dumps(analysis), analysis.summary().as_text()
    return found


def table(found):
    """What a further analysis reports, as an array."""
    frame = found.tidy() if hasattr(found, "tidy") else found.balance
    return frame.select_dtypes("number").to_numpy(float)


def analysed(fit, analyses):
    """Each analysis of its subject. ``fit`` gives a fit by its name."""
    return {name: run(fit(SUBJECTS.get(name, "default"))) for name, run in analyses.items()}


def interface(fit, analyses, others):
    """The parameters of each public call, or None for a name that is not a call."""
    owners = {"etereg": etereg, "datasets": datasets, "ETE": ETE}
    owners |= {name: type(found) for name, found in analysed(fit, analyses).items()}
    owners |= {name: type(fit(name)) for name in {"default", *map(SUBJECTS.get, analyses)} - {None}}
    owners["summary"] = fit("default").summary()
    owners |= {name: make(fit("default")) for name, (make, _) in others.items()}
    found = {}
    for owner_name, owner in owners.items():
        for name in getattr(owner, "__all__", [n for n in dir(owner) if not n.startswith("_")]):
            member = getattr(owner, name)
            is_call = inspect.isfunction(member) or inspect.ismethod(member)
            is_call |= member is ETE or member is WorkingModel
            parameters = inspect.signature(member).parameters.values() if is_call else ()
            listed = [(p.name, p.kind.name, repr(p.default)) for p in parameters]
            found[owner_name, name] = listed if is_call else None
    return found


def main(folder):
    warnings.simplefilter("ignore")
    fits, analyses, others = CASES[etereg.__version__]
    results = {name: fit() for name, fit in fits.items()}
    # Half are saved untouched, and half with all that using them has cached.
    pickles = {name: pickle.dumps(res) for name, res in results.items()}
    expected = {name: numbers(res) for name, res in results.items()}
    pickles |= {name: pickle.dumps(results[name]) for name in list(fits)[::2]}
    for name, found in analysed(results.get, analyses).items():
        expected[name], pickles[name] = table(found), pickle.dumps(found)
    for name, (make, read) in others.items():
        # The formula's own function lives in this script, which plain pickle would only name.
        found = make(results["default"])
        pickles[name], expected[name] = cloudpickle.dumps(found), read(found)
    record = {"pickles": pickles, "numbers": expected, "source": etereg.__file__}
    record["interface"] = interface(results.get, analyses, others)
    files = [name for name in WITH_NUISANCE_FILES if name in fits]
    record["nuisances"] = {name: results[name].nuisances.to_csv() for name in files}
    if "outcomes" in fits:
        record["without rows"] = _record_without_rows(results)
        untidy = {name: fit() for name, (fit, _) in UNTIDY.items()}
        record["untidy"] = {k: (pickle.dumps(res), res.params) for k, res in untidy.items()}
        record["summaries"] = {name: res.summary().as_text() for name, res in results.items()}
    dumped = io.BytesIO()
    joblib.dump({"fit": results["default"], "groups": results["default"].groups(3)}, dumped)
    record["joblib"] = dumped.getvalue()
    Path(folder, "record.pickle").write_bytes(pickle.dumps(record))


if __name__ == "__main__":
    main(sys.argv[1])
