"""The results of ``complier_effect()``, with their words and figures."""

from typing import Literal

import numpy as np
import pandas as pd

from etereg._typing import Axes, Figure
from etereg.analyses.compliers.estimate import SAME_EFFECT, Compliers
from etereg.analyses.targeting.display import JUDGED_BY_FOLD, REFITTED
from etereg.base.coefficients import Coefficients, intervals
from etereg.checks.score_strength import rounded_down
from etereg.estimation.inference import Estimate, WaldTest
from etereg.exceptions import EteWarning, MonotonicityWarning, check_choice, emit
from etereg.reporting import drawing, words
from etereg.reporting.figures import score_label
from etereg.reporting.number_tables import (
    coefficient_table,
    frame_table,
    number_format,
    set_words,
    test_words,
)
from etereg.reporting.summary import EteSummary, Facts, TextTable
from etereg.thresholds import WEAK_FIRST_STAGE_F, WEIGHTING_GAIN


class ComplierResults(Coefficients):
    """The instrumental-variable effect of take-up on the outcome.

    ``params`` holds ``LATE`` and then, if groups were asked for, each group's, from the lowest
    scores up. Their standard errors are by the delta method; see also `robust_conf_set`.
    For take-up ``D``, each is ``E[Y(1) - Y(0)] / E[D(1) - D(0)]``, with both effects by AIPW.
    Under ``weighting="compliance"``, ``LATE`` and its two effects are the weighted ones.

    References
    ----------
    Angrist, Imbens and Rubin (1996). Identification of causal effects using instrumental variables.
    *Journal of the American Statistical Association* 91, 444-455.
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
        return _methods_paragraph(self._compliers)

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
        """
        check_choice("method", method, ("robust", "wald"))
        if method == "wald":
            return self._compliers.test_equal(self._estimate, SAME_EFFECT)
        return self._compliers.robust_test_equal()

    def test_takeup(self) -> WaldTest:
        """Test that the effect on take-up, the share of compliers, is the same in all groups."""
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
            their score ranges and sizes. A weighted effect has a last column ``weighting``.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(2000))
        >>> row = res.complier_effect().tidy().iloc[0]
        >>> bool(row["estimate"] == row["itt"] / row["takeup"])
        True
        """
        frame = super().tidy(alpha).join(_stages(self._compliers), on="term")
        return frame.assign(weighting="compliance") if self._compliers.is_weighted else frame

    def summary(self, alpha: float = 0.05) -> EteSummary:
        """The effects, their two stages, the robust sets, the tests and the assumptions.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        """
        compliers = self._compliers
        facts = Facts([*words.design_facts(self._fit), _takeup_fact(compliers)])
        tables = [facts, *_effect_tables(compliers, alpha)]
        if compliers.groups is not None:
            tests = {"Equal take-up": self.test_takeup, "Equal LATE": self.test_equality}
            tables.append(Facts([(name, test_words(test)) for name, test in tests.items()]))
        notes = _summary_notes(compliers)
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
        """
        compliers = self._compliers
        if ax is not None or compliers.groups is None:
            with drawing.canvas(ax) as panel:
                return _complier_figure(panel, compliers, alpha)
        with drawing.panels(1, 3, (14.4, 4.4)) as (left, middle, right):
            outcome, takeup = words.outcome(self._fit), _takeup_words(compliers)
            _stage_figure(left, compliers, intervals(compliers.on_outcome, alpha), outcome, alpha)
            _stage_figure(middle, compliers, intervals(compliers.on_takeup, alpha), takeup, alpha)
            return _complier_figure(right, compliers, alpha)

    def _caution(self) -> str:
        return " (weighted by compliance)" if self._compliers.is_weighted else ""


def _stages(compliers: Compliers) -> pd.DataFrame:
    """For each term, the two effects whose ratio it is, and any group's range and size."""
    frame = pd.DataFrame(index=compliers.names)
    for name, stage in (("itt", compliers.on_outcome), ("takeup", compliers.on_takeup)):
        frame[name], frame[f"{name}_std_err"] = stage.values, stage.std_err
    frame["first_stage_f"] = compliers.first_stage_f
    groups = compliers.groups
    return frame if groups is None else frame.join(groups.describe(compliers.fit))


def _effect_tables(compliers: Compliers, alpha: float) -> list[TextTable]:
    """The two stages, their ratios and the robust sets. A weighted effect has the plain below."""
    shown, names, people = [compliers], compliers.names, ["everyone", *compliers.names[1:]]
    if compliers.is_weighted and compliers.other is not None:
        shown.append(compliers.other)
        names, people = ["weighted LATE", "plain LATE"], ["weighted by compliance", "everyone"]
    stages = pd.concat([_stages(own) for own in shown]).set_axis(people)
    columns = {"itt": "on outcome", "itt_std_err": "std err"}
    columns |= {"takeup": "on take-up", "takeup_std_err": "std err"}
    if compliers.groups is not None:
        columns = {"score_min": "score from", "score_max": "to"} | columns

    values = np.concatenate([own.effects.values for own in shown])
    errors = np.concatenate([own.effects.std_err for own in shown])
    effects = Estimate(values, np.diag(errors**2), compliers.effects.df)  # read row by row
    sets = [pieces for own in shown for pieces in own.robust_sets(alpha)]
    spec = number_format(errors)
    robust = [
        [name, rounded_down(strength) if strength < 1e6 else "> 1e6", set_words(pieces, spec)]
        for name, strength, pieces in zip(names, stages["first_stage_f"], sets, strict=True)
    ]
    caption = f"Effects of {words.contrast(compliers.fit)}"
    effect = f"{words.capital(_effect_words(compliers))} among compliers"
    return [
        frame_table(stages[list(columns)], list(columns.values()), caption),
        coefficient_table(names, effects, alpha, effect),
        TextTable(["", "first-stage F", f"{drawing.confidence(alpha)} robust set"], robust),
    ]


def _takeup_words(compliers: Compliers) -> str:
    return words.variable(compliers.fit.sample, compliers.takeup.variable)


def _effect_words(compliers: Compliers) -> str:
    unit = "" if compliers.takeup.variable.is_indicator else "a unit of "
    return f"effect of {unit}{_takeup_words(compliers)} on {words.outcome(compliers.fit)}"


def _takeup_fact(compliers: Compliers) -> tuple[str, str]:
    coding = compliers.takeup.variable.coding
    text = _takeup_words(compliers) + (f" ({coding})" if coding else "")
    if compliers.takeup.is_one_sided:
        text += "; taken as zero among controls"
    return "Take-up", text


def _summary_notes(compliers: Compliers) -> list[str]:
    fit = compliers.fit
    z, m, y = words.contrast(fit), _takeup_words(compliers), words.outcome(fit)
    found = [
        f"LATE is the effect of {z} on {y}, divided by its effect on {m}. It is the "
        f"{_effect_words(compliers)} among compliers, whose {m} it changes, under two assumptions "
        f"that the curve does not need: {z} moves {m} in the same direction for everyone "
        f"(monotonicity), and affects {y} only through {m} (the exclusion restriction).",
        "AvgETE is another quantity. It needs no exclusion restriction, and averages the effect of "
        f"{z} over everyone, weighted by their chance of being a complier. Under the restriction "
        "only compliers gain, so AvgETE is LATE diluted by the others who resemble them.",
        "The robust (Anderson-Rubin) sets hold however low take-up is.",
    ]
    found[1:1] = _weighting_notes(compliers)
    if compliers.groups is not None:
        found.append(
            f"A group's effect of {z} is its effect on {m} times its LATE. So it can rise with the "
            "score because more people comply, or because compliers gain more; the two tests "
            "look at these in turn. A test that does not reject is no proof of equality."
        )
    if compliers.was_refitted:
        found.append(REFITTED)
    if compliers.is_judged_by_fold:
        found.append(JUDGED_BY_FOLD)
    return found


def _weights_words(compliers: Compliers) -> str:
    if compliers.takeup.variable.is_indicator:
        return "their predicted chance of complying"
    return f"the predicted effect on their {_takeup_words(compliers)}"


def _weighting_notes(compliers: Compliers) -> list[str]:
    """Whose effect a weighted one is; or else that weighting would pay."""
    other, weight = compliers.other, _weights_words(compliers)
    if other is None:
        return []
    own_error, other_error = compliers.effects.std_err[0], other.effects.std_err[0]
    if compliers.is_weighted:
        note = (
            f"The weighted LATE counts each complier by {weight}, so it is mostly the effect in "
            "those whose take-up the treatment was expected to change most. It equals the plain "
            "LATE only if they gain as much as the other compliers."
        )
        return [note + " Here the plain LATE is the more precise." * bool(other_error < own_error)]
    has_defiers = any(isinstance(note, MonotonicityWarning) for note in compliers.warnings)
    is_clear = other.first_stage_f[0] >= WEAK_FIRST_STAGE_F and not has_defiers
    if not (is_clear and other_error < (1 - WEIGHTING_GAIN) * own_error):
        return []
    return [
        f"weighting='compliance' would cut the standard error of the overall LATE by "
        f"{1 - other_error / own_error:.0%}. It counts each complier by {weight}, and so is "
        "another average of their effects: do not choose between the two by their p-values."
    ]


def _methods_paragraph(compliers: Compliers) -> str:
    fit = compliers.fit
    z, m = words.contrast(fit), _takeup_words(compliers)
    text = [
        f"We estimated the {_effect_words(compliers)} among compliers, with {z} as the instrument, "
        "as the ratio of two doubly robust (AIPW) effects. This assumes monotonicity and the "
        "exclusion restriction."
    ]
    if compliers.takeup.is_one_sided:
        text.append(f"We took {m} to be zero among the controls.")
    if compliers.is_weighted:
        text.append(
            f"We weighted each person by {_weights_words(compliers)}, cross-fitted and set to zero "
            "where negative (Joffe and Brensinger, 2003), and allowed for the error in these "
            "weights. The estimate is the compliers' mean effect under the same weights."
        )
    text.append(
        "Standard errors come from the delta method, and confidence sets that allow for low "
        "take-up from inverting the Anderson-Rubin test."
    )
    if compliers.groups is not None:
        text.append(
            f"We did the same in {compliers.groups.count} groups of {words.scores_words(fit)}, "
            "and tested their equality by the least joint Anderson-Rubin statistic over all "
            "common effects."
        )
    return " ".join(text)


def _stage_figure(
    ax: "Axes", compliers: Compliers, frame: pd.DataFrame, variable: str, alpha: float
) -> "Figure":
    """The effect of the treatment on the outcome, or on take-up."""
    groups = frame.iloc[1:]
    label = f"Group, {drawing.confidence(alpha)} interval"
    drawing.draw_points(ax, np.arange(len(groups)), groups, label, drawing.BLUE)
    ax.axhline(frame["estimate"].iloc[0], color=drawing.ORANGE, lw=1, label="Overall")
    return _finish(ax, compliers, f"effect of {words.contrast(compliers.fit)} on {variable}")


def _complier_figure(ax: "Axes", compliers: Compliers, alpha: float) -> "Figure":
    """A set without an end runs to the edge of the plot, and gets an arrowhead there."""
    values, sets = compliers.effects.values, compliers.robust_sets(alpha)
    shown = [0] if compliers.groups is None else list(range(1, len(values)))
    low, high = _view(compliers, sets)
    for x, k in enumerate(shown):
        for lower, upper in sets[k]:
            if lower < high and upper > low:
                ax.plot([x, x], [max(lower, low), min(upper, high)], color=drawing.BLUE)
                ax.plot(x, max(lower, low), "v" if lower < low else "_", color=drawing.BLUE)
                ax.plot(x, min(upper, high), "^" if upper > high else "_", color=drawing.BLUE)
    visible = np.where((values >= low) & (values <= high), values, np.nan)[shown]
    label = f"LATE, {drawing.confidence(alpha)} robust set"
    ax.plot(np.arange(len(shown)), visible, "o", ms=5, color=drawing.BLUE, label=label)
    if compliers.groups is not None:
        ax.axhline(values[0], color=drawing.ORANGE, lw=1, label="Overall")
    return _finish(ax, compliers, f"{_effect_words(compliers)} among compliers")


def _view(compliers: Compliers, sets: list[list[tuple[float, float]]]) -> tuple[float, float]:
    """Room for zero and for the sets, unless one of them would flatten all the others."""
    centre = compliers.effects.values[0]
    ends = np.ravel([piece for pieces in sets for piece in pieces])
    ends = ends[np.isfinite(ends)]
    widths = [upper - lower for pieces in sets for lower, upper in pieces if upper - lower < np.inf]
    typical = np.median(widths) if widths else 4 * compliers.effects.std_err[0]
    near = ends[np.abs(ends - centre) < 4 * typical + np.abs(centre)]
    low, high = min(0.0, centre - typical / 2, *near), max(0.0, centre + typical / 2, *near)
    return low - 0.1 * (high - low), high + 0.1 * (high - low)


def _finish(ax: "Axes", compliers: Compliers, ylabel: str) -> "Figure":
    drawing.draw_zero(ax)
    if compliers.groups is None:
        xlabel = ""
        ax.set_xticks([0], ["Weighted by compliance" if compliers.is_weighted else "Everyone"])
        drawing.include(ax, x=(-0.5, 0.5))
    else:
        xlabel = score_label(compliers.fit)
        drawing.tick_groups(ax, compliers.groups.describe(compliers.fit))
    return drawing.finish(ax, xlabel, words.capital(ylabel), legend="above")
