"""One sample with its nuisances and scores: what every analysis starts from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial, wraps
from typing import Any, ClassVar, ParamSpec, Protocol, TypeVar

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.design.design import Design
from etereg.design.population import Population
from etereg.estimation.curve_forms import Scale
from etereg.estimation.estimator import Estimator
from etereg.estimation.expansion import Observed
from etereg.estimation.scores import Score, choose_scores
from etereg.exceptions import EteError, EteWarning, check_choice, emit, listing
from etereg.inputs.coding.outcome import Coded
from etereg.inputs.covariates.matrix import Others
from etereg.inputs.sample import Sample
from etereg.nuisance.bootstrap import Bootstrap
from etereg.nuisance.crossfit import cross_fit
from etereg.nuisance.predictions import CrossFit
from etereg.nuisance.saved_frame import to_frame
from etereg.nuisance.training_data import Training
from etereg.parallel import Runner
from etereg.thresholds import CURVE_RANGE, IN_SAMPLE_BIAS, MISPLACED_ERRORS, ROWS_PER_PATTERN

P = ParamSpec("P")
T = TypeVar("T")

KeptResults = dict[tuple[Any, ...], Any]  # by `key_of`: each function's value, or its error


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
    study: str | None = None
    chosen: tuple[tuple[str, Any], ...] = ()  # the options that it set, with their values

    def stating(self, *names: str) -> "Settings":
        """Once the caller has chosen these options."""
        return replace(self, chosen=tuple(pair for pair in self.chosen if pair[0] not in names))


class ScoreBins(Protocol):
    """What groups and curves ask of the `Bins` of a fit without rows."""

    @property
    def edges(self) -> Array: ...

    def stand_ins(self) -> tuple[Array, Array, Array, Array]: ...

    def group_means(self, cuts: Array, are_quantiles: bool) -> tuple[Array, Array]: ...

    def group_clusters(self, cuts: Array) -> Array | None: ...


@dataclass(frozen=True)
class Points:
    """What groups, rankings and figures work on: the rows, or stand-ins for bins of them."""

    t: Array  # (d, n)
    design: Design
    head_counts: Array  # all its people, those whose recorded outcome is positive, and the zeros
    values: Callable[[], Array]  # the AIPW values of (control, treated)
    mass: Array | float  # see `Fit.ranking_mass`
    bins: ScoreBins | None = None

    @property
    def ranking_weights(self) -> Array:
        return self.design.target_weights * self.mass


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

    has_rows: ClassVar[bool] = True  # see `RowlessFit`

    def __getstate__(self) -> dict[str, Any]:
        if not (self.has_rows and any(score.function for score in self.scores)):
            return vars(self)
        h = [own.h for own in (*self.crossfit.repeats, *self.held_out.repeats)]
        scores = [own.recorded(h, self.sample.pvs[own.pv].is_indicator) for own in self.scores]
        return vars(replace(self, scores=tuple(scores)))

    def need_rows(self, what: str) -> None:
        if not self.has_rows:
            raise needs_rows(what)

    @property
    def is_given(self) -> bool:
        return all(score.is_given for score in self.scores)

    @property
    def holds_score(self) -> bool:
        """Whether curves are over the scores as they are, rather than over true ones."""
        return self.settings.estimator == "aipw" or self.is_given

    @property
    def df(self) -> int | None:
        return self.sample.design.df

    @property
    def scale(self) -> Scale:
        return self.estimator.scale

    @property
    def points(self) -> Points:
        estimator, design = self.estimator, self.sample.design
        return Points(
            estimator.t, design, self.head_counts, estimator.arm_values, self.ranking_mass
        )

    @cached_property
    def ranking_mass(self) -> Array | float:
        """What multiplies each row's weight in quantiles and ranks.

        It is one, unless a wrong propensity misplaces a population's deciles of the score. Then
        only the population's own people count: for the treated, those who were treated.
        """
        design = self.sample.design
        if design.extra_mass is None:
            return 1.0
        weights = design.target_weights
        for t in self.estimator.t:
            below = t <= quantiles(t, weights, np.arange(1, 10) / 10)[:, None]
            gaps = (below - np.average(below, axis=1, weights=weights)[:, None]) * design.extra_mass
            means = gaps @ weights / len(t)
            errors = np.sqrt(design.covariance(gaps - means[:, None]).diagonal())
            if (np.abs(means) > MISPLACED_ERRORS * errors + 1e-9).any():
                return (1 + design.extra_mass).round(9).clip(0)
        return 1.0

    @cached_property
    def head_counts(self) -> Array:
        y = self.observed.y  # completion leaves a recorded 0 at or below 0
        return np.array([np.ones(len(y), dtype=bool), self.recorded_outcome > 0, y < 1e-9])

    @property
    def has_negative_outcome(self) -> bool:
        return bool(self.recorded_outcome.min() < 0)

    @property
    def has_ratios(self) -> bool:
        """Whether a table shows the ratio of the arms' means unasked."""
        return not (self.has_negative_outcome or self.sample.code_warnings)

    @property
    def sorts_by_outcome(self) -> bool:
        """Whether a score fitted on all rows sorts people by their own response, and so outcome."""
        return self.held_out is not self.crossfit and self.checker.own_row_bias() > IN_SAMPLE_BIAS

    def is_outcome(self, pv: int) -> bool:
        return np.array_equal(self.observed.m[pv], self.observed.y)

    def check_varies(self) -> None:
        self.estimator.check_varies()

    @property
    def recorded_outcome(self) -> Array:
        """Before any completion, whose values can be negative; 0 where it was unknown."""
        outcome = self.sample.outcome
        return (self.completed or {}).get(f"recorded[{outcome.name}]", outcome.values)

    @cached_property
    def observed(self) -> Observed:
        sample = self.sample
        return Observed(
            y=sample.outcome.values,
            z=sample.treatment.values,
            m=np.array([pv.values for pv in sample.pvs]),
            indicator=tuple(pv.is_indicator for pv in sample.pvs),
            design=sample.design,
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
        most = len(x) // ROWS_PER_PATTERN
        if any(len(pd.unique(column[: most + 1])) > most for column in x.T[:1]):  # a quick no
            return None
        pattern = np.zeros(len(x), dtype=np.intp)
        for column in x.T:
            codes, found = pd.factorize(column)
            pattern, seen = pd.factorize(pattern * len(found) + codes)
            if len(seen) > most:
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
        return self.settings.estimator == "eif-bc" and self.crossfit.has_noise

    def nuisance_frame(self) -> pd.DataFrame:
        """All that ``nuisances=`` needs to reproduce this fit."""
        return to_frame(self.crossfit.repeats, self.sample, self.completed)

    def cross_fit_again(self, training: Training) -> CrossFit:
        """The nuisances of a variant of ``self.training``, on the same folds."""
        settings, design = self.settings, (self.study or self.sample).design
        folds = [nuisances.fold for nuisances in self.crossfit.repeats]
        with Runner(settings.n_jobs, settings.progress) as runner:
            (found,) = cross_fit(
                [training], folds, design, settings.clip, self.is_corrected, settings.seed, runner
            )
        return found[self.arm]

    def over(self, population: Population) -> "Fit":
        """For that population, as the out-of-fold propensities define it."""
        if not population.among:
            return self
        pi = np.mean([nuisances.pi for nuisances in self.held_out.repeats], axis=0)
        design = self.sample.design.over(population, pi)
        return replace(self, sample=replace(self.sample, design=design))

    def with_score(self, option: Any) -> "Fit":
        return replace(self, scores=scores_for(self.sample, option, self.study or self.sample))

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
        return quantiles(self.estimator.t[j], self.sample.weights * self.ranking_mass, levels)

    def new_scores(self, newdata: Any) -> tuple[Array, pd.Index]:
        """The scores of new people, and their index."""
        return self._new_scores(newdata, {})

    def _new_scores(self, newdata: Any, others: Others) -> tuple[Array, pd.Index]:
        notes: list[EteWarning] = []
        x, index = self.sample.covariates.transform(newdata, notes, others)
        emit(notes)
        return self.scores_at(x), index

    def scores_at(self, x: Array) -> Array:
        """The scores that new people would get, for rows of the covariate matrix."""
        h = self.crossfit.predict(x)
        return np.array([score.value(h) for score in self.scores])

    def score_range(self, j: int) -> tuple[float, float]:
        return self.estimator.t[j].min(), self.estimator.t[j].max()

    def score_distribution(self, j: int) -> tuple[Array, Array]:
        """Values and their weights, for a histogram."""
        return self.estimator.t[j], self.sample.weights * self.ranking_mass

    def along(self, j: int, values: Array) -> Array:
        """Points where one score varies, and the others stay at their means."""
        t = np.repeat(self.scale.centre[:, None], len(values), axis=1)
        t[j] = values
        return t

    def grid(self, j: int = 0, points: int = 100) -> Array:
        """Evenly spaced values over the middle 95% of a score."""
        low, high = self.score_quantiles(j, CURVE_RANGE)
        return np.linspace(low, high, points)


def needs_rows(what: str) -> EteError:
    return EteError(
        f"{what} needs the rows, which these results do not hold. Fit a table that fits in "
        "memory, such as data.sample(frac=0.01, random_state=0).compute() of a Dask table."
    )


def kept(key: str, what: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """For a function of a fit, or of its projection, that needs the rows.

    A `RowlessFit` answers with the result that it has kept, or says that ``what`` needs the rows.
    The ``key`` is stored in pickles, so it must never change.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @wraps(function)
        def answer(*args: P.args, **kwargs: P.kwargs) -> T:
            fit: Any = getattr(args[0], "fit", args[0])
            return function(*args, **kwargs) if fit.has_rows else fit.recall((key, *args[1:]), what)

        vars(answer)["key"] = key
        return answer

    return decorate


def key_of(function: Callable[..., Any], *arguments: Any) -> tuple[Any, ...]:
    """Where a `kept` function's result stands, for these arguments after the first."""
    return (vars(function)["key"], *arguments)


def held_out(fit: Fit) -> Fit:
    """The fit with out-of-fold nuisances and its score held fixed, whatever its estimator."""
    settings = replace(fit.settings, estimator="aipw")
    return replace(fit, settings=settings, crossfit=fit.held_out, bootstrap=None)


def checking_points(fit: Fit) -> Points:
    """The points out of fold. Most fits have no others, and have computed much of them already."""
    return (fit if fit.held_out is fit.crossfit else held_out(fit)).points


def is_from(part: Fit, fit: Fit, same_nuisances: bool) -> bool:
    """Whether ``part`` has the rows and the design of ``fit``, and one of its scores.

    Values are compared, since a saved or a repeated fit is still the same one.
    """

    def arrays(own: Fit) -> list[Any]:
        found = [own.observed.y]
        if same_nuisances:
            for nuisances in own.crossfit.repeats:
                found += [nuisances.fold, nuisances.pi, nuisances.mu]
        return found

    def matches(own: Fit) -> bool:
        if not (own.has_rows and part.has_rows):
            each = (own.only(name).points.values() for name in own.score_names)
            return any(np.array_equal(values, part.points.values()) for values in each)
        ours, theirs = arrays(own), arrays(part)
        return (
            own.sample.design.is_same(part.sample.design)
            and len(ours) == len(theirs)
            and all(map(partial(np.array_equal, equal_nan=True), ours, theirs))
            and any(np.array_equal(part.estimator.t[0], t) for t in own.estimator.t)
        )

    return matches(fit) or (fit.held_out is not fit.crossfit and matches(held_out(fit)))


def scores_for(sample: Sample, option: Any, study: Sample) -> tuple[Score, ...]:
    names, indicator = [pv.name for pv in sample.pvs], [pv.is_indicator for pv in sample.pvs]
    is_given = bool(sample.given_columns)
    scores = choose_scores(option, names, indicator, is_given, pooling_share(study))
    for score in scores:
        pv = sample.pvs[score.pv]
        for arm in set(score.arms) & set(pv.unrecorded_arms):
            raise EteError(_unrecorded_words(sample, pv, score, arm))
    return scores


def pooling_share(study: Sample) -> float:
    """The treated arm's part in a pooled score. Arms share it, so that equal arms get one curve."""
    shares = study.design.shares
    treated = np.mean(shares[list(study.contrasts)])
    return float(treated / (shares[0] + treated))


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
        design=study.design.with_arms_swapped(swap),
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
