"""What goes into ``report()``, taken from the results' own summaries and plots."""

import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from etereg.exceptions import EteError, EteWarning
from etereg.reporting import words
from etereg.reporting.report import Section, versions, write_report
from etereg.reporting.summary import EteSummary

_CAUTION = (
    "The curve is the best approximation, within the working model, to the mean effect among "
    "people with each score. The score is a prediction from baseline covariates, so these are not "
    "effects among people who would actually respond in a given way, and they say nothing about "
    "mediation."
)


def write(
    res: Any, path: str | os.PathLike[str], alpha: float, q: int, targeting: Any = False
) -> Path:
    """``res`` is an `ETEResults`, which imports this module."""
    fit, summary = res._fit, res.summary(alpha)
    design, *estimates = summary.tables
    sections = [
        Section("Sample and design", (design,), paragraphs=(f"Formula: {fit.sample.formula}",)),
        Section(
            "Coefficients", tuple(estimates), (), tuple(words.projection_notes(res._projection))
        ),
    ]
    figures = [("The effect curve", partial(res.plot_curve, alpha=alpha))]
    figures += [("The effect surface", res.plot_surface)] * (len(fit.scores) == 2)
    sections.append(Section("Curve", (), tuple(figures), (_CAUTION,)))

    def groups(score: str) -> tuple[EteSummary, Any]:
        found = res.groups(q, score=score)
        return found.summary(alpha), partial(found.plot, alpha=alpha)

    def strata(score: str) -> tuple[EteSummary, Any]:
        found = res.describe_strata(score=score)
        return found.summary(), found.plot

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EteWarning)
        for name in fit.score_names:
            suffix = f" ({name})" if len(fit.scores) > 1 else ""
            sections.append(_optional(f"Groups{suffix}", partial(groups, name)))
            sections.append(_optional(f"Who is in the strata{suffix}", partial(strata, name)))
    checks = tuple(res.diagnostics.summary().tables)
    sections += [
        Section(
            "Diagnostics", checks, (("Overlap, balance and calibration", res.plot_diagnostics),)
        ),
        Section("Methods", paragraphs=(words.methods(res._projection),)),
        Section("Versions and seed", paragraphs=(f"{versions()}. Seed {fit.settings.seed}.",)),
    ]
    raised = [*res.warnings, *(w.message for w in caught if isinstance(w.message, EteWarning))]
    return write_report(path, words.question(fit), list(dict.fromkeys(map(str, raised))), sections)


def _optional(title: str, analyse: Callable[[], tuple[EteSummary, Any]]) -> Section:
    """An analysis that the data may not allow; the report then says why."""
    try:
        summary, draw = analyse()
    except EteError as error:
        return Section(title, paragraphs=(f"Not available. {error}",))
    notes = tuple(summary.notes)
    return Section(title, tuple(summary.tables[1:]), ((title, draw),), notes)
