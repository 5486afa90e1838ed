"""The notes below a summary."""

import re
from collections.abc import Iterable

from etereg.checks.overlap_balance import overlap, overlap_warnings
from etereg.checks.randomisation import randomisation_gains
from etereg.exceptions import MissingDataWarning, OverlapWarning
from etereg.fit.fitted_sample import Fit
from etereg.fit.projection import Projection
from etereg.reporting.words.variable_names import label, versus


def warning_texts(fit: Fit, raised: Iterable[Warning]) -> list[str]:
    """Warnings for a summary or a report, with labels for the columns that they name.

    A name within suggested code, as in ``cluster='site'``, stays.
    """
    labels, texts = fit.sample.labels, list(dict.fromkeys(map(str, raised)))
    if not labels:
        return texts
    columns = "|".join(map(re.escape, labels))
    counted = rf"(?<=[( ])(?:{columns})(?=: \d)"
    levels = r"(?<=rows with ).+? = .+?(?= are \d)|(?<= levels \().+?(?=\) have few)"
    quoted = r"(?<![=(\[\w])'([^']+)'(?!\w)"

    def relabel(text: str) -> str:
        text = re.sub(counted, lambda found: labels[found[0]], text)
        text = re.sub(levels, lambda found: label(fit.sample, found[0]), text)
        return re.sub(quoted, lambda found: f"'{label(fit.sample, found[1])}'", text)

    return [relabel(text) for text in texts]


def analysis_warnings(fit: Fit, own: Iterable[Warning]) -> list[str]:
    """An analysis's own warnings, after those of the fit that put every estimate in doubt."""
    raised = [*fit.sample.warnings, *fit.crossfit.warnings]
    if fit.has_rows:  # otherwise the cross-fit has kept them
        raised += overlap_warnings(fit, overlap(fit))
    shared = [note for note in raised if isinstance(note, OverlapWarning | MissingDataWarning)]
    return warning_texts(fit, [*shared, *own])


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
