"""``curve()`` and ``plot_curve()``, for the projection and for the smoother."""

from abc import abstractmethod
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, Literal, get_args

import pandas as pd

from etereg._typing import Array
from etereg.analyses.bands import Fitted, band_frame, read_points, warn_outside
from etereg.analyses.strength import curve_is_biased
from etereg.exceptions import EteError, check_choice
from etereg.reporting import plots
from etereg.reporting.figures import curve_figure
from etereg.results.common import Results
from etereg.results.groups import GroupResults, requested_groups

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Band = Literal["pointwise", "uniform", "robust"]
Arm = Literal["effect", "treated", "control"]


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

        Returns
        -------
        DataFrame
            One row per score value.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
        >>> res.curve(at=[0.4, 0.8], band="robust").columns.tolist()
        ['score', 'estimate', 'std_err', 'lower', 'upper']
        """
        fit = self._curve.fit
        if score is None and len(fit.scores) > 1:
            frames = {n: self.curve(at, alpha, band, score=n, arm=arm) for n in fit.score_names}
            return pd.concat(frames, names=["term"]).reset_index("term").reset_index(drop=True)
        j = fit.position(score)
        t = grid = self._along(j, fit.grid(j, self._grid_points))
        if at is not None:
            t = self._along(j, read_points(at)[0])
            warn_outside(fit, t)
        frame = self._band(t, grid, alpha, band, arm)
        frame.insert(0, "score", t[j])
        return frame

    def plot_curve(
        self,
        ax: "Axes | None" = None,
        *,
        at: Any = None,
        alpha: float = 0.05,
        band: Band = "pointwise",
        score: str | None = None,
        arms: bool = False,
        groups: bool | int | GroupResults = False,
        distribution: bool = True,
        **style: Any,
    ) -> "Figure":
        """Plot the curve with its band, a zero line and the score's distribution.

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
        **style
            Passed to the curve's line, such as ``color``.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
        >>> figure = res.plot_curve(band="uniform", groups=4)
        """
        fit = self._curve.fit
        if arms and groups is not False:
            raise EteError("Group effects cannot be drawn over the arms. Choose arms or groups.")
        panels = len(fit.scores) if score is None and ax is None else 1
        chosen = list(range(panels)) if panels > 1 else [fit.position(score)]
        names = [fit.score_names[j] for j in chosen]
        blocks: tuple[Arm, ...] = ("treated", "control") if arms else ("effect",)
        frames = [{b: self.curve(at, alpha, band, score=n, arm=b) for b in blocks} for n in names]
        wanted = [requested_groups(fit.only(name), groups) for name in names]
        points = [None if found is None else found.tidy(alpha) for found in wanted]
        with ExitStack() as drawing:
            if panels > 1:
                axes = drawing.enter_context(plots.panels(1, panels, (4.8 * panels, 4.2)))
            else:
                axes = [drawing.enter_context(plots.canvas(ax))]
            for panel, j, found, overlay in zip(axes, chosen, frames, points, strict=True):
                figure = curve_figure(
                    panel,
                    fit,
                    j,
                    {block: frame.sort_values("score") for block, frame in found.items()},
                    label=self._curve_label,
                    band=f"{plots.confidence(alpha)} {band} band",
                    groups=overlay,
                    distribution=distribution,
                    style=dict(style),
                    is_unreliable=self._is_unreliable(),
                    is_biased=self._is_biased(),
                )
            return figure

    def _is_unreliable(self) -> bool:
        """Whether the summary marks this curve's Wald results."""
        return False

    def _is_biased(self) -> bool:
        """Whether a miscalibrated score distorts this curve."""
        return curve_is_biased(self._curve.fit)

    def _band(
        self, t: Array, grid: Array | None, alpha: float, band: str, block: str
    ) -> pd.DataFrame:
        check_choice("band", band, get_args(Band))
        check_choice("arm", block, get_args(Arm))
        if band != "robust":
            return band_frame(self._curve, t, grid, alpha, band, block)
        if self._curve.fit.estimator.holds_score:
            return band_frame(self._curve, t, grid, alpha, "pointwise", block)
        return self._robust_band(t, alpha, block)

    def _robust_band(self, t: Array, alpha: float, block: str) -> pd.DataFrame:
        raise EteError(
            "This curve has no robust band. Use curve(band='robust') of the linear fit, or "
            "estimator='aipw', whose bands describe the learned score and hold at any strength."
        )
