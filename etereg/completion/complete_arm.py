"""Complete every variable of one arm, the post-treatment ones before the outcome."""

from dataclasses import dataclass, replace

import numpy as np

from etereg._typing import Array
from etereg.completion.arm_regressions import Arm
from etereg.completion.censoring import Uncensored, complete_censored
from etereg.completion.missing_at_random import Gaps, complete_missing
from etereg.inputs.coding.outcome import Coded
from etereg.inputs.sample import Sample


@dataclass(frozen=True)
class Completed:
    """A variable without gaps. A chance is 1 where there was nothing to estimate."""

    values: Array
    observed: Array  # the chance of having a value, or a follow-up
    followed: Array  # the chance of being followed to the horizon

    @classmethod
    def untouched(cls, variable: Coded) -> "Completed":
        n = len(variable.values)
        return cls(variable.values.copy(), np.ones(n), np.ones(n))


def distinct_variables(sample: Sample) -> list[Coded]:
    """The post-treatment variables and then the outcome, each once however it was spelt."""
    found: list[Coded] = []
    for variable in (*sample.pvs, sample.outcome):
        if not any(is_same(variable, other) for other in found):
            found.append(variable)
    return found


def is_same(first: Coded, second: Coded) -> bool:
    if first is second:
        return True
    if first.event and second.event:
        alike = (first.event.measure, first.event.horizon)
        return alike == (second.event.measure, second.event.horizon) and _share_time(first, second)
    return first.event is second.event and _equal(first.values, second.values)


def compared_arms(sample: Sample) -> list[int]:
    """No analysis reads the responses of the others."""
    return [0, *sample.contrasts]


def gaps(sample: Sample, variable: Coded) -> tuple[Array, Array]:
    """The rows to complete: those whose value is missing, and those in which it is censored."""
    is_unknown = np.isnan(variable.values)
    for arm in range(len(sample.arms)):
        if arm in variable.unrecorded_arms or arm not in compared_arms(sample):
            is_unknown &= sample.treatment.values != arm
    if variable.event is None:
        return is_unknown, np.zeros_like(is_unknown)
    has_time = ~np.isnan(variable.event.time)
    return is_unknown & ~has_time, is_unknown & has_time


def earlier_variables(sample: Sample, variable: Coded) -> list[Coded]:
    """Those that join the covariates to explain why ``variable`` is missing.

    Only the outcome has any. If it is a time to an event, other such times are left out: they are
    lost together with it, and say nothing about those who have no follow-up at all.
    """
    if sample.given_columns or any(is_same(variable, pv) for pv in sample.pvs):
        return []
    return [pv for pv in sample.pvs if pv.event is None or variable.event is None]


def complete_arm(arm: Arm, sample: Sample, variables: list[Coded]) -> dict[str, Completed]:
    """By name, the variables that have gaps in this arm."""
    incomplete = [
        variable
        for variable in variables
        if arm.code not in variable.unrecorded_arms and np.isnan(variable.values[arm.rows]).any()
    ]
    uncensored, found = _uncensor(arm, sample, incomplete), {}
    for variable in incomplete:
        values, followed = variable.values[arm.rows], np.ones(len(arm.rows))
        if variable.name in uncensored:
            values = uncensored[variable.name].values
            followed = uncensored[variable.name].horizon_chance
        target = Gaps(variable.name, values, _role(sample, variable), variable.is_indicator)
        history = _history(arm, earlier_variables(sample, variable), uncensored)
        found[variable.name] = Completed(*complete_missing(arm, target, history), followed)
    return found


def _uncensor(arm: Arm, sample: Sample, variables: list[Coded]) -> dict[str, Uncensored]:
    """The censored variables, which stay NaN in the rows that have no follow-up."""
    waiting = [variable for variable in variables if gaps(sample, variable)[1][arm.rows].any()]
    found = {}
    while waiting:
        first = waiting[0]
        group = [variable for variable in waiting if _share_time(variable, first)]
        events = [variable.event for variable in group if variable.event]
        has_time = ~np.isnan(events[0].time[arm.rows])
        part = arm.part(has_time)
        values = [variable.values[part.rows] for variable in group]
        results = complete_censored(part, events, values, _role(sample, first), first.name)
        for variable, result in zip(group, results, strict=True):
            found[variable.name] = Uncensored(
                _spread(result.values, has_time, np.nan),
                _spread(result.horizon_chance, has_time, 1.0),
                _spread(result.own_chance, has_time, 1.0),
            )
        waiting = [variable for variable in waiting if variable.name not in found]
    return found


def _history(arm: Arm, earlier: list[Coded], uncensored: dict[str, Uncensored]) -> list[Gaps]:
    history = []
    for pv in earlier:
        if arm.code in pv.unrecorded_arms:
            continue
        item = Gaps(pv.name, pv.values[arm.rows])
        if pv.event and pv.name in uncensored:
            # To have no follow-up and to be censored are two ways of leaving, in that order.
            history.append(Gaps(f"follow-up of {pv.name}", 0 * pv.event.time[arm.rows]))
            item = replace(item, known_chance=uncensored[pv.name].own_chance)
        history.append(item)
    return history


def _role(sample: Sample, variable: Coded) -> str:
    return "pv" if any(variable is pv for pv in sample.pvs) else "outcome"


def _share_time(first: Coded, second: Coded) -> bool:
    if first.event is None or second.event is None:
        return False
    return _equal(first.event.time, second.event.time) and _equal(
        first.event.status, second.event.status
    )


def _equal(first: Array, second: Array) -> bool:
    head = slice(100)  # which settles most cases at no cost
    return all(np.array_equal(first[r], second[r], equal_nan=True) for r in (head, slice(None)))


def _spread(values: Array, chosen: Array, otherwise: float) -> Array:
    out = np.full(len(chosen), otherwise)
    out[chosen] = values
    return out
