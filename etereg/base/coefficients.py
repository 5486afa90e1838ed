"""Results with coefficients, and the members that statsmodels users expect of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from types import SimpleNamespace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from pandas.api.types import is_bool, is_list_like
from statsmodels.iolib.summary2 import summary_params

from etereg._pickling import PickledByName
from etereg._typing import Array
from etereg.base.maketables_hooks import TableHooks
from etereg.base.results import Results, explain_missing
from etereg.estimation.inference import Estimate, critical_value, statistics
from etereg.estimation.step_down import step_down
from etereg.exceptions import EteError, listing
from etereg.fit.bands import interval_frame
from etereg.fit.fit import Fit
from etereg.reporting import words
from etereg.reporting.number_tables import coefficient_table
from etereg.reporting.summary import EteSummary, Facts


@dataclass(frozen=True)
class ModelNames(PickledByName):
    """``res.model``, as statsmodels' tools read it."""

    formula: str
    endog_names: str
    exog_names: list[str]

    @property
    def data(self) -> SimpleNamespace:
        return SimpleNamespace(param_names=self.exog_names, cov_names=self.exog_names)


def check_square(option: str, matrix: Any, size: int, each: str) -> None:
    if matrix is None:
        return
    try:
        fits = np.array(matrix, dtype=float, ndmin=2).shape == (size, size)
    except (TypeError, ValueError):
        fits = False
    if not fits:
        raise EteError(f"{option} must be a {size} by {size} matrix, with a row for each {each}.")


def read_restrictions(hypotheses: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """The matrix and the constants of linear restrictions, in any form that statsmodels takes."""
    from patsy import DesignInfo, PatsyError

    # patsy tries the longest name first and takes it literally, so any label of an arm will do.
    try:
        constraint = DesignInfo(list(names)).linear_constraint(hypotheses)
        if not (np.isfinite(constraint.coefs).all() and np.isfinite(constraint.constants).all()):
            raise ValueError("its numbers must be finite")
    except (IndexError, PatsyError, TypeError, ValueError) as error:
        reason = "it is empty" if isinstance(error, IndexError) else str(error).splitlines()[0]
        raise EteError(
            f"Cannot read the restriction {hypotheses!r}: {reason}. "
            f"The coefficients are {listing(names, 12)}."
        ) from error
    return constraint.coefs, constraint.constants


class Coefficients(Results, TableHooks):
    """Named estimates with a joint covariance."""

    def __init__(self, fit: Fit, names: Sequence[str], estimate: Estimate) -> None:
        self._fit, self._names, self._estimate = fit, list(names), estimate

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._series(self._estimate.values)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._series(self._estimate.std_err)

    @property
    def tvalues(self) -> pd.Series:
        """Estimates over standard errors; NaN for an exact coefficient, which has no test."""
        return self._series(statistics(self._estimate)[0])

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values."""
        return self._series(statistics(self._estimate)[1])

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._fit.sample.nobs

    @property
    def use_t(self) -> bool:
        """Whether inference uses the t distribution, as it does with clusters."""
        return self._estimate.df is not None

    @property
    def cov_type(self) -> str:
        """How the covariance was estimated, in words."""
        return words.covariance_words(self._fit)

    @property
    def df_resid(self) -> float:
        """The t distribution's degrees of freedom; infinite where the normal is used."""
        return np.inf if self._estimate.df is None else self._estimate.df

    @property
    def model(self) -> ModelNames:
        """The formula and the names, for tools such as ``summary_col``.

        The outcome's name, which heads a column there, says if the rows must not be reported.
        """
        outcome = words.outcome(self._fit) + self._caution()
        return ModelNames(self._fit.sample.formula, outcome, list(self._names))

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> pd.DataFrame:
        """Confidence limits in columns 0 and 1, for all coefficients or for ``cols``.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        cols : name, position, list of them or boolean mask, optional
        """
        frame = self._intervals(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)
        return frame if cols is None else frame.iloc[self._positions(cols)]

    def adjusted_pvalues(self) -> pd.Series:
        """``pvalues``, adjusted for the number of outcomes and arms.

        Each term, such as the effect's slope or the average effect, is one family of tests. The
        chance of any false rejection within a family is at most the level. The adjustment uses the
        estimates' correlation, and so has more power than Holm's. With one outcome and two arms,
        nothing is adjusted.

        Returns
        -------
        Series

        References
        ----------
        Romano and Wolf (2005). Stepwise multiple testing as formalized data snooping.
        """
        return self._series(adjusted(self._estimate, self._families()))

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of the estimates, or of linear combinations, as in statsmodels.

        Parameters
        ----------
        r_matrix, other : array_like, optional
            Give ``r_matrix @ cov @ other.T``; ``other`` is ``r_matrix`` by default.
        column : name, position, list of them or boolean mask, optional
            Keep only these coefficients.
        scale : float, optional
            A factor for the covariance.
        cov_p : array_like, optional
            A covariance to use in place of the estimated one.

        Returns
        -------
        DataFrame, ndarray or float
            A labelled frame, unless ``r_matrix`` or one ``column`` is given.
        """
        at = None if column is None else self._positions(column)
        wanted: Any = None
        if at is not None:
            wanted = np.array(at, dtype=int) if is_list_like(column) else at[0]
        try:
            cov = self._statsmodels().cov_params(r_matrix, wanted, scale, cov_p, other)
        except (IndexError, TypeError, ValueError) as error:
            raise EteError(
                f"cov_params() cannot use these arguments ({error}). Give column= or matrices with "
                f"{len(self._names)} columns, one for each coefficient, and a number as scale=."
            ) from error
        if r_matrix is not None or np.ndim(cov) == 0:
            return cov
        names = self._names if at is None else [self._names[j] for j in at]
        return pd.DataFrame(np.array(cov), index=names, columns=names)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row per estimate, with its standard error, test and interval.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        """
        frame = self._intervals(alpha)
        frame.insert(2, "statistic", self.tvalues)
        frame.insert(3, "pvalue", self.pvalues)
        return frame.rename_axis("term").reset_index()

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test each linear restriction, given as in statsmodels: ``"effect:score = 0"``.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Restrictions written with the names in ``params``, a matrix, or ``(matrix, constants)``.
        cov_p : array_like, optional
            A covariance to use in place of the estimated one.
        use_t : bool, optional
            False uses the normal distribution even with clusters.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(1000))
        >>> bool(res.t_test("treated:score = control:score").pvalue < 0.05)
        True
        """
        matrix, constants = read_restrictions(r_matrix, self._names)
        check_square("cov_p", cov_p, len(self._names), "coefficient")
        result = self._statsmodels().t_test(
            (matrix, constants), cov_p, use_t and self._estimate.df is not None
        )
        exact = np.reshape(result.sd, np.shape(result.tvalue)) == 0
        if exact.any():  # statsmodels would report t = 0 whatever the hypothesis
            result.tvalue = result.statistic = np.where(exact, np.nan, result.tvalue)
            result.pvalue = np.where(
                np.reshape(exact, np.shape(result.pvalue)), np.nan, result.pvalue
            )
        return result

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test linear restrictions jointly, as in statsmodels.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Restrictions written with the names in ``params``, a matrix, or ``(matrix, constants)``.
        cov_p, invcov : array_like, optional
            A covariance of the estimates, or the inverse of the restrictions', to use instead.
        use_f : bool, optional
            By default the F distribution is used with clusters, and chi-squared without.
        df_constraints : int, optional
            By default the rank of the restrictions.
        scalar : bool
            Give the statistic as a number rather than an array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(1000))
        >>> bool(res.wald_test("effect:Intercept = 0, effect:score = 0").pvalue < 0.05)
        True
        """
        matrix, constants = read_restrictions(r_matrix, self._names)
        check_square("cov_p", cov_p, len(self._names), "coefficient")
        check_square("invcov", invcov, len(matrix), "restriction")
        if cov_p is None and invcov is None:
            errors = self._estimate.linear(matrix).std_err[:, None]
            if not errors.all():
                raise EteError(
                    "An exact coefficient has no sampling error: leave it out of the test."
                )
            # Unit variances keep statsmodels' rank check from dropping small-scale restrictions.
            matrix, constants = matrix / errors, constants / errors
        return self._statsmodels().wald_test(
            (matrix, constants), cov_p, invcov, use_f, df_constraints, scalar=scalar
        )

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> Any:
        """`wald_test` in its F form.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Restrictions written with the names in ``params``, a matrix, or ``(matrix, constants)``.
        cov_p, invcov : array_like, optional
            A covariance of the estimates, or the inverse of the restrictions', to use instead.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def get_robustcov_results(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not needed: the covariance is already robust, and ``cluster=`` is an option of the fit.

        It always raises `EteError`, naming the call to use.

        Parameters
        ----------
        *args, **kwargs
            Those of statsmodels' method.
        """
        raise explain_missing(self, "get_robustcov_results")

    def _families(self) -> list[str]:
        """Each coefficient's name without its outcome and its arm."""
        return self._names

    def _statsmodels(self) -> Any:
        from statsmodels.base.model import LikelihoodModelResults

        estimate = self._estimate
        results = LikelihoodModelResults(
            ModelNames("", "", self._names),
            estimate.values,
            estimate.cov,
            use_t=estimate.df is not None,
        )
        results.df_resid = estimate.df or 1e10  # scipy's F distribution needs it finite
        return results

    def _params_frame(self, alpha: float) -> pd.DataFrame:
        frame = summary_params(self, alpha=alpha, use_t=self.use_t)
        return frame.rename(index=lambda name: words.term(self._fit.sample, name))

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self._names, copy=True)

    def _intervals(self, alpha: float) -> pd.DataFrame:
        return intervals(self._estimate, alpha).set_axis(self._names)

    def _positions(self, columns: Any) -> list[int]:
        wanted = list(columns) if is_list_like(columns, allow_sets=False) else [columns]
        if any(map(is_bool, wanted)):
            return self._masked(columns if isinstance(columns, pd.Series) else wanted)
        return [self._position(name) for name in wanted or [wanted]]

    def _position(self, name: Any) -> int:
        if isinstance(name, str) and name in self._names:
            return self._names.index(name)
        if isinstance(name, Integral) and -len(self._names) <= int(name) < len(self._names):
            return int(name)
        raise EteError(f"There is no {name!r} among {listing(self._names, 12)}.")

    def _masked(self, mask: Any) -> list[int]:
        if isinstance(mask, pd.Series) and sorted(map(str, mask.index)) == sorted(self._names):
            mask = mask[self._names]
        if len(mask) != len(self._names) or not all(map(is_bool, mask)):
            raise EteError(
                f"A mask needs True or False for each of the {len(self._names)} coefficients, as "
                "in pvalues < 0.05. Otherwise give names or positions."
            )
        return [j for j, is_wanted in enumerate(mask) if is_wanted]


class Effect(Coefficients):
    """A single estimate, such as ``res.ate``. ``float(effect)`` is its value."""

    _holds_score = True

    def __init__(self, fit: Fit, name: str, estimate: Estimate) -> None:
        super().__init__(fit, [name], estimate)

    @property
    def estimate(self) -> float:
        """The value."""
        return float(self._estimate.values[0])

    @property
    def std_err(self) -> float:
        """Its standard error."""
        return float(self._estimate.std_err[0])

    @property
    def pvalue(self) -> float:
        """The two-sided p-value for zero."""
        return float(self.pvalues.iloc[0])

    def summary(self, alpha: float = 0.05) -> EteSummary:
        """The design and the estimate, as text, HTML or LaTeX.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        """
        table = coefficient_table(self._names, self._estimate, alpha)
        facts = words.design_facts(self._fit, holds_score=True)
        return EteSummary(self._names[0], [Facts(facts), table])

    def __float__(self) -> float:
        return self.estimate

    def __format__(self, spec: str) -> str:
        return format(self.estimate, spec) if spec else repr(self)

    def __repr__(self) -> str:
        lower, upper = self.conf_int().iloc[0]
        return (
            f"{self._names[0]} = {self.estimate:.4g} (SE {self.std_err:.4g}, "
            f"95% CI {lower:.4g} to {upper:.4g})"
        )

    def _repr_html_(self) -> str:
        return coefficient_table(self._names, self._estimate, 0.05).grid.as_html()


def estimate_of(results: Coefficients) -> Estimate:
    return results._estimate


def adjusted(estimate: Estimate, families: Sequence[str]) -> Array:
    """The p-values, adjusted within each family."""
    pvalues = statistics(estimate)[1]
    for family in set(families):
        own = np.flatnonzero(np.array(families) == family)
        pvalues[own] = step_down(pvalues[own], estimate.cov[np.ix_(own, own)])
    return pvalues


def intervals(estimate: Estimate, alpha: float) -> pd.DataFrame:
    return interval_frame(estimate.values, estimate.std_err, critical_value(alpha, estimate.df))
