"""Does each kind of interval beyond the projected curve cover its stated target?"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.designs import ARM, Design, JobCorps
from benchmarks.study import band, coverage, interval, markdown, study
from etereg import ete

RUNS = 1000
HARD = Design(clustered=True, weighted=True)
U_SHAPED = Design(outcome="u-shaped")


def fit(design, n, seed, **options):
    frame = design.draw(n, [3, seed])
    return ete(design.formula, frame, seed=seed, progress=False, **design.options, **options)


def learned_groups(res, found, x):
    """The group of each member of the population, under the learned score and the fitted cuts."""
    score = res.predict(pd.DataFrame(x.T, columns=["X1", "X2", "X3"]))["score"]
    return np.searchsorted(found.cuts, score, side="right")


def groups(design, seed, **options):
    res = fit(design, 2000 if design.outcome == "binary" else 1000, seed, **options)
    found, (s, mu) = res.groups(3), design.population()
    if options.get("estimator") == "moment":  # its target is the true score's own tertiles
        member = np.searchsorted(np.quantile(s[1], [1 / 3, 2 / 3]), s[1])
    else:
        member = learned_groups(res, found, design.population_covariates())
    control, treated = (np.bincount(member, arm) / np.bincount(member) for arm in mu)
    effects = treated - control
    if design.outcome == "binary" and not options:
        ratios = found.risk_ratios().rename(columns={"risk_ratio": "estimate"})
        return [interval("risk ratio, top group", ratios.iloc[2], treated[2] / control[2])]
    return [
        interval("bottom group", found.tidy().iloc[0], effects[0]),
        interval("top - bottom", found.contrast.tidy().iloc[0], effects[2] - effects[0]),
    ]


def principal(design, seed, **options):
    """Compliers gain ``delta`` more than others with their covariates."""
    delta, rng = 2.0, np.random.default_rng([4, seed])
    frame = design.draw(1000, [3, seed])
    x = frame[["X1", "X2", "X3"]].to_numpy().T
    m = rng.random(len(frame)) < design.pv_means(x)
    y = x[1] + ARM * (1 + x[0] + delta * (m[1] > m[0])) + 2 * rng.standard_normal(len(frame))
    frame = frame.assign(M=np.choose(frame["Z"], m), Y=np.choose(frame["Z"], y))
    res = ete(design.formula, frame, seed=seed, **design.options, **options)

    x, s = design.population_covariates(), design.population()[0]
    shares = {"compliers": s[1] - s[0], "always-takers": s[0], "never-takers": 1 - s[1]}
    effect = 1 + x[0] + delta * shares["compliers"]
    records = [
        interval(
            f"AvgETE, {name}", res.average_ete(name).tidy().iloc[0], np.average(effect, weights=e)
        )
        for name, e in shares.items()
    ]
    truth = np.average(1 + x[0] + delta, weights=shares["compliers"])
    found = res.average_ete("compliers").principal_effect(delta).iloc[0]
    return [*records, interval("principal effect, compliers", found, truth)]


def smoothed(design, n, seed, **options):
    found, (s, mu) = fit(design, n, seed, **options).smooth(), design.population()
    t = (s[1] - s[0] if options.get("score") else s[1])[:16384]
    return smoother_records(found, t, (mu[1] - mu[0])[:16384])


def smoothed_given(seed):
    """The U-shaped curve over the true score, which is handed over as a baseline variable."""
    frame, (s, mu) = U_SHAPED.draw(2000, [3, seed]), U_SHAPED.population()
    frame["risk"] = U_SHAPED.pv_means(frame[["X1", "X2", "X3"]].to_numpy().T)[1]
    res = ete("Y ~ Z | risk ~ X1 + X2 + X3", frame, score="given", seed=seed)
    return smoother_records(res.smooth(), s[1, :16384], (mu[1] - mu[0])[:16384])


def smoothed_noise(covariates, score, seed):
    """M = Y and nothing predicts it, so the learned score is noise and the effect is constant."""
    rng = np.random.default_rng([8, seed])
    x, z = rng.standard_normal((1000, covariates)), rng.integers(2, size=1000)
    data = {"y": 0.3 * z + rng.standard_normal(1000), "z": z, "x": x}
    res = ete("y ~ z | y ~ x", data, score=score, estimator="aipw", seed=seed)
    return smoother_records(res.smooth(), res.scores.to_numpy(), np.full(1000, 0.3))


def smoother_records(found, t, effect):
    """The target is the local linear fit, at the same bandwidths, to the population's effects."""
    drawn = found.curve(band="uniform")
    gaps = t - drawn["score"].to_numpy()[:, None]
    w = np.exp(-0.5 * (gaps / found.local_bandwidth().to_numpy()[:, None]) ** 2)
    s0, s1, s2 = w.sum(axis=1), (w * gaps).sum(axis=1), (w * gaps**2).sum(axis=1)
    truth = (s2 * (w @ effect) - s1 * ((w * gaps) @ effect)) / (s0 * s2 - s1**2)
    points = {"low": 5, "middle": 25, "high": 44}
    pointwise = found.curve(drawn["score"].iloc[list(points.values())])
    return [
        *(
            interval(f"{k} score", pointwise.iloc[i], truth[j])
            for i, (k, j) in enumerate(points.items())
        ),
        band("uniform band", drawn, truth),
    ]


def several(two_pvs, seed):
    design = Design("monotone")
    frame, x, (s, mu) = (
        design.draw(2000, [3, seed]),
        design.population_covariates(),
        design.population(),
    )
    if two_pvs:
        noise = np.random.default_rng([5, seed]).standard_normal(len(frame))
        frame["M2"] = frame["X3"] * (0.5 + 0.5 * frame["Z"]) + 0.3 * frame["X1"] + noise
        res, t = ete("Y ~ Z | M + M2 ~ X1 + X2 + X3", frame, seed=seed), [s[1], x[2] + 0.3 * x[0]]
    else:
        res, t = ete(design.formula, frame, score=["s1", "s0"], seed=seed), s[::-1]
    truth = np.linalg.lstsq(np.column_stack([np.ones(len(x[0])), *t]), mu[1] - mu[0], rcond=None)[0]
    drawn = res.surface(band="uniform")
    return [
        interval("first slope", res.tidy().iloc[1], truth[1]),
        interval("second slope", res.tidy().iloc[2], truth[2]),
        band("uniform band of the surface", drawn, truth[0] + drawn.iloc[:, :2] @ truth[1:]),
    ]


def confounded(seed):
    """A hidden coin U moves the propensity by ``pull * pi * (1 - pi)``, and Y by ``push``."""
    design, pull, rng = Design(), 0.5, np.random.default_rng([6, seed])

    def parts(x):
        s = design.pv_means(x)
        return expit(0.3 * x.sum(axis=0)), s, 2 * (s[1] - 0.2), 1 + x[0] + x[1]

    x = rng.standard_normal((3, 2000))
    (pi, s, push, effect), u = parts(x), rng.choice([-1, 1], 2000)
    z = (rng.random(2000) < pi + u * pull * pi * (1 - pi)).astype(int)
    y = x[2] + z * effect + push * u + 2 * rng.standard_normal(2000)
    columns = {"Y": y, "Z": z, "M": rng.random(2000) < np.choose(z, s)}
    res = ete(design.formula, columns | {"X1": x[0], "X2": x[1], "X3": x[2]}, seed=seed)
    found = res.groups(2)

    x = design.population_covariates()
    pi, s, push, effect = parts(x)
    centred, top = s[1] - s[1].mean(), learned_groups(res, found, x) == 1
    multipliers = {
        "ATE": np.ones(len(pi)),
        "effect:score": centred / centred.var(),
        "ETE(0.8)": 1 + (0.8 - s[1].mean()) * centred / centred.var(),
        "group 2": top / top.mean(),
    }
    hidden = np.mean(push**2 * (1 - pull**2 * pi * (1 - pi)))  # E Var(push * U | Z, X)
    long = [pi + sign * pull * pi * (1 - pi) for sign in (1, -1)]
    records = []
    for name, a in multipliers.items():
        nu2 = np.mean(a**2 / (pi * (1 - pi)))
        nu2_long = np.mean([a**2 / (p * (1 - p)) for p in long])
        cf_y, cf_d = hidden / (hidden + 4), 1 - nu2 / nu2_long
        row = res.sensitivity(cf_y, cf_d, at=0.8, groups=found).tidy().set_index("term").loc[name]
        truth, observable = np.mean(a * effect), np.mean(a * (effect + pull * push))
        bias = np.sqrt(hidden * (nu2_long - nu2))
        records.append(band(f"{name}: both bounds", row, observable + np.array([-bias, bias])))
        records.append(band(f"{name}: the true effect (at least 0.95)", row, np.array([truth])))
    return records


def risk_based(seed):
    """M = Y, 20 covariates with an R-squared of 0.2, and a constant effect."""
    rng = np.random.default_rng([7, seed])
    x, z = rng.standard_normal((2000, 20)), rng.integers(2, size=2000)
    y = x.sum(axis=1) * np.sqrt(0.25 / 20) + 0.3 * z + rng.standard_normal(2000)
    call = partial(ete, "y ~ z | y ~ x", {"y": y, "z": z, "x": x}, score="s0", seed=seed)
    fits = {estimator: call(estimator=estimator) for estimator in ("eif-bc", "eif")}
    return [
        {"term": f"5% test does not reject, {e}", "covered": res.test_heterogeneity().pvalue > 0.05}
        for e, res in fits.items()
    ]


CELLS = {
    "groups": partial(groups, Design()),
    "groups, binary Y": partial(groups, Design(outcome="binary")),
    "groups, clusters, weights, repeats": partial(groups, HARD, repeats=3),
    "groups, binary Y, moment": partial(
        groups, Design(outcome="binary"), estimator="moment", n_boot=200
    ),
    "principal strata": partial(principal, Design("monotone")),
    "principal strata, clusters, repeats": partial(
        principal, Design("monotone", clustered=True), repeats=3
    ),
    "smoother, U-shaped curve": partial(smoothed, U_SHAPED, 2000),
    "smoother, 23 covariates": partial(smoothed, Design(outcome="u-shaped", noise=20), 2000),
    "smoother, clusters, weights": partial(smoothed, HARD, 2000),
    "smoother, Job Corps covariates": partial(smoothed, JobCorps(), 9240, score="s1-s0"),
    "smoother, given score": smoothed_given,
    "aipw smoother, no signal, s0": partial(smoothed_noise, 15, "s0"),
    "aipw smoother, no signal, s1-s0": partial(smoothed_noise, 3, "s1-s0"),
    "two scores": partial(several, False),
    "two post-treatment variables": partial(several, True),
    "sensitivity": confounded,
    "risk-based": risk_based,
}


def main(argv=None) -> None:
    records = study("analyses", {label: (run, RUNS) for label, run in CELLS.items()}, argv)
    rows = []
    for (cell, term), found in records.groupby(["cell", "term"], sort=False):
        bias = (found["estimate"] - found["truth"]) / found["estimate"].sub(found["truth"]).std()
        row = {"Analysis": cell, "Target": term, "Runs": len(found)}
        rows.append(
            row
            | {
                "Bias / SD": f"{bias.mean():.2f}".replace("nan", ""),
                "Coverage": f"{coverage(found):.3f}",
            }
        )
    print(markdown(rows))
    print(f"\n{records['term'].isna().sum()} runs were refused.")


if __name__ == "__main__":
    main()
