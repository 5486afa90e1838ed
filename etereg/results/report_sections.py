"""What goes into ``report()``, taken from the results' own summaries and plots.

``res`` is an `ETEResults` or a `JointResults`, both of which import this module.
"""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np

from etereg.analyses.targeting.results import TargetingResults
from etereg.exceptions import EteError, EteWarning, check_between, check_choice, check_count
from etereg.fit.fit import is_from
from etereg.reporting import words
from etereg.reporting.html_page import Drawing, Page, Section, versions, write_report
from etereg.reporting.methods_paragraph import methods_paragraph
from etereg.reporting.summary import EteSummary, Facts
from etereg.reporting.write_file import read_path
from etereg.results import report_opening
from etereg.results.report_by_risk import risk_sections
from etereg.warnings_and_threads import collected_warnings

_CAUTION = (
    "The curve is the best approximation, within the working model, to the mean effect among "
    "people with each score. The score rests on baseline covariates alone, so these are not "
    "effects among people who would actually respond in a given way, and they say nothing about "
    "mediation."
)


def write(
    res: Any, path: str | os.PathLike[str], alpha: float, q: int, targeting: Any = False
) -> Path:
    """The report of two arms: the findings, the figure, then the detail."""
    target = _checked(path, alpha, q)
    with collected_warnings() as caught:
        decision = _targeting(res, targeting)
        opening = report_opening.opening(res, alpha, q)
        figures = [_curve(res, [res], alpha, q)]
        if len(res._fit.scores) == 2 and res._fit.has_rows:
            figures.append(Drawing("The effect over both scores", res.plot_surface))
        methods = [methods_paragraph([res._projection], res._is_unreliable())]
        sections = [Section("Curve", figures=tuple(figures), paragraphs=(_CAUTION,))]
        sections += [*_design_and_coefficients(res, alpha), *risk_sections(res, alpha)]
        sections += _groups(res, alpha, q)
        if decision is not None:
            opening.append(_verdict(decision, alpha))
            methods.append(decision.methods)
            sections.append(_decision(decision, alpha))
        sections += [*_strata(res), _diagnostics(res), *_closing(res, methods)]
        raised = words.warning_texts(res._fit, [*res.warnings, *_ours(caught)])
        write_report(target, Page(words.question(res._fit), opening, raised, sections))
    return target


def write_joint(
    res: Any, path: str | os.PathLike[str], alpha: float, q: int, targeting: Any
) -> Path:
    """The report of several arms or outcomes, with each one's detail after the joint results."""
    target, results = _checked(path, alpha, q), [own.result for own in res._contrasts]
    if res._unit == "outcome" and targeting not in (None, False):
        raise EteError(
            "Targeting needs one outcome, and which way is better for it. Use "
            f"res[{res.outcomes[0]!r}].report(path, targeting=...)."
        )
    if isinstance(targeting, TargetingResults):
        raise EteError("Each arm has its own targeting: pass True, or a dict of its arguments.")
    first, *others = (own._fit.points.t for own in results)
    shares_score = all(np.array_equal(first, scores) for scores in others)
    is_weak = any(own._is_unreliable() for own in results)
    # What the opening and the figure warn of comes up again in the detail, where it has a name.
    with collected_warnings():
        opening, detail = report_opening.joint_opening(res, alpha, q), []
        methods, raised = (
            [methods_paragraph(res._projections, is_weak, res._fit)],
            list(res.warnings),
        )
        for contrast, own in zip(res._contrasts, results, strict=True):
            is_arm = res._unit == "arm"
            name = words.versus(own._fit) if is_arm else contrast.brief
            with collected_warnings() as caught:
                sections = [*risk_sections(own, alpha), *_groups(own, alpha, q)]
                if (decision := _targeting(own, targeting)) is not None:
                    opening.append(f"Targeting, {name}. {_verdict(decision, alpha)}")
                    methods.append(decision.methods)
                    sections.append(_decision(decision, alpha))
                sections += [*([] if shares_score else _strata(own)), _diagnostics(own)]
            lead = f"Arm {own._fit.sample.arms[1]!r}" if is_arm else name
            raised += [warning.reworded(f"{lead}: ") for warning in _ours(caught)]
            detail += [replace(section, title=f"{section.title}: {name}") for section in sections]
        figure = _curve(res, results, alpha, q)
        sections = [Section("Curves", figures=(figure,), paragraphs=(_CAUTION,))]
        sections += _design_and_coefficients(res, alpha)
        sections += _strata(results[0]) if shares_score else []
        sections += [*detail, *_closing(res, methods)]
        texts = words.warning_texts(res._fit, raised)
        write_report(target, Page(words.question(res._fit), opening, texts, sections))
    return target


def _checked(path: Any, alpha: float, q: int) -> Path:
    check_count("q", q, 2)
    check_between("alpha", alpha, 0, 1)
    return read_path(path)


def _ours(caught: list[Warning]) -> list[EteWarning]:
    """The warnings of the report's own analyses, which are shown only in it."""
    return [warning for warning in caught if isinstance(warning, EteWarning)]


def _targeting(res: Any, request: Any) -> TargetingResults | None:
    if request is None or request is False:
        return None
    if request is True:
        return res.targeting()
    if isinstance(request, Mapping):
        for name in request:
            check_choice("argument of targeting()", name, signature(res.targeting).parameters)
        return res.targeting(**request)
    if not isinstance(request, TargetingResults):
        raise EteError(
            "targeting must be True, a dict of the arguments of targeting(), or its result, "
            f"not {request!r}."
        )
    if not is_from(request._fit, res._fit, same_nuisances=True):  # which Methods describes
        raise EteError(
            "That targeting belongs to another fit or score. Use this one's targeting()."
        )
    return request


def _curve(res: Any, contrasts: list[Any], alpha: float, q: int) -> Drawing:
    """The default figure. Where the findings rest on groups, it has them too."""
    options: dict[str, Any] = {}
    if any(map(report_opening.caveats, contrasts)):
        scores = [(own, name) for own in contrasts for name in own._fit.score_names]
        if all(_works(partial(own.groups, q, score=name)) for own, name in scores):
            options["groups"] = q
    description = f"The {words.effect_words(res._fit)} against {words.scores_words(res._fit)}"
    return Drawing(description, partial(res.plot_curve, alpha=alpha, **options))


def _works(analyse: Callable[[], Any]) -> bool:
    try:
        analyse()
    except EteError:
        return False
    return True


def _design_and_coefficients(res: Any, alpha: float) -> tuple[Section, Section]:
    summary = res.summary(alpha)
    design, *estimates = summary.tables
    return (
        Section("Sample and design", (design,), formula=res._fit.sample.formula),
        Section("Coefficients", tuple(estimates), paragraphs=tuple(summary.notes)),
    )


def _groups(res: Any, alpha: float, q: int) -> list[Section]:
    def analyse(score: str) -> tuple[EteSummary, Any]:
        found = res.groups(q, score=score)
        return found.summary(alpha), partial(found.plot, alpha=alpha)

    return _for_each_score(res, "Groups", analyse)


def _strata(res: Any) -> list[Section]:
    if not res._fit.has_rows:
        return []

    def analyse(score: str) -> tuple[EteSummary, Any]:
        found = res.describe_strata(score=score)
        return found.summary(), found.plot

    return _for_each_score(res, "Who is in the strata", analyse)


def _for_each_score(
    res: Any, title: str, analyse: Callable[[str], tuple[EteSummary, Any]]
) -> list[Section]:
    """An analysis that the data may not allow; the report then says why."""
    fit, sections = res._fit, []
    for name in fit.score_names:
        full = f"{title} ({words.term(fit.sample, name)})" if len(fit.scores) > 1 else title
        try:
            sections.append(_section(full, *analyse(name)))
        except EteError as error:
            sections.append(Section(full, paragraphs=(f"Not available. {error}",)))
    return sections


def _verdict(targeting: TargetingResults, alpha: float) -> str:
    verdict = targeting.rule.with_alpha(alpha).verdict
    return f"People are ranked by {words.scores_words(targeting._fit)}. {verdict}"


def _decision(targeting: TargetingResults, alpha: float) -> Section:
    fit = targeting._fit
    found = _section("Targeting", targeting.summary(alpha), partial(targeting.plot, alpha=alpha))
    score = Facts([("Ranked by", words.score_words(fit, fit.scores[0]))])
    return replace(found, tables=(score, *found.tables))


def _section(title: str, summary: EteSummary, draw: Any) -> Section:
    _design, *tables = summary.tables
    return Section(title, tuple(tables), (Drawing(title, draw),), tuple(summary.notes))


def _diagnostics(res: Any) -> Section:
    drawing = Drawing("Overlap, balance and calibration", res.plot_diagnostics)
    tables = tuple(res.diagnostics.summary().tables)
    return Section("Diagnostics", tables, (drawing,) if res._fit.has_rows else ())


def _closing(res: Any, methods: list[str]) -> list[Section]:
    seed = f"{versions()}. Seed {res._fit.settings.seed}."
    return [
        Section("Methods", paragraphs=tuple(dict.fromkeys(methods))),
        Section("Versions and seed", paragraphs=(seed,)),
    ]
