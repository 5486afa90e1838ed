"""The complier effect in words and figures."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from etereg.analyses.compliers.estimate import Compliers
from etereg.analyses.targeting.display import JUDGED_BY_FOLD, REFITTED
from etereg.reporting import drawing, words
from etereg.reporting.shared_figures import score_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def takeup(compliers: Compliers) -> str:
    return words.variable(compliers.fit.sample, compliers.takeup.variable)


def effect_words(compliers: Compliers) -> str:
    unit = "" if compliers.takeup.variable.is_indicator else "a unit of "
    return f"effect of {unit}{takeup(compliers)} on {words.outcome(compliers.fit)}"


def takeup_fact(compliers: Compliers) -> tuple[str, str]:
    coding = compliers.takeup.variable.coding
    text = takeup(compliers) + (f" ({coding})" if coding else "")
    if compliers.takeup.is_one_sided:
        text += "; taken as zero among controls"
    return "Take-up", text


def notes(compliers: Compliers) -> list[str]:
    fit = compliers.fit
    z, m, y = words.contrast(fit), takeup(compliers), words.outcome(fit)
    found = [
        f"LATE is the effect of {z} on {y}, divided by its effect on {m}. It is the "
        f"{effect_words(compliers)} among compliers, whose {m} it changes, under two assumptions "
        f"that the curve does not need: {z} moves {m} in the same direction for everyone "
        f"(monotonicity), and affects {y} only through {m} (the exclusion restriction).",
        "AvgETE is another quantity. It needs no exclusion restriction, and averages the effect of "
        f"{z} over everyone, weighted by their chance of being a complier. Under the restriction "
        "only compliers gain, so AvgETE is LATE diluted by the others who resemble them.",
        "The robust (Anderson-Rubin) sets hold however low take-up is.",
    ]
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


def methods(compliers: Compliers) -> str:
    """A paragraph for a manuscript, true to the options used."""
    fit = compliers.fit
    z, m = words.contrast(fit), takeup(compliers)
    text = [
        f"We estimated the {effect_words(compliers)} among compliers, with {z} as the instrument, "
        "as the ratio of two doubly robust (AIPW) effects. This assumes monotonicity and the "
        "exclusion restriction."
    ]
    if compliers.takeup.is_one_sided:
        text.append(f"We took {m} to be zero among the controls.")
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


def stage_figure(
    ax: "Axes", compliers: Compliers, frame: pd.DataFrame, variable: str, alpha: float
) -> "Figure":
    """The effect of the treatment on the outcome, or on take-up."""
    groups = frame.iloc[1:]
    label = f"Group, {drawing.confidence(alpha)} interval"
    drawing.draw_points(ax, np.arange(len(groups)), groups, label, drawing.BLUE)
    ax.axhline(frame["estimate"].iloc[0], color=drawing.ORANGE, lw=1, label="Overall")
    return _finish(ax, compliers, f"effect of {words.contrast(compliers.fit)} on {variable}")


def complier_figure(ax: "Axes", compliers: Compliers, alpha: float) -> "Figure":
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
    return _finish(ax, compliers, f"{effect_words(compliers)} among compliers")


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
        ax.set_xticks([0], ["Everyone"])
        drawing.include(ax, x=(-0.5, 0.5))
    else:
        xlabel = score_label(compliers.fit)
        drawing.tick_groups(ax, compliers.groups.describe(compliers.fit))
    return drawing.finish(ax, xlabel, words.capital(ylabel), legend="above")
