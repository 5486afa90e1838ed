"""What the nuisance stage hands on: each row's predictions, and the models for new rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from etereg._typing import Array
from etereg.exceptions import EteError, EteWarning
from etereg.nuisance.folds.rare_levels import Pooling
from etereg.nuisance.training_data import Target

FoldModels = Callable[[Array], Array]  # one row of predictions per model


@dataclass(frozen=True)
class Nuisances:
    """Each row's predictions from one random split. A leading axis of two is (control, treated).

    With J post-treatment variables, ``noise[z, j, k]`` is the covariance of the estimation noise
    of ``h[z, j]`` with that of ``h[z, k]``, or with that of ``mu[z]`` for ``k = J``.
    """

    pi: Array  # (n,)
    h: Array  # (2, J, n)
    mu: Array  # (2, n)
    fold: Array  # (n,)
    noise: Array | None = None  # (2, J, J + 1, n)
    pi_control: Array | None = None  # if other arms keep it from being 1 - pi

    @property
    def propensities(self) -> Array:
        """The chance of each arm; shape (2, n)."""
        return np.array([1 - self.pi if self.pi_control is None else self.pi_control, self.pi])


def check_cross_fitted(repeats: Sequence[Nuisances], what: str) -> None:
    """Refuse the user's nuisances if they say that each row took part in its own ``what``."""
    if not repeats[0].fold.any():
        raise EteError(
            f"The nuisances have a single fold, so each row helped to fit its own {what}, which "
            "would bias the result. Pass cross-fitted nuisances; or, if the predictions come from "
            "other data, drop their 'fold' column."
        )


@dataclass(frozen=True)
class PVModel:
    """Predicts a post-treatment variable in one arm by the mean of all its fold models."""

    target: Target
    members: list[FoldModels]  # one per repeat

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
    pooling: Pooling = Pooling()  # noqa: RUF009  (it is immutable)
    given_columns: tuple[int, ...] = ()  # where the scores stand in the matrix, if they are given

    @property
    def n_folds(self) -> int:
        return int(self.repeats[0].fold.max()) + 1

    @property
    def n_repeats(self) -> int:
        return len(self.repeats)

    @property
    def has_noise(self) -> bool:
        return self.repeats[0].noise is not None

    def predict(self, x: Array) -> Array:
        """``h`` for new rows."""
        if self.given_columns:
            return np.array([x[:, self.given_columns].T] * 2)
        x = self.pooling(x)
        return np.array([[model(x) for model in models] for models in self.pv_models])

    def extended(self, more: "CrossFit") -> "CrossFit":
        """This cross-fit followed by one on further splits."""
        pv_models = tuple(
            [PVModel(a.target, a.members + b.members) for a, b in zip(ours, theirs, strict=True)]
            for ours, theirs in zip(self.pv_models, more.pv_models, strict=True)
        )
        share = len(more.repeats) / (len(self.repeats) + len(more.repeats))
        weights = {
            key: {
                name: (1 - share) * weight + share * more.ensemble_weights.get(key, found)[name]
                for name, weight in found.items()
            }
            for key, found in self.ensemble_weights.items()
        }
        warnings = {str(warning): warning for warning in self.warnings + more.warnings}
        return replace(
            self,
            repeats=self.repeats + more.repeats,
            pv_models=pv_models,
            ensemble_weights=weights,
            warnings=tuple(warnings.values()),
        )
