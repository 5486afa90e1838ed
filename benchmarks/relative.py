"""Coverage of the odds-ratio and risk-ratio curves, and of the logistic one with rare events.

Each trial samples from a fixed population whose risks are known, so the true curves come from
statsmodels' GLM on that population. Runs with a weak score are counted and left out.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit, ndtri
from scipy.stats import qmc

from benchmarks.real_studies import STUDIES
from benchmarks.study import coverage, coverage_and_bias, interval, markdown, study
from etereg import EteError, ete

RUNS = 1000
PERCENTILES = (10, 50, 90)
HORIZON = 2.0
FAMILIES = {"odds-ratio": sm.families.Binomial(), "risk-ratio": sm.families.Poisson()}
COLON = ["sex", "age", "obstruct", "perfor", "adhere", "nodes", "differ", "extent", "surg"]


@cache
def normal_covariates() -> tuple[pd.DataFrame, np.ndarray]:
    """The covariates, and an index of them with a standard deviation of about 1."""
    x = pd.DataFrame(ndtri(qmc.Halton(3, seed=0).random(20_000)), columns=["X1", "X2", "X3"])
    return x, x.to_numpy() @ [0.8, 0.5, -0.3]


@cache
def colon_covariates() -> tuple[pd.DataFrame, np.ndarray]:
    """The index is the log odds of death. The count of nodes takes a few risks above 0.99."""
    data = STUDIES["colon"].load().dropna(subset=COLON)
    x = data[COLON].astype(float).reset_index(drop=True)
    model = sm.Logit(data["status"].to_numpy(), sm.add_constant(x)).fit(disp=False)
    return x, np.asarray(model.fittedvalues)


@dataclass(frozen=True)
class Trial:
    """The log odds ratio is ``effect + slope * index``, and the control's log odds are linear."""

    n: int
    level: float
    effect: float
    slope: float = 0.0
    pv: str = "Y"  # or "binary" or "continuous", for an M other than Y
    is_censored: bool = False
    covariates: Callable = normal_covariates

    @cache  # noqa: B019 (the trials live as long as the module)
    def population(self) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
        """The covariates, the true score, and the risks under (control, treatment)."""
        x, index = self.covariates()
        risks = expit(self.level + np.array([index, index + self.effect + self.slope * index]))
        other = x.iloc[:, 0].to_numpy() - 0.5 * x.iloc[:, 2].to_numpy()
        return x, {"Y": risks[0], "binary": expit(other), "continuous": other}[self.pv], risks

    def fit(self, seed: int, **options):
        rng, (x, score, risks) = np.random.default_rng(seed), self.population()
        rows, z = rng.integers(len(x), size=self.n), rng.integers(2, size=self.n)
        time = rng.exponential(-HORIZON / np.log1p(-risks[z, rows]))
        end = rng.exponential(3 * HORIZON, self.n)
        m = score[rows] + rng.standard_normal(self.n)
        if self.pv == "binary":
            m = 1 * (rng.random(self.n) < score[rows])
        frame = x.iloc[rows].assign(Z=z, M=m, Y=1 * (time <= HORIZON))
        frame = frame.assign(time=np.minimum(time, end), event=time <= end).reset_index(drop=True)
        outcome = f"risk(time, event, {HORIZON})" if self.is_censored else "Y"
        formula = f"{outcome} ~ Z | {outcome if self.pv == 'Y' else 'M'} ~ {' + '.join(x.columns)}"
        return ete(formula, frame, **({"score": "s0", "seed": seed, "progress": False} | options))

    @cache  # noqa: B019
    def truth(self, model: str) -> tuple[float, np.ndarray, np.ndarray]:
        """The effect's slope, the scores at the percentiles, and each arm's curve there."""
        _, score, risks = self.population()
        family, at = FAMILIES[model], np.percentile(score, PERCENTILES)
        entering = (lambda t: t) if self.pv == "continuous" else family.link
        x, at_x = (np.vander(entering(t), 2, increasing=True) for t in (score, at))
        betas = np.array([sm.GLM(risk, x, family).fit(cov_type="HC0").params for risk in risks])
        return betas[1, 1] - betas[0, 1], at, family.link.inverse(betas @ at_x.T)


TRIALS = {
    "30% events": Trial(2000, -1.0, -0.7),
    "30% events, odds ratio varies": Trial(2000, -1.0, -0.7, -0.4),
    "3% events": Trial(8000, -3.8, -0.4),
    "censored": Trial(2000, -1.0, -0.7, is_censored=True),
    "continuous M": Trial(2000, -1.0, -0.7, 0.3, "continuous"),
    "binary M, 5% events": Trial(3000, -3.2, -0.4, 0.0, "binary"),
    "colon": Trial(1200, 0.0, -2.0, covariates=colon_covariates),
    "colon, odds ratio varies": Trial(1200, 0.0, -1.0, -0.4, covariates=colon_covariates),
}


def run(trial: Trial, seed: int) -> list[dict]:
    first = trial.fit(seed, model="constant")
    if first.diagnostics.is_weak:
        return [{"model": model, "term": "weak"} for model in FAMILIES]
    records = []
    for model in FAMILIES:
        try:
            found = _records(trial, first.refit(model=model), model)
        except EteError:
            found = [{"term": "refused"}]
        records += [record | {"model": model} for record in found]
    return records


def _records(trial: Trial, res, model: str) -> list[dict]:
    slope, at, (control, treated) = trial.truth(model)
    row = res.tidy().set_index("term").loc["effect:score"]
    records = [interval("slope", row, slope, std_err=row["std_err"])]
    for scale, truth in (("difference", treated - control), ("ratio", treated / control)):
        curve = res.curve(at, scale=scale)
        for k, percentile in enumerate(PERCENTILES):
            records.append(interval(f"{scale} {percentile}", curve.iloc[k], truth[k]))
    if abs(slope) < 1e-6:
        records.append({"term": "test", "covered": res.test_constant_ratio().pvalue >= 0.05})
    return records


def rare_risks(x1: np.ndarray, z) -> np.ndarray:
    return expit(-3.8 + 0.7 * x1 + z * (0.4 * x1 - 0.5))


def run_logistic(seed: int, n: int = 1500) -> list[dict]:
    """About 2.5% events, where least squares has saturated roots. The true score is X1."""
    rng = np.random.default_rng(seed)
    (x1, x2, shock), z = rng.standard_normal((3, n)), rng.integers(2, size=n)
    y = 1 * (rng.random(n) < rare_risks(x1, z))
    frame = pd.DataFrame({"X1": x1, "X2": x2, "Z": z, "M": x1 + shock, "Y": y})
    try:
        res = ete("Y ~ Z | M ~ X1 + X2", frame, model="logistic", seed=seed, progress=False)
    except EteError:
        return [{"model": "logistic", "term": "refused"}]
    at = ndtri(np.divide(PERCENTILES, 100))
    curve, truth = res.curve(at), rare_risks(at, 1) - rare_risks(at, 0)
    records = [interval("slope", res.tidy().set_index("term").loc["effect:score"], 0.4)]
    for k, percentile in enumerate(PERCENTILES):
        records.append(interval(f"difference {percentile}", curve.iloc[k], truth[k]))
    return [record | {"model": "logistic"} for record in records]


def main(argv=None) -> None:
    cells = {label: (partial(run, trial), RUNS) for label, trial in TRIALS.items()}
    cells["2.5% events, least squares"] = (run_logistic, RUNS)
    rows = []
    for (label, model), cell in study("relative", cells, argv).groupby(
        ["cell", "model"], sort=False
    ):
        parts = dict(list(cell.groupby("term")))
        row = {"Design": label, "Model": model, "Runs": cell["seed"].nunique()}
        row |= {name.capitalize(): len(parts.get(name, ())) for name in ("weak", "refused")}
        row["Slope (bias / SD)"] = coverage_and_bias(parts["slope"]) if "slope" in parts else ""
        for scale in ("difference", "ratio"):
            found = (_coverage(parts.get(f"{scale} {percentile}")) for percentile in PERCENTILES)
            row[scale.capitalize()] = " ".join(found).strip()
        rejects = f"{1 - coverage(parts['test']):.3f}" if "test" in parts else ""
        rows.append(row | {"Test rejects": rejects})
    print(markdown(rows))


def _coverage(part: pd.DataFrame | None) -> str:
    return "" if part is None else f"{coverage(part):.3f}"


if __name__ == "__main__":
    main()
