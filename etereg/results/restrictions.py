"""statsmodels' tests of linear restrictions on ``params``."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from etereg._typing import Array
from etereg.estimation.inference import Estimate
from etereg.exceptions import EteError, listing


@dataclass(frozen=True)
class ModelNames:
    """``res.model``, as statsmodels' tools read it."""

    formula: str
    endog_names: str
    exog_names: list[str]

    @property
    def data(self) -> SimpleNamespace:
        return SimpleNamespace(param_names=self.exog_names, cov_names=self.exog_names)


class LinearTests:
    """The tests of results that hold named estimates."""

    _names: list[str]
    _estimate: Estimate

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
        matrix, constants = _read(r_matrix, self._names)
        _check_square("cov_p", cov_p, len(self._names), "coefficient")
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
        matrix, constants = _read(r_matrix, self._names)
        _check_square("cov_p", cov_p, len(self._names), "coefficient")
        _check_square("invcov", invcov, len(matrix), "restriction")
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

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(1000))
        >>> int(res.f_test("effect:Intercept = 0, effect:score = 0").df_num)
        2
        """
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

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


def _check_square(option: str, matrix: Any, size: int, each: str) -> None:
    if matrix is None:
        return
    try:
        fits = np.array(matrix, dtype=float, ndmin=2).shape == (size, size)
    except (TypeError, ValueError):
        fits = False
    if not fits:
        raise EteError(f"{option} must be a {size} by {size} matrix, with a row for each {each}.")


def _read(hypotheses: Any, names: Sequence[str]) -> tuple[Array, Array]:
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
