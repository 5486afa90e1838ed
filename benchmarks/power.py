"""The power and the level of the trend test, on the covariates of four real trials.

The true risk is a logistic fit to the trial's own outcome. A constant odds ratio makes the risk
difference vary with it, and a constant risk difference is the null. "Curve's test" is the test of
a flat curve in a default fit by baseline risk: the Wald one, or the robust one if the score is
weak. The trend tests are given the treated share. The ceiling knows everyone's true risks.
"""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy import special

from benchmarks.real_studies import STUDIES
from benchmarks.study import markdown, study
from etereg import ete

RUNS = 1000
TARGET = 0.065
TESTS = ("Curve's test", "Trend, s0", "Trend, pooled", "Ceiling")


@dataclass(frozen=True)
class Trial:
    study: str
    outcome: str
    n: int
    log_odds_ratio: float
    treated_share: float = 0.5
    is_null: bool = False

    def draw(self, seed: int) -> pd.DataFrame:
        """People drawn with replacement, with their true risks ``p0`` and ``p1``."""
        rng = np.random.default_rng([21, seed])
        x, index = population(self.study, self.outcome)
        p0, p1 = special.expit(index), special.expit(index + self.log_odds_ratio)
        if self.is_null:  # the same average benefit, for everyone
            benefit = np.mean(p0 - p1)
            p1 = np.minimum(p1, 1 - benefit)
            p0 = p1 + benefit
        rows = rng.integers(len(x), size=self.n)
        z = rng.permutation(self.n) < self.treated_share * self.n
        y = rng.random(self.n) < np.where(z, p1[rows], p0[rows])
        columns = {"Y": 1 * y, "Z": 1 * z, "p0": p0[rows], "p1": p1[rows]}
        return pd.DataFrame(columns | {f"X{j}": values for j, values in enumerate(x[rows].T, 1)})


TRIALS = {
    "ACTG175": Trial("actg175", "cens", 1000, -1.0),
    "colon": Trial("colon", "status", 600, -2.0),
    "indo_rct": Trial("indo_rct, by site, given score", "I(1 * (outcome == '1_yes'))", 1200, -1.2),
    "GUSTO-I": Trial("gusto", "day30", 4000, -0.4),
}


@cache
def population(name: str, outcome: str) -> tuple[np.ndarray, np.ndarray]:
    """The covariates' columns, and each person's log odds."""
    real = STUDIES[name]
    covariates = real.formula.rpartition("~")[2]
    fitted = smf.logit(f"{outcome} ~ {covariates}", real.load()).fit(disp=False)
    return fitted.model.exog[:, 1:], fitted.fittedvalues.to_numpy()


def cells() -> dict[str, Trial]:
    found = {}
    for name, trial in TRIALS.items():
        found[f"{name}: constant odds ratio"] = trial
        found[f"{name}: null, half treated"] = replace(trial, is_null=True)
        found[f"{name}: null, 20% treated"] = replace(trial, is_null=True, treated_share=0.2)
    return found


def run(trial: Trial, seed: int) -> list[dict]:
    frame = trial.draw(seed)
    formula = "Y ~ Z | Y ~ " + " + ".join(frame.filter(regex="^X"))
    fit = partial(ete, formula, frame, seed=seed, progress=False)
    # The trend test depends on neither the estimator nor the model, and these are the quickest.
    pooled = fit(score="pooled", propensity=trial.treated_share, estimator="aipw", model="constant")
    record = {"Trend, pooled": pooled.test_heterogeneity("trend").pvalue}
    record["Trend, s0"] = pooled.refit(score="s0").test_heterogeneity("trend").pvalue
    if not trial.is_null:
        default = fit(score="s0")
        method = "robust" if default.diagnostics.is_weak else "wald"
        record["Curve's test"] = default.test_heterogeneity(method).pvalue
        record["Ceiling"] = ceiling(frame, trial.treated_share)
    return [record]


def ceiling(frame: pd.DataFrame, share: float) -> float:
    """The p-value of the efficient score test of a constant effect against the true one."""
    y, z, p0, p1 = (frame[name].to_numpy() for name in ("Y", "Z", "p0", "p1"))
    contrast = p1 - p0 + z * (y - p1) / share - (1 - z) * (y - p0) / (1 - share)
    precision = 1 / (p1 * (1 - p1) / share + p0 * (1 - p0) / (1 - share))
    shape = p1 - p0 - np.average(p1 - p0, weights=precision)
    ratio = (precision * shape) @ contrast / np.sqrt(precision @ shape**2)
    return float(2 * special.ndtr(-abs(ratio)))


def main(argv=None) -> None:
    trials = cells()
    plan = {label: (partial(run, trial), RUNS) for label, trial in trials.items()}
    records, rows = study("power", plan, argv).reindex(columns=["cell", "refused", *TESTS]), []
    for label, found in records.groupby("cell", sort=False):
        row = {"Cell": label, "Runs": len(found)}
        rates = {test: (found[test].dropna() < 0.05).mean() for test in TESTS}
        for test, rate in rates.items():
            text = "" if np.isnan(rate) else f"{rate:.3f}"
            row[test] = f"**{text}**" if trials[label].is_null and rate > TARGET else text
        for name, base in (("Gain", rates["Curve's test"]), ("Of ceiling", rates["Ceiling"])):
            row[name] = f"{rates['Trend, pooled'] / base:.2f}" if base > 0 else ""
        rows.append(row | {"Refused": int(found["refused"].notna().sum())})
    print(markdown(rows))


if __name__ == "__main__":
    main()
