"""Choose the numbers with which a report opens. ``res`` is always an `ETEResults`."""

from contextlib import suppress
from typing import Any

import numpy as np

from etereg.checks.model_misfit import misfit_notes
from etereg.checks.score_strength import rounded_down
from etereg.exceptions import EteError
from etereg.reporting import findings, words
from etereg.reporting.findings import Amount
from etereg.results.joint_display import studies_of_arms
from etereg.thresholds import WEAK_STRENGTH


def _is_weak(res: Any) -> bool:
    """Also true under ``"aipw"``, whose curve is then valid but says little of the true score."""
    return res._is_unreliable() or (res.diagnostics.is_weak and not res._projection.is_flat)


def opening(res: Any, alpha: float, q: int) -> list[str]:
    """The paragraphs for two arms."""
    return [_average(res, alpha), " ".join([*caveats(res), *_variation(res, alpha, q)])]


def joint_opening(joint: Any, alpha: float, q: int) -> list[str]:
    """The paragraphs for a `JointResults`: every average, each change, and the joint tests."""
    results = [own.result for own in joint._contrasts]
    paragraphs, reasons = [_average(res, alpha) for res in results], list(map(caveats, results))
    if all(reason == reasons[0] for reason in reasons):  # as when they share their score
        paragraphs, reasons = paragraphs + reasons[0], [[] for _ in results]
    for own, res, reason in zip(joint._contrasts, results, reasons, strict=True):
        lead = f"Arm {words.versus(res._fit)}" if joint._unit == "arm" else f"For {own.brief}"
        paragraphs.append(" ".join([f"{lead}.", *reason, *_variation(res, alpha, q)]))
    with suppress(EteError):  # each paragraph has already said why there is no test
        pvalue = joint.test_heterogeneity("trend").pvalue
        claim = f"some {joint._whose} effect varies with the score"
        text = findings.certainty("The joint trend test", pvalue, alpha, claim)
        paragraphs.append(f"{text} Unlike those above, it allows for their number.")
    return paragraphs + [lead + _arms_differ(own, alpha) for lead, own in studies_of_arms(joint)]


def _average(res: Any, alpha: float) -> str:
    (effect,) = Amount.each(res._fit, res.ate._estimate, alpha)
    return findings.average(res._fit, effect)


def caveats(res: Any) -> list[str]:
    """Why the findings do not come from the curve, if they do not."""
    if res._projection.is_flat:
        return ["The working model holds the effect constant, so only the groups show any change."]
    if res._projection.is_tautology:
        return ["The curve is exact by definition, so only the groups show any change."]
    if res._is_biased():
        return ["The score is miscalibrated and the curve biased, so the findings rest on groups."]
    if _is_weak(res):
        return [_weakness(res)]
    if misfit_notes(res._projection):
        return [
            "The working model does not suit these data, as the notes under Coefficients say, so "
            "the findings rest on groups."
        ]
    return []


def _variation(res: Any, alpha: float, q: int) -> list[str]:
    """How the effect changes across each score, and how sure that is."""
    scores = range(len(res._fit.scores))
    describe = _by_groups if caveats(res) else _by_curve
    return [*(describe(res, j, alpha, q) for j in scores), *_certainty(res, alpha, q)]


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
        what = f"weak (strength {strength}, where {WEAK_STRENGTH:g} is needed)"
    else:
        what = "too weak for a curve of this shape"
    return f"The score is {what}, so the findings rest on groups and on the trend test."


def _by_curve(res: Any, j: int, alpha: float, q: int) -> str:
    fit, projection = res._fit, res._projection
    is_line = all(model.degree in (0, 1) and model.knots is None for model in projection.models)
    is_line = is_line and all(model.link == "identity" for model in projection.models)
    at = fit.score_quantiles(j, [0.1, 0.9] if is_line else [0.1, 0.5, 0.9])
    if np.ptp(at) == 0:  # most people share one score
        return _by_groups(res, j, alpha, q)
    curve = projection.joint(projection.along(j, at))
    first, *_, last = np.eye(len(at))
    (gap,) = Amount.each(fit, curve.linear(np.array([last - first])), alpha)
    held = " (the other scores at their means)" if len(fit.scores) > 1 else ""
    score = words.scores_words(fit.only(fit.score_names[j])) + held
    return findings.along_curve(score, list(at), Amount.each(fit, curve, alpha), gap)


def _by_groups(res: Any, j: int, alpha: float, q: int) -> str:
    name = res._fit.score_names[j]
    try:
        groups = res.groups(q, score=name)
    except EteError as error:
        return f"The score's groups cannot be compared. {error}"
    low, *_, high = Amount.each(res._fit, groups._estimate, alpha)
    (gap,) = Amount.each(res._fit, groups.contrast._estimate, alpha)
    score, sizes = words.scores_words(res._fit.only(name)), list(groups.tidy()["n"])
    return findings.between_groups(score, sizes, low, high, gap)


def _certainty(res: Any, alpha: float, q: int) -> list[str]:
    try:
        test = res.test_heterogeneity("trend")
    except EteError as error:
        return [f"The trend test is not available. {error}"]
    if test.pvalue < alpha:
        return [findings.certainty("The trend test", test.pvalue, alpha, test.direction)]
    claim = f"the effect varies with the {'scores' if len(res._fit.scores) > 1 else 'score'}"
    verdict = findings.certainty("The trend test", test.pvalue, alpha, claim)
    return [verdict, *_dissent(res, alpha, q)]


def _dissent(res: Any, alpha: float, q: int) -> list[str]:
    """Groups can show what the trend test misses, such as a U shape.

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
