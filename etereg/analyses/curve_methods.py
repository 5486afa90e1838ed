"""``curve()`` and ``plot_curve()``, for the projection and for the smoother."""

from abc import abstractmethod
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from typing import Any, Literal, get_args

import pandas as pd

from etereg._typing import Array, Axes, Figure
from etereg.analyses.groups import GroupResults, requested_groups
from etereg.base.results import Results
from etereg.exceptions import EteError, check_choice, emit
from etereg.fit.bands import Fitted, band_frame, ratio_frame, read_points, warn_outside
from etereg.fit.fit import Fit
from etereg.fit.projection import Projection, learned_curve
from etereg.fit.weak_score_sets import robust_band
from etereg.reporting import drawing
from etereg.reporting.figures import Drawn, curve_figure

Band = Literal["pointwise", "uniform", "robust"]
Arm = Literal["effect", "treated", "control"]
EffectScale = Literal["difference", "ratio"]


class _Default(str):
    """Equal to the default band, so that a plot can tell whether one was asked for."""


DEFAULT_BAND: Any = _Default("pointwise")


GRID_POINTS = 100


@dataclass(frozen=True)
class Plotted:
    """A curve, with the summary's verdict on it."""

    curve: Fitted
    label: str
    grid_points: int
    is_unreliable: bool  # then the curve over the learned score is drawn by default
    is_biased: bool

    def frame(
        self, at: Any, alpha: float, band: str, score: str | None, arm: str, scale: str
    ) -> pd.DataFrame:
        """Over one score."""
        fit = self.curve.fit
        j = fit.position(score)
        t = grid = fit.along(j, fit.grid(j, self.grid_points))
        if at is not None:
            t = fit.along(j, read_points(at)[0])
            warn_outside(fit, t)
        frame = band_at(self.curve, t, grid, alpha, band, arm, scale)
        frame.insert(0, "score", t[j])
        return frame

    def over_learned_score(self) -> "Plotted | None":
        found = learned_curve(self.curve) if isinstance(self.curve, Projection) else None
        if found is None:
            return None
        return Plotted(found, "Curve over the learned score", self.grid_points, False, False)


@dataclass(frozen=True)
class Look:
    """The arguments of ``plot_curve``."""

    at: Any = None
    alpha: float = 0.05
    band: str = DEFAULT_BAND
    score: str | None = None
    arms: bool = False
    groups: Any = False
    distribution: bool = True
    scale: str = "difference"
    style: dict[str, Any] = field(default_factory=dict)


class CurveResults(Results):
    """Results that hold a curve over each score."""

    @property
    @abstractmethod
    def _plotted(self) -> Plotted: ...

    def curve(
        self,
        at: Any = None,
        alpha: float = 0.05,
        band: Band = "pointwise",
        *,
        score: str | None = None,
        arm: Arm = "effect",
        scale: EffectScale = "difference",
    ) -> pd.DataFrame:
        """The curve, with columns ``score``, ``estimate``, ``std_err``, ``lower`` and ``upper``.

        Parameters
        ----------
        at : float or array_like, optional
            Score values; by default a grid from the score's 2.5th to its 97.5th percentile.
        alpha : float
            One minus the confidence level.
        band : {"pointwise", "uniform", "robust"}
            A uniform band covers the whole curve at once, over the default range and ``at``. A
            robust band covers each point however weak the score is, and may be infinite. It
            needs a straight line in one score, unless the score is held fixed or given.
        score : str, optional
            With several scores, the one to vary while the others stay at their means. By default
            the curves are stacked, and the column ``term`` names each.
        arm : {"effect", "treated", "control"}
            The effect, or one arm's mean outcome.
        scale : {"difference", "ratio"}
            The treated mean minus the control mean, or over it. A ratio needs positive means. Its
            limits are formed on the log scale, where the error is ``std_err / estimate``.

        Returns
        -------
        DataFrame
            One row per score value.
        """
        plotted = self._plotted
        names = plotted.curve.fit.score_names
        if score is not None or len(names) == 1:
            return plotted.frame(at, alpha, band, score, arm, scale)
        frames = {name: plotted.frame(at, alpha, band, name, arm, scale) for name in names}
        return pd.concat(frames, names=["term"]).reset_index("term").reset_index(drop=True)

    def plot_curve(
        self,
        ax: "Axes | None" = None,
        *,
        at: Any = None,
        alpha: float = 0.05,
        band: Band = DEFAULT_BAND,
        score: str | None = None,
        arms: bool = False,
        groups: bool | int | GroupResults = False,
        distribution: bool = True,
        scale: EffectScale = "difference",
        **style: Any,
    ) -> "Figure":
        """Plot the curve with its band, a zero line and the score's distribution.

        If the score is weak, and ``band`` is not given, the figure shows what still holds: the
        group effects, and the curve over the learned score. Any explicit ``band`` draws the curve
        over the true score.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.
        at, alpha, band, score
            As in `curve`. Several scores get a panel each, unless ``score`` names one.
        arms : bool
            Draw the two arms' mean outcomes in place of their difference.
        groups : bool, int or the result of ``groups()``
            Draw group effects on top; a number is the count of groups.
        distribution : bool
            Draw the histogram of the score.
        scale : {"difference", "ratio"}
            As in `curve`. A ratio is drawn on a logarithmic axis, with a line at one.
        **style
            Passed to the curve's line, such as ``color``.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
        >>> figure = res.plot_curve(band="uniform", groups=4)
        """
        look = Look(at, alpha, band, score, arms, groups, distribution, scale, style)
        return plot_curves([self._plotted], ax, look)


def plot_curves(curves: Sequence[Plotted], ax: "Axes | None", look: Look) -> "Figure":
    """The curve of each arm against the control, with a panel for each score."""
    fit = curves[0].curve.fit
    if look.arms and len(curves) > 1:
        raise EteError(
            f"arms= concerns one contrast, as in res[{fit.sample.arms[1]!r}].plot_curve(arms=True)."
        )
    if look.arms and look.groups is not False:
        raise EteError("Group effects cannot be drawn over the arms. Choose arms or groups.")
    shown, fault = _what_holds(curves) if look.band is DEFAULT_BAND else (curves, "")
    is_each = look.score is None and ax is None
    chosen = range(len(fit.scores)) if is_each else [fit.position(look.score)]
    blocks = ("treated", "control") if look.arms else ("effect",)

    def drawn(asked: Plotted, own: Plotted, name: str) -> Drawn:
        frames = {b: own.frame(look.at, look.alpha, look.band, name, b, look.scale) for b in blocks}
        frames = {block: frame.sort_values("score") for block, frame in frames.items()}
        groups = _group_points(asked.curve.fit.only(name), look, bool(fault) and not look.arms)
        return Drawn(own.curve.fit, own.label, frames, groups, own.is_unreliable, own.is_biased)

    pairs = list(zip(curves, shown, strict=True))
    panels = [[drawn(*pair, fit.score_names[j]) for pair in pairs] for j in chosen]
    height = 4.2 if len(curves) == 1 else 4.6
    with ExitStack() as stack:
        if len(panels) > 1:
            axes = stack.enter_context(drawing.panels(1, len(panels), (4.8 * len(panels), height)))
        else:
            axes = [stack.enter_context(drawing.canvas(ax, (6.4, height)))]
        for panel, j, found in zip(axes, chosen, panels, strict=True):
            figure = curve_figure(
                panel,
                j,
                found,
                band=f"{drawing.confidence(look.alpha)} {look.band} band",
                distribution=look.distribution,
                style=dict(look.style),
                stands_in=fault,
                is_ratio=look.scale == "ratio",
            )
        return figure


def _what_holds(curves: Sequence[Plotted]) -> tuple[Sequence[Plotted], str]:
    """The curves to draw by default, and the fault for which they stand in, if any.

    Curves over true scores and over learned ones must not share an axis.
    """
    weak = [own.curve.fit.sample.arms[1] for own in curves if own.is_unreliable]
    learned = [found for own in curves if weak and (found := own.over_learned_score())]
    if len(learned) < len(curves):
        return curves, ""
    if len(curves) == 1 and curves[0].is_biased:
        return learned, "Miscalibrated score"
    return learned, "Weak score" + (f" for {', '.join(weak)}" if len(weak) < len(curves) else "")


def band_at(
    curve: Fitted,
    t: Array,
    grid: Array | None,
    alpha: float,
    band: str,
    block: str = "effect",
    scale: str = "difference",
) -> pd.DataFrame:
    check_choice("band", band, get_args(Band))
    check_choice("arm", block, get_args(Arm))
    check_choice("scale", scale, get_args(EffectScale))
    if band == "robust" and curve.fit.holds_score:
        band = "pointwise"
    if scale == "ratio":
        _check_ratio(band, block)
        emit(curve.fit.sample.code_warnings)
        return ratio_frame(curve, t, grid, alpha, band)
    if band != "robust":
        return band_frame(curve, t, grid, alpha, band, block)
    if not isinstance(curve, Projection):
        raise EteError(
            "This curve has no robust band. Use curve(band='robust') of the linear fit, or "
            "estimator='aipw', whose bands describe the learned score and hold at any strength."
        )
    return robust_band(curve, t, block, alpha)


def _group_points(fit: Fit, look: Look, by_default: bool) -> pd.DataFrame | None:
    """The group effects to draw, on the curve's scale. ``by_default``, any that the data allow."""
    if by_default and look.groups is False:
        with suppress(EteError):
            return _group_points(fit, replace(look, groups=True), False)
    groups = requested_groups(fit, look.groups)
    if groups is None:
        return None
    found = GroupResults(groups)
    points = found.tidy(look.alpha)
    if look.scale == "ratio":
        ratios = found.risk_ratios(look.alpha)[["risk_ratio", "lower", "upper"]]
        points[["estimate", "lower", "upper"]] = ratios.to_numpy()
    return points


def _check_ratio(band: str, block: str) -> None:
    if block != "effect":
        raise EteError("scale='ratio' compares the two arms, so it cannot show one arm's mean.")
    if band == "robust":
        raise EteError(
            "A ratio has no robust band. Use groups().risk_ratios(), or estimator='aipw', whose "
            "bands describe the learned score and hold at any strength."
        )
