"""What all results of `ete` offer, with one contrast or many: tests, the summary and the report."""

import os
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Self

import pandas as pd

from etereg.base.coefficients import Coefficients, estimate_of
from etereg.checks.failed_curve import project_or_explain
from etereg.estimation.inference import WaldTest
from etereg.estimation.working_model import choose_models, each_model
from etereg.exceptions import EteWarning, check_choice, emit
from etereg.fit.across_contrasts import tagged, test_constant_ratios
from etereg.fit.constant_ratio import constant_ratio
from etereg.fit.projection import Projection
from etereg.fit.weak_score_sets import slope_sets
from etereg.reporting.summary import EteSummary
from etereg.results.contrasts import (
    ArmContrast,
    FittedStudy,
    by_outcome,
    heterogeneity_test,
    sloped,
    whose,
)
from etereg.results.report import Targets, write
from etereg.results.slim_summary import slim_summary
from etereg.results.summary import summarise
from etereg.results.table import TableResults
from etereg.rowless.contents import for_sharing


class StudyResults(Coefficients):
    """The coefficients of each contrast's curve."""

    @property
    @abstractmethod
    def ate(self) -> Coefficients: ...

    @property
    def warnings(self) -> list[EteWarning]:
        """The warnings raised while the data were read and the curves were fitted."""
        return [*self._fit.sample.warnings, *self._warnings]

    def test_heterogeneity(self, method: Literal["wald", "robust", "trend"] = "wald") -> WaldTest:
        """Test that the effect does not vary with the score.

        Parameters
        ----------
        method : {"wald", "robust", "trend"}
            The Wald test needs a strong score. The robust one holds at any strength and for any
            model: it asks whether the effect, in the outcome's units, is correlated with the
            model's functions of the score. The two agree under ``"aipw"`` and for a given score.
            The trend test asks whether the effect rises or falls along the score. It allows for
            the score being learned, so it holds at any strength too. It ignores the model, and
            usually has the most power. It can miss an effect that rises and then falls.

            With several arms or outcomes, the Wald and the trend test are joint. The robust one
            takes their smallest p-value, and multiplies that by their number (Bonferroni).

        Returns
        -------
        WaldTest
            With ``statistic``, ``df`` and ``pvalue``. The trend test also has ``direction``, which
            says in words which way treated minus control moves.

        References
        ----------
        The trend test adapts the best linear predictor test of Chernozhukov, Demirer, Duflo and
        Fernández-Val. The robust test is etereg's own, after Anderson and Rubin.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
        >>> res.test_heterogeneity(method="robust").pvalue < 0.05
        True
        >>> res.test_heterogeneity(method="trend").direction
        'the effect is higher at higher scores'
        """
        check_choice("method", method, ("wald", "robust", "trend"))
        return heterogeneity_test(self._contrasts, method)

    def test_constant_ratio(self) -> WaldTest:
        """Test that the odds ratio, or the risk ratio, is the same at every score.

        The model must be ``"odds-ratio"`` or ``"risk-ratio"``. Over a true score this is a score
        test of ``effect:score``, which keeps its level better than that row's Wald test. Like the
        row, it needs a score that is not weak, unless the score is given or held fixed. The ratios
        of several arms or outcomes are tested jointly, and need not equal each other.

        Returns
        -------
        WaldTest
            With ``statistic``, ``df`` and ``pvalue``.

        References
        ----------
        Newey and West (1987), for the score test; Wedderburn (1974), for the quasi-likelihood.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> data = datasets.simulate(2000).assign(event=lambda d: d["Y"] > d["Y"].median())
        >>> res = ete("event ~ Z | event ~ X1 + X2 + X3", data, score="s0", model="odds-ratio")
        >>> res.test_constant_ratio().null
        'the odds ratio is constant'
        """
        projections = self._projections
        if len(projections) == 1:
            return constant_ratio(projections[0])[0]
        return test_constant_ratios(projections, whose(self._contrasts))

    def robust_conf_set(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence sets for the slopes that hold however weak the score is.

        A set holds the values that a test does not reject. It is an interval, two half-lines or
        the whole line; the last two say that the data do not bound the slope. The model must be a
        straight line in one score. Under ``"aipw"`` and for a given score any model will do, and
        the sets are the Wald intervals, which are already valid.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``term``, ``lower`` and ``upper``, one row per piece. The ends may be infinite.

        References
        ----------
        The sets invert a test of a ratio, as those of Fieller and of Anderson and Rubin do.
        """
        frames = []
        for own in sloped(self._contrasts):
            frame = slope_sets(own.projection, alpha)
            frames.append(frame.assign(term=[tagged(term, own.tag) for term in frame["term"]]))
        return pd.concat(frames, ignore_index=True)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row per coefficient, with its standard error, test and interval.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            If a score is weak or miscalibrated, a last column ``unreliable`` marks the rows that
            must not be reported.
        """
        frame = super().tidy(alpha)
        marks = self._study.marked(lambda own: own.is_unreliable or own.is_biased)
        return frame.assign(unreliable=marks) if marks.any() else frame

    def table(self, q: Any = 4, cuts: Any = None, *, score: str | None = None) -> TableResults:
        """The main table of a paper, for everyone and by group of the score.

        It has the people in each arm; M in each arm, and the effect on it; the outcome in each
        arm; its difference and ratio; and the trend test. All hold at any strength of the score.

        Parameters
        ----------
        q : int or sequence of float
            The number of equal-sized groups, or the quantiles to cut at.
        cuts : float or sequence of float, optional
            Score values to cut at instead.
        score : str, optional
            With several scores, the one that forms the groups.

        Returns
        -------
        TableResults
            With ``summary()``, which has the exports, ``plot()`` and ``tidy()``. Its groups are
            those of ``groups()``, and are always cross-fitted.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(1000))
        >>> res.table(q=2).tidy()["term"].tolist()
        ['all', 'group 1', 'group 2']
        >>> latex = res.table().summary().as_latex()
        """
        return TableResults(self._study, q, cuts, score)

    def summary(
        self, alpha: float = 0.05, *, title: str | None = None, slim: bool = False
    ) -> EteSummary:
        """The design, coefficients, ATE, tests and diagnostics.

        For a weak score it leads with what holds: the ATE, the group effects and the trend test.
        The robust sets follow, and then the Wald rows, marked as unreliable.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        title : str, optional
            In place of the usual one.
        slim : bool
            One screen: what was read, the average effect, the groups, the trend, how well M is
            predicted, and the warnings. A fit made with ``study=`` displays as this.

        Returns
        -------
        EteSummary
            It prints as text, and has ``as_html()`` and ``as_latex()``.
        """
        return (slim_summary if slim else summarise)(self._study, alpha, title)

    def refit(self, *, score: Any = None, model: Any = None) -> Self:
        """Another score or working model on the same nuisances, which are not fitted again.

        Parameters
        ----------
        score, model : optional
            As in `ete`; by default this fit's own. Given and learned scores cannot be swapped.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
        >>> res.refit(score="s0", model="constant").params.index[0]
        'effect:Intercept'
        """
        self._fit.need_rows("refit()")
        outcomes, projections = by_outcome(self._contrasts), []
        stated = ["score"] * (score is not None) + ["model"] * (model is not None)
        for arms, chosen in zip(
            outcomes.values(), each_model(model, list(outcomes), None), strict=True
        ):
            for own in arms:
                fit = own.fit if score is None else own.fit.with_score(score)
                fit = replace(fit, settings=fit.settings.stating(*stated))
                models = own.projection.models if chosen is None else choose_models(chosen)
                projections.append(project_or_explain(fit, models))
            if any(model.link == "log" for model in models):
                emit(fit.sample.code_warnings)
        return self._like(projections, quiet=False)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        alpha: float = 0.05,
        q: int = 4,
        targeting: Any = False,
    ) -> Path:
        """Write the findings, figures and tables to one self-contained HTML file.

        It prints on about four pages. The curve and the diagnostics are in an appendix, which is
        printed only once it has been opened.

        It is not anonymous: its warnings can quote a person's label or value, and its figures can
        show people. To share a report, save with ``remove_data=True``, and write it from that file.

        Parameters
        ----------
        path : str or path
            The file to write.
        alpha : float
            One minus the confidence level.
        q : int
            The number of score groups.
        targeting : bool, dict or the result of `targeting`
            Add the targeting analysis; a dict holds its arguments.
        """
        return write(self._study, path, alpha, q, targeting, self._targets)

    @property
    @abstractmethod
    def _contrasts(self) -> list[ArmContrast]: ...

    @property
    @abstractmethod
    def _warnings(self) -> Sequence[EteWarning]:
        """Those of the fit."""

    @property
    @abstractmethod
    def _targets(self) -> list[Targets]: ...

    @abstractmethod
    def _like(self, projections: Sequence[Projection], quiet: bool) -> Self:
        """Results of this kind, with other curves for the contrasts."""

    @property
    def _projections(self) -> list[Projection]:
        return [own.projection for own in self._contrasts]

    @property
    def _study(self) -> FittedStudy:
        averages = estimate_of(self.ate)
        return FittedStudy(
            self._fit, self._contrasts, self._names, self._estimate, averages, self.warnings
        )

    def _displayed(self) -> EteSummary:
        return self.summary(slim=self._fit.settings.study is not None)

    def _without_rows(self) -> Self:
        shared = for_sharing(self._projections, [own.warnings for own in self._contrasts])
        return self._like(shared, quiet=True)

    def _caution(self) -> str:
        if any(own.is_biased for own in self._contrasts):
            return " (miscalibrated: biased)"
        return " (weak: unreliable)" if any(own.is_unreliable for own in self._contrasts) else ""


def contrasts_of(results: StudyResults) -> list[ArmContrast]:
    return results._contrasts
