"""``curve()`` and ``plot_curve()``, for the projection and for the smoother."""

from abc import abstractmethod
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING, Any, Literal, get_args

import pandas as pd

from etereg._typing import Array
from etereg.analyses.groups import GroupResults, requested_groups
from etereg.base.results import Results
from etereg.checks.score_strength import curve_is_biased
from etereg.exceptions import EteError, check_choice
from etereg.fit.bands import Fitted, band_frame, ratio_frame, read_points, warn_outside
from etereg.fit.fit import Fit
from etereg.reporting import drawing
from etereg.reporting.figures import LEARNED_CURVE, curve_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Band = Literal["pointwise", "uniform", "robust"]
Arm = Literal["effect", "treated", "control"]
EffectScale = Literal["difference", "ratio"]


class _Default(str):
    """Equal to the default band, so that a plot can tell whether one was asked for."""


DEFAULT_BAND: Any = _Default("pointwise")


class CurveResults(Results):
    """Results that hold a curve over each score."""

    _curve: Fitted
    _curve_label: str
    _grid_points: int

    @abstractmethod
    def _along(self, j: int, values: Array) -> Array:
        """All the scores at points where score ``j`` takes the given values."""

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
        fit = self._curve.fit
        if score is None and len(fit.scores) > 1:
            frames = {
                name: self.curve(at, alpha, band, score=name, arm=arm, scale=scale)
                for name in fit.score_names
            }
            return pd.concat(frames, names=["term"]).reset_index("term").reset_index(drop=True)
        j = fit.position(score)
        t = grid = self._along(j, fit.grid(j, self._grid_points))
        if at is not None:
            t = self._along(j, read_points(at)[0])
            warn_outside(fit, t)
        frame = self._band(t, grid, alpha, band, arm, scale)
        frame.insert(0, "score", t[j])
        return frame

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
        learned = self._learned_curve() if band is DEFAULT_BAND and self._is_unreliable() else None
        shown, fit = learned or self, self._curve.fit
        if arms and groups is not False:
            raise EteError("Group effects cannot be drawn over the arms. Choose arms or groups.")
        panels = len(fit.scores) if score is None and ax is None else 1
        chosen = list(range(panels)) if panels > 1 else [fit.position(score)]
        names = [fit.score_names[j] for j in chosen]
        blocks: tuple[Arm, ...] = ("treated", "control") if arms else ("effect",)
        frames = [
            {b: shown.curve(at, alpha, band, score=name, arm=b, scale=scale) for b in blocks}
            for name in names
        ]
        fault = "Miscalibrated score" if learned and self._is_biased() else "Weak score"
        by_default = learned is not None and not arms
        points = [group_points(fit.only(name), groups, alpha, scale, by_default) for name in names]
        with ExitStack() as stack:
            if panels > 1:
                axes = stack.enter_context(drawing.panels(1, panels, (4.8 * panels, 4.2)))
            else:
                axes = [stack.enter_context(drawing.canvas(ax))]
            for panel, j, found, overlay in zip(axes, chosen, frames, points, strict=True):
                figure = curve_figure(
                    panel,
                    shown._curve.fit,
                    j,
                    {block: frame.sort_values("score") for block, frame in found.items()},
                    label=self._curve_label if learned is None else LEARNED_CURVE,
                    band=f"{drawing.confidence(alpha)} {band} band",
                    groups=overlay,
                    distribution=distribution,
                    style=dict(style),
                    is_unreliable=shown._is_unreliable(),
                    is_biased=shown._is_biased(),
                    stands_in=fault if learned else "",
                    is_ratio=scale == "ratio",
                )
            return figure

    def _is_unreliable(self) -> bool:
        """Whether the summary marks this curve's Wald results."""
        return False

    def _learned_curve(self) -> "CurveResults | None":
        """The curve over the learned score, which is drawn by default if this one is unreliable."""
        return None

    def _is_biased(self) -> bool:
        """Whether a miscalibrated score distorts this curve."""
        return curve_is_biased(self._curve.fit)

    def _band(
        self,
        t: Array,
        grid: Array | None,
        alpha: float,
        band: str,
        block: str,
        scale: str = "difference",
    ) -> pd.DataFrame:
        check_choice("band", band, get_args(Band))
        check_choice("arm", block, get_args(Arm))
        check_choice("scale", scale, get_args(EffectScale))
        if band == "robust" and self._curve.fit.holds_score:
            band = "pointwise"
        if scale == "ratio":
            _check_ratio(band, block)
            return ratio_frame(self._curve, t, grid, alpha, band)
        if band == "robust":
            return self._robust_band(t, alpha, block)
        return band_frame(self._curve, t, grid, alpha, band, block)

    def _robust_band(self, t: Array, alpha: float, block: str) -> pd.DataFrame:
        raise EteError(
            "This curve has no robust band. Use curve(band='robust') of the linear fit, or "
            "estimator='aipw', whose bands describe the learned score and hold at any strength."
        )


def group_points(
    fit: Fit, groups: Any, alpha: float, scale: str, by_default: bool = False
) -> pd.DataFrame | None:
    """The group effects to draw, on the curve's scale. ``by_default``, any that the data allow."""
    if by_default and groups is False:
        with suppress(EteError):
            return group_points(fit, True, alpha, scale)
    found = requested_groups(fit, groups)
    if found is None:
        return None
    points = found.tidy(alpha)
    if scale == "ratio":
        ratios = found.risk_ratios(alpha)[["risk_ratio", "lower", "upper"]]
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
