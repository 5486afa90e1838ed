"""The Super Learner."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from etereg._typing import Array
from etereg.nuisance.learners.interface import Learner, Model, TrainingRows, is_trivial
from etereg.thresholds import INNER_FOLDS


@dataclass(frozen=True)
class Blend:
    """A weighted mean of models. Members without weight are not kept."""

    weights: Array
    models: tuple[Model | None, ...]

    def __call__(self, x: Array) -> Array:
        pairs = zip(self.weights, self.models, strict=True)
        return np.sum([weight * model(x) for weight, model in pairs if model is not None], axis=0)


class Ensemble(Learner):
    """The convex combination of its members with the least cross-validated squared error."""

    def __init__(self, members: list[Learner], discount: float = 0.8) -> None:
        self.members, self.discount = members, discount
        names = [member.name for member in members]
        self.names = [
            f"{name} {names[: i + 1].count(name)}" if names.count(name) > 1 else name
            for i, name in enumerate(names)
        ]
        self.name = f"ensemble ({', '.join(self.names)})"
        self.averages_well = all(member.averages_well for member in members)

    def check(self, y: Array, binary: bool) -> str | None:
        return next(filter(None, (m.check(y, binary) for m in self.members)), None)

    def _fit(
        self, rows: TrainingRows, rng: np.random.Generator, other_half: TrainingRows | None
    ) -> Model:
        models, errors = self.fit_members(rows, rng, other_half)
        return blend(convex_weights(errors @ errors.T), models)

    def fit_pair(
        self, first: TrainingRows, second: TrainingRows, rng: np.random.Generator
    ) -> list[Model]:
        """One set of weights for both halves."""
        if is_trivial(first) or is_trivial(second):
            return super().fit_pair(first, second, rng)
        models_a, own_a = self.fit_members(first, rng, second)
        models_b, own_b = self.fit_members(second, rng, first)
        other = np.hstack([self.errors_of(models_b, first), self.errors_of(models_a, second)])
        weights = self.pair_weights(np.hstack([own_a, own_b]), other, is_corrected=True)
        return [blend(weights, models_a), blend(weights, models_b)]

    def pair_weights(self, own: Array, other: Array, is_corrected: bool) -> Array:
        """The weights for paired halves, from a risk that discounts the members' noise.

        The correction removes noise but not bias. Plain cross-validation trades the two equally,
        and would blend a noisy, unbiased member with a quiet one that underfits. Each row has two
        independent held-out errors, from its ``own`` half and from the ``other``; their difference
        measures the noise.
        """
        mean, noise = (own + other) / 2, (own - other) / 2
        discount = self.discount if is_corrected else 0
        return convex_weights(mean @ mean.T - discount * noise @ noise.T)

    def fit_members(
        self, rows: TrainingRows, rng: np.random.Generator, other_half: TrainingRows | None
    ) -> tuple[list[Model], Array]:
        """Each member's model, and its cross-validated errors."""
        fold = rows.split(INNER_FOLDS, rng)
        fits = [member.fit_validated(rows, rng, other_half, fold) for member in self.members]
        return [model for model, _ in fits], self._errors([held for _, held in fits], rows)

    def errors_of(self, models: list[Model], rows: TrainingRows) -> Array:
        """The weighted errors of the members' models on rows that they have not seen."""
        return self._errors([model(rows.x) for model in models], rows)

    def _errors(self, predictions: list[Array], rows: TrainingRows) -> Array:
        errors = (np.array(predictions) - rows.y) * np.sqrt(rows.mass)
        for name, finite in zip(self.names, np.isfinite(errors).all(axis=1), strict=True):
            if not finite:
                raise ValueError(f"{name} predicted NaN or infinity")
        return errors


def convex_weights(risk: Array) -> Array:
    """Minimise ``w' risk w`` over ``w >= 0`` with ``sum(w) = 1``.

    The risk is homogeneous in ``w``, so a soft constraint gives the exact direction.
    """
    # Members are scaled alike, or one with a wild error would drown the others in rounding.
    sizes = np.sqrt(np.abs(risk.diagonal()))
    if not sizes.all():
        return np.eye(len(risk))[sizes.argmin()]
    values, vectors = np.linalg.eigh(risk / np.outer(sizes, sizes))
    root = (vectors * np.sqrt(np.maximum(values, 0))).T
    shares = sizes.min() / sizes
    weights = shares * nnls(np.vstack([root, shares]), np.append(np.zeros(len(root)), 1.0))[0]
    return weights / weights.sum()


def blend(weights: Array, models: list[Model]) -> Model:
    return Blend(weights, tuple(m if w else None for m, w in zip(models, weights, strict=True)))
