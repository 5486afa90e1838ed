"""Cross-fit the nuisances, and measure their estimation noise."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from etereg._typing import Array
from etereg.exceptions import DataWarning, EteError, EteWarning, FitWarning
from etereg.nuisance.fitting import FoldFit, FoldTask, Splits, fit_fold, fit_glms, predict
from etereg.nuisance.glm.algebra import Whitener, chunks
from etereg.nuisance.learners.ensemble import Ensemble
from etereg.nuisance.nuisances import Nuisances
from etereg.nuisance.training import Target, Training
from etereg.parallel import Runner

FoldModels = Callable[[Array], Array]  # one row of predictions per model


@dataclass(frozen=True)
class PVModel:
    """Predicts a post-treatment variable in one arm by the mean of all its fold models."""

    target: Target
    members: list[FoldModels]

    def __call__(self, x: Array) -> Array:
        means = [models(x).mean(axis=0) for models in self.members]
        return self.target.restore(np.mean(means, axis=0))


@dataclass(frozen=True)
class CrossFit:
    """The nuisances of each repeat, and what was learned on the way."""

    repeats: tuple[Nuisances, ...]
    pv_models: tuple[list[PVModel], ...] = ()  # by arm; empty for the user's own nuisances
    learners: dict[str, str] = field(default_factory=dict)  # by role
    noise_method: str = ""
    ensemble_weights: dict[str, dict[str, float]] = field(default_factory=dict)
    warnings: tuple[EteWarning, ...] = ()
    facts: tuple[tuple[str, str], ...] = ()  # labelled sentences on what was done, for the summary

    def predict(self, x: Array) -> Array:
        """``h`` for new rows."""
        return np.array([[model(x) for model in models] for models in self.pv_models])


def cross_fit(
    training: Training,
    folds: list[Array],
    known: Array | None,
    clip: float,
    want_noise: bool,
    seed: int,
    runner: Runner,
) -> CrossFit:
    """Fit every regression on every split.

    The noise of GLMs comes free, by the fold jackknife. Other learners need paired halves, which
    are used only if ``want_noise``. An arm's regressions share one method, since their noise
    covariance is needed.
    """
    regressions = training.regressions
    in_arms = [key for key, regression in regressions.items() if regression.arm is not None]
    crossed = folds[0].max() > 0
    jackknife = crossed and all(regressions[key].learner.parametric for key in in_arms)
    halves = crossed and want_noise and not jackknife
    halved = set(in_arms if halves else ())
    glm_keys = [key for key, r in regressions.items() if r.is_glm and key not in halved]
    notes: list[EteWarning] = []
    whitener = None
    if any(regression.learner.parametric for regression in regressions.values()):
        whitener = Whitener.of(training.x)
        _check_support(training, folds[0], whitener.width, halved, notes)
    splits = Splits(training, folds, whitener, glm_keys, seed)

    def keeps(key: str) -> bool:
        return regressions[key].role == "pv" or (jackknife and key in in_arms)

    tasks = [
        FoldTask(repeat, k, key, key in halved, keeps(key))
        for repeat, fold in enumerate(folds)
        for k in range(fold.max() + 1)
        for key in regressions
        if key not in glm_keys
    ]
    models: list[dict[str, FoldModels]] = _fit_glms(splits, runner)
    fits: list[dict[str, list[FoldFit]]] = [defaultdict(list) for _ in folds]
    for task, fit in zip(tasks, runner.map(fit_fold, splits, tasks), strict=True):
        fits[task.repeat][task.key].append(fit)
    for repeat, found in enumerate(fits):
        for key in filter(keeps, found):
            members = [model for fit in found[key] for model in fit.models]
            models[repeat][key] = partial(predict, members, regression=regressions[key])

    method = "fold jackknife" if jackknife else "paired halves" if halves else ""
    every = [(key, fit) for found in fits for key in found for fit in found[key]]
    notes += map(FitWarning, sorted({text for _, fit in every for text in fit.complaints})[:3])
    learners: dict[str, dict[str, None]] = defaultdict(dict)
    for regression in regressions.values():
        learners[regression.role][regression.learner.name] = None
    return CrossFit(
        repeats=tuple(
            _assemble(training, *split, method, known, clip)
            for split in zip(folds, models, fits, strict=True)
        ),
        pv_models=tuple(
            [
                PVModel(regressions[key].target, [found[key] for found in models])
                for key in keys[:-1]
            ]
            for keys in training.slots
        ),
        learners={role: ", ".join(names) for role, names in learners.items()},
        noise_method=method,
        ensemble_weights=_ensemble_weights(training, every),
        warnings=tuple(notes),
    )


def _fit_glms(splits: Splits, runner: Runner) -> list[dict[str, FoldModels]]:
    repeats = range(len(splits.folds))
    if not splits.glm_keys:
        return [{} for _ in repeats]
    if len(repeats) > 1:
        return [dict(found) for found in runner.map(fit_glms, splits, repeats)]
    runner.expect(len(splits.glm_keys))  # a lone task gains nothing from a worker
    return [dict(fit_glms(splits, 0, runner.advance))]


def _assemble(
    training: Training,
    fold: Array,
    models: dict[str, FoldModels],
    fits: dict[str, list[FoldFit]],
    method: str,
    known: Array | None,
    clip: float,
) -> Nuisances:
    """Each row's out-of-fold predictions, and the products of their noise deviations."""
    n, width = training.x.shape
    pvs = len(training.slots[0]) - 1
    from_folds = {key: _scatter(found, fold) for key, found in fits.items()}
    means = {key: np.empty(n) for key in training.regressions}
    noise = np.empty((2, pvs, pvs + 1, n)) if method else None
    for rows in chunks(0, n, width):
        x, own = training.x[rows], (fold[rows], np.arange(rows.stop - rows.start))
        deviations = {}
        for key, regression in training.regressions.items():
            jackknifed = method == "fold jackknife" and regression.arm is not None
            if key in from_folds and not jackknifed:
                both = regression.target.restore(from_folds[key][:, rows])
                means[key][rows] = both.mean(axis=0)
                deviations[key] = (both[:1] - both[-1:]) / 2
            elif jackknifed:
                each = regression.target.restore(models[key](x))
                means[key][rows] = each[own]
                each -= each.mean(axis=0)
                deviations[key] = each
            else:
                means[key][rows] = regression.target.restore(models[key](x)[own])
        if noise is not None:
            for arm, keys in enumerate(training.slots):
                for j, k in np.ndindex(pvs, pvs + 1):
                    first, second = deviations[keys[j]], deviations[keys[k]]
                    noise[arm, j, k, rows] = np.einsum("kn,kn->n", first, second)
    return Nuisances(
        pi=means["pi"].clip(clip, 1 - clip) if known is None else known,
        h=np.array([[means[key] for key in keys[:-1]] for keys in training.slots]),
        mu=np.array([means[keys[-1]] for keys in training.slots]),
        fold=fold,
        noise=noise,
    )


def _scatter(fits: list[FoldFit], fold: Array) -> Array:
    out = np.empty((len(fits[0].predictions), len(fold)))
    for k, fit in enumerate(fits):
        out[:, fold == k] = fit.predictions
    return out


def _ensemble_weights(
    training: Training, fits: list[tuple[str, FoldFit]]
) -> dict[str, dict[str, float]]:
    weights = {}
    for key, regression in training.regressions.items():
        blends = [blend for found, fit in fits if found == key for blend in fit.blends]
        if blends and isinstance(regression.learner, Ensemble):
            weights[key] = dict(zip(regression.learner.names, np.mean(blends, axis=0), strict=True))
    return weights


def _check_support(
    training: Training, fold: Array, width: int, halved: set[str], notes: list[EteWarning]
) -> None:
    """An unpenalised GLM needs clearly more rows than coefficients."""
    sizes = []
    for key, regression in training.regressions.items():
        if regression.learner.parametric:
            counts = np.bincount(fold[training.in_arm(regression)], minlength=fold.max() + 1)
            rows = int(counts.sum() - (counts.max() if len(counts) > 1 else 0))
            sizes.append((rows // 2 if key in halved else rows, regression.title))
    rows, title = min(sizes)
    text = (
        f"The covariates make {width} coefficients, but {title} has only {rows} rows to train on. "
        "Use learner='lasso', or fewer covariates."
    )
    if rows <= width:
        raise EteError(text)
    if rows < 4 * width:
        notes.append(DataWarning(text))
