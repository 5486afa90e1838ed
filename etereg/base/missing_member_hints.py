"""Our equivalents of members that users know from statsmodels, linearmodels and DoubleML."""

from typing import Any

from etereg.exceptions import EteError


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


def explain(results: Any, name: str) -> NoSuchMember:
    """The error for a member in `KNOWN`, with the first advice that applies to these results."""
    kind = type(results)
    fitting = (
        text for names, ours, text in _ADVICE if name in names.split() and hasattr(kind, ours)
    )
    advice = next(fitting, "See summary() for what these results hold.")
    return NoSuchMember(f"{kind.__name__} does not offer {name}. {advice}")
