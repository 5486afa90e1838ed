"""Move every fold from the fit on all rows to its own, with Hessians that stay fixed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from etereg._typing import Array
from etereg.nuisance.glm.algebra import invert, times

_SLOW = 0.6  # a step this long, relative to the last, shows that a Hessian no longer serves

Gradients = Callable[[Array, Array], Array]  # at each row of coefficients, without its fold


@dataclass(frozen=True)
class Polished:
    """One row for each fold. A stalled fold needs a fit of its own, best from its ``start``."""

    coefs: Array
    start: Array
    is_stalled: Array


def polish_folds(
    full: Array,
    derivatives: tuple[Array, Array],
    gradients: Gradients,
    penalty: Array,
    tolerance: float,
    is_hopeless: Array | None = None,
) -> Polished:
    """``derivatives`` are each fold's Hessian and gradient at ``full``, without the penalty.

    ``tolerance`` is on the estimated error that remains in a coefficient. A fold that
    ``is_hopeless`` has no finite fit to approach, and counts as stalled at once.
    """
    hessians = derivatives[0] + penalty
    inverses = invert(hessians)
    # Projecting the start forgets whatever only the held-out fold had determined.
    start = times(inverses, hessians @ full)
    steps = times(inverses, derivatives[1] - start @ penalty)
    coefs, previous = start + steps, np.abs(steps).max(axis=1)
    is_stalled = np.zeros(len(coefs), dtype=bool) if is_hopeless is None else is_hopeless.copy()
    active = np.flatnonzero(~is_stalled)
    current, inverses, previous = coefs[active], inverses[active], previous[active]
    while len(active):
        steps = times(inverses, gradients(current, active) - current @ penalty)
        current += steps
        size = np.abs(steps).max(axis=1)
        rate, previous = size / np.maximum(previous, 1e-300), size
        is_done = size * np.minimum(rate, 1) < tolerance
        goes_on = ~is_done & (rate < _SLOW)
        if not goes_on.all():
            coefs[active], is_stalled[active] = current, ~is_done & ~goes_on
            active, current = active[goes_on], current[goes_on]
            inverses, previous = inverses[goes_on], previous[goes_on]
    return Polished(coefs, start, is_stalled)
