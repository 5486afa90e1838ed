"""The figures that several results share, and the diagnostics page."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from etereg.analyses import checks
from etereg.analyses.fit import Fit
from etereg.reporting import plots, words

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def curve_figure(
    ax: "Axes",
    fit: Fit,
    j: int,
    frames: dict[str, pd.DataFrame],
    *,
    label: str,
    band: str,
    groups: pd.DataFrame | None,
    distribution: bool,
    style: dict[str, Any],
) -> "Figure":
    """The effect curve over score ``j``, or the two arms' curves."""
    if "effect" not in frames:
        looks = {"treated": {"color": plots.BLUE}, "control": {"color": plots.ORANGE, "ls": "--"}}
        for arm, look in looks.items():
            frame = frames[arm]
            shade = band if arm == "control" else None
            plots.draw_band(ax, frame["score"], frame, arm.capitalize(), shade, **(look | style))
        ylabel = f"Mean of {fit.sample.outcome.name}"
    else:
        frame = frames["effect"]
        plots.draw_band(ax, frame["score"], frame, style.pop("label", label), band, **style)
        plots.draw_zero(ax)
        ax.update_datalim([(frame["score"].iloc[0], 0.0)])
        ylabel = words.capital(words.effect_words(fit))
    if groups is not None:
        plots.draw_points(ax, groups["score_mean"], groups, "Group effects")
    if distribution:
        plots.draw_distribution(ax, fit.estimator.t[j], fit.sample.weights)
    held = " (other scores at their means)" if len(fit.scores) > 1 else ""
    return plots.finish(ax, score_label(fit, j) + held, ylabel, legend="above")


def score_label(fit: Fit, j: int = 0) -> str:
    return words.capital(words.score_words(fit, fit.scores[j]))


def diagnostics_figure(fit: Fit) -> "Figure":
    """Overlap, balance, and the calibration of each PV model and of the outcome model."""
    calibration = checks.calibration(fit)
    calibration = calibration[calibration["nuisance"] != "pi"].drop_duplicates(
        ["variable", "arm", "predicted"]
    )
    variables = list(dict.fromkeys(calibration["variable"]))
    rows = 1 + (len(variables) + 1) // 2
    overlap, balance, *rest = plots.new_axes(rows, 2, (10, 4.2 * rows))
    colours = {"treated": plots.BLUE, "control": plots.ORANGE}

    pi, z = checks.propensity(fit), fit.observed.z
    edges = np.linspace(max(pi.min() - 0.02, 0), min(pi.max() + 0.02, 1), 41)
    for arm, colour in colours.items():
        inside = z == (arm == "treated")
        heights = np.histogram(pi[inside], edges, weights=fit.sample.weights[inside], density=True)[
            0
        ]
        overlap.stairs(heights, edges, color=colour, lw=1.5, label=arm.capitalize())
    overlap.set_title("Overlap", loc="left")
    figure = plots.finish(overlap, f"Propensity of {fit.sample.treatment.name}", "Density")

    table = checks.balance(fit)
    plots.draw_differences(balance, {"Unadjusted": table["before"], "Weighted": table["after"]})
    balance.axvspan(-0.1, 0.1, color="#f3f3f3", zorder=0)
    balance.set_title("Balance", loc="left")
    plots.finish(balance, "Standardised difference, treated minus control")

    for ax, name in zip(rest, variables, strict=False):
        found = calibration[calibration["variable"] == name]
        for arm, colour in colours.items():
            bins = found[found["arm"] == arm]
            ax.plot(
                bins["predicted"],
                bins["observed"],
                "o-",
                ms=4,
                color=colour,
                label=arm.capitalize(),
            )
        ends = [found["predicted"].min(), found["predicted"].max()]
        ax.plot(ends, ends, color=plots.GREY, lw=0.8, ls="--", zorder=1)
        ax.set_title(plots.literal(f"Calibration of {name}", 44), loc="left")
        plots.finish(ax, "Predicted out of fold, by decile", "Observed")
    for ax in rest[len(variables) :]:
        ax.remove()
    return figure
