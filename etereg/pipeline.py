"""From a checked sample to one `Fit` for each outcome, and each arm against the control."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from etereg._typing import Array
from etereg.checks.failed_curve import project_or_explain
from etereg.checks.wrong_glm import can_be_balanced, needs_balancing
from etereg.completion.complete_sample import Completion, complete, needs_completion, restore
from etereg.design.population import POPULATIONS
from etereg.estimation.working_model import Models, choose_models
from etereg.exceptions import EteError, EteWarning, FitWarning
from etereg.fit.fit import Fit, contrast_sample, scores_for
from etereg.fit.projection import Projection
from etereg.fit.split_error import largest_split_share, repeats_needed, repeats_to_settle
from etereg.fit_options import FitOptions
from etereg.inputs.sample import Sample
from etereg.memory_limit import completion_bytes, design_bytes, vector_bytes
from etereg.nuisance.bootstrap import bootstrap
from etereg.nuisance.crossfit import cross_fit
from etereg.nuisance.fold_fits import FOLDS, stream
from etereg.nuisance.folds.plan import plan_layout
from etereg.nuisance.folds.random_split import (
    check_fold_count,
    fewest_units,
    given_folds,
    random_folds,
)
from etereg.nuisance.predictions import CrossFit
from etereg.nuisance.saved_frame import StoredColumns, column_prefix, from_frame
from etereg.nuisance.training_data import Training, build_training, needs_dummies
from etereg.parallel import Runner
from etereg.recommended import for_sample, most_repeats
from etereg.thresholds import CHECKING_FOLDS, FIRST_REPEATS, SETTLED_SPLIT_ERROR


def projections(sample: Sample, options: FitOptions) -> list[Projection]:
    """The curve of each outcome and arm."""
    pairs = contrast_fits(sample, options)
    try:
        return [project_or_explain(*pair) for pair in pairs]
    except EteError:
        if "model" not in options.unstated:
            raise
    # The table and the trend test need no curve, so one that nobody asked for must not stop them.
    chosen = tuple((dict(pairs[0][0].settings.chosen) | {"model": "linear"}).items())
    fits = (replace(fit, settings=replace(fit.settings, chosen=chosen)) for fit, _ in pairs)
    return [project_or_explain(fit, choose_models("linear")) for fit in fits]


def contrast_fits(sample: Sample, options: FitOptions) -> list[tuple[Fit, Models]]:
    """The fit of each outcome and arm, with its working models."""
    options = for_sample(options, sample)
    return _with_models(_fit_study(sample, options), options.models(sample))


def bytes_per_row(sample: Sample, options: FitOptions) -> float:
    """What a fit takes for each row, beside its matrices."""
    repeats = 1 if options.repeats == "auto" else int(options.repeats)
    vectors = vector_bytes(1, len(sample.all_outcomes) * len(sample.contrasts) * repeats)
    return vectors + completion_bytes(1) * any(map(needs_completion, sample.by_outcome()))


def fit_bytes(sample: Sample, options: FitOptions) -> float:
    """What the whole fit takes."""
    matrices = design_bytes(*sample.covariates.matrix.shape)
    return matrices + sample.nobs * bytes_per_row(sample, options)


def _with_models(fits: list[list[Fit]], models: list[Models]) -> list[tuple[Fit, Models]]:
    return [(fit, model) for own, model in zip(fits, models, strict=True) for fit in own]


def _fit_study(sample: Sample, options: FitOptions) -> list[list[Fit]]:
    """For each outcome, one fit for each of ``sample.contrasts``."""
    # So that a bad score, model or population fails before any learner runs.
    for arm in sample.contrasts:
        scores_for(contrast_sample(sample, arm), options.score, sample)
    options.models(sample)
    if options.population != "all" and len(sample.arms) > 2:
        raise EteError(
            f"population={options.population!r} needs two arms: with {len(sample.arms)}, each "
            "contrast would be over other people. Choose two arms with subset=."
        )
    if options.population != "all":  # it decides the clipping, and a known one the regressions too
        design = replace(sample.design, population=POPULATIONS[options.population])
        if design.propensity is not None:
            design = design.over(design.population, design.propensity)
        sample = replace(sample, design=design)
    if options.nuisances is not None:
        return [
            _stored_fits(own, options, column_prefix(own.outcome.name) if sample.outcomes else "")
            for own in sample.by_outcome()
        ]
    with Runner(options.n_jobs, options.progress) as runner:
        most = _affordable_repeats(sample, options) if "repeats" in options.unstated else 1
        study = _Study(sample, options.choosing(repeats=min(most, FIRST_REPEATS)), runner)
        fits, chances = study.fits(), None
        is_due = can_be_balanced if options.study == "observational" else needs_balancing
        if any(is_due(fit) for own in fits for fit in own):
            chances = study.chances()
            study.balance(chances)
            fits = study.fits()
        if options.repeats == "auto":
            return study.settled(fits)
        if most > FIRST_REPEATS:
            needed = min(max(repeats_to_settle(fit) for own in fits for fit in own), most)
            if needed > FIRST_REPEATS:  # anew, since the completion too must have every split
                return _Study(sample, options.choosing(repeats=needed), runner, chances).fits()
        return fits


def _affordable_repeats(sample: Sample, options: FitOptions) -> int:
    """In time, and within the limit on memory."""
    outcomes, arms = len(sample.all_outcomes), len(sample.contrasts)
    further = vector_bytes(sample.nobs, 1 + outcomes * arms) - vector_bytes(sample.nobs)
    room = max(sample.memory_limit - fit_bytes(sample, options), 0) / further
    most = most_repeats(options, sample.nobs, len(sample.covariates.names), outcomes, arms)
    return int(min(most, 1 + room))


def _stored_fits(study: Sample, options: FitOptions, lead: str) -> list[Fit]:
    """From the user's own nuisances, with nothing fitted."""
    settings, stored = options.settings, {}
    for arm in study.contrasts:
        prefix = lead + (column_prefix(study.arms[arm]) if len(study.contrasts) > 1 else "")
        stored[arm] = StoredColumns(options.nuisances, contrast_sample(study, arm), prefix)
    completion = Completion(study)
    if needs_completion(study):
        completion = restore(study, stored[study.contrasts[0]], settings.clip)
    fits = []
    for arm, columns in stored.items():
        crossfit = CrossFit(
            repeats=from_frame(columns, contrast_sample(study, arm), settings.clip),
            warnings=completion.warnings,
            facts=completion.facts,
            given_columns=study.given_columns,
        )
        fits.append(_contrast_fit(completion, arm, options, crossfit, crossfit))
    return fits


def _contrast_fit(
    completion: Completion, arm: int, options: FitOptions, crossfit: CrossFit, held_out: CrossFit
) -> Fit:
    study = completion.sample
    sample = contrast_sample(study, arm)
    fit = Fit(
        sample=sample,
        settings=options.settings,
        training=None,
        crossfit=crossfit,
        held_out=held_out,
        bootstrap=None,
        scores=scores_for(sample, options.score, study),
        study=study if len(study.arms) > 2 else None,
        arm=arm,
        completed=completion.columns,
    )
    return fit.over(POPULATIONS[options.population])


def _must_split_clusters(sample: Sample, options: FitOptions) -> bool:
    """A completion learns each block's attrition from that block's rows in the other folds."""
    clusters = sample.design.n_clusters or 0
    if not options.splits_at_random or clusters < max(options.folds, CHECKING_FOLDS):
        return True
    return any(map(needs_completion, sample.by_outcome()))


@dataclass
class _Outcome:
    """One outcome's completed sample, its regressions, and their cross-fit for each arm."""

    completion: Completion
    training: Training
    crossfits: dict[int, CrossFit] = field(default_factory=dict)


class _Study:
    """The splits and the nuisances that all outcomes and contrasts share.

    With ``chances``, it starts as `balance` would leave it.
    """

    def __init__(
        self, sample: Sample, options: FitOptions, runner: Runner, chances: Array | None = None
    ) -> None:
        self.sample, self.options, self.runner = sample, options, runner
        if sample.covariates.is_absorbing and options.estimator == "moment":
            raise needs_dummies(sample, "The bootstrap of estimator='moment'", "another estimator")
        is_labelled = not options.counts_folds and options.estimator != "moment"
        labels = given_folds(sample, options.folds) if is_labelled else None
        own_folds = labels if labels is not None and labels.any() else None
        self.layout = plan_layout(sample, own_folds, _must_split_clusters(sample, options))
        self.folds = self._first_folds() if labels is None else [labels]
        if options.estimator == "eif-bc" and not (self.folds[0].any() or sample.given_columns):
            raise EteError(
                "estimator='eif-bc' measures the noise of the nuisances across folds, so it needs "
                "at least two. Use more folds, or estimator='eif' with folds=1."
            )
        self.outcomes = [
            _Outcome(own, build_training(own.sample, self.layout, options.learner, labels is None))
            for own in map(self._complete, sample.by_outcome())
        ]
        if chances is None:
            self._fit_outcomes()
        else:
            self.balance(chances)

    def chances(self) -> Array:
        """Each row's fitted chance of each arm, in the first split; under ``study=``, in a few."""
        chances = np.ones((len(self.sample.arms), self.sample.nobs))
        for arm, crossfit in self.outcomes[0].crossfits.items():
            splits = crossfit.repeats[: FIRST_REPEATS if self.options.study else 1]
            chances[[0, arm]] = np.mean([own.propensities for own in splits], axis=0)
        return chances

    def balance(self, chances: Array) -> None:
        """Fit again, with each arm weighted by the inverse of its chance."""
        design = self.sample.design
        fitted = replace(design, propensity=chances).over(design.population, chances[1])
        for outcome in self.outcomes:
            outcome.training = outcome.training.balanced_by(fitted)
        self._fit_outcomes()

    def _fit_outcomes(self) -> None:
        for outcome, crossfits in zip(self.outcomes, self._cross_fit(self.folds), strict=True):
            outcome.crossfits = crossfits

    def fits(self, notes: tuple[EteWarning, ...] = ()) -> list[list[Fit]]:
        held_out: Sequence[dict[int, CrossFit] | None] = [None] * len(self.outcomes)
        if not self.folds[0].any():  # checks on the training rows would flatter the fit
            count = min(CHECKING_FOLDS, fewest_units(self.sample, self.layout))
            held_out = self._cross_fit(self._random_folds(count, range(1)))
        return [self._fits_of(*pair, notes) for pair in zip(self.outcomes, held_out, strict=True)]

    def settled(self, fits: list[list[Fit]]) -> list[list[Fit]]:
        """Add splits until they no longer matter. The result is that of asking for so many."""
        while True:
            done = len(self.folds)
            pairs = _with_models(fits, self.options.models(self.sample))
            share = max(largest_split_share(project_or_explain(*pair)) for pair in pairs)
            needed = repeats_needed(done, share)
            if needed == done:
                is_settled = share < SETTLED_SPLIT_ERROR
                return fits if is_settled else self.fits((_unsettled(done, share),))
            self.folds += self._random_folds(self.options.folds, range(done, needed))
            for own, more in zip(self.outcomes, self._cross_fit(self.folds, done), strict=True):
                own.crossfits = {arm: own.crossfits[arm].extended(more[arm]) for arm in more}
            fits = self.fits()

    def _fits_of(
        self, outcome: _Outcome, held_out: dict[int, CrossFit] | None, notes: tuple[EteWarning, ...]
    ) -> list[Fit]:
        sample, options, draws = self.sample, self.options, None
        if options.estimator == "moment":
            size, seed, limit = options.n_boot, options.seed, sample.memory_limit
            draws = bootstrap(outcome.training, sample.design, size, seed, limit, self.runner)
        fits = []
        for arm in sample.contrasts:
            crossfit = checking = self._described(outcome, outcome.crossfits[arm], notes)
            if held_out is not None:
                checking = self._described(outcome, held_out[arm], notes)
            fit = _contrast_fit(outcome.completion, arm, options, crossfit, checking)
            own_draws = None if draws is None else replace(draws, arm=arm)
            fits.append(replace(fit, training=outcome.training, bootstrap=own_draws))
        return fits

    def _complete(self, sample: Sample) -> Completion:
        """Without ``study=``, on the first splits only, so that more can be added to them."""
        if not needs_completion(sample):
            return Completion(sample)
        learner, settings = self.options.learner, self.options.settings
        is_recommended = settings.study is not None
        folds = self.folds if is_recommended else self.folds[:FIRST_REPEATS]
        clip, seed = settings.clip, settings.seed
        return complete(
            sample, self.layout, folds, learner, clip, seed, self.runner, is_recommended
        )

    def _described(
        self, outcome: _Outcome, crossfit: CrossFit, notes: tuple[EteWarning, ...]
    ) -> CrossFit:
        """With what was done to the sample before the learners saw it."""
        completion = outcome.completion
        return replace(
            crossfit,
            warnings=self.layout.warnings + completion.warnings + crossfit.warnings + notes,
            facts=self.layout.facts + outcome.training.facts + completion.facts,
            pooling=self.layout.pooling,
            given_columns=self.sample.given_columns,
        )

    def _first_folds(self) -> list[Array]:
        options = self.options
        if not options.splits_at_random:
            return [np.zeros(self.sample.nobs, dtype=np.intp)]
        repeats = FIRST_REPEATS if options.repeats == "auto" else int(options.repeats)
        return self._random_folds(options.folds, range(repeats))

    def _random_folds(self, count: int, repeats: range) -> list[Array]:
        check_fold_count(self.sample, self.layout, count)
        streams = (stream(self.options.seed, FOLDS, repeat) for repeat in repeats)
        return [random_folds(self.sample, self.layout, count, rng) for rng in streams]

    def _cross_fit(self, folds: list[Array], first: int = 0) -> list[dict[int, CrossFit]]:
        settings = self.options.settings
        return cross_fit(
            [outcome.training for outcome in self.outcomes],
            folds,
            self.sample.design,
            settings.clip,
            settings.estimator == "eif-bc",
            settings.seed,
            self.runner,
            first,
        )


def _unsettled(repeats: int, share: float) -> EteWarning:
    enough = 50 * int(np.ceil(repeats * (share / SETTLED_SPLIT_ERROR) ** 2 / 50))
    return FitWarning(
        f"repeats='auto' stopped at its cap of {repeats} splits, with a split error of {share:.0%} "
        f"of a standard error; the aim is under {SETTLED_SPLIT_ERROR:.0%}. To go further, give a "
        f"larger number, such as repeats={enough}.",
        code="unsettled-splits",
    )
