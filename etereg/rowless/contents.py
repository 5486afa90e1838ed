"""The list of what a fit without rows holds, and of what may go into a shared file.

Nothing is copied unless it is named here. docs/input.md states the same list for users.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from etereg.checks import overlap_balance, score_strength
from etereg.checks.discrimination import discrimination
from etereg.checks.model_misfit import misfit_notes
from etereg.checks.monotonicity import check_monotonicity
from etereg.checks.randomisation import randomisation_gains
from etereg.estimation.curve_forms import Curve
from etereg.estimation.quasi_likelihood import QuasiCurve
from etereg.estimation.scores import Score
from etereg.exceptions import WITHHELD, DataWarning, EteError, EteWarning, emit
from etereg.fit import split_error, weak_score_sets
from etereg.fit.across_contrasts import joinable
from etereg.fit.constant_ratio import null_slopes
from etereg.fit.fit import Fit, KeptResults, held_out, key_of
from etereg.fit.projection import Projection, average_effect, flat_contrasts
from etereg.fit.trend_test import trend_slopes
from etereg.inputs.coding.outcome import Coded, Event
from etereg.inputs.sample import Rows, Sample
from etereg.nuisance.training_data import Training
from etereg.rowless.bins import bins_of
from etereg.rowless.fit import (
    Absent,
    RowlessCrossFit,
    RowlessDesign,
    RowlessFit,
    RowlessSample,
    RowlessVariable,
    Scorer,
    keeping,
)
from etereg.rowless.inspection import holds_data
from etereg.rowless.scorer import (
    FROM_OLD_FILE,
    NO_FUNCTION,
    functions_hold_data,
    names_only,
    shareable_scorer,
)
from etereg.thresholds import ROWS_PER_BIN

_DESIGN = "names population df n_clusters n_blocks survey_counts shares"
_VARIABLE = "name coding unrecorded_arms is_completed_indicator is_completed_time is_indicator"
_EVENT = "measure horizon event_name cause unit time_name"
_ROWS = "outside_subset zero_weight dropped missing unassigned in_dropped_blocks filled_covariates"
_SAMPLE = "formula arms contrasts given_columns labels nobs arm_sizes"
_CROSSFIT = "learners noise_method ensemble_weights n_folds n_repeats has_noise"
# The lines of the summary that hold only names and counts.
_FACTS = "Folds Balancing Missing Censored Completion Assumption Shards Caution"


def outline(fit: Fit, scorer: Scorer, is_shared: bool = False) -> RowlessFit:
    """All of a fit but its bins and its kept results. If it is to be shared, it quotes nobody."""
    names = [*scorer.covariates.names, *(own.name for own in scorer.covariates.variables.values())]
    public = set(map(repr, names)) if is_shared else None
    facts = fit.crossfit.facts
    if is_shared:
        facts = tuple((key, text if key in _FACTS.split() else WITHHELD) for key, text in facts)
    crossfit = keeping(
        RowlessCrossFit,
        fit.crossfit,
        _CROSSFIT,
        warnings=_warnings(fit.crossfit.warnings, public),
        facts=facts,
        pv_models=scorer.models,
        pooling=scorer.pooling,
        given_columns=scorer.given_columns,
    )
    return RowlessFit(
        sample=_sample(fit, fit.sample, scorer, public),
        study=fit.study and _sample(fit, fit.study, scorer, public),
        settings=fit.settings,
        training=fit.training and keeping(Training, fit.training, "is_balanced"),
        crossfit=crossfit,
        held_out=crossfit if fit.held_out is fit.crossfit else replace(crossfit),
        bootstrap=_absent(fit.bootstrap),
        completed=dict.fromkeys(fit.completed or (), _absent(fit.completed)),
        scores=fit.scores,
        arm=fit.arm,
        common_scale=fit.scale,
        outcome_pvs=tuple(map(fit.is_outcome, range(len(fit.sample.pvs)))),
        no_predictions=scorer.refusal,
        shareable=scorer if is_shared else None,
        bins=(),
        own_bins=(None,) * len(fit.scores),
        results={},
        other_levels={},
    )


def _absent(thing: Any) -> Any:
    return None if thing is None else Absent()


def _sample(fit: Fit, sample: Sample, scorer: Scorer, public: Collection[str] | None) -> Sample:
    design, rows = sample.design, sample.rows
    dropped = rows.dropped_blocks if public is None else (WITHHELD,) * len(rows.dropped_blocks)
    return keeping(
        RowlessSample,
        sample,
        _SAMPLE,
        outcome=_variable(sample, sample.outcome, fit.has_negative_outcome),
        treatment=keeping(Coded, sample.treatment, "name coding"),
        pvs=tuple(_variable(sample, pv, pv.is_negative) for pv in sample.pvs),
        outcomes=tuple(_variable(sample, own, own.is_negative) for own in sample.outcomes),
        covariates=scorer.covariates,
        design=keeping(RowlessDesign, design, _DESIGN),
        rows=keeping(Rows, rows, f"{_ROWS} flow lost_as", dropped_blocks=dropped),
        warnings=_warnings(sample.warnings, public),
    )


def _variable(sample: Sample, coded: Coded, is_negative: bool) -> Coded:
    event = coded.event
    if event is not None:
        event = keeping(Event, event, _EVENT, counted=event.counts(sample.design.arm))
    names = f"{_VARIABLE} spread"
    return keeping(RowlessVariable, coded, names, event=event, is_negative=is_negative)


def _warnings(
    raised: Sequence[EteWarning], public: Collection[str] | None
) -> tuple[EteWarning, ...]:
    """Of all that they quote, only the ``public`` names stay. None keeps everything."""
    if public is None:
        return tuple(raised)
    unknown = "A warning of an earlier etereg is left out, since it may quote people's values."
    return tuple(
        type(warning)(unknown, code=warning.code)
        if warning.code == EteWarning.code
        else warning.reworded(quote=lambda _, text: text if text in public else WITHHELD)
        for warning in raised
    )


def for_sharing(
    projections: Sequence[Projection], warnings: Sequence[Sequence[EteWarning]]
) -> list[Projection]:
    """Each contrast of one study, with the warnings of its fit. They can still be joined."""
    fits = [projection.fit for projection in projections]
    estimates = joinable([projection.estimate for projection in projections], fits)
    each = [_kept_results(projection) for projection in projections]
    for key in (key_of(average_effect), key_of(trend_slopes), key_of(null_slopes)):
        joined = joinable([results.get(key) for results in each], fits)
        for results, found in zip(each, joined, strict=True):
            if key in results:
                results[key] = found
    shared, refusals = [], {}
    for own, estimate, results, raised in zip(projections, estimates, each, warnings, strict=True):
        if any(holds_data(model.eta, own.fit) for model in own.models):
            raise EteError(
                "The working model's eta holds data, and every curve needs it, so these results "
                "cannot be saved with remove_data=True. Let eta refer to a few fixed numbers only, "
                "and not to a table or a column."
            )
        fit = _shared_fit(own.fit, results, raised)
        curves = (_shared_curve(own.curves[0], fit), _shared_curve(own.curves[1], fit))
        shared.append(Projection(fit, own.models, curves, estimate, own.has_high_leverage))
        refusals[fit.no_predictions] = DataWarning(fit.no_predictions, code="file-cannot-predict")
    emit(warning for text, warning in refusals.items() if text)
    return shared


def _shared_fit(fit: Fit, results: KeptResults, warnings: Sequence[EteWarning]) -> RowlessFit:
    if isinstance(fit, RowlessFit):
        scorer, bins, own_bins = _scorer_again(fit), fit.bins, fit.own_bins
    else:
        each = [fit.only(name) for name in fit.score_names]
        scorer, bins = shareable_scorer(fit), tuple(bins_of(held_out(own), own) for own in each)
        own_bins = tuple(
            None if own.held_out is own.crossfit or own.sorts_by_outcome else bins_of(own, own)
            for own in each
        )
    if min(own.head_counts[0].reshape(-1, 3).sum(axis=1).min() for own in bins) < ROWS_PER_BIN:
        raise EteError(
            f"A shared file needs {ROWS_PER_BIN} people in each bin of the score. The study has "
            "fewer, or these results were saved by etereg 0.3.0 and must be fitted again."
        )
    crossfit = replace(fit.crossfit, warnings=tuple(warnings))
    checking = crossfit if fit.held_out is fit.crossfit else fit.held_out
    found = outline(replace(fit, crossfit=crossfit, held_out=checking), scorer, is_shared=True)
    return replace(
        found,
        scores=tuple(_shared_score(score, scorer) for score in fit.scores),
        bins=bins,
        own_bins=own_bins,
        results=_shared_results(results, scorer.covariates.names),
    )


def _scorer_again(fit: RowlessFit) -> Scorer:
    """A function may have come to hold data since the fit, through a global that it reads."""
    covariates, scorer = fit.sample.covariates, fit.shareable
    if scorer is None:
        names = [WITHHELD if "[" in name else name for name in covariates.names]
        return names_only(replace(covariates, names=names), FROM_OLD_FILE)
    if scorer.refusal:
        return scorer
    if functions_hold_data(fit, scorer.covariates):
        return names_only(scorer.covariates, NO_FUNCTION)
    others = {k for k, own in covariates.variables.items() if own.name in fit.other_levels}
    partly_named = scorer.covariates.partly_named | others
    return replace(scorer, covariates=replace(scorer.covariates, partly_named=partly_named))


def _shared_score(score: Score, scorer: Scorer) -> Score:
    """Its function serves only to predict."""
    function = _absent(score.function) if scorer.refusal else score.function
    return Score(score.name, score.kind, score.pv, function, score.treated_share)


def _shared_curve(curve: Curve, fit: Fit) -> Curve:
    """Over a score that is held fixed, an edge is a fraction of the lowest person's score."""
    if not (isinstance(curve, QuasiCurve) and fit.holds_score):
        return curve
    edges = (float(f"{edge:.0e}") if edge and edge < 1e-6 else edge for edge in curve.edges)
    return replace(curve, edges=tuple(edges))


def _shared_results(results: KeptResults, names: Sequence[str]) -> KeptResults:
    """The extreme propensities are two people's, and the balance names each level."""
    overlap, balance = key_of(overlap_balance.overlap), key_of(overlap_balance.balance)
    ends = {end: float(np.round(results[overlap][end], 3)) for end in ("min", "max")}
    results = results | {overlap: results[overlap] | ends}
    if balance in results:
        table = results[balance]
        results[balance] = table[table.index.isin(names)].copy()
    return results


def _kept_results(projection: Projection) -> KeptResults:
    """All that the summary, the diagnostics and the report ask of the rows."""
    fit = projection.fit
    if isinstance(fit, RowlessFit):
        return dict(fit.results)
    of_fit: list[Callable[..., Any]] = [average_effect, trend_slopes, discrimination]
    of_fit += [overlap_balance.overlap, overlap_balance.balance, overlap_balance.nuisance_fit]
    calls: list[tuple[Any, ...]] = [(function, fit) for function in of_fit]
    calls += [(flat_contrasts, projection), (misfit_notes, projection)]
    calls += [(randomisation_gains, projection), (split_error.split_error, projection)]
    calls += [(score_strength.pooling_offer, fit, j) for j in range(len(fit.scores))]
    calls += [(check_monotonicity, fit, score.pv) for score in fit.scores if score.is_principal]
    strength = score_strength.score_strength(fit)
    if strength is not None:
        calls.append((score_strength.shape_strength, projection))
    if fit.crossfit.n_repeats > 1:
        calls.append((split_error.largest_split_share, projection))
        calls.append((split_error.table_split_share, fit))
    if projection.is_relative and not projection.is_tautology:
        calls.append((null_slopes, projection))
    if not (fit.holds_score or projection.is_flat or projection.is_tautology):
        calls.append((weak_score_sets.covariance_test, projection))
        calls += [(weak_score_sets.line_moments, fit)] * weak_score_sets.has_line(projection)
    results: KeptResults = {key_of(score_strength.score_strength): strength}
    for function, subject, *rest in calls:
        try:
            results[key_of(function, *rest)] = function(subject, *rest)
        except EteError as error:
            results[key_of(function, *rest)] = EteError(str(error))
    return results
