"""The methods paragraph of the report."""

from etereg.analyses.projection import Projection
from etereg.reporting.words.facts import covariance_words, learner_words, model_words
from etereg.reporting.words.variables import count, effect_words, scores_words


def methods(projection: Projection) -> str:
    """A paragraph for a manuscript, true to the options used."""
    fit = projection.fit
    sample, settings, repeats = fit.sample, fit.settings, fit.crossfit.repeats
    text = [
        f"We used empirical stratification (Cheng, Wang and Zhang) to estimate how the "
        f"{effect_words(fit)} varies with {scores_words(fit)}, given baseline covariates.",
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
