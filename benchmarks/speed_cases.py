"""What `benchmarks.speed` measures, against what, and with which target."""

import shutil
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

import numpy as np
import pandas as pd

from benchmarks import peers, release
from benchmarks.designs import Design
from etereg import datasets, ete

PILOT_ROWS = 20_000


@dataclass(frozen=True)
class Rival:
    """A peer to be ``target`` times faster than, or a baseline to cost at most so many times."""

    name: str
    measure: Callable[[], float]
    target: float | None = None
    is_slow: bool = False
    is_baseline: bool = False


@dataclass(frozen=True)
class Case:
    measure: Callable[[], float]
    rivals: Callable[[], list[Rival]]  # made only when needed, since pilots take time
    turns: int
    unit: str = "s"
    calls: int = 1  # in each turn, on both sides


def seconds(function: Callable, *args, **options) -> float:
    start = time.perf_counter()
    function(*args, **options)
    return time.perf_counter() - start


@dataclass(frozen=True)
class Call:
    """A call of `ete`, and the columns that a peer needs to do the same."""

    formula: str
    frame: pd.DataFrame
    covariates: list[str]
    roles: tuple[str, str, str] = ("Y", "Z", "M")
    options: dict = field(default_factory=dict)
    with_summary: bool = False

    def using(self, **options) -> "Call":
        return replace(self, options=self.options | options)

    def fit(self):
        res = ete(self.formula, self.frame, progress=False, **self.options)
        if self.with_summary:
            str(res.summary())
        return res

    @property
    def calls_per_turn(self) -> int:
        """A short call runs twice, since the other side has just pushed it out of the cache."""
        return 2 if len(self.frame) <= PILOT_ROWS else 1

    def seconds(self) -> float:
        return seconds(self.fit)

    def gigabytes(self) -> float:
        """The peak of the memory that the call adds."""
        tracemalloc.start()
        self.fit()
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return peak / 1e9

    def as_baseline(self, name: str, target: float | None) -> Rival:
        return Rival(name, self.seconds, target, is_baseline=True)

    def in_release(self) -> Rival:
        options = self.options | {"progress": False}
        measure = release.timer(self.formula, self.frame, options, self.with_summary)
        return Rival("release 0.3.0", measure, 1, is_baseline=True)

    def arrays(self, rows: int | None = None) -> tuple:
        """A peer gets them ready-made."""
        frame = self.frame[:rows]
        x = pd.get_dummies(frame[self.covariates], drop_first=True).to_numpy(float)
        return *(frame[name].to_numpy() for name in self.roles), x

    def peer_timer(self, peer: Callable, settings: dict, rows: int | None = None) -> Callable:
        return partial(seconds, peer, *self.arrays(rows), **settings)

    def in_double_ml(
        self, choices: dict[str, dict], target: float | None = None, pilot_rows: int = PILOT_ROWS
    ) -> Rival:
        """With the settings that are the fastest on the first rows."""

        def pilot(name: str) -> float:
            timer = self.peer_timer(peers.double_ml, choices[name], pilot_rows)
            first = timer()
            may_start_workers = choices[name]["n_jobs"] is not None
            return min(first, timer()) if may_start_workers or first < 3 else first

        best = min(choices, key=pilot) if len(choices) > 1 else next(iter(choices))
        measure = self.peer_timer(peers.double_ml, choices[best])
        return Rival(f"DoubleML ({best})", measure, target, is_slow=len(self.frame) > PILOT_ROWS)


@lru_cache(maxsize=2)
def simulated(n: int, covariates: int = 30) -> Call:
    design = Design(noise=covariates - 3)
    return Call(design.formula, design.draw(n, 0), [f"X{j + 1}" for j in range(covariates)])


def job_corps() -> Call:
    covariates = list(datasets.JOB_CORPS_COVARIATES)
    formula = "earny4 ~ assignment | trainy1 ~ " + " + ".join(covariates)
    return Call(formula, datasets.load_job_corps(), covariates, ("earny4", "assignment", "trainy1"))


def with_factor(call: Call, levels: int) -> Call:
    site = pd.Categorical(np.random.default_rng(1).integers(levels, size=len(call.frame)))
    frame, covariates = call.frame.assign(site=site), [*call.covariates, "site"]
    return replace(call, formula=call.formula + " + C(site)", frame=frame, covariates=covariates)


def glm(call: Call, turns: int, target: float | None = None, pilot_rows: int = PILOT_ROWS) -> Case:
    def rivals() -> list[Rival]:
        return [call.in_double_ml(peers.glm_settings(), target, pilot_rows)]

    return Case(call.seconds, rivals, turns, calls=call.calls_per_turn)


def moment() -> Case:
    call = simulated(1000, 3).using(estimator="moment")
    loop = call.peer_timer(peers.statsmodels_bootstrap, {"draws": 1000})
    return Case(call.seconds, lambda: [Rival("statsmodels loop", loop)], 5)


def xgboost(target: float | None = None, **options) -> Case:
    choices = peers.xgboost_settings()
    call = job_corps().using(learner=peers.same_xgboost(), n_jobs=-1)
    turns = 5 if target else 2
    return Case(call.using(**options).seconds, lambda: [call.in_double_ml(choices, target)], turns)


def lasso(call: Call) -> Case:
    call, is_large = call.using(learner="lasso"), len(call.frame) > PILOT_ROWS

    def rivals() -> list[Rival]:
        return [replace(call.in_double_ml(peers.lasso_settings()), is_slow=True)]

    return Case(call.seconds, rivals, 1 if is_large else 3)


def forest(call: Call) -> Case:
    """A prediction of ours averages 160 trees, as one out of bag does with 320 of grf's."""
    call = call.using(learner="forest", n_jobs=-1)

    def rivals() -> list[Rival]:
        if not shutil.which("Rscript"):
            print("Skipped grf: it needs Rscript on the path, with the package grf.")
            return []
        timer = partial(peers.grf_seconds, *call.arrays())
        return [Rival(f"grf, {k} trees", partial(timer, k), is_slow=k > 320) for k in (320, 2000)]

    call.fit()  # the workers start once
    return Case(call.seconds, rivals, 2)


def against_release(call: Call) -> Case:
    turns = 25 if len(call.frame) <= PILOT_ROWS else 7
    return Case(call.seconds, lambda: [call.in_release()], turns, calls=call.calls_per_turn)


def in_sites(n: int, sites: int) -> Call:
    """Randomised within sites, whose treated shares run from 30% to 70%."""
    call, rng = simulated(n), np.random.default_rng(1)
    site = np.arange(n) % sites
    arm = 1 * (rng.random(n) < np.linspace(0.3, 0.7, sites)[site])
    return replace(call, frame=call.frame.assign(site=site, Z=arm)).using(blocks="site")


def five_outcomes(n: int) -> Case:
    plain, rng = simulated(n), np.random.default_rng(1)
    more = {f"Y{k}": plain.frame["Y"] + rng.standard_normal(n) for k in range(2, 6)}
    formula = plain.formula.replace("Y", " + ".join(["Y", *more]))
    call = replace(plain, formula=formula, frame=plain.frame.assign(**more))
    return against_plain(call, plain, "one outcome", 2.5)


def population(n: int) -> Case:
    plain = simulated(n)
    return against_plain(plain.using(population="treated"), plain, "the plain fit", 1.2)


def survey(n: int) -> Case:
    plain = simulated(n)
    call = plain.using(strata=np.arange(n) % 50)
    return against_plain(call, plain, "the plain fit", 1.2)


def analysis(run: Callable, covariates: int = 30) -> Case:
    """Each turn analyses the fit of that turn, so that nothing is cached."""
    call, fits = simulated(1_000_000, covariates), []

    def fit() -> float:
        return seconds(lambda: fits.append(call.fit()))

    def analyse() -> float:
        return seconds(run, fits.pop() if fits else call.fit())

    return Case(analyse, lambda: [Rival("the fit", fit, 1, is_baseline=True)], 3)


def _decide(res):
    return res.targeting(cost=4).rule


def against_plain(call: Call, plain: Call, name: str, target: float | None) -> Case:
    turns = 7 if len(call.frame) <= 200_000 else 2
    baseline = plain.as_baseline(name, target)
    return Case(call.seconds, lambda: [baseline], turns, calls=call.calls_per_turn)


def large_factor() -> Case:
    plain = simulated(500_000)
    return against_plain(with_factor(plain, 5000), plain, "the fit without it", 4)


def three_arms() -> Case:
    plain = simulated(200_000)
    arm = plain.frame["Z"] * np.random.default_rng(1).integers(1, 3, len(plain.frame))
    call = replace(plain, frame=plain.frame.assign(Z=arm)).using(control=0)
    return against_plain(call, plain, "two arms", 2)


def adjusted(n: int, covariates: int = 30) -> Case:
    """A quarter of the outcomes are missing, most of them where M is 0."""
    plain = simulated(n, covariates)
    is_lost = np.random.default_rng(1).random(len(plain.frame)) < 0.4 - 0.3 * plain.frame["M"]
    call = replace(plain, frame=plain.frame.assign(Y=plain.frame["Y"].mask(is_lost)))
    return against_plain(call.using(missing="adjust"), plain, "the plain fit", 3)


def censored(n: int, covariates: int = 30) -> Case:
    """About a quarter are censored before the horizon."""
    plain, rng = simulated(n, covariates), np.random.default_rng(1)
    event = rng.exponential(np.exp(0.4 * plain.frame["Z"] - 0.5 * plain.frame["X1"]))
    exit_ = rng.exponential(2.2 * np.exp(0.2 * plain.frame["X2"]))
    frame = plain.frame.assign(time=np.minimum(event, exit_), event=event <= exit_)
    call = replace(plain, formula=plain.formula.replace("Y", "risk(time, event, 1)"), frame=frame)
    return against_plain(call, plain, "the plain fit", 10)


def scaling(measure: Callable[[Call], float], unit: str) -> Case:
    small, large = (simulated(n).using(max_memory="16GB") for n in (1_000_000, 10_000_000))
    baseline = Rival("n = 1,000,000", partial(measure, small), 12, is_baseline=True)
    return Case(partial(measure, large), lambda: [baseline], 3 if unit == "s" else 1, unit)


# Simulated cases have 30 covariates unless they say otherwise.
CASES: dict[str, Callable[[], Case]] = {
    "GLM, n = 1,000, 3 covariates": lambda: glm(simulated(1000, 3), 25, target=12),
    "GLM, Job Corps": lambda: glm(job_corps(), 15),
    '"moment", 1,000 draws, n = 1,000, 3 covariates': moment,
    "GLM, factor of 500 levels, n = 100,000, 3 covariates": lambda: glm(
        with_factor(simulated(100_000, 3), 500), 5, pilot_rows=5000
    ),
    "Same xgboost, Job Corps": partial(xgboost, 1.7),
    'Same xgboost, Job Corps, "eif"': partial(xgboost, estimator="eif"),
    'Built-in "xgboost", Job Corps': partial(xgboost, learner="xgboost"),
    '"forest", Job Corps': lambda: forest(job_corps()),
    '"forest", n = 50,000': lambda: forest(simulated(50_000)),
    '"lasso", Job Corps': lambda: lasso(job_corps()),
    '"lasso", n = 100,000': lambda: lasso(simulated(100_000)),
    'missing="adjust", n = 10,000': partial(adjusted, 10_000),
    "Censored outcome, n = 10,000": partial(censored, 10_000),
    "GLM, n = 200,000": lambda: glm(simulated(200_000), 7),
    "Three arms, n = 200,000": three_arms,
    "Five outcomes, n = 10,000": partial(five_outcomes, 10_000),
    "Five outcomes, n = 200,000": partial(five_outcomes, 200_000),
    'population="treated", n = 10,000': partial(population, 10_000),
    'population="treated", n = 200,000': partial(population, 200_000),
    "50 survey strata, n = 10,000": partial(survey, 10_000),
    "50 survey strata, n = 200,000": partial(survey, 200_000),
    "Factor of 5,000 levels, n = 500,000": large_factor,
    "GLM, n = 1,000,000": lambda: glm(simulated(1_000_000), 5),
    "smooth() and its curve, n = 1,000,000": partial(analysis, lambda res: res.smooth().curve()),
    "targeting() and its rule, n = 1,000,000": partial(analysis, _decide),
    'missing="adjust", n = 1,000,000': partial(adjusted, 1_000_000),
    "Censored outcome, n = 1,000,000": partial(censored, 1_000_000),
    "targeting() and its rule, n = 1,000,000, 3 covariates": partial(analysis, _decide, 3),
    'missing="adjust", n = 1,000,000, 3 covariates': partial(adjusted, 1_000_000, 3),
    "Censored outcome, n = 1,000,000, 3 covariates": partial(censored, 1_000_000, 3),
    "GLM, n = 10,000,000, peak memory": partial(scaling, Call.gigabytes, "GB"),
    "GLM, n = 10,000,000, time": partial(scaling, Call.seconds, "s"),
    "Release: GLM, n = 1,000, 3 covariates": lambda: against_release(simulated(1000, 3)),
    "Release: GLM, n = 200,000": lambda: against_release(simulated(200_000)),
    "Release: with the summary, n = 1,000, 3 covariates": lambda: against_release(
        replace(simulated(1000, 3), with_summary=True)
    ),
    "Release: with the summary, n = 200,000": lambda: against_release(
        replace(simulated(200_000), with_summary=True)
    ),
    "Release: 50 blocks, n = 5,000": lambda: against_release(in_sites(5000, 50)),
    "Release: 4,000 blocks, n = 200,000": lambda: against_release(in_sites(200_000, 4000)),
}
