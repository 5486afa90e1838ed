"""What all results share: they display, save themselves, and point to our equivalents."""

import inspect
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import pandas as pd

from etereg._pickling import PickledByName
from etereg.base import storage
from etereg.exceptions import EteError
from etereg.reporting.summary import EteSummary
from etereg.reporting.summary2 import FrameSummary


class Results(PickledByName, ABC):
    """Displays as its summary, and can be saved even if a score or a model is a lambda."""

    @abstractmethod
    def summary(self) -> EteSummary:
        """The results as a table, in text, HTML, LaTeX or CSV."""

    def summary2(
        self,
        *,
        alpha: float | None = None,
        title: str | None = None,
        float_format: str | None = None,
    ) -> FrameSummary:
        """The summary with its tables as data frames, as statsmodels' ``summary2()`` gives it.

        Parameters
        ----------
        alpha : float, optional
            As in `summary`.
        title : str, optional
            In place of the summary's own.
        float_format : str, optional
            For the table of ``params``, such as ``"%.2f"``.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
            ``tables[0]`` is the design. For results with ``params``, ``tables[1]`` holds them,
            unrounded and under statsmodels' column names.
        """
        summarise: Any = self.summary
        if alpha is not None and "alpha" not in inspect.signature(summarise).parameters:
            raise EteError(f"The summary of {type(self).__name__} takes no alpha. Leave it out.")
        summary = summarise() if alpha is None else summarise(alpha)
        return FrameSummary(summary, self._params_frame(alpha or 0.05), title, float_format)

    def save(self, path: storage.Destination, remove_data: bool = False) -> None:
        """Write the results to a pickle file, whole or not at all. `etereg.load` reads it.

        Parameters
        ----------
        path : str, path or binary file
            An existing file is replaced only once the new one is complete.
        remove_data : bool
            Write a small file to share, for the results of `ete`. It holds the call, counts,
            estimates, and sums over bins of the score, of at least 20 rows each. So it keeps the
            summary, the curve, the groups, targeting and the report. Warnings lose what they quote
            from the data, and factors the labels of levels that under 20 people have.
            ``predict`` is kept for the learners "glm" and "lasso", unless a term or a function of
            yours needs people's values; a warning says if it is not. The manual's "Sharing a fit"
            lists all that the file holds. These results themselves are not changed.
        """
        storage.save(self._without_rows() if remove_data else self, path)

    load = staticmethod(storage.load)

    def __repr__(self) -> str:
        return self._displayed().as_text()

    def _repr_html_(self) -> str:
        return self._displayed().as_html()

    def __getstate__(self) -> Any:
        return storage.pack(self, Results)

    def __setstate__(self, state: Any) -> None:
        storage.unpack(self, state, Results)

    if not TYPE_CHECKING:  # or every misspelt member would pass the type check

        def __getattr__(self, name: str) -> Any:
            if name in KNOWN and not hasattr(type(self), name):
                raise explain_missing(self, name)
            return object.__getattribute__(self, name)

    def _displayed(self) -> EteSummary:
        return self.summary()

    def _without_rows(self) -> "Results":
        raise EteError(
            f"{type(self).__name__} cannot be saved without its rows. Save the results of ete() "
            "with remove_data=True, or write this one's tidy() or summary().as_csv() to a file."
        )

    def _params_frame(self, alpha: float) -> pd.DataFrame | None:
        return None


class NoSuchMember(EteError, AttributeError):
    """An `EteError` that ``hasattr`` and table makers read as a missing attribute."""


# The foreign names, the member that we must have for the advice to hold, and the advice.
_ADVICE = [
    (
        "get_robustcov_results",
        "cov_type",
        "The covariance is already robust to heteroskedasticity (see cov_type). For clustered "
        "errors, fit again with cluster=, as in ete(..., cluster='school').",
    ),
    (
        "HC0_se HC1_se HC2_se HC3_se se std_errors",
        "bse",
        "Use bse, which is robust to heteroskedasticity, and to clusters with cluster=.",
    ),
    (
        "cov_HC0 cov_HC1 cov_HC2 cov_HC3 normalized_cov_params cov vcov",
        "cov_params",
        "Use cov_params(), which is robust to heteroskedasticity, and to clusters with cluster=.",
    ),
    ("cov_kwds", "cov_type", "cov_type describes the covariance."),
    ("coef coef_", "params", "Use params."),
    ("pval", "pvalues", "Use pvalues."),
    ("t_stat tstats", "tvalues", "Use tvalues."),
    ("confint", "conf_int", "Use conf_int()."),
    ("summary_frame", "tidy", "Use tidy()."),
    ("df_model", "params", "len(params) counts the coefficients, and df_resid is the t's."),
    ("get_prediction fittedvalues", "predict", "Use predict(), which gives one row per person."),
    ("get_prediction predict fittedvalues", "curve", "Use curve(at=scores)."),
    ("get_prediction predict fittedvalues", "summary", "Use predict() on the results of ete()."),
    ("get_margeff", "curve", "curve() gives the effect on the outcome's own scale."),
    (
        "resid wresid resid_pearson resid_response resid_deviance get_influence outlier_test",
        "influence",
        "Nobody's own effect is observed, so there are no residuals. influence has each row's "
        "part in the estimates.",
    ),
    (
        "rsquared rsquared_adj prsquared pseudo_rsquared mse_resid ssr scale",
        "diagnostics",
        "Nobody's own effect is observed, so the curve has no measure of fit. See "
        "diagnostics.strength for the score, and diagnostics.fit for the nuisance models.",
    ),
    ("fvalue f_pvalue llr llr_pvalue", "test_heterogeneity", "Use test_heterogeneity()."),
    ("fvalue f_pvalue llr llr_pvalue t_test_pairwise", "test_equality", "Use test_equality()."),
    (
        "t_test_pairwise wald_test_terms",
        "t_test",
        "Use t_test() or wald_test(), with params' names.",
    ),
    (
        "llf llnull aic bic info_criteria deviance compare_f_test compare_lr_test compare_lm_test",
        "wald_test",
        "The estimates solve moment equations, so there is no likelihood. To compare working "
        "models, refit(model=...) the richer one and test its extra terms with wald_test().",
    ),
    ("plot", "plot_curve", "Use plot_curve()."),
    ("sensitivity_analysis", "sensitivity", "Use sensitivity()."),
    ("cate", "curve", "Use curve()."),
    ("gate", "groups", "Use groups()."),
    (
        "remove_data",
        "summary",
        "Use save(path, remove_data=True) on the results of ete(), which leaves them as they are.",
    ),
]
KNOWN = frozenset(name for names, _, _ in _ADVICE for name in names.split())


def explain_missing(results: Any, name: str) -> NoSuchMember:
    """The error for a member in `KNOWN`, with the first advice that applies to these results."""
    kind = type(results)
    fitting = (
        text for names, ours, text in _ADVICE if name in names.split() and hasattr(kind, ours)
    )
    advice = next(fitting, "See summary() for what these results hold.")
    return NoSuchMember(f"{kind.__name__} does not offer {name}. {advice}")
