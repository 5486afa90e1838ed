"""The results of `ete`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from etereg._typing import Array, Axes, Figure
from etereg.analyses.average_ete import AverageETEResults, average_ete
from etereg.analyses.compliers.estimate import complier_effects
from etereg.analyses.compliers.results import ComplierResults
from etereg.analyses.curve_methods import Band, CurveResults, Plotted, band_at
from etereg.analyses.describe_strata import StrataProfile
from etereg.analyses.groups import GroupResults, groups_of, requested_groups
from etereg.analyses.score_equation import score_equation
from etereg.analyses.sensitivity.estimate import group_contrasts, projection_contrasts
from etereg.analyses.sensitivity.results import Doubt, SensitivityResults
from etereg.analyses.smoothing.estimate import smooth
from etereg.analyses.smoothing.results import SmoothResults
from etereg.analyses.targeting.estimate import Rival, read_rival, target
from etereg.analyses.targeting.results import TargetingResults, targeting_of
from etereg.base.coefficients import Effect
from etereg.base.results import Results
from etereg.checks.score_strength import wald_is_unreliable
from etereg.estimation.scores import PRINCIPAL
from etereg.exceptions import EteError, EteWarning, check_choice, emit
from etereg.fit.bands import read_points, warn_outside
from etereg.fit.fit import Fit
from etereg.fit.groups import grouping_fit, partition
from etereg.fit.projection import Projection, average_effect
from etereg.inputs.table.read_table import computed
from etereg.inputs.table.vectors import is_dask, lazily
from etereg.planning.pilot import pilot_plan
from etereg.planning.power import check_two_given, solve
from etereg.reporting.figures import diagnostics_figure
from etereg.results.contrasts import ArmContrast
from etereg.results.diagnostics import Diagnostics, fit_warnings
from etereg.results.figure import plot_surface, plotted, surface_grid
from etereg.results.prediction import Prediction
from etereg.results.report import Targets
from etereg.results.study import StudyResults, contrasts_of

End = Literal["high", "low"]


class ETEResults(StudyResults, CurveResults):
    """A fitted ETE curve, as returned by `ete`.

    ``params`` has three blocks: ``effect`` (treated minus control), ``treated`` and ``control``.
    Arms with different working models have no effect block.
    """

    def __init__(self, projection: Projection, quiet: bool = False) -> None:
        super().__init__(projection.fit, projection.names, projection.params)
        contrast = ArmContrast.of(projection)
        self._contrast = replace(contrast, warnings=fit_warnings(contrast))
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
        return Diagnostics(self._contrast)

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

    def get_prediction(self, exog: Any = None) -> Prediction:
        """`predict`, in the form that statsmodels' ``get_prediction()`` returns.

        Parameters
        ----------
        exog : table, optional
            New people's baseline covariates; by default the rows of the fit.

        Returns
        -------
        Prediction
            With ``predicted_mean``, ``se_mean``, ``conf_int()`` and ``summary_frame()``.
        """
        return Prediction(computed(self.predict(exog)), self._estimate.df)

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
        if at is None:
            t = surface_grid(self._fit)
        else:
            t = read_points(at, len(self._fit.scores))
            warn_outside(self._fit, t)
        return self._at_points(t, alpha, band)

    def plot_surface(self, ax: "Axes | None" = None) -> "Figure":
        """Contours of the effect over two scores, with the people's scores as dots.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.
        """
        self._fit.need_rows("plot_surface()")
        return plot_surface(self._contrast, ax)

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
        return GroupResults(*groups_of(self._fit.only(score), q, cuts))

    def describe_strata(
        self, q: Any = 2, cuts: Any = None, *, score: str | None = None, variables: Any = None
    ) -> StrataProfile:
        """The original covariates by score group, with the top group's difference from the bottom.

        Parameters
        ----------
        q, cuts, score
            As in `groups`, but with two groups by default.
        variables : column name, list of names or table, optional
            Further baseline variables to describe. A name refers to the table as it was at the
            fit. Saved results keep only the formula's variables, so pass them ``data[names]``.
        """
        self._fit.need_rows("describe_strata()")
        fit = grouping_fit(self._fit.only(score))
        groups = partition(fit, None if np.array_equal(q, 2) else q, cuts, 2)
        return StrataProfile(fit, groups, variables)

    def score_equation(self, *, score: str | None = None) -> pd.DataFrame:
        """The coefficients of the score's GLMs, to print in a paper or to compute elsewhere.

        Add up each coefficient times its column to get ``treated`` or ``control``. The name of
        the frame's index says how they give the score, as in ``score = expit(treated)``.

        Parameters
        ----------
        score : str, optional
            With several scores, the one to show.

        Returns
        -------
        DataFrame
            On the link's scale, with a row for ``Intercept`` and for each covariate column, in its
            own units. The columns are ``treated`` and ``control``, as far as the score uses them.
            Where a row had gaps, ``if_missing`` is the value to put in them, and its row
            ``name[missing]`` then counts too. Fill a term such as ``log(x)`` once it is computed,
            and form products such as ``x:z`` from the filled values.

        Notes
        -----
        `predict` averages the predictions of the folds' models. These are the means of their
        coefficients, moved where needed to give the same scores. A warning says if, in any row,
        the two still differ by over 2% of the score's standard deviation. Results without rows
        give the plain means, unchecked.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2", datasets.simulate(1000))
        >>> equation = res.score_equation()
        >>> equation.index.name, equation.index.tolist()
        ('score = expit(treated)', ['Intercept', 'X1', 'X2'])
        """
        return score_equation(self._fit.only(score))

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

        Notes
        -----
        AvgETE is the stratum's own effect under the paper's strong form of principal ignorability:
        given the covariates, neither potential outcome depends on the stratum. The usual estimator
        of Ding and Lu (2017) assumes that only of strata that an arm cannot tell apart, and uses
        the observed M to separate the others. So the two can differ in any size of sample.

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
            contrasts += group_contrasts(found)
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
        weighting: Literal["compliance"] | None = None,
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
        weighting : {"compliance"}, optional
            Weight each person by their predicted chance of complying, whatever the fit's score.
            Where that chance varies, this is more precise. It equals the plain LATE only if the
            compliers' effect does not vary with that chance. It takes no groups.

        Returns
        -------
        ComplierResults
            ``params`` holds ``LATE``, weighted if that was asked, and then one effect per group.

        Notes
        -----
        This needs two assumptions that the curve does not: assignment moves take-up in the same
        direction for everyone (monotonicity), and it affects the outcome only through take-up
        (the exclusion restriction). `average_ete` needs no exclusion restriction, and is another
        quantity: the effect of assignment, averaged over everyone by their chance of complying.

        References
        ----------
        Joffe and Brensinger (2003), and Coussens and Spiess (arXiv:2108.03726), for the weighting.
        """
        self._fit.need_rows("complier_effect()")
        if not isinstance(one_sided, bool | np.bool_):
            raise EteError(f"one_sided must be True or False, not {one_sided!r}.")
        weighted = weighting is not None
        if weighted:
            check_choice("weighting", weighting, ["compliance"], " or None")
        found = complier_effects(self._fit, q, cuts, score, takeup, bool(one_sided), weighted)
        return ComplierResults(found)

    def solve_power(
        self,
        effect_size: Any = None,
        nobs: Any = None,
        power: Any = None,
        alpha: float = 0.05,
        *,
        score: str | None = None,
    ) -> Any:
        """Plan the trend test of a new study, with this fit as its pilot.

        Give two of the first three arguments, and the third is returned. The new study is taken to
        have this one's covariates, score, shares of the arms, attrition and design, with more or
        fewer clusters of the same size. The effect that this fit found is not used: power at that
        effect would only restate its p-value.

        Parameters
        ----------
        effect_size, nobs, power, alpha
            As in `etereg.solve_power`. ``nobs`` counts the people of all arms, also those who will
            be lost to missing values. ``effect_size`` is for one SD of the score among those whom
            this fit describes, such as its complete cases or its ``population``.
        score : str, optional
            With several scores, the one to plan for.

        Returns
        -------
        float or ndarray
            Whichever of ``effect_size``, ``nobs`` and ``power`` was left out. Round a size up.

        Notes
        -----
        The pilot must use GLMs. Its facts are estimates, so the plan is only as good as they are:
        a weak score warns, and one without signal is refused. If the score has a long tail, or
        overlap is poor, the power can be 0.1 less than planned.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> pilot = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
        >>> pilot.solve_power(effect_size=0.1, power=0.8) > 500
        True
        """
        self._fit.need_rows("solve_power()")
        check_two_given(effect_size, nobs, power)
        return solve(pilot_plan(self._fit.only(score)), effect_size, nobs, power, alpha)

    def plot_diagnostics(self) -> "Figure":
        """Overlap, covariate balance, and the calibration of the PV and outcome models."""
        self._fit.need_rows("plot_diagnostics()")
        return diagnostics_figure(self._fit)

    @property
    def _projection(self) -> Projection:
        return self._contrast.projection

    @property
    def _contrasts(self) -> list[ArmContrast]:
        return [self._contrast]

    @property
    def _warnings(self) -> Sequence[EteWarning]:
        return self._contrast.warnings

    @property
    def _targets(self) -> list[Targets]:
        return [self.targeting]

    @property
    def _plotted(self) -> Plotted:
        return plotted(self._contrast)

    def _like(self, projections: Sequence[Projection], quiet: bool) -> "ETEResults":
        return ETEResults(projections[0], quiet)

    def _doubt(self) -> Doubt | None:
        """What undermines the curve. A miscalibrated score also looks weak, so it comes first."""
        if self._projection.is_flat:
            return None
        if self._contrast.is_biased:
            return "miscalibrated"
        if wald_is_unreliable(self._fit):
            return "weak"
        return "too rich" if self._contrast.is_unreliable else None

    def _at_points(self, t: Array, alpha: float, band: str) -> pd.DataFrame:
        scores = pd.DataFrame(t.T, columns=self._fit.score_names, copy=True)
        return scores.join(band_at(self._projection, t, None, alpha, band))

    def _per_row(self, values: Array, names: list[str]) -> pd.DataFrame:
        return pd.DataFrame(values.T, index=self._fit.sample.rows.index, columns=names, copy=True)


def _rival(fit: Fit, compare: Any, first: str, compare_first: str | None) -> Rival:
    if isinstance(compare, TargetingResults):
        other = targeting_of(compare)
        first, compare = "high" if other.priority.highest_first else "low", other.fit
    elif isinstance(compare, ETEResults):
        compare = contrasts_of(compare)[0].fit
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
