"""Every pair of design options, in a population where each matters. One large run shows a bias.

A new option joins the sweep through ``OPTIONS`` in ``benchmarks/sites.py``.
"""

from itertools import combinations

import pytest

from benchmarks.sites import OPTIONS, Study
from etereg import EteError

ROWS = 100_000
REFUSED = {
    frozenset({"blocks", "propensity"}): r"blocks=.*propensity=",
    frozenset({"arms", "treated"}): "needs two arms",
    frozenset({"arms", "overlap"}): "needs two arms",
}
ONE_OPTION = [("given score", "pooled score"), ("treated", "overlap")]
PAIRS = [pair for pair in combinations(OPTIONS, 2) if pair not in ONE_OPTION]
EVERYTHING = [
    tuple(option for option in OPTIONS if option not in (*left_out, "given score", "odds ratio"))
    for left_out in (("blocks", "treated", "overlap"), ("propensity", "arms", "overlap"))
]


@pytest.mark.parametrize("options", PAIRS + EVERYTHING, ids=" + ".join)
def test_the_estimates_are_near_the_truth(options):
    study, seed = Study(frozenset(options)), (PAIRS + EVERYTHING).index(options)
    if study.options in REFUSED:
        with pytest.raises(EteError, match=REFUSED[study.options]):
            study.fit(1000, seed)
        return
    for name, (row, truth) in study.targets(study.fit(ROWS, seed)).items():
        assert abs(row["estimate"] - truth) < 4 * row["std_err"], name
