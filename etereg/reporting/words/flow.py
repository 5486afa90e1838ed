"""What became of the rows, by arm, and what the analysis assumes about those it lacks."""

from collections.abc import Mapping

from etereg.design.rows import ArmFlow
from etereg.design.sample import Sample
from etereg.reporting.words.variables import arm_words, count, label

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
        names = ["control", "treated"]
        if len(rows.flow) > 2:
            names = [arm_words(arm.arm) for arm in rows.flow]
        for name, arm in zip(names, rows.flow, strict=True):
            facts.append(("Flow", f"{name}: {_arm_flow(sample, arm)}"))
    if rows.filled_covariates:
        filled = _some(tuple(label(sample, name) for name in rows.filled_covariates))
        facts.append(("Covariates", f"missing values are filled and flagged in {filled}"))
    return facts


def assumptions(sample: Sample) -> list[str]:
    found = []
    if sample.rows.dropped:
        found.append("being dropped for a missing value is unrelated to the outcome in either arm")
    if sample.rows.filled_covariates and sample.propensity is None:
        found.append("treatment was randomised, or the recorded covariates remove the confounding")
    return found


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
