"""Trials in which treatment does nothing, M is the outcome, and nothing predicts it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class NoiseTrial:
    covariates: int = 15
    n: int = 1000
    discrete: bool = False
    treated_share: float | None = None  # by default a coin is tossed

    def draw(self, seed):
        rng, n = np.random.default_rng([9, seed]), self.n

        def normal(rows):
            return np.tensordot(np.sqrt([0.3, 0.7]), rng.standard_normal((2, rows, n)), 1)

        x = np.sign(normal(self.covariates)) if self.discrete else normal(self.covariates)
        z = rng.integers(2, size=n)
        if self.treated_share is not None:
            z = 1 * (rng.random(n) < self.treated_share)
        columns = {"Y": normal(1)[0], "Z": z}
        return pd.DataFrame(columns | {f"X{j}": values for j, values in enumerate(x, 1)})

    @property
    def formula(self):
        return "Y ~ Z | Y ~ " + " + ".join(f"X{j + 1}" for j in range(self.covariates))


def half_missed(seed, n):
    """Treatment does nothing. Those who missed the baseline are a heap, with a noisy outcome."""
    rng = np.random.default_rng(seed)
    missed, z = rng.integers(2, size=(2, n))
    x = rng.standard_normal((2, n)) * (1 - missed)
    y = x.sum(axis=0) + (1 + missed) * rng.standard_normal(n)
    return pd.DataFrame({"X1": x[0], "X2": x[1], "missed": missed, "Z": z, "Y": y})
