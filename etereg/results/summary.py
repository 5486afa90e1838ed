"""The summary of a study, with one contrast or many."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from etereg.base.coefficients import adjusted
from etereg.checks.model_misfit import misfit_notes
from etereg.estimation.inference import WaldTest
from etereg.estimation.working_model import choose_models
from etereg.exceptions import EteError
from etereg.fit.across_contrasts import Trends, coefficient_order, test_equal
from etereg.fit.constant_ratio import constant_ratio, entry_notes
from etereg.fit.fit import Fit
from etereg.fit.groups import DEFAULT_GROUPS, group_effects, grouping_fit, partition
from etereg.fit.projection import Projection, project
from etereg.fit.split_error import largest_split_share, table_split_share
from etereg.fit.trend_test import sides
from etereg.fit.weak_score_sets import has_line, slope_sets
from etereg.reporting import words
from etereg.reporting.drawing import confidence
from etereg.reporting.number_tables import coefficient_table, number_format, set_words, test_words
from etereg.reporting.summary import EteSummary, Facts, TextTable
from etereg.results.contrasts import (
    ArmContrast,
    FittedStudy,
    heterogeneity_test,
    studies_of_arms,
    whose,
)
from etereg.results.diagnostics import diagnostic_facts
from etereg.thresholds import SETTLED_SPLIT_ERROR

Fact = tuple[str, str]

_ADJUSTED = (
    "adj. p allows for the number of {}, within each term, by Romano and Wolf's step-down method."
)


def summarise(
    study: FittedStudy, alpha: float, title: str | None = None, with_groups: bool = True
) -> EteSummary:
    """A weak score gets its groups, unless the reader has them already."""
    fit, contrasts = study.fit, study.contrasts
    weak = [own for own in contrasts if own.is_unreliable]
    averages, coefficients = _averages(study, alpha), _coefficients(study, alpha)
    trends, facts = _trends(study)
    model = words.models_words(study.projections)
    tables: list[TextTable] = [Facts(words.design_facts(fit, model))]
    if silent := shared_facts(
        contrasts, lambda own: [("No signal", text) for text in own.no_findings]
    ):
        tables.append(Facts(silent))
    if weak:  # what holds comes first
        tables.append(averages)
        for own in weak if with_groups else ():
            tables += _for_each_score(own, "Groups", partial(_groups_tables, alpha))
        if with_groups and not study.is_joint:  # the test of its groups joins that of its trend
            facts[:0] = [(label, text) for label, text in tables.pop().grid.body]
        tables += [*trends, Facts(facts)]
        for own in weak:
            sets = partial(_sets_tables, own.projection, alpha)
            tables += _for_each_score(own, "Robust set", sets)
        tables.append(coefficients)
        facts = []
    else:
        tables += [coefficients, averages, *trends]
    facts += _tests(study, bool(weak)) + each_fact(contrasts, partial(_ratio_facts, alpha))
    leverage, checks = (
        each_fact(contrasts, _leverage_facts),
        shared_facts(contrasts, diagnostic_facts),
    )
    facts += checks + leverage if study.is_joint else leverage + checks
    tables.append(Facts(facts + split_facts(study)))
    unit = ", by outcome" if contrasts[0].names_outcome else ", by arm" * study.is_joint
    title = title or f"Empirical-stratum treatment effects{unit}"
    return EteSummary(title, tables, _notes(study), words.warning_texts(fit, study.warnings))


def _row_names(fit: Fit, names: Sequence[str]) -> list[str]:
    """The coefficients' names, with the user's labels for any variables in them."""
    return [words.term(fit.sample, name) for name in names]


def each_fact(
    contrasts: Sequence[ArmContrast], facts_of: Callable[[ArmContrast], list[Fact]]
) -> list[Fact]:
    """Each contrast's lines, under its name if it has one."""
    return [
        (label, f"{own.brief}: {text}" if own.brief else text)
        for own in contrasts
        for label, text in facts_of(own)
    ]


def _averages(study: FittedStudy, alpha: float) -> TextTable:
    population, estimate = study.fit.sample.design.population, study.averages
    if not study.is_joint:
        return coefficient_table([population.title], estimate, alpha)
    names = _row_names(study.fit, [population.abbreviation + own.tag for own in study.contrasts])
    caption = "Average effects" + population.among
    return coefficient_table(names, estimate, alpha, caption, adjusted(estimate, [""] * len(names)))


def _coefficients(study: FittedStudy, alpha: float) -> TextTable:
    """With a mark on the unreliable rows. Of several contrasts, only the effects are shown."""
    shown, terms = [], []
    for place, (k, j) in enumerate(coefficient_order(study.projections)):
        own = study.contrasts[k]
        terms.append(own.projection.names[j])
        if not (study.is_joint and own.projection.is_shared) or terms[-1].startswith("effect:"):
            shown.append(place)
    marks = study.marked(lambda own: own.is_unreliable)[shown]
    names = _row_names(study.fit, [study.names[place] for place in shown])
    pvalues = adjusted(study.params, terms)[shown] if study.is_joint else None
    table = coefficient_table(names, study.params.take(shown), alpha, adjusted=pvalues)
    if not any(marks):
        return table
    header, *rows = ([str(cell) for cell in row] for row in table)
    rows = [[*row, "!" if mark else ""] for row, mark in zip(rows, marks, strict=True)]
    caption = "Wald rows marked ! are unreliable, because the score is weak"
    return TextTable([*header, ""], rows, caption)


def _trends(study: FittedStudy) -> tuple[list[TextTable], list[Fact]]:
    """The trend test; and for several contrasts, a table of each one's."""
    try:
        if not study.is_joint:
            test = heterogeneity_test(study.contrasts, "trend")
            has_direction = not study.contrasts[0].unpredicted
            return [], [("Trend", repr(test) if has_direction else WaldTest.__repr__(test))]
        trends = Trends.of([own.fit for own in study.contrasts])
    except EteError as error:  # a constant model may have a score with no trend to test
        is_flat = all(projection.is_flat for projection in study.projections)
        return [], [] if is_flat else [("Trend", f"Not available. {error}")]
    (plain, pvalues), scores, rows = trends.pvalues(), study.fit.score_names, []
    for k, own in enumerate(study.contrasts):
        for j, side in enumerate(sides(own.fit, trends.each[k])):
            score = f", {words.term(study.fit.sample, scores[j])}" if len(scores) > 1 else ""
            side = "no finding" if scores[j] in own.unpredicted else side
            rows.append([own.brief + score, side, f"{plain[k, j]:.3f}", f"{pvalues[k, j]:.3f}"])
    header = ["", "effect at higher scores", "p-value", "adj. p"]
    joint = test_words(partial(trends.test, whose(study.contrasts)))
    return [TextTable(header, rows, "Trend tests, valid at any strength")], [("Trend", joint)]


def _tests(study: FittedStudy, is_weak: bool) -> list[Fact]:
    """That the curves are flat, by the robust test for a weak score; and that the arms agree."""

    def tested(method: str) -> str:
        return test_words(partial(heterogeneity_test, study.contrasts, method))

    facts, doubt = [], "Unreliable. " * is_weak
    if not all(projection.is_flat for projection in study.projections):
        text = f"Robust test. {tested('robust')}" if is_weak else tested("wald")
        facts.append(("Heterogeneity", text))
    if is_weak and not study.is_joint:
        facts.append(("Wald test", doubt + tested("wald")))
    for lead, arms in studies_of_arms(study.contrasts):
        text = test_words(partial(test_equal, [own.projection for own in arms]))
        facts.append(("Equality", lead + doubt + text))
    return facts


def _ratio_facts(alpha: float, own: ArmContrast) -> list[Fact]:
    """The test that the ratio is constant, in plain words, for a model whose effect is a ratio."""
    if not (own.projection.is_relative and own.has_signal) or own.projection.is_tautology:
        return []
    try:
        text = constant_ratio(own.projection, alpha)[1]
    except EteError as error:
        return [("Constant ratio", str(error))]
    return [("Constant ratio", "Unreliable. " * own.is_unreliable + text)]


def shared_facts(
    contrasts: Sequence[ArmContrast], facts_of: Callable[[ArmContrast], list[Fact]]
) -> list[Fact]:
    """A line that all contrasts share stands once; any other names them."""
    if len(contrasts) == 1:
        return facts_of(contrasts[0])
    found: dict[str, dict[str, list[str]]] = {}
    for own in contrasts:
        for label, text in facts_of(own):
            found.setdefault(label, {}).setdefault(text, []).append(own.brief)
    return [
        (label, text if len(names) == len(contrasts) else f"{', '.join(names)}: {text}")
        for label, texts in found.items()
        for text, names in texts.items()
    ]


def _notes(study: FittedStudy) -> list[str]:
    sample, notes, each = study.fit.sample, [], []
    counted = ["outcomes"] * bool(sample.outcomes) + ["arms"] * (len(sample.contrasts) > 1)
    if "arms" in counted:
        control = words.arm_words(sample.arms[0])
        notes.append(f"Each arm is compared with {control}, over everyone in the study.")
        if any(1 in score.arms for score in study.fit.scores):
            notes.append("Each arm has its own score, so equal curves need not mean equal effects.")
    if counted:
        if any(projection.is_shared for projection in study.projections):
            notes.append("Only the effects are shown; params also holds each arm's own curve.")
        notes.append(_ADJUSTED.format(" and ".join(counted)))
    for own in study.contrasts:
        projection = own.projection
        found = words.projection_notes(projection, not (study.is_joint and projection.is_shared))
        is_doubted = own.is_unreliable or own.is_biased or not own.has_signal  # by any model
        each.append(
            found + entry_notes(projection) + ([] if is_doubted else misfit_notes(projection))
        )
    for own, found in zip(study.contrasts, each, strict=True):  # a note that all share stands once
        notes += [n if all(n in other for other in each) else own.lead + n for n in found]
    return list(dict.fromkeys(notes))


def _leverage_facts(own: ArmContrast) -> list[Fact]:
    """Say so where the curve's covariance is not the sandwich that the design names."""
    projection = own.projection
    if not projection.has_high_leverage:
        return []
    unit = "row" if projection.fit.sample.design.clusters is None else "cluster"
    text = (
        f"A few {unit}s decide this curve, so its standard errors leave out one {unit} at a time, "
        f"and its t distribution has {projection.df} degrees of freedom."
    )
    return [("Leverage", text)]


def split_facts(study: FittedStudy, with_curve: bool = True) -> list[Fact]:
    """How far the random splits move the estimates, or how to find out."""
    fit, repeats = study.fit, study.fit.crossfit.n_repeats
    can_repeat = fit.settings.random_folds
    if repeats == 1:
        remedy = "repeats=10 lessens that" if fit.settings.study else "repeats='auto' settles it"
        advice = f"One random split, so another seed gives other numbers; {remedy}."
        return [("Split error", advice)] if can_repeat else []
    try:
        is_needed = with_curve or not fit.has_rows
        of_curve = max(map(largest_split_share, study.projections)) if is_needed else 0.0
    except EteError:  # it is not added up over shards
        unknown = "Not measured, since another seed also deals the shards anew."
        return [("Split error", unknown)] if fit.settings.study else []
    try:
        share = max(table_split_share(own.fit) for own in study.contrasts)
    except EteError:  # an old file without rows
        text = f"Not kept for the groups. The curve's is {of_curve:.1%} of a standard error."
        return [("Split error", text)]
    of_curve *= with_curve
    text = f"At most {max(share, of_curve):.1%} of a standard error, over {repeats} splits."
    if with_curve and share > of_curve:
        text += f" That is for the groups and the trend; the curve's is {of_curve:.1%}."
    if of_curve >= SETTLED_SPLIT_ERROR and can_repeat:
        needed = int(np.ceil(repeats * (of_curve / SETTLED_SPLIT_ERROR) ** 2))
        text += (
            f" It would take about repeats={needed} to bring the curve's below "
            f"{SETTLED_SPLIT_ERROR:.0%}."
        )
    return [("Split error", text)]


def _for_each_score(
    own: ArmContrast, label: str, make: Callable[[Fit, str], list[TextTable]]
) -> list[TextTable]:
    fit, tables = own.fit, []
    for name in fit.score_names:
        start = own.lead + (f"{words.term(fit.sample, name)}: " if len(fit.scores) > 1 else "")
        try:
            tables += make(fit.only(name), start)
        except EteError as error:
            tables.append(Facts([(label, f"{start}Not available. {error}")]))
    return tables


def _sets_tables(projection: Projection, alpha: float, fit: Fit, lead: str) -> list[TextTable]:
    """A model that has no robust sets is stood in for by a straight line in ``fit``'s score."""
    line, caption = (
        projection,
        "Robust sets for the slopes over the true score, valid at any strength",
    )
    if not has_line(projection):
        line = project(fit, choose_models("linear"))
        caption = "Robust sets for a straight line in this score, in the outcome's units"
    errors = dict(zip(line.names, line.params.std_err, strict=True))
    spec, rows = number_format(line.params.std_err), []
    for term, found in slope_sets(line, alpha).groupby("term", sort=False):
        if errors[str(term)]:
            ends = found[["lower", "upper"]].to_numpy().tolist()
            rows.append([*_row_names(fit, [str(term)]), set_words(ends, spec)])
    if not rows:
        raise EteError("A straight line in this score is exact by definition.")
    return [TextTable(["", f"{confidence(alpha)} set"], rows, lead + caption, labels=2)]


def _groups_tables(alpha: float, fit: Fit, lead: str) -> list[TextTable]:
    """The group effects, which hold at any strength, and last their test."""
    fit = grouping_fit(fit)
    groups = group_effects(fit, partition(fit, None, None, DEFAULT_GROUPS))
    caption = f"{lead}Effects by group of the learned score, from its lowest values up"
    names = [*groups.partition.names, "top - bottom"]
    facts = [("Groups", test_words(groups.test_equal))]
    facts += [("Caution", str(warning)) for warning in groups.warnings]
    return [coefficient_table(names, groups.with_contrast(), alpha, caption), Facts(facts)]
