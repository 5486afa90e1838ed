"""Draw frames on matplotlib axes. No global style is changed."""

import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from etereg._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# From the Okabe-Ito palette, which survives colour blindness and greyscale.
BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#666666"


def literal(text: str, width: int = 64) -> str:
    """Wrapped text that matplotlib will not read as mathematics."""
    return textwrap.fill(text, width, break_long_words=False).replace("$", r"\$")


def new_axes(rows: int, columns: int, size: tuple[float, float]) -> list["Axes"]:
    import matplotlib.pyplot as plt

    axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1]
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return list(axes.flat)


def one_axes(ax: "Axes | None", size: tuple[float, float] = (6.4, 4.2)) -> "Axes":
    return new_axes(1, 1, size)[0] if ax is None else ax


@contextmanager
def canvas(ax: "Axes | None", size: tuple[float, float] = (6.4, 4.2)) -> Iterator["Axes"]:
    """The user's axes, or those of a new figure, which is closed if the drawing fails."""
    if ax is not None:
        yield ax
        return
    with panels(1, 1, size) as (new,):
        yield new


@contextmanager
def panels(rows: int, columns: int, size: tuple[float, float]) -> Iterator[list["Axes"]]:
    """The axes of a new figure, which is closed if the drawing fails."""
    import matplotlib.pyplot as plt

    axes = new_axes(rows, columns, size)
    figure = plt.gcf()
    try:
        yield axes
    except BaseException:
        plt.close(figure)
        raise


def finish(
    ax: "Axes", xlabel: str, ylabel: str = "", legend: Literal["inside", "above"] | None = "inside"
) -> "Figure":
    """Label the axes. A legend above them can cover nothing; one inside gets a frame."""
    ax.set_xlabel(literal(xlabel, 56))
    ax.set_ylabel(literal(ylabel, 50))
    if legend == "inside":
        ax.legend(fontsize="small", framealpha=0.9, fancybox=False)
    elif legend == "above":
        wide = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi > 4.5
        ax.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=3 if wide and len(ax.get_legend_handles_labels()[1]) <= 3 else 2,
            frameon=False,
            fontsize="small",
            borderaxespad=0.2,
            columnspacing=1.2,
        )
    figure: Any = ax.figure
    return figure.figure  # the root, if the axes sit in a subfigure


def draw_band(
    ax: "Axes", x: Any, frame: pd.DataFrame, label: str, band: str | None, **style: Any
) -> None:
    from matplotlib import cbook
    from matplotlib.lines import Line2D

    style = {"color": BLUE, "label": label} | cbook.normalize_kwargs(style, Line2D)
    (line,) = ax.plot(x, frame["estimate"], **style)
    colour = line.get_color()
    ax.fill_between(x, frame["lower"], frame["upper"], color=colour, alpha=0.18, lw=0, label=band)


def draw_zero(ax: "Axes", level: float = 0.0) -> None:
    ax.axhline(level, color=GREY, lw=0.8, ls="--", zorder=1)


def draw_points(ax: "Axes", x: Any, frame: pd.DataFrame, label: str, colour: str = ORANGE) -> None:
    values, lower, upper = frame[["estimate", "lower", "upper"]].to_numpy().T
    errors = [values - lower, upper - values]
    ax.errorbar(np.asarray(x), values, errors, fmt="o", ms=5, capsize=3, color=colour, label=label)


def draw_distribution(ax: "Axes", scores: Array, weights: Array) -> None:
    """A histogram in a strip of its own below the curves."""
    (left, right), (bottom, top) = ax.dataLim.intervalx, ax.dataLim.intervaly
    if right - left <= 1e-9 * max(abs(left), abs(right)):
        return
    heights, edges = np.histogram(scores, 40, (left, right), weights=weights)
    span = (top - bottom) or 1.0
    ax.set_ylim(bottom - 0.22 * span, top + 0.05 * span)
    ax.fill_between(
        edges,
        0.12 * np.append(heights, heights[-1]) / (heights.max() or 1.0),
        step="post",
        transform=ax.get_xaxis_transform(),
        color="#cccccc",
        lw=0,
        label="Distribution of the score",
    )


def draw_differences(ax: "Axes", series: dict[str, pd.Series], most: int = 25) -> None:
    """A dot plot of standardised differences, with the largest at the top."""
    first = next(iter(series.values()))
    order = np.argsort(first.abs().fillna(0).to_numpy(), kind="stable")[-most:]
    rows = np.arange(len(order))
    styles: list[dict[str, Any]] = [{"color": BLUE}, {"color": ORANGE, "marker": "x"}]
    for (label, values), style in zip(series.items(), styles, strict=False):
        ax.scatter(values.to_numpy()[order], rows, s=22, label=label, zorder=3, **style)
    ax.set_yticks(rows, [literal(str(name), 200) for name in first.index[order]], fontsize="small")
    ax.set_ylim(-0.7, len(rows) - 0.3)
    ax.axvline(0, color=GREY, lw=0.8)
    ax.grid(axis="y", color="#eeeeee")
    if len(first) > most:
        ax.set_title(f"The {most} largest of {len(first)}", loc="right", fontsize="small")


def draw_surface(ax: "Axes", x: Array, y: Array, values: Array, scores: Array, label: str) -> None:
    """Filled contours, with the people's own scores to show where there are data."""
    reach = np.abs(values).max() or 1.0
    filled = ax.contourf(x, y, values, 12, cmap="RdBu", vmin=-reach, vmax=reach)
    shown = scores[:, :: max(1, scores.shape[1] // 1500)]
    ax.scatter(shown[0], shown[1], s=3, color="black", alpha=0.3, lw=0)
    ax.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    ax.figure.colorbar(filled, ax=ax, label=literal(label, 44))


def draw_contours(ax: "Axes", x: Array, y: Array, values: Array, null: float) -> None:
    lines = ax.contour(x, y, values, 8, colors=GREY, linewidths=0.8, linestyles="solid")
    ax.clabel(lines, fontsize="small")
    if values.min() < null < values.max():
        ax.contour(x, y, values, [null], colors=ORANGE, linewidths=2)
        ax.plot([], [], color=ORANGE, lw=2, label=f"Reaches {null:g}")


def confidence(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"
