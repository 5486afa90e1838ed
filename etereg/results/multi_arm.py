"""The results of `ete` for a study with several arms."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from etereg.analyses.curve_methods import DEFAULT_BAND, Band, EffectScale
from etereg.estimation.inference import WaldTest
from etereg.fit import across_contrasts
from etereg.reporting import words
from etereg.results.ete import ETEResults
from etereg.results.joint import JointEstimates, JointResults
from etereg.results.joint_display import Comparison, plot_arms

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class MultiArmResults(JointResults):
    """Each arm's ETE curve against one control, as `ete` returns with ``control=``.

    ``params`` has the blocks of `ETEResults` once for each arm, as in ``effect[ARM]:score``, with
    one joint covariance. ``res[ARM]`` is the ordinary result of that contrast, with every further
    analysis. Each contrast is over everyone in the study, whichever arm they were in.

    Examples
    --------
    >>> from etereg import datasets, ete
    >>> df = datasets.simulate(2000).assign(arm=lambda d: d.Z * (1 + d.index % 2))
    >>> res = ete("Y ~ arm | M ~ X1 + X2", df, control=0)
    >>> res.arms
    ['1', '2']
    >>> test = res.t_test("effect[1]:score = effect[2]:score")
    >>> groups = res[2].groups()
    """

    _unit = "arm"

    def __init__(self, results: Mapping[str, ETEResults], quiet: bool = False) -> None:
        first = next(iter(results.values()))._fit
        assert first.study is not None
        super().__init__(results, replace(first, sample=first.study), quiet)

    @property
    def arms(self) -> list[str]:
        """The labels of the arms that are compared with the control."""
        return list(self._results)

    @property
    def control(self) -> str:
        """The label of the control arm."""
        return self._fit.sample.arms[0]

    @cached_property
    def arm_means(self) -> JointEstimates:
        """The mean outcome if everyone were in each arm, named ``mean[ARM]``; the control first."""
        names = [f"mean[{arm}]" for arm in (self.control, *self.arms)]
        return JointEstimates(
            self._fit, "Mean outcome by arm", names, across_contrasts.means(self._fits)
        )

    @property
    def scores(self) -> pd.DataFrame:
        """Each row's cross-fitted score, with a column for each arm."""
        return pd.concat({arm: self[arm].scores for arm in self.arms}, axis=1)

    def test_equality(self) -> WaldTest:
        """Test that all arms have the same effect curve.

        Returns
        -------
        WaldTest
            Like the Wald rows of the summary, it is unreliable if the score is weak.
        """
        return across_contrasts.test_equal(self._projections)

    def plot_curve(
        self,
        ax: "Axes | None" = None,
        *,
        at: Any = None,
        alpha: float = 0.05,
        band: Band = DEFAULT_BAND,
        score: str | None = None,
        groups: bool | int = False,
        distribution: bool = True,
        scale: EffectScale = "difference",
        **style: Any,
    ) -> "Figure":
        """Plot one effect curve for each arm, with its band.

        Parameters
        ----------
        ax, at, alpha, band, score, groups, distribution, scale, **style
            As in `ETEResults.plot_curve`.
        """
        options = {"at": at, "alpha": alpha, "band": band, "score": score, "groups": groups}
        return plot_arms(self, ax, **options, distribution=distribution, scale=scale, style=style)

    @property
    def _contrasts(self) -> list[Comparison]:
        return [
            Comparison(
                result, f"[{arm}]", f"Arm {arm}", words.arm_words(arm), f"the effect of arm {arm}"
            )
            for arm, result in self._results.items()
        ]

    def _refitted(self, score: Any, model: Any, quiet: bool = False) -> "MultiArmResults":
        results = {arm: own._refitted(score, model, True) for arm, own in self._results.items()}
        return MultiArmResults(results, quiet)

    def _with(self, results: Iterator[ETEResults]) -> "MultiArmResults":
        return MultiArmResults({arm: next(results) for arm in self}, quiet=True)
