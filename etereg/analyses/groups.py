"""The results of ``groups()``."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from etereg._typing import Axes, Figure
from etereg.analyses.sensitivity.estimate import group_contrasts
from etereg.analyses.sensitivity.results import SensitivityResults
from etereg.base.coefficients import Coefficients, Effect, intervals
from etereg.estimation.inference import WaldTest, statistics
from etereg.exceptions import EteError, check_choice, emit
from etereg.fit.fit import Fit, is_from
from etereg.fit.groups import (
    DEFAULT_GROUPS,
    Groups,
    LogRatios,
    group_effects,
    grouping_fit,
    partition,
)
from etereg.reporting import drawing, words
from etereg.reporting.figures import score_label
from etereg.reporting.number_tables import (
    coefficient_table,
    frame_table,
    limits_header,
    test_words,
)
from etereg.reporting.summary import EteSummary, Facts, TextTable


class GroupResults(Coefficients):
    """Group ETEs. ``params`` holds the effect in each group, from the lowest scores up."""

    _holds_score = True
    _is_held_out = False

    def __init__(self, groups: Groups, is_held_out: bool = False) -> None:
        super().__init__(groups.fit, groups.partition.names, groups.effects)
        self._groups, self._is_held_out = groups, is_held_out

    @property
    def cuts(self) -> np.ndarray:
        """The boundaries. A score equal to a cut belongs to the group above it.

        Where a cut meets a heap of nearly equal scores, its people are dealt to each side at
        random.
        """
        return self._groups.partition.cuts.copy()

    @property
    def membership(self) -> pd.Series:
        """Each row's group, on the data's index."""
        self._fit.need_rows("membership")
        groups = pd.Categorical.from_codes(
            self._groups.partition.member, pd.Index(self._names), True
        )
        return pd.Series(groups, index=self._fit.sample.rows.index, name="group")

    @property
    def contrast(self) -> Effect:
        """The top group's effect minus the bottom group's."""
        return Effect(self._fit, "top - bottom", self._groups.top_minus_bottom())

    def test_equality(
        self, scale: Literal["difference", "ratio", "odds-ratio"] = "difference"
    ) -> WaldTest:
        """Test that all groups have the same effect.

        Parameters
        ----------
        scale : {"difference", "ratio", "odds-ratio"}
            Compare ``params``, the `risk_ratios` or the `odds_ratios`. A group whose ratio is
            undefined is left out, with a warning.

        Returns
        -------
        WaldTest
            With ``statistic``, ``df`` and ``pvalue``.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("I(Y > 4) ~ Z | M ~ X1 + X2 + X3", datasets.simulate(2000))
        >>> res.groups(3).test_equality(scale="ratio").null
        'all groups have the same risk ratio'
        """
        check_choice("scale", scale, ("difference", "ratio", "odds-ratio"))
        if scale == "difference":
            return self._groups.test_equal()
        ratios = self._groups.log_ratios(odds=scale == "odds-ratio")
        test = ratios.test_equal()
        emit(ratios.warnings)
        return test

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row per group: its effect, score range, sizes and adjusted arm means.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        """
        frame = super().tidy(alpha).join(self._groups.partition.describe(self._fit), on="term")
        frame[["treated", "control"]] = self._groups.means.values.reshape(-1, 2)
        return frame

    def risk_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each group's treated mean over its control mean, with an interval from the log scale.

        For a binary outcome this is the risk ratio. Any outcome that is never negative will do,
        such as a rate or a cost. A group with no events in one arm gets NaN, with a warning.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``risk_ratio``, ``lower``, ``upper``, ``std_err_log`` and ``pvalue``, by group.
        """
        ratios = self._groups.log_ratios()
        emit(ratios.warnings)
        return self._ratio_frame(ratios, "risk_ratio", alpha)

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """For a binary outcome, each group's odds ratio, with an interval from the log scale.

        It compares the group's two adjusted risks. So it is a marginal odds ratio, which is
        usually nearer to 1 than that of a logistic regression with covariates. A group with no
        events, or only events, in one arm gets NaN, with a warning.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``odds_ratio``, ``lower``, ``upper``, ``std_err_log`` and ``pvalue``, by group.
        """
        ratios = self._groups.log_ratios(odds=True)
        emit(ratios.warnings)
        return self._ratio_frame(ratios, "odds_ratio", alpha)

    def number_needed_to_treat(self, alpha: float = 0.05) -> pd.DataFrame:
        """For a binary outcome, how many must be treated for one more, or one fewer, to have it.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            By group: ``nnt``, its ``direction`` (``"fewer"`` or ``"more"``), and its limits
            ``lower`` and ``upper``. If the effect's interval includes zero, ``upper`` is infinite,
            and the data also allow the opposite direction, with a number of ``opposite_lower`` or
            above. Otherwise that column is NaN.
        """
        return self._groups.numbers_needed(alpha)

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
        """
        self._fit.need_rows("sensitivity()")
        contrasts = group_contrasts(self._groups)
        return SensitivityResults(self._fit, contrasts, cf_y, cf_d, rho, benchmark, null, alpha)

    def summary(self, alpha: float = 0.05) -> EteSummary:
        """The groups, their absolute and relative effects, and the tests of equality.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        """
        fit, frame = self._fit, self.tidy(alpha).set_index("term")
        shown = frame[["score_min", "score_max", "n_treated", "n_control", "treated", "control"]]
        header = ["score from", "to", "n treated", "n control", "mean treated", "mean control"]
        tables = [
            Facts(words.design_facts(fit, holds_score=True)),
            frame_table(shown, header),
            coefficient_table([*self._names, "top - bottom"], self._groups.with_contrast(), alpha),
        ]
        tests, notes = [("Equality", test_words(self.test_equality))], []
        is_risk = fit.sample.outcome.is_indicator
        for odds in [False] * fit.has_ratios + [True] * is_risk:
            try:
                ratios = self._groups.log_ratios(odds)
            except EteError as error:
                notes.append(str(error))
                continue
            tables.append(self._ratio_table(ratios, alpha))
            tests.append((words.capital(ratios.name), test_words(ratios.test_equal)))
            notes += map(str, ratios.warnings)
        if is_risk:
            tables.append(_needed_table(self.number_needed_to_treat(alpha), alpha))
        tables.append(Facts(tests))
        notes += self._method_notes()
        return EteSummary(
            "Group effects by empirical score",
            tables,
            notes,
            words.analysis_warnings(fit, self._groups.warnings),
        )

    def plot(self, ax: "Axes | None" = None, *, alpha: float = 0.05) -> "Figure":
        """Each group's effect and interval.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.
        alpha : float
            One minus the confidence level.
        """
        frame = self.tidy(alpha)
        label = f"Group effect, {drawing.confidence(alpha)} interval"
        with drawing.canvas(ax) as ax:
            drawing.draw_points(ax, frame.index, frame, label, drawing.BLUE)
            drawing.draw_zero(ax)
            drawing.tick_groups(ax, frame)
            ylabel = words.capital(words.effect_words(self._fit))
            return drawing.finish(ax, score_label(self._fit), ylabel, legend="above")

    def _ratio_frame(self, ratios: LogRatios, column: str, alpha: float) -> pd.DataFrame:
        logs = ratios.logs
        frame = intervals(logs, alpha).drop(columns="std_err").apply(np.exp)
        frame = frame.assign(std_err_log=logs.std_err, pvalue=statistics(logs)[1])
        frame = frame.set_axis(pd.Index(self._names)[ratios.is_defined]).reindex(self._names)
        return frame.rename(columns={"estimate": column})

    def _ratio_table(self, ratios: LogRatios, alpha: float) -> TextTable:
        frame = self._ratio_frame(ratios, "ratio", alpha)[["ratio", "pvalue", "lower", "upper"]]
        return frame_table(frame, [ratios.name, "p-value", *limits_header(alpha)], spec=".3f")

    def _method_notes(self) -> list[str]:
        fit, notes = self._fit, []
        if self._is_held_out:
            notes.append(
                "A score fitted on all rows would here sort people partly by their own outcome. "
                "So the groups use cross-fitted scores and AIPW, unlike the fit they came from."
            )
        if fit.bootstrap is None:
            notes.append("The arm means are adjusted for the covariates (AIPW).")
        if fit.bootstrap is None and not fit.is_given:
            notes.append(
                "Inference is for the groups that the learned score forms. It allows for that "
                "score having been learned from the same people."
            )
        if self._groups.partition.splits_heap(fit):
            notes.append(words.DEALT)
        is_by_fold = fit.has_rows and not (fit.is_given or self._groups.partition.discrete)
        if is_by_fold and fit.patterns is not None:
            notes.append(
                "People with equal covariates can fall in different groups, since each keeps the "
                "score of their own fold. A shared one would be noisy enough to bias the effects."
            )
        return notes


def _needed_table(frame: pd.DataFrame, alpha: float) -> TextTable:
    def people(number: float) -> str:
        return "infinite" if np.isinf(number) else f"{number:,.{int(number < 10)}f}"

    rows = []
    for name, row in frame.iterrows():
        limits = f"{people(row['lower'])} to {people(row['upper'])}"
        if not np.isnan(row["opposite_lower"]):
            opposite = "more" if row["direction"] == "fewer" else "fewer"
            limits = (
                f"at least {people(row['lower'])}, "
                f"or at least {people(row['opposite_lower'])} for one {opposite}"
            )
        rows.append([str(name), f"{people(row['nnt'])} for one {row['direction']}", limits])
    caption = "Number needed to treat, for one more or one fewer to have the outcome"
    return TextTable(["", "number", f"{drawing.confidence(alpha)} set"], rows, caption)


def groups_of(fit: Fit, q: Any, cuts: Any = None) -> tuple[Groups, bool]:
    """The arguments of `GroupResults`, for a fit with one score."""
    used = grouping_fit(fit)
    groups = group_effects(used, partition(used, q, cuts, DEFAULT_GROUPS))
    emit(groups.warnings)
    return groups, used is not fit


def requested_groups(fit: Fit, groups: Any) -> Groups | None:
    """Read a ``groups=`` argument: False, True, a ``q``, or the result of ``groups()``."""
    if groups is None or groups is False:
        return None
    if not isinstance(groups, GroupResults):
        if len(fit.scores) > 1:
            raise EteError("This fit has several scores: pass groups=res.groups(score=...).")
        return groups_of(fit, None if groups is True else groups)[0]
    found = groups._groups
    # Under other nuisances they still estimate the same effects.
    if not is_from(found.fit, fit, same_nuisances=False):
        raise EteError("Those groups belong to another fit or score. Use this one's groups().")
    return found
