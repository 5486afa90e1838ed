"""The figures of a study's curves, and the surface over two scores."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from etereg._typing import Array, Axes, Figure
from etereg.analyses.curve_methods import GRID_POINTS, Look, Plotted, plot_curves
from etereg.exceptions import EteError
from etereg.fit.fit import Fit
from etereg.reporting import drawing, words
from etereg.reporting.figures import score_label
from etereg.results.contrasts import ArmContrast, by_outcome

_SIDE = 25  # points along each score of a surface


def plotted(own: ArmContrast) -> Plotted:
    return Plotted(
        own.projection, "Estimated effect", GRID_POINTS, own.is_unreliable, own.is_biased
    )


def plot_study(contrasts: Sequence[ArmContrast], axes: Any, look: Look) -> "Figure":
    """The arms share a panel. Each outcome has its own, and with several scores a row of them."""
    outcomes = {name: list(map(plotted, arms)) for name, arms in by_outcome(contrasts).items()}
    if len(outcomes) == 1:
        return plot_curves(list(map(plotted, contrasts)), axes, look)
    is_each = look.score is None and axes is None
    scores: Sequence[str | None] = contrasts[0].fit.score_names if is_each else [look.score]
    cells = [(curves, name) for curves in outcomes.values() for name in scores]

    def draw(panels: Sequence["Axes"]) -> "Figure":
        for panel, (curves, name) in zip(panels, cells, strict=False):
            figure = plot_curves(curves, panel, replace(look, score=name))
        for unused in panels[len(cells) :]:
            unused.remove()
        return figure

    if axes is not None:
        if np.size(axes) != len(cells):
            raise EteError(
                f"ax must hold one Axes for each of the {len(cells)} outcomes. To draw one of "
                f"them, use res[{next(iter(outcomes))!r}].plot_curve(ax)."
            )
        return draw(list(np.ravel(axes)))
    columns = len(scores) if len(scores) > 1 else 2
    rows = -(-len(cells) // columns)
    with drawing.panels(rows, columns, (5.4 * columns, 4.3 * rows)) as panels:
        return draw(panels)


def surface_grid(fit: Fit) -> Array:
    if len(fit.scores) != 2:
        raise EteError("A surface needs two scores, as in score=['s1', 's0']. Use curve().")
    return np.array(np.meshgrid(fit.grid(0, _SIDE), fit.grid(1, _SIDE))).reshape(2, -1)


def plot_surface(own: ArmContrast, ax: "Axes | None" = None) -> "Figure":
    fit, t = own.fit, surface_grid(own.fit)
    x, y, effect = np.reshape([*t, own.projection.gradient(t)[0]], (3, _SIDE, _SIDE))
    label = words.capital(words.effect_words(fit))
    with drawing.canvas(ax, (6.4, 4.8)) as ax:
        drawing.draw_surface(ax, x, y, effect, fit.estimator.t, label)
        if own.is_biased:
            drawing.mark(ax, "Miscalibrated score: this surface is biased")
        elif own.is_unreliable:
            drawing.mark(ax, "Weak score: this surface is unreliable")
        return drawing.finish(ax, score_label(fit, 0), score_label(fit, 1), legend=None)
