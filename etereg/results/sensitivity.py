"""The results of ``sensitivity()``."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from etereg.analyses import sensitivity
from etereg.analyses.benchmark import compare
from etereg.analyses.fit import Fit
from etereg.analyses.sensitivity import Contrast, confounding
from etereg.exceptions import check_between, check_choice
from etereg.reporting import plots, words
from etereg.reporting.summary import EteSummary, Facts
from etereg.reporting.tables import frame_table, limits_header, number_format
from etereg.results.base import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class SensitivityResults(Results):
    """Bounds under an unmeasured confounder of a stated strength."""

    def __init__(
        self,
        fit: Fit,
        contrasts: Sequence[Contrast],
        cf_y: float,
        cf_d: float,
        rho: float,
        benchmark: Any,
        null: float,
        alpha: float,
    ) -> None:
        check_between("cf_y", cf_y, 0, 1, "[]")
        check_between("cf_d", cf_d, 0, 1, "[)")
        check_between("rho", rho, -1, 1, "[]")
        check_between("null", null, -np.inf, np.inf)
        check_between("alpha", alpha, 0, 1)
        self._fit, self._null, self._alpha = fit, null, alpha
        self._cf_y, self._cf_d, self._rho = cf_y, cf_d, rho
        self._exposures = {c.name: sensitivity.expose(fit, c) for c in contrasts}
        self._benchmarks = None
        if benchmark is not None:
            self._benchmarks = compare(fit, list(self._exposures.values()), benchmark)

    @property
    def benchmarks(self) -> pd.DataFrame | None:
        """By benchmark and target: ``cf_y``, ``cf_d``, ``rho`` and the estimate's ``change``."""
        return None if self._benchmarks is None else self._benchmarks.copy()

    @property
    def robustness_values(self) -> pd.DataFrame:
        """The columns ``rv`` and ``rv_alpha`` of `tidy`, by target."""
        return self.tidy().set_index("term")[["rv", "rv_alpha"]]

    def tidy(self) -> pd.DataFrame:
        """One row per target.

        ``bound_lower`` and ``bound_upper`` allow for the confounder, and ``lower`` and ``upper``
        for sampling error too. ``rv`` is the common value of ``cf_y`` and ``cf_d`` at which the
        bounds reach the null, and ``rv_alpha`` the value at which the interval does.
        """
        strength, rows = confounding(self._cf_y, self._cf_d, self._rho), []
        for name, exposure in self._exposures.items():
            estimate = exposure.estimate
            ends = (*exposure.bounds(strength).values, *exposure.limits(strength, self._alpha))
            values = (exposure.robustness(self._null, self._rho, a) for a in (None, self._alpha))
            rows.append((name, estimate.values[0], estimate.std_err[0], *ends, *values))
        columns = ["term", "estimate", "std_err", "bound_lower", "bound_upper", "lower", "upper"]
        return pd.DataFrame(rows, columns=[*columns, "rv", "rv_alpha"])

    def summary(self) -> EteSummary:
        frame = self.tidy().set_index("term")
        spec = number_format(frame.pop("std_err"))
        for column in ("rv", "rv_alpha"):
            frame[column] = frame[column].map("{:.1%}".format)
        confounder = f"cf_y = {self._cf_y:g}, cf_d = {self._cf_d:g}, rho = {self._rho:g}"
        header = ["estimate", "lower", "upper", *limits_header(self._alpha), "RV", "RV(alpha)"]
        tables = [
            Facts([*words.design_facts(self._fit), ("Confounder", confounder)]),
            frame_table(
                frame, header, "Bounds, their confidence limits, and robustness values", spec
            ),
        ]
        if self._benchmarks is not None:
            found = self._benchmarks.set_index("benchmark")
            caption = "Benchmarks: the strength of observed covariates"
            tables.append(frame_table(found, list(found.columns), caption))
        notes = [
            "cf_y is the share of the outcome's residual variance that the confounder explains; "
            "cf_d is the share of the inverse propensity weights' variation that is due to it.",
            f"A confounder with cf_y = cf_d = RV could move the estimate to {self._null:g}. "
            f"At RV(alpha), the confidence limits reach {self._null:g}.",
            "The score is held at its observed-data value.",
        ]
        return EteSummary("Sensitivity to unmeasured confounding", tables, notes)

    def plot(
        self,
        target: str | None = None,
        ax: "Axes | None" = None,
        *,
        value: Literal["bound", "limit"] = "bound",
    ) -> "Figure":
        """Contours of a target's bound on the side of the null, or of its confidence limit."""
        target = next(iter(self._exposures)) if target is None else target
        check_choice("target", target, self._exposures)
        check_choice("value", value, ("bound", "limit"))
        exposure = self._exposures[target]
        side = int(exposure.estimate.values[0] < self._null)
        marks = [("Stated confounder", self._cf_d, self._cf_y)]
        if self._benchmarks is not None:
            found = self._benchmarks[self._benchmarks["target"] == target]
            marks += zip(found["benchmark"], found["cf_d"], found["cf_y"], strict=True)
        shares = [share for _, *pair in marks for share in pair]
        reach = 1.3 * max(0.05, exposure.robustness(self._null, self._rho, None), *shares)
        axis = min(reach, 0.95) * np.linspace(0, 1, 60) ** 2  # the bound is steepest near zero
        heights = [
            exposure.bounds(s).values[side]
            if value == "bound"
            else exposure.limits(s, self._alpha)[side]
            for s in confounding(axis[:, None], axis, self._rho).ravel()
        ]
        ax = plots.one_axes(ax, (6.0, 4.8))
        plots.draw_contours(ax, axis, axis, np.reshape(heights, (60, 60)), self._null)
        for k, (name, x, y) in enumerate(marks):
            label = plots.literal(f"As strong as {name}" if k else name)
            ax.plot(
                x,
                y,
                "Do^sv"[k % 5],
                color=plots.GREEN if k else plots.BLUE,
                label=label,
                clip_on=False,
            )
        what = "bound" if value == "bound" else "confidence limit"
        ax.set_title(plots.literal(f"{('Lower', 'Upper')[side]} {what} of {target}"), loc="left")
        xlabel, ylabel = "cf_d: confounding of the treatment", "cf_y: confounding of the outcome"
        return plots.finish(ax, xlabel, ylabel)
