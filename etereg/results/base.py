"""What all results share, and the members that statsmodels users expect."""

import pickle
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.analyses.bands import interval_frame
from etereg.analyses.fit import Fit
from etereg.estimation.inference import Estimate, critical_value
from etereg.exceptions import EteError, listing
from etereg.reporting import words
from etereg.reporting.summary import EteSummary, Facts
from etereg.reporting.tables import coefficient_table, statistics


class Results(ABC):
    """Displays as its summary, and pickles even if a score or a model is a lambda."""

    @abstractmethod
    def summary(self) -> EteSummary: ...

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self.__dict__)

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(pickle.loads(state))


@dataclass(frozen=True)
class ModelNames:
    """``res.model``, as statsmodels' tools read it."""

    formula: str
    endog_names: str
    exog_names: list[str]

    @property
    def data(self) -> SimpleNamespace:
        return SimpleNamespace(param_names=self.exog_names, cov_names=self.exog_names)


class Coefficients(Results):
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
        """The formula and the names, for tools such as ``summary_col``."""
        sample = self._fit.sample
        return ModelNames(sample.formula, sample.outcome.name, list(self._names))

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> pd.DataFrame:
        """Confidence limits in columns 0 and 1, for all coefficients or for ``cols``."""
        frame = self._intervals(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)
        return frame if cols is None else frame.iloc[self._positions(cols)]

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of the estimates, or of linear combinations, as in statsmodels."""
        at = None if column is None else self._positions(column)
        wanted = at[0] if at and np.ndim(column) == 0 else at
        cov = self._statsmodels().cov_params(r_matrix, wanted, scale, cov_p, other)
        if r_matrix is not None or np.ndim(cov) == 0:
            return cov
        names = self._names if at is None else [self._names[j] for j in at]
        return pd.DataFrame(np.array(cov), index=names, columns=names)

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test each linear restriction, given as in statsmodels: ``"effect:score = 0"``."""
        matrix, constants = self._restrictions(r_matrix)
        result = self._statsmodels().t_test((matrix, constants), cov_p, use_t and self.use_t)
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
        """Test linear restrictions jointly, as in statsmodels."""
        matrix, constants = self._restrictions(r_matrix)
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
        """`wald_test` in its F form."""
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row per estimate, with its standard error, test and interval."""
        frame = self._intervals(alpha)
        frame.insert(2, "statistic", self.tvalues)
        frame.insert(3, "pvalue", self.pvalues)
        return frame.rename_axis("term").reset_index()

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        limits = self.conf_int()
        columns = {"b": self.params, "se": self.bse, "t": self.tvalues, "p": self.pvalues}
        return pd.DataFrame(columns | {"ci95l": limits[0], "ci95u": limits[1]})

    @property
    def __maketables_depvar__(self) -> str:
        return self._fit.sample.outcome.name

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        kind = "sandwich" if self._fit.bootstrap is None else "bootstrap"
        return {"se_type": kind, "cluster_var": self._fit.sample.option_names.get("cluster")}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"estimator": "Estimator", "score": "Score", "n_clusters": "Clusters"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "score", "estimator"]

    def __maketables_stat__(self, key: str) -> Any:
        fit = self._fit
        return {
            "N": self.nobs,
            "n_clusters": fit.sample.n_clusters,
            "se_type": self.cov_type,
            "estimator": fit.settings.estimator,
            "score": ", ".join(score.kind for score in fit.scores),
        }.get(key)

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self._names, copy=True)

    def _intervals(self, alpha: float) -> pd.DataFrame:
        return intervals(self._estimate, alpha).set_axis(self._names)

    def _positions(self, columns: Any) -> list[int]:
        wanted = [columns] if np.ndim(columns) == 0 else list(columns)
        for name in wanted or [wanted]:
            if name not in self._names and name not in range(-len(self._names), len(self._names)):
                raise EteError(f"There is no {name!r} among {listing(self._names, 12)}.")
        return [self._names.index(c) if isinstance(c, str) else c for c in wanted]

    def _restrictions(self, r_matrix: Any) -> tuple[Array, Array]:
        from patsy import DesignInfo, PatsyError

        try:
            constraint = DesignInfo(self._names).linear_constraint(r_matrix)
        except (PatsyError, ValueError) as error:
            raise EteError(
                f"Cannot read the restriction {r_matrix!r}: {str(error).splitlines()[0]}. "
                f"The coefficients are {listing(self._names, 12)}."
            ) from error
        return constraint.coefs, constraint.constants

    def _statsmodels(self) -> Any:
        from statsmodels.base.model import LikelihoodModelResults

        estimate = self._estimate
        results = LikelihoodModelResults(
            self.model, estimate.values, estimate.cov, use_t=self.use_t
        )
        results.df_resid = min(self.df_resid, 1e10)  # scipy's F distribution needs it finite
        return results


class Effect(Coefficients):
    """A single estimate, such as ``res.ate``. ``float(effect)`` is its value."""

    def __init__(self, fit: Fit, name: str, estimate: Estimate) -> None:
        super().__init__(fit, [name], estimate)

    @property
    def estimate(self) -> float:
        return float(self._estimate.values[0])

    @property
    def std_err(self) -> float:
        return float(self._estimate.std_err[0])

    @property
    def pvalue(self) -> float:
        return float(self.pvalues.iloc[0])

    def summary(self, alpha: float = 0.05) -> EteSummary:
        table = coefficient_table(self._names, self._estimate, alpha)
        return EteSummary(self._names[0], [Facts(words.design_facts(self._fit)), table])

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
        return coefficient_table(self._names, self._estimate, 0.05).as_html()


def intervals(estimate: Estimate, alpha: float) -> pd.DataFrame:
    return interval_frame(estimate.values, estimate.std_err, critical_value(alpha, estimate.df))
