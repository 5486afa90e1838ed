"""Fits that both version 0.1.0 and this one can make.

Run as a script with 0.1.0 on the path, it writes that version's pickles, numbers and interface
to a folder. So it may import nothing else from the tests.
"""

import inspect
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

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


def _formula(formula=PLAIN, **options):
    return lambda: ete(formula, data(), **options)


def _arrays():
    frame = data()
    return ETE(frame["Y"], frame["Z"], frame["M"], frame[["X1", "X2", "X3"]]).fit()


def _large_with_rare_level():
    """Newton's path decides whether such a level counts as separated."""
    rare = " + ".join(f"I(school % 701 == {k})" for k in (6, 7, 8))
    return ete(f"ill ~ Z | M ~ X1 + X2 + X3 + {rare}", data(40_000))


def _own_nuisances():
    return ete(PLAIN, data(), nuisances=ete(PLAIN, data()).nuisances)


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


def numbers(res):
    """What a fit reports, as arrays."""
    first = res._fit.score_names[0]
    found = {
        "params": res.params,
        "bse": res.bse,
        "ate": res.ate.params,
        "scores": res.scores,
        "curve": res.curve(score=first),
        "groups": res.groups(score=first).params,
        "fitted": res.predict(),
    }
    if res._fit.training is not None:
        found["predictions"] = res.predict(data()[:40])
    return {name: np.asarray(values, dtype=float) for name, values in found.items()}


def table(found):
    """What a further analysis reports, as an array."""
    frame = found.tidy() if hasattr(found, "tidy") else found.balance
    return frame.select_dtypes("number").to_numpy(float)


def interface(results):
    """The parameters of each public call, or None for a name that is not a call."""
    owners = {"etereg": etereg, "datasets": datasets, "ETE": ETE}
    owners |= {name: type(found) for name, found in results.items()}
    owners["summary"] = type(results["default"].summary())
    owners["test"] = results["default"].test_heterogeneity()
    owners["monotonicity"] = results["average"].monotonicity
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
    results = {name: fit() for name, fit in FITS.items()}
    # Half are saved untouched, and half with all that using them has cached.
    pickles = {name: pickle.dumps(res) for name, res in results.items()}
    expected = {name: numbers(res) for name, res in results.items()}
    pickles |= {name: pickle.dumps(results[name]) for name in list(FITS)[::2]}
    for name, analyse in ANALYSES.items():
        results[name] = analyse(results["principal" if name == "average" else "default"])
        expected[name], pickles[name] = table(results[name]), pickle.dumps(results[name])
    shown = {name: results[name] for name in ["default", *ANALYSES]}
    record = {"pickles": pickles, "numbers": expected, "interface": interface(shown)}
    record["source"] = etereg.__file__
    Path(folder, "record.pickle").write_bytes(pickle.dumps(record))


if __name__ == "__main__":
    main(sys.argv[1])
