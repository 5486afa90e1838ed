"""What goes into ``report()``: the findings, the table and its figure, and then an appendix."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np

from etereg._typing import Figure
from etereg.analyses.curve_methods import Look
from etereg.analyses.describe_strata import StrataProfile
from etereg.analyses.groups import GroupResults, groups_of
from etereg.analyses.targeting.results import TargetingResults, targeting_of
from etereg.exceptions import EteError, EteWarning, check_between, check_choice, check_count
from etereg.fit.fit import Fit, is_from
from etereg.fit.groups import grouping_fit, partition, ratio_name
from etereg.reporting import words
from etereg.reporting.figures import diagnostics_figure
from etereg.reporting.html_page import Drawing, Page, Section, versions, write_report
from etereg.reporting.methods_paragraph import methods_paragraph
from etereg.reporting.summary import EteSummary, Facts
from etereg.reporting.write_file import read_path
from etereg.results import report_opening
from etereg.results.contrasts import ArmContrast, FittedStudy
from etereg.results.diagnostics import Diagnostics
from etereg.results.figure import plot_study, plot_surface
from etereg.results.report_by_risk import risk_sections
from etereg.results.summary import summarise
from etereg.results.table import TableResults
from etereg.warnings_and_threads import collected_warnings

_CAUTION = (
    "The curve is the best approximation, within the working model, to the mean effect among "
    "people with each score. The score rests on baseline covariates alone, so these are not "
    "effects among people who would actually respond in a given way, and they say nothing about "
    "mediation."
)


Draw = Callable[[], "Figure"]
Targets = Callable[..., TargetingResults]  # a contrast's own ``targeting``


def write(
    study: FittedStudy,
    path: str | os.PathLike[str],
    alpha: float,
    q: int,
    targeting: Any,
    targets: Sequence[Targets],
) -> Path:
    check_count("q", q, 2)
    check_between("alpha", alpha, 0, 1)
    target, fit, contrasts = read_path(path), study.fit, study.contrasts
    _check_targeting(study, targeting)
    first, *others = (own.fit.points.t for own in contrasts)
    shares_score = study.is_joint and all(np.array_equal(first, scores) for scores in others)
    is_weak = any(own.is_unreliable for own in contrasts)
    # What the opening and the figure warn of comes up again in the detail, where it has a name.
    with collected_warnings():
        opening, raised = report_opening.opening(study, alpha, q), list(study.warnings)
        methods = [methods_paragraph(study.projections, is_weak, fit if study.is_joint else None)]
        main = _main_tables(study, alpha, q, raised)
        detail: list[Section] = []
        for own, analyse in zip(contrasts, targets, strict=True):
            name = own.brief if own.names_outcome else words.versus(own.fit)
            with collected_warnings() as caught:
                is_again = shares_score and own.fit.arm != contrasts[0].fit.arm
                first_pages = risk_sections(own.fit) if own.has_signal and not is_again else []
                if (decision := _targeting(own.fit, analyse, targeting)) is not None:
                    lead = f"Targeting, {name}. " * study.is_joint
                    opening.append(lead + _verdict(decision, alpha))
                    methods.append(decision.methods)
                    first_pages.append(_decision(decision, alpha))
                later = _groups(own.fit, alpha, q)
                later += ([] if shares_score else _strata(own.fit)) + _diagnostics(own)
            ours = (warning for warning in caught if isinstance(warning, EteWarning))
            raised += [warning.reworded(own.lead) for warning in ours]
            for part, sections in ((main, first_pages), (detail, later)):
                part += [replace(s, title=s.title + f": {name}" * study.is_joint) for s in sections]
        design, coefficients = _design_and_coefficients(study, alpha)
        main += [design, *_closing(fit, methods)]
        appendix = [_curves(study, alpha), coefficients]
        appendix += _strata(contrasts[0].fit) if shares_score else []
        texts = words.warning_texts(fit, raised)
        write_report(target, Page(words.question(fit), opening, texts, main, appendix + detail))
    return target


def _check_targeting(study: FittedStudy, request: Any) -> None:
    if study.contrasts[0].names_outcome and request not in (None, False):
        raise EteError(
            "Targeting needs one outcome, and which way is better for it. Use "
            f"res[{study.fit.sample.outcome.name!r}].report(path, targeting=...)."
        )
    if study.is_joint and isinstance(request, TargetingResults):
        raise EteError("Each arm has its own targeting: pass True, or a dict of its arguments.")


def _targeting(fit: Fit, analyse: Targets, request: Any) -> TargetingResults | None:
    if request is None or request is False:
        return None
    if request is True:
        return analyse()
    if isinstance(request, Mapping):
        for name in request:
            check_choice("argument of targeting()", name, signature(analyse).parameters)
        return analyse(**request)
    if not isinstance(request, TargetingResults):
        raise EteError(
            "targeting must be True, a dict of the arguments of targeting(), or its result, "
            f"not {request!r}."
        )
    if not is_from(targeting_of(request).fit, fit, same_nuisances=True):  # as Methods says
        raise EteError(
            "That targeting belongs to another fit or score. Use this one's targeting()."
        )
    return request


def _main_tables(
    study: FittedStudy, alpha: float, q: int, raised: list[EteWarning]
) -> list[Section]:
    """One for each score, with its figure. Their warnings join those ``raised``."""
    fit, sections = study.fit, []
    for name in fit.score_names:
        title = "Main table" + f" ({words.term(fit.sample, name)})" * (len(fit.scores) > 1)
        try:
            with collected_warnings() as caught:
                table = TableResults(study, q, None, name)
        except EteError as error:
            sections.append(Section(title, paragraphs=(f"Not available. {error}",)))
            continue
        raised += [warning for warning in caught if isinstance(warning, EteWarning)]
        summary = table.summary(alpha)
        figure = Drawing(summary.title, partial(table.plot, alpha=alpha))
        sections.append(Section(title, tuple(summary.tables), notes=tuple(summary.notes)))
        sections.append(Section(title.replace("table", "figure", 1), figures=(figure,)))
    return sections


def _curves(study: FittedStudy, alpha: float) -> Section:
    fit, contrasts, look = study.fit, study.contrasts, Look(alpha=alpha)
    description = f"The {words.effect_words(fit)} against {words.scores_words(fit)}"
    figures = [Drawing(description, partial(plot_study, contrasts, None, look))]
    if len(fit.scores) == 2 and fit.has_rows and not study.is_joint:
        surface = partial(plot_surface, contrasts[0])
        figures.append(Drawing("The effect over both scores", surface))
    title = "Curves" if study.is_joint else "Curve"
    return Section(title, figures=tuple(figures), paragraphs=(_CAUTION,))


def _design_and_coefficients(study: FittedStudy, alpha: float) -> tuple[Section, Section]:
    summary = summarise(study, alpha, with_groups=False)
    design, *estimates = summary.tables
    return (
        Section("Sample and design", (design,), formula=study.fit.sample.formula),
        Section("Coefficients", tuple(estimates), notes=tuple(summary.notes)),
    )


def _groups(fit: Fit, alpha: float, q: int) -> list[Section]:
    """What the main table lacks: odds ratios, numbers needed to treat and the tests of equality."""

    def analyse(own: Fit) -> tuple[EteSummary, Draw | None]:
        summary = GroupResults(*groups_of(own, q)).summary(alpha)
        design, _sizes, _effects, *others = summary.tables
        shown = [table for table in others if table.wraps or str(table[0][1]) != ratio_name(own)]
        return EteSummary("", [design, *shown], summary.notes), None

    return _for_each_score(fit, "More on the groups", analyse)


def _strata(fit: Fit) -> list[Section]:
    def analyse(own: Fit) -> tuple[EteSummary, Draw]:
        own = grouping_fit(own)
        found = StrataProfile(own, partition(own, None, None, 2))
        return found.summary(), found.plot

    return _for_each_score(fit, "Who is in the strata", analyse) if fit.has_rows else []


def _for_each_score(
    fit: Fit, title: str, analyse: Callable[[Fit], tuple[EteSummary, Draw | None]]
) -> list[Section]:
    """An analysis that the data may not allow; the report then says why."""
    sections = []
    for name in fit.score_names:
        full = f"{title} ({words.term(fit.sample, name)})" if len(fit.scores) > 1 else title
        try:
            sections.append(_section(full, *analyse(fit.only(name))))
        except EteError as error:
            sections.append(Section(full, paragraphs=(f"Not available. {error}",)))
    return sections


def _verdict(targeting: TargetingResults, alpha: float) -> str:
    verdict = targeting.rule.with_alpha(alpha).verdict
    return f"People are ranked by {words.scores_words(targeting_of(targeting).fit)}. {verdict}"


def _decision(targeting: TargetingResults, alpha: float) -> Section:
    fit = targeting_of(targeting).fit
    found = _section("Targeting", targeting.summary(alpha), partial(targeting.plot, alpha=alpha))
    score = Facts([("Ranked by", words.score_words(fit, fit.scores[0]))])
    return replace(found, tables=(score, *found.tables))


def _section(title: str, summary: EteSummary, draw: Draw | None) -> Section:
    _design, *tables = summary.tables
    figures = () if draw is None else (Drawing(title, draw),)
    return Section(title, tuple(tables), figures, notes=tuple(summary.notes))


def _diagnostics(own: ArmContrast) -> list[Section]:
    drawing = Drawing("Checks of the arms and of the models", partial(diagnostics_figure, own.fit))
    _facts, *tables = Diagnostics(own).summary().tables  # those stand under Coefficients
    section = Section("Diagnostics", tuple(tables), (drawing,) if own.fit.has_rows else ())
    return [section] if tables else []


def _closing(fit: Fit, methods: list[str]) -> list[Section]:
    seed = f"{versions()}. Seed {fit.settings.seed}."
    return [
        Section("Methods", paragraphs=tuple(dict.fromkeys(methods))),
        Section("Versions and seed", paragraphs=(seed,)),
    ]
