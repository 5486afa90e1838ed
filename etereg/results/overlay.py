"""The figure of a study with several arms: one effect curve for each."""

from typing import TYPE_CHECKING, Any

from etereg.exceptions import EteError
from etereg.reporting import plots
from etereg.reporting.figures import ArmCurve, arms_figure
from etereg.results.groups import requested_groups

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_arms(
    res: Any,
    ax: "Axes | None",
    *,
    at: Any,
    alpha: float,
    band: str,
    score: str | None,
    groups: bool | int,
    distribution: bool,
    style: dict[str, Any],
) -> "Figure":
    """``res`` is a `MultiArmResults`, which imports this module. Each score gets a panel."""
    if "arms" in style:
        raise EteError(
            f"arms= concerns one contrast, as in res[{res.arms[0]!r}].plot_curve(arms=True)."
        )
    study = res._fit
    names = study.score_names if score is None and ax is None else [score]

    def curve(arm: Any, name: str | None) -> ArmCurve:
        own = res[arm]
        fit, frame = own._fit, own.curve(at, alpha, band, score=name).sort_values("score")
        found = requested_groups(fit.only(name), groups)
        points = None if found is None else found.tidy(alpha)
        return ArmCurve(fit, frame, points, own._is_unreliable(), own._is_biased())

    def draw(panel: "Axes", name: str | None) -> "Figure":
        return arms_figure(
            panel,
            study,
            study.position(name),
            {str(arm): curve(arm, name) for arm in res.arms},
            band=f"{plots.confidence(alpha)} {band} bands",
            distribution=distribution,
            style=style,
        )

    if len(names) == 1:
        with plots.canvas(ax, (6.4, 4.6)) as panel:
            return draw(panel, names[0])
    with plots.panels(1, len(names), (4.8 * len(names), 4.6)) as panels:
        for panel, name in zip(panels, names, strict=True):
            figure = draw(panel, name)
        return figure
