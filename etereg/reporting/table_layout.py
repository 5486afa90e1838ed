"""The main table in words and rounded numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from etereg.exceptions import series
from etereg.fit.breakdown import ARMS, Breakdown, Means, intervals_of
from etereg.fit.fit import Fit
from etereg.inputs.coding.outcome import Coded
from etereg.reporting import words
from etereg.reporting.drawing import confidence, range_texts
from etereg.reporting.findings import part_name
from etereg.reporting.summary import SectionTable

# The outcomes that share an arm and its groups, by their place among the study's contrasts.
Panel: TypeAlias = dict[int, Breakdown]
Rows: TypeAlias = list[list[str]]

_NARROW_RATIO = 0.06  # an interval that two decimals would blur


@dataclass(frozen=True)
class Digits:
    """How one variable's numbers are shown."""

    times: int
    decimals: int

    @classmethod
    def of(cls, variable: Coded, frame: pd.DataFrame) -> "Digits":
        """A probability in percent. The narrowest interval of ``frame`` keeps two digits."""
        times = 100 if variable.is_indicator else 1
        margins = times * (frame["upper"] - frame["lower"]).to_numpy() / 2
        least = margins[margins > 1e-6 * margins.max()].min(initial=np.inf)
        decimals = 1 - int(np.floor(np.log10(least))) if np.isfinite(least) else 1
        return cls(times, max(decimals, 1 if variable.is_indicator else 0))

    def __call__(self, value: float) -> str:
        value *= self.times
        if self.decimals > 6 or abs(value) >= 1e12:
            return f"{value:z.3g}"
        return f"{value:z,.{self.decimals}f}"

    def with_limits(self, frame: pd.DataFrame) -> list[str]:
        limits = frame[["estimate", "lower", "upper"]].to_numpy()
        return [f"{self(v)} ({self._limit(low)} to {self._limit(high)})" for v, low, high in limits]

    def _limit(self, value: float) -> str:
        """A limit just beside zero must show its side."""
        text = self(value)
        return text if text.strip("0.") or abs(value) < 1e-12 else f"{self.times * value:.1g}"


def panel_table(panel: Panel, alpha: float, trends: Sequence[str], is_named: bool) -> SectionTable:
    """Sections for the people, M and each outcome. Each has a row for everyone and each group."""
    first = next(iter(panel.values()))
    names, sections = group_labels(first), []
    if not any(map(_counts_everyone, panel.values())):
        sizes = first.sizes[["n_treated", "n_control"]].to_numpy().T
        title = "People" if _are_people(first.fit) else "Observations"
        sections += _section(title, names, *([f"{n:,}" for n in arm] for arm in sizes))
    if first.pv is not None and not any(own.predicts_outcome for own in panel.values()):
        sections += _pv_section(first, first.pv, names, alpha)
    for k, own in panel.items():
        event = own.fit.sample.outcome.event
        if event and not _is_risk(own) and (counts := _counts(own)):
            horizon = f"{event.horizon:g} {event.unit}" if event.unit else f"time {event.horizon:g}"
            title = f"Follow-up to {horizon}, {_counted_words(own)}"
            sections += _section(title, names, *counts)
        sections += outcome_section(own, alpha)
        sections += [["  Test of trend", "", "", trends[k]]] * bool(trends[k])
    caption = versus(first.fit) if is_named else ""
    return SectionTable(header(list(panel.values()), alpha), sections, caption)


def header(each: Sequence[Breakdown], alpha: float) -> list[str]:
    first, interval = each[0], f"({confidence(alpha)} CI)"
    part = part_name(first.groups) or "group"
    found = [f"{part.capitalize()} of the score", *arm_names(first.fit), f"Difference {interval}"]
    ratios = {ratio_words(own) for own in each if own.fit.has_ratios}
    if ratios:
        found.append(f"{ratios.pop() if len(ratios) == 1 else 'Ratio'} {interval}")
    return found


def ratio_words(own: Breakdown) -> str:
    if not own.fit.sample.outcome.is_indicator:
        return "Ratio"
    return "Risk ratio" if _is_risk(own) else "Survival ratio"


def outcome_section(own: Breakdown, alpha: float) -> Rows:
    outcome, effects = own.fit.sample.outcome, own.outcome.effects(alpha)
    digits, unit = Digits.of(outcome, effects), unit_words(outcome)
    means = [list(map(digits, own.outcome.of_arm(arm, alpha)["estimate"])) for arm in ARMS]
    if _is_risk(own) and (counts := _counts(own)):
        unit = f"{_counted_words(own)} ({unit})"
        pairs = zip(counts, means, strict=True)
        means = [[f"{count} ({mean})" for count, mean in zip(*arm, strict=True)] for arm in pairs]
    columns = [*means, digits.with_limits(effects)]
    if own.fit.has_ratios:
        columns.append(_ratio_texts(own.outcome.ratios(alpha)))
    rows = _section(f"{heading(own.fit, outcome)}, {unit}", group_labels(own), *columns)
    return [*rows, _contrast_row(own.outcome, digits, alpha)]


def _contrast_row(means: Means, digits: Digits, alpha: float) -> list[str]:
    gap = intervals_of(alpha, means.groups.top_minus_bottom())
    return ["  Highest minus lowest", "", "", *digits.with_limits(gap)]


def _ratio_texts(ratios: pd.DataFrame) -> list[str]:
    decimals = 3 if (ratios["upper"] - ratios["lower"]).min() < _NARROW_RATIO else 2

    def shown(ratio: float) -> str:
        return "<0.01" if ratio < 0.01 else ">1,000" if ratio > 1000 else f"{ratio:.{decimals}f}"

    return [
        "undefined" if np.isnan(ratio) else f"{shown(ratio)} ({shown(low)} to {shown(high)})"
        for ratio, low, high in ratios.to_numpy()
    ]


def _is_risk(own: Breakdown) -> bool:
    """Whether the outcome's mean is the share who have its events, unlike a survival's."""
    event = own.fit.sample.outcome.event
    return event is None or event.measure == "risk"


def _counts(own: Breakdown) -> Rows:
    """Events over people, for each arm; nothing if the outcome is no event."""
    if (found := own.events()) is None:
        return []
    return [
        [f"{a:,}/{b:,}" for a, b in zip(found[0][:, k], found[1][:, k], strict=True)]
        for k in (0, 1)
    ]


def _counted_words(own: Breakdown) -> str:
    return "events/people" if _are_people(own.fit) else "events/total"


def _pv_section(own: Breakdown, pv: Means, names: list[str], alpha: float) -> Rows:
    recorded, effects = own.recorded_arms, pv.effects(alpha)
    digits = Digits.of(own.variable, effects)
    columns = [
        list(map(digits, pv.of_arm(arm, alpha)["estimate"]))
        if arm in recorded
        else ["not recorded"] * len(names)
        for arm in ARMS
    ]
    title = f"{heading(own.fit, own.variable)}, {unit_words(own.variable)}"
    if len(recorded) < 2:
        return _section(title, names, *columns)
    rows = _section(title, names, *columns, digits.with_limits(effects))
    return [*rows, _contrast_row(pv, digits, alpha)]


def _section(title: str, names: list[str], *columns: list[str]) -> Rows:
    return [[title], *([f"  {name}", *cells] for name, *cells in zip(names, *columns, strict=True))]


def _counts_everyone(own: Breakdown) -> bool:
    counts = own.events()
    return counts is not None and np.array_equal(counts[1], own.sizes[["n_treated", "n_control"]])


def _are_people(fit: Fit) -> bool:
    """The rows of a cluster may be one person's visits."""
    design = fit.sample.design
    return not design.n_clusters or design.survey_counts is not None


def score_ranges(own: Breakdown) -> list[str]:
    """Each group's scores, in percent if they are predicted probabilities."""
    score, ends = own.fit.scores[0], own.sizes[["score_min", "score_max"]].to_numpy(float)[1:]
    if score.linear is None or not own.variable.is_indicator:
        return range_texts(ends)
    return [f"{text}%" for text in range_texts(100 * ends)]


def group_labels(own: Breakdown) -> list[str]:
    return ["All", *(f"{k} ({text})" for k, text in enumerate(score_ranges(own), 1))]


def arm_names(fit: Fit) -> list[str]:
    """In the order of `ARMS`."""
    control, treated, *_ = fit.sample.arms
    plain = {"treated": "Treated", "control": "Control"} if {control, treated} == {*ARMS} else {}
    names = [(plain | (fit.sample.labels or {})).get(arm, arm) for arm in (treated, control)]
    return [name if words.arm_words(name) == name else f"Arm {name}" for name in names]


def versus(fit: Fit) -> str:
    return " versus ".join(arm_names(fit))


def heading(fit: Fit, variable: Coded) -> str:
    """With the value that counts, if the values are words."""
    name = words.variable(fit.sample, variable)
    if variable.event is None and variable.coding.startswith("1 = '"):
        name += f" ({variable.coding.removeprefix('1 = ').partition(', 0 = ')[0]})"
    return name if name == variable.name or not name.split()[0].islower() else words.capital(name)


def unit_words(variable: Coded) -> str:
    return "adjusted %" if variable.is_indicator else "adjusted mean"


def panel_notes(panels: Sequence[Panel]) -> list[str]:
    each = [own for panel in panels for own in panel.values()]
    first, fit = each[0], each[0].fit
    sample, design = fit.sample, fit.sample.design
    text = "The score was measured at baseline."
    if not fit.is_given:
        text = "The score was predicted from baseline covariates, by cross-fitting."
    if not (fit.is_given or any(own.predicts_outcome for own in each)):
        text += " The groups are of people as predicted, and not as they turned out."
    if len(sample.arms) > 2:
        text += f" Groups and estimates are over all {len(sample.arms)} arms of the study."
    notes = [f"Each group's range of the score is in brackets. {text}"]
    notes += [words.DEALT] * any(own.groups.partition.splits_heap(own.fit) for own in each)

    recorded = {key for own in each for key, _ in own.fit.crossfit.facts}
    allowed = {
        "the covariates": True,
        "the randomisation blocks": design.n_blocks,
        "the sampling weights": "weights" in design.names,
        "missing values": "Missing" in recorded,
        "censoring": "Censored" in recorded,
    }
    text = (
        f"Estimates{words.among(fit)} are adjusted for "
        f"{series([name for name, applies in allowed.items() if applies])}, by augmented "
        "inverse probability weighting."
    )
    if any(own.events() for own in each):
        text += " Events are counted as recorded, so their shares differ from the adjusted ones."
    if any(own.fit.sample.outcome.is_indicator for own in each) or (
        first.pv and first.variable.is_indicator
    ):
        text += " Differences of percentages are in points."
    if any(map(_leaves_range, each)):
        text += " Near 0 or 100%, the adjustment can take a percentage just beyond."
    if design.n_clusters:
        text += f" Intervals allow for {words.count(design.n_clusters, 'cluster')}."
    if sample.rows.dropped:
        text += f" {words.count(sample.rows.dropped, 'row')} with missing values were left out."
    notes.append(text)
    if first.pv is None and not fit.is_given:
        name = words.variable(sample, first.variable)
        notes.append(f"These results hold no rows, so {name} itself cannot be shown by group.")
    return notes


def _leaves_range(own: Breakdown) -> bool:
    shown = [(own.fit.sample.outcome, own.outcome), (own.variable, own.pv)]
    return any(
        np.abs(means.groups.means.values - 0.5).max() > 0.5005
        for variable, means in shown
        if means is not None and variable.is_indicator
    )
