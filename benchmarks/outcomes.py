"""The family-wise error and the power of adjusted p-values, beside Holm's."""

from functools import partial

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests

from benchmarks.study import markdown, study
from etereg import ete
from etereg.fit.across_contrasts import Trends

RUNS = 1000
FAMILIES = ("slope", "ATE", "trend")


def draw(rng: np.random.Generator, outcomes: int, arms: int, effect: float, n=1500):
    """The outcomes' errors have a correlation of 0.7. Every second outcome is binary."""
    (x1, x2, shock, shared), z = rng.standard_normal((4, n)), rng.integers(arms, size=n)
    frame = pd.DataFrame({"X1": x1, "X2": x2, "Z": z, "M": x1 + 0.5 * x2 + shock})
    for k in range(outcomes):
        error = np.sqrt(0.7) * shared + np.sqrt(0.3) * rng.standard_normal(n)
        y = 0.5 * x2 + effect * (z > 0) * (1 + x1) + error
        frame[f"Y{k + 1}"] = y > 0 if k % 2 else y
    return frame


def run(outcomes: int, arms: int, effect: float, seed: int) -> list[dict]:
    frame = draw(np.random.default_rng(seed), outcomes, arms, effect)
    formula = " + ".join(frame.filter(like="Y")) + " ~ Z | M ~ X1 + X2"
    res = ete(formula, frame, control=0, seed=seed, progress=False)
    slopes = [name for name in res.params.index if name.startswith("effect") and "score" in name]
    pairs = [
        (res.pvalues[slopes], res.adjusted_pvalues()[slopes]),
        (res.ate.pvalues, res.ate.adjusted_pvalues()),
        [values[:, 0] for values in Trends.of(res._fits).pvalues()],
    ]
    return [
        {
            "family": family,
            "Unadjusted": float(np.mean(plain < 0.05)),
            "Holm": float(np.mean(multipletests(plain, method="holm")[0])),
            "Step-down": float(np.mean(adjusted < 0.05)),
        }
        for family, (plain, adjusted) in zip(FAMILIES, pairs, strict=True)
    ]


def main(argv=None) -> None:
    cells = {
        f"{name}: {kind}": (partial(run, *shape, effect), RUNS)
        for name, shape in (("5 outcomes", (5, 2)), ("3 arms by 2 outcomes", (2, 4)))
        for kind, effect in (("any false rejection", 0.0), ("share of effects found", 0.15))
    }
    rows = []
    for (label, family), cell in study("outcomes", cells, argv).groupby(
        ["cell", "family"], sort=False
    ):
        shares = cell[["Unadjusted", "Holm", "Step-down"]]
        rates = (shares > 0 if "false" in label else shares).mean()
        rows.append({"Design": label, "Family": family, **rates.map("{:.3f}".format)})
    print(markdown(rows))


if __name__ == "__main__":
    main()
