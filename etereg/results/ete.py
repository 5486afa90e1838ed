"""The results of `ete`."""

import os
from functools import cached_property, partial
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.analyses.average_ete import AverageETEResults, average_ete
from etereg.analyses.compliers.estimate import complier_effects
from etereg.analyses.compliers.results import ComplierResults
from etereg.analyses.curve_methods import Band, CurveResults
from etereg.analyses.describe_strata import StrataProfile
from etereg.analyses.groups import GroupResults, groups_of, requested_groups
from etereg.analyses.sensitivity.estimate import group_contrasts, projection_contrasts
from etereg.analyses.sensitivity.results import Doubt, SensitivityResults
from etereg.analyses.smoothing.estimate import smooth
from etereg.analyses.smoothing.results import SmoothResults
from etereg.analyses.targeting.estimate import Rival, read_rival, target
from etereg.analyses.targeting.results import TargetingResults
from etereg.base.coefficients import Coefficients, Effect
from etereg.base.results import Results
from etereg.checks.failed_curve import project_or_explain
from etereg.checks.score_strength import wald_is_unreliable
from etereg.estimation.inference import WaldTest
from etereg.estimation.scores import PRINCIPAL
from etereg.estimation.working_model import by_outcome, choose_models
from etereg.exceptions import DataWarning, EteError, EteWarning, check_choice, emit
from etereg.fit.bands import read_points, warn_outside
from etereg.fit.constant_ratio import constant_ratio
from etereg.fit.fit import Fit
from etereg.fit.groups import grouping_fit, partition
from etereg.fit.projection import (
    Projection,
    average_effect,
    in_sample_warnings,
    learned_curve,
)
from etereg.fit.trend_test import trend_test
from etereg.fit.weak_score_sets import robust_band, robust_test, slope_sets
from etereg.inputs.table.vectors import is_dask, lazily
from etereg.reporting import drawing, words
from etereg.reporting.figures import diagnostics_figure, score_label
from etereg.reporting.number_tables import coefficient_table
from etereg.reporting.summary import EteSummary, Facts, TextTable
from etereg.results import summary_parts
from etereg.results.diagnostics import Diagnostics
from etereg.results.prediction import Predicts
from etereg.results.report_sections import write
from etereg.rowless.contents import for_sharing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

End = Literal["high", "low"]

_SIDE = 25  # points along each score of a surface

_TAUTOLOGY = (
    "The effect curve is exact by definition: the scores predict the outcome itself in both arms. "
    "It is no evidence of heterogeneity. Use score='s0', or groups()."
)


class ETEResults(Coefficients, CurveResults, Predicts):
    """A fitted ETE curve, as returned by `ete`.

    ``params`` has three blocks: ``effect`` (treated minus control), ``treated`` and ``control``.
    Arms with different working models have no effect block.
    """

    _curve_label = "Projected ETE"
    _grid_points = 100

    def __init__(self, projection: Projection, quiet: bool = False) -> None:
        fit = projection.fit
        self._curve = self._projection = projection
        super().__init__(fit, projection.names, projection.params)
        self._diagnostics = Diagnostics(projection)
        self._warnings = [*fit.crossfit.warnings, *self._diagnostics._warnings()]
        self._warnings += in_sample_warnings(projection) if fit.has_rows else []
        if projection.is_tautology:
            self._warnings.append(DataWarning(_TAUTOLOGY, code="tautology"))
        self._warnings = list({str(note): note for note in self._warnings}.values())
        if not quiet:
            emit(self._warnings)

    @cached_property
    def ate(self) -> Effect:
        """The average treatment effect, or the mean effect in the chosen ``population``."""
        name = self._fit.sample.design.population.abbreviation
        return Effect(self._fit, name, average_effect(self._fit).take([0]))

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
        self._fit.need_rows("res.scores")
        frame = self._per_row(self._fit.estimator.t, self._fit.score_names)
        return frame.iloc[:, 0] if frame.shape[1] == 1 else frame

    @property
    def influence(self) -> pd.DataFrame:
        """Each row's influence on ``params``, weights included: their mean is the error."""
        self._fit.need_rows("res.influence")
        influence = self._projection.estimate.influence
        if influence is None:
            raise EteError("estimator='moment' has no influence function; see bootstrap_params().")
        weighted = self._projection.to_params @ influence * self._fit.sample.weights
        return self._per_row(weighted, self._names)

    @property
    def nuisances(self) -> pd.DataFrame:
        """Each row's nuisance predictions. Save them, and pass them back as ``nuisances=``."""
        self._fit.need_rows("res.nuisances")
        return self._fit.nuisance_frame()

    def bootstrap_params(self) -> pd.DataFrame:
        """``params`` in each bootstrap draw of ``estimator="moment"``.

        Returns
        -------
        DataFrame
            One row per draw.
        """
        self._fit.need_rows("bootstrap_params()")
        draws = self._projection.estimate.draws
        if draws is None:
            raise EteError("Only estimator='moment' draws a bootstrap; see influence.")
        return pd.DataFrame(draws @ self._projection.to_params.T, columns=self._names)

    def test_heterogeneity(self, method: Literal["wald", "robust", "trend"] = "wald") -> WaldTest:
        """Test that the effect does not vary with the score.

        Parameters
        ----------
        method : {"wald", "robust", "trend"}
            The Wald test needs a strong score. The robust one holds at any strength and for any
            model: it asks whether the effect, in the outcome's units, is correlated with the
            model's functions of the score. The two agree under ``"aipw"`` and for a given score.
            The trend test asks whether the effect rises or falls along the learned score. It holds
            at any strength too, ignores the model, and usually has the most power. It can miss an
            effect that rises and then falls.

        Returns
        -------
        WaldTest
            With ``statistic``, ``df`` and ``pvalue``. The trend test also has ``direction``, which
            says in words which way treated minus control moves.

        References
        ----------
        The trend test adapts the best linear predictor test of Chernozhukov, Demirer, Duflo and
        Fernández-Val. The robust test is etereg's own, after Anderson and Rubin.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
        >>> res.test_heterogeneity(method="robust").pvalue < 0.05
        True
        >>> res.test_heterogeneity(method="trend").direction
        'the effect is higher at higher scores'
        """
        check_choice("method", method, ("wald", "robust", "trend"))
        if method == "trend":
            return trend_test(self._fit)
        projection = self._projection
        return robust_test(projection) if method == "robust" else projection.test_flat()

    def test_constant_ratio(self) -> WaldTest:
        """Test that the odds ratio, or the risk ratio, is the same at every score.

        The model must be ``"odds-ratio"`` or ``"risk-ratio"``. Over a true score this is a score
        test of ``effect:score``, which keeps its level better than that row's Wald test. Like the
        row, it needs a score that is not weak, unless the score is given or held fixed.

        Returns
        -------
        WaldTest
            With ``statistic``, ``df`` and ``pvalue``.

        References
        ----------
        Newey and West (1987), for the score test; Wedderburn (1974), for the quasi-likelihood.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> data = datasets.simulate(2000).assign(event=lambda d: d["Y"] > d["Y"].median())
        >>> res = ete("event ~ Z | event ~ X1 + X2 + X3", data, score="s0", model="odds-ratio")
        >>> res.test_constant_ratio().null
        'the odds ratio is constant'
        """
        return constant_ratio(self._projection)[0]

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

        References
        ----------
        The sets invert a test of a ratio, as those of Fieller and of Anderson and Rubin do.
        """
        return slope_sets(self._projection, alpha)

    def summary(self, alpha: float = 0.05, *, title: str | None = None) -> EteSummary:
        """The design, coefficients, ATE, tests and diagnostics.

        For a weak score it leads with what holds: the ATE, the group effects and the trend test.
        The robust sets follow, and then the Wald rows, marked as unreliable.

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
        """
        fit, projection = self._fit, self._projection
        unreliable = self._is_unreliable()
        names = summary_parts.row_names(fit, self._names)
        wald = summary_parts.wald_table(names, self._estimate, alpha, unreliable)
        average = coefficient_table([fit.sample.design.population.title], self.ate._estimate, alpha)
        facts = summary_parts.heterogeneity_facts(projection, unreliable)
        trend = summary_parts.trend_facts(fit, projection.is_flat)
        tables: list[TextTable] = [Facts(words.design_facts(fit, words.model_words(projection)))]
        if unreliable:  # what holds comes first
            *groups, last = summary_parts.group_tables(fit, alpha)
            tables += [average, *groups, Facts([*last.grid.body, *trend])]
            tables += [*summary_parts.set_tables(projection, alpha), wald]
        else:
            tables += [wald, average]
            facts = trend + facts
        facts += summary_parts.ratio_facts(projection, alpha, unreliable)
        facts += summary_parts.leverage_facts(projection) + self._diagnostics._facts()
        tables.append(Facts(facts + summary_parts.split_facts(projection)))
        title = title or "Empirical-stratum treatment effects"
        return EteSummary(
            title,
            tables,
            words.projection_notes(projection) + self._model_notes(),
            words.warning_texts(fit, self.warnings),
        )

    def refit(self, *, score: Any = None, model: Any = None) -> "ETEResults":
        """Another score or working model on the same nuisances, which are not fitted again.

        Parameters
        ----------
        score, model : optional
            As in `ete`; by default this fit's own. Given and learned scores cannot be swapped.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
        >>> res.refit(score="s0", model="constant").params.index[0]
        'effect:Intercept'
        """
        return self._refitted(score, model)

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
        if not fit.has_rows and is_dask(newdata):
            return lazily(partial(self.predict, alpha=alpha), newdata)
        if newdata is None:
            fit.need_rows("predict() without newdata")
            t, index = fit.estimator.t, fit.sample.rows.index
        elif fit.training is None and not fit.is_given:
            raise EteError(
                "A fit from nuisances= has no models to predict with. "
                "Compute the new scores yourself, and call curve(at=scores)."
            )
        else:
            t, index = fit.new_scores(newdata)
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
        """
        self._fit.need_rows("plot_surface()")
        fit, frame = self._fit, self.surface()
        columns = [*fit.score_names, "estimate"]
        x, y, effect = (frame[name].to_numpy().reshape(_SIDE, _SIDE) for name in columns)
        label = words.capital(words.effect_words(fit))
        with drawing.canvas(ax, (6.4, 4.8)) as ax:
            drawing.draw_surface(ax, x, y, effect, fit.estimator.t, label)
            if self._is_biased():
                drawing.mark(ax, "Miscalibrated score: this surface is biased")
            elif self._is_unreliable():
                drawing.mark(ax, "Weak score: this surface is unreliable")
            return drawing.finish(ax, score_label(fit, 0), score_label(fit, 1), legend=None)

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

        Returns
        -------
        GroupResults
            Its intervals and tests hold at any strength of the score.

        References
        ----------
        Cheng, Wang and Zhang (2026). The allowance for a learned score is etereg's own.
        """
        return groups_of(self._fit.only(score), q, cuts)

    def describe_strata(
        self, q: Any = 2, cuts: Any = None, *, score: str | None = None
    ) -> StrataProfile:
        """The original covariates by score group.

        Parameters
        ----------
        q, cuts, score
            As in `groups`, but with two groups by default.
        """
        self._fit.need_rows("describe_strata()")
        fit = grouping_fit(self._fit.only(score))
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

        References
        ----------
        Cheng, Wang and Zhang (2026), Theorem 3.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
        >>> res.average_ete("compliers").params.index.tolist()
        ['AvgETE', 'treated', 'control', 'share']
        """
        self._fit.need_rows("average_ete()")
        fit, names = self._fit, [variable.name for variable in self._fit.sample.pvs]
        if fit.is_given:
            raise EteError(
                "Principal strata are defined by a post-treatment variable, and this fit has a "
                "given baseline score in its place. Fit that variable with score='compliers'."
            )
        if stratum is None:
            stratum = next((s.kind for s in fit.scores if s.is_principal), "compliers")
        check_choice("stratum", stratum, PRINCIPAL)
        pv = names[0] if pv is None and len(names) == 1 else pv
        check_choice("pv", pv, names)
        average = average_ete(fit.with_score({pv: stratum}))
        emit(average.warnings)
        return AverageETEResults(average, delta)

    def smooth(self, bandwidth: float | None = None, *, score: str | None = None) -> SmoothResults:
        """The curve without a working model, by local linear smoothing with a Gaussian kernel.

        Parameters
        ----------
        bandwidth : float, optional
            The kernel's standard deviation in the score's units. The default is chosen from the
            data, and exceeds the score's own noise.
        score : str, optional
            With several scores, the one to smooth over.
        """
        self._fit.need_rows("smooth()")
        smoother = smooth(self._fit.only(score), bandwidth)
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
            The share of the inverse propensity weights' variation that is due to the confounder.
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
            One minus the confidence level.

        References
        ----------
        Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis (2022). Long Story Short.
        """
        self._fit.need_rows("sensitivity()")
        fit, t = self._fit, None
        if at is not None:
            t = read_points(at, len(fit.scores))
            warn_outside(fit, t)
        contrasts = projection_contrasts(self._projection, t)
        found = requested_groups(fit, groups)
        if found is not None:
            contrasts += group_contrasts(found._groups)
        return SensitivityResults(
            fit, contrasts, cf_y, cf_d, rho, benchmark, null, alpha, self._doubt()
        )

    def targeting(
        self,
        first: End = "high",
        benefit: Literal["higher", "lower"] = "higher",
        cost: Any = 0,
        budget: float = 1,
        compare: Any = None,
        *,
        score: str | None = None,
        compare_first: End | None = None,
    ) -> TargetingResults:
        """Rank people by the score: does that find who benefits, and whom should one treat?

        Parameters
        ----------
        first : {"high", "low"}
            The end of the score that is treated first. It is never inferred from the data.
        benefit : {"higher", "lower"}
            Whether a higher or a lower outcome is better. It is never inferred either.
        cost : float, column name or array
            The cost of treating one person, in the outcome's units. It enters the gain and the
            rule, but not the ranking. A name refers to the table as it was at the fit. Saved
            results keep only the variables of the formula, so pass them ``data["name"]``.
        budget : float
            The largest share of people that can be treated.
        compare : results, column name or array, optional
            Another ranking of the same rows to test against: another fit, its `targeting`,
            another of this fit's scores, or a baseline column. A column is held fixed, so it must
            not have been fitted to these outcomes.
        score : str, optional
            With several scores, the one to rank by.
        compare_first : {"high", "low"}, optional
            The end of the other ranking that goes first; by default the same as ``first``.

        Returns
        -------
        TargetingResults
            ``params`` holds the AUTOC and the QINI; see also its ``rule``, ``curve()``,
            ``plot()`` and ``predict()``.

        Notes
        -----
        The analysis describes the learned score as it is, so it holds however weak the score is,
        and it does not use the working model. Standard errors allow for the estimated ranks and
        for the dependence that cross-fitting creates. A fit without cross-fitting is ranked by
        a separate cross-fit.

        References
        ----------
        Yadlowsky, Fleming, Shah, Brunskill and Wager define the TOC, the AUTOC and the QINI.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(1000))
        >>> found = res.targeting(first="high", benefit="higher", cost=0.5, budget=0.4)
        >>> found.params.index.tolist()
        ['AUTOC', 'QINI']
        >>> found.rule.share <= 0.4
        True
        """
        fit = self._fit.only(score)
        if compare is None and compare_first is not None:
            raise EteError("compare_first= orders the other ranking, so it needs compare=.")
        if compare is not None or not isinstance(cost, Real):
            fit.need_rows("compare=, or a cost that differs between people,")
        rival = None if compare is None else _rival(self._fit, compare, first, compare_first)
        return TargetingResults(target(fit, first, benefit, cost, budget, rival))

    def complier_effect(
        self,
        q: Any = None,
        cuts: Any = None,
        *,
        score: str | None = None,
        takeup: Any = None,
        one_sided: bool = False,
    ) -> ComplierResults:
        """The effect of taking the treatment among compliers, overall and by score group.

        It is the treatment's effect on the outcome over its effect on take-up. By group, it tells
        whether the effect rises with the score because more people comply, or because compliers
        gain more.

        Parameters
        ----------
        q : int or sequence of float, optional
            The number of equal-sized score groups, or the quantiles to cut at. By default there
            are no groups.
        cuts : float or sequence of float, optional
            Score values to cut at instead. Groups are ``[lower, upper)``.
        score : str, optional
            With several scores, the one that forms the groups.
        takeup : column name or array, optional
            Who took the treatment, or how much of it; by default the post-treatment variable.
            Another column is cross-fitted on the same folds. One is needed where the score is
            given, or predicts the outcome itself.
        one_sided : bool
            State that no control could take the treatment. This is needed where take-up was
            recorded only among the treated.

        Returns
        -------
        ComplierResults
            ``params`` holds ``LATE``, and then one effect per group.

        Notes
        -----
        This needs two assumptions that the curve does not: assignment moves take-up in the same
        direction for everyone (monotonicity), and it affects the outcome only through take-up
        (the exclusion restriction). `average_ete` needs no exclusion restriction, and is another
        quantity: the effect of assignment, averaged over everyone by their chance of complying.
        """
        self._fit.need_rows("complier_effect()")
        if not isinstance(one_sided, bool | np.bool_):
            raise EteError(f"one_sided must be True or False, not {one_sided!r}.")
        return ComplierResults(complier_effects(self._fit, q, cuts, score, takeup, bool(one_sided)))

    def plot_diagnostics(self) -> "Figure":
        """Overlap, covariate balance, and the calibration of the PV and outcome models."""
        self._fit.need_rows("plot_diagnostics()")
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
        """
        return write(self, path, alpha, q, targeting)

    def _refitted(self, score: Any, model: Any, quiet: bool = False) -> "ETEResults":
        self._fit.need_rows("refit()")
        fit = self._fit if score is None else self._fit.with_score(score)
        (model,) = by_outcome(model, [fit.sample.outcome.name], None)
        models = self._projection.models if model is None else choose_models(model)
        return ETEResults(project_or_explain(fit, models), quiet)

    def _is_unreliable(self) -> bool:
        return summary_parts.is_unreliable(self._projection, self._diagnostics)

    def _doubt(self) -> Doubt | None:
        """What undermines the curve. A miscalibrated score also looks weak, so it comes first."""
        if self._projection.is_flat:
            return None
        if self._is_biased():
            return "miscalibrated"
        if wald_is_unreliable(self._fit):
            return "weak"
        return "too rich" if self._is_unreliable() else None

    def _learned_curve(self) -> "ETEResults | None":
        learned = learned_curve(self._projection)
        return learned and ETEResults(learned, quiet=True)

    def _without_rows(self) -> "ETEResults":
        return ETEResults(for_sharing([self._projection], [self._warnings])[0], quiet=True)

    def _model_notes(self) -> list[str]:
        return summary_parts.model_notes(self._projection, self._diagnostics)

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


def _rival(fit: Fit, compare: Any, first: str, compare_first: str | None) -> Rival:
    if isinstance(compare, TargetingResults):
        first = "high" if compare._targeting.priority.highest_first else "low"
        compare = compare._fit
    elif isinstance(compare, ETEResults):
        compare = compare._fit
        if len(compare.scores) > 1:
            raise EteError(
                "The fit in compare= has several scores. Say which, as in "
                f"compare=other.targeting(score={compare.score_names[0]!r})."
            )
    elif isinstance(compare, Results):
        raise EteError(
            "compare takes a two-arm fit, its targeting(), or a column. Of a fit with several "
            "arms, pass one, as in compare=other[arm]."
        )
    elif isinstance(compare, str) and len(fit.scores) > 1 and compare in fit.score_names:
        compare = fit.only(compare)
    return read_rival(fit, compare, compare_first or first)
