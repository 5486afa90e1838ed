"""A fit that holds no rows: stand-ins for bins of each score, and the results that were kept.

Groups, targeting and the figures run on the stand-ins unchanged; `score_bins` says why that works.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from etereg._typing import Array
from etereg.design.design import Design, lowest_chance
from etereg.estimation.crossfit_covariance import ScoreNoise
from etereg.estimation.curve_forms import Scale
from etereg.estimation.estimator import Estimator
from etereg.estimation.expansion import Observed
from etereg.exceptions import EteError
from etereg.fit.fit import Fit
from etereg.inputs.sample import Sample
from etereg.inputs.table.read_table import computed
from etereg.nuisance.predictions import Nuisances

_HISTOGRAM_POINTS = 4000


@dataclass(frozen=True)
class Bins:
    """Three stand-in rows for each bin of one score."""

    edges: Array  # with the lowest score and the highest
    scores: Array
    weights: Array  # with mean one
    values: Array  # (2, rows): each arm's AIPW value
    head_counts: Array  # a bin's controls are in its first row, and the treated in its second
    root: Array  # of the covariance of the rows' shares of the weight
    quantiles: tuple[Array, Array]  # shares, and the scores at them

    @property
    def arm(self) -> Array:
        return np.arange(len(self.scores)) % 3


@dataclass(frozen=True)
class Counted:
    """What outputs say of a design."""

    df: int | None
    clusters: int | None
    blocks: int | None
    survey: tuple[int, int, int] | None
    shares: Array

    @classmethod
    def of(cls, design: Design) -> "Counted":
        return cls(
            design.df, design.n_clusters, design.n_blocks, design.survey_counts, design.shares
        )


@dataclass(frozen=True, kw_only=True)
class BinnedDesign(Design):
    root: Array
    counted: Counted

    def independent_parts(self, influence: Array) -> Array:
        return influence @ self.root

    def bounds(self, clip: float) -> Array:
        return np.array([lowest_chance(clip, share) for share in self.counted.shares])

    @property
    def df(self) -> int | None:
        return self.counted.df

    @property
    def n_clusters(self) -> int | None:
        return self.counted.clusters

    @property
    def n_blocks(self) -> int | None:
        return self.counted.blocks

    @property
    def survey_counts(self) -> tuple[int, int, int] | None:
        return self.counted.survey


@dataclass(frozen=True, kw_only=True)
class BinnedSample(Sample):
    """Its variables keep their names and their kind, with a few made-up values."""

    sizes: tuple[int, ...]  # of the arms

    @property
    def nobs(self) -> int:
        return sum(self.sizes)

    @property
    def arm_sizes(self) -> list[int]:
        return list(self.sizes)


@dataclass(frozen=True, kw_only=True)
class BinnedEstimator(Estimator):
    """Its scores are those of the bins, and their feedback is in the design already."""

    bin_scores: Array
    common_scale: Scale

    @cached_property
    def repeat_scores(self) -> list[Array]:
        return [self.bin_scores]

    @cached_property
    def scale(self) -> Scale:
        return self.common_scale

    @cached_property
    def score_noise(self) -> ScoreNoise:
        centred, none = self.t - self.scale.centre[:, None], np.zeros(self.t.shape)
        return ScoreNoise(self.observed, centred, self.scale.spread**2, none, none[:, 0])

    def check_varies(self, alternative: str = "") -> None:
        if not np.ptp(self.t[0]):
            raise EteError(f"The score {self.scores[0].kind!r} is constant.")


@dataclass(frozen=True, kw_only=True)
class BinnedFit(Fit):
    """Its stand-in rows are those of its first score, with any others at their means."""

    bins: tuple[Bins, ...]  # one for each score
    scale: Scale
    results: Mapping[tuple[Any, ...], Any]  # of the `kept` functions: each value, or its error
    pv_signs: tuple[int | None, ...]  # None if a PV is the outcome; else -1 if it can be negative
    no_predictions: str = ""  # why new people's scores cannot be given
    other_levels: Mapping[str, list[Any]] = field(default_factory=dict)  # that the models lack

    has_rows: ClassVar[bool] = False

    def recall(self, what: str, *arguments: Any) -> Any:
        if (what, *arguments) not in self.results:
            self.need_rows(what)
        found = self.results[what, *arguments]
        if isinstance(found, EteError):
            raise EteError(str(found))
        return found

    @cached_property
    def observed(self) -> Observed:
        bins = self.bins[0]
        y = np.where(bins.arm == 1, bins.values[1], bins.values[0])  # so no residual is left
        m = np.array([y if sign is None else np.full(len(y), sign) for sign in self.pv_signs])
        indicator = tuple(pv.is_indicator for pv in self.sample.pvs)
        return Observed(y, bins.arm, m, indicator, self.sample.design)

    @cached_property
    def estimator(self) -> Estimator:
        bins = self.bins[0]
        t = np.repeat(self.scale.centre[:, None], len(bins.scores), axis=1)
        t[0], third = bins.scores, np.full(len(bins.scores), 1 / 3)
        nuisances = Nuisances(third, np.empty(0), bins.values, bins.arm, pi_control=third)
        method = "aipw" if self.bootstrap is not None else self.settings.estimator
        return BinnedEstimator(
            self.observed, [nuisances], self.scores, method, bin_scores=t, common_scale=self.scale
        )

    @cached_property
    def checker(self) -> Estimator:
        return self.estimator

    @cached_property
    def patterns(self) -> None:
        return None

    @cached_property
    def head_counts(self) -> Array:
        return self.bins[0].head_counts

    def only(self, score: str | None) -> "BinnedFit":
        if len(self.scores) == 1:
            self.position(score)
            return self
        j = self.position(score)
        design = replace(self.sample.design, **stand_in_rows(self.bins[j]))
        return replace(
            self,
            sample=replace(self.sample, design=design),
            scores=(self.scores[j],),
            bins=(self.bins[j],),
            scale=Scale(self.scale.centre[[j]], self.scale.spread[[j]]),
        )

    def new_scores(self, newdata: Any) -> Any:
        if self.no_predictions:
            raise EteError(self.no_predictions)
        if self.other_levels:
            newdata = computed(newdata)
            newdata = _pooled(newdata, self) if hasattr(newdata, "assign") else newdata
        return super().new_scores(newdata)

    def score_quantiles(self, j: int, levels: Any) -> Array:
        return np.interp(levels, *self.bins[j].quantiles)

    def score_range(self, j: int) -> tuple[float, float]:
        return self.bins[j].edges[0], self.bins[j].edges[-1]

    def score_distribution(self, j: int) -> tuple[Array, Array]:
        shares = (np.arange(_HISTOGRAM_POINTS) + 0.5) / _HISTOGRAM_POINTS
        return self.score_quantiles(j, shares), np.ones(len(shares))


def stand_in_rows(bins: Bins) -> dict[str, Any]:
    """The fields of a `BinnedDesign` that depend on the score."""
    return {"arm": bins.arm, "weights": bins.weights, "root": bins.root}


def _pooled(frame: Any, fit: BinnedFit) -> Any:
    """A level that only other shards met is as rare as a pooled one, and takes the commonest."""
    commonest = {own.name: own.values[-1] for own in fit.sample.covariates.variables.values()}
    for name, levels in fit.other_levels.items():
        if name in frame:
            column = frame[name].astype(object)
            frame = frame.assign(**{name: column.mask(column.isin(levels), commonest[name])})
    return frame
