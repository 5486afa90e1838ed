"""The stage itself: from a sample with gaps to one without, by fitting or from a stored frame."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from etereg._typing import Array
from etereg.completion import notes_and_warnings
from etereg.completion.arm_regressions import Arm, Log, Study
from etereg.completion.complete_arm import (
    Completed,
    compared_arms,
    complete_arm,
    distinct_variables,
    gaps,
    is_same,
)
from etereg.design.coding.outcome import Coded
from etereg.design.sample import Sample
from etereg.exceptions import EteError, EteWarning, FitWarning
from etereg.nuisance.covariate_span import Span
from etereg.nuisance.folds.plan import Layout
from etereg.nuisance.saved_frame import StoredColumns
from etereg.parallel import Runner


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


def _finish(
    sample: Sample, found: notes_and_warnings.Found, clip: float, log: Log | None
) -> Completion:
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
                )
        return replace(variable, values=_fill_unused(variable, variable.values))

    complaints = [] if log is None else list(map(FitWarning, log.complaints))[:3]
    return Completion(
        sample=replace(sample, outcome=closed(sample.outcome), pvs=tuple(map(closed, sample.pvs))),
        facts=tuple(notes_and_warnings.facts(sample, found, clip, log)),
        warnings=(*notes_and_warnings.warnings(sample, found, clip), *complaints),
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
