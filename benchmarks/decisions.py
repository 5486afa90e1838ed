"""Level, coverage and power of ``targeting()`` and ``complier_effect()``.

``--only null``, ``covers``, ``power`` or ``compliers`` runs one part. The target of an interval is
the population's value for the learned score, as ``predict`` gives it for new people.
"""

from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import rankdata

from benchmarks.study import band, coverage, interval, markdown, study
from etereg import ete

RUNS = 1000
POPULATION = 2**15
AREAS = ("AUTOC", "QINI")


@dataclass(frozen=True)
class Trial:
    """A trial whose baseline ``index``, with unit variance, drives the outcome and its effect."""

    signal: float = 0.0  # the index's coefficient in the outcome
    slope: float = 0.0  # and in the effect
    n: int = 1000
    width: int = 15
    covariates: str = "normal"  # "binary"; or "bunched", where only one binary covariate matters
    outcome: str = "normal"  # "skewed"; "rare"
    treated: float = 0.5
    cluster_size: int = 0  # whole clusters are assigned, and the rows are weighted
    block_size: int = 0
    missing: bool = False
    options: dict = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return [f"x{j}" for j in range(self.width)]

    def people(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        x = rng.standard_normal((n, self.width))
        if self.covariates == "binary":
            x = np.sign(x)
        if self.covariates == "bunched":
            x[:, 0] = np.sign(x[:, 0])
        index = x[:, 0] if self.covariates == "bunched" else x.sum(axis=1) / np.sqrt(self.width)
        control = self.signal * index
        treated = control + 0.3 + self.slope * index
        if self.outcome == "rare":
            control, treated = expit(control - 3.2), expit(treated - 3.2)
        return pd.DataFrame(x, columns=self.names).assign(
            index=index, control=control, effect=treated - control
        )

    def draw(self, seed: int) -> pd.DataFrame:
        rng, n = np.random.default_rng([13, seed]), self.n
        data = self.people(n, rng)
        noise = rng.exponential(size=n) - 1 if self.outcome == "skewed" else rng.normal(size=n)
        z = rng.random(n) < self.treated
        if self.cluster_size:
            data["group"] = group = np.arange(n) // self.cluster_size
            count = group.max() + 1
            z, data["w"] = (rng.permutation(count) % 2)[group], rng.uniform(0.3, 1.7, n)
            noise = 0.9 * noise + 0.45 * rng.normal(size=count)[group]
        if self.block_size:
            data["group"] = group = np.arange(n) // self.block_size
            z = np.arange(n) % self.block_size < self.block_size * (1 + group % 3) // 4
            noise = 0.9 * noise + 0.45 * rng.normal(size=group.max() + 1)[group]
        mean = data["control"] + z * data["effect"]
        y = 1.0 * (rng.random(n) < mean) if self.outcome == "rare" else mean + noise
        if self.missing:
            y = y.where(rng.random(n) < expit(1.2 + 0.5 * data["x0"]))
        return data.assign(y=y, z=1 * z, risk=data["index"].round())

    def fit(self, data: pd.DataFrame, seed: int, **more):
        options = {"score": "s0", "model": "constant", "seed": seed, "progress": False} | more
        if self.cluster_size:
            options |= {"cluster": "group", "weights": "w"}
        if self.block_size:
            options["blocks"] = "group"
        if self.missing:
            options["missing"] = "adjust"
        middle = "risk" if self.options.get("score") == "given" else "y"
        return ete(f"y ~ z | {middle} ~ {' + '.join(self.names)}", data, **(options | self.options))


def null(trial: Trial, seed: int) -> list[dict]:
    """The effect is the same for everyone, and the score predicts the outcome itself."""
    scores = ["s0", "s1-s0"]
    res, records = trial.fit(trial.draw(seed), seed, score=scores), []
    for score in scores:
        pvalues = res.targeting(score=score).pvalues
        records += [{"term": f"{a}, {score}", "rejects": bool(pvalues[a] < 0.05)} for a in AREAS]
    return records


def covers(trial: Trial, seed: int, budget: float = 1.0) -> list[dict]:
    """The cost is the average effect, so that the gain's peak is flat and easy to overrate."""
    people = _population(trial.width, trial.covariates, trial.outcome, trial.signal, trial.slope)
    effect = people["effect"].to_numpy()
    found = trial.fit(trial.draw(seed), seed).targeting(cost=effect.mean(), budget=budget)
    new, centred = found.predict(people), effect - effect.mean()
    _, level, sizes = np.unique(-new["score"], return_inverse=True, return_counts=True)
    queue = np.repeat(np.bincount(level, centred) / sizes, sizes)
    places = np.arange(POPULATION + 1) / POPULATION
    gain = partial(np.interp, xp=places, fp=np.append(0, np.cumsum(queue)) / POPULATION)
    truths = [np.mean(gain(places[1:]) / places[1:]), np.mean(gain(places[1:]))]

    toc, gains = found.curve(band="uniform"), found.curve(band="uniform", kind="gain")
    rule, table = found.rule, found.tidy()
    limits = {"estimate": rule.gain, "lower": rule.lower, "upper": rule.upper}
    return [
        *(interval(area, table.iloc[k], truths[k]) for k, area in enumerate(AREAS)),
        interval("TOC at 20%", found.curve(0.2).iloc[0], gain(0.2) / 0.2),
        band("TOC band", toc, (gain(toc["share"]) / toc["share"]).round(12)),
        band("gain band", gains, gain(gains["share"])),
        interval("rule", limits, round(np.mean(centred * new["treat"]), 12), helps=rule.helps),
    ]


@cache
def _population(width, covariates, outcome, signal, slope) -> pd.DataFrame:
    trial = Trial(signal, slope, width=width, covariates=covariates, outcome=outcome)
    people = trial.people(POPULATION, np.random.default_rng(14))
    return people.assign(risk=people["index"].round())


def power(trial: Trial, seed: int) -> list[dict]:
    """Each method gets the same rows, the same learner and the same AIPW contrasts."""
    data = trial.draw(seed)
    res = trial.fit(data, seed)
    y, z, fitted = data["y"].to_numpy(), data["z"].to_numpy(), res.nuisances
    mu1, mu0, pi = (fitted[column].to_numpy() for column in ("mu1", "mu0", "pi"))
    contrast = mu1 - mu0 + z * (y - mu1) / pi - (1 - z) * (y - mu0) / (1 - pi)
    x = np.column_stack([np.ones(len(y)), data[trial.names]])

    def held_out_statistics(train: np.ndarray, test: np.ndarray) -> np.ndarray:
        s0, s1 = (np.linalg.lstsq(x[r], y[r])[0] for r in (train & (z == 0), train & (z == 1)))
        score = x[test] @ (s1 - s0 if trial.options.get("score") == "s1-s0" else s0)
        u = (rankdata(score) - 0.5) / len(score)
        terms = np.array([-np.log(1 - u) - 1, u - 0.5]) * (contrast[test] - contrast[test].mean())
        return terms.mean(axis=1) / terms.std(axis=1) * np.sqrt(len(u))

    part = np.arange(len(y)) * 10 // len(y)  # the rows are in random order
    steps = [held_out_statistics(part // 2 < k, part // 2 == k) for k in range(1, 5)]
    statistics = {
        "etereg": res.targeting().tvalues.to_numpy(),
        "50/50 split": held_out_statistics(part < 5, part >= 5),
        "sequential": np.sum(steps, axis=0) / np.sqrt(len(steps)),
    }
    return [
        {"term": f"{area}, {method}", "rejects": bool(found[k] > 1.96)}
        for k, area in enumerate(AREAS)
        for method, found in statistics.items()
    ]


@dataclass(frozen=True)
class Encouragement:
    """Those who take the treatment unasked have higher outcomes, so take-up is confounded."""

    level: float  # the log odds of complying
    signal: float  # their slope in the index
    slope: float = 0.0  # the slope of the compliers' effect in the index
    trial: Trial = field(default_factory=lambda: Trial(n=2000, width=5))

    def compliance(self, people: pd.DataFrame) -> np.ndarray:
        return 0.8 * expit(self.level + self.signal * people["index"].to_numpy())

    def fit(self, seed: int, **options):
        trial, rng = self.trial, np.random.default_rng([15, seed])
        data = trial.draw(seed)
        reluctance = rng.random(trial.n)
        m = reluctance < 0.15 + data["z"] * self.compliance(data)
        noise = data["y"] - data["control"] - data["z"] * data["effect"]
        y = 0.5 * noise + 3 * (0.5 - reluctance) + m * (1 + self.slope * data["index"])
        if trial.cluster_size:
            options |= {"cluster": "group", "weights": "w"}
        formula = f"y ~ z | m ~ {' + '.join(trial.names)}"
        data = data.assign(y=y, m=m)
        return ete(formula, data, score="compliers", model="constant", seed=seed, **options)


def compliers(design: Encouragement, seed: int) -> list[dict]:
    res = design.fit(seed)
    found = res.complier_effect(3)
    table, sets = found.tidy().set_index("term"), found.robust_conf_set()
    truths = dict.fromkeys(table.index, 1.0)
    if design.slope:
        people = _population(design.trial.width, design.trial.covariates, "normal", 0.0, 0.0)
        group = np.searchsorted(table["score_min"].iloc[2:], res.predict(people)["score"], "right")
        share, effect = design.compliance(people), 1 + design.slope * people["index"].to_numpy()
        by_group = np.bincount(group, share * effect) / np.bincount(group, share)
        truths = dict(zip(table.index, [np.average(effect, weights=share), *by_group], strict=True))
    records = []
    for term in ("LATE", "group 1", "group 3"):
        pieces, truth = sets[sets["term"] == term], truths[term]
        inside = (pieces["lower"] <= truth) & (truth <= pieces["upper"])
        records.append(interval(f"{term}, Wald", table.loc[term], truth))
        records.append({"term": f"{term}, robust", "covered": bool(inside.any())})
    for method in ("robust", "wald"):
        rejects = found.test_equality(method).pvalue < 0.05
        records.append({"term": f"equality, {method}", "rejects": rejects})
    return records


NULL = {
    "no signal": Trial(),
    "R2 0.02": Trial(0.14),
    "R2 0.08": Trial(0.3),
    "R2 0.3": Trial(0.65),
    "no signal, 3 covariates": Trial(width=3),
    "no signal, 4 binary covariates": Trial(width=4, covariates="binary"),
    "one strong binary covariate of 6": Trial(1.0, width=6, covariates="bunched"),
    "no signal, 5 repeats": Trial(width=8, options={"repeats": 5}),
    "60 clusters, weights": Trial(n=900, width=8, cluster_size=15),
    "25 blocks": Trial(0.14, width=8, block_size=40),
    "200 rows, skewed, 25% treated": Trial(0.14, n=200, width=3, outcome="skewed", treated=0.25),
}
COVERS = {
    "strong score": partial(covers, Trial(0.65, 0.3)),
    "weak score": partial(covers, Trial(0.0, 0.2, options={"score": "s1-s0"})),
    "no heterogeneity": partial(covers, Trial(width=8, options={"score": "s1-s0"})),
    "4 binary covariates": partial(covers, Trial(0.3, 0.3, width=4, covariates="binary")),
    "60 clusters, weights": partial(covers, Trial(0.65, 0.3, n=900, width=8, cluster_size=15)),
    "rare event, budget 30%": partial(
        covers, Trial(0.8, 0.2, n=2000, width=5, outcome="rare"), budget=0.3
    ),
    "tied given score, blocks, missing": partial(
        covers, Trial(0.65, 0.3, width=3, block_size=40, missing=True, options={"score": "given"})
    ),
}
POWER = {
    "strong risk score": Trial(0.65, 0.17),
    "weak risk score": Trial(0.2, 0.25),
    "predicted effect, 15 covariates": Trial(0.0, 0.3, options={"score": "s1-s0"}),
    "predicted effect, 3 covariates": Trial(0.0, 0.22, width=3, options={"score": "s1-s0"}),
}
COMPLIERS = {
    "effect rises": Encouragement(0.0, 0.8, 0.5),
    "equal effects": Encouragement(0.0, 0.8),
    "compliance unrelated to X": Encouragement(0.0, 0.0),
    "take-up 4%": Encouragement(-3.0, 0.5),
    "4 binary covariates, unrelated": Encouragement(
        -1.0, 0.0, trial=Trial(n=2000, width=4, covariates="binary")
    ),
    "80 clusters, weights": Encouragement(-1.0, 0.8, trial=Trial(n=2000, width=5, cluster_size=25)),
}
CELLS = {
    **{f"null: {name}": (partial(null, trial), RUNS) for name, trial in NULL.items()},
    **{f"covers: {name}": (run, RUNS) for name, run in COVERS.items()},
    **{f"power: {name}": (partial(power, trial), RUNS) for name, trial in POWER.items()},
    **{f"compliers: {name}": (partial(compliers, d), RUNS) for name, d in COMPLIERS.items()},
}


def main(argv=None) -> None:
    records = study("decisions", CELLS, argv)
    parts = records["cell"].str.partition(": ")
    for part, found in records.assign(design=parts[2]).groupby(parts[0], sort=False):
        rows = []
        for design, runs in found.groupby("design", sort=False):
            row = {part.capitalize(): design, "Runs": runs["seed"].nunique()}
            for term, values in runs.groupby("term", sort=False):
                is_test = "rejects" in values and values["rejects"].notna().all()
                rate = values["rejects"].astype(float).mean() if is_test else coverage(values)
                row[term] = f"{rate:.3f}"
            if part == "covers":
                row["Says it helps"] = f"{runs['helps'].dropna().astype(float).mean():.3f}"
            rows.append(row | {"Refused": runs["term"].isna().sum()})
        print(markdown(rows), end="\n\n")


if __name__ == "__main__":
    main()
