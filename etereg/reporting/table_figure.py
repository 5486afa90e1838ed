"""The figure of the main table: M by group above, and the effect below."""

from collections.abc import Callable, Collection, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Axes, Figure
from etereg.exceptions import EteError
from etereg.fit.breakdown import ARMS, Breakdown
from etereg.reporting import drawing, words
from etereg.reporting.findings import part_name
from etereg.reporting.table_layout import (
    Panel,
    arm_names,
    heading,
    ratio_words,
    score_ranges,
    versus,
)

_LIMITS = ["estimate", "lower", "upper"]
_ROW_INCHES = 2.35
_LEGEND_POINTS = 20  # below a title


def table_figure(
    panels: Sequence[Panel], axes: Any, alpha: float, silent: Collection[int]
) -> "Figure":
    """A column for each panel. ``silent`` are the arms whose score shows no signal."""
    columns = [_drawers(list(panel.values()), alpha) for panel in panels]
    rows, width = max(map(len, columns)), 6.4 if len(panels) == 1 else 4.6 * len(panels)
    if axes is not None and np.size(axes) != rows * len(panels):
        raise EteError(
            f"ax must hold an Axes for each panel, as from plt.subplots({rows}, {len(panels)})."
        )
    new = drawing.panels(rows, len(panels), (width, 0.8 + _ROW_INCHES * rows))
    with new if axes is None else nullcontext(axes) as flat:
        grid = np.array(flat).reshape(rows, len(panels))
        if axes is None and len({len(drawers) for drawers in columns}) == 1:
            for first, *others in grid:  # so that the arms can be compared by eye
                for other in others:
                    other.sharey(first)
        for panel, drawers, column in zip(panels, columns, grid.T, strict=True):
            own = next(iter(panel.values()))
            for draw, ax in zip(drawers, column, strict=False):
                with drawing.canvas(ax):
                    draw(ax)
                    _tick(ax, own, is_last=draw is drawers[-1])
            if len(panels) > 1:
                title = f"{drawing.literal(versus(own.fit), 44)}\n{column[0].get_title('left')}"
                column[0].set_title(title, loc="left", fontsize="medium", pad=_LEGEND_POINTS)
            if own.fit.arm in silent:
                drawing.mark_no_signal(column[1])
            last = column[len(drawers) - 1]
            part = (part_name(own.groups) or "group").capitalize()
            label = f"{part} of {words.scores_words(own.fit)}"
            figure = drawing.finish(last, label, last.get_ylabel(), legend=None)
        return figure


def _drawers(each: list[Breakdown], alpha: float) -> list[Callable[["Axes"], None]]:
    top = next((own for own in each if own.predicts_outcome), each[0])
    found = [partial(_draw_arms, top, alpha)]
    for own in each:
        found.append(partial(_draw_effects, own, alpha, False))
        if own.fit.sample.outcome.is_indicator and own.fit.has_ratios:
            found.append(partial(_draw_effects, own, alpha, True))
    return list(found)


def _draw_arms(own: Breakdown, alpha: float, ax: "Axes") -> None:
    """M in each arm; or the outcome, where there is no M."""
    means, variable, arms = own.pv, own.variable, own.recorded_arms
    if means is None:
        means, variable, arms = own.outcome, own.fit.sample.outcome, list(ARMS)
    looks = zip(
        ARMS, arm_names(own.fit), (drawing.BLUE, drawing.ORANGE), "os", (-1, 1), strict=True
    )
    for arm, name, colour, marker, side in looks:
        if arm in arms:
            frame = means.of_arm(arm, alpha)[_LIMITS][1:] * (100 if variable.is_indicator else 1)
            x = np.arange(len(frame)) + 0.06 * side * (len(arms) - 1)
            drawing.draw_points(ax, x, frame, drawing.literal(name, 24), colour, marker)
    title = f"{heading(own.fit, variable)}, with {drawing.confidence(alpha)} CI"
    _describe(ax, title, "Percent" if variable.is_indicator else "Mean")
    _legend(ax)


def _draw_effects(own: Breakdown, alpha: float, is_ratio: bool, ax: "Axes") -> None:
    is_risk, level = own.fit.sample.outcome.is_indicator, drawing.confidence(alpha)
    if is_ratio:
        drawing.ratio_axis(ax)
        frame, title, unit = own.outcome.ratios(alpha), "", ratio_words(own)
    else:
        frame = own.outcome.effects(alpha)[_LIMITS] * (100 if is_risk else 1)
        title = words.capital(words.effect_words(own.fit))
        unit = "Difference, in points" if is_risk else "Difference in means"
    everyone, groups = frame["estimate"].iloc[0], frame[1:]
    drawing.draw_points(ax, np.arange(len(groups)), groups, f"Group, {level} CI", "black")
    for k in np.flatnonzero(groups["estimate"].isna()).tolist():
        ax.text(k, 0.5, "undefined", transform=ax.get_xaxis_transform(), ha="center", size="small")
    if not pd.isna(everyone):
        ax.axhline(everyone, color=drawing.GREEN, lw=1.2, zorder=1, label="Everyone")
    drawing.draw_zero(ax)
    _describe(ax, title, unit)
    if not is_ratio:
        _legend(ax)


def _describe(ax: "Axes", title: str, unit: str) -> None:
    inches = drawing.inches_wide(ax)
    ax.set_title(
        drawing.literal(title, int(13 * inches)),
        loc="left",
        fontsize="medium",
        pad=_LEGEND_POINTS * bool(title),
    )
    ax.set_ylabel(unit)


def _legend(ax: "Axes") -> None:
    """Between the title and the axes, where it covers nothing."""
    style: dict[str, Any] = {"frameon": False, "fontsize": "small", "borderaxespad": 0}
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, **style)


def _tick(ax: "Axes", own: Breakdown, is_last: bool) -> None:
    ranges = score_ranges(own)
    inches = drawing.inches_wide(ax)
    if sum(map(len, ranges)) > 12 * inches:
        ranges = [text.replace(" to ", "\nto ") for text in ranges]
    ticks = [f"{k}\n({text})" for k, text in enumerate(ranges, 1)]
    ax.set_xticks(np.arange(len(ranges)), ticks, fontsize="small")
    ax.tick_params(labelbottom=is_last)
    drawing.include(ax, x=(-0.4, len(ranges) - 0.6))
