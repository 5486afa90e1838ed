"""The same work as ``ete``, done with DoubleML, with grf, or with a loop over statsmodels."""

import subprocess
import tempfile
from pathlib import Path

import doubleml
import numpy as np
import pandas as pd
import statsmodels.api as sm
from sklearn.linear_model import (
    LassoCV,
    LogisticRegression,
    LogisticRegressionCV,
    Ridge,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from xgboost import XGBClassifier, XGBRegressor


def plain_logistic(**settings) -> LogisticRegression:
    """With a negligible penalty, which scikit-learn names alpha from 1.10, and C before."""
    penalty = {"alpha": 1e-12} if "alpha" in LogisticRegression().get_params() else {"C": 1e12}
    return LogisticRegression(**penalty, **settings)


def glm_settings() -> dict[str, dict]:
    """Unpenalised GLMs by each of scikit-learn's quick solvers, on one core and on all."""
    return {
        f"{solver}, n_jobs={jobs}": {
            "regressor": Ridge(1e-8, solver="cholesky"),  # quicker than LinearRegression
            "classifier": plain_logistic(solver=solver, max_iter=1000),
            "n_jobs": jobs,
        }
        for solver in ("lbfgs", "newton-cholesky")
        for jobs in (None, -1)
    }


def xgboost_settings() -> dict[str, dict]:
    """The same trees, with all cores on each fit or with one fit on each core."""
    trees = {"n_estimators": 100, "max_depth": 3, "learning_rate": 0.1}
    return {
        name: {
            "regressor": XGBRegressor(n_jobs=threads, **trees),
            "classifier": XGBClassifier(n_jobs=threads, **trees),
            "n_jobs": jobs,
        }
        for name, threads, jobs in (("threads", -1, None), ("n_jobs=-1", 1, -1))
    }


def same_xgboost() -> dict:
    """Those estimators as the ``learner`` of ``ete``."""
    same = xgboost_settings()["threads"]
    return dict.fromkeys(["propensity", "pv"], same["classifier"]) | {"outcome": same["regressor"]}


def lasso_settings() -> dict[str, dict]:
    """Lassos with 5 inner folds, the quicker logistic solver and a loose tolerance."""
    # scikit-learn asks for the penalty by l1_ratios from 1.8.
    is_older = LogisticRegressionCV().get_params().get("penalty") == "l2"
    penalty = {"penalty": "l1"} if is_older else {"l1_ratios": [1]}
    strengths = np.geomspace(1e-4, 1, 10)  # the default's weaker penalties are slow and not needed
    logistic = LogisticRegressionCV(
        Cs=strengths, solver="liblinear", tol=1e-3, scoring="neg_log_loss", **penalty
    )
    return {
        "cross-validated lassos, n_jobs=-1": {
            "regressor": make_pipeline(StandardScaler(), LassoCV(eps=0.01, tol=1e-3)),
            "classifier": make_pipeline(StandardScaler(), logistic),
            "n_jobs": -1,
        }
    }


def double_ml(y, z, m, x, regressor, classifier, n_jobs):
    """The five nuisances once each on 10 folds, then ``cate()`` on the score s1."""

    def irm(target, learner, **options):
        data = doubleml.DoubleMLData.from_arrays(x, target, z)
        return doubleml.DoubleMLIRM(data, learner, classifier, n_folds=10, **options)

    outcome = irm(y, regressor).fit(n_jobs_cv=n_jobs)
    pv = irm(m, classifier, draw_sample_splitting=False)
    pv.set_sample_splitting(outcome.smpls)
    known = {"d": {"ml_m": outcome.predictions["ml_m"][:, :, 0]}}
    pv.fit(n_jobs_cv=n_jobs, external_predictions=known)
    score = pv.predictions["ml_g1"].ravel()
    return outcome.cate(pd.DataFrame({"Intercept": 1.0, "score": score})).coef


def statsmodels_bootstrap(y, z, m, x, draws):
    """Only the fits that the score s1 needs, on plain arrays."""
    rng, x, results = np.random.default_rng(0), sm.add_constant(x), []
    for _ in range(draws):
        rows = rng.integers(len(y), size=len(y))
        treated, control = rows[z[rows] == 1], rows[z[rows] == 0]
        score = sm.Logit(m[treated], x[treated]).fit(disp=0).predict(x[rows])
        means = [sm.OLS(y[arm], x[arm]).fit().predict(x[rows]) for arm in (treated, control)]
        basis = np.column_stack([np.ones(len(y)), score])
        results.append([sm.OLS(mean, basis).fit().params for mean in means])
    return np.std(results, axis=0)


# The table's columns are Y, Z, M and then the covariates. A treated row's score is out of bag.
_GRF = """
arguments <- commandArgs(TRUE); trees <- as.integer(arguments[2]); library(grf)
table <- as.matrix(read.csv(arguments[1], header = FALSE))
y <- table[, 1]; z <- table[, 2]; m <- table[, 3]; x <- table[, -(1:3)]
cat(system.time({
  response <- regression_forest(x[z == 1, ], m[z == 1], num.trees = trees, ci.group.size = 1)
  score <- numeric(length(y))
  score[z == 1] <- predict(response)$predictions
  score[z == 0] <- predict(response, x[z == 0, ])$predictions
  best_linear_projection(causal_forest(x, y, z, num.trees = trees, ci.group.size = 1), score)
})[["elapsed"]])
"""


def grf_seconds(y, z, m, x, trees) -> float:
    """A forest for the score s1, a causal forest, and its projection, on all cores.

    R times them itself, so that starting it and passing the table do not count.
    """
    with tempfile.TemporaryDirectory() as folder:
        table, script = Path(folder, "table.csv"), Path(folder, "grf.R")
        np.savetxt(table, np.column_stack([y, z, m, x]), delimiter=",")
        script.write_text(_GRF)
        return float(subprocess.check_output(["Rscript", script, table, str(trees)]))
