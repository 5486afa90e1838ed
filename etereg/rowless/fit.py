"""The type of a fit that holds no rows. Whatever it lacks raises when it is used.

It has counts and names for the summary, the results that were `kept`, and `Bins` of each score for
groups, targeting and figures.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, NoReturn, TypeVar

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.checks.score_strength import score_strength
from etereg.design.design import Design
from etereg.estimation.curve_forms import Scale
from etereg.exceptions import EteError
from etereg.fit.fit import Fit, KeptResults, Points, key_of, needs_rows
from etereg.inputs.coding.outcome import Coded
from etereg.inputs.covariates.matrix import Covariates
from etereg.inputs.sample import Sample
from etereg.nuisance.folds.rare_levels import Pooling
from etereg.nuisance.predictions import CrossFit, PVModel
from etereg.rowless.bins import Bins

T = TypeVar("T")

_HISTOGRAM_POINTS = 4000


def _refuse(*args: Any, **kwargs: Any) -> NoReturn:
    raise needs_rows("This")


class Absent:
    """In the place of something that was left out. All it can tell is that it was not None."""

    __array__ = __array_ufunc__ = __array_function__ = __call__ = _refuse
    __bool__ = __len__ = __iter__ = __getitem__ = __eq__ = __ne__ = _refuse

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):  # as pickle and numpy ask, to learn what an object can do
            raise AttributeError(name)
        _refuse()


def keeping(kind: type[T], source: Any, names: str = "", **values: Any) -> T:
    """A ``kind`` with these ``values`` and the ``names`` of ``source``. Other fields are absent.

    So a field that is added later stays out of a shared file until it is listed.
    """
    listed = {name: getattr(source, name) for name in names.split()} | values
    for own in fields(kind):  # type: ignore[arg-type]
        if own.name not in listed:
            listed[own.name] = None if getattr(source, own.name) is None else Absent()
    return kind(**listed)


# Each of these stores what its base class computes from the rows.


@dataclass(frozen=True)
class RowlessDesign(Design):
    df: int | None = None
    n_clusters: int | None = None
    n_blocks: int | None = None
    survey_counts: tuple[int, int, int] | None = None
    shares: Any = None
    sites: Any = None


@dataclass(frozen=True)
class RowlessVariable(Coded):
    is_indicator: bool = False
    is_negative: bool = False  # as recorded, before any completion
    spread: float = 0.0


@dataclass(frozen=True)
class RowlessSample(Sample):
    nobs: int = 0
    arm_sizes: Any = None


@dataclass(frozen=True)
class RowlessCrossFit(CrossFit):
    n_folds: int = 0
    n_repeats: int = 0
    has_noise: bool = False


@dataclass(frozen=True)
class Scorer:
    """What gives new people their scores; or only the covariates' names, and why not."""

    covariates: Covariates
    models: tuple[list[PVModel], ...] = ()
    pooling: Pooling = field(default_factory=Pooling)
    given_columns: tuple[int, ...] = ()
    refusal: str = ""


@dataclass(frozen=True, kw_only=True)
class RowlessFit(Fit):
    bins: tuple[Bins, ...]  # of each score, out of fold
    own_bins: tuple[Bins | None, ...]  # of a score fitted on all rows, if groups may use it
    common_scale: Scale
    results: KeptResults
    outcome_pvs: tuple[bool, ...]  # whether each PV is the outcome
    no_predictions: str  # why new people's scores cannot be given, if so
    other_levels: Mapping[str, list[Any]]  # that other shards met, and the models lack
    shareable: Scorer | None  # for a shared file; it can be made only from rows

    has_rows: ClassVar[bool] = False

    observed = estimator = checker = patterns = ranking_mass = property(_refuse)

    def recall(self, key: tuple[Any, ...], what: str) -> Any:
        if key not in self.results:
            raise needs_rows(what)
        found = self.results[key]
        if isinstance(found, EteError):
            raise EteError(str(found))
        return found

    @property
    def scale(self) -> Scale:
        return self.common_scale

    @property
    def points(self) -> Points:
        """The stand-ins for the bins of the first score, with any others at their means."""
        bins = self._bins_of(0)
        t = np.repeat(self.scale.centre[:, None], len(bins.scores), axis=1)
        t[0] = bins.scores
        return Points(t, bins.design, bins.head_counts, lambda: bins.values, bins.mass, bins)

    @property
    def has_negative_outcome(self) -> bool:
        return self.sample.outcome.is_negative

    @property
    def sorts_by_outcome(self) -> bool:
        is_cross_fitted = self.held_out is self.crossfit and self.bootstrap is None
        return not is_cross_fitted and self.own_bins[0] is None

    def is_outcome(self, pv: int) -> bool:
        return self.outcome_pvs[pv]

    def check_varies(self) -> None:
        if not np.ptp(self._bins_of(0).scores):
            raise EteError(
                f"These results keep the score {self.scores[0].kind!r} in a single bin: it is "
                "constant, or there are too few people for two."
            )

    def only(self, score: str | None) -> "RowlessFit":
        j = self.position(score)
        if len(self.scores) == 1:
            return self
        strength = score_strength(self)
        return replace(
            self,
            results=self.results | {key_of(score_strength): strength and strength.only(j)},
            scores=(self.scores[j],),
            bins=(self.bins[j],),
            own_bins=(self.own_bins[j],),
            common_scale=Scale(self.scale.centre[[j]], self.scale.spread[[j]]),
        )

    def new_scores(self, newdata: Any) -> tuple[Array, pd.Index]:
        if self.no_predictions:
            raise EteError(self.no_predictions)
        return self._new_scores(newdata, self.other_levels)

    def score_quantiles(self, j: int, levels: Any) -> Array:
        return np.interp(levels, *self._bins_of(j).quantiles)

    def score_range(self, j: int) -> tuple[float, float]:
        edges = self._bins_of(j).edges
        return edges[0], edges[-1]

    def score_distribution(self, j: int) -> tuple[Array, Array]:
        shares = (np.arange(_HISTOGRAM_POINTS) + 0.5) / _HISTOGRAM_POINTS
        return self.score_quantiles(j, shares), np.ones(len(shares))

    def _bins_of(self, j: int) -> Bins:
        own = None if self.crossfit is self.held_out else self.own_bins[j]
        return own or self.bins[j]
