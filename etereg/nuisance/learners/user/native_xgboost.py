"""The user's plain xgboost estimator, trained through the library's native interface.

The trees are those that its ``fit`` would grow. On a few thousand rows, much of that method's time
goes into checks and callbacks in every round, and into binning the same rows for each target.
"""

from typing import Any

import numpy as np
import xgboost

from etereg._typing import Array
from etereg.nuisance.learners.interface import Learner, Model, TrainingRows, Unsuitable, draw_seed
from etereg.nuisance.learners.user.scikit_learn import label_problem

# What ``fit`` hands on unchanged. An estimator with any other setting goes through ``fit``.
_PLAIN_SETTINGS = (
    "base_score",
    "colsample_bylevel",
    "colsample_bynode",
    "colsample_bytree",
    "gamma",
    "grow_policy",
    "learning_rate",
    "max_bin",
    "max_delta_step",
    "max_depth",
    "max_leaves",
    "min_child_weight",
    "n_estimators",
    "n_jobs",
    "random_state",
    "reg_alpha",
    "reg_lambda",
    "scale_pos_weight",
    "subsample",
    "verbosity",
)
_IMPLIED_DEFAULTS = {"booster": "gbtree", "device": "cpu", "tree_method": "hist"}


def is_plain(estimator: Any) -> bool:
    """Whether it is xgboost's own classifier or regressor, with only plain settings changed."""
    if type(estimator) not in (xgboost.XGBClassifier, xgboost.XGBRegressor):
        return False
    integers = estimator.random_state, estimator.max_bin  # only ``fit`` takes other types
    if not all(isinstance(value, int | None) for value in integers) or estimator.n_estimators == 0:
        return False
    defaults = type(estimator)().get_params()
    for name, value in estimator.get_params().items():
        default = defaults.get(name)
        usual = repr(default), repr(_IMPLIED_DEFAULTS.get(name, default))  # NaN equals itself here
        if name not in _PLAIN_SETTINGS and repr(value) not in usual:
            return False
    return True


class OwnXGBoost(Learner):
    """For an estimator that `is_plain`. Only its settings are kept."""

    follows_halves = True

    def __init__(self, estimator: Any) -> None:
        self.name = type(estimator).__name__
        self._is_classifier = isinstance(estimator, xgboost.XGBClassifier)
        self._settings = estimator.get_xgb_params() | {"n_jobs": 1}
        self._rounds = estimator.get_num_boosting_rounds()

    def check(self, y: Array, binary: bool) -> str | None:
        return label_problem(self.name, y, binary) if self._is_classifier else None

    def _fit(
        self, rows: TrainingRows, rng: np.random.Generator, other_half: TrainingRows | None
    ) -> Model:
        problem = self.check(rows.y, rows.binary)
        if problem:
            raise Unsuitable(problem)
        settings, seed = dict(self._settings), draw_seed(rng)
        if settings["random_state"] is None:  # the seed that `Scikit` would give it
            settings["random_state"] = draw_seed(np.random.default_rng(seed))
        low, span = (0.0, 1.0) if self._is_classifier else (rows.low, rows.span)
        with xgboost.config_context(verbosity=settings["verbosity"]):
            matrix = _binned(rows, settings["max_bin"])
            matrix.set_label(low + span * rows.y)
            booster = _Booster(settings, [matrix])
            for done in range(self._rounds):
                booster.update(matrix, done)
        return _SavedTrees(booster[:], low, span)  # a slice lacks the buffers of the training


class _Nameless:
    """Without column names, for which xgboost would ask its library in every round."""

    feature_names: Any = None
    feature_types: Any = None


class _Booster(_Nameless, xgboost.Booster):
    pass


class _Matrix(_Nameless, xgboost.QuantileDMatrix):
    pass


def _binned(rows: TrainingRows, bins: int | None) -> _Matrix:
    key = ("xgboost", bins)
    if key not in rows.prepared:
        rows.prepared[key] = _Matrix(rows.x, weight=rows.weights, max_bin=bins, nthread=1)
    return rows.prepared[key]


class _SavedTrees:
    """They were fitted to ``low + span * y``.

    They are pickled as a saved model, which is read back only if new rows need predictions.
    """

    def __init__(self, booster: xgboost.Booster | bytearray, low: float, span: float) -> None:
        self._booster, self._low, self._span = booster, low, span

    def __reduce__(self) -> tuple[Any, ...]:
        saved = self._booster if isinstance(self._booster, bytearray) else self._booster.save_raw()
        return _SavedTrees, (saved, self._low, self._span)

    def __call__(self, x: Array) -> Array:
        if isinstance(self._booster, bytearray):
            self._booster = xgboost.Booster({"nthread": 1}, model_file=self._booster)
        return (self._booster.inplace_predict(x).astype(float) - self._low) / self._span
