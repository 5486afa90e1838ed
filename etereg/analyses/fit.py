"""One sample with its nuisances and scores: what every analysis starts from."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.design.coding import Coded
from etereg.design.sample import Sample
from etereg.estimation.estimator import Estimator
from etereg.estimation.expansion import Observed
from etereg.estimation.scores import Score, choose_scores
from etereg.exceptions import EteError, check_choice, listing
from etereg.nuisance.bootstrap import Bootstrap
from etereg.nuisance.crossfit import cross_fit
from etereg.nuisance.frame import to_frame
from etereg.nuisance.learned import CrossFit
from etereg.nuisance.training import Training
from etereg.parallel import Runner

_ROWS_PER_PATTERN = 20  # from here on, the covariates count as discrete


@dataclass(frozen=True)
class Settings:
    """The options that still matter once the nuisances are fitted."""

    estimator: str
    clip: float
    seed: int
    n_boot: int
    n_jobs: int | None
    progress: bool | None
    random_folds: bool = True  # whether repeats= could have been given


@dataclass(frozen=True)
class Fit:
    """``held_out`` is ``crossfit`` unless that was fitted on all rows, which flatters any check."""

    sample: Sample
    settings: Settings
    training: Training | None  # None with the user's own nuisances
    crossfit: CrossFit
    held_out: CrossFit
    bootstrap: Bootstrap | None
    scores: tuple[Score, ...]
    study: Sample | None = None  # with several arms, the sample in the codes that training uses
    arm: int = 1  # the treated arm's code there
    completed: Mapping[str, Array] | None = None  # the completion's columns of ``res.nuisances``

    @cached_property
    def observed(self) -> Observed:
        sample = self.sample
        return Observed(
            y=sample.outcome.values,
            z=sample.treatment.values,
            m=np.array([pv.values for pv in sample.pvs]),
            indicator=tuple(pv.is_indicator for pv in sample.pvs),
            weights=sample.weights,
            clusters=sample.clusters,
            blocks=sample.blocks,
        )

    @cached_property
    def estimator(self) -> Estimator:
        repeats, method = self.crossfit.repeats, self.settings.estimator
        return Estimator(self.observed, repeats, self.scores, method, self.bootstrap)

    @cached_property
    def checker(self) -> Estimator:
        """The bias-corrected estimator on held-out nuisances, for diagnostics."""
        if self.settings.estimator == "eif-bc":
            return self.estimator
        return Estimator(self.observed, self.held_out.repeats, self.scores, "eif-bc")

    @cached_property
    def patterns(self) -> Array | None:
        """A code for each row's covariates, if they take few patterns and decide the score."""
        x = self.sample.covariates.matrix
        pattern = np.zeros(len(x), dtype=np.intp)
        for column in x.T:
            codes, found = pd.factorize(column)
            pattern, seen = pd.factorize(pattern * len(found) + codes)
            if len(seen) * _ROWS_PER_PATTERN > len(x):
                return None
        if self.training is None:  # the user's own predictions may rest on other covariates
            first = self.crossfit.repeats[0]
            cells = pd.DataFrame(first.h.reshape(-1, len(x)).T).groupby([pattern, first.fold])
            if (cells.nunique() > 1).any(axis=None):
                return None
        return pattern

    @property
    def score_names(self) -> list[str]:
        return [score.name for score in self.scores]

    @property
    def is_corrected(self) -> bool:
        return self.settings.estimator == "eif-bc" and self.crossfit.repeats[0].noise is not None

    def nuisance_frame(self) -> pd.DataFrame:
        """All that ``nuisances=`` needs to reproduce this fit."""
        return to_frame(self.crossfit.repeats, self.sample, self.completed)

    def cross_fit_again(self, training: Training) -> CrossFit:
        """The nuisances of a variant of ``self.training``, on the same folds."""
        settings, known = self.settings, (self.study or self.sample).propensity
        folds = [nuisances.fold for nuisances in self.crossfit.repeats]
        with Runner(settings.n_jobs, settings.progress) as runner:
            found = cross_fit(
                training, folds, known, settings.clip, self.is_corrected, settings.seed, runner
            )
        return found[self.arm]

    def with_score(self, option: Any) -> "Fit":
        return replace(self, scores=scores_for(self.sample, option))

    def position(self, score: str | None) -> int:
        """Which of the scores is meant."""
        if score is None and len(self.scores) > 1:
            raise EteError(
                f"This fit has several scores ({listing(self.score_names)}). "
                f"Say which, as in score={self.score_names[0]!r}."
            )
        if score is None or (len(self.scores) == 1 and score == self.scores[0].kind):
            return 0
        check_choice("score", score, self.score_names)
        return self.score_names.index(score)

    def only(self, score: str | None) -> "Fit":
        """The same fit with just one of its scores."""
        chosen = self.scores[self.position(score)]
        return self if len(self.scores) == 1 else replace(self, scores=(chosen,))

    def score_quantiles(self, j: int, levels: Any) -> Array:
        return quantiles(self.estimator.t[j], self.sample.weights, levels)

    def grid(self, j: int = 0, points: int = 100) -> Array:
        """Evenly spaced values over the middle 95% of a score."""
        low, high = self.score_quantiles(j, [0.025, 0.975])
        return np.linspace(low, high, points)


def held_out(fit: Fit) -> Fit:
    """The fit with out-of-fold nuisances and its score held fixed, whatever its estimator."""
    settings = replace(fit.settings, estimator="aipw")
    return replace(fit, settings=settings, crossfit=fit.held_out, bootstrap=None)


def is_from(part: Fit, fit: Fit, same_nuisances: bool) -> bool:
    """Whether ``part`` has the rows and the design of ``fit``, and one of its scores.

    Values are compared, since a saved or a repeated fit is still the same one.
    """

    def arrays(own: Fit) -> list[Any]:
        seen = own.observed
        found = [seen.y, seen.z, seen.weights, seen.clusters, seen.blocks]
        if same_nuisances:
            for nuisances in own.crossfit.repeats:
                found += [nuisances.fold, nuisances.pi, nuisances.mu]
        return found

    def matches(own: Fit) -> bool:
        ours, theirs = arrays(own), arrays(part)
        return (
            len(ours) == len(theirs)
            and all(map(_are_equal, ours, theirs))
            and any(np.array_equal(part.estimator.t[0], t) for t in own.estimator.t)
        )

    return matches(fit) or (fit.held_out is not fit.crossfit and matches(held_out(fit)))


def _are_equal(ours: Array | None, theirs: Array | None) -> bool:
    if ours is None or theirs is None:
        return ours is theirs
    return np.array_equal(ours, theirs, equal_nan=True)


def scores_for(sample: Sample, option: Any) -> tuple[Score, ...]:
    names, indicator = [pv.name for pv in sample.pvs], [pv.is_indicator for pv in sample.pvs]
    scores = choose_scores(option, names, indicator, given=bool(sample.given_columns))
    for score in scores:
        pv = sample.pvs[score.pv]
        for arm in set(score.arms) & set(pv.unrecorded_arms):
            raise EteError(_unrecorded_words(sample, pv, score, arm))
    return scores


def _unrecorded_words(sample: Sample, pv: Coded, score: Score, arm: int) -> str:
    where = f"arm {sample.arms[arm]!r}"
    if len(sample.arms) == 2:
        where = f"the {('control', 'treated')[arm]} arm"
    remedy = "Record it there"
    if 1 - arm not in pv.unrecorded_arms:
        remedy = f"Use score='s{1 - arm}', which needs only the other arm"
    return (
        f"{pv.name!r} is not recorded in {where}, which the score {score.kind!r} needs. {remedy}. "
        "Or, if it is zero there by design, as when controls cannot get the treatment, fill it "
        "with 0 in that arm."
    )


def contrast_sample(study: Sample, arm: int) -> Sample:
    """The same rows, with ``arm`` recoded as the treated one by a swap with arm 1."""
    if len(study.arms) == 2:
        return study
    swap = np.arange(len(study.arms))
    swap[[1, arm]] = arm, 1

    def recoded(variable: Coded) -> Coded:
        unrecorded = tuple(sorted(int(swap[a]) for a in variable.unrecorded_arms))
        return replace(variable, unrecorded_arms=unrecorded)

    treatment = replace(
        study.treatment,
        values=swap[study.treatment.values.astype(np.intp)].astype(float),
        coding=f"treated = {study.arms[arm]}, control = {study.arms[0]}",
    )
    return replace(
        study,
        treatment=treatment,
        pvs=tuple(map(recoded, study.pvs)),
        propensity=None if study.propensity is None else study.propensity[swap],
        arms=tuple(study.arms[a] for a in swap),
        contrasts=(1,),
    )


def quantiles(values: Array, weights: Array, levels: Any) -> Array:
    """Weighted quantiles, which are numpy's own if the weights are equal."""
    if np.ptp(weights) == 0:
        return np.quantile(values, levels)
    order = np.argsort(values)
    order = order[weights[order] > 0]
    ranks = np.cumsum(weights[order]) - weights[order] / 2
    return np.interp(levels, (ranks - ranks[0]) / (ranks[-1] - ranks[0]), values[order])
