"""What the PATH statement asks of an analysis by baseline risk.

References
----------
Kent and others (2020). The Predictive Approaches to Treatment effect Heterogeneity (PATH)
statement. Annals of Internal Medicine 172, 35-45.
"""

import numpy as np

from etereg.checks.discrimination import discrimination
from etereg.estimation.scores import POOLED
from etereg.exceptions import EteError
from etereg.fit.fit import Fit, checking_points
from etereg.reporting.html_page import Section
from etereg.reporting.summary import Facts

_TITLE = "The risk model"
_PERCENTILES = (5, 25, 50, 75, 95)
_NOTE = (
    "With the table and the figure, which give the effect on both scales by group of risk, this "
    "follows the PATH statement (Kent and others, 2020)."
)


def risk_sections(fit: Fit) -> list[Section]:
    """Nothing, unless the fit's one score is the risk of its outcome."""
    if not _is_risk_based(fit):
        return []
    try:
        return [Section(_TITLE, (Facts(_model_facts(fit)),), notes=(_NOTE,))]
    except EteError as error:
        return [Section(_TITLE, paragraphs=(f"Not available. {error}",))]


def _is_risk_based(fit: Fit) -> bool:
    outcome, (score, *others) = fit.sample.outcome, fit.scores
    if others or not outcome.is_indicator or (outcome.event and outcome.event.measure != "risk"):
        return False
    if score.is_given:
        return bool(fit.points.t.min() >= 0 and fit.points.t.max() < 1)
    return fit.is_outcome(score.pv) and score.function is None and score.kind in ("s0", POOLED)


def _model_facts(fit: Fit) -> list[tuple[str, str]]:
    found = discrimination(fit).iloc[:, 0]
    values = fit.score_quantiles(0, np.divide(_PERCENTILES, 100))
    spread = ", ".join(f"{p}th {value:.1%}" for p, value in zip(_PERCENTILES, values, strict=True))
    source = "" if fit.is_given else ", out of fold"
    return [
        ("Discrimination", f"c-statistic {found['c_statistic']:.3f}{source}"),
        ("Calibration", f"slope {_calibration_slope(fit):.2f}{source}; 1 is ideal"),
        ("Risk, by percentile", spread),
        ("Top quarter over bottom", f"{found['quartile_ratio']:.1f} times the predicted risk"),
        ("Median over mean", f"{found['median_to_mean']:.2f}"),
    ]


def _calibration_slope(fit: Fit) -> float:
    """Of the observed on the predicted risk, in the arms that the score is about."""
    points = checking_points(fit)
    control, treated = points.values()
    observed = control + (fit.scores[0].treated_share or 0.0) * (treated - control)
    cov = np.cov(points.t[0], observed, aweights=points.design.target_weights)
    return float(cov[0, 1] / cov[0, 0])
