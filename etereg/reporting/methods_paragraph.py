"""The methods paragraph of the report."""

from collections.abc import Sequence

import numpy as np

from etereg.completion.missing_at_random import STEADIED
from etereg.design.design import RANDOMISED
from etereg.exceptions import series
from etereg.fit.fit import Fit
from etereg.fit.groups import has_heaps
from etereg.fit.projection import Projection
from etereg.reporting.words import (
    block_share_words,
    count,
    covariance_words,
    effect_words,
    label,
    learner_words,
    models_words,
    option_words,
    outcome,
    scores_words,
    versus,
)

# What to say if the cross-fit recorded a fact under this label.
_IF_RECORDED = {
    "Missing": "Missing responses were replaced by cross-fitted augmented "
    "inverse-probability-weighted values, assuming that they are missing at random given the arm, "
    "the covariates and, for the outcome, the post-treatment variables.",
    "Censored": "Censored responses were replaced by the doubly robust transformation of Rubin and "
    "van der Laan (2007), assuming that censoring is independent of the event time given the arm "
    "and the covariates.",
    "Rare levels": "Levels of a factor with too few rows in an arm were pooled in the nuisance "
    "models.",
}


def methods_paragraph(
    projections: Sequence[Projection], is_weak: bool, study: Fit | None = None
) -> str:
    """A paragraph for a manuscript, true to the options used.

    ``is_weak`` says that the robust results were used. With ``study``, the fit of several arms
    or outcomes, there is one projection for each contrast.
    """
    fit = projections[0].fit
    recorded = {key for own in projections for key, _ in own.fit.crossfit.facts}
    is_steadied = any(STEADIED in fact for own in projections for _, fact in own.fit.crossfit.facts)
    text = [
        *_estimand(projections, study),
        *_variables(study or fit),
        *_nuisances(fit),
        *(sentence for key, sentence in _IF_RECORDED.items() if key in recorded),
        *["The weights for missing responses had a bound that fades as an arm grows."]
        * is_steadied,
        _equation(fit),
        *_inference(projections, is_weak),
        *_rows(fit),
        "The estimates are causal if treatment is as good as random given the covariates"
        f"{' and blocks' if fit.sample.design.n_blocks else ''}, and each treatment is "
        "possible for everyone.",
    ]
    return " ".join(text)


def _estimand(projections: Sequence[Projection], study: Fit | None) -> list[str]:
    fit = study or projections[0].fit
    sample = fit.sample
    source = "measured at baseline" if sample.given_columns else "given baseline covariates"
    text = [
        "We used empirical stratification (Cheng, Wang and Zhang, 2026, arXiv:2606.11013) to "
        f"estimate how the {effect_words(fit)} varies with {scores_words(fit)}, {source}.",
        "The mean outcome under each treatment was projected onto a working model in the score "
        f"({models_words(projections)}).",
    ]
    everyone = f"over the whole study of {len(sample.arms)} arms"
    if sample.design.population.among:
        text.append(f"The target population was {sample.design.population.description}.")
    if sample.outcomes:
        text.append("The outcomes share their score and their folds, and have one covariance.")
    if study is not None:
        text.append("Adjusted p-values follow the step-down method of Romano and Wolf (2005).")
    if len(sample.contrasts) > 1:
        text.append(
            f"Each arm was compared with the control ({sample.arms[0]}) {everyone}; the contrasts "
            "share their folds and the control's models, and have one joint covariance."
        )
    elif len(sample.arms) > 2:
        text.append(f"The two arms' means were taken {everyone}.")
    if any(score.is_principal for score in fit.scores):
        text.append("The principal score assumes monotonicity.")
    return text


def _variables(fit: Fit) -> list[str]:
    """The covariates, and how each time to an event ended."""
    sample = fit.sample
    names = [label(sample, column.name) for column in sample.covariates.variables.values()]
    text = [f"The baseline covariates were {series(names)}."] if names else []
    for coded in sample.responses:
        if (event := coded.event) is not None and event.cause:
            others = coded.coding.partition("competing = ")[2].partition(", censored = ")[0]
            status = label(sample, event.event_name)
            text.append(
                f"The risk of {status} = {event.cause} is a cumulative incidence, with {status} = "
                f"{others} as the competing event."
            )
    return list(dict.fromkeys(text))


def _nuisances(fit: Fit) -> list[str]:
    sample, settings = fit.sample, fit.settings
    folds, repeats = fit.crossfit.n_folds, fit.crossfit.n_repeats
    if fit.training is None:
        text = ["The nuisance predictions were supplied by the analyst."]
    else:
        split = f"with {folds}-fold cross-fitting" if folds > 1 else "on all rows"
        text = [f"The nuisance functions were fitted by {learner_words(fit)} {split}."]
    if dealing := dict(fit.crossfit.facts).get("Folds"):
        text.append(f"The folds followed the design ({dealing}).")
    if shards := dict(fit.crossfit.facts).get("Shards"):
        text.append(f"The table was fitted in shards ({shards}).")
    if repeats > 1:
        text.append(f"The estimating equations were averaged over {repeats} random splits.")
    if sample.design.n_blocks:
        blocks = count(sample.design.n_blocks, "block")
        text.append(
            f"Treatment was randomised within {blocks} ({option_words(sample, 'blocks')}), and "
            f"its probability was taken as {block_share_words(sample)}."
        )
    elif sample.design.names.get("propensity") == RANDOMISED:
        text.append("Treatment was randomised, and its probability was taken as the arm's share.")
    elif sample.design.propensity is not None:
        text.append("The probability of treatment was known by design.")
    elif settings.estimator != "moment" and settings.clip > 1e-12:
        low, high = sample.design.bounded(np.array([0.0, 1.0]), 1, settings.clip)
        text.append(f"Estimated propensities were bounded at {low:g} and {high:.12g}.")
    if fit.training is not None and fit.training.is_balanced:
        text.append("Each arm's regressions were weighted by the inverse probability of that arm.")
    if fit.completed and sample.design.sites is not None:
        site = "known probability of treatment" if sample.design.blocks is None else "block"
        text.append(f"The models for incomplete responses also conditioned on the {site}.")
    return text


def _equation(fit: Fit) -> str:
    method, equation = (
        fit.settings.estimator,
        "the efficient influence function's estimating equation",
    )
    if method == "moment":
        return (
            "We solved the plug-in moment equation, refitting the nuisances in each bootstrap draw."
        )
    if fit.sample.given_columns:
        return (
            "We solved the doubly robust (AIPW) equation, with the score among the covariates. "
            "The score was not estimated, so it needs no correction."
        )
    if method == "aipw":
        return (
            "We solved the doubly robust (AIPW) equation, so that inference is for the learned "
            "score, held fixed, allowing for the dependence that cross-fitting creates."
        )
    if method == "eif":
        return f"We solved {equation}, as published."
    if not fit.is_corrected:
        return f"We solved {equation}, without a correction for the noise of the nuisances."
    how = f" (measured by {fit.crossfit.noise_method})" if fit.crossfit.noise_method else ""
    return (
        f"We solved {equation}, with the etereg package's second-order correction for the "
        f"estimation noise of the nuisances{how}."
    )


def _contrast(fit: Fit, projections: Sequence[Projection]) -> str:
    has_outcomes = len({outcome(own.fit) for own in projections}) > 1
    return versus(fit) + f" on {outcome(fit)}" * has_outcomes


def _reference(df: int | None) -> str:
    return "normal distribution" if df is None else f"t distribution with {df} degrees of freedom"


def _inference(projections: Sequence[Projection], is_weak: bool) -> list[str]:
    fit, dfs = projections[0].fit, {own.df for own in projections}
    least = min((df for df in dfs if df is not None), default=None)
    scope = " for the coefficients of all curves together" if len(dfs) > 1 else ""
    text = [
        f"Wald intervals{scope} use the {_reference(least)} (covariance: {covariance_words(fit)})."
    ]
    if len(dfs) > 1:
        each = "; ".join(
            f"{_contrast(own.fit, projections)}, the {_reference(own.df)}" for own in projections
        )
        text.append(f"Each curve has its own reference: {each}.")
    for own in projections:
        if own.has_high_leverage:
            curve = f"curve of {_contrast(own.fit, projections)}" if projections[1:] else "curve"
            units = "clusters" if fit.sample.design.n_clusters else "rows"
            text.append(
                f"Because a few {units} decided the {curve}, its standard errors left out one at "
                "a time, with Satterthwaite's degrees of freedom."
            )
    if fit.bootstrap is None:
        dependence = ", with a term in the covariance for the dependence that cross-fitting creates"
        text.append(
            "Effects within groups of the score are means of doubly robust (AIPW) contrasts"
            f"{'' if fit.sample.given_columns else dependence}."
        )
    if any(map(has_heaps, (own.fit for own in projections))):
        text.append("People whose scores differed only by estimation noise were ordered at random.")
    text.append(
        "We tested for heterogeneity by the trend of those contrasts in the winsorised score, "
        "with precision weights; this test is valid at any strength of the score."
        if fit.bootstrap is None
        else "We tested for heterogeneity by the trend of cross-fitted AIPW contrasts in the score."
    )
    if is_weak:
        text.append(
            "Because the score was weak, the curve is drawn over the learned score. Confidence "
            "sets for the slopes over the true score invert a score test, as in Fieller's method."
        )
    return text


def _rows(fit: Fit) -> list[str]:
    sample, rows, text = fit.sample, fit.sample.rows, []
    if "weights" in sample.design.names:
        text.append(f"Rows were weighted by {option_words(sample, 'weights')}.")
    if sample.design.survey_counts:
        text.append(
            "Variances were by linearisation, for units drawn with replacement within "
            f"the survey's strata ({option_words(sample, 'strata')}), "
            "and the rows analysed were treated as a domain."
        )
    if rows.outside_subset:
        query = sample.design.names.get("subset")
        which = f"the subset with {query}" if query else "a subset"
        text.append(f"We analysed {which}, which left out {count(rows.outside_subset, 'row')}.")
    if rows.zero_weight:
        text.append(f"We left out {count(rows.zero_weight, 'row')} with zero weight.")
    if rows.unassigned:
        text.append(f"We left out {count(rows.unassigned, 'row')} with no assigned treatment.")
    if rows.dropped:
        text.append(
            f"We excluded {count(rows.dropped, 'row')} with missing values, which assumes that "
            "this loss is unrelated to the outcome in either arm."
        )
    if rows.dropped_blocks:
        blocks, size = (
            count(len(rows.dropped_blocks), "block"),
            count(rows.in_dropped_blocks, "row"),
        )
        text.append(f"We excluded {blocks} ({size}) that lacked an arm.")
    if rows.filled_covariates:
        text.append("Missing covariates were filled and flagged, with an indicator or a level.")
    return text
