"""The parts of a fitted curve's summary, which a study of several arms shows for each."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from etereg._typing import Array
from etereg.checks.model_misfit import misfit_notes
from etereg.estimation.inference import Estimate
from etereg.estimation.working_model import choose_models
from etereg.exceptions import EteError
from etereg.fit.constant_ratio import constant_ratio, entry_notes
from etereg.fit.fit import Fit
from etereg.fit.groups import DEFAULT_GROUPS, group_effects, grouping_fit, partition
from etereg.fit.projection import Projection, project
from etereg.fit.split_error import largest_split_share
from etereg.fit.trend_test import trend_test
from etereg.fit.weak_score_sets import has_line, robust_test, slope_sets
from etereg.reporting import words
from etereg.reporting.drawing import confidence
from etereg.reporting.number_tables import coefficient_table, number_format, set_words, test_words
from etereg.reporting.summary import Facts, TextTable
from etereg.results.diagnostics import Diagnostics
from etereg.thresholds import SETTLED_SPLIT_ERROR, WEAK_SHAPE_STRENGTH

Fact = tuple[str, str]


def is_unreliable(projection: Projection, diagnostics: Diagnostics) -> bool:
    """Whether the score is too weak for this model's Wald intervals and test."""
    if projection.is_flat or projection.is_tautology or projection.fit.holds_score:
        return False
    shape = diagnostics.shape_strength
    return diagnostics.is_weak or (shape is not None and shape < WEAK_SHAPE_STRENGTH)


def row_names(fit: Fit, names: Sequence[str]) -> list[str]:
    """The coefficients' names, with the user's labels for any variables in them."""
    return [words.term(fit.sample, name) for name in names]


def wald_table(
    names: Sequence[str],
    estimate: Estimate,
    alpha: float,
    unreliable: bool | Sequence[bool],
    adjusted: Array | None = None,
) -> TextTable:
    """The coefficients, with a mark on the rows that are ``unreliable``: all, none, or some."""
    table = coefficient_table(names, estimate, alpha, adjusted=adjusted)
    marked = np.asarray(unreliable) & (estimate.std_err > 0)
    if not marked.any():
        return table
    header, *rows = ([str(cell) for cell in row] for row in table)
    rows = [[*row, "!" if mark else ""] for row, mark in zip(rows, marked, strict=True)]
    caption = "Wald rows marked ! are unreliable, because the score is weak"
    return TextTable([*header, ""], rows, caption)


def trend_facts(fit: Fit, is_flat: bool) -> list[Fact]:
    """The trend test. A constant model may have a score with no trend to test, and says nothing."""
    try:
        return [("Trend", repr(trend_test(fit)))]
    except EteError as error:
        return [] if is_flat else [("Trend", f"Not available. {error}")]


def heterogeneity_facts(projection: Projection, unreliable: bool) -> list[Fact]:
    """The test of a flat curve; for a weak score, the robust one and then the Wald one."""
    if projection.is_flat:
        return []
    wald = test_words(projection.test_flat)
    if not unreliable:
        return [("Heterogeneity", wald)]
    robust = test_words(partial(robust_test, projection))
    return [("Heterogeneity", f"Robust test. {robust}"), ("Wald test", f"Unreliable. {wald}")]


def ratio_facts(projection: Projection, alpha: float, unreliable: bool) -> list[Fact]:
    """The test that the ratio is constant, in plain words, for a model whose effect is a ratio."""
    if not projection.is_relative or projection.is_tautology:
        return []
    try:
        text = constant_ratio(projection, alpha)[1]
    except EteError as error:
        return [("Constant ratio", str(error))]
    return [("Constant ratio", "Unreliable. " * unreliable + text)]


def model_notes(projection: Projection, diagnostics: Diagnostics) -> list[str]:
    """How to read the model, and whether it suits. Over a poor score, no other model would help."""
    strength = None if projection.fit.holds_score else diagnostics._strength
    is_doubted = is_unreliable(projection, diagnostics) or (strength and strength.miscalibrated)
    return entry_notes(projection) + ([] if is_doubted else misfit_notes(projection))


def group_tables(fit: Fit, alpha: float, lead: str = "") -> list[TextTable]:
    """Each score's group effects, which hold at any strength, and last their test.

    ``lead`` starts a caption.
    """
    return _for_each_score(fit, "Groups", lead, partial(_groups_tables, alpha))


def set_tables(projection: Projection, alpha: float, lead: str = "") -> list[TextTable]:
    """Each score's robust sets."""
    return _for_each_score(
        projection.fit, "Robust set", lead, partial(_sets_tables, projection, alpha)
    )


def leverage_facts(projection: Projection) -> list[Fact]:
    """Say so where the curve's covariance is not the sandwich that the design names."""
    if not projection.is_strained:
        return []
    unit = "row" if projection.fit.sample.design.clusters is None else "cluster"
    text = (
        f"A few {unit}s decide this curve, so its standard errors leave out one {unit} at a time, "
        f"and its t distribution has {projection.df} degrees of freedom."
    )
    return [("Leverage", text)]


def split_facts(projection: Projection) -> list[Fact]:
    """How far the random splits move the estimates, or how to find out."""
    fit, repeats = projection.fit, projection.fit.crossfit.n_repeats
    can_repeat = fit.settings.random_folds
    if repeats == 1:
        advice = "One random split, so another seed gives other numbers; repeats='auto' settles it."
        return [("Split error", advice)] if can_repeat else []
    try:
        share = largest_split_share(projection)
    except EteError:  # it is not added up over shards
        return []
    text = f"At most {share:.1%} of a standard error, over {repeats} splits."
    if share >= SETTLED_SPLIT_ERROR and can_repeat:
        needed = int(np.ceil(repeats * (share / SETTLED_SPLIT_ERROR) ** 2))
        text += (
            f" It would take about repeats={needed} to bring that below {SETTLED_SPLIT_ERROR:.0%}."
        )
    return [("Split error", text)]


def _for_each_score(
    fit: Fit, label: str, lead: str, make: Callable[[Fit, str], list[TextTable]]
) -> list[TextTable]:
    tables = []
    for name in fit.score_names:
        start = lead + (f"{words.term(fit.sample, name)}: " if len(fit.scores) > 1 else "")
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
            rows.append([*row_names(fit, [str(term)]), set_words(ends, spec)])
    if not rows:
        raise EteError("A straight line in this score is exact by definition.")
    return [TextTable(["", f"{confidence(alpha)} set"], rows, lead + caption, labels=2)]


def _groups_tables(alpha: float, fit: Fit, lead: str) -> list[TextTable]:
    fit = grouping_fit(fit)
    groups = group_effects(fit, partition(fit, None, None, DEFAULT_GROUPS))
    caption = f"{lead}Effects by group of the learned score, from its lowest values up"
    names = [*groups.partition.names, "top - bottom"]
    facts = [("Groups", test_words(groups.test_equal))]
    facts += [("Caution", str(warning)) for warning in groups.warnings]
    return [coefficient_table(names, groups.with_contrast(), alpha, caption), Facts(facts)]
