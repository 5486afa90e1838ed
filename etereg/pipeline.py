"""From a checked sample to one `Fit` for each arm that is compared with the control."""

from dataclasses import replace

import numpy as np

from etereg._typing import Array
from etereg.analyses.fit import Fit, contrast_sample, scores_for
from etereg.analyses.projection import project
from etereg.analyses.splits import FIRST_REPEATS, SETTLED, largest_split_share, repeats_needed
from etereg.completion.stage import Completion, complete, needs_completion, restore
from etereg.design.sample import Sample
from etereg.estimation.models import choose_models
from etereg.exceptions import EteError, EteWarning, FitWarning
from etereg.nuisance.bootstrap import bootstrap
from etereg.nuisance.crossfit import cross_fit
from etereg.nuisance.fitting import FOLDS, stream
from etereg.nuisance.folds import check_fold_count, fewest_units, given_folds, random_folds
from etereg.nuisance.frame import StoredColumns, arm_prefix, from_frame
from etereg.nuisance.layout import plan_layout
from etereg.nuisance.learned import CrossFit
from etereg.nuisance.training import build_training, needs_dummies
from etereg.options import FitOptions
from etereg.parallel import Runner


def fit_study(sample: Sample, options: FitOptions) -> list[Fit]:
    """One fit for each of ``sample.contrasts``."""
    for arm in sample.contrasts:  # so that a bad score fails before any learner runs
        scores_for(contrast_sample(sample, arm), options.score)
    if options.nuisances is not None:
        return _stored_fits(sample, options)
    with Runner(options.n_jobs, options.progress) as runner:
        study = _Study(sample, options, runner)
        return study.settled_fits() if options.repeats == "auto" else study.fits()


def _stored_fits(study: Sample, options: FitOptions) -> list[Fit]:
    """From the user's own nuisances, with nothing fitted."""
    settings, stored = options.settings, {}
    for arm in study.contrasts:
        prefix = arm_prefix(study.arms[arm]) if len(study.contrasts) > 1 else ""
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
        fits.append(_contrast_fit(completion, arm, options, crossfit))
    return fits


def _contrast_fit(completion: Completion, arm: int, options: FitOptions, crossfit: CrossFit) -> Fit:
    study = completion.sample
    sample = contrast_sample(study, arm)
    return Fit(
        sample=sample,
        settings=options.settings,
        training=None,
        crossfit=crossfit,
        held_out=crossfit,
        bootstrap=None,
        scores=scores_for(sample, options.score),
        study=study if len(study.arms) > 2 else None,
        arm=arm,
        completed=completion.columns,
    )


class _Study:
    """The splits and the nuisances that all contrasts share."""

    def __init__(self, sample: Sample, options: FitOptions, runner: Runner) -> None:
        self.options, self.runner = options, runner
        if sample.covariates.is_absorbing and options.estimator == "moment":
            raise needs_dummies(sample, "The bootstrap of estimator='moment'", "another estimator")
        is_labelled = not options.counts_folds and options.estimator != "moment"
        labels = given_folds(sample, options.folds) if is_labelled else None
        self.sample = sample
        self.layout = plan_layout(sample, labels if labels is not None and labels.any() else None)
        self.folds = self._first_folds() if labels is None else [labels]
        if options.estimator == "eif-bc" and not (self.folds[0].any() or sample.given_columns):
            raise EteError(
                "estimator='eif-bc' measures the noise of the nuisances across folds, so it needs "
                "at least two. Use more folds, or estimator='eif' with folds=1."
            )
        self.completion = self._complete()
        self.sample = self.completion.sample
        self.training = build_training(self.sample, self.layout, options.learner, labels is None)
        self.crossfits = self._cross_fit(self.folds)

    def fits(self, notes: tuple[EteWarning, ...] = ()) -> list[Fit]:
        sample, options = self.sample, self.options
        held_out = draws = None
        if not self.folds[0].any():  # checks on the training rows would flatter the fit
            count = min(10, fewest_units(sample, self.layout))
            held_out = self._cross_fit(self._random_folds(count, range(1)))
        if options.estimator == "moment":
            size, seed, limit = options.n_boot, options.seed, sample.memory_limit
            draws = bootstrap(self.training, sample.clusters, size, seed, limit, self.runner)
        fits = []
        for arm in sample.contrasts:
            crossfit = self._described(self.crossfits[arm], notes)
            fit = _contrast_fit(self.completion, arm, options, crossfit)
            if held_out is not None:
                fit = replace(fit, held_out=self._described(held_out[arm], notes))
            if draws is not None:
                fit = replace(fit, bootstrap=replace(draws, arm=arm))
            fits.append(replace(fit, training=self.training))
        return fits

    def settled_fits(self) -> list[Fit]:
        """Add splits until they no longer matter. The result is that of asking for so many."""
        models = choose_models(self.options.model)
        while True:
            fits, done = self.fits(), len(self.folds)
            share = max(largest_split_share(project(fit, models)) for fit in fits)
            needed = repeats_needed(done, share)
            if needed == done:
                return fits if share < SETTLED else self.fits((_unsettled(done, share),))
            self.folds += self._random_folds(self.options.folds, range(done, needed))
            more = self._cross_fit(self.folds, first=done)
            self.crossfits = {arm: self.crossfits[arm].extended(more[arm]) for arm in more}

    def _complete(self) -> Completion:
        """On the first splits only, so that more repeats can be added without changing the data."""
        if not needs_completion(self.sample):
            return Completion(self.sample)
        learner, settings = self.options.learner, self.options.settings
        folds = self.folds[:FIRST_REPEATS]
        return complete(
            self.sample, self.layout, folds, learner, settings.clip, settings.seed, self.runner
        )

    def _described(self, crossfit: CrossFit, notes: tuple[EteWarning, ...]) -> CrossFit:
        """With what was done to the sample before the learners saw it."""
        return replace(
            crossfit,
            warnings=self.layout.warnings + self.completion.warnings + crossfit.warnings + notes,
            facts=self.layout.facts + self.completion.facts,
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

    def _cross_fit(self, folds: list[Array], first: int = 0) -> dict[int, CrossFit]:
        settings, known = self.options.settings, self.sample.propensity
        wants_noise = settings.estimator == "eif-bc"
        return cross_fit(
            self.training,
            folds,
            known,
            settings.clip,
            wants_noise,
            settings.seed,
            self.runner,
            first,
        )


def _unsettled(repeats: int, share: float) -> EteWarning:
    enough = 50 * int(np.ceil(repeats * (share / SETTLED) ** 2 / 50))
    return FitWarning(
        f"repeats='auto' stopped at its cap of {repeats} splits, with a split error of "
        f"{share:.0%} of a standard error; the aim is under {SETTLED:.0%}. To go further, give a "
        f"larger number, such as repeats={enough}."
    )
