"""Columns, variables and scores as the user should read them."""

import re

from etereg.analyses.fit import Fit
from etereg.design.coding import Coded, Event
from etereg.design.sample import Sample
from etereg.estimation.scores import Score

_SCORES = {
    "s1": "predicted {mean} under {treated}",
    "s0": "predicted {mean} under {control}",
    "s1-s0": "predicted effect of {contrast} on {m}",
    "s1/s0": "ratio of predicted {m}, {treated} to {control}",
    "compliers": "probability of being a complier ({m} only if treated)",
    "always-takers": "probability of being an always-taker ({m} in either arm)",
    "never-takers": "probability of being a never-taker ({m} in neither arm)",
    "given": "{m}",
}
# Parts of a term that name no column: a quoted value, and a level as in g[T.a] or g=a.
_NOT_A_COLUMN = r"""'[^']*'|"[^"]*"|\[T\.[^\]]*\]"""


def label(sample: Sample, name: str) -> str:
    """A column's label. In a term, as ``log(pay)`` or ``site[T.a]``, each column gets its own."""
    labels = sample.labels or {}
    for coded in (sample.outcome, *sample.pvs):
        if coded.event is not None and coded.name == name and name not in labels:
            return _event_words(sample, coded.event)
    if name in labels or not labels:
        return labels.get(name, name)
    columns = "|".join(map(re.escape, sorted(labels, key=len, reverse=True)))
    pattern = rf"{_NOT_A_COLUMN}|(?<![\w.])`?(?P<column>{columns})`?(?![\w(])"
    return re.sub(pattern, lambda found: labels.get(found["column"], found[0]), name)


def variable(sample: Sample, coded: Coded) -> str:
    """The outcome, the treatment or a post-treatment variable."""
    return label(sample, coded.name)


def outcome(fit: Fit) -> str:
    return variable(fit.sample, fit.sample.outcome)


def mean_words(fit: Fit) -> str:
    """The outcome's mean. A risk or a mean survival time is one already."""
    return outcome(fit) if fit.sample.outcome.event else f"mean of {outcome(fit)}"


def treatment(fit: Fit) -> str:
    return variable(fit.sample, fit.sample.treatment)


def contrast(fit: Fit) -> str:
    """The treatment; in a study of several arms, the two that this fit compares."""
    sample = fit.sample
    if len(sample.arms) == 2 or len(sample.contrasts) > 1:
        return treatment(fit)
    return f"{treatment(fit)} ({sample.arms[1]} versus {sample.arms[0]})"


def score_words(fit: Fit, score: Score) -> str:
    sample, pv = fit.sample, fit.sample.pvs[score.pv]
    m = variable(sample, pv)
    if score.function is not None:
        return f"{score.kind}(s1, s0) of predicted {m}"
    control, treated = ("control", "treatment") if len(sample.arms) == 2 else sample.arms[:2]
    return _SCORES[score.kind].format(
        m=m,
        mean=f"probability of {m}" if pv.event is None and pv.is_indicator else m,
        contrast=contrast(fit),
        treated=treated if len(sample.contrasts) == 1 else "each arm",
        control=control,
    )


def effect_words(fit: Fit) -> str:
    return f"effect of {contrast(fit)} on {outcome(fit)}"


def scores_words(fit: Fit) -> str:
    """All the scores, to follow a preposition."""
    phrases = [("" if s.kind == "given" else "the ") + score_words(fit, s) for s in fit.scores]
    return " and ".join(phrases)


def question(fit: Fit) -> str:
    return f"How does the {effect_words(fit)} vary with {scores_words(fit)}?"


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _event_words(sample: Sample, event: Event) -> str:
    name = label(sample, event.event_name)
    is_labelled = event.event_name in (sample.labels or {})
    if event.cause:
        name = f"{name} = {event.cause}"
    horizon = f"{event.horizon:.10g} {event.unit}" if event.unit else f"time {event.horizon:.10g}"
    if event.measure == "survival":
        return f"survival probability at {horizon} (event: {name})"
    if event.measure == "rmst":
        return f"restricted mean survival time up to {horizon} (event: {name})"
    if is_labelled and not event.cause:
        return f"risk of {name} by {horizon}"
    return f"risk by {horizon} (event: {name})"
