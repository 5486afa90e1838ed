"""On real studies, over ten seeds: is the smoother free of poles, and do the bounds exist?

The smoother's largest standard error is set against that of the smoother over the learned score,
which has no poles. It should be at most five times as large, unless ``smooth()`` warns.
"""

from functools import partial

from benchmarks.real_studies import STUDIES, RealStudy, contrasts
from benchmarks.study import markdown, study

SEEDS = 10


def run(real: RealStudy, seed: int) -> list[dict]:
    default = real.fit(seed=seed)
    held = real.fit(seed=seed, estimator="aipw", model="linear")  # smooth() ignores the model
    records = []
    for res, reference in zip(contrasts(default), contrasts(held), strict=True):
        smooth, bounds = res.smooth(), res.sensitivity().tidy()
        largest = smooth.curve()["std_err"].max()
        records.append(
            {
                "ratio": float(largest / reference.smooth().curve()["std_err"].max()),
                "warns": bool(smooth.warnings),
                "weak": res.diagnostics.is_weak,
                "widened": float((smooth.local_bandwidth() > smooth.bandwidth).mean()),
                "straight": bool(smooth.local_bandwidth().eq(float("inf")).all()),
                "bounded": bool(bounds["bound_lower"].notna().all()),
            }
        )
    return records


def main(argv=None) -> None:
    cells = {name: (partial(run, real), SEEDS) for name, real in STUDIES.items()}
    rows = []
    for name, found in study("smoother", cells, argv).groupby("cell", sort=False):
        refused = found["ratio"].isna()
        found = found[~refused]
        quiet = found[~found["warns"].astype(bool)]
        rows.append(
            {
                "Study": name,
                "Curves": len(found),
                "Refused": refused.sum(),
                "Weak score": int(found["weak"].sum()),
                "smooth() warns": int(found["warns"].sum()),
                "No bandwidth serves": int(found["straight"].sum()),
                "Largest ratio, no warning": f"{quiet['ratio'].max():.1f}" if len(quiet) else "",
                "Grid widened, no warning": f"{quiet['widened'].mean():.0%}" if len(quiet) else "",
                "Slope has bounds": int(found["bounded"].sum()),
            }
        )
    print(markdown(rows))


if __name__ == "__main__":
    main()
