"""The labelled sentences at the head of every summary."""

from collections.abc import Sequence
from dataclasses import replace

from etereg.checks.monotonicity import Monotonicity
from etereg.design.coding.outcome import Coded
from etereg.design.sample import Sample
from etereg.fit.fitted_sample import Fit
from etereg.fit.projection import Projection
from etereg.reporting.words.participant_flow import assumptions, event_facts, flow_facts
from etereg.reporting.words.variable_names import (
    arm_words,
    count,
    is_outcome_event,
    label,
    outcome,
    score_caveat,
    score_words,
    term,
    variable,
)

_ESTIMATORS = {
    "eif-bc": "efficient influence function, bias-corrected",
    "eif": "efficient influence function, as published",
    "moment": "plug-in moment equation",
    "aipw": "doubly robust, with the learned score held fixed",
}
_ROLES = {"propensity": "propensity", "pv": "post-treatment", "outcome": "outcome"}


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
    facts += population_facts(fit)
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


def population_facts(fit: Fit) -> list[tuple[str, str]]:
    """Nothing, if it is everyone."""
    population = fit.sample.design.population
    return [("Population", population.description)] if population.among else []


def sample_facts(fit: Fit) -> list[tuple[str, str]]:
    sample = fit.sample
    size = f"{sample.nobs:,} ({_arm_sizes(sample)})"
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
    return f"{text}; {count(sample.design.df or 0, 'degree')} of freedom"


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
    repeats, sample = fit.crossfit.repeats, fit.sample
    folds, width = int(repeats[0].fold.max()) + 1, len(sample.covariates.names)
    if fit.training is None:
        parts = ["supplied by the user"]
    else:
        parts = [f"{learner_words(fit)} on {count(width, 'covariate column')}"]
        parts.append(f"{folds} folds" if folds > 1 else "no cross-fitting")
    if len(repeats) > 1:
        parts.append(f"{len(repeats)} repeats")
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
    if sample.design.survey_counts:
        text += f", stratified by {option_words(sample, 'strata')}"
    return text
