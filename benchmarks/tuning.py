"""Compare candidate settings of the built-in learners, on seeds that no other study uses.

The estimator's bias is second order in a learner's bias, so each candidate is judged on paired
halves of a realistic size, by its squared bias and its variance against the true regressions.
"""

from functools import partial

import numpy as np

from benchmarks.designs import Design
from benchmarks.study import markdown, study
from etereg.nuisance.learners.boosting import Boosting
from etereg.nuisance.learners.ensemble import Ensemble
from etereg.nuisance.learners.forest import Forest
from etereg.nuisance.learners.interface import TrainingRows
from etereg.nuisance.learners.linear import GLM, FencedGLM

DESIGNS = {
    "linear": Design(),
    "scenario B": Design(transformed=True),
    "nonlinear": Design("nonlinear", "nonlinear"),
    "20 noise": Design(noise=20),
    "nonlinear, 20 noise": Design("nonlinear", "nonlinear", noise=20),
    "rare": Design("rare"),
}
CANDIDATES = {
    "glm": GLM(),
    "xgboost (as shipped)": Boosting(),
    "xgboost, trees alone": Boosting(from_glm=False),
    "xgboost, depth 2": Boosting(depth=2),
    "xgboost, depth 4": Boosting(depth=4),
    "xgboost, rate 0.08": Boosting(rate=0.08),
    "xgboost, leaf 15": Boosting(leaf=15),
    "ensemble (as shipped)": Ensemble([FencedGLM(), Forest()]),
    "ensemble, 1/3 of features": Ensemble([FencedGLM(), Forest(feature_share=1 / 3)]),
    "ensemble, noise not discounted": Ensemble([FencedGLM(), Forest()], discount=0),
    "ensemble, leaf 10": Ensemble([FencedGLM(), Forest(leaf=10)]),
}
HALF, TEST = 225, 2000


def run(design: Design, learner, seed: int) -> list[dict]:
    """Two independent fits: the product of their errors estimates the squared bias."""
    rng = np.random.default_rng([77, seed])
    latent = rng.standard_normal((3, TEST))
    shown = [np.exp(latent[0] / 2), np.exp(latent[1] / 2), np.sin(latent[2])]
    noise = rng.standard_normal((design.noise, TEST))
    test = np.vstack([shown if design.transformed else latent, noise]).T
    s = design.pv_means(latent)
    truths = {"M": s[1], "Y": design.outcome_means(latent, s)[1]}
    treated = design.draw(12 * HALF, [78, seed]).query("Z == 1")
    x, records = treated.filter(regex=r"^X").to_numpy(), []
    for target, truth in truths.items():
        rows = TrainingRows(x, treated[target].to_numpy(), None, np.arange(len(x)), target == "M")
        a, b, c, d = (rows.take(np.arange(HALF) + k * HALF) for k in range(4))
        first, second = (
            np.mean([model(test) for model in learner.fit_pair(p, q, rng)], axis=0) - truth
            for p, q in ((a, b), (c, d))
        )
        errors = {"bias2": np.mean(first * second), "mse": np.mean(first**2 + second**2) / 2}
        records.append({"target": target} | {k: v / truth.var() for k, v in errors.items()})
    return records


def main(argv=None) -> None:
    cells = {
        f"{name} / {label}": (partial(run, design, learner), 24)
        for name, learner in CANDIDATES.items()
        for label, design in DESIGNS.items()
    }
    means = study("tuning", cells, argv).groupby("cell")[["bias2", "mse"]].mean()
    text = means.apply(lambda row: f"{100 * row.bias2:z.1f} / {100 * row.mse:.0f}", axis=1)
    rows = [
        {"Learner": name} | {label: text.get(f"{name} / {label}", "") for label in DESIGNS}
        for name in CANDIDATES
    ]
    print("Squared bias / mean squared error, in % of the true regression's variance\n")
    print(markdown(rows))


if __name__ == "__main__":
    main()
