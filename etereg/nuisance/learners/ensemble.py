"""The Super Learner."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from etereg._typing import Array
from etereg.nuisance.learners.base import INNER_FOLDS, Learner, Model, Rows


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

    def __init__(self, members: list[Learner]) -> None:
        self.members = members
        names = [member.name for member in members]
        self.names = [
            f"{name} {names[: i + 1].count(name)}" if names.count(name) > 1 else name
            for i, name in enumerate(names)
        ]
        self.name = f"ensemble ({', '.join(self.names)})"

    def check(self, y: Array, binary: bool, weighted: bool) -> str | None:
        return next(filter(None, (m.check(y, binary, weighted) for m in self.members)), None)

    def _fit(self, rows: Rows, rng: np.random.Generator, other_half: Rows | None) -> Blend:
        fold = rows.split(INNER_FOLDS, rng)
        fits = [member.fit_validated(rows, rng, other_half, fold) for member in self.members]
        errors = np.column_stack([(held_out - rows.y) * np.sqrt(rows.mass) for _, held_out in fits])
        for name, finite in zip(self.names, np.isfinite(errors).all(axis=0), strict=True):
            if not finite:
                raise ValueError(f"{name} predicted NaN or infinity")
        weights = convex_weights(errors)
        models = (model if w else None for (model, _), w in zip(fits, weights, strict=True))
        return Blend(weights, tuple(models))


def convex_weights(errors: Array) -> Array:
    """Minimise ``|errors @ w|`` over ``w >= 0`` with ``sum(w) = 1``.

    The loss is homogeneous in ``w``, so a soft constraint gives the exact direction.
    """
    scaled = errors / (np.linalg.norm(errors, axis=0).min() or 1.0)
    target = np.append(np.zeros(len(errors)), 1.0)
    weights = nnls(np.vstack([scaled, np.ones(errors.shape[1])]), target)[0]
    return weights / weights.sum()
