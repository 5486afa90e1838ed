"""Simulation designs with known conditional means."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit, ndtr, ndtri
from scipy.stats import qmc

from etereg import datasets

ARM = np.array([[0], [1]])  # arrays of conditional means are (control, treated)
CLUSTER_SIZE = 10


@dataclass(frozen=True)
class Design:
    """The default is the calibrated design of ``etereg.datasets.simulate``."""

    pv: str = "binary"
    outcome: str = "continuous"
    noise: int = 0  # covariates that predict nothing
    transformed: bool = False  # scenario B
    clustered: bool = False
    weighted: bool = False

    def pv_means(self, x):
        if self.pv == "monotone":  # s1 > s0 for all, and each principal score varies widely
            return expit(-0.7 + 0.5 * x[1] + ARM * (2.0 + 1.15 * x[0]))
        index = 1.2 * x[0] + 0.65 * x[1] + 0.65 * x[2]
        if self.pv == "continuous":
            return ARM + (0.4 + 0.2 * ARM) * index
        if self.pv == "one-sided":
            return ARM * expit(0.75 + index)
        if self.pv == "nonlinear":
            index = 1.8 * np.sin(2 * x[0]) + 1.5 * (np.abs(x[1]) - 0.8) + 0.4 * x[2]
        return expit((-3.6 + 0.8 * ARM if self.pv == "rare" else -0.75 + 1.5 * ARM) + index)

    def outcome_means(self, x, m):
        """Linear in ``m``, so that the PV's means give the outcome's."""
        if self.outcome == "binary":
            return expit(-0.6 + 0.5 * x[0] + 0.4 * x[1] + ARM * (0.4 + 0.4 * x[0] + 0.2 * x[2]))
        if self.outcome == "nonlinear":
            wave = np.sin(2 * x[0])
            return 2 + ARM * (3 + 3 * wave) + 4 * m + 3 * wave + 2 * x[1] ** 2 + x[2]
        effect = 3 + 2 * x[0] + 0.5 * x[1] + 0.5 * x[2]
        means = 2 + ARM * effect + (3 + ARM + 2 * x[0]) * m + 2 * x[1] + 2 * x[2]
        if self.outcome == "u-shaped":
            return 2 + 2 * x[1] + 2 * m + ARM * 40 * (self.pv_means(x)[1] - 0.62) ** 2
        return means + 20 * (self.outcome == "positive")

    def covariates(self, normal):
        return np.sqrt(12) * (ndtr(normal) - 0.5) if self.pv == "monotone" else normal

    def draw(self, n: int, seed) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        cluster = np.arange(n) // CLUSTER_SIZE

        def normal(rows):
            """Standard normals; in a clustered design, 30% of their variance is the cluster's."""
            own = rng.standard_normal((rows, n))
            if not self.clustered:
                return own
            shared = rng.standard_normal((rows, cluster[-1] + 1))[:, cluster]
            return np.sqrt(0.7) * own + np.sqrt(0.3) * shared

        latent = normal(3)
        # Weighted designs oversample high X1, and the weights undo that.
        weights = np.exp(-0.4 * (latent[0] + 0.4)) if self.weighted else np.ones(n)
        latent[0] += 0.4 * self.weighted
        x = self.covariates(latent)
        if self.clustered:  # whole clusters are assigned
            z = (rng.permutation(cluster[-1] + 1) % 2)[cluster]
        else:
            z = (rng.random(n) < expit(0.3 * x.sum(axis=0))).astype(int)
        s, (shock, error) = self.pv_means(x), normal(2)
        m = s + shock if self.pv == "continuous" else (ndtr(shock) < s).astype(float)
        mu = self.outcome_means(x, m)
        y = (ndtr(error) < mu).astype(float) if self.outcome == "binary" else mu + 4 * error
        shown = [np.exp(x[0] / 2), np.exp(x[1] / 2), np.sin(x[2])] if self.transformed else x
        columns = {"Y": np.choose(z, y), "Z": z, "M": np.choose(z, m), "id": cluster, "w": weights}
        every = [*shown, *rng.standard_normal((self.noise, n))]
        columns["effect"] = np.diff(self.outcome_means(x, s), axis=0)[0]
        return pd.DataFrame(columns | {f"X{j}": v for j, v in enumerate(every, 1)})

    @property
    def formula(self) -> str:
        return "Y ~ Z | M ~ " + " + ".join(f"X{j}" for j in range(1, 4 + self.noise))

    @property
    def options(self) -> dict:
        return {
            "cluster": "id" if self.clustered else None,
            "weights": "w" if self.weighted else None,
        }

    def population(self):
        """``s`` and ``mu`` on a quasi-random sample of the covariates."""
        return _population(self)

    def population_covariates(self):
        return self.covariates(_normal_points())


@cache
def _normal_points():
    return ndtri(qmc.Sobol(3, seed=0).random_base2(16)).T


@cache
def _population(design: Design):
    x = design.population_covariates()
    s = design.pv_means(x)
    return s, design.outcome_means(x, s)


@dataclass(frozen=True)
class JobCorps:
    """The real covariates, with Z, M and Y redrawn from GLMs fitted to the real data."""

    formula = "Y ~ Z | M ~ " + " + ".join(datasets.JOB_CORPS_COVARIATES)

    @property
    def options(self) -> dict:
        return {}

    def population(self):
        return _job_corps_models()[2:4]

    def draw(self, n, seed):
        x, pi, s, mu, errors = _job_corps_models()
        rng = np.random.default_rng(seed)
        rows = rng.integers(len(x), size=n)
        z = (rng.random(n) < pi[rows]).astype(int)
        y = mu[z, rows] + rng.choice(errors, n)
        return x.iloc[rows].assign(Z=z, M=rng.random(n) < s[z, rows], Y=y)


@cache
def _job_corps_models():
    frame = datasets.load_job_corps()
    x, z = frame[list(datasets.JOB_CORPS_COVARIATES)], frame["assignment"].to_numpy()
    design = sm.add_constant(x.to_numpy(float))

    def fitted(model, name, rows):
        return model(frame[name].to_numpy()[rows], design[rows]).fit(disp=0).predict(design)

    s = np.array([fitted(sm.Logit, "trainy1", z == arm) for arm in (0, 1)])
    mu = np.array([fitted(sm.OLS, "earny4", z == arm) for arm in (0, 1)])
    pi = fitted(sm.Logit, "assignment", z >= 0)
    return x, pi, s, mu, frame["earny4"].to_numpy() - np.choose(z, mu)
