"""The parts of a fitted curve's summary, which a study of several arms shows for each."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from etereg.analyses.fit import Fit
from etereg.analyses.groups import DEFAULT_GROUPS, group_effects
from etereg.analyses.partition import grouping_fit, partition
from etereg.analyses.projection import Projection, project
from etereg.analyses.robust import has_line, robust_test, slope_sets
from etereg.analyses.splits import SETTLED, largest_split_share
from etereg.analyses.strength import WEAK_SHAPE
from etereg.estimation.inference import Estimate
from etereg.estimation.models import choose_models
from etereg.exceptions import EteError
from etereg.reporting import words
from etereg.reporting.plots import confidence
from etereg.reporting.summary import Facts, TextTable
from etereg.reporting.tables import coefficient_table, number, number_format, test_words
from etereg.results.diagnostics import Diagnostics

Fact = tuple[str, str]


def is_unreliable(projection: Projection, diagnostics: Diagnostics) -> bool:
    """Whether the score is too weak for this model's Wald intervals and test."""
    if projection.is_flat or projection.is_tautology or projection.fit.estimator.holds_score:
        return False
    shape = diagnostics.shape_strength
    return diagnostics.is_weak or (shape is not None and shape < WEAK_SHAPE)


def row_names(fit: Fit, names: Sequence[str]) -> list[str]:
    """The coefficients' names, with the user's labels for any variables in them."""
    return [words.term(fit.sample, name) for name in names]


def wald_table(
    names: Sequence[str], estimate: Estimate, alpha: float, unreliable: bool | Sequence[bool]
) -> TextTable:
    """The coefficients, with a mark on the rows that are ``unreliable``: all, none, or some."""
    table = coefficient_table(names, estimate, alpha)
    marked = np.asarray(unreliable) & (estimate.std_err > 0)
    if not marked.any():
        return table
    header, *rows = ([str(cell) for cell in row] for row in table)
    rows = [[*row, "!" if mark else ""] for row, mark in zip(rows, marked, strict=True)]
    caption = "Wald rows marked ! are unreliable, because the score is weak"
    return TextTable([*header, ""], rows, caption)


def heterogeneity_facts(projection: Projection, unreliable: bool) -> list[Fact]:
    """The test of a flat curve; for a weak score, the robust one and then the Wald one."""
    if projection.is_flat:
        return []
    wald = test_words(projection.test_flat)
    if not unreliable:
        return [("Heterogeneity", wald)]
    robust = test_words(partial(robust_test, projection))
    return [("Heterogeneity", f"Robust test. {robust}"), ("Wald test", f"Unreliable. {wald}")]


def weak_score_tables(projection: Projection, alpha: float, lead: str = "") -> list[TextTable]:
    """What still holds: each score's robust sets and group effects. ``lead`` starts a caption."""
    fit, tables = projection.fit, []
    for name in fit.score_names:
        own = fit.only(name)
        start = lead + (f"{words.term(fit.sample, name)}: " if len(fit.scores) > 1 else "")
        try:
            tables.append(_sets_table(projection, own, alpha, start))
        except EteError as error:
            tables.append(Facts([("Robust set", f"{start}Not available. {error}")]))
        try:
            tables += _groups_tables(own, alpha, start)
        except EteError as error:
            tables.append(Facts([("Groups", f"{start}Not available. {error}")]))
    return tables


def leverage_facts(projection: Projection) -> list[Fact]:
    """Say so where the curve's covariance is not the sandwich that the design names."""
    if not projection.is_strained:
        return []
    unit = "row" if projection.fit.sample.clusters is None else "cluster"
    text = (
        f"A few {unit}s decide this curve, so its standard errors leave out one {unit} at a time, "
        f"and its t distribution has {projection.df} degrees of freedom."
    )
    return [("Leverage", text)]


def split_facts(projection: Projection) -> list[Fact]:
    """How far the random splits move the estimates, or how to find out."""
    fit, repeats = projection.fit, len(projection.fit.crossfit.repeats)
    can_repeat = fit.settings.random_folds
    if repeats == 1:
        advice = "One random split, so another seed gives other numbers; repeats='auto' settles it."
        return [("Split error", advice)] if can_repeat else []
    share = largest_split_share(projection)
    text = f"At most {share:.1%} of a standard error, over {repeats} splits."
    if share >= SETTLED and can_repeat:
        needed = int(np.ceil(repeats * (share / SETTLED) ** 2))
        text += f" It would take about repeats={needed} to bring that below {SETTLED:.0%}."
    return [("Split error", text)]


def set_words(ends: Sequence[Sequence[float]], spec: str) -> str:
    """A confidence set of one or two pieces."""

    def piece(lower: float, upper: float) -> str:
        if np.isinf(lower):
            return "any value (unbounded)" if np.isinf(upper) else f"{number(upper, spec)} or less"
        if np.isinf(upper):
            return f"{number(lower, spec)} or more"
        return f"{number(lower, spec)} to {number(upper, spec)}"

    return ", or ".join(piece(*pair) for pair in ends)


def _sets_table(projection: Projection, fit: Fit, alpha: float, lead: str) -> TextTable:
    """A model that has no robust sets is stood in for by a straight line in ``fit``'s score."""
    line, caption = projection, "Robust sets, valid at any strength of the score"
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
    return TextTable(["", f"{confidence(alpha)} set"], rows, lead + caption, labels=2)


def _groups_tables(fit: Fit, alpha: float, lead: str) -> list[TextTable]:
    fit = grouping_fit(fit)
    groups = group_effects(fit, partition(fit, None, None, DEFAULT_GROUPS))
    caption = f"{lead}Effects by group of the learned score, from its lowest values up"
    names = [*groups.partition.names, "top - bottom"]
    facts = [("Groups", test_words(groups.test_equal))]
    facts += [("Caution", str(warning)) for warning in groups.warnings]
    return [coefficient_table(names, groups.with_contrast(), alpha, caption), Facts(facts)]
