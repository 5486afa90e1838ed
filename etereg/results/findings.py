"""Choose the numbers with which a report opens. ``res`` is always an `ETEResults`."""

from contextlib import suppress
from typing import Any

import numpy as np

from etereg.analyses.strength import WEAK, rounded_down
from etereg.exceptions import EteError
from etereg.reporting import words
from etereg.reporting.words import findings
from etereg.reporting.words.findings import Amount


def is_weak(res: Any) -> bool:
    """Also true under ``"aipw"``, whose curve is then valid but says little of the true score."""
    return res._is_unreliable() or (res.diagnostics.is_weak and not res._projection.is_flat)


def opening(res: Any, alpha: float, q: int) -> list[str]:
    """The paragraphs for two arms."""
    return [_average(res, alpha), " ".join([*_caveat(res), *_variation(res, alpha, q)])]


def arms_opening(study: Any, alpha: float, q: int) -> list[str]:
    """The paragraphs for a `MultiArmResults`: every average, then each arm's change."""
    arms = [study[arm] for arm in study.arms]
    paragraphs, caveats = [_average(res, alpha) for res in arms], [_caveat(res) for res in arms]
    if all(caveat == caveats[0] for caveat in caveats):  # as when the arms share their score
        paragraphs, caveats = paragraphs + caveats[0], [[] for _ in arms]
    for res, caveat in zip(arms, caveats, strict=True):
        lead = f"Arm {words.versus(res._fit)}."
        paragraphs.append(" ".join([lead, *caveat, *_variation(res, alpha, q)]))
    return [*paragraphs, _arms_differ(study, alpha)]


def _average(res: Any, alpha: float) -> str:
    (effect,) = Amount.each(res._fit, res.ate._estimate, alpha)
    return findings.average(res._fit, effect)


def _caveat(res: Any) -> list[str]:
    """Why the findings do not come from the curve, if they do not."""
    if res._projection.is_flat:
        return ["The working model holds the effect constant, so only the groups show any change."]
    if res._projection.is_tautology:
        return ["The curve is exact by definition, so only the groups show any change."]
    if res._is_biased():
        return ["The score is miscalibrated and the curve biased, so the findings rest on groups."]
    return [_weakness(res)] if is_weak(res) else []


def _variation(res: Any, alpha: float, q: int) -> list[str]:
    """How the effect changes across each score, and how sure that is."""
    scores = range(len(res._fit.scores))
    if res._projection.is_flat or res._projection.is_tautology or res._is_biased():
        return [_by_groups(res, j, alpha, q, tested=True) for j in scores]
    if is_weak(res):
        changes = [_by_groups(res, j, alpha, q, tested=False) for j in scores]
        return [*changes, *_certainty(res, "robust", alpha, q)]
    return [*(_by_curve(res, j, alpha, q) for j in scores), *_certainty(res, "wald", alpha, q)]


def _arms_differ(study: Any, alpha: float) -> str:
    if any(study[arm]._is_unreliable() or study[arm]._is_biased() for arm in study.arms):
        return "Whether the arms' curves differ cannot be tested reliably with such a score."
    try:
        pvalue = study.test_equality().pvalue
    except EteError as error:
        return str(error)
    return findings.certainty("The joint test", pvalue, alpha, "the arms' effect curves differ")


def _weakness(res: Any) -> str:
    if res.diagnostics.is_weak:
        strength = rounded_down(np.min(res.diagnostics.strength))
        what = f"weak (strength {strength}, where {WEAK:g} is needed)"
    else:
        what = "too weak for a curve of this shape"
    return f"The score is {what}, so the findings rest on groups and on a robust test."


def _by_curve(res: Any, j: int, alpha: float, q: int) -> str:
    fit, projection = res._fit, res._projection
    is_line = all(model.degree in (0, 1) and model.knots is None for model in projection.models)
    is_line = is_line and all(model.link == "identity" for model in projection.models)
    at = fit.score_quantiles(j, [0.1, 0.9] if is_line else [0.1, 0.5, 0.9])
    if np.ptp(at) == 0:  # most people share one score
        return _by_groups(res, j, alpha, q, tested=False)
    curve = projection.joint(projection.along(j, at))
    first, *_, last = np.eye(len(at))
    (gap,) = Amount.each(fit, curve.linear(np.array([last - first])), alpha)
    held = " (the other scores at their means)" if len(fit.scores) > 1 else ""
    score = words.scores_words(fit.only(fit.score_names[j])) + held
    return findings.along_curve(score, list(at), Amount.each(fit, curve, alpha), gap)


def _by_groups(res: Any, j: int, alpha: float, q: int, tested: bool) -> str:
    name = res._fit.score_names[j]
    try:
        groups = res.groups(q, score=name)
        test = groups.test_equality() if tested else None
    except EteError as error:
        return f"The score's groups cannot be compared. {error}"
    low, *_, high = Amount.each(res._fit, groups._estimate, alpha)
    (gap,) = Amount.each(res._fit, groups.contrast._estimate, alpha)
    score, sizes = words.scores_words(res._fit.only(name)), list(groups.tidy()["n"])
    text = findings.between_groups(score, sizes, low, high, gap)
    if test is None:
        return text
    claim = "the effect differs between the groups"
    return f"{text} {findings.certainty('Their joint test', test.pvalue, alpha, claim)}"


def _certainty(res: Any, method: str, alpha: float, q: int) -> list[str]:
    test = "The robust test" if method == "robust" else "The test of a flat curve"
    try:
        pvalue = res.test_heterogeneity(method=method).pvalue
    except EteError as error:
        return [f"{test} is not available. {error}"]
    claim = f"the effect varies with the {'scores' if len(res._fit.scores) > 1 else 'score'}"
    verdict = findings.certainty(test, pvalue, alpha, claim)
    return [verdict] if pvalue < alpha else [verdict, *_dissent(res, alpha, q)]


def _dissent(res: Any, alpha: float, q: int) -> list[str]:
    """Groups can show what the curve's test misses, such as a U shape.

    They are a second look at one question, so they must pass a Bonferroni level.
    """
    names, found = res._fit.score_names, []
    for name in names:
        with suppress(EteError):
            pvalue = res.groups(q, score=name).test_equality().pvalue
            if pvalue < alpha / (1 + len(names)):
                score = words.scores_words(res._fit.only(name)) if len(names) > 1 else "the score"
                found.append(findings.groups_dissent(score, pvalue, alpha))
    return found
