"""The results of `ete` for several arms or outcomes: a thin layer over one result for each."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from etereg._typing import Figure
from etereg.analyses.curve_methods import DEFAULT_BAND, Band, EffectScale, Look
from etereg.base.coefficients import Coefficients
from etereg.estimation.inference import Estimate, WaldTest
from etereg.exceptions import EteError, EteWarning, emit, listing, show, suggest
from etereg.fit import across_contrasts
from etereg.fit.fit import Fit
from etereg.fit.projection import Projection
from etereg.inputs.table.vectors import is_dask, lazily
from etereg.nuisance.saved_frame import column_prefix
from etereg.reporting import words
from etereg.reporting.number_tables import coefficient_table
from etereg.reporting.summary import EteSummary, Facts
from etereg.results.contrasts import ArmContrast, by_outcome
from etereg.results.ete import ETEResults
from etereg.results.figure import plot_study
from etereg.results.report import Targets
from etereg.results.study import StudyResults, contrasts_of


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


class JointResults(StudyResults):
    """Several results on the same rows, with one covariance."""

    _unit: str  # what each of them is for: "arm" or "outcome"
    _results: dict[str, Any]

    def __init__(self, results: Mapping[str, StudyResults], quiet: bool = False) -> None:
        self._results = dict(results)
        contrasts, projections = self._contrasts, self._projections
        names = [
            across_contrasts.tagged(projections[k].names[j], contrasts[k].tag)
            for k, j in across_contrasts.coefficient_order(projections)
        ]
        super().__init__(_whole_fit(contrasts), names, across_contrasts.joint_params(projections))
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
    def influence(self) -> pd.DataFrame:
        """Each row's influence on ``params``, weights included: their mean is the error."""
        frames = [
            result.influence.rename(columns=partial(across_contrasts.tagged, tag=own.tag))
            for result, own in zip(self._each, self._contrasts, strict=True)
        ]
        return pd.concat(frames, axis=1)[self._names]

    @property
    def nuisances(self) -> pd.DataFrame:
        """All the nuisances, in columns such as ``ARM:mu1``, for ``nuisances=``."""
        frames = [own.nuisances.add_prefix(column_prefix(k)) for k, own in self._results.items()]
        return pd.concat(frames, axis=1)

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

    def plot_curve(
        self,
        ax: Any = None,
        *,
        at: Any = None,
        alpha: float = 0.05,
        band: Band = DEFAULT_BAND,
        score: str | None = None,
        groups: bool | int = False,
        distribution: bool = True,
        scale: EffectScale = "difference",
        **style: Any,
    ) -> "Figure":
        """Plot each effect curve with its band. Arms share a panel, and each outcome has its own.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            With several outcomes, a sequence of one for each. By default a new figure.
        at, alpha, band, score, groups, distribution, scale, **style
            As in `ETEResults.plot_curve`.
        """
        arms = style.pop("arms", False)
        look = Look(at, alpha, band, score, arms, groups, distribution, scale, style)
        return plot_study(self._contrasts, ax, look)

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
    def _each(self) -> list[ETEResults]:
        """The results of one contrast within."""
        return [
            one
            for own in self._results.values()
            for one in ([own] if isinstance(own, ETEResults) else [own[arm] for arm in own])
        ]

    @property
    def _contrasts(self) -> list[ArmContrast]:
        contrasts = [own for result in self._results.values() for own in contrasts_of(result)]
        if self._unit == "arm":
            return [replace(own, names_arm=True) for own in contrasts]
        return [replace(own, names_outcome=True) for own in contrasts]

    @property
    def _fits(self) -> list[Fit]:
        return [contrast.fit for contrast in self._contrasts]

    @property
    def _targets(self) -> list[Targets]:
        return [result.targeting for result in self._each]

    @property
    def _warnings(self) -> list[EteWarning]:
        """Each warning once. One that concerns only some arms or outcomes names them."""
        raised: dict[Any, tuple[EteWarning, list[str]]] = {}
        of_data = set(map(str, self._fit.sample.warnings))
        for label, result in self._results.items():
            for warning in result.warnings:
                if str(warning) not in of_data:
                    raised.setdefault((warning.cause, str(warning)), (warning, []))[1].append(label)
        unit, count = self._unit.capitalize(), len(self._results)
        return [
            warning if len(found) == count else warning.reworded(f"{unit} {listing(found)}: ")
            for warning, found in raised.values()
        ]

    def _like(self, projections: Sequence[Projection], quiet: bool) -> Any:
        return gathered(projections, quiet)

    def _families(self) -> list[str]:
        projections = self._projections
        return [projections[k].names[j] for k, j in across_contrasts.coefficient_order(projections)]

    def _stacked(self, frame_of: Callable[[Any], pd.DataFrame], **how: Any) -> pd.DataFrame:
        frames = [frame_of(result) for result in self._results.values()]
        for label, frame in zip(self, frames, strict=True):
            frame.insert(0, self._unit, label)
        return pd.concat(frames, **how)


class MultiArmResults(JointResults):
    """Each arm's ETE curve against one control, as `ete` returns with ``control=``.

    ``params`` has the blocks of `ETEResults` once for each arm, as in ``effect[ARM]:score``, with
    one joint covariance. ``res[ARM]`` is the ordinary result of that contrast, with every further
    analysis. Each contrast is over everyone in the study, whichever arm they were in.

    Examples
    --------
    >>> from etereg import datasets, ete
    >>> df = datasets.simulate(2000).assign(arm=lambda d: d.Z * (1 + d.index % 2))
    >>> res = ete("Y ~ arm | M ~ X1 + X2", df, control=0)
    >>> res.arms
    ['1', '2']
    >>> test = res.t_test("effect[1]:score = effect[2]:score")
    >>> groups = res[2].groups()
    """

    _unit = "arm"

    @property
    def arms(self) -> list[str]:
        """The labels of the arms that are compared with the control."""
        return list(self._results)

    @property
    def control(self) -> str:
        """The label of the control arm."""
        return self._fit.sample.arms[0]

    @cached_property
    def arm_means(self) -> JointEstimates:
        """The mean outcome if everyone were in each arm, named ``mean[ARM]``; the control first."""
        names = [f"mean[{arm}]" for arm in (self.control, *self.arms)]
        return JointEstimates(
            self._fit, "Mean outcome by arm", names, across_contrasts.means(self._fits)
        )

    @property
    def scores(self) -> pd.DataFrame:
        """Each row's cross-fitted score, with a column for each arm."""
        return pd.concat({arm: self[arm].scores for arm in self.arms}, axis=1)

    def test_equality(self) -> WaldTest:
        """Test that all arms have the same effect curve.

        Returns
        -------
        WaldTest
            Like the Wald rows of the summary, it is unreliable if the score is weak.
        """
        return across_contrasts.test_equal(self._projections)


class MultiOutcomeResults(JointResults):
    """Each outcome's ETE curve over one score, as `ete` returns for ``Y1 + Y2 ~ ...``.

    ``params`` has the blocks of `ETEResults` once for each outcome, as in ``effect[Y1]:score``,
    with one joint covariance. With several arms too, that is ``effect[Y1][ARM]:score``.
    ``res["Y1"]`` is the result that a call on that outcome alone gives on the same rows.

    Examples
    --------
    >>> from etereg import datasets, ete
    >>> df = datasets.simulate(1000).assign(good=lambda d: d["Y"] > 1)
    >>> res = ete("Y + good ~ Z | M ~ X1 + X2 + X3", df)
    >>> res.outcomes
    ['Y', 'good']
    >>> test = res.t_test("effect[Y]:score = effect[good]:score")
    >>> groups = res["good"].groups()
    """

    _unit = "outcome"

    @property
    def outcomes(self) -> list[str]:
        """The outcomes' names."""
        return list(self._results)

    @property
    def scores(self) -> pd.Series | pd.DataFrame:
        """Each row's cross-fitted score, which the outcomes share."""
        return self[self.outcomes[0]].scores


def gathered(projections: Sequence[Projection], quiet: bool = False) -> Any:
    """The results of `ete`, with a layer for several arms and one for several outcomes."""
    by_name: dict[str, dict[str, ETEResults]] = {}
    for projection in projections:
        sample, result = (
            projection.fit.sample,
            ETEResults(projection, quiet or len(projections) > 1),
        )
        by_name.setdefault(sample.outcome.name, {})[sample.arms[1]] = result
    results: dict[str, StudyResults] = {}
    for name, arms in by_name.items():
        first, *others = arms.values()
        results[name] = MultiArmResults(arms, quiet or len(by_name) > 1) if others else first
    return MultiOutcomeResults(results, quiet) if len(results) > 1 else next(iter(results.values()))


def _whole_fit(contrasts: Sequence[ArmContrast]) -> Fit:
    """What describes the study, with all its arms and outcomes."""
    fit = contrasts[0].fit
    if contrasts[0].names_outcome:
        fits = [arms[0].fit for arms in by_outcome(contrasts).values()]
        outcomes = tuple(own.sample.outcome for own in fits)
        facts = tuple(dict.fromkeys(fact for own in fits for fact in own.crossfit.facts))
        crossfit = replace(fit.crossfit, facts=facts)
        sample = replace(fit.sample, outcomes=outcomes)
        study = fit.study and replace(fit.study, outcomes=outcomes)
        fit = replace(fit, sample=sample, study=study, crossfit=crossfit)
    return replace(fit, sample=fit.study) if fit.study and contrasts[0].names_arm else fit


class _UnknownLabel(EteError, KeyError):
    __str__ = EteError.__str__  # KeyError's would quote the whole message


class _OneAtATime(EteError, AttributeError):
    """So that ``hasattr`` says no, and a call says why."""
