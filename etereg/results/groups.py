"""The results of ``groups()``."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from etereg.analyses.fit import Fit, is_from
from etereg.analyses.groups import DEFAULT_GROUPS, Groups, group_effects
from etereg.analyses.partition import grouping_fit, partition
from etereg.analyses.sensitivity import group_contrasts
from etereg.estimation.inference import WaldTest
from etereg.exceptions import EteError, emit
from etereg.reporting import plots, words
from etereg.reporting.figures import score_label
from etereg.reporting.summary import EteSummary, Facts
from etereg.reporting.tables import (
    coefficient_table,
    frame_table,
    limits_header,
    statistics,
    test_words,
)
from etereg.results.base import Coefficients, Effect, intervals
from etereg.results.sensitivity import SensitivityResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class GroupResults(Coefficients):
    """Group ETEs. ``params`` holds the effect in each group, from the lowest scores up.

    Examples
    --------
    >>> from etereg import datasets, ete
    >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
    >>> res.groups(3).contrast.estimate > 0
    True
    """

    _holds_score = True
    _is_held_out = False

    def __init__(self, groups: Groups, is_held_out: bool = False) -> None:
        super().__init__(groups.fit, groups.partition.names, groups.effects)
        self._groups, self._is_held_out = groups, is_held_out

    @property
    def cuts(self) -> np.ndarray:
        """The boundaries. A score equal to a cut belongs to the group above it."""
        return self._groups.partition.cuts.copy()

    @property
    def membership(self) -> pd.Series:
        """Each row's group, on the data's index."""
        groups = pd.Categorical.from_codes(
            self._groups.partition.member, pd.Index(self._names), True
        )
        return pd.Series(groups, index=self._fit.sample.rows.index, name="group")

    @property
    def contrast(self) -> Effect:
        """The top group's effect minus the bottom group's."""
        return Effect(self._fit, "top - bottom", self._groups.top_minus_bottom())

    def test_equality(self) -> WaldTest:
        """Test that all groups have the same effect.

        Returns
        -------
        WaldTest

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
        >>> res.groups(4).test_equality().df
        3
        """
        return self._groups.test_equal()

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row per group: its effect, score range, sizes and adjusted arm means.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
        >>> res.groups(2).tidy()["n"].tolist()
        [250, 250]
        """
        frame = super().tidy(alpha).join(self._groups.partition.describe(self._fit), on="term")
        frame[["treated", "control"]] = self._groups.means.values.reshape(-1, 2)
        return frame

    def risk_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """For a binary outcome, each group's risk ratio, with an interval from the log scale.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``risk_ratio``, ``lower``, ``upper``, ``std_err_log`` and ``pvalue``, by group.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("I(Y > 4) ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
        >>> res.groups(2).risk_ratios().index.tolist()
        ['group 1', 'group 2']
        """
        logs = self._groups.log_risk_ratios()
        frame = intervals(logs, alpha).set_axis(self._names)
        frame = (
            frame.drop(columns="std_err").apply(np.exp).rename(columns={"estimate": "risk_ratio"})
        )
        return frame.assign(std_err_log=logs.std_err, pvalue=statistics(logs)[1])

    def sensitivity(
        self,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        rho: float = 1.0,
        *,
        benchmark: Any = None,
        null: float = 0.0,
        alpha: float = 0.05,
    ) -> SensitivityResults:
        """Bounds on each group's effect under unmeasured confounding.

        Parameters
        ----------
        cf_y, cf_d, rho, benchmark, null, alpha
            As in `ETEResults.sensitivity`.

        Returns
        -------
        SensitivityResults

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
        >>> "group 2" in res.groups(2).sensitivity().summary().as_text()
        True
        """
        contrasts = group_contrasts(self._groups)
        return SensitivityResults(self._fit, contrasts, cf_y, cf_d, rho, benchmark, null, alpha)

    def summary(self, alpha: float = 0.05) -> EteSummary:
        """The groups, their effects, the top-minus-bottom contrast and the test of equality.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        EteSummary
            It prints as text, and has ``as_html()`` and ``as_latex()``.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
        >>> "top - bottom" in res.groups().summary().as_text()
        True
        """
        fit, frame = self._fit, self.tidy(alpha).set_index("term")
        shown = frame[["score_min", "score_max", "n_treated", "n_control", "treated", "control"]]
        header = ["score from", "to", "n treated", "n control", "mean treated", "mean control"]
        tables = [
            Facts(words.design_facts(fit, holds_score=True)),
            frame_table(shown, header),
            coefficient_table([*self._names, "top - bottom"], self._groups.with_contrast(), alpha),
        ]
        notes = []
        if fit.sample.outcome.is_indicator:
            try:
                ratios = self.risk_ratios(alpha)[["risk_ratio", "pvalue", "lower", "upper"]]
                header = ["risk ratio", "p-value", *limits_header(alpha)]
                tables.append(frame_table(ratios, header, spec=".3f"))
            except EteError as error:
                notes.append(str(error))
        tables.append(Facts([("Equality", test_words(self.test_equality))]))
        notes += self._method_notes()
        return EteSummary(
            "Group effects by empirical score",
            tables,
            notes,
            words.warning_texts(fit, self._groups.warnings),
        )

    def plot(self, ax: "Axes | None" = None, *, alpha: float = 0.05) -> "Figure":
        """Each group's effect and interval.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
        >>> figure = res.groups().plot()
        """
        frame = self.tidy(alpha)
        label = f"Group effect, {plots.confidence(alpha)} interval"
        with plots.canvas(ax) as ax:
            plots.draw_points(ax, frame.index, frame, label, plots.BLUE)
            plots.draw_zero(ax)
            plots.tick_groups(ax, frame)
            ylabel = words.capital(words.effect_words(self._fit))
            return plots.finish(ax, score_label(self._fit), ylabel, legend="above")

    def _method_notes(self) -> list[str]:
        fit, notes = self._fit, []
        if self._is_held_out:
            notes.append(
                "A score fitted on all rows would here sort people partly by their own outcome. "
                "So the groups use cross-fitted scores and AIPW, unlike the fit they came from."
            )
        if fit.bootstrap is None:
            notes.append("The arm means are adjusted for the covariates (AIPW).")
        if fit.bootstrap is None and not fit.estimator.is_given:
            notes.append(
                "Inference is for the groups that the learned score forms. It allows for that "
                "score having been learned from the same people."
            )
        if not (fit.estimator.is_given or fit.patterns is None or self._groups.partition.discrete):
            notes.append(
                "People with equal covariates can fall in different groups, since each keeps the "
                "score of their own fold. A shared one would be noisy enough to bias the effects."
            )
        return notes


def groups_of(fit: Fit, q: Any, cuts: Any) -> GroupResults:
    used = grouping_fit(fit)
    groups = group_effects(used, partition(used, q, cuts, DEFAULT_GROUPS))
    emit(groups.warnings)
    return GroupResults(groups, is_held_out=used is not fit)


def requested_groups(fit: Fit, groups: Any) -> GroupResults | None:
    """Read a ``groups=`` argument: False, True, a ``q``, or the result of ``groups()``."""
    if groups is None or groups is False:
        return None
    if not isinstance(groups, GroupResults):
        if len(fit.scores) > 1:
            raise EteError("This fit has several scores: pass groups=res.groups(score=...).")
        return groups_of(fit, None if groups is True else groups, None)
    # Under other nuisances they still estimate the same effects.
    if not is_from(groups._fit, fit, same_nuisances=False):
        raise EteError("Those groups belong to another fit or score. Use this one's groups().")
    return groups
