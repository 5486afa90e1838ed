"""The results of `ete`."""

import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.analyses import principal, smoothing
from etereg.analyses.bands import band_frame, read_points, warn_outside
from etereg.analyses.fit import Fit
from etereg.analyses.partition import partition
from etereg.analyses.projection import average_effect, project
from etereg.analyses.sensitivity import group_contrasts, projection_contrasts
from etereg.estimation.inference import WaldTest
from etereg.estimation.models import WorkingModel, choose_models
from etereg.estimation.scores import PRINCIPAL
from etereg.exceptions import DataWarning, EteError, EteWarning, check_choice, check_count, emit
from etereg.nuisance.frame import to_frame
from etereg.reporting import plots, words
from etereg.reporting.figures import diagnostics_figure, score_label
from etereg.reporting.summary import EteSummary, Facts
from etereg.reporting.tables import coefficient_table, test_words
from etereg.results.base import Coefficients, Effect
from etereg.results.curves import Band, CurveResults
from etereg.results.diagnostics import Diagnostics
from etereg.results.groups import GroupResults, groups_of, requested_groups
from etereg.results.principal import AverageETEResults
from etereg.results.report import write
from etereg.results.sensitivity import SensitivityResults
from etereg.results.smooth import SmoothResults
from etereg.results.strata import StrataProfile

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_TAUTOLOGY = (
    "The effect curve is exact by definition: the scores predict the outcome itself in both arms. "
    "It is no evidence of heterogeneity. Use score='s0', or groups()."
)


class ETEResults(Coefficients, CurveResults):
    """A fitted ETE curve, as returned by `ete`.

    ``params`` has three blocks: ``effect`` (treated minus control), ``treated`` and ``control``.
    Arms with different working models have no effect block.
    """

    _curve_label = "Projected ETE"
    _grid_points = 100

    def __init__(self, fit: Fit, models: tuple[WorkingModel, WorkingModel]) -> None:
        projection = self._curve = self._projection = project(fit, models)
        super().__init__(fit, projection.names, projection.params)
        self._diagnostics = Diagnostics(projection)
        self._warnings = [*fit.crossfit.warnings, *self._diagnostics._warnings()]
        if projection.is_tautology:
            self._warnings.append(DataWarning(_TAUTOLOGY))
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
        return to_frame(self._fit.crossfit.repeats, self._fit.sample)

    def bootstrap_params(self) -> pd.DataFrame:
        """``params`` in each bootstrap draw of ``estimator="moment"``."""
        draws = self._projection.estimate.draws
        if draws is None:
            raise EteError("Only estimator='moment' draws a bootstrap; see influence.")
        return pd.DataFrame(draws @ self._projection.to_params.T, columns=self._names)

    def test_heterogeneity(self) -> WaldTest:
        """The Wald test that the effect curve is flat."""
        return self._projection.test_flat()

    def summary(self, alpha: float = 0.05, *, title: str | None = None) -> EteSummary:
        """The design, coefficients, ATE, test and diagnostics, as text, HTML or LaTeX."""
        projection, facts = self._projection, self._diagnostics._facts()
        if not projection.is_flat:
            facts.insert(0, ("Heterogeneity", test_words(self.test_heterogeneity)))
        tables = [
            Facts(words.design_facts(self._fit, words.model_words(projection))),
            coefficient_table(self._names, self._estimate, alpha),
            coefficient_table(["Average effect (ATE)"], self.ate._estimate, alpha),
            Facts(facts),
        ]
        notes = words.warning_notes(self.warnings) + words.projection_notes(projection)
        return EteSummary(title or "Empirical-stratum treatment effects", tables, notes)

    def refit(self, *, score: Any = None, model: Any = None) -> "ETEResults":
        """Another score or working model on the same nuisances, which are not fitted again."""
        fit = self._fit if score is None else self._fit.with_score(score)
        return ETEResults(fit, self._projection.models if model is None else choose_models(model))

    def predict(self, newdata: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """The score and the curve's value for new people, from their baseline covariates alone.

        The interval is for the mean effect at that score. It is not one for a person's own effect,
        and it leaves out the error in that person's score. Without ``newdata``, the rows of the
        fit are returned at their cross-fitted scores.
        """
        fit = self._fit
        if newdata is None:
            t, index = fit.estimator.t, fit.sample.rows.index
        elif fit.training is None:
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
        """The effect over two scores: on a grid, or at the rows of ``at`` for any number."""
        fit = self._fit
        if at is not None:
            t = read_points(at, len(fit.scores))
            warn_outside(fit, t)
        elif len(fit.scores) == 2:
            t = np.array(np.meshgrid(fit.grid(0, 25), fit.grid(1, 25))).reshape(2, -1)
        else:
            raise EteError("A surface needs two scores, as in score=['s1', 's0']. Use curve().")
        return self._at_points(t, alpha, band)

    def plot_surface(self, ax: "Axes | None" = None) -> "Figure":
        """Contours of the effect over two scores, with the people's scores as dots."""
        fit, frame = self._fit, self.surface()
        x, y, effect = (frame.iloc[:, k].to_numpy().reshape(25, 25) for k in range(3))
        ax = plots.one_axes(ax, (6.4, 4.8))
        label = words.capital(words.effect_words(fit))
        plots.draw_surface(ax, x, y, effect, fit.estimator.t, label)
        return plots.finish(ax, score_label(fit, 0), score_label(fit, 1), legend=None)

    def plot_diagnostics(self) -> "Figure":
        """Overlap, covariate balance, and the calibration of the PV and outcome models."""
        return diagnostics_figure(self._fit)

    def groups(self, q: Any = None, cuts: Any = None, *, score: str | None = None) -> GroupResults:
        """The effect within groups of the learned score.

        Parameters
        ----------
        q : int or sequence of float, optional
            The number of equal-sized groups (4 by default), or the quantiles to cut at.
        cuts : float or sequence of float, optional
            Score values to cut at instead. Groups are ``[lower, upper)``.
        score : str, optional
            With several scores, the one that forms the groups.
        """
        return groups_of(self._fit.only(score), q, cuts)

    def describe_strata(
        self, q: Any = 2, cuts: Any = None, *, score: str | None = None
    ) -> StrataProfile:
        """The original covariates by score group. The groups are as in `groups`."""
        fit = self._fit.only(score)
        return StrataProfile(fit, partition(fit, None if np.array_equal(q, 2) else q, cuts, 2))

    def average_ete(
        self, stratum: str | None = None, *, delta: Any = None, pv: str | None = None
    ) -> AverageETEResults:
        """AvgETE of a principal stratum, and its principal causal effect over ``delta``.

        Parameters
        ----------
        stratum : {"compliers", "always-takers", "never-takers"}, optional
            By default the fit's own principal score, or else the compliers.
        delta : array_like, optional
            Violations of principal ignorability for the summary and the plot.
        pv : str, optional
            With several post-treatment variables, the one that defines the stratum.
        """
        fit, names = self._fit, [variable.name for variable in self._fit.sample.pvs]
        if stratum is None:
            stratum = next((s.kind for s in fit.scores if s.is_principal), "compliers")
        check_choice("stratum", stratum, PRINCIPAL)
        pv = names[0] if pv is None and len(names) == 1 else pv
        check_choice("pv", pv, names)
        average = principal.average_ete(fit.with_score({pv: stratum}))
        emit(average.warnings)
        return AverageETEResults(average, delta)

    def smooth(self, bandwidth: float | None = None, *, score: str | None = None) -> SmoothResults:
        """The kernel-smoothed curve. The default bandwidth is at least the score's own noise."""
        smoother = smoothing.smooth(self._fit.only(score), bandwidth)
        emit(smoother.warnings)
        return SmoothResults(smoother)

    def sensitivity(
        self,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        rho: float = 1.0,
        *,
        at: Any = None,
        groups: bool | int | GroupResults = False,
        benchmark: Any = None,
        null: float = 0.0,
        alpha: float = 0.05,
    ) -> SensitivityResults:
        """Bounds on the ATE and the effect's slopes under unmeasured confounding.

        Parameters
        ----------
        cf_y : float
            The share of the outcome's residual variance that the confounder explains.
        cf_d : float
            The share of the Riesz representer's variation that is due to the confounder.
        rho : float
            The correlation of the two errors that it causes; 1 is the worst case.
        at : array_like, optional
            Also bound the curve at these scores.
        groups : bool, int or the result of `groups`
            Also bound the group effects.
        benchmark : str, list or dict, optional
            Covariates, or lists of them, to compare a confounder with. Each costs one refit.
        null : float
            The value that the robustness values refer to.
        alpha : float
        """
        fit, t = self._fit, None
        if at is not None:
            t = read_points(at, len(fit.scores))
            warn_outside(fit, t)
        contrasts = projection_contrasts(self._projection, t)
        found = requested_groups(fit, groups)
        if found is not None:
            contrasts += group_contrasts(found._groups)
        return SensitivityResults(fit, contrasts, cf_y, cf_d, rho, benchmark, null, alpha)

    def report(self, path: str | os.PathLike[str], *, alpha: float = 0.05, q: int = 4) -> Path:
        """Write one self-contained HTML file, with ``q`` score groups, and return its path."""
        check_count("q", q, 2)
        return write(self, path, alpha, q)

    def _along(self, j: int, values: Array) -> Array:
        return self._projection.along(j, values)

    def _at_points(self, t: Array, alpha: float, band: str) -> pd.DataFrame:
        scores = pd.DataFrame(t.T, columns=self._fit.score_names, copy=True)
        return scores.join(band_frame(self._projection, t, None, alpha, band))

    def _per_row(self, values: Array, names: list[str]) -> pd.DataFrame:
        return pd.DataFrame(values.T, index=self._fit.sample.rows.index, columns=names, copy=True)
