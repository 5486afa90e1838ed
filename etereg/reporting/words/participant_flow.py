"""What became of the rows, by arm, and what the analysis assumes about those it lacks."""

from collections.abc import Mapping

from etereg.design.coding.outcome import Event
from etereg.design.rows.counts import ArmFlow
from etereg.design.sample import Sample
from etereg.reporting.words.variable_names import arm_words, count, label

_MOST_NAMED = 8


def flow_facts(sample: Sample) -> list[tuple[str, str]]:
    """Nothing, if every row was assigned and is complete."""
    rows, facts = sample.rows, []
    left = [
        (rows.dropped, f"with missing values ({_by_variable(sample, rows.missing)})"),
        (rows.outside_subset, "outside the subset"),
        (rows.zero_weight, "with zero weight"),
    ]
    if dropped := "; ".join(f"{number:,} {reason}" for number, reason in left if number):
        facts.append(("Rows dropped", dropped))
    if rows.unassigned:
        text = f"{count(rows.unassigned, 'row')} without a treatment, not counted as lost"
        facts.append(("Never assigned", text))
    if rows.dropped_blocks:
        size = count(rows.in_dropped_blocks, "row")
        text = f"{len(rows.dropped_blocks):,} lacking an arm ({size}): {_some(rows.dropped_blocks)}"
        facts.append(("Blocks dropped", text))
    if rows.unassigned or any(arm.lost or arm.excluded or arm.gaps for arm in rows.flow):
        for name, arm in zip(_arm_names(sample), rows.flow, strict=True):
            facts.append(("Flow", f"{name}: {_arm_flow(sample, arm)}"))
    if rows.filled_covariates:
        filled = _some(tuple(label(sample, name) for name in rows.filled_covariates))
        facts.append(("Covariates", f"missing values are filled and flagged in {filled}"))
    return facts


def event_facts(sample: Sample) -> list[tuple[str, str]]:
    """How follow-up ended in each arm, which shows a status that was read the wrong way round."""
    lines: dict[tuple[str, ...], str] = {}  # Y and M often share their follow-up
    for coded in sample.responses:
        if coded.event is not None:
            counts = coded.event.counts(sample.design.arm).tolist()
            arms = (
                f"{name}: {_follow_up(coded.event, *counts[code])}"
                for code, name in enumerate(_arm_names(sample))
                if code not in coded.unrecorded_arms
            )
            lines.setdefault(tuple(arms), label(sample, coded.name))
    return [
        ("Events", f"{name}; {text}" if len(lines) > 1 else text)
        for arms, name in lines.items()
        for text in arms
    ]


def assumptions(sample: Sample) -> list[str]:
    found = []
    if sample.rows.dropped:
        found.append("being dropped for a missing value is unrelated to the outcome in either arm")
    if sample.rows.filled_covariates and sample.design.propensity is None:
        found.append("treatment was randomised, or the recorded covariates remove the confounding")
    return found


def _arm_names(sample: Sample) -> list[str]:
    return list(map(arm_words, sample.arms)) if len(sample.arms) > 2 else ["control", "treated"]


def _follow_up(
    event: Event, censored: int, events: int, competing: int, before: int, by_horizon: int
) -> str:
    parts = [f"{count(events, 'event')} ({by_horizon:,} by the horizon)"]
    if event.cause:
        parts.append(f"{competing:,} competing")
    parts.append(f"{censored:,} censored ({before:,} before it)")
    return ", ".join(parts)


def _arm_flow(sample: Sample, arm: ArmFlow) -> str:
    steps = [f"{arm.assigned:,} assigned"]
    if arm.lost:
        steps.append(f"{arm.lost:,} lost ({arm.lost / arm.assigned:.1%})")
    if arm.excluded:
        steps.append(f"{arm.excluded:,} excluded")
    steps.append(f"{arm.analysed:,} analysed")
    if gaps := _by_variable(sample, arm.gaps):
        steps.append(f"some with a missing value ({gaps})")
    return ", ".join(steps)


def _by_variable(sample: Sample, counts: Mapping[str, int]) -> str:
    return ", ".join(f"{label(sample, name)}: {n:,}" for name, n in counts.items() if n)


def _some(names: tuple[object, ...]) -> str:
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(map(str, names[:_MOST_NAMED])) + more
