"""Hard worlds: what real data have and tidy simulations lack, as options that can be crossed."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from benchmarks.real_studies import STUDIES
from etereg import ete

RARE_SHARES = np.array([2, 2, 3, 4, 4, 6]) / 1000
HARM_SHARE = 0.008


@dataclass(frozen=True)
class World:
    """By default a trial in which treatment does nothing, M is the outcome, and the score is s0."""

    covariates: str = "normal"
    outcome: str = "normal"
    signal: float = 1.0  # the size of the covariates' index
    noise: int = 0  # further covariates that predict nothing
    factor: str | None = None  # a further covariate, whose levels differ in their outcome
    m: str = "outcome"  # or "take-up", or a "marker" that is given as the score
    effect: str = "none"  # or "other": it varies with what does not predict M; or "odds ratio"
    is_confounded: bool = False
    units: str = "rows"  # or "clusters", "survey" or "domain"
    arms: tuple[float, ...] = (0.5, 0.5)
    harms: int = 0  # further outcomes, of which the first is rare
    has_dropout: bool = False  # a quarter of the controls and half of the treated, by X1
    n: int = 1500
    options: dict = field(default_factory=dict)

    @property
    def nulls(self) -> set[str] | None:
        """The tests whose null is true; None for all."""
        if self.options.get("estimator") == "moment":  # the others would need many more draws
            return {"ATE", "Trend", "Contrast", "Groups"}
        return {
            "none": None,
            "other": {"ATE", "Slope", "Robust", "Trend"},
            "odds ratio": {"Constant ratio", "Slope"},
        }[self.effect]

    def fit(self, seed: int):
        data = self.draw(seed)
        outcomes = " + ".join(["Y", *data.filter(regex="^H")])
        m = "Y" if self.m == "outcome" else "M"
        formula = f"{outcomes} ~ Z | {m} ~ {' + '.join(data.filter(regex='^X'))}"
        options = {"score": {"outcome": "s0", "take-up": "s1", "marker": "given"}[self.m]}
        options |= {} if self.is_confounded else {"propensity": "randomised"}
        options |= {"control": 0} if len(self.arms) > 2 else {}
        options |= {"missing": "adjust"} if self.covariates == "missed" else {}
        options = {} if "study" in self.options else options
        options |= _DESIGNS[self.units] | self.options
        return ete(formula, data, seed=seed, progress=False, **options)

    def draw(self, seed: int) -> pd.DataFrame:
        rng, n = np.random.default_rng([28, seed]), self.n
        columns = _units(self.units, n, rng)
        unit = columns["unit"]

        def normal(rows: int) -> np.ndarray:
            """Standard normals, of whose variance a unit's people share a fifth."""
            own = rng.standard_normal((rows, n))
            shared = rng.standard_normal((rows, unit.max() + 1))[:, unit]
            return own if self.units == "rows" else np.sqrt(0.8) * own + np.sqrt(0.2) * shared

        x, index = _covariates(self.covariates, normal(9), rng)
        index, (first, other) = self.signal * index, np.nan_to_num(x[[0, -1]])
        z = rng.choice(len(self.arms), n, p=self.arms)
        if self.is_confounded:
            z = 1 * (rng.random(n) < expit(0.6 * first.clip(-4, 4)))
        elif self.units == "clusters":
            z = rng.permutation(unit.max() + 1)[unit] % 2
        mean = index + (self.effect == "odds ratio") * np.log(0.5) * z
        y = _outcome(self.outcome, mean, first, normal(1)[0], rng)
        if self.effect == "other":
            y = y + 0.5 * z * other
        if self.units == "domain":  # the effect differs between units, and averages to zero
            y = y + 0.5 * z * rng.standard_normal(unit.max() + 1)[unit]
        if self.factor:
            levels = _levels(self.factor, n, rng)
            y = y + rng.standard_normal(levels.max() + 1)[levels]
            columns["X0"] = pd.Categorical(levels)
        m = np.exp(0.75 * index)
        if self.m == "take-up":  # who takes part also does better, with or without treatment
            takes = rng.random(n) < expit(index)
            m, y = (z > 0) * takes, y + takes
        harms = np.vstack([rng.random((1, n)) < HARM_SHARE, normal(self.harms)])[: self.harms]
        columns |= {f"X{j}": row for j, row in enumerate([*x, *normal(self.noise)], 1)}
        columns |= {f"H{j}": row for j, row in enumerate(harms, 1)}
        if self.has_dropout:
            y = np.where(rng.random(n) < expit(np.where(z, first, -1.1 - first)), np.nan, y)
        return pd.DataFrame(columns | {"Y": y, "Z": z, "M": m})


_SURVEY = {"strata": "stratum", "cluster": "unit"}
_DESIGNS = {
    "rows": {},
    "clusters": {"cluster": "unit"},
    "survey": _SURVEY | {"weights": "weight"},
    "domain": _SURVEY | {"subset": "inside"},
}


def _units(kind: str, n: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """20 clusters; a survey of 15 strata of two units; or a domain that lies mostly in 4 of 30."""
    unit = np.arange(n) * {"rows": n, "clusters": 20, "survey": 30, "domain": 60}[kind] // n
    inside = rng.random(n) < np.where(unit < 8, 0.95, 0.05)
    return {"unit": unit, "stratum": unit // 2, "weight": rng.uniform(1, 6, n), "inside": inside}


def _levels(kind: str, n: int, rng: np.random.Generator) -> np.ndarray:
    if kind == "blocks":
        return np.arange(n) * 40 // n
    if kind == "sites":  # of one row to about a hundred
        sizes = rng.lognormal(0, 1.1, 150)
        return rng.choice(150, n, p=sizes / sizes.sum())
    tiny = np.repeat(np.arange(5, 15), [2, 3] * 5)  # beside five large levels
    return np.append(rng.integers(5, size=n - len(tiny)), tiny)


def _covariates(kind: str, normal: np.ndarray, rng: np.random.Generator):
    """The columns as rows, and their index. The last of the plain three predicts nothing."""
    x = normal[:3].copy()
    index = x[0] + 0.5 * x[1]
    if kind == "missed":  # a quarter missed the baseline survey
        x = np.where(rng.random(len(index)) < 0.25, np.nan, x[:2])
    elif kind == "no earnings":  # 60% have none
        x = np.maximum(x[:1] - ndtri(0.6), 0) * 2
        index = x[0]
    elif kind == "binary":
        x = 1.0 * (x < ndtri([[0.1], [0.5], [0.3]]))
        index = 2 * x[0] + 0.2 * x[1] - 0.5
    elif kind == "one binary":
        x = 1.0 * (x[:1] < ndtri(0.15))
        index = 2 * x[0]
    elif kind == "five binary":
        x = np.sign(normal[:5])
        index = x[0]
    elif kind == "lognormal":
        x[0] = np.exp(x[0])
        index = 0.7 * (x[0] - 1) + 0.5 * x[1]
    elif kind == "rare levels":
        x = np.vstack([x[:2], normal[3:] < ndtri(RARE_SHARES)[:, None]])
        index = index + 0.3 * x[2:].sum(axis=0)
    return x, index


def _outcome(kind: str, index, first, error, rng: np.random.Generator) -> np.ndarray:
    if kind == "count":
        return rng.poisson(np.exp(0.6 * index))
    if kind in ("event", "rare event"):
        return 1 * (rng.random(len(index)) < expit(index - (1.5 if kind == "event" else 3.6)))
    return index + {"normal": error, "skewed": np.exp(error), "bent": 0.4 * first**2 + error}[kind]


@dataclass(frozen=True)
class RealPlacebo:
    """A real outcome, under a made-up treatment that does nothing and follows one covariate."""

    study: str
    outcome: str
    follows: str
    covariates: str
    subset: str | None = None
    options: dict = field(default_factory=dict)

    nulls = None

    def fit(self, seed: int):
        data = STUDIES[self.study].load()
        data = data.query(self.subset) if self.subset else data
        driver = data[self.follows]
        chance = expit(0.6 * (driver - driver.mean()) / driver.std())
        data = data.assign(Z=1 * (np.random.default_rng([29, seed]).random(len(data)) < chance))
        formula = f"{self.outcome} ~ Z | {self.outcome} ~ {self.covariates}"
        return ete(formula, data, score="s0", seed=seed, progress=False, **self.options)


_REPEATS = {"repeats": 10}
_ODDS = {"model": "odds-ratio"}
_POOLED = {"score": "pooled"}
# Ten splits, since the 200 that study= would take make a thousand runs last an hour.
_TRIAL, _OBSERVATIONAL = ({"study": kind} | _REPEATS for kind in ("trial", "observational"))

WORLDS = {
    "tidy": World(),
    "a quarter missed the survey, 10 repeats": World("missed", options=_REPEATS),
    "a quarter missed, and a covariate of noise": World("missed", noise=1, options=_REPEATS),
    "a quarter missed, 20 clusters": World("missed", noise=1, units="clusters", options=_REPEATS),
    "a quarter missed, take-up": World("missed", noise=1, m="take-up", options=_REPEATS),
    "60% have no earnings, skewed outcome": World("no earnings", "skewed", noise=1),
    "60% have no earnings, 10 repeats, s1-s0": World(
        "no earnings", options=_REPEATS | {"score": "s1-s0"}
    ),
    "60% have no earnings, xgboost": World(
        "no earnings", n=600, options={"learner": "xgboost", "estimator": "aipw", "folds": 5}
    ),
    "one strong binary covariate, 3 of noise": World("one binary", noise=3),
    "3 binary covariates, events": World("binary", "event", n=1200),
    "5 binary covariates of noise": World("five binary", signal=0),
    "15 covariates of noise": World(signal=0, noise=12, n=1000),
    "3 covariates of noise, s1-s0": World(signal=0, options={"score": "s1-s0"}),
    "3 covariates of noise, 20% treated": World(signal=0, arms=(0.8, 0.2), n=1000),
    "3 covariates of noise, moment": World(
        signal=0, n=1000, options={"estimator": "moment", "n_boot": 100}
    ),
    "strength near 3": World(signal=0.2),
    "lognormal covariate, skewed outcome": World("lognormal", "skewed"),
    "40 blocks as covariates and clusters": World(
        signal=0.4, factor="blocks", n=2000, options={"cluster": "X0"}
    ),
    "150 sites of very unequal size": World(signal=0.4, factor="sites", n=1000),
    "ten levels of two or three rows": World(signal=0.4, factor="tiny", n=1000),
    "rare events": World(outcome="rare event", n=3000, options=_POOLED),
    "constant odds ratio, rare levels": World(
        "rare levels", "rare event", effect="odds ratio", n=10_000, options=_ODDS
    ),
    "constant odds ratio, lognormal covariate": World(
        "lognormal", "event", effect="odds ratio", n=3000, options=_ODDS
    ),
    "constant odds ratio, skewed marker": World(
        outcome="event", m="marker", effect="odds ratio", n=20_000, options=_ODDS
    ),
    "confounded": World(is_confounded=True),
    "confounded, skewed outcome": World(outcome="skewed", is_confounded=True),
    "confounded, a quarter missed, events": World("missed", "event", noise=1, is_confounded=True),
    "confounded, bent outcome": World(outcome="bent", is_confounded=True, n=3000),
    "confounded, counts": World(
        outcome="count", is_confounded=True, n=3000, options={"model": "risk-ratio"}
    ),
    "confounded, bent, among the treated": World(
        outcome="bent", is_confounded=True, options={"population": "treated"}
    ),
    "effect varies otherwise, no signal": World(signal=0, m="take-up", effect="other"),
    "effect varies otherwise, weak signal": World(signal=0.2, m="take-up", effect="other"),
    "effect varies otherwise, strong signal": World(m="take-up", effect="other"),
    "20 clusters, 10 outcomes": World(units="clusters", harms=9, n=1000, options=_POOLED),
    "survey of 15 strata": World(units="survey"),
    "domain in 4 of 30 strata": World(units="domain", n=2400, options=_POOLED),
    "3 unequal arms, pooled": World(m="take-up", arms=(0.25, 0.5, 0.25), options=_POOLED),
    "real: 401(k) assets, by income": RealPlacebo(
        "k401ksubs", "nettfa", "inc", "inc + age + marr + male + fsize"
    ),
    "real: doctor visits, by illness": RealPlacebo(
        "RandHIE", "mdvis", "disea", "xage + female + linc + disea + physlm", "year == 1"
    ),
    "real: HIV results, by distance": RealPlacebo(
        "thornton_hiv", "got", "distvct", "distvct + age + hiv2004", "got == got"
    ),
    "study: a quarter missed, own splits": World(
        "missed", noise=1, n=600, options={"study": "trial"}
    ),
    "study: 15 covariates of noise, own splits": World(
        signal=0, noise=12, n=600, options={"study": "trial"}
    ),
    "study: dropout in arms of 85": World(noise=2, has_dropout=True, n=170, options=_TRIAL),
    "study: events, strength near 3": World(outcome="event", signal=0.35, options=_TRIAL),
    "study: 20 clusters, take-up": World(units="clusters", m="take-up", options=_TRIAL),
    "study: confounded, bent outcome": World(
        outcome="bent", is_confounded=True, options=_OBSERVATIONAL
    ),
    "study: confounded, a quarter missed, events": World(
        "missed", "event", noise=1, is_confounded=True, options=_OBSERVATIONAL
    ),
    "study: confounded, effect varies otherwise": World(
        signal=0.2, m="take-up", effect="other", is_confounded=True, options=_OBSERVATIONAL
    ),
    "study: real 401(k) assets, by income": RealPlacebo(
        "k401ksubs", "nettfa", "inc", "inc + age + marr + male + fsize", options=_OBSERVATIONAL
    ),
}
