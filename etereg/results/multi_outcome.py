"""The results of `ete` for several outcomes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from etereg.analyses.curve_methods import DEFAULT_BAND, Band, EffectScale
from etereg.estimation.working_model import by_outcome
from etereg.fit.projection import Projection
from etereg.reporting import words
from etereg.results.ete import ETEResults
from etereg.results.joint import JointResults
from etereg.results.joint_display import Comparison, plot_outcomes
from etereg.results.multi_arm import MultiArmResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class MultiOutcomeResults(JointResults):
    """Each outcome's ETE curve over one score, as `ete` returns for ``Y1 + Y2 ~ ...``.

    ``params`` has the blocks of `ETEResults` once for each outcome, as in ``effect[Y1]:score``,
    with one joint covariance. With several arms too, that is ``effect[Y1][ARM]:score``.
    ``res["Y1"]`` is the result that a call on that outcome alone gives on the same rows.

    Examples
    --------
    >>> from etereg import datasets, ete
    >>> df = datasets.simulate(1000).assign(good=lambda d: d["Y"] > 1)
    >>> res = ete("Y + good ~ Z | M ~ X1 + X2 + X3", df)
    >>> res.outcomes
    ['Y', 'good']
    >>> test = res.t_test("effect[Y]:score = effect[good]:score")
    >>> groups = res["good"].groups()
    """

    _unit = "outcome"

    def __init__(
        self, results: Mapping[str, ETEResults | MultiArmResults], quiet: bool = False
    ) -> None:
        first, *_ = fits = [result._fit for result in results.values()]
        sample = replace(first.sample, outcomes=tuple(fit.sample.outcome for fit in fits))
        facts = tuple(dict.fromkeys(fact for fit in fits for fact in fit.crossfit.facts))
        study = first.study and replace(first.study, outcomes=sample.outcomes)
        crossfit = replace(first.crossfit, facts=facts)
        whole = replace(first, sample=sample, study=study, crossfit=crossfit)
        super().__init__(results, whole, quiet)

    @property
    def outcomes(self) -> list[str]:
        """The outcomes' names."""
        return list(self._results)

    @property
    def scores(self) -> pd.Series | pd.DataFrame:
        """Each row's cross-fitted score, which the outcomes share."""
        return self[self.outcomes[0]].scores

    def plot_curve(
        self,
        ax: Any = None,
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
        """Plot each outcome's effect curve in a panel of its own.

        Parameters
        ----------
        ax : sequence of matplotlib Axes, optional
            One for each outcome; by default a new figure.
        at, alpha, band, score, groups, distribution, scale, **style
            As in `ETEResults.plot_curve`.
        """
        options = {"at": at, "alpha": alpha, "band": band, "groups": groups, "scale": scale}
        return plot_outcomes(self, ax, score, options | {"distribution": distribution} | style)

    @property
    def _contrasts(self) -> list[Comparison]:
        found = []
        for name, result in self._results.items():
            label = words.outcome(result._fit)
            if isinstance(result, ETEResults):
                found.append(
                    Comparison(result, f"[{name}]", label, label, f"the effect on {label}")
                )
                continue
            for own in result._contrasts:
                brief, effect = f"{label}, {own.brief}", f"{own.effect} on {label}"
                found.append(Comparison(own.result, f"[{name}]{own.tag}", brief, brief, effect))
        return found

    def _refitted(self, score: Any, model: Any) -> "MultiOutcomeResults":
        pairs = zip(self._results.items(), by_outcome(model, self.outcomes, None), strict=True)
        return MultiOutcomeResults(
            {name: result._refitted(score, own, True) for (name, result), own in pairs}
        )

    def _with(self, results: Iterator[ETEResults]) -> "MultiOutcomeResults":
        by_name = {
            name: next(results) if isinstance(own, ETEResults) else own._with(results)
            for name, own in self._results.items()
        }
        return MultiOutcomeResults(by_name, quiet=True)


def gathered(projections: Sequence[Projection]) -> Any:
    """The results of `ete`, with a layer for several arms and one for several outcomes."""
    by_name: dict[str, dict[str, ETEResults]] = {}
    for projection in projections:
        sample, result = projection.fit.sample, ETEResults(projection, quiet=len(projections) > 1)
        by_name.setdefault(sample.outcome.name, {})[sample.arms[1]] = result
    results: dict[str, ETEResults | MultiArmResults] = {
        name: MultiArmResults(own, len(by_name) > 1) if len(own) > 1 else next(iter(own.values()))
        for name, own in by_name.items()
    }
    return MultiOutcomeResults(results) if len(results) > 1 else next(iter(results.values()))
