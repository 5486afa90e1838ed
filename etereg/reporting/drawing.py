"""Draw frames on matplotlib axes.

No global style is changed and no limit is fixed, so shared axes go on scaling to all their data.
"""

import sys
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.exceptions import EteError, check_between

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Span = tuple[float, float]

# From the Okabe-Ito palette, which survives colour blindness and greyscale.
BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#666666"
PALETTE = (BLUE, ORANGE, GREEN, "#CC79A7", "#E69F00", "#56B4E9", "#000000")

_STRIP = 0.12  # the share of the height that the score's histogram takes
_LONGEST_TICK = 48
_MOST_DIFFERENCES = 25


def literal(text: str, width: int = 64) -> str:
    """Wrapped text that matplotlib will neither read as mathematics nor hide from a legend."""
    wrap = partial(textwrap.wrap, text, break_long_words=False, break_on_hyphens=False)
    lines = wrap(width)
    # Lines of even length leave no word alone, and keep a label within its axis.
    while len(lines) > 1 and width > 1 and len(wrap(width - 1)) == len(lines):
        width -= 1
    wrapped = "\n".join(wrap(width))
    return (" " if wrapped.startswith("_") else "") + wrapped.replace("$", r"\$")


@contextmanager
def canvas(ax: "Axes | None", size: tuple[float, float] = (6.4, 4.2)) -> Iterator["Axes"]:
    """The user's axes, or those of a new figure, which is closed if the drawing fails."""
    from matplotlib.axes import Axes

    if ax is None:
        with panels(1, 1, size) as (new,):
            yield new
    elif isinstance(ax, Axes):
        yield ax
    else:
        raise EteError(
            f"ax must be one matplotlib Axes, not {type(ax).__name__}. "
            "Make one with figure, ax = plt.subplots(), or leave it out."
        )


@contextmanager
def panels(rows: int, columns: int, size: tuple[float, float]) -> Iterator[list["Axes"]]:
    """The axes of a new figure, which is closed if the drawing fails."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    try:
        for ax in axes.flat:
            ax.spines[["top", "right"]].set_visible(False)
        yield list(axes.flat)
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
        wide = inches_wide(ax) > 4.5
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
    root = figure.figure  # the axes may sit in a subfigure
    _show_once(root)
    return root


def include(ax: "Axes", x: Span | None = None, y: Span | None = None) -> None:
    """Widen the view to hold these ranges, unless the user has fixed its limits."""
    if x is not None:
        ax.update_datalim([(end, 0.0) for end in x], updatey=False)
    if y is not None:
        ax.update_datalim([(0.0, end) for end in y], updatex=False)
    ax.autoscale_view()


def inches_wide(ax: "Axes") -> float:
    return ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi


def mark_no_signal(ax: "Axes", where: str = "") -> None:
    mark(ax, f"No signal{where}: the score may be noise, so a trend is no finding")


def mark(ax: "Axes", text: str) -> None:
    """A caution in the top corner, above what is drawn so far."""
    shown = literal(text, max(int(14 * inches_wide(ax)), 24))
    earlier = [note for note in ax.texts if note.get_gid() == "caution"]
    for note in earlier:
        shown = note.get_text() if shown in note.get_text() else f"{note.get_text()}\n{shown}"
        note.remove()
    bottom, top = _shared_heights(ax)
    _include_heights(ax, top, top + (0.04 + 0.05 * len(shown.splitlines())) * (top - bottom))
    box = {"facecolor": "#fff4e5", "edgecolor": ORANGE, "linewidth": 0.6, "pad": 3}
    place: dict[str, Any] = {
        "transform": ax.transAxes,
        "va": "top",
        "in_layout": False,
        "zorder": 6,
    }
    ax.text(0.02, 0.975, shown, fontsize="small", bbox=box, gid="caution", **place)


def draw_band(
    ax: "Axes",
    x: Any,
    frame: pd.DataFrame,
    label: str,
    band: str | None,
    window: Span | None = None,
    **style: Any,
) -> None:
    """A curve with its band.

    Only what lies within ``window`` sets the scale. An infinite limit runs to the edge.
    """
    from matplotlib import cbook
    from matplotlib.lines import Line2D

    x, values = np.asarray(x, dtype=float), frame[["estimate", "lower", "upper"]].to_numpy(float)
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    if window is not None:
        low, high = np.clip([np.nanmin(values), np.nanmax(values)], *window)
    far = 1000 * (max(abs(low), abs(high)) or 1.0)
    lower, upper = np.clip(values[:, 1:], low / 1000 if _is_log(ax) else -far, far).T

    scale_before = ax.dataLim.frozen()
    style = {"color": BLUE, "label": label} | cbook.normalize_kwargs(style, Line2D)
    (line,) = ax.plot(x, frame["estimate"], **style)
    ax.fill_between(x, lower, upper, color=line.get_color(), alpha=0.18, lw=0, label=band)
    ax.dataLim.set(scale_before)
    include(ax, x=(x.min(), x.max()), y=(low, high))


def draw_zero(ax: "Axes") -> None:
    """The line of no effect, which is at one on the axis of a ratio."""
    level = 1.0 if _is_log(ax) else 0.0
    ax.axhline(level, color=GREY, lw=0.8, ls="--", zorder=1)
    include(ax, y=(level, level))


def ratio_axis(ax: "Axes") -> None:
    """A logarithmic vertical axis with plain numbers, however narrow its range."""
    from etereg.reporting.ratio_ticks import RatioLocator

    ax.set_yscale("log")
    ax.yaxis.set_major_locator(RatioLocator())
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_ticks([], minor=True)


def draw_points(
    ax: "Axes", x: Any, frame: pd.DataFrame, label: str, colour: str = ORANGE, marker: str = "o"
) -> None:
    values, lower, upper = frame[["estimate", "lower", "upper"]].to_numpy().T
    errors = [values - lower, upper - values]
    ax.errorbar(
        np.asarray(x), values, errors, fmt=marker, ms=5, capsize=3, color=colour, label=label
    )


def range_texts(ranges: Array) -> list[str]:
    """Each group's lowest and highest score, in enough digits to tell the groups apart."""
    step = np.diff(np.unique(ranges[:, 0])).min(initial=np.inf)
    decimals = max(0, 1 - int(np.floor(np.log10(min(step, np.ptp(ranges)) or 1.0))))
    if (ranges % 1 == 0).all():
        decimals = 0
    spec = f"z,.{decimals}f" if decimals <= 6 else ".3g"
    return [" to ".join(dict.fromkeys(format(end, spec) for end in ends)) for ends in ranges]


def tick_groups(ax: "Axes", groups: pd.DataFrame) -> None:
    """A tick for each group, with its range of scores."""
    ranges = groups[["score_min", "score_max"]].to_numpy(float)
    ticks = [text.replace(" to ", "\nto ") for text in range_texts(ranges)]
    # Shared axes have one set of ticks, and one plot's ranges would mislabel the others.
    if len(ax.get_shared_x_axes().get_siblings(ax)) > 1:
        ticks = [f"group {k + 1}" for k in range(len(ranges))]
    ax.set_xticks(np.arange(len(ticks)), ticks)
    include(ax, x=(-0.5, len(ticks) - 0.5))


def draw_distribution(ax: "Axes", scores: Array, weights: Array) -> None:
    """A histogram in a strip of its own below the curves."""
    left, right = ax.dataLim.intervalx
    if right - left <= 1e-9 * max(abs(left), abs(right)):
        return
    bottom, top = _shared_heights(ax)
    _include_heights(ax, bottom - 1.1 * _STRIP * ((top - bottom) or 1.0), top)
    heights, edges = np.histogram(scores, 40, (left, right), weights=weights)
    heights = _STRIP * np.append(heights, heights[-1]) / (heights.max() or 1.0)
    style: dict[str, Any] = {"color": "#b8b8b8", "lw": 0, "label": "Distribution of the score"}
    ax.fill_between(edges, heights, step="post", transform=ax.get_xaxis_transform(), **style)


def draw_differences(ax: "Axes", series: dict[str, pd.Series]) -> None:
    """A dot plot of standardised differences, with the largest at the top."""
    first = next(iter(series.values()))
    order = np.argsort(first.abs().fillna(0).to_numpy(), kind="stable")[-_MOST_DIFFERENCES:]
    # On a categorical axis, plots that share it put each name in the same row.
    names: list[str] = []
    for name in first.index[order]:
        shown = literal(_elided(str(name)), _LONGEST_TICK)
        while shown in names:
            shown = " " + shown
        names.append(shown)
    styles: list[dict[str, Any]] = [{"color": BLUE}, {"color": ORANGE, "marker": "x"}]
    for (label, values), style in zip(series.items(), styles, strict=False):
        ax.scatter(values.to_numpy(float)[order], names, s=22, label=label, zorder=3, **style)
    include(ax, y=(-0.4, len(names) - 0.6))
    ax.tick_params(axis="y", labelsize="small")
    ax.axvline(0, color=GREY, lw=0.8)
    ax.grid(axis="y", color="#eeeeee")
    if len(first) > len(order):
        ax.set_title(f"The {len(order)} largest of {len(first)}", loc="right", fontsize="small")


def draw_surface(ax: "Axes", x: Array, y: Array, values: Array, scores: Array, label: str) -> None:
    """Filled contours, with the people's own scores to show where there are data."""
    reach = np.abs(values).max() or 1.0
    filled = ax.contourf(x, y, values, 12, cmap="RdBu", vmin=-reach, vmax=reach)
    shown = scores[:, :: max(1, scores.shape[1] // 1500)]
    across, up = shown
    inside = (x.min() <= across) & (across <= x.max()) & (y.min() <= up) & (up <= y.max())
    ax.scatter(across[inside], up[inside], s=3, color="black", alpha=0.3, lw=0)
    ax.figure.colorbar(filled, ax=ax, label=literal(label, 44))


def draw_contours(ax: "Axes", x: Array, y: Array, values: Array, null: float) -> None:
    lines = ax.contour(x, y, values, 8, colors=GREY, linewidths=0.8, linestyles="solid")
    ax.clabel(lines, fontsize="small")
    if values.min() < null < values.max():
        ax.contour(x, y, values, [null], colors=ORANGE, linewidths=2)
        ax.plot([], [], color=ORANGE, lw=2, label=f"Reaches {null:g}")


def confidence(alpha: float) -> str:
    check_between("alpha", alpha, 0, 1)
    return f"{100 * (1 - alpha):g}%"


def _elided(name: str) -> str:
    """A long name without its middle, since its end may hold the level."""
    return name if len(name) <= _LONGEST_TICK else f"{name[: _LONGEST_TICK - 17]}...{name[-14:]}"


def _shared_heights(ax: "Axes") -> Span:
    """The lowest and highest value on any axes that share this scale; on a log axis, their logs."""
    ends = np.array([each.dataLim.intervaly for each in ax.get_shared_y_axes().get_siblings(ax)])
    drawn = ends[np.isfinite(ends)]
    if _is_log(ax):
        drawn = np.log(drawn[drawn > 0])
    return (float(drawn.min()), float(drawn.max())) if drawn.size else (0.0, 0.0)


def _include_heights(ax: "Axes", low: float, high: float) -> None:
    """`include`, in the units of `_shared_heights`."""
    include(ax, y=(np.exp(low), np.exp(high)) if _is_log(ax) else (low, high))


def _is_log(ax: "Axes") -> bool:
    return ax.get_yscale() == "log"


def _show_once(figure: Any) -> None:
    """A notebook would show ``figure`` twice: as the cell's value, and by its inline backend."""
    import matplotlib
    import matplotlib.pyplot as plt

    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if shell is None or "inline" not in matplotlib.get_backend() or not plt.isinteractive():
        return
    if plt.fignum_exists(getattr(figure, "number", -1)):
        figure._ipython_display_ = partial(_first_display, figure)


def _first_display(figure: Any) -> None:
    """IPython calls this in place of its formatters, unless it raises NotImplementedError."""
    import matplotlib.pyplot as plt

    del figure._ipython_display_
    is_open = plt.fignum_exists(figure.number) and plt.figure(figure.number) is figure
    hook = sys.modules["IPython"].get_ipython().displayhook
    if not hasattr(hook, "msg"):  # not ipykernel, so show it now and not again
        plt.close(figure)
    elif hook.msg is not None and is_open:  # ipykernel holds a message while it echoes a value
        return  # the backend draws the figure at the end of the cell, in its turn
    raise NotImplementedError
