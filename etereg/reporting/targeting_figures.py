"""The TOC and the gain curve."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from etereg.analyses.rule import Choice
from etereg.analyses.targeting import Targeting
from etereg.reporting import plots, targeting_words, words

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEAST_SHARE = 0.05


def toc_figure(ax: "Axes", targeting: Targeting, frame: pd.DataFrame, band: str) -> "Figure":
    # Nearer the front, the band is so wide that it would flatten the rest.
    frame = frame[frame["share"] >= min(_LEAST_SHARE, targeting.budget)]
    shares = frame["share"].to_numpy()
    plots.draw_band(ax, shares, frame, "TOC", band)
    if targeting.rival is not None:
        tally = targeting.rival.priority.tally(targeting.effects)
        label = plots.literal(targeting_words.rival_words(targeting, targeting.rival), 30)
        other = tally.upto(shares) / shares - tally.mean
        ax.plot(shares, other, color=plots.GREEN, ls="-.", label=f"By {label}")
    plots.draw_zero(ax)
    benefit = words.capital(targeting_words.benefit_words(targeting))
    return _finish(ax, targeting, f"{benefit} in that share, minus average")


def gain_figure(ax: "Axes", choice: Choice, frame: pd.DataFrame, band: str) -> "Figure":
    targeting, rule = choice.targeting, choice.gains.loc[["rule"]]
    frame = pd.concat([0 * frame.iloc[:1], frame])  # treating no one gains nothing
    plots.draw_band(ax, frame["share"], frame, "By the score", band)
    everyone = choice.gains["estimate"]["everyone"]
    ax.plot([0, 1], [0, everyone], color="black", lw=1, ls=":", label="At random")
    plots.draw_zero(ax)
    if targeting.budget < 1:
        ax.axvspan(targeting.budget, 1, color="#f0f0f0", lw=0, zorder=0, label="Over budget")
    plots.draw_points(ax, rule["share"], rule, f"Rule: {targeting_words.percent(choice.share)}")
    net = ", net of cost" if np.any(targeting.cost) else ""
    benefit = targeting_words.benefit_words(targeting)
    return _finish(ax, targeting, f"Gain per person: {benefit}{net}")


def _finish(ax: "Axes", targeting: Targeting, ylabel: str) -> "Figure":
    from matplotlib.ticker import PercentFormatter

    ax.xaxis.set_major_formatter(PercentFormatter(1))
    end = "highest" if targeting.priority.highest_first else "lowest"
    score = words.score_words(targeting.fit, targeting.fit.scores[0])
    return plots.finish(ax, f"Share treated, from the {end} {score}", ylabel, legend="above")
