"""The findings in sentences. They rest on the groups and the trend test, as the table does."""

from contextlib import suppress

from etereg.checks.score_strength import rounded_down
from etereg.exceptions import EteError
from etereg.fit.across_contrasts import test_equal
from etereg.fit.breakdown import Breakdown
from etereg.fit.trend_test import trend_test
from etereg.reporting import findings, words
from etereg.reporting.findings import Amount
from etereg.results.contrasts import (
    ArmContrast,
    FittedStudy,
    heterogeneity_test,
    studies_of_arms,
    whose,
)
from etereg.thresholds import WEAK_STRENGTH


def opening(study: FittedStudy, alpha: float, q: int) -> list[str]:
    """Every average, then how each effect changes, and then any joint tests."""
    contrasts, paragraphs = study.contrasts, []
    for own in contrasts:
        paragraphs.append(findings.average(own.fit, Amount.each(own.fit, own.average, alpha)[0]))
    reasons = list(map(_caveats, contrasts))
    if study.is_joint and all(reason == reasons[0] for reason in reasons):  # as for one score
        paragraphs, reasons = paragraphs + reasons[0], [[] for _ in contrasts]
    for own, reason in zip(contrasts, reasons, strict=True):
        lead = f"For {own.brief}." if own.names_outcome else f"Arm {words.versus(own.fit)}."
        if found := reason + _variation(own, alpha, q):
            paragraphs.append(" ".join([lead] * study.is_joint + found))
    differences = [lead + _arms_differ(own, alpha) for lead, own in studies_of_arms(contrasts)]
    return paragraphs + joint_trend(study, alpha) + differences


def joint_trend(study: FittedStudy, alpha: float) -> list[str]:
    """Nothing for one contrast."""
    contrasts = study.contrasts
    if study.is_joint and not any(own.unpredicted for own in contrasts):
        with suppress(EteError):  # each contrast has already said why there is no test
            pvalue = heterogeneity_test(contrasts, "trend").pvalue
            claim = f"some {whose(contrasts)} effect varies with the score"
            text = findings.certainty("The joint trend test", pvalue, alpha, claim)
            return [f"{text} Unlike those above, it allows for their number."]
    return []


def _caveats(own: ArmContrast) -> list[str]:
    """What limits the score."""
    if not own.has_signal:
        return own.no_findings
    if own.is_biased:
        return ["The score is miscalibrated and the curve biased, but the groups still hold."]
    if own.strength is None or not own.is_weak:
        return own.no_findings
    strength = rounded_down(own.strength.strength.min())
    weakness = (
        f"The score is weak (strength {strength}, where {WEAK_STRENGTH:g} is needed). Its groups "
        "and the trend test still hold, but they may miss a real difference."
    )
    return [*own.no_findings, weakness]


def _variation(own: ArmContrast, alpha: float, q: int) -> list[str]:
    """How the effect changes across each score, and how sure that is."""
    if not own.has_signal:
        return []
    names = [name for name in own.fit.score_names if name not in own.unpredicted]
    return [*(_by_groups(own, name, alpha, q) for name in names), *trend_sentences(own, alpha, q)]


def _arms_differ(arms: list[ArmContrast], alpha: float) -> str:
    if any(own.is_unreliable or own.is_biased or own.unpredicted for own in arms):
        return "Whether the arms' curves differ cannot be tested reliably with such a score."
    try:
        pvalue = test_equal([own.projection for own in arms]).pvalue
    except EteError as error:
        return str(error)
    return findings.certainty("The joint test", pvalue, alpha, "the arms' effect curves differ")


def _by_groups(own: ArmContrast, name: str, alpha: float, q: int) -> str:
    fit = own.fit.only(name)
    try:
        found = Breakdown.of(fit, q, None)
    except EteError as error:
        return f"The score's groups cannot be compared. {error}"
    low, *_, high = Amount.each(fit, found.groups.effects, alpha)
    (gap,) = Amount.each(fit, found.groups.top_minus_bottom(), alpha)
    part = findings.part_name(found.groups) or f"of {found.groups.partition.count} groups"
    return findings.between_groups(words.scores_words(fit), part, low, high, gap)


def trend_sentences(own: ArmContrast, alpha: float, q: int) -> list[str]:
    try:
        test = trend_test(own.fit)
    except EteError as error:
        return [f"The trend test is not available. {error}"]
    if test.pvalue < alpha and not own.unpredicted:
        return [findings.certainty("The trend test", test.pvalue, alpha, test.direction)]
    claim = f"the effect varies with the {'scores' if len(own.fit.scores) > 1 else 'score'}"
    verdict = findings.certainty("The trend test", test.pvalue, alpha, claim)
    return [verdict] if own.unpredicted else [verdict, *_dissent(own, alpha, q)]


def _dissent(own: ArmContrast, alpha: float, q: int) -> list[str]:
    """Groups can show what the trend test misses, such as a U shape.

    They are a second look at one question, so they must pass a Bonferroni level.
    """
    names, found = own.fit.score_names, []
    for name in names:
        with suppress(EteError):
            pvalue = Breakdown.of(own.fit.only(name), q, None).groups.test_equal().pvalue
            if pvalue < alpha / (1 + len(names)):
                score = words.scores_words(own.fit.only(name)) if len(names) > 1 else "the score"
                found.append(findings.groups_dissent(score, pvalue, alpha))
    return found
