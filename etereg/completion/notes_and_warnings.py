"""What the summary says of the completion, and when it warns."""

from collections.abc import Iterator

import numpy as np

from etereg._typing import Array
from etereg.completion.arm_regressions import Log
from etereg.completion.complete_arm import Completed, compared_arms, earlier_variables, gaps
from etereg.design.coding.outcome import Coded
from etereg.design.sample import Sample, effective_size
from etereg.design.study.design import lowest_chance
from etereg.exceptions import EteWarning, MissingDataWarning, OverlapWarning
from etereg.thresholds import (
    BOUNDED_SHARE,
    CENSORED_SHARE,
    EFFECTIVE_SHARE,
    FEWEST_UNMATCHED,
    FOLLOWED_SHARE,
    UNMATCHED_CHANCE,
)

Found = list[tuple[Coded, Completed]]


def facts(sample: Sample, found: Found, clip: float, log: Log | None) -> list[tuple[str, str]]:
    """``log`` is None if the completions were read from the user's nuisances."""
    lines, assumptions = [], []
    baseline = ["the arm", "the covariates"]
    if sample.design.sites is not None:
        baseline.append("the known propensity" if sample.design.blocks is None else "the block")
    for variable, completed in found:
        name, (is_missing, is_censored) = _label(sample, variable.name), gaps(sample, variable)
        if is_missing.any():
            bound = _lowest_observed(sample, is_missing, clip)
            chances = _chances(sample, completed.observed, is_missing, bound)
            text = f"{name} in {_rows(sample, is_missing)}; chance of being observed {chances}"
            lines.append(("Missing", text))
            earlier = [_label(sample, pv.name) for pv in earlier_variables(sample, variable)]
            given = _series([*baseline, *earlier])
            assumptions.append(f"{name} is missing at random given {given}")
        if is_censored.any():
            chances = _chances(sample, completed.followed, is_censored, clip)
            text = f"{name} in {_rows(sample, is_censored)}; chance of full follow-up {chances}"
            lines.append(("Censored", text))
            assumptions.append(
                f"censoring is independent of the event time given {_series(baseline)}"
            )
    if lines:
        lines.append(("Completion", _method(log)))
        lines.append(("Assumption", "; ".join(dict.fromkeys(assumptions))))
    return lines


def warnings(sample: Sample, found: Found, clip: float) -> list[EteWarning]:
    notes: list[EteWarning] = []
    for variable, completed in found:
        is_missing, is_censored = gaps(sample, variable)
        if is_missing.any():
            bound = _lowest_observed(sample, is_missing, clip)
            notes += _observation_warnings(sample, variable, completed.observed, is_missing, bound)
        if is_censored.any():
            notes += _censoring_warnings(sample, variable, completed.followed, is_censored, clip)
    return notes


def _observation_warnings(
    sample: Sample, variable: Coded, chance: Array, is_missing: Array, clip: float
) -> list[EteWarning]:
    problems = _bounded_problems(chance, clip)
    for label, rows in _arms_with(sample, is_missing):
        own, is_seen = chance[rows], ~is_missing[rows]
        unmatched = int((own < min(own[is_seen].min(), UNMATCHED_CHANCE)).sum())
        weights = sample.weights[rows][is_seen]
        effective = effective_size(weights / own[is_seen])
        if unmatched >= max(FEWEST_UNMATCHED, BOUNDED_SHARE * len(own)):
            problems.append(f"{unmatched:,} rows of {label} resemble nobody who has a value")
        elif effective < EFFECTIVE_SHARE * effective_size(weights):
            problems.append(f"the {len(weights):,} values of {label} count as {effective:,.0f}")
    if not problems:
        return []
    return [
        OverlapWarning(
            f"Some people have almost no chance that {variable.name!r} is observed: "
            f"{', and '.join(problems)}. Their values rest on extrapolation. Restrict the sample "
            "with subset=, by baseline covariates. If the value does not exist for them, as after "
            "death, it is not missing: use a variable that is defined for everyone."
        )
    ]


def _censoring_warnings(
    sample: Sample, variable: Coded, chance: Array, is_censored: Array, clip: float
) -> list[EteWarning]:
    problems = []
    for label, rows in _arms_with(sample, is_censored):
        share, followed = is_censored[rows].mean(), chance[rows].mean()
        if share > CENSORED_SHARE:
            problems.append(f"{share:.0%} of {label} is censored")
        elif followed < FOLLOWED_SHARE:
            problems.append(f"the chance of full follow-up in {label} is {followed:.0%}")
    problems += _bounded_problems(chance, clip)
    if not problems:
        return []
    return [
        MissingDataWarning(
            f"Heavy censoring before the horizon of {variable.name!r}: {', and '.join(problems)}. "
            "The estimates rest on few people and on the models of the hazards. "
            "Choose an earlier horizon."
        )
    ]


def _lowest_observed(sample: Sample, is_missing: Array, clip: float) -> float:
    shares = (1 - is_missing[rows].mean() for _, rows in _arms_with(sample, is_missing))
    return min(lowest_chance(clip, share) for share in shares)


def _bounded_problems(chance: Array, clip: float) -> list[str]:
    bounded = _bounded(chance, clip)
    if bounded > BOUNDED_SHARE * len(chance):
        return [f"{bounded:,} chances were bounded at {clip:.3g}"]
    return []


def _bounded(chance: Array, clip: float) -> int:
    return int((chance <= clip * (1 + 1e-9)).sum())


def _arms_with(sample: Sample, is_gap: Array) -> Iterator[tuple[str, Array]]:
    for code in np.unique(sample.treatment.values[is_gap]).astype(int):
        yield _arm(sample, code), sample.treatment.values == code


def _arm(sample: Sample, code: int) -> str:
    label = sample.arms[code]
    return f"the {label} arm" if label in ("control", "treated") else f"arm {label!r}"


def _rows(sample: Sample, chosen: Array) -> str:
    counts = np.bincount(sample.treatment.values[chosen].astype(int), minlength=len(sample.arms))
    by_arm = ", ".join(f"{counts[a]:,} in {_arm(sample, a)}" for a in compared_arms(sample))
    return f"{counts.sum():,} {'row' if counts.sum() == 1 else 'rows'} ({by_arm})"


def _chances(sample: Sample, chance: Array, is_gap: Array, clip: float) -> str:
    fitted = np.concatenate([chance[rows] for _, rows in _arms_with(sample, is_gap)])
    text, bounded = f"{fitted.min():.2f} to {fitted.max():.2f}", _bounded(chance, clip)
    return f"{text}, {bounded:,} bounded at {clip:.3g}" if bounded else text


def _method(log: Log | None) -> str:
    if log is None:
        return "read from nuisances="
    purposes: dict[str, list[str]] = {}
    for purpose, models in log.models.items():
        purposes.setdefault(" or ".join(models), []).append(purpose)
    served = [f"{model} for {_series(found)}" for model, found in purposes.items()]
    return "; ".join([f"doubly robust, by {', '.join(served)}", *log.remarks])


def _series(items: list[str]) -> str:
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def _label(sample: Sample, name: str) -> str:
    return (sample.labels or {}).get(name, name)
