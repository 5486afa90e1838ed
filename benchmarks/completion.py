"""Bias and coverage with missing and censored values."""

from dataclasses import dataclass, field
from functools import partial

import pandas as pd

from benchmarks.incomplete import Attrition, FollowUp, truth
from benchmarks.study import coverage, interval, markdown, study
from etereg import ete

TARGET = (0.93, 0.985)
MOST_BIAS = 0.2  # in standard deviations of the estimate


@dataclass(frozen=True)
class Cell:
    design: Attrition | FollowUp
    options: dict = field(default_factory=dict)
    runs: int = 1000
    n: int = 2000
    terms: tuple[str, ...] = ("slope", "ATE")
    is_whole: bool = False  # nothing is lost, so nothing is completed
    is_foil: bool = False  # it should fail, which shows that the design can tell


def cells() -> dict[str, Cell]:
    three = {"missing Y": Attrition(), "risk": FollowUp(), "RMST": FollowUp(measure="rmst")}
    grid = {f"glm: {name}": Cell(design) for name, design in three.items()}
    grid["glm: missing Y and M"] = Cell(Attrition(pv="missing"))
    grid["glm: missing M, and then Y"] = Cell(Attrition(pv="dropout"))
    grid["glm: competing events"] = Cell(FollowUp(competing=True))
    grid["glm: RMST, nobody censored"] = Cell(three["RMST"], is_whole=True)
    grid["harder: risk, four visits"] = Cell(FollowUp(visits=4), runs=500)
    grid["harder: risk, weaker score"] = Cell(FollowUp(signal=0.75), runs=500)
    grid["harder: missing Y, few rows"] = Cell(Attrition(), runs=500, n=300)
    grid["harder: risk, few rows"] = Cell(FollowUp(), runs=500, n=300)
    for name, kind in (("missing Y", Attrition), ("risk", FollowUp)):
        for part in ("outcome", "observation"):
            grid[f"wrong {part} model: {name}"] = Cell(kind(bent=(part,)), runs=500, terms=("ATE",))
        both = kind(bent=("outcome", "observation"))
        grid[f"both models wrong: {name}"] = Cell(both, runs=200, terms=("ATE",), is_foil=True)
    grid["complete cases: missing Y"] = Cell(Attrition(), {"missing": "drop"}, 200, is_foil=True)
    grid["Y lost by an unseen M"] = Cell(Attrition(pv="hidden"), runs=200, is_foil=True)
    for name in ("missing Y", "risk"):
        options = {"estimator": "moment", "n_boot": 100}
        grid[f"moment: {name}"] = Cell(three[name], options, 400, 1000)
    for name, design in three.items():
        grid[f"xgboost: {name}"] = Cell(design, {"learner": "xgboost", "folds": 5}, 300)
    return grid


def run(label: str, seed: int) -> list[dict]:
    cell = cells()[label]
    design, options = cell.design, cell.design.options | cell.options
    frame = design.draw(cell.n, [11, seed], cell.is_whole)
    res = ete(design.formula, frame, seed=seed, progress=False, **options)
    rows = {"slope": res.tidy().iloc[1], "ATE": res.ate.tidy().iloc[0]}
    return [interval(term, rows[term], truth(design)[term]) for term in cell.terms]


def main(argv=None) -> None:
    grid = cells()
    records = study("completion", {k: (partial(run, k), c.runs) for k, c in grid.items()}, argv)
    rows = []
    for label, found in records.groupby("cell", sort=False):
        row = {"Cell": label, "n": f"{grid[label].n:,}", "Runs": f"{found['seed'].nunique():,}"}
        for term in ("slope", "ATE"):
            row |= _verdict(term, found[found["term"] == term], grid[label].is_foil)
        row["Refused"] = int(found["refused"].count()) if "refused" in found else 0
        rows.append(row)
    print(markdown(rows))


def _verdict(term: str, found: pd.DataFrame, is_foil: bool) -> dict[str, str]:
    """Bias and coverage, in bold where they miss the target."""
    names = (f"{term}: bias / SD", f"{term}: coverage")
    if found.empty:
        return dict.fromkeys(names, "")
    bias = (found["estimate"] - found["truth"]).mean() / found["estimate"].std()
    covered = coverage(found)
    texts = (f"{bias:+.2f}", f"{covered:.3f}")
    passes = (abs(bias) < MOST_BIAS, TARGET[0] <= covered <= TARGET[1])
    marked = (t if ok or is_foil else f"**{t}**" for t, ok in zip(texts, passes, strict=True))
    return dict(zip(names, marked, strict=True))


if __name__ == "__main__":
    main()
