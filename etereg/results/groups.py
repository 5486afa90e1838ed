"""The results of ``groups()``."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from etereg.analyses.fit import Fit
from etereg.analyses.groups import Groups, group_effects
from etereg.analyses.partition import partition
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

DEFAULT_GROUPS = 4


class GroupResults(Coefficients):
    """Group ETEs. ``params`` holds the effect in each group, from the lowest scores up."""

    def __init__(self, groups: Groups) -> None:
        super().__init__(groups.fit, groups.partition.names, groups.effects)
        self._groups = groups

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
        """Test that all groups have the same effect."""
        return self._groups.test_equal()

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row per group: its effect, score range, sizes and adjusted arm means."""
        frame = super().tidy(alpha).join(self._groups.partition.describe(self._fit), on="term")
        frame[["treated", "control"]] = self._groups.means.values.reshape(-1, 2)
        return frame

    def risk_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """For a binary outcome, each group's risk ratio, with an interval from the log scale."""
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
        """Bounds on each group's effect under unmeasured confounding."""
        contrasts = group_contrasts(self._groups)
        return SensitivityResults(self._fit, contrasts, cf_y, cf_d, rho, benchmark, null, alpha)

    def summary(self, alpha: float = 0.05) -> EteSummary:
        fit, frame = self._fit, self.tidy(alpha).set_index("term")
        count = len(self._names)
        identity = np.eye(count)
        effects = self._estimate.linear(np.vstack([identity, identity[-1] - identity[0]]))
        shown = frame[["score_min", "score_max", "n_treated", "n_control", "treated", "control"]]
        header = ["score from", "to", "n treated", "n control", "mean treated", "mean control"]
        tables = [
            Facts(words.design_facts(fit)),
            frame_table(shown, header),
            coefficient_table([*self._names, "top - bottom"], effects, alpha),
        ]
        notes = words.warning_notes(self._groups.warnings)
        if fit.sample.outcome.is_indicator:
            try:
                ratios = self.risk_ratios(alpha)[["risk_ratio", "pvalue", "lower", "upper"]]
                header = ["risk ratio", "p-value", *limits_header(alpha)]
                tables.append(frame_table(ratios, header, spec=".3f"))
            except EteError as error:
                notes.append(str(error))
        tables.append(Facts([("Equality", test_words(self.test_equality))]))
        if fit.bootstrap is None:
            notes.append(
                "Inference is for the groups that the learned score forms. The arm means are "
                "adjusted for the covariates (AIPW)."
            )
        return EteSummary("Group effects by empirical score", tables, notes)

    def plot(self, ax: "Axes | None" = None, *, alpha: float = 0.05) -> "Figure":
        """Each group's effect and interval."""
        frame, ax = self.tidy(alpha), plots.one_axes(ax)
        label = f"Group effect, {plots.confidence(alpha)} interval"
        plots.draw_points(ax, frame.index, frame, label, plots.BLUE)
        plots.draw_zero(ax)
        ranges = zip(frame["score_min"], frame["score_max"], strict=True)
        ax.set_xticks(frame.index, [f"{low:.3g}\nto {high:.3g}" for low, high in ranges])
        ax.set_xlim(-0.5, len(frame) - 0.5)
        ylabel = words.capital(words.effect_words(self._fit))
        return plots.finish(ax, score_label(self._fit), ylabel, legend="above")


def groups_of(fit: Fit, q: Any, cuts: Any) -> GroupResults:
    groups = group_effects(fit, partition(fit, q, cuts, DEFAULT_GROUPS))
    emit(groups.warnings)
    return GroupResults(groups)


def requested_groups(fit: Fit, groups: Any) -> GroupResults | None:
    """Read a ``groups=`` argument: False, True, a ``q``, or the result of ``groups()``."""
    if groups is None or groups is False:
        return None
    if not isinstance(groups, GroupResults):
        if len(fit.scores) > 1:
            raise EteError("This fit has several scores: pass groups=res.groups(score=...).")
        return groups_of(fit, None if groups is True else groups, None)
    theirs = groups._fit
    same_score = any(np.array_equal(theirs.estimator.t[0], t) for t in fit.estimator.t)
    if not (same_score and np.array_equal(theirs.observed.y, fit.observed.y)):
        raise EteError("Those groups belong to another fit or score. Use this one's groups().")
    return groups
