"""Columns, variables and scores as the user should read them."""

import re

from etereg.design.coding.outcome import Coded, Event
from etereg.design.sample import Sample
from etereg.estimation.scores import Score
from etereg.fit.fitted_sample import Fit

_SCORES = {
    "s1": "predicted {mean} under {treated}",
    "s0": "predicted {mean} under {control}",
    "pooled": "predicted {mean} without regard to treatment",
    "s1-s0": "predicted effect of {contrast} on {m}",
    "s1/s0": "ratio of predicted {m}, {treated} to {control}",
    "compliers": "probability of being a complier ({m} only if treated)",
    "always-takers": "probability of being an always-taker ({m} in either arm)",
    "never-takers": "probability of being a never-taker ({m} in neither arm)",
    "given": "{m}",
}
# Each measure, and the word that leads to its horizon.
_MEASURES = {
    "risk": ("risk", "by"),
    "survival": ("survival probability", "at"),
    "rmst": ("restricted mean survival time", "up to"),
}
# Parts of a term that name no column: a quoted value, and a level as in g[T.a].
_NOT_A_COLUMN = r"""'[^']*'|"[^"]*"|\[[TSH]\.[^\]]*\]"""


def label(sample: Sample, name: str) -> str:
    """A column's label. In a term, as ``log(pay)`` or ``site[T.a]``, each column gets its own."""
    labels = sample.labels or {}
    if name in labels:
        return labels[name]
    for coded in sample.responses:
        if coded.event is not None and coded.name == name:
            return _event_words(sample, coded.event)
    if not labels:
        return name
    # Longer names first, labelled or not, so that "age group" is not read as "age".
    known = sorted({*labels, *_columns(sample)}, key=len, reverse=True)
    column = "|".join(map(re.escape, known))
    quoted = rf"""\bQ\(['"]({column})['"]\)|`({column})`"""
    bare = rf"(?<![\w.])({column})(?![\w(]|=[^=])"

    def replace(found: re.Match[str]) -> str:
        return next((labels[n] for n in found.groups() if n in labels), found[0])

    return re.sub(f"{quoted}|{_NOT_A_COLUMN}|{bare}", replace, name)


def term(sample: Sample, name: str) -> str:
    """One of our own names, such as ``effect:s1[M]``. Only its brackets hold a variable."""
    for coded in (*sample.pvs, *sample.outcomes):
        name = name.replace(f"[{coded.name}]", f"[{variable(sample, coded)}]")
    return name


def arm_words(arm: str) -> str:
    """A bare number would read as a quantity."""
    return f"arm {arm}" if re.fullmatch(r"-?[\d.]+", arm) else arm


def variable(sample: Sample, coded: Coded) -> str:
    """The outcome, the treatment or a post-treatment variable."""
    return label(sample, coded.name)


def outcome(fit: Fit) -> str:
    """The outcome, or all of them."""
    *others, last = (variable(fit.sample, coded) for coded in fit.sample.all_outcomes)
    return f"{', '.join(others)} and {last}" if others else last


def among(fit: Fit) -> str:
    """The population, as " among the treated"; nothing for everyone."""
    return fit.sample.design.population.among


def mean_words(fit: Fit) -> str:
    """The outcome's mean. A risk or a mean survival time is one already."""
    return ("" if fit.sample.outcome.event else "mean of ") + outcome(fit) + among(fit)


def treatment(fit: Fit) -> str:
    return variable(fit.sample, fit.sample.treatment)


def contrast(fit: Fit) -> str:
    """The treatment; in a study of several arms, the two that this fit compares."""
    sample = fit.sample
    if len(sample.arms) == 2 or len(sample.contrasts) > 1:
        return treatment(fit)
    return f"{treatment(fit)} ({versus(fit)})"


def versus(fit: Fit) -> str:
    control, treated, *_ = fit.sample.arms
    return f"{treated} versus {control}"


def is_outcome_event(sample: Sample, pv: Coded) -> bool:
    return pv.event is not None and pv.name == sample.outcome.name and not sample.outcomes


def score_words(fit: Fit, score: Score, brief: bool = False) -> str:
    """``brief`` is for text that has just given the outcome's event and horizon."""
    sample, pv = fit.sample, fit.sample.pvs[score.pv]
    m = variable(sample, pv)
    if brief and pv.event is not None and is_outcome_event(sample, pv):
        m, _ = _MEASURES[pv.event.measure]
    if score.function is not None:
        return f"{score.kind}(s1, s0) of predicted {m}"
    control, treated = "control", "treatment"
    if len(sample.arms) > 2:
        control, treated = map(arm_words, sample.arms[:2])
    return _SCORES[score.kind].format(
        m=m,
        mean=f"probability of {m}" if pv.event is None and pv.is_indicator else m,
        contrast=contrast(fit),
        treated=treated if len(sample.contrasts) == 1 else "each arm",
        control=control,
    )


def score_caveat(score: Score) -> str:
    """What to add where a score is defined, if its name alone would mislead."""
    p = score.treated_share
    if p is None:
        return ""
    return f" ({p:.3g} s1 + {1 - p:.3g} s0, so it mixes in part of the treatment's effect)"


def effect_words(fit: Fit) -> str:
    article = "the " if fit.sample.outcome.event else ""
    return f"effect of {contrast(fit)} on {article}{outcome(fit)}{among(fit)}"


def scores_words(fit: Fit) -> str:
    """All the scores, to follow a preposition in text about the outcome."""
    phrases = [
        ("" if s.kind == "given" else "the ") + score_words(fit, s, brief=True) for s in fit.scores
    ]
    return " and ".join(phrases)


def question(fit: Fit) -> str:
    return f"How does the {effect_words(fit)} vary with {scores_words(fit)}?"


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _columns(sample: Sample) -> list[str]:
    """The columns that the formula uses as they are."""
    responses = [coded.name for coded in (sample.treatment, *sample.responses)]
    covariates = [column.name for column in sample.covariates.variables.values()]
    return covariates + [name for name in responses if "(" not in name]


def _event_words(sample: Sample, event: Event) -> str:
    """A bare column name rarely reads as an event, so without a label it goes in brackets."""
    labels, name = sample.labels or {}, label(sample, event.event_name)
    horizon, details = f"{event.horizon:.10g}", []
    if event.unit:
        horizon += f" {event.unit}"
    elif event.time_name in labels:
        details.append(labels[event.time_name])
    else:
        horizon = f"time {horizon}"
    if event.measure == "risk" and event.event_name in labels and not event.cause:
        text = f"risk of {name} by {horizon}"
    else:
        text = " ".join([*_MEASURES[event.measure], horizon])
        details.append(f"event: {name} = {event.cause}" if event.cause else f"event: {name}")
    return f"{text} ({'; '.join(details)})" if details else text
