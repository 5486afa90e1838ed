"""The labelled sentences at the head of every summary."""

from dataclasses import replace

from etereg.analyses.fit import Fit
from etereg.analyses.principal import Monotonicity
from etereg.analyses.projection import Projection
from etereg.design.coding import Coded
from etereg.design.sample import Sample
from etereg.reporting.words.flow import assumptions, flow_facts
from etereg.reporting.words.variables import (
    arm_words,
    count,
    is_outcome_event,
    label,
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
    facts = [("Outcome", _with_coding(sample, sample.outcome))]
    facts.append(("Treatment", _with_coding(sample, sample.treatment)))
    if not is_given:
        pvs = [
            "the outcome itself" if is_outcome_event(sample, pv) else _with_coding(sample, pv)
            for pv in sample.pvs
        ]
        facts.append(("Post-treatment", ", ".join(pvs)))
    for score in fit.scores:
        name = score.kind if len(fit.scores) == 1 else term(sample, score.name)
        facts.append(("Score", f"{name}: {score_words(fit, score)}"))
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


def sample_facts(fit: Fit) -> list[tuple[str, str]]:
    sample = fit.sample
    size = f"{sample.nobs:,} ({_arm_sizes(sample)})"
    if "weights" in sample.option_names:
        size += f", weighted by {option_words(sample, 'weights')}"
    facts = [("Observations", size)]
    if sample.blocks is not None:
        blocks = f"{int(sample.blocks.max()) + 1:,}, by {option_words(sample, 'blocks')}"
        facts.append(("Blocks", f"{blocks}; the propensity is each block's share in the arm"))
    return facts + flow_facts(fit.study or sample)


def monotonicity_fact(fit: Fit, check: Monotonicity) -> tuple[str, str]:
    return "Monotonicity", repr(replace(check, variable=label(fit.sample, check.variable)))


def option_words(sample: Sample, option: str) -> str:
    """How ``cluster=``, ``weights=``, ``blocks=`` or ``propensity=`` was given."""
    return label(sample, sample.option_names.get(option, option))


def _recorded_facts(fit: Fit) -> list[tuple[str, str]]:
    """What earlier stages did, and last all that is assumed of missing and censored values."""
    sample, facts, assumed = fit.sample, [], assumptions(fit.sample)
    # Those stages can label a column, but not a term such as risk(t, died, 5) or bmi[missing].
    names = [coded.name for coded in (sample.outcome, *sample.pvs) if "(" in coded.name]
    names += [f"{name}[missing]" for name in sample.rows.filled_covariates]
    for key, text in fit.crossfit.facts:
        for name in dict.fromkeys(names):
            text = text.replace(name, label(sample, name))
        if key == "Assumption":
            assumed.append(text)
        else:
            facts.append((key, text))
    return [*facts, ("Assumption", "; ".join(assumed))] if assumed else facts


def _arm_sizes(sample: Sample) -> str:
    sizes = [int((sample.treatment.values == code).sum()) for code in range(len(sample.arms))]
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
    if sample.propensity is not None and sample.blocks is None:
        parts.append(f"known propensity ({option_words(sample, 'propensity')})")
    return ", ".join(parts)


def covariance_words(fit: Fit) -> str:
    settings, sample = fit.settings, fit.sample
    text = "sandwich" if fit.bootstrap is None else f"bootstrap, {settings.n_boot:,} draws"
    if sample.n_clusters:
        text += f", clustered by {option_words(sample, 'cluster')} ({sample.n_clusters:,} clusters)"
    return text
