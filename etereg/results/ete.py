"""The results of `ete`."""

import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.analyses.bands import read_points, warn_outside
from etereg.analyses.fit import Fit
from etereg.analyses.projection import average_effect, in_sample_warnings, project
from etereg.analyses.robust import robust_band, robust_test, slope_sets
from etereg.estimation.inference import WaldTest
from etereg.estimation.models import WorkingModel, choose_models
from etereg.exceptions import DataWarning, EteError, EteWarning, check_choice, emit
from etereg.reporting import plots, words
from etereg.reporting.figures import diagnostics_figure, score_label
from etereg.reporting.summary import EteSummary, Facts
from etereg.reporting.tables import coefficient_table
from etereg.results import summaries
from etereg.results.base import Coefficients, Effect
from etereg.results.curves import Band, CurveResults
from etereg.results.decisions import DecisionMethods
from etereg.results.diagnostics import Diagnostics
from etereg.results.further import FurtherAnalyses
from etereg.results.prediction import Predicts
from etereg.results.report import write

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SIDE = 25  # points along each score of a surface

_TAUTOLOGY = (
    "The effect curve is exact by definition: the scores predict the outcome itself in both arms. "
    "It is no evidence of heterogeneity. Use score='s0', or groups()."
)


class ETEResults(Coefficients, CurveResults, Predicts, FurtherAnalyses, DecisionMethods):
    """A fitted ETE curve, as returned by `ete`.

    ``params`` has three blocks: ``effect`` (treated minus control), ``treated`` and ``control``.
    Arms with different working models have no effect block.

    Examples
    --------
    >>> from etereg import datasets, ete
    >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
    >>> res.params.index[:2].tolist()
    ['effect:Intercept', 'effect:score']
    """

    _curve_label = "Projected ETE"
    _grid_points = 100

    def __init__(
        self, fit: Fit, models: tuple[WorkingModel, WorkingModel], quiet: bool = False
    ) -> None:
        projection = self._curve = self._projection = project(fit, models)
        super().__init__(fit, projection.names, projection.params)
        self._diagnostics = Diagnostics(projection)
        self._warnings = [*fit.crossfit.warnings, *self._diagnostics._warnings()]
        self._warnings += in_sample_warnings(projection)
        if projection.is_tautology:
            self._warnings.append(DataWarning(_TAUTOLOGY))
        if not quiet:
            emit(self._warnings)

    @cached_property
    def ate(self) -> Effect:
        """The average treatment effect."""
        return Effect(self._fit, "ATE", average_effect(self._fit).take([0]))

    @property
    def diagnostics(self) -> Diagnostics:
        """Score strength and reliability, overlap, balance, and the fit of the nuisances."""
        return self._diagnostics

    @property
    def warnings(self) -> list[EteWarning]:
        """The warnings raised while the data were read and the curve was fitted."""
        return [*self._fit.sample.warnings, *self._warnings]

    @property
    def scores(self) -> pd.Series | pd.DataFrame:
        """Each row's cross-fitted score, averaged over repeats; a frame if there are several."""
        frame = self._per_row(self._fit.estimator.t, self._fit.score_names)
        return frame.iloc[:, 0] if frame.shape[1] == 1 else frame

    @property
    def influence(self) -> pd.DataFrame:
        """Each row's influence on ``params``, weights included: their mean is the error."""
        influence = self._projection.estimate.influence
        if influence is None:
            raise EteError("estimator='moment' has no influence function; see bootstrap_params().")
        weighted = self._projection.to_params @ influence * self._fit.sample.weights
        return self._per_row(weighted, self._names)

    @property
    def nuisances(self) -> pd.DataFrame:
        """Each row's nuisance predictions. Save them, and pass them back as ``nuisances=``."""
        return self._fit.nuisance_frame()

    def bootstrap_params(self) -> pd.DataFrame:
        """``params`` in each bootstrap draw of ``estimator="moment"``.

        Returns
        -------
        DataFrame
            One row per draw.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> data = datasets.simulate(500)
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", data, estimator="moment", n_boot=20)
        >>> res.bootstrap_params().shape
        (20, 6)
        """
        draws = self._projection.estimate.draws
        if draws is None:
            raise EteError("Only estimator='moment' draws a bootstrap; see influence.")
        return pd.DataFrame(draws @ self._projection.to_params.T, columns=self._names)

    def test_heterogeneity(self, method: Literal["wald", "robust"] = "wald") -> WaldTest:
        """Test that the effect curve is flat.

        Parameters
        ----------
        method : {"wald", "robust"}
            The Wald test needs a strong score. The robust one holds at any strength and for any
            model: it asks whether the effect, in the outcome's units, is correlated with the
            model's functions of the score. The two agree under ``"aipw"`` and for a given score.

        Returns
        -------
        WaldTest
            With ``statistic``, ``df`` and ``pvalue``.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
        >>> res.test_heterogeneity(method="robust").pvalue < 0.05
        True
        """
        check_choice("method", method, ("wald", "robust"))
        projection = self._projection
        return robust_test(projection) if method == "robust" else projection.test_flat()

    def robust_conf_set(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence sets for the slopes that hold however weak the score is.

        A set holds the values that a test does not reject. It is an interval, two half-lines or
        the whole line; the last two say that the data do not bound the slope. The model must be a
        straight line in one score. Under ``"aipw"`` and for a given score any model will do, and
        the sets are the Wald intervals, which are already valid.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``term``, ``lower`` and ``upper``, one row per piece. The ends may be infinite.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
        >>> res.robust_conf_set()["term"].tolist()
        ['effect:score', 'treated:score', 'control:score']
        """
        return slope_sets(self._projection, alpha)

    def summary(self, alpha: float = 0.05, *, title: str | None = None) -> EteSummary:
        """The design, coefficients, ATE, test and diagnostics.

        For a weak score it marks the Wald rows, and adds the robust results and the group effects.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        title : str, optional
            In place of the usual one.

        Returns
        -------
        EteSummary
            It prints as text, and has ``as_html()`` and ``as_latex()``.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
        >>> "Average effect (ATE)" in res.summary().as_text()
        True
        """
        fit, projection = self._fit, self._projection
        unreliable = self._is_unreliable()
        names = summaries.row_names(fit, self._names)
        tables = [
            Facts(words.design_facts(fit, words.model_words(projection))),
            summaries.wald_table(names, self._estimate, alpha, unreliable),
            coefficient_table(["Average effect (ATE)"], self.ate._estimate, alpha),
        ]
        if unreliable:
            tables += summaries.weak_score_tables(projection, alpha)
        facts = summaries.heterogeneity_facts(projection, unreliable)
        facts += summaries.leverage_facts(projection) + self._diagnostics._facts()
        tables.append(Facts(facts + summaries.split_facts(projection)))
        title = title or "Empirical-stratum treatment effects"
        return EteSummary(
            title,
            tables,
            words.projection_notes(projection),
            words.warning_texts(fit, self.warnings),
        )

    def refit(self, *, score: Any = None, model: Any = None) -> "ETEResults":
        """Another score or working model on the same nuisances, which are not fitted again.

        Parameters
        ----------
        score, model : optional
            As in `ete`; by default this fit's own. Given and learned scores cannot be swapped.

        Returns
        -------
        ETEResults

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
        >>> res.refit(score="s0", model="constant").params.index[0]
        'effect:Intercept'
        """
        fit = self._fit if score is None else self._fit.with_score(score)
        return ETEResults(fit, self._projection.models if model is None else choose_models(model))

    def predict(self, newdata: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """The score and the curve's value for new people, from their baseline covariates alone.

        The interval is for the mean effect at that score. It is not one for a person's own effect,
        and it leaves out the error in that person's score.

        Parameters
        ----------
        newdata : table, optional
            The covariates. By default, the rows of the fit at their cross-fitted scores.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The scores, ``estimate``, ``std_err``, ``lower`` and ``upper``, on the data's index.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
        >>> res.predict({"X1": [0.0, 1.0], "X2": [0.0, 0.0], "X3": [0.0, 0.0]}).shape
        (2, 5)
        """
        fit = self._fit
        if newdata is None:
            t, index = fit.estimator.t, fit.sample.rows.index
        elif fit.training is None and not fit.estimator.is_given:
            raise EteError(
                "A fit from nuisances= has no models to predict with. "
                "Compute the new scores yourself, and call curve(at=scores)."
            )
        else:
            notes: list[EteWarning] = []
            x, index = fit.sample.covariates.transform(newdata, notes)
            t = fit.estimator.score_values(fit.crossfit.predict(x))
            emit(notes)
            warn_outside(fit, t)
        return self._at_points(t, alpha, "pointwise").set_axis(index)

    def surface(
        self, at: Any = None, alpha: float = 0.05, band: Band = "pointwise"
    ) -> pd.DataFrame:
        """The effect over two scores, or at chosen values of any number.

        Parameters
        ----------
        at : array_like, optional
            One row of scores per point. By default, a grid over two scores.
        alpha : float
            One minus the confidence level.
        band : {"pointwise", "uniform", "robust"}
            As in `curve`.

        Returns
        -------
        DataFrame
            The scores, ``estimate``, ``std_err``, ``lower`` and ``upper``.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> data = datasets.simulate(500)
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", data, score=["s1", "s0"], estimator="aipw")
        >>> res.surface([[0.6, 0.3]]).columns[:3].tolist()
        ['s1', 's0', 'estimate']
        """
        fit = self._fit
        if at is not None:
            t = read_points(at, len(fit.scores))
            warn_outside(fit, t)
        elif len(fit.scores) == 2:
            t = np.array(np.meshgrid(fit.grid(0, _SIDE), fit.grid(1, _SIDE))).reshape(2, -1)
        else:
            raise EteError("A surface needs two scores, as in score=['s1', 's0']. Use curve().")
        return self._at_points(t, alpha, band)

    def plot_surface(self, ax: "Axes | None" = None) -> "Figure":
        """Contours of the effect over two scores, with the people's scores as dots.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> data = datasets.simulate(500)
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", data, score=["s1", "s0"], estimator="aipw")
        >>> figure = res.plot_surface()
        """
        fit, frame = self._fit, self.surface()
        columns = [*fit.score_names, "estimate"]
        x, y, effect = (frame[name].to_numpy().reshape(_SIDE, _SIDE) for name in columns)
        label = words.capital(words.effect_words(fit))
        with plots.canvas(ax, (6.4, 4.8)) as ax:
            plots.draw_surface(ax, x, y, effect, fit.estimator.t, label)
            if self._is_biased():
                plots.mark(ax, "Miscalibrated score: this surface is biased")
            elif self._is_unreliable():
                plots.mark(ax, "Weak score: this surface is unreliable")
            return plots.finish(ax, score_label(fit, 0), score_label(fit, 1), legend=None)

    def plot_diagnostics(self) -> "Figure":
        """Overlap, covariate balance, and the calibration of the PV and outcome models.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
        >>> figure = res.plot_diagnostics()
        """
        return diagnostics_figure(self._fit)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        alpha: float = 0.05,
        q: int = 4,
        targeting: Any = False,
    ) -> Path:
        """Write the findings, figures and tables to one self-contained HTML file.

        Parameters
        ----------
        path : str or path
            The file to write.
        alpha : float
            One minus the confidence level.
        q : int
            The number of score groups.
        targeting : bool, dict or the result of `targeting`
            Add the targeting analysis; a dict holds its arguments.

        Returns
        -------
        Path

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     res.report(f"{folder}/study.html").name
        'study.html'
        """
        return write(self, path, alpha, q, targeting)

    def _is_unreliable(self) -> bool:
        return summaries.is_unreliable(self._projection, self._diagnostics)

    def _is_biased(self) -> bool:
        return not self._projection.is_flat and super()._is_biased()

    def _robust_band(self, t: Array, alpha: float, block: str) -> pd.DataFrame:
        return robust_band(self._projection, t, block, alpha)

    def _along(self, j: int, values: Array) -> Array:
        return self._projection.along(j, values)

    def _at_points(self, t: Array, alpha: float, band: str) -> pd.DataFrame:
        scores = pd.DataFrame(t.T, columns=self._fit.score_names, copy=True)
        return scores.join(self._band(t, None, alpha, band, "effect"))

    def _per_row(self, values: Array, names: list[str]) -> pd.DataFrame:
        return pd.DataFrame(values.T, index=self._fit.sample.rows.index, columns=names, copy=True)
