"""True values of a design, computed without etereg."""

from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import least_squares
from scipy.special import expit

SCORES = {
    "s1": lambda s: s[1],
    "s0": lambda s: s[0],
    "s1-s0": lambda s: s[1] - s[0],
    "s1/s0": lambda s: s[1] / s[0],
    "compliers": lambda s: s[1] - s[0],
    "always-takers": lambda s: s[0],
    "never-takers": lambda s: 1 - s[1],
}
DEGREES = {"constant": 0, "linear": 1, "quadratic": 2, "cubic": 3}
INVERSE_LINKS = {"exponential": np.exp, "logistic": expit}


@lru_cache(maxsize=8)
def true_projection(design, score: str = "s1", model: str = "linear", knots: tuple = ()):
    """Each arm's true coefficients, and the true effect curve, by plain least squares."""
    s, mu = design.population()
    t = SCORES[score](s)

    def basis(at):
        if model != "spline":
            return np.vander(at, DEGREES.get(model, 1) + 1, increasing=True)
        spline = CubicSpline(knots, np.eye(4), bc_type="natural")
        inside = np.clip(at, knots[0], knots[-1])
        values = spline(inside) + spline(inside, 1) * (at - inside)[:, None]
        return np.column_stack([np.ones(len(at)), values[:, 1:]])

    inverse, x = INVERSE_LINKS.get(model, lambda index: index), basis(t)
    if model in INVERSE_LINKS:
        betas = [least_squares(lambda b, m=m: inverse(x @ b) - m, [0.0, 0.0]).x for m in mu]
    else:
        betas = np.linalg.solve(x.T @ x, x.T @ mu.T).T
    return betas, lambda at: inverse(basis(at) @ betas[1]) - inverse(basis(at) @ betas[0])


def true_slope(design) -> float:
    """Of the linear effect curve over the score s1."""
    control, treated = true_projection(design)[0]
    return treated[1] - control[1]
