"""A fit in words: its variables under the user's labels, and the head and notes of a summary."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from etereg.checks.monotonicity import Monotonicity
from etereg.checks.overlap_balance import overlap, overlap_warnings
from etereg.checks.randomisation import randomisation_gains
from etereg.checks.score_strength import score_strength, unpredicted
from etereg.estimation.quasi_likelihood import QuasiCurve
from etereg.estimation.scores import Score
from etereg.exceptions import WITHHELD, EteWarning, MissingDataWarning, OverlapWarning, series
from etereg.fit.fit import Fit
from etereg.fit.projection import Projection
from etereg.inputs.coding.outcome import Coded, Event
from etereg.inputs.sample import ArmFlow, Sample
from etereg.thresholds import UNEVEN_DF_SHARE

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
_ESTIMATORS = {
    "eif-bc": "efficient influence function, bias-corrected",
    "eif": "efficient influence function, as published",
    "moment": "plug-in moment equation",
    "aipw": "doubly robust, with the learned score held fixed",
}
_ROLES = {"propensity": "propensity", "pv": "post-treatment", "outcome": "outcome"}
_OF_EVERY_ANALYSIS = ("two-codes", "clusters-cross-strata", "sample-ratio")
_MOST_NAMED = 8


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
    return series([variable(fit.sample, coded) for coded in fit.sample.all_outcomes])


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
    control, treated, *_ = ((fit.sample.labels or {}).get(arm, arm) for arm in fit.sample.arms)
    return f"{treated} versus {control}"


def is_outcome_event(sample: Sample, pv: Coded) -> bool:
    return pv.event is not None and pv.name == sample.outcome.name and not sample.outcomes


def score_words(fit: Fit, score: Score, brief: bool = False) -> str:
    """``brief`` is for text that has just given the outcome's event and horizon."""
    sample, pv = fit.sample, fit.sample.pvs[score.pv]
    m = variable(sample, pv)
    is_labelled = pv.name in (sample.labels or {})
    if brief and pv.event is not None and is_outcome_event(sample, pv) and not is_labelled:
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


DEALT = (
    "A cut falls in a heap of people whose scores differ only by noise, which would sort them by "
    "their own outcome. So they were dealt to the groups on either side at random."
)


def no_signal(fit: Fit) -> str:
    """For a fit whose one score the covariates do not predict."""
    (score,) = fit.scores
    m = label(fit.sample, fit.sample.pvs[score.pv].name)
    if len(score.arms) > 1 and score.treated_share is None:
        m = f"The score {score.kind!r} of {m}"
    return (
        f"{m} could not be predicted from the covariates with this sample and learner, so there is "
        "no finding on how the effect varies with it. The score's groups may reflect only a chance "
        "mix of them."
    )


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


def estimator_name(fit: Fit, holds_score: bool) -> str:
    """Averages and group effects hold the score fixed, which makes either "eif" an "aipw"."""
    method = fit.settings.estimator
    return "aipw" if holds_score and method != "moment" else method


def design_facts(
    fit: Fit, model: str | None = None, holds_score: bool = False
) -> list[tuple[str, str]]:
    """The head of every summary."""
    sample = fit.sample
    is_given = bool(sample.given_columns)
    facts = [("Outcome", _with_coding(sample, coded)) for coded in sample.all_outcomes]
    facts.append(("Treatment", _with_coding(sample, sample.treatment)))
    if not is_given:
        pvs = [
            "the outcome itself" if is_outcome_event(sample, pv) else _with_coding(sample, pv)
            for pv in sample.pvs
        ]
        facts.append(("Post-treatment", ", ".join(pvs)))
    for score in fit.scores:
        name = score.kind if len(fit.scores) == 1 else term(sample, score.name)
        facts.append(("Score", f"{name}: {score_words(fit, score)}{score_caveat(score)}"))
    facts += population_facts(fit) + study_facts(fit)
    if model:
        facts.append(("Working model", model))
    method = estimator_name(fit, holds_score)
    words = _ESTIMATORS[method]
    if is_given and method != "moment":
        words = "doubly robust; a given score has no estimation error"
    elif method == "eif-bc" and not fit.is_corrected:
        words = "efficient influence function, no correction made"
    facts.append(("Estimator", f"{method}: {words}"))
    facts.append(("Nuisances", nuisance_words(fit)))
    facts.append(("Covariance", covariance_words(fit)))
    return [*facts, *sample_facts(fit), *_recorded_facts(fit)]


def study_facts(fit: Fit) -> list[tuple[str, str]]:
    """What ``study=`` chose, as the caller would have typed it."""
    study, chosen = fit.settings.study, dict(fit.settings.chosen)
    if study is None:
        return []
    order = ("propensity", "score", "model", "missing", "repeats")
    found = [f"{name}={chosen[name]!r}" for name in order if name in chosen]
    if fit.sample.design.propensity is None and fit.training is not None:
        found.append("a fitted propensity" + " that balances the arms" * fit.training.is_balanced)
    return [("Study", f"{study}: {', '.join(found)}" if found else study)]


def population_facts(fit: Fit) -> list[tuple[str, str]]:
    """Nothing, if it is everyone."""
    population = fit.sample.design.population
    return [("Population", population.description)] if population.among else []


def sample_facts(fit: Fit) -> list[tuple[str, str]]:
    sample = fit.sample
    size = size_words(sample)
    if "weights" in sample.design.names:
        size += f", weighted by {option_words(sample, 'weights')} (as sampling weights, not counts)"
    facts = [("Observations", size)]
    if sample.design.n_blocks:
        blocks = f"{sample.design.n_blocks:,}, by {option_words(sample, 'blocks')}"
        facts.append(("Blocks", f"{blocks}; the propensity is {block_share_words(sample)}"))
    if sample.design.survey_counts:
        facts.append(("Survey strata", strata_words(sample)))
    return facts + flow_facts(fit.study or sample) + event_facts(fit.study or sample)


def strata_words(sample: Sample) -> str:
    strata, units, emptied = sample.design.survey_counts or (0, 0, 0)
    text = f"{strata:,}, by {option_words(sample, 'strata')}, with {units:,} sampling units"
    if emptied:
        text += f" ({emptied:,} have no rows here, and still count)"
    df = sample.design.df or 0
    is_uneven = not sample.design.n_blocks and df < UNEVEN_DF_SHARE * (units - strata)
    reason = ", since a few units hold most of the weight" * is_uneven
    return f"{text}; {count(df, 'degree')} of freedom{reason}"


def block_share_words(sample: Sample) -> str:
    is_weighted = "weighted" in sample.design.names.get("propensity", "")
    return f"each block's {'weighted ' * is_weighted}share in the arm"


def monotonicity_fact(fit: Fit, check: Monotonicity) -> tuple[str, str]:
    return "Monotonicity", repr(replace(check, variable=label(fit.sample, check.variable)))


def option_words(sample: Sample, option: str) -> str:
    """How ``cluster=``, ``weights=``, ``blocks=`` or ``propensity=`` was given."""
    return label(sample, sample.design.names.get(option, option))


def _recorded_facts(fit: Fit) -> list[tuple[str, str]]:
    """What earlier stages did, and last all that is assumed of missing and censored values."""
    sample, facts, assumed = fit.sample, [], assumptions(fit.sample)
    # Those stages can label a column, but not a term such as risk(t, died, 5) or bmi[missing].
    names = [coded.name for coded in sample.responses if "(" in coded.name]
    names += [f"{name}[missing]" for name in sample.rows.filled_covariates]
    for key, text in fit.crossfit.facts:
        for name in dict.fromkeys(names):
            text = text.replace(name, label(sample, name))
        if key == "Assumption":
            assumed += text.split("; ")  # outcomes repeat one another's
        else:
            facts.append((key, text))
    return [*facts, ("Assumption", "; ".join(dict.fromkeys(assumed)))] if assumed else facts


def size_words(sample: Sample) -> str:
    return f"{sample.nobs:,} ({_arm_sizes(sample)})"


def _arm_sizes(sample: Sample) -> str:
    sizes = sample.arm_sizes
    if len(sizes) == 2:
        control, treated = sizes
        return f"{treated:,} treated, {control:,} control"
    return ", ".join(
        f"{arm_words(arm)}: {size:,}" for arm, size in zip(sample.arms, sizes, strict=True)
    )


def _with_coding(sample: Sample, coded: Coded) -> str:
    name = variable(sample, coded)
    if not coded.coding:
        return name
    return f"{name}; {coded.coding}" if coded.event else f"{name} ({coded.coding})"


def model_words(projection: Projection) -> str:
    control, treated = projection.models
    return str(treated) if projection.is_shared else f"{treated} (treated); {control} (control)"


def models_words(projections: Sequence[Projection]) -> str:
    """The working model, or each outcome's if they differ."""
    found = {outcome(own.fit): model_words(own) for own in projections}
    if len(set(found.values())) == 1:
        return model_words(projections[0])
    return "; ".join(f"{name}: {model}" for name, model in found.items())


def learner_words(fit: Fit) -> str:
    learners = fit.crossfit.learners
    if len(set(learners.values())) == 1:
        return next(iter(learners.values()))
    return ", ".join(
        f"{learners[role]} ({word})" for role, word in _ROLES.items() if role in learners
    )


def nuisance_words(fit: Fit) -> str:
    folds, repeats, sample = fit.crossfit.n_folds, fit.crossfit.n_repeats, fit.sample
    width = len(sample.covariates.names)
    if fit.training is None:
        parts = ["supplied by the user"]
    else:
        parts = [f"{learner_words(fit)} on {count(width, 'covariate column')}"]
        parts.append(f"{folds} folds" if folds > 1 else "no cross-fitting")
    if repeats > 1:
        parts.append(f"{repeats} repeats")
    if fit.training is not None:
        parts.append(f"seed {fit.settings.seed}")
    if sample.design.propensity is not None and not sample.design.n_blocks:
        parts.append(f"known propensity ({option_words(sample, 'propensity')})")
    return ", ".join(parts)


def covariance_words(fit: Fit) -> str:
    settings, sample = fit.settings, fit.sample
    text = "sandwich" if fit.bootstrap is None else f"bootstrap, {settings.n_boot:,} draws"
    if clusters := sample.design.n_clusters:
        text += f", clustered by {option_words(sample, 'cluster')} ({clusters:,} clusters)"
        is_plain = not (sample.design.survey_counts or sample.design.n_blocks)
        if is_plain and (fit.df or 0) < UNEVEN_DF_SHARE * (clusters - 1):
            text += f", of sizes so unequal that they give {fit.df} degrees of freedom"
    if sample.design.survey_counts:
        text += f", stratified by {option_words(sample, 'strata')}"
    return text


def flow_facts(sample: Sample) -> list[tuple[str, str]]:
    """Nothing, if every row was assigned and is complete."""
    rows, facts = sample.rows, []
    left = [
        (rows.dropped, f"with missing values ({_by_variable(sample, rows.missing)})"),
        (rows.outside_subset, "outside the subset"),
        (rows.zero_weight, "with zero weight"),
    ]
    if dropped := "; ".join(f"{number:,} {reason}" for number, reason in left if number):
        facts.append(("Rows dropped", dropped))
    if rows.unassigned:
        text = f"{count(rows.unassigned, 'row')} without a treatment, not counted as lost"
        facts.append(("Never assigned", text))
    if rows.dropped_blocks:
        size = count(rows.in_dropped_blocks, "row")
        text = f"{len(rows.dropped_blocks):,} lacking an arm ({size}): {_some(rows.dropped_blocks)}"
        facts.append(("Blocks dropped", text))
    if rows.unassigned or any(arm.lost or arm.excluded or arm.gaps for arm in rows.flow):
        for name, arm in zip(_arm_names(sample), rows.flow, strict=True):
            facts.append(("Flow", f"{name}: {_arm_flow(sample, arm)}"))
    if rows.filled_covariates:
        filled = _some(tuple(label(sample, name) for name in rows.filled_covariates))
        facts.append(("Covariates", f"missing values are filled and flagged in {filled}"))
    return facts


def event_facts(sample: Sample) -> list[tuple[str, str]]:
    """How follow-up ended in each arm, which shows a status that was read the wrong way round."""
    lines: dict[tuple[str, ...], str] = {}  # Y and M often share their follow-up
    for coded in sample.responses:
        if coded.event is not None:
            counts = coded.event.counts(sample.design.arm).tolist()
            arms = (
                f"{name}: {_follow_up(coded.event, *counts[code])}"
                for code, name in enumerate(_arm_names(sample))
                if code not in coded.unrecorded_arms
            )
            lines.setdefault(tuple(arms), label(sample, coded.name))
    return [
        ("Events", f"{name}; {text}" if len(lines) > 1 else text)
        for arms, name in lines.items()
        for text in arms
    ]


def assumptions(sample: Sample) -> list[str]:
    found = []
    if sample.rows.dropped:
        found.append("being dropped for a missing value is unrelated to the outcome in either arm")
    if sample.rows.filled_covariates and sample.design.propensity is None:
        found.append("treatment was randomised, or the recorded covariates remove the confounding")
    return found


def _arm_names(sample: Sample) -> list[str]:
    return list(map(arm_words, sample.arms)) if len(sample.arms) > 2 else ["control", "treated"]


def _follow_up(
    event: Event, censored: int, events: int, competing: int, before: int, by_horizon: int
) -> str:
    parts = [f"{count(events, 'event')} ({by_horizon:,} by the horizon)"]
    if event.cause:
        parts.append(f"{competing:,} competing")
    parts.append(f"{censored:,} censored ({before:,} before it)")
    return ", ".join(parts)


def _arm_flow(sample: Sample, arm: ArmFlow) -> str:
    steps = [f"{arm.assigned:,} assigned"]
    if arm.lost:
        steps.append(f"{arm.lost:,} lost ({arm.lost / arm.assigned:.1%})")
    if arm.excluded:
        steps.append(f"{arm.excluded:,} excluded")
    steps.append(f"{arm.analysed:,} analysed")
    if gaps := _by_variable(sample, arm.gaps):
        steps.append(f"some with a missing value ({gaps})")
    return ", ".join(steps)


def _by_variable(sample: Sample, counts: Mapping[str, int]) -> str:
    return ", ".join(f"{label(sample, name)}: {n:,}" for name, n in counts.items() if n)


def _some(names: tuple[object, ...]) -> str:
    if WITHHELD in names:
        return WITHHELD
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(map(str, names[:_MOST_NAMED])) + more


def warning_texts(fit: Fit, raised: Iterable[EteWarning]) -> list[str]:
    """Warnings for a summary or a report, with labels for the columns that they name.

    A name within suggested code, as in ``cluster='site'``, stays.
    """
    labels = fit.sample.labels
    if not labels:
        return list(dict.fromkeys(map(str, raised)))
    columns = "|".join(map(re.escape, labels))
    counted = rf"(?<=[( ])(?:{columns})(?=: \d)"
    quoted = r"(?<![=(\[\w])'([^']+)'(?!\w)"

    def levels(key: str, text: str) -> str:
        return label(fit.sample, text) if key == "levels" else text

    def relabel(warning: EteWarning) -> str:
        text = re.sub(counted, lambda found: labels[found[0]], str(warning.reworded(quote=levels)))
        return re.sub(quoted, lambda found: f"'{label(fit.sample, found[1])}'", text)

    return list(dict.fromkeys(map(relabel, raised)))


def analysis_warnings(fit: Fit, own: Iterable[EteWarning]) -> list[str]:
    """An analysis's own warnings, after those of the fit that put every estimate in doubt."""
    raised = [*fit.sample.warnings, *fit.crossfit.warnings]
    if fit.has_rows:  # otherwise the cross-fit has kept them
        raised += overlap_warnings(fit, overlap(fit))
    shared = [
        note
        for note in raised
        if isinstance(note, OverlapWarning | MissingDataWarning) or note.code in _OF_EVERY_ANALYSIS
    ]
    silent = [no_signal(fit.only(name)) for name in unpredicted(fit, score_strength(fit))]
    return silent + warning_texts(fit, [*shared, *own])


def projection_notes(projection: Projection, shows_arms: bool = True) -> list[str]:
    """``shows_arms`` is False for a table of the effect block alone."""
    fit, model, notes = projection.fit, projection.models[1], []
    if not projection.is_shared:
        notes.append("The arms have different models, so there is no effect block; see curve().")
    elif model.link != "identity":
        ratio = "log ratio of means" if model.link == "log" else "log odds ratio"
        notes.append(
            f"The effect block is a difference on the {model.link} scale (a {ratio}). "
            "curve() gives treated minus control on the outcome's own scale."
        )
    elif model.eta is not None:
        notes.append("The effect block is the difference of the arms' coefficients; see curve().")
    if any(isinstance(curve, QuasiCurve) and curve.is_bounded for curve in projection.curves):
        notes.append(
            "A few scores are too extreme for the plain equation, so it weights people as if their "
            "scores lay a quarter of the way toward their mean. A model that is right keeps its "
            "coefficients."
        )
    if any(m.knots is not None and m.degree is None for m in projection.models):
        notes.append(
            "A spline's intercept is its value at the first knot, and each other coefficient is "
            "the rise from there to its own knot."
        )
    errors = projection.params.std_err
    if not (errors if shows_arms else errors[: projection.curves[1].size]).all():
        notes.append(
            "Exact coefficients follow from the definition of the score, or from an outcome that "
            "is constant in one arm. They have no sampling error and no test."
        )
    if fit.settings.estimator == "eif-bc" and not (fit.is_corrected or fit.sample.given_columns):
        notes.append("The nuisances came without noise columns, so no correction was made.")
    if any(score.is_principal for score in fit.scores):
        notes.append("Principal scores assume monotonicity: M(1) >= M(0) for everyone.")
    return notes + _site_notes(fit) + _randomisation_notes(projection)


def _site_notes(fit: Fit) -> list[str]:
    """In Project STAR, the luck of each school's classes gives s0 and s1 opposite trends."""
    sample = fit.sample
    sites = {sample.design.names.get(option) for option in ("blocks", "cluster")}
    dummied = [factor.name for factor in sample.covariates.factors if factor.name in sites]
    is_one_arm = any(
        not score.is_given
        and len(score.arms) == 1
        and sample.pvs[score.pv].name == sample.outcome.name
        for score in fit.scores
    )
    if not (dummied and is_one_arm):
        return []
    site = label(sample, dummied[0])
    return [
        f"The score is learned from one arm's outcomes in each '{site}'. If an arm there shares "
        "more than its treatment, such as a teacher, its luck enters both the score and the "
        "effect, and looks like a trend. If so, give those groups as cluster=, or leave "
        f"'{site}' out of the covariates."
    ]


def _randomisation_notes(projection: Projection) -> list[str]:
    gains = randomisation_gains(projection)
    if not gains:
        return []
    cuts = " and ".join(f"of the {name} by {gain:.0%}" for name, gain in gains.items())
    if len((projection.fit.study or projection.fit.sample).contrasts) > 1:
        cuts += f", for {versus(projection.fit)}"
    return [
        "The fitted propensity predicts treatment no better than a constant. If treatment was "
        f"randomised, and only then, propensity='randomised' would cut the standard error {cuts}."
    ]
