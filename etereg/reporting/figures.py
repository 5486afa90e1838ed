"""The figures that several results share, and the diagnostics page."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Axes, Figure
from etereg.checks import overlap_balance
from etereg.checks.score_strength import score_strength, unpredicted, wald_is_unreliable
from etereg.fit.fit import Fit
from etereg.fit.projection import average_effect
from etereg.reporting import drawing, words

_OVER_LEARNED = "drawn over the learned score, not the true one"
_ARM_COLOURS = {"treated": drawing.BLUE, "control": drawing.ORANGE}
_DASHES = ("-", "--", "-.", ":")
_RATIO_WINDOW = (1 / 50, 50.0)  # a band beyond this would flatten everything else


@dataclass(frozen=True)
class Drawn:
    """One arm's effect over the control; or those two arms' own curves."""

    fit: Fit
    label: str
    frames: dict[str, pd.DataFrame]  # by block
    groups: pd.DataFrame | None
    is_unreliable: bool  # the summary's verdict, which also covers a model too rich for its score
    is_biased: bool

    @property
    def is_weak(self) -> bool:
        """A weak score does not matter for the flat line of a constant model."""
        is_flat = all(len(f) > 1 and np.ptp(f["estimate"]) == 0 for f in self.frames.values())
        return self.is_unreliable or (not is_flat and wald_is_unreliable(self.fit))


def curve_figure(
    ax: "Axes",
    j: int,
    curves: Sequence[Drawn],
    *,
    band: str,
    distribution: bool,
    style: dict[str, Any],
    stands_in: str = "",
    is_ratio: bool = False,
) -> "Figure":
    """The curves of one outcome over score ``j``.

    ``stands_in`` names the fault for which curves over the learned score are drawn instead.
    """
    fit, is_alone, is_effect = curves[0].fit, len(curves) == 1, "effect" in curves[0].frames
    if is_ratio:
        drawing.ratio_axis(ax)
    for k, (own, colour, dashes) in enumerate(zip(curves, cycle(drawing.PALETTE), cycle(_DASHES))):
        is_wild = own.is_weak or (is_alone and bool(stands_in))
        window = _RATIO_WINDOW if is_ratio else _window(own.fit, own.frames, is_wild)
        if not is_effect:
            for (arm, colour), dashes in zip(_ARM_COLOURS.items(), _DASHES, strict=False):
                _draw_arm(ax, own.frames[arm], _arm(fit, arm), colour, dashes, window, style)
            continue
        frame, groups = own.frames["effect"], own.groups
        if is_alone:
            label = style.pop("label", own.label)
            drawing.draw_band(ax, frame["score"], frame, label, band, window, **style)
            if groups is not None:
                drawing.draw_points(ax, groups["score_mean"], groups, "Group effects")
            continue
        name = drawing.literal(words.versus(own.fit), 30)
        _draw_arm(ax, frame, name, colour, dashes, window, style)
        if groups is not None:  # side by side, since arms that share a score have the same groups
            shift = 0.012 * np.ptp(frame["score"]) * (k - (len(curves) - 1) / 2)
            drawing.draw_points(ax, groups["score_mean"] + shift, groups, "", colour)
    if is_effect:
        drawing.draw_zero(ax)
    if not (is_alone and is_effect):  # one neutral entry in the legend for all the colours
        bands = band + "s" * (not is_alone)
        ax.fill_between([], [], [], color=drawing.GREY, alpha=0.18, lw=0, label=bands)
    if not is_alone and any(own.groups is not None for own in curves):
        ax.plot([], [], "o", ms=5, color=drawing.GREY, label="Group effects")
    if distribution:
        drawing.draw_distribution(ax, *np.hstack([own.fit.score_distribution(j) for own in curves]))
    if stands_in:
        drawing.mark(ax, f"{stands_in}: {_OVER_LEARNED}")
    _mark_faults(ax, curves, band)
    _mark_no_signal(ax, [own.fit for own in curves], fit.score_names[j])
    whole = fit if is_alone else replace(fit, sample=fit.study or fit.sample)
    ylabel = _effect_label(whole, is_ratio) if is_effect else words.capital(words.mean_words(fit))
    return drawing.finish(ax, _varied_label(whole, j), ylabel, legend="above")


def score_label(fit: Fit, j: int = 0) -> str:
    text = words.score_words(fit, fit.scores[j])
    return text if fit.sample.given_columns else words.capital(text)  # eGFR is not EGFR


def diagnostics_figure(fit: Fit) -> "Figure":
    """Overlap, balance, and the calibration of each PV model and of the outcome model."""
    calibration = overlap_balance.calibration(fit)
    calibration = calibration[calibration["nuisance"] != "pi"].drop_duplicates(
        ["variable", "arm", "predicted"]
    )
    variables = list(dict.fromkeys(calibration["variable"]))
    drawers = [partial(_draw_balance, fit=fit)]
    if np.ptp(overlap_balance.propensity(fit)) > 1e-9:  # a constant one has nothing to show
        drawers.insert(0, partial(_draw_overlap, fit=fit))
    for name in variables:
        found = calibration[calibration["variable"] == name]
        drawers.append(partial(_draw_calibration, fit=fit, name=name, found=found))
    rows = (len(drawers) + 1) // 2
    with drawing.panels(rows, 2, (10, 4.2 * rows)) as axes:
        for ax in axes[len(drawers) :]:
            ax.remove()
        figures = [draw(ax) for draw, ax in zip(drawers, axes, strict=False)]
        return figures[0]


def _draw_arm(
    ax: "Axes",
    frame: pd.DataFrame,
    name: str,
    colour: str,
    dashes: str,
    window: drawing.Span | None,
    style: dict[str, Any],
) -> None:
    """One of several curves. The user's style wins, but their label only leads the arm's name."""
    from matplotlib import cbook
    from matplotlib.lines import Line2D

    look = {"color": colour, "linestyle": dashes} | cbook.normalize_kwargs(style, Line2D)
    lead = look.pop("label", None)
    label = f"{lead}: {name}" if lead else name
    drawing.draw_band(ax, frame["score"], frame, label, None, window, **look)


def _draw_overlap(ax: "Axes", fit: Fit) -> "Figure":
    pi, weights = overlap_balance.propensity(fit), fit.sample.weights
    edges = np.linspace(max(pi.min() - 0.02, 0), min(pi.max() + 0.02, 1), 41)
    for arm, colour in _ARM_COLOURS.items():
        inside = fit.observed.z == overlap_balance.ARMS.index(arm)
        heights, _ = np.histogram(pi[inside], edges, weights=weights[inside], density=True)
        ax.stairs(heights, edges, color=colour, lw=1.5, label=_arm(fit, arm))
    ax.set_title("Overlap", loc="left")
    which = f" = {fit.sample.arms[1]}" if len(fit.sample.arms) > 2 else ""
    density = "Density, weighted to the population" if words.among(fit) else "Density"
    return drawing.finish(ax, f"Propensity of {words.treatment(fit)}{which}", density)


def _draw_balance(ax: "Axes", fit: Fit) -> "Figure":
    table = overlap_balance.balance(fit).rename(index=lambda name: words.label(fit.sample, name))
    drawing.draw_differences(ax, {"Unadjusted": table["before"], "Weighted": table["after"]})
    ax.axvspan(-0.1, 0.1, color="#f3f3f3", zorder=0)
    ax.set_title("Balance", loc="left")
    return drawing.finish(ax, "Standardised difference, treated minus control")


def _draw_calibration(ax: "Axes", fit: Fit, name: str, found: pd.DataFrame) -> "Figure":
    for arm, colour in _ARM_COLOURS.items():
        bins = found[found["arm"] == arm]
        if len(bins):
            label = _arm(fit, arm)
            ax.plot(bins["predicted"], bins["observed"], "o-", ms=4, color=colour, label=label)
    ends = [found["predicted"].min(), found["predicted"].max()]
    ax.plot(ends, ends, color=drawing.GREY, lw=0.8, ls="--", zorder=1)
    ax.set_title(drawing.literal(f"Calibration of {words.label(fit.sample, name)}", 44), loc="left")
    return drawing.finish(ax, "Predicted out of fold, by decile", "Observed")


def _arm(fit: Fit, role: str) -> str:
    """The legend's name for the "treated" or the "control" arm."""
    arms = fit.sample.arms
    return (
        role.capitalize()
        if len(arms) == 2
        else drawing.literal(arms[overlap_balance.ARMS.index(role)])
    )


def _effect_label(fit: Fit, is_ratio: bool) -> str:
    ratio = "risk ratio" if fit.sample.outcome.is_indicator else "ratio of means"
    return words.capital(words.effect_words(fit)) + (f" ({ratio})" if is_ratio else "")


def _varied_label(fit: Fit, j: int) -> str:
    return score_label(fit, j) + (" (other scores at their means)" if len(fit.scores) > 1 else "")


def _window(fit: Fit, frames: Mapping[str, pd.DataFrame], is_weak: bool) -> drawing.Span | None:
    """The range worth showing, where a wild curve or band would flatten everything else.

    It holds ten standard errors around the average, which is room for the group effects, and
    the curve as far as two standard deviations of the outcome.
    """
    if not (is_weak or any(map(_is_unbounded, frames.values()))):
        return None
    averages, spread, ends = average_effect(fit), fit.sample.outcome.spread, []
    found = zip(("effect", "treated", "control"), averages.values, averages.std_err, strict=True)
    for block, average, error in found:
        if block in frames:
            curve = frames[block]["estimate"].clip(average - 2 * spread, average + 2 * spread)
            ends += [average - 10 * error, average + 10 * error, curve.min(), curve.max()]
    return np.nanmin(ends), np.nanmax(ends)


def _is_unbounded(frame: pd.DataFrame) -> bool:
    return bool(np.isinf(frame[["lower", "upper"]]).any(axis=None))


def _mark_no_signal(ax: "Axes", fits: Sequence[Fit], score: str) -> None:
    silent = [fit.sample.arms[1] for fit in fits if score in unpredicted(fit, score_strength(fit))]
    if silent:
        where = "" if len(silent) == len(fits) else f" for {', '.join(silent)}"
        drawing.mark_no_signal(ax, where)


def _mark_faults(ax: "Axes", curves: Sequence[Drawn], band: str) -> None:
    """Mark a miscalibrated or a weak score, and say what it means for the band that is drawn."""
    biased = [own.fit.sample.arms[1] for own in curves if own.is_biased]
    weak = [own.fit.sample.arms[1] for own in curves if own.is_weak and not own.is_biased]
    if biased:
        harm = f"the curve is biased for {', '.join(biased)}"
        drawing.mark(ax, f"Miscalibrated score: {harm if curves[1:] else 'this curve is biased'}")
    where = "" if len(weak) == len(curves) else f" for {', '.join(weak)}"
    if any(_is_unbounded(frame) for own in curves for frame in own.frames.values()):
        problem = "the band is unbounded where it reaches the edge"
    elif weak and "robust" in band:
        problem = "the band allows for it"
    elif weak:
        problem = "this curve and its band are unreliable"
    else:
        return
    drawing.mark(ax, f"Weak score{where}: {problem}" if weak else words.capital(problem))
