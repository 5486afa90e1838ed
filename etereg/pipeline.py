"""From a checked sample to one `Fit` for each arm that is compared with the control."""

from dataclasses import replace

import numpy as np

from etereg._typing import Array
from etereg.analyses.fit import Fit, contrast_sample, scores_for
from etereg.analyses.projection import project
from etereg.analyses.splits import FIRST_REPEATS, SETTLED, largest_split_share, repeats_needed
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
from etereg.nuisance.training import build_training
from etereg.options import FitOptions
from etereg.parallel import Runner


def fit_study(sample: Sample, options: FitOptions) -> list[Fit]:
    """One fit for each of ``sample.contrasts``."""
    for arm in sample.contrasts:  # so that a bad score fails before any learner runs
        scores_for(contrast_sample(sample, arm), options.score)
    if options.nuisances is not None:
        return [_stored_fit(sample, arm, options) for arm in sample.contrasts]
    with Runner(options.n_jobs, options.progress) as runner:
        study = _Study(sample, options, runner)
        return study.settled_fits() if options.repeats == "auto" else study.fits()


def _stored_fit(study: Sample, arm: int, options: FitOptions) -> Fit:
    sample, settings = contrast_sample(study, arm), options.settings
    prefix = arm_prefix(study.arms[arm]) if len(study.contrasts) > 1 else ""
    stored = StoredColumns(options.nuisances, sample, prefix)
    repeats = from_frame(stored, sample, settings.clip)
    given = CrossFit(repeats, given_columns=sample.given_columns)
    return Fit(sample, settings, None, given, given, None, scores_for(sample, options.score))


class _Study:
    """The splits and the nuisances that all contrasts share."""

    def __init__(self, sample: Sample, options: FitOptions, runner: Runner) -> None:
        self.options, self.runner = options, runner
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
        self.facts, self.warnings = self.layout.facts, self.layout.warnings
        self.training = build_training(self.sample, self.layout, options.learner)
        self.crossfits = self._cross_fit(self.folds)

    def fits(self, notes: tuple[EteWarning, ...] = ()) -> list[Fit]:
        sample, options, held_out = self.sample, self.options, self.crossfits
        if not self.folds[0].any():  # checks on the training rows would flatter the fit
            count = min(10, fewest_units(sample, self.layout))
            held_out = self._cross_fit(self._random_folds(count, range(1)))
        draws = None
        if options.estimator == "moment":
            size, seed, limit = options.n_boot, options.seed, sample.memory_limit
            draws = bootstrap(self.training, sample.clusters, size, seed, limit, self.runner)
        fits = []
        for arm, found in self.crossfits.items():
            contrast = contrast_sample(sample, arm)
            crossfit = self._described(found, notes)
            is_held_out = held_out is self.crossfits
            fits.append(
                Fit(
                    sample=contrast,
                    settings=options.settings,
                    training=self.training,
                    crossfit=crossfit,
                    held_out=crossfit if is_held_out else self._described(held_out[arm], notes),
                    bootstrap=None if draws is None else replace(draws, arm=arm),
                    scores=scores_for(contrast, options.score),
                    study=sample if len(sample.arms) > 2 else None,
                    arm=arm,
                )
            )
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

    def _described(self, crossfit: CrossFit, notes: tuple[EteWarning, ...]) -> CrossFit:
        """With what was done to the sample before the learners saw it."""
        return replace(
            crossfit,
            warnings=self.warnings + crossfit.warnings + notes,
            facts=self.facts,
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
