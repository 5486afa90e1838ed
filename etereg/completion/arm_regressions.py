"""One arm on one split, and its out-of-fold regressions by the fit's own learners."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, logit

from etereg._typing import Array
from etereg.completion.penalised_fits import LevelEffects, Logistic, Regressors
from etereg.exceptions import EteError
from etereg.inputs.covariates.matrix import Covariates
from etereg.nuisance.fold_fits import Complaint, guarded, key_number, predict, stream
from etereg.nuisance.folds.random_split import deal
from etereg.nuisance.glm.whitening import Whitener
from etereg.nuisance.learners.choose import ROLES, choose_learners
from etereg.nuisance.learners.interface import TrainingRows
from etereg.nuisance.learners.linear import GLM
from etereg.nuisance.training_data import Regression, Target
from etereg.parallel import Runner
from etereg.thresholds import COMPLETION_FOLDS

_STREAM = 100  # apart from those of the nuisance stage


@dataclass(frozen=True)
class Log:
    """What the fits did, for the summary. Each dict is an ordered set."""

    models: dict[str, dict[str, None]] = field(default_factory=dict)  # by what they predict
    remarks: dict[str, None] = field(default_factory=dict)
    complaints: dict[Complaint, None] = field(default_factory=dict)

    def used(self, purpose: str, model: str) -> None:
        self.models.setdefault(purpose, {})[model] = None


@dataclass(frozen=True)
class Study:
    """What all arms share."""

    x: Array
    covariates: Covariates
    levels: Array | None  # the codes of a factor too large for dummies, which ``x`` leaves out
    sites: Array | None  # see `Design.unmodelled_sites`
    weights: Array
    units: Array
    learner_option: Any
    clip: float
    seed: int
    memory_limit: float
    runner: Runner
    log: Log
    is_steadied: bool = False  # whether the weights for missing values are, as under study=


@dataclass(frozen=True)
class Arm:
    """Some rows of one arm. Other arrays that go with it have one entry for each of these rows."""

    study: Study
    code: int
    label: str
    repeat: int
    rows: Array  # positions in the sample
    fold: Array

    def part(self, chosen: Array) -> "Arm":
        return replace(self, rows=self.rows[chosen], fold=self.fold[chosen])

    @property
    def weights(self) -> Array:
        weights = self.study.weights[self.rows]
        return weights / weights.mean()

    def matrix(self, extras: dict[str, Array]) -> Array:
        """The covariates, and further columns after them."""
        x = self.study.x
        matrix = np.empty((len(self.rows), x.shape[1] + len(extras)), order="F")
        for j, column in enumerate(x.T):
            column.take(self.rows, out=matrix[:, j], mode="clip")
        for j, column in enumerate(extras.values(), x.shape[1]):
            matrix[:, j] = column
        return matrix

    def design(self, extras: dict[str, Array], order: Array | None = None) -> Regressors:
        """The whitened `matrix`, with its rows in the given order."""
        order = np.arange(len(self.rows)) if order is None else order
        matrix = self.matrix(extras)
        if self.sites is not None:
            self.sites.centre(matrix)
        whitened = Whitener.of(matrix).arrange(matrix, order)
        return Regressors(whitened, self.weights[order], self.fold[order])

    @cached_property
    def factor(self) -> LevelEffects | None:
        """The levels of a factor that was too large for dummies."""
        levels = self.study.levels
        return None if levels is None else LevelEffects(levels[self.rows], self.fold, self.weights)

    @cached_property
    def sites(self) -> LevelEffects | None:
        """The design's sites. Some are small, so their effects are cross-fitted in any case."""
        study, fold = self.study, self.fold
        if study.sites is None:
            return None
        sites = study.sites[self.rows]
        if np.ptp(fold) == 0:
            fold = deal(sites, study.units[self.rows], 10, stream(study.seed, _STREAM))
        return LevelEffects(sites, fold, self.weights)

    def regression(self, role: str, target: Target, extras: list[str]) -> Regression:
        """With the role's learner, or with a GLM where that cannot fit such a target."""
        binary: dict[str, list[bool]] = {other: [] for other in ROLES} | {role: [target.binary]}
        study = self.study
        names = [*study.covariates.names[: study.x.shape[1]], *extras]
        covariates = study.covariates if study.levels is None else None
        learner = choose_learners(study.learner_option, binary, names, covariates)[role][0]
        if learner.check(target.values, target.binary):
            study.log.remarks[f"{learner.name} cannot fit {target.name}"] = None
            learner = GLM()
        return Regression(role, target, self.code, learner, self.label)


@dataclass(frozen=True)
class _Problem:
    regression: Regression
    rows: TrainingRows
    is_usable: Array
    fold: Array
    seed: int
    path: tuple[int, ...]


def cross_predict(
    arm: Arm, regression: Regression, x: Array, is_usable: Array, persons: Array | None = None
) -> Array:
    """Predict every row of ``x`` from the usable rows of the other folds.

    ``persons`` gives each row's place in the arm, where a person has several rows.
    """
    study, target = arm.study, regression.target
    persons = np.arange(len(x)) if persons is None else persons
    path = (_STREAM, arm.repeat, key_number(f"{arm.label} {regression.role}"))
    units, fold = study.units[arm.rows], arm.fold
    if np.ptp(fold) == 0 and not regression.learner.parametric:
        # Its own training rows would flatter a flexible learner, and the errors would be too small.
        fold = deal(np.zeros(len(units)), units, COMPLETION_FOLDS, stream(study.seed, *path))
        remark = f"{regression.learner.name} was cross-fitted on {COMPLETION_FOLDS} folds"
        study.log.remarks[remark] = None
    weights = arm.weights[persons] if np.ptp(study.weights) else None
    rows = TrainingRows(
        x, target.values, weights, units[persons], target.binary, target.low, target.span
    )
    problem = _Problem(regression, rows, is_usable, fold[persons], study.seed, path)
    folds, predictions = np.unique(fold).tolist(), np.empty(len(x))
    results = study.runner.map(_fit_fold, problem, folds)
    for k, (found, complaints) in zip(folds, results, strict=True):
        predictions[problem.fold == k] = found
        study.log.complaints.update(dict.fromkeys(sorted(complaints)))
    return predictions


def _fit_fold(problem: _Problem, k: int) -> tuple[Array, set[Complaint]]:
    regression, test = problem.regression, problem.fold == k
    train = problem.is_usable & (test if test.all() else ~test)
    if not train.any():
        raise EteError(f"One fold holds all the rows that could train {regression.title}.")
    with guarded(regression) as complaints:
        rng = stream(problem.seed, *problem.path, k)
        model = regression.learner.fit(problem.rows.take(train), rng)
        predictions = predict([model], problem.rows.x[test], regression)[0]
    return predictions, complaints


def calibrated(
    predictions: Array, y: Array, weights: Array, is_usable: Array, extras: list[Array]
) -> Array:
    """Held-out chances that ``y`` is 1, with as much of their spread as the data bear out.

    They are about to be inverted, so noise must not pass for a chance near 0 or 1. The extra
    columns enter here as well, since a pipeline may have dropped them.
    """
    index = logit(predictions.clip(y[is_usable].mean() / 20, 0.999))

    def refit(columns: list[Array]) -> tuple[Array, Array]:
        x = np.column_stack(columns)
        whitener, lone_fold = Whitener.of(x[is_usable]), np.zeros(is_usable.sum(), dtype=np.intp)
        design = Regressors(whitener.apply(x[is_usable]), weights[is_usable], lone_fold)
        model = whitener.models(Logistic(design, y[is_usable]).fit(), False)
        return model(x)[0], model.slopes[0]

    fitted, slopes = refit([index, *extras])
    if slopes[0] < 0:  # held-out noise runs against the truth, and must not be turned round
        fitted, _ = refit([np.zeros(len(index)), *extras])
    return expit(fitted)
