"""Coverage and precision of ``complier_effect(weighting="compliance")``.

Its estimand weights each complier by their true chance of being one. Where the fit finds no signal
and says that it used equal weights, the estimand is the plain LATE.
"""

from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.study import coverage, interval, markdown, study
from etereg import ete

RUNS = 1000


@dataclass(frozen=True)
class Offer:
    """Those who take the treatment more readily have higher outcomes, so take-up is confounded."""

    n: int
    level: float  # the log odds of complying
    signal: float  # their slope in x0
    slope: float = 0.0  # the slope of the compliers' effect in x0
    other: float = 0.0  # and in x1, which does not predict compliance
    always: float = 0.15  # the share who take it in either arm
    width: int = 5
    design: str = ""
    options: dict = field(default_factory=dict, compare=False)

    def people(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each one's chance of complying, effect as a complier, and chance of the offer."""
        chance = (1 - self.always) * expit(self.level + self.signal * x[:, 0])
        offer = expit(0.5 * x[:, 0] + 0.5 * x[:, 2]) if self.design == "treated" else 0.5
        return chance, 1 + self.slope * x[:, 0] + self.other * x[:, 1], offer * np.ones(len(x))

    def draw(self, seed: int) -> tuple[pd.DataFrame, dict]:
        rng, n, options = np.random.default_rng([33, seed]), self.n, {"propensity": 0.5}
        x, error = rng.standard_normal((n, self.width)), rng.standard_normal(n)
        group = np.arange(n) // (2 if self.design == "pairs" else 25)
        count = group[-1] + 1
        if self.design in ("clusters", "blocks", "pairs", "survey"):
            x = np.sqrt(0.8) * x + np.sqrt(0.2) * rng.standard_normal((count, self.width))[group]
            error = error + rng.standard_normal(count)[group]
        if self.design == "ties":
            x = np.sign(x)
        if self.design == "skew":
            error = rng.lognormal(size=n)
        chance, effect, offer = self.people(x)
        z = rng.random(n) < offer
        if self.design == "clusters":
            z, options["cluster"] = (rng.permutation(count) % 2)[group], group
        elif self.design == "blocks":
            z, options = np.arange(n) % 25 < 6 * (1 + group % 3), {"blocks": group}
        elif self.design == "pairs":
            z, options = np.arange(n) % 2, {"blocks": group}
        elif self.design == "survey":
            options |= {"cluster": group, "strata": group // 2, "weights": rng.uniform(0.3, 2, n)}
        elif self.design == "treated":
            options = {"population": "treated"}
        reluctance = rng.random(n)
        m = reluctance < self.always + z * chance
        y = x[:, 2] + 0.5 * error + 3 * (0.5 - reluctance) + m * effect
        if self.design == "attrition":
            y[rng.random(n) > expit(1 + 0.5 * x[:, 2] + m)] = np.nan
            options["missing"] = "adjust"
        return pd.DataFrame(x).add_prefix("x").assign(y=y, z=1 * z, m=1 * m), options

    def fit(self, seed: int):
        data, options = self.draw(seed)
        formula = "y ~ z | m ~ " + " + ".join(data.filter(regex="^x"))
        options |= {"model": "constant", "seed": seed, "progress": False}
        return ete(formula, data, **options | self.options)


@cache
def truths(offer: Offer) -> tuple[float, float]:
    """The plain and the weighted effect."""
    x = np.random.default_rng(34).standard_normal((2**19, 3))
    x = np.vstack([x, -x])
    chance, effect, mass = offer.people(np.sign(x) if offer.design == "ties" else x)
    plain, weighted = (np.average(effect, weights=mass * chance**power) for power in (1, 2))
    return float(plain), float(weighted)


def run(offer: Offer, seed: int) -> list[dict]:
    res = offer.fit(seed)
    found, plain = res.complier_effect(weighting="compliance"), res.complier_effect()
    is_equal = any(warning.code == "equal-weights" for warning in found.warnings)
    truth, pieces = truths(offer)[not is_equal], found.robust_conf_set()
    more = {
        "robust": bool(((pieces["lower"] <= truth) & (truth <= pieces["upper"])).any()),
        "plain": float(plain.params["LATE"]),
        "equal": is_equal,
        "offered": "weighting=" in " ".join(plain.summary().as_text().split()),
    }
    return [interval("LATE", found.tidy().iloc[0], truth, **more)]


_VARYING = partial(Offer, 2000, -1.0, 1.5, 1.0)
DESIGNS = {
    "rare exposure": Offer(20_000, -4.0, 2.0, always=0.0),
    "rare exposure, the effect varies": Offer(5000, -4.0, 2.0, 1.0, always=0.0),
    "half comply": Offer(2000, 0.0, 1.0),
    "the effect varies": _VARYING(),
    "nothing predicts compliance": Offer(1000, 0.0, 0.0),
    "the same, 30 covariates": Offer(1000, -1.0, 0.0, width=30),
    "the same, the effect varies with something else": Offer(1000, 0.0, 0.0, other=2.0),
    "weak score": Offer(1000, -1.0, 0.35),
    "weak score, the effect varies": Offer(1000, -1.0, 0.35, 1.0),
    "less weak score": Offer(1000, -1.0, 0.6),
    "less weak score, the effect varies": Offer(1000, -1.0, 0.6, 1.0),
    "take-up 4%": Offer(2000, -3.0, 0.5, always=0.0),
    "200 people": Offer(200, 0.0, 1.5, 1.0),
    "40 clusters": Offer(1000, -1.0, 1.5, 1.0, design="clusters"),
    "20 clusters": Offer(500, -1.0, 1.5, design="clusters"),
    **{name: _VARYING(design=name) for name in ("blocks", "pairs", "survey", "attrition")},
    "among the treated, observational": _VARYING(design="treated"),
    "binary covariates": _VARYING(design="ties"),
    "skewed outcome": _VARYING(design="skew"),
    "five splits": Offer(1000, -1.0, 1.0, 1.0, options={"repeats": 5}),
}


def main(argv=None) -> None:
    cells = {label: (partial(run, offer), RUNS) for label, offer in DESIGNS.items()}
    rows = []
    for label, runs in study("compliers", cells, argv).groupby("cell", sort=False):
        found = runs.dropna(subset="estimate")
        shares = found[["robust", "equal", "offered"]].astype(float).mean()
        row = {"Design": label, "Wald covers": f"{coverage(found):.3f}"}
        row["Set covers"] = f"{shares['robust']:.3f}"
        row["SD over the plain"] = f"{found['estimate'].std() / found['plain'].std():.2f}"
        row |= {"Equal weights": f"{shares['equal']:.0%}", "Offered": f"{shares['offered']:.0%}"}
        rows.append(row | {"Refused": len(runs) - len(found)})
    print(markdown(rows))


if __name__ == "__main__":
    main()
