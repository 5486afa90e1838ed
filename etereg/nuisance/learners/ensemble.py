"""The Super Learner."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from etereg._typing import Array
from etereg.nuisance.learners.base import INNER_FOLDS, Learner, Model, TrainingRows, is_trivial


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

    def check(self, y: Array, binary: bool, weighted: bool) -> str | None:
        return next(filter(None, (m.check(y, binary, weighted) for m in self.members)), None)

    def _fit(
        self, rows: TrainingRows, rng: np.random.Generator, other_half: TrainingRows | None
    ) -> Model:
        models, errors = self._validate(rows, rng, other_half)
        return _blend(convex_weights(errors @ errors.T), models)

    def fit_pair(
        self, first: TrainingRows, second: TrainingRows, rng: np.random.Generator
    ) -> list[Model]:
        """One set of weights for both halves, from a risk that discounts the members' noise.

        The correction removes noise but not bias. Plain cross-validation trades the two equally,
        and would blend a noisy, unbiased member with a quiet one that underfits. Each row has two
        independent held-out predictions, from its own half and from the other; their difference
        measures the noise.
        """
        if is_trivial(first) or is_trivial(second):
            return super().fit_pair(first, second, rng)
        models_a, own_a = self._validate(first, rng, second)
        models_b, own_b = self._validate(second, rng, first)
        own = np.hstack([own_a, own_b])
        other = np.hstack(
            [
                self._errors([model(rows.x) for model in models], rows)
                for models, rows in ((models_b, first), (models_a, second))
            ]
        )
        mean, noise = (own + other) / 2, (own - other) / 2
        weights = convex_weights(mean @ mean.T - self.discount * noise @ noise.T)
        return [_blend(weights, models_a), _blend(weights, models_b)]

    def _validate(
        self, rows: TrainingRows, rng: np.random.Generator, other_half: TrainingRows | None
    ) -> tuple[list[Model], Array]:
        fold = rows.split(INNER_FOLDS, rng)
        fits = [member.fit_validated(rows, rng, other_half, fold) for member in self.members]
        return [model for model, _ in fits], self._errors([held for _, held in fits], rows)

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
    values, vectors = np.linalg.eigh(risk / (np.abs(risk.diagonal()).min() or 1.0))
    root = (vectors * np.sqrt(np.maximum(values, 0))).T
    weights = nnls(np.vstack([root, np.ones(len(root))]), np.append(np.zeros(len(root)), 1.0))[0]
    return weights / weights.sum()


def _blend(weights: Array, models: list[Model]) -> Model:
    return Blend(weights, tuple(m if w else None for m, w in zip(models, weights, strict=True)))
