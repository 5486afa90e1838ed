"""The Job Corps slope over random splits, beside the paper's figures."""

from functools import partial

from benchmarks.study import markdown, study
from etereg import datasets, ete

FORMULA = "earny4 ~ assignment | trainy1 ~ " + " + ".join(datasets.JOB_CORPS_COVARIATES)
SPLITS = {
    ("eif", "glm"): 50,
    ("eif-bc", "glm"): 50,
    ("eif", "ensemble"): 10,
    ("eif-bc", "ensemble"): 10,
}


def run(estimator: str, learner: str, seed: int) -> list[dict]:
    options = {"estimator": estimator, "learner": learner, "seed": seed, "progress": False}
    res = ete(FORMULA, datasets.load_job_corps(), score="s1-s0", **options)
    return [{"slope": res.params["effect:score"], "std_err": res.bse["effect:score"]}]


def main(argv=None) -> None:
    cells = {", ".join(key): (partial(run, *key), runs) for key, runs in SPLITS.items()}
    rows = [
        {
            "Estimator, learner": cell,
            "Splits": len(found),
            "Median slope": f"{found['slope'].median():.1f}",
            "Range": f"{found['slope'].min():.0f} to {found['slope'].max():.0f}",
            "SD": f"{found['slope'].std():.1f}",
            "Median SE": f"{found['std_err'].median():.1f}",
        }
        for cell, found in study("job_corps", cells, argv).groupby("cell", sort=False)
    ]
    print(markdown(rows))


if __name__ == "__main__":
    main()
