"""Tell clusters that cross the strata from labels that merely start again in each.

``strata=`` reads each label within its stratum. If a label is one school in all of them, its parts
resemble each other: they share their arm, their mean response or their effect. Let ``u`` be a
part's mean, centred and scaled within its stratum. Over the ``k`` parts of a label,

    t = ((sum u)^2 - sum u^2) / k

sums the products of different parts. If the parts are independent, it has the mean zero, and
``2 ((sum u^2)^2 - sum u^4) / k^2`` estimates its variance, however skewed or unequal they are. The
labels' total is referred to a chi-squared with a degree of freedom for each label but one, as in a
two-way analysis of variance. This test is etereg's own.
"""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from scipy.special import chdtrc

from etereg._typing import Array
from etereg.design.blocks import is_constant_within, of_each
from etereg.design.design import Design
from etereg.exceptions import DataWarning, EteWarning
from etereg.inputs.coding.outcome import Coded
from etereg.inputs.read_design import codes_of
from etereg.inputs.table.column_types import Column
from etereg.thresholds import CROSSED_LEVEL, FEWEST_CROSSED


def crossed_warnings(
    columns: Mapping[str, Column], design: Design, treatment: str, responses: Iterable[Coded]
) -> list[EteWarning]:
    """``columns`` are on the rows of the design, whose clusters lie within their strata."""
    units = design.clusters
    if units is None or design.strata is None:
        return []
    labels, strata = of_each(codes_of([columns["cluster"]]), units), design.strata.of_unit
    crossing = np.count_nonzero(np.bincount(labels) > 1)
    if crossing < FEWEST_CROSSED:
        return []
    if _share_their_arm(design.arm, units, labels):
        alike = repr(treatment)
    else:
        signs = _signs(design.arm, treatment, responses)
        alike = next((name for name, own in signs if _are_alike(own, units, labels, strata)), "")
    if not alike:
        return []
    text = (
        f"{crossing:,} labels of {design.names['cluster']!r} occur in several strata of "
        f"{design.names['strata']!r}, and were read as a separate cluster in each. But the rows of "
        f"one label are alike in {alike} across the strata, as if it were one cluster. If it "
        "is, the intervals may be much too narrow: leave out strata=, which is for groups that "
        "hold whole clusters. If the labels only start again in each stratum, nothing is wrong."
    )
    return [DataWarning(text, code="clusters-cross-strata")]


def _signs(arm: Array, treatment: str, responses: Iterable[Coded]) -> Iterator[tuple[str, Array]]:
    """The values that the parts of one cluster would share, with their words."""
    is_treated = arm > 0
    yield repr(treatment), 1.0 * is_treated
    for response in responses:
        yield repr(response.name), response.values
        centred = response.values - np.nanmean(response.values)
        yield f"the effect on {response.name!r}", centred * (is_treated - is_treated.mean())


def _share_their_arm(arm: Array, units: Array, labels: Array) -> bool:
    """Whether every label keeps to one arm, beyond chance. It takes fewer labels than `_pvalue`."""
    if not is_constant_within(arm, labels[units]):
        return False
    shares = np.bincount(of_each(arm, units)) / len(labels)
    return bool((shares @ shares) ** (len(labels) - labels.max() - 1) < CROSSED_LEVEL)


def _are_alike(values: Array, units: Array, labels: Array, strata: Array) -> bool:
    """Whether the parts of a label have similar means, beyond chance."""
    is_known = ~np.isnan(values)
    sizes, totals = (np.bincount(units, v) for v in (is_known, np.where(is_known, values, 0)))
    has = sizes > 0
    return _pvalue(totals[has] / sizes[has], labels[has], strata[has]) < CROSSED_LEVEL


def _pvalue(means: Array, labels: Array, strata: Array) -> float:
    """Each argument has a value for each part."""
    counts = np.bincount(strata)[strata]
    u = means - np.bincount(strata, means)[strata] / counts
    spread = np.sqrt(np.bincount(strata, u**2)[strata] / counts)
    varies = spread > 1e-9 * np.abs(means).max()  # and not by rounding alone
    u, labels, counts = u[varies] / spread[varies], labels[varies], counts[varies]
    parts = np.bincount(labels)
    df = np.count_nonzero(parts > 1) - 1
    if df + 1 < FEWEST_CROSSED:
        return 1.0
    first, second, fourth = (np.bincount(labels, u**power) for power in (1, 2, 4))
    parts = np.maximum(parts, 1)
    total = np.sum((first**2 - second) / parts)
    # Centring ties the parts of a stratum together, so the labels' terms are not independent.
    variance = 2 * np.sum((second**2 - fourth) / parts**2) * np.mean(counts / (counts - 1))
    return float(chdtrc(df, df + total * np.sqrt(2 * df / variance))) if total > 1e-9 else 1.0
