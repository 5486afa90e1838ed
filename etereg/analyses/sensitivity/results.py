"""The results of ``sensitivity()``."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from etereg._typing import Axes, Figure
from etereg.analyses.sensitivity.estimate import (
    NO_BOUNDS,
    Contrast,
    benchmark_table,
    confounding,
    expose,
)
from etereg.base.results import Results
from etereg.checks.overlap_balance import is_by_design, is_completed
from etereg.exceptions import (
    EteError,
    EteWarning,
    WeakScoreWarning,
    check_between,
    check_choice,
    emit,
    listing,
)
from etereg.fit.fit import Fit
from etereg.reporting import drawing, words
from etereg.reporting.number_tables import frame_table, limits_header, number, number_format
from etereg.reporting.summary import EteSummary, Facts

Doubt = Literal["weak", "too rich", "miscalibrated"]

# For each, a target's note and the mark in its plot's title.
_DOUBTS: dict[Doubt, tuple[str, str]] = {
    "weak": (
        "The score is weak, so these bounds and their limits are unreliable.",
        "weak score: unreliable",
    ),
    "too rich": (
        "The working model asks for more detail than the score carries, so these bounds and their "
        "limits are unreliable.",
        "model too rich for the score: unreliable",
    ),
    "miscalibrated": (
        "The score is miscalibrated, so the estimate and any bounds are biased.",
        "miscalibrated score: biased",
    ),
}


class SensitivityResults(Results):
    """Bounds under an unmeasured confounder of a stated strength, from ``sensitivity()``.

    The bias of a target with the Riesz representer ``a`` is at most
    ``|rho| sqrt(cf_y cf_d / (1 - cf_d) E[(Y - mu_Z)^2] E[a^2])``.
    A target without bounds keeps its row, with NaN for them; `notes` says why.

    References
    ----------
    Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis (2022). Long story short: omitted variable
    bias in causal machine learning. arXiv:2112.13398.
    """

    _unreliable: tuple[str, ...] = ()  # the targets that rest on a doubtful curve
    _doubt: Doubt = "weak"
    _holds_score = False  # whether all targets are averages or group effects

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
        doubt: Doubt | None = None,
    ) -> None:
        check_between("cf_y", cf_y, 0, 1, "[]")
        check_between("cf_d", cf_d, 0, 1, "[)")
        check_between("rho", rho, -1, 1, "[]")
        check_between("null", null, -np.inf, np.inf)
        check_between("alpha", alpha, 0, 1)
        self._fit, self._null, self._alpha = fit, null, alpha
        self._cf_y, self._cf_d, self._rho = cf_y, cf_d, rho
        self._exposures = {c.name: expose(fit, c) for c in contrasts}
        self._holds_score = all(c.is_flat for c in contrasts)
        if doubt is not None:
            self._doubt = doubt
            self._unreliable = tuple(c.name for c in contrasts if not c.is_flat)
        self._benchmarks = None
        if benchmark is not None:
            self._benchmarks = benchmark_table(fit, list(self._exposures.values()), benchmark)
        emit(self._warnings())

    @property
    def notes(self) -> dict[str, str]:
        """By target: why it has no bounds, or why its bounds need care. Usually empty."""
        notes = {
            name: f"{exposure.note} {self._caution(name)}".strip()
            for name, exposure in self._exposures.items()
        }
        return {name: note for name, note in notes.items() if note}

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

        Returns
        -------
        DataFrame
            ``bound_lower`` and ``bound_upper`` allow for the confounder, and ``lower`` and
            ``upper`` for sampling error too. ``rv`` is the common value of ``cf_y`` and ``cf_d``
            at which the bounds reach the null, and ``rv_alpha`` the value at which the interval
            does. If there are `notes`, a last column ``note`` holds them.
        """
        strength, rows = confounding(self._cf_y, self._cf_d, self._rho), []
        for name, exposure in self._exposures.items():
            estimate = exposure.estimate
            ends = (*exposure.bounds(strength).values, *exposure.limits(strength, self._alpha))
            values = (exposure.robustness(self._null, self._rho, a) for a in (None, self._alpha))
            rows.append((name, estimate.values[0], estimate.std_err[0], *ends, *values))
        columns = ["term", "estimate", "std_err", "bound_lower", "bound_upper", "lower", "upper"]
        frame, notes = pd.DataFrame(rows, columns=[*columns, "rv", "rv_alpha"]), self.notes
        return (
            frame.assign(note=[notes.get(term, "") for term in frame["term"]]) if notes else frame
        )

    def summary(self) -> EteSummary:
        """The bounds, the robustness values and any benchmarks, with what they mean here."""
        fit, frame = self._fit, self.tidy().set_index("term").rename(index=self._shown)
        frame = frame.drop(columns="note", errors="ignore")
        spec = number_format(frame.pop("std_err"))
        for column in ("rv", "rv_alpha"):
            frame[column] = [number(value, ".1%") for value in frame[column]]
        confounder = f"cf_y = {self._cf_y:g}, cf_d = {self._cf_d:g}, rho = {self._rho:g}"
        header = ["estimate", "lower", "upper", *limits_header(self._alpha), "RV", "RV(alpha)"]
        caption = "Bounds, their confidence limits, and robustness values"
        design = words.design_facts(fit, holds_score=self._holds_score)
        tables = [
            Facts([*design, ("Confounder", confounder)]),
            frame_table(frame, header, caption, spec),
        ]
        if self._benchmarks is not None:
            found = self._benchmarks.set_index("benchmark").rename(index=self._covariates)
            found["target"] = found["target"].map(self._shown)
            caption = "Benchmarks: the strength of observed covariates"
            tables.append(frame_table(found, list(found.columns), caption))
        notes = [
            *self._target_notes(),
            "cf_y is the share of the outcome's residual variance that the confounder explains; "
            "cf_d is the share of the inverse propensity weights' variation that is due to it.",
            self._robustness_note(),
            *_design_notes(fit, self._benchmarks is not None),
        ]
        raised = words.analysis_warnings(fit, self._warnings())
        return EteSummary("Sensitivity to unmeasured confounding", tables, notes, raised)

    def plot(
        self,
        target: str | None = None,
        ax: "Axes | None" = None,
        *,
        value: Literal["bound", "limit"] = "bound",
    ) -> "Figure":
        """Contours of a target's bound on the side of the null, or of its confidence limit.

        Parameters
        ----------
        target : str, optional
            A ``term`` of `tidy` that has bounds; by default the first.
        ax : matplotlib Axes, optional
            Where to draw; by default in a new figure.
        value : {"bound", "limit"}
            The bound itself, or its confidence limit.
        """
        target = next(iter(self._exposures)) if target is None else target
        check_choice("target", target, self._exposures)
        check_choice("value", value, ("bound", "limit"))
        exposure = self._exposures[target]
        if not exposure.has_bounds:
            raise EteError(self._without_bounds([target]))
        side = int(exposure.estimate.values[0] < self._null)
        marks = [("Stated confounder", self._cf_d, self._cf_y)]
        if self._benchmarks is not None:
            found = self._benchmarks[self._benchmarks["target"] == target]
            names = [f"As strong as {self._covariates(name)}" for name in found["benchmark"]]
            marks += zip(names, found["cf_d"], found["cf_y"], strict=True)
        shares = [share for _, *pair in marks for share in pair]
        reach = 1.3 * max(0.05, exposure.robustness(self._null, self._rho, None), *shares)
        axis = min(reach, 0.95) * np.linspace(0, 1, 60) ** 2  # the bound is steepest near zero
        heights = [
            exposure.bounds(s).values[side]
            if value == "bound"
            else exposure.limits(s, self._alpha)[side]
            for s in confounding(axis[:, None], axis, self._rho).ravel()
        ]
        what = "bound" if value == "bound" else "confidence limit"
        title = f"{('Lower', 'Upper')[side]} {what} of {self._shown(target)}"
        if target in self._unreliable:
            title += f" ({_DOUBTS[self._doubt][1]})"
        with drawing.canvas(ax, (6.0, 4.8)) as ax:
            drawing.draw_contours(ax, axis, axis, np.reshape(heights, (60, 60)), self._null)
            for k, (name, x, y) in enumerate(marks):
                colour, label = drawing.GREEN if k else drawing.BLUE, drawing.literal(name)
                ax.plot(x, y, "Do^sv"[k % 5], color=colour, label=label, clip_on=False)
            ax.set_title(drawing.literal(title), loc="left")
            return drawing.finish(
                ax, "cf_d: confounding of the treatment", "cf_y: confounding of the outcome"
            )

    def _caution(self, target: str) -> str:
        """Missing bounds speak for a weak score, but not for an estimate that is biased."""
        matters = self._exposures[target].has_bounds or self._doubt == "miscalibrated"
        return _DOUBTS[self._doubt][0] if matters and target in self._unreliable else ""

    def _robustness_note(self) -> str:
        null = f"{self._null:g}"
        if self._rho == 0:
            return (
                "With rho = 0 no confounder moves the estimate, however strong it is. RV and "
                f"RV(alpha) then say only whether the estimate and its limits reach {null} already "
                "(0%) or not (100%)."
            )
        note = (
            f"A confounder with cf_y = cf_d = RV could move the estimate to {null}. "
            f"At RV(alpha), the confidence limits reach {null}."
        )
        if (self.robustness_values == 1).any(axis=None):
            note += " Where a value is 100%, no confounder does so."
        return note

    def _shown(self, target: str) -> str:
        return words.term(self._fit.sample, target)

    def _covariates(self, benchmark: str) -> str:
        return words.label(self._fit.sample, benchmark)

    def _warnings(self) -> list[EteWarning]:
        lacking = [name for name, exposure in self._exposures.items() if not exposure.has_bounds]
        return (
            [WeakScoreWarning(self._without_bounds(lacking), code="no-bounds")] if lacking else []
        )

    def _without_bounds(self, targets: list[str]) -> str:
        has_groups = any(name.startswith("group ") for name in self._exposures)
        return (
            f"{listing(targets)} {'has' if len(targets) == 1 else 'have'} no bounds. {NO_BOUNDS} "
            "Group effects have bounds however weak the score is"
            f"{'.' if has_groups else ': pass groups=True.'}"
        )

    def _target_notes(self) -> list[str]:
        """Each note once, after the targets that it concerns. Missing bounds have a warning."""
        targets: dict[str, list[str]] = {}
        for name, note in self.notes.items():
            if text := note if self._exposures[name].has_bounds else self._caution(name):
                targets.setdefault(text, []).append(self._shown(name))
        return [f"{', '.join(names)}: {note}" for note, names in targets.items()]


def _design_notes(fit: Fit, has_benchmarks: bool) -> list[str]:
    """What the bounds mean under this design."""
    sample, notes = fit.sample, []
    if not fit.estimator.is_given:
        notes.append("The score is held at its observed-data value.")
    if has_benchmarks:
        notes.append(
            "A benchmark's change is how far the estimate moves without that covariate, and rho "
            "the correlation that this implies. Its shares are noisy, and are cut off at zero."
        )
    if is_by_design(fit):
        note = (
            "The propensity comes from the design. If assignment followed it, there is no "
            "confounding, and the bounds show only how large a breach would matter."
        )
        if has_benchmarks:
            note += " No covariate enters it, so a benchmark's cf_d is zero."
        notes.append(note)
    if sample.design.blocks is not None:
        notes.append(
            "The confounder acts within blocks. Unless the blocks are among the covariates, the "
            "outcome's residual variance includes the differences between them."
        )
    if len(sample.arms) > 2:
        notes.append(
            "The bounds are for this contrast over the whole study, and cf_y refers to the "
            "residual variance in its two arms."
        )
    if is_completed(fit, sample.outcome):
        notes.append(
            "The bounds cover confounding of the treatment, not loss or censoring that depends on "
            "the outcome. cf_y refers to the completed outcome, whose residual variance includes "
            "the noise of completion."
        )
    return notes
