"""What results with several arms or outcomes share: a thin layer over one result for each."""

import os
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

import pandas as pd

from etereg.analyses.curve_methods import Band, EffectScale
from etereg.base.coefficients import Coefficients
from etereg.estimation.inference import Estimate, WaldTest
from etereg.exceptions import EteError, EteWarning, check_choice, emit, listing, show, suggest
from etereg.fit import across_contrasts
from etereg.fit.fit import Fit
from etereg.fit.projection import Projection
from etereg.inputs.table.vectors import is_dask, lazily
from etereg.nuisance.saved_frame import column_prefix
from etereg.reporting import words
from etereg.reporting.number_tables import coefficient_table
from etereg.reporting.summary import EteSummary, Facts
from etereg.results.ete import ETEResults
from etereg.results.joint_display import Comparison, summarise
from etereg.results.report_sections import write_joint
from etereg.rowless.contents import for_sharing


class JointEstimates(Coefficients):
    """One estimate for each arm or outcome, with their joint covariance."""

    _holds_score = True

    def __init__(self, fit: Fit, title: str, names: Sequence[str], estimate: Estimate) -> None:
        super().__init__(fit, names, estimate)
        self._title = title

    def summary(self, alpha: float = 0.05) -> EteSummary:
        """The estimates as a table.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.
        """
        table = coefficient_table(self._names, self._estimate, alpha)
        facts = words.design_facts(self._fit, holds_score=True)
        return EteSummary(self._title, [Facts(facts), table])

    def _families(self) -> list[str]:
        return [self._title] * len(self._names)


class JointResults(Coefficients):
    """Several results on the same rows, with one covariance."""

    _unit: str  # what each of them is for: "arm" or "outcome"
    _results: dict[str, Any]

    def __init__(self, results: Mapping[str, Any], whole: Fit, quiet: bool) -> None:
        """``whole`` describes the study, with all its arms and outcomes."""
        self._results = dict(results)
        contrasts, projections = self._contrasts, self._projections
        names = [
            across_contrasts.tagged(projections[k].names[j], contrasts[k].tag)
            for k, j in across_contrasts.coefficient_order(projections)
        ]
        super().__init__(whole, names, across_contrasts.joint_params(projections))
        if not quiet:
            emit(self._warnings)

    @cached_property
    def ate(self) -> JointEstimates:
        """Each average effect, named as in ``ATE[ARM]`` or ``ATE[OUTCOME]``."""
        population = self._fit.sample.design.population
        names = [population.abbreviation + contrast.tag for contrast in self._contrasts]
        estimate = across_contrasts.average_effects(self._fits)
        return JointEstimates(self._fit, "Average effects" + population.among, names, estimate)

    @property
    def warnings(self) -> list[EteWarning]:
        """The warnings raised while the data were read and the curves were fitted."""
        return [*self._fit.sample.warnings, *self._warnings]

    @property
    def influence(self) -> pd.DataFrame:
        """Each row's influence on ``params``, weights included: their mean is the error."""
        frames = [
            own.result.influence.rename(columns=partial(across_contrasts.tagged, tag=own.tag))
            for own in self._contrasts
        ]
        return pd.concat(frames, axis=1)[self._names]

    @property
    def nuisances(self) -> pd.DataFrame:
        """All the nuisances, in columns such as ``ARM:mu1``, for ``nuisances=``."""
        frames = [own.nuisances.add_prefix(column_prefix(k)) for k, own in self._results.items()]
        return pd.concat(frames, axis=1)

    def test_heterogeneity(self, method: Literal["wald", "robust", "trend"] = "wald") -> WaldTest:
        """Test jointly that no effect varies with the score.

        Parameters
        ----------
        method : {"wald", "robust", "trend"}
            ``"robust"`` holds however weak the score is. It takes the smallest p-value of the
            arms or outcomes, and multiplies that by their number (Bonferroni). ``"trend"`` holds at
            any strength too, and tests their trends jointly.
        """
        check_choice("method", method, ("wald", "robust", "trend"))
        contrasts = self._contrasts
        if method == "trend":
            effects = [contrast.effect for contrast in contrasts]
            return across_contrasts.Trends.of(self._fits).described(self._whose, effects)
        if method == "wald":
            return across_contrasts.test_flat(self._projections, self._whose)
        tests = [own.result.test_heterogeneity(method) for own in self._sloped]
        return across_contrasts.bonferroni(tests, self._whose)

    def test_constant_ratio(self) -> WaldTest:
        """Test that each odds ratio, or risk ratio, is the same at every score.

        The ratios need not be equal to each other. See `ETEResults.test_constant_ratio`.

        Returns
        -------
        WaldTest
        """
        return across_contrasts.test_constant_ratios(self._projections, self._whose)

    def robust_conf_set(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence sets for the slopes that hold however weak the score is.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
            ``term``, ``lower`` and ``upper``, with one row for each piece of each set.
        """
        frames = []
        for own in self._sloped:
            frame = own.result.robust_conf_set(alpha)
            frames.append(
                frame.assign(term=[across_contrasts.tagged(t, own.tag) for t in frame["term"]])
            )
        return pd.concat(frames, ignore_index=True)

    def curve(
        self,
        at: Any = None,
        alpha: float = 0.05,
        band: Band = "pointwise",
        *,
        score: str | None = None,
        scale: EffectScale = "difference",
    ) -> pd.DataFrame:
        """Each effect curve, one below the other.

        Parameters
        ----------
        at, alpha, band, score, scale
            As in `ETEResults.curve`. A uniform band holds over one curve.

        Returns
        -------
        DataFrame
            ``arm`` or ``outcome``, and the columns of `ETEResults.curve`.
        """
        return self._stacked(
            lambda result: result.curve(at, alpha, band, score=score, scale=scale),
            ignore_index=True,
        )

    def predict(self, newdata: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """New people's scores and effects, one arm or outcome below the other.

        Parameters
        ----------
        newdata, alpha
            As in `ETEResults.predict`.

        Returns
        -------
        DataFrame
            ``arm`` or ``outcome``, and the columns of `ETEResults.predict`.
        """
        if not self._fit.has_rows and is_dask(newdata):
            return lazily(partial(self.predict, alpha=alpha), newdata)
        return self._stacked(lambda result: result.predict(newdata, alpha))

    def summary(self, alpha: float = 0.05, *, title: str | None = None) -> EteSummary:
        """The design, each effect curve, ATE and trend, the joint tests, and diagnostics.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.
        title : str, optional
        """
        return summarise(
            self, alpha, title or f"Empirical-stratum treatment effects, by {self._unit}"
        )

    def refit(self, *, score: Any = None, model: Any = None) -> Self:
        """Another score or working model on the same nuisances, which are not fitted again.

        Parameters
        ----------
        score, model : optional
            As in `ete`.
        """
        return self._refitted(score, model)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        alpha: float = 0.05,
        q: int = 4,
        targeting: Any = False,
    ) -> Path:
        """Write one self-contained HTML file on all the arms and outcomes.

        Parameters
        ----------
        path, alpha, q, targeting
            As in `ETEResults.report`.
        """
        return write_joint(self, path, alpha, q, targeting)

    def __getitem__(self, key: Any) -> Any:
        """The ordinary result of one arm or outcome, with every further analysis."""
        for label in (str(key), show(key), "".join(str(key).split())):
            for name, result in self._results.items():
                if label in (name, "".join(name.split())):
                    return result
        is_control = self._unit == "arm" and str(key) == self._fit.sample.arms[0]
        hint = " It is the control." if is_control else suggest(str(key), self)
        raise _UnknownLabel(f"There is no contrast for {key!r}.{hint} Use {listing(self, 12)}.")

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            is_public = not name.startswith("_") and not hasattr(type(self), name)
            first = next(iter(self._results.values())) if is_public else None
            if is_public and (hasattr(ETEResults, name) or hasattr(type(first), name)):
                raise _OneAtATime(
                    f"{name} concerns one contrast. Choose its {self._unit}, as in "
                    f"res[{next(iter(self))!r}].{name}."
                )
            return super().__getattr__(name)

    @property
    @abstractmethod
    def _contrasts(self) -> list[Comparison]:
        """The two-arm results within."""

    @abstractmethod
    def _refitted(self, score: Any, model: Any) -> Self:
        """See `refit`."""

    @property
    def _projections(self) -> list[Projection]:
        return [contrast.result._projection for contrast in self._contrasts]

    @property
    def _fits(self) -> list[Fit]:
        return [projection.fit for projection in self._projections]

    @property
    def _sloped(self) -> list[Comparison]:
        """Those whose model is not a constant; or all, so that they can say why they refuse."""
        return [
            own for own in self._contrasts if not own.result._projection.is_flat
        ] or self._contrasts

    @property
    def _whose(self) -> str:
        """As in "no arm's effect has a trend"."""
        return "contrast's" if len(self._contrasts) > len(self._results) else f"{self._unit}'s"

    @property
    def _warnings(self) -> list[EteWarning]:
        """Each warning once. One that concerns only some arms or outcomes names them."""
        raised: dict[str, tuple[EteWarning, list[str]]] = {}
        for label, result in self._results.items():
            for warning in result._warnings:
                raised.setdefault(str(warning), (warning, []))[1].append(label)
        unit, count = self._unit.capitalize(), len(self._results)
        return [
            warning if len(found) == count else warning.reworded(f"{unit} {listing(found)}: ")
            for warning, found in raised.values()
        ]

    @abstractmethod
    def _with(self, results: Iterator[ETEResults]) -> Self:
        """Quietly, with other results in the places of the `_contrasts`."""

    def _without_rows(self) -> Self:
        warnings = [own.result._warnings for own in self._contrasts]
        projections = for_sharing(self._projections, warnings)
        return self._with(ETEResults(projection, quiet=True) for projection in projections)

    def _families(self) -> list[str]:
        projections = self._projections
        return [projections[k].names[j] for k, j in across_contrasts.coefficient_order(projections)]

    def _stacked(self, frame_of: Callable[[Any], pd.DataFrame], **how: Any) -> pd.DataFrame:
        frames = [frame_of(result) for result in self._results.values()]
        for label, frame in zip(self, frames, strict=True):
            frame.insert(0, self._unit, label)
        return pd.concat(frames, **how)


class _UnknownLabel(EteError, KeyError):
    __str__ = EteError.__str__  # KeyError's would quote the whole message


class _OneAtATime(EteError, AttributeError):
    """So that ``hasattr`` says no, and a call says why."""
