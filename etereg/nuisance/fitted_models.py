"""What a cross-fit has learned about one contrast, for the fitted rows and for new ones."""

from dataclasses import dataclass, field, replace

import numpy as np

from etereg._typing import Array
from etereg.exceptions import EteWarning
from etereg.nuisance.combine_folds import FoldModels
from etereg.nuisance.folds.factor_levels import Pooling
from etereg.nuisance.row_predictions import Nuisances
from etereg.nuisance.training_data import Target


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
