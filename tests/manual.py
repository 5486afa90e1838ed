"""Slow, plain re-derivations of the estimators. They share no code with the package."""

import numpy as np
import statsmodels.api as sm
from scipy.optimize import fsolve
from scipy.special import expit

# Each model gives eta and its derivatives in (t), (beta), (beta, t) and (beta, beta).


def polynomial(degree):
    def parts(t, beta):
        powers = np.arange(degree + 1)[:, None]
        basis, slope = t**powers, powers * t ** np.maximum(powers - 1, 0)
        return beta @ basis, beta @ slope, basis, slope, np.zeros((degree + 1, *basis.shape))

    return parts


def linked(inverse):
    def parts(t, beta):
        basis = np.array([np.ones_like(t), t])
        eta, first, second = inverse(beta @ basis)
        mixed = second * beta[1] * basis + first * np.array([[0], [1]])
        return eta, first * beta[1], first * basis, mixed, second * basis[:, None] * basis

    return parts


def _logistic(index):
    p = expit(index)
    return p, p * (1 - p), p * (1 - p) * (1 - 2 * p)


MODELS = {
    "linear": polynomial(1),
    "quadratic": polynomial(2),
    "exponential": linked(lambda index: (np.exp(index),) * 3),
    "logistic": linked(_logistic),
}
# Each score gives its value and its derivatives in s1 and s0.
SCORES = {
    "s1": lambda a, b: (a, 1.0, 0.0),
    "s0": lambda a, b: (b, 0.0, 1.0),
    "s1-s0": lambda a, b: (a - b, 1.0, -1.0),
    "s1/s0": lambda a, b: (a / b, 1 / b, -a / b**2),
    "never-takers": lambda a, b: (1 - a, -1.0, 0.0),
    "product": lambda a, b: (a * np.sqrt(b), np.sqrt(b), a / (2 * np.sqrt(b))),
}


def glm(y, x, rows, weights):
    family = sm.families.Binomial() if set(y) <= {0, 1} else sm.families.Gaussian()
    return sm.GLM(y[rows], x[rows], family, var_weights=weights[rows]).fit(tol=1e-12).predict(x)


def nuisances(frame, fold, weights=None):
    """Out-of-fold GLM predictions, and the fold jackknife's noise."""
    y, z, m = (frame[name].to_numpy(float) for name in "YZM")
    x = sm.add_constant(frame.filter(regex="^X").to_numpy(float))
    weights = np.ones(len(y)) if weights is None else np.asarray(weights)
    fold = np.asarray(fold)
    trains = [fold != k for k in range(fold.max() + 1)] if fold.max() else [fold == 0]
    targets = {"pi": (z, z >= 0), "h1": (m, z == 1), "h0": (m, z == 0)}
    targets |= {"mu1": (y, z == 1), "mu0": (y, z == 0)}
    each = {
        name: np.array([glm(target, x, arm & train, weights) for train in trains])
        for name, (target, arm) in targets.items()
    }
    out = {name: values[fold, np.arange(len(y))] for name, values in each.items()}
    gaps = {name: values - values.mean(axis=0) for name, values in each.items()}
    for arm in "10":
        out[f"var_h{arm}"] = (gaps[f"h{arm}"] ** 2).sum(axis=0)
        out[f"cov_h{arm}_mu{arm}"] = (gaps[f"h{arm}"] * gaps[f"mu{arm}"]).sum(axis=0)
    return out


def omega(frame, nu, arm, beta, score, model, estimator):
    """Proposition 2 term by term, plus the second-order term by differences in (h1, h0, mu)."""
    y, z, m = (frame[name].to_numpy(float) for name in "YZM")
    h1, h0, mu, pi = nu["h1"], nu["h0"], nu[f"mu{arm}"], nu["pi"]
    t, r1, r0 = SCORES[score](h1, h0)
    eta, eta_t, eta_b, eta_bt, _ = MODELS[model](t, beta)
    total = eta_b * (mu - eta)
    if estimator != "moment":
        total = total + eta_b * (z == arm) / (pi if arm else 1 - pi) * (y - mu)
    if estimator in ("eif", "eif-bc"):
        residual = z * r1 / pi * (m - h1) + (1 - z) * r0 / (1 - pi) * (m - h0)
        total = total + (eta_bt * (mu - eta) - eta_b * eta_t) * residual
    if estimator == "eif-bc":

        def g(d1, d0, dmu):
            eta, _, eta_b, *_ = MODELS[model](SCORES[score](h1 + d1, h0 + d0)[0], beta)
            return eta_b * (mu + dmu - eta)

        e = 1e-4
        total = total + nu["var_h1"] * (g(e, 0, 0) - 2 * g(0, 0, 0) + g(-e, 0, 0)) / (2 * e**2)
        total = total + nu["var_h0"] * (g(0, e, 0) - 2 * g(0, 0, 0) + g(0, -e, 0)) / (2 * e**2)
        a, b = e * arm, e * (1 - arm)
        mixed = (g(a, b, 1) - g(a, b, 0) - g(-a, -b, 1) + g(-a, -b, 0)) / (2 * e)
        total = total + nu[f"cov_h{arm}_mu{arm}"] * mixed
    return total


def estimate(frame, repeats, score, model, estimator, weights=None, clusters=None):
    """The effect, treated and control coefficients, and their covariance."""
    n = len(frame)
    w = np.ones(n) if weights is None else np.asarray(weights) / np.mean(weights)
    betas, influence, dependences = [], [], []
    for arm in (1, 0):

        def rows(beta, arm=arm):
            return w * np.mean(
                [omega(frame, nu, arm, beta, score, model, estimator) for nu in repeats], axis=0
            )

        start = np.zeros(3 if model == "quadratic" else 2)
        start[0] = np.log(frame["Y"].mean()) if model == "exponential" else 0
        beta = fsolve(lambda b: rows(b).mean(axis=1), start + 0.1, epsfcn=1e-8, full_output=True)[0]
        if estimator == "eif":
            jacobian = np.mean(
                [_published(nu, arm, beta, score, model, w) for nu in repeats], axis=0
            )
        else:
            steps = 2e-4 * np.eye(len(beta))
            jacobian = np.array(
                [(rows(beta - s) - rows(beta + s)).mean(axis=1) / 4e-4 for s in steps]
            ).T
        betas.append(beta)
        influence.append(np.linalg.solve(jacobian, rows(beta)))
        if estimator == "aipw":
            gradients = [
                MODELS[model](SCORES[score](nu["h1"], nu["h0"])[0], beta)[2] for nu in repeats
            ]
            gradient = np.mean(gradients, axis=0)
            multipliers = np.linalg.solve(jacobian, gradient)
            dependences.append(dependence(frame, repeats, score, multipliers, arm, w, clusters))
            if model in ("exponential", "logistic"):  # each row counts as if it were left out
                leverage = w * (
                    gradient * np.linalg.solve(w * gradient @ gradient.T, gradient)
                ).sum(0)
                influence[-1] /= 1 - 0.99 * leverage
    psi = np.vstack([influence[0] - influence[1], *influence]).T
    factor = 1.0
    if clusters is not None:
        psi = np.array([psi[np.asarray(clusters) == c].sum(axis=0) for c in set(clusters)])
        factor = len(psi) / (len(psi) - 1)
    cov = factor * psi.T @ psi / n**2
    if dependences:
        u = np.concatenate([dependences[0] - dependences[1], *dependences])
        cov += np.outer(u, u)
    return np.concatenate([betas[0] - betas[1], *betas]), cov


def dependence(frame, repeats, score, multipliers, arm=None, weights=None, clusters=None):
    """The vector whose outer product is ``v / var(R) * u u' / n``, for one arm or the effect."""
    y, z, m = (frame[name].to_numpy(float) for name in "YZM")
    n = len(y)
    w = np.ones(n) if weights is None else np.asarray(weights) / np.mean(weights)
    each = []
    for nu in repeats:
        t, r1, r0 = SCORES[score](nu["h1"], nu["h0"])
        treated, control = z / nu["pi"], (1 - z) / (1 - nu["pi"])
        r = r1 * treated * (m - nu["h1"]) + r0 * control * (m - nu["h0"])
        q1, q0 = treated * (y - nu["mu1"]), control * (y - nu["mu0"])
        q = {1: q1, 0: q0, None: q1 - q0}[arm]
        each.append([t, r, q, r1**2 * nu["var_h1"] + r0**2 * nu["var_h0"]])
    t, r, q, measured = np.mean(each, axis=0)
    t = t - np.mean(w * t)
    v = max(np.mean(w * measured), -np.mean(w * t * r))
    units = np.arange(n) if clusters is None else np.unique(clusters, return_inverse=True)[1]
    sums = np.array([np.bincount(units, w * (t * x - np.mean(w * t * x))) for x in (r, q)])
    factor = 1 if clusters is None else sums.shape[1] / (sums.shape[1] - 1)
    (var_r, cov_rq), _ = factor * sums @ sums.T / (n * np.mean(w * t**2))
    slopes = np.asarray(multipliers) @ (w * t) / np.sum(w * t**2)
    return slopes * cov_rq * np.sqrt(v / var_r / n)


def _published(nu, arm, beta, score, model, w):
    eta, _, eta_b, _, eta_bb = MODELS[model](SCORES[score](nu["h1"], nu["h0"])[0], beta)
    return (w * (eta_b[:, None] * eta_b - eta_bb * (nu[f"mu{arm}"] - eta))).mean(axis=2)


def aipw(frame, nu):
    """Each row's doubly robust (treated, control) outcome."""
    y, z, pi = frame["Y"], frame["Z"], nu["pi"]
    return nu["mu1"] + z * (y - nu["mu1"]) / pi, nu["mu0"] + (1 - z) * (y - nu["mu0"]) / (1 - pi)
