"""The analyses that start from a fitted curve, and return results of their own."""

from collections.abc import Callable
from typing import Any

import numpy as np

from etereg.analyses import principal, smoothing
from etereg.analyses.bands import read_points, warn_outside
from etereg.analyses.fit import Fit
from etereg.analyses.partition import grouping_fit, partition
from etereg.analyses.projection import Projection
from etereg.analyses.sensitivity import group_contrasts, projection_contrasts
from etereg.analyses.strength import wald_is_unreliable
from etereg.estimation.scores import PRINCIPAL
from etereg.exceptions import EteError, check_choice, emit
from etereg.results.groups import GroupResults, groups_of, requested_groups
from etereg.results.principal import AverageETEResults
from etereg.results.sensitivity import Doubt, SensitivityResults
from etereg.results.smooth import SmoothResults
from etereg.results.strata import StrataProfile


class FurtherAnalyses:
    """The methods of `ETEResults` for groups, strata, smoothing and sensitivity."""

    _fit: Fit
    _projection: Projection
    _is_unreliable: Callable[[], bool]
    _is_biased: Callable[[], bool]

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

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
        >>> res.groups(2).params.index.tolist()
        ['group 1', 'group 2']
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

        Returns
        -------
        StrataProfile

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
        >>> res.describe_strata().tidy()["variable"].tolist()
        ['X1', 'X2', 'X3']
        """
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

        Returns
        -------
        AverageETEResults

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
        >>> res.average_ete("compliers").params.index.tolist()
        ['AvgETE', 'treated', 'control', 'share']
        """
        fit, names = self._fit, [variable.name for variable in self._fit.sample.pvs]
        if fit.estimator.is_given:
            raise EteError(
                "Principal strata are defined by a post-treatment variable, and this fit has a "
                "given baseline score in its place. Fit that variable with score='compliers'."
            )
        if stratum is None:
            stratum = next((s.kind for s in fit.scores if s.is_principal), "compliers")
        check_choice("stratum", stratum, PRINCIPAL)
        pv = names[0] if pv is None and len(names) == 1 else pv
        check_choice("pv", pv, names)
        average = principal.average_ete(fit.with_score({pv: stratum}))
        emit(average.warnings)
        return AverageETEResults(average, delta)

    def smooth(self, bandwidth: float | None = None, *, score: str | None = None) -> SmoothResults:
        """The kernel-smoothed curve.

        Parameters
        ----------
        bandwidth : float, optional
            The kernel's standard deviation in the score's units. The default is chosen from the
            data, and exceeds the score's own noise.
        score : str, optional
            With several scores, the one to smooth over.

        Returns
        -------
        SmoothResults

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
        >>> res.smooth().curve(at=[0.5, 0.7]).shape
        (2, 5)
        """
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
            One minus the confidence level.

        Returns
        -------
        SensitivityResults

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(500))
        >>> bounds = res.sensitivity(cf_y=0.05, cf_d=0.05)
        >>> "ATE" in bounds.summary().as_text()
        True
        """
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

    def _doubt(self) -> Doubt | None:
        """What undermines the curve. A miscalibrated score also looks weak, so it comes first."""
        if self._projection.is_flat:
            return None
        if self._is_biased():
            return "miscalibrated"
        if wald_is_unreliable(self._fit):
            return "weak"
        return "too rich" if self._is_unreliable() else None
