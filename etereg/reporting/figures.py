"""The figures that several results share, and the diagnostics page."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from etereg.checks import overlap_balance
from etereg.checks.score_strength import wald_is_unreliable
from etereg.fit.fit import Fit
from etereg.fit.projection import average_effect
from etereg.reporting import drawing, words

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LEARNED_CURVE = "Curve over the learned score"

_OVER_LEARNED = "drawn over the learned score, not the true one"
_ARM_COLOURS = {"treated": drawing.BLUE, "control": drawing.ORANGE}
_DASHES = ("-", "--", "-.", ":")
_RATIO_WINDOW = (1 / 50, 50.0)  # a band beyond this would flatten everything else


@dataclass(frozen=True)
class ArmCurve:
    """One arm's effect over the control, in a study of several."""

    fit: Fit
    curve: pd.DataFrame
    groups: pd.DataFrame | None
    is_weak: bool
    is_biased: bool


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
    is_unreliable: bool,
    is_biased: bool,
    stands_in: str = "",
    is_ratio: bool = False,
) -> "Figure":
    """The effect curve over score ``j``, or the two arms' curves.

    ``is_unreliable`` is the summary's verdict, which also covers a model too rich for its score.
    ``stands_in`` names the fault for which a curve over the learned score is drawn instead.
    """
    is_weak = is_unreliable or _is_weak(fit, frames.values())
    window = _RATIO_WINDOW if is_ratio else _window(fit, frames, is_weak or bool(stands_in))
    if is_ratio:
        drawing.ratio_axis(ax)
    if "effect" in frames:
        frame = frames["effect"]
        drawing.draw_band(
            ax, frame["score"], frame, style.pop("label", label), band, window, **style
        )
        drawing.draw_zero(ax)
        ylabel = _effect_label(fit, is_ratio)
    else:
        for (arm, colour), dashes in zip(_ARM_COLOURS.items(), _DASHES, strict=False):
            _draw_arm(ax, frames[arm], _arm(fit, arm), colour, dashes, window, style)
        _name_bands(ax, band)
        ylabel = words.capital(words.mean_words(fit))
    if groups is not None:
        drawing.draw_points(ax, groups["score_mean"], groups, "Group effects")
    if distribution:
        drawing.draw_distribution(ax, *fit.score_distribution(j))
    if stands_in:
        drawing.mark(ax, f"{stands_in}: {_OVER_LEARNED}")
    elif is_biased:
        drawing.mark(ax, "Miscalibrated score: this curve is biased")
    else:
        _caution(ax, "Weak score" if is_weak else "", band, frames.values())
    return drawing.finish(ax, _varied_label(fit, j), ylabel, legend="above")


def arms_figure(
    ax: "Axes",
    study: Fit,
    j: int,
    curves: Mapping[str, ArmCurve],
    *,
    band: str,
    distribution: bool,
    style: dict[str, Any],
    stands_in: str = "",
    is_ratio: bool = False,
) -> "Figure":
    """One effect curve for each arm of ``study``, over score ``j``."""
    if is_ratio:
        drawing.ratio_axis(ax)
    weak, biased = [], []
    looks = zip(curves.items(), cycle(drawing.PALETTE), cycle(_DASHES))
    for k, ((arm, found), colour, dashes) in enumerate(looks):
        frame, is_weak = found.curve, found.is_weak
        if found.is_biased:
            biased.append(arm)
        elif is_weak:
            weak.append(arm)
        window = _RATIO_WINDOW if is_ratio else _window(found.fit, {"effect": frame}, is_weak)
        name = drawing.literal(words.versus(found.fit), 30)
        _draw_arm(ax, frame, name, colour, dashes, window, style)
        if found.groups is not None:
            # Side by side, since arms that share a score have the same groups.
            shift = 0.012 * np.ptp(frame["score"]) * (k - (len(curves) - 1) / 2)
            drawing.draw_points(ax, found.groups["score_mean"] + shift, found.groups, "", colour)
    drawing.draw_zero(ax)
    _name_bands(ax, band)
    if any(found.groups is not None for found in curves.values()):
        ax.plot([], [], "o", ms=5, color=drawing.GREY, label="Group effects")
    if distribution:
        each = [found.fit.score_distribution(j) for found in curves.values()]
        drawing.draw_distribution(ax, *np.hstack(each))
    if stands_in:
        drawing.mark(ax, f"{stands_in}: {_OVER_LEARNED}")
    if biased:
        drawing.mark(ax, f"Miscalibrated score: the curve is biased for {', '.join(biased)}")
    where = "" if len(weak) == len(curves) else f" for {', '.join(weak)}"
    _caution(ax, f"Weak score{where}" if weak else "", band, [c.curve for c in curves.values()])
    ylabel = _effect_label(study, is_ratio)
    return drawing.finish(ax, _varied_label(study, j), ylabel, legend="above")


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
    rows = 1 + (len(variables) + 1) // 2
    with drawing.panels(rows, 2, (10, 4.2 * rows)) as (overlap, balance, *rest):
        _draw_balance(balance, fit)
        for ax, name in zip(rest, variables, strict=False):
            _draw_calibration(ax, fit, name, calibration[calibration["variable"] == name])
        for ax in rest[len(variables) :]:
            ax.remove()
        return _draw_overlap(overlap, fit)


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


def _draw_balance(ax: "Axes", fit: Fit) -> None:
    table = overlap_balance.balance(fit).rename(index=lambda name: words.label(fit.sample, name))
    drawing.draw_differences(ax, {"Unadjusted": table["before"], "Weighted": table["after"]})
    ax.axvspan(-0.1, 0.1, color="#f3f3f3", zorder=0)
    ax.set_title("Balance", loc="left")
    drawing.finish(ax, "Standardised difference, treated minus control")


def _draw_calibration(ax: "Axes", fit: Fit, name: str, found: pd.DataFrame) -> None:
    for arm, colour in _ARM_COLOURS.items():
        bins = found[found["arm"] == arm]
        if len(bins):
            label = _arm(fit, arm)
            ax.plot(bins["predicted"], bins["observed"], "o-", ms=4, color=colour, label=label)
    ends = [found["predicted"].min(), found["predicted"].max()]
    ax.plot(ends, ends, color=drawing.GREY, lw=0.8, ls="--", zorder=1)
    ax.set_title(drawing.literal(f"Calibration of {words.label(fit.sample, name)}", 44), loc="left")
    drawing.finish(ax, "Predicted out of fold, by decile", "Observed")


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


def _is_weak(fit: Fit, frames: Iterable[pd.DataFrame]) -> bool:
    """Whether a weak score matters here. It does not for the flat line of a constant model."""
    return not _is_flat(frames) and wald_is_unreliable(fit)


def _is_flat(frames: Iterable[pd.DataFrame]) -> bool:
    return all(len(frame) > 1 and np.ptp(frame["estimate"]) == 0 for frame in frames)


def _name_bands(ax: "Axes", band: str) -> None:
    """One neutral entry in the legend for bands of several colours."""
    ax.fill_between([], [], [], color=drawing.GREY, alpha=0.18, lw=0, label=band)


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


def _caution(ax: "Axes", weakness: str, band: str, frames: Iterable[pd.DataFrame]) -> None:
    """Mark a weak score, and say what it means for the band that is drawn."""
    if any(map(_is_unbounded, frames)):
        problem = "the band is unbounded where it reaches the edge"
    elif weakness and "robust" in band:
        problem = "the band allows for it"
    elif weakness:
        problem = "this curve and its band are unreliable"
    else:
        return
    drawing.mark(ax, f"{weakness}: {problem}" if weakness else words.capital(problem))
