"""The results of ``complier_effect()``."""

from typing import TYPE_CHECKING, Literal

import pandas as pd

from etereg.analyses.compliers import display
from etereg.analyses.compliers.display import complier_figure, stage_figure
from etereg.analyses.compliers.estimate import SAME_EFFECT, Compliers
from etereg.base.coefficients import Coefficients, intervals
from etereg.checks.score_strength import rounded_down
from etereg.estimation.inference import WaldTest
from etereg.exceptions import EteWarning, check_choice, emit
from etereg.reporting import drawing, words
from etereg.reporting.number_tables import (
    coefficient_table,
    frame_table,
    number_format,
    set_words,
    test_words,
)
from etereg.reporting.summary import EteSummary, Facts, TextTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class ComplierResults(Coefficients):
    """The instrumental-variable effect of take-up on the outcome.

    ``params`` holds ``LATE`` and then, if groups were asked for, each group's, from the lowest
    scores up. Their standard errors are by the delta method; see also `robust_conf_set`.
    For take-up ``D``, each is ``E[Y(1) - Y(0)] / E[D(1) - D(0)]``, with both effects by AIPW.

    References
    ----------
    Angrist, Imbens and Rubin (1996). Identification of causal effects using instrumental variables.
    *Journal of the American Statistical Association* 91, 444-455.

    Examples
    --------
    >>> from etereg import datasets, ete
    >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(2000))
    >>> res.complier_effect().params.index.tolist()
    ['LATE']
    """

    def __init__(self, compliers: Compliers) -> None:
        super().__init__(compliers.fit, compliers.names, compliers.effects)
        self._compliers = compliers
        emit(compliers.warnings)

    @property
    def warnings(self) -> list[EteWarning]:
        """The warnings that this analysis raised."""
        return list(self._compliers.warnings)

    @property
    def methods(self) -> str:
        """A paragraph for a manuscript, true to the options used."""
        return display.methods(self._compliers)

    def robust_conf_set(self, alpha: float = 0.05) -> pd.DataFrame:
        """Anderson-Rubin confidence sets, which hold however low take-up is.

        A set holds each ``b`` at which the effect on ``Y - b * takeup`` is not significant.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``term``, ``lower`` and ``upper``, with one row per piece. Where the effect on take-up
            may be zero, a set is two half-lines or the whole line.

        References
        ----------
        Anderson and Rubin (1949). Estimation of the parameters of a single equation in a complete
        system of stochastic equations. *Annals of Mathematical Statistics* 20, 46-63.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(2000))
        >>> res.complier_effect().robust_conf_set()["term"].tolist()
        ['LATE']
        """
        sets = zip(self._names, self._compliers.robust_sets(alpha), strict=True)
        rows = [(name, *piece) for name, pieces in sets for piece in pieces]
        return pd.DataFrame(rows, columns=["term", "lower", "upper"])

    def test_equality(self, method: Literal["robust", "wald"] = "robust") -> WaldTest:
        """Test that compliers have the same effect in all the groups.

        Parameters
        ----------
        method : {"robust", "wald"}
            The robust test is the least joint Anderson-Rubin statistic over all common effects.
            The Wald test compares ``params``, and needs clear take-up in every group.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(4000))
        >>> res.complier_effect(2).test_equality().df
        1
        """
        check_choice("method", method, ("robust", "wald"))
        if method == "wald":
            return self._compliers.test_equal(self._estimate, SAME_EFFECT)
        return self._compliers.robust_test_equal()

    def test_takeup(self) -> WaldTest:
        """Test that the effect on take-up, the share of compliers, is the same in all the groups.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(4000))
        >>> res.complier_effect(2).test_takeup().df
        1
        """
        null = "the effect on take-up is the same in all groups"
        return self._compliers.test_equal(self._compliers.on_takeup, null)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row per effect, with the two effects whose ratio it is.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            After the usual columns: ``itt``, the treatment's effect on the outcome; ``takeup``,
            its effect on take-up; their standard errors; and ``first_stage_f``. Groups also get
            their score ranges and sizes.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(2000))
        >>> row = res.complier_effect().tidy().iloc[0]
        >>> bool(row["estimate"] == row["itt"] / row["takeup"])
        True
        """
        compliers = self._compliers
        frame = super().tidy(alpha)
        for name, stage in (("itt", compliers.on_outcome), ("takeup", compliers.on_takeup)):
            frame[name], frame[f"{name}_std_err"] = stage.values, stage.std_err
        frame["first_stage_f"] = compliers.first_stage_f
        if compliers.groups is None:
            return frame
        return frame.join(compliers.groups.describe(self._fit), on="term")

    def summary(self, alpha: float = 0.05) -> EteSummary:
        """The effects, their two stages, the robust sets, the tests and the assumptions.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(2000))
        >>> "exclusion" in res.complier_effect().summary().as_text()
        True
        """
        compliers, frame = self._compliers, self.tidy(alpha).set_index("term")
        columns = {"itt": "on outcome", "itt_std_err": "std err"}
        columns |= {"takeup": "on take-up", "takeup_std_err": "std err"}
        if compliers.groups is not None:
            columns = {"score_min": "score from", "score_max": "to"} | columns
        stages = frame[list(columns)].rename(index={"LATE": "everyone"})
        caption = f"Effects of {words.contrast(self._fit)}"
        effect = f"{words.capital(display.effect_words(compliers))} among compliers"
        tables = [
            Facts([*words.design_facts(self._fit), display.takeup_fact(compliers)]),
            frame_table(stages, list(columns.values()), caption),
            coefficient_table(self._names, self._estimate, alpha, effect),
            self._robust_table(alpha),
        ]
        if compliers.groups is not None:
            tests = {"Equal take-up": self.test_takeup, "Equal LATE": self.test_equality}
            tables.append(Facts([(name, test_words(test)) for name, test in tests.items()]))
        notes = display.notes(compliers)
        raised = words.analysis_warnings(self._fit, compliers.warnings)
        return EteSummary("Complier effects", tables, notes, raised)

    def plot(self, ax: "Axes | None" = None, *, alpha: float = 0.05) -> "Figure":
        """Plot the complier effects with their robust sets.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Without it, groups get two more panels: the effects on the outcome and on take-up.
        alpha : float
            One minus the confidence level.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(4000))
        >>> len(res.complier_effect(2).plot().axes)
        3
        """
        compliers = self._compliers
        if ax is not None or compliers.groups is None:
            with drawing.canvas(ax) as panel:
                return complier_figure(panel, compliers, alpha)
        with drawing.panels(1, 3, (14.4, 4.4)) as (left, middle, right):
            outcome, takeup = words.outcome(self._fit), display.takeup(compliers)
            stage_figure(left, compliers, intervals(compliers.on_outcome, alpha), outcome, alpha)
            stage_figure(middle, compliers, intervals(compliers.on_takeup, alpha), takeup, alpha)
            return complier_figure(right, compliers, alpha)

    def _robust_table(self, alpha: float) -> TextTable:
        compliers, spec = self._compliers, number_format(self._estimate.std_err)
        columns = (self._names, compliers.first_stage_f, compliers.robust_sets(alpha))
        rows = [
            [name, rounded_down(strength) if strength < 1e6 else "> 1e6", set_words(pieces, spec)]
            for name, strength, pieces in zip(*columns, strict=True)
        ]
        return TextTable(["", "first-stage F", f"{drawing.confidence(alpha)} robust set"], rows)
