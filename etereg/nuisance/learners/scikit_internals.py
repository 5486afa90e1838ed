"""What the learners rely on in scikit-learn beyond its documented interface.

A failure here is reported with the learner's name. An error whose wording has changed is shown as
it is.
"""

import re
from functools import cache
from typing import Any

import numpy as np

from etereg._typing import Array

_REFUSAL = re.compile(
    r"(unexpected keyword|unexpected argument|not support|n't support).{0,20}sample.weight"
)


def tree_means(tree: Any, x: Array) -> Array:
    """What a regressor's ``tree_`` predicts for float32 rows, without the estimator's checks."""
    return tree.predict(x).ravel()


def gram_lasso(gram: Array, products: Array, norm: float, start: Array, penalty: float) -> Array:
    """Minimise ``b' gram b / 2 - products' b + penalty |b|``, for a target of this ``norm``."""
    if not _needs_no_rows():
        raise RuntimeError("this version of scikit-learn cannot fit a lasso from its Gram matrix")
    return _gram_lasso(gram, products, norm, start, penalty)


def refuses_weights(error: Exception) -> bool:
    """Whether an error says that some part takes no weights."""
    return isinstance(error, TypeError | ValueError) and bool(_REFUSAL.search(str(error)))


def asks_for_routing(error: ValueError) -> bool:
    """Whether an error says that the weights can be passed only by metadata routing."""
    return "enable_metadata_routing" in str(error)


def _gram_lasso(gram: Array, products: Array, norm: float, start: Array, penalty: float) -> Array:
    """Given a Gram matrix, the solver reads only the number of rows and the target's norm."""
    from sklearn.linear_model import lasso_path

    _, solutions, _ = lasso_path(
        np.zeros((1, len(start))),
        np.array([norm]),
        alphas=np.array([penalty]),
        precompute=gram,
        Xy=products,
        coef_init=start.copy(),
        check_input=False,
        tol=1e-4,
        max_iter=5000,
    )
    return solutions[:, 0]


@cache
def _needs_no_rows() -> bool:
    """A solver that read the stand-in row would set every slope to zero, in silence."""
    found = _gram_lasso(np.eye(2), np.array([3.0, 0.5]), 4.0, np.zeros(2), 1.0)
    return np.allclose(found, [2.0, 0.0])
