"""Choose the numbers with which a report opens."""

from contextlib import suppress

import numpy as np

from etereg.analyses.groups import groups_of
from etereg.checks.model_misfit import misfit_notes
from etereg.checks.score_strength import rounded_down
from etereg.exceptions import EteError
from etereg.fit.across_contrasts import test_equal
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
    for k, own in enumerate(contrasts):
        paragraphs.append(findings.average(own.fit, Amount.each(own.fit, study.averages, alpha)[k]))
    reasons = list(map(caveats, contrasts))
    if study.is_joint and all(reason == reasons[0] for reason in reasons):  # as for one score
        paragraphs, reasons = paragraphs + reasons[0], [[] for _ in contrasts]
    for own, reason in zip(contrasts, reasons, strict=True):
        lead = f"For {own.brief}." if own.names_outcome else f"Arm {words.versus(own.fit)}."
        if found := reason + _variation(own, alpha, q):
            paragraphs.append(" ".join([lead] * study.is_joint + found))
    if study.is_joint and not any(own.unpredicted for own in contrasts):
        with suppress(EteError):  # each paragraph has already said why there is no test
            pvalue = heterogeneity_test(contrasts, "trend").pvalue
            claim = f"some {whose(contrasts)} effect varies with the score"
            text = findings.certainty("The joint trend test", pvalue, alpha, claim)
            paragraphs.append(f"{text} Unlike those above, it allows for their number.")
    differences = [lead + _arms_differ(own, alpha) for lead, own in studies_of_arms(contrasts)]
    return paragraphs + differences


def caveats(own: ArmContrast) -> list[str]:
    """Why the findings do not come from the curve, if they do not."""
    if own.unpredicted:
        return own.no_findings + [_weakness(own)] * own.has_signal
    if own.projection.is_flat:
        return ["The working model holds the effect constant, so only the groups show any change."]
    if own.projection.is_tautology:
        return ["The curve is exact by definition, so only the groups show any change."]
    if own.is_biased:
        return ["The score is miscalibrated and the curve biased, so the findings rest on groups."]
    if own.is_unreliable or own.is_weak:  # a curve under "aipw" says little of the true score
        return [_weakness(own)]
    if any(note.code == "barely-strong" for note in own.warnings):
        return ["The score only just passes as strong, so the findings rest on groups."]
    if misfit_notes(own.projection):
        return [
            "The working model does not suit these data, as the notes under Coefficients say, so "
            "the findings rest on groups."
        ]
    return []


def _variation(own: ArmContrast, alpha: float, q: int) -> list[str]:
    """How the effect changes across each score, and how sure that is."""
    if not own.has_signal:
        return []
    scores = [j for j, name in enumerate(own.fit.score_names) if name not in own.unpredicted]
    describe = _by_groups if caveats(own) else _by_curve
    return [*(describe(own, j, alpha, q) for j in scores), *_certainty(own, alpha, q)]


def _arms_differ(arms: list[ArmContrast], alpha: float) -> str:
    if any(own.is_unreliable or own.is_biased or own.unpredicted for own in arms):
        return "Whether the arms' curves differ cannot be tested reliably with such a score."
    try:
        pvalue = test_equal([own.projection for own in arms]).pvalue
    except EteError as error:
        return str(error)
    return findings.certainty("The joint test", pvalue, alpha, "the arms' effect curves differ")


def _weakness(own: ArmContrast) -> str:
    if own.strength is not None and own.is_weak:
        strength = rounded_down(own.strength.strength.min())
        what = f"weak (strength {strength}, where {WEAK_STRENGTH:g} is needed)"
    else:
        what = "too weak for a curve of this shape"
    return f"The score is {what}, so the findings rest on groups and on the trend test."


def _by_curve(own: ArmContrast, j: int, alpha: float, q: int) -> str:
    fit, projection = own.fit, own.projection
    is_line = all(model.degree in (0, 1) and model.knots is None for model in projection.models)
    is_line = is_line and all(model.link == "identity" for model in projection.models)
    at = fit.score_quantiles(j, [0.1, 0.9] if is_line else [0.1, 0.5, 0.9])
    if np.ptp(at) == 0:  # most people share one score
        return _by_groups(own, j, alpha, q)
    curve = projection.joint(fit.along(j, at))
    first, *_, last = np.eye(len(at))
    (gap,) = Amount.each(fit, curve.linear(np.array([last - first])), alpha)
    held = " (the other scores at their means)" if len(fit.scores) > 1 else ""
    score = words.scores_words(fit.only(fit.score_names[j])) + held
    return findings.along_curve(score, list(at), Amount.each(fit, curve, alpha), gap)


def _by_groups(own: ArmContrast, j: int, alpha: float, q: int) -> str:
    name = own.fit.score_names[j]
    try:
        groups, _ = groups_of(own.fit.only(name), q)
    except EteError as error:
        return f"The score's groups cannot be compared. {error}"
    low, *_, high = Amount.each(own.fit, groups.effects, alpha)
    (gap,) = Amount.each(own.fit, groups.top_minus_bottom(), alpha)
    score, sizes = (
        words.scores_words(own.fit.only(name)),
        list(groups.partition.describe(groups.fit)["n"]),
    )
    return findings.between_groups(score, sizes, low, high, gap)


def _certainty(own: ArmContrast, alpha: float, q: int) -> list[str]:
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
            pvalue = groups_of(own.fit.only(name), q)[0].test_equal().pvalue
            if pvalue < alpha / (1 + len(names)):
                score = words.scores_words(own.fit.only(name)) if len(names) > 1 else "the score"
                found.append(findings.groups_dissent(score, pvalue, alpha))
    return found
