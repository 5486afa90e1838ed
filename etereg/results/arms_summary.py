"""The summary of a study with several arms, from the parts of each contrast's own."""

from functools import partial
from typing import Any

from etereg.analyses.splits import largest_split_share
from etereg.reporting import words
from etereg.reporting.summary import EteSummary, Facts, TextTable
from etereg.reporting.tables import coefficient_table, test_words
from etereg.results import summaries


def summarise(res: Any, alpha: float, title: str) -> EteSummary:
    """``res`` is a `MultiArmResults`, which imports this module."""
    first = res._projections[0]
    is_weak = {arm: res[arm]._is_unreliable() for arm in res.arms}
    tables: list[TextTable] = [
        Facts(words.design_facts(res._fit, words.model_words(first))),
        _coefficients(res, alpha, is_weak),
        coefficient_table(res.ate._names, res.ate._estimate, alpha, "Average effects"),
    ]
    for arm in filter(is_weak.get, res.arms):
        tables += summaries.weak_score_tables(res[arm]._projection, alpha, f"Arm {arm}: ")
    tables.append(Facts(_tests(res, any(is_weak.values())) + _diagnostics(res)))

    control = words.arm_words(res.control)
    notes = [f"Each arm is compared with {control}, over everyone in the study."]
    if any(1 in score.arms for score in first.fit.scores):
        notes.append("Each arm has its own score, so equal curves need not mean equal effects.")
    if first.is_shared:
        notes.append("Only the effects are shown; params also holds each arm's own curve.")
    for projection in res._projections:
        notes += words.projection_notes(projection, shows_arms=not first.is_shared)
    raised = words.warning_texts(res._fit, res.warnings)
    return EteSummary(title, tables, list(dict.fromkeys(notes)), raised)


def _coefficients(res: Any, alpha: float, is_weak: dict[str, bool]) -> TextTable:
    """The effect blocks, or both arms' own where they have different models."""
    first = res._projections[0]
    sizes = [first.curves[1].size] if first.is_shared else [c.size for c in first.curves[::-1]]
    marks = [is_weak[arm] for size in sizes for arm in res.arms for _ in range(size)]
    shown = slice(len(marks))
    names = summaries.row_names(first.fit, res._names[shown])
    return summaries.wald_table(names, res._estimate.take(shown), alpha, marks)


def _tests(res: Any, is_weak: bool) -> list[summaries.Fact]:
    doubt = "Unreliable. " if is_weak else ""
    equality = ("Equality", doubt + test_words(res.test_equality))
    if res._projections[0].is_flat:
        return [equality]
    lead, method = ("Robust test. ", "robust") if is_weak else ("", "wald")
    return [("Heterogeneity", lead + test_words(partial(res.test_heterogeneity, method))), equality]


def _diagnostics(res: Any) -> list[summaries.Fact]:
    """A line that all arms share stands once; any other names its arm."""
    found: dict[str, dict[str, list[str]]] = {}
    for arm in res.arms:
        for label, text in res[arm].diagnostics._facts():
            found.setdefault(label, {}).setdefault(text, []).append(words.arm_words(arm))
    facts = [
        (label, text if len(arms) == len(res.arms) else f"{', '.join(arms)}: {text}")
        for label, texts in found.items()
        for text, arms in texts.items()
    ]
    least_settled = res._projections[0]
    if len(least_settled.fit.crossfit.repeats) > 1:
        least_settled = max(res._projections, key=largest_split_share)
    for arm in res.arms:
        for label, text in summaries.leverage_facts(res[arm]._projection):
            facts.append((label, f"{words.arm_words(arm)}: {text}"))
    return facts + summaries.split_facts(least_settled)
