"""The simulation design of Cheng, Wang and Zhang, section 4."""

from functools import cache
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from etereg._typing import Array
from etereg.exceptions import check_choice, check_count

Design = Literal["calibrated", "printed"]

_PV_SLOPES = {"calibrated": (1.2, 0.65, 0.65), "printed": (0.3, 0.3, 0.3)}
_COPULA_CORRELATION = 0.5


def simulate(
    n: int,
    design: Design = "calibrated",
    scenario: Literal["A", "B"] = "A",
    seed: int | None = 0,
    *,
    potential_outcomes: bool = False,
) -> pd.DataFrame:
    """Draw an observational study with columns ``Y``, ``Z``, ``M``, ``X1``, ``X2`` and ``X3``.

    Parameters
    ----------
    n : int
        The number of people.
    design : {"calibrated", "printed"}
        ``"printed"`` follows the paper's text, which does not give the true values under its
        Table 1. ``"calibrated"`` makes the covariates predict M more strongly, and comes close.
    scenario : {"A", "B"}
        In scenario B the columns hold ``exp(X1 / 2)``, ``exp(X2 / 2)`` and ``sin(X3)``.
    seed : int or None
        The same seed gives the same people. None gives new ones each time.
    potential_outcomes : bool
        Add ``Y1``, ``Y0``, ``M1`` and ``M0``, and the true ``pi``, ``s1``, ``s0``, ``mu1`` and
        ``mu0``. The other columns stay the same.

    Returns
    -------
    DataFrame
        ``attrs["true_params"]`` holds the values of `true_params`.

    Examples
    --------
    >>> from etereg import datasets
    >>> list(datasets.simulate(100))
    ['Y', 'Z', 'M', 'X1', 'X2', 'X3']
    """
    check_count("n", n, 1)
    check_choice("scenario", scenario, ("A", "B"))
    truth = true_params(design)
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((3, n))
    pi = expit(0.3 * x.sum(axis=0))
    z = (rng.random(n) < pi).astype(int)
    s = _pv_means(x, design)
    m = (ndtr(_correlated_pair(rng, n)) > 1 - s).astype(int)
    y = _outcome_means(x, m) + 4 * _correlated_pair(rng, n)
    shown = x if scenario == "A" else [np.exp(x[0] / 2), np.exp(x[1] / 2), np.sin(x[2])]
    columns = {"Y": np.where(z, y[1], y[0]), "Z": z, "M": np.where(z, m[1], m[0])}
    columns |= {f"X{j}": values for j, values in enumerate(shown, 1)}
    if potential_outcomes:
        mu = _outcome_means(x, s)
        columns |= {"Y1": y[1], "Y0": y[0], "M1": m[1], "M0": m[0], "pi": pi}
        columns |= {"s1": s[1], "s0": s[0], "mu1": mu[1], "mu0": mu[0]}
    frame = pd.DataFrame(columns)
    frame.attrs["true_params"] = truth.to_dict()
    return frame


def true_params(design: Design = "calibrated") -> pd.Series:
    """The true ``params`` for the score ``s1`` and the linear model, by quadrature.

    Parameters
    ----------
    design : {"calibrated", "printed"}
        As in `simulate`. Both scenarios have the same values.

    Returns
    -------
    Series
        The intercept and the slope of the effect, and of each arm's mean.

    Examples
    --------
    >>> from etereg import datasets
    >>> print(round(datasets.true_params()["effect:score"], 2))
    9.66
    """
    check_choice("design", design, _PV_SLOPES)
    control, treated = _true_coefficients(design)
    names = [f"{b}:{t}" for b in ("effect", "treated", "control") for t in ("Intercept", "score")]
    return pd.Series(np.concatenate([treated - control, treated, control]), index=names)


@cache
def _true_coefficients(design: str) -> Array:
    nodes, weights = np.polynomial.hermite_e.hermegauss(32)
    x = np.array(np.meshgrid(nodes, nodes, nodes)).reshape(3, -1)
    mass = np.einsum("i,j,k->ijk", weights, weights, weights).ravel()
    s = _pv_means(x, design)
    basis = np.array([np.ones(len(mass)), s[1]])
    return np.linalg.solve((basis * mass) @ basis.T, (basis * mass) @ _outcome_means(x, s).T).T


def _pv_means(x: Array, design: str) -> Array:
    """For (control, treated), as in the functions below."""
    return expit(np.array([[-0.75], [0.75]]) + np.array(_PV_SLOPES[design]) @ x)


def _outcome_means(x: Array, m: Array) -> Array:
    z = np.array([[0], [1]])
    effect = 3 + 2 * x[0] + 0.5 * x[1] + 0.5 * x[2]
    return 2 + z * effect + (3 + z + 2 * x[0]) * m + 2 * x[1] + 2 * x[2]


def _correlated_pair(rng: np.random.Generator, n: int) -> Array:
    first, second = rng.standard_normal((2, n))
    rho = _COPULA_CORRELATION
    return np.array([first, rho * first + np.sqrt(1 - rho**2) * second])
