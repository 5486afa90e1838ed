"""The results of `ete` for a study with several arms: a thin layer over one result per arm."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from etereg.analyses import arms
from etereg.analyses.fit import Fit
from etereg.estimation.inference import Estimate, WaldTest
from etereg.estimation.models import WorkingModel, choose_models
from etereg.exceptions import EteError, EteWarning, emit, listing, show, suggest
from etereg.nuisance.frame import arm_prefix
from etereg.reporting import words
from etereg.reporting.summary import EteSummary, Facts
from etereg.reporting.tables import coefficient_table
from etereg.results.arms_summary import summarise
from etereg.results.base import Coefficients
from etereg.results.curves import Band
from etereg.results.ete import ETEResults
from etereg.results.overlay import plot_arms
from etereg.results.report import write_arms

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class ArmEstimates(Coefficients):
    """One estimate for each arm, with their joint covariance."""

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

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> df = datasets.simulate(2000).assign(arm=lambda d: d.Z * (1 + d.index % 2))
        >>> "ATE[2]" in ete("Y ~ arm | M ~ X1 + X2", df, control=0).ate.summary().as_text()
        True
        """
        table = coefficient_table(self._names, self._estimate, alpha)
        facts = words.design_facts(self._fit, holds_score=True)
        return EteSummary(self._title, [Facts(facts), table])


class MultiArmResults(Coefficients):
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

    def __init__(self, fits: Sequence[Fit], models: tuple[WorkingModel, WorkingModel]) -> None:
        self._results = {fit.sample.arms[1]: ETEResults(fit, models, quiet=True) for fit in fits}
        self._projections = [result._projection for result in self._results.values()]
        assert fits[0].study is not None
        whole = replace(fits[0], sample=fits[0].study)
        super().__init__(whole, *arms.joint_params(self._projections))
        emit(self._arm_warnings())

    @property
    def arms(self) -> list[str]:
        """The labels of the arms that are compared with the control."""
        return list(self._results)

    @property
    def control(self) -> str:
        """The label of the control arm."""
        return self._fit.sample.arms[0]

    @cached_property
    def ate(self) -> ArmEstimates:
        """Each arm's average effect, named ``ATE[ARM]``."""
        estimate = arms.average_effects(self._fits)
        names = [f"ATE[{arm}]" for arm in self.arms]
        return ArmEstimates(self._fit, "Average effects", names, estimate)

    @cached_property
    def arm_means(self) -> ArmEstimates:
        """The mean outcome if everyone were in each arm, named ``mean[ARM]``; the control first."""
        names = [f"mean[{arm}]" for arm in (self.control, *self.arms)]
        return ArmEstimates(self._fit, "Mean outcome by arm", names, arms.means(self._fits))

    @property
    def warnings(self) -> list[EteWarning]:
        """The warnings raised while the data were read and the curves were fitted."""
        return [*self._fit.sample.warnings, *self._arm_warnings()]

    @property
    def scores(self) -> pd.DataFrame:
        """Each row's cross-fitted score, with a column for each arm."""
        return pd.concat({arm: self[arm].scores for arm in self.arms}, axis=1)

    @property
    def influence(self) -> pd.DataFrame:
        """Each row's influence on ``params``, weights included: their mean is the error."""
        frame = pd.concat([self[arm].influence for arm in self.arms], axis=1)
        return frame.set_axis(arms.names(self._projections), axis=1)[self._names]

    @property
    def nuisances(self) -> pd.DataFrame:
        """Every contrast's nuisances, in columns such as ``ARM:mu1``, for ``nuisances=``."""
        frames = [self[arm].nuisances.add_prefix(arm_prefix(arm)) for arm in self.arms]
        return pd.concat(frames, axis=1)

    def test_equality(self) -> WaldTest:
        """Test that all arms have the same effect curve.

        Returns
        -------
        WaldTest
            Like the Wald rows of the summary, it is unreliable if the score is weak.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> df = datasets.simulate(2000).assign(arm=lambda d: d.Z * (1 + d.index % 2))
        >>> ete("Y ~ arm | M ~ X1 + X2", df, control=0).test_equality().df
        2
        """
        return arms.test_equal(self._projections)

    def test_heterogeneity(self, method: Literal["wald", "robust"] = "wald") -> WaldTest:
        """Test that every arm's effect curve is flat.

        Parameters
        ----------
        method : {"wald", "robust"}
            ``"robust"`` holds however weak the score is. It takes the arm with the smallest
            p-value, and multiplies that by the number of arms (Bonferroni).

        Returns
        -------
        WaldTest

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> df = datasets.simulate(2000).assign(arm=lambda d: d.Z * (1 + d.index % 2))
        >>> ete("Y ~ arm | M ~ X1 + X2", df, control=0).test_heterogeneity().pvalue < 0.05
        True
        """
        if method == "wald":
            return arms.test_flat(self._projections)
        return arms.bonferroni([self[arm].test_heterogeneity(method) for arm in self.arms])

    def robust_conf_set(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence sets for the slopes that hold however weak the score is.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
            ``term``, ``lower`` and ``upper``, with one row for each piece of each set.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> df = datasets.simulate(2000).assign(arm=lambda d: d.Z * (1 + d.index % 2))
        >>> ete("Y ~ arm | M ~ X1 + X2", df, control=0).robust_conf_set()["term"][0]
        'effect[1]:score'
        """
        frame = self._stacked(lambda result: result.robust_conf_set(alpha), ignore_index=True)
        frame["term"] = list(map(arms.tagged, frame["term"], frame.pop("arm")))
        return frame

    def curve(
        self,
        at: Any = None,
        alpha: float = 0.05,
        band: Band = "pointwise",
        *,
        score: str | None = None,
    ) -> pd.DataFrame:
        """Each arm's effect curve, one below the other.

        Parameters
        ----------
        at, alpha, band, score
            As in `ETEResults.curve`. A uniform band holds over one arm's curve.

        Returns
        -------
        DataFrame
            ``arm``, and the columns of `ETEResults.curve`.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> df = datasets.simulate(2000).assign(arm=lambda d: d.Z * (1 + d.index % 2))
        >>> ete("Y ~ arm | M ~ X1 + X2", df, control=0).curve(at=0.5)["arm"].tolist()
        ['1', '2']
        """
        return self._stacked(lambda r: r.curve(at, alpha, band, score=score), ignore_index=True)

    def predict(self, newdata: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Each arm's score and effect for new people, one arm below the other.

        Parameters
        ----------
        newdata, alpha
            As in `ETEResults.predict`.

        Returns
        -------
        DataFrame
            ``arm``, and the columns of `ETEResults.predict`, on the index of ``newdata``.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> df = datasets.simulate(2000).assign(arm=lambda d: d.Z * (1 + d.index % 2))
        >>> len(ete("Y ~ arm | M ~ X1 + X2", df, control=0).predict(df.head(3)))
        6
        """
        return self._stacked(lambda result: result.predict(newdata, alpha))

    def plot_curve(
        self,
        ax: "Axes | None" = None,
        *,
        at: Any = None,
        alpha: float = 0.05,
        band: Band = "pointwise",
        score: str | None = None,
        groups: bool | int = False,
        distribution: bool = True,
        **style: Any,
    ) -> "Figure":
        """Plot one effect curve for each arm, with its band.

        Parameters
        ----------
        ax, at, alpha, band, score, groups, distribution, **style
            As in `ETEResults.plot_curve`.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> df = datasets.simulate(2000).assign(arm=lambda d: d.Z * (1 + d.index % 2))
        >>> figure = ete("Y ~ arm | M ~ X1 + X2", df, control=0).plot_curve()
        """
        options = {"at": at, "alpha": alpha, "band": band, "score": score, "groups": groups}
        return plot_arms(self, ax, **options, distribution=distribution, style=style)

    def summary(self, alpha: float = 0.05, *, title: str | None = None) -> EteSummary:
        """The design, each arm's effect curve and ATE, the tests across arms, and diagnostics.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.
        title : str, optional

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> df = datasets.simulate(2000).assign(arm=lambda d: d.Z * (1 + d.index % 2))
        >>> "effect[2]:score" in ete("Y ~ arm | M ~ X1 + X2", df, control=0).summary().as_text()
        True
        """
        return summarise(self, alpha, title or "Empirical-stratum treatment effects, by arm")

    def refit(self, *, score: Any = None, model: Any = None) -> "MultiArmResults":
        """Another score or working model on the same nuisances, which are not fitted again.

        Parameters
        ----------
        score, model : optional
            As in `ete`.

        Returns
        -------
        MultiArmResults

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> df = datasets.simulate(2000).assign(arm=lambda d: d.Z * (1 + d.index % 2))
        >>> common = ete("Y ~ arm | M ~ X1 + X2", df, control=0).refit(score="s0")
        """
        fits = self._fits if score is None else [fit.with_score(score) for fit in self._fits]
        models = self._projections[0].models if model is None else choose_models(model)
        return MultiArmResults(fits, models)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        alpha: float = 0.05,
        q: int = 4,
        targeting: Any = False,
    ) -> Path:
        """Write one self-contained HTML file on all the arms.

        Parameters
        ----------
        path, alpha, q, targeting
            As in `ETEResults.report`.

        Returns
        -------
        Path

        Examples
        --------
        >>> import tempfile
        >>> from etereg import datasets, ete
        >>> df = datasets.simulate(2000).assign(arm=lambda d: d.Z * (1 + d.index % 2))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     ete("Y ~ arm | M ~ X1 + X2", df, control=0).report(f"{folder}/arms.html").name
        'arms.html'
        """
        return write_arms(self, path, alpha, q, targeting)

    def __getitem__(self, arm: Any) -> ETEResults:
        """The result of one arm against the control, by the arm's value or its label."""
        for label in (str(arm), show(arm)):
            if label in self._results:
                return self._results[label]
        hint = " It is the control." if str(arm) == self.control else suggest(str(arm), self.arms)
        raise _UnknownArm(f"There is no contrast for {arm!r}.{hint} Use {listing(self.arms, 12)}.")

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            is_per_arm = not name.startswith("_") and hasattr(ETEResults, name)
            if is_per_arm and not hasattr(type(self), name):
                raise _PerArm(
                    f"{name} concerns one contrast. Choose its arm, as in "
                    f"res[{self.arms[0]!r}].{name}."
                )
            return super().__getattr__(name)

    @property
    def _fits(self) -> list[Fit]:
        return [projection.fit for projection in self._projections]

    def _stacked(self, frame_of: Callable[[ETEResults], pd.DataFrame], **how: Any) -> pd.DataFrame:
        frames = [frame_of(result) for result in self._results.values()]
        for arm, frame in zip(self.arms, frames, strict=True):
            frame.insert(0, "arm", arm)
        return pd.concat(frames, **how)

    def _arm_warnings(self) -> list[EteWarning]:
        """Each warning once. One that concerns only some of the arms names them."""
        raised: dict[tuple[type, str], list[str]] = {}
        for arm, result in self._results.items():
            for warning in result._warnings:
                raised.setdefault((type(warning), str(warning)), []).append(arm)
        return [
            kind(text if len(found) == len(self.arms) else f"Arm {listing(found)}: {text}")
            for (kind, text), found in raised.items()
        ]


class _UnknownArm(EteError, KeyError):
    __str__ = EteError.__str__  # KeyError's would quote the whole message


class _PerArm(EteError, AttributeError):
    """So that ``hasattr`` says no, and a call says why."""
