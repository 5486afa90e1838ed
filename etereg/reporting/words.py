"""A fit in words, with the user's variable names."""

from collections.abc import Iterable

from etereg.analyses.fit import Fit
from etereg.analyses.projection import Projection
from etereg.design.rows import describe_missing
from etereg.estimation.scores import Score
from etereg.exceptions import EteWarning

_SCORES = {
    "s1": "predicted {m} under treatment",
    "s0": "predicted {m} under control",
    "s1-s0": "predicted effect of {z} on {m}",
    "s1/s0": "ratio of predicted {m}, treatment to control",
    "compliers": "probability of being a complier in {m}",
    "always-takers": "probability of being an always-taker of {m}",
    "never-takers": "probability of being a never-taker of {m}",
}
_ESTIMATORS = {
    "eif-bc": "efficient influence function, bias-corrected",
    "eif": "efficient influence function, as published",
    "moment": "plug-in moment equation",
    "aipw": "doubly robust, with the learned score held fixed",
}
_ROLES = {"propensity": "propensity", "pv": "post-treatment", "outcome": "outcome"}


def score_words(fit: Fit, score: Score) -> str:
    pv = fit.sample.pvs[score.pv]
    name = (
        f"probability of {pv.name}" if pv.is_indicator and score.kind in ("s1", "s0") else pv.name
    )
    if score.function is not None:
        return f"{score.kind}(s1, s0) of predicted {pv.name}"
    return _SCORES[score.kind].format(m=name, z=fit.sample.treatment.name)


def capital(text: str) -> str:
    return text[0].upper() + text[1:]


def effect_words(fit: Fit) -> str:
    return f"effect of {fit.sample.treatment.name} on {fit.sample.outcome.name}"


def question(fit: Fit) -> str:
    scores = " and the ".join(score_words(fit, score) for score in fit.scores)
    return f"How does the {effect_words(fit)} vary with the {scores}?"


def design_facts(fit: Fit, model: str | None = None) -> list[tuple[str, str]]:
    """The head of every summary."""
    sample = fit.sample

    def coded(name: str, coding: str) -> str:
        return f"{name} ({coding})" if coding else name

    facts = [("Outcome", coded(sample.outcome.name, sample.outcome.coding))]
    facts.append(("Treatment", coded(sample.treatment.name, sample.treatment.coding)))
    facts.append(("Post-treatment", ", ".join(coded(pv.name, pv.coding) for pv in sample.pvs)))
    for score in fit.scores:
        label = score.kind if len(fit.scores) == 1 else score.name
        facts.append(("Score", f"{label}: {score_words(fit, score)}"))
    if model:
        facts.append(("Working model", model))
    method = fit.settings.estimator
    plain = method == "eif-bc" and not fit.is_corrected
    words = "efficient influence function, no correction made" if plain else _ESTIMATORS[method]
    facts.append(("Estimator", f"{method}: {words}"))
    facts.append(("Nuisances", nuisance_words(fit)))
    facts.append(("Covariance", covariance_words(fit)))
    return facts + sample_facts(fit)


def sample_facts(fit: Fit) -> list[tuple[str, str]]:
    sample, rows = fit.sample, fit.sample.rows
    treated = int(sample.treatment.values.sum())
    size = f"{sample.nobs:,} ({treated:,} treated, {sample.nobs - treated:,} control)"
    if "weights" in sample.option_names:
        size += f", weighted by {sample.option_names['weights']}"
    left = [
        (rows.dropped, f"with missing values ({describe_missing(rows.missing)})"),
        (rows.outside_subset, "outside the subset"),
        (rows.zero_weight, "with zero weight"),
    ]
    dropped = "; ".join(f"{count:,} {reason}" for count, reason in left if count)
    return [("Observations", size)] + [("Rows dropped", dropped)] * bool(dropped)


def model_words(projection: Projection) -> str:
    control, treated = projection.models
    return str(treated) if projection.is_shared else f"{treated} (treated); {control} (control)"


def learner_words(fit: Fit) -> str:
    learners = fit.crossfit.learners
    if len(set(learners.values())) == 1:
        return learners["pv"]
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
    parts += [f"{len(repeats)} repeats"] * (len(repeats) > 1)
    parts += [f"seed {fit.settings.seed}"] * (fit.training is not None)
    if sample.propensity is not None:
        parts.append(f"known propensity ({sample.option_names['propensity']})")
    return ", ".join(parts)


def covariance_words(fit: Fit) -> str:
    settings, sample = fit.settings, fit.sample
    text = "sandwich" if fit.bootstrap is None else f"bootstrap, {settings.n_boot:,} draws"
    if sample.n_clusters:
        text += f", clustered by {sample.option_names['cluster']} ({sample.n_clusters:,} clusters)"
    return text


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def warning_notes(raised: Iterable[EteWarning]) -> list[str]:
    return [f"Warning: {text}" for text in dict.fromkeys(map(str, raised))]


def projection_notes(projection: Projection) -> list[str]:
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
    if any(m.knots is not None and m.degree is None for m in projection.models):
        notes.append(
            "A spline's intercept is its value at the first knot, and each other coefficient is "
            "the rise from there to its own knot."
        )
    if not projection.params.std_err.all():
        notes.append(
            "Exact coefficients follow from the definition of the score, or from an outcome that "
            "is constant in one arm. They have no sampling error and no test."
        )
    if fit.settings.estimator == "eif-bc" and not fit.is_corrected:
        notes.append("The nuisances came without noise columns, so no correction was made.")
    if any(score.is_principal for score in fit.scores):
        notes.append("Principal scores assume monotonicity: M(1) >= M(0) for everyone.")
    return notes


def methods(projection: Projection) -> str:
    """A paragraph for a manuscript, true to the options used."""
    fit = projection.fit
    sample, settings, repeats = fit.sample, fit.settings, fit.crossfit.repeats
    scores = " and the ".join(score_words(fit, score) for score in fit.scores)
    text = [
        f"We used empirical stratification (Cheng, Wang and Zhang) to estimate how the "
        f"{effect_words(fit)} varies with the {scores}, given baseline covariates.",
        "The mean outcome under each treatment was projected onto a working model in the score "
        f"({model_words(projection)}).",
    ]
    folds = int(repeats[0].fold.max()) + 1
    if fit.training is None:
        text.append("The nuisance predictions were supplied by the analyst.")
    else:
        split = f"with {folds}-fold cross-fitting" if folds > 1 else "on all rows"
        text.append(f"The nuisance functions were fitted by {learner_words(fit)} {split}.")
    if len(repeats) > 1:
        text.append(f"The estimating equations were averaged over {len(repeats)} random splits.")
    if sample.propensity is not None:
        text.append("The probability of treatment was known by design.")
    elif settings.estimator != "moment" and settings.clip > 1e-12:
        text.append(
            f"Estimated propensities were bounded at {settings.clip:g} and {1 - settings.clip:g}."
        )
    equation = "We solved the efficient influence function's estimating equation"
    how = f" (measured by {fit.crossfit.noise_method})" if fit.crossfit.noise_method else ""
    text.append(
        {
            "eif": f"{equation}, as published.",
            "eif-bc": f"{equation}, with the etereg package's second-order correction for the "
            f"estimation noise of the nuisances{how}."
            if fit.is_corrected
            else f"{equation}, without a correction for the noise of the nuisances.",
            "moment": "We solved the plug-in moment equation, refitting the nuisances in each "
            "bootstrap draw.",
            "aipw": "We solved the doubly robust (AIPW) equation, so that inference is for the "
            "learned score, held fixed.",
        }[settings.estimator]
    )
    df = fit.estimator.df
    reference = (
        "normal distribution" if df is None else f"t distribution with {df} degrees of freedom"
    )
    text.append(f"Wald intervals use the {reference} (covariance: {covariance_words(fit)}).")
    if "weights" in sample.option_names:
        text.append(f"Rows were weighted by {sample.option_names['weights']}.")
    if sample.rows.dropped:
        text.append(f"We excluded {count(sample.rows.dropped, 'row')} with missing values.")
    text.append(
        "The estimates are causal if treatment is as good as random given the covariates, "
        "and both treatments are possible for everyone."
    )
    return " ".join(text)
