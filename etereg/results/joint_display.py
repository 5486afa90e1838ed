"""The summary and the figure of results with several arms or outcomes."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from etereg.analyses.curve_methods import DEFAULT_BAND, group_points
from etereg.exceptions import EteError
from etereg.fit.across_contrasts import Trends, coefficient_order
from etereg.fit.split_error import largest_split_share
from etereg.fit.trend_test import sides
from etereg.reporting import drawing, words
from etereg.reporting.figures import ArmCurve, arms_figure
from etereg.reporting.number_tables import coefficient_table, test_words
from etereg.reporting.summary import EteSummary, Facts, TextTable
from etereg.results import summary_parts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ADJUSTED = (
    "adj. p allows for the number of {}, within each term, by Romano and Wolf's step-down method."
)


@dataclass(frozen=True)
class Comparison:
    """One arm against the control, on one outcome, with its names."""

    result: Any  # an `ETEResults`
    tag: str  # in params, as "[low]"
    lead: str  # to start a caption or a note
    brief: str  # within a line
    effect: str  # as "the effect of arm low"


def summarise(res: Any, alpha: float, title: str) -> EteSummary:
    """``res`` is a `JointResults`, which imports this module."""
    contrasts, fit, ate = res._contrasts, res._fit, res.ate
    weak = [own for own in contrasts if own.result._is_unreliable()]
    names, adjusted = summary_parts.row_names(fit, ate._names), ate.adjusted_pvalues().to_numpy()
    averages = coefficient_table(names, ate._estimate, alpha, ate._title, adjusted)
    trends, facts = _trends(res)
    tables: list[TextTable] = [Facts(words.design_facts(fit, words.models_words(res._projections)))]
    if weak:  # what holds comes first
        tables.append(averages)
        for own in weak:
            tables += summary_parts.group_tables(own.result._fit, alpha, f"{own.lead}: ")
        tables += [*trends, Facts(facts)]
        for own in weak:
            tables += summary_parts.set_tables(own.result._projection, alpha, f"{own.lead}: ")
        tables, facts = [*tables, _coefficients(res, alpha)], []
    else:
        tables += [_coefficients(res, alpha), averages, *trends]
    facts += _tests(res, bool(weak))
    for own in contrasts:
        found = summary_parts.ratio_facts(own.result._projection, alpha, own in weak)
        facts += [(label, f"{own.brief}: {text}") for label, text in found]
    tables.append(Facts(facts + _diagnostics(res)))
    return EteSummary(title, tables, _notes(res), words.warning_texts(fit, res.warnings))


def _coefficients(res: Any, alpha: float) -> TextTable:
    """The effect blocks, or both arms' own where they have different models."""
    contrasts, projections, shown, marks = res._contrasts, res._projections, [], []
    for place, (k, j) in enumerate(coefficient_order(projections)):
        if not projections[k].is_shared or projections[k].names[j].startswith("effect:"):
            shown.append(place)
            marks.append(contrasts[k].result._is_unreliable())
    names = summary_parts.row_names(res._fit, [res._names[place] for place in shown])
    adjusted = res.adjusted_pvalues().to_numpy()[shown]
    return summary_parts.wald_table(names, res._estimate.take(shown), alpha, marks, adjusted)


def _trends(res: Any) -> tuple[list[TextTable], list[summary_parts.Fact]]:
    """A table of each trend test, and the joint one."""
    try:
        trends = Trends.of(res._fits)
    except EteError as error:
        is_flat = all(projection.is_flat for projection in res._projections)
        return [], [] if is_flat else [("Trend", f"Not available. {error}")]
    (plain, adjusted), scores, rows = trends.pvalues(), res._fit.score_names, []
    for k, own in enumerate(res._contrasts):
        for j, side in enumerate(sides(own.result._fit, trends.each[k])):
            name = (
                own.brief
                if len(scores) == 1
                else f"{own.brief}, {words.term(res._fit.sample, scores[j])}"
            )
            rows.append([name, side, f"{plain[k, j]:.3f}", f"{adjusted[k, j]:.3f}"])
    header = ["", "effect at higher scores", "p-value", "adj. p"]
    joint = test_words(partial(trends.test, res._whose))
    return [TextTable(header, rows, "Trend tests, valid at any strength")], [("Trend", joint)]


def _tests(res: Any, is_weak: bool) -> list[summary_parts.Fact]:
    facts, doubt = [], "Unreliable. " if is_weak else ""
    if not all(projection.is_flat for projection in res._projections):
        lead, method = ("Robust test. ", "robust") if is_weak else ("", "wald")
        facts.append(("Heterogeneity", lead + test_words(partial(res.test_heterogeneity, method))))
    for lead, study in studies_of_arms(res):
        facts.append(("Equality", lead + doubt + test_words(study.test_equality)))
    return facts


def _diagnostics(res: Any) -> list[summary_parts.Fact]:
    """A line that all contrasts share stands once; any other names them."""
    contrasts = res._contrasts
    found: dict[str, dict[str, list[str]]] = {}
    for own in contrasts:
        for label, text in own.result.diagnostics._facts():
            found.setdefault(label, {}).setdefault(text, []).append(own.brief)
    facts = [
        (label, text if len(names) == len(contrasts) else f"{', '.join(names)}: {text}")
        for label, texts in found.items()
        for text, names in texts.items()
    ]
    for own in contrasts:
        leverage = summary_parts.leverage_facts(own.result._projection)
        facts += [(label, f"{own.brief}: {text}") for label, text in leverage]
    least_settled = res._projections[0]
    if least_settled.fit.crossfit.n_repeats > 1:
        with suppress(EteError):  # as for a fit in shards
            least_settled = max(res._projections, key=largest_split_share)
    return facts + summary_parts.split_facts(least_settled)


def _notes(res: Any) -> list[str]:
    sample, contrasts, notes = res._fit.sample, res._contrasts, []
    counted = ["outcomes"] * bool(sample.outcomes) + ["arms"] * (len(sample.contrasts) > 1)
    if "arms" in counted:
        control = words.arm_words(sample.arms[0])
        notes.append(f"Each arm is compared with {control}, over everyone in the study.")
        if any(1 in score.arms for score in res._fit.scores):
            notes.append("Each arm has its own score, so equal curves need not mean equal effects.")
    if any(projection.is_shared for projection in res._projections):
        notes.append("Only the effects are shown; params also holds each arm's own curve.")
    notes.append(_ADJUSTED.format(" and ".join(counted)))
    each = [
        words.projection_notes(projection, shows_arms=not projection.is_shared)
        + own.result._model_notes()
        for own, projection in zip(contrasts, res._projections, strict=True)
    ]
    for own, found in zip(contrasts, each, strict=True):  # a note that all share stands once
        notes += [n if all(n in other for other in each) else f"{own.lead}: {n}" for n in found]
    return list(dict.fromkeys(notes))


def studies_of_arms(res: Any) -> list[tuple[str, Any]]:
    """The results of several arms within ``res``, each with the words that name its outcome."""
    if res._unit == "arm":
        return [("", res)]
    studies = [own for own in res._results.values() if hasattr(own, "arms")]
    return [(f"{words.outcome(own._fit)}: ", own) for own in studies]


def plot_outcomes(res: Any, axes: Any, score: str | None, options: dict[str, Any]) -> "Figure":
    """A panel for each outcome, and with several scores a row of them."""
    scores = res._fit.score_names if score is None and axes is None else [score]
    cells = [(res[outcome], name) for outcome in res for name in scores]

    def draw(panels: Sequence["Axes"]) -> "Figure":
        for panel, (own, name) in zip(panels, cells, strict=False):
            figure = own.plot_curve(panel, score=name, **options)
        for unused in panels[len(cells) :]:
            unused.remove()
        return figure

    if axes is not None:
        if np.size(axes) != len(cells):
            raise EteError(
                f"ax must hold one Axes for each of the {len(cells)} outcomes. To draw one of "
                f"them, use res[{res.outcomes[0]!r}].plot_curve(ax)."
            )
        return draw(list(np.ravel(axes)))
    columns = len(scores) if len(scores) > 1 else 2
    rows = -(-len(cells) // columns)
    with drawing.panels(rows, columns, (5.4 * columns, 4.3 * rows)) as panels:
        return draw(panels)


def plot_arms(
    res: Any,
    ax: "Axes | None",
    *,
    at: Any,
    alpha: float,
    band: str,
    score: str | None,
    groups: bool | int,
    distribution: bool,
    scale: str,
    style: dict[str, Any],
) -> "Figure":
    """``res`` is a `MultiArmResults`, which imports this module. Each score gets a panel."""
    if "arms" in style:
        raise EteError(
            f"arms= concerns one contrast, as in res[{res.arms[0]!r}].plot_curve(arms=True)."
        )
    study = res._fit
    names = study.score_names if score is None and ax is None else [score]

    # Curves over true scores and over learned ones must not share an axis.
    weak = [arm for arm in res.arms if res[arm]._is_unreliable()]
    learned = (
        {arm: res[arm]._learned_curve() for arm in res.arms}
        if weak and band is DEFAULT_BAND
        else {}
    )
    is_learned = bool(learned) and all(learned.values())
    fault = "Weak score" + (f" for {', '.join(weak)}" if len(weak) < len(res.arms) else "")

    def curve(arm: Any, name: str | None) -> ArmCurve:
        own = learned[arm] if is_learned else res[arm]
        frame = own.curve(at, alpha, band, score=name, scale=scale).sort_values("score")
        points = group_points(res[arm]._fit.only(name), groups, alpha, scale, is_learned)
        return ArmCurve(own._fit, frame, points, own._is_unreliable(), own._is_biased())

    def draw(panel: "Axes", name: str | None) -> "Figure":
        return arms_figure(
            panel,
            study,
            study.position(name),
            {str(arm): curve(arm, name) for arm in res.arms},
            band=f"{drawing.confidence(alpha)} {band} bands",
            distribution=distribution,
            style=style,
            stands_in=fault if is_learned else "",
            is_ratio=scale == "ratio",
        )

    if len(names) == 1:
        with drawing.canvas(ax, (6.4, 4.6)) as panel:
            return draw(panel, names[0])
    with drawing.panels(1, len(names), (4.8 * len(names), 4.6)) as panels:
        for panel, name in zip(panels, names, strict=True):
            figure = draw(panel, name)
        return figure
