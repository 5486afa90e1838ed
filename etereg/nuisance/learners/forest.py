"""A random forest that subsamples whole clusters."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from etereg._typing import Array
from etereg.nuisance.learners.interface import (
    Learner,
    Model,
    Scaler,
    TrainingRows,
    draw_seed,
    is_trivial,
)
from etereg.nuisance.learners.outliers import Ranks
from etereg.nuisance.learners.scikit_internals import tree_means
from etereg.thresholds import FOREST_BAG_SHARE


@dataclass(frozen=True)
class _Trees:
    trees: list[Any]
    x_scaler: Ranks
    y_scaler: Scaler
    binary: bool = False

    def __call__(self, x: Array) -> Array:
        scaled = self.x_scaler(x)
        total: Any = sum(tree_means(tree, scaled) for tree in self.trees)
        return self.restore(total / len(self.trees))

    def restore(self, scaled: Array) -> Array:
        means = self.y_scaler.restore(scaled)
        return means.clip(0, 1) if self.binary else means


@dataclass(frozen=True)
class Forest(Learner):
    """Bags scikit-learn's regression trees.

    scikit-learn's own forest cannot keep a cluster in one bag, so its out-of-bag predictions
    leak, and on a few hundred rows it spends most of its time validating parameters.
    """

    trees: int = 80  # shared between two paired halves
    feature_share: float = 2 / 3
    leaf: int = 5

    name = "forest"
    averages_well = True

    def _fit(
        self, rows: TrainingRows, rng: np.random.Generator, other_half: TrainingRows | None
    ) -> Model:
        return self.fit_validated(rows, rng, other_half, np.empty(0))[0]

    def fit_validated(
        self,
        rows: TrainingRows,
        rng: np.random.Generator,
        other_half: TrainingRows | None,
        fold: Array,
    ) -> tuple[Model, Array]:
        """Out-of-bag predictions are the forest's own cross-validation, in place of ``fold``."""
        if is_trivial(rows):
            return super().fit_validated(rows, rng, other_half, fold)
        from sklearn import config_context
        from sklearn.tree import DecisionTreeRegressor

        x_scaler, y_scaler = Ranks.of(rows.x), Scaler.of(rows.y)
        x, y = x_scaler(rows.x), y_scaler(rows.y).astype(float)
        units = np.unique(rows.units, return_inverse=True)[1]
        count = units.max() + 1
        grower = DecisionTreeRegressor(
            max_features=int(np.ceil(self.feature_share * x.shape[1])),
            min_samples_leaf=max(self.leaf, round(self.leaf * np.sqrt(len(y) / 500))),
            random_state=np.random.RandomState(draw_seed(rng)),
        )
        trees, total, votes = [], np.zeros(len(y)), np.zeros(len(y))
        with config_context(skip_parameter_validation=True, assume_finite=True):
            for _ in range(self.trees if other_half is None else self.trees // 2):
                bag = (rng.permutation(count) < max(1, round(FOREST_BAG_SHARE * count)))[units]
                weights = None if rows.weights is None else rows.weights[bag]
                trees.append(grower.fit(x[bag], y[bag], weights, check_input=False).tree_)
                total[~bag] += tree_means(trees[-1], x[~bag])
                votes += ~bag
        model = _Trees(trees, x_scaler, y_scaler, rows.binary)
        return model, model.restore(total / np.maximum(votes, 1))
