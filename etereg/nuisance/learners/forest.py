"""A random forest that resamples whole clusters."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from etereg._typing import Array
from etereg.nuisance.learners.base import Learner, Model, Rows, Scaler, draw_seed


@dataclass(frozen=True)
class _Trees:
    trees: list[Any]
    x_scaler: Scaler
    y_scaler: Scaler

    def __call__(self, x: Array) -> Array:
        scaled = self.x_scaler(x)
        total = sum(tree.predict(scaled).ravel() for tree in self.trees)
        return self.y_scaler.restore(total / len(self.trees))


@dataclass(frozen=True)
class Forest(Learner):
    """Bags scikit-learn's regression trees.

    scikit-learn's own forest cannot keep a cluster in one bag, so its out-of-bag predictions
    leak, and on a few hundred rows it spends most of its time validating parameters.
    """

    trees: int = 100  # shared between two paired halves
    feature_share: float = 1 / 3
    leaf: int = 5

    name = "forest"

    def _fit(self, rows: Rows, rng: np.random.Generator, other_half: Rows | None) -> Model:
        return self.fit_validated(rows, rng, other_half, np.empty(0))[0]

    def fit_validated(
        self, rows: Rows, rng: np.random.Generator, other_half: Rows | None, fold: Array
    ) -> tuple[Model, Array]:
        """Out-of-bag predictions are the forest's own cross-validation, so ``fold`` is unused."""
        from sklearn import config_context
        from sklearn.tree import DecisionTreeRegressor

        x_scaler, y_scaler = Scaler.of(rows.x), Scaler.of(rows.y)
        x, y, mass = x_scaler(rows.x), y_scaler(rows.y).astype(float), rows.mass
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
                bag = np.bincount(rng.integers(count, size=count), minlength=count)[units]
                trees.append(grower.fit(x, y, bag * mass, check_input=False).tree_)
                out = bag == 0
                total[out] += trees[-1].predict(x[out]).ravel()
                votes += out
        return _Trees(trees, x_scaler, y_scaler), y_scaler.restore(total / np.maximum(votes, 1))
