"""What the PATH statement asks of an analysis by baseline risk.

References
----------
Kent and others (2020). The Predictive Approaches to Treatment effect Heterogeneity (PATH)
statement. Annals of Internal Medicine 172, 35-45.
"""

from functools import partial

import numpy as np
import pandas as pd

from etereg._typing import Figure
from etereg.analyses.groups import GroupResults, groups_of
from etereg.checks.discrimination import discrimination
from etereg.estimation.scores import POOLED
from etereg.exceptions import EteError
from etereg.fit.fit import Fit, checking_points
from etereg.reporting import drawing, words
from etereg.reporting.figures import score_label
from etereg.reporting.html_page import Drawing, Section
from etereg.reporting.summary import Facts, TextTable

_TITLE = "Effect by baseline risk"
_PERCENTILES = (5, 25, 50, 75, 95)
_NOTE = (
    "This section follows the PATH statement (Kent and others, 2020). Risks are adjusted for the "
    "covariates, and for any weights, missing values and censoring, so they differ a little from "
    "events over people. If the risk model is calibrated, its predictions match the observed risks."
)


def risk_sections(fit: Fit, alpha: float) -> list[Section]:
    """Nothing, unless the fit's one score is the risk of its outcome."""
    if not _is_risk_based(fit):
        return []
    try:
        groups, _ = groups_of(fit, 4)
        found = GroupResults(groups)
        absolute, relative = found.tidy(alpha), found.risk_ratios(alpha)
        facts = _model_facts(fit)
    except EteError as error:
        return [Section(_TITLE, paragraphs=(f"Not available. {error}",))]
    relative = relative.rename(columns={"risk_ratio": "estimate"}).reset_index(drop=True)
    tables = (
        Facts(facts),
        _risks_table(groups.fit, absolute, groups.partition.member),
        _effects_table(absolute, relative, alpha),
    )
    draw = partial(_both_scales, fit, absolute, relative, alpha)
    figure = Drawing("The risk ratio and the risk difference, by quarter of risk", draw)
    return [Section(_TITLE, tables, (figure,), (_NOTE,))]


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


def _risks_table(fit: Fit, groups: pd.DataFrame, member: np.ndarray) -> TextTable:
    events, z = fit.points.head_counts[1], fit.points.design.arm
    rows = []
    for k, group in enumerate(groups.to_dict("records")):
        treated, control = (int(events[(member == k) & (z == arm)].sum()) for arm in (1, 0))
        rows.append(
            [
                str(k + 1),
                f"{group['score_mean']:.1%}",
                f"{control:,} / {group['n_control']:,}",
                f"{treated:,} / {group['n_treated']:,}",
                f"{group['control']:z.1%}",
                f"{group['treated']:z.1%}",
            ]
        )
    header = [_part(groups), "predicted", "control events", "treated events"]
    return TextTable([*header, "control risk", "treated risk"], rows, "Events and risks")


def _effects_table(absolute: pd.DataFrame, relative: pd.DataFrame, alpha: float) -> TextTable:
    def shown(row: pd.Series, times: int) -> str:
        value, lower, upper = times * row[["estimate", "lower", "upper"]]
        return "undefined" if np.isnan(value) else f"{value:z.2f} ({lower:z.2f} to {upper:z.2f})"

    rows = [
        [str(k + 1), shown(absolute.iloc[k], 100), shown(relative.iloc[k], 1)]
        for k in range(len(absolute))
    ]
    header = [_part(absolute), "difference, in points", "risk ratio"]
    return TextTable(header, rows, f"Effects, with {drawing.confidence(alpha)} intervals")


def _part(groups: pd.DataFrame) -> str:
    """Tied risks can make the groups fewer, or unequal."""
    return "quarter" if len(groups) == 4 and np.ptp(groups["n"]) < groups["n"].min() else "group"


def _both_scales(
    fit: Fit, absolute: pd.DataFrame, relative: pd.DataFrame, alpha: float
) -> "Figure":
    from matplotlib.ticker import PercentFormatter

    risks, label = absolute["score_mean"], f"Group effect, {drawing.confidence(alpha)} interval"
    with drawing.panels(2, 1, (6.4, 6.4)) as (top, bottom):
        bottom.sharex(top)
        drawing.ratio_axis(top)
        drawing.include(top, x=(0.0, max(float(fit.score_quantiles(0, 0.95)), 1.05 * risks.max())))
        drawing.draw_points(top, risks, relative, label, drawing.BLUE)
        points = 100 * absolute[["estimate", "lower", "upper"]]
        drawing.draw_points(bottom, risks, points, "", drawing.BLUE)
        for ax in (top, bottom):
            drawing.draw_zero(ax)
        drawing.include(bottom, x=top.dataLim.intervalx)
        drawing.draw_distribution(bottom, *fit.score_distribution(0))
        bottom.xaxis.set_major_formatter(PercentFormatter(1))
        top.set_title(drawing.literal(words.capital(words.effect_words(fit))), loc="left", pad=22)
        drawing.finish(top, "", "Risk ratio", legend="above")
        return drawing.finish(bottom, score_label(fit), "Risk difference, in points", None)
