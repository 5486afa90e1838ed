"""Complier effects by group, and the two effects whose ratio they are."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from etereg.analyses.compliers import Compliers
from etereg.reporting import complier_words, plots, words
from etereg.reporting.figures import score_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def stage_figure(
    ax: "Axes", compliers: Compliers, frame: pd.DataFrame, variable: str, alpha: float
) -> "Figure":
    """The effect of the treatment on the outcome, or on take-up."""
    groups = frame.iloc[1:]
    label = f"Group, {plots.confidence(alpha)} interval"
    plots.draw_points(ax, np.arange(len(groups)), groups, label, plots.BLUE)
    ax.axhline(frame["estimate"].iloc[0], color=plots.ORANGE, lw=1, label="Overall")
    return _finish(ax, compliers, f"effect of {words.contrast(compliers.fit)} on {variable}")


def complier_figure(ax: "Axes", compliers: Compliers, alpha: float) -> "Figure":
    """A set without an end runs to the edge of the plot, and gets an arrowhead there."""
    values, sets = compliers.effects.values, compliers.robust_sets(alpha)
    shown = [0] if compliers.groups is None else list(range(1, len(values)))
    low, high = _view(compliers, sets)
    for x, k in enumerate(shown):
        for lower, upper in sets[k]:
            if lower < high and upper > low:
                ax.plot([x, x], [max(lower, low), min(upper, high)], color=plots.BLUE)
                ax.plot(x, max(lower, low), "v" if lower < low else "_", color=plots.BLUE)
                ax.plot(x, min(upper, high), "^" if upper > high else "_", color=plots.BLUE)
    visible = np.where((values >= low) & (values <= high), values, np.nan)[shown]
    label = f"LATE, {plots.confidence(alpha)} robust set"
    ax.plot(np.arange(len(shown)), visible, "o", ms=5, color=plots.BLUE, label=label)
    if compliers.groups is not None:
        ax.axhline(values[0], color=plots.ORANGE, lw=1, label="Overall")
    return _finish(ax, compliers, f"{complier_words.effect_words(compliers)} among compliers")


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
    plots.draw_zero(ax)
    if compliers.groups is None:
        xlabel = ""
        ax.set_xticks([0], ["Everyone"])
        plots.include(ax, x=(-0.5, 0.5))
    else:
        xlabel = score_label(compliers.fit)
        plots.tick_groups(ax, compliers.groups.describe(compliers.fit))
    return plots.finish(ax, xlabel, words.capital(ylabel), legend="above")
