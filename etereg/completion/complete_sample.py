"""The stage itself: from a sample with gaps to one without, with its notes and warnings."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from etereg._typing import Array
from etereg.completion.arm_regressions import Arm, Log, Study
from etereg.completion.complete_arm import (
    Completed,
    compared_arms,
    complete_arm,
    distinct_variables,
    earlier_variables,
    gaps,
    is_same,
)
from etereg.design.design import lowest_chance
from etereg.exceptions import EteError, EteWarning, MissingDataWarning, OverlapWarning, series
from etereg.inputs.coding.outcome import Coded
from etereg.inputs.sample import Sample, effective_size
from etereg.nuisance.fold_fits import learner_warning
from etereg.nuisance.folds.plan import Layout
from etereg.nuisance.saved_frame import StoredColumns
from etereg.nuisance.training_data import Span
from etereg.parallel import Runner
from etereg.thresholds import (
    BOUNDED_SHARE,
    CENSORED_SHARE,
    EFFECTIVE_SHARE,
    FEWEST_UNMATCHED,
    FOLLOWED_SHARE,
    UNMATCHED_CHANCE,
)

Found = list[tuple[Coded, Completed]]


@dataclass(frozen=True)
class Completion:
    """A sample without gaps, and an account of how they were closed."""

    sample: Sample
    facts: tuple[tuple[str, str], ...] = ()
    warnings: tuple[EteWarning, ...] = ()
    columns: dict[str, Array] = field(default_factory=dict)  # for ``res.nuisances``


def needs_completion(sample: Sample) -> bool:
    return any(np.isnan(variable.values).any() for variable in (sample.outcome, *sample.pvs))


def complete(
    sample: Sample,
    layout: Layout,
    folds: list[Array],
    learner_option: Any,
    clip: float,
    seed: int,
    runner: Runner,
    is_steadied: bool = False,
) -> Completion:
    """Complete each arm on each split, and average over the splits."""
    x, levels = layout.pooling(sample.covariates.matrix), None
    sites = sample.design.unmodelled_sites(Span(x, sample.covariates.is_absorbing))
    if sample.covariates.is_absorbing:
        x, levels = x[:, :-1], x[:, -1].astype(np.intp)
    study = Study(
        x=x,
        covariates=sample.covariates,
        levels=levels,
        sites=sites,
        weights=sample.design.weights,
        units=np.arange(sample.nobs) if layout.units is None else layout.units,
        learner_option=learner_option,
        clip=max(clip, 1e-12),
        seed=seed,
        memory_limit=sample.memory_limit,
        runner=runner,
        log=Log(),
        is_steadied=is_steadied,
    )
    variables = _incomplete(sample)
    found = [(variable, Completed.untouched(variable)) for variable in variables]
    for code in compared_arms(sample):
        rows = np.flatnonzero(sample.treatment.values == code)
        totals: dict[str, Array] = {}
        for repeat, fold in enumerate(folds):
            arm = Arm(study, code, sample.arms[code], repeat, rows, fold[rows])
            for name, part in complete_arm(arm, sample, variables).items():
                stacked = np.array([part.values, part.observed, part.followed])
                totals[name] = totals.get(name, 0.0) + stacked
        for variable, whole in found:
            if variable.name in totals:
                means = totals[variable.name] / len(folds)
                whole.values[rows], whole.observed[rows], whole.followed[rows] = means
    return _finish(sample, found, study.clip, study.log)


def restore(sample: Sample, frame: StoredColumns, clip: float) -> Completion:
    """The completion of an earlier fit, from its columns in ``res.nuisances``."""
    found = []
    for variable in _incomplete(sample):
        stored = {}
        for key in _columns(sample, variable, Completed.untouched(variable)):
            column = _column_name(key, variable)
            if column not in frame:
                raise EteError(
                    f"{variable.name!r} has missing or censored values, and nuisances lacks the "
                    f"column {column!r} that goes with their completion. Pass res.nuisances of a "
                    "fit of the same variables, or leave nuisances= out."
                )
            stored[key] = frame.numbers(column)
        recorded = np.nan_to_num(variable.values)
        if np.abs(stored["recorded"] - recorded).max() > 1e-6 * np.abs(recorded).max():
            raise EteError(
                f"The completion of {variable.name!r} in nuisances was made from other values "
                "than those in the data. Leave nuisances= out, so that it is fitted again."
            )
        ones = np.ones(sample.nobs)
        chances = stored.get("p_observed", ones), stored.get("p_followed", ones)
        found.append((variable, Completed(stored["completed"], *chances)))
    return _finish(sample, found, clip, None)


def _incomplete(sample: Sample) -> list[Coded]:
    return [variable for variable in distinct_variables(sample) if np.any(gaps(sample, variable))]


def _finish(sample: Sample, found: Found, clip: float, log: Log | None) -> Completion:
    found = [(old, replace(new, values=_fill_unused(old, new.values))) for old, new in found]

    def closed(variable: Coded) -> Coded:
        for original, completed in found:
            if is_same(variable, original):
                is_indicator = _is_probability(variable)
                return replace(
                    variable,
                    values=completed.values,
                    is_completed_indicator=is_indicator,
                    is_completed_time=variable.event is not None and not is_indicator,
                    was_missing=variable.is_missing,
                )
        return replace(variable, values=_fill_unused(variable, variable.values))

    complaints = [] if log is None else list(map(learner_warning, log.complaints))[:3]
    return Completion(
        sample=replace(sample, outcome=closed(sample.outcome), pvs=tuple(map(closed, sample.pvs))),
        facts=tuple(_summary_facts(sample, found, clip, log)),
        warnings=(*_gap_warnings(sample, found, clip), *complaints),
        columns={
            _column_name(key, variable): values
            for variable, completed in found
            for key, values in _columns(sample, variable, completed).items()
        },
    )


def _is_probability(variable: Coded) -> bool:
    return variable.event.measure != "rmst" if variable.event else variable.is_indicator


def _fill_unused(variable: Coded, values: Array) -> Array:
    """Arms that are unrecorded or not compared get a constant. Two values then stay two."""
    is_unused = np.isnan(values)
    return np.where(is_unused, np.nanmin(variable.values), values) if is_unused.any() else values


def _columns(sample: Sample, variable: Coded, completed: Completed) -> dict[str, Array]:
    """These names are a stored format. ``recorded`` lets a reader notice that the data changed."""
    is_missing, is_censored = gaps(sample, variable)
    columns = {"completed": completed.values, "recorded": np.nan_to_num(variable.values)}
    if is_missing.any():
        columns["p_observed"] = completed.observed
    if is_censored.any():
        columns["p_followed"] = completed.followed
    return columns


def _column_name(key: str, variable: Coded) -> str:
    return f"{key}[{variable.name}]"


def _summary_facts(
    sample: Sample, found: Found, clip: float, log: Log | None
) -> list[tuple[str, str]]:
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
            given = series([*baseline, *earlier])
            assumptions.append(f"{name} is missing at random given {given}")
        if is_censored.any():
            chances = _chances(sample, completed.followed, is_censored, clip)
            text = f"{name} in {_rows(sample, is_censored)}; chance of full follow-up {chances}"
            lines.append(("Censored", text))
            assumptions.append(
                f"censoring is independent of the event time given {series(baseline)}"
            )
    if lines:
        lines.append(("Completion", _method(log)))
        lines.append(("Assumption", "; ".join(dict.fromkeys(assumptions))))
    return lines


def _gap_warnings(sample: Sample, found: Found, clip: float) -> list[EteWarning]:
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
            "death, it is not missing: use a variable that is defined for everyone.",
            code="rarely-observed",
            about=variable.name,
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
            "Choose an earlier horizon.",
            code="heavy-censoring",
            about=variable.name,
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
    served = [f"{model} for {series(found)}" for model, found in purposes.items()]
    return "; ".join([f"doubly robust, by {', '.join(served)}", *log.remarks])


def _label(sample: Sample, name: str) -> str:
    return (sample.labels or {}).get(name, name)
